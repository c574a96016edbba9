//! Puts a recovered database in its place.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;
use tracing::debug;

use super::Detail;
use crate::engine::displace::{Move, displace};
use crate::engine::incoming::Incoming;
use crate::engine::{Delivered, in_use};
use crate::error::{Error, Result};
use crate::model::Timestamp;
use crate::sys::durable::{self, with_suffix};

/// The suffixes of a database and of its companion files. A stale companion would corrupt a restored database, so the
/// companions are displaced with the database that they belong to.
const SUFFIXES: [&str; 4] = ["", "-wal", "-shm", "-journal"];

fn existing_files(database: &Path) -> impl Iterator<Item = PathBuf> {
    SUFFIXES.iter().map(|suffix| with_suffix(database, suffix)).filter(|path| path.symlink_metadata().is_ok())
}

pub fn is_occupied(destination: &Path) -> Result<bool> {
    let _lock = lock_unused(destination)?;
    Ok(existing_files(destination).next().is_some())
}

/// Makes sure that nobody has the database open, and keeps it locked until the result is dropped.
fn lock_unused(destination: &Path) -> Result<Option<File>> {
    let in_use = |by: &str| {
        Error::failed(format!("{} is in use by {by}", destination.display()))
            .hint("Stop that program first, or restore a second copy with --into DIR.")
    };
    if destination.is_dir() {
        return Err(Error::failed(format!("{} is a folder", destination.display())).hint("Move it out of the way."));
    }
    if let Some(process) = holder(destination) {
        return Err(in_use(&process));
    }
    // Locks also show users whose processes we may not look into, such as those in another container.
    let Ok(file) = File::options().read(true).write(true).open(destination) else { return Ok(None) };
    let outcome = fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive);
    debug!(path = %destination.display(), ?outcome, "tried to lock the database");
    match outcome {
        Err(Errno::AGAIN | Errno::ACCESS) => Err(in_use("another process")),
        _ => Ok(Some(file)),
    }
}

/// A process that has the database open. An idle connection in a rollback mode holds no lock, and one whose
/// file was deleted holds none that we could test, so this goes by descriptors.
fn holder(database: &Path) -> Option<String> {
    let identity = |path: &Path| fs::metadata(path).ok().map(|metadata| (metadata.dev(), metadata.ino()));
    let files: Vec<(u64, u64)> = existing_files(database).filter_map(|path| identity(&path)).collect();
    let deleted = with_suffix(database, " (deleted)");
    let is_database_file = |descriptor: &Path, target: &Path| {
        // Comparing names first keeps us from touching unrelated files on a hung mount.
        let has_same_name =
            SUFFIXES.iter().any(|suffix| target.file_name() == with_suffix(database, suffix).file_name());
        target == deleted || (has_same_name && identity(descriptor).is_some_and(|id| files.contains(&id)))
    };
    in_use::find(is_database_file).map(|file| file.process)
}

/// A recovered database that is on its destination's file system, so that only renames are left.
pub struct Delivery {
    incoming: Incoming,
    destination: PathBuf,
    _lock: Option<File>,
}

pub fn deliver(detail: &Detail, staged: &Path, destination: &Path) -> Result<Delivery> {
    let incoming = Incoming::bring(&staged.join(&detail.file), destination, detail.owner)?;
    Ok(Delivery { incoming, destination: destination.to_owned(), _lock: lock_unused(destination)? })
}

impl Delivered for Delivery {
    fn swap(self: Box<Self>, time: Timestamp) -> Result<Option<PathBuf>> {
        let aside = durable::displaced_name(&self.destination, time);
        let move_aside =
            |suffix: &&str| Move { from: with_suffix(&self.destination, suffix), to: with_suffix(&aside, suffix) };
        let companions: Vec<Move> = SUFFIXES[1..].iter().map(move_aside).collect();
        let displaced_any = displace(&move_aside(&SUFFIXES[0]), &companions)?;
        self.incoming.put(&self.destination)?;
        Ok(displaced_any.then_some(aside))
    }
}
