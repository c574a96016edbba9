//! Tests of `ops::gate`, the last check before a medium is destroyed.
//!
//! They cover media that differ from what the catalog records, and sets that become needed at the last moment.

use std::fs;

use serde_json::{Value, json};

use super::retention::fulls;
use super::verify_heal_copy::SECOND_POOL;
use crate::support::site::{Site, edit};
use crate::support::tree::{Home, noise};

/// Leaves half of a set behind the last one on `disk-0001`, by killing a backup while it appends.
fn kill_an_append(site: &Site) {
    let file = site.path("media/disk-0001.bkf");
    let old_size = fs::read(&file).unwrap().len();
    site.insert("priv", 100, 1000);
    site.stopped_at("backup mail --pool disk", "disk-0001.bkf").kill();
    edit(&file, |bytes| bytes.truncate((old_size + bytes.len()) / 2));
}

/// Tells whether the report of `expire` has a waiting medium with these words in its reason.
fn waits_for(report: &Value, words: &str) -> bool {
    report["waiting"].as_array().unwrap().iter().any(|medium| medium["reason"].as_str().unwrap().contains(words))
}

#[test]
fn what_a_killed_append_has_left_is_written_over_by_any_source() {
    for next in ["mail", "home"] {
        let site = Site::new("[sources.home]\nengine = 'files'\npaths = ['data']", "append = true");
        let first = site.step("backup mail");
        kill_an_append(&site);
        assert_eq!(site.ok(&format!("backup {next}"))["media"], json!(["disk-0001"]));
        site.ok("verify");
        assert_eq!(site.restored(0, "--to set:1"), first);
    }
}

#[test]
fn the_clean_up_after_a_killed_append_spares_a_set_in_its_grace() {
    let site = Site::new("retention = { fulls = 1, grace = '3 days' }", &format!("append = true\n{SECOND_POOL}"));
    let first = site.step("backup mail --pool disk");
    site.step("backup mail --pool usb");
    kill_an_append(&site);
    // The second run clears up again, and now no set on the medium counts.
    for _ in 0..2 {
        assert!(waits_for(&site.ok("expire"), "grace"));
    }
    site.ok("expire --undo");
    assert_eq!(site.restored(0, "--to set:1"), first);
    assert_eq!(site.ok("expire --no-grace")["deleted"], json!(["disk-0001"]));
}

#[test]
fn unreadable_bytes_behind_the_last_set_go_only_if_the_operator_accepts_that() {
    let site = Site::new("retention = { fulls = 1 }", &format!("append = true\n{SECOND_POOL}"));
    site.step("backup mail --pool disk");
    site.step("backup mail --pool usb");
    edit(&site.medium(1), |bytes| bytes.extend([0x55; 65_536]));
    assert!(site.exits(3, "expire")["problems"][0].as_str().unwrap().contains("holds more than the catalog knows"));
    site.fails("media erase disk-0001 --yes", "holds more than the catalog knows");
    assert_eq!(site.ok("media erase disk-0001 --yes --accept-data-loss")["deleted"], true);
}

#[test]
fn a_set_whose_manifest_was_never_seen_goes_only_if_the_operator_accepts_that() {
    let site = Site::new("", "volume_size = '32 KiB'");
    site.insert("priv", 50, 1000);
    site.step("backup mail");
    site.shell("rm -r state; mkdir away; mv media/mail-0001-full.*.bkf away");
    site.run("media scan --no-salvage");
    // With its file away, there is only the catalog to go by.
    site.rename("media/mail-0001-full.bkf", "first");
    site.fails("media erase mail-0001-full --yes", "holds more than the catalog knows");
    site.rename("first", "media/mail-0001-full.bkf");
    assert_eq!(site.ok("media erase mail-0001-full --yes --accept-data-loss")["deleted"], true);
}

#[test]
fn an_empty_file_is_deleted_and_another_medium_under_the_same_name_is_not() {
    let site = Site::new("retention = { fulls = 1 }", "");
    fulls(&site, 3);
    fs::write(site.medium(1), "").unwrap();
    fs::copy(site.medium(3), site.medium(2)).unwrap();
    assert_eq!(site.exits(3, "expire")["deleted"], json!(["mail-0001-full"]));
    site.ok("media mark mail-0002-full bad");
    site.fails("media erase mail-0002-full --yes --accept-data-loss", "holds mail-0003-full");
}

#[test]
fn an_expired_file_that_is_off_site_is_reported_until_it_is_back() {
    let site = Site::new("retention = { fulls = 1 }", "");
    fulls(&site, 3);
    site.ok("media mark mail-0001-full offsite");
    site.ok("media mark mail-0002-full offsite");
    site.rename("media/mail-0001-full.bkf", "away");
    assert!(site.exits(3, "expire")["problems"][0].as_str().unwrap().contains("it is off site"));
    site.rename("away", "media/mail-0001-full.bkf");
    assert_eq!(site.ok("expire")["deleted"], json!(["mail-0001-full"]));
}

