//! The session with a PostgreSQL server: poolers, servers that hang, and sessions that are cut off.

use std::fs;
use std::process::{Child, Stdio};

use postgres::{Client, NoTls, SimpleQueryMessage};
use rustix::process::{Pid, Signal, kill_process};

use crate::support::cluster::{Cluster, PORT};
use crate::support::site::{edit, wait_until};

/// PgBouncer in front of a cluster, with the source's url leading to it.
struct Pooler {
    process: Child,
    url: String,
}

impl Pooler {
    fn start(cluster: &Cluster, mode: &str, size: u32) -> Self {
        let site = &cluster.site;
        let root = site.path("").display().to_string();
        let port = PORT + 1;
        let config = format!(
            "[databases]\npostgres = host={root} port={PORT}\n[pgbouncer]\nlisten_addr =\nlisten_port = {port}\n\
             unix_socket_dir = {root}\nauth_type = trust\nauth_file = users\npool_mode = {mode}\n\
             default_pool_size = {size}\nserver_round_robin = 1\nserver_reset_query =\n"
        );
        fs::write(site.path("pool.ini"), config).unwrap();
        fs::write(site.path("users"), "\"postgres\" \"\"\n").unwrap();
        let mut command = cluster.as_owner("/usr/sbin/pgbouncer".as_ref());
        let process = command.args(["-q", "pool.ini"]).stderr(Stdio::null()).spawn().expect("install pgbouncer");
        let url = format!("host={root} port={port} user=postgres dbname=postgres");
        wait_until(|| Client::connect(&url, NoTls).is_ok());
        cluster.set_source(&format!("url = \"{url}\"\ndata_dir = \"pg\""));
        Self { process, url }
    }

    /// Runs SQL through the pooler, and returns the first value of the result, or an empty string.
    fn query(&self, sql: &str) -> String {
        let messages = Client::connect(&self.url, NoTls).unwrap().simple_query(sql).unwrap();
        let first = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        };
        messages.iter().find_map(first).unwrap_or_default()
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        if self.process.kill().is_ok() {
            let _ = self.process.wait();
        }
    }
}

const SESSION_STATE: &str =
    "SELECT concat_ws(' ', current_setting('search_path'), current_setting('statement_timeout'),
                             (SELECT count(*) FROM pg_prepared_statements), (SELECT count(*) FROM t))";

#[test]
#[ignore = "needs PostgreSQL"]
fn a_pooled_session_goes_back_to_the_application_as_it_was() {
    for mode in ["transaction", "session"] {
        let cluster = Cluster::new("");
        cluster.add("1");
        cluster.sql("ALTER ROLE postgres SET statement_timeout = '100s'");
        let pooler = Pooler::start(&cluster, mode, 1);
        let before = pooler.query(SESSION_STATE);
        cluster.site.ok("backup shop");
        assert_eq!(pooler.query(SESSION_STATE), before);

        // A backup that fails must not leave its session in backup mode, where the next could not begin.
        let file = cluster.file_of("t");
        let flip_bit = || edit(&cluster.site.path(&file), |bytes| bytes[8000] ^= 1);
        cluster.sql("VACUUM FREEZE t");
        cluster.sql("CHECKPOINT");
        flip_bit();
        assert_eq!(cluster.site.fails("backup shop", "fails its check"), -1018);
        flip_bit();
        cluster.site.ok("backup shop");
        assert_eq!(pooler.query(SESSION_STATE), before);
        assert_eq!(cluster.restored(0, "--no-live-logs"), "1");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_keeps_its_session_while_the_application_uses_the_pool() {
    let cluster = Cluster::new("");
    let pooler = Pooler::start(&cluster, "transaction", 3);
    let connect = || Client::connect(&pooler.url, NoTls).unwrap();
    let mut other_clients = [connect(), connect()];
    let (code, report) = cluster.interrupted("backup shop", &cluster.file_of("t"), || {
        pooler.query("INSERT INTO t (v) VALUES ('meanwhile')");
        for client in &mut other_clients {
            client.batch_execute("BEGIN; SELECT").unwrap();
        }
    });
    assert_eq!(code, 0, "{report:#}");
    assert_eq!(cluster.restored(0, "--no-live-logs"), "meanwhile");
    cluster.site.fails("restore shop --standby --into out", "cannot stream through the pooler");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_pooler_that_cannot_hold_a_session_is_refused() {
    let cluster = Cluster::new("");
    let _pooler = Pooler::start(&cluster, "statement", 2);
    cluster.site.fails("backup shop", "cannot hold a backup's session");
}

fn signal(process: &str, signal: Signal) {
    kill_process(Pid::from_raw(process.parse().unwrap()).unwrap(), signal).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_that_hangs_is_given_up() {
    let cluster = Cluster::new("query_timeout = '2 s'");
    let lock = fs::read_to_string(cluster.site.path("pg/postmaster.pid")).unwrap();
    let postmaster = lock.lines().next().unwrap();
    signal(postmaster, Signal::STOP);
    let (code, report) = cluster.site.run("roll shop");
    signal(postmaster, Signal::CONT);
    assert_eq!(code, 1, "{report:#}");
    assert!(report["error"]["message"].as_str().unwrap().contains("no answer for 2"), "{report:#}");

    let mut backend = String::new();
    let (code, report) = cluster.interrupted("backup shop", &cluster.file_of("t"), || {
        backend = cluster.sql("SELECT pid FROM pg_stat_activity WHERE application_name = 'lastset' ORDER BY backend_start DESC LIMIT 1").concat();
        signal(&backend, Signal::STOP);
    });
    signal(&backend, Signal::CONT);
    assert_eq!(code, 1, "{report:#}");
    assert!(report["error"]["message"].as_str().unwrap().contains("no answer for 2"), "{report:#}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_lost_session_ends_the_backup_before_the_rest_is_read() {
    let cluster = Cluster::new("");
    cluster.sql("CREATE TABLE big AS SELECT repeat('x', 1000) FROM generate_series(1, 60000)");
    cluster.sql("CREATE TABLE last AS SELECT 1");
    cluster.sql("CHECKPOINT");
    // A backup that kept reading would find this bad page, and report it instead.
    edit(&cluster.site.path(&cluster.file_of("last")), |bytes| bytes[8000] ^= 1);
    let (code, report) = cluster.interrupted("backup shop", &cluster.file_of("big"), || {
        cluster.sql("SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE application_name = 'lastset'");
    });
    assert_eq!(code, 1, "{report:#}");
    assert!(report["error"]["message"].as_str().unwrap().contains("is lost"), "{report:#}");
}
