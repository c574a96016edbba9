//! Ends the life of the followed logs in the state folder.
//!
//! Backups take the folded logs, so a followed log is needed only until it has been folded. After that it stays for
//! `fold_after`, for the sake of its restore points.

use tracing::debug;

use crate::config::Source;
use crate::engine::LogFile;
use crate::error::Result;
use crate::model::{History, Point, StreamId, Timestamp, now};
use crate::ops::Workspace;
use crate::ops::state::source_state::SourceState;
use crate::planner::following::{Folding, Foldings, last_aged};
use crate::sys::durable;

/// The generation up to which the followed ones of a stream have been folded, and are too old to stay restore points.
pub fn aged_through(workspace: &Workspace, source: &Source, stream: StreamId) -> Result<Option<u64>> {
    let age = source.continuous.as_ref().map(|continuous| continuous.fold_after);
    if source.capabilities().stops_inside_logs {
        // Such logs are never folded, since each has all its restore points for good.
        let time = age.map_or(Timestamp::MAX_UTC, |age| now().checked_sub_signed(age).unwrap_or_default());
        return Ok(workspace.catalog.known_generation_at(stream, time)?.map(|number| number.saturating_sub(1)));
    }
    let folds = workspace.catalog.fold_ends(stream)?;
    Ok(match age {
        Some(age) => last_aged(&folds, now(), age),
        None => folds.last().map(|fold| fold.number),
    })
}

pub fn foldings(workspace: &Workspace, source: &Source, history: &History) -> Result<Foldings> {
    let mut foldings = Foldings::new();
    for stream in &history.streams {
        let aged_through = aged_through(workspace, source, stream.id)?.unwrap_or(0);
        foldings.insert(stream.id, Folding { folds: workspace.catalog.folds(stream.id)?, aged_through });
    }
    Ok(foldings)
}

/// Whether another of `logs` has all generations of `log`.
pub fn is_merged(log: &LogFile, logs: &[&LogFile]) -> bool {
    let own = log.generation.points();
    let contains = |other: &&LogFile| {
        let points = other.generation.points();
        other.generation.stream == log.generation.stream && points != own && points.intersect(own) == Some(own)
    };
    logs.iter().any(contains)
}

/// Removes the followed logs that have been merged or have aged. Returns false if that has to wait, because another
/// command relies on them just now.
pub fn prune(workspace: &Workspace, source: &Source) -> Result<bool> {
    let locks = workspace.follow_locks(&source.name);
    if !locks.exist() {
        return Ok(true);
    }
    let engine = workspace.engine(source);
    let Some(followed) = engine.followed() else { return Ok(true) };
    let mut source_state = SourceState::without_sets(workspace, source, &engine)?;
    source_state.unpin();
    let files = source_state.followed.iter().map(|log| &log.file);
    let batches: Vec<&LogFile> = files.filter(|file| file.generation.length() > 1).collect();
    let mut unneeded = followed.spent_files()?;
    let mut aged_points = Vec::new();
    for stream in &source_state.history.streams {
        let logs = || source_state.followed.iter().filter(|log| log.point.stream == stream.id);
        let aged = aged_through(workspace, source, stream.id)?;
        let has_aged = |number: u64| Some(number) <= aged;
        if logs().any(|log| has_aged(log.point.number)) {
            aged_points.extend(aged.map(|number| Point { stream: stream.id, number }));
        }
        let spent = logs().filter(|log| has_aged(log.point.number) || is_merged(&log.file, &batches));
        unneeded.extend(spent.map(|log| log.file.path.clone()));
    }
    if unneeded.is_empty() {
        return Ok(true);
    }
    let Some(exclusion) = locks.try_exclude_readers()? else { return Ok(false) };
    debug!(source = %source.name, count = unneeded.len(), "removing followed logs");
    for path in unneeded {
        durable::remove(&path)?;
    }
    drop(exclusion);
    // While their files exist, the generations would only be cataloged again.
    for point in aged_points {
        workspace.catalog.forget_followed_generations(point)?;
    }
    Ok(true)
}
