//! Runs seeded histories on a real primary and its standby, and checks restores against a ledger of the commits.
//!
//! A restore to a time must have exactly the rows that the source had then, or say that it falls short. It must not
//! fall short of a time that a roll has collected along an unbroken chain. `LASTSET_SEEDS=0..200` runs more histories.

use std::collections::BTreeMap;
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde_json::Value;

use crate::support::cluster::Cluster;
use crate::support::replicas::pair;
use crate::support::site::{edit, seeds};

const STEPS: usize = 14;
const CHECKS_AT_THE_END: usize = 4;

/// Whether lastset has to be able to restore to a time.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Promise {
    /// The WAL that covers the time is still only on the server.
    Pending,
    Restorable,
    /// Nothing is promised: the restore may be exact or fall short.
    Void,
}

/// What the primary held at one time.
#[derive(Clone, Debug)]
struct Entry {
    time: String,
    rows: String,
    promise: Promise,
}

struct History {
    cluster: Cluster,
    random: fastrand::Rng,
    primary: &'static str,
    standby: &'static str,
    /// Whether `pg` is the source's `data_dir`.
    is_local: bool,
    /// The rows that the primary should have. The test tracks them itself, and never asks a server.
    rows: Vec<String>,
    next_row: u32,
    ledger: Vec<Entry>,
    /// This is false from a loss of WAL until the next full.
    is_chain_whole: bool,
    /// The steps so far, which are printed if the history fails.
    diary: Vec<String>,
    /// How often each kind of step has happened.
    tally: BTreeMap<&'static str, u32>,
}

impl History {
    fn begin(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let is_local = random.u8(..3) > 0;
        let cluster = pair(&["pg", "b"], if is_local { "data_dir = 'pg'" } else { "" });
        if random.bool() {
            cluster.site.edit_config("url =", &format!("standby_url = '{}'\nurl =", cluster.url_of(&["pg", "b"])));
        }
        Self {
            cluster,
            random,
            primary: "pg",
            standby: "b",
            is_local,
            rows: vec!["1".to_owned()],
            next_row: 2,
            ledger: Vec::new(),
            is_chain_whole: true,
            diary: vec![format!("data_dir: {is_local}")],
            tally: BTreeMap::new(),
        }
    }

    fn count(&mut self, what: &'static str) {
        self.diary.push(what.to_owned());
        *self.tally.entry(what).or_default() += 1;
    }