#[test]
fn a_set_that_is_needed_again_keeps_its_files_while_one_of_them_is_away() {
    let site = Site::new("retention = { fulls = 1, grace = '3 days' }", "volume_size = '32 KiB'");
    site.insert("priv", 50, 1000);
    let states = fulls(&site, 3);
    assert_eq!(site.ok("expire")["expired"], json!([1]));
    site.edit_config("fulls = 1", "fulls = 3");
    site.rename("media/mail-0001-full.bkf", "away");
    for command in ["expire --no-grace --dry-run", "expire --no-grace"] {
        let report = site.ok(command);
        assert_eq!(report["deleted"], json!([]), "{report:#}");
        assert!(waits_for(&report, "set 1 is needed again"), "{report:#}");
    }
    site.rename("away", "media/mail-0001-full.bkf");
    assert_eq!(site.ok("expire")["revived"], json!([1]));
    assert_eq!(site.restored(0, "--to set:1"), states[0]);
}

#[test]
fn bad_news_between_two_deletions_stops_the_second() {
    let site = Site::new("retention = { fulls = 1 }", "");
    let states = fulls(&site, 3);
    let expiry = site.stopped_reading("expire", "medium-mail-0002-full.lock");
    site.ok("media mark mail-0003-full bad");
    assert_eq!(expiry.resume(), 0);
    assert_eq!(site.files("media"), ["mail-0002-full.bkf", "mail-0003-full.bkf"]);
    assert_eq!(site.restored(0, "--to set:2"), states[1]);
}

#[test]
fn a_file_that_was_erased_while_it_was_away_is_judged_again_when_it_is_back() {
    for label in ["home-0001-full", "home-0001-full.2"] {
        let home = Home::new("", "volume_size = '32 KiB'");
        let site = &home.site;
        home.put("large", noise(1, 50_000));
        let first = home.backup("full");
        home.backup("full");
        site.rename(&format!("media/{label}.bkf"), "away");
        site.exits(3, &format!("media erase {label} --yes"));
        assert_eq!(site.ok("expire")["deleted"], json!([]));
        site.shell(&format!("mv away media/{label}.bkf; rm media/home-0002*"));
        for command in ["expire --dry-run", "expire"] {
            assert_eq!(site.exits(3, command)["deleted"], json!([]));
        }
        site.ok("expire");
        assert_eq!(home.restored(0, "--to set:1"), first);
    }
}

#[test]
fn an_erasure_that_waits_can_be_undone_and_one_that_accepts_data_loss_is_final() {
    let site = Site::new("", "");
    let states = fulls(&site, 2);
    let erase_while_away = |flag: &str| {
        site.rename("media/mail-0001-full.bkf", "away");
        assert_eq!(site.exits(3, &format!("media erase mail-0001-full --yes {flag}"))["postponed"], true);
        site.rename("away", "media/mail-0001-full.bkf");
    };
    erase_while_away("");
    assert_eq!(site.ok("expire --dry-run")["deleted"], json!(["mail-0001-full"]));
    assert_eq!(site.ok("expire --undo")["revived"], json!([1]));
    assert_eq!(site.ok("expire")["deleted"], json!([]));
    assert_eq!(site.restored(0, "--to set:1"), states[0]);

    erase_while_away("--accept-data-loss");
    assert_eq!(site.ok("sets")[0]["state"], "expired");
    assert_eq!(site.ok("expire")["deleted"], json!(["mail-0001-full"]));
}

#[test]
fn erase_spares_an_expired_set_that_is_needed_again() {
    for is_postponed in [false, true] {
        let site = Site::new("retention = { fulls = 1, grace = '3 days' }", "");
        let states = fulls(&site, 3);
        assert_eq!(site.ok("expire")["expired"], json!([1, 2]));
        site.ok("media erase mail-0001-full --yes");
        if is_postponed {
            site.rename("media/mail-0002-full.bkf", "away");
            site.exits(3, "media erase mail-0002-full --yes");
            site.rename("away", "media/mail-0002-full.bkf");
        }
        fs::remove_file(site.medium(3)).unwrap();
        if is_postponed {
            for command in ["expire --dry-run", "expire"] {
                assert_eq!(site.exits(3, command)["deleted"], json!([]));
            }
        } else {
            site.fails("media erase mail-0002-full --yes", "needed again");
        }
        assert_eq!(site.restored(0, "--to set:2"), states[1]);
    }
}

#[test]
fn erase_spares_a_set_that_the_first_release_expired_until_it_has_been_judged() {
    let site = Site::new("", "");
    fulls(&site, 1);
    site.expire_unjudged("1");
    site.fails("media erase mail-0001-full --yes", "0.1.0");
    assert_eq!(site.ok("media erase mail-0001-full --yes --accept-data-loss")["deleted"], true);
}

