//! Times as people type them. A text that can be read in two ways is refused, and the error gives both readings.

use chrono::{
    DateTime, Datelike, FixedOffset, Local, MappedLocalTime, Month, NaiveDate, NaiveDateTime, NaiveTime, SubsecRound,
    TimeDelta, TimeZone, Utc, Weekday,
};

use super::quantity::parse_duration;
use crate::error::{Error, Result};

pub type Timestamp = DateTime<Utc>;

/// The present, to the microsecond, which is what the catalog keeps.
pub fn now() -> Timestamp {
    Utc::now().trunc_subsecs(6)
}

/// Any time after this one is from a wrong clock, and not just from one that has been set back a little.
pub fn near_future() -> Timestamp {
    now() + TimeDelta::minutes(10)
}

const EXAMPLES: &str = "Write a time like \"2026-03-04 14:30\", \"2026-03-04T14:30:00+01:00\", \"yesterday 18:00\" \
                        or \"2 hours ago\". A target can also be latest, gen:N or set:N.";

pub fn parse_local_time(text: &str) -> Result<Timestamp> {
    // The C library and chrono both silently use UTC if TZ names a zone that does not exist.
    let is_unknown = |zone: &String| {
        zone.contains('/')
            && zone.starts_with(char::is_alphabetic)
            && !zone.contains(',')
            && zone.parse::<chrono_tz::Tz>().is_err()
    };
    if let Some(zone) = std::env::var("TZ").ok().filter(is_unknown) {
        return Err(Error::usage(format!("TZ is `{zone}`, which is no time zone")).hint("Correct it or unset it."));
    }
    parse_time(text, now(), &Local)
}

/// Reads `text` in the zone that it names, or else in `local`.
fn parse_time<Z: TimeZone>(text: &str, now: Timestamp, local: &Z) -> Result<Timestamp> {
    let lower = text.trim().to_lowercase();
    if lower == "now" {
        return Ok(now);
    }
    if let Some(span) = lower.strip_suffix(" ago") {
        let span = parse_duration(span).map_err(|_| unreadable(text))?;
        return now.checked_sub_signed(span).ok_or_else(|| unreadable(text));
    }
    let mut words = split(&lower);
    match take_zone(&mut words) {
        Some(Zone::Fixed(zone)) => in_zone(text, words, now, &zone),
        Some(Zone::Named(zone)) => in_zone(text, words, now, &zone),
        None => in_zone(text, words, now, local),
    }
}

fn unreadable(text: &str) -> Error {
    Error::usage(format!("cannot read `{text}` as a time")).hint(EXAMPLES)
}

/// Cuts the text into words, parting the pieces that ISO 8601 runs together.
fn split(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    for mut word in text.split(|c: char| c.is_whitespace() || c == ',').filter(|word| !matches!(*word, "" | "at")) {
        if word.starts_with(|c: char| c.is_ascii_digit()) {
            if let Some((date, clock)) = word.split_once(['t', '_']).filter(|(_, clock)| clock.contains(':')) {
                words.push(date.to_owned());
                word = clock;
            }
            if let Some(zone_at) = word.find(['+', '-', 'z']).filter(|at| word[..*at].contains(':')) {
                words.push(word[..zone_at].to_owned());
                word = &word[zone_at..];
            }
        }
        match (word, words.last_mut()) {
            ("am" | "pm", Some(clock)) => clock.push_str(word),
            _ => words.push(word.to_owned()),
        }
    }
    words
}

enum Zone {
    Fixed(FixedOffset),
    Named(chrono_tz::Tz),
}

/// Removes the last word if it is a time zone, and returns that zone.
fn take_zone(words: &mut Vec<String>) -> Option<Zone> {
    let word = words.last()?.as_str();
    let offset = word.strip_prefix("utc").or(word.strip_prefix("gmt")).unwrap_or(word);
    let zone = match offset {
        "" | "z" => Zone::Fixed(FixedOffset::east_opt(0)?),
        _ if offset.starts_with(['+', '-']) => Zone::Fixed(parse_offset(offset)?),
        // Abbreviations are left out: IST and CST each mean several zones.
        _ if word.contains('/') => {
            Zone::Named(*chrono_tz::TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(word))?)
        }
        _ => return None,
    };
    words.pop();
    Some(zone)
}

