//! What the follower does in its pools.

use std::fs;
use std::sync::atomic::Ordering;

use super::*;
use crate::support::s3_server::Server;
use crate::support::site::{edit, wait_until};

const USB: &str = "[pools.usb]\nkind = 'disk'\npath = 'usb'";

#[test]
fn small_sets_are_merged_and_every_generation_stays_a_restore_point() {
    let site = Site::followed(TO_DISK);
    let follower = site.follow();
    site.shipped();
    let early = site.write();
    let point = site.shipped();
    close_generations(&site, 130);
    site.shipped();
    wait_until(|| followed_files(&site, "media").len() < 60 && local_batches(&site).len() < 60);
    // The sets that a follower is just deleting are listed as expired.
    follower.stop();

    let bare = site.bare_machine();
    bare.ok("media scan");
    assert_eq!(bare.restored(0, &format!("--to gen:{point}")), early);
    assert_eq!(bare.restored(0, ""), site.contents("data"));
    // The base, and one line for all that was followed.
    assert_eq!(site.text("sets").lines().count(), 3, "{}", site.text("sets"));
    assert!(site.text("plan mail --no-live-logs").lines().count() < 20, "{}", site.text("plan mail --no-live-logs"));
    assert!(site.event_numbers().len() < 15);
}

#[test]
fn aged_generations_are_folded_and_a_plan_says_so() {
    let site = Site::followed("pool = 'disk', every = '5ms', fold_after = '5s'");
    let _follower = site.follow();
    let first = site.shipped();
    close_generations(&site, 70);
    let last = site.shipped();
    let sets_are_folds = || followed_files(&site, "media").len() == site.live_logs().len() - 1;
    wait_until(|| local_batches(&site).is_empty() && sets_are_folds());

    let folds = site.live_logs();
    let inside = (first..last).find(|number| !folds.contains(number)).unwrap();
    let plan = site.exits(3, &format!("plan mail --to gen:{inside}"));
    assert!(has_warning(&plan, "folded into one restore point"), "{plan:#}");
    let rows: usize = site.catalog().query_row("SELECT count(*) FROM generations", [], |row| row.get(0)).unwrap();
    assert!(rows < 60, "{rows}");
    let bare = site.bare_machine();
    bare.ok("media scan");
    assert_eq!(bare.restored(0, ""), site.contents("data"));
}

#[test]
fn followed_sets_go_once_backups_have_their_logs_and_the_pool_a_later_base() {
    let site = Site::new("continuous = { pool = 'disk', every = '5ms', fold_after = '1s' }", USB);
    let _follower = site.follow();
    site.shipped();
    let early = site.write();
    site.shipped();
    let point = site.ok("roll mail")["generation"].clone();
    site.write();
    site.shipped();
    site.ok("backup mail --pool usb");
    wait_until(|| local_batches(&site).is_empty());
    // The pool has to restore alone, so the backup on the other pool frees nothing.
    assert_eq!(site.restored(0, "--pool disk --no-live-logs"), site.contents("data"));

    site.ok("backup mail --type copy --pool disk");
    wait_until(|| followed_files(&site, "media").is_empty());
    assert_eq!(site.restored(0, &format!("--to gen:{point} --no-live-logs")), early);
    assert_eq!(site.restored(0, "--pool disk --no-live-logs"), site.contents("data"));
}

#[test]
fn a_held_set_stays_and_no_retention_takes_young_generations() {
    let site = Site::new(&format!("continuous = {{ {TO_DISK} }}\nretention = {{ fulls = 1 }}"), "");
    let _follower = site.follow();
    site.shipped();
    let early = site.write();
    let point = site.shipped();
    let held = site.ok("sets")[1].clone();
    site.ok(&format!("hold {}", held["set"]));
    close_generations(&site, 70);
    site.shipped();
    wait_until(|| followed_files(&site, "media").len() < 40);
    assert!(site.path(&format!("media/{}.bkf", held["media"][0].as_str().unwrap())).exists());

    site.ok(&format!("hold {} --release", held["set"]));
    site.step("backup mail");
    site.step("backup mail");
    assert!(site.text("expire --dry-run").lines().count() < 15, "{}", site.text("expire --dry-run"));
    site.ok("expire");
    assert_eq!(site.restored(0, &format!("--to gen:{point} --no-live-logs")), early);
}

