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

use std::path::Path;

use super::hashes::Hashes;
use super::log::{Footer, Log};
use super::{Sqlite, list_logs};
use crate::engine::{FollowedEngine, Follower, LiveLogs, LogFile};
use crate::error::Result;
use crate::model::{Generation, Monitor};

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

    fn last_folded(&self) -> Option<Generation> {
        Some(Hashes::open(&self.hashes).ok()?.generation())
    }

    fn fold(&self, monitor: &dyn Monitor) -> Result<()> {
        let _pin = self.locks.pin();
        self.finish_interrupted_roll()?;
        fold::fold(self, u64::MAX, monitor)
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
