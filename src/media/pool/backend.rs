//! What is behind a pool of the config: a store of files, or a tape drive.

use std::sync::Arc;

use super::disk::DiskFolder;
use super::file_store::FileStore;
use super::s3::Bucket;
use super::tape::library::TapePool;
use crate::config::{Config, Pool, Storage};
use crate::error::{Error, Result};
use crate::media::device::St;
use crate::model::Medium;

pub enum Backend<'a> {
    Files(Arc<dyn FileStore>),
    Tape(TapePool<'a>),
}

impl<'a> Backend<'a> {
    /// This connects to nothing and opens nothing.
    pub fn of(config: &'a Config, pool: &'a Pool) -> Self {
        let name = &pool.name;
        match &pool.storage {
            Storage::Disk(settings) => Self::Files(Arc::new(DiskFolder::new(name, settings.clone()))),
            Storage::Bucket(settings) => Self::Files(Arc::new(Bucket::new(settings.clone(), &config.state))),
            Storage::Tape(settings) => Self::Tape(TapePool { name, settings, config }),
        }
    }

    pub(super) fn of_medium(config: &'a Config, medium: &Medium) -> Result<Self> {
        let name = &medium.label.pool;
        match config.pool(name) {
            Ok(pool) => Ok(Self::of(config, pool)),
            Err(_) => Err(Error::unavailable(format!("its pool `{name}` is not in the config"))
                .hint(format!("Add [pools.{name}] again, or find the medium with `lastset media scan`."))),
        }
    }

    /// Whether the pool is reached over a network, so that even a look at it may take long.
    pub fn is_remote(&self) -> bool {
        match self {
            Self::Files(store) => !store.is_local(),
            Self::Tape(_) => false,
        }
    }

    /// Whether other installations write to the pool too.
    pub fn is_shared(&self) -> bool {
        match self {
            Self::Files(store) => store.properties().is_shared,
            Self::Tape(_) => false,
        }
    }

    /// Finds what is wrong with the pool, as far as that is possible without using it.
    pub fn check(&self) -> Result<()> {
        match self {
            Self::Files(store) => store.check(),
            Self::Tape(pool) => St::check_node(&pool.settings.drive),
        }
    }

    /// Checks a remote pool with a single try. Any other pool passes.
    pub fn probe_remote(&self) -> Result<()> {
        match self {
            Self::Files(store) if self.is_remote() => store.without_retries().check(),
            Self::Files(_) | Self::Tape(_) => Ok(()),
        }
    }
}

/// The pools whose files are on this machine.
pub fn local_stores(config: &Config) -> impl Iterator<Item = (&Pool, Arc<dyn FileStore>)> {
    config.pools.iter().filter_map(|pool| match Backend::of(config, pool) {
        Backend::Files(store) if store.is_local() => Some((pool, store)),
        Backend::Files(_) | Backend::Tape(_) => None,
    })
}

/// The pool of a cartridge.
pub fn tape_pool_of<'a>(config: &'a Config, medium: &Medium) -> Result<TapePool<'a>> {
    match Backend::of_medium(config, medium)? {
        Backend::Tape(pool) => Ok(pool),
        Backend::Files(_) => {
            Err(Error::unavailable(format!("it is a cartridge, and pool `{}` is no longer on tape", medium.label.pool)))
        }
    }
}
