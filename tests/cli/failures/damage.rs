//! Tests that try every kind of damage at every place of a medium.
//!
//! A restore has to give the right data, or report exactly what is lost. Damage to tapes is tested in `pools/tape.rs`.

use std::fs;

use serde_json::json;

use crate::support::site::{Site, damage_object, edit, find, utf16};

/// Returns the offset at which to damage a place. A place is the id of an MTF block, the name of a file, or `NAME data`
/// for the contents of that file.
fn offset_of(medium: &[u8], place: &str) -> usize {
    if let Some(file) = place.strip_suffix(" data") {
        let stream = (offset_of(medium, file)..).find(|at| medium[*at..].starts_with(b"STAN")).unwrap();
        return stream + 60;
    }
    let block = (0..medium.len()).step_by(1024).find(|at| medium[*at..].starts_with(place.as_bytes()));
    match block {
        Some(start) => start + 30,
        None => find(medium, &utf16(place)).unwrap(),
    }
}

/// Returns a copy of a medium with one kind of damage at an offset.
fn damaged(medium: &[u8], kind: &str, at: usize) -> Vec<u8> {
    let mut bytes = medium.to_vec();
    let end = bytes.len().min(at + 4096);
    match kind {
        "flip" => bytes[at] ^= 4,
        "zeros" => bytes[at..end].fill(0),
        "noise" => fastrand::Rng::with_seed(at as u64).fill(&mut bytes[at..end]),
        "cut" => bytes.truncate(at),
        "splice" => {
            bytes.drain(at..at + 100);
        }
        _ => unreachable!("{kind}"),
    }
    bytes
}

/// Damages the medium of set 2 in every way, and checks `restore` and `verify` each time. No other set holds
/// generation 2.
///
/// `read` returns the bytes of the medium with a given label, and `replace` overwrites them.
pub fn matrix(site: &Site, has_parity: bool, read: impl Fn(&str) -> Vec<u8>, replace: impl Fn(&str, &[u8])) {
    let first_contents = site.step("backup mail");
    let second_contents = site.step("backup mail");
    let label = site.label(2);
    let catalog = fs::read(site.path("state/catalog.db")).unwrap();
    let sound = read(&label);
    let reset = || {
        let _ = fs::remove_dir_all(site.path("out"));
        let _ = fs::remove_dir_all(site.path("state/staging"));
        fs::write(site.path("state/catalog.db"), &catalog).unwrap();
    };
    let mut partial_restores = 0;
    let places = [
        "TAPE",
        "SSET",
        "DIRB",
        "priv.db",
        "priv.db data",
        "0.json data",
        "02.log",
        "02.log data",
        "manifest.json data",
        "ESET",
    ];
    for place in places {
        for kind in ["flip", "zeros", "noise", "cut", "splice"] {
            let case = format!("{kind} at {place}");
            replace(&label, &damaged(&sound, kind, offset_of(&sound, place)));
            reset();
            let (code, report) = site.run("restore mail --into out --accept-data-loss");
            let expected = if code == 0 { &second_contents } else { &first_contents };
            assert_eq!(&site.contents("out"), expected, "{case}: {report:#}");
            if code != 0 {
                assert_eq!(code, 3, "{case}");
                assert_eq!(report["gaps"][0]["first"], json!(2), "{case}");
                assert_eq!(report["gaps"][0]["media"], json!([label]), "{case}");
                // Parity has to repair all damage that leaves the length of the medium as it was.
                assert!(!has_parity || matches!(kind, "cut" | "splice"), "{case}");
                partial_restores += 1;
            }
            reset();
            let (code, report) = site.run(&format!("verify {label}"));
            assert_eq!(code, 3, "{case}: {report:#}");
        }
    }
    assert!(partial_restores > 4);
}

fn on_disk(pool: &str) {
    let site = Site::new("", pool);
    let path = |label: &str| site.path(&format!("media/{label}.bkf"));
    matrix(
        &site,
        pool.contains("parity"),
        |label| fs::read(path(label)).unwrap(),
        |label, bytes| fs::write(path(label), bytes).unwrap(),
    );
}

#[test]
fn compressed() {
    on_disk("");
}

#[test]
fn plain() {
    on_disk("compression = 'none'");
}

#[test]
fn with_parity() {
    on_disk("parity = '3%'");
}

#[test]
fn a_rotten_label_is_not_taken_for_that_of_another_program() {
    for length in [2, 600] {
        let site = Site::new("", "");
        let contents = site.step("backup mail");
        edit(&site.medium(1), |bytes| {
            let software = utf16("lastset ");
            let start = find(bytes, &software).unwrap();
            for byte in &mut bytes[start..start + length] {
                *byte ^= 0x55;
            }
            // The first set has a copy of the label.
            let set = find(bytes, b"SSET").unwrap();
            bytes[set..set + 100].fill(0);
        });
        assert_eq!(site.exits(3, "verify")["media"][0]["result"], "damaged");
        assert_eq!(site.restored(0, ""), contents);
    }
}

#[test]
fn verify_says_that_the_damage_of_a_file_that_was_put_back_is_still_on_record() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.shell("cp media/mail-0001-full.bkf sound");
    damage_object(&site.medium(1), "priv.db");
    site.exits(3, "verify");
    site.shell("cp sound media/mail-0001-full.bkf");
    assert!(site.ok("verify")["media"][0]["problems"].to_string().contains("media mark mail-0001-full good"));
    site.ok("media mark mail-0001-full good");
    assert_eq!(site.ok("verify")["media"][0]["problems"], json!([]));
}

#[test]
fn no_scan_is_advised_that_would_bring_back_a_damaged_file() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.shell("cp -r media spare");
    damage_object(&site.medium(1), "priv.db");
    site.exits(3, "verify");
    site.ok("media scan spare");
    site.ok("media mark mail-0001-full good");
    assert_eq!(site.ok("restore mail --into out")["warnings"], json!([]));
    assert!(site.ok("media scan")["warnings"].to_string().contains("lastset verify mail-0001-full"));
}
