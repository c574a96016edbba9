//! The generations that are known to have existed, wherever they are now.

use rusqlite::{Connection, params};

use super::columns::{Columns, Time};
use super::{Catalog, SqlResult, execute, first_row, rows, source_id};
use crate::error::Result;
use crate::model::{Digest, EngineKind, Generation, Member, Parent, Point, StreamId, StreamName, Timestamp};

impl Catalog {
    /// Generations may come in any order, and more than once.
    pub fn add_generations(&self, source: &str, engine: EngineKind, generations: &[&Generation]) -> Result<()> {
        self.write(|connection| {
            let source = source_id(connection, source, engine)?;
            generations.iter().try_for_each(|generation| add(connection, source, generation).map(drop))
        })
    }

    pub fn generation(&self, point: Point) -> Result<Option<Generation>> {
        self.read(|connection| {
            let sql = "SELECT database, first FROM memberships WHERE stream_id = ?1 AND ?2 BETWEEN first AND last";
            let key = (point.stream, point.number);
            let members: Vec<Member> =
                rows(connection, sql, key, |row| Ok(Member { name: row.get(0)?, since: row.get(1)? }))?;
            let sql = "SELECT * FROM generations JOIN streams ON id = stream_id WHERE stream_id = ? AND number = ?";
            first_row(connection, sql, key, |row| {
                let parent: (Option<u64>, Option<Digest>) = (row.get("parent_number")?, row.get("parent_digest")?);
                Ok(Generation {
                    stream: StreamName { signature: row.get("signature")?, branch: row.get("branch")? },
                    number: point.number,
                    digest: row.get("digest")?,
                    parent: parent.0.zip(parent.1).map(|(number, digest)| Parent { number, digest }),
                    closed: row.time("closed")?,
                    logged: row.get("logged")?,
                    members: members.clone(),
                })
            })
        })
    }

    /// The last generation of a stream that may have closed by `time`.
    ///
    /// After a rebuild some generations are known only by number. They count, so that a plan never claims
    /// a time that it may have missed.
    pub fn generation_at(&self, stream: StreamId, time: Timestamp) -> Result<Option<u64>> {
        let sql = "SELECT coalesce((SELECT min(number) - 1 FROM generations WHERE stream_id = ?1 AND number > g.number), number)
                   FROM generations g WHERE stream_id = ?1 AND closed <= ?2 ORDER BY closed DESC, number DESC LIMIT 1";
        self.read(|connection| first_row(connection, sql, (stream, Time(time)), |row| row.get(0)))
    }

    pub fn earliest_time(&self, source: &str) -> Result<Option<Timestamp>> {
        let sql = "SELECT min((SELECT min(closed) FROM generations WHERE stream_id = streams.id))
                   FROM streams JOIN sources ON sources.id = source_id WHERE name = ?";
        self.read(|connection| connection.query_row(sql, [source], |row| row.get::<_, Option<Time>>(0)))
            .map(|time| time.map(|Time(time)| time))
    }
}

pub(super) fn add(connection: &Connection, source: i64, generation: &Generation) -> SqlResult<StreamId> {
    let Generation { stream, number, digest, parent, closed, logged, members } = generation;
    // Its parent and the start of each membership existed too, even if no more is known of them.
    let first =
        members.iter().map(|member| member.since).chain(parent.map(|parent| parent.number)).fold(*number, u64::min);
    let sql = "INSERT INTO streams (source_id, signature, branch, logged, first, last, last_closed)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
               ON CONFLICT DO UPDATE SET first = min(first, ?5), last = max(last, ?6), last_closed = max(last_closed, ?7)
               RETURNING id";
    let values = params![source, stream.signature, stream.branch, logged, first, number, Time(*closed)];
    let id: StreamId = connection.prepare_cached(sql)?.query_row(values, |row| row.get(0))?;
    let values = (id, number, digest, parent.map(|p| p.number), parent.map(|p| p.digest), Time(*closed));
    execute(connection, "INSERT INTO generations VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING", values)?;
    for member in members {
        let sql = "INSERT INTO memberships VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET last = max(last, ?4)";
        execute(connection, sql, (id, &member.name, member.since, number))?;
    }
    Ok(id)
}
