//! Data pages and their checksums.
//!
//! `benches/pages.rs` includes this file by its path, so it imports nothing.

pub const SIZE: usize = 8192;
/// The endings of a relation's files, in the order in which the WAL numbers its forks.
pub const FORKS: [&str; 4] = ["", "fsm", "vm", "init"];

/// A page as the WAL names it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageId {
    pub tablespace: u32,
    /// 0 for a relation that all databases share.
    pub database: u32,
    pub relation: u32,
    pub fork: u8,
    /// The block number, which counts from the start of the relation, across its files.
    pub block: u32,
}

impl PageId {
    /// Whether the page is in a free space map or a visibility map. Those hold no rows, and the server does without
    /// them.
    pub fn is_in_a_map(self) -> bool {
        matches!(FORKS.get(usize::from(self.fork)), Some(&"fsm" | &"vm"))
    }
}

/// The position in the WAL at which the page was last changed.
pub fn lsn(page: &[u8; SIZE]) -> u64 {
    let words = page.as_chunks::<4>().0;
    u64::from(u32::from_ne_bytes(words[0])) << 32 | u64::from(u32::from_ne_bytes(words[1]))
}

/// PostgreSQL sums a page in 32 columns, which start from these values.
const SEEDS: [u32; 32] = [
    0x5B1F36E9, 0xB8525960, 0x02AB50AA, 0x1DE66D2A, 0x79FF467A, 0x9BB9F8A3, 0x217E7CD2, 0x83E13D2C, 0xF8D4474F,
    0xE39EB970, 0x42C6AE16, 0x993216FA, 0x7B093B5D, 0x98DAFF3C, 0xF718902A, 0x0B1C9CDB, 0xE58F764B, 0x187636BC,
    0x5D7B3BB1, 0xE73DE7DE, 0x92BEC979, 0xCCA6C0B2, 0x304A0979, 0x85AA43D4, 0x783125BB, 0x6CA8EAA2, 0xE407EAC6,
    0x4B5CFC3E, 0x9FBF8C76, 0x15CA20BE, 0xF2CA9FD3, 0x959BD756,
];
const ROW: usize = 4 * SEEDS.len();

fn mix(sums: &mut [u32; 32], row: &[u8; ROW]) {
    for (sum, word) in sums.iter_mut().zip(row.as_chunks::<4>().0) {
        let mixed = *sum ^ u32::from_ne_bytes(*word);
        *sum = mixed.wrapping_mul(16_777_619) ^ (mixed >> 17);
    }
}

fn checksum(page: &[u8; SIZE], block: u32) -> u16 {
    let rows = page.as_chunks::<ROW>().0;
    let mut first = rows[0];
    // The page's own checksum counts as zero, and two rows of zeros follow the page.
    first[8..10].fill(0);
    let mut sums = SEEDS;
    for row in [&first].into_iter().chain(&rows[1..]).chain(&[[0; ROW]; 2]) {
        mix(&mut sums, row);
    }
    (sums.into_iter().fold(block, |all, sum| all ^ sum) % 65535 + 1) as u16
}

/// Checks a page. `block` counts from the start of the relation, across its files. With checksums off, only the header
/// can be judged.
pub fn is_sound(page: &[u8; SIZE], block: u32, has_checksums: bool) -> bool {
    let field = |offset: usize| u16::from_ne_bytes([page[offset], page[offset + 1]]);
    let lower = field(12);
    let upper = field(14);
    let special = field(16);
    if upper == 0 {
        // A new page has no header yet, and has to be all zeros.
        return page.iter().all(|byte| *byte == 0);
    }
    if has_checksums {
        return field(8) == checksum(page, block);
    }
    lower <= upper && upper <= special && usize::from(special) <= SIZE
}
