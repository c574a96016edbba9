//! The generations that are known to have existed, wherever they are now.

use rusqlite::types::ValueRef;
use rusqlite::{Connection, Row, params};

use super::columns::{Columns, Time};
use super::{Catalog, SqlResult, execute, first_row, following, rows, source_id, successions};
use crate::error::Result;
use crate::model::{
    Digest, EngineKind, Extent, Generation, Lsn, Member, Parent, Point, Range, StreamId, StreamName, Timestamp,
};

impl Catalog {
    /// Records generations. They may come in any order, and more than once.
    pub fn add_generations(&self, source: &str, engine: EngineKind, generations: &[&Generation]) -> Result<()> {
        self.write(|connection| {
            let source = source_id(connection, source, engine)?;
            for generation in generations {
                add(connection, source, generation)?;
            }
            Ok(())
        })
    }

    /// Notes which stream the source is writing now.
    pub fn set_current_stream(&self, source: &str, stream: &StreamName) -> Result<()> {
        let sql = "UPDATE sources SET stream_id = (SELECT id FROM streams WHERE source_id = sources.id \
                   AND signature = ? AND branch = ?)
                   WHERE name = ?";
        self.write(|connection| {
            execute(connection, sql, (&stream.signature, stream.branch, source))?;
            successions::remove(connection, source, stream)?;
            execute(connection, "UPDATE streams SET trusted = 1 WHERE id IN (SELECT stream_id FROM sources)", [])?;
            Ok(())
        })
    }

    /// Whether the source has been seen writing any stream. A scan does not tell that.
    pub fn has_current_stream(&self, source: &str) -> Result<bool> {
        self.read(|connection| has_current_stream(connection, source))
    }

    pub fn generation(&self, point: Point) -> Result<Option<Generation>> {
        self.read(|connection| {
            let sql = "SELECT database, first FROM memberships WHERE stream_id = ?1 AND ?2 BETWEEN first AND last";
            let key = (point.stream, point.number);
            let members: Vec<Member> =
                rows(connection, sql, key, |row| Ok(Member { name: row.get(0)?, since: row.get(1)? }))?;
            let sql = "SELECT * FROM generations JOIN streams ON id = stream_id WHERE stream_id = ? AND number = ?";
            first_row(connection, sql, key, |row| read_generation(row, point.number, &members))
        })
    }

    /// The newest generation of a stream, leaving out those that are known only by number.
    pub fn newest_generation(&self, stream: StreamId) -> Result<Option<Generation>> {
        let sql = "SELECT max(number) FROM generations WHERE stream_id = ?";
        let number: Option<u64> = self.read(|connection| connection.query_row(sql, [stream], |row| row.get(0)))?;
        let Some(number) = number else { return Ok(None) };
        self.generation(Point { stream, number })
    }

    /// The number of the next generation of the stream, leaving out those that are known only by number.
    pub fn next_generation(&self, after: Point) -> Result<Option<u64>> {
        let sql = "SELECT min(number) FROM generations WHERE stream_id = ? AND number > ?";
        self.read(|connection| connection.query_row(sql, (after.stream, after.number), |row| row.get(0)))
    }

    /// The generations of a stream whose detail has this text.
    pub fn generations_with(&self, stream: StreamId, text: &str) -> Result<Vec<u64>> {
        let sql = "SELECT number FROM generations WHERE stream_id = ? AND instr(detail, ?)";
        self.read(|connection| rows(connection, sql, (stream, text), |row| row.get(0)))
    }

    /// The WAL segments of a stream in which a transaction with a number in `xids` may have ended.
    pub fn generations_ending(&self, stream: StreamId, xids: Range) -> Result<Vec<u64>> {
        let sql = "SELECT DISTINCT number FROM generations, json_each(detail, '$.wal.transactions')
                   WHERE stream_id = ? AND value ->> 'first' <= ? AND value ->> 'last' >= ?";
        self.read(|connection| rows(connection, sql, (stream, xids.last, xids.first), |row| row.get(0)))
    }

    pub fn sources(&self) -> Result<Vec<(String, EngineKind)>> {
        let sql = "SELECT name, engine FROM sources ORDER BY name";
        self.read(|connection| rows(connection, sql, [], |row| Ok((row.get("name")?, row.parsed("engine")?))))
    }

    /// None if the source is not in the catalog.
    pub fn engine_of(&self, source: &str) -> Result<Option<EngineKind>> {
        self.read(|connection| {
            first_row(connection, "SELECT engine FROM sources WHERE name = ?", [source], |row| row.parsed("engine"))
        })
    }

