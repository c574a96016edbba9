//! Tests of what `expire`, `media erase` and the clean-up after a crash may delete, and of what they report.

use std::fs;
use std::process::Stdio;

use serde_json::{Value, json};

use super::retention::fulls;
use super::verify_heal_copy::SECOND_POOL;
use crate::engines::conformance::storage_group;
use crate::support::site::{PROGRAM, Site, damage_object, edit};
use crate::support::tree::{Home, noise};

#[test]
fn files_on_a_rotated_disk_are_remembered_and_deleted_when_it_is_back() {
    let site = Site::new("retention = { fulls = 2 }", "");
    fulls(&site, 2);
    site.rename("media", "a");
    fs::create_dir(site.path("media")).unwrap();
    fulls(&site, 2);
    let report = site.ok("expire");
    assert_eq!(report["expired"], json!([1, 2]));
    assert_eq!(report["deleted"], json!([]));
    assert_eq!(report["waiting"][1]["label"], "mail-0002-full");
    site.rename("media", "b");
    site.rename("a", "media");
    let states = fulls(&site, 2);
    assert_eq!(site.ok("expire")["deleted"], json!(["mail-0001-full", "mail-0002-full"]));
    assert_eq!(site.files("media").len(), 2);
    assert_eq!(site.files("b").len(), 2);
    assert_eq!(site.restored(0, ""), states[1]);
    assert_eq!(site.ok("expire --forget-missing")["forgotten"], json!(["mail-0003-full", "mail-0004-full"]));
}

#[test]
#[ignore = "needs faketime"]
fn an_expired_set_is_judged_again_before_it_is_deleted() {
    let site = Site::new("retention = { fulls = 1, grace = '3 days' }", "");
    let states = fulls(&site, 2);
    assert_eq!(site.ok("expire")["expired"], json!([1]));
    damage_object(&site.medium(2), "pub.db");
    site.exits(3, "verify");
    let report = site.later(4, 0, "expire");
    assert_eq!(report["revived"], json!([1]));
    assert_eq!(report["deleted"], json!([]));
    assert_eq!(site.restored(0, ""), states[1]);
}

#[test]
#[ignore = "needs faketime"]
fn grace_delays_the_deletion_and_undo_takes_the_expiry_back() {
    let home = Home::new("retention = { fulls = 1, grace = '3 days' }", "");
    let site = &home.site;
    let first = home.backup("full");
    home.put("keep", "changed after all");
    home.backup("full");
    assert_eq!(site.ok("expire --dry-run")["deleted"], json!([]));
    let report = site.ok("expire");
    assert!(report["waiting"][0]["reason"].as_str().unwrap().contains("grace"), "{report:#}");
    assert_eq!(site.ok("sets")[0]["state"], "expired");
    assert_eq!(site.ok("sets")[0]["recoverable"], true);
    site.fails("restore home --set 1 --into never", "has expired");
    assert_eq!(site.later(2, 0, "expire")["deleted"], json!([]));

    assert_eq!(site.ok("expire --undo")["revived"], json!([1]));
    assert_eq!(home.restored(0, "--to set:1"), first);
    assert_eq!(site.later(2, 0, "expire")["expired"], json!([1]));
    assert_eq!(site.later(4, 0, "expire")["deleted"], json!([]));
    assert_eq!(site.later(6, 0, "expire")["deleted"], json!(["home-0001-full"]));
    assert_eq!(site.ok("expire --undo")["revived"], json!([]));

    home.backup("full");
    assert_eq!(site.ok("expire --no-grace")["deleted"], json!(["home-0002-full"]));
}

