use std::path::PathBuf;

use super::section::Section;
use crate::error::Result;
use crate::model::{Compression, keywords};

const COMMON_KEYS: &[&str] = &["kind", "compression"];
const DISK_KEYS: &[&str] = &["path", "volume_size"];

/// Room for a label, the descriptors that each volume repeats, and some data.
const SMALLEST_VOLUME: u64 = 32 << 10;

keywords! {
    PoolKind {
        Disk = "disk",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    pub storage: Storage,
    pub compression: Compression,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Storage {
    Disk(DiskSettings),
}

#[derive(Clone, Debug, PartialEq)]
pub struct DiskSettings {
    pub path: PathBuf,
    pub volume_size: Option<u64>,
}

impl Pool {
    pub(super) fn read(name: &str, section: &Section) -> Result<Self> {
        section.allow_only(&[COMMON_KEYS, DISK_KEYS])?;
        let storage = match section.required("kind", Section::keyword)? {
            PoolKind::Disk => Storage::Disk(DiskSettings {
                path: section.required("path", Section::path)?,
                volume_size: section.size("volume_size", SMALLEST_VOLUME)?,
            }),
        };
        let compression = section.keyword("compression")?.unwrap_or(Compression::Zstd);
        Ok(Self { name: name.to_owned(), storage, compression })
    }

    pub fn folder(&self) -> Option<&std::path::Path> {
        match &self.storage {
            Storage::Disk(disk) => Some(&disk.path),
        }
    }
}
