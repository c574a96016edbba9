//! Bundles: what other programs and `extract` make of them, and what damage to one costs.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::pools::encryption::encrypt;
use crate::support::site::{edit, find, utf16};
use crate::support::tree::{Home, Picture, assert_same, damage_content, names, noise, picture};

/// Where `extract --into FOLDER` puts a path of the tree from this set.
fn extracted(home: &Home, folder: &str, set: u32, relative: &str) -> PathBuf {
    home.site.path(&format!("{folder}/home/set-{set}/files{}", home.at(relative).display()))
}

/// Tar keeps times to the second.
fn without_nanoseconds(picture: Picture) -> Picture {
    let strip = |line: String| {
        let words: Vec<&str> = line.split(' ').collect();
        [&words[..4], &words[5..]].concat().join(" ")
    };
    picture.into_iter().map(|(path, line)| (path, strip(line))).collect()
}

#[test]
#[ignore = "needs root, age and zstd"]
fn age_zstd_and_tar_give_the_tree_back() {
    let home = Home::new("", "");
    encrypt(&home.site, "");
    home.add_oddities();
    // No tar can make a path that long, and a link to a link is only a second link there.
    home.shell("cd home/odd; rm -r ddd* link2");
    home.put("large", noise(1, 9 << 20));
    home.put(&format!("{0}/{0}", "long".repeat(40)), "name");
    let expected = home.backup("full");

    // With no key, the stored files come out as any other reader of MTF gives them.
    home.site.ok("extract media/home-0001-full.bkf --into stored");
    home.shell(
        "mkdir out; for bundle in stored/home/set-1/item-0/bundles/*; do age -d -i key $bundle; done |
         zstd -d | tar x --ignore-zeros --xattrs --xattrs-include='*' --numeric-owner -C out",
    );
    let found = picture(&home.site.path(&format!("out/files{}", home.at("").display())));
    assert_same(&without_nanoseconds(found), &without_nanoseconds(expected));
}

#[test]
fn ls_extract_and_export_show_single_files() {
    let home = Home::new("", "");
    home.put("large", noise(1, 9 << 20));
    home.put("one", noise(2, 5000));
    home.put("two", noise(2, 5000));
    home.shell("truncate -s 3M home/sparse; echo data >>home/sparse; truncate -s 5M home/sparse");
    home.backup("full");
    let files = home.site.ok("ls media/home-0001-full.bkf")["sets"][0]["files"].clone();
    let size_of = |files: &Value, name: &str| {
        let is_it = |file: &&Value| file["path"].as_str().unwrap().ends_with(&format!("/home/{name}"));
        let file = files.as_array().unwrap().iter().find(is_it).unwrap();
        json!([file["size"], file["flaw"]["kind"]])
    };
    assert_eq!(size_of(&files, "large"), json!([9 << 20, null]));
    assert_eq!(size_of(&files, "two"), json!([5000, null]));
    assert_eq!(size_of(&files, "sparse"), json!([5 << 20, null]));
    assert!(!files.to_string().contains("bundles"));

    home.site.ok("extract media/home-0001-full.bkf --into plain");
    let tar = home.site.command("export media/home-0001-full.bkf").output().unwrap();
    fs::write(home.site.path("export.tar"), tar.stdout).unwrap();
    home.shell("mkdir exported; tar xf export.tar -C exported");
    for folder in ["plain", "exported"] {
        home.shell(&format!("diff -r home {}", extracted(&home, folder, 1, "").display()));
    }

    home.patch("large", 0, b"new");
    home.shell("mv home/one home/renamed; echo new >home/new");
    home.backup("incremental");
    let files = home.site.ok("ls media/home-0002-incremental.bkf")["sets"][0]["files"].clone();
    assert_eq!(size_of(&files, "renamed"), json!([5000, "in_earlier_sets"]));
    let report = home.site.exits(3, "extract media/home-0002-incremental.bkf --into plain");
    assert_eq!(report["problems"].as_array().unwrap().len(), 2, "{report:#}");
    assert_eq!(fs::read_dir(extracted(&home, "plain", 2, "")).unwrap().count(), 1);
}

#[test]
fn a_damaged_bundle_gives_the_files_that_pass_their_digests() {
    for is_found_by_verify in [true, false] {
        let home = Home::new("", "");
        for number in 0..5 {
            home.put(&format!("f{number}"), noise(number, 300_000));
        }
        home.put("large", noise(9, 5 << 20));
        let mut expected = home.backup("full");
        damage_content(&home.site.medium(1), &noise(2, 300_000)[150_000..]);
        if is_found_by_verify {
            assert!(home.site.exits(3, "verify").to_string().contains("1 bundle of files"));
            assert_eq!(home.site.exits(3, "plan home")["lost_files"]["count"], 6);
            // The damage is in a file that is not asked for.
            home.restore(0, "--path home/f3");
        }
        assert_eq!(names(&home.restore(1, "")["lost_files"]), ["f2"]);
        expected.remove("/f2");
        assert_same(&home.restored(3, "--accept-data-loss"), &expected);

        home.site.exits(3, "extract media/home-0001-full.bkf --into plain");
        assert!(fs::read(extracted(&home, "plain", 1, "f1.damaged")).unwrap() == noise(1, 300_000));
        assert!(fs::read(extracted(&home, "plain", 1, "large")).unwrap() == noise(9, 5 << 20));
    }
}

#[test]
fn two_fulls_that_are_damaged_in_different_parts_of_a_large_file_give_all_of_it() {
    let home = Home::new("", "");
    let large = noise(1, 10 << 20);
    home.put("large", &large);
    home.backup("full");
    let expected = home.backup("full");
    damage_content(&home.site.medium(1), &large[1_000_000..]);
    edit(&home.site.medium(2), |bytes| {
        let block = find(bytes, &utf16(".tar.zst.000003")).unwrap() / 1024 * 1024;
        bytes[block..block + 1024].fill(0);
    });
    assert_same(&home.restored(0, ""), &expected);

    home.site.exits(3, "extract media/home-0002-full.bkf --into plain");
    assert!(fs::read(extracted(&home, "plain", 2, "large.damaged")).unwrap()[..1 << 20] == large[..1 << 20]);
}
