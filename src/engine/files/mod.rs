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
mod omissions;
mod restore;
mod side_folders;

use std::path::PathBuf;

pub use backup::{Preview, TreeRequest, TreeStatistics};
pub use content::Location;
pub use entry::{Entry, FileKind};
pub use listing::Listings;
pub use restore::content_store::ContentStore;
pub use restore::install::{Installed, install};
pub use restore::needs::{Needs, Wanted};
pub use restore::place::Destination;
pub use restore::receiver::{ChunkHandling, Receiver};
pub use restore::search::ContentSearch;
pub use restore::selection::Selection;
pub use restore::survey::Survey;
pub use side_folders::is_incoming_folder;

use crate::config::{Config, FilesSettings};
use crate::engine::OwnFiles;
use crate::model::FilePath;
use crate::snapshot::View;
use omissions::Reserved;

/// What a tree is called where a database would be named.
pub const TREE: &str = "files";

pub struct Tree {
    source: String,
    settings: FilesSettings,
    view: View,
    pub listings: Listings,
    reserved: Reserved,
}

impl Tree {
    /// `databases` has the files of the sources that are databases, each with the name of its source.
    pub fn new(
        source: &str,
        settings: &FilesSettings,
        config: &Config,
        view: &View,
        databases: Vec<(String, OwnFiles)>,
    ) -> Self {
        Self {
            source: source.to_owned(),
            settings: settings.clone(),
            view: view.clone(),
            listings: Listings::new(&config.state, source),
            reserved: Reserved::new(settings, config, databases),
        }
    }

    /// Whether a backup would skip `path`, or a folder that it lies in.
    fn is_left_out(&self, path: &FilePath, is_folder: bool) -> bool {
        let root = self.settings.root_of(path);
        let ancestors = std::iter::successors(Some(path.clone()), FilePath::parent);
        let mut below_root = ancestors.take_while(|ancestor| root.is_none_or(|root| root.path != *ancestor));
        below_root.any(|ancestor| {
            self.reserved.omission(&ancestor).is_some()
                || root.is_some_and(|root| root.exclusion(&ancestor, is_folder || ancestor != *path).is_some())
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
