//! `inspect` on files that the real engine wrote, against the values in the samples' README.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::support::site::{Site, edit};

fn samples() -> PathBuf {
    Path::new(&std::env::var_os("LASTSET_SAMPLES").expect("set LASTSET_SAMPLES to the samples folder")).join("ese")
}

/// Returns a new site that holds the files of this sample.
pub fn unpack(name: &str) -> Site {
    let site = Site::empty();
    let archive = samples().join(format!("{name}.tar.xz"));
    let status = site.program("tar").arg("xf").arg(archive).arg("--strip-components=1").status().unwrap();
    assert!(status.success());
    site
}

fn inspect(site: &Site, code: i32, file: &str) -> Value {
    site.exits(code, &format!("inspect {}", file.replace(' ', "~")))
}

/// Returns a string without its quotes, and any other value as JSON.
fn text(value: &Value) -> String {
    match value.as_str() {
        Some(string) => string.to_owned(),
        None => value.to_string(),
    }
}

/// Formats the report on a database as the cells of its row in the README.
fn database_cells(found: &Value) -> Vec<String> {
    let pages = &found["pages"];
    let required = |end: &str| found["log_required"][end].as_u64().unwrap_or(0);
    vec![
        text(&found["state_name"]).replace(" Shutdown", ""),
        format!("{:#X}", found["revision"].as_u64().unwrap()),
        text(&found["page_size"]),
        format!("{} / {} / {}", pages["seen"], pages["uninitialized"], pages["bad"]),
        text(&found["signature"]),
        text(&found["log_signature"]),
        text(&found["last_consistent"]["position"]),
        format!("{}-{}", required("first"), required("last")),
    ]
}

