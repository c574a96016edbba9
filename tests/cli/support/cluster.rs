//! Runs a real PostgreSQL server for a test, on a private socket and as a user who is not root.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use postgres::{Client, NoTls, SimpleQueryMessage};
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::Value;

use super::site::{Site, edit, parse, wait_until};

pub const PORT: u16 = 5400;

/// Whether the tables of [`Cluster::load`] agree with one another.
pub const BALANCED: &str = "SELECT (SELECT sum(abalance) FROM pgbench_accounts) = sum(delta) AND (SELECT sum(bbalance) FROM pgbench_branches) = sum(delta)
                        AND count(*) > 20 FROM pgbench_history";

/// Finds a PostgreSQL program in `LASTSET_PG_BIN`, or else in the newest version that Debian has installed.
pub fn program(name: &str) -> PathBuf {
    let debian = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .map(|version| version.unwrap().path().join("bin"))
        .max();
    let folders = std::env::var_os("LASTSET_PG_BIN").map(PathBuf::from).into_iter().chain(debian);
    folders
        .map(|folder| folder.join(name))
        .find(|path| path.exists())
        .expect("install PostgreSQL, or set LASTSET_PG_BIN")
}

/// Returns the uid and gid of `postgres` if the tests run as root, since the server refuses to run as root.
fn server_user() -> Option<(u32, u32)> {
    if !rustix::process::geteuid().is_root() {
        return None;
    }
    let id = |flag| {
        let output = Command::new("id").args([flag, "postgres"]).output().unwrap();
        String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
    };
    Some((id("-u"), id("-g")))
}

/// Puts the site in memory if there is room. Each restore syncs its whole file system, which on a disk includes all
/// that other tests have written.
fn fast_site() -> Site {
    let free = rustix::fs::statvfs("/dev/shm").map_or(0, |found| found.f_bavail * found.f_frsize);
    if free > 4 << 30 { Site::within("/dev/shm") } else { Site::empty() }
}

pub struct Cluster {
    pub site: Site,
}

impl Cluster {
    /// Starts a server in `pg`, and sets up pool `disk` and source `shop`. The source gets these extra config lines.
    pub fn new(source: &str) -> Self {
        Self::made_with("--data-checksums", source)
    }

    /// Checksums are on by default from version 18, which is also the first to know the flag.
    pub fn without_checksums() -> Self {
        let help = Command::new(program("initdb")).arg("--help").output().unwrap().stdout;
        let knows_flag = String::from_utf8_lossy(&help).contains("--no-data-checksums");
        // `--no-clean` is only a harmless stand-in, since the option cannot be empty.
        let option = if knows_flag { "--no-data-checksums" } else { "--no-clean" };
        Self::made_with(option, "")
    }

    fn made_with(option: &str, source: &str) -> Self {
        let cluster = Self { site: fast_site() };
        fs::set_permissions(cluster.site.path(""), fs::Permissions::from_mode(0o755)).unwrap();
        cluster.give(&cluster.site.path(""));
        cluster.tool("initdb", &format!("-D pg {option} --wal-segsize=1 --no-sync -U postgres -A trust --locale=C"));
        let socket = cluster.site.path("");
        cluster.configure(&format!(
            "port = {PORT}\nlisten_addresses = ''\nunix_socket_directories = '{}'\nfsync = off\nshared_buffers = 8MB",
            socket.display()
        ));
        cluster.start("pg");
        cluster.sql("CREATE TABLE t (id serial PRIMARY KEY, v text)");
        cluster.set_source(&format!("url = \"{}\"\ndata_dir = \"pg\"\n{source}", cluster.url("postgres")));
        cluster
    }

    pub fn set_source(&self, lines: &str) {
        let bin = program("pg_ctl").parent().unwrap().to_owned();
        let config = format!(
            "[sources.shop]\nengine = \"postgres\"\nbin_dir = {bin:?}\n{lines}\n[pools.disk]\nkind = \"disk\"\npath = \"media\"\n"
        );
        fs::write(self.site.path("lastset.toml"), config).unwrap();
        self.site.ok("init");
    }

