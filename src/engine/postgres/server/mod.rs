//! Talking to running servers: the url, TLS, one session, and finding the primary among several hosts.

pub mod connection;
pub mod conninfo;
pub mod hosts;
pub mod replication;
pub mod session;
pub mod tls;
