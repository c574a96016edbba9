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

/// Marks a file of a tree's item as a *bundle*, which is a tar archive of files of the tree. An archive that is too
/// large for one bundle has only one file in it, and runs on over several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bundle {
    /// Counts the bundles of one archive from 1. It is 0 if the bundle is a whole archive.
    pub part: u64,
    /// Where the bundle begins in its archive.
    pub offset: u64,
    pub archive_size: u64,
    /// Whether the bundle has only zeros, which make up for the end of a file that could not be read.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_padding: bool,
}

impl Bundle {
    /// The folder of an archive that has the files of the tree.
    pub const FILES: &str = "files";
    /// The folder of an archive that has a folder for each file which the set does not have in one piece. In that is
    /// an empty file `size-SIZE`, and each chunk that the set does have, named by its offset.
    pub const CHUNKS: &str = "chunks";
    pub const SIZE_PREFIX: &str = "size-";
}

/// Takes files as streams: from an engine on the way to a medium, and from a medium on the way back.
pub trait Sink: Send {
    /// Exactly `file.size` bytes follow.
    fn begin(&mut self, file: &FileInfo) -> Result<()>;

    /// Like [`Self::begin`], for a bundle.
    fn begin_bundle(&mut self, file: &FileInfo, _bundle: Bundle) -> Result<()> {
        self.begin(file)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()>;

    fn end(&mut self) -> Result<()>;
}
