//! Descriptor blocks: a 52-byte header, fixed fields, then strings.

use super::fields::{checksum, date, field, utf16};
use super::offsets::header;
use super::{FLB, Id};
use crate::model::Timestamp;

pub const HEADER: usize = 52;
const CONTINUATION: u32 = 1;
const OS_UNIX: u8 = 28;
pub const STRINGS_SINGLE_BYTE: u8 = 1;
const STRINGS_UTF16: u8 = 2;

/// A block as it was read, up to its first stream.
#[derive(Clone, Debug)]
pub struct Block {
    pub id: Id,
    /// The offset of the block on its medium.
    pub offset: u64,
    pub bytes: Vec<u8>,
}

impl Block {
    /// The id and the offset of the first stream, if `bytes` begins with a sound header.
    pub fn recognise(bytes: &[u8]) -> Option<(Id, usize)> {
        let bytes = bytes.get(..HEADER).filter(|bytes| checksum(bytes) == 0)?;
        let length = usize::from(u16::from_le_bytes(field(bytes, header::FIRST_STREAM)));
        let id = Id::read(bytes)?;
        (id != Id::SPAD && length >= HEADER).then_some((id, length))
    }

    pub fn u16(&self, offset: usize) -> u16 {
        u16::from_le_bytes(field(&self.bytes, offset))
    }

    pub fn u32(&self, offset: usize) -> u32 {
        u32::from_le_bytes(field(&self.bytes, offset))
    }

    pub fn u64(&self, offset: usize) -> u64 {
        u64::from_le_bytes(field(&self.bytes, offset))
    }

    pub fn address(&self) -> u64 {
        self.u64(header::ADDRESS)
    }

    pub fn control_id(&self) -> u32 {
        self.u32(header::CONTROL_ID)
    }

    pub fn is_continuation(&self) -> bool {
        self.u32(header::ATTRIBUTES) & CONTINUATION != 0
    }
}

/// A block being put together. Its place in the set is filled in when it is written.
#[derive(Clone, Debug)]
pub struct Draft(Vec<u8>);

impl Draft {
    /// `size` is where the fixed fields end.
    pub fn new(id: Id, size: usize) -> Self {
        Self(vec![0; size])
            .put(header::ID, &id.0)
            .put(header::OS, &[OS_UNIX])
            .put(header::STRING_TYPE, &[STRINGS_UTF16])
    }

    pub fn put(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..offset + bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn date(self, offset: usize, time: Timestamp) -> Self {
        self.put(offset, &date(time))
    }

    /// Appends a string and points the address field at `offset` to it. A block may not outgrow one FLB, so
    /// a string that would is cut short.
    pub fn text(mut self, offset: usize, text: &str) -> Self {
        let start = self.0.len().next_multiple_of(2);
        let mut bytes = utf16(text);
        bytes.truncate((FLB as usize).saturating_sub(start + 32));
        self.0.resize(start, 0);
        self.0.extend_from_slice(&bytes);
        // This NUL is not part of the string, but the program `file` reads on until it meets one.
        self.0.extend_from_slice(&[0, 0]);
        self.put(offset, &(bytes.len() as u16).to_le_bytes()).put(offset + 2, &(start as u16).to_le_bytes())
    }

    pub fn continuation(self) -> Self {
        self.put(header::ATTRIBUTES, &CONTINUATION.to_le_bytes())
    }

    pub fn size(&self) -> u64 {
        self.0.len().next_multiple_of(4) as u64
    }

    /// Fills in the block's size, its place in the set and its checksum, and returns its bytes.
    pub fn encode(mut self, address: u64, control_id: u32) -> Vec<u8> {
        let size = self.size();
        self.0.resize(size as usize, 0);
        let draft = self
            .put(header::FIRST_STREAM, &(size as u16).to_le_bytes())
            .put(header::ADDRESS, &address.to_le_bytes())
            .put(header::CONTROL_ID, &control_id.to_le_bytes());
        let sum = checksum(&draft.0[..HEADER - 2]);
        draft.put(HEADER - 2, &sum.to_le_bytes()).0
    }
}
