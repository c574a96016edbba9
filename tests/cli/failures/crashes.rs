//! Tests that kill a command before each durability step, or fill the disk from each write on.
//!
//! The preloaded library `faults.c` injects these faults. Other tests use the helpers here to inject their own.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::engines::conformance::Subject;
use crate::support::site::{Site, parse, rows, wait_until};
use crate::support::tree::Home;

pub static LIBRARY: LazyLock<PathBuf> =
    LazyLock::new(|| compile("faults.c", "faults.so", &["-shared", "-fPIC", "-ldl"]));

/// Builds a C file of these tests, and returns where the result is.
pub fn compile(source: &str, output: &str, flags: &[&str]) -> PathBuf {
    let source = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/cli/failures").join(source);
    let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(output);
    // Another run of the tests may be using the last build.
    let draft = path.with_extension(std::process::id().to_string());
    assert!(Command::new("cc").arg(source).args(flags).arg("-o").arg(&draft).status().unwrap().success());
    fs::rename(draft, &path).unwrap();
    path
}

impl Site {
    /// Returns a lastset command that has `faults.c` preloaded and prints JSON.
    pub fn faulty(&self, arguments: &str) -> Command {
        let mut command = self.command(&format!("{arguments} --json"));
        command.env("LD_PRELOAD", &*LIBRARY).env("FAULT_MARK", self.path("struck"));
        command
    }

    /// Runs a command with a fault injected at call number `call`, and returns its exit code and its report.
    ///
    /// Returns `None` if the command ended before that call. A killed command has no exit code.
    pub fn run_faulty(&self, fault: &str, call: u32, arguments: &str) -> Option<(Option<i32>, Value)> {
        let mut command = self.faulty(arguments);
        command.env(format!("FAULT_{fault}"), call.to_string());
        let output = command.output().unwrap();
        assert!(output.status.code() != Some(101), "{output:?}");
        fs::remove_file(self.path("struck")).ok()?;
        Some((output.status.code(), serde_json::from_slice(&output.stdout).unwrap_or_default()))
    }
}

/// A command that `faults.c` has stopped.
pub struct Stopped(Child);

impl Site {
    /// Runs a command until it is about to sync a file whose path ends like this.
    pub fn stopped_at(&self, arguments: &str, file: &str) -> Stopped {
        self.stopped(arguments, "FAULT_STOP", file)
    }

    /// Runs a command until it first opens a file whose path ends like this.
    pub fn stopped_reading(&self, arguments: &str, file: &str) -> Stopped {
        self.stopped(arguments, "FAULT_STOP_OPENING", file)
    }

    fn stopped(&self, arguments: &str, fault: &str, file: &str) -> Stopped {
        let mut command = self.faulty(arguments);
        let child = command.env(fault, file).stdout(Stdio::piped()).spawn().unwrap();
        let status = format!("/proc/{}/status", child.id());
        wait_until(|| fs::read_to_string(&status).unwrap().contains("T (stopped)"));
        Stopped(child)
    }
}

impl Stopped {
    /// Lets the command run to its end, and returns its exit code.
    pub fn resume(self) -> i32 {
        kill_process(Pid::from_child(&self.0), Signal::CONT).unwrap();
        parse(&self.0.wait_with_output().unwrap()).0
    }

