//! Opens the folders of a tree on the way down, and on the way back clears them of what the tree did not have and gives
//! them their metadata.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{self, Access, AtFlags, Mode, OFlags, Statx};

use super::Installer;
use crate::engine::files::attributes::Node;
use crate::engine::files::entry::{Entry, FileKind};
use crate::engine::files::inode;
use crate::engine::files::restore::names::{FolderNames, NameSet};
use crate::engine::files::side_folders::SCRATCH;
use crate::model::FilePath;

/// A folder on the way to the entry that is being installed.
pub struct OpenFolder {
    pub entry: Entry,
    pub handle: OwnedFd,
    /// None if this restore has made the folder, so that nothing in it can be in the way.
    pub names: Option<FolderNames>,
    /// Whether it is to end up just as the tree had it.
    is_whole: bool,
    /// Whether a backup would leave out what is in it today. Nothing is cleared out of it then, at any depth.
    pub is_left_out: bool,
    /// The mode that it had, if that had to be changed to work in it.
    old_mode: Option<Mode>,
    is_mount: bool,
}

/// Lets the owner of a read-only folder work in it. Returns the mode to give it back afterwards.
fn unlock(parent: &OwnedFd, name: &OsStr, stat: &Statx) -> Option<Mode> {
    let all = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
    if fs::accessat(parent, name, all, AtFlags::EACCESS).is_ok() {
        return None;
    }
    let mode = Mode::from_raw_mode(stat.stx_mode.into());
    // If we may not change it, the next step reports that.
    fs::chmodat(parent, name, mode | Mode::RWXU, AtFlags::empty()).ok().map(|()| mode)
}

impl Installer<'_> {
    /// `existing` is what is at that name.
    pub(super) fn put_folder(
        &mut self,
        parent: &OwnedFd,
        name: &OsStr,
        existing: Option<Statx>,
        entry: &Entry,
    ) -> io::Result<OpenFolder> {
        let folder = existing.filter(|stat| inode::kind_of(stat) == Some(FileKind::Folder));
        let mut old_mode = None;
        match &folder {
            Some(_) if entry.is_boundary => {}
            Some(stat) => old_mode = unlock(parent, name, stat),
            None => {
                if existing.is_some() {
                    self.displace(parent, name, &entry.path)?;
                }
                fs::mkdirat(parent, name, Mode::RWXU)?;
            }
        }
        let handle = inode::open(parent, name, OFlags::DIRECTORY)?;
        let is_chosen = self.selection.top_of(&entry.path).is_some();
        self.report.restored += u64::from(is_chosen);
        let is_left_out = folder.is_some_and(|stat| {
            self.off_limits.is_excluded(&entry.path, true)
                || self.off_limits.is_cache(&handle)
                || self.off_limits.is_not_entered(&entry.path, &stat, parent)
        });
        Ok(OpenFolder {
            entry: entry.clone(),
            names: folder.map(|_| FolderNames::of(&handle)),
            is_left_out,
            handle,
            is_whole: is_chosen && !entry.is_boundary && !entry.is_unread(),
            old_mode,
            is_mount: folder.is_some_and(|stat| inode::is_mount_point(&stat) != Some(false)),
        })
    }

    /// Closes the folders that `next` does not lie in.
    pub(super) fn close_folders(&mut self, next: Option<&FilePath>) {
        let is_left = |open: &mut OpenFolder| !next.is_some_and(|next| next.is_within(&open.entry.path));
        while let Some(folder) = self.open_folders.pop_if(is_left) {
            let OpenFolder { entry, handle, mut names, is_whole, is_left_out, old_mode, is_mount } = folder;
            if let Some(names) = &mut names
                && is_whole
                && self.selection.is_exact
                && !is_left_out
            {
                let present = inode::names_in(&handle).unwrap_or_default();
                names.listed = NameSet::of(&present);
                for name in present {
                    if !names.is_restored(&handle, &name) {
                        self.clear_extra(&handle, &entry.path.join(name.as_encoded_bytes()));
                    }
                }
            }
            if names.is_some() && !is_whole {
                if let Some(mode) = old_mode {
                    let _ = fs::fchmod(&handle, mode);
                }
                continue;
            }
            // A hard link may still have to be made from a folder that would shut us out, and side folders to be removed.
            let may_hold_side_folder = is_mount || self.selection.tops.iter().any(|top| top.is_within(&entry.path));
            if entry.status.mode & 0o500 != 0o500 || may_hold_side_folder {
                self.unfinished_folders.push(entry);
            } else {
                self.finish_folder(&handle, &entry);
            }
        }
    }

    /// Displaces something in `parent` that the tree did not have, but for the parts of it that have to stay.
    fn clear_extra(&mut self, parent: &OwnedFd, path: &FilePath) {
        let name = path.name();
        let Ok(stat) = inode::stat(parent, name) else { return };
        if name == SCRATCH {
            // A restore that was killed has left it.
            let _ = fs::unlinkat(parent, name, AtFlags::empty());
        }
        if self.off_limits.stays(parent, path, &stat) {
            if self.off_limits.is_mount(&stat, parent) {
                self.report.left_alone.add(path, "another disk is mounted there");
            }
            return;
        }
        if !self.off_limits.holds_any(parent, name, path) {
            if let Err(cause) = self.move_aside(parent, name, path) {
                self.report.skipped.add(path, format!("it was not in the tree, and could not be moved aside: {cause}"));
            }
            return;
        }
        let Ok(folder) = inode::open(parent, name, OFlags::DIRECTORY) else { return };
        if self.off_limits.is_cache(&folder) {
            return;
        }
        let old_mode = unlock(parent, name, &stat);
        for name in inode::names_in(&folder).unwrap_or_default() {
            self.clear_extra(&folder, &path.join(name.as_encoded_bytes()));
        }
        if let Some(mode) = old_mode {
            let _ = fs::fchmod(&folder, mode);
        }
    }

    fn finish_folder(&mut self, handle: &OwnedFd, entry: &Entry) {
        let node = Node::Open(handle.as_fd());
        if !inode::stat(handle, "").is_ok_and(|stat| node.has_metadata(&inode::status_of(&stat), entry)) {
            self.set_metadata(node, entry);
        }
    }

    /// Gives the remaining folders their metadata. Each comes after those in it, since its mode may shut us out.
    pub(super) fn finish_folders(&mut self) {
        for entry in std::mem::take(&mut self.unfinished_folders) {
            let parent = self.to.find_parent(&entry.path);
            match parent.and_then(|(parent, name)| inode::open(parent, &name, OFlags::DIRECTORY)) {
                Ok(handle) => self.finish_folder(&handle, &entry),
                Err(cause) => self.report.lost_metadata.add(&entry.path, format!("all of it: {cause}")),
            }
        }
    }
}
