//! What a restore must not touch at its destination: what the backup left out, what a backup would leave out today, and
//! other disks.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;

use rustix::fs::{OFlags, Statx};

use super::place::Destination;
use super::selection::Selection;
use crate::config::Root;
use crate::engine::files::entry::FileKind;
use crate::engine::files::listing::Rules;
use crate::engine::files::{inode, omissions};
use crate::model::FilePath;

pub struct OffLimits<'a> {
    to: Destination<'a>,
    /// The roots with the patterns of that time, sorted by path.
    roots_then: Vec<Root>,
    rules_then: Rules,
}

impl<'a> OffLimits<'a> {
    pub fn new(to: Destination<'a>, selection: &Selection) -> Self {
        let rules_then = selection.rules.clone().unwrap_or_default();
        let roots = selection.roots.iter().filter_map(|path| Root::new(path.clone(), &rules_then.exclude).ok());
        Self { to, roots_then: roots.collect(), rules_then }
    }

    /// The source whose database an entry of the tree would replace. A root that lies inside a database's folder was
    /// asked for by name, and is restored.
    pub fn database_at(&self, path: &FilePath) -> Option<&'a str> {
        self.to.files.reserved.source_of(path).filter(|_| self.to.into.is_none())
    }

    pub fn stays_on_one_file_system(&self) -> bool {
        self.rules_then.one_file_system || self.to.files.settings.one_file_system
    }

    /// Whether a name in `parent` leads to a file system that a backup may not have entered.
    pub fn is_mount(&self, stat: &Statx, parent: &OwnedFd) -> bool {
        let is_other_device =
            || inode::stat(parent, "").is_ok_and(|parent| inode::device_of(&parent) != inode::device_of(stat));
        // A subvolume is no mount point, and ends a backup only under `one_file_system`.
        let is_folder = inode::kind_of(stat) == Some(FileKind::Folder);
        match inode::is_mount_point(stat) {
            Some(is_mount_point) => is_mount_point || is_folder && self.stays_on_one_file_system() && is_other_device(),
            None => is_folder && is_other_device(),
        }
    }

    /// Whether a backup would stop at this folder in `parent` today, since it is another file system.
    pub fn is_not_entered(&self, path: &FilePath, stat: &Statx, parent: &OwnedFd) -> bool {
        let settings = &self.to.files.settings;
        let is_below_root = settings.root_of(path).is_some_and(|root| root.path != *path);
        settings.one_file_system && is_below_root && self.is_mount(stat, parent)
    }

    pub fn is_cache(&self, folder: &OwnedFd) -> bool {
        (self.rules_then.exclude_caches || self.to.files.settings.exclude_caches) && omissions::is_cache(folder)
    }

    /// Whether something in `parent` has to stay as it is, although the tree does not have it.
    pub fn stays(&self, parent: &OwnedFd, path: &FilePath, stat: &Statx) -> bool {
        let tree = self.to.files;
        let Some(kind) = inode::kind_of(stat) else { return true };
        let is_in_pool = || inode::stat(parent, "").is_ok_and(|parent| tree.reserved.is_pool_by_inode(&parent));
        path.name() == "lost+found"
            || tree.reserved.omission(path).is_some()
            || tree.reserved.holds_own_folder(path)
            || tree.settings.roots.iter().any(|root| root.path.is_within(path))
            || tree.reserved.is_state_folder(stat)
            || tree.reserved.is_pool_by_inode(stat)
            || omissions::is_medium(path.name()) && is_in_pool()
            || self.rules_then.databases.contains(path)
            || self.is_excluded(path, kind == FileKind::Folder)
            || self.is_mount(stat, parent)
    }

    /// Whether a pattern names `path` itself, today or at the time of the backup.
    pub fn is_excluded(&self, path: &FilePath, is_folder: bool) -> bool {
        let root_then = self.roots_then.iter().rfind(|root| path.is_within(&root.path));
        let mut roots = self.to.files.settings.root_of(path).into_iter().chain(root_then);
        roots.any(|root| root.path != *path && root.exclusion(path, is_folder).is_some())
    }

    /// Whether `name` in `parent` is a folder with anything in it that has to stay, at any depth.
    pub fn holds_any(&self, parent: &OwnedFd, name: &OsStr, path: &FilePath) -> bool {
        let Ok(folder) = inode::open(parent, name, OFlags::DIRECTORY) else { return false };
        let is_kept = |name: &OsStr| {
            let path = path.join(name.as_encoded_bytes());
            let Ok(stat) = inode::stat(&folder, name) else { return false };
            let is_folder = inode::kind_of(&stat) == Some(FileKind::Folder);
            self.stays(&folder, &path, &stat) || is_folder && self.holds_any(&folder, name, &path)
        };
        self.is_cache(&folder) || inode::names_in(&folder).unwrap_or_default().iter().any(|name| is_kept(name))
    }
}
