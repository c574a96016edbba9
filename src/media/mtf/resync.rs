//! Finds the next true block after damage.

use super::block::HEADER;
use super::input::Stop;
use super::offsets::sset;
use super::{Block, Id, Reader};
use crate::error::Result;

const STEP: u64 = 512;

impl Reader<'_> {
    /// Moves to the next block that belongs here, or to a filemark or the end. Always moves on, if it can.
    pub fn resync(&mut self) -> Result<()> {
        let mut starts = self.input.file_starts.clone();
        // With no set open, the damage may have begun with the very block that opens one.
        if self.block_start.is_none() && self.addressing.origin.is_none() {
            starts.push(self.offset());
        }
        // A block at the current offset counts only if the damage was met within a block. Otherwise it is the block
        // that could not be read.
        let mut may_stop_here = self.block_start.take().is_some();
        let mut is_nested = false;
        // A later set whose place cannot be confirmed, as in a dump with no filemarks. It counts only if nothing better
        // follows.
        let mut fallback = None;
        self.remaining = 0;
        loop {
            let offset = self.offset();
            let bytes = self.input.peek(2 * HEADER)?;
            if bytes.is_empty() {
                if !matches!(self.input.stop(), Stop::Unreadable(_)) {
                    return match fallback {
                        Some(offset) if self.input.is_random_access() => self.input.seek(offset),
                        _ => Ok(()),
                    };
                }
                self.input.pass_stop();
                may_stop_here = true;
                continue;
            }
            if may_stop_here
                && offset.is_multiple_of(STEP)
                && let Some((id, _)) = Block::recognise(bytes)
            {
                let block = Block { id, offset, bytes: bytes[..bytes.len().min(2 * HEADER)].to_vec() };
                if self.addressing.is_in_place(&block, is_nested, &starts) {
                    return Ok(());
                }
                let is_later_set = id == Id::SSET && !is_nested && block.u16(sset::NUMBER) > self.addressing.set_number;
                if is_later_set && fallback.is_none() {
                    fallback = Some(offset);
                }
                is_nested |= matches!(id, Id::TAPE | Id::SSET);
            }
            // The bytes are read rather than skipped, so that a read error on the way is met and passed.
            self.input.take(STEP - offset % STEP)?;
            may_stop_here = true;
        }
    }

    /// Tells the reader that the logical `address` of a set lies at `offset`. Call this before a seek into the set, so
    /// that `resync` works even if damage is the first thing there.
    pub fn expect_set(&mut self, offset: u64, address: u64) {
        self.addressing.origin = Some(i128::from(offset) - i128::from(address) * i128::from(self.addressing.flb));
        self.addressing.control_id = 0;
    }

    /// The control id of the last block of the set that was read.
    pub fn control_id(&self) -> u32 {
        self.addressing.control_id
    }
}
