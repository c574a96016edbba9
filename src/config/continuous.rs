//! The `continuous` table of a source: how closely it is followed, and where its logs are shipped to.

use chrono::TimeDelta;

use super::pool::Pool;
use super::section::Section;
use crate::error::{Result, suggest};
use crate::model::parse_duration;

const KEYS: &[&str] = &["pool", "every", "fold_after"];
/// There are this many folded restore points in the time of `fold_after`, unless they would be over an hour apart.
const FOLDS: i32 = 24;

#[derive(Clone, Debug, PartialEq)]
pub struct Continuous {
    /// Empty if the source is followed into the live logs only.
    pub pools: Vec<String>,
    /// The least time from one generation to the next.
    pub every: TimeDelta,
    /// For how long each followed generation is a restore point of its own.
    pub fold_after: TimeDelta,
}

impl Continuous {
    /// `source` is the section of the source.
    pub(super) fn read(source: &Section, known_pools: &[Pool]) -> Result<Option<Self>> {
        let Some(section) = source.child("continuous")? else { return Ok(None) };
        section.allow_only(&[KEYS])?;
        if source.flag("circular_logging")? == Some(true) {
            let message = "continuous: circular logging keeps no logs, so there is nothing to follow";
            return Err(source.error_with_hint("continuous", message, "Take out one of the two keys."));
        }
        let mut pools = Vec::new();
        for name in section.list("pool", |name| Ok(name.trim().to_owned()))?.unwrap_or_default() {
            check_pool(&section, &name, known_pools)?;
            if !pools.contains(&name) {
                pools.push(name);
            }
        }
        let every = section.scalar("every", |text| at_least(text, TimeDelta::milliseconds(1)))?;
        let fold_after = section.scalar("fold_after", |text| at_least(text, TimeDelta::seconds(1)))?;
        Ok(Some(Self {
            pools,
            every: every.unwrap_or(TimeDelta::seconds(1)),
            fold_after: fold_after.unwrap_or(TimeDelta::days(1)),
        }))
    }

    /// The time between two folded restore points.
    pub fn fold_interval(&self) -> TimeDelta {
        (self.fold_after / FOLDS).min(TimeDelta::hours(1))
    }
}

fn check_pool(section: &Section, name: &str, known_pools: &[Pool]) -> Result<()> {
    let Some(pool) = known_pools.iter().find(|pool| pool.name == name) else {
        let hint = suggest(name, "pools", known_pools.iter().map(|pool| pool.name.as_str()));
        return Err(section.error_with_hint("pool", &format!("pool: there is no pool `{name}`"), hint));
    };
    if pool.drive().is_some() {
        let message = format!("pool: `{name}` is on tape, which cannot take a small set every second");
        return Err(section.error_with_hint("pool", &message, "Name a disk or S3 pool."));
    }
    Ok(())
}

fn at_least(text: &str, least: TimeDelta) -> Result<TimeDelta, String> {
    match parse_duration(text)? {
        duration if duration >= least => Ok(duration),
        _ => Err(format!("`{text}` is less than {} ms", least.num_milliseconds())),
    }
}
