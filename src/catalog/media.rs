//! Media, and the volumes that sets have on them.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, Row, params};

use super::columns::{Columns, Time};
use super::{Catalog, SqlResult, StoredItem, execute, first_row, items, rows};
use crate::error::Result;
use crate::model::{Label, Location, Mark, Medium, MediumId, Range, SetId, Timestamp, Volume, VolumeEnd, near_future};

/// The query for media. A medium is full when it was closed to appends (`sealed`), or when the last set that counts
/// left no room behind it or is a followed set.
const MEDIA: &str = "SELECT media.*, sealed OR coalesce((
                         SELECT end_next IS NULL OR followed FROM volumes JOIN sets ON sets.id = set_id
                         WHERE medium_id = media.id AND sets.state NOT IN ('running', 'failed') \
                         ORDER BY start_block DESC
                     ), 0) AS is_full,
                     EXISTS (SELECT 1 FROM volumes JOIN sets ON sets.id = set_id
                             WHERE medium_id = media.id AND followed) AS is_followed,
                     (SELECT coalesce(max(end_next), 0) FROM volumes WHERE medium_id = media.id) AS known_end \
                     FROM media";

/// The last set that counts on a medium.
pub struct LastSet {
    pub uuid: uuid::Uuid,
    pub end: Option<VolumeEnd>,
}

impl Catalog {
    pub fn media(&self) -> Result<Vec<Medium>> {
        self.read(|connection| rows(connection, &format!("{MEDIA} ORDER BY created, id"), [], read_medium))
    }

    /// The files of a pool, each with the size that it has if nothing follows its last known set.
    pub fn files_in(&self, pool: &str) -> Result<BTreeMap<String, u64>> {
        let sql = "SELECT file, block_size, (SELECT coalesce(max(end_next), 0) FROM volumes WHERE medium_id = media.id)
                   FROM media WHERE pool = ? AND file IS NOT NULL";
        let read = |row: &Row| Ok((row.get(0)?, row.get::<_, u64>(1)?.saturating_mul(row.get(2)?)));
        self.read(|connection| rows(connection, sql, [pool], read))
    }

    /// The files that may hold more of a source than the catalog knows, because a backup or a scan was cut off. Such a
    /// file has no volume, a volume that has no place yet, or a volume of a set that lacks its manifest.
    pub fn unsettled_files(&self, source: &str) -> Result<BTreeSet<String>> {
        let sql = "SELECT file FROM media WHERE file IS NOT NULL AND id NOT IN (SELECT medium_id FROM volumes)
                   UNION SELECT file FROM sources CROSS JOIN sets ON source_id = sources.id
                   CROSS JOIN volumes ON set_id = sets.id CROSS JOIN media ON media.id = medium_id
                   WHERE name = ? AND state IN ('running', 'failed') AND file IS NOT NULL
                   AND (start_block = 0 OR state = 'failed' AND given_up IS NULL)";
        self.read(|connection| rows(connection, sql, [source], |row| row.get(0)))
    }

    /// None if the medium has been forgotten meanwhile.
    pub fn medium_by_id(&self, id: MediumId) -> Result<Option<Medium>> {
        self.read(|connection| by_id(connection, id))
    }

    /// Labels match in any letter case.
    pub fn medium(&self, label: &str) -> Result<Option<Medium>> {
        self.read(|connection| first_row(connection, &format!("{MEDIA} WHERE label = ?"), [label], read_medium))
    }

    pub fn medium_of(&self, label: &Label) -> Result<Option<Medium>> {
        self.read(|connection| {
            first_row(connection, &format!("{MEDIA} WHERE uuid = ?"), [label.uuid.to_string()], read_medium)
        })
    }

    /// Adds a medium, or updates the one with its UUID. Returns it with its id.
    pub fn put_medium(&self, medium: Medium) -> Result<Medium> {
        let id = self.write(|connection| put(connection, &medium))?;
        Ok(Medium { id, ..medium })
    }

    /// Adds a new file or object together with its volume in a running set, so that no failure can leave a medium that
    /// belongs to no set.
    pub fn begin_medium(&self, medium: Medium, set: SetId) -> Result<Medium> {
        let sql = "INSERT INTO volumes SELECT ?1, count(*) + 1, ?2, 0, 0, NULL, NULL FROM volumes WHERE set_id = ?1";
        let id = self.write(|connection| {
            let id = put(connection, &medium)?;
            execute(connection, sql, (set, id))?;
            Ok(id)
        })?;
        Ok(Medium { id, ..medium })
    }