#[test]
fn sets_that_the_first_release_expired_are_judged_again() {
    let site = Site::new("retention = { fulls = 2 }", "volume_size = '32 KiB'");
    site.insert("priv", 60, 1000);
    let states = fulls(&site, 4);
    site.expire_unjudged("1, 2, 3, 4");
    assert_eq!(site.ok("expire --dry-run")["deleted"], json!([]));
    // Set 2 is needed too, in case a volume of set 3 is lost.
    assert_eq!(site.ok("expire")["revived"], json!([2, 3, 4]));
    assert!(site.files("media").iter().all(|file| !file.starts_with("mail-0001")));
    assert_eq!(site.restored(0, "--to set:3"), states[2]);
    assert_eq!(site.restored(0, ""), states[3]);
}

#[test]
fn a_file_outside_any_pool_is_never_deleted() {
    let site = Site::new("retention = { fulls = 1 }", "");
    fulls(&site, 2);
    fs::create_dir(site.path("archive")).unwrap();
    site.rename("media/mail-0001-full.bkf", "archive/mail-0001-full.bkf");
    site.ok("media scan archive");
    let report = site.ok("expire");
    assert_eq!(report["expired"], json!([]));
    assert_eq!(report["sets"][0]["reason"], "it lies outside any pool");
    site.expire_unjudged("1");
    assert_eq!(site.ok("expire")["deleted"], json!([]));
    assert_eq!(site.ok("media erase mail-0001-full --yes")["deleted"], false);
    assert_eq!(site.files("archive"), ["mail-0001-full.bkf"]);
}

#[test]
fn the_sets_of_a_renamed_pool_do_not_fall_under_the_source_s_retention() {
    let site = Site::new("retention = { fulls = 1 }", &format!("retention = {{ fulls = 9 }}\n{SECOND_POOL}"));
    fulls(&site, 2);
    site.step("backup mail --pool usb");
    site.edit_config("pools.disk", "pools.nas");
    let report = site.ok("expire");
    assert_eq!(report["expired"], json!([]));
    assert_eq!(report["sets"][0]["reason"], "its pool `disk` is not in the config");
}

#[test]
fn a_file_that_has_taken_a_medium_s_name_is_not_deleted() {
    let site = Site::new("retention = { fulls = 1 }", "");
    fulls(&site, 2);
    let foreign_text = "somebody else's notes\n".repeat(9000);
    fs::write(site.medium(1), &foreign_text).unwrap();
    site.exits(3, "expire");
    site.fails("media erase mail-0001-full --yes", "another program's data");
    assert_eq!(fs::read_to_string(site.medium(1)).unwrap(), foreign_text);
    site.ok("media mark mail-0001-full bad");
    assert_eq!(site.ok("media erase mail-0001-full --yes")["deleted"], true);
}

#[test]
fn a_medium_that_holds_more_than_an_old_catalog_knows_is_not_deleted() {
    let site = Site::new("retention = { fulls = 1 }", &format!("append = true\n{SECOND_POOL}"));
    fulls(&site, 1);
    site.step("backup mail --pool usb");
    site.shell("cp -a state old");
    let newest = fulls(&site, 1);
    site.shell("rm -r state; mv old state");
    // Another machine's set is not adopted unasked.
    site.catalog().execute("UPDATE sources SET owner = 'another'", []).unwrap();
    site.fails("media erase disk-0001 --yes", "holds more than the catalog knows");
    site.exits(3, "expire");
    site.run("media scan");
    assert_eq!(site.restored(0, "--to set:3"), newest[0]);
}

#[test]
fn erase_reads_the_live_logs_that_it_relies_on() {
    let site = Site::new("log_copies = 2", "");
    site.step("backup mail");
    let newest = site.step("backup mail --type incremental");
    edit(&site.log(2), |bytes| bytes[3000] ^= 1);
    site.fails("media erase mail-0002-incremental --yes", "only to generation 1");
    assert_eq!(site.restored(0, ""), newest);
}

#[test]
fn erase_spares_a_promised_point_and_the_only_sound_copy() {
    let site = Site::new("retention = { fulls = 2 }", "parity = '5%'");
    fulls(&site, 3);
    site.ok("media erase mail-0001-full --yes");
    site.fails("media erase mail-0002-full --yes", "generation 2, which is promised");
    site.ok("media copy --set 2");
    damage_object(&site.medium(4), "pub.db");
    site.exits(3, "verify");
    site.fails("media erase mail-0002-full --yes", "only damaged media");
    site.ok("media erase mail-0002-full --yes --accept-data-loss");
}

