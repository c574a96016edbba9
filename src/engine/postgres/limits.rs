//! The settings that a restored cluster cannot do with less of than its source had.
//!
//! A base has the config of its own day. If a limit was raised later, replay stops without the higher one, and so may
//! any later start: prepared transactions and replication origins have to fit into it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::conf::Values;
use super::replay::Course;
use super::server::Server;
use super::wal::u16_at;
use crate::engine::LogFile;

/// In the order in which the WAL has them.
pub const LOGGED: [&str; 5] =
    ["max_connections", "max_worker_processes", "max_wal_senders", PREPARED, "max_locks_per_transaction"];
/// The WAL does not have these, so each roll notes them.
pub const UNLOGGED: [&str; 2] = [SLOTS, ORIGINS];
const PREPARED: &str = "max_prepared_transactions";
const SLOTS: &str = "max_replication_slots";
/// Before version 18, the limit on slots is that on origins too.
const ORIGINS: &str = "max_active_replication_origins";

pub type Limits = BTreeMap<String, u32>;

pub fn of_server(server: &Server, names: &[&str]) -> Limits {
    names.iter().filter_map(|name| Some((name.to_string(), server.setting(name)?.parse().ok()?))).collect()
}

/// What a server has if its config says nothing.
fn default_of(name: &str, version: u32) -> u32 {
    match name {
        "max_connections" => 100,
        "max_worker_processes" => 8,
        "max_locks_per_transaction" if version < 19 => 64,
        "max_locks_per_transaction" => 128,
        PREPARED => 0,
        _ => 10,
    }
}

/// Whether a server may fail to start with less of it than its data needs.
pub fn holds_data(name: &str) -> bool {
    [PREPARED, SLOTS, ORIGINS].contains(&name)
}

/// Those that are higher than a config has them.
pub fn above(limits: &Limits, configured: &Values, version: u32) -> Limits {
    let own = |name: &str| configured.get(name).map_or(Some(default_of(name, version)), |value| value.parse().ok());
    limits
        .iter()
        .filter(|(name, limit)| Some(**limit) > own(name))
        .map(|(name, limit)| (name.clone(), *limit))
        .collect()
}

pub fn raise(limits: &mut Limits, name: &str, least: u32) {
    let limit = limits.entry(name.to_owned()).or_default();
    *limit = least.max(*limit);
}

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
