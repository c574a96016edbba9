//! Lays what parity has restored over what a medium gives. The medium itself is never written to.

use std::collections::BTreeMap;

use super::parity::{Search, Table};
use crate::error::{Kind, Result};
use crate::media::device::Device;
use crate::model::Range;

/// The most restored bytes that are kept in memory.
const MOST_PATCHED: usize = 96 << 20;

#[derive(Default)]
pub struct Repairer {
    /// The restored bytes, by their offset on the medium.
    patches: BTreeMap<u64, Vec<u8>>,
    /// The ranges of offsets that have been checked against parity, merged.
    examined: Vec<Range>,
    /// Bytes that have been restored, and not yet reported.
    pub repaired: u64,
}

impl Repairer {
    /// Returns whether anything from `from` to `to` reads differently now. Leaves the device anywhere.
    pub fn repair(&mut self, device: &mut dyn Device, from: u64, to: u64) -> Result<bool> {
        if self.size() > MOST_PATCHED / 2 {
            self.forget_before(from.saturating_sub(1 << 20));
        }
        let repaired_before = self.repaired;
        while let Some(unexamined) = Range::new(from, to).without(&self.examined).first()
            && self.size() < MOST_PATCHED
        {
            let examined = match self.examine(device, unexamined.first) {
                // If a drive cannot even find the place, nothing can be repaired there.
                Err(error) if error.kind == Kind::Damaged => Range::new(unexamined.first, to),
                outcome => outcome?,
            };
            self.examined = Range::merge(self.examined.drain(..).chain([examined]));
        }
        Ok(self.repaired > repaired_before)
    }

    fn forget_before(&mut self, offset: u64) {
        self.patches = self.patches.split_off(&offset);
        let kept = Range::new(offset, u64::MAX - 1);
        self.examined = self.examined.iter().filter_map(|range| range.intersect(kept)).collect();
    }

    /// Repairs the parity group that covers `at`, if there is one. Returns the range that is settled now, which
    /// includes `at`.
    fn examine(&mut self, device: &mut dyn Device, at: u64) -> Result<Range> {
        match Table::find(device, at)? {
            Search::NoGroupBefore(end) => Ok(Range::new(at, end - 1)),
            Search::Found(table) if table.start > at => Ok(Range::new(at, table.start - 1)),
            Search::Found(table) => {
                for (offset, bytes) in table.patches(device)?.unwrap_or_default() {
                    self.repaired += bytes.len() as u64;
                    self.patches.insert(offset, bytes);
                }
                Ok(Range::new(table.start, table.next_group_start() - 1))
            }
        }
    }

    fn size(&self) -> usize {
        self.patches.values().map(Vec::len).sum()
    }

    fn overlapping(&self, at: u64, length: u64) -> impl Iterator<Item = (&u64, &Vec<u8>)> {
        self.patches.range(..at + length).rev().take_while(move |(start, patch)| **start + patch.len() as u64 > at)
    }

    pub fn covers_any(&self, at: u64, length: u64) -> bool {
        self.overlapping(at, length).next().is_some()
    }

    /// Overwrites the damaged parts of `bytes`, which were read at offset `at`.
    pub fn apply(&self, at: u64, bytes: &mut [u8]) {
        for (start, patch) in self.overlapping(at, bytes.len() as u64) {
            let patch = &patch[at.saturating_sub(*start) as usize..];
            let bytes = &mut bytes[start.saturating_sub(at) as usize..];
            let count = patch.len().min(bytes.len());
            bytes[..count].copy_from_slice(&patch[..count]);
        }
    }
}
