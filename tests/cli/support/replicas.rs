//! Adds standbys and failovers to a [`Cluster`].
//!
//! All servers have the same port, as on machines of their own, and differ in the folder of their socket.

use std::fs;

use super::cluster::{Cluster, PORT};
use super::site::{edit, wait_until};

impl Cluster {
    /// Returns the `host` by which to reach the server in `folder`. That is the folder of its socket.
    pub fn host(&self, folder: &str) -> String {
        let socket = if folder == "pg" { ".".to_owned() } else { format!("{folder}.sock") };
        self.site.path(&socket).display().to_string()
    }

    pub fn url_of(&self, folders: &[&str]) -> String {
        let hosts = Vec::from_iter(folders.iter().map(|folder| self.host(folder))).join(",");
        format!("host={hosts} port={PORT} user=postgres dbname=postgres")
    }

    /// Points the virtual address, which is the host `vip`, at this server.
    pub fn move_address(&self, folder: &str) {
        let _ = fs::remove_file(self.host("vip"));
        std::os::unix::fs::symlink(self.host(folder), self.host("vip")).unwrap();
    }

    /// Makes `folder` a running standby of `primary`, which is restarted for the copy.
    pub fn add_standby(&self, folder: &str, primary: &str) {
        self.stop(primary, "fast");
        let host = self.host(folder);
        self.site.shell(&format!(
            "rm -rf {folder}; cp -a {primary} {folder}; rm -rf {folder}/pg_replslot/*; mkdir -p {host}"
        ));
        self.give(host.as_ref());
        self.start(primary);
        self.follow(folder, primary);
    }

    /// Starts a stopped server as a standby.
    pub fn follow(&self, folder: &str, primary: &str) {
        let settings = format!(
            "unix_socket_directories = '{}'\nprimary_conninfo = '{}'\nwal_retrieve_retry_interval = 20ms\n",
            self.host(folder),
            self.url_of(&[primary])
        );
        edit(&self.site.path(folder).join("postgresql.conf"), |bytes| bytes.extend(settings.bytes()));
        fs::write(self.site.path(folder).join("standby.signal"), "").unwrap();
        self.tool("pg_ctl", &format!("start -w -s -D {folder} -l server.log"));
        self.catch_up(folder, primary);
    }

    pub fn catch_up(&self, standby: &str, primary: &str) {
        let position = self.query(primary, "SELECT pg_current_wal_flush_lsn()").concat();
        wait_until(|| self.query(standby, &format!("SELECT pg_last_wal_replay_lsn() >= '{position}'")) == ["t"]);
    }

    pub fn promote(&self, folder: &str) {
        assert_eq!(self.query(folder, "SELECT pg_promote()"), ["t"]);
    }

    /// The primary dies with nothing unsent, and the standby takes over.
    pub fn fail_over(&self, old: &str, new: &str) {
        self.catch_up(new, old);
        self.stop(old, "immediate");
        self.promote(new);
    }

    /// The primary dies with what `meanwhile` has committed unsent, and the standby takes over.
    pub fn fail_over_after<T>(&self, old: &str, new: &str, meanwhile: impl FnOnce() -> T) -> T {
        self.catch_up(new, old);
        self.stop(new, "fast");
        let outcome = meanwhile();
        self.stop(old, "immediate");
        self.tool("pg_ctl", &format!("start -w -s -D {new} -l server.log"));
        self.promote(new);
        outcome
    }

    /// Moves `pg` to a new timeline, as lastset advises for a server that was put back from a copy.
    pub fn begin_timeline(&self) {
        self.stop("pg", "fast");
        self.site.shell("touch pg/standby.signal");
        self.tool("pg_ctl", "start -w -s -D pg -l server.log");
        self.tool("pg_ctl", "promote -w -s -D pg");
    }

    /// The primary and the standby change roles, and both keep running.
    pub fn switch_over(&self, old: &str, new: &str) {
        self.catch_up(new, old);
        self.stop(old, "fast");
        self.promote(new);
        self.follow(old, new);
    }

    pub fn add_to(&self, folder: &str, value: &str) {
        self.query(folder, &format!("INSERT INTO t (v) VALUES ('{value}')"));
    }

    /// Writes enough that the server lets go of the segments which no slot keeps.
    pub fn churn(&self, folder: &str) {
        for _ in 0..2 {
            self.query(folder, "CREATE TABLE filler (); DROP TABLE filler");
            self.query(folder, "SELECT pg_switch_wal()");
            self.query(folder, "CHECKPOINT");
        }
    }
}

/// All the warnings of a report as one text.
pub fn warnings(report: &serde_json::Value) -> String {
    report["warnings"].as_array().unwrap().iter().map(|warning| warning.as_str().unwrap()).collect()
}

/// Sets up the primary `pg` and its standby `b`, adds a row, and takes a full through these hosts.
pub fn pair(hosts: &[&str], source: &str) -> Cluster {
    let cluster = Cluster::new("");
    cluster.add_standby("b", "pg");
    cluster.move_address("pg");
    cluster.set_source(&format!("url = \"{}\"\n{source}", cluster.url_of(hosts)));
    cluster.add("1");
    assert_eq!(warnings(&cluster.site.ok("backup shop")), "");
    cluster
}
