//! Tests of the engines: one suite that all of them have to pass, and the tests that are special to each.

pub mod conformance;
pub mod ese;
pub mod files;
pub mod postgresql;
pub mod snapshots;
pub mod sqlite;
