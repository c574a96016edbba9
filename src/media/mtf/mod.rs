//! Microsoft Tape Format 1.00a: descriptor blocks, their streams, and filemarks. It knows nothing of backups.

mod addressing;
mod block;
mod descriptors;
mod fields;
mod info;
mod input;
pub mod offsets;
mod output;
pub mod parity;
mod reader;
mod repair;
mod resync;
mod stream;

pub use block::{Block, Draft};
pub use descriptors::{LONGEST_FOLDER, directory, end_of_medium, end_of_set, file, start_of_set, tape, volume};
pub use info::{CodePage, SetInfo, TapeInfo};
pub use input::{DeviceRef, Input, LARGEST_OFFSET};
pub use output::Output;
pub use reader::{Data, Entry, Reader};
pub use stream::StreamHeader;

use std::fmt;

/// The size of the format logical block (FLB) that we write. Every descriptor starts on a multiple of it.
pub const FLB: u64 = 1024;

/// The four characters that name a block or a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id(pub [u8; 4]);

impl Id {
    // Blocks: the label, the start of a set, a device, a folder, a file, the mark of a corrupt file, padding, the end
    // of a set, the end of a full medium, and a soft filemark.
    pub const TAPE: Self = Self(*b"TAPE");
    pub const SSET: Self = Self(*b"SSET");
    pub const VOLB: Self = Self(*b"VOLB");
    pub const DIRB: Self = Self(*b"DIRB");
    pub const FILE: Self = Self(*b"FILE");
    pub const CFIL: Self = Self(*b"CFIL");
    pub const ESPB: Self = Self(*b"ESPB");
    pub const ESET: Self = Self(*b"ESET");
    pub const EOTM: Self = Self(*b"EOTM");
    pub const SFMB: Self = Self(*b"SFMB");

    // Streams: file data, padding, an extent of a sparse file, a long path, a long file name, a checksum, and the mark
    // of a corrupt stream.
    pub const STAN: Self = Self(*b"STAN");
    pub const SPAD: Self = Self(*b"SPAD");
    pub const SPAR: Self = Self(*b"SPAR");
    pub const PNAM: Self = Self(*b"PNAM");
    pub const FNAM: Self = Self(*b"FNAM");
    pub const CSUM: Self = Self(*b"CSUM");
    pub const CRPT: Self = Self(*b"CRPT");

    /// Whether such a block has a logical address.
    pub fn is_within_set(self) -> bool {
        matches!(self, Self::SSET | Self::VOLB | Self::DIRB | Self::FILE | Self::CFIL | Self::ESPB)
    }

    pub fn is_known_block(self) -> bool {
        self.is_within_set() || matches!(self, Self::TAPE | Self::ESET | Self::EOTM | Self::SFMB)
    }

    /// Zeros pass the header checksum, so an id has to look like one too.
    fn read(bytes: &[u8]) -> Option<Self> {
        bytes.first_chunk().filter(|id| id.iter().all(u8::is_ascii_alphanumeric)).map(|id| Self(*id))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}
