//! Puts staged contents in their places, and makes the rest of a tree from its listing.
//!
//! Each file is finished under a scratch name and then renamed, so a crash leaves the old one or the new. Whatever is
//! in the way, or was not in the tree, is moved aside and never deleted. Folders get their modes and times last.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use serde::Serialize;
use tracing::{debug_span, trace};

use super::content_store::{self, ContentStore};
use super::displaced::DisplacedFiles;
use super::needs::Needs;
use super::place::Destination;
use super::selection::Selection;
use crate::engine::files::attributes::Node;
use crate::engine::files::entry::{Doubt, Entry, FileKind, LinkIdentity};
use crate::engine::files::inode;
use crate::error::{Error, Result};
use crate::model::{FileFindings, FilePath, Monitor, now};
use crate::sys::durable;

pub const SCRATCH: &str = ".lastset-incoming";

#[derive(Default, Serialize)]
pub struct Installed {
    /// Entries of every kind.
    pub restored: u64,
    /// The entries that could not be put back, or not as they were at that point.
    pub skipped: FileFindings,
    /// The entries whose metadata could not all be set, each with what is missing.
    pub lost_metadata: FileFindings,
    /// How many displaced files are on other file systems, and so are in their own folders as `*.displaced-TIME`.
    pub displaced_in_place: u64,
    /// For each top, where what it displaced has gone.
    #[serde(skip)]
    pub displaced_paths: Vec<Option<PathBuf>>,
}

/// A folder on the way to the entry that is being installed.
struct OpenFolder {
    path: FilePath,
    handle: OwnedFd,
    /// Whether this restore has made the folder, so that nothing in it can be in the way.
    is_new: bool,
    /// The names that belong in the folder, if all others are to be displaced.
    names: Option<HashSet<OsString>>,
}

/// What is at the name that an entry is restored to.
#[derive(Clone, Copy, PartialEq)]
enum Existing {
    Nothing,
    Kind(FileKind),
    /// Something that no backup holds, such as a socket.
    Other,
}

impl Existing {
    fn at(folder: &OwnedFd, name: &OsStr) -> Self {
        match inode::stat(folder, name) {
            Ok(stat) => inode::kind_of(&stat).map_or(Self::Other, Self::Kind),
            Err(_) => Self::Nothing,
        }
    }
}

struct Installer<'a> {
    to: Destination<'a>,
    selection: &'a Selection,
    content_store: &'a ContentStore,
    needs: Needs,
    /// The outermost folder comes first.
    open_folders: Vec<OpenFolder>,
    /// One for each top of the selection.
    displaced: Vec<DisplacedFiles>,
    /// The first name of each file that has several.
    hard_links: HashMap<LinkIdentity, FilePath>,
    /// The folders that have yet to get their metadata.
    unfinished_folders: Vec<Entry>,
    report: Installed,
}

pub fn install(
    to: Destination,
    selection: &Selection,
    needs: Needs,
    content_store: &ContentStore,
    monitor: &dyn Monitor,
) -> Result<Installed> {
    let _span = debug_span!("install", entries = needs.entries, bytes = needs.bytes).entered();
    inode::allow_many_descriptors();
    let time = now();
    let places = selection.tops.iter().map(|top| to.path_of(top)).collect::<Result<Vec<_>>>()?;
    let displaced =
        selection.tops.iter().zip(&places).map(|(top, place)| DisplacedFiles::new(top, place, time)).collect();
    monitor.task("Putting files in place", Some(needs.bytes));
    let mut installer = Installer {
        to,
        selection,
        content_store,
        needs,
        open_folders: Vec::new(),
        displaced,
        hard_links: HashMap::new(),
        unfinished_folders: Vec::new(),
        report: Installed::default(),
    };
    installer.put_all(monitor)?;
    installer.finish_folders();
    for place in &places {
        let readable_folder = place.ancestors().find(|path| path.is_dir() && File::open(path).is_ok());
        durable::sync_file_system(readable_folder.unwrap_or(place))?;
    }
    let Installer { displaced, report, .. } = installer;
    Ok(Installed {
        displaced_in_place: displaced.iter().map(|files| files.renamed_in_place).sum(),
        displaced_paths: displaced.iter().map(|files| files.location().map(Into::into)).collect(),
        ..report
    })
}

