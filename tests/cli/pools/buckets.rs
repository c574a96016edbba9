//! Tests of pools in S3, against a real server process.

use std::fs;
use std::process::Stdio;
use std::sync::atomic::Ordering::Relaxed;

use super::encryption::encrypt;
use crate::engines::conformance::{Subject, storage_group};
use crate::failures::damage;
use crate::support::cluster::Cluster;
use crate::support::s3_server::Server;
use crate::support::site::{Site, wait_until};
use crate::support::tree::{Home, noise};

/// Puts the bucket in the place of the disk pool.
fn use_bucket(server: &Server, site: &Site, lines: &str) {
    let config = fs::read_to_string(site.path("lastset.toml")).unwrap();
    let pool = format!("[pools.cloud]\nkind = 's3'\nbucket = 'vault'\nendpoint = '{}'\n{lines}\n", server.endpoint);
    let before_pools = config.split("[pools.").next().unwrap();
    fs::write(site.path("lastset.toml"), format!("{before_pools}{pool}")).unwrap();
}

/// Counts an XML element in the server's answer to a query about the bucket.
fn count_elements(server: &Server, query: &str, element: &str) -> usize {
    String::from_utf8(server.request("GET", query, b"")).unwrap().matches(element).count()
}

fn object_count(server: &Server) -> usize {
    count_elements(server, "", "<Key>")
}

fn unfinished_upload_count(server: &Server) -> usize {
    count_elements(server, "?uploads", "<UploadId>")
}

fn restores_on_a_bare_machine(server: &Server, mut subject: impl Subject) {
    let name = subject.source();
    let mut state = String::new();
    use_bucket(server, subject.site(), &format!("prefix = '{name}'"));
    encrypt(subject.site(), "parity = '3%'");
    for kind in ["full", "incremental"] {
        state = subject.change();
        subject.site().ok(&format!("backup {name} --type {kind}"));
    }
    let site = subject.site();
    fs::remove_dir_all(site.path("state")).unwrap();
    fs::remove_file(site.path("lastset.toml")).unwrap();
    site.ok(&format!("init --s3 s3://vault/{name} --endpoint {}", server.endpoint));
    site.ok("media scan");
    assert_eq!(subject.restored(false, "--identity key"), state);
}

#[test]
#[ignore = "needs PostgreSQL and moto"]
fn with_only_the_bucket_and_the_key_a_bare_machine_restores_each_engine() {
    let server = Server::start();
    restores_on_a_bare_machine(&server, Site::new("", ""));
    restores_on_a_bare_machine(&server, Home::new("", ""));
    restores_on_a_bare_machine(&server, storage_group());
    restores_on_a_bare_machine(&server, Cluster::new(""));
}

#[test]
#[ignore = "needs moto"]
fn cut_connections_are_ridden_out_and_one_file_costs_little_of_its_object() {
    let server = Server::start();
    let home = Home::new("", "");
    use_bucket(&server, &home.site, "");
    for number in 0..10 {
        home.put(&format!("file-{number}"), noise(number, 4_000_000));
    }
    server.line.cut_every.store(35_000_000, Relaxed);
    assert_eq!(home.backup("full"), home.restored(0, ""));
    assert!(server.line.cuts.load(Relaxed) >= 2);
    server.line.cut_every.store(0, Relaxed);
    server.line.passed.store(0, Relaxed);
    home.site.ok("media scan --rebuild");
    assert!(server.line.passed.load(Relaxed) < 2_000_000);
    home.restore(0, &format!("--path {}", home.at("keep").display()));
    assert!(server.line.passed.load(Relaxed) < 20_000_000);
    assert!(home.out("keep").exists());

    // An object has the same bytes as a medium on disk, so `extract` can read a download of it.
    let object = server.request("GET", &format!("/{}.bkf", home.site.label(1)), b"");
    fs::write(home.site.path("own.bkf"), object).unwrap();
    assert!(home.site.ok("extract own.bkf --into files")["bytes"].as_u64().unwrap() > 40_000_000);
}

