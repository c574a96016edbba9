//! A loaded medium as a sequence of blocks and filemarks. The format above it is the same for every kind.

#[cfg(test)]
pub mod conformance;
mod disk;
#[cfg(test)]
pub mod fake;
#[cfg(any(test, fuzzing))]
pub mod memory;
mod st;
mod tape;

pub use disk::DiskFile;
pub use st::St;
pub use tape::{Drive, Operation, Tape};

use crate::error::Result;

/// What one read met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    Data,
    Filemark,
    EndOfData,
    /// This many bytes could not be read. The next read continues behind them.
    Unreadable(u64),
}

/// How much more can be written to a medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Plenty,
    /// The medium has a size limit, and this many bytes are left.
    Exactly(u64),
    /// The drive has given its early warning. This many more bytes may be written if they have to be.
    Warned(u64),
}

impl Room {
    pub fn less(self, bytes: u64) -> Self {
        match self {
            Self::Plenty => Self::Plenty,
            Self::Exactly(room) => Self::Exactly(room.saturating_sub(bytes)),
            Self::Warned(room) => Self::Warned(room.saturating_sub(bytes)),
        }
    }

    /// Whether there is enough room to start a set.
    pub fn suits_a_set(self) -> bool {
        matches!(self, Self::Plenty | Self::Exactly(24_576..))
    }
}

pub trait Device: Send {
    /// The unit of writing and of positions. Reads may come in any size.
    fn block_size(&self) -> usize;

    /// The size of a medium that can be read at any offset. Such media have soft filemarks.
    fn length(&self) -> Option<u64>;

    fn position(&self) -> u64;

    /// A seek beyond the data succeeds, and the next read reports the end of the data.
    fn seek(&mut self, block: u64) -> Result<()>;

    /// Moves to the end of the data, and returns that position.
    fn seek_end(&mut self) -> Result<u64>;

    /// Appends what it reads to `buffer`.
    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<Record>;

    /// Writes whole blocks. Whatever lay beyond them is gone.
    fn write(&mut self, blocks: &[u8]) -> Result<()>;

    /// Does nothing on a medium that has soft filemarks, which are ordinary blocks.
    fn write_filemark(&mut self) -> Result<()> {
        Ok(())
    }

    /// Winds on past the next filemark, or to the end of the data. Returns false on a medium with soft filemarks.
    fn skip_file(&mut self) -> Result<bool> {
        Ok(false)
    }

    fn room(&self) -> Room;

    /// Returns once all that was written is safely on the medium.
    fn finish(self: Box<Self>) -> Result<()>;
}
