//! The commands that set lastset up and keep it running.

pub mod init;
pub mod jobs;
pub mod keys;
pub mod manual;
