//! A set is `running` from before its first byte, and counts only once it is `complete`.

use rusqlite::{Connection, Row, params};

use super::columns::{Columns, Time};
use super::{Catalog, SqlResult, clashes, execute, first_row, generations, items, rows, source_id};
use crate::error::{Error, Result};
use crate::model::{
    Anchor, BackupType, Manifest, Point, Range, Replica, Salvaged, SetHead, SetId, SetState, SetSummary, Timestamp,
    near_future, total,
};

const HEADS: &str = "SELECT sets.*, name, engine, owner FROM sets JOIN sources ON sources.id = source_id";

/// What the catalog makes of a set that is met on a medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetStatus {
    Complete,
    /// A run of this catalog began it, and was not heard of again.
    Unfinished,
    /// It is known never to have ended.
    GivenUp,
    /// It has expired, and can still be brought back.
    Expired,
    /// Only media have told of it, and not its whole.
    Hearsay,
}

fn standing(connection: &Connection, set: uuid::Uuid) -> SqlResult<Option<(SetId, SetStatus)>> {
    let sql = "SELECT id, state, given_up, state_before IS 'complete' AS can_return FROM sets WHERE uuid = ?";
    first_row(connection, sql, [set.to_string()], |row| {
        let standing = match (row.parsed("state")?, row.get("given_up")?) {
            (SetState::Complete, _) => SetStatus::Complete,
            (SetState::Running, _) | (SetState::Failed, Some(false)) => SetStatus::Unfinished,
            (SetState::Failed, Some(true)) => SetStatus::GivenUp,
            (SetState::Expired, _) if row.get("can_return")? => SetStatus::Expired,
            _ => SetStatus::Hearsay,
        };
        Ok((row.get("id")?, standing))
    })
}

/// Returns its number, which is `wanted` if that is free.
fn insert(
    connection: &Connection,
    head: &SetHead,
    wanted: SetId,
    state: SetState,
    error: Option<&str>,
) -> SqlResult<SetId> {
    let source = source_id(connection, &head.source, head.engine)?;
    execute(connection, "UPDATE sources SET owner = coalesce(owner, ?) WHERE id = ?", (&head.owner, source))?;
    let sql = "INSERT INTO sets (id, uuid, source_id, type, state, host, started, error, is_replica, origin, recipients) VALUES (
                   (SELECT ?1 WHERE ?1 BETWEEN 1 AND 1 << 48 AND NOT EXISTS (SELECT 1 FROM sets WHERE id = ?1)),
                   ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)";
    let SetHead { uuid, kind, host, started, replica, recipients, .. } = head;
    let (origin, recipients) = (replica.and_then(|replica| replica.of), recipients.join(" "));
    let values = params![
        wanted,
        uuid.to_string(),
        source,
        kind.word(),
        state.word(),
        host,
        Time(*started),
        error,
        replica.is_some(),
        origin,
        recipients
    ];
    execute(connection, sql, values).map(|_| connection.last_insert_rowid())
}

impl Catalog {
    /// Gives `head` its number.
    pub fn begin_set(&self, head: &mut SetHead) -> Result<()> {
        head.id = self.write(|connection| insert(connection, head, 0, SetState::Running, None))?;
        Ok(())
    }

    /// For the run that has just written the set.
    pub fn complete_set(&self, manifest: &Manifest) -> Result<()> {
        self.write(|connection| complete(connection, manifest))
    }

    /// For a set that is found on a medium. It may be of any age, even if this catalog began it. Returns the first
    /// generation on which it disagrees with other sets, if there is one.
    pub fn adopt_set(&self, manifest: &Manifest) -> Result<Option<u64>> {
        self.write(|connection| {
            let overruled = clashes::overrule_earlier(connection, manifest)?;
            record_manifest(connection, manifest)?;
            let misfit = clashes::note(connection, manifest)?;
            Ok(overruled.or(misfit))
        })
    }

    pub fn fail_set(&self, set: SetId, error: &str, is_given_up: bool) -> Result<()> {
        let sql = "UPDATE sets SET state = 'failed', error = coalesce(error, ?), given_up = ?
                   WHERE id = ? AND state IN ('running', 'failed')";
        self.write(|connection| execute(connection, sql, (error, is_given_up, set)).map(drop))
    }

    pub fn standing(&self, set: uuid::Uuid) -> Result<Option<(SetId, SetStatus)>> {
        self.read(|connection| standing(connection, set))
    }

    /// Takes in a set that a medium tells of, and gives `head` its number here: its own, if that is free.
    pub fn admit_set(&self, head: &mut SetHead) -> Result<SetStatus> {
        let (id, standing) = self.write(|connection| {
            if let Some(known) = standing(connection, head.uuid)? {
                return Ok(known);
            }
            Ok((
                insert(connection, head, head.id, SetState::Failed, Some("no manifest has been found"))?,
                SetStatus::Hearsay,
            ))
        })?;
        head.id = id;
        Ok(standing)
    }

