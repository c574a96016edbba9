//! Tests of a source that suddenly has less than it had, because a share is not mounted or data was deleted.

use std::fs;

use serde_json::{Value, json};

use crate::support::site::{PROGRAM, Site, parse};
use crate::support::tree::{Home, noise};

/// Runs a command with the folder `share` mounted on `place`, which only that command sees.
fn with_share(site: &Site, place: &str, arguments: &str) -> (i32, Value) {
    let script = format!("mount --bind share {place} && \"$0\" {arguments} --json");
    let output =
        site.program("unshare").args(["--map-root-user", "--mount", "sh", "-c", &script, PROGRAM]).output().unwrap();
    parse(&output)
}

#[test]
#[ignore = "needs root"]
fn the_files_of_a_share_that_is_not_mounted_do_not_age_out() {
    for is_mount_point_left in [true, false] {
        let home = Home::new("retention = { fulls = 1 }", "");
        let site = &home.site;
        home.shell(
            "mkdir -p share home/mnt/projects; echo signed >share/contract; echo stray >home/mnt/projects/stray",
        );
        home.put("other", "local");
        assert_eq!(with_share(site, "home/mnt/projects", "backup home").0, 0);
        if !is_mount_point_left {
            fs::remove_dir_all(home.at("mnt")).unwrap();
        }
        site.ok("media scan --rebuild");
        for kind in ["incremental", "full", "full"] {
            let report = site.exits(3, &format!("backup home --type {kind}"));
            assert_eq!(report["files"]["deleted"], 0);
            assert!(report["warnings"][0].as_str().unwrap().contains("mounted"));
            site.ok("expire");
        }
        site.run("heal");
        site.exits(1, "status --check");
        site.exits(3, "restore home --into out");
        assert_eq!(fs::read_to_string(home.out("mnt/projects/contract")).unwrap(), "signed\n");
        assert!(!home.out("mnt/projects/stray").exists());

        assert_eq!(site.ok("acknowledge home")["acknowledged"].as_array().unwrap().len(), 1);
        assert_eq!(home.backup("incremental"), home.restored(0, ""));
    }
}

#[test]
#[ignore = "needs root"]
fn what_lies_under_the_mount_point_of_a_source_is_not_backed_up() {
    let home = Home::new("", "");
    home.shell("mkdir share; echo signed >share/contract");
    assert_eq!(with_share(&home.site, "home", "backup home").0, 0);
    home.site.fails("backup home", "nothing is mounted");
    assert!(home.site.ok("restore home --overwrite")["warnings"][0].as_str().unwrap().contains("will hide"));
    assert!(home.site.ok("init")["warnings"][0].as_str().unwrap().contains("no longer expects"));
    home.backup("full");

    let site = Site::new("", "");
    site.shell("cp -a data share");
    assert_eq!(with_share(&site, "data", "backup mail").0, 0);
    site.fails("backup mail", "nothing is mounted");
    site.fails("roll mail", "nothing is mounted");
    assert_eq!(with_share(&site, "data", "roll mail").1["warnings"], json!([]));
}

fn warns_of_loss(site: &Site) -> bool {
    site.text("status").contains("has gone from")
}

#[test]
fn a_tree_that_loses_most_of_its_files_is_a_warning_until_that_is_acknowledged() {
    let home = Home::new("retention = { fulls = 1 }", "");
    for number in 0..20 {
        home.put(&format!("docs/{number}"), "text");
    }
    let whole = home.backup("full");
    home.shell("rm home/docs/1*");
    let report = home.site.ok("backup home --type incremental");
    assert!(report["warnings"][0].as_str().unwrap().contains("from 21 files to 10"), "{report:#}");
    home.backup("full");
    home.site.ok("expire");
    assert!(warns_of_loss(&home.site));
    assert_eq!(home.restored(0, "--to gen:1"), whole);
    home.site.ok("acknowledge home");
    assert!(!warns_of_loss(&home.site));
    assert_eq!(home.site.ok("expire")["expired"], json!([1]));
}

