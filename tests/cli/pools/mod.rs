//! Tests of pools other than a plain folder.

pub mod buckets;
pub mod encryption;
pub mod tape;