    pub fn salvage_set(&self, head: &SetHead, found: &[Salvaged]) -> Result<()> {
        self.write(|connection| {
            let source = source_id(connection, &head.source, head.engine)?;
            execute(connection, "DELETE FROM items WHERE set_id = ?", [head.id])?;
            for Salvaged { position, item, anchor } in found {
                if let Some(Anchor { base, closed, logged, members }) = anchor {
                    let (known, time) = (Range::single(base.ready), closed.unwrap_or(head.started));
                    generations::add_point(connection, source, &base.stream, known, time, *logged, members)?;
                }
                items::add(
                    connection,
                    source,
                    head.id,
                    *position as usize,
                    item,
                    anchor.as_ref().and_then(|anchor| anchor.closed),
                )?;
            }
            items::rebuild_runs(connection, head.id)?;
            let sql =
                "UPDATE sets SET state = 'salvaged', error = NULL, expired = NULL, state_before = NULL, erased = 0,
                           (bytes_read, bytes_stored) = (SELECT sum(size), sum(stored) FROM items WHERE set_id = ?1),
                           (point_stream, point_number) = (
                               SELECT stream_id, ready FROM bases WHERE set_id = ?1
                               UNION ALL SELECT stream_id, number FROM logs WHERE set_id = ?1 ORDER BY 2 DESC)
                       WHERE id = ?1";
            execute(connection, sql, [head.id]).map(drop)
        })
    }

    pub fn set_truncated(&self, set: SetId, range: Option<Range>) -> Result<()> {
        let sql = "UPDATE sets SET truncated_first = ?, truncated_last = ? WHERE id = ?";
        self.write(|connection| {
            execute(connection, sql, (range.map(|r| r.first), range.map(|r| r.last), set)).map(drop)
        })
    }

    /// The last set of a source that was begun by `time`, or 0.
    pub fn last_set_by(&self, source: &str, time: Timestamp) -> Result<SetId> {
        let sql = "SELECT coalesce(origin, sets.id) FROM sets JOIN sources ON sources.id = source_id
                   WHERE name = ? AND started <= ? ORDER BY started DESC LIMIT 1";
        self.read(|connection| first_row(connection, sql, (source, Time(time)), |row| row.get(0)))
            .map(|set| set.unwrap_or(0))
    }

    /// The set of the last backup that ended, of one type or with a base of one database if those are given. One that is
    /// dated in the future is taken only if there is no other.
    pub fn last_backup(
        &self,
        source: &str,
        kind: Option<BackupType>,
        database: Option<&str>,
    ) -> Result<Option<SetSummary>> {
        let sql = "SELECT id FROM sets WHERE source_id = (SELECT id FROM sources WHERE name = ?1)
                   AND +state = 'complete' AND (origin IS NOT NULL OR NOT is_replica) AND (?2 IS NULL OR type = ?2)
                   AND (?3 IS NULL OR EXISTS (SELECT 1 FROM bases WHERE set_id = id AND database = ?3))
                   AND started <= ?4 ORDER BY started DESC, is_replica LIMIT 1";
        let set = self.read(|connection| {
            let until = |time| {
                first_row(connection, sql, (source, kind.map(BackupType::word), database, Time(time)), |row| row.get(0))
            };
            match until(near_future())? {
                None => until(Timestamp::MAX_UTC),
                found => Ok(found),
            }
        })?;
        set.map_or(Ok(None), |set| self.summary(set).map(Some))
    }

    /// The backup that was finished last, whatever the clock has said.
    pub fn last_taken(&self, source: &str) -> Result<Option<SetSummary>> {
        let sql = "SELECT id FROM sets WHERE +source_id = (SELECT id FROM sources WHERE name = ?)
                   AND +state = 'complete' AND NOT is_replica ORDER BY id DESC LIMIT 1";
        let set = self.read(|connection| first_row(connection, sql, [source], |row| row.get(0)))?;
        set.map_or(Ok(None), |set| self.summary(set).map(Some))
    }

    /// The backups of a source from set `first` on that a scan has found without their manifests.
    pub fn sets_without_manifest(&self, source: &str, first: SetId) -> Result<Vec<SetId>> {
        let sql = "SELECT id FROM sets WHERE id >= ?2 AND +source_id = (SELECT id FROM sources WHERE name = ?1)
                   AND NOT is_replica AND finished IS NULL AND (+state = 'salvaged' OR +state = 'failed' AND given_up IS NULL)";
        self.read(|connection| rows(connection, sql, (source, first), |row| row.get(0)))
    }

