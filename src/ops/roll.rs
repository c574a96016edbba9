//! `lastset roll`: closes the current generation now.

use serde::Serialize;
use tracing::{debug, debug_span};

use super::Workspace;
use super::restore_record::unfinished;
use super::state::availability;
use super::state::baseline::Measure;
use super::state::clashes;
use super::state::mounts;
use super::state::shrinkage;
use super::state::source_state::SourceState;
use crate::config::Source;
use crate::engine::{DatabaseEngine, Engine, Rolled};
use crate::error::{Error, Kind, Result};
use crate::model::{EventKind, Generation, History, Monitor, Point, Timestamp, now, words};
use crate::sys::durable;

#[derive(Serialize)]
pub struct RollReport {
    pub source: String,
    /// The newest generation, whether or not this roll closed it.
    pub generation: u64,
    pub closed: bool,
    pub time: Timestamp,
    pub warnings: Vec<String>,
}

pub fn roll(workspace: &Workspace, name: &str, monitor: &dyn Monitor) -> Result<RollReport> {
    let source = workspace.config.source(name)?;
    let engine = workspace.engine(source);
    if !engine_to_roll(workspace, source, &engine)?.keeps_logs() {
        return Err(Error::failed(format!("source `{name}` uses circular logging, so it has no logs to roll"))
            .hint("Take a full backup, or set circular_logging = false."));
    }
    let _lock = workspace.source_lock(name).lock("a roll", monitor)?;
    roll_locked(workspace, source, &engine, monitor)
}

fn engine_to_roll<'a>(workspace: &Workspace, source: &Source, engine: &'a Engine) -> Result<&'a dyn DatabaseEngine> {
    match engine {
        Engine::Databases(engine) => Ok(engine.as_ref()),
        Engine::Tree(_) => {
            let name = &source.name;
            let command = workspace.backup_command(name);
            Err(Error::failed(format!("source `{name}` is a file tree, which keeps no logs between backups"))
                .hint(format!("To make this moment a restore point: {command} --type incremental")))
        }
    }
}

/// Like [`roll`], for a caller that already holds the source's lock.
pub(super) fn roll_locked(
    workspace: &Workspace,
    source: &Source,
    engine: &Engine,
    monitor: &dyn Monitor,
) -> Result<RollReport> {
    let databases = engine_to_roll(workspace, source, engine)?;
    let name = source.name.as_str();
    let mut warnings = Vec::new();
    let mut outcome = close_generation(workspace, source, engine, databases, &mut warnings, monitor);
    if let Err(error) = &outcome
        && error.kind == Kind::Diverged
    {
        let warning = format!("{error}; the roll was begun again, with a scan of every page");
        workspace.event(EventKind::BackupWarning, Some(name), None, &warning);
        warnings.push(warning);
        outcome = close_generation(workspace, source, engine, databases, &mut warnings, monitor);
    }
    let rolled =
        outcome.inspect_err(|error| workspace.event(EventKind::RollFailed, Some(name), None, error.to_string()))?;
    // With no new generation, nothing else would show that the failure is over.
    if workspace.catalog.last_roll_failure(name).is_ok_and(|failure| failure.is_some()) {
        let message = format!("generation {} is still the latest", rolled.point.number);
        workspace.event(EventKind::GenerationClosed, Some(name), None, message);
    }
    // A roll may have collected several generations, and taking the state catalogs them all.
    let backlog_warning =
        SourceState::without_sets(workspace, source, engine).and_then(|_| log_backlog_warning(source, engine));
    match backlog_warning {
        Ok(warning) => warnings.extend(warning),
        Err(error) => warnings.push(format!("the roll is done, but the live logs could not be listed: {error}")),
    }
    let Rolled { point, closed, .. } = rolled;
    Ok(RollReport { source: name.to_owned(), generation: point.number, closed, time: point.closed, warnings })
}

fn close_generation(
    workspace: &Workspace,
    source: &Source,
    engine: &Engine,
    databases: &dyn DatabaseEngine,
    warnings: &mut Vec<String>,
    monitor: &dyn Monitor,
) -> Result<Rolled> {
    let _span = debug_span!("roll", source = %source.name).entered();
    unfinished::check_not_being_restored(workspace, &source.name)?;
    mounts::check_mounted(workspace, source)?;
    let source_state = SourceState::without_sets(workspace, source, engine)?;
    check_first_use(workspace, databases, &source_state.history)?;
    let newest = source_state.newest(workspace)?;
    let rolled = databases.prepare(&[], newest.as_ref(), monitor)?.roll()?;
    debug!(generation = rolled.point.number, closed = rolled.closed, "rolled the log");
    record(workspace, source, &source_state.history, &rolled, warnings)?;
    Ok(rolled)
}