#[test]
fn erase_does_not_call_a_missing_file_erased() {
    let site = Site::new("", "");
    fulls(&site, 2);
    site.rename("media/mail-0002-full.bkf", "away");
    site.fails("media erase mail-0002-full --yes", "only to generation 1");
    site.rename("away", "media/mail-0002-full.bkf");
    site.rename("media/mail-0001-full.bkf", "away");
    assert_eq!(site.exits(3, "media erase mail-0001-full --yes")["deleted"], false);
    assert_eq!(site.ok("expire")["deleted"], json!([]));
    site.rename("away", "media/mail-0001-full.bkf");
    assert_eq!(site.ok("expire")["deleted"], json!(["mail-0001-full"]));
}

#[test]
fn erase_spares_the_ese_full_that_alone_has_the_open_log() {
    let (site, mut group) = storage_group();
    group.step(&site);
    site.ok("backup sg1");
    group.commit(&site);
    site.ok("backup sg1");
    site.fails(&format!("media erase {} --yes", site.label(2)), "open log");
    site.ok(&format!("media erase {} --yes", site.label(1)));
}

#[test]
fn erase_does_not_take_the_first_volume_of_a_running_backup() {
    let site = Site::new("", "volume_size = '32 KiB'");
    site.edit_config("[sources", "lock_timeout = '0s'\n[sources");
    site.insert("priv", 100, 1000);
    let contents = site.write();
    let backup = site.stopped_at("backup mail", "mail-0001-full.2.bkf.partial");
    site.fails("media erase mail-0001-full --yes --accept-data-loss", "busy");
    assert_eq!(backup.resume(), 0);
    assert_eq!(site.restored(0, ""), contents);
}

#[test]
fn a_state_folder_from_the_middle_of_a_backup_costs_none_of_its_volumes() {
    let site = Site::new("retention = { fulls = 1 }", "volume_size = '32 KiB'");
    site.insert("priv", 100, 1000);
    let contents = site.write();
    let backup = site.stopped_at("backup mail", "mail-0001-full.2.bkf.partial");
    site.shell("cp -a state old");
    assert_eq!(backup.resume(), 0);
    let volumes = site.files("media");
    for command in ["restore mail --into never", "expire", "heal", "backup mail"] {
        site.shell("rm -r state; cp -a old state");
        site.run(command);
        assert!(volumes.iter().all(|file| site.files("media").contains(file)), "{command}");
    }
    site.run("media scan");
    assert_eq!(site.restored(0, "--to set:1"), contents);
}

#[test]
fn only_a_command_that_writes_clears_up_after_a_killed_backup() {
    let site = Site::new("", "volume_size = '32 KiB'");
    site.step("backup mail");
    let finished = site.files("media");
    site.insert("priv", 100, 1000);
    site.stopped_at("backup mail", "mail-0002-full.2.bkf.partial").kill();
    let left = site.files("media");
    for command in ["restore mail --into out", "drill mail", "heal --dry-run", "expire --dry-run"] {
        let (_, report) = site.run(command);
        assert!(report["error"].is_null(), "{report:#}");
        assert_eq!(site.files("media"), left, "{command}");
    }
    // The unfinished set must not be forgotten while another disk is in the place of its own.
    site.rename("media", "away");
    fs::create_dir(site.path("media")).unwrap();
    site.ok("expire");
    site.rename("away", "media");
    site.ok("expire");
    assert_eq!(site.files("media"), finished);
    assert_eq!(site.ok("media list").as_array().unwrap().len(), finished.len());
}

