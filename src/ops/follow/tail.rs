//! Closes a generation whenever something was committed, and makes way for a restore in place.
//!
//! Nothing here waits for the catalog or for a pool once it has begun, since a WAL does not keep its frames for long.
//! The generations get into the catalog when they are shipped, or when any command lists them.

use std::time::{Duration, Instant};

use super::board::Task;
use super::report::Position;
use super::{Backoff, Following, followed_engine};
use crate::engine::{Follower, Progress};
use crate::error::{Error, Result};
use crate::lock::FollowLocks;
use crate::model::{Monitor, Silent};
use crate::ops::Workspace;
use crate::ops::restore_record::unfinished;
use crate::ops::state::mounts;
use crate::ops::state::source_state::SourceState;

/// How long the start waits for the pools to be compared with the catalog. A pool that is away must not stop it.
const COMPARISON_WAIT: Duration = Duration::from_secs(3);
const PAUSED_SLEEP: Duration = Duration::from_millis(50);
const LONGEST_ROLL_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(300);
/// Trouble after following has worked for this long is new trouble, and is tried again at once.
const GOOD_RUN: Duration = Duration::from_secs(10);

/// Why the tail has let go of the source.
enum Ending {
    Stopped,
    Paused,
    Restart,
    NeedsRoll,
}

pub fn run(following: &Following, monitor: &dyn Monitor) {
    let board = &following.board;
    board.wait(COMPARISON_WAIT, monitor, |state| state.pools.iter().all(|pool| pool.is_compared));
    let mut workspace = None;
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
    let mut roll_backoff = Backoff::new(Duration::from_millis(100), LONGEST_ROLL_PAUSE);
    while !monitor.is_cancelled() {
        let started = Instant::now();
        let ending = following.refresh(&mut workspace).and_then(|open| attach(following, open.workspace, monitor));
        board.change(|state| {
            state.is_paused = matches!(ending, Ok(Ending::Paused));
            state.has_caught_up = false;
        });
        if started.elapsed() > GOOD_RUN {
            backoff.reset();
            roll_backoff.reset();
        }
        match ending {
            Ok(Ending::Stopped | Ending::Restart) => {}
            Ok(Ending::Paused) => {
                board.note(Task::Tail, &Ok(()));
                board.sleep(PAUSED_SLEEP, monitor);
            }
            Ok(Ending::NeedsRoll) => roll(following, roll_backoff.pause(), monitor),
            Err(error) => {
                board.note::<()>(Task::Tail, &Err(error));
                board.sleep(backoff.pause(), monitor);
            }
        }
    }
}

/// Has a roll bring the logs to where following can go on. The pause keeps rolls that do not help from being frequent.
fn roll(following: &Following, pause: Duration, monitor: &dyn Monitor) {
    let board = &following.board;
    let started = Instant::now();
    let outcome = (following.run_command)(&["roll", &following.source.name], monitor);
    board.note(Task::Tail, &outcome);
    board.change(|state| {
        state.must_roll &= outcome.is_err();
        state.ask_for_upkeep();
    });
    // A roll that fails may have read the whole source, and must not hog the machine by doing so again.
    let rest = if outcome.is_ok() { Duration::ZERO } else { (started.elapsed() * 4).min(LONGEST_REST) };
    board.sleep(pause.max(rest), monitor);
}

fn attach(following: &Following, workspace: &Workspace, monitor: &dyn Monitor) -> Result<Ending> {
    let source = following.source;
    let locks = workspace.follow_locks(&source.name);
    let Some(_attached) = locks.try_attach()? else { return Ok(Ending::Paused) };
    unfinished::check_not_being_restored(workspace, &source.name)?;
    mounts::check_mounted(workspace, source)?;
    following.board.lock().must_restart = false;
    let engine = workspace.engine(source);
    let known = SourceState::without_sets(workspace, source, &engine)?.newest(workspace)?;
    let Some(mut follower) = followed_engine(&engine)?.start_following(known.as_ref())? else {
        return Ok(Ending::NeedsRoll);
    };
    following.board.lock().is_paused = false;
    step_until_ending(following, &locks, follower.as_mut(), monitor)
}

fn step_until_ending(
    following: &Following,
    locks: &FollowLocks,
    follower: &mut dyn Follower,
    monitor: &dyn Monitor,
) -> Result<Ending> {
    let every = following.settings.every.to_std().unwrap_or_default();
    let mut next_close = Instant::now();
    loop {
        match &*following.board.lock() {
            state if state.must_roll => return Ok(Ending::NeedsRoll),
            state if state.must_restart => return Ok(Ending::Restart),
            _ => {}
        }
        let ending =
            if monitor.is_cancelled() { Some(Ending::Stopped) } else { locks.is_paused().then_some(Ending::Paused) };
        let began = Instant::now();
        let progress = match ending {
            // The last step takes what has been committed by now.
            Some(_) => follower.step(true, &Silent)?,
            None => follower.step(began >= next_close, monitor)?,
        };
        if progress.needs_roll {
            return Ok(ending.unwrap_or(Ending::NeedsRoll));
        }
        if progress.has_closed {
            next_close = began + every;
        }
        let pause = progress.pause.min(every);
        post(following, progress);
        match ending {
            Some(ending) => return Ok(ending),
            None => std::thread::sleep(pause),
        }
    }
}

fn post(following: &Following, progress: Progress) {
    let board = &following.board;
    let Progress { has_closed, head, open, covered_until, troubles, .. } = progress;
    let outcome = match troubles.into_iter().next() {
        Some((database, error)) => Err::<(), Error>(error.within(format!("`{database}` cannot be followed"))),
        None => Ok(()),
    };
    board.note(Task::Tail, &outcome);

    let head = Position { point: head, open: open.as_ref().and_then(|open| open.piece).map_or(0, |piece| piece.to) };
    let mut state = board.lock();
    let is_new = state.head.as_ref() != Some(&head) || state.has_caught_up != covered_until.is_some();
    state.has_caught_up = covered_until.is_some();
    state.head = Some(head);
    state.open = open;
    state.covered_until = covered_until.or(state.covered_until);
    state.closed += usize::from(has_closed);
    state.credit_pools();
    drop(state);
    if is_new {
        board.change(|_| {});
    }
}