    /// Adds or replaces a volume of a set. Its medium is found by the UUID of the volume's label.
    pub fn put_volume(&self, set: SetId, volume: &Volume, end: Option<VolumeEnd>) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO volumes VALUES (?, ?, (SELECT id FROM media WHERE uuid = ?), ?, ?, ?, ?)";
        let Volume { sequence, label, start_block, start_address } = volume;
        let mark = end.map(|end| end.mark);
        let next = end.map(|end| end.next);
        let values = (set, sequence, label.uuid.to_string(), start_block, start_address, mark, next);
        self.write_one(sql, values)
    }

    pub fn volumes(&self, set: SetId) -> Result<Vec<(Volume, Medium)>> {
        let sql = format!(
            "SELECT media.*, volumes.sequence AS volume, start_block, start_address
             FROM volumes JOIN ({MEDIA}) media ON id = medium_id WHERE set_id = ? ORDER BY volume"
        );
        self.read(|connection| {
            rows(connection, &sql, [set], |row| {
                let medium = read_medium(row)?;
                let start_block = row.get("start_block")?;
                let start_address = row.get("start_address")?;
                let sequence = row.get("volume")?;
                Ok((Volume { sequence, label: medium.label.clone(), start_block, start_address }, medium))
            })
        })
    }

    pub fn last_set_on(&self, medium: MediumId) -> Result<Option<LastSet>> {
        let sql = "SELECT uuid, end_mark, end_next FROM volumes JOIN sets ON id = set_id
                   WHERE medium_id = ? AND state NOT IN ('running', 'failed') ORDER BY start_block DESC LIMIT 1";
        self.read(|connection| {
            first_row(connection, sql, [medium], |row| {
                let end =
                    row.range("end_mark", "end_next")?.map(|end| VolumeEnd { mark: end.first, next: end.last.max(1) });
                Ok(LastSet { uuid: row.parsed("uuid")?, end })
            })
        })
    }

    /// For each medium, the sets that count on it, oldest first.
    pub fn sets_by_medium(&self) -> Result<BTreeMap<MediumId, Vec<SetId>>> {
        let sql = "SELECT medium_id, set_id FROM volumes WHERE set_id NOT IN (
                       SELECT sets.id FROM sources CROSS JOIN sets ON source_id = sources.id
                       WHERE state IN ('running', 'failed', 'expired'))";
        let pairs: Vec<(MediumId, SetId)> = self.read(|connection| rows(connection, sql, [], |row| row.try_into()))?;
        let mut sets: BTreeMap<MediumId, Vec<SetId>> = BTreeMap::new();
        for (medium, set) in pairs {
            sets.entry(medium).or_default().push(set);
        }
        for on_medium in sets.values_mut() {
            on_medium.sort_unstable();
            on_medium.dedup();
        }
        Ok(sets)
    }

    /// The sets that count on one medium, in the order in which they lie on it.
    pub fn sets_on(&self, medium: MediumId) -> Result<Vec<SetId>> {
        let sql = "SELECT set_id FROM volumes JOIN sets ON id = set_id WHERE medium_id = ? \
                   AND state IN ('complete', 'salvaged') ORDER BY start_block";
        self.read(|connection| rows(connection, sql, [medium], |row| row.get(0)))
    }

    pub fn has_offsite_media(&self) -> Result<bool> {
        self.read(|connection| connection.prepare_cached("SELECT 1 FROM media WHERE custody = 'offsite'")?.exists([]))
    }

    /// Two lists of labels, from the media that have sets of a source: the damaged media, and the media that have not
    /// been verified since `time`.
    pub fn neglected_media(&self, source: &str, time: Timestamp) -> Result<(Vec<String>, Vec<String>)> {
        let sql = "SELECT label, health = 'damaged' FROM media WHERE custody != 'lost'
                   AND (health = 'damaged' OR health = 'sound' AND coalesce(verified, created) NOT BETWEEN ?2 AND ?3) \
                   AND EXISTS (
                       SELECT 1 FROM volumes CROSS JOIN sets ON sets.id = set_id WHERE medium_id = media.id
                       AND sets.state IN ('complete', 'salvaged') \
                       AND source_id = (SELECT id FROM sources WHERE name = ?1))
                   ORDER BY coalesce(verified, created)";
        let neglected: Vec<(String, bool)> = self.read(|connection| {
            rows(connection, sql, (source, Time(time), Time(near_future())), |row| row.try_into())
        })?;
        let mut damaged = Vec::new();
        let mut unverified = Vec::new();
        for (label, is_damaged) in neglected {
            if is_damaged {
                damaged.push(label);
            } else {
                unverified.push(label);
            }
        }
        Ok((damaged, unverified))
    }

    /// Marks a medium as damaged, unless it is marked as something worse.
    pub fn mark_damaged(&self, medium: MediumId) -> Result<()> {
        let sql = "UPDATE media SET health = 'damaged' WHERE health = 'sound' AND id = ?";
        self.write_one(sql, [medium])
    }

    /// Notes that another medium has been found under this medium's file name.
    pub fn suspect_medium(&self, medium: MediumId) -> Result<()> {
        self.write_one("UPDATE media SET suspect = 1 WHERE id = ?", [medium])
    }

    pub fn set_verified(&self, medium: MediumId, time: Timestamp) -> Result<()> {
        self.write_one("UPDATE media SET verified = ?, suspect = 0 WHERE id = ?", (Time(time), medium))
    }

    /// Marking a medium good also forgets what was found wrong with it, so that it is tried again.
    pub fn mark_medium(&self, medium: MediumId, mark: Mark) -> Result<()> {
        let change = match mark {
            Mark::Good => "health = 'sound', custody = 'onsite', sealed = 0, disposal = nullif(disposal, 'requested')",
            Mark::Bad => "health = 'bad'",
            Mark::Lost => "custody = 'lost'",
            Mark::OffSite => "custody = 'offsite'",
            Mark::OnSite => "custody = 'onsite'",
        };
        self.write(|connection| {
            execute(connection, &format!("UPDATE media SET {change} WHERE id = ?"), [medium])?;
            if mark != Mark::Good {
                return Ok(());
            }
            let cleared = items_on_sound_media(connection, medium)?;
            for item in &cleared {
                execute(connection, "DELETE FROM flaws WHERE set_id = ? AND position = ?", *item)?;
            }
            set_damage(connection, &cleared, false)
        })
    }

    /// Asks for a scan of a pool, unless the catalog knows a medium of the pool or the pool has been scanned.
    pub fn ask_for_scan(&self, pool: &str) -> Result<()> {
        let sql =
            "INSERT OR IGNORE INTO pools_to_scan SELECT ?1, 0 WHERE NOT EXISTS (SELECT 1 FROM media WHERE pool = ?1)";
        self.write_one(sql, [pool])
    }

    pub fn set_scanned(&self, pool: &str) -> Result<()> {
        self.write_one("INSERT OR REPLACE INTO pools_to_scan VALUES (?, 1)", [pool])
    }

    pub fn pools_to_scan(&self) -> Result<Vec<String>> {
        self.read(|connection| {
            rows(connection, "SELECT name FROM pools_to_scan WHERE NOT is_done", [], |row| row.get(0))
        })
    }

    pub fn was_mount_point(&self, path: &str) -> Result<bool> {
        self.read(|connection| connection.prepare_cached("SELECT 1 FROM mount_points WHERE path = ?")?.exists([path]))
    }

    pub fn set_mount_point(&self, path: &str, is_mount_point: bool) -> Result<()> {
        let sql = if is_mount_point {
            "INSERT OR IGNORE INTO mount_points VALUES (?)"
        } else {
            "DELETE FROM mount_points WHERE path = ?"
        };
        self.write_one(sql, [path])
    }

    /// Closes a medium, so that nothing more is appended to it.
    pub fn mark_full(&self, medium: MediumId) -> Result<()> {
        self.write_one("UPDATE media SET sealed = 1 WHERE id = ?", [medium])
    }

    /// Records that the medium's data ends too early, at `block`. The items that may reach beyond it become damaged.
    pub fn mark_cut(&self, medium: MediumId, block: u64) -> Result<()> {
        self.write(|connection| {
            execute(connection, "UPDATE media SET health = 'damaged' WHERE health = 'sound' AND id = ?", [medium])?;
            let cut_items = items_beyond(connection, medium, block)?;
            // An item may have known damage already, and its other pieces would then pass for sound.
            let Range { first, last } = StoredItem::ALL_PIECES;
            for (set, position) in &cut_items {
                execute(connection, "INSERT OR IGNORE INTO flaws VALUES (?, ?, ?, ?)", (set, position, first, last))?;
            }
            set_damage(connection, &cut_items, true)
        })
    }

    /// Forgets the unfinished sets on a medium, which are about to be overwritten.
    pub fn forget_unfinished(&self, medium: MediumId, except: SetId) -> Result<()> {
        let sql = "DELETE FROM volumes WHERE medium_id = ? AND set_id != ? \
                   AND set_id IN (SELECT id FROM sets WHERE state IN ('running', 'failed'))";
        self.write_one(sql, (medium, except))
    }
}

