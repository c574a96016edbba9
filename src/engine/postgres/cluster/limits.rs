//! The limits that must be at least as high in a restored cluster as they were on its source.
//!
//! A base has the config of its own day. If a limit was raised later, replay stops without the higher value, and so
//! may any later start: prepared transactions and replication origins have to fit into their limits.

use std::collections::BTreeMap;

use super::config_file::Values;
use crate::engine::postgres::server::session::Server;

/// The limits that the WAL records, in the order in which it has them.
pub const LOGGED: [&str; 5] =
    ["max_connections", "max_worker_processes", "max_wal_senders", PREPARED, "max_locks_per_transaction"];
/// The WAL does not record these limits, so each roll notes them.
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

/// Whether a server may fail to start if this limit is lower than its data needs.
pub fn is_needed_by_data(name: &str) -> bool {
    [PREPARED, SLOTS, ORIGINS].contains(&name)
}

/// The limits that are higher than the config has them. A configured value that is not a plain number counts as lower.
pub fn above(limits: &Limits, configured: &Values, version: u32) -> Limits {
    let mut higher = Limits::new();
    for (name, &limit) in limits {
        let present = match configured.get(name) {
            Some(value) => value.parse::<u32>().ok(),
            None => Some(default_of(name, version)),
        };
        if present.is_none_or(|present| limit > present) {
            higher.insert(name.clone(), limit);
        }
    }
    higher
}

pub fn raise(limits: &mut Limits, name: &str, least: u32) {
    let limit = limits.entry(name.to_owned()).or_default();
    *limit = least.max(*limit);
}