/// Reads whole hours like `+2`, or an offset like `+0200` or `-05:00`.
fn parse_offset(text: &str) -> Option<FixedOffset> {
    match text.parse::<i16>() {
        Ok(hours) if text.len() <= 3 => FixedOffset::east_opt(i32::from(hours) * 3600),
        _ => text.parse().ok(),
    }
}

fn in_zone<Z: TimeZone>(text: &str, mut words: Vec<String>, now: Timestamp, zone: &Z) -> Result<Timestamp> {
    let today = now.with_timezone(zone).date_naive();
    let clock = words.iter().enumerate().find_map(|(index, word)| Some((index, parse_clock(word)?)));
    if let Some((index, _)) = clock {
        words.remove(index);
    }
    let dates = match words.join(" ").as_str() {
        "" if clock.is_some() => vec![today],
        "today" => vec![today],
        "yesterday" => today.pred_opt().into_iter().collect(),
        _ => parse_date(&words, today),
    };
    let time = clock.map_or(NaiveTime::MIN, |(_, time)| time);
    match dates[..] {
        [] => Err(unreadable(text)),
        [date] => one_instant(text, date.and_time(time), zone),
        [first, second, ..] => {
            let [a, b] = [first, second].map(|date| date.format("%-d %B %Y"));
            Err(Error::usage(format!("`{text}` could mean {a} or {b}"))
                .hint(format!("Write \"{first} {time}\" or \"{second} {time}\".")))
        }
    }
}

fn one_instant<Z: TimeZone>(text: &str, time: NaiveDateTime, zone: &Z) -> Result<Timestamp> {
    match zone.from_local_datetime(&time) {
        MappedLocalTime::Single(instant) => Ok(instant.to_utc()),
        MappedLocalTime::Ambiguous(a, b) => {
            let mut both = [a.fixed_offset(), b.fixed_offset()];
            both.sort();
            let [first, second] = both.map(|instant| instant.to_rfc3339());
            Err(Error::usage(format!("`{text}` happened twice as the clocks went back: {first} and {second}"))
                .hint(format!("Write {first} for the first or {second} for the second.")))
        }
        MappedLocalTime::None => Err(Error::usage(format!("`{text}` never happened: the clocks went forward over it"))
            .hint("Give a time before or after the change, or add its offset, such as +01:00.")),
    }
}

fn parse_clock(word: &str) -> Option<NaiveTime> {
    let parse_24_hours =
        |text: &str| ["%H:%M:%S%.f", "%H:%M"].iter().find_map(|form| NaiveTime::parse_from_str(text, form).ok());
    let Some(clock) = word.strip_suffix("am").or(word.strip_suffix("pm")) else {
        return parse_24_hours(if word == "noon" { "12:00" } else { word });
    };
    let (hour, rest) = clock.split_once(':').unwrap_or((clock, "00"));
    let hour = hour.parse::<u8>().ok().filter(|hour| (1..=12).contains(hour))?;
    let morning = parse_24_hours(&format!("{}:{rest}", hour % 12))?;
    Some(if word.ends_with("pm") { morning + TimeDelta::hours(12) } else { morning })
}

