//! The catalog: an index of the media, in SQLite. All its SQL is in this module and in `migrations/`.
//!
//! It runs in WAL mode, so readers never wait, and every write is one short transaction.

mod clashes;
mod columns;
mod duplicates;
mod events;
mod expiry;
mod following;
mod generations;
mod history;
mod items;
mod media;
mod names;
mod records;
mod set_queries;
mod sets;
mod successions;
#[cfg(test)]
mod tests;

use std::os::unix::fs::MetadataExt;
use std::panic;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, Params, Row, TransactionBehavior};
use tracing::{debug, debug_span, trace_span};

pub use clashes::Tangle;
pub use events::EventFilter;
pub use expiry::{BadNews, Claim, Disposal, MediumDisposal, Resident};
pub use items::{Stored, StoredItem};
pub use sets::SetStatus;

use crate::error::{Error, IoContext, Result};
use crate::model::EngineKind;
use crate::sys::durable;

const MIGRATIONS: &[&str] = &[
    include_str!("../../migrations/0001_catalog.sql"),
    include_str!("../../migrations/0002_safe_destruction.sql"),
    include_str!("../../migrations/0003_following.sql"),
];
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"LSET");
/// How long to wait for a lock that another process holds.
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

const REBUILD_HINT: &str = "The catalog seems to be damaged. `lastset media scan --rebuild` \
                            sets it aside and builds a new one from the media.";

type SqlResult<T> = rusqlite::Result<T>;

pub struct Catalog {
    path: PathBuf,
    /// The device and inode that `path` had when it was opened.
    identity: Option<(u64, u64)>,
    connection: Mutex<Connection>,
    /// The temporary folder of a scratch copy, which is removed when the catalog is dropped.
    _scratch: Option<tempfile::TempDir>,
}

impl Catalog {
    /// Opens the catalog, creating or upgrading it as needed.
    pub fn open(path: &Path) -> Result<Self> {
        if !path.exists() {
            // SQLite would create a file that everybody can read.
            durable::open_or_create(path).or_cannot("create the catalog", path)?;
            debug!(path = %path.display(), "created the catalog");
        }
        let connection = Connection::open(path).map_err(|cause| catalog_error(path, cause))?;
        let catalog = Self {
            path: path.to_owned(),
            identity: identity(path),
            connection: Mutex::new(connection),
            _scratch: None,
        };
        let version = catalog.supported_version()?;
        catalog.with_connection(|connection| {
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
            connection.execute_batch("PRAGMA synchronous = FULL")?;
            if version < MIGRATIONS.len() {
                connection.execute_batch("PRAGMA foreign_keys = OFF")?;
                migrate(connection)?;
            }
            connection.execute_batch("PRAGMA foreign_keys = ON")
        })?;
        debug!(path = %path.display(), found_version = version, "opened the catalog");
        Ok(catalog)
    }

    /// Opens a scratch copy, since even reading a catalog in WAL mode needs a disk that can be written.
    pub fn open_copy(path: &Path) -> Option<Self> {
        [std::env::temp_dir(), "/dev/shm".into()].iter().find_map(|folder| Self::open_copy_in(path, folder))
    }

    fn open_copy_in(path: &Path, folder: &Path) -> Option<Self> {
        let scratch = tempfile::tempdir_in(folder).ok()?;
        let copy = scratch.path().join("catalog.db");
        std::fs::copy(path, &copy).ok()?;
        let wal = durable::with_suffix(path, "-wal");
        if wal.exists() {
            std::fs::copy(wal, durable::with_suffix(&copy, "-wal")).ok()?;
        }
        debug!(path = %path.display(), copy = %copy.display(), "made a scratch copy of the catalog");
        let catalog = Self::open(&copy).ok()?;
        Some(Self { _scratch: Some(scratch), ..catalog })
    }

    /// Whether another file has taken the place of the catalog, as after `media scan --rebuild`.
    pub fn is_displaced(&self) -> bool {
        identity(&self.path) != self.identity
    }

    fn check_in_place(&self) -> Result<()> {
        if !self.is_displaced() {
            return Ok(());
        }
        Err(Error::failed(format!("the catalog {} has been replaced while this was running", self.path.display()))
            .hint("Run it again."))
    }

