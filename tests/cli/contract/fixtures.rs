//! What each released version stored, which every later one has to restore. Those files are never changed.
//!
//! With `LASTSET_BLESS` set, a version that has none yet gets its own.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::engines::conformance::{Subject, storage_group};
use crate::support::cluster::Cluster;
use crate::support::site::{Site, edit};
use crate::support::tree::Home;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// Of each file below `out` but a server's settings, which name the place of the copy.
type Digests = BTreeMap<String, String>;

/// A note from one step of a restore to the next, which is no part of what was restored.
const PLACEMENT: &str = "out/lastset_wal/placement.json";

#[derive(serde::Serialize, serde::Deserialize)]
struct Expected {
    source: String,
    /// Of a restore that reaches its target.
    code: i32,
    /// At set 2 in the plain pool, at set 4 in the one with parity and encryption, and in the live logs.
    points: [(String, Digests); 3],
}

fn restored(site: &Site, code: i32, arguments: &str) -> Digests {
    let _ = fs::remove_dir_all(site.path("out"));
    site.exits(code, &format!("restore {arguments} --into out --identity key"));
    let names = String::from_utf8(
        site.program("find").args(["out", "-type", "f", "!", "-name", "*.conf"]).output().unwrap().stdout,
    )
    .unwrap();
    names
        .lines()
        .filter(|name| *name != PLACEMENT)
        .map(|name| (name.to_owned(), blake3::hash(&fs::read(site.path(name)).unwrap()).to_hex()[..16].to_owned()))
        .collect()
}

fn make(mut subject: impl Subject, archive: &Path) {
    let (source, code, mut states) = (subject.source(), subject.done(), Vec::new());
    crate::pools::encryption::encrypt(subject.site(), "");
    let config = fs::read_to_string(subject.site().path("lastset.toml")).unwrap();
    let sealed = "[pools.sealed]\nkind = 'disk'\npath = 'sealed'\nparity = '3%'\nrecipients";
    fs::write(subject.site().path("lastset.toml"), config.replace("recipients", sealed)).unwrap();
    subject.site().ok("init");
    for (pool, kind) in ["disk", "sealed"].iter().flat_map(|pool| ["full", "incremental"].map(|kind| (pool, kind))) {
        states.push(subject.change());
        subject.site().ok(&format!("backup {source} --pool {pool} --type {kind}"));
    }
    states.push(subject.change());
    let site = subject.site();
    let live = site.run(&format!("roll {source}")).1["generation"].as_u64().map(|number| (format!("gen:{number}"), 4));
    let points = [("set:2".to_owned(), 1), ("set:4".to_owned(), 3), live.unwrap_or(("latest".to_owned(), 3))].map(
        |(target, state)| {
            let digests = restored(site, code, &format!("{source} --to {target}"));
            assert_eq!(subject.copy(), states[state]);
            (target, digests)
        },
    );
    site.ok(&format!("restore {source} --set 1 --to set:2 --into out --overwrite"));
    fs::write(
        site.path("expected.json"),
        serde_json::to_vec(&Expected { source: source.to_owned(), code, points }).unwrap(),
    )
    .unwrap();
    let kept = ["expected.json", "lastset.toml", "key", "state", "media", "sealed", "data", "mdb"]
        .into_iter()
        .filter(|name| site.path(name).exists());
    fs::create_dir_all(archive.parent().unwrap()).unwrap();
    assert!(
        site.program("tar")
            .args(["--exclude=reports", "-Izstd -19 --long", "-cf"])
            .arg(archive)
            .args(kept)
            .status()
            .unwrap()
            .success()
    );
}

fn check(archive: &Path) {
    let site = Site::empty();
    assert!(site.program("tar").arg("-xf").arg(archive).status().unwrap().success());
    let Expected { source, code, mut points } =
        serde_json::from_slice(&fs::read(site.path("expected.json")).unwrap()).unwrap();
    for (_, digests) in &mut points {
        digests.remove(PLACEMENT);
    }
    let comes_back = |(target, digests): &(String, Digests)| {
        assert!(digests == &restored(&site, code, &format!("{source} --to {target}")), "{target}")
    };

    // Only what `restore.env` lists can stand in for set 1.
    let first = site.medium(1);
    fs::rename(&first, site.path("away")).unwrap();
    assert!(points[0].1 == restored(&site, code, &format!("{source} --set 2 --last-backup-set")));
    fs::rename(site.path("away"), &first).unwrap();
    site.ok("verify");
    points.iter().for_each(comes_back);
    if site.path("data").exists() {
        site.insert("priv", 1, 1);
        site.ok("backup mail --type incremental --pool disk");
        assert_eq!(site.restored(0, "--identity key"), site.contents("data"));
    }

    edit(&site.path(&format!("sealed/{}.bkf", site.label(3))), |bytes| bytes[3000..9000].fill(0));
    fs::remove_dir_all(site.path("state")).unwrap();
    site.run("media scan");
    points[..2].iter().for_each(comes_back);
    assert!(site.event_numbers().contains(&1036));
}

fn every_version<S: Subject>(engine: &str, subject: impl Fn() -> S) {
    let archive = |version: PathBuf| version.join(format!("{engine}.tar.zst"));
    let own = archive(Path::new(FIXTURES).join(env!("CARGO_PKG_VERSION")));
    if std::env::var_os("LASTSET_BLESS").is_some() && !own.exists() {
        make(subject(), &own);
    }
    assert!(own.exists(), "this version has no fixtures yet");
    fs::read_dir(FIXTURES).unwrap().for_each(|version| check(&archive(version.unwrap().path())));
}

#[test]
#[ignore = "needs zstd"]
fn sqlite() {
    every_version("sqlite", || Site::new("", ""));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgresql() {
    every_version("postgres", || {
        let cluster = Cluster::new("");
        cluster.sql("UPDATE pg_database SET datistemplate = false");
        ["template0", "template1"].iter().for_each(|name| drop(cluster.sql(&format!("DROP DATABASE {name}"))));
        cluster
    });
}

#[test]
#[ignore = "needs zstd"]
fn ese() {
    every_version("ese", storage_group);
}

#[test]
#[ignore = "needs zstd"]
fn files() {
    every_version("files", || Home::new("", ""));
}
