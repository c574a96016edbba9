//! Cuts a recovered copy down to some of its tables. Their names are only ever values in SQL.

use std::path::Path;

use rusqlite::Connection;
use rusqlite::config::DbConfig;
use tracing::debug;

use crate::error::{Error, Result};
use crate::sys::durable;

fn with_connection<T>(path: &Path, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
    let open_and_work = || {
        let connection = Connection::open(path)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false)?;
        work(&connection)
    };
    open_and_work().map_err(|cause| {
        Error::failed(format!("cannot take tables out of {}: {cause}", path.display()))
            .hint("If they need the application's own collations or functions, restore without --table.")
            .caused_by(cause)
    })
}

pub fn list(path: &Path) -> Result<Vec<String>> {
    let sql = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT GLOB 'sqlite_*' ORDER BY name";
    with_connection(path, |connection| connection.prepare(sql)?.query_map([], |row| row.get(0))?.collect())
}

/// Keeps `tables` with their indexes, and the tables that a virtual table is stored in. All triggers and views are
/// removed, since they name other tables.
pub fn keep_only(path: &Path, tables: &[String]) -> Result<()> {
    debug!(path = %path.display(), tables = tables.len(), "removing all but the chosen tables");
    let chosen = serde_json::json!(tables).to_string();
    let draft = durable::with_suffix(path, ".tables");
    with_connection(path, |connection| {
        let is_kept = "SELECT 1 FROM json_each(?1) WHERE value = tbl_name COLLATE NOCASE OR EXISTS (
                           SELECT 1 FROM sqlite_schema own WHERE own.name = value AND own.rootpage = 0)
                       AND substr(entry.tbl_name, 1, length(value) + 1) = value || '_'";
        let sql = format!(
            "DELETE FROM sqlite_schema AS entry WHERE type IN ('trigger', 'view') \
             OR name != 'sqlite_sequence' AND NOT EXISTS ({is_kept})"
        );
        connection.execute_batch("PRAGMA writable_schema = ON")?;
        connection.execute(&sql, [&chosen])
    })?;
    // Only what the schema still names is copied, so the rest needs no dropping page by page.
    durable::create(&draft)?;
    // The path is passed as bytes, since it need not be UTF-8.
    let draft_bytes = draft.as_os_str().as_encoded_bytes();
    with_connection(path, |connection| connection.execute("VACUUM INTO CAST(? AS TEXT)", [draft_bytes]))?;
    durable::sync_file_system(&draft)?;
    durable::rename(&draft, path)
}
