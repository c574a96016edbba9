//! PostgreSQL restores that are repeated or interrupted, and backups after the state folder is lost.

use std::fs;

use crate::support::cluster::Cluster;
use crate::support::replicas::pair;
use crate::support::site::{edit, program, wait_until};

/// Kills a restore in place as it is about to rename `victim`.
fn kill_at_rename(cluster: &Cluster, victim: &str, arguments: &str) {
    let site = &cluster.site;
    let killed = site
        .program("strace")
        .args(["-f", "-o", "/dev/null", "-e", "trace=/rename", "-e", "inject=/rename:signal=KILL", "-P"])
        .arg(site.path(victim))
        .arg(program())
        .args(arguments.split(' '))
        .output()
        .unwrap();
    assert!(!killed.status.success(), "{killed:?}");
    assert!(!site.path("pg/global").exists(), "{killed:?}");
}

/// Restores in place, starts the server, and returns the values in its table.
fn restored_in_place(cluster: &Cluster, arguments: &str) -> String {
    cluster.site.ok(&format!("restore shop --overwrite --mount {arguments}"));
    cluster.values("pg")
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_time_before_drop_database_brings_it_back() {
    let cluster = Cluster::new("");
    cluster.sql("CREATE DATABASE doomed");
    cluster.site.ok("backup shop");
    cluster.add("kept");
    let before = cluster.now();
    cluster.sql("DROP DATABASE doomed");
    cluster.site.ok("roll shop");
    let is_intact = "SELECT datconnlimit = -1 AND pg_database_size(oid) > 0 FROM pg_database WHERE datname = 'doomed'";
    cluster.in_copy(0, &format!("--to {before}"), || {
        assert_eq!(cluster.values("out"), "kept");
        assert_eq!(cluster.query("out", is_intact), ["t"]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_was_only_in_pg_wal_serves_every_later_try() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.add("1");
    let early = cluster.now();
    cluster.add("2");
    cluster.sql("SELECT pg_switch_wal()");
    cluster.add("3");
    let late = cluster.now();
    cluster.stop("pg", "immediate");
    cluster.site.ok(&format!("restore shop --overwrite --to {early}"));
    assert_eq!(cluster.restored(0, ""), "1 2 3");
    assert_eq!(restored_in_place(&cluster, &format!("--to {early}")), "1");

    cluster.add("4");
    let second = cluster.now();
    cluster.add("5");
    cluster.stop("pg", "fast");
    assert_eq!(restored_in_place(&cluster, &format!("--to {second}")), "1 4");
    cluster.add("6");
    cluster.site.ok("backup shop --type incremental");
    for (target, values) in [
        (String::new(), "1 4 6"),
        (format!("--to {second}"), "1 4"),
        (format!("--to {late}"), "1 2 3"),
        ("--timeline 2".to_owned(), "1 4 5"),
    ] {
        assert_eq!(cluster.restored(0, &target), values, "{target}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_displaced_cluster_can_be_put_back_and_backed_up() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.add("1");
    cluster.stop("pg", "fast");
    let report = cluster.site.ok("restore shop --overwrite");
    fs::remove_dir_all(cluster.site.path("pg")).unwrap();
    fs::rename(report["restored"][0]["displaced"]["path"].as_str().unwrap(), cluster.site.path("pg")).unwrap();
    cluster.start("pg");
    cluster.add("2");
    cluster.site.ok("backup shop --type incremental");
    assert_eq!(cluster.restored(0, ""), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL and strace"]
fn a_swap_that_is_killed_is_finished_with_nothing_lost() {
    // The restore is killed while it moves the old cluster out, or while it moves the new one in.
    for victim in ["pg/postgresql.conf", "state/staging/shop/staged-bases/set-1-item-0/postgresql.conf"] {
        let cluster = Cluster::new("");
        let site = &cluster.site;
        let home = site.path("home");
        fs::create_dir(&home).unwrap();
        cluster.give(&home);
        cluster.sql(&format!("CREATE TABLESPACE home LOCATION '{}'", home.display()));
        cluster.sql("ALTER TABLE t SET TABLESPACE home");
        site.ok("backup shop");
        cluster.add("open");
        cluster.stop("pg", "fast");
        kill_at_rename(&cluster, victim, "restore shop --overwrite");

        let report = site.ok("recover state/staging/shop --mount");
        assert_eq!(cluster.values("pg"), "open");
        let location = "SELECT pg_tablespace_location(oid) FROM pg_tablespace WHERE spcname = 'home'";
        assert_eq!(cluster.sql(location), [home.display().to_string()]);
        cluster.stop("pg", "fast");
        fs::rename(report["restored"][0]["displaced"]["path"].as_str().unwrap(), site.path("out")).unwrap();
        cluster.start("out");
        assert_eq!(cluster.values("out"), "open");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_roll_before_the_catalog_is_rebuilt_keeps_the_chain() {
    let cluster = Cluster::new("");
    cluster.add("1");
    cluster.site.ok("backup shop");
    fs::remove_dir_all(cluster.site.path("state")).unwrap();
    cluster.add("2");
    cluster.site.ok("roll shop");
    cluster.site.ok("media scan");
    cluster.site.ok("backup shop --type incremental");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_prepared_transaction_survives_a_roll_forward() {
    let cluster = Cluster::new("");
    cluster.restart("max_prepared_transactions = 2");
    cluster.site.ok("backup shop");
    cluster.sql("BEGIN; INSERT INTO t (v) VALUES ('prepared'); PREPARE TRANSACTION 'p'");
    cluster.stop("pg", "immediate");
    assert_eq!(restored_in_place(&cluster, ""), "");
    cluster.sql("COMMIT PREPARED 'p'");
    assert_eq!(cluster.values("pg"), "prepared");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_plan_says_when_the_wal_ends_early() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.add("1");
    let segment_and_offset =
        "SELECT file_name || ' ' || file_offset FROM pg_walfile_name_offset(pg_current_wal_insert_lsn())";
    let position = cluster.sql(segment_and_offset).concat();
    cluster.sql("CREATE TABLE filler AS SELECT generate_series(1, 1000)");
    cluster.stop("pg", "fast");
    assert!(cluster.site.exits(3, "plan shop --to 2099-01-01")["cutoff"]["time"].is_string());
    assert!(!cluster.site.text("plan shop").contains("left out"));

    let (name, offset) = position.split_once(' ').unwrap();
    let offset: usize = offset.parse().unwrap();
    edit(&cluster.site.path("pg/pg_wal").join(name), |bytes| bytes[offset + 20] ^= 0x55);
    assert!(cluster.site.text("plan shop").contains("later commits are left out"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_base_serves_the_timeline_that_begins_right_after_it() {
    let cluster = Cluster::new("");
    cluster.add("1");
    cluster.site.ok("backup shop");
    let after_full = cluster.now();
    cluster.add("undone");
    cluster.stop("pg", "fast");
    assert_eq!(restored_in_place(&cluster, &format!("--to {after_full}")), "1");
    cluster.add("2");
    cluster.site.ok("roll shop");
    assert_eq!(cluster.restored(0, "--set 1 --last-backup-set"), "1 2");
    cluster.add("3");
    assert_eq!(cluster.restored(0, "--set 1 --last-backup-set --timeline 1"), "1 undone");
    cluster.site.ok("backup shop --type incremental");
    assert_eq!(cluster.restored(0, ""), "1 2 3");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_timeline_counts_before_its_first_commit_or_roll() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.add("undone");
    cluster.stop("pg", "fast");
    cluster.site.ok("restore shop --overwrite --no-live-logs");
    cluster.start("pg");
    wait_until(|| cluster.sql("SELECT pg_is_in_recovery()") == ["f"]);
    let promoted = cluster.now();
    for (target, values) in [(format!("--to {promoted}"), ""), (String::new(), ""), ("--timeline 1".into(), "undone")] {
        assert_eq!(cluster.restored(0, &target), values, "{target}");
    }
}

#[test]
#[ignore = "needs PostgreSQL and strace"]
fn the_advice_for_a_half_restored_standby_does_not_make_a_second_primary() {
    let cluster = pair(&["vip"], "data_dir = 'pg'");
    let site = &cluster.site;
    cluster.fail_over("pg", "b");
    cluster.move_address("b");
    cluster.add_to("b", "2");
    site.ok("backup shop --type incremental");
    kill_at_rename(&cluster, "pg/postgresql.conf", "restore shop --standby --overwrite --mount");
    site.shell("rm -r state/staging");

    let refusal = site.exits(1, "roll shop");
    let hint = refusal["error"]["hint"].as_str().unwrap();
    let command = hint.strip_prefix("To finish it: lastset ").unwrap().split_once(". To give").unwrap().0;
    site.ok(command);
    assert!(site.path("pg/standby.signal").exists(), "{command}");
    cluster.add_to("b", "3");
    cluster.catch_up("pg", "b");
    assert_eq!(cluster.values("pg"), "1 2 3");
}
