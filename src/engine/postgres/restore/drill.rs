//! A drill's copy: started where only its owner can reach it, and read through by amcheck.

use std::path::Path;
use std::time::{Duration, Instant};

use postgres::{Client, NoTls};
use rustix::process::{Pid, Signal, kill_process};

use super::configure::append;
use super::mount;
use crate::engine::postgres::Detail;
use crate::engine::postgres::cluster::lock_file::postmaster;
use crate::engine::postgres::cluster::settings;
use crate::engine::postgres::server::conninfo::{escaped, reason};
use crate::engine::{DrillChecks, ExpectedRecovery};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Monitor, words};

/// It only names the socket, which has a folder to itself.
const PORT: u16 = 5432;

pub fn run(
    pg_ctl: &Path,
    detail: &Detail,
    root: &Path,
    expected_recovery: &ExpectedRecovery,
    monitor: &dyn Monitor,
) -> Result<DrillChecks> {
    let place = root.to_string_lossy().into_owned();
    let own = [
        ("unix_socket_directories", format!("\"{place}\"")),
        ("port", PORT.to_string()),
        ("shared_buffers", "128MB".into()),
        ("huge_pages", "off".into()),
        ("autovacuum", "off".into()),
        ("fsync", "off".into()),
        ("logging_collector", "off".into()),
        ("log_destination", "stderr".into()),
        ("cron.launch_active_jobs", "off".into()),
    ];
    append(&root.join("postgresql.auto.conf"), &settings::lines("a drill", own))?;
    std::fs::write(root.join("pg_hba.conf"), "local all all trust\n").or_cannot("write to", root)?;
    let mounted = mount::mount(pg_ctl, root, expected_recovery, monitor)?;

    let user = detail.superuser.as_deref().unwrap_or("postgres");
    let connect = |database: &str| {
        let options = "-c search_path=pg_catalog -c statement_timeout=0 -c default_transaction_read_only=off";
        postgres::Config::new().host_path(root).port(PORT).user(user).dbname(database).options(options).connect(NoTls)
    };
    let failed = |cause: postgres::Error| {
        Error::failed(format!("the restored cluster cannot be checked: {}", reason(&cause)))
            .hint("A drill needs a superuser who may log in, and the amcheck extension, which some systems have in a contrib package.")
    };
    let sql = "SELECT datname::text FROM pg_database WHERE datallowconn AND datconnlimit != -2 ORDER BY 1";
    let listed = connect("postgres")
        .or_else(|_| connect("template1"))
        .and_then(|mut client| client.query(sql, &[]))
        .map_err(failed)?;
    let mut checks = vec![format!("cluster: started, and replayed to {}", mounted.replayed_to)];
    for database in listed.iter().filter_map(|row| row.try_get::<_, String>(0).ok()) {
        monitor.task(&format!("Running amcheck in {database}"), None);
        let mut client = connect(&database).map_err(failed)?;
        let relations = relations(&mut client).map_err(failed)?;
        for (name, sql) in &relations {
            monitor.check()?;
            let finding =
                client.query(sql, &[]).map_or_else(|cause| Some(reason(&cause)), |rows| rows.first()?.try_get(0).ok());
            if let Some(finding) = finding {
                return Err(Error::failed(format!("amcheck finds {name} in database {database} corrupt: {finding}"))
                    .code(Code::ReadVerifyFailure));
            }
        }
        checks.push(format!(
            "{database}: amcheck of {}",
            words::count(relations.len(), "table or index", "tables and indexes")
        ));
    }
    let url = format!("host='{}' port={PORT} user='{}' dbname=postgres", escaped(&place), escaped(user));
    Ok(DrillChecks {
        checks,
        not_checked: Vec::new(),
        facts: vec![("URL", url), ("PGHOST", place), ("PGUSER", user.to_owned())],
    })
}

/// Each with the query that checks it, which gives a text for what is wrong. Only OIDs and quoted names go into that.
fn relations(client: &mut Client) -> Result<Vec<(String, String)>, postgres::Error> {
    client.batch_execute("CREATE EXTENSION IF NOT EXISTS amcheck SCHEMA pg_catalog")?;
    let sql = "SELECT c.oid::regclass::text, format(CASE relkind
                   WHEN 'i' THEN 'SELECT NULL::text FROM %s.bt_index_check(%s::regclass, true)'
                   ELSE 'SELECT msg FROM %s.verify_heapam(%s::regclass) LIMIT 1' END, extnamespace::regnamespace, c.oid)
               FROM pg_class c JOIN pg_am am ON am.oid = relam LEFT JOIN pg_index ON indexrelid = c.oid, pg_extension
               WHERE extname = 'amcheck' AND relpersistence = 'p'
               AND (amname = 'heap' AND relkind IN ('r', 'm', 't') OR amname = 'btree' AND relkind = 'i' AND indisvalid AND indisready)";
    client.query(sql, &[])?.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

/// Ends the server in a folder that is about to be deleted, if there is one.
pub fn stop(root: &Path) {
    let Some(pid) = postmaster(root).and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) else { return };
    let (started, _) = (Instant::now(), kill_process(pid, Signal::QUIT));
    while postmaster(root).is_some() && started.elapsed() < Duration::from_secs(30) {
        std::thread::sleep(Duration::from_millis(20));
    }
}
