//! A set of a tree depends on other sets for the files that are damaged in it, or that its backup could not read.
//! These tests check that the commands know of that, and keep the other sets.

use std::fs;

use serde_json::json;

use crate::commands::verify_heal_copy::SECOND_POOL;
use crate::support::site::{PROGRAM, damage_object};
use crate::support::tree::{Home, SINGLE_FILES, noise};

/// Returns a tree with two pools. Neither has bundles, so that a test can damage one file.
fn home_with_two_pools(second: &str) -> Home {
    Home::new("", &format!("{SINGLE_FILES}\n{SECOND_POOL}\n{SINGLE_FILES}\n{second}"))
}

/// Returns a tree with the files `f1` to `f3`, whose retention keeps one full.
fn home() -> Home {
    let home = Home::new("retention = { fulls = 1 }", SINGLE_FILES);
    for number in 1..=3 {
        home.put(&format!("f{number}"), noise(number, 5000));
    }
    home
}

fn media_at_risk(home: &Home) -> Vec<String> {
    let risks = home.site.run("risk").1;
    let mut labels: Vec<String> =
        risks.as_array().unwrap().iter().map(|risk| risk["medium"].as_str().unwrap().to_owned()).collect();
    labels.sort();
    labels
}

#[test]
#[ignore = "needs root"]
fn the_last_copy_of_a_file_that_has_become_unreadable_is_kept_and_healed() {
    let home = home();
    home.backup("full");
    home.shell("chmod 0 home/f1");
    assert_eq!(home.as_nobody("backup home").0, 3);
    assert_eq!(home.site.ok("expire")["expired"], json!([]));
    assert_eq!(media_at_risk(&home).len(), 2);
    fs::remove_file(home.site.path("state/catalog.db")).unwrap();
    home.site.ok("media scan");
    home.site.ok("heal");
    assert_eq!(home.site.ok("expire")["expired"], json!([]));
    home.restore(3, "--without home-0001-full");
    assert!(fs::read(home.out("f1")).unwrap() == noise(1, 5000));

    home.shell("chmod 644 home/f1");
    home.backup("full");
    assert_eq!(home.site.ok("expire")["expired"], json!([1, 2, 3, 4]));
}

#[test]
fn two_copies_that_are_damaged_in_different_files_are_both_needed_until_they_are_healed() {
    let home = home();
    let picture = home.backup("full");
    home.site.ok("heal");
    damage_object(&home.site.medium(1), "f1.zst");
    damage_object(&home.site.medium(2), "f3.zst");
    home.site.exits(3, "verify");
    assert_eq!(media_at_risk(&home), ["home-0001-full", "home-0002-full"]);
    for label in media_at_risk(&home) {
        home.site.exits(1, &format!("media erase {label} --yes"));
    }
    home.site.ok("heal");
    assert_eq!(home.restored(0, "--without home-0001-full --without home-0002-full"), picture);
}

#[test]
fn a_hold_keeps_the_set_that_lends_a_damaged_file() {
    let home = home();
    home.backup("full");
    home.put("new", "x");
    let held = home.backup("full");
    damage_object(&home.site.medium(2), "f2.zst");
    home.site.exits(3, "verify");
    assert_eq!(media_at_risk(&home), ["home-0001-full", "home-0002-full"]);
    assert!(home.site.exits(3, "heal")["problems"][0].as_str().unwrap().contains("take a full"));
    home.site.ok("hold 2");
    home.put("f2", "other");
    home.backup("full");
    home.backup("full");
    home.site.fails("media erase home-0001-full --yes --accept-data-loss", "on hold");
    assert_eq!(home.site.ok("expire")["expired"], json!([5]));
    assert_eq!(home.restored(0, "--to set:2"), held);
}

