//! Loads what the planner needs.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rusqlite::{Connection, Row, TransactionBehavior};

use super::clashes::{IS_MISFIT, OVERRULED};
use super::columns::Columns;
use super::{Catalog, SqlResult, duplicates, execute, first_row, media, rows, sets, successions};
use crate::error::Result;
use crate::model::{
    EngineKind, HeldBase, HeldRun, History, Holder, Manifest, MediumId, Membership, Point, Range, SetId, Stream,
    StreamName,
};

/// How many sets an excerpt has on each side.
const NEAR: u32 = 1000;

/// Which sets of a source a history has.
#[derive(Clone, Copy)]
enum Extent {
    /// All that count.
    Whole,
    Near(Point),
    /// Also the expired ones that are still on their media.
    WithExpired,
}

impl Catalog {
    /// Live logs are not in it: only the engine can say which there are.
    pub fn history(&self, source: &str) -> Result<History> {
        self.history_near(source, None)
    }

    /// Of a long history, only the sets on either side of a point.
    pub fn history_near(&self, source: &str, point: Option<Point>) -> Result<History> {
        self.read(|connection| load(connection, source, point.map_or(Extent::Whole, Extent::Near)))
    }

    /// The history as it would be if no set had expired that is still on its media.
    pub fn history_with_expired(&self, source: &str) -> Result<History> {
        self.read(|connection| load(connection, source, Extent::WithExpired))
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
            load(&undone_on_drop, &manifest.set.source, Extent::Whole)
        })
    }

    /// The sets of a tree whose listings name contents that they do not hold: those were unreadable, or are damaged.
    pub fn dependent_sets(&self, source: &str) -> Result<BTreeSet<SetId>> {
        if self.engine_of(source)?.is_none_or(|engine| !engine.layout().has_listing) {
            return Ok(BTreeSet::new());
        }
        let sql = "SELECT sets.id FROM sources CROSS JOIN sets ON source_id = sources.id
               WHERE name = ? AND state IN ('complete', 'salvaged')
               AND (EXISTS (SELECT 1 FROM flaws WHERE set_id = sets.id) OR EXISTS (
                   SELECT 1 FROM generations WHERE (stream_id, number) = (point_stream, point_number) AND detail LIKE '%borrows%'))";
        self.read(|connection| rows(connection, sql, [source], |row| row.get(0)))
    }

    /// The sets of trees whose listings are known to be damaged on their media.
    pub fn with_damaged_listings(&self) -> Result<BTreeSet<SetId>> {
        self.read(with_damaged_listings)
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

/// A listing is the one file of its tree's last stretch.
fn with_damaged_listings(connection: &Connection) -> SqlResult<BTreeSet<SetId>> {
    let sql = "SELECT set_id FROM flaws WHERE (
                   SELECT max(first_file) FROM stretches WHERE (set_id, position) = (flaws.set_id, flaws.position)
               ) BETWEEN first AND last";
    rows(connection, sql, [], |row| row.get(0))
}

/// The condition for the sets near a point. None if those are all of its stream anyway.
fn excerpt(connection: &Connection, Point { stream, number }: Point) -> SqlResult<Option<String>> {
    let bound = |side: &str, order: &str| {
        let sql = format!(
            "SELECT point_number FROM sets WHERE point_stream = ? AND point_number {side} ? ORDER BY 1 {order} LIMIT 1 OFFSET {NEAR}"
        );
        first_row(connection, &sql, (stream, number), |row| row.get::<_, i64>(0))
    };
    let (low, high) = (bound("<=", "DESC")?, bound(">", "ASC")?);
    let between = format!(
        "point_stream = {stream} AND point_number BETWEEN {} AND {}",
        low.unwrap_or(0),
        high.unwrap_or(i64::MAX)
    );
    Ok(low.or(high).map(|_| between))
}

