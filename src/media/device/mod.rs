//! A loaded medium as a sequence of blocks and filemarks. The format above it is the same for every kind.

mod disk;

pub use disk::DiskFile;

use crate::error::Result;

/// What one read met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    Data,
    EndOfData,
    /// So many bytes could not be read. The next read goes on behind them.
    Unreadable(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Plenty,
    /// So many bytes are left of a set size.
    Exactly(u64),
}

pub trait Device: Send {
    /// The unit of writing and of positions. Reads may come in any size.
    fn block_size(&self) -> usize;

    /// The size of a medium that can be read at any offset. Such media have soft filemarks.
    fn length(&self) -> Option<u64>;

    fn position(&self) -> u64;

    fn seek(&mut self, block: u64) -> Result<()>;

    /// Appends what it reads to `buffer`.
    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<Record>;

    /// Writes whole blocks.
    fn write(&mut self, blocks: &[u8]) -> Result<()>;

    fn room(&self) -> Room;

    /// Returns once all that was written is safely on the medium.
    fn finish(self: Box<Self>) -> Result<()>;
}
