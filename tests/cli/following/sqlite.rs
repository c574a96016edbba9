//! What the follower makes of SQLite's files.

use std::fs;

use chrono::Utc;

use super::*;
use crate::support::site::edit;

#[test]
fn each_commit_becomes_a_restore_point_by_number_and_by_time_without_a_scan() {
    let site = Site::followed(TO_DISK);
    let _applications = [site.application("priv"), site.application("pub")];
    let follower = site.start("follow -v");
    site.shipped();
    let mut points = Vec::new();
    for _ in 0..4 {
        let contents = site.write();
        points.push((site.shipped(), Utc::now().to_rfc3339(), contents));
    }
    let (code, ended) = follower.stop();
    assert_eq!((code, &ended[0]["generation"]), (0, &points[3].0.into()));
    // One scan for each database at the start, and the frames from then on.
    let trace = fs::read_to_string(site.path("follower.log")).unwrap();
    assert_eq!(trace.matches("scanned the pages").count(), 2, "{trace}");

    let bare = site.bare_machine();
    bare.ok("media scan");
    for (number, time, contents) in &points {
        assert_eq!(&site.restored(0, &format!("--to gen:{number}")), contents);
        assert_eq!(&bare.restored(0, &format!("--to {time}")), contents);
    }
    assert_eq!(bare.files("out"), ["priv.db", "pub.db"]);
}

#[test]
fn an_idle_follower_writes_nothing_and_never_touches_the_database() {
    let site = Site::followed("pool = 'disk', every = '5ms', fold_after = '1h'");
    let application = site.application("priv");
    application.execute_batch("PRAGMA wal_autocheckpoint = 0").unwrap();
    let _follower = site.follow();
    site.shipped();
    let database = fs::read(site.path("data/priv.db")).unwrap();
    application.execute("INSERT INTO t (v) VALUES (1)", []).unwrap();
    let newest = site.shipped();
    let files = (site.files("media"), local_batches(&site));
    for _ in 0..5 {
        assert_eq!(site.shipped(), newest);
    }
    assert_eq!((site.files("media"), local_batches(&site)), files);
    assert_eq!(fs::read(site.path("data/priv.db")).unwrap(), database);
    // The follower holds no read transaction, so the application can empty its WAL at once.
    let busy: i64 = application.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)).unwrap();
    assert_eq!((busy, site.path("data/priv.db-wal").metadata().unwrap().len()), (0, 0));
}

#[test]
fn rollback_journals_a_replaced_file_and_the_time_without_a_follower_are_caught_by_scans() {
    let site = Site::followed("every = '5ms'");
    site.ok("backup mail");
    let follower = site.follow();
    let contents = site.write();
    site.logged();
    assert_eq!(site.restored(0, ""), contents);

    fs::copy(site.path("data/pub.db"), site.path("data/new")).unwrap();
    site.rename("data/new", "data/priv.db");
    site.logged();
    assert_eq!(site.restored(0, ""), site.contents("data"));

    drop(follower);
    let contents = site.write();
    let _follower = site.follow();
    site.logged();
    assert_eq!(site.restored(0, ""), contents);
    assert_eq!(followed_files(&site, "media"), [""; 0]);
}

#[test]
fn a_missing_database_is_critical_and_does_not_stop_its_neighbour() {
    let site = Site::followed(TO_DISK);
    let _follower = site.follow();
    let before = site.shipped();
    site.rename("data/pub.db", "away.db");
    site.insert("priv", 5, 100);
    let status = site.status_when(|status| status["sources"][0]["following"]["generation"].as_u64() > Some(before));
    assert!(has_problem(&status, "critical", "`pub` cannot be followed"), "{status:#}");
    assert!(!status.to_string().contains("the last backup"), "{status:#}");
    assert!(has_warning(&site.ok("plan mail"), "`pub` was not read"));
    site.rename("away.db", "data/pub.db");
    site.shipped();
    assert_eq!(site.restored(0, ""), site.contents("data"));
}

#[test]
fn a_plan_says_what_has_had_no_structure_check_and_a_restore_refuses_a_corrupt_point() {
    let site = Site::followed(TO_DISK);
    let _follower = site.follow();
    site.shipped();
    let contents = site.write();
    let sound = site.shipped();
    assert!(has_warning(&site.ok("plan mail"), "has not been checked"));
    site.ok("backup mail --type incremental");
    assert!(!has_warning(&site.ok("plan mail"), "has not been checked"));

    edit(&site.path("data/priv.db"), |bytes| bytes[4096..4200].fill(0xEE));
    assert!(site.shipped() > sound);
    assert!(has_warning(&site.ok("plan mail"), &format!("checked is gen:{sound}")));
    site.fails("restore mail --into out", "was corrupt already");
    assert_eq!(site.fails("backup mail", "is corrupt"), -1018);
    assert_eq!(site.restored(0, &format!("--to gen:{sound}")), contents);
    assert!(site.ok("media list").as_array().unwrap().iter().all(|medium| medium["health"] == "sound"));
}

#[test]
fn a_change_that_bypasses_the_wal_is_caught_by_the_next_backup() {
    let site = Site::followed(TO_DISK);
    site.sql("priv", "INSERT INTO t VALUES (900, 'before the edit')");
    let _applications = [site.application("priv"), site.application("pub")];
    let _follower = site.follow();
    site.shipped();
    // Another process makes the edit, since closing the file would drop this one's locks.
    site.shell("at=$(grep -abo 'before the' data/priv.db | cut -d: -f1); printf BEFORE | dd of=data/priv.db bs=1 seek=$at conv=notrunc 2>/dev/null");
    assert!(has_warning(&site.ok("backup mail --type incremental"), "changed outside the WAL"));
    let contents = site.write();
    site.shipped();
    assert_eq!(site.restored(0, "--no-live-logs"), contents);
}

#[test]
fn a_database_that_joins_the_group_gets_a_base() {
    let mut site = Site::followed(TO_DISK);
    let follower = site.follow();
    site.shipped();
    assert_eq!(follower.stop().0, 0);
    site.configure(&["priv", "pub", "new"], &format!("continuous = {{ {TO_DISK} }}"), "");
    let contents = site.write();
    let _follower = site.follow();
    site.shipped();
    assert_eq!(site.restored(0, "--no-live-logs"), contents);
}

#[test]
fn a_damaged_followed_log_is_gone_round_by_a_restore() {
    let site = Site::followed(TO_DISK);
    let follower = site.follow();
    site.shipped();
    let contents = site.write();
    site.shipped();
    follower.stop();
    edit(&site.path("state/followed/mail").join(&local_batches(&site)[0]), |bytes| bytes[100] ^= 1);
    assert_eq!(site.restored(0, ""), contents);

    let _follower = site.follow();
    let contents = site.write();
    site.shipped();
    assert_eq!(site.restored(0, "--no-live-logs"), contents);
}

#[test]
fn the_warning_of_lost_data_says_that_later_points_have_been_followed() {
    let site = Site::followed(TO_DISK);
    site.insert("priv", 100, 2000);
    let _follower = site.follow();
    site.shipped();
    site.write();
    site.shipped();
    site.sql("priv", "DELETE FROM t");
    assert!(has_warning(&site.ok("backup mail"), "lastset plan mail --to TIME"));
}
