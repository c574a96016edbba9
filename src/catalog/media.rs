use std::collections::BTreeMap;

use rusqlite::{Connection, Row, params};

use super::columns::{Columns, Time};
use super::{Catalog, SqlResult, execute, first_row, items, rows};
use crate::error::Result;
use crate::model::{Label, Medium, MediumId, MediumState, SetId, Volume};

impl Catalog {
    pub fn media(&self) -> Result<Vec<Medium>> {
        self.read(all)
    }

    /// Labels match in any letter case.
    pub fn medium(&self, label: &str) -> Result<Option<Medium>> {
        self.read(|connection| first_row(connection, "SELECT * FROM media WHERE label = ?", [label], medium))
    }

    /// Puts a new medium and the set's volume on it in the catalog, before a byte is written to it.
    pub fn add_medium(&self, label: &Label, file: Option<&str>, set: SetId, sequence: u16) -> Result<MediumId> {
        let Label { name, uuid, pool, created, family, sequence: in_family, block_size } = label;
        self.write(|connection| {
            let values = params![name, uuid.to_string(), pool, file, Time(*created), family, in_family, block_size];
            execute(connection, "INSERT INTO media VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, 'good')", values)?;
            let medium = connection.last_insert_rowid();
            put_volume(connection, set, &Volume { sequence, medium, start_block: 0, start_address: 0 })?;
            Ok(medium)
        })
    }

    pub fn put_volume(&self, set: SetId, volume: &Volume) -> Result<()> {
        self.write(|connection| put_volume(connection, set, volume))
    }

    pub fn volumes(&self, set: SetId) -> Result<Vec<(Volume, Medium)>> {
        let sql = "SELECT media.*, volumes.sequence AS volume, start_block, start_address
                   FROM volumes JOIN media ON id = medium_id WHERE set_id = ? ORDER BY volume";
        self.read(|connection| {
            rows(connection, sql, [set], |row| {
                let (start_block, start_address) = (row.get("start_block")?, row.get("start_address")?);
                Ok((
                    Volume { sequence: row.get("volume")?, medium: row.get("id")?, start_block, start_address },
                    medium(row)?,
                ))
            })
        })
    }

    pub fn sets_by_medium(&self) -> Result<BTreeMap<MediumId, Vec<SetId>>> {
        let sql = "SELECT DISTINCT medium_id, set_id FROM volumes ORDER BY set_id";
        let pairs: Vec<(MediumId, SetId)> = self.read(|connection| rows(connection, sql, [], |row| row.try_into()))?;
        let mut sets: BTreeMap<MediumId, Vec<SetId>> = BTreeMap::new();
        for (medium, set) in pairs {
            sets.entry(medium).or_default().push(set);
        }
        Ok(sets)
    }

    /// Marking a medium good also forgets the damage found on it, so that it is tried again.
    pub fn mark_medium(&self, medium: MediumId, state: MediumState) -> Result<()> {
        self.write(|connection| {
            execute(connection, "UPDATE media SET state = ? WHERE id = ?", (state.word(), medium))?;
            if state != MediumState::Good {
                return Ok(());
            }
            let sql = "UPDATE items SET damaged = 0 FROM volumes WHERE damaged AND medium_id = ?
                       AND volumes.set_id = items.set_id AND sequence BETWEEN first_volume AND last_volume RETURNING set_id";
            let sets: std::collections::BTreeSet<SetId> = rows(connection, sql, [medium], |row| row.get(0))?;
            sets.into_iter().try_for_each(|set| items::rebuild_runs(connection, set))
        })
    }

    /// For a medium that held only an unfinished set and has been deleted.
    pub fn forget_medium(&self, medium: MediumId) -> Result<()> {
        self.write(|connection| {
            execute(connection, "DELETE FROM volumes WHERE medium_id = ?", [medium])?;
            execute(connection, "DELETE FROM media WHERE id = ?", [medium]).map(drop)
        })
    }
}

fn put_volume(connection: &Connection, set: SetId, volume: &Volume) -> SqlResult<()> {
    let values = (set, volume.sequence, volume.medium, volume.start_block, volume.start_address);
    execute(connection, "INSERT OR REPLACE INTO volumes VALUES (?, ?, ?, ?, ?)", values).map(drop)
}

pub(super) fn all(connection: &Connection) -> SqlResult<Vec<Medium>> {
    rows(connection, "SELECT * FROM media ORDER BY created, id", [], medium)
}

fn medium(row: &Row) -> SqlResult<Medium> {
    let label = Label {
        name: row.get("label")?,
        uuid: row.parsed("uuid")?,
        pool: row.get("pool")?,
        created: row.time("created")?,
        family: row.get("family")?,
        sequence: row.get("sequence")?,
        block_size: row.get("block_size")?,
    };
    Ok(Medium { id: row.get("id")?, label, file: row.get("file")?, state: row.parsed("state")?, note: None })
}
