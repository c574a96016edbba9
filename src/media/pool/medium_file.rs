//! A medium that is a file, wherever that is kept.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Advice, fadvise};

use super::backend::Backend;
use super::disk::{self, DiskFolder};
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
    /// Returns `None` for a cartridge. Fails if the folder of the medium cannot be reached.
    pub fn of(config: &Config, medium: &Medium) -> Result<Option<Self>> {
        let pool = medium.label.pool.clone();
        let name = match &medium.location {
            Location::Cartridge => return Ok(None),
            Location::Outside(path) => return Ok(Some(Self::outside(pool, path.as_ref()))),
            Location::InPool(name) => name.clone(),
        };
        let store = match Backend::of_medium(config, medium)? {
            Backend::Files(store) => store,
            Backend::Tape(_) => {
                return Err(Error::unavailable(format!("it is a file, and pool `{pool}` is now on tape")));
            }
        };
        store.check_locally()?;
        Ok(Some(Self { pool, store, name, is_draft: false }))
    }

    fn outside(pool: String, path: &Path) -> Self {
        let folder = DiskFolder::new(&pool, DiskSettings { path: durable::parent(path).to_owned(), volume_size: None });
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Self { pool, store: Arc::new(folder), name, is_draft: false }
    }

    /// The same file with no retries, for work that can just as well be done after an outage.
    pub fn without_retries(self) -> Self {
        Self { store: self.store.without_retries(), ..self }
    }

    pub fn title(&self) -> String {
        self.store.title_of(&self.name)
    }

    fn local_path(&self) -> Option<PathBuf> {
        Some(disk::path_in(self.store.local_folder()?, &self.name))
    }

    /// Whether the file is on this machine, so that reading its label costs next to nothing.
    pub fn is_local(&self) -> bool {
        self.store.is_local()
    }

    /// Returns `None` if the file does not exist.
    pub fn size(&self) -> Result<Option<u64>> {
        self.store.size_of(&self.name)
    }

    pub fn open(&self) -> Result<Box<dyn Device>> {
        self.store.open(&self.name)
    }

    /// Reads the label.
    pub fn identify(&self) -> Result<Identity> {
        identify(&mut *self.open()?)
    }

    /// Drops the file from the kernel's cache, so that the next read goes to the disk.
    pub fn uncache(&self) {
        if let Some(path) = self.local_path()
            && path.is_file()
            && let Ok(file) = File::open(path)
        {
            let _ = fadvise(file, 0, None, Advice::DontNeed);
        }
    }

    /// The file that holds the medium until it is finished, if the store uses such a file.
    pub fn draft(&self) -> Option<Self> {
        Some(Self { name: self.store.draft_name(&self.name)?, is_draft: true, ..self.clone() })
    }

    pub fn is_draft(&self) -> bool {
        self.is_draft
    }

    /// The target of the file, if it is a symbolic link.
    pub fn link_target(&self) -> Option<PathBuf> {
        self.local_path()?.read_link().ok()
    }

    /// Frees the parts of an unfinished upload. This touches no medium.
    pub fn abort_upload(&self) -> Result<()> {
        self.store.abort_upload(&self.name)
    }

    #[allow(clippy::disallowed_methods, reason = "this method is itself disallowed outside the gate")]
    pub fn delete(&self) -> Result<()> {
        self.store.delete(&self.name)
    }
}
