//! Keeps up with one database: by its WAL while that can be proved, and otherwise by scanning its pages.
//!
//! In WAL mode a scan takes no lock, so it can go slowly and the WAL does not grow. It reads the database file while
//! checkpoints write to it. But a checkpoint writes only pages that the WAL has, and the tail reads the WAL all the
//! while, so every page that the scan could have got wrong is replaced by its frame.
//!
//! A scan under a lock is for the other journal modes, and for `zero_deleted_pages`, since frames do not say which
//! pages are free.

use std::time::{Duration, Instant};

use tracing::{debug, debug_span};

use super::changes::Changes;
use super::fingerprint::Fingerprint;
use super::page_hashes::PageHashes;
use super::tail::{Continuity, Rebuilds, Tail};
use crate::config::Database;
use crate::engine::sqlite::Sqlite;
use crate::engine::sqlite::snapshot::Snapshot;
use crate::engine::sqlite::wal::Position;
use crate::error::{Error, Kind, Result};
use crate::model::{Digest, Monitor, Timestamp, now};

/// After a scan there is none for this many times as long as it took, which bounds the load and the writers' wait.
const REST_FACTOR: u32 = 9;
/// A scan with no lock reads for this long at a time.
pub const SLICE: Duration = Duration::from_millis(10);
/// How many scans with no lock may lose their WAL before one holds a read transaction, which keeps the WAL for it.
const MOST_LOST_SCANS: u32 = 2;
const RETRY_TIME: Duration = Duration::from_secs(1);
/// A writer that keeps us out for longer than this is reported.
const LONGEST_LOCKOUT: Duration = Duration::from_secs(10);
const READ_SIZE: usize = 256 << 10;

enum State {
    /// A scan is needed.
    Behind,
    Scanning {
        tail: Tail,
        next_page: u32,
        work: Duration,
    },
    Tailing(Tail),
    /// The changes are complete for as long as the fingerprint stays the same.
    Watching(Fingerprint),
}

/// The circumstances of one look at a database.
#[derive(Clone, Copy)]
pub struct Look<'a> {
    /// The hashes of its pages at the last generation.
    pub hashes: &'a PageHashes,
    pub rebuilds: &'a Rebuilds,
    /// Whether a generation can be closed now. A scan begins only then, since it ends by closing one.
    pub may_close: bool,
    /// Whether a backup is waiting, so that there is no time to rest.
    pub is_urgent: bool,
    pub monitor: &'a dyn Monitor,
}

pub struct FollowedDatabase<'a> {
    engine: &'a Sqlite,
    pub database: &'a Database,
    state: State,
    pub changes: Changes,
    /// The page count of the changes, if a scan under a lock has found them.
    scanned_count: Option<u32>,
    /// Set if the last look has found all commits up to this time.
    pub complete_until: Option<Timestamp>,
    /// Whether the changes come from a scan, which would be costly to lose.
    pub has_scanned: bool,
    pub trouble: Option<Error>,
    next_scan: Instant,
    lost_scans: u32,
    locked_out_since: Option<Instant>,
}

impl<'a> FollowedDatabase<'a> {
    pub fn new(engine: &'a Sqlite, database: &'a Database) -> Self {
        Self {
            engine,
            database,
            state: State::Behind,
            changes: Changes::new(engine.locks.folder()),
            scanned_count: None,
            complete_until: None,
            has_scanned: false,
            trouble: None,
            next_scan: Instant::now(),
            lost_scans: 0,
            locked_out_since: None,
        }
    }

    pub fn is_scanning(&self) -> bool {
        matches!(self.state, State::Scanning { .. })
    }

    /// Whether commits could be lost by not looking often.
    pub fn has_tail(&self) -> bool {
        matches!(self.state, State::Tailing(_) | State::Scanning { .. })
    }

