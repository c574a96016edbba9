//! Keeps the followed logs in the state folder few: merges them, folds them, and removes those that have aged.

use std::time::Duration;

use super::board::Task;
use super::{Following, followed_engine};
use crate::engine::{Folded, FollowedEngine, LogFile};
use crate::error::Result;
use crate::model::{EventKind, Monitor, words};
use crate::ops::Workspace;
use crate::ops::state::followed_logs;
use crate::ops::state::source_state::SourceState;

/// Logs with fewer than `below` generations each are merged when there are `count` in a row.
struct Tier {
    below: u64,
    count: usize,
}

/// At one generation a second, this makes batches of a minute.
const SINGLES: Tier = Tier { below: 2, count: 60 };
/// And this makes batches of half an hour.
const BATCHES: Tier = Tier { below: 900, count: 30 };
/// Merging copies every byte, which is not worth it for a log of this size.
const LARGE_LOG: u64 = 64 << 20;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Only a fold notices that another host has taken over from one that still streams.
const TAKEOVER_ROUND: Duration = Duration::from_secs(5);

pub fn run(following: &Following, monitor: &dyn Monitor) {
    let board = &following.board;
    let mut workspace = None;
    while !monitor.is_cancelled() {
        board.lock().closed = 0;
        let outcome = following.refresh(&mut workspace).and_then(|open| round(following, open.workspace, monitor));
        board.note(Task::LiveLogs, &outcome);
        let can_fail_over = workspace.as_ref().is_some_and(|workspace| {
            workspace.engine(following.source).server().is_some_and(|server| server.can_fail_over())
        });
        let limit = match outcome {
            Ok(true) if can_fail_over => following.round_time().min(TAKEOVER_ROUND),
            Ok(true) => following.round_time(),
            _ => RETRY_PAUSE,
        };
        board.wait(limit, monitor, |state| state.closed >= SINGLES.count);
    }
}

/// Returns false if something is left to do.
fn round(following: &Following, workspace: &Workspace, monitor: &dyn Monitor) -> Result<bool> {
    let source = following.source;
    let engine = workspace.engine(source);
    let followed = followed_engine(&engine)?;
    let mut has_changed = false;
    // Each tier gets one turn, so that a fast source cannot put off the folding and the removal for ever.
    for tier in [SINGLES, BATCHES] {
        let source_state = SourceState::without_sets(workspace, source, &engine)?;
        let files: Vec<&LogFile> = source_state.followed.iter().map(|log| &log.file).collect();
        for group in tier.groups(&tier.candidates(&files)) {
            followed.merge(&group, monitor)?;
            has_changed = true;
        }
    }
    if followed.is_fold_due(following.settings.fold_interval())? {
        has_changed |= fold(following, workspace, followed, monitor)?;
    }
    let is_pruned = followed_logs::prune(workspace, source);
    if has_changed {
        following.board.change(|state| state.ask_for_upkeep());
    }
    is_pruned
}

impl Tier {
    /// The logs that have not been merged yet. `files` are in the order of their last generations.
    fn candidates<'a>(&self, files: &[&'a LogFile]) -> Vec<&'a LogFile> {
        let batches: Vec<&LogFile> = files.iter().copied().filter(|file| file.generation.length() > 1).collect();
        let mut unmerged = files.to_vec();
        unmerged.retain(|file| !followed_logs::is_merged(file, &batches));
        if self.below > SINGLES.below {
            // The newest single generations wait for more of their kind.
            while unmerged.pop_if(|file| file.generation.length() == 1).is_some() {}
        }
        unmerged
    }

    /// The groups of logs to merge into one each.
    fn groups(&self, files: &[&LogFile]) -> Vec<Vec<LogFile>> {
        let is_small = |file: &LogFile| file.generation.length() < self.below && file.size < LARGE_LOG;
        let continues = |file: &&LogFile, next: &&LogFile| {
            let after = next.generation.span.as_ref().map(|span| span.after);
            is_small(file) && is_small(next) && after == Some(file.generation.as_parent())
        };
        let mut groups = Vec::new();
        let mut group: Vec<LogFile> = Vec::new();
        for row in files.chunk_by(continues) {
            // The row before this one will never grow.
            groups.push(std::mem::take(&mut group));
            for file in row {
                group.push(LogFile::clone(file));
                if group.len() == self.count || group.iter().map(|file| file.size).sum::<u64>() >= LARGE_LOG {
                    groups.push(std::mem::take(&mut group));
                }
            }
        }
        groups.retain(|group| group.len() > 1);
        groups
    }
}

/// Returns whether it has folded anything. A backup that has the source's lock folds by itself.
fn fold(
    following: &Following,
    workspace: &Workspace,
    engine: &dyn FollowedEngine,
    monitor: &dyn Monitor,
) -> Result<bool> {
    let name = &following.source.name;
    let Some(_lock) = workspace.source_lock(name).try_lock("the upkeep of its followed logs")? else {
        return Ok(false);
    };
    let Folded { generations, needs_roll } = engine.fold(monitor)?;
    following.board.lock().must_roll |= needs_roll;
    if let Some(range) = generations {
        let message = format!("{} followed, and folded into one log", words::generations(&[range]));
        workspace.event(EventKind::GenerationClosed, Some(name), None, message);
    }
    Ok(generations.is_some())
}
