//! A restore in place must not touch a data directory whose server may be running, wherever that is.

use std::fs;
use std::process::{Child, Stdio};

use postgres::{Client, NoTls};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::support::cluster::{Cluster, program};
use crate::support::replicas::{pair, warnings};
use crate::support::site::{parse, wait_until};

/// A server that runs as process 1 in its own PID and IPC namespaces.
struct Container(Child);

impl Container {
    fn start(cluster: &Cluster) -> Self {
        cluster.stop("pg", "fast");
        let mut command = cluster.site.program("unshare");
        command.args(
            "--pid --ipc --fork --kill-child setpriv --reuid postgres --regid postgres --clear-groups".split(' '),
        );
        command.args(["--pdeathsig", "KILL"]).arg(program("postgres")).args(["-D", "pg"]);
        let container = Self(command.stderr(Stdio::null()).spawn().unwrap());
        wait_until(|| Client::connect(&cluster.url("postgres"), NoTls).is_ok());
        container
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if self.0.kill().is_ok() {
            let _ = self.0.wait();
        }
    }
}

/// Restores in place from new namespaces, where lastset sees only the processes of its own container.
fn restore_from_container(cluster: &Cluster, namespaces: &str) -> (i32, Value) {
    let mut command = cluster.site.program("unshare");
    command.args(namespaces.split(' ')).args(["--fork", "--mount-proc", &crate::support::site::program()]);
    parse(&command.args(["restore", "shop", "--overwrite", "--json"]).output().unwrap())
}

#[track_caller]
fn assert_refused((code, report): (i32, Value), words: &str) {
    assert_eq!(code, 1, "{report:#}");
    assert!(report["error"]["message"].as_str().unwrap().contains(words), "{report:#}");
}

fn backed_up() -> Cluster {
    let cluster = Cluster::new("");
    cluster.add("1");
    cluster.site.ok("backup shop");
    cluster
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn a_server_in_a_container_is_seen_from_the_host_and_suspected_from_another_container() {
    let cluster = backed_up();
    let container = Container::start(&cluster);
    cluster.site.ok("roll shop");
    assert_refused(cluster.site.run("restore shop --overwrite"), "in use by a running server");
    assert_refused(restore_from_container(&cluster, "--pid --ipc"), "may run in another container");

    drop(container);
    wait_until(|| Client::connect(&cluster.url("postgres"), NoTls).is_err());
    let (_, report) = restore_from_container(&cluster, "--pid --ipc");
    let hint = report["error"]["hint"].as_str().unwrap();
    let (_, advised_command) = hint.split_once("anywhere: ").unwrap();
    cluster.site.shell(advised_command);
    assert_eq!(restore_from_container(&cluster, "--pid --ipc").0, 0);
    cluster.site.shell("rm .s.PGSQL.*");
    cluster.start("pg");
    assert_eq!(cluster.values("pg"), "1");
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn a_server_is_seen_by_its_shared_memory_and_without_its_lock_file() {
    let cluster = backed_up();
    assert_refused(restore_from_container(&cluster, "--pid"), "attached to its shared memory");
    cluster.site.rename("pg/postmaster.pid", "lock");
    let refusal = cluster.site.run("restore shop --overwrite");
    cluster.site.rename("lock", "pg/postmaster.pid");
    assert_refused(refusal, "in use by a running server");
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn the_lock_file_of_a_server_that_was_killed_is_no_obstacle() {
    let cluster = backed_up();
    cluster.add("2");
    let lock = fs::read_to_string(cluster.site.path("pg/postmaster.pid")).unwrap();
    let postmaster = lock.lines().next().unwrap().parse().unwrap();
    kill_process(Pid::from_raw(postmaster).unwrap(), Signal::KILL).unwrap();
    // The server's other processes take a moment to notice.
    wait_until(|| restore_from_container(&cluster, "--pid").0 == 0);
    cluster.site.shell("rm .s.PGSQL.*");
    cluster.start("pg");
    assert_eq!(cluster.values("pg"), "1 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_host_that_may_be_the_primary_and_cannot_be_asked_is_pointed_out() {
    let cluster = pair(&["pg", "b"], "data_dir = 'pg'");
    cluster.fail_over("pg", "b");
    cluster.stop("b", "fast");
    assert_eq!(warnings(&cluster.site.ok("restore shop --overwrite")), "");
    cluster.site.shell("echo 'local all all reject' >b/pg_hba.conf");
    cluster.tool("pg_ctl", "start -w -s -D b -l server.log");
    let warned = warnings(&cluster.site.ok("restore shop --overwrite"));
    assert!(warned.contains("b.sock"), "{warned}");
    assert!(warned.contains("second primary"), "{warned}");
}

#[test]
#[ignore = "needs PostgreSQL and root"]
fn no_folder_of_a_running_server_is_replaced_although_the_config_does_not_name_it() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    cluster.set_source(&format!("url = \"{}\"", cluster.url("postgres")));
    cluster.stop("pg", "fast");
    site.shell("mkdir disk space; mv pg/pg_wal disk/wal; ln -s ../disk/wal pg/pg_wal; chown --reference pg disk space");
    cluster.start("pg");
    cluster.sql(&format!("CREATE TABLESPACE space LOCATION '{}'", site.path("space").display()));
    cluster.sql("ALTER TABLE t SET TABLESPACE space");
    cluster.add("1");
    site.ok("backup shop");
    cluster.add("2");
    for folder in ["disk", "disk/wal", "space", "pg/base"] {
        site.fails(&format!("restore shop --overwrite --into {folder}"), "running server");
    }
    assert_eq!(cluster.values("pg"), "1 2");
    site.ok("restore shop --into space/copy");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_is_not_given_the_tablespace_of_a_primary_on_the_same_machine() {
    let cluster = Cluster::new("");
    let site = &cluster.site;
    let space = site.path("space");
    site.shell("mkdir space; chown --reference pg space");
    cluster.sql(&format!("CREATE TABLESPACE space LOCATION '{}'", space.display()));
    cluster.sql("ALTER TABLE t SET TABLESPACE space");
    cluster.add("1");
    cluster.set_source(&format!("url = \"{}\"\ndata_dir = 'b'\ntablespaces = ['space']", cluster.url("postgres")));
    site.edit_config("data_dir = 'b'", "data_dir = 'pg'");
    site.ok("backup shop");
    site.edit_config("data_dir = 'pg'", "data_dir = 'b'");
    cluster.add("2");
    site.fails("restore shop --standby", "running server");

    // A directory that has the tablespace elsewhere is not sent to the primary's folder at all.
    site.ok(&format!("restore shop --standby --tablespace-map {}=own", space.display()));
    assert!(site.ok("restore shop --standby --overwrite")["restored"].to_string().contains("--tablespace-map"));
    assert_eq!(site.files("space").len(), 1);
    assert_eq!(cluster.values("pg"), "1 2");
}
