//! The files of a cluster, running or not: what is among them, how they are read, and who is using them.

pub mod access;
pub mod config_file;
pub mod control;
pub mod files;
pub mod layout;
pub mod limits;
pub mod lock_file;
pub mod neighbours;
pub mod page;
pub mod settings;
pub mod volumes;
