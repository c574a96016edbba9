//! The names in a folder of the destination. Some disks take several names for one, such as `Readme` and `README`.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;

use crate::engine::files::content::ShortDigest;
use crate::engine::files::inode;
use crate::model::Digest;

/// Names exactly as they are written. Only their digests are kept, since a folder may have millions.
#[derive(Default)]
pub struct NameSet(HashSet<ShortDigest>);

fn key_of(name: &OsStr) -> ShortDigest {
    Digest::from(blake3::hash(name.as_encoded_bytes())).into()
}

impl NameSet {
    pub fn of_folder(folder: &OwnedFd) -> Self {
        Self::of(&inode::names_in(folder).unwrap_or_default())
    }

    pub fn of(names: &[OsString]) -> Self {
        Self(names.iter().map(|name| key_of(name)).collect())
    }

    pub fn contains(&self, name: &OsStr) -> bool {
        self.0.contains(&key_of(name))
    }

    pub fn insert(&mut self, name: &OsStr) {
        self.0.insert(key_of(name));
    }
}

/// The names of a folder that was there before the restore.
pub struct FolderNames {
    /// What the folder had when it was last listed.
    pub listed: NameSet,
    /// The names of the tree that have been dealt with.
    restored: NameSet,
    /// Those of them that have capitals, by their lower case.
    with_capitals: HashMap<ShortDigest, OsString>,
}

fn in_lower_case(name: &OsStr) -> OsString {
    name.to_str().map_or_else(|| name.to_ascii_lowercase(), |name| name.to_lowercase().into())
}

impl FolderNames {
    pub fn of(folder: &OwnedFd) -> Self {
        Self { listed: NameSet::of_folder(folder), restored: NameSet::default(), with_capitals: HashMap::new() }
    }

    pub fn add_restored(&mut self, name: &OsStr) {
        self.restored.insert(name);
        let lower = in_lower_case(name);
        if lower != name {
            self.with_capitals.entry(key_of(&lower)).or_insert_with(|| name.to_owned());
        }
    }

    /// Whether a name that a lookup finds leads to something that has been restored, by this name or another.
    pub fn is_restored(&self, folder: &OwnedFd, name: &OsStr) -> bool {
        if self.restored.contains(name) {
            return true;
        }
        let inode_of = |name: &OsStr| inode::stat(folder, name).ok().map(|stat| stat.stx_ino);
        let lower = in_lower_case(name);
        let twin = self.with_capitals.get(&key_of(&lower)).or(self.restored.contains(&lower).then_some(&lower));
        match twin {
            // Some disks list every name in lower case. Two names that are both listed are two entries.
            Some(twin) if self.listed.contains(name) => {
                inode_of(twin) == inode_of(name) && !NameSet::of_folder(folder).contains(twin)
            }
            // Some give each spelling an inode of its own.
            Some(_) => true,
            None if self.listed.contains(name) || name.is_ascii() => false,
            // Some also take two ways of writing an accent for one.
            None => {
                let is_twin = |other: &OsString| self.restored.contains(other) && inode_of(other) == inode_of(name);
                inode::names_in(folder).unwrap_or_default().iter().any(is_twin)
            }
        }
    }
}
