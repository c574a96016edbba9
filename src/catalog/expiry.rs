//! The expiry of sets, and media that are being destroyed.
//!
//! An expired set no longer counts, but keeps its items for as long as its media exist. So it can be judged again,
//! and brought back.

use std::collections::BTreeSet;

use rusqlite::{Connection, Row};

use super::columns::{Columns, Time};
use super::{Catalog, SqlResult, execute, first_row, following, items, media, rows};
use crate::error::Result;
use crate::model::{Label, MediumId, Range, SetId, SetState, StreamId, Timestamp, keywords, now};

/// Why a set may still need a medium that it lies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// The set is complete or salvaged, so restores may use it.
    Counts,
    /// A run has begun the set, and may still be writing it.
    Running,
    Expired {
        since: Timestamp,
    },
    /// Version 1 of the catalog expired the set by rules that were unsafe, and dropped its items.
    Unjudged,
    /// The run that wrote the set has vanished, and may or may not have finished it.
    Unfinished,
    /// The set is known only from a scan, which has not found its manifest.
    Unknown,
    /// Another volume of the set was erased unseen. If that volume turns up, a scan makes the set whole again.
    Remnant,
    /// The set was never finished, or none of its items is left.
    None,
}

/// An expired set that may have held some generations.
pub struct GivenUp {
    pub set: SetId,
    /// True if `media erase` removed the set, and false if a retention expired it.
    pub is_erased: bool,
    pub is_recoverable: bool,
}

/// A set that has a volume on a medium.
pub struct Resident {
    pub set: SetId,
    pub source: String,
    pub claim: Claim,
}

keywords! {
    /// What is under way with a medium's file.
    Disposal {
        /// The file is being deleted. If a later run sees this, the deleting run was killed, before or after the file
        /// went.
        Deleting = "deleting",
        /// The medium's sets have been given up. Its file is deleted when it is within reach again.
        Erased = "erased",
        /// The operator wants the medium erased. Its sets count until its file is within reach, and are then judged
        /// again.
        Requested = "requested",
    }
}

/// What [`Catalog::condemn`] does with a medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediumDisposal {
    /// The medium's file is about to be deleted.
    Delete,
    /// The medium's sets are given up now, and the medium is remembered until its file has been deleted.
    Erase,
    /// The medium leaves the catalog.
    Forget,
    /// The medium leaves the catalog because the operator says that it is lost. It may yet turn up.
    WriteOff,
}

/// Counts of damaged, bad and lost media, and of damaged ranges. They change whenever a medium is found or declared to
/// be worse than it was.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct BadNews([u64; 4]);

impl Catalog {
    /// The sets that have a volume on a medium, in the order in which they lie on it.
    pub fn residents(&self, medium: MediumId) -> Result<Vec<Resident>> {
        self.read(|connection| residents(connection, medium))
    }

    /// Expires sets that count. Their volumes stay on record, since other sets may follow them on a medium.
    pub fn expire_sets(&self, sets: &[SetId], time: Timestamp) -> Result<()> {
        let sql = "UPDATE sets SET state_before = state, state = 'expired', expired = ?, remnant = 0
                   WHERE id = ? AND state IN ('complete', 'salvaged')";
        self.write(|connection| {
            for set in sets {
                execute(connection, sql, (Time(time), set))?;
            }
            Ok(())
        })
    }

    /// Starts the grace of a source's expired sets at `time`, if a wrong clock has put it later than that.
    pub fn restart_grace(&self, source: &str, time: Timestamp) -> Result<()> {
        let sql = "UPDATE sets SET expired = ?2 WHERE source_id = (SELECT id FROM sources WHERE name = ?1)
                   AND state = 'expired' AND state_before IS NOT NULL AND expired > ?2";
        self.write_one(sql, (source, Time(time)))
    }

    /// Notes that the clock has been right up to now, as far as this source goes.
    pub fn trust_clock(&self, source: &str) -> Result<()> {
        let sql = "UPDATE sources SET clock_trusted = ?2,
                   clock_trusted_set = (SELECT max(id) FROM sets WHERE source_id = sources.id) WHERE name = ?1";
        self.write(|connection| execute(connection, sql, (source, Time(now()))))?;
        Ok(())
    }

