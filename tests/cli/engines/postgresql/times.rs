//! Restores to a point in time. Such a restore counts as complete only if the WAL is known to cover that time.

use std::fs;

use crate::support::cluster::Cluster;
use crate::support::replicas::{pair, warnings};

fn now() -> String {
    chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Micros, true)
}

/// Asserts that the plan for this time is partial, that the restore is refused, and that `--accept-data-loss` restores
/// these values.
#[track_caller]
fn assert_short(cluster: &Cluster, time: &str, values: &str) {
    let target = format!("--to {time}");
    assert_eq!(cluster.site.exits(3, &format!("plan shop {target}"))["status"], "partial");
    cluster.site.fails(&format!("restore shop --into out {target}"), "nothing has been changed");
    assert_eq!(cluster.restored(3, &format!("{target} --accept-data-loss")), values);
}

fn rebuild_catalog(cluster: &Cluster) {
    fs::remove_dir_all(cluster.site.path("state")).unwrap();
    cluster.site.ok("media scan");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_last_commits_before_a_failover_come_from_the_next_timeline_s_first_segment() {
    let cluster = pair(&["pg", "b"], "");
    cluster.add("2");
    let before = now();
    cluster.add("3");
    let unknown = cluster.fail_over_after("pg", "b", || {
        cluster.add("unsent");
        now()
    });
    cluster.add_to("b", "4");
    cluster.site.ok("backup shop --type incremental");
    for is_rebuilt in [false, true] {
        if is_rebuilt {
            rebuild_catalog(&cluster);
        }
        assert_eq!(cluster.restored(0, &format!("--to {before}")), "1 2");
        assert_short(&cluster, &unknown, "1 2 3");
    }
    for (code, flags, values) in [
        (0, format!("--timeline 2 --to {unknown}"), "1 2 3"),
        (0, "--timeline 1".to_owned(), "1 2 3"),
        (0, format!("--timeline 1 --to {before}"), "1 2"),
        (3, format!("--timeline 1 --to {} --accept-data-loss", now()), "1 2 3"),
    ] {
        assert_eq!(cluster.restored(code, &flags), values, "{flags}");
    }

    // The old primary's directory has more, and must not pass for the latest.
    cluster.site.edit_config("url =", "data_dir = 'pg'\nurl =");
    assert!(warnings(&cluster.site.ok("plan shop")).contains("add --timeline 1"));
    assert_eq!(cluster.restored(0, ""), "1 2 3 4");
    assert_eq!(cluster.restored(0, "--timeline 1"), "1 2 3 unsent");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_timeline_that_came_and_went_between_two_rolls_has_its_times() {
    for has_own_segment in [false, true] {
        let cluster = pair(&["pg", "b"], "");
        cluster.switch_over("pg", "b");
        cluster.add_to("b", "2");
        let between = now();
        cluster.add_to("b", "3");
        if has_own_segment {
            cluster.query("b", "SELECT pg_switch_wal()");
        }
        cluster.switch_over("b", "pg");
        cluster.add("4");
        cluster.site.ok("backup shop --type incremental");
        assert_eq!(cluster.restored(0, &format!("--to {between}")), "1 2");
        assert_eq!(cluster.restored(0, ""), "1 2 3 4");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_grandchild_says_nothing_of_a_time_at_the_end_of_its_grandparent() {
    let cluster = pair(&["pg", "b"], "");
    cluster.add("2");
    let time = cluster.fail_over_after("pg", "b", || {
        cluster.add("unsent");
        cluster.site.ok("roll shop");
        now()
    });
    cluster.add_standby("pg", "b");
    cluster.site.ok("roll shop");
    cluster.add_to("b", "3");
    cluster.switch_over("b", "pg");
    cluster.site.ok("roll shop");
    assert_short(&cluster, &time, "1 2 unsent");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_time_in_wal_that_was_lost_before_a_failover_falls_short() {
    let cluster = pair(&["vip"], "");
    cluster.add("2");
    let lost = now();
    cluster.churn("pg");
    cluster.add("3");
    cluster.fail_over("pg", "b");
    cluster.move_address("b");
    cluster.query("b", "CHECKPOINT");
    assert!(warnings(&cluster.site.ok("backup shop")).contains("WAL was lost"));
    assert_short(&cluster, &lost, "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_time_after_the_last_wal_of_a_cluster_that_was_replaced_falls_short() {
    let cluster = Cluster::new("");
    cluster.add("1");
    cluster.site.ok("backup shop");
    cluster.add("uncollected");
    let late = now();
    cluster.replace();
    cluster.site.ok("backup shop");
    assert_short(&cluster, &late, "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_roll_of_an_idle_server_covers_the_time_up_to_it() {
    let cluster = Cluster::new("");
    cluster.restart("autovacuum = off");
    cluster.set_source(&format!("url = \"{}\"", cluster.url("postgres")));
    cluster.add("1");
    cluster.site.ok("backup shop");
    let idle = now();
    assert_short(&cluster, &idle, "1");
    assert!(cluster.site.text(&format!("plan shop --to {idle}")).contains("lastset roll shop"));
    cluster.site.ok("backup shop --type incremental");
    rebuild_catalog(&cluster);
    assert_eq!(cluster.restored(0, &format!("--to {idle}")), "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_data_directory_covers_the_time_in_which_its_server_was_running() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.add("1");
    assert_eq!(cluster.restored(0, &format!("--to {}", now())), "1");
    // Another server may have taken over since.
    cluster.stop("pg", "immediate");
    assert_short(&cluster, &now(), "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_hole_in_the_uncollected_wal_is_a_gap_even_with_no_commit_after_it() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.add("lost");
    let segment = cluster.sql("SELECT pg_walfile_name(pg_switch_wal())").concat();
    let time = now();
    cluster.stop("pg", "fast");
    fs::remove_file(cluster.site.path("pg/pg_wal").join(segment)).unwrap();
    assert_eq!(cluster.site.exits(3, "plan shop")["gaps"].as_array().unwrap().len(), 1);
    assert_short(&cluster, &time, "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_old_primary_is_no_witness_for_a_time_after_a_failover_that_no_roll_has_seen() {
    let cluster = pair(&["pg", "b"], "data_dir = 'pg'");
    cluster.fail_over("pg", "b");
    cluster.add_to("b", "2");
    let time = now();
    cluster.start("pg");
    cluster.add("astray");
    assert!(cluster.site.text(&format!("plan shop --to {time}")).contains("has taken over on timeline 2"));
    assert_short(&cluster, &time, "1");
    cluster.site.ok("roll shop");
    assert_eq!(cluster.restored(0, &format!("--to {time}")), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_was_put_back_is_no_witness() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.stop("pg", "fast");
    cluster.site.shell("cp -a pg old");
    cluster.start("pg");
    cluster.add("1");
    cluster.site.ok("roll shop");
    cluster.add("uncollected");
    let time = now();
    cluster.stop("pg", "fast");
    cluster.site.shell("rm -r pg; mv old pg");
    cluster.start("pg");
    assert_short(&cluster, &time, "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_old_primary_that_was_restarted_is_no_witness_for_the_hosts_that_have_not_answered() {
    let cluster = pair(&["pg", "b"], "data_dir = 'pg'");
    let site = &cluster.site;
    let early = now();
    site.ok("roll shop");
    cluster.add("2");
    cluster.fail_over("pg", "b");
    cluster.add_to("b", "3");
    let time = now();
    cluster.stop("b", "immediate");
    cluster.start("pg");
    let plan = format!("plan shop --to {time}");
    assert!(warnings(&site.ok(&plan)).contains("b.sock"));
    site.ok("roll shop");
    assert!(warnings(&site.ok(&plan)).contains("b.sock"));
    assert_eq!(warnings(&site.ok(&format!("plan shop --to {early}"))), "");

    cluster.start("b");
    assert!(site.exits(3, &plan)["cutoff"]["reason"].to_string().contains("has taken over on timeline 2"));
    cluster.add("astray");
    assert!(warnings(&site.ok("plan shop")).contains("has taken over on timeline 2"));
    site.ok("roll shop");
    assert_eq!(cluster.restored(0, &format!("--to {time}")), "1 2 3");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_restore_that_stops_a_segment_before_a_failover_can_be_backed_up_again() {
    let cluster = pair(&["pg", "b"], "data_dir = 'pg'");
    cluster.add("2");
    let time = now();
    cluster.sql("SELECT pg_switch_wal()");
    cluster.add("undone");
    cluster.switch_over("pg", "b");
    cluster.site.ok("roll shop");
    cluster.stop("pg", "fast");
    cluster.stop("b", "fast");
    // Only timeline 2 shows that the time is covered, so the new history names it, although replay never got there.
    cluster.site.ok(&format!("restore shop --overwrite --to {time}"));
    cluster.start("pg");
    cluster.site.ok("roll shop");
    cluster.add("3");
    cluster.site.ok("backup shop --type incremental");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2 3");
}
