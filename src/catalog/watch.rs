//! What each source looked like when it was last backed up, so that a sudden change can be noticed.

use std::collections::BTreeSet;

use super::columns::{Columns, Time};
use super::{Catalog, execute, rows};
use crate::error::Result;
use crate::model::{FilePath, Point, Timestamp};

/// How large a database was when it was last read, in bytes, or a tree in files.
#[derive(Clone, PartialEq)]
pub struct Size {
    pub database: String,
    pub size: u64,
    pub shrinkage: Option<Shrinkage>,
}

/// A sudden loss that has been neither made good nor acknowledged.
#[derive(Clone, Copy, PartialEq)]
pub struct Shrinkage {
    pub from: u64,
    pub time: Timestamp,
    /// The last point from before it.
    pub point: Option<Point>,
}

impl Catalog {
    pub fn sizes(&self, source: &str) -> Result<Vec<Size>> {
        self.read(|connection| {
            rows(connection, "SELECT * FROM sizes WHERE source = ?", [source], |row| {
                let shrinkage = match row.get("shrank_from")? {
                    Some(from) => Some(Shrinkage { from, time: row.time("shrank")?, point: row.point()? }),
                    None => None,
                };
                Ok(Size { database: row.get("database")?, size: row.get("size")?, shrinkage })
            })
        })
    }

    pub fn put_sizes(&self, source: &str, sizes: &[Size]) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO sizes VALUES (?, ?, ?, ?, ?, ?, ?)";
        self.write(|connection| {
            for Size { database, size, shrinkage } in sizes {
                let (from, time) = shrinkage.map(|own| (own.from, Time(own.time))).unzip();
                let (stream, number) = shrinkage.and_then(|own| own.point).map(|own| (own.stream, own.number)).unzip();
                execute(connection, sql, (source, database, size, from, time, stream, number))?;
            }
            Ok(())
        })
    }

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
