//! Media: the format (`mtf`), the devices that it is written to (`device`), the pools that hold media (`pool`), and
//! the pipelines from files to media (`write`) and back (`read`).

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
pub use archive::{Archive, File, FileDamage, Found, OtherBlock, SafePath, Visitor};
pub use crypto::keys::Keyring;
pub use crypto::redaction;
pub use device::{Device, DiskFile, St, Tape};
pub use identify::{Identity, identify};
pub use item_extent::Packed;
pub use mtf::{CodePage, SetInfo, TapeInfo};
pub use pool::pools::Pools;
pub use pool::tape::changer::Cartridge;
pub use pool::tape::drive_test::{Check, test_drive};
pub use pool::tape::library::TapePool;
pub use pool::tape::operator::{Examination, Wanted};
pub use pool::{
    Backend, FileLookup, FileStore, ListedFile, MediumFile, SizeCache, file_name, local_stores, tape_pool_of,
};
pub use read::loader::SetOnMedia;
pub use read::objects::{Damage, Portion};
pub use read::scan::{FoundVolume, SetEnd};
pub use read::set_reader::SetReader;
pub use read::spool::Spool;
pub use read::unpack::FileSink;
pub use write::allocator::{AppendPoint, LoadedMedium, MediaAllocator};
pub use write::pack::{OpenSet, Packer, Style};
pub use write::set_writer::write_label;

use crate::config::TapeSettings;
use crate::error::{Error, Result};
use device::Drive;

/// Opens a file, or whatever cartridge is in a drive, for reading.
pub fn open_path(path: &Path) -> Result<Box<dyn Device>> {
    if !St::is_tape(path) {
        return Ok(Box::new(DiskFile::open(path)?));
    }
    let mut drive = St::open(path, false)?;
    if !drive.status().is_ok_and(|status| status.online) {
        return Err(
            Error::unavailable(format!("there is no tape in {}", path.display())).hint("Load one and run this again.")
        );
    }
    Ok(Box::new(Tape::new(Box::new(drive), path, TapeSettings::BLOCK_SIZE as usize)?))
}
