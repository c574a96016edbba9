//! Backups and restores of ESE storage groups, up to where the real engine would replay.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::site::{PROGRAM, Site, edit, parse, range, wait_until};
use crate::support::storage_group::{Group, replayed};

const LIVE: &str = "live_log_dir = 'mdb'";

fn group(source: &str) -> (Site, Group) {
    let site = Site::empty();
    let group = Group::create(&site, source);
    (site, group)
}

struct Restored {
    report: Value,
    /// The last transaction that replay would reach.
    last_transaction: u32,
}

/// Restores into a new folder `out`.
#[track_caller]
fn restore(site: &Site, code: i32, arguments: &str) -> Restored {
    let out = site.path("out");
    let _ = fs::remove_dir_all(&out);
    let report = site.exits(code, &format!("restore sg1 --into out {arguments}"));
    Restored { report, last_transaction: replayed(&out, &out) }
}

/// Returns the generations of the logs in a folder, joined by spaces. The open log, `E00.log`, has no number in its
/// name, so it shows as a leading space.
fn logs(site: &Site, folder: &str) -> String {
    site.files(folder)
        .into_iter()
        .filter_map(|name| Some(name.strip_prefix("E00")?.strip_suffix(".log")?.trim_start_matches('0').to_owned()))
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn day_two_has_three_outcomes() {
    for (settings, has_midday, reaches, staged) in
        [("", false, 2, ""), ("", true, 3, "3"), ("log_copies = 2", false, 6, " 3 4 5 6")]
    {
        let (site, mut group) = group(&format!("{LIVE}\n{settings}"));
        for generation in 1..=6 {
            group.step(&site);
            match generation {
                2 | 4 => assert_eq!(site.ok("backup sg1")["generations"]["last"], generation),
                3 if has_midday => assert_eq!(site.ok("backup sg1 --type differential")["generations"], range(3, 3)),
                _ => {}
            }
        }
        group.commit(&site);
        let dead = site.label(if has_midday { 3 } else { 2 });
        site.ok(&format!("media mark {dead} bad"));
        let plan = site.exits(if reaches == 6 { 0 } else { 3 }, "plan sg1");
        assert_eq!(plan["reaches"]["generation"], reaches);
        if reaches < 6 {
            let gap = &plan["gaps"][0];
            assert_eq!(gap["first"], reaches + 1);
            assert_eq!(gap["last"], 4);
            assert_eq!(gap["media"], json!([dead]));
            site.fails("restore sg1 --into out", "only to generation");
        }
        let restored = restore(&site, 3, "--accept-data-loss");
        // A complete restore also has transaction 7, which is in the open log.
        assert_eq!(restored.last_transaction, if reaches == 6 { 7 } else { reaches });
        assert_eq!(logs(&site, "out"), staged);
        let replay = &restored.report["replay"];
        assert_eq!(replay["owed"], true);
        assert_eq!(replay["original_paths"], json!(["C:\\mdbdata\\priv1.edb"]));
        let out = site.path("out").display().to_string();
        assert_eq!(replay["command"], format!("eseutil /r E00 /l \"{out}\" /s \"{out}\" /d \"{out}\" /i"));
        assert!(site.files("out").contains(&"pub1.stm".to_owned()));
        assert!(!site.files("out").contains(&"E00.chk".to_owned()));
    }
}

#[test]
fn the_open_log_stays_with_its_base_and_gives_way_to_the_closed_one() {
    let (site, mut group) = group(LIVE);
    for _ in 0..2 {
        group.commit(&site);
        assert_eq!(site.ok("backup sg1")["generations"], Value::Null);
    }
    group.commit(&site);
    assert_eq!(restore(&site, 3, "").last_transaction, 3);
    assert_eq!(restore(&site, 3, "--no-live-logs").last_transaction, 2);
    assert_eq!(restore(&site, 3, "--to set:1").last_transaction, 1);
    let without = format!("--without {}", site.label(2));
    site.exits(3, &format!("plan sg1 --no-live-logs {without}"));
    assert_eq!(restore(&site, 3, &without).last_transaction, 3);

    group.roll(&site);
    site.ok("backup sg1 --type incremental");
    assert_eq!(restore(&site, 3, "--no-live-logs").last_transaction, 3);
    assert_eq!(logs(&site, "out"), "1");
}

#[test]
fn a_dismounted_group_needs_no_replay_and_goes_back_in_place() {
    let (site, mut group) = group("");
    group.step(&site);
    group.is_mounted = false;
    group.save(&site);
    fs::write(site.path("mdb/priv1.pat"), "patch").unwrap();
    let report = site.ok("backup sg1");
    assert_eq!(report["truncated"], Value::Null);
    assert_eq!(report["held"]["rule"], "live_log_dir");
    assert_eq!(restore(&site, 0, "").report["replay"]["command"], Value::Null);
    for name in ["priv1.edb", "priv1.stm", "priv1.pat", "pub1.edb", "E00.log"] {
        assert!(
            fs::read(site.path("out").join(name)).unwrap() == fs::read(site.path("mdb").join(name)).unwrap(),
            "{name}"
        );
    }
    site.fails("restore sg1 --into mdb --overwrite", "running source");

    let last = group.step(&site);
    fs::write(site.path("mdb/priv1.edb"), "ruined").unwrap();
    site.fails("restore sg1", "exists");
    let report = site.exits(3, "restore sg1 --overwrite");
    assert_eq!(replayed(&site.path("mdb"), Path::new(report["replay"]["log_dir"].as_str().unwrap())), last);
    assert_eq!(fs::read(report["restored"][0]["displaced"]["path"].as_str().unwrap()).unwrap(), b"ruined");
    assert_eq!(logs(&site, "mdb"), " 1 2");
}

#[test]
fn recover_command_is_believed_only_once_the_databases_are_clean() {
    let (site, mut group) = group("recover_command = 'sh recover.sh'");
    group.commit(&site);
    site.ok("backup sg1");
    group.is_mounted = false;
    group.flush(&site);
    for (script, words) in [("false", "recover_command failed"), ("true", "Dirty Shutdown")] {
        fs::write(site.path("recover.sh"), script).unwrap();
        site.fails("restore sg1 --into out --overwrite", words);
    }
    fs::write(
        site.path("recover.sh"),
        "test -e \"$LASTSET_LOG_DIR/$LASTSET_LOG_PREFIX.log\" && cp mdb/*.edb \"$LASTSET_DATABASE_DIR\"",
    )
    .unwrap();
    assert_eq!(restore(&site, 0, "").report["replay"]["owed"], false);
}

#[test]
fn truncation_stops_at_the_checkpoint_and_keeps_to_the_live_folder() {
    let snapshot = "[sources.sg1.snapshot]\nvolume = 'mdb'\npath = 'snap'\ncreate = 'cp -a mdb snap'\nrelease = 'ls snap >listed; rm -r snap'";
    let (site, mut group) = group(&format!("{LIVE}\n{snapshot}"));
    group.step(&site);
    for _ in 0..2 {
        group.commit(&site);
        group.roll(&site);
    }
    let report = site.ok("backup sg1");
    assert_eq!(report["truncated"], range(1, 1));
    assert_eq!(report["held"]["rule"], "checkpoint");
    assert_eq!(logs(&site, "mdb"), " 2 3");
    assert!(fs::read_to_string(site.path("listed")).unwrap().contains("E0000001.log"));
    assert_eq!(restore(&site, 3, "--no-live-logs").last_transaction, 3);
    assert_eq!(logs(&site, "out"), " 2 3");

    group.step(&site);
    fs::remove_file(site.path("mdb/E00.chk")).unwrap();
    assert_eq!(site.ok("backup sg1 --type incremental")["truncated"], Value::Null);
    group.is_circular = true;
    group.step(&site);
    site.fails("backup sg1 --type incremental", "circular");
    assert_eq!(site.ok("backup sg1")["held"]["rule"], "circular");
}

#[test]
fn what_could_not_be_recovered_fails_the_backup() {
    type Damage = fn(&Site);
    let cases: [(Damage, &str, i32); 7] = [
        (|site| edit(&site.path("mdb/pub1.edb"), |bytes| bytes[2 * 4096 + 500] ^= 4), "page 1 fails", -1018),
        (|site| edit(&site.path("mdb/E0000002.log"), |bytes| bytes[4096 + 500] ^= 4), "requires generation 2", -1018),
        (|site| edit(&site.path("mdb/E00.log"), |bytes| bytes[4096 + 500] ^= 4), "requires generation 3", -1018),
        (|site| fs::remove_file(site.path("mdb/E0000002.log")).unwrap(), "lacks its required generation 2", -611),
        (|site| fs::remove_file(site.path("mdb/E00.log")).unwrap(), "lacks its required generation 3", -611),
        (|site| fs::remove_file(site.path("mdb/priv1.stm")).unwrap(), "has no priv1.stm", -610),
        (
            |site| {
                fs::rename(site.path("mdb/priv1.stm"), site.path("mdb/pub1.stm")).unwrap();
                fs::copy(site.path("mdb/pub1.stm"), site.path("mdb/priv1.stm")).unwrap();
            },
            "no pair",
            -610,
        ),
    ];
    for (damage, words, code) in cases {
        let (site, mut group) = group(LIVE);
        group.step(&site);
        group.commit(&site);
        group.roll(&site);
        group.commit(&site);
        damage(&site);
        let before = site.files("mdb");
        assert_eq!(site.fails("backup sg1", words), code, "{words}");
        assert_eq!(site.files("mdb"), before);
        assert_eq!(site.files("media").len(), 0);
    }
}

#[test]
#[ignore = "needs strace"]
fn a_database_that_changes_while_it_is_read_fails_the_backup() {
    let (site, mut group) = group("");
    let mut strace = site.program("strace");
    strace
        .args(["-o", "trace", "-e", "trace=read", "-e", "inject=read:delay_enter=700000", "-P"])
        .arg(site.path("mdb/priv1.stm"));
    let child = strace.args([PROGRAM, "backup", "sg1", "--json"]).stdout(Stdio::piped()).spawn().unwrap();
    wait_until(|| fs::read_to_string(site.path("trace")).is_ok_and(|trace| trace.contains("read(")));
    group.commit(&site);
    let (code, report) = parse(&child.wait_with_output().unwrap());
    assert_eq!(code, 1, "{report:#}");
    assert!(report["error"]["message"].as_str().unwrap().contains("changed while"), "{report:#}");
}

#[test]
fn a_damaged_older_log_is_a_gap_and_stays_where_it_is() {
    let (site, mut group) = group(LIVE);
    site.ok("backup sg1");
    for _ in 0..3 {
        assert!(group.step(&site) > 0);
    }
    edit(&site.path("mdb/E0000002.log"), |bytes| bytes[4096 + 500] ^= 4);
    assert_eq!(site.fails("backup sg1 --type incremental", "generation 2"), -611);
    assert!(site.ok("backup sg1")["warnings"][0].as_str().unwrap().contains("left out"));
    assert_eq!(logs(&site, "mdb"), " 2");
    assert_eq!(restore(&site, 3, "").last_transaction, 3);
}

#[test]
fn a_group_that_is_put_back_or_replaced_never_mixes_with_its_past() {
    let (site, mut group) = group(LIVE);
    group.step(&site);
    site.ok("backup sg1");
    let earlier = group.clone();
    for _ in 0..3 {
        assert!(group.step(&site) > 0);
    }
    site.ok("backup sg1 --type incremental");

    let mut group = earlier;
    group.commit(&site);
    assert!(site.ok("backup sg1 --type copy")["warnings"][0].as_str().unwrap().contains("put back"));
    assert_eq!(restore(&site, 3, "").last_transaction, 2);
    group.commit(&site);
    for _ in 0..4 {
        assert!(group.step(&site) > 0);
    }
    site.ok("backup sg1 --type incremental");
    // The second round uses a catalog that was rebuilt from the media.
    for _ in 0..2 {
        assert_eq!(restore(&site, 3, &format!("--without {}", site.label(3))).last_transaction, 7);
        assert_eq!(restore(&site, 3, "--timeline 1").last_transaction, 4);
        fs::remove_dir_all(site.path("state")).unwrap();
        site.ok("media scan");
    }

    group.database_signature += 10;
    group.step(&site);
    assert_eq!(site.fails("backup sg1 --type incremental", "refused"), -611);
    site.ok("backup sg1");
    group.signature += 1;
    group.generation = 1;
    group.created = [90, 0];
    group.flush(&site);
    group.step(&site);
    assert_eq!(site.fails("backup sg1 --type incremental", "signature"), -610);
    site.ok("backup sg1");
    assert_eq!(restore(&site, 3, "").last_transaction, group.last);
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_files_of_the_real_engine_come_back_with_their_logs() {
    let catroot_databases =
        ["{127D0A1D-4EF2-11D1-8608-00C04FC295EE}/catdb", "{F750E6C3-38EE-11D1-85E5-00C04FC295EE}/catdb"];
    for (sample, databases, generations, code) in [
        ("win7-dirty", &["storage.ide"][..], range(5, 6), 3),
        ("catroot-2003-two-dbs", &catroot_databases, range(0x7E, 0x82), 0),
    ] {
        let site = super::inspect::unpack(sample);
        let source =
            format!("[sources.s]\nengine = 'ese'\ndatabases = {databases:?}\nlog_dir = '.'\nlog_prefix = 'edb'\n");
        fs::write(site.path("lastset.toml"), source).unwrap();
        site.ok("init");
        assert_eq!(site.ok("backup s")["generations"], generations);
        site.fails("backup s --type incremental", "circular");
        let report = site.exits(code, "restore s --into out");
        assert_eq!(report["restored"].as_array().unwrap().len(), databases.len());
        for (restored, original) in report["restored"].as_array().unwrap().iter().zip(databases) {
            assert!(fs::read(restored["path"].as_str().unwrap()).unwrap() == fs::read(site.path(original)).unwrap());
        }
        assert!(!report["replay"]["original_paths"].as_array().unwrap().is_empty());
        site.ok("inspect out");
    }
}
