//! Tests that cut the power at every step of a command, so that writes that were not synced are lost.

mod disk;

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use crate::support::site::{Site, rows};
use crate::support::tree::Home;

/// Calls `check` on each disk that a cut could leave, with whether the command had reported success by then.
fn at_every_cut(site: &Site, command: &str, check: impl Fn(bool)) {
    let cuts = disk::cuts(site, command);
    assert!(cuts.during.len() > 5);
    for (is_done, images) in [(false, cuts.during), (true, cuts.after)] {
        for (moment, image) in images {
            eprintln!("{command}, {}{moment}", if is_done { "at its end: " } else { "" });
            image.lay_out(site);
            check(is_done);
        }
    }
}

/// The site is in memory. It needs no real disk, since the model decides which writes are lost.
fn small_site(source: &str, pool: &str) -> Site {
    let mut site = Site::within("/dev/shm");
    fs::create_dir(site.path("data")).unwrap();
    site.configure(&["priv"], source, pool);
    site.write();
    site.ok("init");
    site
}

/// The catalog must promise nothing that its media do not have.
fn assert_sets_are_whole(site: &Site) {
    site.ok("verify");
}

fn file_of(medium: &Value) -> String {
    format!("{}.bkf", medium["label"].as_str().unwrap())
}

fn backs_up_a_database(kind: &str, pool: &str) {
    let site = small_site("", pool);
    site.step("backup mail");
    let rolled = site.step("roll mail");
    let present = site.write();
    at_every_cut(&site, &format!("backup mail --type {kind}"), |is_done| {
        if is_done {
            assert_eq!(site.ok("sets")[1]["state"], "complete");
            assert_eq!(site.restored(0, "--no-live-logs --to set:2"), present);
        }
        assert_sets_are_whole(&site);
        site.ok("plan mail");
        // The stream goes on unbroken, with no number given out twice, and the first base still leads to every point.
        let newest = site.write();
        assert_eq!(site.ok("backup mail --type incremental")["warnings"], json!([]));
        assert_eq!(site.restored(0, "--no-live-logs"), newest);
        assert_eq!(site.restored(0, "--no-live-logs --to gen:2"), rolled);
        // What the cut has left of its set has been cleared up, in the pool and in the catalog.
        let mut labels: Vec<String> = site.ok("media list").as_array().unwrap().iter().map(file_of).collect();
        labels.sort();
        assert_eq!(labels, site.files("media"));
        site.ok("media scan");
    });
}

#[test]
#[ignore = "slow"]
fn a_full_that_truncates() {
    backs_up_a_database("full", "");
}

#[test]
#[ignore = "slow"]
fn an_incremental_that_is_appended_and_truncates() {
    backs_up_a_database("incremental", "append = true");
}

/// A snapshot of the machine holds such a state folder, if the media are elsewhere.
#[test]
#[ignore = "slow"]
fn a_state_folder_from_any_moment_of_a_backup_is_put_back() {
    for pool in ["volume_size = '32K'", "", "append = true"] {
        let site = small_site("", pool);
        site.step("backup mail");
        site.open("priv").execute_batch("CREATE TABLE big AS SELECT randomblob(30000)").unwrap();
        let present = site.write();
        let cuts = disk::cuts(&site, "backup mail");
        let media = files_in(&site, "media");
        for (moment, image) in cuts.during {
            eprintln!("{pool}, {moment}");
            image.lay_out(&site);
            fs::remove_dir_all(site.path("media")).unwrap();
            fs::create_dir(site.path("media")).unwrap();
            for (name, bytes) in &media {
                fs::write(site.path("media").join(name), bytes).unwrap();
            }
            assert_eq!(site.restored(0, "--no-live-logs"), present);
            site.ok("expire");
            assert_sets_are_whole(&site);
            assert!(files_in(&site, "media") == media);
        }
    }
}

#[test]
fn a_roll() {
    let site = small_site("", "");
    site.step("backup mail");
    let present = site.write();
    at_every_cut(&site, "roll mail", |is_done| {
        if is_done {
            assert_eq!(site.restored(0, ""), present);
        }
        let newest = site.write();
        assert_eq!(site.ok("backup mail --type incremental")["warnings"], json!([]));
        assert_eq!(site.restored(0, ""), newest);
    });
}

/// Returns the contents of every file below a folder. Metadata is left out, since the model keeps none.
fn files_in(site: &Site, folder: &str) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    for name in site.files(folder) {
        let path = format!("{folder}/{name}");
        if let Ok(bytes) = fs::read(site.path(&path)) {
            files.insert(name, bytes);
        } else {
            for (below, bytes) in files_in(site, &path) {
                files.insert(format!("{name}/{below}"), bytes);
            }
        }
    }
    files
}

