//! Finds the files that make up the base of one database, and streams them.
//!
//! Nothing stops the engine from writing meanwhile. So a file's metadata is taken before it is read and compared after,
//! and a change is reported ahead of any damage, which the change may have caused.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tracing::trace_span;

use super::database::{self, Header};
use super::detail::Part;
use super::{Ese, find_file, has_extension};
use crate::config::Database;
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{FileInfo, Monitor, Sink, now};
use crate::sys::durable;

pub const DISMOUNT_HINT: &str = "Dismount the storage group, or back it up from a snapshot: see docs/engines/ese.md.";

pub fn has_changed(path: &Path, before: &Metadata) -> bool {
    let fingerprint =
        |file: &Metadata| (file.ino(), file.len(), file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec());
    !path.metadata().is_ok_and(|now| fingerprint(&now) == fingerprint(before))
}

pub fn changed_while_read(path: &Path) -> Error {
    Error::failed(format!("{} changed while it was being read", path.display())).hint(DISMOUNT_HINT)
}

/// The streaming file of a database and its patch file, as far as it has them. It is an error if the database's header
/// calls for a streaming file that is not there.
pub fn companions(engine: &Ese, database: &Database, header: &Header) -> Result<Vec<PathBuf>> {
    let stem = database.path.file_stem().unwrap_or_default().to_string_lossy();
    let database_folder = engine.view.of(durable::parent(&database.path));
    let streaming_folder = match &engine.settings.streaming_dir {
        Some(folder) => engine.view.of(folder),
        None => database_folder.clone(),
    };
    let streaming_file = find_file(&streaming_folder, &format!("{stem}.stm"));
    let mismatch = |finding: String| {
        Error::failed(format!("{} {finding}", database.path.display())).code(Code::WrongSignature).hint(
            "A database and its streaming file are of use only together. If it lies elsewhere, set streaming_dir.",
        )
    };
    if let Some(expected) = header.streaming_signature {
        let Some(path) = &streaming_file else {
            let folder = streaming_folder.display();
            return Err(mismatch(format!("has a streaming file, and {folder} has no {stem}.stm")));
        };
        let streaming_header = Header::read(path)?;
        let signatures = [Some(streaming_header.signature), streaming_header.streaming_signature];
        if !streaming_header.is_streaming_file || !signatures.contains(&Some(expected)) {
            return Err(mismatch(format!("and {} are no pair: their signatures differ", path.display())));
        }
    }
    let patch_file = find_file(&database_folder, &format!("{stem}.pat"));
    Ok(streaming_file.into_iter().chain(patch_file).collect())
}

/// Streams one file under `name`. If it has an ESE header and is no patch file, its pages are checked on the way.
pub fn stream_file(path: &Path, name: String, sink: &mut dyn Sink, monitor: &dyn Monitor) -> Result<Part> {
    let _span = trace_span!("stream_file", path = %path.display()).entered();
    let before = path.metadata().or_cannot("read", path)?;
    let modified = before.modified().map_or_else(|_| now(), Into::into);
    sink.begin(&FileInfo { name: name.clone(), size: before.len(), modified })?;
    let mut hasher = blake3::Hasher::new();
    let write = |bytes: &[u8]| {
        hasher.update(bytes);
        sink.write(bytes)
    };
    let outcome = if database::is_database(path) && !has_extension(path, &["pat"]) {
        copy_checked_pages(path, monitor, write)
    } else {
        let file = File::open(path).or_cannot("open", path)?;
        copy_bytes(file, path, write)
    };
    if has_changed(path, &before) {
        return Err(changed_while_read(path));
    }
    outcome?;
    sink.end()?;
    Ok(Part { name, digest: hasher.finalize().into() })
}

/// Stops at the first problem.
fn copy_checked_pages(path: &Path, monitor: &dyn Monitor, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    database::scan(path, monitor, |page, problems| match problems.first() {
        None => write(page),
        Some(problem) => Err(Error::damaged(format!("{} is damaged: {problem}", path.display()))
            .code(Code::ReadVerifyFailure)
            .hint("Restore it from the last good backup. `lastset inspect` counts the bad pages.")),
    })?;
    Ok(())
}

fn copy_bytes(mut file: File, path: &Path, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut buffer = vec![0; 1 << 20];
    loop {
        match file.read(&mut buffer).or_cannot("read", path)? {
            0 => return Ok(()),
            count => write(&buffer[..count])?,
        }
    }
}
