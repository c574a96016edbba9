//! Finds the next true block after damage.

use super::block::HEADER;
use super::input::Stop;
use super::{Block, Id, Reader};
use crate::error::Result;

const STEP: u64 = 512;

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
