//! With a set of a tree lost, a restore gives the latest tree that the good media have, and names what it lacks.

use std::fs;

use serde_json::json;

use crate::support::site::range;
use crate::support::tree::{Home, Picture, assert_same, names, noise};

fn lose_set(home: &Home, set: usize) {
    fs::remove_file(home.site.medium(set)).unwrap();
}

fn lose_state(home: &Home) {
    home.shell("rm -r state");
    home.site.ok("media scan");
}

/// Takes a full and three incrementals. Only the first incremental has `edited` and `added` as they end up.
fn four_days() -> (Home, Vec<Picture>) {
    let home = Home::new("", "");
    for (seed, name) in (1..).zip(["edited", "deleted", "diary"]) {
        home.put(name, noise(seed, 3000));
    }
    let mut pictures = vec![home.backup("full")];
    for (seed, name) in (11..).zip(["edited", "added", "diary"]) {
        home.put(name, noise(seed, 3000));
    }
    home.shell("rm home/deleted");
    pictures.push(home.backup("incremental"));
    for day in [3, 4] {
        home.put("diary", noise(20 + day, 3000));
        home.put(&format!("day{day}"), noise(30 + day, 3000));
        pictures.push(home.backup("incremental"));
    }
    (home, pictures)
}

#[test]
fn the_files_of_a_lost_incremental_are_named_also_on_a_bare_machine() {
    let (home, pictures) = four_days();
    let mut expected = pictures[3].clone();
    expected.remove("/added");
    expected.insert("/edited".to_owned(), pictures[0]["/edited"].clone());
    lose_set(&home, 2);
    for is_bare in [false, true] {
        if is_bare {
            lose_state(&home);
        }
        let plan = home.site.exits(3, "plan home");
        assert_eq!(plan["reaches"]["generation"], 4);
        assert_eq!(names(&plan["lost_files"]), ["added", "edited"]);
        assert_eq!(names(&plan["stale_files"]), ["edited"]);
        assert_eq!(plan["unlisted"], json!([]));
        assert!(plan["advice"].to_string().contains("--to gen:1"), "{plan:#}");
        home.restore(1, "");
        assert_same(&home.restored(3, "--accept-data-loss"), &expected);
        assert_same(&home.restored(0, "--to gen:1"), &pictures[0]);
        home.restore(0, "--path home/day3");
    }
    home.site.exits(1, "drill home");

    // In place, the files that are there are better than stale ones.
    home.shell("rm home/day3");
    home.site.exits(3, "restore home --overwrite --accept-data-loss");
    assert_same(&home.picture(), &pictures[3]);
}

#[test]
fn a_lost_set_whose_files_have_all_been_replaced_costs_nothing() {
    let (home, _) = four_days();
    home.shell("rm home/added; echo again >home/edited");
    let expected = home.backup("incremental");
    lose_set(&home, 2);
    lose_state(&home);
    assert!(home.restore(0, "")["warnings"].to_string().contains("generation 2"));
    assert_same(&home.restored(0, ""), &expected);
}

#[test]
fn the_files_of_a_lost_last_set_are_named_while_its_listing_is_here() {
    let (home, pictures) = four_days();
    lose_set(&home, 4);
    let report = home.restore(3, "--accept-data-loss");
    assert_eq!(report["reaches"]["generation"], 3);
    assert_eq!(names(&report["lost_files"]), ["day4", "diary"]);
    assert_eq!(names(&report["stale_files"]), ["diary"]);
    assert_same(&home.restored(3, "--accept-data-loss"), &pictures[2]);
}

#[test]
fn without_the_full_and_its_listing_the_later_files_are_had_and_nothing_is_displaced() {
    let (home, pictures) = four_days();
    lose_set(&home, 1);
    assert_eq!(names(&home.site.exits(3, "plan home")["lost_files"]), ["keep"]);
    lose_state(&home);
    let plan = home.site.exits(3, "plan home");
    assert_eq!(plan["unlisted"], json!([range(1, 1)]));
    assert!(home.site.text("plan home").contains("cannot be named"));
    let mut expected = pictures[3].clone();
    expected.remove("/keep");
    assert_same(&home.restored(3, "--accept-data-loss"), &expected);
    home.site.exits(3, "restore home --overwrite --accept-data-loss");
    assert_same(&home.picture(), &pictures[3]);
}

#[test]
fn a_set_that_has_lost_a_volume_gives_the_files_on_the_others() {
    let home = Home::new("", "volume_size = '200K'");
    for number in 0..12 {
        home.put(&format!("f{number:02}"), noise(number, 40_000));
    }
    let expected = home.backup("full");
    lose_set(&home, 1);
    let report = home.restore(3, "--accept-data-loss");
    let lost = names(&report["lost_files"]);
    assert!((1..6).contains(&lost.len()), "{lost:?}");
    let rest = expected.into_iter().filter(|(path, _)| !lost.iter().any(|name| path.ends_with(name))).collect();
    assert_same(&home.restored(3, "--accept-data-loss"), &rest);
}

#[test]
fn a_renamed_file_is_said_to_be_lost_with_the_set_that_stored_it() {
    let (home, _) = four_days();
    home.shell("mv home/added home/renamed");
    home.backup("incremental");
    lose_set(&home, 2);
    let lost = &home.site.exits(3, "plan home")["lost_files"];
    assert_eq!(lost["files"][1]["reason"], "missing: it changed in generation 2", "{lost:#}");
}
