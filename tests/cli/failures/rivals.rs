//! Tests of two histories that branch from the same point.
//!
//! A backup that is taken while the catalog lacks later ones may use their generation numbers again. That happens after
//! an old state folder is put back, or after a scan that missed a pool.

use serde_json::json;

use crate::commands::verify_heal_copy::SECOND_POOL;
use crate::engines::conformance::{Subject, storage_group};
use crate::support::site::{Site, edit};
use crate::support::storage_group::Group;
use crate::support::tree::{Home, noise};

/// Takes a backup on a day, and returns what the source held.
fn back_up(subject: &mut impl Subject, day: &str, flags: &str) -> String {
    let contents = subject.change();
    subject.site().on(day, 0, &format!("backup {} {flags}", subject.source()));
    contents
}

/// Extracts the flag `--to set:N` from a hint or a warning.
fn advised_target(advice: &str) -> String {
    let (_, rest) = advice.split_once("--to set:").unwrap();
    let set: String = rest.chars().take_while(char::is_ascii_digit).collect();
    format!("--to set:{set}")
}

/// Loses the state folder, and scans while the pool with the later backups is away.
fn scan_in_part(subject: &mut impl Subject, year: u32) {
    back_up(subject, &format!("{year}-03-01"), "--pool disk");
    back_up(subject, &format!("{year}-03-02"), "--pool usb");
    back_up(subject, &format!("{year}-03-03"), "--pool usb --type incremental");
    back_up(subject, &format!("{year}-03-04"), "--pool usb");
    subject.site().shell("mv usb away; rm -r state");
    subject.site().run("media scan");
}

fn a_backup_after_a_partial_scan_is_the_latest(mut subject: impl Subject) {
    scan_in_part(&mut subject, 2025);
    subject.site().fails(&format!("backup {} --pool disk --type incremental", subject.source()), "");
    back_up(&mut subject, "2025-03-05", "--pool disk");
    let newest = back_up(&mut subject, "2025-03-06", "--pool disk --type incremental");
    for script in ["mv away usb", "rm -r state"] {
        subject.site().shell(script);
        subject.site().ok("media scan");
        assert_eq!(subject.restored(false, ""), newest, "{script}");
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_backup_after_a_partial_scan_is_not_mixed_up_with_those_that_were_missed() {
    a_backup_after_a_partial_scan_is_the_latest(Site::new("", SECOND_POOL));
    a_backup_after_a_partial_scan_is_the_latest(Home::new("", SECOND_POOL));
}

#[test]
#[ignore = "needs faketime"]
fn where_only_dates_tell_which_stream_is_the_latest_both_stay_and_a_plan_says_so() {
    let mut site = Site::new("retention = { fulls = 1 }", SECOND_POOL);
    scan_in_part(&mut site, 2035);
    let newest = back_up(&mut site, "2025-03-05", "--pool disk");
    site.shell("mv away usb; rm -r state");
    site.ok("media scan");
    site.ok("expire");
    let warnings = site.ok("plan mail")["warnings"].to_string();
    assert_eq!(Subject::restored(&site, false, &advised_target(&warnings)), newest);
    site.step("backup mail --pool disk");
    assert_eq!(site.ok("plan mail")["warnings"], json!([]));
}

#[test]
#[ignore = "needs faketime"]
fn changes_are_not_applied_to_another_tree_with_the_same_number() {
    let mut home = Home::new("", SECOND_POOL);
    back_up(&mut home, "2025-03-01", "--pool disk");
    home.shell("cp -a state old");
    back_up(&mut home, "2025-03-02", "--pool usb");
    home.shell("mv usb away; rm -r state; mv old state");
    home.put("large", noise(1, 5000));
    back_up(&mut home, "2025-03-03", "--pool disk");
    let newest = back_up(&mut home, "2025-03-04", "--pool disk --type incremental");
    home.shell("mv away usb");
    assert!(home.site.exits(3, "media scan")["problems"].to_string().contains("another generation 2"));
    assert_eq!(Subject::restored(&home, false, ""), newest);
}

#[test]
#[ignore = "needs faketime"]
fn an_old_state_folder_adopts_a_later_stream_whatever_its_dates() {
    let mut site = Site::new("", "");
    back_up(&mut site, "2035-03-01", "--pool disk");
    site.shell("cp -a state old; rm -r state/hashes");
    let newest = back_up(&mut site, "2025-03-02", "--pool disk");
    site.shell("rm -r state; mv old state");
    assert_eq!(Subject::restored(&site, false, ""), newest);
}

#[test]
fn a_scan_reports_a_file_that_has_lost_all_but_its_label() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.step("backup mail");
    edit(&site.medium(2), |bytes| bytes.truncate(2048));
    site.shell("rm -r state");
    assert!(site.exits(3, "media scan")["problems"][0].as_str().unwrap().contains("mail-0002-full"));
}

#[test]
fn a_restore_of_the_latest_point_warns_of_files_that_the_catalog_does_not_know() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.shell("touch media/mail-0002-full.bkf");
    assert!(site.ok("restore mail --into out")["warnings"].to_string().contains("lastset media scan"));
}

