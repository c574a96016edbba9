//! Following: a generation whenever something was committed, at a cost that follows the change.
//!
//! [`tail`] reads the frames of a database's WAL, and proves that it has missed none. Where it cannot, [`database`]
//! scans the pages. [`follower`] closes the changes of the group as a generation, whose digests [`page_hashes`] keeps
//! up to date. [`batches`] and [`fold`] keep the logs in order, and [`meeting`] lets a backup run beside all this.

mod batches;
mod changes;
mod database;
mod fingerprint;
pub(super) mod fold;
mod follower;
pub(super) mod meeting;
mod page_hashes;
mod tail;

use std::path::{Path, PathBuf};

use chrono::TimeDelta;

use super::hashes::Hashes;
use super::log::{Footer, Log};
use super::{Sqlite, list_logs};
use crate::engine::{CutPiece, Folded, FollowedEngine, Follower, LiveLogs, LogFile};
use crate::error::Result;
use crate::model::{Generation, Monitor, Range, near_future, now};

pub(super) use batches::hand_over_unfolded;

impl FollowedEngine for Sqlite {
    fn followed_logs_after(&self, number: u64) -> Result<LiveLogs> {
        let is_wanted = |path: &Path| batches::last_in_name(path).is_none_or(|last| last > number);
        let mut followed = list_logs(self.locks.folder(), is_wanted)?;
        followed.logs.sort_by_key(|log| (log.generation.number, log.generation.follows()));
        Ok(followed)
    }

    fn describe_fully(&self, log: &LogFile) -> Result<Generation> {
        batches::describe_fully(log)
    }

    fn start_following(&self, known: Option<&Generation>) -> Result<Option<Box<dyn Follower + '_>>> {
        let Some(follower) = follower::GroupFollower::start(self, known)? else { return Ok(None) };
        Ok(Some(Box::new(follower)))
    }

    fn merge(&self, logs: &[LogFile], monitor: &dyn Monitor) -> Result<()> {
        batches::merge(self, logs, monitor)
    }

    fn is_fold_due(&self, interval: TimeDelta) -> Result<bool> {
        let Some(folded) = self.last_folded() else { return Ok(false) };
        let mut later = self.followed_logs_after(folded.number)?.logs.into_iter();
        let Some(log) = later.find(|log| log.generation.follows() <= folded.number) else { return Ok(false) };
        let generation = self.describe_fully(&log)?;
        let next = generation.earlier().into_iter().find(|earlier| earlier.number > folded.number);
        let closed = next.unwrap_or(generation).closed;
        // A date in the future must not put the fold off.
        Ok(now() - closed >= interval || closed > near_future())
    }

    fn fold(&self, monitor: &dyn Monitor) -> Result<Folded> {
        let _pin = self.locks.pin();
        self.finish_interrupted_roll()?;
        let last_folded = || self.last_folded().map_or(0, |generation| generation.number);
        let before = last_folded();
        fold::fold(self, u64::MAX, monitor)?;
        let after = last_folded();
        Ok(Folded { generations: (after > before).then(|| Range::new(before + 1, after)), needs_roll: false })
    }

    fn spent_files(&self) -> Result<Vec<PathBuf>> {
        Ok(Vec::new())
    }

    fn cut_piece(&self, _open: &Generation, _from: u64) -> Result<Option<CutPiece>> {
        Ok(None)
    }
}

impl Sqlite {
    /// The newest generation that a live log or a backup has, so that the followed logs are not needed to reach it.
    pub(super) fn last_folded(&self) -> Option<Generation> {
        Some(Hashes::open(&self.hashes).ok()?.generation())
    }
}

/// The description of the newest generation, whether a roll or a follower has closed it.
pub(super) fn newest_footer(engine: &Sqlite) -> Option<Footer> {
    let hashed = Hashes::open(&engine.hashes).ok()?.log().clone();
    let followed = engine.followed_logs_after(hashed.number).ok()?.logs.pop();
    match followed {
        Some(log) => Some(Log::open(&log.path).ok()?.0.footer.last),
        None => Some(hashed),
    }
}