    /// How many pages the database has with its changes. None if that is as before.
    pub fn page_count(&self) -> Result<Option<u32>> {
        if self.scanned_count.is_some() || !self.changes.contains(1) {
            return Ok(self.scanned_count);
        }
        let mut first_page = vec![0; self.changes.page_size()];
        self.changes.read(1, &mut first_page)?;
        Ok(first_page.get(28..).and_then(<[u8]>::first_chunk).map(|count| u32::from_be_bytes(*count)))
    }

    pub fn forget_changes(&mut self) {
        self.changes.clear();
        self.scanned_count = None;
        self.has_scanned = false;
    }

    fn fall_behind(&mut self, reason: &str) {
        debug!(database = %self.database.name, reason, "a scan is needed");
        if let State::Scanning { work, .. } = self.state {
            self.lost_scans += 1;
            self.next_scan = Instant::now() + work;
        }
        self.state = State::Behind;
        self.complete_until = None;
        self.forget_changes();
    }

    /// Brings the changes up to date if it can: to now, or to the position `wanted` of the WAL. Trouble with the
    /// database is kept, and only an interrupt is an error.
    pub fn look(&mut self, wanted: Option<Position>, look: Look) -> Result<()> {
        self.complete_until = None;
        match self.catch_up(wanted, look) {
            Err(error) if error.kind == Kind::Cancelled => return Err(error),
            Err(error) => {
                self.fall_behind("it cannot be read");
                self.next_scan = self.next_scan.max(Instant::now() + RETRY_TIME);
                self.trouble = Some(error);
            }
            Ok(()) if self.complete_until.is_some() => {
                self.trouble = None;
                self.locked_out_since = None;
            }
            Ok(()) => {}
        }
        Ok(())
    }

    fn catch_up(&mut self, wanted: Option<Position>, look: Look) -> Result<()> {
        let began = now();
        match &mut self.state {
            State::Behind | State::Scanning { .. } => {}
            State::Tailing(tail) => match tail.poll(wanted, look.rebuilds, &mut self.changes)? {
                Continuity::Proved => self.complete_until = Some(began),
                Continuity::NotYet => {}
                Continuity::Lost(reason) => self.fall_behind(reason),
            },
            State::Watching(seen) if *seen == Fingerprint::take(&self.database.path) => {
                self.complete_until = Some(began);
            }
            State::Watching(_) => self.fall_behind("it has been written to"),
        }
        // A scan goes up to now, and so beyond a position that is wanted.
        if wanted.is_some() {
            return Ok(());
        }
        let has_rested = look.is_urgent || Instant::now() >= self.next_scan;
        if matches!(self.state, State::Behind) && has_rested && look.may_close {
            self.begin_scan(look)?;
        }
        self.scan_slice(look)
    }

    fn begin_scan(&mut self, look: Look) -> Result<()> {
        let path = &self.database.path;
        let fingerprint = Fingerprint::take(path);
        if !fingerprint.is_in_wal_mode() || self.engine.settings.zero_deleted_pages {
            return self.scan_under_lock(fingerprint, look);
        }
        if self.lost_scans < MOST_LOST_SCANS {
            if let Some(tail) = Tail::begin(path, false, look.rebuilds, &mut self.changes)? {
                self.state = State::Scanning { tail, next_page: 1, work: Duration::ZERO };
                return Ok(());
            }
            self.changes.clear();
        }
        self.scan_connected(look)
    }

    /// None while a writer keeps readers out.
    fn try_snapshot(&mut self) -> Result<Option<Snapshot>> {
        let path = &self.database.path;
        let snapshot = Snapshot::try_begin(path)?;
        if snapshot.is_none() && self.locked_out_since.get_or_insert_with(Instant::now).elapsed() > LONGEST_LOCKOUT {
            return Err(Error::failed(format!("the database {} is locked by a writer", path.display()))
                .hint("Following has to read it now and then, which PRAGMA locking_mode = EXCLUSIVE forbids."));
        }
        Ok(snapshot)
    }

