//! Puts staged contents in their places, and makes the rest of a tree from its listing.
//!
//! Each file is finished under a scratch name and then renamed, so a crash leaves the old one or the new. Whatever is
//! in the way, or was not in the tree, is moved aside and never deleted. Folders get their modes and times last.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags};

use super::aside::Aside;
use super::attributes::Node;
use super::content_store::ContentStore;
use super::entry::{Doubt, Entry, FileKind, FileTime, Shape};
use super::place::Destination;
use super::selection::{Needs, Selection};
use super::{content_store, walk};
use crate::error::{Error, Result};
use crate::model::{Digest, FileFindings, FilePath, Monitor, now};
use crate::sys::durable;

pub const SCRATCH: &str = ".lastset-incoming";

#[derive(Default, serde::Serialize)]
pub struct Installed {
    /// Entries of every kind.
    pub restored: u64,
    /// Those that could not be put back, or not as they were at that point.
    pub skipped: FileFindings,
    /// With what could not be set on each.
    pub lost_metadata: FileFindings,
    /// How many displaced files are on other file systems, and so are in their own folders as `*.displaced-TIME`.
    pub displaced_in_place: u64,
    /// For each top, where what it displaced has gone.
    #[serde(skip)]
    pub asides: Vec<Option<std::path::PathBuf>>,
}

struct Level {
    path: FilePath,
    handle: OwnedFd,
    is_new: bool,
    /// The names that belong in it, if all others are to go.
    names: Option<HashSet<OsString>>,
}

struct Installer<'a> {
    to: Destination<'a>,
    selection: &'a Selection,
    content_store: &'a ContentStore,
    needs: Needs,
    levels: Vec<Level>,
    asides: Vec<Aside>,
    /// The first name of each file that has several.
    linked: HashMap<(u64, FileTime, Option<Digest>), FilePath>,
    folders: Vec<Entry>,
    report: Installed,
}

pub fn install(
    to: Destination,
    selection: &Selection,
    needs: Needs,
    content_store: &ContentStore,
    monitor: &dyn Monitor,
) -> Result<Installed> {
    walk::allow_many_descriptors();
    let (time, places) = (now(), selection.tops.iter().map(|top| to.path_of(top)).collect::<Result<Vec<_>>>()?);
    let asides = selection.tops.iter().zip(&places).map(|(top, place)| Aside::new(top, place, time)).collect();
    monitor.task("Putting files in place", Some(needs.bytes));
    let (levels, linked, folders, report) = Default::default();
    let mut installer = Installer { to, selection, content_store, needs, levels, asides, linked, folders, report };
    let mut failed: Option<FilePath> = None;
    for entry in selection.entries()? {
        let entry = monitor.check().and(entry)?;
        installer.leave(Some(&entry.path));
        let outcome = match failed.as_ref().filter(|failed| entry.path.is_within(failed)) {
            Some(_) => Err(io::Error::other("its folder could not be made")),
            None => installer.put(&entry).inspect_err(|_| failed = Some(entry.path.clone())),
        };
        match outcome {
            Ok(()) => monitor.advance(entry.stored_size()),
            Err(cause)
                if is_fatal(&cause) || selection.tops.contains(&entry.path) && entry.kind == FileKind::Folder =>
            {
                return Err(Error::io("restore", &to.path_of(&entry.path)?, cause));
            }
            Err(cause) => installer.report.skipped.add(&entry.path, format!("it could not be restored: {cause}")),
        }
    }
    installer.leave(None);
    installer.finish_folders();
    places.iter().try_for_each(|place| {
        durable::sync_file_system(
            place.ancestors().find(|path| path.is_dir() && File::open(path).is_ok()).unwrap_or(place),
        )
    })?;
    let Installer { asides, report, .. } = installer;
    Ok(Installed {
        displaced_in_place: asides.iter().map(|aside| aside.beside).sum(),
        asides: asides.iter().map(|aside| aside.used().map(Into::into)).collect(),
        ..report
    })
}

/// Trouble with the disk ends the run; trouble with one name does not.
fn is_fatal(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::ReadOnlyFilesystem)
}

