//! The hidden folders that a restore makes at its destination: for the files that are on their way in, and for those
//! that it displaces. Files are only renamed between them and their places, so each file system needs its own.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, accessat};

use crate::engine::files::inode::{self, Mount};
use crate::sys::durable;

/// The name under which a file is finished, before it takes the place of another.
pub const SCRATCH: &str = ".lastset-incoming-000000000000";
const INCOMING_PREFIX: &str = ".lastset-incoming-";
/// With the time added, this names a folder of displaced files.
pub const DISPLACED_STEM: &str = ".lastset";

/// Nobody can guess the name, and so nobody can have put something else there.
pub fn new_incoming_name() -> String {
    format!("{INCOMING_PREFIX}{:.12}", uuid::Uuid::new_v4().simple().to_string())
}

pub fn is_incoming_folder(name: &OsStr) -> bool {
    let digits = name.as_encoded_bytes().strip_prefix(INCOMING_PREFIX.as_bytes());
    digits.is_some_and(|digits| digits.len() == 12 && digits.iter().all(u8::is_ascii_hexdigit))
}

pub fn is_side_folder(name: &OsStr) -> bool {
    let after_stem = name.as_encoded_bytes().strip_prefix(DISPLACED_STEM.as_bytes());
    is_incoming_folder(name) || after_stem.is_some_and(|rest| rest.starts_with(b".displaced-"))
}

/// The mount that `path` is on, or will be on once it is created.
pub fn mount_at(path: &Path) -> Option<Mount> {
    inode::stat(CWD, durable::existing_ancestor(path)).ok().map(|stat| inode::mount_of(&stat))
}

pub fn is_writable_on(folder: &Path, mount: Mount) -> bool {
    folder.symlink_metadata().is_ok_and(|folder| folder.is_dir())
        && mount_at(folder) == Some(mount)
        && accessat(CWD, folder, Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS).is_ok()
}

/// The folder to make a side folder in for `place`, which is on `mount`. It is as far out as can be, since programs
/// read the folders further in, but no further out than the `anchor` or the folder that is to hold that.
pub fn outermost_writable(anchor: &Path, place: &Path, mount: Mount) -> Option<PathBuf> {
    let limit = place.ancestors().skip(1).find(|folder| anchor.starts_with(folder) && folder.is_dir())?;
    let folders: Vec<&Path> = place.ancestors().skip(1).take_while(|folder| folder.starts_with(limit)).collect();
    folders.into_iter().rev().find(|folder| is_writable_on(folder, mount)).map(Path::to_owned)
}
