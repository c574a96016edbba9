//! An application does all that SQLite lets it while it is followed, and either side is killed now and then. Each
//! generation must restore to a state that the database really had, and no later one to an earlier state.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::time::Duration;

use rusqlite::Connection;

use crate::support::follower::Follower;
use crate::support::site::{Site, rows, seeds};

const DATABASES: [&str; 2] = ["priv", "pub"];
const STEPS: usize = 70;

/// The connection to one database, and every state that the database has had.
struct Application<'a> {
    site: &'a Site,
    name: &'static str,
    connection: Option<Connection>,
    states: Vec<Vec<String>>,
}

impl Application<'_> {
    fn run(&mut self, sql: &str) {
        let connection = self.connection.get_or_insert_with(|| self.site.open(self.name));
        connection.execute_batch(sql).unwrap();
        self.note_state();
    }

    fn note_state(&mut self) {
        self.states.push(rows(&self.site.path(&format!("data/{}.db", self.name))));
    }

    /// Has another process do `sql`, and kills it with its connection open.
    fn crash_after(&mut self, sql: &str) {
        self.connection = None;
        let mut shell = self.site.program("sqlite3");
        shell.arg(format!("data/{}.db", self.name)).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = shell.spawn().unwrap();
        writeln!(process.stdin.as_ref().unwrap(), ".timeout 60000\n{sql}; SELECT 'done';").unwrap();
        assert_eq!(BufReader::new(process.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap(), "done");
        process.kill().unwrap();
        process.wait().unwrap();
    }
}

/// Every transaction leaves a row that no earlier state has, so that no two states are alike.
fn change(random: &mut fastrand::Rng) -> String {
    let row = random.u32(1..60);
    let other = match random.u8(0..3) {
        0 => format!("DELETE FROM t WHERE id BETWEEN {row} AND {row} + 9 OR id > 100"),
        _ => format!("INSERT OR REPLACE INTO t VALUES ({row}, randomblob({}))", random.u32(1..6000)),
    };
    format!("BEGIN; INSERT OR REPLACE INTO t VALUES (0, randomblob(8)); {other}; COMMIT")
}

/// Begins a transaction that is too large for the cache, so that it reaches the files before it ends.
const BIG: &str = "PRAGMA cache_size = 5; BEGIN; INSERT OR REPLACE INTO t VALUES (0, randomblob(8));
                   WITH RECURSIVE n(i) AS (SELECT 101 UNION ALL SELECT i + 1 FROM n WHERE i < 250)
                   INSERT OR REPLACE INTO t SELECT i, randomblob(3000) FROM n";

fn act(application: &mut Application, random: &mut fastrand::Rng) {
    match random.u8(0..20) {
        0..=5 => application.run(&change(random)),
        6..=8 => {
            application.run(&format!("PRAGMA wal_autocheckpoint = {}", random.choice([0, 2, 20, 1000]).unwrap()));
            for _ in 0..random.u8(2..12) {
                application.run(&change(random));
            }
        }
        9..=11 => {
            let mode = random.choice(["PASSIVE", "FULL", "RESTART", "TRUNCATE"]).unwrap();
            application.run(&format!("{}; PRAGMA wal_checkpoint({mode})", change(random)));
            application.run(&change(random));
        }
        12 => application.run("VACUUM"),
        13 => application.run(&format!("{BIG}; COMMIT")),
        14 => application.run(&format!("{BIG}; ROLLBACK")),
        15 => application.connection = None,
        16 => {
            application.crash_after(&change(random));
            application.note_state();
        }
        17 => {
            application.crash_after(BIG);
            // Only the application may roll a journal back, and nobody can read the database until it has.
            if application.site.path(&format!("data/{}.db-journal", application.name)).exists() {
                std::thread::sleep(Duration::from_millis(30));
                application.run("SELECT count(*) FROM t");
            }
        }
        18 => application.run(&format!("PRAGMA journal_size_limit = {}", random.choice([-1, 0, 20_000]).unwrap())),
        _ => {
            // The mode cannot be changed while the follower is reading, and then simply stays.
            let mode = random.choice(["WAL", "WAL", "DELETE", "TRUNCATE"]).unwrap();
            let connection = application.connection.get_or_insert_with(|| application.site.open(application.name));
            let _ = connection.execute_batch(&format!("PRAGMA journal_mode = {mode}"));
        }
    }
}

fn disturb<'a>(site: &'a Site, follower: &mut Option<Follower<'a>>, random: &mut fastrand::Rng) {
    let is_pool_away = site.path("away").exists();
    match random.u8(0..40) {
        0 | 1 => *follower = None,
        2 if !is_pool_away => site.rename("media", "away"),
        3..=6 if is_pool_away => site.rename("away", "media"),
        7 => drop(site.ok("roll mail")),
        8 => {
            let report =
                site.ok(&format!("backup mail --pool usb --or-full --type {}", ["full", "incr"][random.usize(..2)]));
            assert!(!report.to_string().contains("outside the WAL"), "{report:#}");
        }
        9..=12 if follower.is_some() => drop(site.logged()),
        13..=24 if follower.is_none() => *follower = Some(site.follow()),
        _ => {}
    }
    std::thread::sleep(Duration::from_millis(random.u64(0..25)));
}

fn live_through(seed: u64) -> u64 {
    let mut random = fastrand::Rng::with_seed(seed);
    let site = Site::new("continuous = { pool = 'disk', every = '5ms' }", "[pools.usb]\nkind = 'disk'\npath = 'usb'");
    let mut applications =
        DATABASES.map(|name| Application { site: &site, name, connection: None, states: Vec::new() });
    for application in &mut applications {
        application.run("PRAGMA journal_mode = WAL");
    }
    let mut follower = Some(site.follow());
    let first = site.shipped();
    for _ in 0..STEPS {
        act(&mut applications[usize::from(random.u8(0..4) == 0)], &mut random);
        disturb(&site, &mut follower, &mut random);
    }
    if site.path("away").exists() {
        site.rename("away", "media");
    }
    for application in &mut applications {
        application.run(&change(&mut random));
    }
    let follower = follower.unwrap_or_else(|| site.follow());
    let last = site.shipped();
    drop(follower);
    assert!(!site.event_numbers().contains(&1012), "seed {seed} has begun a new log signature");

    let bare = site.bare_machine();
    bare.ok("media scan");
    let mut reached = BTreeMap::new();
    for number in first..=last {
        let contents = bare.restored(0, &format!("--to gen:{number}"));
        for Application { name, states, .. } in &applications {
            let state = &contents[&format!("{name}.db")];
            let index = states.iter().position(|known| known == state);
            assert!(index.is_some(), "seed {seed}: `{name}` never was as generation {number} has it");
            assert!(reached.insert(name, index).flatten() <= index, "seed {seed}: generation {number} goes back");
        }
    }
    assert_eq!(bare.contents("out"), site.contents("data"), "seed {seed}");
    assert_eq!(site.restored(0, ""), site.contents("data"), "seed {seed}");
    last - first
}

#[test]
#[ignore = "needs sqlite3"]
fn every_followed_generation_is_a_state_that_the_database_had() {
    let generations: u64 = seeds(0..3).map(live_through).sum();
    eprintln!("{generations} generations restored");
    assert!(generations > 0);
}
