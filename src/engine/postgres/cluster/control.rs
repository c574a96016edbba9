//! `global/pg_control`: which cluster a data directory holds, and where its last checkpoint is.

use super::files::{Files, REREAD_WAITS};
use super::layout::CONTROL;
use crate::engine::postgres::fields::{u32_at, u64_at};
use crate::error::{Code, Error, Result};
use crate::model::Lsn;

/// The contents of `pg_control`. The fields that are read here lie in the same places in every version.
pub struct Control {
    pub bytes: Vec<u8>,
}

impl Control {
    /// None if there is no such file. The server may be rewriting it, so it is read until its CRC holds.
    pub fn read(files: Files) -> Result<Option<Self>> {
        for wait in REREAD_WAITS {
            std::thread::sleep(wait);
            match files.read(CONTROL, 0, 8192)? {
                None => return Ok(None),
                Some(bytes) if has_crc(&bytes) => return Ok(Some(Self { bytes })),
                Some(_) => {}
            }
        }
        Err(Error::failed(format!("{CONTROL} fails its CRC"))
            .code(Code::ReadVerifyFailure)
            .hint("A checkpoint rewrites it. Run CHECKPOINT, and check the disk."))
    }

    pub fn system(&self) -> u64 {
        u64_at(&self.bytes, 0)
    }

    /// The server sets this state as it starts to take writes. It stays after a crash.
    pub fn is_in_production(&self) -> bool {
        const IN_PRODUCTION: u32 = 6;
        u32_at(&self.bytes, 16) == IN_PRODUCTION
    }

    /// Whether the directory belongs to a standby, or to a restore that has not been promoted.
    pub fn is_replaying(&self) -> bool {
        const SHUT_DOWN_IN_RECOVERY: u32 = 2;
        const IN_ARCHIVE_RECOVERY: u32 = 5;
        matches!(u32_at(&self.bytes, 16), SHUT_DOWN_IN_RECOVERY | IN_ARCHIVE_RECOVERY)
    }

    pub fn checkpoint(&self) -> Lsn {
        Lsn(u64_at(&self.bytes, 32))
    }

    /// Every change from before this position is in the files.
    pub fn redo(&self) -> Lsn {
        Lsn(u64_at(&self.bytes, 40))
    }

    pub fn timeline(&self) -> u32 {
        u32_at(&self.bytes, 48)
    }
}

/// The place of the CRC depends on the version, so every likely place is tried.
fn has_crc(bytes: &[u8]) -> bool {
    let is_at = |offset: usize| crc32c::crc32c(&bytes[..offset]) == u32_at(bytes, offset);
    bytes.len() >= 512 && (256..512).step_by(4).any(is_at)
}
