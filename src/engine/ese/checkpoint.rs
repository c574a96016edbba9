//! A checkpoint file: what `eseutil /mk` shows.

use std::path::Path;

use serde::Serialize;

use super::fields::{FILE_TYPE, Parameters, Position, Signature, u32_at};
use super::sums::has_plain_sum;
use crate::error::{Code, Error, IoContext, Result};

const BLOCK: usize = 4096;

#[derive(Clone, Debug, Serialize)]
pub struct Checkpoint {
    /// Where replay starts.
    pub checkpoint: Position,
    pub generation: u32,
    pub last_full_backup_checkpoint: Position,
    pub signature: Signature,
    #[serde(flatten)]
    pub parameters: Parameters,
    pub problem: Option<String>,
}

pub fn is_checkpoint(path: &Path) -> bool {
    let has_extension =
        path.extension().is_some_and(|end| end.eq_ignore_ascii_case("chk") || end.eq_ignore_ascii_case("jcp"));
    let has_type = || std::fs::read(path).is_ok_and(|bytes| u32_at(&bytes, FILE_TYPE) == 4);
    path.metadata().is_ok_and(|file| file.is_file() && file.len() == 2 * BLOCK as u64) && (has_extension || has_type())
}

impl Checkpoint {
    /// Reads the first sound one of the two copies that the file holds.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).or_cannot("read", path)?;
        let sound: Vec<&[u8]> = bytes.chunks(BLOCK).filter(|block| has_plain_sum(block)).collect();
        let block = sound.first().ok_or_else(|| {
            Error::damaged(format!("both copies in {} fail their checksums", path.display()))
                .code(Code::ReadVerifyFailure)
                .hint("With no checkpoint file, the engine replays from the oldest log.")
        })?;
        let checkpoint = Position::at(block, 12);
        Ok(Self {
            checkpoint,
            generation: checkpoint.generation(),
            last_full_backup_checkpoint: Position::at(block, 4),
            signature: Signature::at(block, 20),
            parameters: Parameters::at(block, 48),
            problem: (sound.len() < 2).then(|| "one of its two copies fails its checksum".to_owned()),
        })
    }
}