#[test]
#[ignore = "needs faketime"]
fn a_killed_backup_that_is_adopted_late_does_not_become_the_latest() {
    let mut home = Home::new("", SECOND_POOL);
    back_up(&mut home, "2025-03-01", "--pool usb");
    // This is how a run leaves the catalog when it is killed just before its commit.
    let undo_commit = "PRAGMA foreign_keys = OFF; DELETE FROM items; DELETE FROM bases; DELETE FROM stretches;
        DELETE FROM generations; DELETE FROM memberships; DELETE FROM streams; UPDATE sources SET stream_id = NULL;
        UPDATE sets SET state = 'running', finished = NULL, point_stream = NULL, point_number = NULL";
    home.site.catalog().execute_batch(undo_commit).unwrap();
    home.shell("mv usb away");
    let newest = back_up(&mut home, "2025-03-02", "--pool disk");
    home.shell("mv away usb");
    assert_eq!(home.site.ok("media scan")["added"], json!([1]));
    assert_eq!(Subject::restored(&home, false, ""), newest);
}

/// What a source held at the last backup of each history.
struct Newest {
    /// The contents at the last backup before the state folder was put back.
    abandoned: String,
    /// The contents at the last backup after it was put back.
    real: String,
}

/// Makes two histories that use the same generation numbers, from 2 on.
///
/// Pool `usb` gets backups of `first_types`. Then the old state folder is put back while `usb` is away, and pool `disk`
/// gets backups of `second_types`.
fn give_out_twice(subject: &mut impl Subject, first_types: &[&str], second_types: &[&str]) -> Newest {
    back_up(subject, "2025-03-01", "--pool disk");
    subject.site().shell("cp -a state old");
    let mut abandoned = String::new();
    for (day, kind) in (2..).zip(first_types) {
        abandoned = back_up(subject, &format!("2025-03-0{day}"), &format!("--pool usb --type {kind}"));
    }
    subject.site().shell("mv usb away; rm -r state; mv old state");
    let mut real = String::new();
    for (day, kind) in (5..).zip(second_types) {
        real = back_up(subject, &format!("2025-03-0{day}"), &format!("--pool disk --type {kind}"));
    }
    subject.site().shell("mv away usb");
    Newest { abandoned, real }
}

/// Expects the restore of the latest point to be refused. Restores the set that the hint names, the newest by its date.
fn restored_as_advised(subject: &impl Subject) -> String {
    let error = &subject.site().exits(1, &format!("restore {} --into never", subject.source()))["error"];
    subject.restored(false, &advised_target(error["hint"].as_str().unwrap()))
}

