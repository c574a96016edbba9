//! A medium, and four separate facts about it: where it is kept, whether it is sound, whether it is on site, and
//! whether it can be reached just now. No change to one of them touches another.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Timestamp, keywords, now};

pub type MediumId = i64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Cartridge,
    /// A file or object of this name in the medium's pool, so that the pool can move.
    InPool(String),
    /// The absolute path of a file that was scanned from outside any pool. It is not ours to change.
    Outside(String),
}

keywords! {
    MediumHealth {
        Sound = "sound",
        /// Something on the medium could not be read. The rest can still be restored, but counts as no copy of a log.
        Damaged = "damaged",
        /// The operator has given it up as unreadable.
        Bad = "bad",
    }
}

keywords! {
    /// Where the operator says that a medium is.
    Custody {
        OnSite = "onsite",
        /// It has to be fetched.
        OffSite = "offsite",
        Lost = "lost",
    }
}

/// Whether a medium can be reached just now. This is never recorded, since the usual cause of a missing medium is a
/// disk that is not mounted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Availability {
    /// Nobody has looked, or there is no telling without loading it.
    Unknown,
    Present,
    /// The medium is shorter than it should be. The text says what was seen.
    CutShort(String),
    /// The medium is not where it should be. The text says what was seen.
    Absent(String),
}

keywords! {
    /// What the operator can say of a medium.
    Mark {
        /// Sound and on site, whatever has been found or said before.
        Good = "good",
        Bad = "bad",
        Lost = "lost",
        OffSite = "offsite",
        OnSite = "onsite",
    }
}

keywords! {
    /// The worst that is known of a medium, in one word for display.
    MediumState {
        Good = "good",
        Offsite = "offsite",
        Damaged = "damaged",
        Bad = "bad",
        Lost = "lost",
    }
}

impl Location {
    /// Reads the catalog's `file` column.
    pub fn from_file(file: Option<String>) -> Self {
        match file {
            None => Self::Cartridge,
            Some(path) if path.starts_with('/') => Self::Outside(path),
            Some(name) => Self::InPool(name),
        }
    }

    pub fn file(&self) -> Option<&str> {
        match self {
            Self::Cartridge => None,
            Self::InPool(file) | Self::Outside(file) => Some(file),
        }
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
    pub location: Location,
    pub barcode: Option<String>,
    /// Nothing more may be appended to it.
    pub is_full: bool,
    /// It has a followed set, and so nothing else.
    pub is_followed: bool,
    /// The block where its last closed set ends.
    pub known_end: u64,
    pub health: MediumHealth,
    pub custody: Custody,
    pub availability: Availability,
    /// Another medium has been found in this medium's place, so a check that it is there has to read the label.
    pub is_suspect: bool,
    /// The medium's pool is at another site, but can be read from here.
    pub is_remote: bool,
    /// When all of it was last read back.
    pub verified: Option<Timestamp>,
}

/// The part of one set that lies on one medium.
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

impl Volume {
    /// A volume is on record before its file is created, and gets its place once the label has been written.
    pub fn is_placed(&self) -> bool {
        self.start_block > 0
    }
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
    /// A medium as it is before it enters the catalog, which gives it its id.
    pub fn new(label: Label, location: Location, barcode: Option<String>) -> Self {
        Self {
            id: 0,
            label,
            location,
            barcode,
            is_full: false,
            is_followed: false,
            known_end: 0,
            health: MediumHealth::Sound,
            custody: Custody::OnSite,
            availability: Availability::Unknown,
            is_suspect: false,
            is_remote: false,
            verified: None,
        }
    }

    pub fn state(&self) -> MediumState {
        match (self.health, self.custody, &self.availability) {
            (MediumHealth::Bad, _, _) => MediumState::Bad,
            (_, Custody::Lost, _) | (_, _, Availability::Absent(_)) => MediumState::Lost,
            (MediumHealth::Damaged, _, _) | (_, _, Availability::CutShort(_)) => MediumState::Damaged,
            (_, Custody::OffSite, _) => MediumState::Offsite,
            (MediumHealth::Sound, Custody::OnSite, Availability::Unknown | Availability::Present) => MediumState::Good,
        }
    }

    /// Whether a plan may use it.
    pub fn is_readable(&self) -> bool {
        !matches!(self.state(), MediumState::Bad | MediumState::Lost)
    }

    /// Whether it may be relied on.
    pub fn is_sound(&self) -> bool {
        matches!(self.state(), MediumState::Good | MediumState::Offsite)
    }

    /// Whether it is readable, and not sound.
    pub fn is_damaged(&self) -> bool {
        self.state() == MediumState::Damaged
    }

    pub fn is_offsite(&self) -> bool {
        self.custody == Custody::OffSite
    }

    /// Whether it would outlive this site.
    pub fn is_away(&self) -> bool {
        self.is_remote || self.is_offsite()
    }

    pub fn is_absent(&self) -> bool {
        matches!(self.availability, Availability::Absent(_))
    }

    pub fn is_in(&self, pool: &str) -> bool {
        self.label.pool == pool && !matches!(self.location, Location::Outside(_))
    }

    pub fn is_cartridge(&self) -> bool {
        self.location == Location::Cartridge
    }

    /// What the last check of the medium's availability found wrong.
    pub fn note(&self) -> Option<String> {
        match &self.availability {
            Availability::Unknown | Availability::Present => None,
            Availability::CutShort(note) | Availability::Absent(note) => Some(note.clone()),
        }
    }
}

impl Label {
    pub fn new(name: String, pool: &str, block_size: u32) -> Self {
        let uuid = Uuid::new_v4();
        Self { name, uuid, pool: pool.to_owned(), created: now(), family: uuid.as_fields().0, sequence: 1, block_size }
    }

    /// The same medium as the next of `previous`'s family, or as the first of its own.
    pub fn after(self, previous: Option<&Self>) -> Self {
        match previous {
            Some(previous) => Self { family: previous.family, sequence: previous.sequence.wrapping_add(1), ..self },
            None => Self { family: self.uuid.as_fields().0, sequence: 1, ..self },
        }
    }
}
