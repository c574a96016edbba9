//! Lays what parity has restored over what a medium gives. The medium itself is never written to.

use std::collections::BTreeMap;

use super::parity::Table;
use crate::error::{Kind, Result};
use crate::media::device::Device;
use crate::model::Range;

const MOST_PATCHED: usize = 96 << 20;

#[derive(Default)]
pub struct Mender {
    patches: BTreeMap<u64, Vec<u8>>,
    /// Offsets for which parity has had its say, merged.
    examined: Vec<Range>,
    /// Bytes that have been restored, and not yet reported.
    pub repaired: u64,
}

impl Mender {
    /// Returns whether anything from `from` to `to` reads differently now. Leaves the device anywhere.
    pub fn mend(&mut self, device: &mut dyn Device, from: u64, to: u64) -> Result<bool> {
        if self.size() > MOST_PATCHED / 2 {
            let behind = from.saturating_sub(1 << 20);
            self.patches = self.patches.split_off(&behind);
            self.examined =
                self.examined.iter().filter_map(|range| range.intersect(Range::new(behind, u64::MAX - 1))).collect();
        }
        let before = self.repaired;
        while let Some(open) =
            Range::new(from, to).without(&self.examined).first().filter(|_| self.size() < MOST_PATCHED)
        {
            let done = match self.examine(device, open.first) {
                // A drive that cannot even find the place has nothing to offer there.
                Err(error) if error.kind == Kind::Damaged => Range::new(open.first, to),
                outcome => outcome?,
            };
            self.examined = Range::merge(self.examined.drain(..).chain([done]));
        }
        Ok(self.repaired > before)
    }

    /// Returns what that has settled, which includes `at`.
    fn examine(&mut self, device: &mut dyn Device, at: u64) -> Result<Range> {
        match Table::find(device, at)? {
            Err(end) => Ok(Range::new(at, end - 1)),
            Ok(table) if table.start > at => Ok(Range::new(at, table.start - 1)),
            Ok(table) => {
                for (offset, bytes) in table.patches(device)?.unwrap_or_default() {
                    self.repaired += bytes.len() as u64;
                    self.patches.insert(offset, bytes);
                }
                Ok(Range::new(table.start, table.next() - 1))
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

    /// `bytes` were read at offset `at`.
    pub fn apply(&self, at: u64, bytes: &mut [u8]) {
        for (start, patch) in self.overlapping(at, bytes.len() as u64) {
            let (patch, bytes) =
                (&patch[at.saturating_sub(*start) as usize..], &mut bytes[start.saturating_sub(at) as usize..]);
            let count = patch.len().min(bytes.len());
            bytes[..count].copy_from_slice(&patch[..count]);
        }
    }
}