fn the_highest_number_is_not_taken_for_the_latest<S: Subject>(new: fn(&str, &str) -> S) {
    let mixes = [
        (["full", "incremental", "full"], ["full", "incremental"]),
        (["incremental", "incremental", "incremental"], ["full", "full"]),
        (["full", "full", "differential"], ["incremental", "differential"]),
    ];
    for (first_types, second_types) in mixes {
        let mut subject = new("retention = { fulls = 1 }", SECOND_POOL);
        let name = subject.source();
        let newest = give_out_twice(&mut subject, &first_types, &second_types);
        // The last two cases have no state folder, and scan the pools in either order.
        for (script, first_pool) in [("", "usb"), ("rm -r state", "usb"), ("rm -r state", "disk")] {
            eprintln!("{first_types:?} {second_types:?} `{script}` {first_pool}");
            let site = subject.site();
            site.shell(script);
            site.run(&format!("media scan --pool {first_pool}"));
            site.run("media scan");
            assert_eq!(site.run("expire").1["expired"], json!([]));
            assert!(site.ok("status")["problems"].to_string().contains("given out twice"));
            assert_eq!(restored_as_advised(&subject), newest.real);
            site.shell("rm -rf out");
            let is_restored = site.run(&format!("restore {name} --into out --to gen:4")).0 == 0;
            assert!(!is_restored || subject.copy() == newest.abandoned);
        }
        subject.site().fails(&format!("backup {name} --pool disk --type incremental"), "given out twice");
        back_up(&mut subject, "2025-03-07", "--pool disk");
        let newest = back_up(&mut subject, "2025-03-08", "--pool disk --type incremental");
        subject.site().ok("expire");
        assert!(!subject.site().ok("status")["problems"].to_string().contains("given out twice"));
        assert_eq!(subject.restored(false, ""), newest);
    }
}

#[test]
#[ignore = "needs faketime"]
fn where_numbers_were_given_out_twice_the_highest_of_a_tree_is_not_taken_for_the_latest() {
    the_highest_number_is_not_taken_for_the_latest(Home::new);
}

#[test]
#[ignore = "needs faketime"]
fn where_numbers_were_given_out_twice_the_highest_of_a_database_is_not_taken_for_the_latest() {
    the_highest_number_is_not_taken_for_the_latest(Site::new);
}

#[test]
#[ignore = "needs faketime"]
fn a_set_whose_number_has_gone_to_another_is_neither_restored_nor_copied_as_that_one() {
    let mut home = Home::new("", SECOND_POOL);
    give_out_twice(&mut home, &["incremental"; 3], &["incremental"; 2]);
    let set = home.site.exits(3, "media scan")["added"][0].clone();
    home.site.fails(&format!("restore home --into out --to set:{set}"), "another generation 2");
    assert_eq!(home.site.exits(3, &format!("media copy --set {set} --pool disk"))["written"], json!([]));
    home.site.ok("verify");
}

#[test]
#[ignore = "needs faketime"]
fn changes_since_an_earlier_point_are_not_applied_to_a_tree_that_they_never_knew() {
    let mut home = Home::new("", SECOND_POOL);
    back_up(&mut home, "2025-03-01", "--pool disk");
    home.shell("cp -a state old");
    home.put("deleted later", "it must not come back");
    home.site.on("2025-03-02", 0, "backup home --pool usb --type copy");
    home.shell("mv usb away; rm -r state home/deleted*; mv old state");
    back_up(&mut home, "2025-03-03", "--pool disk --type differential");
    let newest = back_up(&mut home, "2025-03-04", "--pool disk --type differential");
    // Without the first differential, nothing shows that its number was given out twice.
    home.shell("mv away usb; rm -r state media/home-0002-*");
    home.site.ok("media scan");
    assert_eq!(Subject::restored(&home, false, "--without home-0001-full"), newest);
}

#[test]
#[ignore = "needs faketime"]
fn the_later_of_two_histories_is_the_latest_if_it_has_got_as_far() {
    let mut home = Home::new("", SECOND_POOL);
    let newest = give_out_twice(&mut home, &["incremental"; 2], &["incremental"; 2]);
    for script in ["", "rm -r state"] {
        home.shell(script);
        home.site.exits(3, "media scan");
        assert_eq!(Subject::restored(&home, false, ""), newest.real);
        home.site.fails("media erase home-0001-full --yes", "given out twice");
    }
    let erase = "media erase home-0001-full --accept-data-loss";
    assert!(home.site.text("media erase home-0001-full --yes").contains(&format!("lastset {erase}")));
    home.site.ok(&format!("{erase} --yes"));
}

