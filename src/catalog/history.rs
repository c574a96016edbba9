//! Loads what the planner needs.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rusqlite::{Connection, Row, TransactionBehavior};

use super::clashes::{IS_MISFIT, OVERRULED};
use super::columns::Columns;
use super::{Catalog, SqlResult, duplicates, execute, first_row, media, rows, sets, successions};
use crate::error::Result;
use crate::model::{
    EngineKind, Generation, HeldBase, HeldPiece, HeldRun, History, Holder, Manifest, Medium, MediumId, Membership,
    Piece, Point, Range, SetId, Stream, StreamName,
};

/// How many sets an excerpt of a history has on each side of its point.
const EXCERPT_SETS: u32 = 1000;

/// Which sets of a source a history has.
#[derive(Clone, Copy)]
enum Selection {
    /// All sets that count.
    Whole,
    /// The sets that count, up to [`EXCERPT_SETS`] on each side of the point.
    Near(Point),
    /// The sets that count, and the expired sets that are still on their media.
    WithExpired,
}

impl Catalog {
    /// The whole history of a source. Live logs are not in it: only the engine can say which there are.
    pub fn history(&self, source: &str) -> Result<History> {
        self.history_near(source, None)
    }

    /// Like [`Self::history`], but a long history is cut down to the sets on either side of a point.
    pub fn history_near(&self, source: &str, point: Option<Point>) -> Result<History> {
        self.read(|connection| load(connection, source, point.map_or(Selection::Whole, Selection::Near)))
    }

    /// The history as it would be if no set had expired that is still on its media.
    pub fn history_with_expired(&self, source: &str) -> Result<History> {
        self.read(|connection| load(connection, source, Selection::WithExpired))
    }

    /// A history with nothing but its streams, which is quick however many sets there are.
    pub fn streams(&self, source: &str) -> Result<History> {
        self.read(|connection| {
            let Some((source, kind)) = find_source(connection, source)? else { return Ok(History::default()) };
            Ok(History { streams: streams(connection, source, kind)?, ..History::default() })
        })
    }

    /// The history as it will be once `manifest` is committed.
    pub fn history_with(&self, manifest: &Manifest) -> Result<History> {
        self.with_connection(|connection| {
            let undone_on_drop = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            sets::complete(&undone_on_drop, manifest)?;
            load(&undone_on_drop, &manifest.set.source, Selection::Whole)
        })
    }

    /// The sets of a tree whose listings name contents that the sets do not hold, because those contents were
    /// unreadable or are damaged.
    pub fn dependent_sets(&self, source: &str) -> Result<BTreeSet<SetId>> {
        if self.engine_of(source)?.is_none_or(|engine| !engine.layout().has_listing) {
            return Ok(BTreeSet::new());
        }
        let sql = "SELECT sets.id FROM sources CROSS JOIN sets ON source_id = sources.id
               WHERE name = ? AND state IN ('complete', 'salvaged')
               AND (EXISTS (SELECT 1 FROM flaws WHERE set_id = sets.id) OR EXISTS (
                   SELECT 1 FROM generations WHERE (stream_id, number) = (point_stream, point_number) \
                   AND detail LIKE '%borrows%'))";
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
            for name in databases {
                execute(connection, sql, (source, name))?;
            }
            Ok(())
        })
    }

    pub fn write_offs(&self, source: &str) -> Result<BTreeMap<String, SetId>> {
        let sql = "SELECT database, last_set FROM write_offs JOIN sources ON id = source_id WHERE name = ?";
        self.read(|connection| rows(connection, sql, [source], |row| row.try_into()))
    }
}

fn find_source(connection: &Connection, name: &str) -> SqlResult<Option<(i64, EngineKind)>> {
    let sql = "SELECT id, engine FROM sources WHERE name = ?";
    first_row(connection, sql, [name], |row| Ok((row.get(0)?, row.parsed("engine")?)))
}

/// A listing is the only file in the last extent of its tree.
fn with_damaged_listings(connection: &Connection) -> SqlResult<BTreeSet<SetId>> {
    let sql = "SELECT set_id FROM flaws WHERE (
                   SELECT max(first_file) FROM stretches WHERE (set_id, position) = (flaws.set_id, flaws.position)
               ) BETWEEN first AND last";
    rows(connection, sql, [], |row| row.get(0))
}