#[test]
fn logs_wait_for_a_pool_that_is_away_and_are_not_truncated_meanwhile() {
    let site = Site::new(&format!("continuous = {{ {TO_DISK} }}"), USB);
    let _follower = site.follow();
    site.shipped();
    site.rename("media", "away");
    site.write();
    site.logged();
    let status = site.status_when(|status| has_problem(status, "warning", "pool `disk` cannot restore"));
    assert_eq!(status["sources"][0]["seconds_at_stake"], Value::Null);
    assert_eq!(site.ok("backup mail --pool usb")["held"]["rule"], "continuous");

    let contents = site.write();
    site.rename("away", "media");
    site.shipped();
    assert_eq!(site.restored(0, "--pool disk --no-live-logs"), contents);
    assert_eq!(site.files("media").iter().filter(|name| name.contains("-copy")).count(), 1);
    assert!(site.ok("status")["sources"][0]["seconds_at_stake"].as_f64().unwrap() < 30.0);
    assert!(site.text("status --prometheus").contains("lastset_pool_lag_seconds{source=\"mail\",pool=\"disk\"}"));
}

#[test]
fn what_a_pool_has_lost_is_shipped_again_and_a_lost_base_is_taken_again() {
    let site = Site::followed("pool = 'disk', every = '5ms', fold_after = '1m'");
    let _follower = site.follow();
    site.shipped();
    site.write();
    site.shipped();
    let contents = site.write();
    site.shipped();
    for lost in [&followed_files(&site, "media")[0], &site.files("media")[0]] {
        fs::remove_file(site.path("media").join(lost)).unwrap();
        site.shipped();
        assert_eq!(site.restored(0, "--no-live-logs"), contents);
    }
    assert_eq!(site.text("events --problems").matches("has lost").count(), 2);
}

#[test]
fn a_drill_of_the_pool_reads_its_followed_sets() {
    let site = Site::followed(TO_DISK);
    let follower = site.follow();
    site.shipped();
    site.write();
    let newest = site.shipped();
    follower.stop();
    assert_eq!(site.ok("drill mail --no-live-logs")["reaches"]["generation"], newest);

    let last = followed_files(&site, "media").pop().unwrap();
    edit(&site.path("media").join(last), |bytes| bytes[10_000] ^= 1);
    assert_eq!(site.exits(1, "drill mail --pool disk")["passed"], false);
}

#[test]
#[ignore = "needs faketime"]
fn a_leap_of_the_clock_folds_no_restore_point_away() {
    let site = Site::followed(TO_DISK);
    let follower = site.follow();
    site.shipped();
    let early = site.write();
    let point = site.shipped();
    site.write();
    site.shipped();
    site.ok("backup mail");
    follower.stop();
    site.later(400, 0, "backup mail");
    assert_eq!(site.restored(0, &format!("--to gen:{point}")), early);
    assert!(!local_batches(&site).is_empty());
}

#[test]
fn no_medium_is_erased_that_a_followed_pool_needs_to_restore_alone() {
    let site = Site::new(&format!("continuous = {{ {TO_DISK} }}"), USB);
    let follower = site.follow();
    site.shipped();
    site.write();
    site.shipped();
    follower.stop();
    site.ok("backup mail --pool usb");
    for file in site.files("media") {
        site.fails(&format!("media erase {} --yes", file.trim_end_matches(".bkf")), "pool `disk`");
    }
    site.ok("backup mail --pool disk");
    site.ok("media erase mail-0001-copy --yes");
}

#[test]
#[ignore = "needs moto"]
fn an_encrypted_bucket_restores_on_a_bare_machine_after_an_outage_and_a_kill() {
    let server = Server::start();
    let mut site = Site::new("", "");
    let key = site.ok("key new secret.key")["recipient"].as_str().unwrap().to_owned();
    let bucket = format!(
        "[pools.cloud]\nkind = 's3'\nbucket = 'vault'\nendpoint = '{}'\nrecipients = ['{key}']\n",
        server.endpoint
    );
    site.configure(&["priv", "pub"], "continuous = { pool = ['cloud', 'disk'], every = '5ms' }", &bucket);
    let follower = site.follow();
    site.shipped();
    let early = site.write();
    let point = site.shipped();

    server.line.is_down.store(true, Ordering::Relaxed);
    close_generations(&site, 70);
    let status = site.status_when(|status| has_problem(status, "warning", "pool `cloud` is"));
    let pools = &status["sources"][0]["following"]["pools"];
    assert!(pools[0]["generation"].as_u64() < pools[1]["generation"].as_u64(), "{status:#}");
    drop(follower);
    server.line.is_down.store(false, Ordering::Relaxed);
    let _follower = site.follow();
    let contents = site.write();
    site.shipped();

    let bare = Site::empty();
    fs::write(bare.path("lastset.toml"), bucket).unwrap();
    let identity = format!("--identity {}", site.path("secret.key").display());
    bare.ok("media scan");
    assert_eq!(bare.restored(0, &identity), contents);
    assert_eq!(bare.restored(0, &format!("{identity} --to gen:{point}")), early);
}
