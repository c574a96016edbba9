//! Looks at the destination of a restore before any medium is read: which files are right already, which disks are
//! none of its business, and on which file system each of the other files belongs. It changes nothing there.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{OFlags, Statx};
use tracing::debug_span;

use super::content_store::{ContentStore, IN_STAGING};
use super::names::NameSet;
use super::needs::Needs;
use super::off_limits::OffLimits;
use super::place::Destination;
use super::selection::Selection;
use super::stored_bytes;
use crate::engine::files::attributes::Node;
use crate::engine::files::content::ShortDigest;
use crate::engine::files::entry::{Entry, FileKind, LinkIdentity};
use crate::engine::files::inode::{self, Mount};
use crate::engine::files::side_folders;
use crate::error::Result;
use crate::model::{Digest, FilePath, Monitor};

#[derive(Default)]
pub struct Survey {
    /// The files that have their contents already, by path and content. Each has the stamp of when that was found, so
    /// it is not read again.
    equal: HashMap<ShortDigest, u64>,
    /// The mount points of disks that the tree was not on.
    pub(super) foreign_mounts: Vec<FilePath>,
}

/// A folder of the tree that the survey is in.
struct Level {
    path: FilePath,
    /// None if the destination does not have it.
    existing: Option<(OwnedFd, NameSet)>,
    mount: Option<Mount>,
}

struct Surveyor<'a> {
    to: Destination<'a>,
    selection: &'a Selection,
    off_limits: OffLimits<'a>,
    needs: &'a mut Needs,
    store: &'a mut ContentStore,
    survey: &'a mut Survey,
    /// The folder of the store for each mount.
    folders: HashMap<Mount, u8>,
    hard_links: HashSet<LinkIdentity>,
    /// The files with several names that have been found equal to an entry.
    claimed: HashSet<(Mount, u64)>,
    monitor: &'a dyn Monitor,
}

fn key_of(entry: &Entry, content: Digest) -> ShortDigest {
    Digest::from(blake3::keyed_hash(&content.0, entry.path.as_bytes())).into()
}

/// A number that changes when a file does.
fn stamp_of(stat: &Statx) -> u64 {
    let time = stat.stx_ctime;
    let mut hasher = blake3::Hasher::new();
    for number in [stat.stx_ino, stat.stx_size, time.tv_sec as u64, time.tv_nsec.into()] {
        hasher.update(&number.to_le_bytes());
    }
    u64::from_le_bytes(hasher.finalize().as_bytes().first_chunk().copied().unwrap_or_default())
}

/// Whether the existing `name`, which is of the entry's kind, has the entry's content.
pub(super) fn has_same_content(folder: &OwnedFd, name: &OsStr, entry: &Entry) -> bool {
    if let Some(content) = &entry.content {
        let Ok(old) = inode::open(folder, name, OFlags::empty()).map(File::from) else { return false };
        let shape = entry.shape();
        return (content.extents.is_none() || inode::extents(&old, shape.size) == content.extents)
            && stored_bytes::has_digest(&old, &shape, content.digest);
    }
    match &entry.target {
        Some(target) => rustix::fs::readlinkat(folder, name, Vec::new()).is_ok_and(|old| old.as_bytes() == target.0),
        None => inode::stat(folder, name).is_ok_and(|old| inode::status_of(&old).device == entry.status.device),
    }
}

impl Survey {
    /// Takes out of `needs` the files that need not be made, and gives each other content a folder of `store`. After a
    /// new plan this is called again, and does not read again the files that were equal.
    pub fn take(
        &mut self,
        to: Destination,
        selection: &Selection,
        needs: &mut Needs,
        store: &mut ContentStore,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let _span = debug_span!("survey").entered();
        inode::allow_many_descriptors();
        monitor.task("Comparing with what is there", Some(needs.bytes));
        self.foreign_mounts.clear();
        let mut folders = HashMap::new();
        for (position, path) in (0..=u8::MAX).zip(store.folders()) {
            if let Some(mount) = side_folders::mount_at(path) {
                folders.entry(mount).or_insert(position);
            }
        }
        let off_limits = OffLimits::new(to, selection);
        let hard_links = HashSet::new();
        let claimed = HashSet::new();
        Surveyor { to, selection, off_limits, needs, store, survey: self, folders, hard_links, claimed, monitor }.run()
    }

