//! Works out which points a retention promises, as the manual describes it.
//!
//! The calculation is naive on purpose: it goes by the real time, and assumes that no medium has ever gone bad.

use std::collections::BTreeSet;

use chrono::{DateTime, Utc};

use super::world::Rules;

/// A backup that a retention may choose.
#[derive(Clone, Copy, Debug)]
pub struct Backup {
    pub generation: u64,
    pub time: DateTime<Utc>,
    pub is_misdated: bool,
    pub is_full: bool,
    pub has_base: bool,
}

/// Returns the generations that these rules promise to keep.
///
/// `points` are all generations with their times, and `backups` those under these rules. Both are oldest first.
pub fn promised(
    rules: &Rules,
    points: &[(u64, DateTime<Utc>)],
    backups: &[Backup],
    now: DateTime<Utc>,
) -> BTreeSet<u64> {
    let since =
        |first: u64| points.iter().map(|(generation, _)| *generation).filter(move |generation| *generation >= first);
    let mut promised = BTreeSet::new();
    if let Some(window) = rules.window {
        let at_start = points.iter().rfind(|(_, time)| *time <= now - window);
        promised.extend(since(at_start.map_or(0, |(generation, _)| *generation)));
    }
    if let Some(count) = rules.fulls {
        let fulls: BTreeSet<u64> =
            backups.iter().filter(|backup| backup.is_full).map(|backup| backup.generation).collect();
        match fulls.iter().nth_back(count - 1) {
            Some(oldest) => promised.extend(since(*oldest)),
            None => promised.extend(fulls),
        }
    }
    for (key, count) in &rules.periods {
        let period_format = match *key {
            "daily" => "%F",
            "weekly" => "%G %V",
            "monthly" => "%Y %m",
            _ => "%Y",
        };
        let is_same_period = |a: &Backup, b: &Backup| {
            a.time.format(period_format).to_string() == b.time.format(period_format).to_string()
        };
        for period in backups.chunk_by(is_same_period).rev().take(*count) {
            // Where dates are wrong, there is no telling which of its points stands for a period.
            if period.iter().any(|backup| backup.is_misdated) {
                continue;
            }
            let last_with_base = period.iter().rfind(|backup| backup.has_base);
            if let Some(backup) = last_with_base.or(period.last()) {
                promised.insert(backup.generation);
            }
        }
    }
    promised
}
