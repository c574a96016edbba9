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
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    /// The file's name in its pool's folder, so that the folder can move. None for a cartridge.
    pub file: Option<String>,
    pub barcode: Option<String>,
    /// Nothing more may be appended to it.
    pub is_full: bool,
    /// The block where its last closed set ends.
    pub known_end: u64,
    pub state: MediumState,
    /// Why `state` is not the one in the catalog, such as a missing file.
    pub note: Option<String>,
    /// Its pool lies in another place, and is within reach all the same.
    pub is_remote: bool,
    /// When all of it was last read back.
    pub verified: Option<Timestamp>,
}

/// The stretch of one set on one medium.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    /// From 1 within the set.
    pub sequence: u16,
    pub label: Label,
    /// The physical block of the set's first descriptor on this medium.
    pub start_block: u64,
    /// The logical address of that descriptor.
    pub start_address: u64,
}

/// The end of a set that another may follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VolumeEnd {
    /// The physical block of its closing descriptor.
    pub mark: u64,
    /// Where the next set would begin.
    pub next: u64,
}

impl Medium {
    /// As it is when it first enters the catalog, which gives it its id.
    pub fn new(label: Label, file: Option<String>, barcode: Option<String>) -> Self {
        Self {
            id: 0,
            label,
            file,
            barcode,
            is_full: false,
            known_end: 0,
            state: MediumState::Good,
            note: None,
            is_remote: false,
            verified: None,
        }
    }

    /// Whether it would outlive this site.
    pub fn is_away(&self) -> bool {
        self.is_remote || self.state == MediumState::Offsite
    }
}

impl Label {
    pub fn new(name: String, pool: &str, block_size: u32) -> Self {
        let uuid = Uuid::new_v4();
        Self {
            name,
            uuid,
            pool: pool.to_owned(),
            created: super::now(),
            family: uuid.as_fields().0,
            sequence: 1,
            block_size,
        }
    }

    /// The same medium as the next of `previous`'s family, or as the first of its own.
    pub fn after(self, previous: Option<&Self>) -> Self {
        let (family, sequence) =
            previous.map_or((self.uuid.as_fields().0, 1), |last| (last.family, last.sequence.wrapping_add(1)));
        Self { family, sequence, ..self }
    }
}
