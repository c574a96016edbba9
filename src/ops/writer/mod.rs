//! What every command that writes a set shares: choosing its media, and copying from other sets.

pub mod allocator;
pub mod items;
pub mod log_stream;
pub mod replicator;
