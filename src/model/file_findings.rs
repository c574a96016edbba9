use serde::Serialize;

use super::FilePath;

const MOST_LISTED: usize = 10_000;

/// Files that are not as they should be, with the reason for each.
#[derive(Clone, Debug, Default, Serialize)]
pub struct FileFindings {
    pub count: u64,
    /// The first ten thousand.
    pub files: Vec<Exception>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Exception {
    pub path: String,
    pub reason: String,
}

impl FileFindings {
    pub fn add(&mut self, path: &FilePath, reason: impl ToString) {
        self.count += 1;
        self.files.extend(
            (self.files.len() < MOST_LISTED).then(|| Exception { path: path.to_string(), reason: reason.to_string() }),
        );
    }
}