    pub fn url(&self, user: &str) -> String {
        format!("host={} port={PORT} user={user} dbname=postgres", self.site.path("").display())
    }

    pub fn configure(&self, lines: &str) {
        edit(&self.site.path("pg/postgresql.conf"), |bytes| bytes.extend(format!("{lines}\n").bytes()));
    }

    /// Makes the server's user the owner of a path.
    pub fn give(&self, path: &Path) {
        if let Some((uid, gid)) = server_user() {
            std::os::unix::fs::chown(path, Some(uid), Some(gid)).unwrap();
        }
    }

    pub fn as_owner(&self, program: &Path) -> Command {
        let mut command = self.site.program(program.to_str().unwrap());
        if let Some((uid, gid)) = server_user() {
            command.uid(uid).gid(gid);
        }
        command
    }

    /// Runs a PostgreSQL program as the server's user. If it fails, the end of the server's log is shown.
    #[track_caller]
    pub fn tool(&self, name: &str, arguments: &str) {
        let output = self.as_owner(&program(name)).args(arguments.split(' ')).output().unwrap();
        let log = fs::read_to_string(self.site.path("server.log")).unwrap_or_default();
        assert!(output.status.success(), "{output:?}\n{}", &log[log.len().saturating_sub(1500)..]);
    }

    /// Starts a server with nothing but `pg_ctl start`, and waits until it accepts writes.
    pub fn start(&self, folder: &str) {
        self.tool("pg_ctl", &format!("start -w -s -D {folder} -l server.log"));
        wait_until(|| self.query(folder, "SELECT pg_is_in_recovery()") == ["f"]);
    }

    pub fn stop(&self, folder: &str, mode: &str) {
        self.tool("pg_ctl", &format!("stop -w -s -D {folder} -m {mode}"));
    }

    pub fn restart(&self, settings: &str) {
        self.stop("pg", "fast");
        self.configure(settings);
        self.start("pg");
    }

    pub fn connect(&self, folder: &str) -> Client {
        let lock = fs::read_to_string(self.site.path(folder).join("postmaster.pid")).unwrap();
        let lines: Vec<&str> = lock.lines().collect();
        let port = lines[3];
        let socket_folder = lines[4];
        Client::connect(&format!("host={socket_folder} port={port} user=postgres"), NoTls).unwrap()
    }

