//! Reads each commit of a database from its WAL, and proves that none was missed.
//!
//! It holds no lock, so the application checkpoints, restarts and deletes its WAL exactly as it would without us. A
//! restart leaves the old frames in the file until new ones overwrite them, so the end of the old WAL can usually still
//! be read. That nothing lay in between is proved in one of two ways:
//!
//! - The index counts every commit, and we have read just as many. This holds only while nobody has rebuilt the index,
//!   which sets the count back to 0. A rebuild begins by truncating the index, which [`Rebuilds`] sees.
//! - The WAL was empty, and the database file has not been written to since. A frame leaves the WAL only through a
//!   checkpoint, which writes to that file.

use std::cell::Cell;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use super::changes::Changes;
use super::fingerprint::Stamp;
use crate::engine::sqlite::wal::{self, Frames, Position, companion};
use crate::error::{Error, IoContext, Result};

/// Notices when any index of a group is truncated or extended. SQLite's other writes to an index go through memory,
/// and raise no event.
pub struct Rebuilds {
    events: OwnedFd,
    count: Cell<u64>,
}

impl Rebuilds {
    pub fn new() -> Result<Self> {
        let events = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).map_err(Self::error)?;
        Ok(Self { events, count: Cell::new(0) })
    }

    fn error(cause: Errno) -> Error {
        Error::failed(format!("cannot watch the index of a WAL: {cause}"))
            .hint("Raise fs.inotify.max_user_instances and fs.inotify.max_user_watches with sysctl.")
    }

    /// It has grown if there has been an event since it was last asked for.
    fn count(&self) -> u64 {
        while rustix::io::read(&self.events, &mut [0; 4096]).is_ok_and(|length| length > 0) {
            self.count.set(self.count.get() + 1);
        }
        self.count.get()
    }
}

/// What a look at the WAL has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    /// Every commit up to now is among the changes.
    Proved,
    /// The index is being written or built. Nothing has been read.
    NotYet,
    /// The changes are of no use, for this reason.
    Lost(&'static str),
}

struct OpenWal {
    frames: File,
    index: File,
    stamp: Stamp,
}

pub struct Tail {
    path: PathBuf,
    wal_path: PathBuf,
    index_path: PathBuf,
    database: File,
    pub page_size: usize,
    /// None while the database has no WAL, because nobody has it open.
    wal: Option<OpenWal>,
    /// None until an index has been read.
    position: Option<Position>,
    /// The count of [`Rebuilds`] from before that position was read.
    rebuilds: u64,
    /// The stamp of the database file from before that position was read.
    stamp: Stamp,
    /// When that stamp was first seen.
    stamped: Instant,
    /// Whether any write to the database file from that position on changes the stamp.
    is_stamp_settled: bool,
}

impl Tail {
    /// Begins with all frames that the WAL has now. Together with the database file, read at any time from now on, the
    /// changes then make up the database. None if the index cannot be relied on, and needs a connection to rebuild it.
    pub fn begin(path: &Path, is_connected: bool, rebuilds: &Rebuilds, changes: &mut Changes) -> Result<Option<Self>> {
        let database = File::open(path).or_cannot("read the database", path)?;
        let stamp = Stamp::of(&database.metadata().or_cannot("read the database", path)?);
        let Some(page_size) = page_size_of(&database) else { return Ok(None) };
        let mut tail = Self {
            path: path.to_owned(),
            wal_path: companion(path, "-wal"),
            index_path: companion(path, "-shm"),
            database,
            page_size,
            wal: None,
            position: None,
            rebuilds: 0,
            stamp,
            stamped: Instant::now(),
            is_stamp_settled: false,
        };
        if !tail.has_wal_with_frames() && !tail.index_path.exists() {
            std::thread::sleep(stamp.settling_time());
            tail.is_stamp_settled = true;
            return Ok(Some(tail));
        }
        let Some(wal) = tail.open_wal(rebuilds)? else { return Ok(None) };
        tail.rebuilds = rebuilds.count();
        let is_reliable = is_connected || wal::is_in_use(&wal.index);
        let Some(position) = Position::read(&wal.index).filter(|_| is_reliable) else { return Ok(None) };
        if take_from_start(&wal.frames, page_size, position, changes)?.is_none() {
            return Ok(None);
        }
        tail.wal = Some(wal);
        tail.position = Some(position);
        Ok(Some(tail))
    }

    /// Reads pages of the database file, from the page `first` on. Returns how many bytes there were.
    pub fn read_pages(&self, first: u32, buffer: &mut [u8]) -> Result<usize> {
        let offset = u64::from(first - 1) * self.page_size as u64;
        self.database.read_at(buffer, offset).or_cannot("read the database", &self.path)
    }

    fn has_wal_with_frames(&self) -> bool {
        self.wal_path.metadata().is_ok_and(|wal| wal.len() > 0)
    }

    fn open_wal(&self, rebuilds: &Rebuilds) -> Result<Option<OpenWal>> {
        let Ok(frames) = File::open(&self.wal_path) else { return Ok(None) };
        let Ok(index) = File::open(&self.index_path) else { return Ok(None) };
        match inotify::add_watch(&rebuilds.events, &self.index_path, WatchFlags::MODIFY) {
            Ok(_) => {}
            Err(Errno::NOENT) => return Ok(None),
            Err(cause) => return Err(Rebuilds::error(cause)),
        }
        let stamp = Stamp::of_contents(&frames.metadata().or_cannot("read", &self.wal_path)?);
        Ok(Some(OpenWal { frames, index, stamp }))
    }

