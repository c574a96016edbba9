//! The report of a backup, which is also its JSON.

use serde::Serialize;

use crate::engine::files::TreeStatistics;
use crate::model::{Range, SetId, SetSummary};
use crate::ops::risk::Risk;

#[derive(Serialize)]
pub struct BackupReport {
    #[serde(flatten)]
    pub set: SetSummary,
    /// The logs that stay on disk, and the rule that keeps them.
    pub held: Option<HeldLogs>,
    /// Databases of the group that could not be read.
    pub unread: Vec<String>,
    /// The statistics of a backup of a tree.
    pub files: Option<TreeStatistics>,
    /// The media of the new set that a restore to the latest point cannot do without.
    pub risks: Vec<Risk>,
    /// The sets that were written after the backup, with logs that only other pools had.
    pub copied: Vec<SetId>,
    /// Why the backup is a full, if something else was asked for.
    pub became_full: Option<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct HeldLogs {
    pub generations: Range,
    pub rule: &'static str,
    pub reason: String,
}
