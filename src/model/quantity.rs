//! Sizes and spans of time as people type them.

use crate::error::Result;
use chrono::TimeDelta;

fn leading_number(text: &str) -> Option<(f64, &str)> {
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    Some((digits.parse().ok()?, rest))
}

/// `10G`, `10 GiB` and `10g` are powers of 1024; `10 GB` is a power of 1000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || format!("`{text}` is not a size like 500M, \"10 GiB\" or \"1.5 TB\"");
    let (value, unit) = leading_number(text.trim()).ok_or_else(wrong)?;
    let unit = unit.trim().to_lowercase();
    if matches!(unit.as_str(), "" | "b" | "bytes") {
        return Ok(value as u64);
    }
    let (power, rest) = (1..)
        .zip("kmgtp".chars())
        .find_map(|(power, letter)| Some((power, unit.strip_prefix(letter)?)))
        .ok_or_else(wrong)?;
    let base: f64 = match rest {
        "" | "i" | "ib" => 1024.0,
        "b" => 1000.0,
        _ => return Err(wrong()),
    };
    Some(value * base.powi(power)).filter(|bytes| *bytes < 2f64.powi(62)).map(|bytes| bytes as u64).ok_or_else(wrong)
}

/// Reads `90s`, `1h30m` or `2 weeks`.
pub fn parse_duration(text: &str) -> Result<TimeDelta, String> {
    let wrong = || format!("`{text}` is not a length of time like \"90s\", \"15 min\", \"2 hours\" or \"7 days\"");
    let lower = text.to_lowercase();
    let (mut rest, mut seconds) = (lower.trim(), 0.0);
    loop {
        let (value, after) = leading_number(rest).ok_or_else(wrong)?;
        let after = after.trim_start();
        let (unit, after) = after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        seconds += value
            * match unit {
                "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
                "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
                "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
                "d" | "day" | "days" => 86400.0,
                "w" | "week" | "weeks" => 604800.0,
                "month" | "months" => 30.0 * 86400.0,
                "y" | "year" | "years" => 365.0 * 86400.0,
                _ => return Err(wrong()),
            };
        rest = after.trim_start();
        if rest.is_empty() {
            return (seconds < 1e11).then(|| TimeDelta::milliseconds((seconds * 1000.0) as i64)).ok_or_else(wrong);
        }
    }
}