    /// The last generation of a stream that a restore to `time` needs.
    ///
    /// After a rebuild some generations are known only by number. They count, so that a plan never claims
    /// a time that it may have missed.
    pub fn generation_at(&self, stream: StreamId, time: Timestamp) -> Result<Option<u64>> {
        let sql = "SELECT number, iif(closed > ?2, number, coalesce((SELECT min(number) - 1 FROM generations \
                   WHERE stream_id = ?1 AND number > g.number), number))
                   FROM generations g WHERE stream_id = ?1 AND coalesce(first_commit, closed) <= ?2
                   ORDER BY coalesce(first_commit, closed) DESC, number DESC LIMIT 1";
        self.read(|connection| {
            let found: Option<(u64, u64)> = first_row(connection, sql, (stream, Time(time)), |row| row.try_into())?;
            let Some((known, possible)) = found else { return Ok(None) };
            // The generations inside a fold are no restore points any more, so there is nothing to miss among them.
            let fold = following::fold_around(connection, Point { stream, number: possible })?;
            let are_all_folded = fold.is_some_and(|fold| fold.first <= known.saturating_add(1) && possible < fold.last);
            Ok(Some(if are_all_folded { known } else { possible }))
        })
    }

    /// The last generation of a stream that is known to have begun by `time`. Generations that are known only by number
    /// are left out: they may have come later, or may never have been finished.
    pub fn known_generation_at(&self, stream: StreamId, time: Timestamp) -> Result<Option<u64>> {
        let sql = "SELECT number FROM generations WHERE stream_id = ? AND coalesce(first_commit, closed) <= ?
                   ORDER BY coalesce(first_commit, closed) DESC, number DESC LIMIT 1";
        self.read(|connection| first_row(connection, sql, (stream, Time(time)), |row| row.get(0)))
    }

    /// Generation numbers of a stream with their times: the newest generations, and those at which sets were written.
    pub fn landmarks(&self, stream: StreamId) -> Result<Vec<(u64, Timestamp)>> {
        let sql = "SELECT point_number, started AS time FROM sets WHERE point_stream = ?1
                   UNION ALL SELECT * FROM (SELECT number, closed FROM generations WHERE stream_id = ?1 \
                   ORDER BY number DESC LIMIT 5000)";
        self.read(|connection| rows(connection, sql, [stream], |row| Ok((row.get(0)?, row.get::<_, Time>(1)?.0))))
    }

    pub fn earliest_time(&self, source: &str) -> Result<Option<Timestamp>> {
        let sql =
            "SELECT min((SELECT min(coalesce(first_commit, closed)) FROM generations WHERE stream_id = streams.id))
                   FROM streams JOIN sources ON sources.id = source_id WHERE name = ?";
        let earliest: Option<Time> = self.read(|connection| connection.query_row(sql, [source], |row| row.get(0)))?;
        Ok(earliest.map(|Time(time)| time))
    }
}

fn read_generation(row: &Row, number: u64, members: &[Member]) -> SqlResult<Generation> {
    let parent_number: Option<u64> = row.get("parent_number")?;
    let parent_digest: Option<Digest> = row.get("parent_digest")?;
    let first_commit = row.any_time("first_commit")?;
    let last_commit = row.any_time("last_commit")?;
    let covered_until = row.any_time("covered_until")?;
    let extent =
        |lsns: Range| Extent { start: Lsn(lsns.first), end: Lsn(lsns.last), first_commit, last_commit, covered_until };
    Ok(Generation {
        stream: StreamName { signature: row.get("signature")?, branch: row.get("branch")? },
        number,
        digest: row.get("digest")?,
        parent: parent_number.zip(parent_digest).map(|(number, digest)| Parent { number, digest }),
        closed: row.time("closed")?,
        logged: row.get("logged")?,
        members: members.to_vec(),
        forks: row.json("forks")?,
        detail: match row.get_ref("detail")? {
            ValueRef::Null => serde_json::Value::Null,
            _ => row.parsed("detail")?,
        },
        extent: row.range("start_lsn", "end_lsn")?.map(extent),
        unread: row.get::<_, String>("unread")?.split_terminator('/').map(str::to_owned).collect(),
        span: None,
        piece: None,
    })
}

pub(super) fn find_stream(connection: &Connection, source: i64, name: &StreamName) -> SqlResult<Option<StreamId>> {
    let sql = "SELECT id FROM streams WHERE source_id = ? AND signature = ? AND branch = ?";
    first_row(connection, sql, (source, &name.signature, name.branch), |row| row.get(0))
}

