//! The fixed fields of each block that we write.

use super::block::Draft;
use super::offsets::{dirb, entry, eotm, eset, file, header, sfmb, sset, tape, volb};
use super::{FLB, Id};
use crate::model::{BackupType, Label, SetHead, Timestamp};

/// UTF-16 units of a folder's path that fit in its block. Other readers lose files under a longer one.
pub const LONGEST_FOLDER: usize = 450;

const SOFTWARE: &str = concat!("lastset ", env!("CARGO_PKG_VERSION"));

pub fn tape(label: &Label, soft_filemarks: bool) -> Draft {
    const SOFT_FILEMARKS: u32 = 1;
    const HAS_MEDIA_LABEL: u32 = 2;
    let created = label.created.format("%Y/%m/%d.%H:%M:%S");
    let description = format!("MTF Media Label|1.0|lastset|lastset|{created}|{}|1|{{{}}}|", label.name, label.uuid);
    let (attributes, filemark_size) = if soft_filemarks { (SOFT_FILEMARKS, label.block_size / 512) } else { (0, 0) };
    let draft = Draft::new(Id::TAPE, tape::END)
        .put(tape::FAMILY, &label.family.to_le_bytes())
        .put(tape::ATTRIBUTES, &(attributes | HAS_MEDIA_LABEL).to_le_bytes())
        .put(tape::SEQUENCE, &label.sequence.to_le_bytes())
        .put(tape::SOFT_FILEMARK_SIZE, &(filemark_size as u16).to_le_bytes())
        .put(tape::FLB_SIZE, &(FLB as u16).to_le_bytes())
        .date(tape::WRITTEN, label.created)
        .put(tape::MTF_VERSION, &[1])
        .text(tape::NAME, &label.name)
        .text(tape::DESCRIPTION, &description)
        .text(tape::SOFTWARE, SOFTWARE);
    if label.sequence > 1 { draft.continuation() } else { draft }
}

fn type_bits(kind: BackupType) -> [u8; 4] {
    u32::to_le_bytes(match kind {
        BackupType::Copy => 0x02,
        BackupType::Full => 0x04,
        BackupType::Differential => 0x08,
        BackupType::Incremental => 0x10,
    })
}

/// `number` counts sets through the media family; `block` is where this one is written.
pub fn start_of_set(head: &SetHead, number: u16, block: u64) -> Draft {
    let version =
        [env!("CARGO_PKG_VERSION_MAJOR"), env!("CARGO_PKG_VERSION_MINOR")].map(|part| part.parse().unwrap_or(0));
    Draft::new(Id::SSET, sset::END)
        .put(sset::ATTRIBUTES, &type_bits(head.kind))
        .put(sset::NUMBER, &number.to_le_bytes())
        .put(sset::PHYSICAL_BLOCK, &block.to_le_bytes())
        .date(sset::WRITTEN, head.started)
        .put(sset::SOFTWARE_VERSION, &version)
        .text(sset::NAME, &format!("{} set {}", head.source, head.id))
}

/// The source stands for the device: a relative name, so that other readers extract below their own folder.
pub fn volume(head: &SetHead) -> Draft {
    const VENDOR_DEVICE_NAME: u32 = 1 << 5;
    Draft::new(Id::VOLB, volb::END)
        .put(volb::ATTRIBUTES, &VENDOR_DEVICE_NAME.to_le_bytes())
        .date(volb::WRITTEN, head.started)
        .text(volb::DEVICE, &head.source)
        .text(volb::MACHINE, &head.host)
}

/// `folder` has `/` between its components.
pub fn directory(folder: &str, id: u32, time: Timestamp) -> Draft {
    let path = format!("{}\0", folder.replace('/', "\0"));
    Draft::new(Id::DIRB, dirb::END)
        .date(entry::MODIFIED, time)
        .date(entry::CREATED, time)
        .date(entry::ACCESSED, time)
        .put(entry::DIRECTORY_ID, &id.to_le_bytes())
        .text(dirb::PATH, &path)
}

pub fn file(name: &str, size: u64, modified: Timestamp, directory: u32, id: u32) -> Draft {
    Draft::new(Id::FILE, file::END)
        .put(header::DISPLAYABLE_SIZE, &size.to_le_bytes())
        .date(entry::MODIFIED, modified)
        .date(entry::CREATED, modified)
        .date(entry::ACCESSED, modified)
        .put(entry::DIRECTORY_ID, &directory.to_le_bytes())
        .put(file::ID, &id.to_le_bytes())
        .text(file::NAME, name)
}

pub fn end_of_set(head: &SetHead, number: u16) -> Draft {
    Draft::new(Id::ESET, eset::END)
        .put(eset::ATTRIBUTES, &type_bits(head.kind))
        .put(eset::NUMBER, &number.to_le_bytes())
        .date(eset::WRITTEN, head.started)
}

/// `last_end` is the block of the last ESET on this medium.
pub fn end_of_medium(last_end: Option<u64>) -> Draft {
    const NO_ESET: u32 = 1 << 16;
    let draft = Draft::new(Id::EOTM, eotm::END);
    match last_end {
        Some(block) => draft.put(eotm::LAST_ESET, &block.to_le_bytes()),
        None => draft.put(header::ATTRIBUTES, &NO_ESET.to_le_bytes()),
    }
}

/// `earlier` holds the blocks of the filemarks before it, oldest first.
pub fn soft_filemark(size: usize, earlier: &[u32]) -> Draft {
    let capacity = (size - sfmb::LIST) / 4;
    let listed: Vec<u8> = earlier.iter().rev().take(capacity).flat_map(|block| block.to_le_bytes()).collect();
    Draft::new(Id::SFMB, size)
        .put(sfmb::CAPACITY, &(capacity as u32).to_le_bytes())
        .put(sfmb::COUNT, &(listed.len() as u32 / 4).to_le_bytes())
        .put(sfmb::LIST, &listed)
}
