//! The -1018 check. SQLite's pages have no checksum, so it is `quick_check`, and in a drill `integrity_check`.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::Null;
use tracing::debug_span;

use super::read_ahead;
use super::snapshot::{Snapshot, corrupt, describe};
use crate::error::Result;
use crate::model::Monitor;

const STRUCTURE_REPORT: &str = "*** in database main ***";
const MAX_FINDINGS: usize = 10;

thread_local! {
    /// Whether a collation or function of the application had to be imitated.
    static IMITATED: Cell<bool> = const { Cell::new(false) };
}

/// What could not be judged, since it depends on collations or functions that only the application has.
pub struct Unchecked {
    pub indexes: Vec<String>,
}

pub fn check(snapshot: &Snapshot, monitor: &dyn Monitor) -> Result<()> {
    let _span = debug_span!("quick_check", path = %snapshot.path.display()).entered();
    imitate_collations(&snapshot.connection).map_err(|cause| describe(&snapshot.path, &cause))?;
    run(snapshot, "quick_check", &BTreeSet::new(), monitor)
}

/// Also compares each index with its table. Returns what that had to leave out, if anything.
pub fn check_thoroughly(snapshot: &Snapshot, monitor: &dyn Monitor) -> Result<Option<Unchecked>> {
    let _span = debug_span!("integrity_check", path = %snapshot.path.display()).entered();
    let indexes = indexes(&snapshot.connection).map_err(|cause| describe(&snapshot.path, &cause))?;
    let (ordinary, special): (Vec<Index>, Vec<Index>) = indexes.into_iter().partition(|index| index.is_ordinary);
    let ordinary: BTreeSet<String> = ordinary.into_iter().map(|index| index.name).collect();
    run(snapshot, "integrity_check", &ordinary, monitor)?;
    if !IMITATED.get() {
        return Ok(None);
    }
    Ok(Some(Unchecked { indexes: special.into_iter().map(|index| index.name).collect() }))
}

struct Index {
    name: String,
    /// Whether the index has only stored columns and SQLite's own collations. No imitation can make it look wrong then.
    is_ordinary: bool,
}

fn indexes(connection: &Connection) -> rusqlite::Result<Vec<Index>> {
    imitate_collations(connection)?;
    let sql = "SELECT list.name, NOT list.partial AND NOT EXISTS (
                   SELECT 1 FROM pragma_index_xinfo(list.name) AS key
                   WHERE key.cid = -2 OR upper(key.coll) NOT IN ('BINARY', 'NOCASE', 'RTRIM')
                   OR key.cid IN (SELECT cid FROM pragma_table_xinfo(tables.name) WHERE hidden = 2))
               FROM sqlite_schema AS tables, pragma_index_list(tables.name) AS list
               WHERE tables.type = 'table' AND tables.rootpage > 0";
    let mut statement = connection.prepare(sql)?;
    statement.query_map([], |row| Ok(Index { name: row.get(0)?, is_ordinary: row.get(1)? }))?.collect()
}

fn imitate_collations(connection: &Connection) -> rusqlite::Result<()> {
    IMITATED.set(false);
    connection.collation_needed(|connection, name| {
        IMITATED.set(true);
        connection.create_collation(name, str::cmp)
    })
}

/// Rows that were judged with imitations may only look wrong. Then only the structure and the ordinary indexes count.
fn is_real(finding: &str, ordinary: &BTreeSet<String>) -> bool {
    let is_of_ordinary_index = finding.split_once(" index ").is_some_and(|(_, name)| ordinary.contains(name));
    finding != "ok" && (!IMITATED.get() || finding.starts_with(STRUCTURE_REPORT) || is_of_ordinary_index)
}

fn run(snapshot: &Snapshot, pragma: &str, ordinary: &BTreeSet<String>, monitor: &dyn Monitor) -> Result<()> {
    let interrupt = snapshot.connection.get_interrupt_handle();
    let (running, ended) = mpsc::channel::<()>();
    let findings = std::thread::scope(|scope| {
        // The check is one long call, which only another thread can cut short.
        scope.spawn(move || {
            while ended.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
                if monitor.is_cancelled() {
                    interrupt.interrupt();
                }
            }
        });
        let findings = read_ahead::during(&snapshot.file, || findings(&snapshot.connection, pragma, ordinary));
        drop(running);
        findings
    });
    let findings = findings.map_err(|cause| describe(&snapshot.path, &cause))?;
    let lines: Vec<&str> =
        findings.iter().flat_map(|text| text.lines()).filter(|line| *line != STRUCTURE_REPORT).take(3).collect();
    if lines.is_empty() { Ok(()) } else { Err(corrupt(&snapshot.path, &lines.join("; "))) }
}

fn findings(connection: &Connection, pragma: &str, ordinary: &BTreeSet<String>) -> rusqlite::Result<Vec<String>> {
    connection.pragma_update(None, "ignore_check_constraints", true)?;
    // False findings must not use up the limit before every ordinary index has been checked.
    let limit = if ordinary.is_empty() { MAX_FINDINGS as i32 } else { i32::MAX };
    let mut imitated: Vec<String> = Vec::new();
    loop {
        let mut findings = Vec::new();
        let outcome = connection.pragma(None, pragma, limit, |row| {
            let text: String = row.get(0)?;
            if findings.len() < MAX_FINDINGS && is_real(&text, ordinary) {
                findings.push(text);
            }
            Ok(())
        });
        let Err(cause) = outcome else { return Ok(findings) };
        match unknown_function(&cause).filter(|name| !imitated.contains(name)) {
            Some(name) => {
                IMITATED.set(true);
                let flags = FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
                connection.create_scalar_function(name.as_str(), -1, flags, |_| Ok(Null))?;
                imitated.push(name);
            }
            // SQLite reports the damaged pages first, and then fails when it reads them. The report says more.
            None if findings.iter().any(|text| text.starts_with(STRUCTURE_REPORT)) => return Ok(findings),
            None => return Err(cause),
        }
    }
}

/// The name of the application's function that SQLite is missing. SQLite gives that only in the text of its error.
fn unknown_function(cause: &rusqlite::Error) -> Option<String> {
    let text = cause.to_string();
    let (_, rest) = text.split_once("unknown function: ")?;
    let (name, _) = rest.split_once("()")?;
    Some(name.to_owned())
}
