//! A folder of `.bkf` files.

use std::path::PathBuf;

use super::device::DiskFile;
use crate::config::DiskSettings;
use crate::error::{Error, Result};

#[derive(Clone, Copy)]
pub struct DiskPool<'a> {
    pub name: &'a str,
    pub settings: &'a DiskSettings,
}

impl DiskPool<'_> {
    /// A backup never creates the folder: a missing one usually means that a disk is not mounted.
    pub fn check(&self) -> Result<()> {
        if self.settings.path.is_dir() {
            return Ok(());
        }
        Err(Error::unavailable(format!(
            "the folder {} of pool `{}` is missing",
            self.settings.path.display(),
            self.name
        ))
        .hint("Mount its disk. If the folder really is new, `lastset init` creates it."))
    }

    /// A label may have come from a medium, so it is never taken for a path.
    pub fn file_name(label: &str) -> String {
        format!("{}.bkf", label.replace(['/', '\0'], "_"))
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.settings.path.join(file.replace('/', "_"))
    }

    pub fn is_taken(&self, label: &str) -> bool {
        let path = self.path(&Self::file_name(label));
        path.symlink_metadata().is_ok() || DiskFile::partial_path(&path).symlink_metadata().is_ok()
    }
}