#[test]
fn erase_spares_the_last_copy_that_is_there_although_it_is_marked_lost() {
    let site = Site::new("", "");
    fulls(&site, 2);
    site.ok("media mark mail-0001-full lost");
    fs::remove_file(site.medium(2)).unwrap();
    site.fails("media erase mail-0001-full --yes", "could not be restored at all");
}

#[test]
fn an_erasure_that_has_waited_takes_no_set_that_was_unknown_when_it_was_asked_for() {
    let site = Site::new("", &format!("append = true\n{SECOND_POOL}"));
    site.step("backup mail --pool disk");
    site.step("backup mail --pool usb");
    site.shell("cp -a state old");
    let unknown = site.step("backup mail --pool disk");
    site.step("backup mail --pool usb");
    site.shell("rm -r state; mv old state; mv media/disk-0001.bkf away");
    site.exits(3, "media erase disk-0001 --yes");
    site.rename("away", "media/disk-0001.bkf");
    for command in ["expire --dry-run", "expire"] {
        assert_eq!(site.exits(3, command)["deleted"], json!([]));
    }
    assert_eq!(site.restored(0, "--to set:3"), unknown);
}

#[test]
fn expire_says_what_an_erasure_that_has_waited_takes() {
    let site = Site::new("", "");
    for kind in ["full", "incremental", "full"] {
        site.step(&format!("backup mail --type {kind}"));
    }
    site.rename("media/mail-0001-full.bkf", "away");
    site.exits(3, "media erase mail-0001-full --yes");
    site.rename("away", "media/mail-0001-full.bkf");
    assert_eq!(site.ok("expire --dry-run")["sets"][0]["expires"], true);
    assert!(site.ok("expire")["warnings"][0].as_str().unwrap().contains("set 2 cannot be restored"));
    assert!(site.exits(1, "hold 1")["error"]["hint"].as_str().unwrap().contains("lastset media scan"));
}

#[test]
fn the_other_volumes_of_a_set_wait_for_the_operator_when_a_lost_one_is_erased() {
    for turns_up in [true, false] {
        let home = Home::new("", "volume_size = '32 KiB'");
        let site = &home.site;
        home.put("large", noise(1, 50_000));
        let only = home.backup("full");
        site.rename("media/home-0001-full.2.bkf", "away");
        site.ok("media mark home-0001-full.2 lost");
        site.ok("media erase home-0001-full.2 --yes");
        let left = site.files("media");
        for command in ["expire", "media scan", "expire"] {
            let (_, report) = site.run(command);
            assert!(report["error"].is_null(), "{report:#}");
            assert!(report["deleted"][0].is_null());
            assert_eq!(site.files("media"), left);
        }
        if turns_up {
            site.rename("away", "media/home-0001-full.2.bkf");
            site.ok("media scan");
            assert_eq!(home.restored(0, ""), only);
        } else {
            assert_eq!(site.ok("media erase home-0001-full --yes")["deleted"], true);
        }
    }
}

#[test]
fn the_other_volumes_of_a_set_go_with_the_next_expiry_when_one_was_really_destroyed() {
    let home = Home::new("", "volume_size = '32 KiB'");
    home.put("large", noise(1, 50_000));
    home.backup("full");
    home.backup("full");
    home.site.ok("media erase home-0001-full.2 --yes");
    home.site.ok("expire");
    assert!(home.site.files("media").iter().all(|file| file.starts_with("home-0002")));
}

#[test]
fn an_erasure_that_waits_is_left_to_an_expiry_of_its_own_source() {
    let site = Site::new("", "[sources.other]\nengine = 'files'\npaths = ['data']");
    fulls(&site, 2);
    site.rename("media/mail-0001-full.bkf", "away");
    site.exits(3, "media erase mail-0001-full --yes");
    site.rename("away", "media/mail-0001-full.bkf");
    assert_eq!(site.ok("expire other")["deleted"], json!([]));
    assert_eq!(site.ok("expire mail")["deleted"], json!(["mail-0001-full"]));
}

#[test]
fn an_erasure_that_is_called_off_says_how_to_ask_again() {
    let site = Site::new("", "");
    site.edit_config("[sources", "lock_timeout = '1s'\n[sources");
    fulls(&site, 2);
    site.rename("media/mail-0001-full.bkf", "away");
    site.exits(3, "media erase mail-0001-full --yes");
    site.rename("away", "media/mail-0001-full.bkf");
    let lock = fs::File::create(site.path("state/locks/medium-mail-0001-full.lock")).unwrap();
    lock.lock().unwrap();
    let report = site.exits(3, "expire");
    assert!(report["problems"][0].as_str().unwrap().contains("`lastset media erase mail-0001-full`"), "{report:#}");
}