/// Every date that the words could mean.
fn parse_date(words: &[String], today: NaiveDate) -> Vec<NaiveDate> {
    let joined = words.join(" ");
    let parts: Vec<&str> = joined
        .split([' ', '/', '-', '.'])
        .filter(|part| !part.is_empty() && part.parse::<Weekday>().is_err())
        .collect();
    let date = |year: Option<&str>, month: Option<u32>, day: &str| make_date(year, month?, ordinal(day)?, today);
    let (a, b, year) = match parts[..] {
        [year, month, day] if year.len() == 4 && year.parse::<u32>().is_ok() => {
            return date(Some(year), month_name(month).or(ordinal(month)), day).into_iter().collect();
        }
        [a, b, year] => (a, b, Some(year)),
        [a, b] => (a, b, None),
        _ => return Vec::new(),
    };
    let readings = match (month_name(a), month_name(b)) {
        (Some(month), _) => [date(year, Some(month), b), None],
        (_, Some(month)) => [date(year, Some(month), a), None],
        // Wherever dates are written with dots, the day comes first.
        _ if joined.contains('.') => [date(year, ordinal(b), a), None],
        _ => [date(year, ordinal(a), b), date(year, ordinal(b), a)],
    };
    let mut dates: Vec<NaiveDate> = readings.into_iter().flatten().collect();
    dates.dedup();
    dates
}

/// Reads `19` or `19th`.
fn ordinal(word: &str) -> Option<u32> {
    ["st", "nd", "rd", "th", ""].iter().find_map(|suffix| word.strip_suffix(suffix)?.parse().ok())
}

/// The number of the month that a word names.
fn month_name(word: &str) -> Option<u32> {
    word.parse::<Month>().ok().map(|month| month.number_from_month())
}

fn make_date(year: Option<&str>, month: u32, day: u32, today: NaiveDate) -> Option<NaiveDate> {
    match year {
        Some(year) if year.len() == 4 => NaiveDate::from_ymd_opt(year.parse().ok()?, month, day),
        Some(_) => None,
        // With no year it is the latest such day: nobody restores to the future.
        None => [today.year(), today.year() - 1]
            .into_iter()
            .find_map(|year| NaiveDate::from_ymd_opt(year, month, day).filter(|date| *date <= today)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String> {
        let now = "2026-11-20T12:00:00Z".parse().unwrap();
        parse_time(text, now, &chrono_tz::Europe::Berlin).map(|time| time.format("%F %T%.f").to_string())
    }

    #[test]
    fn many_spellings_mean_one_instant() {
        for text in [
            "2026-11-19 14:30",
            "2026-11-19T14:30:00",
            "2026-11-19T13:30:00Z",
            "2026-11-19 13:30 UTC",
            "2026-11-19T08:30:00-05:00",
            "2026-11-19 15:30:00 +0200",
            "2026-11-19 15:30:00+02",
            "2026-11-19 08:30 America/New_York",
            "2026/11/19 14:30",
            "19.11.2026 14:30",
            "11/19/2026 2:30 PM",
            "19/11 14:30",
            "Thu, 19 Nov 2026 14:30:00 +0100",
            "November 19th, 2026 at 2:30pm",
            "Thu Nov 19 14:30:00 2026",
            " Yesterday 14:30 ",
            "22h 30m ago",
        ] {
            assert_eq!(read(text).unwrap(), "2026-11-19 13:30:00", "{text}");
        }
        assert_eq!(read("12am").unwrap(), "2026-11-19 23:00:00");
        assert_eq!(read("24 Dec").unwrap(), "2025-12-23 23:00:00");
        assert_eq!(read("2026-11-19T13:30:00.25Z").unwrap(), "2026-11-19 13:30:00.250");
    }

    #[test]
    fn two_readings_are_refused_with_both() {
        for text in ["03/04", "03/04/2026 10:00", "03-04-2026"] {
            assert!(read(text).unwrap_err().message.ends_with("could mean 4 March 2026 or 3 April 2026"), "{text}");
        }
        let autumn = read("2026-10-25 02:30").unwrap_err().message;
        assert!(autumn.contains("2026-10-25T02:30:00+02:00 and 2026-10-25T02:30:00+01:00"), "{autumn}");
        assert!(read("2026-03-29 02:30").unwrap_err().message.contains("never happened"));
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "",
            "utc",
            "soon",
            "2026-13-01",
            "25:00",
            "1/2/26",
            "2026-11-19 14:30 CST",
            "9999999999999 weeks ago",
            "é:é+",
        ] {
            assert!(read(text).unwrap_err().message.starts_with("cannot read"), "{text}");
        }
    }
}
