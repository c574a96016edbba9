//! What each engine has of its own, and what all of them have to do alike.

pub mod conformance;
pub mod ese;
pub mod files;
pub mod postgresql;
pub mod snapshots;
pub mod sqlite;