    fn note_time(&mut self) {
        let time = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Micros, true);
        let rows = self.rows.join(" ");
        self.diary.push(format!("  {time} {rows}"));
        let promise = if self.is_chain_whole { Promise::Pending } else { Promise::Void };
        self.ledger.push(Entry { time, rows, promise });
    }

    fn settle_pending(&mut self, promise: Promise) {
        for entry in self.ledger.iter_mut().filter(|entry| entry.promise == Promise::Pending) {
            entry.promise = promise;
        }
    }

    fn commit(&mut self) {
        if self.rows.len() > 2 && self.random.u8(..4) == 0 {
            let row = self.rows.remove(self.random.usize(..self.rows.len()));
            self.cluster.query(self.primary, &format!("DELETE FROM t WHERE v = '{row}'"));
        } else {
            self.rows.push(self.next_row.to_string());
            self.cluster.add_to(self.primary, &self.next_row.to_string());
            self.next_row += 1;
        }
    }

    fn write(&mut self) {
        for _ in 0..self.random.u8(1..4) {
            self.commit();
            // Now and then a transaction fills whole segments, or a segment ends early.
            let filler =
                "CREATE TABLE filler AS SELECT repeat('x', 1000) FROM generate_series(1, 2200); DROP TABLE filler";
            let extra = match self.random.usize(..8) {
                0 => Some(filler),
                1 => Some("SELECT pg_switch_wal()"),
                _ => None,
            };
            if let Some(sql) = extra {
                self.cluster.query(self.primary, sql);
            }
            self.note_time();
        }
    }

    /// Runs a roll or a backup, which collects the server's WAL and so makes the pending times restorable.
    fn collect(&mut self, command: &'static str) {
        self.count(command);
        if command.contains("--type") && !self.is_chain_whole {
            self.cluster.site.fails(command, "refused");
            return;
        }
        self.cluster.site.ok(command);
        if command == "backup shop" {
            self.is_chain_whole = true;
        }
        self.settle_pending(Promise::Restorable);
        self.note_time();
    }

    fn change_roles(&mut self) {
        std::mem::swap(&mut self.primary, &mut self.standby);
    }

    /// Nothing proves that the old primary committed no more after its last record.
    fn void_times_since_last_commit(&mut self) {
        let rows = self.rows.join(" ");
        for entry in self.ledger.iter_mut().rev().take_while(|entry| entry.rows == rows) {
            if entry.promise == Promise::Pending {
                entry.promise = Promise::Void;
            }
        }
    }

    fn switch_over(&mut self) {
        self.count("switchover");
        self.void_times_since_last_commit();
        self.cluster.switch_over(self.primary, self.standby);
        self.change_roles();
    }

    fn fail_over(&mut self) {
        self.void_times_since_last_commit();
        let old = self.primary;
        let new = self.standby;
        let mut has_missed_a_host = false;
        if self.random.bool() {
            self.count("failover");
            self.cluster.fail_over(old, new);
        } else {
            self.count("failover that loses commits");
            self.cluster.catch_up(new, old);
            self.cluster.stop(new, "fast");
            let replicated = self.rows.clone();
            let first_unsent = self.ledger.len();
            self.write();
            if self.random.bool() {
                self.collect("roll shop");
                has_missed_a_host = true;
            }
            for entry in self.ledger[first_unsent..].iter_mut().filter(|entry| entry.promise == Promise::Pending) {
                entry.promise = Promise::Void;
            }
            self.cluster.stop(old, "immediate");
            self.cluster.tool("pg_ctl", &format!("start -w -s -D {new} -l server.log"));
            self.cluster.promote(new);
            self.rows = replicated;
        }
        self.change_roles();
        self.write();
        if self.random.bool() {
            // Until the next roll, nothing tells whether the host that was missed took over before or after a time.
            self.check_random_time(!has_missed_a_host);
        }
        self.collect("roll shop");
        self.check_latest();
        self.rebuild_standby();
    }

    /// Gives the restored `pg` its own socket again. Its base may have come from the other server, whose config names
    /// another socket.
    fn reset_socket(&self) {
        let line = format!("unix_socket_directories = '{}'\n", self.cluster.host("pg"));
        edit(&self.cluster.site.path("pg/postgresql.conf"), |bytes| bytes.extend(line.bytes()));
    }

    fn rebuild_standby(&mut self) {
        if self.is_local && self.standby == "pg" && self.is_chain_whole {
            self.count("restore as a standby");
            self.cluster.site.ok("restore shop --standby --overwrite");
            self.reset_socket();
            self.cluster.tool("pg_ctl", "start -w -s -D pg -l server.log");
            self.cluster.catch_up("pg", "b");
        } else {
            self.cluster.add_standby(self.standby, self.primary);
        }
        // This gives the new standby its slot.
        self.collect("roll shop");
    }

    fn lose_wal(&mut self) {
        self.count("lost WAL");
        self.cluster.site.ok("release shop");
        self.is_chain_whole = false;
        self.settle_pending(Promise::Void);
        self.write();
        self.cluster.query(self.primary, "SELECT pg_switch_wal()");
        self.cluster.catch_up(self.standby, self.primary);
        // The standby catches up after each checkpoint, or the primary would remove WAL that it has yet to send.
        for _ in 0..2 {
            self.cluster.query(self.primary, "CHECKPOINT");
            self.cluster.catch_up(self.standby, self.primary);
        }
        self.cluster.query(self.standby, "CHECKPOINT");
        if self.random.bool() {
            self.cluster.switch_over(self.primary, self.standby);
            self.change_roles();
        }
        self.collect("roll shop");
    }

    fn restore_in_place(&mut self) {
        if !self.is_local || !self.is_chain_whole {
            return;
        }
        if self.primary != "pg" {
            self.switch_over();
            self.write();
        }
        self.count("restore in place");
        self.cluster.stop("b", "fast");
        let mode = if self.random.bool() { "fast" } else { "immediate" };
        self.diary.push(format!("stopped: {mode}"));
        let has_open_segment = self.cluster.sql("SELECT (pg_current_wal_lsn() - '0/0') % (1 << 20) > 0") == ["t"];
        self.cluster.stop("pg", mode);
        // A server that is killed with no open segment looks just like one whose open segment was deleted.
        if mode == "immediate" && !has_open_segment {
            self.diary.push("with no open segment".to_owned());
            self.void_times_since_last_commit();
        }
        let promised: Vec<Entry> =
            self.ledger.iter().filter(|entry| entry.promise == Promise::Restorable).cloned().collect();
        // One restore in four has no target, and so goes to the latest point.
        let target = match self.random.choice(promised) {
            Some(entry) if self.random.u8(..4) > 0 => Some(entry),
            _ => None,
        };
        let flag = target.as_ref().map(|entry| format!("--to {}", entry.time)).unwrap_or_default();
        self.diary.push(flag.clone());
        self.cluster.site.ok(&format!("restore shop --overwrite {flag}"));
        self.reset_socket();
        self.cluster.start("pg");
        if let Some(entry) = target {
            self.rows = entry.rows.split(' ').map(str::to_owned).collect();
        }
        assert_eq!(self.cluster.values("pg"), self.rows.join(" "));
        // The restore has saved all that was in pg_wal.
        self.settle_pending(Promise::Restorable);
        self.collect("roll shop");
        self.rebuild_standby();
    }

    /// Restores into a copy. Returns the report, and the rows if anything was restored.
    fn restore(&self, flags: &str) -> (Value, Option<String>) {
        let (code, report) =
            self.cluster.site.run(&format!("restore shop --into out --mount --accept-data-loss {flags}"));
        let expected = match report["status"].as_str() {
            Some("complete") => 0,
            Some("partial") => 3,
            Some(_) => return (report, None),
            None => panic!("{report:#}"),
        };
        assert_eq!(code, expected, "{report:#}");
        let rows = self.cluster.values("out");
        self.cluster.stop("out", "immediate");
        fs::remove_dir_all(self.cluster.site.path("out")).unwrap();
        (report, Some(rows))
    }

    fn check(&mut self, index: usize, flags: &str, is_promised: bool) {
        let entry = self.ledger[index].clone();
        self.diary.push(format!("check of {entry:?} with `{flags}`"));
        let (report, rows) = self.restore(flags);
        if report["status"] == "complete" {
            self.count("exact restore");
            assert_eq!(rows, Some(entry.rows), "{report:#}");
            return;
        }
        self.count("restore that falls short");
        assert!(!is_promised, "{report:#}");
        // A restore that falls short must still give rows that the source had at some earlier time.
        let is_earlier = |rows: String| rows == "1" || self.ledger[..=index].iter().any(|entry| entry.rows == rows);
        assert!(rows.clone().is_none_or(is_earlier), "{rows:?}\n{report:#}");
    }

    /// Restores to a random time of the ledger. Unless `do_promises_hold`, even a promised time may fall short.
    fn check_random_time(&mut self, do_promises_hold: bool) {
        let index = self.random.usize(..self.ledger.len());
        let Entry { time, promise, .. } = self.ledger[index].clone();
        self.check(index, &format!("--to {time}"), do_promises_hold && promise == Promise::Restorable);
    }

    /// Call this only right after a roll or a backup, when the last entry of the ledger has been collected.
    fn check_latest(&mut self) {
        self.check(self.ledger.len() - 1, "", self.is_chain_whole);
    }

    fn run(&mut self) {
        self.write();
        for _ in 0..STEPS {
            match self.random.u8(..16) {
                0..4 => self.write(),
                4..6 => self.collect("roll shop"),
                6..8 => self.collect("backup shop"),
                8 => self.collect("backup shop --type incremental"),
                9 | 10 => self.switch_over(),
                11 | 12 => self.fail_over(),
                13 => self.lose_wal(),
                14 => self.restore_in_place(),
                _ => self.check_random_time(true),
            }
        }
        self.collect("backup shop");
        self.check_latest();
        if self.random.bool() {
            self.count("catalog rebuilt");
            self.forget_state();
        }
        for _ in 0..CHECKS_AT_THE_END {
            self.check_random_time(true);
        }
    }

    /// Deletes the state folder, and rebuilds the catalog from the media.
    ///
    /// The open segments that restores have saved, and what idle rolls have seen, were only in the state folder. So a
    /// time stays promised only if the rows changed again before anything else happened.
    fn forget_state(&mut self) {
        fs::remove_dir_all(self.cluster.site.path("state")).unwrap();
        self.cluster.site.ok("media scan");
        let has_restored = self.tally.contains_key("restore in place");
        for index in 0..self.ledger.len() {
            let next = self.ledger.get(index + 1);
            let is_followed = next.is_some_and(|next| {
                next.promise == Promise::Restorable && next.rows.len() > self.ledger[index].rows.len()
            });
            if has_restored || !is_followed {
                self.ledger[index].promise = Promise::Void;
            }
        }
    }
}

/// Runs the history of every second seed, from `first` on.
fn run_histories(first: usize) {
    let mut tally = BTreeMap::<&str, u32>::new();
    let mut failed = Vec::new();
    for seed in seeds(0..4).skip(first).step_by(2) {
        let mut history = History::begin(seed);
        if catch_unwind(AssertUnwindSafe(|| history.run())).is_err() {
            eprintln!("seed {seed} has failed:\n{}\n", history.diary.join("\n"));
            failed.push(seed);
        }
        for (what, count) in &history.tally {
            *tally.entry(what).or_default() += count;
        }
    }
    eprintln!("{tally:?}");
    assert_eq!(failed, [0; 0]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn even_seeds() {
    run_histories(0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn odd_seeds() {
    run_histories(1);
}
