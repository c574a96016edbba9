//! Where a tree is restored to, and whether it may be.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Tree;
use crate::engine::in_use;
use crate::error::{Error, Result};
use crate::model::FilePath;
use crate::sys::durable;
use crate::sys::safe_folder::SafeFolder;

#[derive(Clone, Copy)]
pub struct Destination<'a> {
    pub files: &'a Tree,
    /// None for a restore in place.
    pub into: Option<&'a Path>,
}

impl Destination<'_> {
    /// The folder that the operator has named for `path`, whose links are followed, and what of `path` it stands for.
    fn anchor(&self, path: &FilePath) -> Option<(PathBuf, FilePath)> {
        match self.into {
            Some(folder) => Some((folder.to_owned(), FilePath::of(Path::new("/")))),
            None => {
                self.files.settings.root_of(path).map(|root| (durable::resolve(root.path.as_path()), root.path.clone()))
            }
        }
    }

    pub fn path_of(&self, path: &FilePath) -> Result<PathBuf> {
        let (mut place, stands_for) = self.anchor(path).ok_or_else(|| {
            Error::failed(format!("{path} is not among the paths of `{}` in the config", self.files.source))
                .hint("Restore with --into DIR, choose the others with --path, or put it back in the config.")
        })?;
        place.extend(path.parts_below(&stands_for));
        Ok(place)
    }

    /// Whether `path` is reached from the operator's folder rather than from its parent in the tree.
    pub(super) fn is_anchor(&self, path: &FilePath) -> bool {
        self.into.is_none() && self.files.settings.roots.iter().any(|root| root.path == *path)
    }

    /// Opens the folder that holds `path`, making it if need be, and gives the name that `path` has in it.
    pub(super) fn open_parent(&self, path: &FilePath) -> io::Result<(OwnedFd, std::ffi::OsString)> {
        let (anchor, stands_for) = self.anchor(path).ok_or(io::ErrorKind::PermissionDenied)?;
        let open = |folder: &Path| std::fs::create_dir_all(folder).and_then(|()| SafeFolder::open(folder));
        match path.parts_below(&stands_for).split_last() {
            Some((name, above)) => Ok((open(&anchor)?.folder(above)?, name.into())),
            None => {
                let above = open(anchor.parent().unwrap_or(&anchor))?.root().try_clone()?;
                Ok((above, anchor.file_name().unwrap_or(".".as_ref()).into()))
            }
        }
    }

    /// Whether a restore of `top` would displace anything. It is an error if any of that is open for writing.
    pub fn is_occupied(&self, top: &FilePath) -> Result<bool> {
        let place = self.path_of(top)?;
        let is_content = |path: &PathBuf| !path.ends_with("lost+found") && !self.files.is_own(&FilePath::of(path));
        match place.symlink_metadata() {
            Ok(found) if found.is_dir() && !durable::list(&place)?.iter().any(is_content) => return Ok(false),
            Ok(_) => {}
            Err(_) => return Ok(false),
        }
        // Whoever started us shares our output.
        let shared: Vec<PathBuf> =
            ["1", "2"].iter().filter_map(|fd| Path::new("/proc/self/fd").join(fd).read_link().ok()).collect();
        let is_written = |descriptor: &Path, file: &Path| {
            file.starts_with(&place)
                && !shared.iter().any(|own| own == file)
                && descriptor.symlink_metadata().is_ok_and(|link| link.mode() & 0o200 != 0)
                && file.is_file()
                && !self.files.is_left_out(&FilePath::of(file), false)
        };
        in_use::find(is_written).map_or(Ok(true), |(process, file)| {
            Err(Error::failed(format!("{} is in use by {process}", file.display())).hint(
                "Stop that program first, choose other files with --path, or restore a second copy with --into DIR.",
            ))
        })
    }
}
