//! Media: the format (`mtf`), what it is written to (`device`), the pools that hold media, and the pipeline
//! between files and all of those.

mod device;
mod disk_pool;
mod mtf;
mod pack;
mod pipeline;
mod private;
mod set_reader;
mod set_writer;
#[cfg(test)]
mod tests;
mod unpack;

pub use device::{Device, DiskFile};
pub use disk_pool::DiskPool;
pub use pack::{OpenSet, Packer};
pub use set_reader::{SetOnMedia, SetReader, Shelf};
pub use set_writer::{Mounted, Supply};

use crate::config::{Config, Pool, Storage};
use crate::error::{Error, Result};
use crate::model::Medium;

pub fn disk_pool(pool: &Pool) -> DiskPool<'_> {
    match &pool.storage {
        Storage::Disk(settings) => DiskPool { name: &pool.name, settings },
    }
}

/// The pool that a medium belongs to.
pub fn home<'a>(config: &'a Config, medium: &Medium) -> Result<DiskPool<'a>> {
    let name = &medium.label.pool;
    config.pool(name).map(disk_pool).map_err(|_| {
        Error::unavailable(format!("its pool `{name}` is not in the config")).hint(format!("Add [pools.{name}] again."))
    })
}

impl Shelf for Config {
    fn load(&self, medium: &Medium) -> Result<Box<dyn Device>> {
        home(self, medium)?.open(medium)
    }
}
