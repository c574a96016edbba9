//! A folder of `.bkf` files.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tracing::debug_span;

use super::file_store::{FileStore, ListedFile, StoreProperties};
use crate::config::DiskSettings;
use crate::error::{Error, IoContext, Result};
use crate::media::device::{Device, DiskFile};
use crate::sys::durable;

#[derive(Clone)]
pub struct DiskFolder {
    pool: String,
    settings: DiskSettings,
}

impl DiskFolder {
    pub fn new(pool: &str, settings: DiskSettings) -> Self {
        Self { pool: pool.to_owned(), settings }
    }

    fn path(&self, name: &str) -> PathBuf {
        path_in(&self.settings.path, name)
    }
}

/// The name may have come from a medium, so it must not lead out of the folder.
pub(super) fn path_in(folder: &Path, name: &str) -> PathBuf {
    folder.join(name.replace('/', "_"))
}

impl FileStore for DiskFolder {
    fn properties(&self) -> StoreProperties {
        StoreProperties { is_shared: false, is_immutable: false }
    }

    fn local_folder(&self) -> Option<&Path> {
        Some(&self.settings.path)
    }

    fn without_retries(&self) -> Arc<dyn FileStore> {
        Arc::new(self.clone())
    }

    /// A backup never creates the folder: a missing one usually means that a disk is not mounted.
    fn check(&self) -> Result<()> {
        let folder = &self.settings.path;
        if folder.is_dir() {
            return Ok(());
        }
        Err(Error::unavailable(format!("the folder {} of pool `{}` is missing", folder.display(), self.pool))
            .hint("Mount its disk. If the folder really is new, `lastset init` creates it."))
    }

    fn title_of(&self, name: &str) -> String {
        self.path(name).display().to_string()
    }

    fn list(&self) -> Result<Vec<ListedFile>> {
        let mut files = Vec::new();
        for path in durable::list(&self.settings.path)? {
            if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("bkf")) {
                files.push(ListedFile { name: path.file_name().unwrap_or_default().to_owned(), size: None });
            }
        }
        Ok(files)
    }

    fn size_of(&self, name: &str) -> Result<Option<u64>> {
        let path = self.path(name);
        match path.metadata() {
            Ok(file) => Ok(Some(file.len())),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::io("reach", &path, cause)),
        }
    }

    fn is_taken(&self, name: &str) -> Result<bool> {
        let path = self.path(name);
        Ok(path.symlink_metadata().is_ok() || DiskFile::partial_path(&path).symlink_metadata().is_ok())
    }

    fn open(&self, name: &str) -> Result<Box<dyn Device>> {
        Ok(Box::new(DiskFile::open(&self.path(name))?))
    }

    fn create(&self, name: &str) -> Result<Box<dyn Device>> {
        Ok(Box::new(DiskFile::create(&self.path(name), self.settings.volume_size)?))
    }

    fn open_to_append(&self, name: &str) -> Result<Box<dyn Device>> {
        Ok(Box::new(DiskFile::open_to_append(&self.path(name), self.settings.volume_size)?))
    }

    fn draft_name(&self, name: &str) -> Option<String> {
        Some(DiskFile::partial_path(name.as_ref()).to_string_lossy().into_owned())
    }

    fn abort_upload(&self, _name: &str) -> Result<()> {
        Ok(())
    }

    fn delete(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        let _span = debug_span!("delete_medium", path = %path.display()).entered();
        std::fs::remove_file(&path).or_cannot("delete", &path)?;
        durable::sync_parent(&path)
    }
}
