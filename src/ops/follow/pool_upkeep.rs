//! Sees to it that one pool restores the source alone, and that its small sets do not pile up.

use std::time::{Duration, Instant};

use super::board::Task;
use super::report::Position;
use super::shipper::{ship, ship_logs};
use super::{Backoff, Following, Refreshed, followed_engine, spare};
use crate::config::Pool;
use crate::engine::FollowedEngine;
use crate::error::{Code, Error, Result};
use crate::model::{EventKind, HeldPiece, Monitor};
use crate::ops::state::source_state::{LiveLog, SourceState};
use crate::ops::state::{availability, clashes, followed_logs};
use crate::ops::writer::allocator;
use crate::ops::writer::log_stream::OpenLog;
use crate::ops::{Workspace, scan};
use crate::planner::following::PoolView;

/// The least time between two rounds, however often they are asked for.
const REST: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

struct Upkeep<'a> {
    following: &'a Following<'a>,
    index: usize,
    monitor: &'a dyn Monitor,
    /// A base may take hours and fail at its end, so it is tried less and less often.
    base_backoff: Backoff,
    /// When a base may be tried again, and why the last one has failed.
    failed_base: Option<(Instant, Error)>,
}

pub fn run(following: &Following, index: usize, monitor: &dyn Monitor) {
    let board = &following.board;
    let base_backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(3600));
    let mut upkeep = Upkeep { following, index, monitor, base_backoff, failed_base: None };
    let mut workspace = None;
    let mut backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(5));
    while !monitor.is_cancelled() {
        board.lock().pools[index].wants_upkeep = false;
        let outcome = following.refresh(&mut workspace).and_then(|open| upkeep.round(open));
        board.note(Task::PoolUpkeep(index), &outcome);
        let Ok(is_done) = outcome else {
            board.sleep(backoff.pause(), monitor);
            continue;
        };
        backoff.reset();
        board.sleep(REST, monitor);
        let limit = if is_done { following.round_time() } else { RETRY_PAUSE };
        board.wait(limit, monitor, |state| state.pools[index].wants_upkeep);
    }
}