    /// Reads the whole catalog, and fails if SQLite finds it damaged.
    pub fn check(&self) -> Result<()> {
        let _span = debug_span!("check_catalog").entered();
        let finding: String =
            self.read(|connection| connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)))?;
        if finding == "ok" {
            return Ok(());
        }
        Err(Error::failed(format!("the catalog {} is damaged: {}", self.path.display(), finding.replace('\n', " ")))
            .hint(REBUILD_HINT))
    }

    /// The version of the schema. Refuses a file that is not ours to change, before anything could write to it.
    fn supported_version(&self) -> Result<usize> {
        let (application, version, tables): (i32, usize, usize) = self.with_connection(|connection| {
            // Closing the connection would otherwise checkpoint, and so write to a file that we have refused.
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            connection.busy_timeout(BUSY_TIMEOUT)?;
            let sql = "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
            connection.query_row(sql, [], |row| row.try_into())
        })?;
        let path = self.path.display();
        if application != APPLICATION_ID && tables > 0 {
            return Err(Error::failed(format!("{path} is a database, but not a lastset catalog"))
                .hint("Point `state` in the config at a folder of its own."));
        }
        if version > MIGRATIONS.len() {
            let known = MIGRATIONS.len();
            return Err(Error::failed(format!(
                "the catalog {path} is from a newer lastset: its version is {version}, and this one reads up to {known}"
            ))
            .hint("Upgrade lastset. The catalog has not been changed."));
        }
        Ok(version)
    }

    fn with_connection<T>(&self, work: impl FnOnce(&mut Connection) -> SqlResult<T>) -> Result<T> {
        let mut connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        work(&mut connection).map_err(|cause| catalog_error(&self.path, cause))
    }

    /// Runs queries on one snapshot.
    fn read<T>(&self, work: impl FnOnce(&Connection) -> SqlResult<T>) -> Result<T> {
        self.with_connection(|connection| work(&*connection.transaction()?))
    }

    /// Runs `work` in one transaction, which is rolled back if it fails. The trace names the line that called.
    #[track_caller]
    fn write<T>(&self, work: impl FnOnce(&Connection) -> SqlResult<T>) -> Result<T> {
        let caller = panic::Location::caller();
        let _span = trace_span!("write_catalog", %caller).entered();
        self.check_in_place()?;
        self.with_connection(|connection| {
            let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let value = work(&transaction)?;
            transaction.commit()?;
            Ok(value)
        })
    }

    /// Runs one statement in a transaction of its own.
    #[track_caller]
    fn write_one(&self, sql: &str, params: impl Params) -> Result<()> {
        self.write(|connection| execute(connection, sql, params))?;
        Ok(())
    }
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|file| (file.dev(), file.ino()))
}

fn migrate(connection: &mut Connection) -> SqlResult<()> {
    let _span = debug_span!("migrate_catalog").entered();
    // Changing the journal mode ignores the busy timeout, and two first runs can meet here.
    let started = Instant::now();
    while let Err(cause) = connection.execute_batch("PRAGMA journal_mode = WAL") {
        if cause.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || started.elapsed() > BUSY_TIMEOUT {
            return Err(cause);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    // The version is read again under the lock, since another process may have migrated meanwhile.
    let applied: usize = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    for (index, migration) in MIGRATIONS.iter().enumerate().skip(applied) {
        debug!(version = index + 1, "applying a migration to the catalog");
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", index + 1)?;
    }
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.commit()
}

fn catalog_error(path: &Path, cause: rusqlite::Error) -> Error {
    let hint = match cause.sqlite_error_code() {
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => "Check that its disk has room, then run it again.",
        Some(ErrorCode::DatabaseBusy) => "Another program keeps it locked. Close that one and run it again.",
        Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
            "Check that its disk is mounted for writing, and run lastset as the user who owns the state folder."
        }
        _ => REBUILD_HINT,
    };
    Error::failed(format!("the catalog {}: {cause}", path.display())).hint(hint).caused_by(cause)
}

fn rows<T, C: FromIterator<T>>(
    connection: &Connection,
    sql: &str,
    params: impl Params,
    read: impl FnMut(&Row) -> SqlResult<T>,
) -> SqlResult<C> {
    connection.prepare_cached(sql)?.query_map(params, read)?.collect()
}

fn first_row<T>(
    connection: &Connection,
    sql: &str,
    params: impl Params,
    read: impl FnMut(&Row) -> SqlResult<T>,
) -> SqlResult<Option<T>> {
    connection.prepare_cached(sql)?.query_map(params, read)?.next().transpose()
}

fn execute(connection: &Connection, sql: &str, params: impl Params) -> SqlResult<usize> {
    connection.prepare_cached(sql)?.execute(params)
}

/// The id of a source, which is added if it is new.
fn source_id(connection: &Connection, name: &str, engine: EngineKind) -> SqlResult<i64> {
    let sql = "INSERT INTO sources (name, engine) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET engine = ?2 RETURNING id";
    connection.prepare_cached(sql)?.query_row((name, engine.word()), |row| row.get(0))
}
