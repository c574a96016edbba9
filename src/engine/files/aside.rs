//! Keeps what a restore of a tree displaces.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::renameat;

use crate::model::{FilePath, Timestamp};
use crate::sys::durable;
use crate::sys::safe_folder::SafeFolder;

pub const INNER_NAME: &str = ".lastset";

/// For one top: a folder that mirrors it, made when it is first needed.
pub struct Aside {
    top: FilePath,
    path: PathBuf,
    time: Timestamp,
    tree: Option<SafeFolder>,
    /// How much has been displaced into it.
    count: u64,
    /// How much had to stay in its own folder, under another name.
    pub beside: u64,
}

impl Aside {
    /// `place` is where `top` is restored to.
    pub fn new(top: &FilePath, place: &Path, time: Timestamp) -> Self {
        let above = durable::parent(place);
        let is_writable = rustix::fs::access(above, rustix::fs::Access::WRITE_OK).is_ok();
        let stays_inside =
            place.is_dir() && (place.parent().is_none() || !is_writable || !durable::can_rename(place, above));
        let path = durable::displaced_name(&if stays_inside { place.join(INNER_NAME) } else { place.to_owned() }, time);
        Self { top: top.clone(), path, time, tree: None, count: 0, beside: 0 }
    }

    pub fn used(&self) -> Option<&Path> {
        (self.count > 0).then_some(&self.path)
    }

    /// Moves `name`, which stands for `path`, out of `folder`.
    pub fn take(&mut self, folder: &OwnedFd, name: &OsStr, path: &FilePath) -> io::Result<()> {
        let beside = || Ok(renameat(folder, name, folder, durable::displaced_name(Path::new(name), self.time))?);
        let parts = path.parts_below(&self.top);
        let Some((own, above)) = parts.split_last() else {
            return beside().map(|()| self.count += 1);
        };
        if self.tree.is_none() {
            self.tree = durable::create_folder(&self.path).ok().and_then(|()| SafeFolder::open(&self.path).ok());
        }
        let mirror = self.tree.as_ref().and_then(|tree| tree.folder(above).ok());
        if mirror.is_some_and(|mirror| renameat(folder, name, mirror, *own).is_ok()) {
            self.count += 1;
            return Ok(());
        }
        // It is on another file system than its top.
        beside().map(|()| self.beside += 1)
    }
}