fn a_hold_keeps_what_an_overruled_set_builds_on(mut subject: impl Subject) {
    let newest = give_out_twice(&mut subject, &["full", "incremental"], &["copy", "differential"]);
    let name = subject.source();
    let held = subject.site().exits(3, "media scan")["added"][1].clone();
    subject.site().ok(&format!("hold {held}"));
    back_up(&mut subject, "2025-03-07", "--pool disk");
    let site = subject.site();
    assert_eq!(site.ok("expire")["expired"], json!([]));
    let spare = &site.ok("media copy --set 6 --pool disk")["written"][0]["media"][0];
    site.ok(&format!("media erase {} --yes", spare.as_str().unwrap()));
    site.fails(&format!("media erase {} --yes", site.label(4)), "given out twice");

    site.shell("mv state own; mv media away; mkdir media");
    site.run("media scan");
    assert_eq!(subject.restored(false, ""), newest.abandoned);
    site.shell("rm -r state media; mv own state; mv away media");
    site.ok(&format!("hold {held} --release"));
    site.ok("expire");
    assert_eq!(site.files("usb"), [""; 0], "{name}");
}

#[test]
#[ignore = "needs faketime"]
fn the_sets_of_two_histories_expire_only_together() {
    a_hold_keeps_what_an_overruled_set_builds_on(Site::new("retention = { fulls = 1 }", SECOND_POOL));
    a_hold_keeps_what_an_overruled_set_builds_on(Home::new("retention = { fulls = 1 }", SECOND_POOL));
}

fn nothing_is_claimed_in_a_clash(mut subject: impl Subject) {
    give_out_twice(&mut subject, &["full", "incremental", "incremental"], &["full"]);
    let name = subject.source();
    subject.site().exits(3, "media scan");
    assert_eq!(subject.site().exits(3, &format!("plan {name} --to gen:4"))["status"], "partial");
    for command in ["heal --pool disk", "risk"] {
        let output = subject.site().text(command);
        assert!(output.contains("given out twice"), "{output}");
        assert!(!output.contains("SAFE"), "{output}");
    }
    back_up(&mut subject, "2025-03-07", "--pool disk");
    let plan = subject.site().ok(&format!("plan {name} --to 2025-03-02~12:00"));
    assert!(plan["warnings"].to_string().contains("set 3 holds another generation 2"), "{plan:#}");
}

#[test]
#[ignore = "needs faketime"]
fn no_chain_across_two_histories_is_called_complete_or_safe() {
    nothing_is_claimed_in_a_clash(Site::new("", SECOND_POOL));
    nothing_is_claimed_in_a_clash(Home::new("", SECOND_POOL));
}

#[test]
#[ignore = "needs faketime"]
fn a_point_of_an_earlier_stream_is_called_so() {
    let mut site = Site::new("", SECOND_POOL);
    scan_in_part(&mut site, 2025);
    back_up(&mut site, "2025-03-05", "--pool disk");
    site.shell("mv away usb; rm media/mail-0002-full.bkf");
    site.ok("media scan");
    site.fails("restore mail --into out", "of an earlier log stream");
    assert!(site.text("status").contains("of an earlier log stream"));
}

/// Works like [`give_out_twice`], but puts the storage group back too. The second history has a single incremental.
/// Returns the subject, and what it held at that incremental.
fn put_back_storage_group(first_types: &[&str]) -> ((Site, Group), String) {
    let mut subject = storage_group();
    edit(&subject.0.path("lastset.toml"), |bytes| bytes.extend(SECOND_POOL.bytes()));
    subject.0.ok("init");
    back_up(&mut subject, "2025-03-01", "--pool disk");
    subject.0.shell("mkdir old; cp -a mdb state old");
    let old_group = subject.1.clone();
    for kind in first_types {
        back_up(&mut subject, "2025-03-02", &format!("--pool usb --type {kind}"));
    }
    subject.0.shell("mv usb away; rm -r mdb state; mv old/mdb old/state .");
    subject.1 = old_group;
    subject.1.commit(&subject.0);
    let newest = back_up(&mut subject, "2025-03-03", "--pool disk --type incremental");
    subject.0.shell("mv away usb");
    (subject, newest)
}

#[test]
#[ignore = "needs faketime"]
fn a_clash_is_noticed_in_a_storage_group_that_was_put_back_with_its_state_folder() {
    let (subject, newest) = put_back_storage_group(&["incremental"]);
    subject.0.exits(3, "media scan");
    assert!(subject.0.ok("status")["problems"].to_string().contains("given out twice"));
    assert_eq!(subject.restored(false, ""), newest);
}

