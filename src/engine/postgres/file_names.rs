//! The names that a server gives to its WAL segments and its config.

/// The config file that ALTER SYSTEM writes. The server reads it last, wherever the rest of its config is.
pub const AUTO_CONF: &str = "postgresql.auto.conf";

/// The name of a WAL segment's file.
pub fn file_name(timeline: u32, number: u64, segment_size: u64) -> String {
    let segments_per_4_gib = (1 << 32) / segment_size.clamp(1, 1 << 32);
    format!("{timeline:08X}{:08X}{:08X}", number / segments_per_4_gib, number % segments_per_4_gib)
}

/// The timeline in a segment's name. None if the name is not a segment's.
pub fn timeline_of(name: &str) -> Option<u32> {
    if name.len() != 24 || !name.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return None;
    }
    u32::from_str_radix(name.get(..8)?, 16).ok()
}

/// The segment number in a segment's name. None if the name is not a segment's.
pub fn number_of(name: &str, segment_size: u64) -> Option<u64> {
    // This also proves that the name has 24 ASCII digits, so it can be sliced.
    timeline_of(name)?;
    let high = u64::from(u32::from_str_radix(&name[8..16], 16).ok()?);
    let low = u64::from(u32::from_str_radix(&name[16..], 16).ok()?);
    Some(high * ((1 << 32) / segment_size) + low)
}
