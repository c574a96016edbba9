//! A `.bkf` file as a device. A new file gets its name only after it is synced, and what was written to a file that is
//! never finished is cut off again.

use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::io::{Errno, pread};
use tracing::debug_span;

use super::{Device, Record, Room};
use crate::error::{Error, IoContext, Kind, Result};
use crate::sys::{durable, ownership};

/// The suffix of a file's name until the file is finished.
const PARTIAL: &str = ".partial";

const READ_SIZE: usize = 128 << 10;
/// How much is skipped after a read error.
const SECTOR: u64 = 4096;

pub struct DiskFile {
    file: File,
    path: PathBuf,
    /// The name that a new file gets when it is finished.
    final_path: Option<PathBuf>,
    offset: u64,
    length: u64,
    capacity: Option<u64>,
    /// The offset at which writing began. It is cleared when the file is finished.
    written_from: Option<u64>,
}

impl DiskFile {
    pub const BLOCK_SIZE: u32 = 1024;

    pub fn open(path: &Path) -> Result<Self> {
        let _span = debug_span!("open_medium", path = %path.display()).entered();
        Self::open_with(path, File::options().read(true), None)
    }

    pub fn open_to_append(path: &Path, capacity: Option<u64>) -> Result<Self> {
        let _span = debug_span!("open_medium_to_append", path = %path.display()).entered();
        Self::open_with(path, &durable::private_file(), capacity)
    }

    /// Until it is finished the file has another name, so that nothing takes it for a backup.
    pub fn create(path: &Path, capacity: Option<u64>) -> Result<Self> {
        let _span = debug_span!("create_medium", path = %path.display()).entered();
        let mut file = Self::open_with(&Self::partial_path(path), durable::private_file().create_new(true), capacity)?;
        ownership::hand_over(&file.path);
        file.final_path = Some(path.to_owned());
        // The draft is the proof that the set was not finished, so it has to outlast a power cut.
        durable::sync_parent(path)?;
        Ok(file)
    }

    fn open_with(path: &Path, options: &OpenOptions, capacity: Option<u64>) -> Result<Self> {
        let unavailable = |cause| Error::io("open", path, cause).kind(Kind::Unavailable);
        // A FIFO would keep us waiting for ever.
        if path.metadata().is_ok_and(|node| !node.is_file() && !node.file_type().is_block_device()) {
            return Err(unavailable(io::Error::other("it is not a file")));
        }
        let mut file = options.open(path).map_err(unavailable)?;
        let length = file.seek(SeekFrom::End(0)).map_err(unavailable)?;
        Ok(Self { file, path: path.to_owned(), final_path: None, offset: 0, length, capacity, written_from: None })
    }

    /// Appends bytes from the current offset to `buffer`. A large read fails as a whole, so after an error the next
    /// `rest_of_sector` bytes get a try of their own.
    fn read_some(&self, buffer: &mut Vec<u8>, rest_of_sector: u64) -> io::Result<usize> {
        buffer.reserve(READ_SIZE);
        if let Ok(count) = pread(&self.file, spare_capacity(buffer), self.offset) {
            return Ok(count);
        }
        let mut bytes = vec![0; rest_of_sector as usize];
        let count = self.file.read_at(&mut bytes, self.offset)?;
        buffer.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    pub fn partial_path(path: &Path) -> PathBuf {
        durable::with_suffix(path, PARTIAL)
    }
}

impl Device for DiskFile {
    fn block_size(&self) -> usize {
        Self::BLOCK_SIZE as usize
    }

    fn length(&self) -> Option<u64> {
        Some(self.length)
    }

    fn position(&self) -> u64 {
        self.offset / u64::from(Self::BLOCK_SIZE)
    }

    fn seek(&mut self, block: u64) -> Result<()> {
        self.offset = block.saturating_mul(Self::BLOCK_SIZE.into());
        Ok(())
    }

    fn seek_end(&mut self) -> Result<u64> {
        self.offset = self.length.next_multiple_of(Self::BLOCK_SIZE.into());
        Ok(self.position())
    }

    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<Record> {
        if self.offset >= self.length {
            return Ok(Record::EndOfData);
        }
        let rest_of_sector = SECTOR - self.offset % SECTOR;
        match self.read_some(buffer, rest_of_sector) {
            Ok(0) => Ok(Record::EndOfData),
            Ok(count) => {
                self.offset += count as u64;
                Ok(Record::Data)
            }
            Err(cause) if cause.raw_os_error() == Some(Errno::IO.raw_os_error()) => {
                self.offset += rest_of_sector;
                Ok(Record::Unreadable(rest_of_sector))
            }
            Err(cause) => Err(Error::io("read", &self.path, cause).kind(Kind::Unavailable)),
        }
    }

    fn write(&mut self, blocks: &[u8]) -> Result<()> {
        if self.written_from.is_none() {
            self.file.set_len(self.offset).or_cannot("write", &self.path)?;
            self.written_from = Some(self.offset);
        }
        durable::write_behind(&self.file, blocks, self.offset).or_cannot("write", &self.path)?;
        self.offset += blocks.len() as u64;
        self.length = self.offset;
        Ok(())
    }

    fn room(&self) -> Room {
        self.capacity.map_or(Room::Plenty, |capacity| Room::Exactly(capacity.saturating_sub(self.offset)))
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        let _span = debug_span!("finish_medium", path = %self.path.display(), bytes = self.length).entered();
        self.file.sync_all().or_cannot("write", &self.path)?;
        self.written_from = None;
        if let Some(final_path) = &self.final_path {
            durable::rename(&self.path, final_path)?;
        }
        Ok(())
    }
}

impl Drop for DiskFile {
    fn drop(&mut self) {
        // An unfinished set gives its room back. If it cannot, the next append finds and replaces it.
        if let Some(length) = self.written_from {
            let _span = debug_span!("discard_unfinished_set", path = %self.path.display(), length).entered();
            let _ = self.file.set_len(length);
        }
    }
}
