//! A medium that is a file, wherever that is kept.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backend::Backend;
use super::disk::DiskFolder;
use super::file_store::FileStore;
use crate::config::{Config, DiskSettings};
use crate::error::{Error, Result};
use crate::media::device::Device;
use crate::media::identify::{Identity, identify};
use crate::model::{Location, Medium};
use crate::sys::durable;

#[derive(Clone)]
pub struct MediumFile {
    pub(super) pool: String,
    pub(super) store: Arc<dyn FileStore>,
    pub(super) name: String,
    is_draft: bool,
}

impl MediumFile {
    /// None for a cartridge. It is an error if its folder cannot be reached.
    pub fn of(config: &Config, medium: &Medium) -> Result<Option<Self>> {
        let pool = medium.label.pool.clone();
        let name = match &medium.location {
            Location::Cartridge => return Ok(None),
            Location::Outside(path) => return Ok(Some(Self::outside(pool, path.as_ref()))),
            Location::InPool(name) => name.clone(),
        };
        let backend = Backend::of_medium(config, medium)?;
        let Backend::Files(store) = &backend else {
            return Err(Error::unavailable(format!("it is a file, and pool `{pool}` is now on tape")));
        };
        backend.check_locally()?;
        Ok(Some(Self { pool, store: Arc::clone(store), name, is_draft: false }))
    }

    fn outside(pool: String, path: &Path) -> Self {
        let folder = DiskFolder::new(&pool, DiskSettings { path: durable::parent(path).to_owned(), volume_size: None });
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Self { pool, store: Arc::new(folder), name, is_draft: false }
    }

    /// For work that can as well be done after an outage.
    pub fn without_retries(self) -> Self {
        Self { store: self.store.without_retries(), ..self }
    }

    pub fn title(&self) -> String {
        self.store.title_of(&self.name)
    }

    fn local_path(&self) -> Option<PathBuf> {
        Some(self.store.local_folder()?.join(self.name.replace('/', "_")))
    }

    /// Whether it is on this machine, so that reading its label costs next to nothing.
    pub fn is_local(&self) -> bool {
        self.store.local_folder().is_some()
    }

    /// None if it is not there.
    pub fn size(&self) -> Result<Option<u64>> {
        self.store.size_of(&self.name)
    }

    pub fn open(&self) -> Result<Box<dyn Device>> {
        self.store.open(&self.name)
    }

    /// Reads its label.
    pub fn identify(&self) -> Result<Identity> {
        identify(&mut *self.open()?)
    }

    /// Has the next read go to the disk, not to what the kernel remembers of it.
    pub fn uncache(&self) {
        if let Some(path) = self.local_path()
            && path.is_file()
            && let Ok(file) = std::fs::File::open(path)
        {
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    /// Where it is until it is finished, if its store has such a place.
    pub fn draft(&self) -> Option<Self> {
        Some(Self { name: self.store.draft_name(&self.name)?, is_draft: true, ..self.clone() })
    }

    pub fn is_draft(&self) -> bool {
        self.is_draft
    }

    /// Where it leads, if it is a symbolic link.
    pub fn link_target(&self) -> Option<PathBuf> {
        self.local_path()?.read_link().ok()
    }

    /// Frees what an upload that never ended has left. It touches no medium.
    pub fn abort_upload(&self) -> Result<()> {
        self.store.abort_upload(&self.name)
    }

    #[allow(clippy::disallowed_methods, reason = "only the gate may call this in turn")]
    pub fn delete(&self) -> Result<()> {
        self.store.delete(&self.name)
    }
}
