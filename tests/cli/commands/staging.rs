//! Tests of the staging folder: restoring set by set, `recover`, and the checks before logs are replayed.

use std::fs;
use std::path::PathBuf;

use crate::support::site::{Contents, PROGRAM, Site, damage_object, edit};
use crate::support::tree::{Home, Picture};

const WRONG_SIGNATURE: i32 = -610;
const BROKEN_SEQUENCE: i32 = -611;
const READ_VERIFY_FAILURE: i32 = -1018;

/// Takes a full and two incrementals, then closes a live log. Returns the contents at generations 1 to 4.
fn chain(site: &Site) -> [Contents; 4] {
    [
        site.step("backup mail"),
        site.step("backup mail -t incremental"),
        site.step("backup mail -t incremental"),
        site.step("roll mail"),
    ]
}

fn staged_log(site: &Site, number: u64) -> PathBuf {
    let folder = "state/staging/mail/staged-logs";
    let suffix = format!("{number:010}.log");
    let name = site.files(folder).into_iter().find(|name| name.ends_with(&suffix)).unwrap();
    site.path(folder).join(name)
}

#[test]
fn recovery_waits_for_the_last_backup_set() {
    let site = Site::new("", "");
    let states = chain(&site);
    let running = site.write();
    site.ok("restore mail --set 1 --into out");
    site.ok("restore mail --set 2");
    assert!(!site.path("out").exists());
    assert!(site.text("inspect state/staging/mail/restore.env").contains("base of priv at generation 1"));
    assert_eq!(site.live_logs(), [4]);

    site.ok("restore mail --set 3 --last-backup-set");
    assert_eq!(site.contents("out"), states[3]);
    assert_eq!(site.contents("data"), running);
}

#[test]
fn recover_finishes_from_the_staging_folder_or_the_destination() {
    for (staging, named) in [("", "state/staging/mail"), ("", "out"), ("--staging mine", "mine/restore.env")] {
        let site = Site::new("", "");
        let states = chain(&site);
        fs::create_dir_all(site.path("mine/logs")).unwrap();
        for set in [2, 1] {
            site.ok(&format!("restore mail --set {set} --into out --no-live-logs {staging}"));
        }
        site.ok(&format!("recover {named}"));
        assert_eq!(site.contents("out"), states[1]);
        assert_eq!(site.files("mine"), ["logs"]);
        site.fails(&format!("recover {named}"), "no restore.env");
    }
}

#[test]
fn a_skipped_set_is_a_broken_sequence() {
    let site = Site::new("", "");
    let states = chain(&site);
    site.ok("restore mail --set 1 --into out");
    let refused = site.exits(1, "restore mail --set 3 --last-backup-set");
    assert_eq!(refused["error"]["code"], BROKEN_SEQUENCE);
    assert!(refused["error"]["hint"].as_str().unwrap().contains("--set 2"));
    assert!(!site.path("out").exists());
    site.ok("restore mail --set 2 --last-backup-set");
    assert_eq!(site.contents("out"), states[3]);
}

#[test]
fn a_set_of_another_signature_is_refused() {
    let site = Site::new("", "");
    site.step("backup mail");
    fs::remove_file(site.path("state/hashes/mail.hashes")).unwrap();
    site.step("backup mail");
    site.step("backup mail -t incremental");
    site.ok("restore mail --set 1 --into out");
    assert_eq!(site.fails("restore mail --set 3 --last-backup-set", "signature"), WRONG_SIGNATURE);
}

#[test]
fn staged_logs_are_checked_before_anything_is_replayed() {
    let other = Site::new("", "");
    other.step("roll mail");
    other.step("roll mail");
    for code in [WRONG_SIGNATURE, BROKEN_SEQUENCE, READ_VERIFY_FAILURE] {
        let site = Site::new("", "");
        let states = chain(&site);
        for set in 1..=3 {
            site.ok(&format!("restore mail --set {set} --into out"));
        }
        let log = staged_log(&site, 2);
        match code {
            WRONG_SIGNATURE => {
                fs::copy(other.log(2), &log).unwrap();
            }
            BROKEN_SEQUENCE => {
                fs::copy(staged_log(&site, 3), &log).unwrap();
            }
            _ => edit(&log, |bytes| bytes[50] ^= 1),
        }
        assert_eq!(site.fails("recover out", "0000000002.log"), code);
        assert!(!site.path("out").exists());
        site.ok("restore mail --set 2 --last-backup-set");
        assert_eq!(site.contents("out"), states[3]);
    }
}