    /// Whether the file with this status was found equal to the entry, and still is.
    pub(super) fn is_equal(&self, folder: &OwnedFd, name: &OsStr, stat: &Statx, entry: &Entry) -> bool {
        let stamp = entry.content.as_ref().and_then(|content| self.equal.get(&key_of(entry, content.digest)));
        stamp.is_some_and(|stamp| *stamp == stamp_of(stat) || has_same_content(folder, name, entry))
    }

    pub(super) fn was_equal(&self, entry: &Entry) -> bool {
        entry.content.as_ref().is_some_and(|content| self.equal.contains_key(&key_of(entry, content.digest)))
    }
}

impl Surveyor<'_> {
    fn run(&mut self) -> Result<()> {
        let mut levels: Vec<Level> = Vec::new();
        // Nothing at or below this path is restored.
        let mut passed_over: Option<FilePath> = None;
        for entry in self.selection.entries()? {
            self.monitor.check()?;
            let entry = entry?;
            while levels.pop_if(|level| !entry.path.is_within(&level.path)).is_some() {}
            if self.off_limits.database_at(&entry.path).is_some() {
                passed_over = Some(entry.path.clone());
            }
            if passed_over.as_ref().is_some_and(|path| entry.path.is_within(path)) {
                self.release(&entry);
                continue;
            }
            if !self.to.covers(&entry.path) {
                continue;
            }
            let parent = levels.last().filter(|level| entry.path.is_child_of(&level.path));
            let opened;
            let (folder, name, mount) = match parent.filter(|_| !self.to.is_named_folder(&entry.path)) {
                Some(Level { existing, mount, .. }) => {
                    // On a disk that ignores case, a lookup would also find other names.
                    let existing = existing.as_ref().filter(|(_, names)| names.contains(entry.path.name()));
                    (existing.map(|(folder, _)| folder), entry.path.name(), *mount)
                }
                None => {
                    opened = self.to.find_parent(&entry.path).ok();
                    let place = self.to.path_of(&entry.path)?;
                    let name = opened.as_ref().map_or(entry.path.name(), |(_, name)| name);
                    (opened.as_ref().map(|(folder, _)| folder), name, place.parent().and_then(side_folders::mount_at))
                }
            };
            match entry.kind {
                FileKind::Folder => match self.enter(&entry, folder, name, mount)? {
                    Some(level) => levels.push(level),
                    None => passed_over = Some(entry.path),
                },
                FileKind::File => self.look_at_file(&entry, folder, name, mount)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// None if another disk is mounted there.
    fn enter(
        &mut self,
        entry: &Entry,
        parent: Option<&OwnedFd>,
        name: &OsStr,
        mount: Option<Mount>,
    ) -> Result<Option<Level>> {
        let path = entry.path.clone();
        let handle = parent.and_then(|parent| inode::open(parent, name, OFlags::DIRECTORY).ok());
        let stat = handle.as_ref().and_then(|handle| inode::stat(handle, "").ok());
        let (Some(parent), Some(handle), Some(stat)) = (parent, handle, stat) else {
            return Ok(Some(Level { path, existing: None, mount }));
        };
        let names = NameSet::of_folder(&handle);
        // The operator has named the tops and the roots, and so whatever is mounted on the way to them.
        let is_named = self.selection.tops.iter().any(|top| top.is_within(&path)) || self.to.is_named_folder(&path);
        if !is_named
            && !entry.is_boundary
            && self.off_limits.is_mount(&stat, parent)
            && self.is_foreign(entry, &handle, &names)?
        {
            self.survey.foreign_mounts.push(path);
            return Ok(None);
        }
        Ok(Some(Level { path, existing: Some((handle, names)), mount: Some(inode::mount_of(&stat)) }))
    }

    /// A disk that is mounted in the tree is the tree's own if it is empty, as a replacement is. Otherwise the backup
    /// must have entered a disk there, and have seen one of the names that this one has at its top.
    fn is_foreign(&self, entry: &Entry, folder: &OwnedFd, names: &NameSet) -> Result<bool> {
        let is_own = |name: &OsStr| name == "lost+found" || side_folders::is_side_folder(name);
        if inode::names_in(folder).is_ok_and(|names| names.iter().all(|name| is_own(name))) {
            return Ok(false);
        }
        // An earlier run of this restore has found the disk empty, and has begun to fill it.
        if self.store.folders().skip(1).filter_map(Path::file_name).any(|name| names.contains(name)) {
            return Ok(false);
        }
        let may_have_been_entered = self.selection.rules.is_none() && !self.off_limits.stays_on_one_file_system();
        if !entry.is_share && !may_have_been_entered {
            return Ok(true);
        }
        for child in self.selection.entries()? {
            let path = child?.path;
            if path.is_child_of(&entry.path) && !is_own(path.name()) && names.contains(path.name()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn look_at_file(
        &mut self,
        entry: &Entry,
        folder: Option<&OwnedFd>,
        name: &OsStr,
        mount: Option<Mount>,
    ) -> Result<()> {
        let Some(content) = &entry.content else { return Ok(()) };
        // The further names of a file are linked to the first.
        if entry.identity().is_some_and(|identity| !self.hard_links.insert(identity)) {
            return Ok(());
        }
        self.monitor.advance(entry.stored_size());
        if let Some(folder) = folder
            && let Ok(stat) = inode::stat(folder, name)
            && self.can_stay(entry, folder, name, &stat)
        {
            self.survey.equal.insert(key_of(entry, content.digest), stamp_of(&stat));
            self.use_less(content.digest);
            return Ok(());
        }
        self.survey.equal.remove(&key_of(entry, content.digest));
        let position = self.folder_for(entry, mount)?;
        if let Some(need) = self.needs.find_mut(content.digest) {
            need.folder = position;
        }
        Ok(())
    }

    fn can_stay(&mut self, entry: &Entry, folder: &OwnedFd, name: &OsStr, stat: &Statx) -> bool {
        let status = inode::status_of(stat);
        if inode::kind_of(stat) != Some(FileKind::File) || status.size != entry.status.size {
            return false;
        }
        // Its other names would share any change to it, and would go on sharing a file that they should not.
        let is_linked = stat.stx_nlink > 1;
        if is_linked
            && !(entry.status.hard_link.is_some() && Node::Named(folder.as_fd(), name).has_metadata(&status, entry))
        {
            return false;
        }
        (self.survey.is_equal(folder, name, stat, entry) || has_same_content(folder, name, entry))
            && (!is_linked || self.claimed.insert((inode::mount_of(stat), stat.stx_ino)))
    }

    /// For an entry that is not restored. If its file has other names, those may still need the content.
    fn release(&mut self, entry: &Entry) {
        if let Some(content) = entry.content.as_ref().filter(|_| entry.identity().is_none()) {
            self.use_less(content.digest);
        }
    }

    fn use_less(&mut self, content: Digest) {
        if let Some(need) = self.needs.find_mut(content) {
            need.uses = need.uses.saturating_sub(1);
        }
    }

    /// The folder of the store from which the entry can be renamed into place. If none can be made, it is copied.
    fn folder_for(&mut self, entry: &Entry, mount: Option<Mount>) -> Result<u8> {
        let Some(mount) = mount else { return Ok(IN_STAGING) };
        if let Some(position) = self.folders.get(&mount) {
            return Ok(*position);
        }
        let place = self.to.path_of(&entry.path)?;
        let parent = side_folders::outermost_writable(&self.to.anchor_of(&entry.path)?, &place, mount);
        let position =
            parent.map_or(IN_STAGING, |parent| self.store.plan_folder(parent.join(side_folders::new_incoming_name())));
        self.folders.insert(mount, position);
        Ok(position)
    }
}