/// Trouble with the disk ends the run; trouble with one name does not.
fn is_fatal(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::ReadOnlyFilesystem)
}

/// Why a restored entry is not what it was at that point, if it is not.
fn shortcoming(entry: &Entry, lacks_content: bool) -> Option<&'static str> {
    match entry.doubt {
        Some(Doubt::Unread) if lacks_content => Some("the backup could not read it"),
        _ if lacks_content => Some("no medium has a sound copy of it"),
        _ if entry.is_stand_in => Some("no medium has a sound copy of it, so it is as it was before or as it is here"),
        Some(Doubt::Unread) => Some("the backup could not read it, so it is as an earlier one had it"),
        Some(Doubt::Changing) => Some("it changed while the backup read it, so it may be torn"),
        None => None,
    }
}

impl Installer<'_> {
    fn put_all(&mut self, monitor: &dyn Monitor) -> Result<()> {
        let selection = self.selection;
        let mut last_failed: Option<FilePath> = None;
        for entry in selection.entries()? {
            monitor.check()?;
            let entry = entry?;
            self.close_folders(Some(&entry.path));
            let is_below_failure = last_failed.as_ref().is_some_and(|failed| entry.path.is_within(failed));
            let outcome =
                if is_below_failure { Err(io::Error::other("its folder could not be made")) } else { self.put(&entry) };
            let Err(cause) = outcome else {
                monitor.advance(entry.stored_size());
                continue;
            };
            let is_top_folder = entry.kind == FileKind::Folder && selection.tops.contains(&entry.path);
            if is_fatal(&cause) || is_top_folder {
                return Err(Error::io("restore", &self.to.path_of(&entry.path)?, cause));
            }
            self.report.skipped.add(&entry.path, format!("it could not be restored: {cause}"));
            if !is_below_failure {
                last_failed = Some(entry.path);
            }
        }
        self.close_folders(None);
        Ok(())
    }

    /// Refuses what lies outside the selection, and in a restore in place what holds lastset's own state or media.
    fn displace(&mut self, folder: &OwnedFd, name: &OsStr, path: &FilePath) -> io::Result<()> {
        let holds_internal =
            self.to.into.is_none() && self.to.files.internal_paths.iter().any(|internal| internal.is_within(path));
        match self.selection.tops.iter().position(|top| path.is_within(top)) {
            Some(top) if !holds_internal => self.displaced[top].displace(folder, name, path),
            _ => Err(io::Error::other("something else is in its place")),
        }
    }

    /// Closes the folders that `next` does not lie in, and clears them of what the tree did not have.
    fn close_folders(&mut self, next: Option<&FilePath>) {
        while let Some(folder) = self.open_folders.pop_if(|open| !next.is_some_and(|next| next.is_within(&open.path))) {
            let Some(names) = &folder.names else { continue };
            for name in inode::names_in(&folder.handle).unwrap_or_default() {
                if !names.contains(&name) {
                    self.displace_extra(&folder, &name);
                }
            }
        }
    }

    /// Displaces something that the tree did not have, unless a backup would have left it out or it holds a root.
    fn displace_extra(&mut self, folder: &OpenFolder, name: &OsStr) {
        let path = folder.path.join(name.as_encoded_bytes());
        let Existing::Kind(kind) = Existing::at(&folder.handle, name) else { return };
        let tree = self.to.files;
        let stays = tree.internal_paths.iter().any(|internal| internal.is_within(&path))
            || tree.settings.roots.iter().any(|root| root.path.is_within(&path))
            || name == "lost+found"
            || tree.is_left_out(&path, kind == FileKind::Folder);
        if !stays && let Err(cause) = self.displace(&folder.handle, name, &path) {
            self.report.skipped.add(&path, format!("it was not in the tree, and could not be moved aside: {cause}"));
        }
    }

    fn put(&mut self, entry: &Entry) -> io::Result<()> {
        // The folders above the outermost roots were never part of the tree.
        if self.to.into.is_none() && self.to.files.settings.root_of(&entry.path).is_none() {
            return Ok(());
        }
        trace!(path = %entry.path, "restoring");
        // The parent is off the stack while `self` is borrowed, and goes back on whatever the outcome.
        let mut parent = self.open_folders.pop_if(|open| entry.path.is_child_of(&open.path));
        if let Some(OpenFolder { names: Some(names), .. }) = &mut parent {
            names.insert(entry.path.name().into());
        }
        let outcome = match &parent {
            Some(parent) if !self.to.is_named_folder(&entry.path) => {
                self.put_in(&parent.handle, entry.path.name(), parent.is_new, entry)
            }
            _ => match self.to.open_parent(&entry.path) {
                Ok((folder, name)) => self.put_in(&folder, &name, false, entry),
                Err(cause) => Err(cause),
            },
        };
        self.open_folders.extend(parent);
        self.open_folders.extend(outcome?);
        Ok(())
    }

    /// If the entry is a folder, it is returned open.
    fn put_in(
        &mut self,
        folder: &OwnedFd,
        name: &OsStr,
        is_new_folder: bool,
        entry: &Entry,
    ) -> io::Result<Option<OpenFolder>> {
        let lacks_content = entry.kind == FileKind::File
            && !entry.content.as_ref().is_some_and(|content| self.content_store.has(content.digest));
        if let Some(reason) = shortcoming(entry, lacks_content)
            && self.selection.top_of(&entry.path).is_some()
        {
            self.report.skipped.add(&entry.path, reason);
        }
        let existing = if is_new_folder { Existing::Nothing } else { Existing::at(folder, name) };
        if entry.kind == FileKind::Folder {
            return self.put_folder(folder, name, existing, entry).map(Some);
        }
        // What is there may well be newer than a copy that stands in for the right one.
        if lacks_content || (entry.is_unread() || entry.is_stand_in) && existing != Existing::Nothing {
            return Ok(None);
        }
        if is_new_folder {
            self.make(folder, name, entry)?;
        } else {
            let _ = fs::unlinkat(folder, SCRATCH, AtFlags::empty());
            let outcome = self.replace(folder, name, existing, entry);
            // The scratch name is left over after a failure, and after a rename between two names of one file.
            let _ = fs::unlinkat(folder, SCRATCH, AtFlags::empty());
            outcome?;
        }
        if let Some(identity) = entry.identity() {
            self.hard_links.entry(identity).or_insert_with(|| entry.path.clone());
        }
        self.report.restored += 1;
        Ok(None)
    }

    /// Makes the entry under the scratch name, displaces what is at `name` if that differs, and renames it into place.
    fn replace(&mut self, folder: &OwnedFd, name: &OsStr, existing: Existing, entry: &Entry) -> io::Result<()> {
        self.make(folder, SCRATCH.as_ref(), entry)?;
        let differs = match existing {
            Existing::Nothing => false,
            Existing::Kind(kind) => kind != entry.kind || !has_same_content(folder, name, entry),
            Existing::Other => true,
        };
        if differs {
            self.displace(folder, name, &entry.path)?;
        }
        Ok(fs::renameat(folder, SCRATCH, folder, name)?)
    }

    fn put_folder(
        &mut self,
        parent: &OwnedFd,
        name: &OsStr,
        existing: Existing,
        entry: &Entry,
    ) -> io::Result<OpenFolder> {
        let is_new = existing != Existing::Kind(FileKind::Folder);
        let is_chosen = self.selection.top_of(&entry.path).is_some();
        if is_new {
            if existing != Existing::Nothing {
                self.displace(parent, name, &entry.path)?;
            }
            fs::mkdirat(parent, name, Mode::RWXU)?;
        } else if is_chosen
            && fs::accessat(parent, name, fs::Access::WRITE_OK | fs::Access::READ_OK, AtFlags::EACCESS).is_err()
        {
            // The folder gets its proper mode at the end. If we may not change it, the next step reports that.
            let _ = fs::chmodat(parent, name, Mode::RWXU, AtFlags::empty());
        }
        let handle = inode::open(parent, name, OFlags::DIRECTORY)?;
        let is_whole = is_chosen && !entry.is_boundary && !entry.is_unread();
        if is_new || is_whole {
            self.unfinished_folders.push(entry.clone());
        }
        self.report.restored += u64::from(is_chosen);
        Ok(OpenFolder {
            path: entry.path.clone(),
            handle,
            is_new,
            names: (is_whole && !is_new && self.selection.is_exact).then(HashSet::new),
        })
    }

    /// Makes anything but a folder, under a name that is free.
    fn make(&mut self, folder: &OwnedFd, name: &OsStr, entry: &Entry) -> io::Result<()> {
        if let Some(first) = entry.identity().and_then(|identity| self.hard_links.get(&identity)) {
            let (first_folder, first_name) = self.to.open_parent(first)?;
            if fs::linkat(&first_folder, &first_name, folder, name, AtFlags::empty()).is_ok() {
                return Ok(());
            }
            self.report.lost_metadata.add(&entry.path, "hard link");
            if entry.kind == FileKind::File {
                let copy =
                    copy_to(&inode::open(&first_folder, &first_name, OFlags::empty())?.into(), folder, name, entry)?;
                self.set_metadata(Node::Open(copy.as_fd()), entry);
                return Ok(());
            }
        }
        let device = entry.status.device.map_or(0, |(major, minor)| fs::makedev(major, minor));
        let node = |kind: FileType| fs::mknodat(folder, name, kind, Mode::RUSR | Mode::WUSR, device);
        match entry.kind {
            FileKind::Link => fs::symlinkat(&entry.target.as_ref().ok_or(ErrorKind::InvalidData)?.0[..], folder, name)?,
            FileKind::Fifo => node(FileType::Fifo)?,
            FileKind::CharacterDevice => node(FileType::CharacterDevice)?,
            FileKind::BlockDevice => node(FileType::BlockDevice)?,
            _ => return self.make_file(folder, name, entry),
        }
        self.set_metadata(Node::Named(folder.as_fd(), name), entry);
        Ok(())
    }

    /// Copies the staged content. The last file with that content gets the staged file itself.
    fn make_file(&mut self, folder: &OwnedFd, name: &OsStr, entry: &Entry) -> io::Result<()> {
        let digest = entry.content.as_ref().ok_or(ErrorKind::InvalidData)?.digest;
        let need = self.needs.find_mut(digest).ok_or(ErrorKind::InvalidData)?;
        need.uses = need.uses.saturating_sub(1);
        let is_last = need.uses == 0;
        let mut file = self.content_store.open_content(digest)?;
        if !is_last || self.content_store.move_out(digest, folder, name).is_err() {
            file = copy_to(&file, folder, name, entry)?;
            if is_last {
                // The room may be needed for the remaining files.
                self.content_store.discard(digest);
            }
        }
        self.set_metadata(Node::Open(file.as_fd()), entry);
        Ok(())
    }

    fn set_metadata(&mut self, node: Node, entry: &Entry) {
        let lost = node.apply(entry);
        if !lost.is_empty() {
            self.report.lost_metadata.add(&entry.path, lost.join(", "));
        }
    }

    /// Gives the folders their metadata. The deepest come first, since a folder's mode may shut us out of it.
    fn finish_folders(&mut self) {
        while let Some(entry) = self.unfinished_folders.pop() {
            let parent = self.to.open_parent(&entry.path);
            match parent.and_then(|(parent, name)| inode::open(parent, &name, OFlags::DIRECTORY)) {
                Ok(handle) => self.set_metadata(Node::Open(handle.as_fd()), &entry),
                Err(cause) => self.report.lost_metadata.add(&entry.path, format!("all of it: {cause}")),
            }
        }
    }
}

fn copy_to(original: &File, folder: &OwnedFd, name: &OsStr, entry: &Entry) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let copy = File::from(fs::openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?);
    if let Err(cause) = content_store::copy(original, &copy, &entry.shape()) {
        let _ = fs::unlinkat(folder, name, AtFlags::empty());
        return Err(cause);
    }
    Ok(copy)
}

/// Whether the existing `name`, which is of the entry's kind, has the entry's content. If so, it need not be kept.
fn has_same_content(folder: &OwnedFd, name: &OsStr, entry: &Entry) -> bool {
    if let Some(content) = &entry.content {
        let Ok(old) = inode::open(folder, name, OFlags::empty()).map(File::from) else { return false };
        let shape = entry.shape();
        return old.metadata().is_ok_and(|old| old.len() == shape.size)
            && (content.extents.is_none() || inode::extents(&old, shape.size) == content.extents)
            && content_store::has_digest(&old, &shape, content.digest);
    }
    match &entry.target {
        Some(target) => fs::readlinkat(folder, name, Vec::new()).is_ok_and(|old| old.as_bytes() == target.0),
        None => true,
    }
}
