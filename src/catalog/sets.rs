//! Recording sets. A set is `running` from before its first byte, and counts only once it is `complete`.

use rusqlite::{Connection, params};
use uuid::Uuid;

use super::columns::{Columns, Time};
use super::{Catalog, SqlResult, clashes, execute, first_row, following, generations, items, source_id, successions};
use crate::error::Result;
use crate::model::{Anchor, Manifest, Range, Replica, Salvaged, SetHead, SetId, SetState, total};

/// What the catalog makes of a set that is met on a medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetStatus {
    Complete,
    /// A run of this catalog began the set, and was not heard of again.
    Unfinished,
    /// The set is known never to have been finished.
    GivenUp,
    /// The set has expired, and can still be brought back.
    Expired,
    /// The set is known only from media, and only in part.
    PartlyKnown,
}

fn find_status(connection: &Connection, set: Uuid) -> SqlResult<Option<(SetId, SetStatus)>> {
    let sql = "SELECT id, state, given_up, state_before IS 'complete' AS can_return FROM sets WHERE uuid = ?";
    first_row(connection, sql, [set.to_string()], |row| {
        let status = match (row.parsed("state")?, row.get("given_up")?) {
            (SetState::Complete, _) => SetStatus::Complete,
            (SetState::Running, _) | (SetState::Failed, Some(false)) => SetStatus::Unfinished,
            (SetState::Failed, Some(true)) => SetStatus::GivenUp,
            (SetState::Expired, _) if row.get("can_return")? => SetStatus::Expired,
            _ => SetStatus::PartlyKnown,
        };
        Ok((row.get("id")?, status))
    })
}

/// Adds a set and returns its number, which is `wanted` if that is free.
fn insert(
    connection: &Connection,
    head: &SetHead,
    wanted: SetId,
    state: SetState,
    error: Option<&str>,
) -> SqlResult<SetId> {
    let source = source_id(connection, &head.source, head.engine)?;
    execute(connection, "UPDATE sources SET owner = coalesce(owner, ?) WHERE id = ?", (&head.owner, source))?;
    let sql = "INSERT INTO sets (id, uuid, source_id, type, state, host, started, error, is_replica, origin, \
               recipients, followed) VALUES (
                   (SELECT ?1 WHERE ?1 BETWEEN 1 AND 1 << 48 AND NOT EXISTS (SELECT 1 FROM sets WHERE id = ?1)),
                   ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)";
    let SetHead { uuid, kind, host, started, replica, recipients, followed, .. } = head;
    let origin = replica.and_then(|replica| replica.of);
    let recipients = recipients.join(" ");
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
        recipients,
        followed
    ];
    execute(connection, sql, values)?;
    Ok(connection.last_insert_rowid())
}

impl Catalog {
    /// Adds a running set, and gives `head` its number.
    pub fn begin_set(&self, head: &mut SetHead) -> Result<()> {
        head.id = self.write(|connection| insert(connection, head, 0, SetState::Running, None))?;
        Ok(())
    }

    /// Commits a set that this run has just written. It counts from now on.
    pub fn complete_set(&self, manifest: &Manifest) -> Result<()> {
        self.write(|connection| complete(connection, manifest))
    }

    /// Commits a set that was found on a medium. It may be of any age, even if this catalog began it. Returns the first
    /// generation on which it disagrees with other sets, if there is one.
    pub fn adopt_set(&self, manifest: &Manifest) -> Result<Option<u64>> {
        self.write(|connection| {
            let overruled = clashes::overrule_earlier(connection, manifest)?;
            record_manifest(connection, manifest)?;
            let misfit = clashes::record_misfit(connection, manifest)?;
            Ok(overruled.or(misfit))
        })
    }

    pub fn fail_set(&self, set: SetId, error: &str, is_given_up: bool) -> Result<()> {
        let sql = "UPDATE sets SET state = 'failed', error = coalesce(error, ?), given_up = ?
                   WHERE id = ? AND state IN ('running', 'failed')";
        self.write(|connection| {
            execute(connection, sql, (error, is_given_up, set))?;
            following::remove_if_gone(connection, set)
        })
    }

    pub fn set_status(&self, set: Uuid) -> Result<Option<(SetId, SetStatus)>> {
        self.read(|connection| find_status(connection, set))
    }

    /// Takes in the head of a set that was found on a medium, and gives `head` its number in this catalog. That is the
    /// number on the medium, if it is free.
    pub fn admit_set(&self, head: &mut SetHead) -> Result<SetStatus> {
        let (id, status) = self.write(|connection| {
            if let Some(known) = find_status(connection, head.uuid)? {
                return Ok(known);
            }
            let id = insert(connection, head, head.id, SetState::Failed, Some("no manifest has been found"))?;
            Ok((id, SetStatus::PartlyKnown))
        })?;
        head.id = id;
        Ok(status)
    }

