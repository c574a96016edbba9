//! Which other process has a file open.

use std::fs;
use std::path::{Path, PathBuf};

/// The first process with a descriptor that `is_wanted`, given its entry in /proc and the path that it leads to.
pub fn find(is_wanted: impl Fn(&Path, &Path) -> bool) -> Option<(String, PathBuf)> {
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let pid: u32 = process.file_name().to_str()?.parse().ok().filter(|pid| *pid != std::process::id())?;
        let file = fs::read_dir(process.path().join("fd")).ok()?.flatten().find_map(|descriptor| {
            fs::read_link(descriptor.path()).ok().filter(|target| is_wanted(&descriptor.path(), target))
        })?;
        let name = fs::read_to_string(process.path().join("comm")).unwrap_or_default();
        Some((format!("process {pid} ({})", name.trim()), file))
    })
}
