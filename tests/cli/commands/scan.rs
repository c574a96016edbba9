//! Tests of `media scan` and of appending to disk media, when the catalog is lost, behind its media or ahead.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::engines::conformance::Subject;
use crate::support::site::{PROGRAM, Site, damage_object, edit, find, utf16, wait_until};
use crate::support::tree::{Home, noise};

/// Returns all that the catalog says, as its commands show it.
fn catalog(site: &Site) -> [Value; 3] {
    [site.ok("sets"), site.ok("media list"), site.ok("plan mail --no-live-logs")]
}

fn lose_state(site: &Site) {
    fs::remove_dir_all(site.path("state")).unwrap();
}

#[test]
fn a_catalog_is_rebuilt_equal_from_media_in_any_order() {
    for pool in
        ["", "append = true", "volume_size = \"32K\"", "volume_size = \"48K\"\nappend = true\ncompression = \"none\""]
    {
        let site = Site::new("", pool);
        let mut states = Vec::new();
        for step in ["backup mail", "backup mail -t incremental", "backup mail -d pub", "backup mail -t differential"] {
            states.push(site.step(step));
        }
        let before = catalog(&site);
        lose_state(&site);
        site.ok("media scan");
        assert_eq!(catalog(&site), before, "{pool}");

        lose_state(&site);
        let mut files = site.files("media");
        fastrand::Rng::with_seed(1).shuffle(&mut files);
        for file in files {
            let (code, _) = site.run(&format!("media scan media/{file}"));
            assert!(matches!(code, 0 | 3));
        }
        assert_eq!(catalog(&site), before, "{pool}");
        assert_eq!(site.restored(0, "--to gen:2"), states[1]);
        assert_eq!(site.restored(0, ""), states[3]);
        assert_eq!(site.step("backup mail"), site.restored(0, ""));
    }
}

#[test]
fn a_bare_machine_gets_the_data_back() {
    let site = Site::new("", "");
    let bare = Site::empty();
    site.step("backup mail");
    let contents = site.step("backup mail --type incremental");
    bare.ok(&format!("media scan {}", site.path("media").display()));
    assert_eq!(bare.restored(0, ""), contents);
    bare.fails("restore mail", "`priv`");
}

#[test]
fn with_its_manifest_or_label_gone_a_set_is_salvaged() {
    let site = Site::new("", "");
    site.step("backup mail");
    let contents = site.step("backup mail --type incremental");
    damage_object(&site.medium(1), "manifest.json");
    edit(&site.medium(2), |bytes| {
        bytes[..1024].fill(0);
        bytes.truncate(bytes.len() - 4096);
    });
    lose_state(&site);
    assert_eq!(site.exits(3, "media scan")["salvaged"], json!([1, 2]));
    assert_eq!(site.restored(0, ""), contents);
    assert_eq!(site.ok("sets")[0]["state"], "damaged");
}

#[test]
fn with_a_later_volume_gone_the_bases_before_it_still_serve() {
    let site = Site::new("", "volume_size = \"64K\"");
    site.insert("pub", 200, 1000);
    let contents = site.step("backup mail");
    fs::remove_file(site.path("media").join(site.files("media").remove(2))).unwrap();
    fs::remove_file(site.path("media").join(site.files("media").remove(2))).unwrap();
    lose_state(&site);
    site.exits(3, "media scan");
    assert_eq!(site.exits(1, "plan mail")["without_base"], json!(["pub"]));
    assert_eq!(site.restored(0, "--database priv")["priv.db"], contents["priv.db"]);
}

#[test]
fn two_log_copies_take_two_files_in_turn() {
    let site = Site::new("log_copies = 2", "append = true");
    for step in
        ["backup mail", "backup mail -t incremental", "backup mail -t incremental", "backup mail -t incremental"]
    {
        site.step(step);
    }
    let media = site.ok("media list");
    assert_eq!(media[0]["sets"], json!([1, 3]));
    assert_eq!(media[1]["sets"], json!([2, 4]));
    assert_eq!(site.live_logs(), [4]);
    assert_eq!(site.ok("ls media/disk-0001.bkf")["sets"][1]["number"], 2);
}

