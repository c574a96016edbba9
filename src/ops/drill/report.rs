//! The report of a drill, which is also its JSON.

use serde::Serialize;

use crate::error::Error;
use crate::model::{FileFindings, words};
use crate::ops::plan::Moment;

#[derive(Default, Serialize)]
pub struct DrillReport {
    pub source: String,
    pub passed: bool,
    pub reaches: Moment,
    pub media: Vec<String>,
    /// The checks that the copy has passed.
    pub checks: Vec<String>,
    /// What was not checked, or only in part.
    pub not_checked: Vec<String>,
    /// Files of a tree that could not be restored as they were.
    pub left_out: FileFindings,
    pub restore_seconds: f64,
    pub seconds: f64,
    pub incidents: Vec<String>,
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub(super) has_used_key: bool,
    #[serde(skip)]
    pub failure: Option<Error>,
}

pub(super) fn entries(count: u64) -> String {
    words::count(count as usize, "file or folder", "files or folders")
}
