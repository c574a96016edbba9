//! Keeps what a restore of a tree displaces.
//!
//! Files are only ever renamed, into a *shelf*: a folder that mirrors the tree. That is beside the root if it can be,
//! and otherwise a hidden folder as far out as the file system goes. A displaced file never stays in its own folder,
//! where a program that reads every file of that folder would find it.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Mode};
use rustix::io::Errno;
use tracing::trace;

use crate::engine::files::entry::FileKind;
use crate::engine::files::inode::{self, Mount};
use crate::engine::files::side_folders::{self, DISPLACED_STEM};
use crate::model::{Timestamp, now};
use crate::sys::durable;
use crate::sys::safe_folder::SafeFolder;

struct Shelf {
    mount: Mount,
    /// The folder that it mirrors.
    base: PathBuf,
    path: PathBuf,
    folder: SafeFolder,
}

/// How many entries at or below one top have gone to one shelf.
struct Moved {
    top: usize,
    shelf: usize,
    count: u64,
}

pub struct DisplacedFiles {
    time: Timestamp,
    shelves: Vec<Shelf>,
    moved: Vec<Moved>,
}

/// Where the files have gone that one top has displaced.
#[derive(Default)]
pub struct Whereabouts {
    pub path: Option<PathBuf>,
    /// The shelves on other file systems, each with how many entries it has got.
    pub elsewhere: Vec<(PathBuf, u64)>,
}

impl DisplacedFiles {
    pub fn new() -> Self {
        Self { time: now(), shelves: Vec::new(), moved: Vec::new() }
    }

    /// Moves `name` out of `folder`. It is at `place`, below the top of this number and in the tree that is at `root`.
    pub fn displace(
        &mut self,
        folder: &OwnedFd,
        name: &OsStr,
        place: &Path,
        root: &Path,
        top: usize,
    ) -> io::Result<()> {
        trace!(path = %place.display(), "displacing");
        let index = self.shelf_for(place, root, inode::mount_of(&inode::stat(folder, "")?))?;
        let shelf = &self.shelves[index];
        let below = durable::parent(place).strip_prefix(&shelf.base).map_err(io::Error::other)?;
        move_out(folder, name, &shelf.folder.folder(&Vec::from_iter(below))?)?;
        match self.moved.iter_mut().find(|moved| moved.top == top && moved.shelf == index) {
            Some(moved) => moved.count += 1,
            None => self.moved.push(Moved { top, shelf: index, count: 1 }),
        }
        Ok(())
    }

    fn shelf_for(&mut self, place: &Path, root: &Path, mount: Mount) -> io::Result<usize> {
        let serves = |shelf: &Shelf| shelf.mount == mount && durable::parent(place).starts_with(&shelf.base);
        if let Some(index) = self.shelves.iter().position(serves) {
            return Ok(index);
        }
        let fits_beside_root = place != root
            && side_folders::mount_at(root) == Some(mount)
            && root.parent().is_some_and(|parent| side_folders::is_writable_on(parent, mount));
        let base = if fits_beside_root {
            root.to_owned()
        } else {
            side_folders::outermost_writable(root, place, mount).ok_or(io::ErrorKind::PermissionDenied)?
        };
        let named_after = if fits_beside_root { base.clone() } else { base.join(DISPLACED_STEM) };
        let path = durable::displaced_name(&named_after, self.time);
        // Two roots that are files may share one.
        match fs::mkdir(&path, Mode::RWXU) {
            Err(Errno::EXIST) if self.shelves.iter().any(|shelf| shelf.path == path) => {}
            outcome => outcome?,
        }
        self.shelves.push(Shelf { mount, base, folder: SafeFolder::open(&path)?, path });
        Ok(self.shelves.len() - 1)
    }

    /// For the top of this number, which is at `place`.
    pub fn whereabouts(&self, top: usize, place: &Path) -> Whereabouts {
        let mut whereabouts = Whereabouts::default();
        for moved in self.moved.iter().filter(|moved| moved.top == top) {
            let shelf = &self.shelves[moved.shelf];
            match place.strip_prefix(&shelf.base) {
                Ok(below) if whereabouts.path.is_none() => {
                    whereabouts.path = Some(shelf.path.iter().chain(below).collect())
                }
                _ => whereabouts.elsewhere.push((shelf.path.clone(), moved.count)),
            }
        }
        whereabouts
    }
}

/// A folder records its parent, so only a user who may write to it can move it. Its owner can allow that for a moment.
fn move_out(from: &OwnedFd, name: &OsStr, to: &OwnedFd) -> io::Result<()> {
    let refusal = match inode::rename_to_free_name(from, name, to, name) {
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => cause,
        outcome => return outcome,
    };
    let stat = inode::stat(from, name)?;
    let mode = Mode::from_raw_mode(stat.stx_mode.into());
    if inode::kind_of(&stat) != Some(FileKind::Folder)
        || fs::chmodat(from, name, mode | Mode::WUSR, AtFlags::empty()).is_err()
    {
        return Err(refusal);
    }
    let outcome = inode::rename_to_free_name(from, name, to, name);
    let _ = fs::chmodat(if outcome.is_ok() { to } else { from }, name, mode, AtFlags::empty());
    outcome
}
