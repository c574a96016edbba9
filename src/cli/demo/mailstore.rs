//! The demo's application: two small SQLite databases that mail keeps arriving in.

use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags};

use crate::error::{Error, Result};

pub const FILES: [&str; 2] = ["priv.db", "pub.db"];

fn failed(path: &Path) -> impl Fn(rusqlite::Error) -> Error {
    move |cause| {
        Error::failed(format!("the demo cannot use {}: {cause}", path.display()))
            .hint("Check that its disk has room.")
            .caused_by(cause)
    }
}

fn paths(folder: &Path) -> impl Iterator<Item = PathBuf> {
    FILES.iter().map(|file| folder.join(file))
}

/// Adds `count` messages to each database, creating it if need be.
pub fn deliver(folder: &Path, count: u32, when: &str) -> Result<()> {
    for path in paths(folder) {
        add_messages(&path, count, when).map_err(failed(&path))?;
    }
    Ok(())
}

fn add_messages(path: &Path, count: u32, when: &str) -> rusqlite::Result<()> {
    let connection = Connection::open(path)?;
    connection.execute_batch(
        "PRAGMA journal_mode = WAL;
                 CREATE TABLE IF NOT EXISTS messages (id INTEGER PRIMARY KEY, received TEXT, subject TEXT, body TEXT)",
    )?;
    connection.execute(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?1)
                 INSERT INTO messages (received, subject, body)
                 SELECT ?2, 'Order ' || hex(randomblob(4)), \
                 replace(hex(zeroblob(20)), '00', 'Please confirm ' || random() || '. ') FROM n",
        (count, when),
    )?;
    Ok(())
}

#[derive(PartialEq, Eq)]
pub struct Contents {
    pub messages: u64,
    /// A digest of every message.
    digest: blake3::Hash,
}

pub fn contents(folder: &Path) -> Result<Contents> {
    let mut messages = 0;
    let mut hasher = blake3::Hasher::new();
    for path in paths(folder) {
        messages += hash_messages(&path, &mut hasher).map_err(failed(&path))?;
    }
    Ok(Contents { messages, digest: hasher.finalize() })
}

/// Returns the number of messages.
fn hash_messages(path: &Path, hasher: &mut blake3::Hasher) -> rusqlite::Result<u64> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    let mut statement =
        connection.prepare("SELECT json_array(id, received, subject, body) FROM messages ORDER BY id")?;
    let mut count = 0;
    for row in statement.query_map([], |row| row.get::<_, String>(0))? {
        hasher.update(row?.as_bytes());
        count += 1;
    }
    Ok(count)
}
