//! Every kind of damage at every place of a medium: the right data, or an exact report. Tape has its own in `tape.rs`.

use std::fs;

use serde_json::json;

use crate::support::site::{Site, find};

fn place(medium: &[u8], name: &str) -> usize {
    let utf16 = crate::support::site::utf16(name);
    let block = |id: &[u8]| (0..medium.len()).step_by(1024).find(|at| medium[*at..].starts_with(id));
    match name.strip_suffix(" data") {
        Some(name) => (place(medium, name)..).find(|at| medium[*at..].starts_with(b"STAN")).unwrap() + 60,
        None => block(name.as_bytes()).map(|at| at + 30).or_else(|| find(medium, &utf16)).unwrap(),
    }
}

/// Set 2 is the only one to hold generation 2, and `replace` puts bytes in its place.
pub fn matrix(site: &Site, has_parity: bool, read: impl Fn(&str) -> Vec<u8>, replace: impl Fn(&str, &[u8])) {
    let states = [(); 2].map(|()| site.step("backup mail"));
    let (label, catalog) = (site.label(2), fs::read(site.path("state/catalog.db")).unwrap());
    let (sound, mut short) = (read(&label), 0);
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
    for (name, kind) in
        places.into_iter().flat_map(|name| ["flip", "zeros", "noise", "cut", "splice"].map(|kind| (name, kind)))
    {
        let (mut bytes, at, case) = (sound.clone(), place(&sound, name), format!("{kind} at {name}"));
        let end = bytes.len().min(at + 4096);
        match kind {
            "flip" => bytes[at] ^= 4,
            "zeros" => bytes[at..end].fill(0),
            "noise" => fastrand::Rng::with_seed(at as u64).fill(&mut bytes[at..end]),
            "cut" => bytes.truncate(at),
            _ => drop(bytes.drain(at..at + 100)),
        }
        replace(&label, &bytes);
        let reset = || {
            let _ = ["out", "state/staging"].map(|folder| fs::remove_dir_all(site.path(folder)));
            fs::write(site.path("state/catalog.db"), &catalog).unwrap();
        };
        reset();
        let (code, report) = site.run("restore mail --into out --accept-data-loss");
        assert_eq!(site.contents("out"), states[usize::from(code == 0)], "{case}: {report:#}");
        if code != 0 {
            assert_eq!(
                (code, &report["gaps"][0]["first"], &report["gaps"][0]["media"]),
                (3, &json!(2), &json!([label])),
                "{case}"
            );
            assert!(!has_parity || matches!(kind, "cut" | "splice"), "{case}");
            short += 1;
        }
        reset();
        let (code, report) = site.run(&format!("verify {label}"));
        assert_eq!(code, 3, "{case}: {report:#}");
    }
    assert!(short > 4);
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
        crate::support::site::edit(&site.medium(1), |bytes| {
            let software = crate::support::site::utf16("lastset ");
            let start = crate::support::site::find(bytes, &software).unwrap();
            bytes[start..start + length].iter_mut().for_each(|byte| *byte ^= 0x55);
            // The first set has a copy of the label.
            let set = crate::support::site::find(bytes, b"SSET").unwrap();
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
    crate::support::site::damage_object(&site.medium(1), "priv.db");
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
    crate::support::site::damage_object(&site.medium(1), "priv.db");
    site.exits(3, "verify");
    site.ok("media scan spare");
    site.ok("media mark mail-0001-full good");
    assert_eq!(site.ok("restore mail --into out")["warnings"], json!([]));
    assert!(site.ok("media scan")["warnings"].to_string().contains("lastset verify mail-0001-full"));
}
