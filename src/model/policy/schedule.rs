//! When a job falls due. `croner` finds the times on the wall clock, and this module decides which instants those are
//! when the clocks change.

use chrono::{DateTime, FixedOffset, Local, MappedLocalTime, NaiveDateTime, Offset, SubsecRound, TimeDelta, TimeZone};
use chrono_tz::Tz;
use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};

use crate::model::Timestamp;

/// The name of each field of a schedule, and the values that it takes.
const FIELDS: [(&str, &str); 5] = [
    ("minute", "0-59"),
    ("hour", "0-23"),
    ("day", "1-31"),
    ("month", "1-12 or jan-dec"),
    ("weekday", "0-7 or sun-sat"),
];
/// `croner` knows only the first three letters of these names.
const NAMES: &str = "sunday monday tuesday wednesday thursday friday saturday \
                     january february march april june july august september october november december";

#[derive(Clone, Debug)]
pub struct Schedule {
    pub text: String,
    /// None for the zone of the machine.
    pub zone: Option<Tz>,
    cron: Box<Cron>,
    /// A job that runs every hour goes by the time that passes. Any other job has fixed times, each of which comes once
    /// a day.
    is_every_hour: bool,
}

impl PartialEq for Schedule {
    fn eq(&self, other: &Self) -> bool {
        (&self.text, self.zone) == (&other.text, other.zone)
    }
}

impl Schedule {
    pub fn parse(text: &str, zone: Option<Tz>) -> Result<Self, String> {
        let fields: Vec<&str> = text.split_whitespace().collect();
        let text = fields.join(" ").to_lowercase().replace('–', "-").replace("@midnight", "@daily");
        let has_five_fields = fields.len() == 5;
        let cron = match parse_cron(&text) {
            Some(cron) if has_five_fields || text.starts_with('@') => Box::new(cron),
            _ => return Err(explain_invalid(&text, has_five_fields)),
        };
        if cron.find_next_occurrence(&NaiveDateTime::default(), true).is_err() {
            return Err(format!("`{text}` never falls due"));
        }
        let is_every_hour = text == "@hourly" || matches!(fields.get(1), Some(&("*" | "*/1" | "0-23")));
        Ok(Self { text, zone, cron, is_every_hour })
    }

    pub fn parse_zone(name: &str) -> Result<Tz, String> {
        let plain = name.trim().replace(' ', "_");
        let zone = chrono_tz::TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(&plain));
        zone.copied().ok_or_else(|| format!("`{name}` is not a time zone like \"Europe/Berlin\" or \"UTC\""))
    }

    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        match self.zone {
            Some(zone) => self.next_in(&zone, time),
            None => self.next_in(&Local, time),
        }
    }

    pub fn times_after(&self, time: Timestamp) -> impl Iterator<Item = Timestamp> {
        std::iter::successors(self.next_after(time), |time| self.next_after(*time))
    }

    /// The time with the offset that the schedule's zone has then.
    pub fn local(&self, time: Timestamp) -> DateTime<FixedOffset> {
        match self.zone {
            Some(zone) => time.with_timezone(&zone).fixed_offset(),
            None => time.with_timezone(&Local).fixed_offset(),
        }
    }

    fn next_in<Z: TimeZone>(&self, zone: &Z, time: Timestamp) -> Option<Timestamp> {
        let offset =
            |shift: i64| Some(time.checked_add_signed(TimeDelta::hours(shift))?.with_timezone(zone).offset().fix());
        // Near a change of the clocks, a time that is earlier on the wall clock may still be to come.
        let margin = TimeDelta::hours(if offset(-3)? == offset(3)? { 0 } else { 3 });
        let wall = time.with_timezone(zone).naive_local().trunc_subsecs(0);
        let mut at = wall - margin;
        let mut best: Option<Timestamp> = None;
        while best.is_none() || at <= wall + margin {
            at = self.cron.find_next_occurrence(&at, false).ok()?;
            best = self.instants(zone, at).into_iter().filter(|instant| *instant > time).chain(best).min();
        }
        best
    }

    /// The instants at which the job runs for one scheduled time on the wall clock.
    fn instants<Z: TimeZone>(&self, zone: &Z, wall: NaiveDateTime) -> Vec<Timestamp> {
        if self.is_every_hour {
            return instants_showing(zone, wall);
        }
        // A fixed time runs in the first pass of a repeated hour, and at the end of a skipped hour.
        for minutes in 0..=24 * 60 {
            if let Some(first) = instants_showing(zone, wall + TimeDelta::minutes(minutes)).first() {
                return vec![*first];
            }
        }
        Vec::new()
    }
}

