//! Closed logs that lie in files, among the live logs or in staging.

use std::path::{Path, PathBuf};

use tracing::debug;

use crate::error::{Error, Result};
use crate::model::{Generation, now};
use crate::sys::durable;

/// A closed log in a file, live or staged.
#[derive(Clone, Debug)]
pub struct LogFile {
    pub generation: Generation,
    pub path: PathBuf,
    pub size: u64,
}

#[derive(Debug, Default)]
pub struct LiveLogs {
    /// The closed logs, oldest first. Only their headers have been read.
    pub logs: Vec<LogFile>,
    pub unreadable: Vec<(PathBuf, Error)>,
    /// The signature that the source is writing under now.
    pub signature: Option<String>,
    /// The signature and number of the log that is still open, if a roll-forward can have it.
    pub open_log: Option<(String, u64)>,
}

/// Renames a log so that it no longer counts as a live log, and returns its new path.
pub(super) fn set_aside(path: &Path) -> Result<PathBuf> {
    let aside = durable::with_suffix(path, &format!(".unusable-{}", now().timestamp_micros()));
    durable::rename(path, &aside)?;
    debug!(path = %aside.display(), "set an unusable log aside");
    Ok(aside)
}
