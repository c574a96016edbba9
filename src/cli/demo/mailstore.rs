//! The demo's application: two small SQLite databases that mail keeps arriving in.

use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags};

use crate::error::{Error, Result};

pub const FILES: [&str; 2] = ["priv.db", "pub.db"];

fn failed(path: &Path) -> impl Fn(rusqlite::Error) -> Error {
    move |cause| {
        Error::failed(format!("the demo cannot use {}: {cause}", path.display())).hint("Check that its disk has room.")
    }
}

fn paths(folder: &Path) -> impl Iterator<Item = PathBuf> {
    FILES.iter().map(|file| folder.join(file))
}

/// Adds `count` messages to each database, creating it if need be.
pub fn deliver(folder: &Path, count: u32, when: &str) -> Result<()> {
    paths(folder).try_for_each(|path| {
        let add = || {
            let connection = Connection::open(&path)?;
            connection.execute_batch(
                "PRAGMA journal_mode = WAL;
                 CREATE TABLE IF NOT EXISTS messages (id INTEGER PRIMARY KEY, received TEXT, subject TEXT, body TEXT)",
            )?;
            connection.execute(
                "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?1)
                 INSERT INTO messages (received, subject, body)
                 SELECT ?2, 'Order ' || hex(randomblob(4)), replace(hex(zeroblob(20)), '00', 'Please confirm ' || random() || '. ') FROM n",
                (count, when),
            )
        };
        add().map(drop).map_err(failed(&path))
    })
}

/// The number of messages, and a digest of every one of them.
pub fn contents(folder: &Path) -> Result<(u64, blake3::Hash)> {
    let (mut count, mut hasher) = (0, blake3::Hasher::new());
    for path in paths(folder) {
        let mut read = || {
            let connection = Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            let mut statement =
                connection.prepare("SELECT json_array(id, received, subject, body) FROM messages ORDER BY id")?;
            for row in statement.query_map([], |row| row.get::<_, String>(0))? {
                hasher.update(row?.as_bytes());
                count += 1;
            }
            Ok(())
        };
        read().map_err(failed(&path))?;
    }
    Ok((count, hasher.finalize()))
}
