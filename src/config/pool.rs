use std::path::{Path, PathBuf};

use chrono::TimeDelta;

use super::section::Section;
use crate::error::Result;
use crate::model::{Compression, Range, keywords};

const COMMON_KEYS: &[&str] = &["kind", "compression", "append"];
const DISK_KEYS: &[&str] = &["path", "volume_size"];
const TAPE_KEYS: &[&str] = &[
    "drive",
    "changer",
    "drive_index",
    "slots",
    "block_size",
    "buffer_size",
    "spool",
    "eject",
    "load_command",
    "load_wait",
];

/// Room for a label, the descriptors that each volume repeats, and some data.
const SMALLEST_VOLUME: u64 = 32 << 10;

keywords! {
    PoolKind {
        Disk = "disk",
        Tape = "tape",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    pub storage: Storage,
    pub compression: Compression,
    /// Whether a set may follow others on a medium.
    pub append: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Storage {
    Disk(DiskSettings),
    Tape(TapeSettings),
}

#[derive(Clone, Debug, PartialEq)]
pub struct DiskSettings {
    pub path: PathBuf,
    pub volume_size: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TapeSettings {
    pub drive: PathBuf,
    pub changer: Option<PathBuf>,
    /// The changer's number for `drive`.
    pub drive_index: u32,
    /// Where the pool may take new cartridges from; empty for anywhere.
    pub slots: Vec<Range>,
    pub block_size: u32,
    pub buffer_size: u64,
    pub spool: Option<PathBuf>,
    pub eject: bool,
    pub load_command: Option<String>,
    pub load_wait: TimeDelta,
}

impl Pool {
    pub(super) fn read(name: &str, section: &Section) -> Result<Self> {
        section.allow_only(&[COMMON_KEYS, DISK_KEYS, TAPE_KEYS])?;
        let kind = section.required("kind", Section::keyword)?;
        section.allow_only(&[COMMON_KEYS, if kind == PoolKind::Disk { DISK_KEYS } else { TAPE_KEYS }])?;
        let storage = match kind {
            PoolKind::Disk => Storage::Disk(DiskSettings {
                path: section.required("path", Section::path)?,
                volume_size: section.size("volume_size", SMALLEST_VOLUME)?,
            }),
            PoolKind::Tape => Storage::Tape(TapeSettings::read(section)?),
        };
        let compression = section.keyword("compression")?.unwrap_or(Compression::Zstd);
        Ok(Self {
            name: name.to_owned(),
            storage,
            compression,
            append: section.flag("append")?.unwrap_or(kind == PoolKind::Tape),
        })
    }

    pub fn folder(&self) -> Option<&Path> {
        match &self.storage {
            Storage::Disk(disk) => Some(&disk.path),
            Storage::Tape(_) => None,
        }
    }

    pub fn tape(&self) -> Option<&TapeSettings> {
        match &self.storage {
            Storage::Disk(_) => None,
            Storage::Tape(tape) => Some(tape),
        }
    }
}

impl TapeSettings {
    pub const BLOCK_SIZE: u32 = 256 << 10;

    fn read(section: &Section) -> Result<Self> {
        let block_size = section.size("block_size", 4 << 10)?.unwrap_or(Self::BLOCK_SIZE.into());
        if block_size % 1024 != 0 || block_size > 1 << 20 {
            return Err(section
                .error("block_size", &format!("block_size: {block_size} is not a whole number of KiB up to 1 MiB")));
        }
        let load_command = section.text("load_command")?;
        // With nobody to tell, waiting would only keep the source locked.
        let default_wait = if load_command.is_some() { TimeDelta::hours(1) } else { TimeDelta::zero() };
        Ok(Self {
            drive: section.required("drive", Section::path)?,
            changer: section.path("changer")?,
            drive_index: section.number("drive_index", 0..=999)?.unwrap_or(0) as u32,
            slots: section.ranges("slots")?.unwrap_or_default(),
            block_size: block_size as u32,
            buffer_size: section.size("buffer_size", 1 << 20)?.unwrap_or(128 << 20),
            spool: section.path("spool")?,
            eject: section.flag("eject")?.unwrap_or(false),
            load_wait: section.duration("load_wait")?.unwrap_or(default_wait),
            load_command,
        })
    }
}