fn load(connection: &Connection, name: &str, extent: Extent) -> SqlResult<History> {
    let Some((source, kind)) = find(connection, name)? else { return Ok(History::default()) };
    let excerpt = match extent {
        Extent::Near(point) => excerpt(connection, point)?,
        Extent::Whole | Extent::WithExpired => None,
    };
    // The plus keeps SQLite from an index, so that the sets come in their own order.
    let chosen = excerpt.clone().unwrap_or_else(|| format!("+source_id = {source}"));
    let chosen = match extent {
        Extent::WithExpired => chosen,
        Extent::Whole | Extent::Near(_) => format!("{chosen} AND +sets.state != 'expired'"),
    };
    let chosen = format!("{chosen} AND sets.id NOT IN ({OVERRULED})");
    let sql = format!("SELECT set_id, sequence, medium_id FROM sets CROSS JOIN volumes ON id = set_id WHERE {chosen}");
    let volumes: HashMap<(SetId, u16), MediumId> =
        rows(connection, &sql, [], |row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?)))?;
    let media_of = |set: SetId, first: u16, last: u16| {
        let media: Option<Vec<MediumId>> =
            (first..=last).map(|sequence| volumes.get(&(set, sequence)).copied()).collect();
        media.filter(|media| !media.is_empty())
    };
    let flawed: BTreeSet<SetId> = rows(connection, "SELECT DISTINCT set_id FROM flaws", [], |row| row.get(0))?;
    let unlisted = with_damaged_listings(connection)?;
    const HOLDER: &str = "set_id, first_volume, last_volume, stored, damaged, origin";
    let holder = |row: &Row| -> SqlResult<Holder> {
        let (set, volume) = (row.get(0)?, row.get(1)?);
        let media = media_of(set, volume, row.get(2)?);
        // With a volume unknown it cannot be read, and must not pass for something that needs no medium.
        let damaged = row.get::<_, bool>(4)? || media.is_none();
        let has_damaged_files = kind.layout().is_by_file && flawed.contains(&set);
        Ok(Holder {
            set: Some(set),
            media: media.unwrap_or_default(),
            volume,
            bytes: row.get(3)?,
            damaged,
            has_damaged_files,
            has_damaged_listing: unlisted.contains(&set),
            origin: row.get(5)?,
        })
    };
    // A number that was given out twice has two trees, and later changes fit only the one that is on record. A base
    // of a database has a closing time only if it was salvaged, and without one it differs from nothing.
    let differs =
        if kind.layout().base_is_generation { "g.digest != bases.digest" } else { "g.closed != bases.closed" };
    let sql = format!(
        "SELECT {HOLDER}, stream_id, database, start, ready, type = 'full', digest
         FROM sets CROSS JOIN bases ON id = set_id CROSS JOIN items USING (set_id, position)
         WHERE {chosen} AND type IN ('full', 'copy') AND NOT EXISTS (
             SELECT 1 FROM generations g WHERE (g.stream_id, number) = (bases.stream_id, ready) AND {differs}
         ) ORDER BY id"
    );
    let bases = rows(connection, &sql, [], |row| {
        let (stream, database, start, ready) = (row.get(6)?, row.get(7)?, row.get(8)?, row.get(9)?);
        let ahead = kind.capabilities().has_open_log_in_bases.then(|| row.get(11)).transpose()?;
        Ok(HeldBase { stream, database, start, ready, from_full: row.get(10)?, ahead, holder: holder(row)? })
    })?;
    let sql = format!(
        "SELECT {HOLDER}, stream_id, after, last, leap FROM sets CROSS JOIN runs ON id = set_id
         WHERE {chosen} AND last > after AND NOT ({IS_MISFIT}) ORDER BY id"
    );
    let runs = rows(connection, &sql, [], |row| {
        Ok(HeldRun {
            stream: row.get(6)?,
            after: row.get(7)?,
            last: row.get(8)?,
            leap: row.get(9)?,
            holder: holder(row)?,
        })
    })?;
    let sql = "SELECT coalesce(origin, id), point_stream, point_number FROM sets
               WHERE source_id = ? AND state = 'complete' AND type = 'incremental' ORDER BY coalesce(origin, id) DESC LIMIT 1";
    let last_incremental = first_row(connection, sql, [source], |row| {
        Ok((row.get(0)?, Point { stream: row.get(1)?, number: row.get(2)? }))
    })?;
    let used = volumes
        .values()
        .copied()
        .collect::<BTreeSet<_>>()
        .into_iter()
        .filter_map(|id| media::by_id(connection, id).transpose());
    let media = used.map(|medium| medium.map(|medium| (medium.id, medium))).collect::<SqlResult<_>>()?;
    let mut history = History {
        streams: streams(connection, source, kind)?,
        media,
        bases,
        runs,
        last_incremental,
        is_excerpt: excerpt.is_some(),
        enters_breaks: false,
    };
    duplicates::add_combined(connection, source, &mut history, media_of).map(|()| history)
}

fn streams(connection: &Connection, source: i64, kind: EngineKind) -> SqlResult<Vec<Stream>> {
    let memberships = "SELECT database, min(first), max(last) FROM memberships WHERE stream_id = ?1
        GROUP BY database, iif(?2, 0, first)";
    // A timeline that came and went between two rolls is known to be the source's only by its descendant.
    let sql = "SELECT *, trusted OR forks != '[]' AND EXISTS (
                   SELECT 1 FROM streams child, json_each(child.forks) fork
                   WHERE (child.source_id, child.signature) = (own.source_id, own.signature) AND child.trusted
                   AND fork.value ->> 'branch' = own.branch
               ) AS is_trusted FROM streams own WHERE source_id = ?1
               ORDER BY id IS (SELECT stream_id FROM sources WHERE id = ?1), is_trusted OR forks = '[]', last_closed, id";
    let by_date = rows(connection, sql, [source], |row| {
        let id: i64 = row.get("id")?;
        let members = rows(connection, memberships, (id, kind.capabilities().has_one_member), |row| {
            Ok(Membership { database: row.get(0)?, span: Range::new(row.get(1)?, row.get(2)?) })
        })?;
        Ok(Stream {
            id,
            name: StreamName { signature: row.get("signature")?, branch: row.get("branch")? },
            known: Range::new(row.get("first")?, row.get("last")?),
            logged: row.get("logged")?,
            forks: row.json("forks")?,
            is_trusted: row.get("is_trusted")?,
            breaks: rows(connection, "SELECT number FROM breaks WHERE stream_id = ?", [id], |row| row.get(0))?,
            members,
        })
    })?;
    successions::put_in_order(connection, source, by_date)
}
