//! The engine for file trees.
//!
//! Each backup is one generation. A full or a copy holds it as a base. An incremental or a differential holds it as a
//! log, which has all changes since an earlier generation. Both consist of the files that were due, followed by their
//! [`listing`]. There are no live logs.

mod attributes;
mod backup;
mod content;
mod entry;
mod inode;
mod listing;
mod merge;
mod restore;

use std::path::PathBuf;

pub use backup::{TreeRequest, TreeStatistics};
pub use content::Location;
pub use entry::{Entry, FileKind};
pub use listing::Listings;
pub use restore::content_store::ContentStore;
pub use restore::install::{Installed, install};
pub use restore::needs::Needs;
pub use restore::place::Destination;
pub use restore::receiver::{ChunkHandling, Receiver};
pub use restore::search::{ContentSearch, Wanted};
pub use restore::selection::Selection;

use crate::config::{Config, FilesSettings};
use crate::model::FilePath;
use crate::snapshot::{self, View};
use crate::sys::durable;
use restore::{displaced, install};

/// What a tree is called where a database would be named.
pub const TREE: &str = "files";

pub struct Tree {
    source: String,
    settings: FilesSettings,
    view: View,
    pub listings: Listings,
    /// The folders of lastset's own state and media, by each path that the roots reach them under.
    internal_paths: Vec<FilePath>,
    /// The same folders by device and inode, which finds them through a bind mount too.
    internal_inodes: Vec<((u32, u32), u64)>,
}

impl Tree {
    pub fn new(source: &str, settings: &FilesSettings, config: &Config, view: &View) -> Self {
        let snapshots = config.sources.iter().filter_map(|source| source.snapshot.as_ref()?.path.as_deref());
        let resolved: Vec<PathBuf> = config.own_folders().chain(snapshots).map(durable::resolve).collect();
        let mut internal_paths: Vec<FilePath> =
            config.own_folders().map(FilePath::of).chain(resolved.iter().map(|path| FilePath::of(path))).collect();
        for root in settings.roots.iter().map(|root| root.path.as_path()) {
            let below = resolved.iter().filter_map(|path| path.strip_prefix(durable::resolve(root)).ok());
            internal_paths.extend(below.map(|below| FilePath::of(&root.join(below))));
        }
        internal_paths.sort();
        internal_paths.dedup();
        let mut internal_inodes = Vec::new();
        for folder in config.own_folders() {
            if let Ok(stat) = inode::stat(rustix::fs::CWD, durable::resolve(folder)) {
                internal_inodes.push((inode::device_of(&stat), stat.stx_ino));
            }
        }
        Self {
            source: source.to_owned(),
            settings: settings.clone(),
            view: view.clone(),
            listings: Listings::new(&config.state, source),
            internal_paths,
            internal_inodes,
        }
    }

    /// Whether lastset itself has put `path` there.
    fn is_internal(&self, path: &FilePath) -> bool {
        let name = path.name().as_encoded_bytes();
        let is_displaced =
            name.strip_prefix(displaced::INNER_NAME.as_bytes()).is_some_and(|rest| rest.starts_with(b".displaced-"));
        is_displaced
            || name == install::SCRATCH.as_bytes()
            || name.starts_with(snapshot::NAME_PREFIX.as_bytes())
            || self.internal_paths.contains(path)
    }

    /// Whether a backup would skip `path`, or a folder that it lies in.
    fn is_left_out(&self, path: &FilePath, is_folder: bool) -> bool {
        let root = self.settings.root_of(path);
        let ancestors = std::iter::successors(Some(path.clone()), FilePath::parent);
        let mut below_root = ancestors.take_while(|ancestor| root.is_none_or(|root| root.path != *ancestor));
        below_root.any(|ancestor| {
            self.is_internal(&ancestor)
                || root.is_some_and(|root| root.excludes(&ancestor, is_folder || ancestor != *path))
        })
    }

    /// Whether a backup would go into a file system that is mounted at `path`.
    pub fn would_enter(&self, path: &FilePath) -> bool {
        !self.settings.one_file_system && self.settings.root_of(path).is_some() && !self.is_left_out(path, true)
    }

    pub fn roots(&self) -> Vec<PathBuf> {
        self.settings.roots.iter().map(|root| root.path.as_path().to_owned()).collect()
    }
}
