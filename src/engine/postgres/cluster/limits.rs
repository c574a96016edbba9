//! The settings that a restored cluster cannot do with less of than its source had.
//!
//! A base has the config of its own day. If a limit was raised later, replay stops without the higher one, and so may
//! any later start: prepared transactions and replication origins have to fit into it.

use std::collections::BTreeMap;

use super::config_file::Values;
use crate::engine::postgres::server::session::Server;

/// In the order in which the WAL has them.
pub const LOGGED: [&str; 5] =
    ["max_connections", "max_worker_processes", "max_wal_senders", PREPARED, "max_locks_per_transaction"];
/// The WAL does not have these, so each roll notes them.
pub const UNLOGGED: [&str; 2] = [SLOTS, ORIGINS];
const PREPARED: &str = "max_prepared_transactions";
pub const SLOTS: &str = "max_replication_slots";
/// Before version 18, the limit on slots is that on origins too.
pub const ORIGINS: &str = "max_active_replication_origins";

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
