//! Content that a set or its chain has is not stored again, and every chain still restores it.

use std::fs;

use serde_json::json;

use crate::commands::verify_heal_copy::SECOND_POOL;
use crate::support::site::{PROGRAM, parse};
use crate::support::tree::{Home, SINGLE_FILES, assert_same, noise, picture};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

fn size_of_set(home: &Home, set: usize) -> u64 {
    fs::metadata(home.site.medium(set)).unwrap().len()
}

#[test]
fn a_change_costs_what_is_new_and_every_point_restores_on_a_bare_machine() {
    let home = Home::new("", "");
    for number in 0..4 {
        home.put(&format!("photos/{number}"), noise(number, 200_000));
    }
    home.put("image", noise(5, 14 << 20));
    let mut pictures = vec![home.backup("full")];
    for (change, most) in [
        ("mv photos Photos", 50 * KIB),
        ("chmod -R g+w .", 50 * KIB),
        ("cp -r Photos copies; cp image clone", 50 * KIB),
        ("printf x | dd of=image bs=1 seek=9000000 conv=notrunc", 4 * MIB),
        ("echo more >>image; mv image moved", 2 * MIB),
        ("(echo first; cat moved) >shifted", 4 * MIB),
    ] {
        home.shell(&format!("cd home; {change}"));
        pictures.push(home.backup("incremental"));
        assert!(size_of_set(&home, pictures.len()) < most, "{change}: {}", size_of_set(&home, pictures.len()));
    }
    pictures.push(home.backup("differential"));
    assert!(size_of_set(&home, 8) < 8 * MIB);

    home.shell("rm -r state");
    home.site.ok("media scan");
    for set in [2, 5, 7, 8] {
        assert_same(&home.restored(0, &format!("--to set:{set}")), &pictures[set - 1]);
    }
    let full = home.site.label(1);
    assert_eq!(home.restore(0, "--to set:2 --path home/Photos/1")["media"], json!([full]));
    assert!(fs::read(home.out("Photos/1")).unwrap() == noise(1, 200_000));
    let found = home.site.ok("find Photos/1");
    assert_eq!(found[0]["sets"], json!([2]));
    assert_eq!(found[0]["media"], json!([full]));
}

#[test]
fn a_full_stores_equal_files_once_and_needs_no_other_set() {
    let home = Home::new("", "");
    for name in ["a", "b", "c"] {
        home.put(&format!("{name}/small"), noise(1, 300_000));
        home.put(&format!("{name}/large"), noise(2, 9 << 20));
    }
    // It begins like the others, and so is read twice.
    home.patch("c/large", 8_900_000, b"other");
    home.backup("full");
    let expected = home.backup("full");
    assert!((18 * MIB..19 * MIB).contains(&size_of_set(&home, 2)), "{}", size_of_set(&home, 2));
    fs::remove_file(home.site.medium(1)).unwrap();
    assert_same(&home.restored(0, ""), &expected);
}

#[test]
fn a_content_that_was_away_for_a_copy_is_stored_again() {
    let home = Home::new("", "");
    home.put("file", noise(1, 50_000));
    home.put("stays", noise(2, 50_000));
    home.backup("full");
    home.shell("mv home/file away");
    home.backup("copy");
    home.shell("mv away home/back; mv home/stays home/renamed");
    let expected = home.backup("incremental");
    assert!(size_of_set(&home, 3) < 90 * KIB);
    // The incremental counts from the full, and has to fit the copy as well.
    assert_same(&home.restored(0, &format!("--without {}", home.site.label(1))), &expected);
}

#[test]
fn a_chain_may_mix_both_layouts() {
    let home = Home::new("", &format!("{SECOND_POOL}\n{SINGLE_FILES}"));
    home.put("small", noise(1, 50_000));
    home.put("large", noise(2, 6 << 20));
    home.site.ok("backup home --pool usb");
    home.shell("cd home; mv small renamed; echo more >>large");
    home.site.ok("backup home --pool disk --type incremental");
    assert!(size_of_set(&home, 2) < 2 * MIB);
    assert_same(&home.restored(0, ""), &home.picture());

    // Without bundles, each file that has changed is stored whole.
    home.shell("mv home/large home/moved");
    assert!(home.site.ok("backup home --pool usb --type incremental")["bytes_stored"].as_u64() > Some(6 * MIB));
    assert_same(&home.restored(0, ""), &home.picture());
}

#[test]
fn a_restore_set_by_set_joins_the_chunks_in_any_order() {
    let home = Home::new("", "");
    home.put("large", noise(1, 5 << 20));
    home.put("small", noise(2, 5000));
    home.backup("full");
    home.patch("large", 100, b"new");
    home.shell("mv home/small home/renamed");
    let expected = home.backup("incremental");
    home.site.ok("restore home --set 2 --into out");
    home.site.ok("restore home --set 1 --last-backup-set");
    assert_same(&picture(&home.out("")), &expected);

    home.shell("rm -r out");
    home.site.ok("restore home --set 1 --into out --path home/renamed");
    home.site.ok("restore home --set 2 --last-backup-set");
    assert_eq!(picture(&home.out("")).len(), 2);
    assert!(fs::read(home.out("renamed")).unwrap() == noise(2, 5000));
}

#[test]
#[ignore = "needs strace"]
fn a_file_that_fails_when_it_is_read_a_second_time_is_not_stored_as_zeros() {
    let home = Home::new("", "");
    for name in ["first", "second"] {
        home.put(name, noise(1, 9 << 20));
    }
    home.patch("second", 8_900_000, b"other");
    let mut strace = home.site.program("strace");
    strace.args(["-f", "-o", "trace", "-e", "inject=pread64:error=EIO:when=3", "-P"]).arg(home.at("second"));
    let (code, report) = parse(&strace.args([PROGRAM, "backup", "home", "--json"]).output().unwrap());
    assert_eq!(code, 3, "{report:#}");
    assert!(!home.site.ok("ls media/home-0001-full.bkf").to_string().contains("second"));
}
