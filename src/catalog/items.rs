//! The bases and generations in each set, and which of them are damaged.

use rusqlite::{Connection, params};

use super::columns::{Columns, Time};
use super::{Catalog, SqlResult, execute, generations, rows};
use crate::error::Result;
use crate::model::{
    Base, Content, FileExtent, Generation, Item, Parent, Place, Point, Range, SetId, Span, StreamId, StreamName,
    Timestamp,
};

#[derive(Clone, Debug)]
pub struct StoredItem {
    pub set: SetId,
    pub position: u32,
    pub what: Stored,
    pub size: u64,
    pub stored: u64,
    pub place: Place,
    pub is_damaged: bool,
    /// Set for a log of following.
    pub span: Option<Span>,
}

#[derive(Clone, Debug)]
pub enum Stored {
    Base(Base),
    Log(Point),
    /// A piece of the open segment at this point, with its description.
    Piece(Point, Box<Generation>),
}

impl Catalog {
    /// The items of a set, in the order in which they lie on the media.
    pub fn items(&self, set: SetId) -> Result<Vec<StoredItem>> {
        self.read(|connection| of_set(connection, set, None))
    }

    /// Where the files of a tree lie, in the order of the files.
    pub fn file_extents(&self, item: &StoredItem) -> Result<Vec<FileExtent>> {
        let sql = "SELECT * FROM stretches WHERE set_id = ? AND position = ? ORDER BY first_file";
        self.read(|connection| {
            rows(connection, sql, (item.set, item.position), |row| {
                Ok(FileExtent { first_file: row.get("first_file")?, place: row.place()? })
            })
        })
    }

    /// The pieces of an item that are known to be damaged, merged.
    pub fn damaged_ranges(&self, item: &StoredItem) -> Result<Vec<Range>> {
        self.read(|connection| damaged_ranges(connection, item))
    }

    /// Records damage to `pieces` of an item, which may be none. The media of `volumes` become damaged, unless they are
    /// marked as something worse. The rest of the item can still be restored, unless `is_fatal`.
    pub fn add_damage(&self, item: &StoredItem, pieces: &[Range], volumes: &[u16], is_fatal: bool) -> Result<()> {
        self.write(|connection| {
            for Range { first, last } in pieces {
                execute(
                    connection,
                    "INSERT OR IGNORE INTO flaws VALUES (?, ?, ?, ?)",
                    (item.set, item.position, first, last),
                )?;
            }
            for sequence in volumes {
                let sql = "UPDATE media SET health = 'damaged' WHERE health = 'sound'
                           AND id IN (SELECT medium_id FROM volumes WHERE set_id = ? AND sequence = ?)";
                execute(connection, sql, (item.set, sequence))?;
            }
            if !is_fatal {
                return Ok(());
            }
            execute(
                connection,
                "UPDATE items SET damaged = 1 WHERE set_id = ? AND position = ?",
                (item.set, item.position),
            )?;
            rebuild_runs(connection, item.set)
        })
    }
}

impl StoredItem {
    /// The damaged range of an item when it is not known which pieces are damaged.
    pub const ALL_PIECES: Range = Range { first: 0, last: 1 << 62 };

    /// The restore points of this item, if it is the log that ends at `log`.
    pub fn points(&self, log: Point) -> Range {
        self.span.as_ref().map_or(Range::single(log.number), |span| span.points(log.number))
    }
}

pub(super) fn damaged_ranges(connection: &Connection, item: &StoredItem) -> SqlResult<Vec<Range>> {
    let sql = "SELECT first, last FROM flaws WHERE set_id = ? AND position = ?";
    let mut known: Vec<Range> =
        rows(connection, sql, (item.set, item.position), |row| Ok(Range::new(row.get(0)?, row.get(1)?)))?;
    if known.is_empty() && item.is_damaged {
        known.push(StoredItem::ALL_PIECES);
    }
    Ok(Range::merge(known))
}

/// The items of a set, or only the item at `position` if that is given.
pub(super) fn of_set(connection: &Connection, set: SetId, position: Option<u32>) -> SqlResult<Vec<StoredItem>> {
    let sql = "SELECT items.*, database, signature, branch, start, ready, digest, detail, logs.stream_id, logs.number,
               after_number, after_digest, is_folded,
               pieces.stream_id AS piece_stream, pieces.number AS piece_number, description
               FROM items LEFT JOIN spans USING (set_id, position) LEFT JOIN pieces USING (set_id, position)
               LEFT JOIN bases USING (set_id, position) LEFT JOIN streams ON id = bases.stream_id
               LEFT JOIN logs USING (set_id, position)
               WHERE set_id = ?1 AND position BETWEEN coalesce(?2, 0) AND coalesce(?2, 1 << 32) ORDER BY position";
    rows(connection, sql, (set, position), |row| {
        let what = match row.get("database")? {
            Some(database) => Stored::Base(Base {
                database,
                stream: StreamName { signature: row.get("signature")?, branch: row.get("branch")? },
                start: row.get("start")?,
                ready: row.get("ready")?,
                digest: row.get("digest")?,
                detail: row.parsed("detail")?,
            }),
            None => match row.get("piece_stream")? {
                Some(stream) => {
                    Stored::Piece(Point { stream, number: row.get("piece_number")? }, row.json("description")?)
                }
                None => Stored::Log(Point { stream: row.get("stream_id")?, number: row.get("number")? }),
            },
        };
        let span = match row.get("after_number")? {
            Some(number) => Some(Span {
                after: Parent { number, digest: row.get("after_digest")? },
                is_folded: row.get("is_folded")?,
                earlier: Vec::new(),
            }),
            None => None,
        };
        Ok(StoredItem {
            span,
            set,
            position: row.get("position")?,
            what,
            size: row.get("size")?,
            stored: row.get("stored")?,
            place: row.place()?,
            is_damaged: row.get("damaged")?,
        })
    })
}

