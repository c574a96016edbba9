//! What following adds to the catalog: folds, structure checks, and the generations inside batches.
//!
//! A followed source closes a generation every second, so their rows are dropped once they have been folded for good.

use rusqlite::{Connection, Row};

use super::columns::Columns;
use super::{Catalog, SqlResult, execute, first_row, rows};
use crate::error::Result;
use crate::model::{FoldEnd, Generation, Point, Range, SetId, StreamId, StreamName, Waypoint};

const STREAM_NAMED: &str = "SELECT streams.id FROM streams JOIN sources ON sources.id = source_id
                            WHERE name = ?1 AND signature = ?2 AND branch = ?3";

impl Catalog {
    /// The generations that the fold with this generation in it stands for.
    pub fn fold_around(&self, point: Point) -> Result<Option<Range>> {
        self.read(|connection| fold_around(connection, point))
    }

    /// The generations that each fold of a stream stands for, in order.
    pub fn folds(&self, stream: StreamId) -> Result<Vec<Range>> {
        let sql = "SELECT after + 1, last FROM folds WHERE stream_id = ? ORDER BY last";
        self.read(|connection| rows(connection, sql, [stream], |row| Ok(Range::new(row.get(0)?, row.get(1)?))))
    }

    /// The generation that each fold of a stream ends with, in order.
    pub fn fold_ends(&self, stream: StreamId) -> Result<Vec<FoldEnd>> {
        let sql = "SELECT last, closed FROM folds CROSS JOIN generations g
                   ON g.stream_id = folds.stream_id AND number = last WHERE folds.stream_id = ? ORDER BY last";
        let read = |row: &Row| Ok(FoldEnd { number: row.get("last")?, closed: row.time("closed")? });
        self.read(|connection| rows(connection, sql, [stream], read))
    }

    /// Drops the rows of the followed generations up to `last`, except those at which a fold, a log or a set ends.
    pub fn forget_followed_generations(&self, last: Point) -> Result<()> {
        let sql = "DELETE FROM generations AS g WHERE stream_id = ?1 AND number <= ?2 AND detail = ?3
                   AND NOT EXISTS (SELECT 1 FROM folds WHERE folds.stream_id = ?1 AND last = g.number)
                   AND NOT EXISTS (SELECT 1 FROM logs WHERE logs.stream_id = ?1 AND logs.number = g.number)
                   AND NOT EXISTS (SELECT 1 FROM sets WHERE point_stream = ?1 AND point_number = g.number)
                   AND NOT EXISTS (SELECT 1 FROM clashes WHERE clashes.stream_id = ?1)";
        self.write_one(sql, (last.stream, last.number, Generation::followed_detail().to_string()))
    }

    /// Lists in the span of a batch the generations before its last, as far as they are on record.
    pub fn add_waypoints(&self, source: &str, log: &mut Generation) -> Result<()> {
        let Some(span) = log.span.as_mut().filter(|span| !span.is_folded) else { return Ok(()) };
        let sql = format!(
            "SELECT number, digest, closed, unread FROM generations
             WHERE stream_id = ({STREAM_NAMED}) AND number > ?4 AND number < ?5 ORDER BY number"
        );
        let values = (source, &log.stream.signature, log.stream.branch, span.after.number, log.number);
        span.earlier = self.read(|connection| rows(connection, &sql, values, read_waypoint))?;
        Ok(())
    }

    /// Notes that the structure of every database has been checked at a generation.
    pub fn add_check(&self, source: &str, stream: &StreamName, number: u64) -> Result<()> {
        let sql = format!("INSERT OR IGNORE INTO checks SELECT id, ?4 FROM ({STREAM_NAMED})");
        self.write_one(&sql, (source, &stream.signature, stream.branch, number))
    }

    /// The last generation up to `point` that is known to have had a structure check. Every backup makes one.
    pub fn last_checked(&self, point: Point) -> Result<Option<u64>> {
        let by_roll = "SELECT number FROM checks WHERE stream_id = ? AND number <= ? ORDER BY 1 DESC LIMIT 1";
        let by_backup = "SELECT point_number FROM sets WHERE point_stream = ? AND point_number <= ?
                         AND (origin IS NOT NULL OR NOT is_replica) ORDER BY 1 DESC LIMIT 1";
        self.read(|connection| {
            let last = |sql| first_row(connection, sql, (point.stream, point.number), |row| row.get::<_, u64>(0));
            Ok(last(by_roll)?.max(last(by_backup)?))
        })
    }

