//! One read transaction on a user's database. Nothing here can write to it.
//!
//! While it lasts no descriptor of the file may be closed, since that would drop our locks.

use std::fs::{File, Metadata};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rusqlite::backup::{Backup, StepResult};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, ffi};
use tracing::debug;

use super::vfs;
use super::wal::{self, Position};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::Monitor;
use crate::sys::durable;

/// How many bytes one step of the backup API copies to the sink before we collect them.
const STEP: usize = 256 << 10;
/// SQLite keeps its locks here and never uses the page that holds this offset.
const LOCK_BYTE: u64 = 1 << 30;
const MOST_TRIES_FOR_A_POSITION: u32 = 200;

pub struct Snapshot {
    pub(super) connection: Connection,
    /// The database file, for reading ahead. The field comes after the connection, so that it is closed after it.
    pub(super) file: Arc<File>,
    /// The index of the WAL, if the position was asked for. It too is closed after the connection.
    _index: Option<File>,
    /// Where the transaction is in the WAL, if that was asked for and could be told.
    pub position: Option<Position>,
    pub path: PathBuf,
    pub metadata: Metadata,
    pub first_page: Vec<u8>,
    pub page_count: u32,
}

impl Snapshot {
    /// None while a writer keeps readers out.
    pub fn try_begin(path: &Path) -> Result<Option<Self>> {
        Self::try_begin_with(path, None)
    }

    /// Like [`Self::try_begin`], and tries to tell the position in the WAL. That is known if nothing was committed
    /// between a look at the index before the transaction began and one after.
    pub fn try_begin_at_position(path: &Path) -> Result<Option<Self>> {
        let mut tries = 0;
        loop {
            let index = File::open(wal::companion(path, "-shm")).ok();
            let Some(snapshot) = Self::try_begin_with(path, index)? else { return Ok(None) };
            tries += 1;
            if snapshot.position.is_some() || !snapshot.is_in_wal_mode() || tries == MOST_TRIES_FOR_A_POSITION {
                return Ok(Some(snapshot));
            }
        }
    }

    fn try_begin_with(path: &Path, index: Option<File>) -> Result<Option<Self>> {
        let metadata = std::fs::metadata(path).or_cannot("read the database", path)?;
        if !metadata.is_file() {
            return Err(
                Error::failed(format!("{} is not a file", path.display())).hint("Name the database file itself.")
            );
        }
        if would_take_wal_files(path, &metadata) {
            return Err(Error::failed(format!(
                "reading {} would leave -wal and -shm files that its owner cannot write",
                path.display()
            ))
            .hint("Run lastset as the database's owner or as root."));
        }
        let file = Arc::new(File::open(path).or_cannot("read the database", path)?);
        let position_before = index.as_ref().and_then(Position::read);
        let ReadTransaction { connection, page_size, page_count } = match begin_with_retries(path) {
            Err(cause) if is_busy(&cause) => return Ok(None),
            Err(cause) => return Err(describe(path, &cause)),
            Ok(transaction) => transaction,
        };
        // An index that has been deleted is not the one that the transaction goes by.
        let current_index = index.as_ref().filter(|index| index.metadata().is_ok_and(|index| index.nlink() > 0));
        let position = current_index.and_then(Position::read).filter(|after| Some(*after) == position_before);
        if page_count == 0 {
            return Err(Error::failed(format!("the database {} is empty: it has no pages at all", path.display()))
                .hint(
                    "If it has been emptied by accident, restore it. \
                     If it is not in use yet, leave it out of the config.",
                ));
        }
        let first_page =
            vfs::take_first_page().filter(|page| page.len() == page_size).ok_or_else(|| unexpected(path, 1))?;
        debug!(path = %path.display(), page_size, page_count, "began a read transaction");
        Ok(Some(Self {
            connection,
            file,
            _index: index,
            position,
            path: path.to_owned(),
            metadata,
            first_page,
            page_count,
        }))
    }

    pub fn is_in_wal_mode(&self) -> bool {
        self.first_page[18] == 2
    }

    pub fn page_size(&self) -> usize {
        self.first_page.len()
    }

    /// The size without the free pages, which deleted rows leave behind.
    pub fn size_in_use(&self) -> Result<u64> {
        let free = self.connection.pragma_query_value(None, "freelist_count", |row| row.get::<_, u32>(0));
        let free = free.map_err(|cause| describe(&self.path, &cause))?;
        Ok(self.size().saturating_sub(u64::from(free) * self.page_size() as u64))
    }

    pub fn size(&self) -> u64 {
        u64::from(self.page_count) * self.page_size() as u64
    }

