//! What is noted of a WAL segment when it is collected, so that a plan never has to read it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{Generation, Lsn, Range, Timestamp, words};

/// The notes are kept in the detail of the generation. Segments that version 0.1.0 collected have none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct WalNotes {
    /// Oldest first. The first segment of a timeline repeats its ancestors' records up to the fork, and may be the only
    /// place that has them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub takeovers: Vec<Takeover>,
    /// The first break in the segment. Later ones are not noted.
    #[serde(rename = "break", skip_serializing_if = "Option::is_none")]
    pub first_break: Option<Break>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub undone: Option<Undone>,
    /// The record that closed the segment early. The first record of the next segment has to point back to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub switch: Option<Lsn>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub points: Vec<RestorePoint>,
    /// Ranges that take in every transaction which ends in the segment, and maybe others.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub transactions: Vec<Range>,
    /// For the last segment of a roll: the server's limits that the WAL itself does not record.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub limits: BTreeMap<String, u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RestorePoint {
    /// See [`RestorePoint::key_of`].
    pub key: String,
    pub at: Lsn,
    pub time: Timestamp,
}

impl RestorePoint {
    /// These notes are in clear even on encrypted media, so they have only a digest of the name.
    pub fn key_of(name: &[u8]) -> String {
        format!("{:.24}", blake3::hash(name).to_hex().as_str())
    }
}

/// A place that replay cannot pass, although no WAL is missing. Only a later base leads beyond it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Break {
    pub at: Lsn,
    /// The last time in the records before it, if this segment has any.
    pub last_heard: Option<Timestamp>,
    pub cause: BreakCause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BreakCause {
    /// Some changes were not logged at all.
    MinimalWal,
    /// The WAL goes on from other segments than those that were collected under the same names.
    PutBack,
}

impl Break {
    /// The break in words, as a whole clause.
    pub fn describe(&self, generation: u64) -> String {
        let cause = match self.cause {
            BreakCause::MinimalWal => "ran with wal_level = minimal",
            BreakCause::PutBack => "had been put back from a copy",
        };
        format!("the server {cause} in generation {generation}, and no restore gets past that without a later full")
    }
}

/// The start of a timeline. What its parent committed between the two times never reached it, and is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Takeover {
    /// The last time in the parent's records, if this segment has any.
    pub last_heard: Option<Timestamp>,
    pub began: Timestamp,
}

/// The server was put back from a copy while the segment was open, and had committed things that the segment now lacks.
/// Only the pieces that a follower had shipped show that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undone {
    /// The last commit that is known to be in both histories, if this segment has one.
    pub last_shared: Option<Timestamp>,
    /// The server had been put back by this time.
    pub noticed: Timestamp,
}

impl Undone {
    /// Whether the server may have had other data at this time than the segment leads to.
    pub fn contains(&self, time: Timestamp) -> bool {
        self.last_shared < Some(time) && time <= self.noticed
    }

    /// A whole clause.
    pub fn describe(&self, generation: u64) -> String {
        let since = self.last_shared.map_or("the start of it".to_owned(), words::time_with_zone);
        format!("the server was put back from a copy in generation {generation}, which undid commits after {since}")
    }
}

impl WalNotes {
    pub fn to_detail(&self) -> serde_json::Value {
        serde_json::json!({ "wal": self })
    }
}

impl Generation {
    pub fn wal_notes(&self) -> WalNotes {
        WalNotes::deserialize(&self.detail["wal"]).unwrap_or_default()
    }

    /// Whether a restore could aim at anything in the segment, or has to stop there.
    pub fn has_target_or_break(&self) -> bool {
        let notes = self.wal_notes();
        self.last_commit().is_some()
            || notes.first_break.is_some()
            || !notes.points.is_empty()
            || !notes.transactions.is_empty()
    }

    pub fn last_commit(&self) -> Option<Timestamp> {
        self.extent?.last_commit
    }

    /// No later generation of its stream has a commit from before this time. None if that is not known of any time.
    pub fn covered_until(&self) -> Option<Timestamp> {
        let is_from_first_release = self.detail.is_null();
        self.extent?.covered_until.max(is_from_first_release.then_some(self.closed))
    }

    /// Notes that the source has been seen to commit nothing more up to `time`.
    pub fn cover(&mut self, time: Timestamp) {
        if let Some(extent) = &mut self.extent {
            extent.covered_until = extent.covered_until.max(Some(time));
        }
    }
}
