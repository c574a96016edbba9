//! Tests of `backup` and `roll`: what each backup type takes, which logs it truncates, and when it is refused.

use std::fs;

use serde_json::{Value, json};

use crate::support::site::{Site, edit, range};

#[test]
fn each_type_takes_and_truncates_what_it_should() {
    let site = Site::new("", "");
    for (kind, holds, truncates, live) in [
        ("Normal", range(1, 1), range(1, 1), vec![]),
        ("differential", range(2, 2), Value::Null, vec![2]),
        ("copy", range(2, 3), Value::Null, vec![2, 3]),
        ("INCREMENTAL", range(2, 4), range(2, 4), vec![]),
        ("incremental", range(5, 5), range(5, 5), vec![]),
    ] {
        let contents = site.write();
        let report = site.ok(&format!("backup mail --type {kind}"));
        assert_eq!(report["generations"], holds, "{kind}");
        assert_eq!(report["truncated"], truncates, "{kind}");
        assert_eq!(site.live_logs(), live);
        assert_eq!(site.restored(0, "--no-live-logs"), contents);
    }
    let unchanged = site.ok("backup mail --type incremental");
    assert_eq!(unchanged["generations"], Value::Null);
    assert_eq!(unchanged["truncated"], Value::Null);
}

#[test]
fn a_full_logs_the_events_that_ese_operators_know() {
    let site = Site::new("", "");
    site.ok("backup mail");
    site.restored(0, "");
    let known: Vec<u64> = site.event_numbers().into_iter().filter(|number| *number < 1000).collect();
    assert_eq!(known, [210, 220, 221, 220, 221, 223, 224, 213, 902]);
}

#[test]
fn a_roll_with_no_change_closes_nothing() {
    let site = Site::new("", "");
    let first = site.ok("roll mail");
    let second = site.ok("roll mail");
    assert_eq!(first["generation"], 1);
    assert_eq!(first["closed"], true);
    assert_eq!(second["generation"], 1);
    assert_eq!(second["closed"], false);
    assert_eq!(site.ok("inspect state/logs/mail/0000000001.log")["databases"][0]["pages"], 0);
}

#[test]
fn the_database_least_recently_backed_up_sets_the_limit() {
    let site = Site::new("", "");
    let first = site.ok("backup mail --database priv");
    assert_eq!(first["truncated"], Value::Null);
    assert_eq!(first["held"]["reason"], "`pub` has had no full backup yet");
    site.write();
    assert_eq!(site.ok("backup mail --type incremental")["truncated"], Value::Null);
    site.write();
    let second = site.ok("backup mail --database pub");
    assert_eq!(second["truncated"], range(1, 2));
    assert_eq!(second["held"]["reason"], "`priv` was last backed up at generation 2");
    assert_eq!(site.restored(0, "--no-live-logs"), site.contents("data"));
}

#[test]
fn a_copy_moves_no_mark_but_lets_an_incremental_do_so() {
    let site = Site::new("", "");
    site.step("backup mail --type copy");
    site.write();
    assert_eq!(site.ok("backup mail --database priv")["truncated"], Value::Null);
    site.write();
    assert_eq!(site.ok("backup mail --type incremental")["truncated"], range(1, 3));
}

#[test]
fn log_copies_counts_only_good_media_that_are_there() {
    let site = Site::new("log_copies = 2", "");
    assert_eq!(site.ok("backup mail")["held"]["rule"], "log_copies");
    site.ok(&format!("media mark {} bad", site.label(1)));
    site.step("backup mail");
    fs::remove_file(site.medium(2)).unwrap();
    site.step("backup mail");
    assert_eq!(site.live_logs(), [1, 2, 3]);
    site.write();
    assert_eq!(site.ok("backup mail")["truncated"], range(1, 3));
}

#[test]
fn nothing_is_truncated_while_a_neighbour_cannot_be_read() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.step("roll mail");
    let contents = site.write();
    fs::rename(site.path("data/pub.db"), site.path("pub.away")).unwrap();
    site.fails("backup mail", "pub.db");
    site.fails("roll mail", "pub.db");
    let report = site.exits(3, "backup mail --database priv");
    assert_eq!(report["unread"], json!(["pub"]));
    assert_eq!(report["truncated"], Value::Null);
    assert_eq!(site.restored(0, "--database priv")["priv.db"], contents["priv.db"]);

    fs::rename(site.path("pub.away"), site.path("data/pub.db")).unwrap();
    site.ok("backup mail --type incremental");
    assert_eq!(site.restored(0, ""), contents);
}

#[test]
fn a_log_only_backup_needs_a_base() {
    let site = Site::new("", "");
    site.fails("backup mail --type incremental", "no base");
    site.ok("backup mail");
    site.ok(&format!("media mark {} lost", site.label(1)));
    assert_eq!(site.fails("backup mail --type differential", "no base of `priv` is on a good medium"), -611);
    assert_eq!(site.ok("sets").as_array().unwrap().len(), 1);
}

