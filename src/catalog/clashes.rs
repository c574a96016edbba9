//! Generation numbers that were given out twice.
//!
//! A state folder that is put back from a copy, while the later backups are out of sight, uses their numbers again. The
//! catalog has one generation under each number. It keeps the generation that it has seen the source write, or else the
//! one with the later date. A set that holds the other generation is *overruled*, and no plan uses it.
//!
//! The highest number may then not be the latest point. That doubt stays open until the source's next full. It covers
//! every branch with the same signature, since a branch builds on the generations of its ancestors.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, Row, params};

use super::columns::Time;
use super::{Catalog, SqlResult, execute, first_row, generations, rows, source_id};
use crate::error::Result;
use crate::model::{Content, EngineKind, Generation, Manifest, Point, SetId, StreamId};

/// A query for the sets whose generation is not the one on record.
pub(super) const OVERRULED: &str = "SELECT set_id FROM clashes
    CROSS JOIN generations g USING (stream_id, number) WHERE g.digest != clashes.digest";

/// A condition for the rows of `runs` that have a generation whose parent is not the one on record. A WAL segment names
/// no parent, but it cannot follow a disputed segment that has a later date.
pub(super) const IS_MISFIT: &str = "EXISTS (SELECT 1 FROM clashes) AND EXISTS (
    SELECT 1 FROM generations g
    WHERE g.stream_id = runs.stream_id AND g.number BETWEEN iif(leap, last, after + 1) AND last AND (
        g.parent_digest != (SELECT digest FROM generations WHERE (stream_id, number) = (g.stream_id, g.parent_number))
        OR g.start_lsn IS NOT NULL AND EXISTS (
            SELECT 1 FROM clashes CROSS JOIN generations disputed USING (stream_id, number)
            WHERE stream_id = g.stream_id AND number < g.number AND disputed.closed > g.closed)))";

/// A clash after which the source has had no full.
pub struct OpenClash {
    pub signature: String,
    /// The lowest generation that sets disagree on.
    pub number: u64,
}

/// The sets of a signature from before the full that ended its clash. The planner knows only one of the two histories,
/// so it cannot tell which of these sets build on which.
#[derive(Default)]
pub struct Tangle {
    pub sets: BTreeSet<SetId>,
    /// The sets from the clash on, which may be of either history.
    pub disputed: BTreeSet<SetId>,
}

