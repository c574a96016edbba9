//! Media: the format (`mtf`), what it is written to (`device`), the pools that hold media, and the pipeline
//! between files and all of those.

mod archive;
mod audit;
mod bucket;
mod changer;
mod device;
mod drain;
mod drive_test;
mod encode;
mod identify;
mod mtf;
mod objects;
mod operator;
mod pack;
mod packed;
mod pool;
mod private;
mod reservoir;
mod salvage;
mod scan;
mod seal;
mod set_reader;
mod set_writer;
mod spool;
mod store;
mod tape_pool;
#[cfg(test)]
mod tests;
mod unpack;
pub mod veil;

use std::path::Path;

#[cfg(fuzzing)]
pub use archive::read_anything;
pub use archive::{Archive, File, Flaw, Found, OtherBlock, Visitor};
pub use changer::Cartridge;
pub use device::{Device, DiskFile, St, Tape};
pub use drive_test::{Check, test_drive};
pub use identify::{Identity, identify};
pub use mtf::{CodePage, SetInfo, TapeInfo};
pub use objects::{Damage, Portion};
pub use operator::{Verdict, Wanted};
pub use pack::{OpenSet, Packer, Style};
pub use pool::{Backend, FileStore, MediumFile, Sighting, SizeCache, file_name, local_stores, tape_pool_of};
pub use scan::{Ending, FoundVolume};
pub use seal::Keyring;
pub use set_reader::{SetOnMedia, SetReader};
pub use set_writer::{Earlier, Mounted, Supply, write_label};
pub use spool::Spool;
pub use store::Store;
pub use tape_pool::TapePool;
pub use unpack::FileSink;

use crate::error::{Error, Result};

/// A file, or whatever cartridge is in a drive, for reading.
pub fn open_path(path: &Path) -> Result<Box<dyn Device>> {
    if !St::is_tape(path) {
        return Ok(Box::new(DiskFile::open(path)?));
    }
    let mut drive = St::open(path, false)?;
    if !device::Drive::status(&mut drive).is_ok_and(|status| status.online) {
        return Err(
            Error::unavailable(format!("there is no tape in {}", path.display())).hint("Load one and run this again.")
        );
    }
    Ok(Box::new(Tape::new(Box::new(drive), path, crate::config::TapeSettings::BLOCK_SIZE as usize)?))
}
