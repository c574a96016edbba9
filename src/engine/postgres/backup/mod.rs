//! A backup of a running cluster.

pub mod config;
pub mod reader;
pub mod session;
pub mod standby;
