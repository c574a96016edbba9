//! What every command that writes a set shares: choosing its media, reading it back, and copying from other sets.

pub mod allocator;
pub mod log_stream;
pub mod pool_chain;
pub mod read_back;
pub mod replicator;
