//! PostgreSQL backups and restores, judged by table contents.

use std::fs;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::cluster::{BALANCED, Cluster};
use crate::support::site::{edit, wait_until};

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value}"))
}

/// Runs two days of backups and rolls under load, with a new row before each. Returns the last generation of each step.
fn two_days(cluster: &Cluster, midday: &str) -> Vec<u64> {
    let _load = cluster.load();
    let mut last_generations = Vec::new();
    for (value, step) in
        [("1", "backup shop"), ("2", midday), ("3", "backup shop"), ("4", "roll shop"), ("5", "roll shop")]
    {
        cluster.add(value);
        let report = cluster.site.ok(step);
        let last = if step == "roll shop" { &report["generation"] } else { &report["generations"]["last"] };
        last_generations.push(number(last));
    }
    last_generations
}

#[test]
#[ignore = "needs PostgreSQL"]
fn day_two_under_load_has_three_outcomes() {
    for (settings, midday, dead_set, values) in [
        ("", "roll shop", 2, "1"),
        ("", "backup shop --type differential", 3, "1 2"),
        ("log_copies = 2", "roll shop", 2, "1 2 3 4 5"),
    ] {
        let cluster = Cluster::new(settings);
        let last_generations = two_days(&cluster, midday);
        let label = cluster.site.label(dead_set);
        fs::write(cluster.site.medium(dead_set), [0; 9000]).unwrap();
        let code = if settings.is_empty() { 3 } else { 0 };
        cluster.in_copy(code, "--accept-data-loss", || {
            assert_eq!(cluster.values("out"), values);
            assert_eq!(cluster.query("out", BALANCED), ["t"]);
        });
        if code == 3 {
            let gap = &cluster.site.exits(3, "plan shop")["gaps"][0];
            assert_eq!(number(&gap["first"]), last_generations[dead_set - 2] + 1);
            assert_eq!(number(&gap["last"]), last_generations[2]);
            assert_eq!(gap["media"], json!([label]));
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_restore_stops_between_two_commits_by_time_or_lsn() {
    let cluster = Cluster::new("");
    cluster.add("base");
    cluster.site.ok("backup shop");
    let after_full = cluster.now();
    cluster.add("first");
    let between = cluster.now();
    let lsn = cluster.sql("SELECT pg_current_wal_insert_lsn()").concat();
    cluster.add("second");
    cluster.site.ok("backup shop");
    let idle = cluster.now();
    for (target, values) in [
        (after_full, "base"),
        (between, "base first"),
        (format!("lsn:{lsn}"), "base first"),
        (idle, "base first second"),
    ] {
        assert_eq!(cluster.restored(0, &format!("--to {target}")), values, "{target}");
    }
    assert_eq!(cluster.site.exits(1, "plan shop --to 2020-01-01")["status"], "impossible");

    // This restore has no --mount, and its time is inside the segment that the server is still writing.
    cluster.add("third");
    let open = cluster.now();
    cluster.add("fourth");
    cluster.site.ok(&format!("restore shop --into plain --to {open}"));
    cluster.start("plain");
    assert_eq!(cluster.values("plain"), "base first second third");
    assert!(!cluster.site.path("plain/lastset_wal").exists());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_roll_forward_in_place_uses_what_survives_in_pg_wal() {
    let cluster = Cluster::new("");
    cluster.site.ok("backup shop");
    for value in ["closed", "open"] {
        cluster.sql("SELECT pg_switch_wal()");
        cluster.add(value);
    }
    cluster.site.fails("restore shop --overwrite", "in use by a running server");
    cluster.site.fails("restore shop --into pg/inner", "belongs to the running source");
    cluster.stop("pg", "immediate");
    fs::remove_dir_all(cluster.site.path("pg/base")).unwrap();
    cluster.site.fails("restore shop", "exists");
    let restored = &cluster.site.ok("restore shop --overwrite --mount")["restored"][0];
    assert_eq!(cluster.values("pg"), "closed open");
    assert_eq!(restored["mounted"]["timeline"], 2);
    assert!(fs::metadata(format!("{}/pg_wal", restored["displaced"]["path"].as_str().unwrap())).is_ok());

    cluster.add("later");
    cluster.site.ok("backup shop --type incremental");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "closed open later");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn both_timelines_can_be_reached_and_a_stray_misleads_nothing() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    site.ok("backup shop");
    cluster.add("shared");
    let fork = cluster.now();
    cluster.add("abandoned");
    let late = cluster.now();
    site.ok("backup shop");

    // A copy is promoted, and somebody archives its timeline 2 by mistake.
    cluster.in_copy(0, "", || {
        cluster.query("out", "INSERT INTO t (v) VALUES ('stray')");
        let segment = cluster.query("out", "SELECT pg_walfile_name(pg_switch_wal())").concat();
        for file in ["00000002.history", &segment] {
            site.ok(&format!("archive-wal shop out/pg_wal/{file}"));
        }
    });
    assert_eq!(cluster.restored(0, ""), "shared abandoned");

    cluster.stop("pg", "fast");
    let report = site.ok(&format!("restore shop --to {fork} --overwrite --mount"));
    assert_eq!(report["restored"][0]["mounted"]["timeline"], 3);
    cluster.add("new");
    site.ok("backup shop --type incremental");
    for is_rebuilt in [false, true] {
        if is_rebuilt {
            fs::remove_dir_all(site.path("state")).unwrap();
            site.ok("media scan");
        }
        assert_eq!(site.ok("plan shop")["steps"][0]["set"], 1, "the second base lies beyond the fork");
        assert_eq!(cluster.restored(0, ""), "shared new");
        assert!(!site.text("plan shop --timeline 1").contains("only its date"));
        for target in [format!("--to {late}"), "--timeline 1".to_owned()] {
            assert_eq!(cluster.restored(0, &target), "shared abandoned", "{target}");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn wal_lost_while_nobody_collected_is_an_exact_gap() {
    for is_released in [true, false] {
        let cluster = Cluster::new("");
        cluster.add("kept");
        let collected = number(&cluster.site.ok("backup shop")["generations"]["last"]);
        if is_released {
            assert_eq!(cluster.site.ok("release shop")["released"], "the slot lastset_shop");
        } else {
            cluster.restart("max_slot_wal_keep_size = 1MB");
        }
        for _ in 0..5 {
            cluster.sql("CREATE TABLE filler (); DROP TABLE filler; SELECT pg_switch_wal()");
        }
        cluster.sql("CHECKPOINT");
        cluster.sql("CHECKPOINT");
        let oldest_segment =
            "SELECT min(('x' || right(name, 8))::bit(32)::int) FROM pg_ls_waldir() WHERE length(name) = 24";
        let oldest: u64 = cluster.sql(oldest_segment).concat().parse().unwrap();
        cluster.add("after");
        let text = cluster.site.text("roll shop");
        assert!(text.contains("WAL was lost"), "{text}");
        assert!(is_released || text.contains("invalidated"), "{text}");
        let gap = &cluster.site.exits(3, "plan shop")["gaps"][0];
        assert_eq!(number(&gap["first"]), collected + 1);
        assert_eq!(number(&gap["last"]), oldest - 1);
        assert_eq!(cluster.site.fails("backup shop --type incremental", "refused"), -611);
        assert_eq!(cluster.restored(3, "--accept-data-loss"), "kept");

        cluster.restart("max_slot_wal_keep_size = -1");
        cluster.site.ok("backup shop");
        cluster.add("again");
        cluster.site.ok("backup shop --type incremental");
        assert_eq!(cluster.restored(0, ""), "kept after again");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn heavy_updates_raise_no_1018_and_a_damaged_cold_page_does() {
    let cluster = Cluster::new("");
    cluster.sql("CREATE TABLE cold AS SELECT n FROM generate_series(1, 2000) n; CREATE TABLE hot AS SELECT n, repeat('x', 500) v FROM generate_series(1, 20000) n");
    cluster.restart("shared_buffers = 1MB");
    let mut writer = cluster.connect("pg");
    std::thread::scope(|scope| {
        let backups = scope.spawn(|| {
            let mut outcomes = Vec::new();
            for _ in 0..3 {
                outcomes.push(cluster.site.run("backup shop"));
            }
            outcomes
        });
        while !backups.is_finished() {
            writer.batch_execute("UPDATE hot SET n = n + 1 WHERE random() < 0.02").unwrap();
        }
        for (code, report) in backups.join().unwrap() {
            assert_eq!(code, 0, "{report}");
        }
    });

    let file = cluster.sql("SELECT pg_relation_filepath('cold')").concat();
    cluster.restart("autovacuum = off");
    for offset in [8000, 2] {
        let flip = || edit(&cluster.site.path("pg").join(&file), |bytes| bytes[3 * 8192 + offset] ^= 0x7F);
        flip();
        assert_eq!(cluster.site.fails("backup shop", &format!("database postgres, file {file}, block 3")), -1018);
        flip();
    }
    cluster.site.ok("backup shop");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tablespaces_from_before_and_after_the_full_restore_beside_the_source_and_in_place() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    let create = |name: &str| {
        fs::create_dir(site.path(name)).unwrap();
        cluster.give(&site.path(name));
        cluster.sql(&format!("CREATE TABLESPACE {name} LOCATION '{}'", site.path(name).display()));
        cluster.sql(&format!("CREATE TABLE in_{name} TABLESPACE {name} AS SELECT '{name}' v"));
    };
    create("early");
    cluster.sql("CREATE UNLOGGED TABLE scratch AS SELECT 'gone' v");
    site.ok("backup shop");
    create("late");
    site.ok("backup shop --type incremental");
    cluster.sql("UPDATE in_early SET v = 'newer'; UPDATE in_late SET v = 'newer'");
    cluster.sql("CHECKPOINT");

    let checksums =
        || site.program("sh").args(["-c", "find early late -type f | sort | xargs cksum"]).output().unwrap().stdout;
    let before = checksums();
    let all_rows = "SELECT v FROM in_early UNION ALL SELECT v FROM in_late UNION ALL SELECT v FROM scratch";
    cluster.in_copy(0, "--no-live-logs", || {
        assert_eq!(cluster.query("out", all_rows), ["early", "late"]);
        cluster.query("out", "DROP TABLE in_early, in_late");
        cluster.query("out", "CHECKPOINT");
    });
    assert_eq!(checksums(), before, "the copy has left the source's tablespaces alone");
    site.fails("restore shop --into late/copy", "belongs to the running source");

    cluster.stop("pg", "fast");
    site.ok("restore shop --no-live-logs --overwrite --mount");
    assert_eq!(cluster.sql(all_rows), ["early", "late"]);
    let locations =
        cluster.sql("SELECT pg_tablespace_location(oid) FROM pg_tablespace WHERE spcname !~ '^pg_' ORDER BY spcname");
    assert_eq!(locations, ["early", "late"].map(|name| site.path(name).display().to_string()));
    site.ok("backup shop");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn being_killed_leaves_the_server_out_of_backup_mode() {
    let cluster = Cluster::new("");
    cluster.sql("CREATE TABLE big AS SELECT md5(n::text) FROM generate_series(1, 600000) n");
    let sessions = |condition: &str| {
        cluster.sql(&format!("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'lastset' {condition}"))
    };
    let mut backup = cluster.site.command("backup shop").stdout(Stdio::null()).spawn().unwrap();
    // That is the last query before the files are read.
    wait_until(|| sessions("AND query ~ 'pg_tablespace_location'") == ["1"]);
    backup.kill().unwrap();
    backup.wait().unwrap();
    wait_until(|| sessions("") == ["0"]);
    assert!(
        fs::read_to_string(cluster.site.path("server.log")).unwrap().contains("aborting backup due to backend exiting")
    );
    cluster.add("after");
    cluster.site.ok("backup shop");
    assert_eq!(cluster.restored(0, ""), "after");
    assert_eq!(cluster.site.ok("sets")[0]["state"], "failed");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_cluster_is_restored_set_by_set() {
    let cluster = Cluster::new("");
    for (value, kind) in [("1", "full"), ("2", "incremental"), ("3", "incremental")] {
        cluster.add(value);
        cluster.site.ok(&format!("backup shop --type {kind}"));
    }
    cluster.site.ok("restore shop --set 1 --into out");
    assert_eq!(cluster.site.fails("restore shop --set 3 --last-backup-set", "only to generation"), -611);
    assert_eq!(cluster.restored(0, "--set 2 --last-backup-set"), "1 2 3");
}
