//! The header of a stream. Streams follow a descriptor block, and hold its data.

use super::Id;
use super::fields::{checksum, field};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamHeader {
    pub id: Id,
    pub system_attributes: u16,
    pub media_attributes: u16,
    pub length: u64,
}

impl StreamHeader {
    pub const SIZE: usize = 22;
    /// The rest of a stream from the medium before.
    pub const CONTINUE: u16 = 1;
    /// One of several segments.
    pub const VARIABLE: u16 = 2;
    /// The last of those segments.
    pub const VARIABLE_END: u16 = 4;
    pub const ENCRYPTED: u16 = 8;
    pub const COMPRESSED: u16 = 16;
    /// A CSUM stream follows.
    pub const SUMMED: u16 = 32;

    pub fn has(&self, attribute: u16) -> bool {
        self.media_attributes & attribute != 0
    }

    pub fn is_sparse(&self) -> bool {
        self.system_attributes & 8 != 0
    }

    pub fn new(id: Id, length: u64) -> Self {
        Self { id, system_attributes: 0, media_attributes: 0, length }
    }

    pub fn is_continuation(&self) -> bool {
        self.has(Self::CONTINUE)
    }

    pub fn read(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..Self::SIZE).filter(|bytes| checksum(bytes) == 0)?;
        Some(Self {
            id: Id::read(bytes)?,
            system_attributes: u16::from_le_bytes(field(bytes, 4)),
            media_attributes: u16::from_le_bytes(field(bytes, 6)),
            length: u64::from_le_bytes(field(bytes, 8)),
        })
    }

    pub fn bytes(&self) -> [u8; Self::SIZE] {
        let mut bytes = [0; Self::SIZE];
        bytes[..4].copy_from_slice(&self.id.0);
        bytes[4..6].copy_from_slice(&self.system_attributes.to_le_bytes());
        bytes[6..8].copy_from_slice(&self.media_attributes.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.length.to_le_bytes());
        let sum = checksum(&bytes);
        bytes[20..].copy_from_slice(&sum.to_le_bytes());
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pad_header_matches_one_that_sql_server_wrote() {
        let expected = *b"SPAD\0\0\0\0\x26\x03\0\0\0\0\0\0\0\0\0\0\x34\x17";
        assert_eq!(StreamHeader::new(Id::SPAD, 806).bytes(), expected);
        assert_eq!(StreamHeader::read(&expected), Some(StreamHeader::new(Id::SPAD, 806)));
        assert_eq!(StreamHeader::read(&[0; 22]), None);
    }
}
