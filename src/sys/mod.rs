//! What lastset needs of the operating system: files that survive a power cut, safe folders, and work on all cores.

pub mod durable;
pub mod ownership;
pub mod pipeline;
pub mod safe_folder;
