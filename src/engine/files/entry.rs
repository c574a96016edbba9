//! An entry of a tree, such as a file or a folder, as one line of a listing records it.

use serde::{Deserialize, Serialize};

use super::content::{Content, Shape};
use crate::model::{Digest, FilePath, RawText, Timestamp, keywords};

keywords! {
    FileKind {
        File = "file",
        Folder = "folder",
        Link = "link",
        Fifo = "fifo",
        CharacterDevice = "character_device",
        BlockDevice = "block_device",
        Deleted = "deleted",
    }
}

keywords! {
    /// Why an entry is taken again next time.
    Doubt {
        /// The entry is the last that was known, or has no content.
        Unread = "unread",
        Changing = "changing",
    }
}

/// Seconds since 1970, and nanoseconds.
pub type FileTime = (i64, u32);

/// The metadata of an entry. A change of any kind shows in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub mtime: FileTime,
    pub ctime: FileTime,
    pub inode: u64,
    /// The major and minor number of a device.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<(u32, u32)>,
    /// A number that is the same for all names of a file that has several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hard_link: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub path: FilePath,
    #[serde(rename = "type")]
    pub kind: FileKind,
    /// The generation that first saw the entry like this.
    pub changed: u64,
    #[serde(default)]
    pub status: Status,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content: Option<Content>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<RawText>,
    /// Extended attributes, which is also how Linux keeps ACLs and capabilities.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attributes: Vec<(RawText, RawText)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubt: Option<Doubt>,
    /// Whether the entry is a mount point that was not entered.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_boundary: bool,
    /// Whether the entry is a mount point that was entered, and had files.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_share: bool,
    /// Whether the entry has extended attributes that could not be read, or may have.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_attributes: bool,
    /// Whether a restore takes the entry in place of a later version that is lost.
    #[serde(skip)]
    pub is_stand_in: bool,
}

impl Entry {
    pub fn new(path: FilePath, kind: FileKind, changed: u64, status: Status) -> Self {
        Self {
            path,
            kind,
            changed,
            status,
            content: None,
            target: None,
            attributes: Vec::new(),
            doubt: None,
            is_boundary: false,
            is_share: false,
            lacks_attributes: false,
            is_stand_in: false,
        }
    }

    /// The same entry for a listing whose item could not take it anew.
    pub fn carried(self) -> Self {
        Self { doubt: Some(Doubt::Unread), ..self.without_locations() }
    }

    /// The same entry for a listing whose item does not hold its content.
    pub fn without_locations(mut self) -> Self {
        if let Some(content) = &mut self.content {
            content.forget_locations();
        }
        self
    }

    /// The generations whose sets first had the content: one for each chunk, if it is cut.
    pub fn origins(&self) -> Vec<u64> {
        match &self.content {
            None => Vec::new(),
            Some(content) if content.chunks.is_empty() => vec![content.since.unwrap_or(self.changed)],
            Some(content) => content.chunks.iter().map(|chunk| chunk.since).collect(),
        }
    }

    pub fn is_unread(&self) -> bool {
        self.doubt == Some(Doubt::Unread)
    }

    pub fn modified(&self) -> Timestamp {
        let (seconds, nanoseconds) = self.status.mtime;
        // RFC 3339 ends with the year 9999.
        Timestamp::from_timestamp(seconds.clamp(-62_135_500_000, 253_402_200_000), nanoseconds.min(999_999_999))
            .unwrap_or_default()
    }

    pub(super) fn shape(&self) -> Shape {
        Shape::new(self.status.size, self.content.as_ref().and_then(|content| content.extents.clone()))
    }

    /// The bytes that the entry's content takes, without its holes.
    pub fn stored_size(&self) -> u64 {
        if self.content.is_some() { self.shape().stored_size() } else { 0 }
    }

    /// A key that all hard links to one file share with each other, and with no other entry.
    pub fn identity(&self) -> Option<LinkIdentity> {
        Some(LinkIdentity {
            hard_link: self.status.hard_link?,
            ctime: self.status.ctime,
            digest: self.content.as_ref().map(|content| content.digest),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkIdentity {
    hard_link: u64,
    ctime: FileTime,
    digest: Option<Digest>,
}
