//! Takes each new generation to one pool as soon as it is closed. This is all that the loss of the machine depends on,
//! so it asks neither the planner nor the pool what is there. It goes on from the pool's tip, as its upkeep has set it.

use std::time::Duration;

use chrono::TimeDelta;

use super::board::{State, Task};
use super::report::Position;
use super::{Backoff, Following, Refreshed, followed_engine};
use crate::config::Pool;
use crate::engine::{Engine, LogFile};
use crate::error::{Kind, Result};
use crate::media::Backend;
use crate::model::{Generation, Monitor, NamedPoint, Timestamp};
use crate::ops::Workspace;
use crate::ops::writer::log_stream::OpenLog;
use crate::ops::writer::replicator::Replicator;
use crate::planner::following::SETS_PER_MERGE;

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
    let mut shipped = 0;
    while !monitor.is_cancelled() {
        let Some(shipment) = Shipment::next(following, index, monitor) else {
            board.note(Task::Shipping(index), &Ok(()));
            board.wait(IDLE_WAIT, monitor, |state| is_behind(state, index));
            continue;
        };
        let outcome = following.refresh(&mut workspace).and_then(|open| shipment.ship(open, has_failed));
        board.note(Task::Shipping(index), &outcome);
        has_failed = outcome.is_err();
        if let Ok(Some(reached)) = outcome {
            backoff.reset();
            shipped += 1;
            board.change(|state| {
                shipment.credit(state, reached);
                state.pools[index].wants_upkeep |= shipped % SETS_PER_MERGE == 0;
            });
            continue;
        }
        if !has_failed {
            board.change(|state| state.pools[index].wants_upkeep = true);
        }
        board.wait(backoff.pause(), monitor, |state| state.pools[index].tip.as_ref() != Some(&shipment.tip));
    }
}

fn is_behind(state: &State, index: usize) -> bool {
    let pool = &state.pools[index];
    pool.tip.is_some() && state.head.is_some() && !pool.has(state.head.as_ref())
}

/// One try at taking a pool from its tip towards the head.
struct Shipment<'a> {
    following: &'a Following<'a>,
    index: usize,
    tip: Position,
    head: Position,
    open: Option<Generation>,
    covered_until: Option<Timestamp>,
    monitor: &'a dyn Monitor,
}

impl<'a> Shipment<'a> {
    /// None if there is nothing to ship.
    fn next(following: &'a Following, index: usize, monitor: &'a dyn Monitor) -> Option<Self> {
        let state = following.board.lock();
        let tip = state.pools[index].tip.clone().filter(|_| is_behind(&state, index))?;
        let State { head, open, covered_until, .. } = &*state;
        Some(Self {
            following,
            index,
            tip,
            head: head.clone()?,
            open: open.clone(),
            covered_until: *covered_until,
            monitor,
        })
    }

    fn credit(&self, state: &mut State, reached: Position) {
        let pool = &mut state.pools[self.index];
        // The upkeep may have found meanwhile that the pool has lost something.
        if pool.tip.as_ref() == Some(&self.tip) {
            if reached.is_at_least(&self.head) {
                pool.safe_until = self.covered_until.or(pool.safe_until);
            }
            pool.tip = Some(reached);
        }
        state.credit_pools();
    }

    /// Returns where the pool has come to. None if no log on disk leads on from its tip.
    fn ship(&self, Refreshed { workspace, is_new }: Refreshed, has_failed: bool) -> Result<Option<Position>> {
        if is_new {
            workspace.catalog.skip_syncs()?;
        }
        let Following { config, source, settings, .. } = self.following;
        let pool = config.pool(&settings.pools[self.index])?;
        // Each try leaves a row in the catalog until the pool is back, so an outage is waited out without trying.
        if has_failed {
            Backend::of(config, pool).probe_remote()?;
        }
        let engine = workspace.engine(source);
        if let Some(open) = self.open.as_ref().filter(|_| self.tip.point == self.head.point) {
            let Some(piece) = followed_engine(&engine)?.cut_piece(open, self.tip.open)? else { return Ok(None) };
            ship(self.following, workspace, pool, vec![OpenLog::of_piece(&piece)], self.monitor)?;
            return Ok(Some(self.head.clone()));
        }
        let logs = self.next_logs(&engine)?;
        let Some(last) = logs.last() else { return Ok(None) };
        // A closed segment takes the place of its pieces.
        let pool = Pool { verify: pool.verify || self.tip.open > 0, ..pool.clone() };
        ship_logs(self.following, workspace, &pool, &logs, self.monitor)?;
        let point = NamedPoint { generation: last.generation.number, ..self.tip.point.clone() };
        Ok(Some(Position { point, open: 0 }))
    }

    /// Batches that follow one another from the tip on, or else the live log that follows it.
    fn next_logs(&self, engine: &Engine) -> Result<Vec<LogFile>> {
        let mut reached = self.tip.point.generation;
        let leads_on = |log: &LogFile, from: u64| {
            log.generation.stream == self.tip.point.stream
                && log.generation.follows() <= from
                && log.generation.number > from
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
    let is_merged = |log: &LogFile| log.generation.is_folded() || log.generation.length() > 1;
    let pool = Pool { verify: pool.verify || logs.iter().any(is_merged), ..pool.clone() };
    ship(following, workspace, &pool, open_logs, monitor)
}

pub fn ship(
    following: &Following,
    workspace: &Workspace,
    pool: &Pool,
    logs: Vec<OpenLog>,
    monitor: &dyn Monitor,
) -> Result<()> {
    let is_small = logs.iter().map(|open| open.log.size).sum::<u64>() <= SMALL_SET;
    let pool = if is_small { pool.with_retry_time(TimeDelta::zero()) } else { pool.clone() };
    let pools = &workspace.pools("following", monitor);
    Replicator { workspace, pools, source: following.source, monitor }.ship(logs, &pool)
}