pub(super) fn has_current_stream(connection: &Connection, source: &str) -> SqlResult<bool> {
    connection.prepare_cached("SELECT 1 FROM sources WHERE name = ? AND stream_id IS NOT NULL")?.exists([source])
}

/// After the state folder was put back, a number may have been used twice. The generation that is `stored` on a medium
/// then counts, and the generations from that number on that were only ever live are removed. A tree has no live logs.
pub(super) fn remove_superseded(connection: &Connection, source: i64, stored: &Generation) -> SqlResult<()> {
    let engine: Option<EngineKind> =
        first_row(connection, "SELECT engine FROM sources WHERE id = ?", [source], |row| row.parsed("engine"))?;
    if engine.is_none_or(|engine| !engine.capabilities().has_live_logs) {
        return Ok(());
    }
    let sql = "DELETE FROM generations AS g WHERE number >= ?4 AND stream_id = (
                   SELECT id FROM streams JOIN generations ON stream_id = id
                   WHERE source_id = ?1 AND signature = ?2 AND branch = ?3 AND number = ?4 AND digest != ?5)
               AND NOT EXISTS (SELECT 1 FROM logs WHERE logs.stream_id = g.stream_id AND logs.number >= g.number)";
    execute(connection, sql, (source, &stored.stream.signature, stored.stream.branch, stored.number, stored.digest))?;
    Ok(())
}

/// Records a generation, and returns the id of its stream. If its number is on record, the earlier record stays, and
/// only `covered_until` can move forward.
pub(super) fn add(connection: &Connection, source: i64, generation: &Generation) -> SqlResult<StreamId> {
    for earlier in generation.earlier() {
        add(connection, source, &earlier)?;
    }
    let Generation { stream, number, digest, parent, closed, logged, members, unread, extent, forks, detail, .. } =
        generation;
    let known = Range::new(parent.map_or(*number, |parent| parent.number), *number);
    let id = add_point(connection, source, stream, known, *closed, *logged, members)?;
    let detail = if detail.is_null() { None } else { Some(detail.to_string()) };
    let values = params![
        id,
        number,
        digest,
        parent.map(|parent| parent.number),
        parent.map(|parent| parent.digest),
        Time(*closed),
        unread.join("/"),
        extent.map(|extent| extent.start.0),
        extent.map(|extent| extent.end.0),
        extent.and_then(|extent| extent.first_commit).map(Time),
        extent.and_then(|extent| extent.last_commit).map(Time),
        detail,
        extent.and_then(|extent| extent.covered_until).map(Time)
    ];
    execute(
        connection,
        "INSERT INTO generations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
         ON CONFLICT DO UPDATE SET covered_until = excluded.covered_until
         WHERE digest = excluded.digest AND excluded.covered_until > coalesce(covered_until, 0)",
        values,
    )?;
    if generation.is_folded() {
        execute(connection, "INSERT OR IGNORE INTO folds VALUES (?, ?, ?)", (id, number, generation.follows()))?;
    }
    if generation.wal_notes().first_break.is_some() {
        execute(connection, "INSERT OR IGNORE INTO breaks VALUES (?, ?)", (id, number))?;
    }
    if !forks.is_empty() {
        execute(
            connection,
            "UPDATE streams SET forks = ? WHERE id = ? AND forks = '[]'",
            (serde_json::json!(forks).to_string(), id),
        )?;
    }
    Ok(id)
}

/// Notes that the generations `known` existed, and which databases the last of them had.
pub(super) fn add_point(
    connection: &Connection,
    source: i64,
    stream: &StreamName,
    known: Range,
    time: Timestamp,
    logged: bool,
    members: &[Member],
) -> SqlResult<StreamId> {
    // The first generation of each membership existed too, even if no more is known of it.
    let first = members.iter().map(|member| member.since).fold(known.first, u64::min);
    let sql = "INSERT INTO streams (source_id, signature, branch, logged, first, last, last_closed)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
               ON CONFLICT DO UPDATE SET first = min(first, ?5), last = max(last, ?6), \
               last_closed = iif(?6 >= last, ?7, last_closed)
               RETURNING id";
    let values = params![source, stream.signature, stream.branch, logged, first, known.last, Time(time)];
    let id: StreamId = connection.prepare_cached(sql)?.query_row(values, |row| row.get(0))?;
    for member in members {
        let sql = "INSERT INTO memberships VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET last = max(last, ?4)";
        execute(connection, sql, (id, &member.name, member.since, known.last))?;
    }
    Ok(id)
}
