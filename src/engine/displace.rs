//! Moves a database aside together with the files that it is incomplete without, such as its WAL.
//!
//! No call renames several files at once. So the companions first get their new names as hard links, then the database
//! is renamed, and last the old names go. Whenever this is cut off, the database has its companions beside it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tracing::debug;

use crate::error::{IoContext, Result};
use crate::sys::durable;

pub struct Move {
    pub from: PathBuf,
    pub to: PathBuf,
}

/// Any of the files may be missing. Returns whether anything has been moved.
pub fn displace(database: &Move, companions: &[Move]) -> Result<bool> {
    let has_database = database.from.symlink_metadata().is_ok();
    let mut has_moved = has_database;
    let present: Vec<&Move> = companions.iter().filter(|companion| companion.from.symlink_metadata().is_ok()).collect();
    for Move { from, to } in &present {
        match link_from_earlier_run(from)? {
            // The interrupted run did not get as far as moving the database.
            Some(link) if has_database => durable::rename(&link, to)?,
            // The interrupted run moved the database, and the link is beside it already.
            Some(_) => continue,
            None => link_or_copy(from, to)?,
        }
        has_moved = true;
    }
    if has_database {
        durable::rename(&database.from, &database.to)?;
        debug!(from = %database.from.display(), to = %database.to.display(), "displaced the database");
    }
    for Move { from, .. } in present {
        durable::remove(from)?;
        durable::sync_parent(from)?;
    }
    Ok(has_moved)
}

/// The hard link to `file` that an interrupted run of [`displace`] has left in the same folder.
fn link_from_earlier_run(file: &Path) -> Result<Option<PathBuf>> {
    let metadata = file.symlink_metadata().or_cannot("read", file)?;
    if metadata.nlink() < 2 {
        return Ok(None);
    }
    let is_link = |other: &PathBuf| {
        let is_displaced = other.file_name().is_some_and(|name| name.to_string_lossy().contains(".displaced-"));
        is_displaced && other != file && other.symlink_metadata().is_ok_and(|link| link.ino() == metadata.ino())
    };
    Ok(durable::list(durable::parent(file))?.into_iter().find(is_link))
}

/// Falls back to a copy, since some file systems have no hard links.
fn link_or_copy(from: &Path, to: &Path) -> Result<()> {
    if fs::hard_link(from, to).is_err() {
        fs::copy(from, to).or_cannot("write", to)?;
        fs::File::open(to).or_cannot("write", to)?.sync_all().or_cannot("write", to)?;
    }
    durable::sync_parent(to)
}
