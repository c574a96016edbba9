//! Works out which limits a restored cluster needs, from its base and from the WAL that it will replay.

use std::collections::BTreeSet;
use std::path::Path;

use super::replay::Course;
use crate::engine::LogFile;
use crate::engine::postgres::cluster::config_file::Values;
use crate::engine::postgres::cluster::limits::{LOGGED, Limits, ORIGINS, SLOTS, UNLOGGED, raise};
use crate::engine::postgres::fields::u16_at;

pub struct Needs {
    /// The highest that the source had on the way.
    pub on_the_way: Limits,
    /// What the source had at the target.
    pub at_target: Limits,
}

impl Needs {
    /// `at_base` are the settings that the base has noted.
    pub fn of(at_base: &Values, version: u32, staged: &Path, logs: &[LogFile], course: &Course) -> Self {
        let mut at_target = Limits::new();
        for name in LOGGED.into_iter().chain(UNLOGGED) {
            at_target
                .extend(at_base.get(name).and_then(|value| value.parse().ok()).map(|limit| (name.to_owned(), limit)));
        }
        let mut on_the_way = at_target.clone();
        for parameters in &course.parameters {
            for (name, limit) in LOGGED.into_iter().zip(parameters.limits) {
                raise(&mut on_the_way, name, limit);
                at_target.insert(name.to_owned(), limit);
            }
        }
        for noted in logs.iter().map(|log| log.generation.wal_notes().limits) {
            at_target.extend(noted.into_iter().filter(|(name, _)| UNLOGGED.contains(&name.as_str())));
        }
        // No roll may have seen the limit that the origins in the last WAL came under.
        let origins = origins_in_base(staged).union(&course.origins).count() as u32;
        raise(&mut at_target, if version < 18 { SLOTS } else { ORIGINS }, origins);
        for (name, limit) in &at_target {
            raise(&mut on_the_way, name, *limit);
        }
        Self { on_the_way, at_target }
    }
}

/// The file has a magic number, 16 bytes for each origin, and a CRC.
fn origins_in_base(staged: &Path) -> BTreeSet<u16> {
    let bytes = std::fs::read(staged.join("pg_logical/replorigin_checkpoint")).unwrap_or_default();
    bytes.get(4..).unwrap_or_default().chunks_exact(16).map(|entry| u16_at(entry, 0)).collect()
}