#[test]
fn a_medium_ahead_of_the_catalog_has_its_sets_adopted() {
    let site = Site::new("", "append = true");
    site.step("backup mail");
    let old = fs::read(site.path("state/catalog.db")).unwrap();
    let second = site.step("backup mail --type incremental");
    fs::write(site.path("state/catalog.db"), old).unwrap();
    let third = site.step("backup mail");
    assert_eq!(site.ok("media list")[0]["sets"].as_array().unwrap().len(), 3);
    assert_eq!(site.restored(0, "--to gen:2"), second);
    assert_eq!(site.restored(0, ""), third);
}

#[test]
fn a_medium_behind_the_catalog_is_marked_and_left_alone() {
    let site = Site::new("", "append = true");
    let first = site.step("backup mail");
    let old = fs::read(site.medium(1)).unwrap();
    site.step("backup mail --type incremental");
    fs::write(site.medium(1), &old).unwrap();
    assert_eq!(site.step("backup mail"), site.restored(0, ""));
    assert!(fs::read(site.medium(1)).unwrap() == old);
    assert_eq!(site.ok("sets")[0]["state"], "complete");
    assert_eq!(site.ok("sets")[1]["state"], "damaged");
    assert_eq!(site.restored(3, "--to gen:2 --accept-data-loss"), first);
}

#[test]
fn a_failed_append_leaves_the_file_as_it_was() {
    let site = Site::new("", "append = true");
    site.step("backup mail");
    let before = fs::read(site.medium(1)).unwrap();
    site.insert("priv", 3000, 1000);
    let script = "ulimit -f 8000; \"$0\" backup mail";
    let limited = site.program("sh").args(["-c", script, PROGRAM]).output().unwrap();
    assert!(String::from_utf8_lossy(&limited.stderr).contains("disk-0001.bkf: File too large"), "{limited:?}");
    assert!(fs::read(site.medium(1)).unwrap() == before);
    assert_eq!(site.step("backup mail"), site.restored(0, ""));
    assert_eq!(site.files("media").len(), 1);
}

#[test]
fn erase_asks_first_and_spares_what_the_latest_restore_needs() {
    let site = Site::new("", "");
    site.step("backup mail");
    let contents = site.step("backup mail");
    let old = site.label(1);
    let new = site.label(2);
    site.exits(2, &format!("media erase {old}"));
    site.fails(&format!("media erase {new} --yes"), "only to generation 1");
    site.ok(&format!("media erase {old} --yes"));
    assert_eq!(site.ok("sets")[0]["state"], "expired");
    assert_eq!(site.files("media").len(), 1);
    assert_eq!(site.restored(0, ""), contents);
}

#[test]
fn a_state_folder_that_was_put_back_adds_no_rival_logs() {
    for (pool, later_sets) in [("append = true", 1), ("append = true", 2), ("", 1)] {
        let site = Site::new("", pool);
        site.step("backup mail");
        assert!(site.program("cp").args(["-r", "state", "saved"]).status().unwrap().success());
        let mut later = Vec::new();
        for _ in 0..later_sets {
            later.push(site.step("backup mail -t incremental"));
        }
        lose_state(&site);
        fs::rename(site.path("saved"), site.path("state")).unwrap();
        // With another owner, the later sets are not found before the backup has begun. That is how it is on tape.
        site.catalog().execute("UPDATE sources SET owner = 'another'", []).unwrap();
        if pool.is_empty() {
            site.step("backup mail -t incremental");
            assert!(site.exits(3, "media scan")["problems"][0].as_str().unwrap().contains("another generation 2"));
        } else {
            site.write();
            assert_eq!(site.fails("backup mail -t incremental", "put back from a copy"), -611);
            assert_eq!(Some(&site.restored(0, "")), later.last());
        }
        assert_eq!(site.step("backup mail"), site.restored(0, ""));
        assert_eq!(site.step("backup mail -t incremental"), site.restored(0, ""));
    }
}