    /// The source's last set when the operator vouched for the clock, and the time of that.
    pub fn clock_trusted(&self, source: &str) -> Result<Option<(SetId, Timestamp)>> {
        let sql = "SELECT * FROM sources WHERE name = ? AND clock_trusted_set IS NOT NULL";
        let read = |row: &Row| Ok((row.get("clock_trusted_set")?, row.time("clock_trusted")?));
        self.read(|connection| first_row(connection, sql, [source], read))
    }

    /// Confirms the expiry of a [`Claim::Unjudged`] set that turns out to have nothing left to restore.
    pub fn confirm_expired(&self, set: SetId) -> Result<()> {
        let sql = "UPDATE sets SET expired = ? WHERE id = ? AND state = 'expired' AND expired IS NULL";
        self.write(|connection| execute(connection, sql, (Time(now()), set)))?;
        Ok(())
    }

    /// Makes expired sets count again. Returns the sets for which it was not too late.
    pub fn revive_sets(&self, sets: &[SetId]) -> Result<Vec<SetId>> {
        let sql = "UPDATE sets SET state = state_before, state_before = NULL, expired = NULL
                   WHERE id = ?1 AND state_before IS NOT NULL AND NOT EXISTS (
                       SELECT 1 FROM volumes JOIN media ON media.id = medium_id WHERE set_id = ?1 \
                       AND disposal = 'deleting')";
        self.write(|connection| {
            let mut revived = Vec::new();
            for set in sets {
                if execute(connection, sql, [set])? > 0 {
                    revived.push(*set);
                }
            }
            Ok(revived)
        })
    }

    /// Whether a source has expired sets that can be brought back.
    pub fn has_recoverable_sets(&self, source: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM sources CROSS JOIN sets ON source_id = sources.id
                   WHERE name = ? AND state = 'expired' AND state_before IS NOT NULL";
        self.read(|connection| connection.prepare_cached(sql)?.exists([source]))
    }

    /// The expired sets that may have held generations of a stream in `range`, up to the first set beyond the range.
    pub fn given_up_in(&self, stream: StreamId, range: Range) -> Result<Vec<GivenUp>> {
        let sql = "SELECT id, erased, state_before IS NOT NULL FROM sets WHERE point_stream = ?1 AND +state = 'expired'
                   AND point_number BETWEEN ?2 AND coalesce(
                       (SELECT min(point_number) FROM sets WHERE point_stream = ?1 AND point_number >= ?3), ?3)
                   ORDER BY id";
        let read = |row: &Row| Ok(GivenUp { set: row.get(0)?, is_erased: row.get(1)?, is_recoverable: row.get(2)? });
        self.read(|connection| rows(connection, sql, (stream, range.first, range.last), read))
    }

    /// The media with a set of this source that was expired unjudged.
    pub fn unjudged_media(&self, source: &str) -> Result<BTreeSet<MediumId>> {
        let sql = "SELECT medium_id FROM sources CROSS JOIN sets ON source_id = sources.id \
                   CROSS JOIN volumes ON set_id = sets.id
                   WHERE name = ? AND state = 'expired' AND expired IS NULL";
        self.read(|connection| rows(connection, sql, [source], |row| row.get(0)))
    }

    /// Media that wait to be destroyed: they have been erased, or they have held sets, all of which have expired.
    pub fn spent_media(&self) -> Result<BTreeSet<MediumId>> {
        let set_whose_state =
            "SELECT 1 FROM volumes CROSS JOIN sets ON sets.id = set_id WHERE medium_id = media.id AND sets.state";
        let sql = &format!(
            "SELECT id FROM media WHERE NOT EXISTS ({set_whose_state} NOT IN ('expired', 'failed'))
             AND (disposal IN ('deleting', 'erased') OR EXISTS ({set_whose_state} = 'expired'))"
        );
        self.read(|connection| rows(connection, sql, [], |row| row.get(0)))
    }

