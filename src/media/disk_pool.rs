//! A folder of `.bkf` files.

use std::path::PathBuf;

use super::device::{Device, DiskFile};
use crate::config::DiskSettings;
use crate::durable;
use crate::error::{Error, Result};
use crate::model::{Medium, is_file_name};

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

    pub fn file_name(label: &str) -> String {
        format!("{label}.bkf")
    }

    pub fn path(&self, medium: &Medium) -> PathBuf {
        let file = medium.file.clone().filter(|file| is_file_name(file));
        self.settings.path.join(file.unwrap_or_else(|| Self::file_name(&medium.label.name.replace('/', "_"))))
    }

    /// Why the medium is not at hand, if it is not.
    pub fn absence(&self, medium: &Medium) -> Option<String> {
        let path = self.path(medium);
        (!path.exists())
            .then(|| self.check().map_or_else(|error| error.message, |()| format!("{} is missing", path.display())))
    }

    pub fn is_taken(&self, label: &str) -> bool {
        let path = self.settings.path.join(Self::file_name(label));
        path.symlink_metadata().is_ok() || DiskFile::partial_path(&path).symlink_metadata().is_ok()
    }

    pub fn create(&self, label: &str) -> Result<Box<dyn Device>> {
        Ok(Box::new(DiskFile::create(&self.settings.path.join(Self::file_name(label)), self.settings.volume_size)?))
    }

    pub fn open(&self, medium: &Medium) -> Result<Box<dyn Device>> {
        self.check()?;
        Ok(Box::new(DiskFile::open(&self.path(medium))?))
    }

    pub fn delete(&self, medium: &Medium) -> Result<()> {
        self.check()?;
        durable::remove(&DiskFile::partial_path(&self.path(medium)))?;
        durable::remove(&self.path(medium))
    }
}