/// The items on a medium that lie on no damaged medium too, by set and position. The catalog does not know on which of
/// an item's media a damaged piece is.
fn items_on_sound_media(connection: &Connection, medium: MediumId) -> SqlResult<Vec<(SetId, u32)>> {
    let sql = "SELECT DISTINCT set_id, position FROM volumes JOIN items USING (set_id)
               WHERE medium_id = ? AND sequence BETWEEN first_volume AND last_volume AND NOT EXISTS (
                   SELECT 1 FROM volumes other JOIN media ON media.id = other.medium_id
                   WHERE other.set_id = items.set_id AND other.sequence BETWEEN first_volume AND last_volume
                   AND health = 'damaged')";
    rows(connection, sql, [medium], |row| row.try_into())
}

/// The items on a medium that may reach beyond `block`, by set and position.
fn items_beyond(connection: &Connection, medium: MediumId, block: u64) -> SqlResult<Vec<(SetId, u32)>> {
    // An item ends, at the latest, where the next item begins.
    let sql = "SELECT DISTINCT items.set_id, position FROM volumes JOIN media ON media.id = medium_id
               JOIN items ON items.set_id = volumes.set_id AND volumes.sequence BETWEEN first_volume AND last_volume
               WHERE medium_id = ?1 AND coalesce(
                   (SELECT start_block + (next.address - start_address + block_size / 1024 - 1) / (block_size / 1024)
                    FROM items next
                    WHERE next.set_id = items.set_id AND next.position = items.position + 1
                    AND next.first_volume = volumes.sequence),
                   end_mark - 1, ?2 + 1) > ?2";
    rows(connection, sql, (medium, block), |row| row.try_into())
}