#[test]
fn changes_are_refused_while_files_that_they_build_on_are_on_no_good_medium() {
    let home = home();
    home.backup("full");
    home.put("new", noise(4, 5000));
    home.backup("incremental");
    damage_object(&home.site.medium(2), "new.zst");
    home.site.exits(3, "verify");
    assert_eq!(home.site.fails("backup home --type incremental", "1 file on no good medium"), -611);
    assert_eq!(home.backup("differential"), home.restored(0, ""));

    damage_object(&home.site.medium(1), "f2.zst");
    home.site.exits(3, "verify");
    home.site.fails("backup home --type differential", "1 file on no good medium");
    assert_eq!(home.site.ok("backup home --type incremental --or-full")["type"], "full");
    assert_eq!(home.backup("incremental"), home.restored(0, ""));
}

#[test]
#[ignore = "needs root"]
fn a_lost_file_that_a_full_could_not_read_either_stops_no_later_backup() {
    let home = home();
    home.backup("full");
    damage_object(&home.site.medium(1), "f1.zst");
    home.site.exits(3, "verify");
    home.shell("chmod 0 home/f1");
    assert_eq!(home.as_nobody("backup home").0, 3);
    assert_eq!(home.as_nobody("backup home --type incremental").0, 3);
}

#[test]
#[ignore = "needs root"]
fn every_set_stays_while_there_is_no_telling_which_lends_to_a_set_that_is_away() {
    let home = home();
    for number in 4..7 {
        home.put("f1", noise(number, 5000));
        home.backup("full");
    }
    home.shell("chmod 0 home/f1");
    assert_eq!(home.as_nobody("backup home").0, 3);
    let expired_without = |file: &str| {
        home.site.rename(file, "away");
        let report = home.site.run("expire --dry-run").1;
        home.site.rename("away", file);
        report["expired"].clone()
    };
    assert_eq!(expired_without("media/home-0001-full.bkf"), json!([1, 2]));
    assert_eq!(expired_without("media/home-0004-full.bkf"), json!([]));
}

#[test]
fn a_restore_that_falls_short_points_to_expired_sets_that_are_still_there() {
    let home = Home::new("retention = { fulls = 1, grace = '1 day' }", SINGLE_FILES);
    home.put("f1", noise(1, 5000));
    home.backup("full");
    let picture = home.backup("full");
    assert_eq!(home.site.ok("expire")["expired"], json!([1]));
    damage_object(&home.site.medium(2), "f1.zst");
    for command in ["restore home --into never", "plan home", "heal"] {
        assert!(home.site.text(command).contains("lastset expire --undo home"), "{command}");
    }
    home.site.ok("expire --undo home");
    assert_eq!(home.restored(0, ""), picture);
}

#[test]
fn a_set_whose_listing_is_damaged_counts_only_while_the_state_folder_has_that() {
    for finds_the_damage in ["verify", "media scan"] {
        let home = home();
        home.backup("full");
        home.put("new", "x");
        let picture = home.backup("incremental");
        damage_object(&home.site.medium(1), "listing.jsonl");
        home.site.rename("state/listings", "listings");
        home.site.exits(3, finds_the_damage);
        assert_eq!(home.site.exits(3, "plan home")["gaps"][0]["last"], 1, "{finds_the_damage}");

        home.shell("rm -rf state/listings; cp -a listings state");
        assert_eq!(home.restored(0, ""), picture);
        home.shell("rm -r state/listings");
        home.site.exits(1, "plan home --to gen:1");
        assert_eq!(home.site.ok("backup home --type incremental --or-full")["type"], "full");
    }
}

#[test]
fn a_set_whose_listing_is_damaged_does_not_survive_this_machine() {
    let home = home_with_two_pools("");
    home.site.ok("backup home --pool disk");
    home.put("new", "x");
    home.site.ok("backup home --pool disk --type incremental");
    home.site.ok("media copy --set 1 --pool usb");
    assert!(home.site.ok("drill home --no-live-logs")["not_checked"][0].as_str().unwrap().contains("listings"));
    damage_object(&home.site.medium(2), "listing.jsonl");
    home.site.exits(3, "verify");
    assert_eq!(home.site.run("risk --summary").1[0]["from_media"]["generation"], 1);
    assert!(home.site.text("status").contains("pool `disk` alone"));
    home.site.ok("drill home");
    for flag in ["--no-live-logs", "--pool disk"] {
        home.site.fails(&format!("drill home {flag}"), "listing of set 2");
    }
}

