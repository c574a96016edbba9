//! Sets up a lastset installation in a temporary folder, and runs commands in it.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use rusqlite::Connection;
use serde_json::{Value, json};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_lastset");

/// `LASTSET_PROGRAM` names another build to put through the same tests.
pub fn program() -> String {
    std::env::var("LASTSET_PROGRAM").unwrap_or(PROGRAM.to_owned())
}

/// The seeds of a test with random histories. `LASTSET_SEEDS=500..900` names others.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("LASTSET_SEEDS") else { return usual };
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

/// These variables make `faketime` leave timers and the times of files alone.
pub const FAKE_CLOCK: [(&str, &str); 2] = [("FAKETIME_DONT_FAKE_MONOTONIC", "1"), ("NO_FAKE_STAT", "1")];

pub fn path_with_program() -> String {
    format!("{}:{}", Path::new(PROGRAM).parent().unwrap().display(), std::env::var("PATH").unwrap())
}

/// Every row of every database, by file name.
pub type Contents = BTreeMap<String, Vec<String>>;

pub struct Site {
    root: tempfile::TempDir,
    pub databases: Vec<String>,
}

pub fn range(first: u64, last: u64) -> Value {
    json!({ "first": first, "last": last })
}

impl Site {
    pub fn empty() -> Self {
        Self::within(std::env::temp_dir())
    }

    pub fn within(folder: impl AsRef<Path>) -> Self {
        Self { root: tempfile::tempdir_in(folder).unwrap(), databases: Vec::new() }
    }

    /// Sets up source `mail`, with the databases `priv` and `pub`, and pool `disk`. The arguments are extra config
    /// lines for the source and for the pool.
    pub fn new(source: &str, pool: &str) -> Self {
        let mut site = Self::empty();
        fs::create_dir(site.path("data")).unwrap();
        site.configure(&["priv", "pub"], source, pool);
        site.write();
        site.ok("init");
        site
    }

    pub fn configure(&mut self, databases: &[&str], source: &str, pool: &str) {
        self.databases = databases.iter().map(|name| name.to_string()).collect();
        let paths: Vec<String> = databases.iter().map(|name| format!("data/{name}.db")).collect();
        let source = format!("[sources.mail]\nengine = \"sqlite\"\ndatabases = {paths:?}\n{source}");
        let config = format!("{source}\n[pools.disk]\nkind = \"disk\"\npath = \"media\"\n{pool}\n");
        fs::write(self.path("lastset.toml"), config).unwrap();
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root.path().join(relative)
    }

    pub fn open(&self, database: &str) -> Connection {
        let connection = Connection::open(self.path(&format!("data/{database}.db"))).unwrap();
        connection.busy_timeout(Duration::from_secs(60)).unwrap();
        let schema = "PRAGMA synchronous = OFF; CREATE TABLE IF NOT EXISTS t (id INTEGER PRIMARY KEY, v)";
        connection.execute_batch(schema).unwrap();
        connection
    }

    pub fn sql(&self, database: &str, sql: &str) {
        self.open(database).execute_batch(sql).unwrap();
    }

    pub fn insert(&self, database: &str, rows: u32, bytes: u32) {
        let numbers = format!("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})");
        self.sql(database, &format!("{numbers} INSERT INTO t (v) SELECT randomblob({bytes}) FROM n"));
    }

    /// Changes every database, and returns the new contents.
    pub fn write(&self) -> Contents {
        for database in &self.databases {
            self.insert(database, 20, 500);
        }
        self.contents("data")
    }

    /// Writes, runs a command that closes a generation, and returns the contents at that generation.
    pub fn step(&self, arguments: &str) -> Contents {
        let contents = self.write();
        self.ok(arguments);
        contents
    }

    pub fn contents(&self, folder: &str) -> Contents {
        let databases = self.files(folder).into_iter().filter(|name| name.ends_with(".db"));
        databases.map(|name| (name.clone(), rows(&self.path(folder).join(name)))).collect()
    }

