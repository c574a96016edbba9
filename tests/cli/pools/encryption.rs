//! Tests of encrypted pools, which are those with `recipients`: what their media hide, and which key a command needs.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::commands::archives::extract_as_others_do;
use crate::commands::verify_heal_copy::SECOND_POOL;
use crate::contract::manual;
use crate::engines::conformance::{Subject, storage_group};
use crate::support::cluster::Cluster;
use crate::support::site::{Site, edit, find, rows, utf16};
use crate::support::tree::Home;

/// Adds a new key, in the file `key`, and these lines to the last pool of the config.
pub fn encrypt(site: &Site, lines: &str) {
    let recipient = &site.ok("key new key")["recipient"];
    edit(&site.path("lastset.toml"), |bytes| bytes.extend(format!("\nrecipients = [{recipient}]\n{lines}\n").bytes()));
    site.ok("init");
}

/// Tells whether any medium in the folder has the secret in clear, as UTF-8 or as UTF-16.
fn reveals(site: &Site, folder: &str, secret: &str) -> bool {
    let as_utf16 = utf16(secret);
    site.files(folder).iter().any(|file| {
        let bytes = fs::read(site.path(folder).join(file)).unwrap();
        find(&bytes, secret.as_bytes()).is_some() || find(&bytes, &as_utf16).is_some()
    })
}

