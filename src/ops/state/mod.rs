//! The present state: a source's history and logs, which media can be reached, and what is damaged or in doubt.

pub mod availability;
pub mod baseline;
pub mod clashes;
pub mod damage;
pub mod file_index;
pub mod followed_logs;
mod intake;
pub mod mounts;
pub mod not_backed_up;
pub mod shrinkage;
pub mod source_state;
