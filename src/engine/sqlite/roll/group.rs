//! Holds a read transaction on every database of a group.
//!
//! All transactions are opened before any database is read, so that they show one instant as nearly as SQLite allows.
//! If a writer keeps us out of one database, we let go of all and start again, since that writer may be waiting for a
//! database that we hold.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Instant;

use tracing::{debug, debug_span};

use crate::config::Database;
use crate::engine::DatabaseEngine;
use crate::engine::sqlite::snapshot::Snapshot;
use crate::engine::sqlite::{Sqlite, check};
use crate::error::{Error, Kind, Result};
use crate::model::{Monitor, words};

/// One of the ways in which a [`Snapshot`] begins.
pub type Begin = fn(&Path) -> Result<Option<Snapshot>>;

#[derive(Default)]
pub struct Group {
    pub snapshots: BTreeMap<String, Snapshot>,
    /// The databases that could not be read or failed their check.
    pub unread: Vec<(String, Error)>,
}

/// A plain roll has no `bases`, and needs every database.
fn is_needed(name: &String, bases: &[String]) -> bool {
    bases.is_empty() || bases.contains(name)
}

impl Group {
    /// Opens the databases. When only some are backed up, trouble with the others does not stop that.
    pub fn hold(engine: &Sqlite, bases: &[String], begin: Begin, monitor: &dyn Monitor) -> Result<Self> {
        let _span = debug_span!("hold_group", source = %engine.source).entered();
        let started = Instant::now();
        let mut group = Self::default();
        while let Some(locked) = group.begin_all(engine, bases, begin, started, monitor)? {
            debug!(database = %locked.name, "waiting for a writer");
            monitor.task(&format!("Waiting for a writer to let go of {}", locked.name), None);
            group.snapshots.clear();
            group.unread.clear();
        }
        Ok(group)
    }

    /// Checks the structure of the databases, and lets go of those that fail and are not needed.
    pub fn check(mut self, bases: &[String], monitor: &dyn Monitor) -> Result<Self> {
        for (name, snapshot) in &self.snapshots {
            monitor.task(&format!("Checking {name}"), None);
            if let Err(error) = check::check(snapshot, monitor) {
                self.unread.push(tolerate(name, error, bases)?);
            }
        }
        self.snapshots.retain(|name, _| self.unread.iter().all(|(unread, _)| unread != name));
        Ok(self)
    }

    /// Begins a transaction on each database. Until the busy timeout is over, it stops at a locked one and returns it.
    fn begin_all<'a>(
        &mut self,
        engine: &'a Sqlite,
        bases: &[String],
        begin: Begin,
        started: Instant,
        monitor: &dyn Monitor,
    ) -> Result<Option<&'a Database>> {
        let timeout = engine.settings.busy_timeout;
        for database in &engine.settings.databases {
            if !engine.keeps_logs() && !is_needed(&database.name, bases) {
                continue;
            }
            monitor.check()?;
            match begin(&database.path) {
                Ok(Some(snapshot)) => {
                    self.snapshots.insert(database.name.clone(), snapshot);
                }
                Ok(None) if started.elapsed() < engine.busy_timeout() => return Ok(Some(database)),
                Ok(None) => {
                    let path = database.path.display();
                    let waited = words::duration(timeout);
                    let error = Error::failed(format!("the database {path} has been locked by a writer for {waited}"))
                        .hint("Run it again later, raise busy_timeout, or put the database in WAL mode.");
                    self.unread.push(tolerate(&database.name, error, bases)?);
                }
                Err(error) => self.unread.push(tolerate(&database.name, error, bases)?),
            }
        }
        Ok(None)
    }
}

/// Turns the error of a database into an entry of [`Group::unread`], or fails with it if the roll cannot go on.
fn tolerate(name: &String, error: Error, bases: &[String]) -> Result<(String, Error)> {
    if is_needed(name, bases) || error.kind == Kind::Cancelled {
        return Err(error);
    }
    Ok((name.clone(), error))
}
