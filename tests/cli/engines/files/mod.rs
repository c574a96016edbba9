//! Tests of the `files` engine, which backs up file trees.

pub mod backup;
pub mod bundles;
pub mod dependencies;
pub mod destination;
pub mod left_out;
pub mod lost_sets;
pub mod paths;
pub mod sharing;
