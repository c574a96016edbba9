use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Timestamp, keywords};

pub type MediumId = i64;

keywords! {
    MediumState {
        Good = "good",
        /// Sound, but it has to be fetched.
        Offsite = "offsite",
        /// Something on it could not be read. The rest still serves restores, but counts as no log copy.
        Damaged = "damaged",
        Bad = "bad",
        Lost = "lost",
    }
}

impl MediumState {
    pub fn is_readable(self) -> bool {
        !matches!(self, Self::Bad | Self::Lost)
    }

    pub fn is_sound(self) -> bool {
        matches!(self, Self::Good | Self::Offsite)
    }
}

/// What a medium says of itself in its first block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub name: String,
    pub uuid: Uuid,
    pub pool: String,
    pub created: Timestamp,
    /// MTF's media family: the media that sets run on across.
    pub family: u32,
    /// The place in that family, from 1.
    pub sequence: u16,
    pub block_size: u32,
}

#[derive(Clone, Debug)]
pub struct Medium {
    pub id: MediumId,
    pub label: Label,
    /// The file's name in its pool's folder, so that the folder can move.
    pub file: Option<String>,
    pub state: MediumState,
    /// Why `state` is not the one in the catalog, such as a missing file.
    pub note: Option<String>,
}

/// The stretch of one set on one medium.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    /// From 1 within the set.
    pub sequence: u16,
    pub medium: MediumId,
    /// The physical block of the set's first descriptor on this medium.
    pub start_block: u64,
    /// The logical address of that descriptor.
    pub start_address: u64,
}