impl Catalog {
    /// The tangle of each signature that has had a clash. Sets that have expired for good are left out.
    pub fn tangles(&self, source: &str) -> Result<Vec<Tangle>> {
        let sql = "SELECT signature, sets.id, point_number >= disputed_from FROM (
                       SELECT source_id, signature, min(number) AS disputed_from, \
                       max(coalesce(closed_by, 1 << 62)) AS until
                       FROM clashes CROSS JOIN streams ON streams.id = clashes.stream_id \
                       CROSS JOIN sources ON sources.id = source_id
                       WHERE name = ? GROUP BY signature)
                   CROSS JOIN streams USING (source_id, signature) CROSS JOIN sets ON point_stream = streams.id
                   WHERE sets.id < until AND (state != 'expired' OR state_before IS NOT NULL)";
        let members: Vec<(String, SetId, bool)> =
            self.read(|connection| rows(connection, sql, [source], |row| row.try_into()))?;
        let mut tangles: BTreeMap<String, Tangle> = BTreeMap::new();
        for (signature, set, is_disputed) in members {
            let tangle = tangles.entry(signature).or_default();
            tangle.sets.insert(set);
            if is_disputed {
                tangle.disputed.insert(set);
            }
        }
        Ok(tangles.into_values().collect())
    }

    /// Records a generation that the source has written over the one on record. The sets that hold the old generation
    /// are overruled.
    pub fn replace_generation(&self, source: &str, engine: EngineKind, generation: &Generation) -> Result<()> {
        self.write(|connection| {
            if let Some(stream) = find_stream(connection, source, generation)? {
                overrule_if_earlier(connection, stream, generation)?;
            }
            let source = source_id(connection, source, engine)?;
            generations::add(connection, source, generation)?;
            Ok(())
        })
    }

    /// Opens a clash for the sets from `first` on. The source has been seen at an earlier point, so they are of another
    /// history.
    pub fn dispute_from(&self, first: Point) -> Result<()> {
        let sql = "INSERT INTO clashes (set_id, stream_id, number, digest)
                   SELECT id, stream_id, number, digest FROM sets
                   JOIN generations ON (stream_id, number) = (point_stream, point_number)
                   WHERE point_stream = ? AND point_number >= ? ON CONFLICT DO UPDATE SET closed_by = NULL";
        self.write_one(sql, (first.stream, first.number))
    }

    /// The overruled sets, each with the number of the generation that it has lost. The list covers all sources, since
    /// it is nearly always empty.
    pub fn overruled_sets(&self) -> Result<Vec<(SetId, u64)>> {
        let sql = format!("SELECT set_id, number FROM clashes WHERE set_id IN ({OVERRULED})");
        self.read(|connection| rows(connection, &sql, [], |row| row.try_into()))
    }

    pub fn has_clash(&self, stream: StreamId) -> Result<bool> {
        self.read(|connection| connection.prepare_cached("SELECT 1 FROM clashes WHERE stream_id = ?")?.exists([stream]))
    }

    pub fn open_clashes(&self, source: &str) -> Result<Vec<OpenClash>> {
        let sql = "SELECT signature, min(number) FROM clashes
                   CROSS JOIN streams ON streams.id = clashes.stream_id CROSS JOIN sources ON sources.id = source_id
                   WHERE name = ? GROUP BY signature HAVING max(closed_by IS NULL)";
        let read = |row: &Row| Ok(OpenClash { signature: row.get(0)?, number: row.get(1)? });
        self.read(|connection| rows(connection, sql, [source], read))
    }

    /// The number under which the catalog has another generation than this set, if there is one.
    pub fn overruled_at(&self, set: SetId) -> Result<Option<u64>> {
        let sql = format!("SELECT number FROM clashes WHERE set_id = ? AND set_id IN ({OVERRULED})");
        self.read(|connection| first_row(connection, &sql, [set], |row| row.get(0)))
    }

    /// The newest backup that was begun after `last` had closed and been backed up, and yet has an earlier or another
    /// generation, or is of another stream with an open clash. The closing time alone will not do, since ESE dates its
    /// logs by a clock of its own.
    pub fn set_dated_after(&self, last: Point) -> Result<Option<SetId>> {
        let sql = format!(
            "WITH disputed AS (
                 SELECT kin.id FROM clashes JOIN streams own ON own.id = stream_id \
                 JOIN streams kin USING (source_id, signature)
                 WHERE closed_by IS NULL AND source_id = (SELECT source_id FROM streams WHERE id = ?1)),
             backups AS (
                 SELECT id, started, is_replica, point_stream != ?1 OR point_number < ?2 \
                 OR id IN ({OVERRULED}) AS is_other
                 FROM sets WHERE point_stream IN (SELECT id FROM disputed UNION SELECT ?1)
                 AND +state = 'complete' AND (origin IS NOT NULL OR NOT is_replica))
             SELECT id FROM backups WHERE is_other
             AND started > (SELECT closed FROM generations WHERE stream_id = ?1 AND number = ?2)
             AND started > (SELECT coalesce(max(started), 0) FROM backups WHERE NOT is_other)
             ORDER BY started DESC, is_replica LIMIT 1"
        );
        self.read(|connection| first_row(connection, &sql, (last.stream, last.number), |row| row.get(0)))
    }
}

/// The generations that a set holds, oldest first.
fn generations_of(manifest: &Manifest) -> Vec<Generation> {
    let mut generations = Vec::new();
    for item in &manifest.items {
        match &item.content {
            Content::Log(log) if log.piece.is_some() => {}
            Content::Log(log) => {
                generations.extend(log.earlier());
                generations.push(log.clone());
            }
            Content::Base(_) if manifest.set.layout().base_is_generation => generations.push(manifest.point.clone()),
            Content::Base(_) => {}
        }
    }
    generations
}

/// The stream of a generation. None if the catalog does not know the stream yet.
fn find_stream(connection: &Connection, source: &str, generation: &Generation) -> SqlResult<Option<StreamId>> {
    let sql = "SELECT streams.id FROM streams JOIN sources ON sources.id = source_id
               WHERE name = ? AND signature = ? AND branch = ?";
    let name = &generation.stream;
    first_row(connection, sql, (source, &name.signature, name.branch), |row| row.get(0))
}

/// Runs before a set is adopted. Removes each generation that is known only from a scan, if the set has a later one
/// under the same number. Returns the lowest of those numbers. The adoption has to put the set's generations in their
/// place in the same transaction.
pub(super) fn overrule_earlier(connection: &Connection, manifest: &Manifest) -> SqlResult<Option<u64>> {
    let source = &manifest.set.source;
    if generations::has_current_stream(connection, source)? {
        return Ok(None);
    }
    let mut lowest = None;
    for generation in &generations_of(manifest) {
        let Some(stream) = find_stream(connection, source, generation)? else { continue };
        if overrule_if_earlier(connection, stream, generation)? {
            lowest.get_or_insert(generation.number);
        }
    }
    Ok(lowest)
}

