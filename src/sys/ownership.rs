//! Keeps one run as root from locking the usual user out.
//!
//! State and media are private to whoever wrote them. So when root runs lastset on a catalog that belongs to another
//! user, each file and folder that it creates among them is given to that user at once, before anything can kill the
//! run. The owner is taken from the catalog and not from the folders, since root may always have been writing into
//! another user's folder.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};

struct Owner {
    uid: u32,
    gid: u32,
    folders: Vec<PathBuf>,
}

static OWNER: RwLock<Option<Owner>> = RwLock::new(None);

/// From now on, what is created in `folders` goes to the owner of the first of `references` that exists.
pub fn follow(references: &[PathBuf], folders: Vec<PathBuf>) {
    let reference = references.iter().find_map(|path| path.metadata().ok());
    let owner = reference.filter(|file| file.uid() != 0 && rustix::process::geteuid().is_root()).map(|file| Owner {
        uid: file.uid(),
        gid: file.gid(),
        folders,
    });
    *OWNER.write().unwrap_or_else(PoisonError::into_inner) = owner;
}

/// Gives a file or folder that has just been created to the owner that `follow` found, if any.
pub fn hand_over(path: &Path) {
    let owner = OWNER.read().unwrap_or_else(PoisonError::into_inner);
    if let Some(owner) = owner.as_ref()
        && owner.folders.iter().any(|folder| path.starts_with(folder))
    {
        // Some file systems have no owners, which is no reason to fail a backup.
        let _ = std::os::unix::fs::lchown(path, Some(owner.uid), Some(owner.gid));
    }
}
