//! Checks a staged base against the list of files that closes it.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crc32fast::Hasher;
use tracing::debug_span;

use crate::engine::postgres::cluster::layout::{LIST, List, ListedFile};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Base, Monitor, is_file_name, total};
use crate::sys::durable;
use crate::sys::pipeline::{self, Feed};

/// Files are checked in extents of this size on all cores, since one file may be most of the cluster.
const EXTENT_SIZE: u64 = 16 << 20;
const READ_SIZE: usize = 256 << 10;

struct FileExtent<'a> {
    file: &'a ListedFile,
    start: u64,
}

/// Reads the list of a staged base. It has to match the base's digest, and name no path outside the base.
pub fn read_list(base: &Base, staged: &Path) -> Result<List> {
    let path = staged.join(LIST);
    if let Ok(text) = fs::read(&path)
        && base.digest == blake3::hash(&text).into()
        && let Ok(list) = serde_json::from_slice::<List>(&text)
        && has_safe_names(&list)
    {
        return Ok(list);
    }
    Err(damaged(&path))
}

fn has_safe_names(list: &List) -> bool {
    let mut names = list.folders.iter().chain(list.files.iter().map(|file| &file.name));
    names.all(|name| name.split('/').all(is_file_name)) && list.tablespaces.keys().all(|oid| is_file_name(oid))
}

pub fn damaged(path: &Path) -> Error {
    Error::damaged(format!("{} is not as it was backed up", path.display())).code(Code::ReadVerifyFailure)
}

/// Checks the CRC of every listed file. It also cuts off what an earlier run appended to the config files.
pub fn verify(list: &List, staged: &Path, monitor: &dyn Monitor) -> Result<()> {
    monitor.task("Verifying the cluster's files", Some(total(list.files.iter().map(|file| file.size))));
    let _span = debug_span!("verify_base", files = list.files.len()).entered();
    pipeline::run(
        |feed| feed_extents(list, &feed, monitor),
        |buffer, extent| sum_extent(extent, staged, buffer, monitor),
        |sums| compare_sums(list, staged, sums),
    )?;
    Ok(())
}

/// An empty file has one extent too, so that its presence is checked.
fn extent_starts(file: &ListedFile) -> impl Iterator<Item = u64> {
    (0..file.size.max(1)).step_by(EXTENT_SIZE as usize)
}

fn feed_extents<'a>(list: &'a List, feed: &Feed<FileExtent<'a>, Result<Hasher>>, monitor: &dyn Monitor) -> Result<()> {
    for file in &list.files {
        for start in extent_starts(file) {
            monitor.check()?;
            let length = (file.size - start).min(EXTENT_SIZE);
            feed.push(length as usize, FileExtent { file, start })?;
        }
    }
    Ok(())
}

fn sum_extent(extent: FileExtent, staged: &Path, buffer: &mut Vec<u8>, monitor: &dyn Monitor) -> Result<Hasher> {
    let FileExtent { file: listed, start } = extent;
    let path = staged.join(&listed.name);
    let end = listed.size.min(start + EXTENT_SIZE);
    let Ok(file) = durable::private_file().open(&path) else { return Err(damaged(&path)) };
    if !file.metadata().is_ok_and(|metadata| metadata.len() >= listed.size) {
        return Err(damaged(&path));
    }
    let mut hasher = Hasher::new();
    for offset in (start..end).step_by(READ_SIZE) {
        buffer.resize((end - offset).min(READ_SIZE as u64) as usize, 0);
        file.read_exact_at(buffer, offset).or_cannot("read", &path)?;
        hasher.update(buffer);
    }
    monitor.advance(end - start);
    if listed.name.ends_with(".conf") {
        file.set_len(listed.size).or_cannot("write", &path)?;
    }
    Ok(hasher)
}

/// `sums` has the CRC of each extent, in the order of the list.
fn compare_sums(list: &List, staged: &Path, sums: &mut dyn Iterator<Item = Result<Hasher>>) -> Result<()> {
    for file in &list.files {
        let mut whole = Hasher::new();
        for _ in extent_starts(file) {
            // The sums end early only if the run is cancelled.
            let Some(sum) = sums.next() else { return Err(Error::cancelled()) };
            whole.combine(&sum?);
        }
        if whole.finalize() != file.crc {
            return Err(damaged(&staged.join(&file.name)));
        }
    }
    Ok(())
}