    /// The pools that have both a base and a log-only backup of a source, each with the last backup that went there.
    pub fn pools_with_chains(&self, source: &str) -> Result<Vec<(String, SetId)>> {
        let sql = "SELECT pool, max(sets.id) FILTER (WHERE NOT is_replica)
                   FROM sources CROSS JOIN sets ON source_id = sources.id CROSS JOIN volumes ON set_id = sets.id
                   CROSS JOIN media ON media.id = medium_id
                   WHERE name = ? AND state = 'complete' AND volumes.sequence = 1 AND coalesce(file, '') NOT LIKE '/%'
                   GROUP BY pool HAVING max(type IN ('full', 'copy')) AND max(type NOT IN ('full', 'copy') AND NOT is_replica)";
        self.read(|connection| rows(connection, sql, [source], |row| row.try_into()))
    }

    /// The public keys that the last backup to a pool was encrypted to. A copy counts only if `with_copies`, since it
    /// stays encrypted in any pool.
    pub fn last_recipients(&self, pool: &str, with_copies: bool) -> Result<Vec<String>> {
        let sql = "SELECT recipients FROM sets WHERE +state = 'complete' AND (?2 OR NOT is_replica) AND EXISTS (
                       SELECT 1 FROM volumes JOIN media ON media.id = medium_id WHERE set_id = sets.id AND pool = ?1)
                   AND EXISTS (SELECT 1 FROM media WHERE pool = ?1) ORDER BY id DESC LIMIT 1";
        let keys: Option<String> =
            self.read(|connection| first_row(connection, sql, (pool, with_copies), |row| row.get(0)))?;
        Ok(keys.unwrap_or_default().split_whitespace().map(str::to_owned).collect())
    }

    /// The sets that count and that end at this point.
    pub fn sets_at(&self, point: Point) -> Result<Vec<SetId>> {
        let sql =
            "SELECT id FROM sets WHERE point_stream = ? AND point_number = ? AND +state IN ('complete', 'salvaged')";
        self.read(|connection| rows(connection, sql, (point.stream, point.number), |row| row.get(0)))
    }

    /// A backup and all its copies.
    pub fn sets_alike(&self, set: SetId) -> Result<Vec<SetId>> {
        let sql =
            "SELECT b.id FROM sets a JOIN sets b USING (source_id, started) WHERE a.id = ? AND +b.state = 'complete'";
        self.read(|connection| rows(connection, sql, [set], |row| row.get(0)))
    }

    /// Whether it was closed, and still has all its media.
    pub fn is_whole(&self, set: SetId) -> Result<bool> {
        self.read(|connection| {
            connection.prepare_cached("SELECT 1 FROM sets WHERE id = ? AND state = 'complete'")?.exists([set])
        })
    }

    pub fn summary(&self, set: SetId) -> Result<SetSummary> {
        self.summaries(None, Some(set))?
            .pop()
            .ok_or_else(|| Error::usage(format!("there is no set {set}")).hint("`lastset sets` lists the sets."))
    }

    pub fn running_sets(&self, source: &str) -> Result<Vec<SetHead>> {
        let sql = format!("{HEADS} WHERE name = ? AND state = 'running'");
        self.read(|connection| rows(connection, &sql, [source], head))
    }

    /// The sets of a source whose runs did not end: those that are still `running`, and failed ones that have files.
    pub fn interrupted_sets(&self, source: &str) -> Result<Vec<SetHead>> {
        let sql = format!(
            "{HEADS} WHERE name = ? AND state IN ('running', 'failed') AND (state = 'running' OR given_up IS NOT NULL AND EXISTS (
                 SELECT 1 FROM volumes JOIN media ON media.id = medium_id WHERE set_id = sets.id AND file IS NOT NULL))"
        );
        self.read(|connection| rows(connection, &sql, [source], head))
    }

    /// With its point, if it is complete.
    pub fn set(&self, set: SetId) -> Result<Option<(SetHead, Option<Point>)>> {
        self.read(|connection| {
            first_row(connection, &format!("{HEADS} WHERE sets.id = ?"), [set], |row| Ok((head(row)?, row.point()?)))
        })
    }

    /// Oldest first; narrowed to one source, or to one set, when those are given.
    pub fn summaries(&self, source: Option<&str>, set: Option<SetId>) -> Result<Vec<SetSummary>> {
        let sql = "SELECT sets.*, name, (SELECT branch FROM streams WHERE id = point_stream) AS timeline,
                       (SELECT min(iif(leap, last, after + 1)) FROM runs WHERE set_id = sets.id) AS first,
                       (SELECT max(last) FROM runs WHERE set_id = sets.id) AS last,
                       EXISTS (SELECT 1 FROM runs WHERE set_id = sets.id AND damaged)
                       OR EXISTS (SELECT 1 FROM bases JOIN items USING (set_id, position) WHERE set_id = sets.id AND damaged)
                OR EXISTS (SELECT 1 FROM flaws WHERE set_id = sets.id) AS damaged
                   FROM sets JOIN sources ON sources.id = source_id
                   WHERE (?1 IS NULL OR name = ?1) AND sets.id BETWEEN coalesce(?2, 0) AND coalesce(?2, 1 << 62)
                   ORDER BY sets.id";
        self.read(|connection| rows(connection, sql, (source, set), |row| summary(connection, row)))
    }
}