fn set_damage(connection: &Connection, items: &[(SetId, u32)], is_damaged: bool) -> SqlResult<()> {
    let mut sets = BTreeSet::new();
    for (set, position) in items {
        let sql = "UPDATE items SET damaged = ?3 WHERE set_id = ?1 AND position = ?2 AND damaged != ?3";
        if execute(connection, sql, (set, position, is_damaged))? > 0 {
            sets.insert(*set);
        }
    }
    for set in sets {
        items::rebuild_runs(connection, set)?;
    }
    Ok(())
}

pub(super) fn by_id(connection: &Connection, id: MediumId) -> SqlResult<Option<Medium>> {
    first_row(connection, &format!("{MEDIA} WHERE id = ?"), [id], read_medium)
}

fn read_medium(row: &Row) -> SqlResult<Medium> {
    let label = Label {
        name: row.get("label")?,
        uuid: row.parsed("uuid")?,
        pool: row.get("pool")?,
        created: row.time("created")?,
        family: row.get("family")?,
        sequence: row.get("sequence")?,
        block_size: row.get("block_size")?,
    };
    Ok(Medium {
        id: row.get("id")?,
        is_full: row.get("is_full")?,
        is_followed: row.get("is_followed")?,
        health: row.parsed("health")?,
        custody: row.parsed("custody")?,
        known_end: row.get("known_end")?,
        is_suspect: row.get("suspect")?,
        verified: row.any_time("verified")?,
        ..Medium::new(label, Location::from_file(row.get("file")?), row.get("barcode")?)
    })
}

fn put(connection: &Connection, medium: &Medium) -> SqlResult<MediumId> {
    let Medium { label: Label { name, uuid, pool, created, family, sequence, block_size }, location, barcode, .. } =
        medium;
    let file = location.file();
    // A barcode is on one cartridge, whatever has been written to that since.
    execute(connection, "UPDATE media SET barcode = NULL WHERE barcode = ?", [barcode])?;
    let sql = "INSERT INTO media (label, uuid, pool, file, barcode, created, family, sequence, block_size)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9) ON CONFLICT (uuid) DO UPDATE
               SET pool = ?3, file = ?4, barcode = ?5, family = ?7, sequence = ?8, block_size = ?9, \
               disposal = NULL RETURNING id";
    let values = params![name, uuid.to_string(), pool, file, barcode, Time(*created), family, sequence, block_size];
    connection.query_row(sql, values, |row| row.get(0))
}