/// On the first use of a server, checks that no other installation has claimed it. The check is skipped if the pools
/// have media that the catalog does not know: the source is then probably ours, and its state folder was lost.
pub(super) fn check_first_use(workspace: &Workspace, engine: &dyn DatabaseEngine, history: &History) -> Result<()> {
    if let Some(server) = engine.server()
        && history.streams.is_empty()
        && availability::scan_advice(workspace)?.is_none()
    {
        server.check_is_unclaimed()?;
    }
    Ok(())
}

/// Catalogs the generation that a roll ended at. `known` has the streams as they were before the roll.
pub(super) fn record(
    workspace: &Workspace,
    source: &Source,
    known: &History,
    rolled: &Rolled,
    warnings: &mut Vec<String>,
) -> Result<()> {
    clashes::check_not_behind(workspace, source, known, rolled)?;
    let name = Some(source.name.as_str());
    let point = &rolled.point;
    let before = last_measured(workspace, source)?;
    let sizes: Vec<_> = rolled.sizes.iter().map(|(name, size)| (Measure::Database(name.clone()), *size)).collect();
    for warning in rolled.warnings.iter().chain(&shrinkage::note_sizes(workspace, source, &sizes, before)?) {
        workspace.event(EventKind::BackupWarning, name, None, warning);
        warnings.push(warning.clone());
    }
    // Under circular logging the number only marks a backup, and exists only if that completes.
    if point.logged {
        workspace.catalog.add_generations(&source.name, source.kind(), &[point])?;
        workspace.catalog.set_current_stream(&source.name, &point.stream)?;
    }
    if point.logged && rolled.unread.is_empty() && workspace.follow_locks(&source.name).exist() {
        workspace.catalog.add_check(&source.name, &point.stream, point.number)?;
    }
    if let Some(reason) = &rolled.new_signature {
        let warning = format!(
            "a new log signature begins at generation {}, which earlier bases cannot roll forward to: {reason}",
            point.number
        );
        workspace.event(EventKind::NewSignature, name, None, &warning);
        warnings.push(warning);
    }
    warnings.extend(clock_warning(workspace, source, point)?);
    if rolled.closed && point.logged {
        workspace.event(EventKind::GenerationClosed, name, None, format!("generation {} closed", point.number));
    }
    Ok(())
}

/// The latest point at which the size of the source was known. A follower does not measure it.
fn last_measured(workspace: &Workspace, source: &Source) -> Result<Option<Point>> {
    let Some(latest) = workspace.catalog.streams(&source.name)?.latest() else { return Ok(None) };
    if !workspace.catalog.generation(latest)?.is_some_and(|generation| generation.is_followed()) {
        return Ok(Some(latest));
    }
    Ok(workspace.catalog.last_checked(latest)?.map(|number| Point { number, ..latest }))
}

/// Warns if a generation is dated earlier than its parent.
fn clock_warning(workspace: &Workspace, source: &Source, generation: &Generation) -> Result<Option<String>> {
    let Some(latest) = workspace.catalog.streams(&source.name)?.latest() else { return Ok(None) };
    let Some(parent) = generation.parent else { return Ok(None) };
    let Some(parent) = workspace.catalog.generation(Point { number: parent.number, ..latest })? else {
        return Ok(None);
    };
    if parent.closed <= generation.closed {
        return Ok(None);
    }
    let number = parent.number;
    let time = words::time(parent.closed);
    Ok(Some(format!(
        "the clock has gone back: generation {number} is dated {time}, so reach it by its number, not by time"
    )))
}

/// Warns when live logs accumulate, for whatever reason, long before their disk is full.
pub(super) fn log_backlog_warning(source: &Source, engine: &Engine) -> Result<Option<String>> {
    // Logs that lastset does not truncate are not its concern.
    if !engine.truncates_logs() {
        return Ok(None);
    }
    let logs = engine.live_logs()?.logs;
    let Some(oldest) = logs.first() else { return Ok(None) };
    let bytes: u64 = logs.iter().map(|log| log.size).sum();
    let age = now() - oldest.generation.closed;
    let free = durable::free_space(&oldest.path).unwrap_or(u64::MAX);
    let concern = match source.log_warn_size {
        Some(limit) if bytes > limit => format!("that is more than log_warn_size, {}", words::size(limit)),
        _ if bytes > free / 4 => format!("their disk has only {} free", words::size(free)),
        _ if age > source.log_warn_age => format!("the oldest is {} old", words::duration(age)),
        _ => return Ok(None),
    };
    Ok(Some(format!(
        "live logs are piling up: {} in {}, and {concern}. Only a full or an incremental truncates them",
        words::size(bytes),
        words::count(logs.len(), "generation", "generations"),
    )))
}