/// The instants at which the clocks of a zone show `wall`, in order.
fn instants_showing<Z: TimeZone>(zone: &Z, wall: NaiveDateTime) -> Vec<Timestamp> {
    let mut instants = match zone.from_local_datetime(&wall) {
        MappedLocalTime::Single(only) => vec![only.to_utc()],
        MappedLocalTime::Ambiguous(a, b) => vec![a.to_utc(), b.to_utc()],
        MappedLocalTime::None => Vec::new(),
    };
    // The machine's own zone may offer an instant at the very edge of a change that is not this time at all.
    instants.retain(|instant| instant.with_timezone(zone).naive_local() == wall);
    instants.sort();
    instants
}

fn parse_cron(text: &str) -> Option<Cron> {
    let mut abbreviated = text.to_owned();
    for name in NAMES.split(' ') {
        abbreviated = abbreviated.replace(name, &name[..3]);
    }
    let parser = CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).sloppy_ranges(true).build();
    parser.parse(&abbreviated).ok()
}

/// Says why a text is no schedule. To find the field that is at fault, each is tried alone among stars.
fn explain_invalid(text: &str, has_five_fields: bool) -> String {
    if has_five_fields {
        for (index, (field, (name, values))) in text.split(' ').zip(FIELDS).enumerate() {
            let alone = format!("{}{field}{}", "* ".repeat(index), " *".repeat(4 - index));
            if parse_cron(&alone).is_none() {
                return format!(
                    "`{text}` is not a schedule: its {name} is `{field}`, and takes {values}, with ranges going upwards"
                );
            }
        }
    }
    format!(
        "`{text}` is not a schedule like \"30 2 * * mon-fri\" (minute hour day month weekday), \
         @hourly, @daily, @weekly or @monthly"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn times(text: &str, zone: &str, from: &str, count: usize) -> String {
        let schedule = Schedule::parse(text, Some(Schedule::parse_zone(zone).unwrap())).unwrap();
        let all = schedule.times_after(from.parse().unwrap()).take(count);
        all.map(|time| schedule.local(time).format("%d %R%:::z").to_string()).collect::<Vec<_>>().join(", ")
    }

    #[test]
    fn a_fixed_time_runs_once_across_both_clock_changes() {
        let spring = "2026-03-28T12:00:00Z";
        let autumn = "2026-10-24T12:00:00Z";
        for (text, from, expected) in [
            ("30 2 * * *", spring, "29 03:00+02, 30 02:30+02, 31 02:30+02"),
            ("30 2,14 * * *", spring, "28 14:30+01, 29 03:00+02, 29 14:30+02"),
            ("0,30 2-3 * * *", spring, "29 03:00+02, 29 03:30+02, 30 02:00+02"),
            ("30 2 * * *", autumn, "25 02:30+02, 26 02:30+01, 27 02:30+01"),
            ("30 2,14 * * *", autumn, "24 14:30+02, 25 02:30+02, 25 14:30+01"),
            ("30 2 * * *", "2026-10-25T01:10:00Z", "26 02:30+01, 27 02:30+01, 28 02:30+01"),
            ("30 * * * *", "2026-10-25T00:00:00Z", "25 02:30+02, 25 02:30+01, 25 03:30+01"),
            ("*/30 * * * *", "2026-10-25T00:10:00Z", "25 02:30+02, 25 02:00+01, 25 02:30+01"),
            ("30 * * * *", "2026-03-29T00:00:00Z", "29 01:30+01, 29 03:30+02, 29 04:30+02"),
        ] {
            assert_eq!(times(text, "europe/berlin", from, 3), expected, "{text}");
        }
        assert_eq!(times("@daily", "America/Santiago", "2026-09-05T12:00:00Z", 2), "06 01:00-03, 07 00:00-03");
    }

    #[test]
    fn day_and_weekday_add_up_and_nonsense_is_refused() {
        let from = "2026-11-01T12:00:00Z";
        assert_eq!(times("0 0 10 * FRI", "UTC", from, 3), "06 00:00+00, 10 00:00+00, 13 00:00+00");
        assert_eq!(times("5-15/10 1 * nov sat,7", "UTC", from, 3), "07 01:05+00, 07 01:15+00, 08 01:05+00");
        for text in
            ["", "daily", "0 0 * *", "0 0 0 * * *", "60 * * * *", "0 0 30 2 *", "@reboot", "*/0 * * * *", "é * * * *"]
        {
            assert!(Schedule::parse(text, None).is_err(), "{text}");
        }
    }
}
