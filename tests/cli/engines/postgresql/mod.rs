//! Tests of the PostgreSQL engine, on real servers.

pub mod backup;
pub mod breaks;
pub mod endings;
pub mod failover;
pub mod in_use;
pub mod layouts;
pub mod pages;
pub mod put_back;
pub mod retries;
pub mod sessions;
pub mod settings;
pub mod setup;
pub mod slots;
pub mod targets;
pub mod times;