#[test]
#[ignore = "needs faketime"]
fn a_full_of_one_database_leaves_the_others_in_doubt() {
    let mut site = Site::new("", SECOND_POOL);
    give_out_twice(&mut site, &["incremental"; 2], &["incremental"; 2]);
    site.exits(3, "media scan");
    site.step("backup mail --pool disk --database priv");
    assert!(site.ok("status")["problems"].to_string().contains("given out twice"));
    let newest = back_up(&mut site, "2025-03-07", "--pool disk --type copy");
    assert!(!site.ok("status")["problems"].to_string().contains("given out twice"));
    assert_eq!(Subject::restored(&site, false, ""), newest);
}

#[test]
#[ignore = "needs faketime"]
fn a_hold_on_the_other_history_is_not_blamed_on_a_missing_scan() {
    let mut site = Site::new("retention = { fulls = 1 }", SECOND_POOL);
    give_out_twice(&mut site, &["incremental"; 3], &["incremental"]);
    let held = site.exits(3, "media scan")["added"][2].clone();
    site.ok(&format!("hold {held}"));
    for day in ["2025-03-07", "2025-03-08", "2025-03-09"] {
        back_up(&mut site, day, "--pool disk");
    }
    let output = site.text("expire");
    assert!(output.contains("given out twice"), "{output}");
    assert!(!output.contains("media scan"), "{output}");
    site.ok(&format!("hold {held} --release"));
    assert_ne!(site.ok("expire")["expired"], json!([]));
}

fn a_second_put_back_is_in_doubt_too<S: Subject>(new: fn(&str, &str) -> S, last_type: &str) {
    let mut subject = new("", SECOND_POOL);
    back_up(&mut subject, "2025-03-01", "--pool disk");
    subject.site().shell("cp -a state old");
    back_up(&mut subject, "2025-03-02", "--pool usb --type incremental");
    subject.site().shell("rm -r state");
    subject.site().ok("media scan");
    back_up(&mut subject, "2025-03-03", "--pool usb");
    subject.site().shell("mv usb away; rm -r state; mv old state");
    let newest = back_up(&mut subject, "2025-03-04", &format!("--pool disk --type {last_type}"));
    subject.site().shell("mv away usb");
    for script in ["", "rm -r state"] {
        subject.site().shell(script);
        subject.site().exits(3, "media scan");
        assert!(subject.site().ok("status")["problems"].to_string().contains("given out twice"));
        assert_eq!(restored_as_advised(&subject), newest);
    }
    let newest = back_up(&mut subject, "2025-03-05", "--pool disk");
    for script in ["", "rm -r state"] {
        subject.site().shell(script);
        subject.site().run("media scan");
        assert!(!subject.site().ok("status")["problems"].to_string().contains("given out twice"));
        assert_eq!(subject.restored(false, ""), newest);
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_stream_that_the_other_history_has_begun_does_not_end_the_doubt() {
    for last_type in ["incremental", "full"] {
        a_second_put_back_is_in_doubt_too(Home::new, last_type);
        a_second_put_back_is_in_doubt_too(Site::new, last_type);
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_set_of_the_other_history_is_restored_as_advised() {
    let mut site = Site::new("", SECOND_POOL);
    let newest = give_out_twice(&mut site, &["incremental"; 3], &["incremental"]);
    let added = site.exits(3, "media scan")["added"].clone();
    let advice =
        "copy only the media that were written up to it into an empty folder, and there run `lastset media scan .`";
    for set in added.as_array().unwrap() {
        let output = site.text(&format!("restore mail --into out --to set:{set}"));
        assert!(output.contains(advice), "{output}");
    }
    let empty = Site::empty();
    site.shell(&format!("cp media/mail-0001-full.bkf usb/*.bkf {}", empty.path("").display()));
    empty.ok("media scan .");
    assert_eq!(Subject::restored(&empty, false, ""), newest.abandoned);
}

#[test]
#[ignore = "needs faketime"]
fn a_full_of_a_storage_group_is_the_latest_although_the_other_history_has_got_further() {
    let first_types = ["incremental", "incremental", "incremental", "incremental", "full"];
    for lost_media in ["", "rm usb/*incremental*"] {
        let (mut subject, _) = put_back_storage_group(&first_types);
        subject.0.shell(lost_media);
        subject.0.run("media scan");
        let newest = back_up(&mut subject, "2025-03-04", "--pool disk");
        assert_eq!(subject.restored(false, ""), newest, "{lost_media}");
    }
}
