//! Takes each new generation to one pool as soon as it is closed. This is all that the loss of the machine depends on,
//! so it asks neither the planner nor the pool what is there. It goes on from the pool's tip, as its upkeep has set it.

use std::time::Duration;

use chrono::TimeDelta;

use super::board::Task;
use super::{Backoff, Following, Refreshed, followed_engine};
use crate::config::Pool;
use crate::engine::{Engine, LogFile};
use crate::error::{Kind, Result};
use crate::media::Backend;
use crate::model::{Monitor, NamedPoint};
use crate::ops::Workspace;
use crate::ops::writer::log_stream::OpenLog;
use crate::ops::writer::replicator::Replicator;

/// The most logs in one set, since all are open at once.
const MOST_LOGS: usize = 100;
/// A set of up to this size is sent with a short timeout, so that a dead connection does not hold up the next.
const SMALL_SET: u64 = 1 << 20;
const IDLE_WAIT: Duration = Duration::from_secs(60);

pub fn run(following: &Following, index: usize, monitor: &dyn Monitor) {
    let board = &following.board;
    let mut workspace = None;
    let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
    let mut has_failed = false;
    while !monitor.is_cancelled() {
        let state = board.lock();
        let pool = &state.pools[index];
        let Some((tip, head)) = pool.tip.clone().zip(state.head.clone()).filter(|(tip, head)| tip != head) else {
            drop(state);
            board.note(Task::Shipping(index), &Ok(()));
            board.wait(IDLE_WAIT, monitor, |state| {
                let tip = &state.pools[index].tip;
                tip.is_some() && state.head.is_some() && *tip != state.head
            });
            continue;
        };
        let covered_until = state.covered_until;
        drop(state);

        let shipment = Shipment { following, index, tip: &tip, has_failed, monitor };
        let outcome = following.refresh(&mut workspace).and_then(|open| shipment.ship(open));
        board.note(Task::Shipping(index), &outcome);
        has_failed = outcome.is_err();
        if let Ok(Some(reached)) = outcome {
            backoff.reset();
            board.change(|state| {
                let pool = &mut state.pools[index];
                // The upkeep may have found meanwhile that the pool has lost something.
                if pool.tip.as_ref() == Some(&tip) {
                    pool.tip = Some(NamedPoint { generation: reached, ..tip.clone() });
                    if reached >= head.generation {
                        pool.safe_until = covered_until.or(pool.safe_until);
                    }
                }
                state.credit_pools();
            });
            continue;
        }
        if !has_failed {
            board.change(|state| state.pools[index].wants_upkeep = true);
        }
        board.wait(backoff.pause(), monitor, |state| state.pools[index].tip.as_ref() != Some(&tip));
    }
}

struct Shipment<'a> {
    following: &'a Following<'a>,
    index: usize,
    tip: &'a NamedPoint,
    /// Whether the last try has failed.
    has_failed: bool,
    monitor: &'a dyn Monitor,
}

impl Shipment<'_> {
    /// Returns the generation that the pool has come to. None if no log on disk leads on from its tip.
    fn ship(&self, Refreshed { workspace, is_new }: Refreshed) -> Result<Option<u64>> {
        if is_new {
            workspace.catalog.skip_syncs()?;
        }
        let Following { config, source, settings, .. } = self.following;
        let pool = config.pool(&settings.pools[self.index])?;
        // Each try leaves a row in the catalog until the pool is back, so an outage is waited out without trying.
        if self.has_failed {
            Backend::of(config, pool).probe_remote()?;
        }
        let logs = self.next_logs(&workspace.engine(source))?;
        let Some(last) = logs.last() else { return Ok(None) };
        ship_logs(self.following, workspace, pool, &logs, self.monitor)?;
        Ok(Some(last.generation.number))
    }

    /// Batches that follow one another from the tip on, or else the live log that follows it.
    fn next_logs(&self, engine: &Engine) -> Result<Vec<LogFile>> {
        let mut reached = self.tip.generation;
        let leads_on = |log: &LogFile, from: u64| {
            log.generation.stream == self.tip.stream && log.generation.follows() <= from && log.generation.number > from
        };
        let followed = followed_engine(engine)?.followed_logs_after(reached)?.logs;
        let mut logs: Vec<LogFile> = Vec::new();
        while let Some(log) = followed.iter().rfind(|log| leads_on(log, reached)) {
            // A set is read back, and so can take the place of others, only if it is one merged batch.
            let is_single = |log: &LogFile| log.generation.length() == 1;
            let fits = logs.last().is_none_or(|last| is_single(last) && is_single(log));
            if !fits || logs.len() == MOST_LOGS {
                break;
            }
            reached = log.generation.number;
            logs.push(log.clone());
        }
        if logs.is_empty() {
            logs.extend(engine.live_logs()?.logs.into_iter().find(|log| leads_on(log, reached)));
        }
        Ok(logs)
    }
}

/// Checks logs, and writes them into one followed set.
pub fn ship_logs(
    following: &Following,
    workspace: &Workspace,
    pool: &Pool,
    logs: &[LogFile],
    monitor: &dyn Monitor,
) -> Result<()> {
    let source = following.source;
    let mut open_logs = Vec::new();
    for log in logs {
        open_logs.push(OpenLog::open(log)?);
    }
    if let Engine::Databases(engine) = workspace.engine(source) {
        for log in logs {
            match engine.check_log(&log.path, &log.generation) {
                // Without it the pool cannot get on, so its upkeep takes a new base.
                Err(error) if error.kind == Kind::Damaged => {
                    engine.set_aside(&log.path)?;
                    return Err(error);
                }
                outcome => outcome?,
            }
        }
    }
    let is_small = logs.iter().map(|log| log.size).sum::<u64>() <= SMALL_SET;
    let mut pool = if is_small { pool.with_retry_time(TimeDelta::zero()) } else { pool.clone() };
    pool.verify |= logs.iter().any(|log| log.generation.is_folded() || log.generation.length() > 1);
    let pools = &workspace.pools("following", monitor);
    Replicator { workspace, pools, source, monitor }.ship(&open_logs, &pool)
}