/// Removes the generation on record if it differs from `generation` and has an earlier date. Returns true if so.
fn overrule_if_earlier(connection: &Connection, stream: StreamId, generation: &Generation) -> SqlResult<bool> {
    let sql = "SELECT 1 FROM generations WHERE stream_id = ? AND number = ? AND digest != ? AND closed < ?";
    let values = (stream, generation.number, generation.digest, Time(generation.closed));
    if !connection.prepare_cached(sql)?.exists(values)? {
        return Ok(false);
    }
    // A set has only one row in `clashes`, so a row that already overrules the set is not replaced.
    let sql = "INSERT INTO clashes (set_id, stream_id, number, digest)
               SELECT set_id, stream_id, number, digest FROM generations CROSS JOIN (
                   SELECT id AS set_id FROM sets WHERE point_stream = ?1 AND point_number = ?2
                   UNION SELECT set_id FROM logs WHERE stream_id = ?1 AND number = ?2)
               WHERE stream_id = ?1 AND number = ?2
               ON CONFLICT DO UPDATE SET stream_id = ?1, number = ?2, digest = excluded.digest, closed_by = NULL
               WHERE digest = \
                   (SELECT digest FROM generations WHERE (stream_id, number) = (clashes.stream_id, clashes.number))";
    execute(connection, sql, (stream, generation.number))?;
    connection.execute_batch("PRAGMA defer_foreign_keys = ON")?;
    execute(connection, "DELETE FROM generations WHERE stream_id = ? AND number = ?", (stream, generation.number))?;
    Ok(true)
}

/// Runs after a set has been adopted. Records the first of its generations that does not fit, and returns its number.
pub(super) fn record_misfit(connection: &Connection, manifest: &Manifest) -> SqlResult<Option<u64>> {
    for generation in &generations_of(manifest) {
        let Some(stream) = find_stream(connection, &manifest.set.source, generation)? else { continue };
        if !fits(connection, stream, generation)? {
            let sql = "INSERT OR REPLACE INTO clashes (set_id, stream_id, number, digest) VALUES (?, ?, ?, ?)";
            execute(connection, sql, (manifest.set.id, stream, generation.number, generation.digest))?;
            return Ok(Some(generation.number));
        }
    }
    Ok(None)
}

/// Whether a generation is the one on record, follows the one that is, and is what the next one follows.
fn fits(connection: &Connection, stream: StreamId, generation: &Generation) -> SqlResult<bool> {
    let sql = "SELECT 1 FROM generations WHERE stream_id = ?1 AND number = ?2 AND digest != ?3
               UNION ALL SELECT 1 FROM generations WHERE stream_id = ?1 AND number = ?4 AND digest != ?5
               UNION ALL SELECT 1 FROM (SELECT * FROM generations WHERE stream_id = ?1 AND number > ?2 \
               ORDER BY number LIMIT 1)
                   WHERE parent_number = ?2 AND parent_digest != ?3";
    // The parent of a folded generation is inside the same log, and may well be off the record.
    let parent = generation.span.as_ref().filter(|span| span.is_folded).map(|span| span.after).or(generation.parent);
    let parent_number = parent.map(|parent| parent.number);
    let parent_digest = parent.map(|parent| parent.digest);
    let values = params![stream, generation.number, generation.digest, parent_number, parent_digest];
    Ok(!connection.prepare_cached(sql)?.exists(values)?)
}

fn has_every_base(manifest: &Manifest) -> bool {
    let has_base = |name: &str| {
        manifest.items.iter().any(|item| matches!(&item.content, Content::Base(base) if base.database == name))
    };
    manifest.point.members.iter().all(|member| has_base(&member.name))
}

/// Closes the clashes of a source if the backup that has just been written has a base of every database. New bases are
/// the latest point, whatever came before. A database with no new base would still be restored through the disputed
/// generations.
pub(super) fn close(connection: &Connection, manifest: &Manifest) -> SqlResult<()> {
    if manifest.set.replica.is_some() || !manifest.set.kind.takes_databases() || !has_every_base(manifest) {
        return Ok(());
    }
    let sql = "UPDATE clashes SET closed_by = ? FROM sets JOIN sources ON sources.id = source_id
               WHERE sets.id = set_id AND name = ? AND closed_by IS NULL";
    execute(connection, sql, (manifest.set.id, &manifest.set.source))?;
    Ok(())
}