/// Records an item. `closed` is given for a salvaged base: the time at which its generation was to close.
pub(super) fn add(
    connection: &Connection,
    source: i64,
    set: SetId,
    position: usize,
    item: &Item,
    closed: Option<Timestamp>,
) -> SqlResult<()> {
    let Place { first_volume, last_volume, address, objects } = item.place;
    let values = params![set, position, item.size, item.stored, first_volume, last_volume, address, objects];
    execute(connection, "INSERT INTO items VALUES (?, ?, ?, ?, ?, ?, ?, ?, 0)", values)?;
    for FileExtent { first_file, place: Place { first_volume, last_volume, address, objects } } in &item.stretches {
        let values = params![set, position, first_file, first_volume, last_volume, address, objects];
        execute(connection, "INSERT OR IGNORE INTO stretches VALUES (?, ?, ?, ?, ?, ?, ?)", values)?;
    }
    match &item.content {
        Content::Log(generation @ Generation { piece: Some(piece), number, .. }) => {
            // The segment before it has existed, and is all that the streams learn of it.
            let Generation { stream, closed, members, .. } = generation;
            let before = Range::single(number.saturating_sub(1));
            let stream = match generations::find_stream(connection, source, stream)? {
                Some(id) => id,
                None => generations::add_point(connection, source, stream, before, *closed, true, members)?,
            };
            let values = (set, position, stream, number, piece.to, serde_json::json!(generation).to_string());
            execute(connection, "INSERT INTO pieces VALUES (?, ?, ?, ?, ?, ?)", values)?;
        }
        Content::Log(generation) => {
            generations::remove_superseded(connection, source, generation)?;
            let stream = generations::add(connection, source, generation)?;
            execute(connection, "INSERT INTO logs VALUES (?, ?, ?, ?)", (set, position, stream, generation.number))?;
            if let Some(Span { after, is_folded, .. }) = &generation.span {
                let values = (set, position, after.number, after.digest, is_folded);
                execute(connection, "INSERT INTO spans VALUES (?, ?, ?, ?, ?)", values)?;
            }
        }
        Content::Base(Base { database, stream, start, ready, digest, detail }) => {
            let sql = "INSERT INTO bases VALUES
                       (?, ?, (SELECT id FROM streams WHERE source_id = ? AND signature = ? \
                       AND branch = ?), ?, ?, ?, ?, ?, ?)";
            let detail = detail.to_string();
            let values = params![
                set,
                position,
                source,
                stream.signature,
                stream.branch,
                database,
                start,
                ready,
                digest,
                detail,
                closed.map(Time)
            ];
            execute(connection, sql, values)?;
        }
    }
    Ok(())
}

/// What the logs of one run have in common, so that they are readable or lost together.
#[derive(PartialEq)]
struct RunKey {
    stream: StreamId,
    first_volume: u16,
    last_volume: u16,
    damaged: bool,
}

/// Logs that lead from the point `after` to the point `last`.
struct Run {
    key: RunKey,
    after: u64,
    last: u64,
    /// Whether it is one log that skips numbers, as a folded log and the differential of a tree do.
    is_cumulative: bool,
    stored: u64,
}

/// Joins the consecutive logs of a set into runs, so that planning never reads single generations.
pub(super) fn rebuild_runs(connection: &Connection, set: SetId) -> SqlResult<()> {
    let sql = "SELECT stream_id, first_volume, last_volume, damaged, coalesce(after_number, parent_number, number - 1),
               number, stored, is_folded IS 0
               FROM logs JOIN items USING (set_id, position) JOIN generations USING (stream_id, number)
               LEFT JOIN spans USING (set_id, position)
               WHERE set_id = ? ORDER BY stream_id, number";
    let mut runs: Vec<Run> = rows(connection, sql, [set], |row| {
        let after: u64 = row.get(4)?;
        let last: u64 = row.get(5)?;
        let key =
            RunKey { stream: row.get(0)?, first_volume: row.get(1)?, last_volume: row.get(2)?, damaged: row.get(3)? };
        let is_batch: bool = row.get(7)?;
        Ok(Run { key, after, last, is_cumulative: after + 1 != last && !is_batch, stored: row.get(6)? })
    })?;
    // A span comes from a medium, and may be nonsense.
    runs.retain(|run| run.after < run.last);
    runs.dedup_by(|next, kept| {
        let joins = next.key == kept.key && next.after == kept.last && !next.is_cumulative && !kept.is_cumulative;
        if joins {
            kept.last = next.last;
            kept.stored = kept.stored.saturating_add(next.stored);
        }
        joins
    });
    execute(connection, "DELETE FROM runs WHERE set_id = ?", [set])?;
    for Run { key, after, last, is_cumulative, stored } in runs {
        let RunKey { stream, first_volume, last_volume, damaged } = key;
        let values = params![set, stream, after, last, is_cumulative, stored, first_volume, last_volume, damaged];
        execute(connection, "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", values)?;
    }
    Ok(())
}