    /// Records the items that were found of a set that has no manifest.
    pub fn salvage_set(&self, head: &SetHead, salvaged: &[Salvaged]) -> Result<()> {
        self.write(|connection| {
            let source = source_id(connection, &head.source, head.engine)?;
            execute(connection, "DELETE FROM items WHERE set_id = ?", [head.id])?;
            for Salvaged { position, item, anchor } in salvaged {
                if let Some(Anchor { base, closed, logged, members }) = anchor {
                    let known = Range::single(base.ready);
                    let time = closed.unwrap_or(head.started);
                    generations::add_point(connection, source, &base.stream, known, time, *logged, members)?;
                }
                let closed = anchor.as_ref().and_then(|anchor| anchor.closed);
                items::add(connection, source, head.id, *position as usize, item, closed)?;
            }
            items::rebuild_runs(connection, head.id)?;
            let sql =
                "UPDATE sets SET state = 'salvaged', error = NULL, expired = NULL, state_before = NULL, erased = 0,
                           (bytes_read, bytes_stored) = (SELECT sum(size), sum(stored) FROM items WHERE set_id = ?1),
                           (point_stream, point_number) = (
                               SELECT stream_id, ready FROM bases WHERE set_id = ?1
                               UNION ALL SELECT stream_id, number FROM logs WHERE set_id = ?1
                               UNION ALL SELECT stream_id, number - 1 FROM pieces WHERE set_id = ?1 ORDER BY 2 DESC)
                       WHERE id = ?1";
            execute(connection, sql, [head.id])?;
            Ok(())
        })
    }

    /// Records what a set takes on its media. Without this, the stored bytes of its items have to do.
    pub fn set_size(&self, set: SetId, bytes: u64) -> Result<()> {
        self.write_one("UPDATE sets SET bytes_stored = ? WHERE id = ?", (bytes.min(i64::MAX as u64), set))
    }

    pub fn set_truncated(&self, set: SetId, range: Option<Range>) -> Result<()> {
        let sql = "UPDATE sets SET truncated_first = ?, truncated_last = ? WHERE id = ?";
        self.write_one(sql, (range.map(|range| range.first), range.map(|range| range.last), set))
    }
}

/// Records a backup that has just been written. Its stream becomes the current stream of its source.
pub(super) fn complete(connection: &Connection, manifest: &Manifest) -> SqlResult<()> {
    record_manifest(connection, manifest)?;
    clashes::close(connection, manifest)?;
    let sql = "UPDATE sources SET stream_id = point_stream FROM sets
               WHERE sets.id = ? AND source_id = sources.id AND NOT is_replica";
    execute(connection, sql, [manifest.set.id])?;
    Ok(())
}

fn record_manifest(connection: &Connection, manifest: &Manifest) -> SqlResult<()> {
    let set = manifest.set.id;
    let source = source_id(connection, &manifest.set.source, manifest.set.engine)?;
    let stream = generations::add(connection, source, &manifest.point)?;
    successions::add(connection, stream, &manifest.succeeds)?;
    // Live logs may be of a stray branch, and a copy of them does not vouch for it. A follower ships none of those.
    let vouches_for_stream = manifest.set.followed || manifest.set.replica != Some(Replica { of: None });
    execute(connection, "UPDATE streams SET trusted = trusted OR ? WHERE id = ?", (vouches_for_stream, stream))?;
    // The set may have been salvaged before, or adopted by another run a moment ago.
    execute(connection, "DELETE FROM items WHERE set_id = ?", [set])?;
    for (position, item) in manifest.items.iter().enumerate() {
        items::add(connection, source, set, position, item, None)?;
    }
    items::rebuild_runs(connection, set)?;

    let sql = "UPDATE sets SET state = 'complete', error = NULL, expired = NULL, state_before = NULL, erased = 0,
               finished = ?, point_stream = ?, point_number = ?,
               bytes_read = ?, bytes_stored = max(bytes_stored, ?),
               truncated_first = ?, truncated_last = ? WHERE id = ?";
    let read = total(manifest.items.iter().map(|item| item.size));
    let stored = total(manifest.items.iter().map(|item| item.stored));
    let first = manifest.truncates.map(|range| range.first);
    let last = manifest.truncates.map(|range| range.last);
    let values = params![Time(manifest.finished), stream, manifest.point.number, read, stored, first, last, set];
    execute(connection, sql, values)?;
    Ok(())
}
