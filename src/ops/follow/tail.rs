//! Closes a generation whenever something was committed, and makes way for a restore in place.
//!
//! Nothing here waits for the catalog or for a pool once it has begun, since a WAL does not keep its frames for long.
//! The generations get into the catalog when they are shipped, or when any command lists them.

use std::time::{Duration, Instant};

use super::board::Task;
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
    let mut backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(10));
    while !monitor.is_cancelled() {
        let started = Instant::now();
        let ending = following.refresh(&mut workspace).and_then(|open| attach(following, open.workspace, monitor));
        board.lock().is_paused = matches!(ending, Ok(Ending::Paused));
        let outcome = match ending {
            Ok(Ending::Stopped | Ending::Restart) => continue,
            Ok(Ending::Paused) => {
                board.sleep(PAUSED_SLEEP, monitor);
                Ok(())
            }
            Ok(Ending::NeedsRoll) => (following.run_command)(&["roll", &following.source.name], monitor),
            Err(error) => Err(error),
        };
        board.note(Task::Tail, &outcome);
        if outcome.is_ok() {
            backoff.reset();
        } else {
            // A roll that fails may have read the whole source, and must not hog the machine by doing so again.
            board.sleep(backoff.pause().max(started.elapsed().min(Duration::from_secs(10))), monitor);
        }
    }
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
        if following.board.lock().must_restart {
            return Ok(Ending::Restart);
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
    let Progress { has_closed, head, covered_until, troubles, .. } = progress;
    let outcome = match troubles.into_iter().next() {
        Some((database, error)) => Err::<(), Error>(error.within(format!("`{database}` cannot be read"))),
        None => Ok(()),
    };
    board.note(Task::Tail, &outcome);

    let mut state = board.lock();
    let is_new = state.head.as_ref() != Some(&head);
    state.head = Some(head);
    state.covered_until = covered_until.or(state.covered_until);
    state.closed += usize::from(has_closed);
    state.credit_pools();
    drop(state);
    if is_new {
        board.change(|_| {});
    }
}