    /// Runs SQL on the server in `folder`, and returns the first column of each row.
    #[track_caller]
    pub fn query(&self, folder: &str, sql: &str) -> Vec<String> {
        let first = |message: &SimpleQueryMessage| {
            if let SimpleQueryMessage::Row(row) = message {
                Some(row.get(0).unwrap_or_default().to_owned())
            } else {
                None
            }
        };
        self.connect(folder).simple_query(sql).unwrap().iter().filter_map(first).collect()
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> Vec<String> {
        self.query("pg", sql)
    }

    pub fn add(&self, value: &str) {
        self.sql(&format!("INSERT INTO t (v) VALUES ('{value}')"));
    }

    pub fn values(&self, folder: &str) -> String {
        self.query(folder, "SELECT v FROM t ORDER BY id").join(" ")
    }

    pub fn now(&self) -> String {
        self.sql("SELECT to_json(clock_timestamp()) #>> '{}'").concat()
    }

    /// Makes the cluster anew, which to lastset is the same as an upgrade.
    pub fn replace(&self) {
        self.stop("pg", "fast");
        self.site.rename("pg", "former");
        self.tool("initdb", "-D pg --data-checksums --wal-segsize=1 --no-sync -U postgres -A trust --locale=C");
        self.site.shell("cp former/postgresql.conf pg");
        self.start("pg");
        self.sql("CREATE TABLE t (id serial PRIMARY KEY, v text)");
    }

    /// Restores a copy, starts it, and returns what `look` sees in it.
    #[track_caller]
    pub fn in_copy<T>(&self, code: i32, arguments: &str, look: impl FnOnce() -> T) -> T {
        self.site.exits(code, &format!("restore shop --into out --mount {arguments}"));
        let seen = look();
        self.stop("out", "immediate");
        fs::remove_dir_all(self.site.path("out")).unwrap();
        seen
    }

    #[track_caller]
    pub fn restored(&self, code: i32, arguments: &str) -> String {
        self.in_copy(code, arguments, || self.values("out"))
    }

    /// Runs the command at the end of the advice that begins with these words.
    #[track_caller]
    pub fn follow_advice(&self, report: &Value, words: &str) {
        let mut advice = report["advice"].as_array().unwrap().iter().map(|line| line.as_str().unwrap());
        let line = advice.find(|line| line.starts_with(words)).unwrap_or_else(|| panic!("{report:#}"));
        self.site.shell(&format!("{} >/dev/null", line.split_once(": ").unwrap().1));
    }

    /// The path of a table's first file, relative to the site.
    pub fn file_of(&self, table: &str) -> String {
        format!("pg/{}", self.sql(&format!("SELECT pg_relation_filepath('{table}')")).concat())
    }

    /// Runs lastset, stops it when it first opens `file`, calls `meanwhile`, and then lets it finish.
    pub fn interrupted(&self, arguments: &str, file: &str, meanwhile: impl FnOnce()) -> (i32, Value) {
        let mut lastset = self.site.program("strace");
        lastset.args(["-f", "-o", "stopped", "-e", "trace=/open", "-e", "inject=/open:signal=STOP:when=1", "-P"]);
        lastset.arg(self.site.path(file)).arg(super::site::program()).arg("--json").args(arguments.split(' '));
        let _ = fs::remove_file(self.site.path("stopped"));
        let mut child = lastset.process_group(0).stdout(Stdio::piped()).spawn().unwrap();
        let trace = || fs::read_to_string(self.site.path("stopped")).unwrap_or_default();
        wait_until(|| trace().contains("stopped by SIGSTOP") || child.try_wait().unwrap().is_some());
        assert!(trace().contains("stopped by SIGSTOP"), "it never opened {file}");
        meanwhile();
        // Each thread is stopped when it first opens the file, so one SIGCONT may not be enough.
        let group = Pid::from_child(&child);
        std::thread::scope(|scope| {
            let output = scope.spawn(|| child.wait_with_output().unwrap());
            wait_until(|| kill_process_group(group, Signal::CONT).is_err() || output.is_finished());
            parse(&output.join().unwrap())
        })
    }

    /// Starts pgbench. It runs until the result is dropped, for two minutes at most.
    pub fn load(&self) -> Load {
        let connection = format!("-h {} -p {PORT} -U postgres", self.site.path("").display());
        self.tool("pgbench", &format!("-i -q -I dtgp {connection} postgres"));
        let mut pgbench = self.as_owner(&program("pgbench"));
        pgbench.args(format!("-n -c 2 -R 400 -T 120 {connection} postgres").split(' ')).stdout(Stdio::null());
        let load = Load(pgbench.spawn().unwrap());
        wait_until(|| self.sql("SELECT count(*) > 20 FROM pgbench_history") == ["t"]);
        load
    }
}

pub struct Load(Child);

impl Drop for Load {
    fn drop(&mut self) {
        if self.0.kill().is_ok() {
            let _ = self.0.wait();
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for folder in &self.site.files("") {
            if self.site.path(folder).join("postmaster.pid").exists() {
                let _ =
                    self.as_owner(&program("pg_ctl")).args(["stop", "-s", "-m", "immediate", "-D", folder]).output();
            }
        }
    }
}
