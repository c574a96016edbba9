//! Checks a drill's copy: starts it where only its owner can reach it, and has amcheck read it through.

use std::path::Path;
use std::time::{Duration, Instant};

use postgres::{Client, NoTls, Row};
use rustix::process::{Pid, Signal, kill_process};
use tracing::{debug, debug_span, trace_span};

use super::configure::append;
use super::mount;
use crate::engine::postgres::Detail;
use crate::engine::postgres::cluster::lock_file::postmaster;
use crate::engine::postgres::cluster::settings;
use crate::engine::postgres::file_names::AUTO_CONF;
use crate::engine::postgres::server::conninfo::{escaped, reason};
use crate::engine::{DrillChecks, ExpectedRecovery};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Monitor, words};

/// The port only names the socket, which has a folder to itself.
const PORT: u16 = 5432;
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

/// A table or an index that amcheck can check.
struct Relation {
    name: String,
    /// The query that checks the relation, and returns a text if something is wrong. Only OIDs and quoted names go
    /// into it.
    check_sql: String,
}

pub fn run(
    pg_ctl: &Path,
    detail: &Detail,
    root: &Path,
    expected_recovery: &ExpectedRecovery,
    monitor: &dyn Monitor,
) -> Result<DrillChecks> {
    let socket_folder = root.to_string_lossy().into_owned();
    configure(root, &socket_folder)?;
    let mounted = mount::mount(pg_ctl, root, expected_recovery, monitor)?;

    let user = detail.superuser.as_deref().unwrap_or("postgres");
    let mut checks = vec![format!("cluster: started, and replayed to {}", mounted.replayed_to)];
    for database in databases(root, user).map_err(cannot_check)? {
        monitor.task(&format!("Running amcheck in {database}"), None);
        let mut client = connect(root, user, &database).map_err(cannot_check)?;
        let count = check_database(&mut client, &database, monitor)?;
        checks.push(format!("{database}: amcheck of {}", words::count(count, "table or index", "tables and indexes")));
    }
    let url = format!("host='{}' port={PORT} user='{}' dbname=postgres", escaped(&socket_folder), escaped(user));
    Ok(DrillChecks {
        checks,
        not_checked: Vec::new(),
        facts: vec![("URL", url), ("PGHOST", socket_folder), ("PGUSER", user.to_owned())],
    })
}

/// Makes the copy a small, quiet server that trusts whoever can reach its socket.
fn configure(root: &Path, socket_folder: &str) -> Result<()> {
    let overrides = [
        ("unix_socket_directories", format!("\"{socket_folder}\"")),
        ("port", PORT.to_string()),
        ("shared_buffers", "128MB".into()),
        ("huge_pages", "off".into()),
        ("autovacuum", "off".into()),
        ("fsync", "off".into()),
        ("logging_collector", "off".into()),
        ("log_destination", "stderr".into()),
        ("cron.launch_active_jobs", "off".into()),
    ];
    append(&root.join(AUTO_CONF), &settings::lines("a drill", overrides))?;
    std::fs::write(root.join("pg_hba.conf"), "local all all trust\n").or_cannot("write to", root)
}

fn cannot_check(cause: postgres::Error) -> Error {
    Error::failed(format!("the restored cluster cannot be checked: {}", reason(&cause)))
        .hint(
            "A drill needs a superuser who may log in, and the amcheck extension, which some systems have in a contrib \
             package.",
        )
        .caused_by(cause)
}

fn connect(root: &Path, user: &str, database: &str) -> Result<Client, postgres::Error> {
    let _span = debug_span!("connect", host = %root.display(), port = PORT).entered();
    let options = "-c search_path=pg_catalog -c statement_timeout=0 -c default_transaction_read_only=off";
    postgres::Config::new().host_path(root).port(PORT).user(user).dbname(database).options(options).connect(NoTls)
}

fn query(client: &mut Client, sql: &str) -> Result<Vec<Row>, postgres::Error> {
    let _span = trace_span!("query", sql).entered();
    client.query(sql, &[])
}

