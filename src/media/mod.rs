//! Media: the format (`mtf`), what it is written to (`device`), the pools that hold media, and the pipeline
//! between files and all of those.

mod archive;
mod crypto;
mod device;
mod identify;
mod item_extent;
mod mtf;
mod pool;
mod read;
#[cfg(test)]
mod tests;
mod vendor_streams;
mod write;

use std::path::Path;

#[cfg(fuzzing)]
pub use archive::read_anything;
pub use archive::{Archive, DamagedRange, File, Found, OtherBlock, Visitor};
pub use crypto::keys::Keyring;
pub use crypto::redaction;
pub use device::{Device, DiskFile, St, Tape};
pub use identify::{Identity, identify};
pub use mtf::{CodePage, SetInfo, TapeInfo};
pub use pool::pools::Pools;
pub use pool::tape::changer::Cartridge;
pub use pool::tape::drive_test::{Check, test_drive};
pub use pool::tape::library::TapePool;
pub use pool::tape::operator::{Examination, Wanted};
pub use pool::{Backend, FileStore, MediumFile, Sighting, SizeCache, file_name, local_stores, tape_pool_of};
pub use read::objects::{Damage, Portion};
pub use read::scan::{FoundVolume, SetEnd};
pub use read::set_reader::{SetOnMedia, SetReader};
pub use read::spool::Spool;
pub use read::unpack::FileSink;
pub use write::pack::{OpenSet, Packer, Style};
pub use write::set_writer::{Earlier, LoadedMedium, MediaAllocator, write_label};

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
