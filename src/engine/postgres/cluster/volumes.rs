//! How a data directory is spread over disks, which a restore into it has to keep.
//!
//! A mount point cannot be renamed, and a link such as `pg_wal` is there because its disk is the right one. So such a
//! folder, here called a volume, stays where it is, and only its contents are swapped.

use std::fs;
use std::path::{Path, PathBuf};

use super::layout::is_version_folder;
use crate::error::{Error, IoContext, Result};
use crate::sys::durable;

#[derive(Default)]
pub struct Volumes {
    /// The volumes, by their paths through the data directory.
    pub kept: Vec<PathBuf>,
    /// Links in the data directory that are displaced with the old cluster.
    pub dropped: Vec<Link>,
}

pub struct Link {
    pub path: PathBuf,
    pub target: PathBuf,
}

/// The links in a data directory's `pg_tblspc`.
pub fn tablespace_links(root: &Path) -> Vec<Link> {
    let entries = durable::list(&root.join("pg_tblspc")).unwrap_or_default();
    entries.into_iter().filter_map(|path| Some(Link { target: fs::read_link(&path).ok()?, path })).collect()
}

/// Whether the entry belongs to the file system or to an earlier restore, and not to the cluster.
fn is_foreign(path: &Path) -> bool {
    path.file_name().is_none_or(|name| name == "lost+found" || name.as_encoded_bytes().starts_with(b".lastset"))
}

/// The entries of a folder that belong to the cluster.
pub fn contents(folder: &Path) -> Result<Vec<PathBuf>> {
    Ok(durable::list(folder)?.into_iter().filter(|path| !is_foreign(path)).collect())
}

impl Volumes {
    /// Finds the volumes of a data directory. A copy's links may lead to the running source's folders, so they are
    /// kept only if they lead to an empty folder.
    pub fn of(root: &Path, is_in_place: bool) -> Result<Self> {
        let mut volumes = Self::default();
        for path in contents(root)? {
            if let Ok(target) = fs::read_link(&path) {
                if is_link_to_keep(root, &path) && (is_in_place || contents(&path)?.is_empty()) {
                    volumes.kept.push(path.clone());
                    volumes.add_mounts_below(&path)?;
                } else {
                    volumes.dropped.push(Link { path, target });
                }
                continue;
            }
            let is_mounted = !durable::can_rename(&path, root);
            // The swap relies on `global` to leave and to arrive in one step.
            if is_mounted && (!path.is_dir() || path.ends_with("global")) {
                return Err(Error::failed(format!(
                    "{} is a mount point, which a restore cannot replace",
                    path.display()
                ))
                .hint("Unmount it, or restore with --into DIR."));
            }
            if is_mounted {
                volumes.kept.push(path.clone());
            }
            if path.is_dir() {
                volumes.add_mounts_below(&path)?;
            }
        }
        Ok(volumes)
    }

    fn add_mounts_below(&mut self, folder: &Path) -> Result<()> {
        for entry in fs::read_dir(folder).or_cannot("list", folder)? {
            let entry = entry.or_cannot("list", folder)?;
            let path = entry.path();
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) && !is_foreign(&path) {
                if !durable::can_rename(&path, folder) {
                    self.kept.push(path.clone());
                }
                self.add_mounts_below(&path)?;
            }
        }
        Ok(())
    }

    pub fn is_kept(&self, path: &Path) -> bool {
        self.kept.iter().any(|volume| volume == path)
    }

    /// Whether `path` is a volume, or has one somewhere inside.
    pub fn stays(&self, path: &Path) -> bool {
        self.kept.iter().any(|volume| volume.starts_with(path))
    }

    /// Whether a restore would displace anything in this folder.
    pub fn has_contents(&self, folder: &Path) -> Result<bool> {
        for path in contents(folder)? {
            if !self.stays(&path) || self.has_contents(&path)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Only links for the server's own folders are kept. The target of a link such as `log` may be shared with anything.
fn is_link_to_keep(root: &Path, link: &Path) -> bool {
    let name = link.file_name().unwrap_or_default().to_string_lossy();
    let target = durable::resolve(link);
    (name == "base" || name.starts_with("pg_"))
        && link.is_dir()
        && !target.starts_with(root)
        && !root.starts_with(&target)
}

/// The folders in a tablespace's location that belong to this major version.
pub fn version_folders(location: &Path, version: u32) -> Result<Vec<PathBuf>> {
    Ok(durable::list(location)?.into_iter().filter(|path| is_version_folder(path, version)).collect())
}
