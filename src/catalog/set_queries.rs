//! Finding sets, and summing them up.

use rusqlite::{Connection, Row};

use super::columns::{Columns, Time};
use super::{Catalog, SqlResult, first_row, rows};
use crate::error::{Error, Result};
use crate::model::{BackupType, Point, Replica, SetHead, SetId, SetState, SetSummary, Timestamp, near_future};

const HEADS: &str = "SELECT sets.*, name, engine, owner FROM sets JOIN sources ON sources.id = source_id";

impl Catalog {
    /// The last set of a source that was begun by `time`, or 0.
    pub fn last_set_by(&self, source: &str, time: Timestamp) -> Result<SetId> {
        let sql = "SELECT coalesce(origin, sets.id) FROM sets JOIN sources ON sources.id = source_id
                   WHERE name = ? AND started <= ? ORDER BY started DESC LIMIT 1";
        let set = self.read(|connection| first_row(connection, sql, (source, Time(time)), |row| row.get(0)))?;
        Ok(set.unwrap_or(0))
    }

    /// The last complete backup, of one type or with a base of one database if those are given. A backup that is dated
    /// in the future is taken only if there is no other.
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
            let last_begun_by = |time| {
                first_row(connection, sql, (source, kind.map(BackupType::word), database, Time(time)), |row| row.get(0))
            };
            match last_begun_by(near_future())? {
                None => last_begun_by(Timestamp::MAX_UTC),
                Some(set) => Ok(Some(set)),
            }
        })?;
        let Some(set) = set else { return Ok(None) };
        Ok(Some(self.summary(set)?))
    }

    /// The backup that was finished last, whatever the clock has said.
    pub fn last_taken(&self, source: &str) -> Result<Option<SetSummary>> {
        let sql = "SELECT id FROM sets WHERE +source_id = (SELECT id FROM sources WHERE name = ?)
                   AND +state = 'complete' AND NOT is_replica ORDER BY id DESC LIMIT 1";
        let set = self.read(|connection| first_row(connection, sql, [source], |row| row.get(0)))?;
        let Some(set) = set else { return Ok(None) };
        Ok(Some(self.summary(set)?))
    }

    /// The backups of a source from set `first` on that a scan has found without their manifests.
    pub fn sets_without_manifest(&self, source: &str, first: SetId) -> Result<Vec<SetId>> {
        let sql = "SELECT id FROM sets WHERE id >= ?2 AND +source_id = (SELECT id FROM sources WHERE name = ?1)
                   AND NOT is_replica AND finished IS NULL AND (+state = 'salvaged' OR +state = 'failed' \
                   AND given_up IS NULL)";
        self.read(|connection| rows(connection, sql, (source, first), |row| row.get(0)))
    }

    /// The pools that have both a base and a log-only backup of a source, each with the last backup that went there.
    pub fn pools_with_chains(&self, source: &str) -> Result<Vec<(String, SetId)>> {
        let sql = "SELECT pool, max(sets.id) FILTER (WHERE NOT is_replica)
                   FROM sources CROSS JOIN sets ON source_id = sources.id CROSS JOIN volumes ON set_id = sets.id
                   CROSS JOIN media ON media.id = medium_id
                   WHERE name = ? AND state = 'complete' AND volumes.sequence = 1 AND coalesce(file, '') NOT LIKE '/%'
                   GROUP BY pool HAVING max(type IN ('full', 'copy')) AND max(type NOT IN ('full', 'copy') \
                   AND NOT is_replica)";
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

    /// Whether the set was closed, and still has all its media.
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
        self.read(|connection| rows(connection, &sql, [source], read_head))
    }

    /// The sets of a source whose runs did not end: sets that are still `running`, and failed sets that have files.
    pub fn interrupted_sets(&self, source: &str) -> Result<Vec<SetHead>> {
        let sql = format!(
            "{HEADS} WHERE name = ? AND state IN ('running', 'failed') AND (state = 'running' OR given_up IS NOT NULL \
             AND EXISTS (
                 SELECT 1 FROM volumes JOIN media ON media.id = medium_id WHERE set_id = sets.id AND file IS NOT NULL))"
        );
        self.read(|connection| rows(connection, &sql, [source], read_head))
    }

    /// The head of a set, with its point if it is complete.
    pub fn set(&self, set: SetId) -> Result<Option<(SetHead, Option<Point>)>> {
        self.read(|connection| {
            first_row(
                connection,
                &format!(
                    "{HEADS} \
                                            WHERE sets.id = ?"
                ),
                [set],
                |row| Ok((read_head(row)?, row.point()?)),
            )
        })
    }

    /// The sets, oldest first. They are narrowed to one source, or to one set, when those are given.
    pub fn summaries(&self, source: Option<&str>, set: Option<SetId>) -> Result<Vec<SetSummary>> {
        let sql = "SELECT sets.*, name, (SELECT branch FROM streams WHERE id = point_stream) AS timeline,
                       (SELECT min(iif(leap AND NOT EXISTS (SELECT 1 FROM spans WHERE set_id = sets.id), last, after + 1))
                        FROM runs WHERE set_id = sets.id) AS first,
                       (SELECT max(last) FROM runs WHERE set_id = sets.id) AS last,
                       EXISTS (SELECT 1 FROM runs WHERE set_id = sets.id AND damaged)
                       OR EXISTS (SELECT 1 FROM bases JOIN items USING (set_id, position) WHERE set_id = sets.id \
                       AND damaged)
                OR EXISTS (SELECT 1 FROM flaws WHERE set_id = sets.id) AS damaged
                   FROM sets JOIN sources ON sources.id = source_id
                   WHERE (?1 IS NULL OR name = ?1) AND sets.id BETWEEN coalesce(?2, 0) AND coalesce(?2, 1 << 62)
                   ORDER BY sets.id";
        self.read(|connection| rows(connection, sql, (source, set), |row| read_summary(connection, row)))
    }
}

fn read_head(row: &Row) -> SqlResult<SetHead> {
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
        followed: row.get("followed")?,
    })
}

fn read_summary(connection: &Connection, row: &Row) -> SqlResult<SetSummary> {
    let set: SetId = row.get("id")?;
    let names = |sql: &str| rows(connection, sql, [set], |row| row.get(0));
    let state: SetState = row.parsed("state")?;
    let is_damaged: bool = row.get("damaged")?;
    let state_before: Option<String> = row.get("state_before")?;
    let was_complete = state == SetState::Complete || state_before.as_deref() == Some("complete");
    let followed: bool = row.get("followed")?;
    let mut pools: Vec<String> = Vec::new();
    if followed {
        pools = names("SELECT pool FROM volumes JOIN media ON id = medium_id WHERE set_id = ?")?;
    }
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
        followed,
        followed_to: pools.pop(),
        encrypted: !row.get::<_, String>("recipients")?.is_empty(),
        on_hold: false,
        uuid: row.parsed("uuid")?,
        error: row.get("error")?,
    })
}