#[test]
fn a_copy_of_a_medium_does_not_displace_the_original() {
    let site = Site::new("", "append = true");
    site.step("backup mail");
    fs::copy(site.medium(1), site.path("media/disk-0001.old.bkf")).unwrap();
    let contents = site.step("backup mail -t incremental");
    fs::copy(site.medium(1), site.path("same.bkf")).unwrap();
    for is_rebuilt in [false, true] {
        if is_rebuilt {
            lose_state(&site);
        }
        assert_eq!(site.ok("media scan media same.bkf")["skipped"].as_array().unwrap().len(), 2);
        assert_eq!(site.restored(0, ""), contents);
    }
    site.ok("media mark disk-0001 bad");
    fs::write(site.path("media/disk-0001.bkf"), vec![0; 1 << 20]).unwrap();
    site.ok("media scan same.bkf");
    site.ok("media mark disk-0001 good");
    assert_eq!(site.restored(0, ""), contents);
}

#[test]
fn an_erased_volume_stays_gone_and_an_unseen_one_is_named() {
    let site = Site::new("", "volume_size = \"64K\"");
    site.insert("pub", 100, 1000);
    site.step("backup mail");
    site.step("backup mail");
    site.ok("media erase mail-0001-full --yes");
    let before = catalog(&site);
    assert_eq!(site.ok("media scan")["added"], json!([]));
    assert_eq!(catalog(&site), before);
    lose_state(&site);
    assert_eq!(site.ok("media scan")["unseen"], json!(["mail-0001-full"]));
}

#[test]
#[ignore = "needs script"]
fn erase_spares_a_set_that_was_appended_while_it_asked() {
    let site = Site::new("", "append = true\n[sources.other]\nengine = \"sqlite\"\ndatabases = [\"other.db\"]");
    site.step("backup mail");
    fs::copy(site.path("data/pub.db"), site.path("other.db")).unwrap();
    let command = format!("{PROGRAM} media erase disk-0001 --accept-data-loss");
    let mut script = site.program("script");
    let mut erase =
        script.args(["-qefc", &command, "screen"]).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    wait_until(|| fs::read_to_string(site.path("screen")).is_ok_and(|screen| screen.contains("with 1 set")));
    site.ok("backup other");
    erase.stdin.as_mut().unwrap().write_all(b"yes\n").unwrap();
    assert_eq!(erase.wait().unwrap().code(), Some(1));
    site.ok("restore other --into out");
    assert_eq!(site.contents("out")["other.db"], site.contents("data")["pub.db"]);
}

#[test]
#[ignore = "needs faketime"]
fn an_old_state_folder_catches_up_with_sets_that_a_wrong_clock_has_dated_before_its_history() {
    for pool in ["", "append = true", "volume_size = '32 KiB'"] {
        let site = Site::new("", pool);
        site.step("backup mail");
        site.shell("cp -a state old");
        site.insert("priv", 50, 1000);
        let newest = site.write();
        site.on("2001-01-01 02:00:00", 0, "backup mail --type incremental");
        site.shell("rm -r state; mv old state");
        assert_eq!(site.restored(0, ""), newest, "{pool}");
    }
}

#[test]
fn a_fresh_state_folder_leaves_older_sets_to_a_scan() {
    let site = Site::new("retention = { fulls = 1 }", "");
    let held = site.step("backup mail");
    site.ok("hold 1");
    site.shell("rm -r state");
    site.step("backup mail");
    site.step("backup mail");
    site.ok("expire");
    assert_eq!(site.ok("media scan")["added"], json!([3]));
    assert_eq!(site.restored(0, "--to set:3"), held);
}