    /// Visits pages 1 to the last in order. The visitor may change its copy.
    pub fn pages(&self, monitor: &dyn Monitor, mut visit: impl FnMut(u32, &mut [u8]) -> Result<()>) -> Result<()> {
        let size = self.page_size();
        let failed = |cause: rusqlite::Error| describe(&self.path, &cause);
        let mut sink = open_sink(size).map_err(failed)?;
        let backup = Backup::new(&self.connection, &mut sink).map_err(failed)?;
        let mut spill = vfs::Spill::default();
        // An earlier copy that failed may have left pages behind.
        vfs::take_spill(&mut spill);

        visit(1, &mut self.first_page.clone())?;
        let lock_page = LOCK_BYTE / size as u64 + 1;
        let mut next: u64 = 2;
        let mut step = StepResult::More;
        while step == StepResult::More {
            monitor.check()?;
            step = backup.step((STEP / size) as i32).map_err(failed)?;
            vfs::take_spill(&mut spill);
            for (&(offset, length), page) in spill.writes.iter().zip(spill.bytes.chunks_mut(size)) {
                // Apart from its header, the sink's page 1 must be the one that the tap gave us.
                if offset == 0 && length == size && page[100..] == self.first_page[100..] {
                    continue;
                }
                if next == lock_page {
                    visit(next as u32, &mut vec![0; size])?;
                    next += 1;
                }
                if length != size || offset != (next - 1) * size as u64 {
                    return Err(unexpected(&self.path, next));
                }
                visit(next as u32, page)?;
                next += 1;
            }
            monitor.advance(spill.bytes.len() as u64);
        }
        if step != StepResult::Done || next - 1 != u64::from(self.page_count) {
            return Err(unexpected(&self.path, next));
        }
        Ok(())
    }
}

/// Whether reading the database would create -wal and -shm files that belong to us instead of its owner. SQLite hands
/// those files to the database's owner only when it runs as root.
fn would_take_wal_files(path: &Path, metadata: &Metadata) -> bool {
    let user = rustix::process::geteuid();
    let real = durable::resolve(path);
    !user.is_root()
        && user.as_raw() != metadata.uid()
        && ["-wal", "-shm"].iter().any(|suffix| !durable::with_suffix(&real, suffix).exists())
        && is_in_wal_mode(path)
}

fn is_in_wal_mode(path: &Path) -> bool {
    let Ok(file) = File::open(path) else { return false };
    let mut header = [0; 20];
    file.read_exact_at(&mut header, 0).is_ok() && header[18] == 2
}

struct ReadTransaction {
    connection: Connection,
    page_size: usize,
    page_count: u32,
}

/// If a live writer deletes its journal between two of SQLite's looks at it, SQLite takes it for the journal of a
/// crashed writer, and fails because it may not roll that back. Another try gets past this race.
fn begin_with_retries(path: &Path) -> rusqlite::Result<ReadTransaction> {
    for _ in 0..3 {
        match begin(path) {
            Err(cause) if cause.sqlite_error_code() == Some(ErrorCode::ReadOnly) => {}
            outcome => return outcome,
        }
    }
    begin(path)
}

fn begin(path: &Path) -> rusqlite::Result<ReadTransaction> {
    vfs::register();
    vfs::take_first_page();
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut connection = Connection::open_with_flags_and_vfs(path, flags, vfs::TAP)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    // Many short tries, since a busy writer leaves only brief openings. Then the caller lets go of the whole
    // group and starts again, in case that writer is waiting for a database we already hold.
    connection.busy_handler(Some(|tries: i32| {
        std::thread::sleep(Duration::from_micros(200));
        tries < 500
    }))?;
    vfs::drop_modules(&connection);
    connection.execute_batch("PRAGMA mmap_size = 0; BEGIN")?;
    let page_count = connection.pragma_query_value(None, "page_count", |row| row.get(0))?;
    let page_size = connection.pragma_query_value(None, "page_size", |row| row.get(0))?;
    Ok(ReadTransaction { connection, page_size, page_count })
}

fn open_sink(page_size: usize) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let sink = Connection::open_with_flags_and_vfs("/lastset-sink", flags, vfs::SINK)?;
    sink.pragma_update(None, "page_size", page_size)?;
    sink.execute_batch("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = 16")?;
    Ok(sink)
}

fn is_busy(cause: &rusqlite::Error) -> bool {
    matches!(cause.sqlite_error_code(), Some(ErrorCode::DatabaseBusy | ErrorCode::FileLockingProtocolFailed))
}

fn unexpected(path: &Path, page: u64) -> Error {
    Error::failed(format!("SQLite did not hand over page {page} of {} as expected", path.display()))
        .hint("Run it again. If it keeps happening, please report it as a bug.")
}

pub(super) fn corrupt(path: &Path, finding: &str) -> Error {
    Error::failed(format!("the database {} is corrupt: {finding}", path.display())).code(Code::ReadVerifyFailure).hint(
        "No generation was closed and no log truncated, so the backups are still sound. \
         See `lastset plan` for what a restore would bring back.",
    )
}

pub(super) fn describe(path: &Path, cause: &rusqlite::Error) -> Error {
    let hint = match (cause.sqlite_error_code(), cause.sqlite_extended_error_code()) {
        (Some(ErrorCode::OperationInterrupted), _) => return Error::cancelled(),
        (Some(ErrorCode::DatabaseCorrupt), _) => {
            return corrupt(path, &format!("page 1 or the schema below it: {cause}"));
        }
        (Some(ErrorCode::NotADatabase), _) => {
            return corrupt(
                path,
                "page 1 has no valid SQLite header (it is damaged, encrypted or another kind of file)",
            );
        }
        (_, Some(ffi::SQLITE_READONLY_ROLLBACK)) => {
            "A writer crashed and left a journal, and lastset never writes to a database. \
             Open it once with its application or with sqlite3, which rolls that back."
        }
        (Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly | ErrorCode::PermissionDenied), _) => {
            "Run lastset as the database's owner or as root: in WAL mode even a reader needs the -wal and -shm files."
        }
        _ => "Check the file and the system log, then run it again.",
    };
    Error::failed(format!("cannot read the database {}: {cause}", path.display())).hint(hint)
}
