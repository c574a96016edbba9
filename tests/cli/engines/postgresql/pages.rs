//! Pages and files that change or fail while a full reads them.

use std::fs;

use serde_json::Value;

use crate::support::cluster::Cluster;
use crate::support::replicas::warnings;
use crate::support::site::{edit, parse, program};

/// Returns a cluster whose table `t` is on disk and will not be written again, and the path of that table's file.
fn at_rest() -> (Cluster, String) {
    let cluster = Cluster::new("");
    cluster.sql("ALTER TABLE t SET (autovacuum_enabled = off)");
    cluster.add("1");
    cluster.sql("VACUUM FREEZE t");
    cluster.sql("CHECKPOINT");
    let file = cluster.file_of("t");
    (cluster, file)
}

#[track_caller]
fn assert_bad_page((code, report): (i32, Value)) {
    assert_eq!(code, 1, "{report:#}");
    assert_eq!(report["error"]["code"], -1018, "{report:#}");
}

#[test]
#[ignore = "needs PostgreSQL and strace"]
fn a_page_that_is_misread_once_is_stored_as_it_was_read_again() {
    let (cluster, file) = at_rest();
    let mut backup = cluster.site.program("strace");
    backup.args([
        "-f",
        "-o",
        "trace",
        "-e",
        "trace=read",
        "-e",
        "inject=read:poke_exit=@arg2=ffffffffffffffffffff:when=1",
        "-P",
    ]);
    backup.arg(cluster.site.path(&file)).args([&program(), "backup", "shop", "--json"]);
    assert_eq!(parse(&backup.output().unwrap()).0, 0);
    assert!(fs::read_to_string(cluster.site.path("trace")).unwrap().contains("INJECTED"));
    assert_eq!(cluster.restored(0, ""), "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_torn_page_is_no_failure_if_the_backup_s_wal_replaces_it() {
    let (cluster, file) = at_rest();
    cluster.restart("wal_compression = pglz");
    let path = cluster.site.path(&file);
    let old = fs::read(&path).unwrap();
    let (code, report) = cluster.interrupted("backup shop", &file, || {
        cluster.add("2");
        cluster.sql("CHECKPOINT");
        let new = fs::read(&path).unwrap();
        fs::write(&path, [&new[..4096], &old[4096..]].concat()).unwrap();
    });
    assert_eq!(code, 0, "{report:#}");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_page_whose_lsn_only_seems_to_be_of_the_backup_is_bad() {
    let (cluster, file) = at_rest();
    for beyond in [0, 1 << 40] {
        assert_bad_page(cluster.interrupted("backup shop", &file, || {
            let position: u64 = cluster.sql("SELECT pg_current_wal_insert_lsn() - '0/1'").concat().parse().unwrap();
            let halves = [((position + beyond) >> 32) as u32, position as u32].map(u32::to_ne_bytes).concat();
            edit(&cluster.site.path(&file), |bytes| bytes[..8].copy_from_slice(&halves));
        }));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_bad_page_of_a_map_is_a_warning() {
    let (cluster, file) = at_rest();
    cluster.stop("pg", "fast");
    for fork in ["fsm", "vm"] {
        edit(&cluster.site.path(&format!("{file}_{fork}")), |bytes| bytes[5000] ^= 1);
    }
    cluster.start("pg");
    let warned = warnings(&cluster.site.ok("backup shop"));
    assert!(warned.contains("_fsm, block 0"), "{warned}");
    assert!(warned.contains("_vm, block 0"), "{warned}");
    let values = cluster.in_copy(0, "", || {
        cluster.add_to("out", "2");
        cluster.query("out", "VACUUM t");
        assert_eq!(cluster.query("out", "SELECT sum(checksum_failures) FROM pg_stat_database"), ["0"]);
        cluster.values("out")
    });
    assert_eq!(values, "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn files_that_change_size_after_the_listing_are_stored_whole() {
    let (cluster, _) = at_rest();
    // Each file has a size before and a size after the listing. The backup reads `0-first` first, and that file is so
    // large that the backup has not reached the others when they change.
    let sizes = [
        ("0-first", 60 << 20, 60 << 20),
        ("grows", 10, 5 << 20),
        ("shrinks", 9000, 10),
        ("was-large", 5 << 20, 7),
        ("stays-large", 5 << 20, 6 << 20),
    ];
    let put = |name: &str, size: usize| fs::write(cluster.site.path("pg").join(name), vec![b'x'; size]).unwrap();
    for (name, before, _) in sizes {
        put(name, before);
    }
    let (code, report) = cluster.interrupted("backup shop", "pg/0-first", || {
        for (name, _, after) in &sizes[1..] {
            put(name, *after);
        }
        cluster.sql("ALTER SYSTEM SET work_mem = '77MB'");
        cluster.sql("INSERT INTO t (v) SELECT 'more' FROM generate_series(1, 5000)");
        cluster.sql("CHECKPOINT");
    });
    assert_eq!(code, 0, "{report:#}");
    cluster.in_copy(0, "--no-live-logs", || {
        for (name, _, after) in sizes {
            assert!(fs::read(cluster.site.path("out").join(name)).unwrap() == vec![b'x'; after], "{name}");
        }
        assert_eq!(cluster.query("out", "SELECT current_setting('work_mem') || count(*) FROM t"), ["77MB5001"]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_small_file_that_outgrows_one_reading_is_said_to_be_cut_off() {
    let (cluster, _) = at_rest();
    let path = cluster.site.path("pg/swells");
    fs::write(&path, "small").unwrap();
    let swell = || fs::File::options().write(true).open(&path).unwrap().set_len(257 << 20).unwrap();
    let (code, report) = cluster.interrupted("backup shop", "pg/swells", swell);
    assert_eq!(code, 0, "{report:#}");
    assert!(warnings(&report).contains("swells grew"), "{report:#}");
}
