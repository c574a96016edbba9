//! A plan with labels and times in place of ids. This is the JSON of `plan` and `restore`.

use std::fmt;

use serde::Serialize;

use super::aim::Cutoff;
use crate::model::{BackupType, FileFindings, MediumState, Range, SetId, Target, Timestamp, words};
use crate::planner::Status;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Moment {
    pub generation: Option<u64>,
    pub time: Option<Timestamp>,
    /// Set only for a source that has timelines.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeline: Option<u32>,
}

#[derive(Serialize)]
pub struct StepReport {
    pub set: SetId,
    #[serde(rename = "type")]
    pub kind: Option<BackupType>,
    pub media: Vec<String>,
    /// The databases whose base comes from this set.
    pub databases: Vec<String>,
    /// The span from the first to the last of `logs`.
    pub generations: Option<Range>,
    pub logs: Vec<Range>,
    /// For a tree: how many files come from this set.
    pub files: Option<u64>,
    pub bytes: u64,
    pub last_backup_set: bool,
    /// Whether a follower has shipped the set.
    pub followed: bool,
}

#[derive(Serialize)]
pub struct GapReport {
    #[serde(flatten)]
    pub range: Range,
    pub media: Vec<String>,
    /// The changes that are lost with the gap were made between these times.
    pub from: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// Whether the gap is no accident: no medium is at fault, and the sets that held it were given up.
    pub expired: bool,
}

/// The sets that would have led to the target, and have been given up on purpose.
#[derive(Default, Serialize)]
pub struct GivenUp {
    pub expired: Vec<SetId>,
    pub erased: Vec<SetId>,
    /// The sets that `expire --undo` can bring back.
    pub recoverable: Vec<SetId>,
}

#[derive(Serialize)]
pub struct LostBase {
    pub database: String,
    pub generation: u64,
    pub media: Vec<String>,
}

#[derive(Serialize)]
pub struct Estimate {
    pub seconds: f64,
    /// `restores`, or `backups` while there has been no restore or drill.
    pub measured_on: &'static str,
}

#[derive(Serialize)]
pub struct Unusable {
    pub label: String,
    /// `fault` in words.
    pub reason: String,
    #[serde(skip)]
    pub fault: Fault,
}

/// Why a plan cannot use a medium.
#[derive(Debug, PartialEq)]
pub enum Fault {
    /// The medium is absent or cut short just now. The text says what was seen.
    Unreachable(String),
    /// The medium is marked bad or lost.
    Marked(MediumState),
    InAnotherPool,
    /// The operator has excluded the medium with `--without`.
    LeftOut,
    FoundDamaged,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(note) => f.write_str(note),
            Self::Marked(state) => write!(f, "marked {state}"),
            Self::InAnotherPool => f.write_str("in another pool"),
            Self::LeftOut => f.write_str("left out with --without"),
            Self::FoundDamaged => f.write_str("found damaged"),
        }
    }
}

#[derive(Serialize)]
pub struct PlanReport {
    pub source: String,
    pub status: Status,
    /// The target as it was understood.
    pub to: Target,
    pub target: Moment,
    pub reaches: Moment,
    pub databases: Vec<String>,
    pub media: Vec<String>,
    pub offsite: Vec<String>,
    pub steps: Vec<StepReport>,
    pub live_logs: Option<Range>,
    pub gaps: Vec<GapReport>,
    pub given_up: Option<GivenUp>,
    pub cutoff: Option<Cutoff>,
    /// The time from the point reached to the target.
    pub seconds_lost: Option<f64>,
    /// Logs that survive beyond the point reached and cannot be replayed.
    pub stranded: Vec<Range>,
    pub lost_bases: Vec<LostBase>,
    /// Databases that have no usable base for the target.
    pub without_base: Vec<String>,
    /// For a tree: how many entries of every kind are restored.
    pub entries: Option<u64>,
    /// Files that no medium has a sound copy of, as they were at the target.
    pub lost_files: FileFindings,
    /// Those of them for which an earlier version is restored.
    pub stale_files: FileFindings,
    /// Generations of a tree whose listings are lost, so that files which changed only then are not in `lost_files`.
    pub unlisted: Vec<Range>,
    /// The media named in `gaps` and `lost_bases`, and what is wrong with each.
    pub unusable: Vec<Unusable>,
    /// Public keys whose secret ones a restore needs, and were not given.
    pub needs_key: Vec<String>,
    /// The bytes to read and to replay, as they are stored.
    pub bytes: u64,
    /// None until anything has been measured.
    pub estimate: Option<Estimate>,
    pub warnings: Vec<String>,
    /// What to do next.
    pub advice: Vec<String>,
}

impl GivenUp {
    /// A whole clause, such as "sets 3 and 4 have expired".
    pub fn describe(&self) -> String {
        let clause = |sets: &[SetId], one: &str, many: &str| match sets {
            [] => None,
            [only] => Some(format!("set {only} {one}")),
            [first, .., last] if sets.len() > 4 => Some(format!("{} sets from {first} to {last} {many}", sets.len())),
            _ => Some(format!("{} {many}", words::sets(sets))),
        };
        let expired = clause(&self.expired, "has expired under the retention", "have expired under the retention");
        let erased = clause(&self.erased, "was erased", "were erased");
        Vec::from_iter(expired.into_iter().chain(erased)).join(", and ")
    }
}