/// The SQL condition for the sets near a point. None if that would be all the sets of its stream anyway.
fn excerpt(connection: &Connection, Point { stream, number }: Point) -> SqlResult<Option<String>> {
    let bound = |side: &str, order: &str| {
        let sql = format!(
            "SELECT point_number FROM sets WHERE point_stream = ? AND point_number {side} ? ORDER BY 1 {order} \
             LIMIT 1 OFFSET {EXCERPT_SETS}"
        );
        first_row(connection, &sql, (stream, number), |row| row.get::<_, i64>(0))
    };
    let low = bound("<=", "DESC")?;
    let high = bound(">", "ASC")?;
    if low.is_none() && high.is_none() {
        return Ok(None);
    }
    Ok(Some(format!(
        "point_stream = {stream} AND point_number BETWEEN {} AND {}",
        low.unwrap_or(0),
        high.unwrap_or(i64::MAX)
    )))
}

fn load(connection: &Connection, name: &str, selection: Selection) -> SqlResult<History> {
    let Some((source, kind)) = find_source(connection, name)? else { return Ok(History::default()) };
    let excerpt = match selection {
        Selection::Near(point) => excerpt(connection, point)?,
        Selection::Whole | Selection::WithExpired => None,
    };
    let is_excerpt = excerpt.is_some();
    // The plus keeps SQLite from using an index, so that the sets come in the order of their numbers.
    let chosen = excerpt.unwrap_or_else(|| format!("+source_id = {source}"));
    let chosen = match selection {
        Selection::WithExpired => chosen,
        Selection::Whole | Selection::Near(_) => format!("{chosen} AND +sets.state != 'expired'"),
    };
    let chosen = format!("{chosen} AND sets.id NOT IN ({OVERRULED})");

    let loader = Loader::new(connection, kind, &chosen)?;
    let bases = loader.bases()?;
    let runs = loader.runs()?;
    let pieces = loader.pieces()?;
    let last_incremental = last_incremental(connection, source)?;
    let media = loader.media()?;
    let streams = streams(connection, source, kind)?;
    let mut history =
        History { streams, media, bases, runs, pieces, last_incremental, is_excerpt, enters_breaks: false };
    duplicates::add_combined(connection, source, &mut history, |set, first, last| loader.media_of(set, first, last))?;
    Ok(history)
}

/// The columns that [`Loader::holder`] reads. They come first in a query.
const HOLDER: &str = "set_id, first_volume, last_volume, stored, damaged, origin, followed";

/// Loads the bases, runs and media of some sets of one source.
struct Loader<'a> {
    connection: &'a Connection,
    kind: EngineKind,
    /// The SQL condition that chooses the sets.
    chosen: &'a str,
    /// The medium of each volume, by set and sequence number.
    volumes: HashMap<(SetId, u16), MediumId>,
    with_damaged_ranges: BTreeSet<SetId>,
    with_damaged_listings: BTreeSet<SetId>,
}

