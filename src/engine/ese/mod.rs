//! ESE (JET Blue), the engine of Exchange and Active Directory: its files' headers and checksums.
//!
//! Nothing here reads a B-tree or a log record, so nothing here can replay.

pub mod checkpoint;
pub mod database;
mod fields;
pub mod folder;
pub mod log;
mod sums;
