//! Keeps what a restore of a tree displaces.
//!
//! Files are only ever renamed. They go into a folder that mirrors the restored path. If they cannot be renamed into
//! that folder, they get a new name where they are.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access, renameat};
use tracing::trace;

use crate::model::{FilePath, Timestamp};
use crate::sys::durable;
use crate::sys::safe_folder::SafeFolder;

/// The start of the mirror folder's name, when it has to lie inside the restored folder.
pub const INNER_NAME: &str = ".lastset";

/// What has been displaced at or below one of the outermost restored paths.
pub struct DisplacedFiles {
    top: FilePath,
    mirror_path: PathBuf,
    time: Timestamp,
    /// The folder at `mirror_path`, which is made when it is first needed.
    mirror: Option<SafeFolder>,
    /// How many entries have been moved to `mirror_path` or into it.
    moved: u64,
    /// How many entries had to stay in their own folder, under another name.
    pub renamed_in_place: u64,
}

impl DisplacedFiles {
    /// `destination` is where `top` is restored to.
    pub fn new(top: &FilePath, destination: &Path, time: Timestamp) -> Self {
        let parent = durable::parent(destination);
        let is_writable = access(parent, Access::WRITE_OK).is_ok();
        let stays_inside = destination.is_dir()
            && (destination.parent().is_none() || !is_writable || !durable::can_rename(destination, parent));
        let named_after = if stays_inside { destination.join(INNER_NAME) } else { destination.to_owned() };
        let mirror_path = durable::displaced_name(&named_after, time);
        Self { top: top.clone(), mirror_path, time, mirror: None, moved: 0, renamed_in_place: 0 }
    }

    /// Where the displaced files have gone, if there are any.
    pub fn location(&self) -> Option<&Path> {
        (self.moved > 0).then_some(&self.mirror_path)
    }

    /// Moves `name`, which stands for `path`, out of `folder`.
    pub fn displace(&mut self, folder: &OwnedFd, name: &OsStr, path: &FilePath) -> io::Result<()> {
        trace!(%path, "displacing");
        let parts = path.parts_below(&self.top);
        let Some((last, parents)) = parts.split_last() else {
            // This is the top itself.
            self.rename_in_place(folder, name)?;
            self.moved += 1;
            return Ok(());
        };
        if self.mirror.is_none() && durable::create_folder(&self.mirror_path).is_ok() {
            self.mirror = SafeFolder::open(&self.mirror_path).ok();
        }
        if let Some(mirror) = &self.mirror
            && let Ok(new_folder) = mirror.folder(parents)
            && renameat(folder, name, new_folder, *last).is_ok()
        {
            self.moved += 1;
            return Ok(());
        }
        // The entry is on another file system than its top.
        self.rename_in_place(folder, name)?;
        self.renamed_in_place += 1;
        Ok(())
    }

    fn rename_in_place(&self, folder: &OwnedFd, name: &OsStr) -> io::Result<()> {
        Ok(renameat(folder, name, folder, durable::displaced_name(Path::new(name), self.time))?)
    }
}
