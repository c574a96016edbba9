//! Encodes and decodes MTF's basic fields: numbers, checksums, dates and strings.

use chrono::{Datelike, Timelike};

use crate::model::Timestamp;

/// The bytes of a little-endian field; zeros where `bytes` is too short.
pub fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

/// The XOR of all 16-bit words. A good header, checksum included, gives zero.
pub fn checksum(bytes: &[u8]) -> u16 {
    bytes.as_chunks().0.iter().fold(0, |sum, word| sum ^ u16::from_le_bytes(*word))
}

/// A date is one big-endian number of 40 bits. Ours are in UTC.
pub fn date(time: Timestamp) -> [u8; 5] {
    let year = time.year().clamp(0, (1 << 14) - 1) as u32;
    let parts =
        [(year, 14), (time.month(), 4), (time.day(), 5), (time.hour(), 5), (time.minute(), 6), (time.second(), 6)];
    let packed = parts.into_iter().fold(0u64, |packed, (value, bits)| packed << bits | u64::from(value));
    field(&packed.to_be_bytes(), 3)
}

pub fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_match_the_specification() {
        assert_eq!(date("1996-12-31T20:07:30Z".parse().unwrap()), [0x1F, 0x33, 0x3F, 0x41, 0xDE]);
    }
}