fn keeps_secrets(mut subject: impl Subject, secrets: &[&str]) {
    let name = subject.source();
    let mut state = String::new();
    edit(&subject.site().path("lastset.toml"), |bytes| bytes.extend(b"compression = 'none'\n"));
    subject.change();
    subject.site().ok(&format!("backup {name}"));
    // A plain medium must reveal each secret, or its absence from an encrypted one would prove nothing.
    for secret in secrets {
        assert!(reveals(subject.site(), "media", secret), "{secret} proves nothing");
    }
    subject.site().ok(&format!("media erase {} --yes --accept-data-loss", subject.site().label(1)));
    encrypt(subject.site(), "parity = '3%'");
    for kind in ["full", "incremental"] {
        state = subject.change();
        subject.site().ok(&format!("backup {name} --type {kind}"));
    }
    let site = subject.site();
    // A catalog that has never seen the key is enough to verify and to heal.
    fs::remove_dir_all(site.path("state")).unwrap();
    for command in ["media scan", "verify", "heal"] {
        site.ok(command);
    }
    for secret in secrets {
        assert!(!reveals(site, "media", secret), "{secret}");
    }
    assert_eq!(subject.restored(false, &format!("--identity key --without {name}-0002-full")), state);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn no_name_and_no_content_is_on_a_medium_of_any_engine() {
    keeps_secrets(Site::new("", ""), &["priv", "CREATE TABLE", "SQLite format"]);
    keeps_secrets(Home::new("", ""), &["never changed", "file-1", "home/keep"]);
    keeps_secrets(storage_group(), &["priv1", "mdbdata", ".stm"]);
    keeps_secrets(Cluster::new(""), &["pg_control", "template1", "postgresql.conf"]);
}

#[test]
fn a_missing_or_wrong_key_is_said_first_and_marks_nothing() {
    let site = Site::new("", "");
    encrypt(&site, "");
    let contents = site.step("backup mail");
    site.ok("key new other --post-quantum");
    site.fails("key new key", "exists");
    assert_eq!(site.ok("plan mail")["needs_key"].as_array().unwrap().len(), 1);
    site.fails("restore mail --overwrite", "no key was given");
    site.fails("restore mail --overwrite --identity other", "is another");
    site.exits(2, "restore mail --overwrite --identity lastset.toml");
    site.fails("drill mail", "no key was given");
    assert!(site.ok("status")["sources"][0]["last_drill"].is_null());
    assert!(site.text("extract media/mail-0001-full.bkf --into sealed").contains("no key was given"));
    assert_eq!(site.ok("media list")[0]["state"], "good");
    assert_eq!(site.files("data").len(), 2);
    assert_eq!(site.restored(0, "--identity other --identity key"), contents);
    site.ok("extract media/mail-0001-full.bkf --into files --identity key");
    assert_eq!(site.contents("files/mail/set-1/item-0")["priv.db"], contents["priv.db"]);
}

#[test]
fn a_copy_stays_encrypted_in_a_plain_pool_and_everything_is_private() {
    let site = Site::new("", "");
    encrypt(&site, &format!("{SECOND_POOL}\ncompression = 'none'"));
    let contents = site.step("backup mail --pool disk");
    site.ok("media copy --from disk --pool usb");
    assert!(!reveals(&site, "usb", "CREATE TABLE"));
    assert_eq!(site.restored(0, "--identity key --without mail-0001-full"), contents);
    site.step("roll mail");
    site.ok("restore mail --set 1 --into half --identity key");
    let found = site.program("find").args(["state", "media", "usb", "key"]).output().unwrap();
    assert!(found.status.success());
    for path in String::from_utf8(found.stdout).unwrap().lines() {
        assert_eq!(site.path(path).metadata().unwrap().mode() & 0o77, 0, "{path}");
    }
}

#[test]
#[ignore = "needs age and zstd"]
fn the_documented_route_with_stock_tools_gets_a_database_back() {
    let site = Site::new("", "");
    encrypt(&site, "parity = '3%'");
    site.insert("priv", 1200, 4000);
    let contents = site.step("backup mail");
    fs::rename(site.path("key"), site.path("lastset.key")).unwrap();
    extract_as_others_do(&site.medium(1), &site.path(""));
    let (codes, text) = manual::run(&site, &[], &manual::blocks("media/encryption.md", "## Without lastset")[0]);
    assert_eq!(codes, [0; 0], "{text}");
    assert_eq!(rows(&site.path("priv.db")), contents["priv.db"], "{text}");
}

#[test]
fn a_drill_proves_the_key_and_the_pool_that_it_is_given() {
    let site = Site::new("", SECOND_POOL);
    site.step("backup mail --pool disk");
    site.ok("key new wrong");
    assert!(site.exits(3, "drill mail --identity wrong")["not_checked"][0].as_str().unwrap().contains("the key"));
    let recipient = site.ok("key new right")["recipient"].clone();
    site.edit_config("path = 'usb'", &format!("path = 'usb'\nrecipients = [{recipient}]"));
    site.edit_config("[sources", "identity = 'right'\n[sources");
    site.ok("media copy --from disk --pool usb");
    let copied = site.contents("data");
    site.step("backup mail --pool disk");

    site.fails("drill mail --identity wrong", "encrypted");
    for flags in ["--identity right", "--pool usb"] {
        let report = site.ok(&format!("drill mail {flags}"));
        assert_eq!(report["media"][0], site.label(2));
        assert_eq!(report["checks"][0], "the key opens set 2");
        assert!(report["not_checked"][0].as_str().unwrap().contains("generations after 1"));
    }
    assert_eq!(site.exits(3, "plan mail --pool usb")["unusable"][0]["reason"], "in another pool");
    assert_eq!(site.restored(3, "--pool usb --accept-data-loss"), copied);
    site.exits(2, "plan mail --pool nowhere");
}

#[test]
fn after_a_scan_on_a_bare_machine_the_next_backup_is_encrypted_too() {
    let site = Site::new("", "");
    let plain_config = fs::read(site.path("lastset.toml")).unwrap();
    encrypt(&site, "");
    site.step("backup mail");
    site.shell("rm -r state lastset.toml");
    site.ok("media scan media");
    site.ok("init --name mail --sqlite data/priv.db data/pub.db");
    assert_eq!(site.ok("backup mail")["encrypted"], true);

    // A config that somebody has written is not changed.
    fs::write(site.path("lastset.toml"), plain_config).unwrap();
    for command in ["media scan", "status", "backup mail"] {
        assert!(site.text(command).contains("writes in clear"), "{command}");
    }
}

#[test]
fn status_warns_while_the_latest_restore_takes_a_key_that_has_been_replaced() {
    let mut site = Site::new("", "");
    let plain = fs::read_to_string(site.path("lastset.toml")).unwrap();
    encrypt(&site, "");
    site.step("backup mail");
    site.shell("mv key old.key");
    fs::write(site.path("lastset.toml"), format!("identity = ['key']\n{plain}")).unwrap();
    encrypt(&site, "");
    site.step("backup mail --type incremental");
    let is_warned = |site: &Site| site.run("status").1["problems"].to_string().contains("does not open set 1");
    assert!(is_warned(&site));

    site.shell("sed -i \"s/\\['key'/&, 'old.key'/\" lastset.toml");
    assert!(!is_warned(&site));
    site.shell("rm old.key");
    assert!(is_warned(&site));
    let newest = site.change();
    site.ok("backup mail");
    assert!(!is_warned(&site));
    assert_eq!(Subject::restored(&site, false, ""), newest);
}

#[test]
fn the_advice_for_a_lost_listing_names_the_key_that_it_takes() {
    let mut home = Home::new("", "");
    encrypt(&home.site, "");
    home.site.ok("backup home");
    home.shell("rm -r state/listings");
    let newest = home.change();
    assert!(home.site.text("backup home --type incremental").contains("lastset media scan --identity FILE"));
    home.site.ok("media scan --identity key");
    home.site.ok("backup home --type incremental");
    assert_eq!(Subject::restored(&home, false, "--identity key"), newest);
}
