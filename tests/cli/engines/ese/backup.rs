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

/// Returns the report, and the last transaction that replay would reach.
#[track_caller]
fn restored(site: &Site, code: i32, arguments: &str) -> (Value, u32) {
    let _ = fs::remove_dir_all(site.path("out"));
    (site.exits(code, &format!("restore sg1 --into out {arguments}")), replayed(&site.path("out"), &site.path("out")))
}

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
            assert_eq!(
                (&plan["gaps"][0]["first"], &plan["gaps"][0]["last"], &plan["gaps"][0]["media"]),
                (&json!(reaches + 1), &json!(4), &json!([dead]))
            );
            site.fails("restore sg1 --into out", "only to generation");
        }
        let (report, last) = restored(&site, 3, "--accept-data-loss");
        assert_eq!((last, logs(&site, "out").as_str()), (if reaches == 6 { 7 } else { reaches }, staged));
        let (replay, out) = (&report["replay"], site.path("out").display().to_string());
        assert_eq!((&replay["owed"], &replay["original_paths"]), (&json!(true), &json!(["C:\\mdbdata\\priv1.edb"])));
        assert_eq!(replay["command"], format!("eseutil /r E00 /l \"{out}\" /s \"{out}\" /d \"{out}\" /i"));
        assert!(
            site.files("out").contains(&"pub1.stm".to_owned()) && !site.files("out").contains(&"E00.chk".to_owned())
        );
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
    let reach = |code: i32, arguments: &str| restored(&site, code, arguments).1;
    assert_eq!([reach(3, ""), reach(3, "--no-live-logs"), reach(3, "--to set:1")], [3, 2, 1]);
    let without = format!("--without {}", site.label(2));
    site.exits(3, &format!("plan sg1 --no-live-logs {without}"));
    assert_eq!(reach(3, &without), 3);

    group.roll(&site);
    site.ok("backup sg1 --type incremental");
    assert_eq!((reach(3, "--no-live-logs"), logs(&site, "out").as_str()), (3, "1"));
}