/// A backup that has just been written is of the stream that its source is on.
pub(super) fn complete(connection: &Connection, manifest: &Manifest) -> SqlResult<()> {
    record_manifest(connection, manifest)?;
    clashes::close(connection, manifest)?;
    let sql = "UPDATE sources SET stream_id = point_stream FROM sets
               WHERE sets.id = ? AND source_id = sources.id AND NOT is_replica";
    execute(connection, sql, [manifest.set.id]).map(drop)
}

fn record_manifest(connection: &Connection, manifest: &Manifest) -> SqlResult<()> {
    let set = manifest.set.id;
    let source = source_id(connection, &manifest.set.source, manifest.set.engine)?;
    let stream = generations::add(connection, source, &manifest.point)?;
    super::successions::add(connection, stream, &manifest.succeeds)?;
    // Live logs may be of a stray branch, and a copy of them does not vouch for it.
    let is_witness = manifest.set.replica != Some(Replica { of: None });
    execute(connection, "UPDATE streams SET trusted = trusted OR ? WHERE id = ?", (is_witness, stream))?;
    // It may have been salvaged before, or adopted by another run a moment ago.
    execute(connection, "DELETE FROM items WHERE set_id = ?", [set])?;
    for (position, item) in manifest.items.iter().enumerate() {
        items::add(connection, source, set, position, item, None)?;
    }
    items::rebuild_runs(connection, set)?;

    let sql = "UPDATE sets SET state = 'complete', error = NULL, expired = NULL, state_before = NULL, erased = 0,
               finished = ?, point_stream = ?, point_number = ?,
               bytes_read = ?, bytes_stored = ?, truncated_first = ?, truncated_last = ? WHERE id = ?";
    let (read, stored) =
        (total(manifest.items.iter().map(|item| item.size)), total(manifest.items.iter().map(|item| item.stored)));
    let (first, last) = manifest.truncates.map(|range| (range.first, range.last)).unzip();
    execute(
        connection,
        sql,
        params![Time(manifest.finished), stream, manifest.point.number, read, stored, first, last, set],
    )
    .map(drop)
}

fn head(row: &Row) -> SqlResult<SetHead> {
    Ok(SetHead {
        id: row.get("id")?,
        uuid: row.parsed("uuid")?,
        source: row.get("name")?,
        engine: row.parsed("engine")?,
        kind: row.parsed("type")?,
        started: row.time("started")?,
        host: row.get("host")?,
        owner: row.get::<_, Option<String>>("owner")?.unwrap_or_default(),
        recipients: row.get::<_, String>("recipients")?.split_whitespace().map(str::to_owned).collect(),
        replica: row.get::<_, bool>("is_replica")?.then_some(Replica { of: row.get("origin")? }),
    })
}

fn summary(connection: &Connection, row: &Row) -> SqlResult<SetSummary> {
    let set: SetId = row.get("id")?;
    let names = |sql: &str| rows(connection, sql, [set], |row| row.get(0));
    let state: SetState = row.parsed("state")?;
    let is_damaged: bool = row.get("damaged")?;
    let state_before: Option<String> = row.get("state_before")?;
    let was_complete = state == SetState::Complete || state_before.as_deref() == Some("complete");
    Ok(SetSummary {
        set,
        source: row.get("name")?,
        kind: row.parsed("type")?,
        state: if is_damaged && state == SetState::Complete { SetState::Damaged } else { state },
        expired: row.any_time("expired")?,
        recoverable: state_before.is_some(),
        is_intact: was_complete && !is_damaged,
        started: row.time("started")?,
        finished: row.any_time("finished")?,
        media: names(
            "SELECT label FROM volumes JOIN media ON id = medium_id WHERE set_id = ? ORDER BY volumes.sequence",
        )?,
        databases: names("SELECT database FROM bases WHERE set_id = ? ORDER BY position")?,
        generations: row.range("first", "last")?,
        truncated: row.range("truncated_first", "truncated_last")?,
        timeline: row.get("timeline")?,
        bytes_read: row.get("bytes_read")?,
        bytes_stored: row.get("bytes_stored")?,
        point: row.point()?,
        replica: row.get("is_replica")?,
        copy_of: row.get("origin")?,
        encrypted: !row.get::<_, String>("recipients")?.is_empty(),
        on_hold: false,
        uuid: row.parsed("uuid")?,
        error: row.get("error")?,
    })
}
