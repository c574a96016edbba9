//! Sizes, spans, times and lists as people read and write them.

use std::ffi::OsStr;

use chrono::{Local, SubsecRound, TimeDelta};

use super::{Range, SetId, Timestamp};

pub fn size(bytes: u64) -> String {
    let mut value = bytes as f64;
    for unit in ["B", "KiB", "MiB", "GiB", "TiB"] {
        if value < 1023.5 {
            return if unit == "B" || value >= 99.95 {
                format!("{value:.0} {unit}")
            } else {
                format!("{value:.1} {unit}")
            };
        }
        value /= 1024.0;
    }
    format!("{value:.1} PiB")
}

/// The two largest units of a span, such as `1 d 4 h`.
pub fn duration(span: TimeDelta) -> String {
    let seconds = span.num_seconds().max(0);
    let two_units = |large: i64, unit: &str, small: i64, next: &str| match small {
        0 => format!("{large} {unit}"),
        _ => format!("{large} {unit} {small} {next}"),
    };
    match seconds {
        0..10 => format!("{:.1} s", span.as_seconds_f64().max(0.0)),
        10..60 => format!("{seconds} s"),
        60..3600 => two_units(seconds / 60, "min", seconds % 60, "s"),
        3600..86400 => two_units(seconds / 3600, "h", seconds % 3600 / 60, "min"),
        _ => two_units(seconds / 86400, "d", seconds % 86400 / 3600, "h"),
    }
}

/// Like [`duration`], for a number from JSON or the catalog, which may be anything.
pub fn seconds(seconds: f64) -> String {
    duration(TimeDelta::try_milliseconds((seconds * 1000.0) as i64).unwrap_or_default())
}

/// Lists the first few names, and says how many more there are.
pub fn few(names: &[String]) -> String {
    const MOST_SHOWN: usize = 4;
    let mut shown: Vec<String> = names.iter().take(MOST_SHOWN).cloned().collect();
    if names.len() > MOST_SHOWN {
        shown.push(format!("{} more", names.len() - MOST_SHOWN));
    }
    list(&shown)
}

pub fn time(time: Timestamp) -> String {
    time.with_timezone(&Local).format("%F %T").to_string()
}

pub fn time_with_zone(time: Timestamp) -> String {
    time.with_timezone(&Local).format("%F %T%.f %:z").to_string()
}

/// When a generation closed, rounded up so that typing it as a target takes that generation in.
pub fn closing_time(closed: Timestamp) -> String {
    time_with_zone(closed.checked_add_signed(TimeDelta::microseconds(999_999)).unwrap_or(closed).trunc_subsecs(0))
}

/// `generation 3` or `generations 3-4, 7`.
pub fn generations(ranges: &[Range]) -> String {
    let several = ranges.len() > 1 || ranges.iter().any(|range| range.first != range.last);
    let numbers: Vec<String> = ranges.iter().map(Range::to_string).collect();
    format!("generation{} {}", if several { "s" } else { "" }, numbers.join(", "))
}

/// `set 3` or `sets 3, 4 and 7`.
pub fn sets(numbers: &[SetId]) -> String {
    let numbers: Vec<String> = numbers.iter().map(ToString::to_string).collect();
    format!("set{} {}", if numbers.len() == 1 { "" } else { "s" }, list(&numbers))
}

pub fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

/// `a, b and c`.
pub fn list(names: &[impl AsRef<str>]) -> String {
    let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    match names.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => names.concat(),
    }
}

/// A word that a shell reads back unchanged, for commands that the operator may paste.
pub fn shell(word: impl AsRef<OsStr>) -> String {
    let word = word.as_ref().to_string_lossy();
    if !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "_-./:=+,@".contains(c)) {
        return word.into_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{parse_duration, parse_size};

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for text in ["10G", "10 GiB", "10g", "10gib", " 10240 M ", "10737418240"] {
            assert_eq!(parse_size(text), Ok(10 << 30), "{text}");
        }
        assert_eq!(parse_size("1.5 TB"), Ok(1_500_000_000_000));
        for text in ["", "G", "1,5G", "-1G", "10 Gigs", "99999999P"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!(
            [size(0), size(1536), size((1 << 20) - 1), size(200 << 20)],
            ["0 B", "1.5 KiB", "1.0 MiB", "200 MiB"]
        );
    }

    #[test]
    fn spans_go_both_ways() {
        assert_eq!(duration(parse_duration("1 Day 4h30m").unwrap()), "1 d 4 h");
        assert_eq!(duration(parse_duration("1.5h").unwrap()), "1 h 30 min");
        assert!(parse_duration("10").is_err());
    }

    #[test]
    fn shell_words_are_quoted() {
        assert_eq!(shell("a-b/c.db"), "a-b/c.db");
        assert_eq!(shell("it's $(x)"), r"'it'\''s $(x)'");
    }
}
