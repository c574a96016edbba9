//! Puts the contents that have arrived in their places, and makes the rest of a tree from its listing.
//!
//! A file that takes the place of another is finished under a scratch name and then renamed, so a crash leaves the old
//! one or the new. A file that is right already is left alone. Whatever is in the way, or was not in the tree, is moved
//! aside and never deleted.

mod displaced;
mod folders;
mod make;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, Mode, OFlags, Statx};
use serde::Serialize;
use tracing::{debug_span, trace};

use super::content_store::ContentStore;
use super::names::{FolderNames, NameSet};
use super::needs::Needs;
use super::off_limits::OffLimits;
use super::place::Destination;
use super::selection::Selection;
use super::survey::{Survey, has_same_content};
use crate::engine::files::attributes::Node;
use crate::engine::files::entry::{Doubt, Entry, FileKind, LinkIdentity};
use crate::engine::files::inode;
use crate::engine::files::side_folders::SCRATCH;
use crate::error::{Error, Result};
use crate::model::{FileFindings, FilePath, Monitor, words};
use crate::sys::durable;
use displaced::DisplacedFiles;
use folders::OpenFolder;

#[derive(Default, Serialize)]
pub struct Installed {
    /// Entries of every kind.
    pub restored: u64,
    /// How many of them were there already, and were left alone but for their metadata.
    pub unchanged: u64,
    /// The entries that could not be put back, or not as they were at that point.
    pub skipped: FileFindings,
    /// The entries whose metadata could not all be set, each with what is missing.
    pub lost_metadata: FileFindings,
    /// The databases of other sources, and other disks.
    pub left_alone: FileFindings,
    /// How many displaced files are on other file systems than their tops.
    pub displaced_in_place: u64,
    /// The folders that those have gone to.
    pub displaced_elsewhere: Vec<String>,
    /// For each top, where what it displaced has gone.
    #[serde(skip)]
    pub displaced_paths: Vec<Option<PathBuf>>,
}

struct Installer<'a> {
    to: Destination<'a>,
    selection: &'a Selection,
    survey: &'a Survey,
    off_limits: OffLimits<'a>,
    content_store: &'a ContentStore,
    needs: Needs,
    /// The outermost folder comes first.
    open_folders: Vec<OpenFolder>,
    displaced: DisplacedFiles,
    /// The first name of each file that has several.
    hard_links: HashMap<LinkIdentity, FilePath>,
    /// The folders that have yet to get their metadata.
    unfinished_folders: Vec<Entry>,
    report: Installed,
}

/// A path at and below which nothing is restored.
struct PassedOver {
    path: FilePath,
    /// What to say of the entries below it. None if they belong to another source.
    reason: Option<String>,
}

pub fn install(
    to: Destination,
    selection: &Selection,
    survey: &Survey,
    needs: Needs,
    content_store: &ContentStore,
    monitor: &dyn Monitor,
) -> Result<Installed> {
    let _span = debug_span!("install", entries = needs.entries, bytes = needs.bytes).entered();
    let places = selection.tops.iter().map(|top| to.path_of(top)).collect::<Result<Vec<_>>>()?;
    monitor.task("Putting files in place", Some(needs.bytes));
    let mut installer = Installer {
        to,
        selection,
        survey,
        off_limits: OffLimits::new(to, selection),
        content_store,
        needs,
        open_folders: Vec::new(),
        displaced: DisplacedFiles::new(),
        hard_links: HashMap::new(),
        unfinished_folders: Vec::new(),
        report: Installed::default(),
    };
    installer.put_all(monitor)?;
    // Their removal changes the times of the folders that they are in.
    for folder in content_store.folders().skip(1) {
        durable::remove(folder)?;
    }
    installer.finish_folders();
    let landings = content_store.folders().skip(1).map(durable::parent);
    for place in places.iter().map(PathBuf::as_path).chain(landings) {
        let readable_folder = place.ancestors().find(|path| path.is_dir() && File::open(path).is_ok());
        durable::sync_file_system(readable_folder.unwrap_or(place))?;
    }
    let Installer { displaced, mut report, .. } = installer;
    for (top, place) in places.iter().enumerate() {
        let whereabouts = displaced.whereabouts(top, place);
        report.displaced_paths.push(whereabouts.path);
        for (shelf, count) in whereabouts.elsewhere {
            report.displaced_in_place += count;
            report.displaced_elsewhere.push(shelf.to_string_lossy().into_owned());
        }
    }
    Ok(report)
}

