//! Logs and places in them: generations, positions, and the targets that a restore can aim at.

pub mod generation;
pub mod lsn;
pub mod piece;
pub mod point;
pub mod span;
pub mod target;
pub mod wal_notes;
