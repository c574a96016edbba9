//! A cartridge in a drive.
//!
//! The driver gives the same EIO for a blank tape, the end of the data and a bad block, and the same 0 for a
//! filemark and the end of the data. So each is settled by asking the drive where it is and where its data ends.

use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use tracing::{debug, debug_span};

use super::{Device, Record, Room};
use crate::error::{Error, Result};

const FIRST_READ_BUFFER: usize = 1 << 20;
const LARGEST_READ_BUFFER: usize = (8 << 20) - (128 << 10);
/// Bad blocks in a row after which the drive is taken to have stopped making progress.
const MOST_BAD_BLOCKS: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Seek(u64),
    EndOfData,
    ForwardFile,
    /// Returns once the drive's buffer is on the tape.
    Filemark,
    /// Like `Filemark`, but writes no mark. It also keeps the driver from adding one on closing.
    Flush,
    /// Makes the current position the end of the data.
    Erase,
    Eject,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    pub online: bool,
    pub write_protected: bool,
    pub wants_cleaning: bool,
}

/// The driver's calls, with its errors as they come.
pub trait Drive: Send {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(&mut self, block: &[u8]) -> io::Result<usize>;
    fn operate(&mut self, operation: Operation) -> io::Result<()>;
    fn tell(&mut self) -> io::Result<u64>;
    fn status(&mut self) -> io::Result<Status>;
    fn close(self: Box<Self>) -> io::Result<()>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Reading,
    Writing,
    /// After an error the cartridge may have been swapped, and the next write would land at its start.
    Failed,
}

pub struct Tape {
    /// None only after the drive has been closed.
    drive: Option<Box<dyn Drive>>,
    path: PathBuf,
    mode: Mode,
    position: u64,
    block_size: usize,
    /// The size of the last block read. The first one read is taken as the medium's.
    last_block_size: Option<usize>,
    read_buffer_size: usize,
    scratch: Vec<u8>,
    /// How many blocks in a row could not be read.
    bad_blocks: u32,
    /// Bytes written since the early warning.
    past_warning: Option<u64>,
}

fn has_errno(cause: &io::Error, errno: Errno) -> bool {
    cause.raw_os_error() == Some(errno.raw_os_error())
}

impl Tape {
    /// What may be written after the early warning, to finish an object and close the medium.
    pub const ALLOWANCE: u64 = 8 << 20;

    /// Rewinds. `block_size` serves until a block has been read.
    pub fn new(drive: Box<dyn Drive>, path: &Path, block_size: usize) -> Result<Self> {
        let mut tape = Self {
            drive: Some(drive),
            path: path.to_owned(),
            mode: Mode::Reading,
            position: 0,
            block_size,
            last_block_size: None,
            read_buffer_size: FIRST_READ_BUFFER,
            scratch: Vec::new(),
            bad_blocks: 0,
            past_warning: None,
        };
        tape.operate(Operation::Seek(0)).map_err(|cause| tape.fault("rewind", &cause))?;
        Ok(tape)
    }

    /// Rewinds, to write the cartridge anew in blocks of this size.
    pub fn start_afresh(&mut self, block_size: usize) -> Result<()> {
        self.block_size = block_size;
        self.last_block_size = Some(block_size);
        self.seek(0)
    }

    pub fn status(&mut self) -> Status {
        self.call(|drive| drive.status()).unwrap_or_default()
    }

    pub fn erase(&mut self) -> Result<()> {
        self.seek(0)?;
        self.write_step(|tape| tape.operate(Operation::Erase))
    }

    fn call<T>(&mut self, call: impl FnOnce(&mut dyn Drive) -> io::Result<T>) -> io::Result<T> {
        call(self.drive.as_deref_mut().ok_or(Errno::BADF)?)
    }

    fn operate(&mut self, operation: Operation) -> io::Result<()> {
        self.call(|drive| drive.operate(operation))
    }

    /// An error of the drive, which says nothing about what is on the tape.
    fn fault(&self, action: &str, cause: &io::Error) -> Error {
        Error::unavailable(format!(
            "the drive {} cannot {action} at block {}: {cause}",
            self.path.display(),
            self.position
        ))
        .hint("Look in the kernel log. `lastset drive test` checks the drive on a scratch cartridge.")
    }

    fn tell(&mut self) -> Result<u64> {
        self.call(|drive| drive.tell()).map_err(|cause| {
            self.fault("tell its position", &cause)
                .hint("If it never can, run as root once: mt -f DRIVE stsetoptions scsi2logical")
        })
    }

    /// Reads one block of any size: a buffer that is too small skips the block, and one that is too large is refused.
    fn read_block(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let mut has_grown = false;
        let mut block = std::mem::take(&mut self.scratch);
        loop {
            if block.len() != self.read_buffer_size {
                block = vec![0; self.read_buffer_size];
            }
            let outcome = self.call(|drive| drive.read(&mut block));
            match &outcome {
                Err(cause) if has_errno(cause, Errno::NOMEM) && self.read_buffer_size < LARGEST_READ_BUFFER => {
                    self.read_buffer_size = (self.read_buffer_size * 2).min(LARGEST_READ_BUFFER);
                    has_grown = true;
                    self.operate(Operation::Seek(self.position))?;
                }
                Err(cause)
                    if (has_errno(cause, Errno::BUSY) || has_errno(cause, Errno::INVAL))
                        && !has_grown
                        && self.read_buffer_size > 4096 =>
                {
                    self.read_buffer_size /= 2;
                }
                _ => {
                    buffer.extend_from_slice(&block[..outcome.as_ref().map_or(0, |count| *count)]);
                    self.scratch = block;
                    return outcome;
                }
            }
        }
    }

