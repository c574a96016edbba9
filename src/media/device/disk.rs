//! A `.bkf` file.

use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::io::pread;

use super::{Device, Record, Room};
use crate::error::{Error, IoContext, Kind, Result};
use crate::sys::durable;

/// Ends the name of a file until it is finished.
const PARTIAL: &str = ".partial";

const READ_SIZE: usize = 128 << 10;
/// What is given up on after a read error.
const SECTOR: u64 = 4096;

pub struct DiskFile {
    file: File,
    path: PathBuf,
    /// The name that a new file gets when it is finished.
    final_path: Option<PathBuf>,
    offset: u64,
    length: u64,
    capacity: Option<u64>,
    /// Where writing began, until it is finished.
    written_from: Option<u64>,
}

impl DiskFile {
    pub const BLOCK_SIZE: u32 = 1024;

    pub fn open(path: &Path) -> Result<Self> {
        Self::open_with(path, File::options().read(true), None)
    }

    pub fn open_to_append(path: &Path, capacity: Option<u64>) -> Result<Self> {
        Self::open_with(path, &durable::private_file(), capacity)
    }

    /// Until it is finished the file has another name, so that nothing takes it for a backup.
    pub fn create(path: &Path, capacity: Option<u64>) -> Result<Self> {
        let mut file = Self::open_with(&Self::partial_path(path), durable::private_file().create_new(true), capacity)?;
        crate::sys::ownership::hand_over(&file.path);
        file.final_path = Some(path.to_owned());
        // The draft is the proof that the set was not finished, so it has to outlast a power cut.
        durable::sync_parent(path)?;
        Ok(file)
    }

    fn open_with(path: &Path, options: &OpenOptions, capacity: Option<u64>) -> Result<Self> {
        let open = || {
            // A FIFO would keep us waiting for ever.
            if path.metadata().is_ok_and(|node| !node.is_file() && !node.file_type().is_block_device()) {
                return Err(io::Error::other("it is not a file"));
            }
            let mut file = options.open(path)?;
            Ok((file.seek(SeekFrom::End(0))?, file))
        };
        let (length, file) = open().map_err(|cause| Error::io("open", path, cause).kind(Kind::Unavailable))?;
        Ok(Self { file, path: path.to_owned(), final_path: None, offset: 0, length, capacity, written_from: None })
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
        buffer.reserve(READ_SIZE);
        let sector = SECTOR - self.offset % SECTOR;
        let outcome = pread(&self.file, spare_capacity(buffer), self.offset).map_err(io::Error::from).or_else(|_| {
            // A large read fails as a whole, so the first sector gets a try of its own.
            let mut bytes = vec![0; sector as usize];
            self.file.read_at(&mut bytes, self.offset).inspect(|count| buffer.extend_from_slice(&bytes[..*count]))
        });
        let (record, passed) = match outcome {
            Ok(0) => (Record::EndOfData, 0),
            Ok(count) => (Record::Data, count as u64),
            Err(cause) if cause.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) => {
                (Record::Unreadable(sector), sector)
            }
            Err(cause) => return Err(Error::io("read", &self.path, cause).kind(Kind::Unavailable)),
        };
        self.offset += passed;
        Ok(record)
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
        self.file.sync_all().or_cannot("write", &self.path)?;
        self.written_from = None;
        self.final_path.as_ref().map_or(Ok(()), |path| durable::rename(&self.path, path))
    }
}

impl Drop for DiskFile {
    fn drop(&mut self) {
        // An unfinished set gives its room back. If it cannot, the next append finds and replaces it.
        let _ = self.written_from.map(|length| self.file.set_len(length));
    }
}