    pub fn kill(mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Runs a command once for each possible fault, always from the same starting state.
///
/// After the fault, `assert_safe` checks that nothing is lost. The same command then has to finish the job, which
/// `assert_done` checks.
fn at_every_fault(site: &Site, command: &str, assert_safe: impl Fn(), assert_done: impl Fn()) {
    site.shell("mkdir before; for own in state media data; do if [ -e $own ]; then cp -a $own before; fi; done");
    for fault in ["CRASH", "FULL"] {
        for call in 1.. {
            eprintln!("{command}: {fault} {call}");
            site.shell("rm -rf state media data out; cp -a before/* .");
            let Some((code, report)) = site.run_faulty(fault, call, command) else {
                assert!(call > 5);
                break;
            };
            if code == Some(1) {
                assert!(report["error"]["message"].is_string(), "{report}");
            }
            assert_safe();
            site.ok(command);
            assert_done();
            assert!(site.files("media").iter().all(|file| file.ends_with(".bkf")));
        }
    }
}

fn backs_up(mut subject: impl Subject, kind: &str) {
    let name = subject.source();
    let before = subject.change();
    subject.site().ok(&format!("backup {name}"));
    let after = subject.change();
    let assert_safe = || {
        subject.site().ok(&format!("plan {name}"));
    };
    let assert_done = || {
        assert!(subject.restored(false, "") == after);
        assert!(subject.restored(false, "--to gen:1") == before);
    };
    at_every_fault(subject.site(), &format!("backup {name} --type {kind}"), assert_safe, assert_done);
}

#[test]
#[ignore = "slow"]
fn a_full() {
    backs_up(Site::new("", ""), "full");
}

#[test]
#[ignore = "slow"]
fn an_incremental_that_is_appended() {
    backs_up(Site::new("", "append = true"), "incremental");
}

#[test]
#[ignore = "slow"]
fn the_changes_of_a_tree() {
    backs_up(Home::new("", ""), "incremental");
}

#[test]
#[ignore = "slow"]
fn a_restore_in_place() {
    let site = Site::new("", "");
    site.step("backup mail");
    let wanted = site.step("roll mail");
    let present = site.write();
    let is_kept = |name: &str| {
        let copies = site.files("data").into_iter().filter(|file| file.starts_with(name) && !file.contains("lastset"));
        copies.map(|file| rows(&site.path("data").join(file))).any(|rows| rows == present[name])
    };
    let assert_safe = || {
        assert!(is_kept("priv.db"));
        assert!(is_kept("pub.db"));
    };
    at_every_fault(&site, "restore mail --overwrite", assert_safe, || {
        assert_eq!(site.contents("data"), wanted);
        assert_safe();
    });
}

#[test]
#[ignore = "slow"]
fn a_heal() {
    let site = Site::new("", "");
    let states = site.day_two("roll mail");
    let assert_safe = || {
        site.ok("plan mail");
    };
    let assert_done = || {
        assert_eq!(site.ok("risk"), json!([]));
        assert_eq!(site.restored(0, "--without mail-0002-full"), states[6]);
    };
    at_every_fault(&site, "heal", assert_safe, assert_done);
}

#[test]
#[ignore = "slow"]
fn an_expiry() {
    let site = Site::new("retention = { fulls = 2 }", "");
    let mut states = Vec::new();
    for _ in 0..4 {
        states.push(site.step("backup mail"));
    }
    let assert_safe = || assert_eq!(site.restored(0, "--to set:3"), states[2]);
    let assert_done = || {
        assert_eq!(site.files("media").len(), 2);
        assert_eq!(site.ok("media list").as_array().unwrap().len(), 2);
    };
    at_every_fault(&site, "expire", assert_safe, assert_done);
}

#[test]
#[ignore = "slow"]
fn a_backup_whose_set_counts_is_never_reported_as_failed() {
    let site = Site::new("", "");
    site.step("backup mail");
    site.write();
    site.shell("mkdir before; cp -a state media before");
    for call in 1.. {
        site.shell("rm -r state media; cp -a before/* .");
        let Some((code, report)) = site.run_faulty("FULL", call, "backup mail") else {
            assert!(call > 1, "no fault was injected");
            break;
        };
        let has_truncated = site.ok("sets")[1]["state"] == "complete" && site.live_logs().is_empty();
        if has_truncated {
            assert_eq!(code, Some(0), "{call}: {report}");
        }
    }
    // The folder of the live logs goes bad between the medium and the summary.
    site.shell("rm -r state media; cp -a before/* .");
    let backup = site.stopped_at("backup mail", "mail-0002-full.bkf.partial");
    site.shell("mv state/logs/mail logs; touch state/logs/mail");
    assert_eq!(backup.resume(), 0);
    assert!(!site.event_numbers().contains(&1002));
}

#[test]
#[ignore = "slow"]
fn a_displaced_database_keeps_its_wal() {
    let mut site = Site::new("", "");
    site.configure(&["priv"], "", "");
    site.sql("priv", "PRAGMA journal_mode = WAL");
    site.step("backup mail");
    // The newest rows are only in the WAL, as after a crash of the application.
    let application = site.open("priv");
    application.execute_batch("INSERT INTO t (v) VALUES ('only in the WAL')").unwrap();
    site.shell("cp -a data crashed");
    drop(application);
    let newest = site.contents("data")["priv.db"].clone();
    site.shell("rm -r data; mv crashed data");
    let assert_safe = || {
        site.shell("rm -rf look; cp -r data look");
        // The names that end in `l` or `m` are SQLite's `-wal`, `-journal` and `-shm` files.
        let is_database =
            |file: &String| file.starts_with("priv.db") && !file.contains("lastset") && !file.ends_with(['l', 'm']);
        let mut databases = site.files("look").into_iter().filter(is_database);
        assert!(databases.any(|file| rows(&site.path("look").join(file)) == newest));
    };
    at_every_fault(&site, "restore mail --overwrite", assert_safe, assert_safe);
}

/// The state folder is two backups old, so the command has to adopt them.
fn catches_up(mut subject: impl Subject) {
    let name = subject.source();
    subject.site().ok(&format!("backup {name}"));
    subject.site().shell("cp -a state old");
    let mut newest = String::new();
    for kind in ["full", "incremental"] {
        newest = subject.change();
        subject.site().ok(&format!("backup {name} --type {kind}"));
    }
    subject.site().shell("rm -r state; mv old state");
    at_every_fault(subject.site(), "expire", || assert_eq!(subject.restored(false, ""), newest), || ());
}

#[test]
#[ignore = "slow"]
fn the_adoption_of_later_files() {
    catches_up(Home::new("", ""));
}

#[test]
#[ignore = "slow"]
fn the_adoption_of_sets_that_were_appended() {
    catches_up(Site::new("", "append = true"));
}

#[test]
#[ignore = "slow"]
fn the_changes_of_a_tree_after_an_adoption() {
    let mut home = Home::new("", "append = true");
    home.backup("full");
    home.shell("cp -a state old");
    home.change();
    home.backup("incremental");
    home.shell("rm -r state; mv old state");
    let newest = home.change();
    let assert_done = || assert_eq!(Subject::restored(&home, false, ""), newest);
    at_every_fault(&home.site, "backup home --type incremental", || (), assert_done);
}
