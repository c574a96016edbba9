//! The engine for file trees.
//!
//! Each backup is one generation. A full or a copy holds it as a base, an incremental or a differential as a log that
//! leaps from an earlier one. Either is the files that were due and then their [`listing`]. There are no live logs.

mod aside;
mod attributes;
mod backup;
mod content_store;
mod entry;
mod install;
mod listing;
mod merge;
mod place;
mod read;
mod selection;
mod walk;

use std::path::PathBuf;

pub use backup::{TreeRequest, TreeStatistics};
pub use content_store::{Arrival, ContentStore};
pub use entry::{Entry, FileKind, Shape};
pub use install::{Installed, install};
pub use listing::Listings;
pub use place::Destination;
pub use selection::{Needs, Selection};

use crate::config::{Config, FilesSettings};
use crate::model::FilePath;
use crate::snapshot::{self, View};
use crate::sys::durable;

/// What a tree is called where a database would be named.
pub const TREE: &str = "files";

pub struct Tree {
    source: String,
    settings: FilesSettings,
    view: View,
    pub listings: Listings,
    /// Our state and media, by each path that the roots reach them under.
    own: Vec<FilePath>,
    /// The same by device and inode, which finds them through a bind mount too.
    own_inodes: Vec<((u32, u32), u64)>,
}

impl Tree {
    pub fn new(source: &str, settings: &FilesSettings, config: &Config, view: &View) -> Self {
        let snapshots = config.sources.iter().filter_map(|source| source.snapshot.as_ref()?.path.as_deref());
        let real: Vec<PathBuf> = config.own_folders().chain(snapshots).map(durable::resolve).collect();
        let mut own: Vec<FilePath> =
            config.own_folders().map(FilePath::of).chain(real.iter().map(|path| FilePath::of(path))).collect();
        for root in settings.roots.iter().map(|root| root.path.as_path()) {
            let below = real.iter().filter_map(|path| path.strip_prefix(durable::resolve(root)).ok());
            own.extend(below.map(|below| FilePath::of(&root.join(below))));
        }
        own.sort();
        own.dedup();
        let seen = config.own_folders().filter_map(|path| walk::look(rustix::fs::CWD, durable::resolve(path)).ok());
        Self {
            source: source.to_owned(),
            settings: settings.clone(),
            view: view.clone(),
            listings: Listings::new(&config.state, source),
            own,
            own_inodes: seen.map(|seen| (walk::device_of(&seen), seen.stx_ino)).collect(),
        }
    }

    /// Whether lastset itself has put `path` there.
    fn is_own(&self, path: &FilePath) -> bool {
        let name = path.name().as_encoded_bytes();
        let is_displaced =
            name.strip_prefix(aside::INNER_NAME.as_bytes()).is_some_and(|rest| rest.starts_with(b".displaced-"));
        is_displaced
            || name == install::SCRATCH.as_bytes()
            || name.starts_with(snapshot::NAME_PREFIX.as_bytes())
            || self.own.contains(path)
    }

    /// Whether a backup would pass `path` by, or a folder that it lies in.
    fn is_left_out(&self, path: &FilePath, is_folder: bool) -> bool {
        let root = self.settings.root_of(path);
        let mut way = std::iter::successors(Some(path.clone()), FilePath::parent)
            .take_while(|step| root.is_none_or(|root| root.path != *step));
        way.any(|step| self.is_own(&step) || root.is_some_and(|root| root.excludes(&step, is_folder || step != *path)))
    }

    /// Whether a backup would go into a file system that is mounted at `path`.
    pub fn would_enter(&self, path: &FilePath) -> bool {
        !self.settings.one_file_system && self.settings.root_of(path).is_some() && !self.is_left_out(path, true)
    }

    pub fn roots(&self) -> Vec<PathBuf> {
        self.settings.roots.iter().map(|root| root.path.as_path().to_owned()).collect()
    }
}