#[test]
fn an_old_state_folder_catches_up_with_the_pool_before_it_is_used() {
    for pool in ["", "append = true"] {
        let site = Site::new("retention = { fulls = 1 }", pool);
        site.step("backup mail");
        site.shell("cp -a state old");
        let second = site.step("backup mail --type incremental");
        let third = site.step("backup mail --type incremental");
        site.shell("rm -r state; cp -a old state");
        assert_eq!(site.restored(0, ""), third);

        site.shell("rm -r state; cp -a old state");
        let newest = site.step("backup mail --type incremental --or-full");
        assert_eq!(site.restored(0, "--to set:2"), second);
        assert_eq!(site.restored(0, ""), newest);
    }
}

#[test]
#[ignore = "needs root"]
fn expire_frees_a_full_disk_that_has_the_catalog_too() {
    let site = Site::new("retention = { fulls = 1 }", "");
    site.insert("priv", 300, 1000);
    let states = fulls(&site, 3);
    // The script mounts a real, small file system, which no other process sees.
    let script = "mkdir small; mount -t tmpfs -o size=3m none small; cp -a lastset.toml state media small; cd small
        cat /dev/zero >other || true; \"$0\" expire --json >../report; cp -a state media ..; ls media >../left";
    let mut command = site.program("unshare");
    let output = command.args(["--map-root-user", "--mount", "sh", "-ec", script, PROGRAM]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&fs::read(site.path("report")).unwrap()).unwrap();
    assert_eq!(report["expired"], json!([1, 2]));
    assert_eq!(report["deleted"], json!(["mail-0001-full", "mail-0002-full"]));
    assert_eq!(fs::read_to_string(site.path("left")).unwrap(), "mail-0003-full.bkf\n");
    assert_eq!(site.ok("media list").as_array().unwrap().len(), 1);
    assert_eq!(site.restored(0, ""), states[2]);
}

#[test]
fn lock_files_and_events_do_not_pile_up() {
    let site = Site::new("retention = { fulls = 1 }", "");
    fulls(&site, 3);
    site.ok("restore mail --into out --staging somewhere");
    fs::write(site.path("state/locks/medium-left-by-a-kill.lock"), "").unwrap();
    let flood = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100500)
                 INSERT INTO events SELECT NULL, i, 1060, 'info', NULL, NULL, 'job started' FROM n";
    site.catalog().execute(flood, []).unwrap();
    site.ok("expire");
    assert_eq!(site.files("state/locks"), ["expiry-media.lock", "pool-disk.lock", "source-mail.lock"]);
    let event_count = |number: u32| -> u32 {
        site.catalog().query_row("SELECT count(*) FROM events WHERE number = ?", [number], |row| row.get(0)).unwrap()
    };
    assert_eq!(event_count(1060), 100_000);
    assert_eq!(event_count(210), 0);
    assert_eq!(event_count(213), 3);
}

#[test]
fn with_verify_a_set_does_not_count_until_it_has_been_read_back() {
    let site = Site::new("retention = { fulls = 1 }", "verify = true");
    let first = site.step("backup mail");
    site.write();
    // The backup stops when its file has its final name, so that the file can be damaged before the read-back.
    let backup = site.stopped_reading("backup mail", "mail-0002-full.bkf");
    assert_eq!(site.ok("sets")[1]["state"], "running");
    damage_object(&site.path("media/mail-0002-full.bkf"), "pub.db");
    backup.kill();
    assert_eq!(site.ok("expire")["expired"], json!([]));
    assert_eq!(site.ok("media list")[1]["state"], "damaged");
    assert_eq!(site.restored(0, "--to set:1"), first);
}

#[test]
fn a_mark_on_one_medium_lets_no_other_be_erased() {
    for (mark, is_held) in [("lost", true), ("bad", true), ("lost", false), ("bad", false)] {
        let site = Site::new(if is_held { "" } else { "retention = { window = '30 days' }" }, "");
        site.step("backup mail");
        site.step("backup mail --type incremental");
        let third = site.step("backup mail --type incremental");
        fulls(&site, 2);
        if is_held {
            site.ok("hold 3");
        }
        let refusal = if is_held { "on hold" } else { "turned up" };
        site.ok(&format!("media mark mail-0001-full {mark}"));
        site.fails("media erase mail-0002-incremental --yes", refusal);
        if is_held {
            site.fails("media erase mail-0001-full --yes", "on hold");
        } else if mark == "lost" {
            site.fails("media erase mail-0001-full --yes", "promised");
        }
        site.ok("media mark mail-0001-full good");
        assert_eq!(site.restored(0, "--to set:3"), third);
    }
}