#[test]
fn a_dismounted_group_needs_no_replay_and_goes_back_in_place() {
    let (site, mut group) = group("");
    group.step(&site);
    group.is_mounted = false;
    group.save(&site);
    fs::write(site.path("mdb/priv1.pat"), "patch").unwrap();
    let report = site.ok("backup sg1");
    assert_eq!((&report["truncated"], &report["held"]["rule"]), (&Value::Null, &json!("live_log_dir")));
    assert_eq!(restored(&site, 0, "").0["replay"]["command"], Value::Null);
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
    assert_eq!(restored(&site, 0, "").0["replay"]["owed"], false);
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
    assert_eq!(
        (&report["truncated"], &report["held"]["rule"], logs(&site, "mdb").as_str()),
        (&range(1, 1), &json!("checkpoint"), " 2 3")
    );
    assert!(fs::read_to_string(site.path("listed")).unwrap().contains("E0000001.log"));
    assert_eq!((restored(&site, 3, "--no-live-logs").1, logs(&site, "out").as_str()), (3, " 2 3"));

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
    type Harm = fn(&Site);
    let harms: [(Harm, &str, i32); 7] = [
        (|site| edit(&site.path("mdb/pub1.edb"), |bytes| bytes[2 * 4096 + 500] ^= 4), "page 1 fails", -1018),
        (|site| edit(&site.path("mdb/E0000002.log"), |bytes| bytes[4096 + 500] ^= 4), "requires generation 2", -1018),
        (|site| edit(&site.path("mdb/E00.log"), |bytes| bytes[4096 + 500] ^= 4), "requires generation 3", -1018),
        (|site| fs::remove_file(site.path("mdb/E0000002.log")).unwrap(), "lacks its required generation 2", -611),
        (|site| fs::remove_file(site.path("mdb/E00.log")).unwrap(), "lacks its required generation 3", -611),
        (|site| fs::remove_file(site.path("mdb/priv1.stm")).unwrap(), "has no priv1.stm", -610),
        (
            |site| {
                fs::rename(site.path("mdb/priv1.stm"), site.path("mdb/pub1.stm"))
                    .and_then(|()| fs::copy(site.path("mdb/pub1.stm"), site.path("mdb/priv1.stm")).map(drop))
                    .unwrap()
            },
            "no pair",
            -610,
        ),
    ];
    for (harm, words, code) in harms {
        let (site, mut group) = group(LIVE);
        group.step(&site);
        group.commit(&site);
        group.roll(&site);
        group.commit(&site);
        harm(&site);
        let before = site.files("mdb");
        assert_eq!(site.fails("backup sg1", words), code, "{words}");
        assert_eq!((site.files("mdb"), site.files("media").len()), (before, 0));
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
    assert!(code == 1 && report["error"]["message"].as_str().unwrap().contains("changed while"), "{report:#}");
}

#[test]
fn a_damaged_older_log_is_a_gap_and_stays_where_it_is() {
    let (site, mut group) = group(LIVE);
    site.ok("backup sg1");
    (0..3).for_each(|_| assert!(group.step(&site) > 0));
    edit(&site.path("mdb/E0000002.log"), |bytes| bytes[4096 + 500] ^= 4);
    assert_eq!(site.fails("backup sg1 --type incremental", "generation 2"), -611);
    assert!(site.ok("backup sg1")["warnings"][0].as_str().unwrap().contains("left out"));
    assert_eq!((logs(&site, "mdb").as_str(), restored(&site, 3, "").1), (" 2", 3));
}

#[test]
fn a_group_that_is_put_back_or_replaced_never_mixes_with_its_past() {
    let (site, mut group) = group(LIVE);
    group.step(&site);
    site.ok("backup sg1");
    let earlier = group.clone();
    (0..3).for_each(|_| assert!(group.step(&site) > 0));
    site.ok("backup sg1 --type incremental");

    let mut group = earlier;
    group.commit(&site);
    assert!(site.ok("backup sg1 --type copy")["warnings"][0].as_str().unwrap().contains("put back"));
    assert_eq!(restored(&site, 3, "").1, 2);
    group.commit(&site);
    (0..4).for_each(|_| assert!(group.step(&site) > 0));
    site.ok("backup sg1 --type incremental");
    for _ in 0..2 {
        assert_eq!(
            [restored(&site, 3, &format!("--without {}", site.label(3))).1, restored(&site, 3, "--timeline 1").1],
            [7, 4]
        );
        fs::remove_dir_all(site.path("state")).unwrap();
        site.ok("media scan");
    }

    group.database_signature += 10;
    group.step(&site);
    assert_eq!(site.fails("backup sg1 --type incremental", "refused"), -611);
    site.ok("backup sg1");
    group.signature += 1;
    (group.generation, group.created) = (1, [90, 0]);
    group.flush(&site);
    group.step(&site);
    assert_eq!(site.fails("backup sg1 --type incremental", "signature"), -610);
    site.ok("backup sg1");
    assert_eq!(restored(&site, 3, "").1, group.last);
}

#[test]
#[ignore = "needs the third-party files in LASTSET_SAMPLES"]
fn samples_files_of_the_real_engine_come_back_with_their_logs() {
    let two = ["{127D0A1D-4EF2-11D1-8608-00C04FC295EE}/catdb", "{F750E6C3-38EE-11D1-85E5-00C04FC295EE}/catdb"];
    for (sample, databases, generations, code) in
        [("win7-dirty", &["storage.ide"][..], range(5, 6), 3), ("catroot-2003-two-dbs", &two, range(0x7E, 0x82), 0)]
    {
        let site = super::inspect::unpack(sample);
        let source =
            format!("[sources.s]\nengine = 'ese'\ndatabases = {databases:?}\nlog_dir = '.'\nlog_prefix = 'edb'\n");
        fs::write(site.path("lastset.toml"), source).unwrap();
        site.ok("init");
        assert_eq!(site.ok("backup s")["generations"], generations);
        site.fails("backup s --type incremental", "circular");
        let report = site.exits(code, "restore s --into out");
        for (restored, original) in report["restored"].as_array().unwrap().iter().zip(databases) {
            assert!(fs::read(restored["path"].as_str().unwrap()).unwrap() == fs::read(site.path(original)).unwrap());
        }
        assert!(!report["replay"]["original_paths"].as_array().unwrap().is_empty());
        site.ok("inspect out");
    }
}
