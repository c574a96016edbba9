//! File operations that survive a power cut, on files private to their owner.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::ErrorKind;
use std::num::NonZeroU64;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, AtFlags, CWD, StatVfs, StatVfsMountFlags, StatxFlags, statx};
use tracing::{debug_span, trace};

use super::ownership;
use crate::error::{Error, IoContext, Result};

pub fn create_folder(path: &Path) -> Result<()> {
    let created = create_folder_with_mode(path, 0o700)?;
    for folder in created {
        ownership::hand_over(folder);
    }
    Ok(())
}

/// Returns the folders that were missing.
pub(crate) fn create_folder_with_mode(path: &Path, mode: u32) -> Result<Vec<&Path>> {
    let missing: Vec<&Path> = path.ancestors().take_while(|p| !p.as_os_str().is_empty() && !p.exists()).collect();
    DirBuilder::new().recursive(true).mode(mode).create(path).or_cannot("create the folder", path)?;
    for folder in &missing {
        sync_parent(folder)?;
    }
    Ok(missing)
}

pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

pub fn create(path: &Path) -> Result<File> {
    let file = private_file().create(true).truncate(true).open(path).or_cannot("create", path)?;
    ownership::hand_over(path);
    Ok(file)
}

/// Creates the file if it is not there, and leaves its contents alone.
pub fn open_or_create(path: &Path) -> std::io::Result<File> {
    let file = private_file().create(true).truncate(false).open(path)?;
    ownership::hand_over(path);
    Ok(file)
}

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn sync_parent(path: &Path) -> Result<()> {
    let folder = parent(path);
    match File::open(folder).and_then(|handle| handle.sync_all()) {
        // Some network file systems cannot sync a folder; there is nothing more to ask of them.
        Err(cause) if matches!(cause.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        outcome => outcome.or_cannot("sync the folder", folder),
    }
}

/// Writes bulk data that is synced later. The disk starts on it at once, so that the sync has little left to do.
pub fn write_behind(file: &File, bytes: &[u8], offset: u64) -> std::io::Result<()> {
    // Larger writes get huge pages of cache, which are slow to come by in a virtual machine.
    const SLICE: usize = 128 << 10;
    const STRIDE: u64 = 4 << 20;
    for (at, slice) in (offset..).step_by(SLICE).zip(bytes.chunks(SLICE)) {
        file.write_all_at(slice, at)?;
    }
    let from = offset / STRIDE * STRIDE;
    let to = (offset + bytes.len() as u64) / STRIDE * STRIDE;
    if let Some(length) = NonZeroU64::new(to - from) {
        // On pages that are not yet written this only starts the writing. Any error there is the sync's to report.
        let _ = rustix::fs::fadvise(file, from, Some(length), Advice::DontNeed);
    }
    Ok(())
}

/// Syncs the whole file system of `path`, which takes one call for any number of files.
pub fn sync_file_system(path: &Path) -> Result<()> {
    let _span = debug_span!("sync file system", path = %path.display()).entered();
    let handle = File::open(path).or_cannot("sync", path)?;
    rustix::fs::syncfs(handle).or_cannot("sync", path)
}

pub fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).or_cannot(&format!("rename {} to", from.display()), to)?;
    trace!(from = %from.display(), to = %to.display(), "renamed");
    sync_parent(to)
}

/// Replaces `path` in one step: a crash leaves the old contents or the new.
pub fn write(path: &Path, contents: &[u8]) -> Result<()> {
    let draft = with_suffix(path, ".new");
    let file = create(&draft)?;
    write_behind(&file, contents, 0).or_cannot("write", &draft)?;
    file.sync_all().or_cannot("write", &draft)?;
    rename(&draft, path)
}

/// Like [`write`], and the zeros at the end take no room.
pub fn write_sparse(path: &Path, contents: &[u8]) -> Result<()> {
    let used = contents.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let draft = with_suffix(path, ".new");
    let file = create(&draft)?;
    write_behind(&file, &contents[..used], 0).or_cannot("write", &draft)?;
    file.set_len(contents.len() as u64).or_cannot("write", &draft)?;
    file.sync_all().or_cannot("write", &draft)?;
    rename(&draft, path)
}

