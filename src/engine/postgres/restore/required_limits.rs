//! Works out which limits a restored cluster needs, from its base and from the WAL that it will replay.

use std::collections::BTreeSet;
use std::path::Path;

use super::replay::ReplayPlan;
use crate::engine::LogFile;
use crate::engine::postgres::cluster::config_file::Values;
use crate::engine::postgres::cluster::limits::{LOGGED, Limits, ORIGINS, SLOTS, UNLOGGED, raise};
use crate::engine::postgres::fields::u16_at;

pub struct RequiredLimits {
    /// The highest limits that the source had between the base and the target.
    pub for_replay: Limits,
    /// The limits that the source had at the target.
    pub at_target: Limits,
}

impl RequiredLimits {
    /// `at_base` are the settings that the base has noted.
    pub fn of(at_base: &Values, version: u32, staged: &Path, logs: &[LogFile], replay: &ReplayPlan) -> Self {
        let mut at_target = Limits::new();
        for name in LOGGED.into_iter().chain(UNLOGGED) {
            if let Some(limit) = at_base.get(name).and_then(|value| value.parse().ok()) {
                at_target.insert(name.to_owned(), limit);
            }
        }
        let mut for_replay = at_target.clone();
        for parameters in &replay.parameters {
            for (name, limit) in LOGGED.into_iter().zip(parameters.limits) {
                raise(&mut for_replay, name, limit);
                at_target.insert(name.to_owned(), limit);
            }
        }
        for noted in logs.iter().map(|log| log.generation.wal_notes().limits) {
            at_target.extend(noted.into_iter().filter(|(name, _)| UNLOGGED.contains(&name.as_str())));
        }
        // The limit on origins may have been raised after the last roll noted it, so the origins are counted.
        let origins = origins_in_base(staged).union(&replay.origins).count() as u32;
        raise(&mut at_target, if version < 18 { SLOTS } else { ORIGINS }, origins);
        for (name, limit) in &at_target {
            raise(&mut for_replay, name, *limit);
        }
        Self { for_replay, at_target }
    }
}

/// The replication origins in the base. Their file has a magic number, 16 bytes for each origin, and a CRC.
fn origins_in_base(staged: &Path) -> BTreeSet<u16> {
    let bytes = std::fs::read(staged.join("pg_logical/replorigin_checkpoint")).unwrap_or_default();
    bytes.get(4..).unwrap_or_default().chunks_exact(16).map(|entry| u16_at(entry, 0)).collect()
}