    /// Finds out why a read gave no data.
    fn classify_empty_read(&mut self, was_error: bool) -> Result<Record> {
        let at = self.position;
        let has_moved = self.tell()? == at + 1;
        if !has_moved {
            if self.seek_end()? <= at {
                return Ok(Record::EndOfData);
            }
            self.seek(at + 1)?;
        }
        self.position = at + 1;
        if has_moved && !was_error {
            return Ok(Record::Filemark);
        }
        self.bad_blocks += 1;
        debug!(drive = %self.path.display(), block = at, "a block cannot be read");
        if self.bad_blocks > MOST_BAD_BLOCKS {
            return Err(self.fault("read any more", &Errno::IO.into()));
        }
        Ok(Record::Unreadable(self.last_block_size.unwrap_or(self.block_size) as u64))
    }

    /// Runs a step of writing, at a position that the drive has just confirmed. No step follows a failed one.
    fn write_step(&mut self, step: impl FnOnce(&mut Self) -> io::Result<()>) -> Result<()> {
        let path = self.path.display().to_string();
        if std::mem::replace(&mut self.mode, Mode::Failed) == Mode::Failed {
            return Err(Error::failed(format!("nothing more is written to {path} after an error")));
        }
        let actual = self.tell()?;
        if actual != self.position {
            return Err(Error::failed(format!(
                "the tape in {path} is at block {actual}, not {}: it has been moved or swapped",
                self.position
            ))
            .hint("Nothing was written there. Make sure that no other program uses the drive, and run it again."));
        }
        step(self).map_err(|cause| {
            if has_errno(&cause, Errno::IO) || has_errno(&cause, Errno::NOSPC) {
                return Error::damaged(format!("write error in {path} at block {}: {cause}", self.position))
                    .hint("Run it again: it will take another cartridge. If that fails too, clean the drive.");
            }
            self.fault("write", &cause)
                .hint("Check the cartridge's write protection, and that the adapter takes block_size.")
        })?;
        self.mode = Mode::Writing;
        Ok(())
    }

    fn write_block(&mut self, block: &[u8]) -> io::Result<()> {
        let mut outcome = self.call(|drive| drive.write(block));
        // Past the early warning every other write is refused, unwritten. Twice in a row is the physical end.
        if outcome.as_ref().is_err_and(|cause| has_errno(cause, Errno::NOSPC)) {
            if self.past_warning.is_none() {
                debug!(drive = %self.path.display(), block = self.position, "the drive gave its early warning");
                self.past_warning = Some(0);
            }
            outcome = self.call(|drive| drive.write(block));
        }
        if outcome? != block.len() {
            return Err(Errno::IO.into());
        }
        self.position += 1;
        if let Some(bytes) = &mut self.past_warning {
            *bytes += block.len() as u64;
        }
        Ok(())
    }
}

impl Device for Tape {
    fn block_size(&self) -> usize {
        self.block_size
    }

    fn length(&self) -> Option<u64> {
        None
    }

    fn position(&self) -> u64 {
        self.position
    }

    fn seek(&mut self, block: u64) -> Result<()> {
        if block == self.position {
            return Ok(());
        }
        let outcome = self.operate(Operation::Seek(block));
        if outcome.is_ok() && self.tell()? == block {
            self.position = block;
            return Ok(());
        }
        if self.seek_end()? <= block {
            return Ok(());
        }
        Err(Error::damaged(format!("the drive {} cannot find block {block}", self.path.display())))
    }

    fn seek_end(&mut self) -> Result<u64> {
        self.operate(Operation::EndOfData).map_err(|cause| self.fault("find the end of the data", &cause))?;
        self.position = self.tell()?;
        Ok(self.position)
    }

    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<Record> {
        match self.read_block(buffer) {
            Ok(0) => self.classify_empty_read(false),
            Ok(size) => {
                if self.last_block_size.replace(size).is_none() {
                    self.block_size = size;
                }
                self.position += 1;
                self.bad_blocks = 0;
                Ok(Record::Data)
            }
            Err(cause) if has_errno(&cause, Errno::IO) => self.classify_empty_read(true),
            Err(cause) => Err(self.fault("read", &cause)),
        }
    }

    fn write(&mut self, blocks: &[u8]) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.write_step(|tape| {
            for block in blocks.chunks(tape.block_size) {
                tape.write_block(block)?;
            }
            Ok(())
        })
    }

    fn write_filemark(&mut self) -> Result<()> {
        self.write_step(|tape| tape.operate(Operation::Filemark))?;
        self.position += 1;
        Ok(())
    }

    fn skip_file(&mut self) -> Result<bool> {
        match self.operate(Operation::ForwardFile) {
            Ok(()) => self.position = self.tell()?,
            Err(cause) => {
                // The driver also fails when there is no further filemark, and then stops at the end of the data.
                let stopped = self.tell()?;
                if self.seek_end()? != stopped {
                    return Err(self.fault("find the next filemark", &cause));
                }
            }
        }
        Ok(true)
    }

    fn room(&self) -> Room {
        self.past_warning.map_or(Room::Plenty, |bytes| Room::Warned(Self::ALLOWANCE.saturating_sub(bytes)))
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        let _span = debug_span!("finish_medium", drive = %self.path.display(), blocks = self.position).entered();
        self.write_step(|tape| tape.operate(Operation::Flush))?;
        self.write_step(|tape| match tape.drive.take() {
            Some(drive) => drive.close(),
            None => Ok(()),
        })
    }
}

impl Drop for Tape {
    fn drop(&mut self) {
        // Closing after a write would add a filemark, on whichever cartridge is in the drive by then.
        if self.mode != Mode::Reading {
            let _ = self.operate(Operation::Flush);
        }
    }
}