impl<'a> Loader<'a> {
    fn new(connection: &'a Connection, kind: EngineKind, chosen: &'a str) -> SqlResult<Self> {
        let sql =
            format!("SELECT set_id, sequence, medium_id FROM sets CROSS JOIN volumes ON id = set_id WHERE {chosen}");
        let volumes = rows(connection, &sql, [], |row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?)))?;
        let with_damaged_ranges = rows(connection, "SELECT DISTINCT set_id FROM flaws", [], |row| row.get(0))?;
        let with_damaged_listings = with_damaged_listings(connection)?;
        Ok(Self { connection, kind, chosen, volumes, with_damaged_ranges, with_damaged_listings })
    }

    /// The media of a set's volumes from `first` to `last`. None if one of them is unknown, or the range is empty.
    fn media_of(&self, set: SetId, first: u16, last: u16) -> Option<Vec<MediumId>> {
        let media: Option<Vec<MediumId>> =
            (first..=last).map(|sequence| self.volumes.get(&(set, sequence)).copied()).collect();
        media.filter(|media| !media.is_empty())
    }

    fn holder(&self, row: &Row) -> SqlResult<Holder> {
        let set = row.get(0)?;
        let volume = row.get(1)?;
        let media = self.media_of(set, volume, row.get(2)?);
        // An item with an unknown volume cannot be read, and must not pass for one that needs no medium.
        let damaged = row.get::<_, bool>(4)? || media.is_none();
        Ok(Holder {
            set: Some(set),
            media: media.unwrap_or_default(),
            volume,
            bytes: row.get(3)?,
            damaged,
            has_damaged_files: self.kind.layout().is_by_file && self.with_damaged_ranges.contains(&set),
            has_damaged_listing: self.with_damaged_listings.contains(&set),
            origin: row.get(5)?,
            is_followed: row.get(6)?,
        })
    }

    fn bases(&self) -> SqlResult<Vec<HeldBase>> {
        let chosen = self.chosen;
        // A number that was given out twice has two trees, and later changes fit only the tree that is on record. A
        // base of a database has a closing time only if it was salvaged, and a NULL time never counts as different.
        let differs =
            if self.kind.layout().base_is_generation { "g.digest != bases.digest" } else { "g.closed != bases.closed" };
        let sql = format!(
            "SELECT {HOLDER}, stream_id, database, start, ready, type = 'full', digest
         FROM sets CROSS JOIN bases ON id = set_id CROSS JOIN items USING (set_id, position)
         WHERE {chosen} AND type IN ('full', 'copy') AND NOT EXISTS (
             SELECT 1 FROM generations g WHERE (g.stream_id, number) = (bases.stream_id, ready) AND {differs}
         ) ORDER BY id"
        );
        let has_open_log = self.kind.capabilities().has_open_log_in_bases;
        rows(self.connection, &sql, [], |row| {
            Ok(HeldBase {
                stream: row.get(7)?,
                database: row.get(8)?,
                start: row.get(9)?,
                ready: row.get(10)?,
                open_log_digest: if has_open_log { Some(row.get(12)?) } else { None },
                from_full: row.get(11)?,
                holder: self.holder(row)?,
            })
        })
    }

    fn runs(&self) -> SqlResult<Vec<HeldRun>> {
        let chosen = self.chosen;
        let sql = format!(
            "SELECT {HOLDER}, stream_id, after, last, leap FROM sets CROSS JOIN runs ON id = set_id
         WHERE {chosen} AND last > after AND NOT ({IS_MISFIT}) ORDER BY id"
        );
        rows(self.connection, &sql, [], |row| {
            let is_cumulative = row.get(10)?;
            Ok(HeldRun {
                stream: row.get(7)?,
                after: row.get(8)?,
                last: row.get(9)?,
                is_cumulative,
                // Live logs lead across several generations only when they have been folded.
                is_folded: is_cumulative && self.kind.capabilities().has_live_logs,
                holder: self.holder(row)?,
            })
        })
    }

    fn pieces(&self) -> SqlResult<Vec<HeldPiece>> {
        let chosen = self.chosen;
        let sql = format!(
            "SELECT {HOLDER}, stream_id, number, description
             FROM pieces CROSS JOIN items USING (set_id, position) CROSS JOIN sets ON id = set_id WHERE {chosen}"
        );
        rows(self.connection, &sql, [], |row| {
            let description: Generation = row.json("description")?;
            Ok(HeldPiece {
                point: Point { stream: row.get("stream_id")?, number: row.get("number")? },
                piece: description.piece.unwrap_or(Piece::whole(0)),
                description,
                holder: self.holder(row)?,
            })
        })
    }

    fn media(&self) -> SqlResult<BTreeMap<MediumId, Medium>> {
        let ids: BTreeSet<MediumId> = self.volumes.values().copied().collect();
        let mut media = BTreeMap::new();
        for id in ids {
            if let Some(medium) = media::by_id(self.connection, id)? {
                media.insert(medium.id, medium);
            }
        }
        Ok(media)
    }
}

fn last_incremental(connection: &Connection, source: i64) -> SqlResult<Option<(SetId, Point)>> {
    let sql = "SELECT coalesce(origin, id), point_stream, point_number FROM sets
               WHERE source_id = ? AND state = 'complete' AND type = 'incremental' ORDER BY coalesce(origin, id) DESC \
               LIMIT 1";
    first_row(connection, sql, [source], |row| Ok((row.get(0)?, Point { stream: row.get(1)?, number: row.get(2)? })))
}

/// The streams of a source, oldest first.
fn streams(connection: &Connection, source: i64, kind: EngineKind) -> SqlResult<Vec<Stream>> {
    let memberships = "SELECT database, min(first), max(last) FROM memberships WHERE stream_id = ?1
        GROUP BY database, iif(?2, 0, first)";
    // A timeline that came and went between two rolls is known to be the source's only by its descendant.
    let sql = "SELECT *, trusted OR forks != '[]' AND EXISTS (
                   SELECT 1 FROM streams child, json_each(child.forks) fork
                   WHERE (child.source_id, child.signature) = (own.source_id, own.signature) AND child.trusted
                   AND fork.value ->> 'branch' = own.branch
               ) AS is_trusted FROM streams own WHERE source_id = ?1
               ORDER BY id IS (SELECT stream_id FROM sources WHERE id = ?1), is_trusted \
               OR forks = '[]', last_closed, id";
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
