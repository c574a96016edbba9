//! Finds another process that has a file open, by looking through /proc.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub struct OpenFile {
    /// The process as a message names it.
    pub process: String,
    pub path: PathBuf,
}

/// The first open file of another process that `is_wanted`. That function gets the descriptor's entry in /proc, and the
/// path that the entry leads to.
pub fn find(is_wanted: impl Fn(&Path, &Path) -> bool) -> Option<OpenFile> {
    for process in fs::read_dir("/proc").ok()?.flatten() {
        let pid = process.file_name().to_str().and_then(|name| name.parse::<u32>().ok());
        let Some(pid) = pid.filter(|pid| *pid != std::process::id()) else { continue };
        if let Some(path) = find_in_process(&process.path(), &is_wanted) {
            let name = fs::read_to_string(process.path().join("comm")).unwrap_or_default();
            return Some(OpenFile { process: format!("process {pid} ({})", name.trim()), path });
        }
    }
    None
}

/// Whether the descriptor at this entry of /proc is open for writing.
pub fn is_for_writing(descriptor: &Path) -> bool {
    descriptor.symlink_metadata().is_ok_and(|link| link.mode() & 0o200 != 0)
}

fn find_in_process(process: &Path, is_wanted: impl Fn(&Path, &Path) -> bool) -> Option<PathBuf> {
    for descriptor in fs::read_dir(process.join("fd")).ok()?.flatten() {
        let descriptor = descriptor.path();
        if let Ok(target) = fs::read_link(&descriptor)
            && is_wanted(&descriptor, &target)
        {
            return Some(target);
        }
    }
    None
}
