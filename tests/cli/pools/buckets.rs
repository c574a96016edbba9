//! Pools in S3, on a real server process.

use std::fs;
use std::process::Stdio;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::json;

use super::encryption::encrypt;
use crate::engines::conformance::{Subject, storage_group};
use crate::support::s3_server::Server;
use crate::support::site::{Site, edit, wait_until};
use crate::support::tree::{Home, noise};

/// Puts the bucket in the place of the disk pool.
fn move_to(server: &Server, site: &Site, lines: &str) {
    let config = fs::read_to_string(site.path("lastset.toml")).unwrap();
    let pool = format!("[pools.cloud]\nkind = 's3'\nbucket = 'vault'\nendpoint = '{}'\n{lines}\n", server.endpoint);
    fs::write(site.path("lastset.toml"), config.split("[pools.").next().unwrap().to_owned() + &pool).unwrap();
}

fn count(server: &Server, query: &str, element: &str) -> usize {
    String::from_utf8(server.request("GET", query, b"")).unwrap().matches(element).count()
}

fn comes_back(server: &Server, mut subject: impl Subject) {
    let (name, mut state) = (subject.source(), String::new());
    move_to(server, subject.site(), &format!("prefix = '{name}'"));
    encrypt(subject.site(), "parity = '3%'");
    for kind in ["full", "incremental"] {
        state = subject.change();
        subject.site().ok(&format!("backup {name} --type {kind}"));
    }
    let site = subject.site();
    fs::remove_dir_all(site.path("state")).and_then(|()| fs::remove_file(site.path("lastset.toml"))).unwrap();
    site.ok(&format!("init --s3 s3://vault/{name} --endpoint {}", server.endpoint));
    site.ok("media scan");
    assert_eq!(subject.restored(false, "--identity key"), state);
}

#[test]
#[ignore = "needs PostgreSQL and moto"]
fn with_only_the_bucket_and_the_key_a_bare_machine_restores_each_engine() {
    let server = Server::start();
    comes_back(&server, Site::new("", ""));
    comes_back(&server, Home::new("", ""));
    comes_back(&server, storage_group());
    comes_back(&server, crate::support::cluster::Cluster::new(""));
}

#[test]
#[ignore = "needs moto"]
fn cut_connections_are_ridden_out_and_one_file_costs_little_of_its_object() {
    let (server, home) = (Server::start(), Home::new("", ""));
    move_to(&server, &home.site, "");
    (0..10).for_each(|number| home.put(&format!("file-{number}"), noise(number, 4_000_000)));
    server.line.cut_every.store(35_000_000, Relaxed);
    assert_eq!(home.backup("full"), home.restored(0, ""));
    assert!(server.line.cuts.load(Relaxed) >= 2);
    server.line.cut_every.store(0, Relaxed);
    server.line.passed.store(0, Relaxed);
    home.site.ok("media scan --rebuild");
    assert!(server.line.passed.load(Relaxed) < 2_000_000);
    home.restore(0, &format!("--path {}", home.at("keep").display()));
    assert!(server.line.passed.load(Relaxed) < 20_000_000 && home.out("keep").exists());

    // They are the bytes of a file.
    fs::write(home.site.path("own.bkf"), server.request("GET", &format!("/{}.bkf", home.site.label(1)), b"")).unwrap();
    assert!(home.site.ok("extract own.bkf --into files")["bytes"].as_u64() > Some(40_000_000));
}

#[test]
#[ignore = "needs moto"]
fn an_outage_marks_nothing_and_an_unfinished_upload_is_no_set_and_is_cleared() {
    let (server, site) = (Server::start(), Site::new("retention = { fulls = 1 }", ""));
    move_to(&server, &site, "retry_time = '0s'");
    let first = site.step("backup mail");
    server.line.is_down.store(true, Relaxed);
    site.exits(1, "restore mail --into out");
    site.exits(1, "backup mail");
    assert_eq!(site.exits(3, "verify")["media"][0]["result"], "unchecked");
    server.line.is_down.store(false, Relaxed);
    assert_eq!((&site.ok("media list")[0]["state"], site.restored(0, "")), (&json!("good"), first));

    site.insert("priv", 15_000, 4000);
    let mut backup = site.command("backup mail").stdout(Stdio::null()).spawn().unwrap();
    wait_until(|| site.files("state/uploads").iter().any(|file| !file.ends_with(".new")));
    backup.kill().and_then(|()| backup.wait()).unwrap();
    assert_eq!((count(&server, "?uploads", "<UploadId>"), count(&server, "", "<Key>")), (1, 1));
    site.sql("priv", "DELETE FROM t; VACUUM");
    assert_eq!(site.step("backup mail"), site.restored(0, "--no-live-logs"));
    site.ok("expire");
    assert_eq!((count(&server, "?uploads", "<UploadId>"), count(&server, "", "<Key>")), (0, 1));
}

#[test]
#[ignore = "needs moto"]
fn hosts_with_the_same_names_share_a_bucket_and_one_machine_plans_for_all() {
    let server = Server::start();
    let hosts = ["ann", "bob"].map(|owner| {
        let site = Site::new("retention = { fulls = 1 }", "");
        move_to(&server, &site, "");
        edit(&site.path("lastset.toml"), |bytes| drop(bytes.splice(0..0, format!("owner = '{owner}'\n").bytes())));
        site.step("backup mail");
        (site.step("backup mail"), site)
    });
    hosts[0].1.ok("media scan");
    hosts[0].1.ok("expire");
    assert_eq!(count(&server, "", "<Key>"), 3);
    assert_eq!(hosts[0].1.step("backup mail --type incremental"), hosts[0].1.restored(0, ""));

    // More than one page of a listing lies before the media.
    (0..1001).for_each(|number| drop(server.request("PUT", &format!("/a{number}"), b"x")));
    let third = Site::empty();
    third.ok(&format!("init --s3 vault --endpoint {}", server.endpoint));
    third.ok("media scan");
    for (owner, (_, site)) in ["ann", "bob"].iter().zip(&hosts) {
        third.ok(&format!("restore mail@{owner} --into {owner}"));
        assert_eq!(third.contents(owner), site.contents("data"));
    }
}

#[test]
#[ignore = "needs moto"]
fn a_missing_bucket_and_missing_credentials_are_said_in_words() {
    let (server, site) = (Server::start(), Site::new("", ""));
    move_to(&server, &site, "");
    let output = site.command("backup mail").env_remove("AWS_ACCESS_KEY_ID").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("there are no credentials"));
    server.request("DELETE", "", b"");
    site.fails("backup mail", "NoSuchBucket");
}

#[test]
#[ignore = "needs moto"]
fn every_kind_of_damage_at_every_place_of_an_object() {
    let (server, site) = (Server::start(), Site::new("", ""));
    move_to(&server, &site, "parity = '3%'");
    let request = |method: &str, label: &str, body: &[u8]| server.request(method, &format!("/{label}.bkf"), body);
    crate::failures::damage::matrix(
        &site,
        true,
        |label| request("GET", label, b""),
        |label, bytes| drop(request("PUT", label, bytes)),
    );
}
