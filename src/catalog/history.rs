//! Loads what the planner needs.

use std::collections::{BTreeMap, HashMap};

use rusqlite::{Connection, Row, TransactionBehavior};

use super::columns::Columns;
use super::{Catalog, SqlResult, execute, first_row, media, rows, sets};
use crate::error::Result;
use crate::model::{
    EngineKind, HeldBase, HeldRun, History, Holder, Manifest, MediumId, Membership, Point, Range, SetId, Stream,
    StreamName,
};

impl Catalog {
    /// Live logs are not in it: only the engine can say which there are.
    pub fn history(&self, source: &str) -> Result<History> {
        self.read(|connection| load(connection, source))
    }

    /// A history with nothing but its streams, which is quick however many sets there are.
    pub fn streams(&self, source: &str) -> Result<History> {
        self.read(|connection| {
            Ok(History {
                streams: find(connection, source)?
                    .map_or(Ok(Vec::new()), |(id, kind)| streams(connection, id, kind))?,
                ..History::default()
            })
        })
    }

    /// The history as it will be once `manifest` is committed.
    pub fn history_with(&self, manifest: &Manifest) -> Result<History> {
        self.with(|connection| {
            let undone_on_drop = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            sets::complete(&undone_on_drop, manifest)?;
            load(&undone_on_drop, &manifest.set.source)
        })
    }

    /// Notes that the sets so far must not justify a log-only backup of these databases.
    pub fn write_off(&self, source: &str, databases: &[String]) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO write_offs
                   SELECT id, ?2, (SELECT coalesce(max(id), 0) FROM sets) FROM sources WHERE name = ?1";
        self.write(|connection| {
            databases.iter().try_for_each(|name| execute(connection, sql, (source, name)).map(drop))
        })
    }

    pub fn write_offs(&self, source: &str) -> Result<BTreeMap<String, SetId>> {
        let sql = "SELECT database, last_set FROM write_offs JOIN sources ON id = source_id WHERE name = ?";
        self.read(|connection| rows(connection, sql, [source], |row| row.try_into()))
    }
}

fn find(connection: &Connection, name: &str) -> SqlResult<Option<(i64, EngineKind)>> {
    let sql = "SELECT id, engine FROM sources WHERE name = ?";
    first_row(connection, sql, [name], |row| Ok((row.get(0)?, row.parsed("engine")?)))
}

fn load(connection: &Connection, name: &str) -> SqlResult<History> {
    let Some((source, kind)) = find(connection, name)? else { return Ok(History::default()) };
    let sql = "SELECT set_id, sequence, medium_id FROM volumes JOIN sets ON id = set_id WHERE source_id = ?";
    let volumes: HashMap<(SetId, u16), MediumId> =
        rows(connection, sql, [source], |row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?)))?;
    // Each query below starts with the same five columns.
    let holder = |row: &Row| -> SqlResult<Holder> {
        let set: SetId = row.get(0)?;
        let media: Option<Vec<MediumId>> =
            (row.get(1)?..=row.get(2)?).map(|sequence: u16| volumes.get(&(set, sequence)).copied()).collect();
        // With a volume unknown it cannot be read, and must not pass for something that needs no medium.
        let media = media.filter(|media| !media.is_empty());
        let damaged = row.get::<_, bool>(4)? || media.is_none();
        Ok(Holder {
            set: Some(set),
            media: media.unwrap_or_default(),
            volume: row.get(1)?,
            bytes: row.get(3)?,
            damaged,
        })
    };
    let sql = "SELECT set_id, first_volume, last_volume, stored, damaged, stream_id, database, start, ready, type = 'full', digest
               FROM bases JOIN items USING (set_id, position) JOIN sets ON id = set_id WHERE source_id = ?
               AND (closed IS NULL OR NOT EXISTS (
                   SELECT 1 FROM generations g WHERE (g.stream_id, number) = (bases.stream_id, ready) AND g.closed != bases.closed
               )) ORDER BY set_id";
    let bases = rows(connection, sql, [source], |row| {
        let (stream, database, start, ready) = (row.get(5)?, row.get(6)?, row.get(7)?, row.get(8)?);
        let ahead = kind.has_bases_ahead().then(|| row.get(10)).transpose()?;
        Ok(HeldBase { stream, database, start, ready, from_full: row.get(9)?, ahead, holder: holder(row)? })
    })?;
    let sql = "SELECT set_id, first_volume, last_volume, stored, damaged, stream_id, after, last, leap
               FROM runs JOIN sets ON id = set_id WHERE source_id = ? AND last > after ORDER BY set_id";
    let runs = rows(connection, sql, [source], |row| {
        Ok(HeldRun {
            stream: row.get(5)?,
            after: row.get(6)?,
            last: row.get(7)?,
            leap: row.get(8)?,
            holder: holder(row)?,
        })
    })?;
    let sql = "SELECT id, point_stream, point_number FROM sets
               WHERE source_id = ? AND state = 'complete' AND type = 'incremental' ORDER BY id DESC LIMIT 1";
    let last_incremental = first_row(connection, sql, [source], |row| {
        Ok((row.get(0)?, Point { stream: row.get(1)?, number: row.get(2)? }))
    })?;
    let media = media::all(connection)?.into_iter().map(|medium| (medium.id, medium)).collect();
    Ok(History { streams: streams(connection, source, kind)?, media, bases, runs, last_incremental })
}

fn streams(connection: &Connection, source: i64, kind: EngineKind) -> SqlResult<Vec<Stream>> {
    let memberships = "SELECT database, min(first), max(last) FROM memberships WHERE stream_id = ?1
        GROUP BY database, iif(?2, 0, first)";
    rows(
        connection,
        "SELECT * FROM streams WHERE source_id = ?1 ORDER BY id IS (SELECT stream_id FROM sources WHERE id = ?1), trusted OR forks = '[]', last_closed, id",
        [source],
        |row| {
            let id: i64 = row.get("id")?;
            let members = rows(connection, memberships, (id, kind.has_one_member()), |row| {
                Ok(Membership { database: row.get(0)?, span: Range::new(row.get(1)?, row.get(2)?) })
            })?;
            Ok(Stream {
                id,
                name: StreamName { signature: row.get("signature")?, branch: row.get("branch")? },
                known: Range::new(row.get("first")?, row.get("last")?),
                logged: row.get("logged")?,
                forks: row.json("forks")?,
                is_trusted: row.get("trusted")?,
                members,
            })
        },
    )
}
