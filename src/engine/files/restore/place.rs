//! Where a tree is restored to, and whether it may be.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use crate::engine::files::{Tree, inode};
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

/// A folder that the operator has named, with `--into` or as a root. Links are followed up to it, but not below it.
struct NamedFolder {
    path: PathBuf,
    /// The path in the tree that it corresponds to.
    stands_for: FilePath,
}

fn create_and_open(folder: &Path) -> io::Result<SafeFolder> {
    std::fs::create_dir_all(folder)?;
    SafeFolder::open(folder)
}

impl Destination<'_> {
    /// The folder that `path` is restored below. None if a restore in place has no root for it.
    fn named_folder(&self, path: &FilePath) -> Option<NamedFolder> {
        if let Some(folder) = self.into {
            return Some(NamedFolder { path: folder.to_owned(), stands_for: FilePath::of(Path::new("/")) });
        }
        let root = self.files.settings.root_of(path)?;
        Some(NamedFolder { path: durable::resolve(root.path.as_path()), stands_for: root.path.clone() })
    }

    pub fn path_of(&self, path: &FilePath) -> Result<PathBuf> {
        let NamedFolder { path: mut place, stands_for } = self.named_folder(path).ok_or_else(|| {
            Error::failed(format!("{path} is not among the paths of `{}` in the config", self.files.source))
                .hint("Restore with --into DIR, choose the others with --path, or put it back in the config.")
        })?;
        place.extend(path.parts_below(&stands_for));
        Ok(place)
    }

    /// The folders above the outermost roots were never part of the tree, and a restore in place leaves them alone.
    pub(super) fn covers(&self, path: &FilePath) -> bool {
        self.into.is_some() || self.files.settings.root_of(path).is_some()
    }

    /// The folder that `--into` names, or else where the root of `path` is.
    pub(super) fn anchor_of(&self, path: &FilePath) -> Result<PathBuf> {
        match (self.into, self.files.settings.root_of(path)) {
            (Some(folder), _) => Ok(folder.to_owned()),
            (None, root) => self.path_of(root.map_or(path, |root| &root.path)),
        }
    }

    /// Whether `path` is reached from the operator's folder rather than from its parent in the tree.
    pub(super) fn is_named_folder(&self, path: &FilePath) -> bool {
        self.into.is_none() && self.files.settings.roots.iter().any(|root| root.path == *path)
    }

    /// Opens the folder that holds `path`, making it if need be, and gives the name that `path` has in it.
    pub(super) fn open_parent(&self, path: &FilePath) -> io::Result<(OwnedFd, OsString)> {
        let named = self.named_folder(path).ok_or(io::ErrorKind::PermissionDenied)?;
        if let Some((name, parents)) = path.parts_below(&named.stands_for).split_last() {
            return Ok((create_and_open(&named.path)?.folder(parents)?, name.into()));
        }
        let parent = create_and_open(named.path.parent().unwrap_or(&named.path))?.root().try_clone()?;
        Ok((parent, named.path.file_name().unwrap_or(".".as_ref()).into()))
    }

    /// Like [`Self::open_parent`], but it fails if the folder is not there.
    pub(super) fn find_parent(&self, path: &FilePath) -> io::Result<(OwnedFd, OsString)> {
        let named = self.named_folder(path).ok_or(io::ErrorKind::PermissionDenied)?;
        let parts = path.parts_below(&named.stands_for);
        let Some((name, parents)) = parts.split_last() else {
            let parent = File::open(named.path.parent().unwrap_or(&named.path))?;
            return Ok((parent.into(), named.path.file_name().unwrap_or(".".as_ref()).into()));
        };
        let mut folder = OwnedFd::from(File::open(&named.path)?);
        for parent in parents {
            folder = inode::open(&folder, parent, OFlags::DIRECTORY)?;
        }
        Ok((folder, name.into()))
    }

    /// Whether a restore of `top` would displace anything. It is an error if any of that is open for writing.
    pub fn is_occupied(&self, top: &FilePath) -> Result<bool> {
        let place = self.path_of(top)?;
        let is_content = |path: &PathBuf| {
            let path = FilePath::of(path);
            let reserved = &self.files.reserved;
            path.name() != "lost+found" && reserved.omission(&path).is_none() && !reserved.pool_folders.contains(&path)
        };
        let Ok(metadata) = place.symlink_metadata() else { return Ok(false) };
        if metadata.is_dir() && !durable::list(&place)?.iter().any(is_content) {
            return Ok(false);
        }
        // The program that started us has our stdout and stderr open too, which is no reason to refuse.
        let our_output: Vec<PathBuf> =
            ["1", "2"].iter().filter_map(|fd| Path::new("/proc/self/fd").join(fd).read_link().ok()).collect();
        let is_written = |descriptor: &Path, file: &Path| {
            file.starts_with(&place)
                && !our_output.iter().any(|output| output == file)
                && in_use::is_for_writing(descriptor)
                && file.is_file()
                && !self.files.is_left_out(&FilePath::of(file), false)
        };
        let Some(open) = in_use::find(is_written) else { return Ok(true) };
        Err(Error::failed(format!("{} is in use by {}", open.path.display(), open.process))
            .hint("Stop that program first, choose other files with --path, or restore a second copy with --into DIR."))
    }
}
