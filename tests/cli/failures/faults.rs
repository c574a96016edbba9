//! Tests of single faults: a full disk, a signal, two runs at once, and a catalog that is stale, too new or corrupt.

use std::fs;
use std::process::{Child, Stdio};

use rusqlite::Connection;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::site::{PROGRAM, Site, edit, parse, range, wait_until};

/// Starts a backup that begins its set and then waits for a database lock. Dropping the connection releases the lock.
fn stalled_backup(site: &Site) -> (Child, Connection) {
    let writer = site.open("pub");
    writer.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let child = site.command("backup mail --json").stdout(Stdio::piped()).spawn().unwrap();
    wait_until(|| site.files("media").iter().any(|file| file.ends_with(".partial")));
    (child, writer)
}

#[test]
fn a_missing_pool_folder_is_never_created_by_a_backup() {
    let site = Site::new("", "");
    site.step("roll mail");
    fs::remove_dir(site.path("media")).unwrap();
    site.fails("backup mail", "of pool `disk` is missing");
    assert!(!site.path("media").exists());
    assert_eq!(site.live_logs(), [1]);
    site.ok("init");
    assert_eq!(site.step("backup mail"), site.restored(0, ""));
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_truncates_nothing_and_the_next_run_works() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.insert("priv", 300, 1000);
    site.step("roll mail");
    // The script mounts a real, small file system, which only this one command sees.
    let script =
        "mount -t tmpfs -o size=128k none media && \"$0\" backup mail --json; code=$?; ls media >left; exit $code";
    let output =
        site.program("unshare").args(["--map-root-user", "--mount", "sh", "-c", script, PROGRAM]).output().unwrap();
    let (code, value) = parse(&output);
    assert_eq!(code, 1, "{value}");
    assert!(value["error"]["message"].as_str().unwrap().contains("No space left on device"), "{value}");
    assert_eq!(fs::read_to_string(site.path("left")).unwrap(), "");
    assert_eq!(site.live_logs(), [2]);
    assert_eq!(site.step("backup mail --type incremental"), site.restored(0, ""));
}

#[test]
#[ignore = "needs root"]
fn a_restore_checks_for_room_first() {
    let site = Site::new("", "");
    site.insert("priv", 300, 1000);
    site.ok("backup mail");
    fs::create_dir(site.path("small")).unwrap();
    for arguments in ["--into small/out", "--into out --staging small/staging"] {
        let script = format!("mount -t tmpfs -o size=128k none small && \"$0\" restore mail {arguments} --json");
        let output = site
            .program("unshare")
            .args(["--map-root-user", "--mount", "sh", "-c", &script, PROGRAM])
            .output()
            .unwrap();
        let (_, report) = parse(&output);
        assert!(report["error"]["message"].as_str().unwrap().contains("its disk has 128 KiB free"), "{output:?}");
    }
}

#[test]
fn ctrl_c_and_kill_lose_nothing_and_the_next_run_works() {
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        let site = Site::new("", "");
        site.step("roll mail");
        let (child, writer) = stalled_backup(&site);
        kill_process(Pid::from_child(&child), signal).unwrap();
        let output = child.wait_with_output().unwrap();
        drop(writer);
        if signal != Signal::KILL {
            let (code, value) = parse(&output);
            assert_eq!(code, 1);
            assert_eq!(value["error"]["message"], "interrupted");
            assert_eq!(site.files("media"), [""; 0]);
        }
        assert_eq!(site.ok("sets")[0]["state"], "failed");
        assert_eq!(site.live_logs(), [1]);
        assert_eq!(site.step("backup mail"), site.restored(0, ""));
        assert_eq!(site.files("media"), ["mail-0002-full.bkf"]);
    }
}

#[test]
fn a_set_that_reached_its_medium_but_not_the_catalog_is_adopted() {
    let site = Site::new("", "");
    let contents = site.write();
    let (child, writer) = stalled_backup(&site);
    let catalog = Connection::open(site.path("state/catalog.db")).unwrap();
    wait_until(|| catalog.query_row("SELECT max(start_block) FROM volumes", [], |row| row.get(0)) == Ok(2));
    catalog.execute("VACUUM INTO ?", [site.path("earlier.db").to_str()]).unwrap();
    drop(catalog);
    drop(writer);
    assert!(child.wait_with_output().unwrap().status.success());

    fs::rename(site.path("earlier.db"), site.path("state/catalog.db")).unwrap();
    assert_eq!(site.restored(0, ""), contents);
    assert_eq!(site.ok("sets")[0]["generations"], range(1, 1));
}

