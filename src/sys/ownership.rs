//! Keeps one run as root from locking the usual user out.
//!
//! State and media are private to whoever wrote them. So when root runs lastset on a catalog that belongs to somebody
//! else, each file and folder that it creates among them is given to that user at once, before anything can kill the run.
//! It goes by the catalog and not by the folders, since root may always have written into a folder of somebody else's.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};

struct Owner {
    uid: u32,
    gid: u32,
    folders: Vec<PathBuf>,
}

static OWNER: RwLock<Option<Owner>> = RwLock::new(None);

/// From now on, what is created in `folders` goes to the owner of the first of `witnesses` that exists.
pub fn follow(witnesses: &[PathBuf], folders: Vec<PathBuf>) {
    let found = witnesses.iter().find_map(|path| path.metadata().ok());
    let found = found.filter(|file| file.uid() != 0 && rustix::process::geteuid().is_root());
    *OWNER.write().unwrap_or_else(PoisonError::into_inner) =
        found.map(|file| Owner { uid: file.uid(), gid: file.gid(), folders });
}

/// For a file or folder that has just been created.
pub fn hand_over(path: &Path) {
    let owner = OWNER.read().unwrap_or_else(PoisonError::into_inner);
    if let Some(owner) = owner.as_ref().filter(|owner| owner.folders.iter().any(|folder| path.starts_with(folder))) {
        // Some file systems have no owners, which is no reason to fail a backup.
        let _ = std::os::unix::fs::lchown(path, Some(owner.uid), Some(owner.gid));
    }
}
