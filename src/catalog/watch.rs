//! What each source looked like when it was last backed up, so that a sudden change can be noticed.

use std::collections::BTreeSet;

use super::{Catalog, execute, rows};
use crate::error::Result;
use crate::model::FilePath;

impl Catalog {
    pub fn source_mounts(&self, source: &str) -> Result<BTreeSet<FilePath>> {
        let sql = "SELECT path FROM source_mounts WHERE source = ?";
        let texts: Vec<String> = self.read(|connection| rows(connection, sql, [source], |row| row.get(0)))?;
        Ok(texts.into_iter().filter_map(|text| FilePath::try_from(text).ok()).collect())
    }

    pub fn set_source_mounts(&self, source: &str, mounts: &BTreeSet<FilePath>) -> Result<()> {
        self.write(|connection| {
            execute(connection, "DELETE FROM source_mounts WHERE source = ?", [source])?;
            for path in mounts {
                execute(connection, "INSERT INTO source_mounts VALUES (?, ?)", (source, String::from(path.clone())))?;
            }
            Ok(())
        })
    }
}