#[test]
fn a_roll_killed_between_its_log_and_its_hashes_is_finished_by_the_next() {
    let site = Site::new("", "");
    site.step("backup mail");
    let hashes = site.path("state/hashes/mail.hashes");
    let catalog = site.path("state/catalog.db");
    let old_hashes = fs::read(&hashes).unwrap();
    let old_catalog = fs::read(&catalog).unwrap();
    let second = site.step("roll mail");
    fs::rename(&hashes, site.path("state/hashes/mail.hashes.new")).unwrap();
    fs::write(&hashes, old_hashes).unwrap();
    fs::write(&catalog, old_catalog).unwrap();

    let third = site.step("backup mail --type incremental");
    assert_eq!(site.restored(0, "--to gen:2"), second);
    assert_eq!(site.restored(0, "--to gen:3"), third);
}

#[test]
fn one_source_has_one_run_while_others_and_readers_go_on() {
    let mut site = Site::new("", "");
    site.configure(&["priv", "pub"], "[sources.other]\nengine = \"sqlite\"\ndatabases = [\"data/other.db\"]", "");
    edit(&site.path("lastset.toml"), |bytes| {
        bytes.splice(0..0, *b"lock_timeout = \"0s\"\n");
    });
    site.insert("other", 5, 10);
    site.step("backup mail");
    let (child, writer) = stalled_backup(&site);
    for command in ["backup mail", "roll mail", "restore mail --into out"] {
        site.fails(command, "source `mail` is busy with a backup");
    }
    site.ok("backup other");
    site.ok("plan mail");
    assert_eq!(site.ok("sets mail")[1]["state"], "running");
    drop(writer);
    assert!(child.wait_with_output().unwrap().status.success());

    let catalog = Connection::open(site.path("state/catalog.db")).unwrap();
    catalog.execute_batch("BEGIN IMMEDIATE; DELETE FROM events").unwrap();
    for command in ["plan mail", "sets", "events", "media list"] {
        site.ok(command);
    }
}

#[test]
fn a_catalog_from_a_newer_version_is_refused_untouched() {
    let site = Site::new("", "");
    site.ok("backup mail");
    let path = site.path("state/catalog.db");
    Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 9999").unwrap();
    let before = fs::read(&path).unwrap();
    for command in ["sets", "backup mail", "init"] {
        site.fails(command, "is from a newer lastset");
    }
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
#[ignore = "slow"]
fn nonsense_in_the_catalog_never_panics() {
    let site = Site::new("", "");
    site.day_two("backup mail --type incremental");
    let path = site.path("state/catalog.db");
    let sound = fs::read(&path).unwrap();
    let integer_columns = "SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table' AND c.type = 'INTEGER'";
    let columns: Vec<(String, String)> = Connection::open(&path)
        .unwrap()
        .prepare(integer_columns)
        .unwrap()
        .query_map([], |row| row.try_into())
        .unwrap()
        .map(Result::unwrap)
        .collect();
    assert!(columns.len() > 40);
    for (table, column) in &columns {
        for value in [0, i64::MAX] {
            fs::write(&path, &sound).unwrap();
            let update = format!(
                "PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON; UPDATE OR IGNORE {table} SET {column} = {value}"
            );
            Connection::open(&path).unwrap().execute_batch(&update).unwrap();
            for command in ["sets", "restore mail --to gen:3 --into out --overwrite --accept-data-loss"] {
                let output = site.command(command).output().unwrap();
                let text = String::from_utf8_lossy(&output.stderr);
                assert!(!text.contains("panicked"), "{table}.{column} = {value}: {text}");
                assert!(matches!(output.status.code(), Some(0..=3)), "{table}.{column} = {value}: {output:?}");
            }
            let _ = fs::remove_dir_all(site.path("state/staging"));
        }
    }
}