/// Takes a full on each day, and loses the state folder after each, so that every full begins a log stream.
fn the_last_stream_is_the_latest(mut subject: impl Subject, days: [&str; 3]) {
    let name = subject.source();
    for day in days {
        let contents = subject.change();
        let site = subject.site();
        site.on(day, 0, &format!("backup {name}"));
        site.shell("rm -r state");
        site.ok("media scan");
        assert_eq!(subject.restored(false, ""), contents, "{day}");
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_wrong_clock_does_not_make_an_old_log_stream_the_latest() {
    for days in [["2038-01-01", "2026-01-02", "2026-01-03"], ["2026-01-01", "2026-01-02", "2001-01-01"]] {
        the_last_stream_is_the_latest(Site::new("", ""), days);
        the_last_stream_is_the_latest(Home::new("", ""), days);
    }
}

#[test]
fn an_old_state_folder_gives_way_to_a_log_stream_that_began_after_it() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.shell("cp -a state old; rm -r state/hashes");
    let newest = site.step("backup mail");
    site.shell("rm -r state; mv old state");
    assert_eq!(site.restored(0, ""), newest);
    let next = site.step("backup mail --type incremental --or-full");
    assert_eq!(site.restored(0, ""), next);
}

#[test]
fn a_log_stream_that_has_gone_on_is_not_displaced_by_one_that_a_scan_finds() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.shell("cp -a state old; rm -r state/hashes");
    site.step("backup mail");
    site.shell("rm -r state; mv old state; mv media/mail-0002-full.bkf away.bkf");
    let newest = site.step("backup mail");
    site.run("media scan away.bkf");
    assert_eq!(site.ok("sets").as_array().unwrap().len(), 3);
    assert_eq!(site.restored(0, ""), newest);
}

#[test]
#[ignore = "needs faketime"]
fn the_copy_of_a_set_tells_as_well_which_log_stream_is_the_latest() {
    let site = Site::new("", "");
    site.on("2038-01-01", 0, "backup mail");
    site.shell("rm -r state/hashes");
    let newest = site.step("backup mail");
    site.ok("heal");
    site.shell("rm -r state media/mail-0002-full.bkf");
    site.ok("media scan");
    assert_eq!(site.restored(0, ""), newest);
}

#[test]
fn a_plan_says_when_a_set_without_a_manifest_may_have_had_a_later_point() {
    for is_salvaged in [true, false] {
        let site = Site::new("", "");
        let first = site.step("backup mail --type copy");
        site.step("backup mail --type incremental");
        edit(&site.medium(2), |bytes| {
            let name = utf16("0000000002.log");
            bytes.truncate(find(bytes, &name).unwrap());
        });
        site.shell("rm -r state");
        site.exits(3, if is_salvaged { "media scan" } else { "media scan --no-salvage" });
        let warns = |flags: &str| site.ok(&format!("plan mail {flags}"))["warnings"].to_string().contains("set 2");
        assert!(warns(""));
        assert!(!warns("--to set:1"));
        if is_salvaged {
            assert!(warns("--to set:2"));
        }
        assert_eq!(site.restored(0, ""), first);
        site.step("backup mail");
        assert!(!warns(""));
    }
}

#[test]
fn a_backup_fetches_the_listings_that_it_builds_on_even_if_no_plan_reads_their_sets() {
    let mut home = Home::new("", "");
    home.put("large", noise(1, 200_000));
    home.site.ok("backup home");
    home.shell("rm home/large");
    home.site.ok("backup home --type copy");
    home.change();
    home.site.ok("backup home --type differential");
    assert_eq!(home.site.ok("plan home")["steps"][0]["set"], 2);
    home.shell("rm -r state/listings");
    let newest = home.change();
    home.site.ok("backup home --type incremental");
    assert_eq!(Subject::restored(&home, false, ""), newest);
}

#[test]
fn the_stored_size_of_a_set_is_what_its_pool_has_grown_by_also_after_a_rebuild() {
    for pool in ["", "append = true", "volume_size = '128K'\nparity = '10%'"] {
        let site = Site::new("", pool);
        let pool_size = || -> u64 {
            site.files("media").iter().map(|name| site.path("media").join(name).metadata().unwrap().len()).sum()
        };
        let mut sizes = Vec::new();
        for kind in ["full", "incremental"] {
            site.insert("priv", 100, 3000);
            let before = pool_size();
            let stored = site.ok(&format!("backup mail --type {kind}"))["bytes_stored"].clone();
            assert_eq!(stored, pool_size() - before, "{pool}");
            sizes.push(stored);
        }
        site.shell("rm -r state");
        site.ok("media scan");
        assert!(site.ok("sets").as_array().unwrap().iter().map(|set| &set["bytes_stored"]).eq(&sizes), "{pool}");
    }
}