    /// Adds the commits since the last look to `changes`: all of them, or those up to the position `wanted`.
    pub fn poll(&mut self, wanted: Option<Position>, rebuilds: &Rebuilds, changes: &mut Changes) -> Result<Continuity> {
        let Some(stamp) = Stamp::at(&self.path).filter(|stamp| stamp.inode == self.stamp.inode) else {
            return Ok(Continuity::Lost("the file has been replaced"));
        };
        let looked = Instant::now();
        if self.wal.is_none() {
            self.wal = self.open_wal(rebuilds)?.filter(|wal| wal::is_in_use(&wal.index));
        }
        let Some(wal) = &mut self.wal else {
            let is_unchanged = !self.has_wal_with_frames() && self.is_file_unwritten();
            return Ok(if is_unchanged { Continuity::Proved } else { Continuity::Lost("it was written to unseen") });
        };
        // A position that another process has read may be from before this count.
        let rebuilds_before = if wanted.is_some() { self.rebuilds } else { rebuilds.count() };
        let wal_now = wal.frames.metadata().or_cannot("read", &self.wal_path)?;
        if wal_now.nlink() == 0 || wal.index.metadata().is_ok_and(|index| index.nlink() == 0) {
            return Ok(Continuity::Lost("its WAL has been deleted"));
        }
        let Some(position) = wanted.or_else(|| Position::read(&wal.index)) else {
            let is_being_built = wal::is_in_use(&wal.index);
            return Ok(if is_being_built { Continuity::NotYet } else { Continuity::Lost("its index is not valid") });
        };
        let wal_stamp = Stamp::of_contents(&wal_now);
        let has_been_written = wal_stamp != wal.stamp || stamp != self.stamp;
        wal.stamp = wal_stamp;
        // A connection in exclusive locking mode keeps its index to itself.
        if has_been_written && self.position == Some(position) && !wal::is_in_use(&wal.index) {
            return Ok(Continuity::Lost("it was written to with no index"));
        }
        if !self.advance(position, rebuilds, changes)? {
            return Ok(Continuity::Lost("its WAL has been restarted unseen"));
        }
        if stamp != self.stamp {
            self.stamp = stamp;
            self.stamped = looked;
            self.is_stamp_settled = false;
        }
        self.is_stamp_settled |= looked.duration_since(self.stamped) >= stamp.settling_time();
        // A position from earlier on may be from before a write that the stamp already shows.
        self.is_stamp_settled &= wanted.is_none();
        self.position = Some(position);
        self.rebuilds = rebuilds_before;
        Ok(Continuity::Proved)
    }

    fn is_file_unwritten(&self) -> bool {
        self.is_stamp_settled && Stamp::at(&self.path) == Some(self.stamp)
    }

    /// Takes the frames from the last position up to `new`. Returns whether those are proved to be all.
    fn advance(&self, new: Position, rebuilds: &Rebuilds, changes: &mut Changes) -> Result<bool> {
        let Some(OpenWal { frames: wal, .. }) = &self.wal else { return Ok(false) };
        let with_frames = self.position.filter(|old| old.frames > 0);
        if let Some(old) = with_frames.filter(|old| old.salts == new.salts) {
            return Ok(take(wal, self.page_size, old, new, changes)?.is_some());
        }
        let mut commits = 0;
        if let Some(old) = with_frames {
            let end = last_commit_after(wal, self.page_size, old);
            let Some(count) = take(wal, self.page_size, old, end, changes)? else { return Ok(false) };
            commits += count;
        }
        let Some(count) = take_from_start(wal, self.page_size, new, changes)? else { return Ok(false) };
        commits += count;
        let has_read_all = self.position.is_some_and(|old| old.commits.wrapping_add(commits) == new.commits);
        let is_proved_by_count = has_read_all && rebuilds.count() == self.rebuilds;
        Ok(is_proved_by_count || with_frames.is_none() && self.is_file_unwritten())
    }
}

fn page_size_of(database: &File) -> Option<usize> {
    let mut field = [0; 2];
    database.read_exact_at(&mut field, 16).ok()?;
    match u16::from_be_bytes(field) {
        1 => Some(1 << 16),
        size if size >= 512 && size.is_power_of_two() => Some(size.into()),
        _ => None,
    }
}

/// The last commit that can still be read of a WAL that has been restarted.
fn last_commit_after(wal: &File, page_size: usize, old: Position) -> Position {
    let mut frames = Frames::new(wal, page_size, old, u32::MAX);
    let mut end = old;
    while let Some(frame) = frames.next() {
        if frame.is_commit {
            end = frames.position;
        }
    }
    end
}

fn take_from_start(wal: &File, page_size: usize, end: Position, changes: &mut Changes) -> Result<Option<u32>> {
    if end.frames == 0 {
        return Ok(Some(0));
    }
    let Some(start) = end.start_in(wal, page_size) else { return Ok(None) };
    take(wal, page_size, start, end, changes)
}

/// Puts the frames after `start` and up to `end` among the changes. Returns how many commits they are, or None if they
/// do not lead there.
fn take(wal: &File, page_size: usize, start: Position, end: Position, changes: &mut Changes) -> Result<Option<u32>> {
    let mut frames = Frames::new(wal, page_size, start, end.frames);
    let mut commits = 0;
    let mut previous_commit = None;
    while let Some(frame) = frames.next() {
        changes.put(frame.page_number, frame.page)?;
        // On some file systems SQLite repeats a commit's frame to fill a sector, which must not pass for more commits.
        let commit = frame.is_commit.then(|| (frame.page_number, crc32fast::hash(frame.page)));
        if commit.is_some() && commit != previous_commit {
            commits += 1;
        }
        previous_commit = commit;
    }
    let has_arrived = frames.position.frames == end.frames && frames.position.checksum == end.checksum;
    Ok(has_arrived.then_some(commits))
}
