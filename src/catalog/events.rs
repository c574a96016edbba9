//! The event log.

use super::columns::{Columns, Time};
use super::{Catalog, execute, first_row, rows};
use crate::error::Result;
use crate::model::{Event, EventKind, Level, Timestamp};

/// How many events of the daily routine are kept, and how many of all others.
const MOST_EVENTS: u32 = 100_000;
/// The log is cut back each time that so many events have been added.
const PRUNE_EVERY: i64 = 1000;

#[derive(Default)]
pub struct EventFilter {
    pub source: Option<String>,
    pub since: Option<Timestamp>,
    pub problems_only: bool,
    /// Only this many of the newest events are returned.
    pub limit: Option<u32>,
}

impl Catalog {
    pub fn add_event(&self, event: &Event) -> Result<()> {
        let sql = "INSERT INTO events (time, number, level, source, set_id, message) VALUES (?, ?, ?, ?, ?, ?)";
        let values = (Time(event.time), event.id, event.level.word(), &event.source, event.set, &event.message);
        self.check_in_place()?;
        let id = self.with_connection(|connection| {
            // Nothing depends on an event, so it need not wait for the disk.
            connection.execute_batch("PRAGMA synchronous = NORMAL")?;
            let added = execute(connection, sql, values);
            // The setting is put back even if the insert has failed.
            connection.execute_batch("PRAGMA synchronous = FULL")?;
            added?;
            Ok(connection.last_insert_rowid())
        })?;
        if id % PRUNE_EVERY == 0 {
            self.prune_events()?;
        }
        Ok(())
    }

    /// Drops the oldest events. Routine events have a limit of their own, so that they cannot push out the others.
    pub fn prune_events(&self) -> Result<()> {
        let routine: Vec<String> = EventKind::ROUTINE.iter().map(|kind| (*kind as u32).to_string()).collect();
        self.write(|connection| {
            for operator in ["IN", "NOT IN"] {
                let condition = format!("number {operator} ({})", routine.join(", "));
                let sql = format!(
                    "DELETE FROM events WHERE {condition}
                     AND id <= (SELECT id FROM events WHERE {condition} ORDER BY id DESC LIMIT 1 OFFSET ?)"
                );
                execute(connection, &sql, [MOST_EVENTS])?;
            }
            Ok(())
        })
    }

    /// Why the newest backup of a source failed, unless a backup has completed since.
    pub fn last_failure(&self, source: &str) -> Result<Option<String>> {
        self.last_message(source, EventKind::BackupFailed, &[EventKind::BackupComplete])
    }

    /// Why the newest roll of a source failed, unless a roll or a backup has worked since.
    pub fn last_roll_failure(&self, source: &str) -> Result<Option<String>> {
        self.last_message(source, EventKind::RollFailed, &[EventKind::GenerationClosed, EventKind::BackupComplete])
    }

    /// The message of a source's newest event of one kind, unless an event in `resolved_by` has followed it.
    fn last_message(&self, source: &str, kind: EventKind, resolved_by: &[EventKind]) -> Result<Option<String>> {
        let sql = "SELECT id, message FROM events WHERE source = ? AND number = ? ORDER BY id DESC LIMIT 1";
        let newest = |kind: EventKind| -> Result<Option<(i64, String)>> {
            self.read(|connection| first_row(connection, sql, (source, kind as u32), |row| row.try_into()))
        };
        let Some((id, message)) = newest(kind)? else { return Ok(None) };
        for later_kind in resolved_by {
            if newest(*later_kind)?.is_some_and(|(later_id, _)| later_id > id) {
                return Ok(None);
            }
        }
        Ok(Some(message))
    }

    /// The events that pass the filter, oldest first.
    pub fn events(&self, filter: &EventFilter) -> Result<Vec<Event>> {
        let sql = "SELECT * FROM (
                       SELECT * FROM events
                       WHERE (?1 IS NULL OR source = ?1) AND (?2 IS NULL OR time >= ?2) AND level IS NOT ?3
                       ORDER BY id DESC LIMIT coalesce(?4, -1)
                   ) ORDER BY id";
        let hidden = filter.problems_only.then_some(Level::Info.word());
        self.read(|connection| {
            rows(connection, sql, (&filter.source, filter.since.map(Time), hidden, filter.limit), |row| {
                Ok(Event {
                    time: row.time("time")?,
                    id: row.get("number")?,
                    level: row.parsed("level")?,
                    source: row.get("source")?,
                    set: row.get("set_id")?,
                    message: row.get("message")?,
                })
            })
        })
    }
}
