//! `zero_deleted_pages`: blanks the pages on the freelist as they go by.
//!
//! The freelist is a chain of trunk pages, each listing leaves, and a leaf may come before its trunk. So a first
//! pass saves whatever could be a trunk to a sparse scratch file, where the chain can be followed.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::snapshot::{Snapshot, corrupt};
use crate::error::{IoContext, Result};
use crate::model::Monitor;

#[derive(Default)]
pub struct FreePages {
    /// A bit for each page of the database, which is set for the leaves of the freelist.
    leaves: Vec<u8>,
    /// How many bytes of each trunk are the list itself.
    trunks: BTreeMap<u32, usize>,
}

fn word(bytes: &[u8], index: usize) -> u32 {
    bytes.as_chunks().0.get(index).map_or(0, |word| u32::from_be_bytes(*word))
}

/// How many bytes of a trunk page its list takes. None if the list would not fit, so that the page is no trunk.
fn list_length(page: &[u8], page_size: usize) -> Option<usize> {
    let length = 8 + 4 * word(page, 1) as usize;
    (length <= page_size).then_some(length)
}

fn scratch_offset(number: u32, page_size: usize) -> u64 {
    u64::from(number) * page_size as u64
}

/// Writes the list of each page that could be a trunk to a sparse file in the folder `scratch`.
fn save_possible_trunks(snapshot: &Snapshot, scratch: &Path, monitor: &dyn Monitor) -> Result<File> {
    let page_size = snapshot.page_size();
    let file = tempfile::tempfile_in(scratch).or_cannot("create a scratch file in", scratch)?;
    let file_size = scratch_offset(snapshot.page_count, page_size) + page_size as u64;
    file.set_len(file_size).or_cannot("write a scratch file in", scratch)?;
    snapshot.pages(monitor, |number, page| {
        if let Some(length) = list_length(page, page_size)
            && word(page, 0) <= snapshot.page_count
            && page[..8] != [0; 8]
        {
            let offset = scratch_offset(number, page_size);
            file.write_all_at(&page[..length], offset).or_cannot("write a scratch file in", scratch)?;
        }
        Ok(())
    })?;
    Ok(file)
}

impl FreePages {
    pub fn find(snapshot: &Snapshot, scratch: &Path, monitor: &dyn Monitor) -> Result<Self> {
        let mut trunk = word(&snapshot.first_page, 8);
        let stated_count = word(&snapshot.first_page, 9);
        if stated_count == 0 {
            return Ok(Self::default());
        }
        let file = save_possible_trunks(snapshot, scratch, monitor)?;

        let broken = |number: u32| corrupt(&snapshot.path, &format!("the freelist is broken at page {number}"));
        let page_size = snapshot.page_size();
        let mut free = Self { leaves: vec![0; snapshot.page_count as usize / 8 + 1], trunks: BTreeMap::new() };
        let mut page = vec![0; page_size];
        let mut count = 0;
        while trunk != 0 {
            file.read_exact_at(&mut page, scratch_offset(trunk, page_size)).map_err(|_| broken(trunk))?;
            let length = list_length(&page, page_size).ok_or_else(|| broken(trunk))?;
            if free.trunks.contains_key(&trunk) {
                return Err(broken(trunk));
            }
            free.trunks.insert(trunk, length);
            for leaf in (2..length / 4).map(|index| word(&page, index)) {
                let bits = free.leaves.get_mut(leaf as usize / 8).ok_or_else(|| broken(trunk))?;
                *bits |= 1 << (leaf % 8);
            }
            // The trunk counts as a free page too.
            count += length / 4 - 1;
            trunk = word(&page, 0);
        }
        if count == stated_count as usize { Ok(free) } else { Err(broken(1)) }
    }

    pub fn blank(&self, number: u32, page: &mut [u8]) {
        if self.leaves.get(number as usize / 8).is_some_and(|bits| bits >> (number % 8) & 1 == 1) {
            page.fill(0);
        } else if let Some(length) = self.trunks.get(&number) {
            page[*length..].fill(0);
        }
    }
}
