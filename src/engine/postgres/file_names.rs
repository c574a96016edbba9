//! The names that a server gives to its WAL segments and its config.

pub fn file_name(timeline: u32, number: u64, segment_size: u64) -> String {
    let per_file = (1 << 32) / segment_size.clamp(1, 1 << 32);
    format!("{timeline:08X}{:08X}{:08X}", number / per_file, number % per_file)
}

/// The timeline in a segment's name.
pub fn timeline_of(name: &str) -> Option<u32> {
    u32::from_str_radix(name.get(..8).filter(|_| name.len() == 24 && name.bytes().all(|c| c.is_ascii_hexdigit()))?, 16)
        .ok()
}

/// The number in a segment's name.
pub fn number_of(name: &str, segment_size: u64) -> Option<u64> {
    let part = |digits: &str| u32::from_str_radix(digits, 16).ok().map(u64::from);
    timeline_of(name)?;
    Some(part(&name[8..16])? * ((1 << 32) / segment_size) + part(&name[16..])?)
}

/// The server reads it last, wherever the rest of its config is.
pub const AUTO: &str = "postgresql.auto.conf";
