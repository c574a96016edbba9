//! Sizes and spans of time as people type them.

use chrono::TimeDelta;

use crate::error::Result;

/// The number that a text begins with, and the rest of the text.
fn leading_number(text: &str) -> Option<(f64, &str)> {
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    Some((digits.parse().ok()?, rest))
}

/// `10G`, `10 GiB` and `10g` are powers of 1024; `10 GB` is a power of 1000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let invalid = || format!("`{text}` is not a size like 500M, \"10 GiB\" or \"1.5 TB\"");
    let (value, unit) = leading_number(text.trim()).ok_or_else(invalid)?;
    let unit = unit.trim().to_lowercase();
    if matches!(unit.as_str(), "" | "b" | "bytes") {
        return Ok(value as u64);
    }
    let (power, rest) = (1..)
        .zip("kmgtp".chars())
        .find_map(|(power, letter)| Some((power, unit.strip_prefix(letter)?)))
        .ok_or_else(invalid)?;
    let base: f64 = match rest {
        "" | "i" | "ib" => 1024.0,
        "b" => 1000.0,
        _ => return Err(invalid()),
    };
    let bytes = value * base.powi(power);
    if bytes < 2f64.powi(62) { Ok(bytes as u64) } else { Err(invalid()) }
}

/// Reads `90s`, `1h30m` or `2 weeks`.
pub fn parse_duration(text: &str) -> Result<TimeDelta, String> {
    let invalid = || format!("`{text}` is not a length of time like \"90s\", \"15 min\", \"2 hours\" or \"7 days\"");
    let lower = text.to_lowercase();
    let mut rest = lower.trim();
    let mut seconds = 0.0;
    loop {
        let (value, after) = leading_number(rest).ok_or_else(invalid)?;
        let after = after.trim_start();
        let (unit, after) = after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        seconds += value * seconds_in(unit).ok_or_else(invalid)?;
        rest = after.trim_start();
        if rest.is_empty() {
            break;
        }
    }
    if seconds < 1e11 { Ok(TimeDelta::milliseconds((seconds * 1000.0).round() as i64)) } else { Err(invalid()) }
}

fn seconds_in(unit: &str) -> Option<f64> {
    match unit {
        "ms" | "millisecond" | "milliseconds" => Some(0.001),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1.0),
        "m" | "min" | "mins" | "minute" | "minutes" => Some(60.0),
        "h" | "hr" | "hrs" | "hour" | "hours" => Some(3600.0),
        "d" | "day" | "days" => Some(86400.0),
        "w" | "week" | "weeks" => Some(604800.0),
        "month" | "months" => Some(30.0 * 86400.0),
        "y" | "year" | "years" => Some(365.0 * 86400.0),
        _ => None,
    }
}