    pub fn bad_news(&self) -> Result<BadNews> {
        let sql = "SELECT count(*) FILTER (WHERE health = 'damaged'), count(*) FILTER (WHERE health = 'bad'),
                   count(*) FILTER (WHERE custody = 'lost'), (SELECT count(*) FROM flaws) FROM media";
        let counts = |row: &Row| Ok(BadNews([row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?]));
        self.read(|connection| connection.query_row(sql, [], counts))
    }

    pub fn disposal(&self, medium: MediumId) -> Result<Option<Disposal>> {
        let sql = "SELECT disposal FROM media WHERE id = ? AND disposal IS NOT NULL";
        self.read(|connection| first_row(connection, sql, [medium], |row| row.parsed("disposal")))
    }

    /// Takes a medium past the point of no return, after which none of its sets can be brought back. Returns false,
    /// and changes nothing, unless the sets that count on it are exactly `counting`.
    pub fn condemn(&self, medium: MediumId, counting: &[SetId], sentence: MediumDisposal) -> Result<bool> {
        self.write(|connection| {
            let residents = residents(connection, medium)?;
            let counting_now =
                residents.iter().filter(|resident| resident.claim == Claim::Counts).map(|resident| &resident.set);
            if !counting_now.eq(counting) || media::by_id(connection, medium)?.is_none() {
                return Ok(false);
            }
            match sentence {
                MediumDisposal::Forget => forget(connection, medium)?,
                MediumDisposal::WriteOff => {
                    forget(connection, medium)?;
                    let sql = "UPDATE sets SET remnant = 1 WHERE id = ? AND state = 'expired' AND state_before IS NULL";
                    for resident in residents.iter().filter(|resident| resident.claim != Claim::None) {
                        execute(connection, sql, [resident.set])?;
                    }
                }
                MediumDisposal::Erase => {
                    drop_volumes(connection, medium)?;
                    execute(connection, "UPDATE media SET disposal = 'erased', sealed = 1 WHERE id = ?", [medium])?;
                }
                MediumDisposal::Delete => {
                    let sql = "UPDATE media SET disposal = iif(disposal = 'erased', disposal, 'deleting') WHERE id = ?";
                    execute(connection, sql, [medium])?;
                }
            }
            Ok(true)
        })
    }

    /// Takes back [`MediumDisposal::Delete`] for a medium that is still there after all.
    pub fn cancel_deletion(&self, medium: MediumId) -> Result<()> {
        let sql = "UPDATE media SET disposal = NULL WHERE id = ? AND disposal = 'deleting'";
        self.write_one(sql, [medium])
    }

    /// Notes that the operator wants a medium erased. Nothing more is appended to it, since the operator has not agreed
    /// to lose any later sets.
    pub fn request_erasure(&self, medium: MediumId) -> Result<()> {
        let sql = "UPDATE media SET disposal = coalesce(disposal, 'requested'), sealed = 1 WHERE id = ?";
        self.write_one(sql, [medium])
    }

    pub fn requested_erasures(&self) -> Result<Vec<MediumId>> {
        let sql = "SELECT id FROM media WHERE disposal = 'requested'";
        self.read(|connection| rows(connection, sql, [], |row| row.get(0)))
    }

    pub fn cancel_erasure(&self, medium: MediumId) -> Result<()> {
        let sql = "UPDATE media SET disposal = NULL WHERE id = ? AND disposal = 'requested'";
        self.write_one(sql, [medium])
    }

    /// Removes a medium that has been destroyed, or was never made.
    pub fn forget_medium(&self, medium: MediumId) -> Result<()> {
        self.write(|connection| forget(connection, medium))
    }

    /// Whether the medium with this label is still on record, and waits for its file to be deleted.
    pub fn is_condemned(&self, label: &Label) -> Result<bool> {
        let sql = "SELECT 1 FROM media WHERE uuid = ? AND disposal IN ('deleting', 'erased')";
        self.read(|connection| connection.prepare_cached(sql)?.exists([label.uuid.to_string()]))
    }