/// Removes a file or a folder; one that is already gone is no error.
pub fn remove(path: &Path) -> Result<()> {
    let is_folder = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir());
    let removed = if is_folder { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    match removed {
        Err(cause) if cause.kind() != ErrorKind::NotFound => Err(Error::io("remove", path, cause)),
        _ => Ok(()),
    }
}

/// The entries of a folder in name order; a missing folder has none.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(folder) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.or_cannot("list", folder)?,
    };
    let mut paths = Vec::new();
    for entry in entries {
        paths.push(entry.or_cannot("list", folder)?.path());
    }
    paths.sort();
    Ok(paths)
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = OsString::from(path);
    name.push(suffix);
    name.into()
}

/// The nearest ancestor of `path` that exists, which is where it would be created.
pub fn existing_ancestor(path: &Path) -> &Path {
    path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(Path::new("."))
}

/// `path` made absolute with its links resolved, as far as it exists.
pub fn resolve(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    for part in std::path::absolute(path).unwrap_or_else(|_| path.to_owned()).components() {
        if part == std::path::Component::ParentDir {
            resolved.pop();
            continue;
        }
        resolved.push(part);
        // A link whose target is gone still says where a restored file belongs.
        let target = || fs::read_link(&resolved).map(|target| parent(&resolved).join(target));
        if let Ok(real) = resolved.canonicalize().or_else(|_| target()) {
            resolved = real;
        }
    }
    resolved
}

/// Whether `path` is on the same mount as `folder`, or as where that would be created.
pub fn can_rename(path: &Path, folder: &Path) -> bool {
    // Two bind mounts of one file system share a device number, and still cannot be renamed between.
    let mount = |path: &Path| {
        let stat = statx(CWD, existing_ancestor(path), AtFlags::empty(), StatxFlags::MNT_ID).ok()?;
        Some((stat.stx_dev_major, stat.stx_dev_minor, stat.stx_mnt_id))
    };
    mount(path).is_some_and(|path_mount| Some(path_mount) == mount(folder))
}

pub fn is_mount_point(folder: &Path) -> bool {
    let folder = resolve(folder);
    !can_rename(&folder, parent(&folder))
}

/// Where a restore keeps what it found at `path`.
pub fn displaced_name(path: &Path, time: chrono::DateTime<chrono::Utc>) -> PathBuf {
    with_suffix(path, &time.format(".displaced-%Y%m%dT%H%M%S%.3fZ").to_string())
}

/// Bytes that can still be written under `path`, if its file system says.
pub fn free_space(path: &Path) -> Option<u64> {
    let stats = rustix::fs::statvfs(existing_ancestor(path)).ok().filter(|stats| stats.f_blocks > 0)?;
    Some(stats.f_bavail.saturating_mul(stats.f_frsize))
}

/// Whether the file system of `path` is read-only or has no room at all.
pub fn is_unwritable(path: &Path) -> bool {
    let is_read_only = |stats: StatVfs| stats.f_flag.contains(StatVfsMountFlags::RDONLY);
    free_space(path) == Some(0) || rustix::fs::statvfs(existing_ancestor(path)).is_ok_and(is_read_only)
}

/// A file being written, removed again unless it is published.
pub struct Draft {
    path: PathBuf,
    keep: bool,
}

impl Draft {
    pub fn create(path: PathBuf) -> Result<(Self, File)> {
        let file = create(&path)?;
        Ok((Self { path, keep: false }, file))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// From now on the file outlives a failure, so that the next run can finish with it.
    pub fn keep(&mut self) {
        self.keep = true;
    }

    /// Gives the synced file its real name.
    pub fn publish(mut self, path: &Path) -> Result<()> {
        rename(&self.path, path)?;
        self.keep();
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.keep {
            let _ = fs::remove_file(&self.path);
        }
    }
}