#[test]
fn heal_goes_round_a_set_that_cannot_be_copied() {
    let home = home_with_two_pools("");
    for kind in ["full", "incremental"] {
        home.put("f1", kind.repeat(500));
        home.put("f2", noise(kind.len() as u64, 500));
        home.site.ok(&format!("backup home --pool disk --type {kind}"));
        home.site.ok(&format!("backup home --pool usb --type {kind}"));
    }
    damage_object(&home.site.medium(3), "f2.zst");
    home.site.exits(3, "verify");
    let problems = home.site.exits(3, "heal")["problems"].to_string();
    assert_eq!(home.site.run("risk --summary").1[0]["risks"], json!([]));
    // A new full would not help an older point, so `heal` must not advise one.
    assert!(problems.contains("older points"), "{problems}");
    assert!(!problems.contains("--pool usb"), "{problems}");
}

#[test]
fn a_pool_that_lacks_a_damaged_file_is_not_taken_to_restore_alone() {
    for has_copy in [true, false] {
        let home = home_with_two_pools("");
        home.put("f1", noise(1, 5000));
        home.site.ok("backup home --pool disk");
        home.site.ok("backup home --pool usb");
        if has_copy {
            home.site.ok("media copy --set 2 --pool disk");
        }
        damage_object(&home.site.path("usb/home-0002-full.bkf"), "f1.zst");
        home.site.exits(3, "verify");
        home.put("new", "x");
        let report = home.site.ok("backup home --pool usb --type incremental");
        let finding = "pool `usb` alone lacks 1 file of `home`";
        assert!(report["warnings"].to_string().contains(finding), "{report:#}");
        assert!(home.site.text("status").contains(finding));
        let healed = home.site.text("heal");
        if healed.contains(finding) {
            assert!(!has_copy, "{healed}");
            assert!(healed.contains("lastset backup home --pool usb"), "{healed}");
            home.site.ok("backup home --pool usb");
        }
        assert!(!home.site.text("status").contains("alone"));
        assert_eq!(home.restored(0, "--pool usb"), home.picture());
    }
}

#[test]
fn changes_are_refused_while_the_only_listing_of_their_base_is_in_the_state_folder() {
    let home = home();
    home.backup("full");
    damage_object(&home.site.medium(1), "listing.jsonl");
    home.site.exits(3, "verify");
    home.site.fails("backup home --type incremental", "no base");
    assert_eq!(home.site.ok("backup home --type incremental --or-full")["type"], "full");
}

#[test]
fn an_off_site_copy_that_lacks_a_file_is_not_said_to_survive_this_site() {
    let home = home_with_two_pools("offsite = true");
    home.put("f1", noise(1, 5000));
    home.site.ok("backup home --pool usb");
    damage_object(&home.site.path("usb/home-0001-full.bkf"), "f1.zst");
    home.site.exits(3, "verify");
    assert_eq!(home.site.run("risk --summary").1[0]["after_disaster"]["generation"], json!(null));
}

#[test]
#[ignore = "needs root"]
fn files_that_a_copy_could_not_read_are_taken_as_soon_as_they_can_be() {
    let home = Home::new("", "");
    home.put("share/file", noise(1, 5000));
    let script =
        "mv home/share real; mkdir home/share; mount --bind real home/share; \"$0\" backup home; umount home/share
                  for kind in copy incremental; do \"$0\" backup home --type $kind || test $? = 3; done
                  mount --bind real home/share; \"$0\" backup home --type incremental";
    let output = home.site.program("unshare").args(["--mount", "sh", "-ec", script, PROGRAM]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    home.restore(0, "--without home-0001-full");
    assert!(fs::read(home.out("share/file")).unwrap() == noise(1, 5000));
}
