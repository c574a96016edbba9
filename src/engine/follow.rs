//! What following asks of a database engine: to close a generation whenever something was committed, and to keep the
//! many small logs in order.
//!
//! Followed logs are apart from the live logs that backups take. They are *folded* into such logs from time to time,
//! and by every roll. After that they serve only as finer restore points, until they are old enough to be removed.
//!
//! A server closes its logs by itself, so it has no followed logs. Its follower stores each as a live log, and keeps
//! the open one, which is shipped in pieces.

use std::path::PathBuf;
use std::time::Duration;

use chrono::TimeDelta;

use super::logs::{LiveLogs, LogFile};
use crate::error::{Error, Result};
use crate::model::{Generation, Monitor, NamedPoint, Range, Timestamp};

pub trait FollowedEngine {
    /// The followed logs that go beyond a generation, in the order of their last generations. Some may overlap.
    fn followed_logs_after(&self, number: u64) -> Result<LiveLogs>;

    /// The generation of a followed log, with the earlier ones of that log listed in its span.
    fn describe_fully(&self, log: &LogFile) -> Result<Generation>;

    /// `known` is the newest generation in the catalog. Returns None if the source has to be rolled first, because the
    /// logs cannot go on from there. The caller is the source's one follower.
    fn start_following(&self, known: Option<&Generation>) -> Result<Option<Box<dyn Follower + '_>>>;

    /// Writes one log with all generations of these, which follow one another. They themselves stay.
    fn merge(&self, logs: &[LogFile], monitor: &dyn Monitor) -> Result<()>;

    /// Whether there is something to fold. Followed logs wait for `interval`, so that each fold has many.
    fn is_fold_due(&self, interval: TimeDelta) -> Result<bool>;

    /// Does for what has been followed what a roll would have done: leaves it as live logs that the next roll goes on
    /// from. The caller holds the source's lock.
    fn fold(&self, monitor: &dyn Monitor) -> Result<Folded>;

    /// The follower's files that live logs have taken the place of.
    fn spent_files(&self) -> Result<Vec<PathBuf>>;

    /// Cuts the piece from the offset `from` to the end of what `open` describes. None if the open log on disk is not
    /// as described.
    fn cut_piece(&self, open: &Generation, from: u64) -> Result<Option<CutPiece>>;
}

#[derive(Default)]
pub struct Folded {
    /// The generations that have been folded into one log.
    pub generations: Option<Range>,
    /// Whether the source has gone on elsewhere than the follower has.
    pub needs_roll: bool,
}

pub struct CutPiece {
    /// Its path gives it a name, and does not exist.
    pub log: LogFile,
    pub bytes: Vec<u8>,
}

/// After an error a follower is of no further use, and another has to be started.
pub trait Follower {
    /// Looks at the source once. It closes a generation only if `may_close`, or if it has to.
    fn step(&mut self, may_close: bool, monitor: &dyn Monitor) -> Result<Progress>;
}

/// What one step of a follower has come to.
pub struct Progress {
    pub has_closed: bool,
    /// The newest generation.
    pub head: NamedPoint,
    /// The log after it, as far as it is safe on disk, if the engine lets a log be shipped while it is open.
    pub open: Option<Generation>,
    /// Every commit up to this time is in those two. None if the follower has yet to catch up.
    pub covered_until: Option<Timestamp>,
    /// The databases that cannot be read, with the reasons.
    pub troubles: Vec<(String, Error)>,
    /// Whether a roll is needed, as in [`FollowedEngine::start_following`].
    pub needs_roll: bool,
    /// How long to wait before the next step.
    pub pause: Duration,
}
