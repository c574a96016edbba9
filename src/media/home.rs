//! Where a pool keeps its media, and where one medium is.

use std::path::PathBuf;

use super::bucket::Bucket;
use super::device::{Device, DiskFile, St};
use super::disk_pool::DiskPool;
use super::identify::{Identity, identify};
use super::tape_pool::TapePool;
use crate::config::{Config, Pool, Storage};
use crate::durable;
use crate::error::{Error, IoContext, Result};
use crate::model::{Location, Medium};

pub enum Home<'a> {
    Disk(DiskPool<'a>),
    Tape(TapePool<'a>),
    Bucket(Bucket<'a>),
}

impl<'a> Home<'a> {
    pub fn of_pool(config: &'a Config, pool: &'a Pool) -> Self {
        let name = &pool.name;
        match &pool.storage {
            Storage::Disk(settings) => Self::Disk(DiskPool { name, settings }),
            Storage::Tape(settings) => Self::Tape(TapePool { name, settings, config }),
            Storage::Bucket(settings) => Self::Bucket(Bucket { name, settings, state: &config.state, is_hasty: false }),
        }
    }

    fn of_medium(config: &'a Config, medium: &Medium) -> Result<Self> {
        let name = &medium.label.pool;
        config.pool(name).map(|pool| Self::of_pool(config, pool)).map_err(|_| {
            Error::unavailable(format!("its pool `{name}` is not in the config"))
                .hint(format!("Add [pools.{name}] again, or find the medium with `lastset media scan`."))
        })
    }

    /// What is wrong with the pool, as far as can be told without using it.
    pub fn check(&self) -> Result<()> {
        match self {
            Self::Disk(pool) => pool.check(),
            Self::Tape(pool) => St::check_node(&pool.settings.drive),
            Self::Bucket(bucket) => bucket.check(),
        }
    }
}

/// A medium that has a name of its own to be found by.
pub enum Spot<'a> {
    File(PathBuf),
    Object(Bucket<'a>, String),
}

impl<'a> Spot<'a> {
    /// None for a cartridge. It is an error if its folder cannot be reached.
    pub fn of(config: &'a Config, medium: &Medium) -> Result<Option<Self>> {
        let file = match &medium.location {
            Location::Cartridge => return Ok(None),
            Location::Outside(path) => return Ok(Some(Self::File(path.into()))),
            Location::InPool(name) => name,
        };
        match Home::of_medium(config, medium)? {
            Home::Disk(pool) => pool.check().map(|()| Some(Self::File(pool.path(file)))),
            Home::Bucket(bucket) => Ok(Some(Self::Object(bucket, file.clone()))),
            Home::Tape(pool) => {
                Err(Error::unavailable(format!("it is a file, and pool `{}` is now on tape", pool.name)))
            }
        }
    }

    /// For work that can as well be done after an outage.
    pub fn hasty(self) -> Self {
        if let Self::Object(bucket, name) = self { Self::Object(bucket.hasty(), name) } else { self }
    }

    pub fn title(&self) -> String {
        match self {
            Self::File(path) => path.display().to_string(),
            Self::Object(bucket, name) => bucket.url_of(name),
        }
    }

    /// None if it is not there.
    pub fn size(&self) -> Result<Option<u64>> {
        match self {
            Self::File(path) => match path.metadata() {
                Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(None),
                found => found.map(|file| Some(file.len())).map_err(|cause| Error::io("reach", path, cause)),
            },
            Self::Object(bucket, name) => bucket.size_of(name),
        }
    }

    pub fn open(&self) -> Result<Box<dyn Device>> {
        Ok(match self {
            Self::File(path) => Box::new(DiskFile::open(path)?),
            Self::Object(bucket, name) => Box::new(bucket.open(name)?),
        })
    }

    /// Reads its label.
    pub fn identify(&self) -> Result<Identity> {
        identify(&mut *self.open()?)
    }

    /// Has the next read go to the disk, not to what the kernel remembers of it.
    pub fn uncache(&self) {
        if let Self::File(path) = self
            && path.is_file()
            && let Ok(file) = std::fs::File::open(path)
        {
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    /// Where a file is until it is finished. An object has no such place.
    pub fn draft(&self) -> Option<Self> {
        match self {
            Self::File(path) => Some(Self::File(DiskFile::partial_path(path))),
            Self::Object(..) => None,
        }
    }

    /// Where it leads, if it is a symbolic link.
    pub fn link_target(&self) -> Option<PathBuf> {
        let Self::File(path) = self else { return None };
        path.read_link().ok()
    }

    pub fn is_draft(&self) -> bool {
        matches!(self, Self::File(path) if DiskFile::is_partial(path))
    }

    /// Frees what an upload that never ended has left in a bucket. It touches no object.
    pub fn abort_upload(&self) -> Result<()> {
        match self {
            Self::File(_) => Ok(()),
            Self::Object(bucket, name) => bucket.abort_upload(name),
        }
    }

    pub fn delete(&self) -> Result<()> {
        match self {
            Self::File(path) => {
                std::fs::remove_file(path).or_cannot("delete", path)?;
                durable::sync_parent(path)
            }
            Self::Object(bucket, name) => bucket.delete(name),
        }
    }
}

/// The pool of a cartridge.
pub fn tape_pool_of<'a>(config: &'a Config, medium: &Medium) -> Result<TapePool<'a>> {
    match Home::of_medium(config, medium)? {
        Home::Tape(pool) => Ok(pool),
        _ => {
            Err(Error::unavailable(format!("it is a cartridge, and pool `{}` is no longer on tape", medium.label.pool)))
        }
    }
}