    pub fn files(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten();
        let mut names: Vec<String> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn log(&self, number: u64) -> PathBuf {
        self.path(&format!("state/logs/mail/{number:010}.log"))
    }

    pub fn live_logs(&self) -> Vec<u64> {
        self.files("state/logs/mail").iter().filter_map(|name| name.strip_suffix(".log")?.parse().ok()).collect()
    }

    pub fn label(&self, set: usize) -> String {
        self.ok("sets")[set - 1]["media"][0].as_str().unwrap().to_owned()
    }

    pub fn medium(&self, set: usize) -> PathBuf {
        self.path(&format!("media/{}.bkf", self.label(set)))
    }

    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.root.path()).env_remove("LASTSET_CONFIG").env_remove("XDG_CONFIG_HOME");
        for (name, _) in std::env::vars() {
            if name.starts_with("AWS_") {
                command.env_remove(name);
            }
        }
        command.envs(super::s3_server::VARIABLES).env("HOME", self.root.path()).env("TZ", "Europe/Berlin");
        command
    }

    /// Arguments are split at spaces; `~` stands for a space within one.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(&program());
        command.args(arguments.split_whitespace().map(|word| word.replace('~', " ")));
        command
    }

    /// Puts the program into the site as `lastset`, for a user who may not be able to reach the build folder.
    ///
    /// Another process makes the copy. A file that this one had opened for writing would be inherited by whatever other
    /// tests start just then, and running it would fail with "Text file busy" until they have all got as far as `exec`.
    pub fn copy_program(&self) {
        if !self.path("lastset").exists() {
            assert!(self.program("cp").args([PROGRAM, "lastset"]).status().unwrap().success());
        }
    }

    pub fn run(&self, arguments: &str) -> (i32, Value) {
        parse(&self.command(arguments).arg("--json").output().unwrap())
    }

    #[track_caller]
    pub fn exits(&self, expected: i32, arguments: &str) -> Value {
        let (code, value) = self.run(arguments);
        assert_eq!(code, expected, "lastset {arguments}: {value:#}");
        value
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> Value {
        self.exits(0, arguments)
    }

    /// Runs a command with the clock set to `time`, and expects this exit code.
    #[track_caller]
    pub fn on(&self, time: &str, expected: i32, arguments: &str) -> Value {
        let mut faketime = self.program("faketime");
        faketime.envs(FAKE_CLOCK).args([time, PROGRAM, "--json"]).args(arguments.split(' '));
        let (code, value) = parse(&faketime.output().unwrap());
        assert_eq!(code, expected, "lastset {arguments}: {value:#}");
        value
    }

    #[track_caller]
    pub fn later(&self, days: u32, expected: i32, arguments: &str) -> Value {
        self.on(&format!("+{days} days"), expected, arguments)
    }

    /// Expects exit code 1 with these words in the message, and a hint. Returns the error's code.
    #[track_caller]
    pub fn fails(&self, arguments: &str, words: &str) -> Value {
        let error = &self.exits(1, arguments)["error"];
        assert!(error["message"].as_str().unwrap().contains(words) && error["hint"].is_string(), "{error:#}");
        error["code"].clone()
    }

    /// Runs a command without `--json`, and returns its stdout followed by its stderr.
    pub fn text(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }

    /// Restores into a new folder and returns what is in it.
    #[track_caller]
    pub fn restored(&self, code: i32, arguments: &str) -> Contents {
        let _ = fs::remove_dir_all(self.path("out"));
        self.exits(code, &format!("restore mail --into out {arguments}"));
        self.contents("out")
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn edit_config(&self, from: &str, to: &str) {
        let text = fs::read_to_string(self.path("lastset.toml")).unwrap();
        assert!(text.contains(from));
        fs::write(self.path("lastset.toml"), text.replace(from, to)).unwrap();
    }

    pub fn catalog(&self) -> Connection {
        Connection::open(self.path("state/catalog.db")).unwrap()
    }

    /// Leaves the catalog as lastset 0.1.0 does when it has expired these sets, and not deleted their media yet.
    pub fn expire_unjudged(&self, sets: &str) {
        let sql = format!(
            "PRAGMA foreign_keys = ON; DELETE FROM items WHERE set_id IN ({sets}); DELETE FROM runs WHERE set_id IN ({sets});
             UPDATE sets SET state = 'expired' WHERE id IN ({sets})"
        );
        self.catalog().execute_batch(&sql).unwrap();
    }

    #[track_caller]
    pub fn shell(&self, script: &str) {
        assert!(self.program("sh").args(["-ec", script]).status().unwrap().success());
    }

    pub fn event_numbers(&self) -> Vec<u64> {
        self.ok("events").as_array().unwrap().iter().map(|event| event["id"].as_u64().unwrap()).collect()
    }

    /// Runs two days of backups, after which fulls hold generations 1-2 and 3-4, and 5-6 are live. The command `midday`
    /// closes generation 3. Returns the contents at each generation.
    pub fn day_two(&self, midday: &str) -> Vec<Contents> {
        let mut states = vec![Contents::new()];
        for command in ["roll mail", "backup mail", midday, "backup mail", "roll mail", "roll mail"] {
            states.push(self.step(command));
        }
        states
    }
}

pub fn parse(output: &Output) -> (i32, Value) {
    let value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("not one JSON value: {output:?}"));
    (output.status.code().unwrap(), value)
}

/// Checks the integrity of a database, and returns a short digest of each row.
pub fn rows(path: &Path) -> Vec<String> {
    let connection = Connection::open(path).unwrap();
    let verdict: String = connection.query_row("PRAGMA integrity_check", [], |row| row.get(0)).unwrap();
    assert_eq!(verdict, "ok");
    let mut statement = connection.prepare("SELECT id || quote(v) FROM t ORDER BY id").unwrap();
    let digest = |row: &rusqlite::Row| Ok(blake3::hash(row.get_ref(0)?.as_bytes()?).to_hex()[..8].to_owned());
    statement.query_map([], digest).unwrap().map(Result::unwrap).collect()
}

pub fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

pub fn find(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes.windows(wanted.len()).position(|window| window == wanted)
}

/// Encodes text in the way that MTF stores a name.
pub fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// Flips a bit in the data of the first object whose stored name begins with `name`.
pub fn damage_object(medium: &Path, name: &str) {
    edit(medium, |bytes| {
        let block = find(bytes, &utf16(name)).unwrap();
        let data = block + find(&bytes[block..], b"STAN").unwrap() + 22;
        bytes[data + 40] ^= 1;
    });
}

/// Waits for something that another process is about to do.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(120), "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}
