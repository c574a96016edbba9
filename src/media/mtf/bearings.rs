//! Where the next block of a medium has to be, going by the blocks so far.
//!
//! A sound header is not enough, since a `.bkf` stored inside this one is full of them. But such an archive
//! starts later than the set that holds it, so its logical addresses always fall short of its position.

use super::{Block, FLB, Id};

/// What the blocks so far say about where the next ones have to be.
pub struct Bearings {
    pub flb: u64,
    /// The offset that logical address 0 would have. It is below zero on a continuation medium.
    pub origin: Option<i128>,
    pub set_number: u16,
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
    pub fn vouches_for(&self, block: &Block, is_nested: bool, starts: &[u64]) -> bool {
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
