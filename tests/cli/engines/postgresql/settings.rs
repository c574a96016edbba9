//! A restored cluster has its real settings, and starts again and again.

use std::fs;

use crate::support::cluster::{Cluster, program};
use crate::support::site::wait_until;

const SETTINGS: &str = "SELECT concat_ws(' ', current_setting('work_mem'), current_setting('timezone'), current_setting('my.motto', true))";
const REAL_SETTINGS: [&str; 1] = ["64MB Asia/Tokyo it's ours"];

/// Moves the config to Debian's layout within the site, with settings in the file itself and in one that it includes.
fn move_config_out(cluster: &Cluster, is_debian: bool) -> String {
    let version = cluster.sql("SELECT current_setting('server_version_num')::int / 10000").concat();
    let folder = cluster.site.path(&format!("etc/{version}/main")).display().to_string();
    let root = cluster.site.path("").display().to_string();
    cluster.stop("pg", "fast");
    cluster.configure(&format!(
        "data_directory = '{root}pg'\ntimezone = 'Asia/Tokyo'\nmy.motto = 'it''s ours'\ninclude_dir = 'conf.d'"
    ));
    cluster.site.shell(&format!(
        "mkdir -p {folder}/conf.d; mv pg/postgresql.conf pg/pg_*.conf {folder}; echo 'work_mem = 64MB' >{folder}/conf.d/own.conf"
    ));
    if is_debian {
        cluster.site.shell(&format!("echo auto >{folder}/start.conf; ln -s {root}server.log {folder}/log"));
    }
    cluster.site.shell("chown -R --reference pg etc");
    cluster.tool("pg_ctl", &format!("start -w -s -l server.log -D {folder}"));
    folder
}

fn wait_for_writes(cluster: &Cluster) {
    wait_until(|| cluster.sql("SELECT pg_is_in_recovery()") == ["f"]);
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn a_config_outside_the_data_directory_stays_in_force() {
    // Debian's tools know only Debian's own servers.
    let has_debian_server = program("pg_ctl").starts_with("/usr/lib");
    for is_debian in [false, true] {
        if is_debian && !has_debian_server {
            continue;
        }
        let cluster = Cluster::new("");
        let site = &cluster.site;
        let folder = move_config_out(&cluster, is_debian);
        let assert_real_config = || {
            assert_eq!(cluster.sql(SETTINGS), REAL_SETTINGS);
            assert_eq!(cluster.sql("SHOW config_file"), [format!("{folder}/postgresql.conf")]);
        };
        site.ok("backup shop");
        assert_eq!(cluster.in_copy(0, "", || cluster.query("out", SETTINGS)), REAL_SETTINGS);

        cluster.stop("pg", "fast");
        site.ok("restore shop --overwrite --mount");
        assert_real_config();
        // What the restore has left in the data directory is not taken for the config of later backups.
        site.ok("backup shop");
        cluster.stop("pg", "fast");
        site.shell("rm -r pg/*");
        let report = site.ok("restore shop");
        assert_eq!(report["advice"].to_string().contains("pg_ctlcluster"), is_debian);
        cluster.follow_advice(&report, "Start it");
        wait_for_writes(&cluster);
        assert_real_config();
        cluster.stop("pg", "fast");
        cluster.start("pg");
        assert_eq!(cluster.sql(SETTINGS), REAL_SETTINGS);

        cluster.stop("pg", "fast");
        site.shell("rm -r pg etc");
        let report = site.ok("restore shop");
        assert!(report["restored"].to_string().contains("no config on this machine"), "{report:#}");
        cluster.follow_advice(&report, "Start it");
        assert_eq!(cluster.sql(SETTINGS), REAL_SETTINGS);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn limits_that_were_raised_after_the_base_outlast_the_recovery() {
    for is_rolled in [true, false] {
        let cluster = Cluster::new("");
        let site = &cluster.site;
        site.ok("backup shop");
        let limits =
            "SELECT name FROM pg_settings WHERE name ~ '^max_(prepared_tr|connections|replication_slots|active_repl)'";
        let names = cluster.sql(limits);
        for name in &names {
            cluster.sql(&format!("ALTER SYSTEM SET {name} = 120"));
        }
        cluster.restart("");
        cluster.sql("BEGIN; INSERT INTO t (v) VALUES ('prepared'); PREPARE TRANSACTION 'p'");
        cluster.sql("SELECT pg_replication_origin_create('o' || n) FROM generate_series(1, 12) n");
        cluster.sql("SELECT pg_replication_origin_advance('o' || n, '0/1') FROM generate_series(1, 11) n");
        let mut subscriber = cluster.connect("pg");
        subscriber.batch_execute("SELECT pg_replication_origin_session_setup('o12')").unwrap();
        subscriber
            .batch_execute(
                "SELECT pg_replication_origin_xact_setup('0/2', now()); INSERT INTO t (v) VALUES ('applied')",
            )
            .unwrap();
        if is_rolled {
            site.ok("roll shop");
        }
        cluster.stop("pg", "fast");

        let restored = site.ok("restore shop --overwrite --mount")["restored"].to_string();
        assert!(restored.contains("max_prepared_transactions = 120"), "{restored}");
        assert!(restored.contains("postgresql.auto.conf with the displaced"), "{restored}");
        for mode in ["fast", "immediate"] {
            cluster.stop("pg", mode);
            cluster.start("pg");
        }
        cluster.sql("COMMIT PREPARED 'p'");
        assert_eq!(cluster.values("pg"), "prepared applied");
        assert_eq!(cluster.sql("SELECT count(*) FROM pg_replication_origin_status"), ["12"]);
        for name in names.iter().filter(|name| is_rolled || !name.contains("replication")) {
            assert_eq!(cluster.sql(&format!("SHOW {name}")), ["120"], "{name}");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_limit_that_was_high_only_for_a_while_serves_only_the_replay() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    cluster.restart("max_connections = 150");
    cluster.restart("max_connections = 100");
    cluster.add("1");
    cluster.stop("pg", "fast");
    cluster.site.ok("restore shop --overwrite --mount");
    cluster.restart("");
    assert_eq!(cluster.sql("SELECT current_setting('max_connections') || v FROM t"), ["1001"]);
    assert!(!fs::read_to_string(cluster.site.path("pg/postgresql.auto.conf")).unwrap().contains("max_connections"));
}
