//! A file's bytes as a medium, for tests and fuzzing.

use super::{Device, Record, Room};
use crate::error::{Error, Result};

pub struct Memory {
    bytes: Vec<u8>,
    offset: usize,
}

impl Memory {
    pub fn holding(bytes: &[u8]) -> Box<dyn Device> {
        Box::new(Self { bytes: bytes.to_vec(), offset: 0 })
    }
}

impl Device for Memory {
    fn block_size(&self) -> usize {
        1024
    }

    fn length(&self) -> Option<u64> {
        Some(self.bytes.len() as u64)
    }

    fn position(&self) -> u64 {
        self.offset as u64 / 1024
    }

    fn seek(&mut self, block: u64) -> Result<()> {
        self.offset = (block as usize).saturating_mul(1024);
        Ok(())
    }

    fn seek_end(&mut self) -> Result<u64> {
        self.offset = self.bytes.len();
        Ok(self.position())
    }

    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<Record> {
        let rest = self.bytes.get(self.offset..).unwrap_or_default();
        // An odd size, so that headers fall across reads.
        let count = rest.len().min(3000);
        buffer.extend_from_slice(&rest[..count]);
        self.offset += count;
        Ok(if count == 0 { Record::EndOfData } else { Record::Data })
    }

    fn write(&mut self, _blocks: &[u8]) -> Result<()> {
        Err(Error::failed("this medium is read-only"))
    }

    fn room(&self) -> Room {
        Room::Exactly(0)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}
