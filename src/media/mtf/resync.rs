//! Finds the next true block after damage.
//!
//! A sound header is not enough, since a `.bkf` stored inside this one is full of them. But such an archive
//! starts later than the set that holds it, so its logical addresses always fall short of its position.

use super::block::HEADER;
use super::input::Stop;
use super::{Block, FLB, Id, Reader};
use crate::error::Result;

const STEP: u64 = 512;

/// What the blocks so far say about where the next ones have to be.
pub struct Bearings {
    pub flb: u64,
    /// The offset that logical address 0 would have. It is below zero on a continuation medium.
    origin: Option<i128>,
    set_number: u16,
    pub control_id: u32,
    /// Where the current tape file began.
    file_start: u64,
}

impl Default for Bearings {
    fn default() -> Self {
        Self { flb: FLB, origin: None, set_number: 0, control_id: 0, file_start: 0 }
    }
}

impl Bearings {
    pub fn pass_filemark(&mut self, offset: u64) {
        (self.file_start, self.origin) = (offset, None);
    }

    pub fn pass_block(&mut self, block: &Block) {
        match block.id {
            Id::TAPE if block.u16(84) == 512 => self.flb = 512,
            Id::SSET => self.set_number = block.u16(62),
            _ => {}
        }
        if block.id.is_within_set() {
            (self.origin, self.control_id) = (Some(self.origin_of(block)), block.control_id());
        } else if block.id.is_known_block() {
            self.origin = None;
        }
    }

    fn origin_of(&self, block: &Block) -> i128 {
        i128::from(block.offset) - i128::from(block.address()) * i128::from(self.flb)
    }

    /// `is_nested` once the label of another archive has been passed; `starts` are offsets where a set may begin.
    fn vouches_for(&self, block: &Block, is_nested: bool, starts: &[u64]) -> bool {
        let origin = self.origin_of(block);
        let begins_a_set = starts.iter().chain([&self.file_start]).any(|start| i128::from(*start) == origin);
        match block.id {
            Id::SFMB => block.address().checked_mul(block.u16(8).into()) == Some(block.offset),
            Id::SSET => begins_a_set,
            id if id.is_within_set() => {
                // An origin that has moved back means that a dump has dropped some blocks.
                let goes_on = self.origin.is_some_and(|known| origin == known || origin < known && !is_nested);
                goes_on && block.control_id() > self.control_id || begins_a_set && self.origin != Some(origin)
            }
            _ => false,
        }
    }
}

impl Reader<'_> {
    /// Moves to the next block that belongs here, or to a filemark or the end. Always moves on, if it can.
    pub fn resync(&mut self) -> Result<()> {
        let mut starts = self.input.file_starts.clone();
        // With no set open, the damage may have begun with the very block that opens one.
        starts.extend(self.block_start.is_none().then_some(self.offset()).filter(|_| self.bearings.origin.is_none()));
        let mut may_stay = self.block_start.take().is_some();
        let mut is_nested = false;
        // A later set that nothing vouches for, as in a dump with no filemarks. It counts only if nothing better follows.
        let mut fallback = None;
        self.remaining = 0;
        loop {
            let offset = self.offset();
            let bytes = self.input.peek(2 * HEADER)?;
            if bytes.is_empty() {
                if !matches!(self.input.stop(), Stop::Unreadable(_)) {
                    return fallback
                        .filter(|_| self.input.is_random_access())
                        .map_or(Ok(()), |offset| self.input.seek(offset));
                }
                self.input.pass_stop();
                may_stay = true;
                continue;
            }
            if let Some((id, _)) = Block::recognise(bytes).filter(|_| may_stay && offset.is_multiple_of(STEP)) {
                let block = Block { id, offset, bytes: bytes[..bytes.len().min(2 * HEADER)].to_vec() };
                if self.bearings.vouches_for(&block, is_nested, &starts) {
                    return Ok(());
                }
                fallback = fallback
                    .or((id == Id::SSET && !is_nested && block.u16(62) > self.bearings.set_number).then_some(offset));
                is_nested |= matches!(id, Id::TAPE | Id::SSET);
            }
            // Taken rather than skipped, so that a read error on the way is met and passed.
            self.input.take(STEP - offset % STEP)?;
            may_stay = true;
        }
    }

    /// Before a seek into the set whose logical `address` lies at `offset`, in case damage is the first thing there.
    pub fn expect_set(&mut self, offset: u64, address: u64) {
        self.bearings.origin = Some(i128::from(offset) - i128::from(address) * i128::from(self.bearings.flb));
        self.bearings.control_id = 0;
    }

    /// The control id of the last block of the set that was read.
    pub fn control_id(&self) -> u32 {
        self.bearings.control_id
    }
}
