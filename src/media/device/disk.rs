//! A `.bkf` file.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Device, Record, Room};
use crate::durable;
use crate::error::{Error, IoContext, Kind, Result};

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
}

impl DiskFile {
    pub const BLOCK_SIZE: u32 = 1024;

    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let mut file = File::open(path)?;
            if file.metadata()?.is_dir() {
                return Err(io::ErrorKind::IsADirectory.into());
            }
            Ok((file.seek(SeekFrom::End(0))?, file))
        };
        let (length, file) = open().map_err(|cause| Error::io("open", path, &cause).kind(Kind::Unavailable))?;
        Ok(Self { file, path: path.to_owned(), final_path: None, offset: 0, length, capacity: None })
    }

    /// Until it is finished the file has another name, so that nothing takes it for a backup.
    pub fn create(path: &Path, capacity: Option<u64>) -> Result<Self> {
        let partial = Self::partial_path(path);
        let file = durable::private_file().create_new(true).open(&partial).or_cannot("create", &partial)?;
        Ok(Self { file, path: partial, final_path: Some(path.to_owned()), offset: 0, length: 0, capacity })
    }

    pub fn partial_path(path: &Path) -> PathBuf {
        durable::with_suffix(path, ".partial")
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

    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<Record> {
        if self.offset >= self.length {
            return Ok(Record::EndOfData);
        }
        let start = buffer.len();
        buffer.resize(start + READ_SIZE, 0);
        let sector = SECTOR - self.offset % SECTOR;
        // A large read fails as a whole, so the first sector gets a try of its own.
        let outcome = (self.file.read_at(&mut buffer[start..], self.offset))
            .or_else(|_| self.file.read_at(&mut buffer[start..start + sector as usize], self.offset));
        buffer.truncate(start + outcome.as_ref().map_or(0, |count| *count));
        let (record, passed) = match outcome {
            Ok(0) => (Record::EndOfData, 0),
            Ok(count) => (Record::Data, count as u64),
            Err(cause) if cause.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) => {
                (Record::Unreadable(sector), sector)
            }
            Err(cause) => return Err(Error::io("read", &self.path, &cause).kind(Kind::Unavailable)),
        };
        self.offset += passed;
        Ok(record)
    }

    fn write(&mut self, blocks: &[u8]) -> Result<()> {
        self.file.write_all_at(blocks, self.offset).or_cannot("write", &self.path)?;
        self.offset += blocks.len() as u64;
        self.length = self.offset;
        Ok(())
    }

    fn room(&self) -> Room {
        self.capacity.map_or(Room::Plenty, |capacity| Room::Exactly(capacity.saturating_sub(self.offset)))
    }

    fn finish(self: Box<Self>) -> Result<()> {
        self.file.sync_all().or_cannot("write", &self.path)?;
        self.final_path.map_or(Ok(()), |path| durable::rename(&self.path, &path))
    }
}
