//! Files of a tree that a command has to report on.

use serde::Serialize;

use super::FilePath;

const MOST_LISTED: usize = 10_000;

/// Files that are not as they should be, with the reason for each.
#[derive(Clone, Debug, Default, Serialize)]
pub struct FileFindings {
    pub count: u64,
    /// Only the first ten thousand files are listed.
    pub files: Vec<Finding>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub path: String,
    pub reason: String,
}

impl FileFindings {
    pub fn add(&mut self, path: &FilePath, reason: impl ToString) {
        self.count += 1;
        if self.files.len() < MOST_LISTED {
            self.files.push(Finding { path: path.to_string(), reason: reason.to_string() });
        }
    }
}
