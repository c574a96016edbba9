//! Which of a source's log streams came after which.
//!
//! The last stream has the latest point, and dates cannot be trusted to tell which that is. So each backup names the
//! streams that its own has succeeded, and where they ended. A stream that has gone on beyond that end was taken up
//! again, and only then do the dates decide.

use std::collections::BTreeSet;

use rusqlite::{Connection, Row};

use super::{Catalog, SqlResult, execute, rows};
use crate::error::Result;
use crate::model::{NamedPoint, Point, SetId, Stream, StreamId, StreamName};

/// How many earlier streams a backup names. The backups of those streams name the streams before them.
const MOST_NAMED: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Succession {
    earlier: StreamId,
    later: StreamId,
}

impl Catalog {
    /// The ends of the streams that the source wrote before `current`, newest first. A backup of `current` names them.
    pub fn succeeded_by(&self, source: &str, current: &StreamName) -> Result<Vec<NamedPoint>> {
        let streams = self.streams(source)?.streams;
        let earlier = streams.into_iter().rev().filter(|stream| stream.is_trusted && stream.name != *current);
        let ends = earlier.map(|stream| NamedPoint { stream: stream.name, generation: stream.known.last });
        Ok(ends.take(MOST_NAMED).collect())
    }

    /// The last sets of the streams that claim to have succeeded `latest`, although `latest` has gone on and has the
    /// later date. If a clock was wrong, one of these sets has the latest point. The source's next backup ends the
    /// doubt.
    pub fn rivals_of(&self, latest: StreamId) -> Result<Vec<(SetId, Point)>> {
        let sql = "SELECT sets.id, point_stream, max(point_number) FROM streams latest
                   JOIN sources ON sources.id = latest.source_id AND sources.stream_id IS NULL
                   JOIN successions ON (successions.signature, successions.branch) = (latest.signature, latest.branch)
                   JOIN sets ON point_stream = successions.stream_id AND +sets.source_id = sources.id \
                   AND +state = 'complete'
                   WHERE latest.id = ? GROUP BY point_stream";
        let read = |row: &Row| Ok((row.get(0)?, Point { stream: row.get(1)?, number: row.get(2)? }));
        self.read(|connection| rows(connection, sql, [latest], read))
    }

    /// The ends that the backups of a stream have named. A copy of one of its sets names them again.
    pub fn recorded_successions(&self, source: &str, stream: &StreamName) -> Result<Vec<NamedPoint>> {
        let sql = "SELECT successions.signature, successions.branch, number FROM successions
                   JOIN streams ON streams.id = successions.stream_id JOIN sources ON sources.id = source_id
                   WHERE name = ? AND streams.signature = ? AND streams.branch = ?";
        let read = |row: &Row| {
            let stream = StreamName { signature: row.get(0)?, branch: row.get(1)? };
            Ok(NamedPoint { stream, generation: row.get(2)? })
        };
        self.read(|connection| rows(connection, sql, (source, &stream.signature, stream.branch), read))
    }
}

pub(super) fn add(connection: &Connection, later: StreamId, ends: &[NamedPoint]) -> SqlResult<()> {
    let sql = "INSERT INTO successions VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET number = max(number, ?4)";
    for NamedPoint { stream, generation } in ends {
        execute(connection, sql, (later, &stream.signature, stream.branch, generation))?;
    }
    Ok(())
}

/// Removes every claim to have succeeded `current`, since the source is seen to be writing that stream.
pub(super) fn remove(connection: &Connection, source: &str, current: &StreamName) -> SqlResult<()> {
    let sql = "DELETE FROM successions WHERE signature = ? AND branch = ? AND stream_id IN (
                   SELECT streams.id FROM streams JOIN sources ON sources.id = source_id WHERE name = ?)";
    execute(connection, sql, (&current.signature, current.branch, source))?;
    Ok(())
}

/// Moves each stream behind the streams that it has succeeded. Both `by_date` and the result are oldest first.
pub(super) fn put_in_order(connection: &Connection, source: i64, mut by_date: Vec<Stream>) -> SqlResult<Vec<Stream>> {
    if by_date.len() < 2 {
        return Ok(by_date);
    }
    let known = load(connection, source)?;
    // Two streams that each claim to be the later one say nothing.
    let is_later = |later: StreamId, earlier: StreamId| {
        known.contains(&Succession { earlier, later })
            && !known.contains(&Succession { earlier: later, later: earlier })
    };
    let mut in_order = Vec::new();
    while !by_date.is_empty() {
        // Start at the newest stream by date, and follow its successors. The bound ends a circle of successions, which
        // only media from diverged catalogs can make.
        let mut newest = by_date.len() - 1;
        for _ in 0..by_date.len() {
            match by_date.iter().rposition(|other| is_later(other.id, by_date[newest].id)) {
                Some(later) => newest = later,
                None => break,
            }
        }
        in_order.push(by_date.remove(newest));
    }
    in_order.reverse();
    Ok(in_order)
}

/// The successions that still hold: the earlier stream has not gone on beyond the end that was named.
fn load(connection: &Connection, source: i64) -> SqlResult<BTreeSet<Succession>> {
    let sql = "SELECT earlier.id, later.id FROM streams later JOIN successions ON stream_id = later.id
               JOIN streams earlier ON (earlier.source_id, earlier.signature, earlier.branch)
                   = (later.source_id, successions.signature, successions.branch)
               WHERE later.source_id = ? AND earlier.last <= number";
    rows(connection, sql, [source], |row| Ok(Succession { earlier: row.get(0)?, later: row.get(1)? }))
}