/// The names of the databases that take connections.
fn databases(root: &Path, user: &str) -> Result<Vec<String>, postgres::Error> {
    let mut client = connect(root, user, "postgres").or_else(|_| connect(root, user, "template1"))?;
    let sql = "SELECT datname::text FROM pg_database WHERE datallowconn AND datconnlimit != -2 ORDER BY 1";
    let rows = query(&mut client, sql)?;
    Ok(rows.iter().filter_map(|row| row.try_get(0).ok()).collect())
}

/// Fails at the first corrupt relation. Returns how many were checked.
fn check_database(client: &mut Client, database: &str, monitor: &dyn Monitor) -> Result<usize> {
    let relations = relations(client).map_err(cannot_check)?;
    for Relation { name, check_sql } in &relations {
        monitor.check()?;
        // The SQL is not traced, since it is itself the result of a query.
        let _span = trace_span!("amcheck_query").entered();
        let finding = match client.query(check_sql, &[]) {
            Ok(rows) => rows.first().and_then(|row| row.try_get(0).ok()),
            Err(cause) if is_corruption(&cause) => Some(reason(&cause)),
            Err(cause) => {
                let message = format!("amcheck did not finish {name} in database {database}: {}", reason(&cause));
                let hint = "That says nothing about the backup. Run the drill again; if it fails at the same place, \
                            restore with --into DIR and check that relation by hand.";
                return Err(Error::failed(message).hint(hint).caused_by(cause));
            }
        };
        if let Some(finding) = finding {
            return Err(Error::failed(format!("amcheck finds {name} in database {database} corrupt: {finding}"))
                .code(Code::ReadVerifyFailure));
        }
    }
    Ok(relations.len())
}

/// PostgreSQL reports corrupt data in the class XX, and a file that is missing or unreadable in the class 58.
fn is_corruption(cause: &postgres::Error) -> bool {
    cause.code().is_some_and(|state| state.code().starts_with("XX") || state.code().starts_with("58"))
}

fn install_amcheck(client: &mut Client) -> Result<(), postgres::Error> {
    let sql = "CREATE EXTENSION IF NOT EXISTS amcheck SCHEMA pg_catalog";
    let _span = trace_span!("query", sql).entered();
    client.batch_execute(sql)
}

/// Installs amcheck in the client's database, and lists the relations that it can check.
fn relations(client: &mut Client) -> Result<Vec<Relation>, postgres::Error> {
    install_amcheck(client)?;
    let sql = "SELECT c.oid::regclass::text, format(CASE relkind
                   WHEN 'i' THEN 'SELECT NULL::text FROM %s.bt_index_check(%s::regclass, true)'
                   ELSE 'SELECT msg FROM %s.verify_heapam(%s::regclass) LIMIT 1' END, extnamespace::regnamespace, c.oid)
               FROM pg_class c JOIN pg_am am ON am.oid = relam LEFT JOIN pg_index ON indexrelid = c.oid, pg_extension
               WHERE extname = 'amcheck' AND relpersistence = 'p'
               AND (amname = 'heap' AND relkind IN ('r', 'm', 't') OR amname = 'btree' AND relkind = 'i' \
               AND indisvalid AND indisready)";
    let mut relations = Vec::new();
    for row in query(client, sql)? {
        relations.push(Relation { name: row.try_get(0)?, check_sql: row.try_get(1)? });
    }
    Ok(relations)
}

/// Ends the server in a folder that is about to be deleted, if there is one.
pub fn stop(root: &Path) {
    let Some(pid) = postmaster(root).and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) else { return };
    debug!(path = %root.display(), "stopping the drill's server");
    let started = Instant::now();
    let _ = kill_process(pid, Signal::QUIT);
    while postmaster(root).is_some() && started.elapsed() < STOP_TIMEOUT {
        std::thread::sleep(Duration::from_millis(20));
    }
}