impl Upkeep<'_> {
    /// Returns false if something is left to do.
    fn round(&mut self, Refreshed { workspace, is_new }: Refreshed) -> Result<bool> {
        let Following { config, source, settings, board, .. } = self.following;
        let pool = config.pool(&settings.pools[self.index])?;
        if is_new {
            board.lock().pools[self.index].is_compared = false;
        }
        for pool in &config.pools {
            workspace.sizes.forget(&pool.name);
        }
        availability::check_pool(workspace, pool)?;
        let pools = &workspace.pools("following", self.monitor);
        allocator::recover_followed_sets(workspace, pools, &source.name, &pool.name, self.monitor)?;
        if !board.lock().pools[self.index].is_compared {
            let has_adopted = scan::catch_up_with_pool(workspace, pools, &source.name, pool, self.monitor)?;
            board.change(|state| {
                state.pools[self.index].is_compared = true;
                state.must_restart |= has_adopted;
            });
        }
        let Some(wants_base) = self.ship_what_is_lacking(workspace, pool)? else { return Ok(false) };
        let is_tidy = spare::drop_spare_sets(workspace, source, pool, self.monitor)?;
        if wants_base {
            self.take_base(workspace, pool)?;
        }
        Ok(is_tidy && !wants_base)
    }

    /// Tells the shipper where the pool is, and ships the logs that it leaves out. Returns whether the pool needs a
    /// base, or None until the tail has begun.
    fn ship_what_is_lacking(&self, workspace: &Workspace, pool: &Pool) -> Result<Option<bool>> {
        let Following { source, board, .. } = self.following;
        board.wait(RETRY_PAUSE, self.monitor, |state| state.head.is_some());
        let tip_before = board.lock().pools[self.index].tip.clone();
        let mut source_state = SourceState::take(workspace, source, &workspace.engine(source))?;
        source_state.unpin();
        // It is the listing of the live logs that finds a clash. Only the operator knows which history is wanted.
        if let Some(clash) = clashes::open_clash(workspace, &source.name)? {
            self.set_tip(None, None);
            return Err(clash);
        }
        let history = source_state.with_live_logs();
        let foldings = followed_logs::foldings(workspace, source, &history)?;
        let view = PoolView::new(&history, &foldings, &pool.name);
        let reach = view.reach();
        let last_piece = reach.and_then(|reach| view.pieces_after(reach).pop());
        let open = last_piece.map_or(0, |held| held.piece.to);
        let tip = reach.and_then(|point| history.name_of(point)).map(|point| Position { point, open });
        let engine = workspace.engine(source);
        if let Some((tip, last_piece)) = tip.as_ref().zip(last_piece)
            && !self.can_go_on_from(followed_engine(&engine)?, tip, last_piece)?
        {
            return Ok(None);
        }
        let latest = history.latest().and_then(|latest| history.name_of(latest));
        if let Some(before) = &tip_before
            && latest.is_some_and(|latest| latest.stream == before.point.stream)
            && !tip.as_ref().is_some_and(|tip| tip.is_at_least(before))
        {
            let message = format!(
                "pool `{}` has lost something that it needs to restore `{}`, and gets it again",
                pool.name, source.name
            );
            self.following.announce(workspace, EventKind::FollowFailed, message);
        }
        self.set_tip(tip_before, tip);

        // What is shipped here takes the place of other sets, so it is read back.
        let pool = &Pool { verify: true, ..pool.clone() };
        let files = Vec::from_iter(source_state.followed.iter().map(|log| &log.file));
        let live = source_state.live.iter().filter(|log| view.lacks_live_log(&log.run()));
        let batches = source_state.followed.iter().filter(|log| view.lacks_batch(&log.run()));
        for log in live.chain(batches.filter(|log| !followed_logs::is_merged(&log.file, &files))) {
            // What lies beyond the tip is the shipper's, which would otherwise send it too.
            if reach.is_some_and(|reach| reach.stream == log.point.stream && reach.number < log.point.number) {
                continue;
            }
            match ship_logs(self.following, workspace, pool, std::slice::from_ref(&log.file), self.monitor) {
                // It has been merged meanwhile, and the next round ships that.
                Err(_) if !log.file.path.exists() => {}
                outcome => outcome?,
            }
        }
        if let Some((stream, row)) = view.logs_to_merge(&Vec::from_iter(source_state.live.iter().map(LiveLog::run))) {
            let logs =
                source_state.live.iter().filter(|log| log.point.stream == stream && row.contains(log.point.number));
            ship_logs(
                self.following,
                workspace,
                pool,
                &Vec::from_iter(logs.map(|log| log.file.clone())),
                self.monitor,
            )?;
        }
        if let [first, .., last] = reach.map(|reach| view.pieces_to_merge(reach)).unwrap_or_default()[..]
            && let Some(piece) = followed_engine(&engine)?.cut_piece(&last.description, first.piece.from)?
        {
            ship(self.following, workspace, pool, vec![OpenLog::of_piece(&piece)], self.monitor)?;
        }
        let has_begun = board.lock().head.is_some();
        // A fold of another history than the pool's would seem to lead on from the pool's bases. The backup that takes
        // the new base sets such logs aside.
        let has_other_history = source_state.rejected.iter().any(|(_, error)| error.code == Some(Code::BrokenSequence));
        Ok(has_begun.then(|| view.needs_base() || view.has_long_chain() || has_other_history))
    }

    /// Whether the pieces in the pool are known to be of the server's own history. A server that was put back writes
    /// the same positions anew, and then a roll has to close the segment.
    fn can_go_on_from(&self, engine: &dyn FollowedEngine, tip: &Position, last_piece: &HeldPiece) -> Result<bool> {
        let board = &self.following.board;
        if board.lock().pools[self.index].has(Some(tip)) {
            return Ok(true);
        }
        board.wait(RETRY_PAUSE, self.monitor, |state| state.has_caught_up);
        let had_caught_up = board.lock().has_caught_up;
        let has_same_bytes = engine.cut_piece(&last_piece.description, tip.open)?.is_some();
        let mut state = board.lock();
        let is_closed = state.head.as_ref().is_some_and(|head| head.point != tip.point);
        if has_same_bytes || is_closed {
            return Ok(state.has_caught_up);
        }
        state.must_roll |= state.has_caught_up && had_caught_up;
        Ok(false)
    }

    /// `reach` is how far the pool got in a history that was read while the tip was at `tip_before` or beyond.
    fn set_tip(&self, tip_before: Option<Position>, reach: Option<Position>) {
        let has_lost_nothing = reach.as_ref().zip(tip_before).is_some_and(|(reach, before)| reach.is_at_least(&before));
        self.following.board.change(|state| {
            let pool = &mut state.pools[self.index];
            if !has_lost_nothing {
                pool.tip = reach;
                pool.safe_until = None;
            } else if !pool.has(reach.as_ref()) {
                pool.tip = reach;
            }
            state.credit_pools();
        });
    }

    fn take_base(&mut self, workspace: &Workspace, pool: &Pool) -> Result<()> {
        let Following { source, run_command, monitor, board, .. } = self.following;
        let name = &source.name;
        if let Some((next_try, error)) = &self.failed_base
            && Instant::now() < *next_try
        {
            return Err(error.clone());
        }
        // Whatever has the lock may be a backup to this very pool, or a restore.
        if workspace.source_lock(name).is_locked() || board.lock().is_paused {
            return Ok(());
        }
        monitor.news(&format!("taking a copy of `{name}` to pool `{}`, as a base for the followed logs", pool.name));
        let pool_flag = format!("--pool={}", pool.name);
        if let Err(error) = run_command(&["backup", "--type=copy", &pool_flag, name], self.monitor) {
            let error = error.within("it needs a base");
            self.failed_base = Some((Instant::now() + self.base_backoff.pause(), error.clone()));
            return Err(error);
        }
        self.failed_base = None;
        self.base_backoff.reset();
        board.lock().pools[self.index].wants_upkeep = true;
        Ok(())
    }
}