#[test]
#[ignore = "needs moto"]
fn an_outage_marks_nothing_and_an_unfinished_upload_is_no_set_and_is_cleared() {
    let server = Server::start();
    let site = Site::new("retention = { fulls = 1 }", "");
    use_bucket(&server, &site, "retry_time = '0s'");
    let first = site.step("backup mail");
    server.line.is_down.store(true, Relaxed);
    site.exits(1, "restore mail --into out");
    site.exits(1, "backup mail");
    assert_eq!(site.exits(3, "verify")["media"][0]["result"], "unchecked");
    server.line.is_down.store(false, Relaxed);
    assert_eq!(site.ok("media list")[0]["state"], "good");
    assert_eq!(site.restored(0, ""), first);

    site.insert("priv", 15_000, 4000);
    let mut backup = site.command("backup mail").stdout(Stdio::null()).spawn().unwrap();
    wait_until(|| site.files("state/uploads").iter().any(|file| !file.ends_with(".new")));
    backup.kill().unwrap();
    backup.wait().unwrap();
    assert_eq!(unfinished_upload_count(&server), 1);
    assert_eq!(object_count(&server), 1);
    site.sql("priv", "DELETE FROM t; VACUUM");
    assert_eq!(site.step("backup mail"), site.restored(0, "--no-live-logs"));
    site.ok("expire");
    assert_eq!(unfinished_upload_count(&server), 0);
    assert_eq!(object_count(&server), 1);
}

#[test]
#[ignore = "needs moto"]
fn hosts_with_the_same_names_share_a_bucket_and_one_machine_plans_for_all() {
    let server = Server::start();
    let host_with_two_fulls = |owner: &str| {
        let site = Site::new("retention = { fulls = 1 }", "");
        use_bucket(&server, &site, "");
        let config = fs::read_to_string(site.path("lastset.toml")).unwrap();
        fs::write(site.path("lastset.toml"), format!("owner = '{owner}'\n{config}")).unwrap();
        site.step("backup mail");
        site.step("backup mail");
        site
    };
    let ann = host_with_two_fulls("ann");
    let bob = host_with_two_fulls("bob");
    ann.ok("media scan");
    ann.ok("expire");
    assert_eq!(object_count(&server), 3);
    assert_eq!(ann.step("backup mail --type incremental"), ann.restored(0, ""));

    // These objects sort before the media, so the scan has to read past the first page of the bucket's listing.
    for number in 0..1001 {
        server.request("PUT", &format!("/a{number}"), b"x");
    }
    let third = Site::empty();
    third.ok(&format!("init --s3 vault --endpoint {}", server.endpoint));
    third.ok("media scan");
    for (owner, site) in [("ann", &ann), ("bob", &bob)] {
        third.ok(&format!("restore mail@{owner} --into {owner}"));
        assert_eq!(third.contents(owner), site.contents("data"));
    }
}

#[test]
#[ignore = "needs moto"]
fn a_missing_bucket_and_missing_credentials_are_said_in_words() {
    let server = Server::start();
    let site = Site::new("", "");
    use_bucket(&server, &site, "");
    let output = site.command("backup mail").env_remove("AWS_ACCESS_KEY_ID").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("there are no credentials"));
    server.request("DELETE", "", b"");
    site.fails("backup mail", "NoSuchBucket");
}

#[test]
#[ignore = "needs moto"]
fn every_kind_of_damage_at_every_place_of_an_object() {
    let server = Server::start();
    let site = Site::new("", "");
    use_bucket(&server, &site, "parity = '3%'");
    let request = |method: &str, label: &str, body: &[u8]| server.request(method, &format!("/{label}.bkf"), body);
    let read = |label: &str| request("GET", label, b"");
    let replace = |label: &str, bytes: &[u8]| {
        request("PUT", label, bytes);
    };
    let has_parity = true;
    damage::matrix(&site, has_parity, read, replace);
}
