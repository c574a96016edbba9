//! SQLite's WAL and the header of its index, read with no lock and no connection.
//!
//! A frame counts only if it has the WAL's salts and continues the running checksum, so one that is being overwritten
//! is never taken.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::process::{Flock, FlockOffsetType, FlockType, fcntl_getlk};
use serde::{Deserialize, Serialize};

use crate::sys::durable;

const WAL_HEADER: u64 = 32;
const FRAME_HEADER: usize = 24;
const INDEX_HEADER: usize = 48;
const INDEX_VERSION: u32 = 3_007_000;
/// Every connection has a shared lock on this byte of the index.
const CONNECTION_LOCK: u64 = 128;
/// How much of the WAL is read at a time.
const READ_SIZE: usize = 1 << 20;

type Checksum = [u32; 2];

/// A file beside a database. SQLite names it after the file that a link leads to.
pub fn companion(database: &Path, suffix: &str) -> PathBuf {
    durable::with_suffix(&durable::resolve(database), suffix)
}

/// What the header of the index says: how far the WAL has been committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// Counts the commits since the index was built, across every restart of the WAL.
    pub commits: u32,
    pub frames: u32,
    pub salts: [u8; 8],
    pub checksum: Checksum,
    is_big_endian: bool,
}

fn word(bytes: &[u8], offset: usize) -> [u8; 4] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default()
}

fn extend_checksum(checksum: Checksum, bytes: &[u8], is_big_endian: bool) -> Checksum {
    let number = |bytes: &[u8; 4]| if is_big_endian { u32::from_be_bytes(*bytes) } else { u32::from_le_bytes(*bytes) };
    let [mut first, mut second] = checksum;
    for [even, odd] in bytes.as_chunks::<4>().0.as_chunks::<2>().0 {
        first = first.wrapping_add(number(even)).wrapping_add(second);
        second = second.wrapping_add(number(odd)).wrapping_add(first);
    }
    [first, second]
}

impl Position {
    /// None while the index is being built or written.
    pub fn read(index: &File) -> Option<Self> {
        // A writer updates two copies of the header, one after the other.
        let mut copies = [0; 2 * INDEX_HEADER];
        for _ in 0..5 {
            index.read_exact_at(&mut copies, 0).ok()?;
            let (header, other) = copies.split_at(INDEX_HEADER);
            if header == other {
                return Self::parse(header);
            }
        }
        None
    }

    fn parse(header: &[u8]) -> Option<Self> {
        let number = |offset| u32::from_ne_bytes(word(header, offset));
        let checksum = extend_checksum([0, 0], &header[..40], cfg!(target_endian = "big"));
        if number(0) != INDEX_VERSION || header[12] != 1 || checksum != [number(40), number(44)] {
            return None;
        }
        Some(Self {
            commits: number(8),
            frames: number(16),
            salts: *header[32..].first_chunk()?,
            checksum: [number(24), number(28)],
            is_big_endian: header[13] != 0,
        })
    }

    /// Where the frames of this position's WAL begin. None if the file has been restarted since.
    pub fn start_in(&self, wal: &File, page_size: usize) -> Option<Self> {
        let mut header = [0; WAL_HEADER as usize];
        wal.read_exact_at(&mut header, 0).ok()?;
        let number = |offset| u32::from_be_bytes(word(&header, offset));
        let checksum = extend_checksum([0, 0], &header[..24], self.is_big_endian);
        let is_ours = header[16..24] == self.salts && number(8) as usize == page_size;
        (is_ours && checksum == [number(24), number(28)]).then_some(Self { frames: 0, checksum, ..*self })
    }
}

/// Whether another process is connected. An index that nobody has open may be from before a power cut.
pub fn is_in_use(index: &File) -> bool {
    let lock = Flock {
        start: CONNECTION_LOCK,
        length: 1,
        pid: None,
        typ: FlockType::WriteLock,
        offset_type: FlockOffsetType::Set,
    };
    // The first connection has a write lock while it throws the old index away.
    matches!(fcntl_getlk(index, &lock), Ok(Some(holder)) if holder.typ == FlockType::ReadLock)
}

pub struct Frame<'a> {
    pub page_number: u32,
    pub is_commit: bool,
    pub page: &'a [u8],
}

/// Reads the frames that follow a position, for as long as they continue it.
pub struct Frames<'a> {
    wal: &'a File,
    page_size: usize,
    /// The last frame that was read. Its count of commits is that of the start.
    pub position: Position,
    last_wanted: u32,
    buffer: Vec<u8>,
    /// How much of the buffer has been handed out.
    used: usize,
}

impl<'a> Frames<'a> {
    pub fn new(wal: &'a File, page_size: usize, after: Position, last_wanted: u32) -> Self {
        Self { wal, page_size, position: after, last_wanted, buffer: Vec::new(), used: 0 }
    }

    /// An error in reading ends the frames like anything else that is wrong with them.
    pub fn next(&mut self) -> Option<Frame<'_>> {
        let size = FRAME_HEADER + self.page_size;
        let wanted = self.last_wanted.checked_sub(self.position.frames).filter(|count| *count > 0)?;
        if self.buffer.len() - self.used < size {
            self.buffer.resize(size * (READ_SIZE / size).min(wanted as usize), 0);
            let offset = WAL_HEADER + u64::from(self.position.frames) * size as u64;
            let length = self.wal.read_at(&mut self.buffer, offset).unwrap_or(0);
            self.buffer.truncate(length);
            self.used = 0;
        }
        let (header, page) = self.buffer.get(self.used..self.used + size)?.split_at(FRAME_HEADER);
        let number = |offset| u32::from_be_bytes(word(header, offset));
        let Position { checksum, is_big_endian, salts, .. } = self.position;
        if header[8..16] != salts || number(0) == 0 {
            return None;
        }
        let checksum = extend_checksum(extend_checksum(checksum, &header[..8], is_big_endian), page, is_big_endian);
        if checksum != [number(16), number(20)] {
            return None;
        }
        self.position.checksum = checksum;
        self.position.frames += 1;
        self.used += size;
        Some(Frame { page_number: number(0), is_commit: number(4) != 0, page })
    }
}