#[test]
fn a_medium_that_is_bad_or_really_lost_can_be_erased() {
    let site = Site::new("retention = { window = '30 days' }", "");
    fulls(&site, 3);
    site.ok("media mark mail-0001-full bad");
    assert_eq!(site.ok("media erase mail-0001-full --yes")["deleted"], true);
    fs::remove_file(site.medium(2)).unwrap();
    site.fails("media erase mail-0002-full --yes", "promised");
    site.ok("media mark mail-0002-full lost");
    assert_eq!(site.ok("media erase mail-0002-full --yes")["deleted"], false);
}

#[test]
fn nothing_is_given_up_for_a_file_that_only_has_a_medium_s_name() {
    let site = Site::new("retention = { fulls = 1 }", "");
    let states = fulls(&site, 4);
    edit(&site.medium(4), |bytes| bytes.fill(0));
    let other = fs::read(site.medium(1)).unwrap();
    edit(&site.medium(3), |bytes| bytes[..4096].copy_from_slice(&other[..4096]));
    site.fails("media erase mail-0002-full --yes", "only to generation 1");
    let report = site.ok("expire");
    assert_eq!(report["deleted"], json!(["mail-0001-full"]));
    assert_eq!(report["warnings"].as_array().unwrap().len(), 2);
    assert_eq!(site.restored(0, "--to set:2"), states[1]);
}

#[test]
fn a_link_to_a_file_elsewhere_is_not_called_deleted() {
    let site = Site::new("retention = { fulls = 1 }", "");
    fulls(&site, 2);
    site.shell("mv media/mail-0001-full.bkf . && ln -s ../mail-0001-full.bkf media/");
    site.fails("media erase mail-0001-full --yes", "is a link");
    assert_eq!(site.exits(3, "expire")["deleted"], json!([]));
    site.shell("rm mail-0001-full.bkf media/mail-0001-full.bkf");
    assert_eq!(site.ok("expire --forget-missing")["forgotten"], json!(["mail-0001-full"]));
}

#[test]
fn a_scan_says_when_a_medium_comes_under_another_pool_s_retention() {
    let site = Site::new("", &format!("retention = {{ fulls = 1 }}\n{SECOND_POOL}"));
    let state = site.step("backup mail --pool usb");
    fulls(&site, 2);
    site.shell("cp usb/mail-0001-full.bkf media/ && rm state/catalog.db*");
    site.ok("media scan");
    assert_eq!(site.ok("expire")["expired"], json!([2]));
    assert_eq!(site.restored(0, "--to set:1"), state);
    site.shell("rm usb/mail-0001-full.bkf");
    assert!(site.ok("media scan")["warnings"][0].as_str().unwrap().contains("from pool `usb` to `disk`"));
}

#[test]
fn expire_says_why_an_expired_set_frees_no_room() {
    let site = Site::new("retention = { fulls = 1 }", "append = true");
    fulls(&site, 2);
    assert_eq!(site.ok("expire")["waiting"], json!([{ "label": "disk-0001", "reason": "it also has sets that stay" }]));
}

#[test]
fn undo_says_which_sets_have_no_files_just_now() {
    let site = Site::new("retention = { fulls = 1, grace = '3 days' }", "");
    fulls(&site, 3);
    site.ok("expire");
    fs::remove_file(site.medium(2)).unwrap();
    assert!(site.ok("expire --undo")["warnings"][0].as_str().unwrap().starts_with("set 2 cannot be restored"));
}

