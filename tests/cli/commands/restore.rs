//! Tests of `plan` and `restore`. A restore is judged by the contents that it brings back.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::{Value, json};

use crate::support::site::{Site, damage_object, range, rows};

#[test]
fn day_two_with_one_log_copy_stops_at_the_gap() {
    let site = Site::new("", "");
    let states = site.day_two("roll mail");
    let dead = site.label(2);
    site.ok(&format!("media mark {dead} bad"));

    let plan = site.exits(3, "plan mail");
    assert_eq!(plan["status"], "partial");
    assert_eq!(plan["reaches"]["generation"], 2);
    assert_eq!(plan["live_logs"], Value::Null);
    let gap = &plan["gaps"][0];
    assert_eq!(gap["first"], 3);
    assert_eq!(gap["last"], 4);
    assert_eq!(gap["media"], json!([dead]));
    assert_eq!(plan["media"], json!([site.label(1)]));
    assert_eq!(plan["steps"][0]["last_backup_set"], true);
    let text = site.text("plan mail");
    for words in
        ["generations 3-4 missing", &format!("{dead} (marked bad)"), "Lost", "generations 5-6", "--accept-data-loss"]
    {
        assert!(text.contains(words), "{words} in\n{text}");
    }

    assert_eq!(site.fails("restore mail --into out", "only to generation 2, not 6"), -611);
    assert!(!site.path("out").exists());
    assert!(!site.path("state/staging").exists());
    assert_eq!(site.restored(3, "--accept-data-loss"), states[2]);
}

#[test]
fn day_two_with_a_midday_differential_reaches_further() {
    let site = Site::new("", "");
    let states = site.day_two("backup mail --type differential");
    fs::remove_file(site.medium(3)).unwrap();
    let plan = site.exits(3, "plan mail");
    assert_eq!(plan["media"], json!([site.label(1), site.label(2)]));
    assert_eq!(plan["steps"][1]["generations"], range(3, 3));
    assert_eq!(site.restored(3, "--accept-data-loss"), states[3]);
}

#[test]
fn day_two_with_two_log_copies_loses_nothing() {
    let site = Site::new("log_copies = 2", "");
    let states = site.day_two("roll mail");
    assert_eq!(site.ok(&format!("plan mail --without {}", site.label(2)))["live_logs"], range(3, 6));
    fs::write(site.medium(2), "dead").unwrap();
    assert_eq!(site.restored(0, ""), states[6]);
}

#[test]
fn targets_by_generation_set_and_time() {
    let site = Site::new("", "");
    let states = site.day_two("roll mail");
    for (number, state) in states.iter().enumerate().skip(2) {
        assert_eq!(site.restored(0, &format!("--to gen:{number}")), *state);
    }
    assert_eq!(site.restored(0, "--to set:2"), states[4]);
    let closed = site.ok("plan mail --to gen:5")["reaches"]["time"].as_str().unwrap().to_owned();
    assert_eq!(site.restored(0, &format!("--to {closed}")), states[5]);
    let just_before = chrono::DateTime::parse_from_rfc3339(&closed).unwrap() - chrono::TimeDelta::microseconds(1);
    assert_eq!(site.restored(0, &format!("--to {}", just_before.to_rfc3339())), states[4]);

    assert_eq!(site.exits(1, "plan mail --to gen:1")["status"], "impossible");
    assert!(site.text("plan mail --to 2020-07-01~12:00").contains("cannot be restored to 2020-07-01 12:00:00 +02:00"));
    assert_eq!(site.exits(3, "plan mail --no-live-logs")["gaps"][0]["first"], 5);
    site.exits(2, "plan mail --to gen:7");
}

#[test]
fn media_on_site_are_preferred_to_fewer_media() {
    let site = Site::new("log_copies = 2", "");
    for step in
        ["backup mail", "backup mail --type incremental", "backup mail --type copy", "backup mail --type incremental"]
    {
        site.step(step);
    }
    let query = "plan mail --to gen:3 --no-live-logs";
    assert_eq!(site.ok(query)["media"], json!([site.label(3)]));
    site.ok(&format!("media mark {} offsite", site.label(3)));
    assert_eq!(site.ok(query)["media"], json!([site.label(1), site.label(4)]));
    assert_eq!(site.ok(&format!("{query} --without {}", site.label(1)))["offsite"], json!([site.label(3)]));
}

#[test]
fn the_good_logs_of_a_set_with_a_damaged_base_still_count() {
    let site = Site::new("", "");
    let states = site.day_two("roll mail");
    damage_object(&site.medium(2), "pub.db");
    let report = site.ok("restore mail --into out");
    assert_eq!(site.contents("out"), states[6]);
    // The base of priv had already arrived, and is not read again from the older set.
    assert_eq!(report["steps"][0]["databases"], json!(["pub"]));
    assert_eq!(report["steps"][1]["databases"], json!(["priv"]));
    assert_eq!(report["steps"][1]["generations"], range(3, 4));
    assert_eq!(site.ok("sets")[1]["state"], "damaged");
    assert_eq!(site.ok("media list")[1]["state"], "damaged");
    assert_eq!(site.ok("plan mail")["media"].as_array().unwrap().len(), 2);

    site.ok(&format!("media mark {} good", site.label(2)));
    assert_eq!(site.ok("plan mail")["media"], json!([site.label(2)]));
}