#[test]
fn a_foreign_live_log_is_never_replayed() {
    let site = Site::new("", "");
    let other = Site::new("", "");
    let states = chain(&site);
    chain(&other);
    fs::copy(other.log(4), site.log(4)).unwrap();
    assert_eq!(site.fails("restore mail --into out", "only to generation 3"), WRONG_SIGNATURE);
    assert_eq!(site.restored(3, "--accept-data-loss"), states[2]);
}

#[test]
fn a_stopped_restore_goes_on_without_its_finished_media() {
    let site = Site::new("", "");
    let states = chain(&site);
    let sound = fs::read(site.medium(3)).unwrap();
    damage_object(&site.medium(3), "0000000003.log");
    site.fails("restore mail --into out", "only to generation 2");

    fs::write(site.medium(3), sound).unwrap();
    site.ok(&format!("media mark {} good", site.label(3)));
    for set in [1, 2] {
        fs::remove_file(site.medium(set)).unwrap();
    }
    assert_eq!(site.ok("recover state/staging")["media"].as_array().unwrap().len(), 3);
    assert_eq!(site.contents("out"), states[3]);
}

#[test]
fn what_came_to_harm_in_staging_is_read_again() {
    let site = Site::new("", "");
    let states = chain(&site);
    for set in [1, 2] {
        site.ok(&format!("restore mail --set {set} --into out"));
    }
    edit(&site.path("state/staging/mail/staged-bases/set-1-item-0/priv.db"), |bytes| bytes[9000] ^= 1);
    fs::remove_file(staged_log(&site, 2)).unwrap();
    assert_eq!(site.restored(0, ""), states[3]);
    assert_eq!(site.ok("sets")[0]["state"], "complete");
}

#[test]
fn a_broken_restore_env_is_named_and_a_new_restore_starts_afresh() {
    let site = Site::new("", "");
    let states = chain(&site);
    site.ok("restore mail --set 1 --into out");
    edit(&site.path("state/staging/mail/restore.env"), |bytes| bytes.truncate(130));
    site.fails("recover state/staging/mail", "restore.env cannot be read");
    assert_eq!(site.restored(0, ""), states[3]);
}

/// Backs up a tree, wrecks it, and kills a restore in place while it puts the files back.
///
/// Returns the half-restored tree, and a picture of it as it was backed up.
fn half_restored() -> (Home, Picture) {
    let home = Home::new("retention = { fulls = 1 }", "");
    for number in 0..10 {
        home.put(&number.to_string(), format!("good {number}"));
    }
    let wanted = home.backup("full");
    for number in 0..10 {
        home.put(&number.to_string(), format!("wrecked {number}"));
    }
    let kill = "strace -f -o /dev/null -e trace=renameat,renameat2 -e inject=renameat,renameat2:signal=KILL:when=12";
    home.shell(&format!("! {kill} {PROGRAM} restore home --overwrite"));
    home.shell("grep -rq good home; grep -rq wrecked home");
    (home, wanted)
}

#[test]
#[ignore = "needs strace"]
fn an_unfinished_restore_in_place_blocks_backups_until_it_is_finished_or_abandoned() {
    let (home, wanted) = half_restored();
    let site = &home.site;
    site.fails("backup home --type incremental", "has not ended");
    site.fails("restore home --into out", "has not ended");
    site.fails(&format!("restore home --overwrite --path {}", home.at("1").display()), "has not ended");
    assert!(site.exits(2, "status --check")["problems"][0]["hint"].as_str().unwrap().contains("lastset recover"));
    site.ok("recover state/staging/home");
    assert_eq!(home.picture(), wanted);
    home.backup("incremental");

    let (home, _) = half_restored();
    home.shell("rm -r state/staging");
    home.site.fails("backup home", "has not ended");
    assert_eq!(home.site.ok("restore home --abandon")["was_changed"], true);
    home.backup("incremental");
}

#[test]
#[ignore = "needs strace"]
fn recover_keeps_its_target_if_a_backup_has_got_in_between() {
    // The first release wrote no target, and blocked no backup.
    for as_first_release in ["", "sed -i '/^\\[pinned/,/^$/d; s/^format = 2/format = 1/' staging/home/restore.env"] {
        let (home, wanted) = half_restored();
        home.shell(&format!("mv state/staging .; rm -r state/restores; {as_first_release}"));
        home.backup("incremental");
        home.shell("mv staging state");
        home.site.ok("recover state/staging/home");
        assert_eq!(home.picture(), wanted);
    }
}
