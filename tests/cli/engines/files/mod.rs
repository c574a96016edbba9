//! File trees.

pub mod backup;
pub mod dependencies;
pub mod paths;
