//! The fixed fields of each block that we write.

use super::block::Draft;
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
    let draft = Draft::new(Id::TAPE, 94)
        .put(52, &label.family.to_le_bytes())
        .put(56, &(attributes | HAS_MEDIA_LABEL).to_le_bytes())
        .put(60, &label.sequence.to_le_bytes())
        .put(64, &(filemark_size as u16).to_le_bytes())
        .put(84, &(FLB as u16).to_le_bytes())
        .date(88, label.created)
        .put(93, &[1])
        .text(68, &label.name)
        .text(72, &description)
        .text(80, SOFTWARE);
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
    Draft::new(Id::SSET, 98)
        .put(52, &type_bits(head.kind))
        .put(62, &number.to_le_bytes())
        .put(80, &block.to_le_bytes())
        .date(88, head.started)
        .put(93, &version)
        .text(64, &format!("{} set {}", head.source, head.id))
}

/// The source stands for the device: a relative name, so that other readers extract below their own folder.
pub fn volume(head: &SetHead) -> Draft {
    const VENDOR_DEVICE_NAME: u32 = 1 << 5;
    Draft::new(Id::VOLB, 73)
        .put(52, &VENDOR_DEVICE_NAME.to_le_bytes())
        .date(68, head.started)
        .text(56, &head.source)
        .text(64, &head.host)
}

/// `folder` has `/` between its components.
pub fn directory(folder: &str, id: u32, time: Timestamp) -> Draft {
    let path = format!("{}\0", folder.replace('/', "\0"));
    Draft::new(Id::DIRB, 84).date(56, time).date(61, time).date(71, time).put(76, &id.to_le_bytes()).text(80, &path)
}

pub fn file(name: &str, size: u64, modified: Timestamp, directory: u32, id: u32) -> Draft {
    Draft::new(Id::FILE, 88)
        .put(12, &size.to_le_bytes())
        .date(56, modified)
        .date(61, modified)
        .date(71, modified)
        .put(76, &directory.to_le_bytes())
        .put(80, &id.to_le_bytes())
        .text(84, name)
}

pub fn end_of_set(head: &SetHead, number: u16) -> Draft {
    Draft::new(Id::ESET, 85).put(52, &type_bits(head.kind)).put(78, &number.to_le_bytes()).date(80, head.started)
}

/// `last_end` is the block of the last ESET on this medium.
pub fn end_of_medium(last_end: Option<u64>) -> Draft {
    const NO_ESET: u32 = 1 << 16;
    let draft = Draft::new(Id::EOTM, 60);
    match last_end {
        Some(block) => draft.put(52, &block.to_le_bytes()),
        None => draft.put(4, &NO_ESET.to_le_bytes()),
    }
}

/// `earlier` holds the blocks of the filemarks before it, oldest first.
pub fn soft_filemark(size: usize, earlier: &[u32]) -> Draft {
    let capacity = (size - 60) / 4;
    let listed: Vec<u8> = earlier.iter().rev().take(capacity).flat_map(|block| block.to_le_bytes()).collect();
    Draft::new(Id::SFMB, size)
        .put(52, &(capacity as u32).to_le_bytes())
        .put(56, &(listed.len() as u32 / 4).to_le_bytes())
        .put(60, &listed)
}
