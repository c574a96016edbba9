//! What is noted of a WAL segment when it is collected, so that a plan never has to read it.

use serde::{Deserialize, Serialize};

use super::{Generation, Timestamp};

/// It is kept in the detail of the generation. What version 0.1.0 collected has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct WalNotes {
    /// Oldest first. The first segment of a timeline repeats its ancestors' records up to the fork, and may be the only
    /// place that has them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub takeovers: Vec<Takeover>,
}

/// The start of a timeline. What its parent committed between the two times never reached it, and is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Takeover {
    /// The last time in the parent's records, if this segment has any.
    pub last_heard: Option<Timestamp>,
    pub began: Timestamp,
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
