//! Restores that do not end in a promotion: `--pause` and `--standby`.

use crate::support::cluster::Cluster;
use crate::support::replicas::{pair, warnings};
use crate::support::site::{Site, parse, program, wait_until};

fn is_read_only(cluster: &Cluster, folder: &str) -> bool {
    cluster.query(folder, "SELECT pg_is_in_recovery()") == ["t"]
}

/// Adds the rows 1, 2 and 3, and returns the time after each.
fn add_three_rows(cluster: &Cluster) -> Vec<String> {
    let mut times = Vec::new();
    for value in ["1", "2", "3"] {
        cluster.add(value);
        times.push(cluster.now());
    }
    times
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_paused_restore_can_be_looked_at_and_then_be_redone_or_promoted() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    cluster.restart("hot_standby = off\nlogging_collector = on\nlog_destination = csvlog");
    site.ok("backup shop");
    let times = add_three_rows(&cluster);
    cluster.stop("pg", "fast");
    site.ok(&format!("restore shop --overwrite --mount --pause --to {}", times[0]));
    assert_eq!(cluster.sql("SELECT pg_get_wal_replay_pause_state() || v FROM t"), ["paused1"]);
    site.fails("backup shop", "still recovering");

    cluster.stop("pg", "fast");
    let report = site.ok(&format!("restore shop --overwrite --pause --to {}", times[1]));
    cluster.follow_advice(&report, "Start it");
    wait_until(|| cluster.sql("SELECT pg_get_wal_replay_pause_state()") == ["paused"]);
    cluster.follow_advice(&report, "If it is as you want it");
    cluster.add("4");
    assert_eq!(warnings(&site.ok("backup shop --type incremental")), "");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2 4");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_streams_from_the_source_and_can_take_over() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    site.ok("backup shop");
    cluster.add("1");
    site.ok("roll shop");
    cluster.restart("max_connections = 150");
    cluster.add("2");
    site.ok("restore shop --standby --into out --mount");
    cluster.add("3");
    cluster.catch_up("out", "pg");
    assert!(is_read_only(&cluster, "out"));
    assert_eq!(cluster.values("out"), "1 2 3");

    cluster.stop("out", "immediate");
    cluster.add("4");
    cluster.tool("pg_ctl", "start -w -s -D out -l server.log");
    cluster.fail_over("pg", "out");
    cluster.add_to("out", "5");
    assert_eq!(cluster.values("out"), "1 2 3 4 5");
    site.fails("restore shop --standby --into other", "needs its source running");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_old_primary_is_rebuilt_as_a_standby_without_its_unsent_commits() {
    let cluster = pair(&["pg", "b"], "data_dir = 'pg'");
    let site = &cluster.site;
    cluster.fail_over_after("pg", "b", || {
        cluster.add("unsent");
        cluster.sql("SELECT pg_switch_wal()");
    });
    cluster.add_to("b", "2");
    site.fails("restore shop --standby --overwrite", "is on timeline 2, and the backups end on timeline 1");

    site.ok("backup shop --type incremental");
    site.fails("restore shop --overwrite", "makes a second one");
    assert!(warnings(&site.ok("restore shop --standby --overwrite --mount")).contains("--timeline 1"));
    cluster.add_to("b", "3");
    cluster.catch_up("pg", "b");
    assert_eq!(cluster.values("pg"), "1 2 3");
    assert_eq!(warnings(&site.ok("backup shop --type incremental")), "");
    assert_eq!(cluster.restored(0, ""), "1 2 3");
    assert_eq!(cluster.restored(0, "--timeline 1"), "1 unsent");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_that_cannot_stream_says_so() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    site.ok("backup shop");
    cluster.churn("pg");
    site.ok("roll shop");
    cluster.churn("pg");
    // The restore runs as if on another machine, which knows only the media.
    site.shell("rm -r state");
    site.ok("media scan");
    let report = site.exits(1, "restore shop --standby --into out --mount");
    assert!(report["restored"].to_string().contains("may no longer have"), "{report:#}");
    assert!(report["error"]["message"].to_string().contains("has already been removed"), "{report:#}");

    cluster.stop("out", "fast");
    site.shell("echo 'local all all trust' >pg/pg_hba.conf");
    cluster.restart("");
    site.fails("restore shop --standby --into out --mount --overwrite", "no pg_hba.conf entry for replication");
}

#[test]
fn these_endings_are_for_postgresql_alone() {
    let site = Site::new("", "");
    site.step("backup mail");
    for flags in ["--pause", "--standby", "--tablespace-map /a=/b", "--standby --to gen:1"] {
        site.exits(2, &format!("restore mail --into out {flags}"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_never_gets_the_folder_of_the_primary_s_tablespace() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    site.ok("backup shop");
    site.shell("mkdir space; chown --reference pg space");
    cluster.sql(&format!("CREATE TABLESPACE space LOCATION '{}'", site.path("space").display()));
    cluster.sql("ALTER TABLE t SET TABLESPACE space");
    cluster.add("1");
    site.fails("restore shop --standby --into out --mount", "newer than the backups");
    site.ok("backup shop --type incremental");
    site.ok("restore shop --standby --into out --mount");
    assert_eq!(cluster.values("out"), "1");
    assert!(site.files("out/pg_tblspc").iter().all(|oid| !site.path("out/pg_tblspc").join(oid).is_symlink()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_finds_its_timeline_beyond_an_abandoned_one() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.add("1");
    let time = cluster.now();
    cluster.add("undone");
    for _ in 0..2 {
        cluster.stop("pg", "fast");
        cluster.site.ok(&format!("restore shop --overwrite --mount --to {time}"));
    }
    cluster.site.ok("restore shop --standby --into out --mount");
    cluster.add("2");
    cluster.catch_up("out", "pg");
    assert_eq!(cluster.values("out"), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_is_not_waited_for_whatever_keeps_it_from_streaming() {
    let cluster = Cluster::new("");
    // The standby's WAL receiver is a library, so it fails before it has asked the primary anything.
    cluster.restart("dynamic_library_path = '/nowhere'");
    cluster.site.ok("backup shop");
    let mut restore = cluster.site.program("timeout");
    restore.args(["60", &program()]).args("restore shop --standby --into out --mount --json".split(' '));
    let (code, report) = parse(&restore.output().unwrap());
    let message = report["error"]["message"].to_string();
    assert_eq!(code, 1, "{report:#}");
    assert!(message.contains("does not stream"), "{report:#}");
    assert!(message.contains("libpqwalreceiver"), "{report:#}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_second_try_after_a_pause_still_knows_where_a_new_tablespace_was() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    site.ok("backup shop");
    site.shell("mkdir space; chown --reference pg space");
    cluster.sql(&format!("CREATE TABLESPACE space LOCATION '{}'", site.path("space").display()));
    cluster.sql("ALTER TABLE t SET TABLESPACE space");
    let times = add_three_rows(&cluster);
    let map = format!("--tablespace-map {}=moved", site.path("space").display());
    for (time, values) in times.iter().zip(["1", "1 2"]) {
        cluster.stop("pg", "fast");
        site.ok(&format!("restore shop --overwrite --mount --pause --to {time} {map}"));
        assert_eq!(cluster.values("pg"), values);
    }
}