    /// Has a connection rebuild the index. If scans keep losing their WAL, the connection stays for the whole scan.
    fn scan_connected(&mut self, look: Look) -> Result<()> {
        let Some(_snapshot) = self.try_snapshot()? else { return Ok(()) };
        let Some(tail) = Tail::begin(&self.database.path, true, look.rebuilds, &mut self.changes)? else {
            self.changes.clear();
            return Ok(());
        };
        self.state = State::Scanning { tail, next_page: 1, work: Duration::ZERO };
        while self.lost_scans >= MOST_LOST_SCANS && self.is_scanning() {
            look.monitor.check()?;
            self.scan_slice(look)?;
        }
        Ok(())
    }

    /// Goes on with a scan that takes no lock.
    fn scan_slice(&mut self, look: Look) -> Result<()> {
        let State::Scanning { tail, next_page, work } = &mut self.state else { return Ok(()) };
        let started = Instant::now();
        let mut is_at_end = false;
        while !is_at_end && started.elapsed() < SLICE {
            let count = compare_pages(tail, *next_page, look.hashes, &mut self.changes)?;
            *next_page += count;
            is_at_end = count == 0;
        }
        // The WAL is read last, so that it has every page which a checkpoint has written during the reading.
        let began = now();
        let continuity = tail.poll(None, look.rebuilds, &mut self.changes)?;
        *work += started.elapsed();
        match continuity {
            Continuity::Lost(reason) => self.fall_behind(reason),
            Continuity::Proved if is_at_end => {
                debug!(database = %self.database.name, time = ?work, "scanned the pages");
                self.next_scan = Instant::now() + *work * REST_FACTOR;
                if let State::Scanning { tail, .. } = std::mem::replace(&mut self.state, State::Behind) {
                    self.state = State::Tailing(tail);
                }
                self.lost_scans = 0;
                self.has_scanned = true;
                self.complete_until = Some(began);
            }
            Continuity::Proved | Continuity::NotYet => {}
        }
        Ok(())
    }

    /// `fingerprint` is from before the lock, so a commit that the scan misses changes it.
    fn scan_under_lock(&mut self, fingerprint: Fingerprint, look: Look) -> Result<()> {
        let _span = debug_span!("scan", database = %self.database.name).entered();
        let began = now();
        let Some(snapshot) = self.try_snapshot()? else { return Ok(()) };
        let started = Instant::now();
        let free = self.engine.free_pages(&snapshot, look.monitor)?;
        snapshot.pages(look.monitor, |number, page| {
            free.blank(number, page);
            if number == 1 || look.hashes.get(number, 1)? != [blake3::hash(page).into()] {
                self.changes.put(number, page)?;
            }
            Ok(())
        })?;
        self.scanned_count = Some(snapshot.page_count);
        drop(snapshot);
        self.next_scan = Instant::now() + started.elapsed() * REST_FACTOR;
        self.state = State::Watching(fingerprint);
        self.has_scanned = true;
        self.complete_until = Some(began);
        Ok(())
    }
}

/// Adds the pages from `first` on that differ from their hashes, unless a frame has brought them. Returns how many
/// pages it has read, which is 0 at the end of the file.
fn compare_pages(tail: &Tail, first: u32, hashes: &PageHashes, changes: &mut Changes) -> Result<u32> {
    let mut buffer = vec![0; READ_SIZE];
    let length = tail.read_pages(first, &mut buffer)?;
    let pages = buffer[..length].chunks_exact(tail.page_size);
    let count = pages.len() as u32;
    let known = hashes.get(first, count)?;
    for (index, page) in pages.enumerate() {
        let number = first + index as u32;
        // The first page is always wanted, since it has the page count.
        let differs = number == 1 || known.get(index) != Some(&Digest::from(blake3::hash(page)));
        if differs && !changes.contains(number) {
            changes.put(number, page)?;
        }
    }
    Ok(count)
}