/// Trouble with the disk ends the run; trouble with one name does not.
fn is_fatal(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::ReadOnlyFilesystem)
}

/// Why a restored entry is not what it was at that point, if it is not.
fn shortcoming(entry: &Entry, lacks_content: bool, is_there: bool) -> Option<&'static str> {
    match entry.doubt {
        _ if entry.is_stand_in && is_there => Some("no medium has a sound copy of it, so it is left as it is"),
        _ if entry.is_stand_in => Some("no medium has a sound copy of it, so it is as an earlier backup had it"),
        Some(Doubt::Unread) if lacks_content => Some("the backup could not read it"),
        _ if lacks_content => Some("no medium has a sound copy of it"),
        Some(Doubt::Unread) => Some("the backup could not read it, so it is as an earlier one had it"),
        Some(Doubt::Changing) => Some("it changed while the backup read it, so it may be torn"),
        None => None,
    }
}

impl Installer<'_> {
    fn put_all(&mut self, monitor: &dyn Monitor) -> Result<()> {
        let selection = self.selection;
        let mut passed_over: Option<PassedOver> = None;
        let mut unread_folder: Option<FilePath> = None;
        for entry in selection.entries()? {
            monitor.check()?;
            let mut entry = entry?;
            // A listing of changes marks only the folder that it could not see into, and not what was in it.
            if unread_folder.as_ref().is_some_and(|folder| entry.path.is_within(folder)) {
                entry.doubt = Some(Doubt::Unread);
            } else if entry.kind == FileKind::Folder && entry.is_unread() {
                unread_folder = Some(entry.path.clone());
            }
            monitor.advance(entry.stored_size());
            self.close_folders(Some(&entry.path));
            match passed_over.as_ref().filter(|passed_over| entry.path.is_within(&passed_over.path)) {
                Some(PassedOver { reason: Some(reason), .. }) => self.report.skipped.add(&entry.path, reason),
                Some(PassedOver { reason: None, .. }) => {}
                None => passed_over = self.put_or_pass_over(entry)?,
            }
        }
        self.close_folders(None);
        Ok(())
    }

    fn put_or_pass_over(&mut self, entry: Entry) -> Result<Option<PassedOver>> {
        let path = &entry.path;
        if let Some(source) = self.off_limits.database_at(path) {
            self.report.left_alone.add(path, format!("it belongs to the source `{source}`: lastset restore {source}"));
            return Ok(Some(PassedOver { path: entry.path, reason: None }));
        }
        if self.survey.foreign_mounts.contains(path) {
            let reason = format!(
                "another disk is mounted on {path}. To restore onto it: --path {}",
                words::shell(path.as_path())
            );
            return Ok(Some(PassedOver { path: entry.path, reason: Some(reason) }));
        }
        let Err(cause) = self.put(&entry) else { return Ok(None) };
        let is_top_folder = entry.kind == FileKind::Folder && self.selection.tops.contains(path);
        if is_fatal(&cause) || is_top_folder {
            return Err(Error::io("restore", &self.to.path_of(path)?, cause));
        }
        let reason = match cause.kind() {
            ErrorKind::AlreadyExists => "its name clashes with another on this disk, which ignores case".to_owned(),
            _ => format!("it could not be restored: {cause}"),
        };
        self.report.skipped.add(path, reason);
        let reason = "it could not be restored: its folder could not be made".to_owned();
        Ok(Some(PassedOver { path: entry.path, reason: Some(reason) }))
    }

    /// Moves aside what is in the way of an entry, unless that holds anything which has to stay.
    fn displace(&mut self, folder: &OwnedFd, name: &OsStr, path: &FilePath) -> io::Result<()> {
        let holds_own_folder = self.to.into.is_none() && self.to.files.reserved.holds_own_folder(path);
        if holds_own_folder || self.off_limits.holds_any(folder, name, path) {
            return Err(io::Error::other("a folder is in its place that has things which backups leave out"));
        }
        self.move_aside(folder, name, path)
    }

    /// Refuses what lies outside the selection.
    fn move_aside(&mut self, folder: &OwnedFd, name: &OsStr, path: &FilePath) -> io::Result<()> {
        let top = self.selection.tops.iter().position(|top| path.is_within(top));
        let top = top.ok_or_else(|| io::Error::other("something else is in its place"))?;
        let place = self.to.path_of(path).map_err(io::Error::other)?;
        let roots = self.selection.roots.iter().filter(|root| path.is_within(root));
        let root = roots.filter_map(|root| self.to.path_of(root).ok()).find(|root| place.starts_with(root));
        let root = root.map_or_else(|| self.to.anchor_of(path), Ok).map_err(io::Error::other)?;
        self.displaced.displace(folder, name, &place, &root, top)
    }

    fn put(&mut self, entry: &Entry) -> io::Result<()> {
        if !self.to.covers(&entry.path) {
            return Ok(());
        }
        trace!(path = %entry.path, "restoring");
        // The parent is off the stack while `self` is borrowed, and goes back on whatever the outcome.
        let mut parent = self.open_folders.pop_if(|open| entry.path.is_child_of(&open.entry.path));
        let name = entry.path.name();
        let outcome = match &mut parent {
            Some(OpenFolder { handle, names, .. }) if !self.to.is_named_folder(&entry.path) => match names {
                Some(names) => self.put_among(handle, names, entry),
                None => self.put_in(handle, name, None, true, entry),
            },
            _ => self.put_at_path(entry),
        };
        if let Some(OpenFolder { names: Some(names), .. }) = &mut parent {
            names.add_restored(name);
        }
        let is_parent_left_out = parent.as_ref().is_some_and(|parent| parent.is_left_out);
        self.open_folders.extend(parent);
        if let Some(mut folder) = outcome? {
            folder.is_left_out |= is_parent_left_out && !self.to.is_named_folder(&entry.path);
            self.open_folders.push(folder);
        }
        Ok(())
    }

    fn put_at_path(&mut self, entry: &Entry) -> io::Result<Option<OpenFolder>> {
        let (folder, name) = self.to.open_parent(&entry.path)?;
        self.put_in(&folder, &name, inode::stat(&folder, &name).ok(), false, entry)
    }

    /// For a folder that was there before. What the entry's name leads to may have another name, if the disk ignores
    /// case. That is never taken for the entry, so two files of the tree cannot end up as one.
    fn put_among(
        &mut self,
        folder: &OwnedFd,
        names: &mut FolderNames,
        entry: &Entry,
    ) -> io::Result<Option<OpenFolder>> {
        let name = entry.path.name();
        let mut existing = inode::stat(folder, name).ok();
        if existing.is_some() && names.is_restored(folder, name) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        if existing.is_some() && !names.listed.contains(name) && self.selection.top_of(&entry.path).is_some() {
            self.displace(folder, name, &entry.path)?;
            names.listed = NameSet::of_folder(folder);
            existing = None;
        }
        self.put_in(folder, name, existing, false, entry)
    }

    /// `existing` is what is at that name. If the entry is a folder, it is returned open.
    fn put_in(
        &mut self,
        folder: &OwnedFd,
        name: &OsStr,
        existing: Option<Statx>,
        is_new_folder: bool,
        entry: &Entry,
    ) -> io::Result<Option<OpenFolder>> {
        let stays = existing.filter(|stat| self.is_in_place(folder, name, stat, entry));
        let lacks_content = stays.is_none() && self.lacks_content(entry);
        if lacks_content && self.survey.was_equal(entry) {
            return Err(io::Error::other("it was changed during the restore"));
        }
        if let Some(reason) = shortcoming(entry, lacks_content, existing.is_some())
            && self.selection.top_of(&entry.path).is_some()
        {
            self.report.skipped.add(&entry.path, reason);
        }
        if entry.kind == FileKind::Folder {
            return self.put_folder(folder, name, existing, entry).map(Some);
        }
        // What is there may well be newer than a copy that stands in for the right one.
        if lacks_content || (entry.is_unread() || entry.is_stand_in) && existing.is_some() {
            return Ok(None);
        }
        if let Some(stat) = stays {
            self.keep(folder, name, &stat, entry)?;
        } else if is_new_folder {
            self.make(folder, name, entry)?;
        } else {
            let _ = fs::unlinkat(folder, SCRATCH, AtFlags::empty());
            let outcome = self.replace(folder, name, existing, entry);
            // The scratch name is left over after a failure.
            let _ = fs::unlinkat(folder, SCRATCH, AtFlags::empty());
            outcome?;
        }
        if let Some(identity) = entry.identity() {
            self.hard_links.entry(identity).or_insert_with(|| entry.path.clone());
        }
        self.report.restored += 1;
        Ok(None)
    }

    fn first_name_of(&self, entry: &Entry) -> Option<&FilePath> {
        self.hard_links.get(&entry.identity()?)
    }

    fn lacks_content(&self, entry: &Entry) -> bool {
        let has_arrived = entry.content.as_ref().is_some_and(|content| self.content_store.has(content.digest));
        entry.kind == FileKind::File && !has_arrived && self.first_name_of(entry).is_none()
    }

    /// Whether what is at `name`, which has this status, is the entry already but for its metadata.
    fn is_in_place(&self, folder: &OwnedFd, name: &OsStr, stat: &Statx, entry: &Entry) -> bool {
        if entry.kind == FileKind::Folder || inode::kind_of(stat) != Some(entry.kind) {
            return false;
        }
        if let Some(first) = self.first_name_of(entry) {
            let first = self.to.find_parent(first).and_then(|(folder, name)| inode::stat(folder, name));
            return first.is_ok_and(|first| {
                first.stx_ino == stat.stx_ino && inode::device_of(&first) == inode::device_of(stat)
            });
        }
        match entry.kind {
            FileKind::File => self.survey.is_equal(folder, name, stat, entry),
            _ => stat.stx_nlink == 1 && has_same_content(folder, name, entry),
        }
    }

    fn keep(&mut self, folder: &OwnedFd, name: &OsStr, stat: &Statx, entry: &Entry) -> io::Result<()> {
        self.report.unchanged += 1;
        let named = Node::Named(folder.as_fd(), name);
        if named.has_metadata(&inode::status_of(stat), entry) {
            return Ok(());
        }
        if entry.kind == FileKind::File {
            // Through a descriptor, no link that has taken its place can be followed.
            let file = inode::open(folder, name, OFlags::empty())?;
            // Its owner may not change the attributes of a read-only file. It gets its proper mode last.
            let _ = fs::fchmod(&file, Mode::from_raw_mode(stat.stx_mode.into()) | Mode::WUSR);
            self.set_metadata(Node::Open(file.as_fd()), entry);
        } else {
            self.set_metadata(named, entry);
        }
        Ok(())
    }

    /// Makes the entry under the scratch name, displaces what is at `name` if that differs, and renames it into place.
    fn replace(&mut self, folder: &OwnedFd, name: &OsStr, existing: Option<Statx>, entry: &Entry) -> io::Result<()> {
        self.make(folder, SCRATCH.as_ref(), entry)?;
        if existing
            .is_some_and(|stat| inode::kind_of(&stat) != Some(entry.kind) || !has_same_content(folder, name, entry))
        {
            self.displace(folder, name, &entry.path)?;
        }
        Ok(fs::renameat(folder, SCRATCH, folder, name)?)
    }
}
