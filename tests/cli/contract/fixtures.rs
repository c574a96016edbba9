//! Tests that this version restores what each released version stored. Those fixtures are never changed.
//!
//! With `LASTSET_BLESS` set, the tests write the fixtures of the current version if it has none yet.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::engines::conformance::{Subject, storage_group};
use crate::pools::encryption::encrypt;
use crate::support::cluster::Cluster;
use crate::support::site::{Site, edit};
use crate::support::tree::Home;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// The digest of each file below `out`, by path. A server's settings are left out, since they name the copy's folder.
type Digests = BTreeMap<String, String>;

/// A note from one step of a restore to the next, which is no part of what was restored.
const PLACEMENT: &str = "out/lastset_wal/placement.json";

#[derive(serde::Serialize, serde::Deserialize)]
struct Expected {
    source: String,
    /// The exit code of a restore that reaches its target.
    code: i32,
    /// Three restore targets, each with its digests: set 2 in the plain pool, set 4 in the pool with parity and
    /// encryption, and the newest point, which is in the live logs if `roll` works for the engine.
    points: [(String, Digests); 3],
}

fn restored_digests(site: &Site, code: i32, arguments: &str) -> Digests {
    let _ = fs::remove_dir_all(site.path("out"));
    site.exits(code, &format!("restore {arguments} --into out --identity key"));
    let found = site.program("find").args(["out", "-type", "f", "!", "-name", "*.conf"]).output().unwrap();
    let names = String::from_utf8(found.stdout).unwrap();
    let mut digests = Digests::new();
    for name in names.lines().filter(|name| *name != PLACEMENT) {
        let digest = blake3::hash(&fs::read(site.path(name)).unwrap());
        digests.insert(name.to_owned(), digest.to_hex()[..16].to_owned());
    }
    digests
}

/// Backs up the subject, begins a restore, and packs the site into `archive` with the digests to expect.
fn make_fixture(mut subject: impl Subject, archive: &Path) {
    let source = subject.source();
    let code = subject.done();
    let mut states = Vec::new();
    encrypt(subject.site(), "");
    let config = fs::read_to_string(subject.site().path("lastset.toml")).unwrap();
    let sealed = "[pools.sealed]\nkind = 'disk'\npath = 'sealed'\nparity = '3%'\nrecipients";
    fs::write(subject.site().path("lastset.toml"), config.replace("recipients", sealed)).unwrap();
    subject.site().ok("init");
    for pool in ["disk", "sealed"] {
        for kind in ["full", "incremental"] {
            states.push(subject.change());
            subject.site().ok(&format!("backup {source} --pool {pool} --type {kind}"));
        }
    }
    states.push(subject.change());
    let site = subject.site();
    let restore_point = |target: &str, state: &str| {
        let digests = restored_digests(site, code, &format!("{source} --to {target}"));
        assert_eq!(subject.copy(), state);
        (target.to_owned(), digests)
    };
    let (_, roll) = site.run(&format!("roll {source}"));
    let plain = restore_point("set:2", &states[1]);
    let encrypted = restore_point("set:4", &states[3]);
    let newest = match roll["generation"].as_u64() {
        Some(number) => restore_point(&format!("gen:{number}"), &states[4]),
        // No generation was closed, so the last change cannot be restored.
        None => restore_point("latest", &states[3]),
    };
    site.ok(&format!("restore {source} --set 1 --to set:2 --into out --overwrite"));
    let expected = Expected { source: source.to_owned(), code, points: [plain, encrypted, newest] };
    fs::write(site.path("expected.json"), serde_json::to_vec(&expected).unwrap()).unwrap();
    let kept = ["expected.json", "lastset.toml", "key", "state", "media", "sealed", "data", "mdb"]
        .into_iter()
        .filter(|name| site.path(name).exists());
    fs::create_dir_all(archive.parent().unwrap()).unwrap();
    let mut tar = site.program("tar");
    tar.args(["--exclude=reports", "-Izstd -19 --long", "-cf"]).arg(archive).args(kept);
    assert!(tar.status().unwrap().success());
}

/// Restores each point of a fixture with its own catalog, and then the points on media with a rebuilt one.
fn check_fixture(archive: &Path) {
    let site = Site::empty();
    assert!(site.program("tar").arg("-xf").arg(archive).status().unwrap().success());
    let Expected { source, code, mut points } =
        serde_json::from_slice(&fs::read(site.path("expected.json")).unwrap()).unwrap();
    for (_, digests) in &mut points {
        digests.remove(PLACEMENT);
    }
    let assert_restores = |(target, digests): &(String, Digests)| {
        let restored = restored_digests(&site, code, &format!("{source} --to {target}"));
        assert!(restored == *digests, "{target}");
    };

    // With the medium of set 1 away, the unfinished restore can only go on from what its `restore.env` lists.
    let first = site.medium(1);
    fs::rename(&first, site.path("away")).unwrap();
    let (_, at_set_2) = &points[0];
    assert!(restored_digests(&site, code, &format!("{source} --set 2 --last-backup-set")) == *at_set_2);
    fs::rename(site.path("away"), &first).unwrap();
    site.ok("verify");
    for point in &points {
        assert_restores(point);
    }
    if site.path("data").exists() {
        site.insert("priv", 1, 1);
        site.ok("backup mail --type incremental --pool disk");
        assert_eq!(site.restored(0, "--identity key"), site.contents("data"));
    }

    edit(&site.path(&format!("sealed/{}.bkf", site.label(3))), |bytes| bytes[3000..9000].fill(0));
    fs::remove_dir_all(site.path("state")).unwrap();
    site.run("media scan");
    for point in &points[..2] {
        assert_restores(point);
    }
    assert!(site.event_numbers().contains(&1036));
}

fn every_version<S: Subject>(engine: &str, subject: impl Fn() -> S) {
    let archive = |version: PathBuf| version.join(format!("{engine}.tar.zst"));
    let own = archive(Path::new(FIXTURES).join(env!("CARGO_PKG_VERSION")));
    if std::env::var_os("LASTSET_BLESS").is_some() && !own.exists() {
        make_fixture(subject(), &own);
    }
    assert!(own.exists(), "this version has no fixtures yet");
    for version in fs::read_dir(FIXTURES).unwrap() {
        check_fixture(&archive(version.unwrap().path()));
    }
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
        for name in ["template0", "template1"] {
            cluster.sql(&format!("DROP DATABASE {name}"));
        }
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
