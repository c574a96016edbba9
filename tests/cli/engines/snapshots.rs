//! Backups through snapshots, which are made by btrfs on a loop device or by commands from the config.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::site::wait_until;
use crate::support::tree::Home;

/// Unmounts the folder `home` when it is dropped.
struct Mount<'a>(&'a Home);

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = self.0.site.program("umount").args(["--lazy", "home"]).status();
    }
}

#[test]
#[ignore = "needs root"]
fn a_tree_under_a_writer_restores_to_one_instant_through_btrfs() {
    let home = Home::new("[sources.home.snapshot]\nkind = \"btrfs\"", "");
    home.site.fails("backup home", "not on btrfs");
    home.shell("truncate -s 128M image; mkfs.btrfs -q image; mount -o loop image home");
    let _mount = Mount(&home);
    // The writer puts the number of its round into each file in turn. So at any instant the first files hold one
    // number, and the rest hold the number before it.
    let name = |index: usize| format!("f{index:03}");
    for index in 0..200 {
        home.put(&name(index), "00000000");
    }
    let stop = AtomicBool::new(false);
    let outcomes = std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in 1.. {
                for index in 0..200 {
                    if stop.load(Ordering::Relaxed) {
                        return;
                    }
                    let file = fs::File::options().write(true).open(home.at(&name(index))).unwrap();
                    file.write_all_at(format!("{round:08}").as_bytes(), 0).unwrap();
                    std::thread::yield_now();
                }
            }
        });
        let mut outcomes = Vec::new();
        for kind in ["full", "incremental"] {
            // On a busy machine the writer may not start a new round between the backups, unless we wait for it.
            let first_file = || fs::read(home.at(&name(0))).unwrap();
            let seen = first_file();
            wait_until(|| first_file() != seen);
            outcomes.push(home.site.run(&format!("backup home --type {kind}")));
        }
        stop.store(true, Ordering::Relaxed);
        outcomes
    });
    let mut previous_round = 0;
    for (set, (code, report)) in (1..).zip(outcomes) {
        assert_eq!(code, 0, "{report:#}");
        home.restore(0, &format!("--to set:{set}"));
        let rounds: Vec<u32> =
            (0..200).map(|index| fs::read_to_string(home.out(&name(index))).unwrap().parse().unwrap()).collect();
        assert!(rounds.is_sorted_by(|a, b| a >= b), "{rounds:?}");
        assert!(rounds[0] - rounds[199] <= 1, "{rounds:?}");
        assert!(rounds[0] > previous_round, "{rounds:?}");
        previous_round = rounds[0];
    }
    assert_eq!(home.site.files("home").len(), 200, "the snapshot is gone");

    home.shell("btrfs -q subvolume create home/nested; echo x >home/nested/x");
    let report = home.site.exits(3, "backup home --type incremental");
    assert!(report["files"]["skipped"]["files"][0]["reason"].as_str().unwrap().contains("subvolume"), "{report:#}");
}

/// Returns a tree whose snapshot commands each append their name to the file `calls`.
fn with_commands(freeze: &str, create: &str, settings: &str) -> Home {
    let lines = format!(
        "[sources.home.snapshot]\nvolume = 'home'\npath = 'snap'\nfreeze = 'echo freeze >>calls; {freeze}'\n\
         create = 'echo create >>calls; {create}'\nthaw = 'echo thaw >>calls; echo later >home/keep'\n\
         release = 'echo release >>calls; rm -rf snap'\n{settings}"
    );
    Home::new(&lines, "")
}

