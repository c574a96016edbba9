//! Tests of the command line's interface: the first run, where the config is found, JSON, exit codes and colour.

use std::fs;

use serde_json::json;

use crate::support::site::{PROGRAM, Site, parse};

#[test]
#[ignore = "needs file"]
fn a_first_backup_takes_two_commands() {
    let site = Site::empty();
    fs::create_dir(site.path("data")).unwrap();
    site.insert("app", 10, 100);
    site.ok("init --sqlite data/app.db --disk backups");
    let set = site.ok("backup app");
    assert_eq!(set["type"], "full");
    assert_eq!(set["held"]["rule"], "log_copies");
    site.ok("restore app --into out");
    assert_eq!(site.contents("out"), site.contents("data"));

    let kind = site.program("file").arg(site.ok("media list")[0]["path"].as_str().unwrap()).output().unwrap();
    assert!(String::from_utf8_lossy(&kind.stdout).contains("NTbackup archive"), "{kind:?}");
}

#[test]
fn init_adds_to_a_config_and_never_replaces() {
    let site = Site::new("# my note", "");
    site.insert("more", 1, 1);
    for _ in 0..2 {
        let report = site.ok("init --sqlite data/more.db --disk usb");
        assert_eq!(report["sources"], json!(["mail", "more"]));
        assert_eq!(report["pools"], json!(["disk", "disk2"]));
    }
    assert!(fs::read_to_string(site.path("lastset.toml")).unwrap().contains("# my note"));
    site.exits(2, "init --name mail --sqlite data/more.db");
    site.exits(2, "init --sqlite lastset.toml");
    site.exits(2, "backup more");
    site.ok("backup more --pool disk2");
}

#[test]
fn the_config_is_found_by_flag_then_environment_then_place() {
    let site = Site::empty();
    assert!(site.exits(2, "sets")["error"]["hint"].as_str().unwrap().contains("lastset init"));
    for folder in [".config/lastset", ".", "env", "flag"] {
        fs::create_dir_all(site.path(folder)).unwrap();
        fs::write(site.path(folder).join("lastset.toml"), "").unwrap();
        let mut command = site.command(if folder == "flag" { "sets --config flag/lastset.toml" } else { "sets" });
        if ["env", "flag"].contains(&folder) {
            command.env("LASTSET_CONFIG", "env/lastset.toml");
        }
        assert!(command.output().unwrap().status.success());
        assert!(site.path(folder).join("state/catalog.db").exists(), "{folder}");
    }
}

#[test]
fn wrong_usage_is_exit_2_with_one_json_error() {
    let site = Site::new("", "");
    for (arguments, words) in [
        ("", "no command"),
        ("bakup mail", "bakup"),
        ("backup", "<SOURCE>"),
        ("backup mial", "no source `mial`"),
        ("backup mail --type weekly", "weekly"),
        ("backup mail --database nope", "no database `nope`"),
        ("backup mail --type incremental --database priv", "whole group"),
        ("sets nope", "no source"),
        ("plan mail --to 03/04/2026", "4 March 2026 or 3 April 2026"),
        ("plan mail --to 2025-10-26~02:30", "2025-10-26T02:30:00+02:00 and 2025-10-26T02:30:00+01:00"),
        ("plan mail --without nope", "no medium"),
        ("restore mail --set 9", "no set 9"),
        ("restore mail --last-backup-set", "--set"),
        ("media mark x damaged", "good, bad, lost or offsite"),
    ] {
        let error = &site.exits(2, arguments)["error"];
        assert!(error["message"].as_str().unwrap().contains(words), "{arguments}: {error}");
        assert!(error["code"].is_null());
        assert!(error["hint"].is_string());
    }
}

#[test]
fn json_has_the_promised_fields() {
    let site = Site::new("", "");
    assert_eq!(site.exits(1, "plan mail")["status"], "impossible");
    let set = "set type media generations truncated bytes_read bytes_stored";
    let plan = "status media steps/0/set steps/0/generations steps/0/last_backup_set live_logs reaches/generation reaches/time gaps";
    for (arguments, prefix, fields) in [
        ("backup mail", "", set),
        ("sets", "/0", set),
        ("sets", "/0", "state"),
        ("roll mail", "", "generation"),
        ("plan mail", "", plan),
        ("restore mail --into out", "", plan),
        ("media list", "/0", "label pool state path sets"),
        ("events", "/0", "time id level source set message"),
        ("inspect data/priv.db", "", "state page_size pages/seen pages/uninitialized pages/bad"),
    ] {
        let value = site.ok(arguments);
        for field in fields.split(' ') {
            assert!(value.pointer(&format!("{prefix}/{field}")).is_some(), "{arguments} lacks {field}");
        }
    }
}

#[test]
#[ignore = "needs script"]
fn a_terminal_gets_colour_and_progress_unless_told_otherwise() {
    let site = Site::new("", "");
    site.insert("priv", 5000, 4000);
    let on_terminal = |no_colour: bool| {
        let backup = "stty cols 120 rows 40; \"$PROGRAM\" backup mail";
        let mut command = site.program("script");
        command.args(["--quiet", "--return", "--command", backup, "/dev/null"]);
        command.env("PROGRAM", PROGRAM).env("TERM", "xterm").env_remove("NO_COLOR");
        if no_colour {
            command.env("NO_COLOR", "1");
        }
        String::from_utf8(command.output().unwrap().stdout).unwrap()
    };
    let shown = on_terminal(false);
    assert!(shown.contains("\x1b[32m") && shown.contains("B/s") && shown.contains("ETA"), "{shown:?}");
    let plain = on_terminal(true);
    assert!(plain.contains("complete") && !plain.contains("\x1b[32m"), "{plain:?}");
    assert!(!site.text("backup mail").contains('\x1b'));
}

#[test]
fn the_demo_loses_data_with_one_copy_and_none_with_two() {
    let site = Site::empty();
    let (code, report) = parse(&site.command("demo here --json").output().unwrap());
    assert_eq!(code, 0);
    assert_eq!(report["comparisons"][0]["equal"], false);
    assert_eq!(report["comparisons"][1]["equal"], true);
    assert_eq!(site.exits(3, "--config here/one-copy plan mail")["gaps"][0]["first"], 3);
    site.exits(2, "demo here");
}
