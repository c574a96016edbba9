//! Checks for clashes: generation numbers that were given out twice. `catalog::clashes` explains how that happens.

use tracing::debug;

use crate::config::Source;
use crate::engine::Rolled;
use crate::engine::postgres::NEW_TIMELINE;
use crate::error::{Code, Error, Result};
use crate::model::{Fork, Generation, History, Point, SetId};
use crate::ops::Workspace;

/// Why the latest point of a source is in doubt, if it is. Nothing then expires, and nothing builds on that point.
pub fn open_clash(workspace: &Workspace, source: &str) -> Result<Option<Error>> {
    let clashes = workspace.catalog.open_clashes(source)?;
    let Some(first) = clashes.first() else { return Ok(None) };
    let history = workspace.catalog.streams(source)?;
    let (Some(stream), Some(highest)) = (history.streams.last(), history.latest()) else { return Ok(None) };
    let clash = match clashes.iter().find(|clash| clash.signature == stream.name.signature) {
        Some(clash) => clash,
        // A later stream ends the doubt, unless it belongs to the history that was given up.
        None if workspace.catalog.set_dated_after(highest)?.is_some() => first,
        None => return Ok(None),
    };
    let finding = format!(
        "generation numbers were given out twice, as seen at {}, since the source or the state folder was put \
         back from a copy",
        clash.number
    );
    let hint = format!("If the source is sound, take a full: {}", workspace.backup_command(source));
    Ok(Some(Error::failed(finding).hint(hint)))
}

/// Refuses to take the highest number for the latest point if another backup has a later date.
pub fn check_is_latest(workspace: &Workspace, source: &str, highest: Point) -> Result<()> {
    let Some(doubt) = open_clash(workspace, source)? else { return Ok(()) };
    let Some(set) = workspace.catalog.set_dated_after(highest)? else { return Ok(()) };
    let number = highest.number;
    Err(Error::failed(format!("the latest point of `{source}` is in doubt: {doubt}")).hint(format!(
        "Add --to set:{set} for the backup with the latest date. To see what the highest number leads to: \
         lastset plan {source} --to gen:{number}"
    )))
}

/// Replaces a generation in the catalog with the live log of the same name, if they differ. The source continues
/// from the live log, so its later logs and bases fit only that.
pub fn prefer_rewritten_log(
    workspace: &Workspace,
    source: &Source,
    history: &History,
    generation: &Generation,
) -> Result<()> {
    if !source.capabilities().reuses_log_names {
        return Ok(());
    }
    let Some(stream) = history.stream_named(&generation.stream) else { return Ok(()) };
    let recorded = workspace.catalog.generation(Point { stream: stream.id, number: generation.number })?;
    if recorded.is_some_and(|recorded| recorded.digest != generation.digest) {
        debug!(source = %source.name, generation = generation.number, "a live log replaces a generation");
        workspace.catalog.replace_generation(&source.name, source.kind(), generation)?;
    }
    Ok(())
}

/// Refuses a roll that ended at a number which the catalog already had `before` the roll. Such a point would never
/// count as the latest, and its base would be restored with the logs of the other history.
pub fn check_not_behind(workspace: &Workspace, source: &Source, before: &History, rolled: &Rolled) -> Result<()> {
    let generation = &rolled.point;
    if !source.capabilities().reuses_log_names {
        return Ok(());
    }
    let Some(stream) = before.stream_named(&generation.stream) else { return Ok(()) };
    let highest = stream.known.last;
    // A base needs only logs that were closed after it began.
    let lowest = rolled.bases.iter().map(|base| base.start).fold(generation.number, u64::min);
    let recorded = workspace.catalog.generation(Point { stream: stream.id, number: generation.number })?;
    // A salvaged set does not tell where its timeline began.
    let first_disputed = if !stream.forks.is_empty() && Fork::without_unreached(&stream.forks) != generation.forks {
        stream.known.first
    } else if lowest < highest || recorded.is_some_and(|recorded| recorded.digest != generation.digest) {
        generation.number.min(highest)
    } else {
        return Ok(());
    };
    workspace.catalog.dispute_from(Point { stream: stream.id, number: first_disputed })?;
    Err(Error::failed(format!(
        "the server was put back from a copy, and needs a timeline of its own: it is at segment {} of timeline {}, \
         of which the catalog has other segments up to {highest}",
        generation.number, generation.stream.branch
    ))
    .code(Code::BrokenSequence)
    .hint(format!("If it is the right server: {NEW_TIMELINE}")))
}

/// Refuses a set whose generation the catalog has replaced, since that number now leads to the data of another
/// backup.
pub fn check_not_overruled(workspace: &Workspace, set: SetId) -> Result<()> {
    match workspace.catalog.overruled_at(set)? {
        Some(number) => Err(overruled(set, number)),
        None => Ok(()),
    }
}

/// Advice for an overruled set. The media have to be moved, because a scan of them in place would also adopt the files
/// beside them.
pub const RESTORE_APART: &str = "To restore it, copy only the media that were written up to it into an empty folder, \
                                 and there run `lastset media scan .`";

pub fn overruled(set: SetId, number: u64) -> Error {
    Error::failed(format!("set {set} holds another generation {number} than the catalog, which cannot use both"))
        .hint(RESTORE_APART)
}
