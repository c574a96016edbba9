//! Runs `lastset follow` or the daemon beside a test.

use std::fs::{self, File};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use rusqlite::Connection;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::site::{Site, parse, wait_until};

pub struct Follower<'a> {
    site: &'a Site,
    process: Option<Child>,
}

impl Site {
    /// Like [`Site::new`], with `mail` followed as `continuous` says.
    pub fn followed(continuous: &str) -> Self {
        Self::new(&format!("continuous = {{ {continuous} }}"), "")
    }

    /// Opens a database as an application in WAL mode does.
    pub fn application(&self, database: &str) -> Connection {
        let connection = self.open(database);
        connection.execute_batch("PRAGMA journal_mode = WAL; SELECT count(*) FROM t").unwrap();
        connection
    }

    pub fn follow(&self) -> Follower<'_> {
        self.start("follow")
    }

    pub fn start(&self, arguments: &str) -> Follower<'_> {
        let log = File::options().create(true).append(true).open(self.path("follower.log")).unwrap();
        let process = self.command(arguments).arg("--json").stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        Follower { site: self, process: Some(process) }
    }

    /// Waits until the status is as wanted, and returns it.
    #[track_caller]
    pub fn status_when(&self, is_wanted: impl Fn(&Value) -> bool) -> Value {
        let started = Instant::now();
        loop {
            let status = self.ok("status");
            if is_wanted(&status) {
                return status;
            }
            let log = fs::read_to_string(self.path("follower.log")).unwrap_or_default();
            assert!(started.elapsed() < Duration::from_secs(60), "it never happened: {status:#}\n{log}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Waits until every commit so far is in the live logs and in each pool. Returns the newest generation.
    #[track_caller]
    pub fn shipped(&self) -> u64 {
        self.wait_for_commits(true)
    }

    /// Like [`Self::shipped`], for the live logs alone.
    #[track_caller]
    pub fn logged(&self) -> u64 {
        self.wait_for_commits(false)
    }

    #[track_caller]
    fn wait_for_commits(&self, in_pools: bool) -> u64 {
        let asked = Utc::now();
        let status = self.status_when(|status| {
            let time: DateTime<Utc> = status["time"].as_str().unwrap().parse().unwrap();
            let waited = (time - asked).as_seconds_f64();
            let is_there = |part: &Value| part["seconds_behind"].as_f64().is_some_and(|behind| behind < waited);
            let following = &status["sources"][0]["following"];
            let pools = following["pools"].as_array().unwrap();
            following["state"] == "following" && is_there(following) && (!in_pools || pools.iter().all(is_there))
        });
        status["sources"][0]["following"]["generation"].as_u64().unwrap()
    }

    /// Sets up a machine that has nothing but a copy of the pool `disk`.
    pub fn bare_machine(&self) -> Self {
        let bare = Self::empty();
        bare.shell(&format!("cp -a {} media", self.path("media").display()));
        fs::write(bare.path("lastset.toml"), "[pools.disk]\nkind = 'disk'\npath = 'media'\n").unwrap();
        bare
    }
}

impl Follower<'_> {
    pub fn id(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    /// Stops it with SIGSTOP, and waits until each of its threads has noticed.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        let is_stopped = |task: fs::DirEntry| {
            fs::read_to_string(task.path().join("status")).is_ok_and(|status| status.contains("T (stopped)"))
        };
        wait_until(|| fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten().all(is_stopped));
    }

    /// Interrupts it, and returns its exit code and its JSON.
    pub fn stop(self) -> (i32, Value) {
        self.signal(Signal::TERM);
        self.end()
    }

    /// Waits for it to end by itself.
    pub fn end(mut self) -> (i32, Value) {
        parse(&self.process.take().unwrap().wait_with_output().unwrap())
    }
}

/// Kills it.
impl Drop for Follower<'_> {
    fn drop(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
        if std::thread::panicking() {
            eprintln!("{}", fs::read_to_string(self.site.path("follower.log")).unwrap_or_default());
        }
    }
}
