//! Single files of a tree: finding them, loading only their media, and getting round damage to them.

use std::fs;

use serde_json::json;

use crate::support::site::{PROGRAM, damage_object, edit, find};
use crate::support::tree::{Home, SINGLE_FILES, assert_same, noise, picture};

#[test]
fn find_lists_versions_and_a_path_needs_only_its_own_media() {
    let home = Home::new("", "");
    home.put("docs/Budget.ods", "one");
    home.backup("full");
    home.put("other", "x");
    home.backup("incremental");
    home.put("docs/Budget.ods", "three");
    home.backup("incremental");
    home.backup("full");
    home.shell("rm home/docs/Budget.ods");
    home.backup("incremental");
    let labels = [1, 2, 3, 4].map(|set| home.site.label(set));
    home.shell("rm -r state");
    home.site.ok("media scan");

    for pattern in ["Budget", "*.ods", "docs/*", "-i budget", "docs/Bud"] {
        let found = home.site.ok(&format!("find {pattern}"));
        let versions: Vec<_> = found
            .as_array()
            .unwrap()
            .iter()
            .map(|version| json!([version["generation"], version["type"], version["media"]]))
            .collect();
        assert_eq!(
            json!(versions),
            json!([[1, "file", [labels[0]]], [3, "file", [labels[2], labels[3]]], [5, "deleted", []]]),
            "{pattern}"
        );
    }
    assert_eq!(home.site.ok("find budget"), json!([]));
    home.site.fails("restore home --path home/docs/Budget.ods --into out", "has no");

    home.site.ok(&format!("media mark {} lost", labels[1]));
    for (code, arguments, medium, content) in [
        (0, "--to gen:3".to_owned(), &labels[2], "three"),
        (0, format!("--to gen:4 --without {}", labels[3]), &labels[2], "three"),
        (3, format!("--to gen:3 --without {}", labels[2]), &labels[0], "one"),
    ] {
        let report = home.restore(code, &format!("--path home/docs --accept-data-loss {arguments}"));
        assert!(!home.out("keep").exists());
        assert_eq!(report["media"], json!([medium]), "{arguments}");
        assert_eq!(fs::read_to_string(home.out("docs/Budget.ods")).unwrap(), content, "{arguments}");
    }
    assert_eq!(
        home.site.ok(&format!("plan home --path home/keep --without {}", labels[3]))["media"],
        json!([labels[0]])
    );
}

#[test]
#[ignore = "needs strace"]
fn one_file_of_a_spanned_set_is_reached_by_a_seek_on_its_volume() {
    let home = Home::new("", "volume_size = \"30M\"");
    for number in 0..40 {
        home.put(&format!("f{number:02}"), noise(number, 1 << 20));
    }
    let media = home.site.ok("backup home")["media"].clone();
    assert_eq!(media.as_array().unwrap().len(), 2);
    fs::remove_file(home.site.path(&format!("media/{}.bkf", media[1].as_str().unwrap()))).unwrap();
    home.site.exits(3, "plan home");
    assert_eq!(home.site.ok("plan home --path home/f26")["media"], json!([media[0]]));

    let mut strace = home.site.program("strace");
    strace.args(["-f", "-o", "trace", "-e", "trace=pread64", "-P"]).arg(home.site.medium(1));
    strace.args([PROGRAM, "restore", "home", "--path", "home/f26", "--into", "out"]);
    assert!(strace.output().unwrap().status.success());
    let trace = fs::read_to_string(home.site.path("trace")).unwrap();
    let bytes_read: u64 = trace.lines().filter_map(|line| line.rsplit("= ").next()?.parse::<u64>().ok()).sum();
    assert!((1 << 20..8 << 20).contains(&bytes_read), "{bytes_read}");
    assert!(fs::read(home.out("f26")).unwrap() == noise(26, 1 << 20));
}

#[test]
fn damage_costs_one_file_which_another_set_may_have() {
    let home = Home::new("", SINGLE_FILES);
    for name in ["early", "late"] {
        home.put(name, noise(name.len() as u64, 9000));
    }
    home.backup("full");
    home.put("fresh", noise(9, 9000));
    let mut expected = home.backup("full");
    damage_object(&home.site.medium(2), "early.zst");
    let report = home.restore(0, "");
    assert_same(&picture(&home.out("")), &expected);
    assert_eq!(report["incidents"].as_array().unwrap().len(), 1);
    assert_eq!(home.site.ok("sets")[1]["state"], "damaged");
    assert_eq!(home.site.ok("plan home")["media"], json!([home.site.label(2), home.site.label(1)]));

    // This time the damage is in the block that describes a file, and no other set has that file.
    edit(&home.site.medium(2), |bytes| {
        let block = find(bytes, b"f\0r\0e\0s\0h\0").unwrap() / 1024 * 1024;
        bytes[block..block + 1024].fill(0);
    });
    let refused = home.restore(1, "");
    assert!(refused["lost_files"]["files"][0]["path"].as_str().unwrap().ends_with("fresh"));
    assert!(!home.out("").exists());
    assert_eq!(home.site.exits(3, "plan home")["lost_files"]["count"], 1);
    expected.remove("/fresh");
    assert_same(&home.restored(3, "--accept-data-loss"), &expected);
}

#[test]
fn a_missing_listing_comes_from_its_medium() {
    let home = Home::new("", "");
    home.backup("full");
    home.put("two", "2");
    let expected = home.backup("incremental");
    home.shell("for listing in state/listings/home/*.zst; do echo junk >$listing; done");
    assert_same(&home.restored(0, ""), &expected);
    home.shell("for listing in state/listings/home/*.zst; do echo junk >$listing; done; rm home/two");
    let expected = home.backup("incremental");
    assert_same(&home.restored(0, ""), &expected);
    home.shell("rm -r state/listings");
    home.put("three", "3");
    home.backup("copy");
    home.site.ok("media scan");
    home.site.fails("backup home --type differential", "listing");
    let expected = home.backup("full");
    assert_same(&home.restored(0, ""), &expected);
}
