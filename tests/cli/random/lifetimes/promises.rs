//! What the manual promises, worked out naively: by the real time, and as if no medium had ever gone bad.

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
        let form = match *key {
            "daily" => "%F",
            "weekly" => "%G %V",
            "monthly" => "%Y %m",
            _ => "%Y",
        };
        let is_same = |a: &Backup, b: &Backup| a.time.format(form).to_string() == b.time.format(form).to_string();
        for period in backups.chunk_by(is_same).rev().take(*count) {
            // Where dates are wrong, there is no telling which of its points stands for a period.
            if !period.iter().any(|backup| backup.is_misdated) {
                promised.extend(
                    period.iter().rfind(|backup| backup.has_base).or(period.last()).map(|backup| backup.generation),
                );
            }
        }
    }
    promised
}
