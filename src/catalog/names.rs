//! What sources and databases are called here, which is not always what their media call them.

use super::items::{Stored, StoredItem, of_set};
use super::{Catalog, execute, first_row, rows};
use crate::error::Result;
use crate::model::{Base, SetId, StreamId};

impl Catalog {
    /// The installation that a source's sets are from. None if the source is not in the catalog, and `Some(None)` if it
    /// has no set yet.
    pub fn owner_of(&self, source: &str) -> Result<Option<Option<String>>> {
        self.read(|connection| {
            first_row(connection, "SELECT owner FROM sources WHERE name = ?", [source], |row| row.get(0))
        })
    }

    pub fn rename_source(&self, from: &str, to: &str) -> Result<()> {
        self.write_one("UPDATE sources SET name = ? WHERE name = ?", (to, from))
    }

    /// The bases that are known only from encrypted media, and whose details have not been decrypted yet.
    pub fn encrypted_bases(&self, source: &str) -> Result<Vec<(StoredItem, Base)>> {
        let sql = "SELECT DISTINCT set_id FROM bases \
                   CROSS JOIN sets ON sets.id = set_id JOIN sources ON sources.id = source_id
                   WHERE detail LIKE '{\"sealed\":%' AND name = ?";
        self.read(|connection| {
            let sets: Vec<SetId> = rows(connection, sql, [source], |row| row.get(0))?;
            let mut bases = Vec::new();
            for set in sets {
                for item in of_set(connection, set, None)? {
                    if let Stored::Base(base) = item.what.clone() {
                        bases.push((item, base));
                    }
                }
            }
            Ok(bases)
        })
    }

    pub fn set_detail(&self, item: &StoredItem, detail: &serde_json::Value) -> Result<()> {
        let sql = "UPDATE bases SET detail = ? WHERE set_id = ? AND position = ?";
        self.write_one(sql, (detail.to_string(), item.set, item.position))
    }

    /// Renames a database in one stream. If the new name is known already, the records of both names are joined.
    pub fn rename_database(&self, stream: StreamId, from: &str, to: &str) -> Result<()> {
        self.write(|connection| {
            for sql in [
                "UPDATE bases SET database = ?3 WHERE stream_id = ?1 AND database = ?2",
                "UPDATE generations SET unread = replace(unread, ?2, ?3) WHERE stream_id = ?1 AND instr(unread, ?2)",
                "INSERT INTO memberships SELECT stream_id, ?3, first, last FROM memberships WHERE stream_id = ?1 \
                 AND database = ?2
                 ON CONFLICT DO UPDATE SET last = max(last, excluded.last)",
                "DELETE FROM memberships WHERE stream_id = ?1 AND database = ?2 AND database != ?3",
            ] {
                execute(connection, sql, (stream, from, to))?;
            }
            Ok(())
        })
    }
}