impl Installer<'_> {
    fn displace(&mut self, folder: &OwnedFd, name: &OsStr, path: &FilePath) -> io::Result<()> {
        let top = self.selection.tops.iter().position(|top| path.is_within(top));
        match top.filter(|_| !self.to.files.own.iter().any(|own| self.to.into.is_none() && own.is_within(path))) {
            Some(top) => self.asides[top].take(folder, name, path),
            None => Err(io::Error::other("something else is in its place")),
        }
    }

    /// Closes the folders that `next` does not lie in, and clears them of what the tree did not have.
    fn leave(&mut self, next: Option<&FilePath>) {
        while let Some(level) = self.levels.pop_if(|level| !next.is_some_and(|next| next.is_within(&level.path))) {
            let Some(names) = &level.names else { continue };
            for name in walk::names_in(&level.handle).unwrap_or_default().iter().filter(|name| !names.contains(*name)) {
                let path = level.path.join(name.as_encoded_bytes());
                let Some(kind) = walk::look(&level.handle, name).ok().as_ref().and_then(walk::kind_of) else {
                    continue;
                };
                let files = self.to.files;
                let holds_ours = files
                    .own
                    .iter()
                    .chain(files.settings.roots.iter().map(|root| &root.path))
                    .any(|own| own.is_within(&path));
                let stays = holds_ours || name == "lost+found" || files.is_left_out(&path, kind == FileKind::Folder);
                if !stays && let Err(cause) = self.displace(&level.handle, name, &path) {
                    self.report
                        .skipped
                        .add(&path, format!("it was not in the tree, and could not be moved aside: {cause}"));
                }
            }
        }
    }

    fn put(&mut self, entry: &Entry) -> io::Result<()> {
        // What leads to a root that lies in no other was never part of the tree.
        if self.to.into.is_none() && self.to.files.settings.root_of(&entry.path).is_none() {
            return Ok(());
        }
        let mut parent = self.levels.pop_if(|level| entry.path.is_child_of(&level.path));
        if let Some(Level { names: Some(names), .. }) = &mut parent {
            names.insert(entry.path.name().into());
        }
        let outcome = match parent.as_ref().filter(|_| !self.to.is_anchor(&entry.path)) {
            Some(level) => self.put_in(&level.handle, entry.path.name(), level.is_new, entry),
            None => {
                self.to.open_parent(&entry.path).and_then(|(folder, name)| self.put_in(&folder, &name, false, entry))
            }
        };
        self.levels.extend(parent);
        self.levels.extend(outcome?);
        Ok(())
    }

    /// Returns the level that a folder opens.
    fn put_in(&mut self, folder: &OwnedFd, name: &OsStr, is_new: bool, entry: &Entry) -> io::Result<Option<Level>> {
        let is_missing = entry.kind == FileKind::File
            && !entry.content.as_ref().is_some_and(|own| self.content_store.has(own.digest));
        let remark = match entry.doubt {
            Some(Doubt::Unread) if is_missing => Some("the backup could not read it"),
            _ if is_missing => Some("no medium has a sound copy of it"),
            Some(Doubt::Unread) => Some("the backup could not read it, so it is as an earlier one had it"),
            Some(Doubt::Changing) => Some("it changed while the backup read it, so it may be torn"),
            None => None,
        };
        let is_chosen = self.selection.top_of(&entry.path).is_some();
        remark.into_iter().filter(|_| is_chosen).for_each(|remark| self.report.skipped.add(&entry.path, remark));
        let old = (!is_new).then(|| walk::look(folder, name).ok()).flatten().map(|old| walk::kind_of(&old));
        // What is there may well be newer than a copy that the backup itself could not renew.
        if is_missing || entry.is_unread() && old.is_some() && entry.kind != FileKind::Folder {
            return Ok(None);
        }
        if entry.kind == FileKind::Folder {
            return self.put_folder(folder, name, old, entry).map(Some);
        }
        if is_new {
            self.make(folder, name, entry)?;
        } else {
            let _ = fs::unlinkat(folder, SCRATCH, AtFlags::empty());
            let replaced = self.make(folder, SCRATCH.as_ref(), entry).and_then(|()| {
                if old.is_some_and(|kind| kind != Some(entry.kind) || !has_same_content(folder, name, entry)) {
                    self.displace(folder, name, &entry.path)?;
                }
                Ok(fs::renameat(folder, SCRATCH, folder, name)?)
            });
            // It is left over after a failure, and after a rename between two names of one file.
            let _ = fs::unlinkat(folder, SCRATCH, AtFlags::empty());
            replaced?;
        }
        if let Some(identity) = entry.identity() {
            self.linked.entry(identity).or_insert_with(|| entry.path.clone());
        }
        self.report.restored += 1;
        Ok(None)
    }

    fn put_folder(
        &mut self,
        above: &OwnedFd,
        name: &OsStr,
        old: Option<Option<FileKind>>,
        entry: &Entry,
    ) -> io::Result<Level> {
        let (is_new, is_chosen) = (old != Some(Some(FileKind::Folder)), self.selection.top_of(&entry.path).is_some());
        if is_new && old.is_some() {
            self.displace(above, name, &entry.path)?;
        }
        if is_new {
            fs::mkdirat(above, name, Mode::RWXU)?;
        } else if is_chosen
            && fs::accessat(above, name, fs::Access::WRITE_OK | fs::Access::READ_OK, AtFlags::EACCESS).is_err()
        {
            // It gets its own mode at the end. If it is not ours, the next step says so.
            let _ = fs::chmodat(above, name, Mode::RWXU, AtFlags::empty());
        }
        let handle = walk::open(above, name, OFlags::DIRECTORY)?;
        let is_whole = is_chosen && !entry.is_boundary && !entry.is_unread();
        self.folders.extend((is_new || is_whole).then(|| entry.clone()));
        self.report.restored += u64::from(is_chosen);
        Ok(Level { path: entry.path.clone(), handle, is_new, names: (is_whole && !is_new).then(HashSet::new) })
    }

    /// Anything but a folder, under a name that is free.
    fn make(&mut self, folder: &OwnedFd, name: &OsStr, entry: &Entry) -> io::Result<()> {
        if let Some(first) = entry.identity().and_then(|identity| self.linked.get(&identity)) {
            let (above, own) = self.to.open_parent(first)?;
            if fs::linkat(&above, &own, folder, name, AtFlags::empty()).is_ok() {
                return Ok(());
            }
            self.report.lost_metadata.add(&entry.path, "hard link");
            if entry.kind == FileKind::File {
                let copy = copy_to(&walk::open(&above, &own, OFlags::empty())?.into(), folder, name, entry)?;
                self.dress(Node::Open(copy.as_fd()), entry);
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
        self.dress(Node::Named(folder.as_fd(), name), entry);
        Ok(())
    }

    /// The last file with this content gets the staged one itself.
    fn make_file(&mut self, folder: &OwnedFd, name: &OsStr, entry: &Entry) -> io::Result<()> {
        let digest = entry.content.as_ref().ok_or(ErrorKind::InvalidData)?.digest;
        let need = self.needs.contents.get_mut(&digest).ok_or(ErrorKind::InvalidData)?;
        need.uses = need.uses.saturating_sub(1);
        let (path, is_last) = (self.content_store.path(digest), need.uses == 0);
        let mut file = File::open(&path)?;
        if !is_last || fs::renameat(CWD, &path, folder, name).is_err() {
            file = copy_to(&file, folder, name, entry)?;
            // The room may be needed for the rest.
            is_last.then(|| std::fs::remove_file(&path));
        }
        self.dress(Node::Open(file.as_fd()), entry);
        Ok(())
    }

    fn dress(&mut self, node: Node, entry: &Entry) {
        let lost = node.apply(entry);
        if !lost.is_empty() {
            self.report.lost_metadata.add(&entry.path, lost.join(", "));
        }
    }

    /// The deepest first, since a folder's mode may shut us out of it.
    fn finish_folders(&mut self) {
        while let Some(entry) = self.folders.pop() {
            match self.to.open_parent(&entry.path).and_then(|(above, name)| walk::open(above, &name, OFlags::DIRECTORY))
            {
                Ok(handle) => self.dress(Node::Open(handle.as_fd()), &entry),
                Err(cause) => self.report.lost_metadata.add(&entry.path, format!("all of it: {cause}")),
            }
        }
    }
}

fn shape_of(entry: &Entry) -> Shape {
    Shape::new(entry.status.size, entry.content.as_ref().and_then(|content| content.extents.clone()))
}

fn copy_to(original: &File, folder: &OwnedFd, name: &OsStr, entry: &Entry) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let copy = File::from(fs::openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?);
    if let Err(cause) = content_store::copy(original, &copy, &shape_of(entry)) {
        let _ = fs::unlinkat(folder, name, AtFlags::empty());
        return Err(cause);
    }
    Ok(copy)
}

/// Whether there would be nothing to keep of what has this name, and is of the entry's kind.
fn has_same_content(folder: &OwnedFd, name: &OsStr, entry: &Entry) -> bool {
    match (&entry.content, &entry.target) {
        (Some(content), _) => walk::open(folder, name, OFlags::empty()).map(File::from).is_ok_and(|old| {
            let shape = shape_of(entry);
            let has_same_holes =
                || content.extents.is_none() || super::read::extents(&old, shape.size) == content.extents;
            old.metadata().is_ok_and(|old| old.len() == shape.size)
                && has_same_holes()
                && content_store::has_digest(&old, &shape, content.digest)
        }),
        (_, Some(target)) => fs::readlinkat(folder, name, Vec::new()).is_ok_and(|old| old.as_bytes() == target.0),
        _ => true,
    }
}