    /// The followed set of a source that takes a pool furthest, with its point.
    pub fn last_followed_set(&self, source: &str, pool: &str) -> Result<Option<(SetId, Point)>> {
        let sql = "SELECT sets.id, point_stream, point_number FROM sources CROSS JOIN sets ON source_id = sources.id
                   CROSS JOIN volumes ON set_id = sets.id CROSS JOIN media ON media.id = medium_id
                   WHERE name = ? AND state = 'complete' AND type = 'differential' AND followed AND pool = ?
                   ORDER BY point_number DESC, sets.id DESC LIMIT 1";
        let read = |row: &Row| Ok((row.get(0)?, Point { stream: row.get(1)?, number: row.get(2)? }));
        self.read(|connection| first_row(connection, sql, (source, pool), read))
    }

    /// For each segment that is known only from pieces: its description as far as any of them goes.
    pub fn open_segments(&self, source: &str) -> Result<Vec<Generation>> {
        let sql = "SELECT description, max(end_offset) FROM pieces CROSS JOIN sets ON sets.id = set_id
                   WHERE source_id = (SELECT id FROM sources WHERE name = ?) AND +state IN ('complete', 'salvaged')
                   AND NOT EXISTS (SELECT 1 FROM generations g WHERE (g.stream_id, g.number) = (pieces.stream_id, pieces.number))
                   GROUP BY stream_id, number ORDER BY stream_id, number";
        self.read(|connection| rows(connection, sql, [source], |row| row.json("description")))
    }

    /// The descriptions of the pieces of one segment, by their ends.
    pub fn pieces_of(&self, source: &str, segment: &Generation) -> Result<Vec<Generation>> {
        let sql = format!(
            "SELECT description FROM pieces WHERE stream_id = ({STREAM_NAMED}) AND number = ?4 ORDER BY end_offset"
        );
        let values = (source, &segment.stream.signature, segment.stream.branch, segment.number);
        self.read(|connection| rows(connection, &sql, values, |row| row.json("description")))
    }

    /// The followed sets of a source that have expired and are still on their media.
    pub fn expired_followed_sets(&self, source: &str) -> Result<Vec<SetId>> {
        let sql = "SELECT sets.id FROM sources CROSS JOIN sets ON source_id = sources.id
                   WHERE name = ? AND state = 'expired' AND type = 'differential' AND followed ORDER BY sets.id";
        self.read(|connection| rows(connection, sql, [source], |row| row.get(0)))
    }

    /// Lets a power cut lose the last commits of this connection. That is for the sets that a follower ships every
    /// second: their media are synced, and its next start adopts them.
    pub fn skip_syncs(&self) -> Result<()> {
        self.with_connection(|connection| connection.execute_batch("PRAGMA synchronous = NORMAL"))
    }
}

fn read_waypoint(row: &Row) -> SqlResult<Waypoint> {
    Ok(Waypoint {
        number: row.get("number")?,
        digest: row.get("digest")?,
        closed: row.time("closed")?,
        unread: row.get::<_, String>("unread")?.split_terminator('/').map(str::to_owned).collect(),
    })
}

pub(super) fn fold_around(connection: &Connection, point: Point) -> SqlResult<Option<Range>> {
    let sql = "SELECT after + 1, last FROM folds WHERE stream_id = ? AND last >= ? ORDER BY last LIMIT 1";
    let next =
        first_row(connection, sql, (point.stream, point.number), |row| Ok(Range::new(row.get(0)?, row.get(1)?)))?;
    Ok(next.filter(|fold| fold.contains(point.number)))
}

/// Removes a followed set that has no medium left, since there are tens of thousands of those a day.
pub(super) fn remove_if_gone(connection: &Connection, set: SetId) -> SqlResult<()> {
    let sql = "DELETE FROM sets WHERE id = ?1 AND followed AND state != 'running'
               AND NOT EXISTS (SELECT 1 FROM volumes WHERE set_id = ?1)
               AND NOT EXISTS (SELECT 1 FROM clashes WHERE set_id = ?1)";
    execute(connection, sql, [set])?;
    Ok(())
}
