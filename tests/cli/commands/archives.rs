//! Tests of `ls`, `extract` and `export`, on our own media and on media that other programs wrote.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::support::site::{Site, damage_object, edit, find};

/// Extracts a medium like a reader that knows only the MTF specification.
///
/// The data of each FILE block goes to `into/VOLUME/FOLDER/NAME`.
pub fn extract_as_others_do(medium: &Path, into: &Path) {
    let bytes = fs::read(medium).unwrap();
    let u16_at = |at: usize| usize::from(u16::from_le_bytes([bytes[at], bytes[at + 1]]));
    let mut block = 0;
    let mut volume = String::new();
    let mut folder = String::new();
    while block < bytes.len() {
        // A string field has the size of its UTF-16 text, and then the offset of that text in the block.
        let string_field = |field: usize| {
            let size = u16_at(block + field);
            let start = block + u16_at(block + field + 2);
            let units: Vec<u16> = (start..start + size).step_by(2).map(|at| u16_at(at) as u16).collect();
            String::from_utf16(&units).unwrap()
        };
        match &bytes[block..block + 4] {
            b"SFMB" => {
                block += 1024;
                continue;
            }
            b"VOLB" => volume = string_field(56),
            b"DIRB" => folder = string_field(80).replace('\0', "/"),
            _ => {}
        }
        let mut stream = block + u16_at(block + 8);
        loop {
            let id = &bytes[stream..stream + 4];
            let length = u16_at(stream + 8) + (u16_at(stream + 10) << 16);
            let data_start = stream + 22;
            let data_end = data_start + length;
            if id == b"STAN" {
                let folder = into.join(&volume).join(&folder);
                fs::create_dir_all(&folder).unwrap();
                fs::write(folder.join(string_field(84)), &bytes[data_start..data_end]).unwrap();
            }
            stream = data_end.next_multiple_of(4);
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
        assert_eq!(listed["path"], "mail/set-1/databases/priv.db");
        assert_eq!(listed["size"], json!(original.len()));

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
    let report = site.exits(3, &format!("{extract} --overwrite"));
    let sizes = site.program("find").args(["out", "-type", "f", "-printf", "%s\n"]).output().unwrap().stdout;
    let written: u64 = String::from_utf8(sizes).unwrap().lines().map(|size| size.parse::<u64>().unwrap()).sum();
    assert_eq!(report["bytes"], written);
    assert_eq!(site.files("outside"), [""; 0]);
    site.fails("ls lastset.toml", "no Microsoft Tape Format");
}

fn samples() -> PathBuf {
    Path::new(&std::env::var_os("LASTSET_SAMPLES").expect("set LASTSET_SAMPLES to the samples folder")).join("mtf")
}

/// Returns the name of each sample file, with the section of the samples' README that describes it.
fn sample_descriptions() -> Vec<(String, String)> {
    let readme = fs::read_to_string(samples().join("README.md")).unwrap();
    let sections = readme.split("\n### ").skip(1).map(|section| section.split_once('\n').unwrap());
    sections.map(|(name, text)| (name.to_owned(), text.to_owned())).collect()
}

fn sha256(site: &Site, path: &Path) -> String {
    let output = site.program("sha256sum").arg(path).output().unwrap();
    String::from_utf8(output.stdout).unwrap().chars().take(64).collect()
}

fn text_of(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Formats a block of `ls --json` as the samples' README does: its offset, its id, and each stream with its length.
fn block_line(block: &Value) -> String {
    let mut line = format!("{} {}", block["offset"], text_of(&block["id"]));
    for stream in block["streams"].as_array().unwrap() {
        line += &format!(" {}({})", text_of(&stream["id"]), stream["length"]);
    }
    line
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_sql_server_backups_list_and_dump_as_described() {
    let files: Vec<_> = sample_descriptions().into_iter().filter(|(name, _)| name.starts_with("sql")).collect();
    assert_eq!(files.len(), 8);
    for (name, text) in files {
        let site = Site::empty();
        let path = samples().join(&name);
        let listing = site.ok(&format!("ls {}", path.display()));
        let tape = &listing["media"][0];
        let set = &listing["sets"][0];
        let attributes = if set["type"] == "full" { "0x4" } else { "0x8" };
        let written: String = text_of(&set["written"]).replace('T', " ").chars().take(19).collect();
        let field = |key: &str| text_of(&set[key]);
        for fact in [
            format!("software ({:#x}): {}`", tape["vendor"].as_u64().unwrap(), text_of(&tape["software"])),
            format!("family {:#010x}, sequence {}", tape["family"].as_u64().unwrap(), tape["sequence"]),
            format!("attributes {attributes}, name \"{}\", user `{}`", field("name"), field("user")),
            format!("date {written}, zone"),
            format!(
                "software {}\n- VOLB: device `{}`, machine `{}`",
                field("software_version"),
                field("device"),
                field("machine")
            ),
        ] {
            assert!(text.contains(&fact), "{name}: {fact}");
        }
        let expected: Vec<&str> = text
            .lines()
            .filter(|line| line.split_whitespace().nth(1).is_some_and(|id| id.starts_with("MS")))
            .map(|line| line.trim().split(" SPAD").next().unwrap())
            .collect();
        let listed: Vec<String> = set["blocks"].as_array().unwrap().iter().map(block_line).collect();
        assert_eq!(listed, expected, "{name}");

        site.ok(&format!("extract {} --into out", path.display()));
        let dumped: Vec<String> =
            site.files("out/set-1").iter().map(|file| sha256(&site, &site.path("out/set-1").join(file))).collect();
        for line in text.lines().filter(|line| line.contains(" data at ")) {
            assert!(dumped.iter().any(|hash| line.ends_with(hash)), "{name}: {line}");
        }
    }
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_synthetic_archives_list_and_extract_as_described() {
    let files: Vec<_> = sample_descriptions().into_iter().filter(|(name, _)| name.starts_with("synthetic/")).collect();
    assert_eq!(files.len(), 10);
    for (name, text) in files {
        let site = Site::empty();
        let path = samples().join(&name);
        let code = if name.ends_with("cfil.bkf") { 3 } else { 0 };
        let listing = site.exits(code, &format!("ls {}", path.display()));
        site.exits(code, &format!("extract {} --into out", path.display()));
        let mut extracted = Vec::new();
        for set in listing["sets"].as_array().unwrap() {
            for file in set["files"].as_array().unwrap() {
                assert_eq!(file["modified"], "2017-05-18T04:18:19Z");
                let file_path = text_of(&file["path"]);
                let digest = sha256(&site, &site.path("out").join(file_path));
                let size = file["size"].as_u64().unwrap();
                extracted.push(format!("{digest} {size:>5} {file_path}"));
            }
        }
        let expected: Vec<&str> = text.lines().filter(|line| line.contains(" C:/")).collect();
        assert_eq!(extracted, expected, "{name}");
    }
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_the_nested_sample_shows_no_ghost_after_damage() {
    let site = Site::empty();
    fs::write(site.path("m.bkf"), fs::read(samples().join("synthetic/nested-bkf.bkf")).unwrap()).unwrap();
    edit(&site.path("m.bkf"), |bytes| {
        let at = find(bytes, b"FILE").unwrap();
        bytes[at] = 0;
    });
    assert_eq!(site.exits(3, "extract m.bkf --into out")["files"], 1);
    assert_eq!(site.files("out"), ["C:"]);
    assert_eq!(site.files("out/C:"), ["d"]);
    assert_eq!(site.files("out/C:/d"), ["z"]);
}
