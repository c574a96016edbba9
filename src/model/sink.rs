//! The interface through which files are streamed between engines and media.

use serde::{Deserialize, Serialize};

use super::Timestamp;
use crate::error::Result;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileInfo {
    /// Relative to its item, with `/` between the components.
    pub name: String,
    pub size: u64,
    pub modified: Timestamp,
}

/// Takes files as streams: from an engine on the way to a medium, and from a medium on the way back.
pub trait Sink: Send {
    /// Exactly `file.size` bytes follow.
    fn begin(&mut self, file: &FileInfo) -> Result<()>;

    fn write(&mut self, bytes: &[u8]) -> Result<()>;

    fn end(&mut self) -> Result<()>;
}
