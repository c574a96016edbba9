//! `ls`, `extract` and `export`, on our media and on other programs'.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::support::site::{Site, damage_object, edit};

/// As a reader does that knows only the specification: the data of each FILE, below its volume and its folder.
pub fn extract_as_others_do(medium: &Path, into: &Path) {
    let bytes = fs::read(medium).unwrap();
    let word = |at: usize| usize::from(u16::from_le_bytes([bytes[at], bytes[at + 1]]));
    let (mut block, mut volume, mut folder) = (0, String::new(), String::new());
    while block < bytes.len() {
        let text = |field: usize| {
            String::from_utf16(&Vec::from_iter(
                (0..word(block + field)).step_by(2).map(|at| word(block + word(block + field + 2) + at) as u16),
            ))
            .unwrap()
        };
        match &bytes[block..block + 4] {
            b"SFMB" => {
                block += 1024;
                continue;
            }
            b"VOLB" => volume = text(56),
            b"DIRB" => folder = text(80).replace('\0', "/"),
            _ => {}
        }
        let mut stream = block + word(block + 8);
        loop {
            let (id, end) = (&bytes[stream..stream + 4], stream + 22 + word(stream + 8) + (word(stream + 10) << 16));
            if id == b"STAN" {
                let folder = into.join(&volume).join(&folder);
                fs::create_dir_all(&folder)
                    .and_then(|()| fs::write(folder.join(text(84)), &bytes[stream + 22..end]))
                    .unwrap();
            }
            stream = end.next_multiple_of(4);
            if id == b"SPAD" {
                break;
            }
        }
        block = stream;
    }
}

#[test]
fn our_media_come_out_under_their_real_names() {
    for pool in ["", "compression = \"none\"\nvolume_size = \"2M\"", "volume_size = \"3M\""] {
        let site = Site::new("", pool);
        site.insert("priv", 1500, 4000);
        site.ok("backup mail");
        let media: String = site.files("media").iter().rev().map(|file| format!(" media/{file}")).collect();
        fs::remove_file(site.path("lastset.toml")).unwrap();
        let original = fs::read(site.path("data/priv.db")).unwrap();
        let listed = &site.ok(&format!("ls {media}"))["sets"][0]["files"][0];
        assert_eq!(
            (&listed["path"], &listed["size"]),
            (&json!("mail/set-1/databases/priv.db"), &json!(original.len()))
        );

        site.ok(&format!("extract {media} --into out"));
        fs::write(site.path("all.tar"), site.command(&format!("export {media}")).output().unwrap().stdout).unwrap();
        assert!(site.program("tar").args(["xf", "all.tar"]).status().unwrap().success());
        for folder in ["out", "."] {
            assert!(fs::read(site.path(folder).join("mail/set-1/databases/priv.db")).unwrap() == original, "{pool}");
        }
    }
}

#[test]
fn a_damaged_file_never_gets_its_real_name_and_the_rest_comes_out() {
    let site = Site::new("", "");
    site.ok("backup mail");
    damage_object(&site.medium(1), "priv.db");
    let report = site.exits(3, "extract media/mail-0001-full.bkf --into out");
    assert!(report["problems"][0].as_str().unwrap().contains("priv.db: its part from byte 0 fails its CRC"));
    assert_eq!(site.files("out/mail/set-1/databases"), ["priv.db.damaged", "pub.db"]);
}

#[test]
fn extract_follows_no_link_and_replaces_nothing_unasked() {
    let site = Site::new("", "");
    site.ok("backup mail");
    let extract = "extract media/mail-0001-full.bkf --into out";
    fs::create_dir_all(site.path("out/mail/set-1")).unwrap();
    fs::create_dir(site.path("outside")).unwrap();
    std::os::unix::fs::symlink(site.path("outside"), site.path("out/mail/set-1/databases")).unwrap();
    std::os::unix::fs::symlink(site.path("outside/file"), site.path("out/mail/set-1/manifest.json")).unwrap();
    assert!(site.exits(3, extract)["problems"].to_string().contains("--overwrite was not given"));
    site.exits(3, &format!("{extract} --overwrite"));
    assert_eq!(site.files("outside"), [""; 0]);
    site.fails("ls lastset.toml", "no Microsoft Tape Format");
}

fn samples() -> PathBuf {
    Path::new(&std::env::var_os("LASTSET_SAMPLES").expect("set LASTSET_SAMPLES to the samples folder")).join("mtf")
}

/// The sections of the samples' README that describe one file each.
fn described() -> Vec<(String, String)> {
    let readme = fs::read_to_string(samples().join("README.md")).unwrap();
    let sections = readme.split("\n### ").skip(1).map(|section| section.split_once('\n').unwrap());
    sections.map(|(name, text)| (name.to_owned(), text.to_owned())).collect()
}