#[test]
fn a_medium_that_proves_missing_or_swapped_is_gone_round_and_not_blamed() {
    for is_swapped in [false, true] {
        let site = Site::new("", "");
        site.step("backup mail");
        site.step("backup mail --type differential");
        let contents = site.step("backup mail --type incremental");
        site.ok("backup mail --type copy");
        // The media are marked off site, so that only the attempt to load one shows what is wrong with it.
        for set in [1, 3, 4] {
            site.ok(&format!("media mark {} offsite", site.label(set)));
        }
        fs::remove_file(site.medium(4)).unwrap();
        if is_swapped {
            fs::copy(site.medium(1), site.medium(4)).unwrap();
        }
        assert_eq!(site.ok("restore mail --into out")["incidents"].as_array().unwrap().len(), 1);
        assert_eq!(site.contents("out"), contents);
        assert_eq!(site.ok("sets")[3]["state"], "complete");
    }
}

#[test]
fn a_restore_in_place_keeps_what_it_displaces() {
    let site = Site::new("", "");
    site.sql("priv", "PRAGMA journal_mode = WAL");
    site.step("backup mail");
    let logged = site.step("roll mail");
    // This commit stays in the WAL alone, as it would after a crash.
    let connection = site.open("priv");
    connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
    connection.execute_batch("INSERT INTO t (v) VALUES ('newer')").unwrap();
    drop(connection);
    fs::set_permissions(site.path("data/priv.db"), fs::Permissions::from_mode(0o640)).unwrap();

    site.fails("restore mail", "priv.db exists");
    let report = site.ok("restore mail --overwrite");
    assert!(!site.path("data/priv.db-wal").exists());
    assert_eq!(site.contents("data"), logged);
    assert_eq!(fs::metadata(site.path("data/priv.db")).unwrap().permissions().mode() & 0o777, 0o640);
    let displaced = |index: usize| &report["restored"][index]["displaced"];
    assert_eq!(displaced(0)["differs"], true);
    assert_eq!(displaced(1)["differs"], false);
    assert_eq!(rows(Path::new(displaced(0)["path"].as_str().unwrap())).len(), logged["priv.db"].len() + 1);
    let report_text = fs::read_to_string(report["report"].as_str().unwrap()).unwrap();
    assert!(report_text.contains("differs from the last generation"));
    assert_eq!(site.files("state/staging"), [""; 0]);
}

#[test]
fn one_database_is_restored_while_its_neighbour_runs() {
    for mode in ["WAL", "DELETE"] {
        let site = Site::new("", "");
        site.sql("pub", &format!("PRAGMA journal_mode = {mode}"));
        let old = site.step("backup mail");
        let mut expected = site.step("roll mail");
        let running = site.open("pub");
        site.fails("restore mail --overwrite", "pub.db is in use by process");
        assert_eq!(site.contents("data"), expected);

        site.ok("restore mail --database priv --to gen:1 --overwrite");
        drop(running);
        expected.insert("priv.db".into(), old["priv.db"].clone());
        assert_eq!(site.contents("data"), expected);
        // The stream goes on from the restored state.
        assert_eq!(site.step("backup mail --type incremental"), site.restored(0, ""));
    }
}

#[test]
fn into_never_touches_the_running_source() {
    let site = Site::new("", "");
    site.step("backup mail");
    let running = site.write();
    std::os::unix::fs::symlink("data", site.path("alias")).unwrap();
    for folder in ["data", "alias", "nowhere/../data"] {
        site.fails(&format!("restore mail --into {folder} --overwrite"), "belongs to the running source");
    }
    assert_eq!(site.contents("data"), running);
}

#[test]
fn after_accepted_data_loss_only_a_full_succeeds() {
    for is_marked in [true, false] {
        let site = Site::new("", "");
        let states = site.day_two("roll mail");
        let dead = site.label(2);
        if is_marked {
            site.ok(&format!("media mark {dead} bad"));
        }
        site.exits(3, &format!("restore mail --without {dead} --overwrite --accept-data-loss"));
        assert_eq!(site.contents("data"), states[2]);
        site.write();
        for kind in ["incremental", "differential"] {
            assert_eq!(site.fails(&format!("backup mail --type {kind}"), "refused"), -611);
        }
        fs::remove_file(site.medium(2)).unwrap();
        for step in ["backup mail", "backup mail --type incremental"] {
            assert_eq!(site.step(step), site.restored(0, "--no-live-logs"));
        }
    }
}

#[test]
fn a_pool_can_move_and_a_lost_data_folder_comes_back() {
    let site = Site::new("", "");
    let contents = site.step("backup mail");
    fs::rename(site.path("media"), site.path("moved")).unwrap();
    fs::remove_dir_all(site.path("data")).unwrap();
    assert!(site.text("plan mail").contains("of pool `disk` is missing"));
    let config = fs::read_to_string(site.path("lastset.toml")).unwrap();
    fs::write(site.path("lastset.toml"), config.replace("\"media\"", "\"moved\"")).unwrap();
    site.ok("restore mail");
    assert_eq!(site.contents("data"), contents);
}

#[test]
fn a_medium_that_is_left_out_by_its_path_is_not_asked_for() {
    let site = Site::new("", "");
    site.step("backup mail");
    let advice = site.exits(1, "plan mail --without media/mail-0001-full.bkf")["advice"].to_string();
    assert!(!advice.contains("within reach"), "{advice}");
}
