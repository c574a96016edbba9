//! Tests on a machine that is in trouble: a disk is full, read-only or not mounted, or the clock is wrong.

use std::fs;

use serde_json::Value;

use crate::support::site::{PROGRAM, Site, edit};

/// Runs a shell script that may mount things, with `lastset` in `$0`. Returns the JSON values that it printed.
fn with_mounts(site: &Site, script: &str) -> Vec<Value> {
    let output =
        site.program("unshare").args(["--map-root-user", "--mount", "sh", "-c", script, PROGRAM]).output().unwrap();
    let values: Vec<Value> =
        serde_json::Deserializer::from_slice(&output.stdout).into_iter().map(Result::unwrap).collect();
    assert!(!values.is_empty(), "{output:?}");
    values
}

fn error_message(value: &Value) -> &str {
    value["error"]["message"].as_str().unwrap_or_else(|| panic!("{value:#}"))
}

#[test]
#[ignore = "needs root"]
fn a_destination_that_fills_up_replaces_nothing_and_the_same_command_finishes() {
    let site = Site::new("", "");
    site.ok("backup mail");
    site.insert("pub", 300, 1000);
    let contents = site.step("backup mail --type incremental");
    site.ok("restore mail --set 1 --into out");
    let finish = "\"$0\" restore mail --set 2 --last-backup-set --json";
    let values =
        with_mounts(&site, &format!("mkdir out; mount -t tmpfs -o size=200k none out; {finish}; ls -A out >left"));
    assert!(error_message(&values[0]).contains("No space left"));
    assert_eq!(fs::read_to_string(site.path("left")).unwrap(), "");
    assert!(site.ok("restore mail --set 2 --last-backup-set")["kept_flags"][0].as_str().unwrap().starts_with("--into"));
    assert_eq!(site.contents("out"), contents);
}

#[test]
#[ignore = "needs root"]
fn recover_checks_again_what_it_is_about_to_install() {
    let site = Site::new("", "");
    site.ok("backup mail");
    site.insert("pub", 300, 1000);
    let contents = site.step("roll mail");
    with_mounts(&site, "mkdir out; mount -t tmpfs -o size=200k none out; \"$0\" restore mail --into out --json");
    let bases = site.path("state/staging/mail/staged-bases");
    fs::remove_file(bases.join("set-1-item-0/priv.db")).unwrap();
    edit(&bases.join("set-1-item-1/pub.db"), |bytes| bytes[9000] ^= 1);
    site.ok("recover state/staging/mail");
    assert_eq!(site.contents("out"), contents);
}

#[test]
fn a_typed_target_beats_one_left_by_an_abandoned_restore() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.ok("restore mail --set 1 --to gen:1 --into old");
    assert_eq!(site.step("backup mail"), site.restored(0, "--set 2 --last-backup-set --to latest"));
}

#[test]
#[ignore = "needs root"]
fn a_state_disk_that_is_full_or_read_only_still_plans_and_restores() {
    for trouble in ["cat /dev/zero >state/filler", "mount -o remount,ro state"] {
        let site = Site::new("", "");
        let contents = site.step("backup mail");
        let move_state = "mv state old; mkdir state; mount -t tmpfs -o size=1m none state; cp -r old/* state";
        let commands = "\"$0\" plan mail --json; \"$0\" restore mail --into out --staging staging --json; \"$0\" backup mail --json";
        let values = with_mounts(&site, &format!("{move_state}; {trouble}; {commands}"));
        assert_eq!(values[0]["status"], "complete", "{values:#?}");
        assert_eq!(site.contents("out"), contents, "{values:#?}");
        assert!(error_message(&values[2]).contains("catalog"));
    }
}

#[test]
#[ignore = "needs root"]
fn a_pool_on_a_mount_point_is_not_written_when_its_disk_is_away() {
    let site = Site::new("", "");
    with_mounts(&site, "mount -t tmpfs none media; \"$0\" backup mail --json");
    site.fails("backup mail", "no disk is mounted");
    site.ok("init");
    site.ok("backup mail");
}

#[test]
fn a_medium_that_is_cut_short_is_no_log_copy() {
    let site = Site::new("log_copies = 2", "");
    site.ok("backup mail");
    edit(&site.medium(1), |bytes| bytes.truncate(5000));
    assert_eq!(site.ok("media list")[0]["state"], "damaged");
    site.step("backup mail");
    assert_eq!(site.live_logs(), [1, 2]);
}

#[test]
#[ignore = "needs faketime"]
fn one_roll_under_a_wrong_clock_spoils_no_later_time() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.write();
    assert!(site.program("faketime").args(["+1 year", PROGRAM, "roll", "mail"]).output().unwrap().status.success());
    let contents = site.write();
    assert!(site.text("roll mail").contains("the clock has gone back"));
    assert_eq!(site.restored(0, "--to now"), contents);
}

#[test]
fn a_plan_points_to_files_that_a_lost_catalog_does_not_know() {
    let site = Site::new("", "");
    site.step("backup mail");
    fs::remove_dir_all(site.path("state")).unwrap();
    assert!(site.text("plan mail").contains("does not know 1 file in the pools: lastset media scan"));
}