/// Formats the report on a log as the cells of its row in the README.
fn log_cells(found: &Value) -> Vec<String> {
    let open_end = if found["has_open_end"] == true { ", open end" } else { "" };
    vec![
        format!("{:#X}", found["generation"].as_u64().unwrap()),
        text(&found["version"]),
        format!("{} x {}", found["sectors"], found["sector_size"]),
        text(&found["created"]),
        text(&found["previous_created"]),
        text(&found["signature"]),
        found["attached"].as_array().unwrap().len().to_string(),
        match found["accumulated"].as_str() {
            Some(sum) => format!("{} data segments, accumulated {sum}", found["used"]),
            None => format!("{} checksum records{open_end}", found["used"]),
        },
    ]
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_every_sample_gives_its_described_values() {
    let mut checked = 0;
    for section in fs::read_to_string(samples().join("README.md")).unwrap().split("\n## ").skip(1) {
        let site = unpack(section.split(".tar.xz").next().unwrap());
        for line in section.lines().filter(|line| line.starts_with("| `") || line.starts_with("- `")) {
            let found = inspect(&site, 0, line.split('`').nth(1).unwrap());
            let mut cells: Vec<&str> = line.trim_matches(['|', ' ']).split(" | ").skip(2).collect();
            cells.retain(|cell| !matches!(*cell, "old" | "new"));
            match found["kind"].as_str().unwrap() {
                "database" => assert_eq!(database_cells(&found), cells),
                "log" => assert_eq!(log_cells(&found), cells),
                _ => {
                    let checkpoint = text(&found["checkpoint"]);
                    let signature = text(&found["signature"]);
                    assert!(line.ends_with(&format!("checkpoint {checkpoint}, log signature {signature}")), "{line}");
                }
            }
            checked += 1;
        }
    }
    assert_eq!(checked, 46);
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_a_flipped_bit_in_any_used_page_is_caught() {
    let mut random = fastrand::Rng::with_seed(1);
    let catdb = "{F750E6C3-38EE-11D1-85E5-00C04FC295EE}/catdb";
    for (name, file) in [
        ("catroot-2003-two-dbs", catdb),
        ("db-4k", "index.edb"),
        ("win7-dirty", "storage.ide"),
        ("db-16k-dirty-blanked", "qmgr.db"),
        ("db-32k", "large.edb"),
    ] {
        let site = unpack(name);
        let sound = inspect(&site, 0, file);
        let size = sound["page_size"].as_u64().unwrap() as usize;
        let mut flipped = 0;
        // One bit is flipped in every used page. That includes the header, but not its shadow copy at index 1.
        edit(&site.path(file), |bytes| {
            for (index, page) in bytes.chunks_mut(size).enumerate() {
                if index == 1 || page.iter().all(|byte| *byte == 0) {
                    continue;
                }
                page[random.usize(..size)] ^= 1 << random.u8(..8);
                flipped += 1;
            }
        });
        let found = inspect(&site, 1, file);
        assert_eq!(
            found["pages"]["bad"].as_u64().unwrap() + found["pages"]["wrong_number"].as_u64().unwrap(),
            flipped,
            "{name}"
        );
        assert_eq!(found["error"]["code"], -1018);

        let site = unpack(name);
        edit(&site.path(file), |bytes| bytes.copy_within(2 * size..3 * size, 3 * size));
        assert_eq!(inspect(&site, 1, file)["problems"], json!(["page 2 has another page's number"]), "{name}");
    }
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_a_flipped_bit_in_any_used_log_sector_is_caught() {
    let mut random = fastrand::Rng::with_seed(2);
    for (name, file, size, used) in
        [("catroot-2003-two-dbs", "edb0007F.log", 512, 255), ("win81-clean", "edb.log", 4096, 101)]
    {
        let site = unpack(name);
        let sound = fs::read(site.path(file)).unwrap();
        for sector in 0..used {
            let mut bytes = sound.clone();
            let at = sector * size + random.usize(..size);
            bytes[at] ^= 1 << random.u8(..8);
            fs::write(site.path(file), bytes).unwrap();
            assert_eq!(site.run(&format!("inspect {file}")).1["error"]["code"], -1018, "{name} byte {at}");
        }
    }
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_folders_are_called_what_they_are() {
    for (name, folder) in [
        ("catroot-2003-two-dbs", "."),
        ("win7-dirty", "."),
        ("win81-clean", "."),
        ("win10-logs-only", "t1"),
        ("win10-logs-only", "."),
    ] {
        assert_eq!(inspect(&unpack(name), 0, folder)["chains"].as_array().unwrap().len(), 1, "{name}");
    }
    let mixed = inspect(&unpack("win81-mixed-signatures"), 1, ".");
    let foreign: Vec<String> = mixed["foreign"]
        .as_array()
        .unwrap()
        .iter()
        .map(|found| text(&found["file"]).replace("DIGITAL-PC's conflicted copy 2015-03-15", ""))
        .collect();
    assert_eq!(foreign, ["edb ().log", "edb.chk", "storage ().ide"]);
    assert_eq!(mixed["error"]["code"], -610);

    let forked = inspect(&unpack("win81-three-moments"), 1, ".");
    assert_eq!(
        forked["chains"][0]["forks"],
        json!(["t2/edb.log and t3/edb.log are both generation 1, and differ from sector 120 on"])
    );
    assert_eq!(forked["chains"][0]["earlier_copies"].as_array().unwrap().len(), 2);

    // Only the next log's header shows that a closed one has lost its tail.
    let site = unpack("win10-logs-only");
    edit(&site.path("t1/edb00047.log"), |bytes| bytes[300 * 4096..].fill(0));
    assert_eq!(site.fails("inspect t1", "edb00048.log follows another generation 71"), -611);
    fs::remove_file(site.path("t1/edb00047.log")).unwrap();
    assert_eq!(inspect(&site, 1, "t1")["chains"][0]["gaps"], json!([{ "first": 0x47, "last": 0x47 }]));

    let site = unpack("win7-dirty");
    fs::remove_file(site.path("edb.log")).unwrap();
    assert_eq!(site.fails("inspect .", "storage.ide is dirty and lacks generation 7"), -611);
}