    pub fn was_erased(&self, label: &Label) -> Result<bool> {
        let sql = "SELECT 1 FROM erased_media WHERE uuid = ?";
        self.read(|connection| connection.prepare_cached(sql)?.exists([label.uuid.to_string()]))
    }
}

fn residents(connection: &Connection, medium: MediumId) -> SqlResult<Vec<Resident>> {
    let sql = "SELECT sets.id, name, state, given_up, expired, remnant, state_before IS NOT NULL AS can_return
               FROM volumes JOIN sets ON sets.id = set_id JOIN sources ON sources.id = source_id
               WHERE medium_id = ? ORDER BY start_block";
    rows(connection, sql, [medium], |row| {
        Ok(Resident { set: row.get("id")?, source: row.get("name")?, claim: claim(row)? })
    })
}

fn claim(row: &Row) -> SqlResult<Claim> {
    Ok(match row.parsed("state")? {
        SetState::Complete | SetState::Damaged => Claim::Counts,
        SetState::Running => Claim::Running,
        SetState::Failed => match row.get("given_up")? {
            Some(true) => Claim::None,
            Some(false) => Claim::Unfinished,
            None => Claim::Unknown,
        },
        SetState::Expired => match row.any_time("expired")? {
            None => Claim::Unjudged,
            Some(since) if row.get("can_return")? => Claim::Expired { since },
            Some(_) if row.get("remnant")? => Claim::Remnant,
            Some(_) => Claim::None,
        },
    })
}

fn forget(connection: &Connection, medium: MediumId) -> SqlResult<()> {
    // A deleted followed set is not remembered. There are too many, and no other medium names its own.
    let sql = "INSERT OR IGNORE INTO erased_media SELECT uuid FROM media WHERE id = ?1 AND NOT EXISTS (
                   SELECT 1 FROM volumes own JOIN sets ON sets.id = own.set_id WHERE medium_id = ?1 AND followed
                   AND (disposal = 'deleting' OR state = 'failed') AND own.sequence = 1
                   AND (SELECT count(*) FROM volumes WHERE set_id = own.set_id) = 1)";
    execute(connection, sql, [medium])?;
    drop_volumes(connection, medium)?;
    execute(connection, "DELETE FROM media WHERE id = ?", [medium])?;
    Ok(())
}

/// Takes a medium's volumes, and the items on them, out of their sets.
fn drop_volumes(connection: &Connection, medium: MediumId) -> SqlResult<()> {
    let sql = "DELETE FROM items WHERE set_id IN (SELECT set_id FROM volumes WHERE medium_id = ?1) AND EXISTS (
                   SELECT 1 FROM volumes WHERE medium_id = ?1 AND volumes.set_id = items.set_id
                   AND sequence BETWEEN first_volume AND last_volume)";
    execute(connection, sql, [medium])?;
    let sql = "DELETE FROM volumes WHERE medium_id = ? RETURNING set_id";
    let sets: BTreeSet<SetId> = rows(connection, sql, [medium], |row| row.get(0))?;
    for set in sets {
        let is_counting = "id = ?1 AND state IN ('complete', 'salvaged')";
        let is_recoverable = "id = ?1 AND state_before IS NOT NULL";
        if connection.prepare_cached("SELECT 1 FROM items WHERE set_id = ?")?.exists([set])? {
            execute(connection, &format!("UPDATE sets SET state = 'salvaged' WHERE {is_counting}"), [set])?;
            execute(connection, &format!("UPDATE sets SET state_before = 'salvaged' WHERE {is_recoverable}"), [set])?;
        } else {
            let sql = format!("UPDATE sets SET state = 'expired', expired = ?2, erased = 1 WHERE {is_counting}");
            execute(connection, &sql, (set, Time(now())))?;
            execute(connection, &format!("UPDATE sets SET state_before = NULL WHERE {is_recoverable}"), [set])?;
        }
        items::rebuild_runs(connection, set)?;
        following::remove_if_gone(connection, set)?;
    }
    Ok(())
}
