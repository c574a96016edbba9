//! What lastset needs of the operating system: files that survive a power cut, hooks, and work on all cores.

pub mod durable;
pub mod hook;
pub mod ownership;
pub mod pipeline;
pub mod safe_folder;
