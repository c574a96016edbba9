//! The scratch folder that a drill restores into.
//!
//! A journal file in the state folder names the scratch folder before that is created, and is deleted after it. So the
//! next drill can clean up after one that was killed.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tracing::debug;
use uuid::Uuid;

use crate::config::Source;
use crate::engine::postgres;
use crate::error::{IoContext, Kind, Result};
use crate::sys::durable;

const PREFIX: &str = "lastset-drill-";
/// The subfolder for the restored copy.
pub const DATA: &str = "data";

/// Chooses a new name in `parent`, or else in the temporary folder, and writes it to the journal.
pub fn reserve(journal: &Path, parent: Option<&Path>) -> Result<PathBuf> {
    let temporary = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
    let parent = durable::resolve(parent.unwrap_or(&temporary));
    let scratch = parent.join(format!("{PREFIX}{:.12}", Uuid::new_v4().simple().to_string()));
    durable::create_folder(durable::parent(journal))?;
    durable::write(journal, scratch.as_os_str().as_bytes())?;
    Ok(scratch)
}

pub fn create(scratch: &Path, source: &Source) -> Result<()> {
    fs::create_dir(scratch)
        .or_cannot("create the folder", scratch)
        .map_err(|error| error.kind(Kind::Usage).hint("Name another place with --scratch DIR or drill_dir."))?;
    debug!(path = %scratch.display(), "created the scratch folder");
    // A server runs as its own user, who has to get through to a data directory that is private anyway.
    let mode = if source.capabilities().recovers_in_server { 0o711 } else { 0o700 };
    fs::set_permissions(scratch, Permissions::from_mode(mode)).or_cannot("set the permissions of", scratch)
}

/// Deletes the scratch folder that the journal names, and then the journal.
pub fn clear(journal: &Path) -> Result<()> {
    if let Some(scratch) = named_in(journal) {
        debug!(path = %scratch.display(), "deleting the scratch folder");
        postgres::stop(&scratch.join(DATA));
        if durable::remove(&scratch).is_err() {
            make_writable(&scratch);
            durable::remove(&scratch)?;
        }
    }
    durable::remove(journal)
}

/// The folder that the journal names, provided that it has the name of a scratch folder.
fn named_in(journal: &Path) -> Option<PathBuf> {
    let bytes = fs::read(journal).ok()?;
    let path = PathBuf::from(OsStr::from_bytes(&bytes));
    let is_scratch = path.file_name()?.as_bytes().starts_with(PREFIX.as_bytes());
    is_scratch.then_some(path)
}

/// A restored folder may have a mode that keeps even its owner from emptying it.
fn make_writable(folder: &Path) {
    if folder.symlink_metadata().is_ok_and(|node| node.is_dir()) {
        let _ = fs::set_permissions(folder, Permissions::from_mode(0o700));
        for entry in durable::list(folder).unwrap_or_default() {
            make_writable(&entry);
        }
    }
}