fn calls(home: &Home) -> String {
    let calls = fs::read_to_string(home.site.path("calls")).unwrap_or_default();
    calls.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn commands_run_in_order_and_files_keep_their_own_paths() {
    let home = with_commands("true", "cp -a \"$LASTSET_VOLUME\" \"$LASTSET_SNAPSHOT\"", "");
    home.site.ok("backup home");
    home.restore(0, "");
    assert_eq!(calls(&home), "freeze create thaw release");
    assert_eq!(fs::read_to_string(home.out("keep")).unwrap(), "never changed");
}

#[test]
fn thaw_and_release_run_whatever_fails() {
    for (freeze, create, settings, words, expected) in [
        ("false", "true", "", "`freeze` command failed", "freeze thaw release"),
        ("true", "false", "", "`create` command failed", "freeze create thaw release"),
        ("true", "sleep 100", "freeze_limit = '2s'", "not ready within", "freeze create thaw release"),
        ("true", "mkdir snap", "", "is empty", "freeze create thaw release"),
    ] {
        let home = with_commands(freeze, create, settings);
        home.site.fails("backup home", words);
        assert_eq!(calls(&home), expected);
        assert_eq!(home.site.event_numbers(), [1002]);
    }
}

#[test]
fn after_a_kill_the_next_command_thaws_and_releases() {
    let home =
        with_commands("true", "while test ! -e go; do sleep 0.1; test -e calls || exit; done", "freeze_limit = '100s'");
    let mut backup = home.site.command("backup home").stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until(|| calls(&home) == "freeze create");
    home.site.ok("sets");
    assert_eq!(calls(&home), "freeze create", "not while the backup lives");
    backup.kill().unwrap();
    backup.wait().unwrap();
    assert_eq!(home.site.event_numbers(), [1015]);
    home.site.ok("sets");
    assert_eq!(calls(&home), "freeze create thaw release");
}

#[test]
fn the_application_is_thawed_although_the_backup_is_killed_or_hangs() {
    use rustix::process::{Pid, Signal, kill_process};
    // In the first case, the `freeze` command is still running when the backup dies.
    for (freeze, limit, signal) in [
        ("touch begun; sleep 1; touch frozen", "1h", Signal::KILL),
        ("touch frozen begun", "1h", Signal::KILL),
        ("touch frozen begun", "3s", Signal::STOP),
    ] {
        let commands = format!(
            "freeze = '{freeze}', thaw = 'rm -f frozen; echo >>thaws', create = 'sleep 600', release = 'true', freeze_limit = '{limit}'"
        );
        let home = Home::new(&format!("snapshot = {{ {commands} }}"), "");
        let site = &home.site;
        let mut backup = site.command("backup home").stderr(Stdio::null()).spawn().unwrap();
        wait_until(|| site.path("begun").exists());
        kill_process(Pid::from_child(&backup), signal).unwrap();
        wait_until(|| site.path("state/snapshots/home.thawed").exists());
        backup.kill().unwrap();
        backup.wait().unwrap();
        // The next command releases the snapshot, and does not thaw a second time.
        assert!(site.text("sets").contains("released"));
        assert_eq!(fs::read_to_string(site.path("thaws")).unwrap(), "\n");
        assert!(!site.path("frozen").exists());
    }
}

/// Returns a tree whose `thaw` and `release` commands each fail while a file with the command's name exists.
fn with_failures() -> Home {
    let lines = "[sources.home.snapshot]\nvolume = 'home'\npath = 'snap'\nfreeze = 'touch frozen'\ncreate = 'cp -a home snap'\n\
                 thaw = 'test ! -e thaw && rm -f frozen'\nrelease = 'test ! -e release && rm -rf snap'";
    Home::new(lines, "")
}

#[test]
fn no_backup_reads_a_snapshot_that_could_not_be_released() {
    let home = with_failures();
    home.shell("touch release");
    home.site.ok("backup home");
    home.put("keep", "newer");
    for _ in 0..2 {
        home.site.fails("backup home", "cannot be released");
        assert!(home.site.text("status").contains("cannot be released"));
    }
    home.shell("rm -r snap");
    assert_eq!(home.backup("full"), home.restored(0, ""));
    assert_eq!(home.site.ok("acknowledge home")["acknowledged"].as_array().unwrap().len(), 1);
    assert!(!home.site.text("status").contains("cannot be released"));
}

#[test]
fn a_thaw_that_fails_is_critical_and_is_tried_until_it_works() {
    let home = with_failures();
    home.shell("touch thaw");
    home.site.fails("backup home", "`thaw` command failed");
    for _ in 0..2 {
        assert!(home.site.text("status").contains("may still be frozen, since"));
    }
    assert_eq!(home.site.event_numbers(), [1002, 1015]);
    home.shell("rm thaw");
    assert!(!home.site.text("status").contains("may still be frozen, since"));
    assert!(!home.site.path("frozen").exists());
}

#[test]
fn nothing_is_traced_while_the_volume_is_frozen() {
    let home = with_commands("cp trace frozen", "cp trace created; cp -a home snap", "");
    home.shell(&format!("{} backup home -vv >/dev/null 2>trace", crate::support::site::program()));
    home.shell("cmp frozen created; grep -q 'freeze, create and thaw' trace");
}