#[test]
fn lost_page_hashes_start_a_new_signature() {
    let site = Site::new("", "");
    site.step("backup mail");
    let old = site.step("roll mail");
    edit(&site.path("state/hashes/mail.hashes"), |bytes| bytes[20] ^= 1);
    let new = site.write();
    assert_eq!(site.fails("backup mail --type incremental", "signature"), -610);
    assert_eq!(site.exits(3, "plan mail")["reaches"]["generation"], 2);

    // The abandoned signature's log is backed up and truncated like any other.
    let report = site.ok("backup mail");
    assert_eq!(report["generations"], range(2, 3));
    assert_eq!(report["truncated"], range(2, 3));
    assert_eq!(site.restored(0, "--to gen:2"), old);
    assert_eq!(site.restored(0, ""), new);
}

#[test]
fn a_full_is_the_way_out_of_a_missing_or_damaged_live_log() {
    for is_missing in [true, false] {
        let site = Site::new("", "");
        for step in ["backup mail", "roll mail", "roll mail"] {
            site.step(step);
        }
        if is_missing {
            fs::remove_file(site.log(2)).unwrap()
        } else {
            edit(&site.log(2), |bytes| bytes[100] ^= 1)
        }
        assert_eq!(site.exits(3, "plan mail")["gaps"][0]["first"], 2);
        assert_eq!(site.fails("backup mail --type incremental", "generation 2"), -611);
        assert!(site.log(3).exists());

        let contents = site.step("backup mail");
        assert_eq!(site.restored(0, ""), contents);
        assert_eq!(site.exits(3, "plan mail --to gen:3")["gaps"][0]["last"], 2);
        assert_eq!(site.step("backup mail --type incremental"), site.restored(0, ""));
    }
}

#[test]
fn circular_logging_keeps_no_logs() {
    let mut site = Site::new("circular_logging = true", "");
    let first = site.step("backup mail");
    site.fails("backup mail --type incremental", "circular logging");
    site.fails("roll mail", "circular logging");
    let mut mixed = site.step("backup mail --type copy --database priv");
    mixed.insert("pub.db".into(), first["pub.db"].clone());
    assert_eq!(site.live_logs(), Vec::<u64>::new());
    assert_eq!(site.ok("sets")[1]["generations"], Value::Null);
    assert_eq!(site.restored(0, ""), mixed);

    fs::remove_file(site.medium(2)).unwrap();
    site.fails("restore mail --into out2", "only to generation 1");
    assert_eq!(site.restored(3, "--accept-data-loss"), first);

    site.configure(&["priv", "pub"], "", "");
    assert_eq!(site.fails("backup mail --type incremental", "signature"), -610);
    site.ok("backup mail");
    assert_eq!(site.step("roll mail"), site.restored(0, ""));
}

#[test]
fn databases_join_and_leave() {
    let mut site = Site::new("", "");
    let before = site.step("backup mail");
    site.configure(&["priv", "new"], "", "");
    fs::remove_file(site.path("data/pub.db")).unwrap();
    site.step("backup mail --type incremental");
    let plan = site.exits(3, "plan mail");
    assert_eq!(plan["without_base"], json!(["new"]));
    assert_eq!(site.live_logs(), [2]);

    let after = site.step("backup mail --database new");
    assert_eq!(site.restored(0, "--to gen:1"), before);
    assert_eq!(site.restored(0, ""), after);
    assert_eq!(site.restored(0, "--database pub")["pub.db"], before["pub.db"]);
    site.fails("restore mail --to gen:1 --overwrite", "no longer a database");
}

#[test]
fn databases_with_one_file_name_stay_apart() {
    let mut site = Site::new("", "");
    for folder in ["data/eu", "data/us"] {
        fs::create_dir(site.path(folder)).unwrap();
    }
    site.configure(&["eu/app", "us/app"], "", "");
    site.write();
    assert_eq!(site.ok("backup mail")["databases"], json!(["eu-app", "us-app"]));
    let restored = site.restored(0, "");
    assert_eq!(restored["eu-app.db"], site.contents("data/eu")["app.db"]);
    assert_eq!(restored["us-app.db"], site.contents("data/us")["app.db"]);
}

#[test]
fn logs_that_pile_up_are_warned_of() {
    let site = Site::new("log_warn_size = \"20K\"", "");
    assert_eq!(site.ok("backup mail --type copy")["warnings"], json!([]));
    site.write();
    assert!(site.text("backup mail --type differential").contains("warning: live logs are piling up"));
}

#[test]
fn a_set_spans_volumes_of_a_set_size() {
    for compression in ["zstd", "none"] {
        let site = Site::new("", &format!("volume_size = \"64K\"\ncompression = \"{compression}\""));
        site.insert("priv", 200, 1000);
        let volume_count = site.ok("backup mail")["media"].as_array().unwrap().len();
        assert!(volume_count >= 4);
        assert_eq!(site.files("media").len(), volume_count);
        for file in site.files("media") {
            let size = fs::metadata(site.path("media").join(&file)).unwrap().len();
            assert!(size <= 64 << 10, "{file} has {size} bytes");
        }
        assert_eq!(site.step("backup mail --type incremental"), site.restored(0, ""));
    }
}
