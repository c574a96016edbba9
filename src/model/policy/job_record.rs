//! Scheduled work, and how it has gone.

use serde::Serialize;

use crate::model::{BackupType, Timestamp, keywords};

keywords! {
    /// Jobs that fall due together run in the order of these variants.
    #[derive(PartialOrd, Ord)]
    JobKind {
        Full = "full" | "normal",
        Copy = "copy",
        Differential = "differential" | "diff",
        Incremental = "incremental" | "incr",
        Roll = "roll",
        Heal = "heal",
        Verify = "verify",
        Drill = "drill",
        Expire = "expire",
    }
}

impl JobKind {
    pub fn backup(self) -> Option<BackupType> {
        self.word().parse().ok()
    }

    /// Whether the job runs once for each source. Otherwise it runs once for all its sources, which may share media.
    pub fn is_per_source(self) -> bool {
        !matches!(self, Self::Verify | Self::Expire)
    }
}

keywords! {
    JobOutcome {
        Done = "done",
        /// Exit code 3.
        Partial = "partial",
        Failed = "failed",
        /// A full has already done the work of this job.
        Skipped = "skipped",
        /// The job was stopped, and is still due.
        Interrupted = "interrupted",
    }
}

/// The record of one job for one source.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct JobRecord {
    pub job: String,
    /// None for a job that runs once for all its sources.
    pub source: Option<String>,
    /// The scheduled times up to this one have been dealt with.
    #[serde(skip)]
    pub served: Timestamp,
    pub retry_at: Option<Timestamp>,
    /// How often the job has failed since it last fell due.
    pub failures: u32,
    pub started: Option<Timestamp>,
    /// None while the job runs, and after its supervisor was killed.
    pub outcome: Option<JobOutcome>,
    pub message: String,
    /// When the last run that did its work began.
    pub last_success: Option<Timestamp>,
}

impl JobRecord {
    pub fn title(&self) -> String {
        match &self.source {
            Some(source) => format!("{} of {source}", self.job),
            None => self.job.clone(),
        }
    }
}

/// The result of a test restore.
#[derive(Clone, Debug, Serialize)]
pub struct Drill {
    pub time: Timestamp,
    pub seconds: f64,
    pub passed: bool,
    /// Why it failed.
    pub problem: Option<String>,
    /// The flags that narrowed the drill, as they were typed.
    pub flags: String,
    /// The only pool that it read.
    pub pool: Option<String>,
    /// The flags of the drill that reads all of the source from the same places. If that drill passes, the failure of
    /// this one no longer stands.
    #[serde(skip)]
    pub scope: String,
    /// How many files or folders it could not restore as they were.
    pub files_left_out: u64,
    pub not_checked: Vec<String>,
}