fn small_tree() -> Home {
    let home = Home { site: Site::within("/dev/shm") };
    for name in ["keep", "changed", "folder/deleted"] {
        home.put(name, name);
    }
    // Of two files with the same contents, one is restored by copying.
    home.put("twin", "changed");
    home.configure("paths = ['home']", "");
    home.backup("full");
    home
}

#[test]
fn the_changes_of_a_tree() {
    let home = small_tree();
    let site = &home.site;
    home.put("changed", "since the full");
    let restored = || {
        home.restore(0, "");
        files_in(site, &format!("out{}", home.at("").display()))
    };
    at_every_cut(site, "backup home --type incremental", |is_done| {
        if is_done {
            assert_eq!(site.ok("sets")[1]["state"], "complete");
            assert_eq!(restored(), files_in(site, "home"));
        }
        assert_sets_are_whole(site);
        home.put("new", "after the cut");
        site.ok("backup home --type incremental");
        assert_eq!(restored(), files_in(site, "home"));
    });
}

#[test]
fn an_expiry() {
    let site = small_site("retention = { fulls = 2 }", "");
    let mut states = Vec::new();
    for _ in 0..4 {
        states.push(site.step("backup mail"));
    }
    at_every_cut(&site, "expire", |is_done| {
        if is_done {
            assert_eq!(site.files("media").len(), 2);
        }
        assert_sets_are_whole(&site);
        assert_eq!(site.restored(0, "--to set:3"), states[2]);
        assert_eq!(site.ok("expire")["waiting"], json!([]));
        assert_eq!(site.files("media").len(), 2);
        assert_eq!(site.ok("media list").as_array().unwrap().len(), 2);
    });
}

/// A half-restored source must block backups, and a restore that is done must not. `is_settled` says that the source
/// is either fully restored or still unchanged.
fn assert_backups_wait(site: &Site, is_settled: bool, is_done: bool) {
    let problems = site.ok("status")["problems"].clone();
    let is_unfinished = |problem: &Value| problem["message"].as_str().unwrap().contains("has not ended");
    let is_blocked = problems.as_array().unwrap().iter().any(is_unfinished);
    assert!(is_settled || is_blocked);
    assert!(!(is_done && is_blocked));
}

/// Finishes an interrupted restore with `recover`. If nothing is left to recover, runs the restore again.
fn finish_restore(site: &Site, source: &str) {
    if site.run(&format!("recover state/staging/{source}")).0 != 0 {
        site.ok(&format!("restore {source} --overwrite"));
    }
}

#[test]
fn a_database_that_is_restored_in_place() {
    let site = small_site("", "");
    site.step("backup mail");
    let wanted = site.step("backup mail --type incremental");
    let present = site.write();
    let is_kept = || {
        let copies = site.files("data").into_iter().filter(|file| !file.contains("lastset"));
        copies.map(|file| rows(&site.path("data").join(file))).any(|rows| rows == present["priv.db"])
    };
    at_every_cut(&site, "restore mail --overwrite", |is_done| {
        let found = site.contents("data");
        assert!(is_kept());
        if is_done {
            assert!(found == wanted);
        }
        assert_backups_wait(&site, found == wanted || found == present, is_done);
        finish_restore(&site, "mail");
        assert!(is_kept());
        assert!(site.contents("data") == wanted);
    });
}

#[test]
fn a_database_whose_folder_is_gone() {
    let site = small_site("", "");
    let wanted = site.step("backup mail");
    fs::remove_dir_all(site.path("data")).unwrap();
    at_every_cut(&site, "restore mail", |is_done| {
        if !is_done {
            finish_restore(&site, "mail");
        }
        assert!(site.path("data/priv.db").exists());
        assert!(site.contents("data") == wanted);
    });
}

#[test]
fn a_tree_that_is_restored_in_place() {
    let home = small_tree();
    let site = &home.site;
    let wanted = files_in(site, "home");
    home.put("changed", "work that is in no backup");
    home.put("new", "more such work");
    fs::remove_dir_all(home.at("folder")).unwrap();
    let present = files_in(site, "home");
    let is_kept = || {
        let folders = site.files("").into_iter().filter(|name| name.starts_with("home"));
        let all: Vec<Vec<u8>> = folders.flat_map(|folder| files_in(site, &folder).into_values()).collect();
        present.values().all(|bytes| all.contains(bytes))
    };
    at_every_cut(site, "restore home --overwrite", |is_done| {
        let found = files_in(site, "home");
        assert!(is_kept());
        if is_done {
            assert!(found == wanted);
        }
        assert_backups_wait(site, found == wanted || found == present, is_done);
        finish_restore(site, "home");
        assert!(is_kept());
        assert!(files_in(site, "home") == wanted);
    });
}
