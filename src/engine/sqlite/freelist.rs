//! `zero_deleted_pages`: blanks the pages on the freelist as they go by.
//!
//! The freelist is a chain of trunk pages, each listing leaves, and a leaf may come before its trunk. So a first
//! pass saves whatever could be a trunk to a sparse scratch file, where the chain can be followed.

use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::snapshot::{Snapshot, corrupt};
use crate::error::{IoContext, Result};
use crate::model::Monitor;

#[derive(Default)]
pub struct FreePages {
    /// One bit a page.
    leaves: Vec<u8>,
    /// How many bytes of each trunk are the list itself.
    trunks: BTreeMap<u32, usize>,
}

fn word(bytes: &[u8], index: usize) -> u32 {
    bytes.as_chunks().0.get(index).map_or(0, |word| u32::from_be_bytes(*word))
}

impl FreePages {
    pub fn find(snapshot: &Snapshot, scratch: &Path, monitor: &dyn Monitor) -> Result<Self> {
        let (mut trunk, announced) = (word(&snapshot.first_page, 8), word(&snapshot.first_page, 9));
        if announced == 0 {
            return Ok(Self::default());
        }
        let (size, page_count) = (snapshot.page_size(), snapshot.page_count);
        let offset = |number: u32| u64::from(number) * size as u64;
        let list_length = |page: &[u8]| Some(8 + 4 * word(page, 1) as usize).filter(|length| *length <= size);
        let file = tempfile::tempfile_in(scratch).or_cannot("create a scratch file in", scratch)?;
        file.set_len(offset(page_count) + size as u64).or_cannot("write a scratch file in", scratch)?;
        snapshot.pages(monitor, |number, page| match list_length(page) {
            Some(length) if word(page, 0) <= page_count && page[..8] != [0; 8] => {
                file.write_all_at(&page[..length], offset(number)).or_cannot("write a scratch file in", scratch)
            }
            _ => Ok(()),
        })?;

        let broken = |number: u32| corrupt(&snapshot.path, &format!("the freelist is broken at page {number}"));
        let mut free = Self { leaves: vec![0; page_count as usize / 8 + 1], trunks: BTreeMap::new() };
        let (mut page, mut found) = (vec![0; size], 0);
        while trunk != 0 {
            file.read_exact_at(&mut page, offset(trunk)).map_err(|_| broken(trunk))?;
            let length =
                list_length(&page).filter(|_| !free.trunks.contains_key(&trunk)).ok_or_else(|| broken(trunk))?;
            free.trunks.insert(trunk, length);
            for leaf in (2..length / 4).map(|index| word(&page, index)) {
                *free.leaves.get_mut(leaf as usize / 8).ok_or_else(|| broken(trunk))? |= 1 << (leaf % 8);
            }
            found += length / 4 - 1;
            trunk = word(&page, 0);
        }
        if found == announced as usize { Ok(free) } else { Err(broken(1)) }
    }

    pub fn blank(&self, number: u32, page: &mut [u8]) {
        if self.leaves.get(number as usize / 8).is_some_and(|bits| bits >> (number % 8) & 1 == 1) {
            page.fill(0);
        } else if let Some(length) = self.trunks.get(&number) {
            page[*length..].fill(0);
        }
    }
}
