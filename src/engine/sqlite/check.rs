//! The -1018 check. SQLite's pages have no checksum, so it is `quick_check`, and in a drill `integrity_check`.

use std::cell::Cell;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::Null;

use super::snapshot::{Snapshot, corrupt, describe};
use crate::error::Result;
use crate::model::Monitor;

const STRUCTURE_REPORT: &str = "*** in database main ***";

thread_local! {
    /// Whether a collation or function of the application had to be imitated.
    static IMITATED: Cell<bool> = const { Cell::new(false) };
}

pub fn check(snapshot: &Snapshot, monitor: &dyn Monitor) -> Result<()> {
    run(snapshot, "quick_check", monitor)
}

/// Also compares each index with its table.
pub fn check_thoroughly(snapshot: &Snapshot, monitor: &dyn Monitor) -> Result<()> {
    run(snapshot, "integrity_check", monitor)
}

fn run(snapshot: &Snapshot, pragma: &str, monitor: &dyn Monitor) -> Result<()> {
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
        let findings = super::read_ahead::during(&snapshot.file, || findings(&snapshot.connection, pragma));
        drop(running);
        findings
    });
    let findings = findings.map_err(|cause| describe(&snapshot.path, &cause))?;
    // Rows judged with imitations may only look wrong, so then the structure alone counts.
    let real = findings.iter().filter(|text| *text != "ok" && (!IMITATED.get() || text.starts_with(STRUCTURE_REPORT)));
    let lines: Vec<&str> =
        real.flat_map(|text| text.lines()).filter(|line| *line != STRUCTURE_REPORT).take(3).collect();
    if lines.is_empty() { Ok(()) } else { Err(corrupt(&snapshot.path, &lines.join("; "))) }
}

fn findings(connection: &Connection, pragma: &str) -> rusqlite::Result<Vec<String>> {
    IMITATED.set(false);
    connection.pragma_update(None, "ignore_check_constraints", true)?;
    connection.collation_needed(|connection, name| {
        IMITATED.set(true);
        connection.create_collation(name, str::cmp)
    })?;
    let mut imitated: Vec<String> = Vec::new();
    loop {
        let mut findings = Vec::new();
        let outcome = connection.pragma(None, pragma, 10, |row| row.get(0).map(|text| findings.push(text)));
        let Err(cause) = outcome else { return Ok(findings) };
        let text = cause.to_string();
        let function = text.split_once("unknown function: ").and_then(|(_, rest)| rest.split_once("()"));
        match function.map(|(name, _)| name.to_owned()).filter(|name| !imitated.contains(name)) {
            Some(name) => {
                IMITATED.set(true);
                let flags = FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
                connection.create_scalar_function(name.as_str(), -1, flags, |_| Ok(Null))?;
                imitated.push(name);
            }
            // It names the pages first, and then trips over them.
            None if findings.iter().any(|text| text.starts_with(STRUCTURE_REPORT)) => return Ok(findings),
            None => return Err(cause),
        }
    }
}
