//! Where the next block of a medium has to be, going by the blocks so far.
//!
//! A sound header is not enough, since a `.bkf` stored inside this one is full of them. But such an archive
//! starts later than the set that holds it, so its logical addresses always fall short of its position.

use super::offsets::{header, sset, tape};
use super::{Block, FLB, Id};

/// What the blocks so far say about where the next ones have to be.
pub struct Addressing {
    /// The size of the medium's format logical block, which is the unit of logical addresses.
    pub flb: u64,
    /// The offset that logical address 0 would have. It is below zero on a continuation medium.
    pub origin: Option<i128>,
    pub set_number: u16,
    pub control_id: u32,
    /// Where the current tape file began.
    file_start: u64,
}

impl Default for Addressing {
    fn default() -> Self {
        Self { flb: FLB, origin: None, set_number: 0, control_id: 0, file_start: 0 }
    }
}

impl Addressing {
    pub fn pass_filemark(&mut self, offset: u64) {
        self.file_start = offset;
        self.origin = None;
    }

    pub fn pass_block(&mut self, block: &Block) {
        match block.id {
            Id::TAPE if block.u16(tape::FLB_SIZE) == 512 => self.flb = 512,
            Id::SSET => self.set_number = block.u16(sset::NUMBER),
            _ => {}
        }
        if block.id.is_within_set() {
            self.origin = Some(self.origin_of(block));
            self.control_id = block.control_id();
        } else if block.id.is_known_block() {
            self.origin = None;
        }
    }

    fn origin_of(&self, block: &Block) -> i128 {
        i128::from(block.offset) - i128::from(block.address()) * i128::from(self.flb)
    }

    /// Whether `block` belongs where it was found. `is_nested` says that the label of another archive has been passed,
    /// and `starts` are offsets at which a set may begin.
    pub fn is_in_place(&self, block: &Block, is_nested: bool, starts: &[u64]) -> bool {
        let origin = self.origin_of(block);
        let begins_a_set = starts.iter().chain([&self.file_start]).any(|start| i128::from(*start) == origin);
        match block.id {
            Id::SFMB => block.address().checked_mul(block.u16(header::FIRST_STREAM).into()) == Some(block.offset),
            Id::SSET => begins_a_set,
            id if id.is_within_set() => {
                // An origin that has moved back means that a dump has dropped some blocks.
                let fits_origin = self.origin.is_some_and(|known| origin == known || (origin < known && !is_nested));
                let continues_set = fits_origin && block.control_id() > self.control_id;
                let is_in_new_set = begins_a_set && self.origin != Some(origin);
                continues_set || is_in_new_set
            }
            _ => false,
        }
    }
}