#[test]
fn a_database_that_is_emptied_is_a_warning_until_its_rows_are_back() {
    for (setting, is_watched) in [("", true), ("allow_shrink = true", false)] {
        let site = Site::new(setting, "");
        site.insert("priv", 300, 1000);
        site.ok("backup mail");
        site.sql("priv", "DELETE FROM t");
        assert_eq!(site.ok("roll mail")["warnings"] != json!([]), is_watched);
        site.step("backup mail");
        assert_eq!(warns_of_loss(&site), is_watched);
        site.ok("restore mail --to gen:1 --overwrite");
        site.ok("roll mail");
        assert!(!warns_of_loss(&site));
    }
}

#[test]
fn files_that_are_emptied_are_a_loss_too_which_a_rebuilt_catalog_still_knows() {
    let home = Home::new("retention = { fulls = 1 }", "");
    for number in 0..5 {
        home.put(&number.to_string(), noise(number, 20_000));
    }
    let whole = home.backup("full");
    for number in 0..5 {
        home.put(&number.to_string(), "");
    }
    home.backup("full");
    home.site.ok("media scan --rebuild");
    home.backup("full");
    home.site.ok("expire");
    assert!(warns_of_loss(&home.site));
    assert_eq!(home.restored(0, "--to gen:1"), whole);

    fs::write(home.site.path("state/watch/home.json"), "{").unwrap();
    home.site.fails("expire", "home.json is damaged");
    assert_eq!(home.restored(0, "--to gen:1"), whole);
}

#[test]
#[ignore = "needs root"]
fn a_share_is_missed_also_through_a_snapshot_that_held_it() {
    let snapshot =
        "[sources.home.snapshot]\nvolume = 'home'\npath = 'snap'\ncreate = 'cp -a home snap'\nrelease = 'rm -r snap'";
    let home = Home::new(snapshot, "");
    home.shell("mkdir home/share");
    let script = "mount -t tmpfs none home/share && echo signed >home/share/contract && \"$0\" backup home";
    let arguments = ["--map-root-user", "--mount", "sh", "-c", script, PROGRAM];
    assert!(home.site.program("unshare").args(arguments).output().unwrap().status.success());
    assert_eq!(home.site.exits(3, "backup home")["files"]["deleted"], 0);
}

#[test]
fn a_roll_that_fails_is_a_warning_until_one_works() {
    let site = Site::new("", "");
    site.ok("backup mail");
    site.ok("heal");
    site.rename("data", "away");
    site.exits(1, "roll mail");
    site.rename("away", "data");
    assert!(site.text("status").contains("the last roll failed"));
    assert_eq!(site.ok("roll mail")["closed"], false);
    site.ok("status --check");
}

#[test]
fn what_is_added_to_a_source_is_missed_until_it_has_been_backed_up() {
    let home = Home::new("", "");
    home.shell("mkdir more; echo text >more/file");
    let site = Site::new("", "");
    site.insert("extra", 1, 10);
    for (site, source, from, to) in [
        (&home.site, "home", "paths = [", "paths = ['more', "),
        (&site, "mail", "databases = [", "databases = ['data/extra.db', "),
    ] {
        let back_up = || {
            site.ok(&format!("backup {source}"));
            site.ok("heal");
        };
        back_up();
        site.edit_config(from, to);
        site.exits(2, "status --check");
        assert_eq!(site.exits(3, "risk --summary")[0]["not_backed_up"].as_array().unwrap().len(), 1);
        assert!(site.ok(&format!("drill {source}"))["not_checked"][0].as_str().unwrap().contains("in no backup"));
        for command in ["plan", "restore --into out"] {
            let report = site.ok(&format!("{command} {source}"));
            assert!(report["warnings"][0].as_str().unwrap().contains("in no backup"), "{report:#}");
        }
        back_up();
        site.ok("status --check");
    }
}
