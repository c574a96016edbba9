//! What a backup says of itself.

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
    /// For a tree.
    pub files: Option<TreeStatistics>,
    /// Its own media, where the latest restore cannot do without them.
    pub risks: Vec<Risk>,
    /// The sets that were written after it, with logs that only other pools had.
    pub copied: Vec<SetId>,
    /// Why it is a full, if something else was asked for.
    pub became_full: Option<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct HeldLogs {
    pub generations: Range,
    pub rule: &'static str,
    pub reason: String,
}
