//! Microsoft Tape Format 1.00a: descriptor blocks, their streams, and filemarks. It knows nothing of backups.

mod block;
mod descriptors;
mod fields;
mod input;
mod output;
mod reader;
mod stream;

pub use block::{Block, Draft};
pub use descriptors::{LONGEST_FOLDER, directory, end_of_medium, end_of_set, file, start_of_set, tape, volume};
pub use input::Input;
pub use output::Output;
pub use reader::{Data, Entry, Reader};
pub use stream::StreamHeader;

/// The format logical block that we write: every descriptor starts on a multiple of it.
pub const FLB: u64 = 1024;

/// The four characters that name a block or a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id(pub [u8; 4]);

impl Id {
    pub const TAPE: Self = Self(*b"TAPE");
    pub const SSET: Self = Self(*b"SSET");
    pub const VOLB: Self = Self(*b"VOLB");
    pub const DIRB: Self = Self(*b"DIRB");
    pub const FILE: Self = Self(*b"FILE");
    pub const ESET: Self = Self(*b"ESET");
    pub const EOTM: Self = Self(*b"EOTM");
    pub const SFMB: Self = Self(*b"SFMB");

    pub const STAN: Self = Self(*b"STAN");
    pub const SPAD: Self = Self(*b"SPAD");

    /// Zeros pass the header checksum, so an id has to look like one too.
    fn read(bytes: &[u8]) -> Option<Self> {
        bytes.first_chunk().filter(|id| id.iter().all(u8::is_ascii_alphanumeric)).map(|id| Self(*id))
    }
}

impl std::fmt::Display for Id {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}
