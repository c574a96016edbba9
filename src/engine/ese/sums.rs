//! ESE's checksums.

use super::fields::u32_at;

const LANES: usize = 32;

/// The XOR of all 32-bit words, with zeros added to fill the last.
pub fn xor(bytes: &[u8]) -> u32 {
    let (words, tail) = bytes.as_chunks::<4>();
    let last = tail.iter().rev().fold(0, |word, byte| word << 8 | u32::from(*byte));
    words.iter().fold(last, |sum, word| sum ^ u32::from_le_bytes(*word))
}

/// Whether the first word of `block` is the XOR sum of the rest. Headers have this sum, as do pages in the old format.
pub fn has_plain_sum(block: &[u8]) -> bool {
    block.get(4..).is_some_and(|rest| u32_at(block, 0) == 0x89AB_CDEF ^ xor(rest))
}

/// The error-correcting sum of a block that belongs at `number`. `skip` leaves out the eight bytes that hold it.
pub fn correcting_sum(block: &[u8], number: u32, skip: bool) -> u64 {
    // A bit's position is its group's, its lane's and its place in the word, and each of those adds up by itself.
    // That takes one count of ones for a group, where the plain way takes one for every word.
    let mut lanes = [0u64; LANES];
    let mut odd_rows = 0;
    let is_odd = |word: u64| u64::from(word.count_ones() & 1);
    for (group, words) in (0..).zip(block.as_chunks::<8>().0.chunks(LANES)) {
        let mut across = 0;
        for (lane, word) in lanes.iter_mut().zip(words) {
            *lane ^= u64::from_le_bytes(*word);
            across ^= u64::from_le_bytes(*word);
        }
        odd_rows ^= group * LANES as u64 * is_odd(across);
    }
    if skip && let Some(stored_sum) = block.first_chunk() {
        lanes[0] ^= u64::from_le_bytes(*stored_sum);
    }
    let mut all = 0u64;
    for (row, lane) in (0..).zip(lanes) {
        all ^= lane;
        odd_rows ^= row * is_odd(lane);
    }
    let positions = (0..64).filter(|bit| all >> bit & 1 == 1).fold(odd_rows << 6, |sum, bit| sum ^ bit);
    let complement = if all.count_ones() & 1 == 0 { positions } else { positions ^ (8 * block.len() as u64 - 1) };
    complement << 48 | positions << 32 | u64::from(all as u32 ^ (all >> 32) as u32 ^ number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sums_give_their_check_values() {
        let mut sparse = [0; 8192];
        sparse[37] = 0x20;
        assert_eq!(
            [correcting_sum(&sparse[..4096], 1, true), correcting_sum(&sparse, 1, true)],
            [0x7ED2_012D_0000_2001, 0xFED2_012D_0000_2001]
        );
        let mut dense: Vec<u8> = (0..4096u32).map(|j| ((j * j + 3 * j + 1) % 251) as u8).collect();
        assert_eq!(
            [correcting_sum(&dense, 7, true), correcting_sum(&dense, 7, false)],
            [0x49A5_49A5_984A_4541, 0x364B_49B4_CC76_695D]
        );
        assert!(!has_plain_sum(&dense));
        dense[..4].copy_from_slice(&0x56D6_A1B4u32.to_le_bytes());
        assert!(has_plain_sum(&dense));
    }
}
