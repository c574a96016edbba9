//! From a staged base to a running server: check it, give it its WAL and its config, put it in place, and start it.

pub mod configure;
pub mod drill;
pub mod incoming;
pub mod install;
pub mod mount;
pub mod prepare;
pub mod replay;
pub mod required_limits;
pub mod server_log;
pub mod service;
pub mod tablespaces;
pub mod upstream;
pub mod verify;