fn sha256(site: &Site, path: &Path) -> String {
    String::from_utf8(site.program("sha256sum").arg(path).output().unwrap().stdout).unwrap().chars().take(64).collect()
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_sql_server_backups_list_and_dump_as_described() {
    let files: Vec<_> = described().into_iter().filter(|(name, _)| name.starts_with("sql")).collect();
    assert_eq!(files.len(), 8);
    for (name, text) in files {
        let (site, path) = (Site::empty(), samples().join(&name));
        let listing = site.ok(&format!("ls {}", path.display()));
        let (tape, set) = (&listing["media"][0], &listing["sets"][0]);
        let word = |value: &Value| value.as_str().unwrap().replace('T', " ").chars().take(19).collect::<String>();
        let plain = |key: &str| set[key].as_str().unwrap();
        for fact in [
            format!("software ({:#x}): {}`", tape["vendor"].as_u64().unwrap(), tape["software"].as_str().unwrap()),
            format!("family {:#010x}, sequence {}", tape["family"].as_u64().unwrap(), tape["sequence"]),
            format!(
                "attributes {}, name \"{}\", user `{}`",
                if set["type"] == "full" { "0x4" } else { "0x8" },
                plain("name"),
                plain("user")
            ),
            format!("date {}, zone", word(&set["written"])),
            format!(
                "software {}\n- VOLB: device `{}`, machine `{}`",
                plain("software_version"),
                plain("device"),
                plain("machine")
            ),
        ] {
            assert!(text.contains(&fact), "{name}: {fact}");
        }
        let line = |block: &Value| {
            let streams = block["streams"]
                .as_array()
                .unwrap()
                .iter()
                .map(|stream| format!(" {}({})", word_of(&stream["id"]), stream["length"]));
            format!("{} {}{}", block["offset"], word_of(&block["id"]), streams.collect::<String>())
        };
        let expected =
            text.lines().filter(|line| line.split_whitespace().nth(1).is_some_and(|id| id.starts_with("MS")));
        let expected: Vec<&str> = expected.map(|line| line.trim().split(" SPAD").next().unwrap()).collect();
        assert_eq!(set["blocks"].as_array().unwrap().iter().map(line).collect::<Vec<_>>(), expected, "{name}");

        site.ok(&format!("extract {} --into out", path.display()));
        let dumped: Vec<String> =
            site.files("out/set-1").iter().map(|file| sha256(&site, &site.path("out/set-1").join(file))).collect();
        for line in text.lines().filter(|line| line.contains(" data at ")) {
            assert!(dumped.iter().any(|hash| line.ends_with(hash)), "{name}: {line}");
        }
    }
}

fn word_of(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_synthetic_archives_list_and_extract_as_described() {
    let files: Vec<_> = described().into_iter().filter(|(name, _)| name.starts_with("synthetic/")).collect();
    assert_eq!(files.len(), 10);
    for (name, text) in files {
        let (site, path) = (Site::empty(), samples().join(&name));
        let code = if name.ends_with("cfil.bkf") { 3 } else { 0 };
        let listing = site.exits(code, &format!("ls {}", path.display()));
        site.exits(code, &format!("extract {} --into out", path.display()));
        let listed = listing["sets"].as_array().unwrap().iter().flat_map(|set| set["files"].as_array().unwrap());
        let line = |file: &Value| {
            assert_eq!(file["modified"], "2017-05-18T04:18:19Z");
            format!(
                "{} {:>5} {}",
                sha256(&site, &site.path("out").join(word_of(&file["path"]))),
                file["size"].as_u64().unwrap(),
                word_of(&file["path"])
            )
        };
        assert_eq!(
            listed.map(line).collect::<Vec<_>>(),
            text.lines().filter(|line| line.contains(" C:/")).collect::<Vec<_>>(),
            "{name}"
        );
    }
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_the_nested_sample_shows_no_ghost_after_damage() {
    let site = Site::empty();
    fs::write(site.path("m.bkf"), fs::read(samples().join("synthetic/nested-bkf.bkf")).unwrap()).unwrap();
    edit(&site.path("m.bkf"), |bytes| {
        let at = crate::support::site::find(bytes, b"FILE").unwrap();
        bytes[at] = 0;
    });
    assert_eq!(site.exits(3, "extract m.bkf --into out")["files"], 1);
    assert_eq!(
        (site.files("out"), site.files("out/C:"), site.files("out/C:/d")),
        (vec!["C:".into()], vec!["d".into()], vec!["z".to_owned()])
    );
}