#[test]
fn two_expiries_at_once_report_no_trouble() {
    let site = Site::new("retention = { fulls = 1 }", "");
    fulls(&site, 8);
    let mut first = site.command("expire").stdout(Stdio::null()).spawn().unwrap();
    let mut second = site.command("expire").stdout(Stdio::null()).spawn().unwrap();
    let first_status = first.wait().unwrap();
    let second_status = second.wait().unwrap();
    assert_eq!(first_status.code(), Some(0));
    assert_eq!(second_status.code(), Some(0));
    assert_eq!(site.files("media"), ["mail-0008-full.bkf"]);
}

#[test]
fn a_medium_is_not_erased_on_the_strength_of_a_copy_that_is_away_too() {
    for (retention, refusal) in [("", "on hold"), ("retention = { window = '30 days' }", "promised")] {
        let site = Site::new(retention, SECOND_POOL);
        site.step("backup mail --pool disk");
        site.ok("media copy --set 1 --pool usb");
        fulls(&site, 2);
        if retention.is_empty() {
            site.ok("hold 2");
        }
        site.shell("mv media/mail-0001-full.bkf . && rm usb/*");
        site.fails("media erase mail-0001-full --yes", refusal);
    }
}

#[test]
fn a_medium_that_another_run_has_locked_stays_and_a_dry_run_takes_no_lock() {
    let site = Site::new("retention = { fulls = 1 }", "");
    fulls(&site, 2);
    let lock = fs::File::create(site.path("state/locks/medium-mail-0001-full.lock")).unwrap();
    lock.lock().unwrap();
    assert_eq!(site.ok("expire --dry-run")["deleted"], json!(["mail-0001-full"]));
    assert!(site.exits(3, "expire")["problems"][0].as_str().unwrap().contains("being written to"));
    lock.unlock().unwrap();
    assert_eq!(site.ok("expire")["deleted"], json!(["mail-0001-full"]));
}

#[test]
fn the_advice_for_a_ruined_file_works_as_printed() {
    let site = Site::new("retention = { fulls = 1 }", "");
    fulls(&site, 2);
    edit(&site.medium(1), |bytes| bytes.fill(0x55));
    let problem = site.exits(3, "expire")["problems"][0].as_str().unwrap().to_owned();
    let advice = &problem[problem.find("lastset media mark").unwrap()..];
    for command in advice.split(" && ") {
        let arguments = command.strip_prefix("lastset ").unwrap();
        let confirmation = if arguments.contains("erase") { " --yes" } else { "" };
        site.ok(&format!("{arguments}{confirmation}"));
    }
    assert_eq!(site.files("media"), ["mail-0002-full.bkf"]);
}

#[test]
fn erase_names_the_sets_that_are_of_no_use_without_the_medium() {
    let site = Site::new("", "");
    for kind in ["full", "incremental", "incremental", "full"] {
        site.step(&format!("backup mail --type {kind}"));
    }
    assert_eq!(site.ok("media erase mail-0003-incremental --yes")["stranded"], json!([]));
    assert_eq!(site.ok("media erase mail-0001-full --yes")["stranded"], json!([2]));
}

#[test]
fn no_set_expires_in_favour_of_an_expired_one_that_is_away() {
    let home = Home::new("retention = { fulls = 1, grace = '3 days' }", "append = true");
    let site = &home.site;
    home.backup("full");
    home.put("large", noise(1, 50_000));
    home.backup("copy");
    fs::remove_file(home.at("large")).unwrap();
    let held = home.backup("incremental");
    home.backup("full");
    // Set 3 can build on set 1 or on set 2, and set 1 is the smaller.
    site.ok("hold 2");
    site.ok("hold 3");
    assert_eq!(site.ok("expire")["expired"], json!([1]));
    site.ok("hold 2 --release");
    site.shell("mv media away; mkdir media");
    home.backup("full");
    assert_eq!(site.ok("expire")["expired"], json!([4]));
    site.shell("mv away/* media");
    assert_eq!(home.restored(0, "--to set:3"), held);
}
