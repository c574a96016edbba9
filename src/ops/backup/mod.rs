//! `lastset backup`.
//!
//! The order of durability is: generation synced, medium synced, catalog committed, logs truncated. Killed
//! between any two, nothing is lost, and the next run cleans up.

mod chain;
mod databases;
mod dry_run;
mod job;
mod report;
mod tree;
mod tree_start;
mod truncate;

pub use dry_run::{DryRun, dry_run};
pub use report::BackupReport;

use tracing::{debug, debug_span};

use super::restore_record::unfinished;
use super::state::availability;
use super::state::mounts;
use super::{Workspace, choose_databases};
use crate::config::{Pool, Source};
use crate::engine::Engine;
use crate::error::{Error, Kind, Result};
use crate::model::{BackupType, EventKind, Monitor, SetId};
use crate::snapshot::Snapshot;
use databases::DatabaseBackup;
use job::BackupJob;
use tree::TreeBackup;

pub struct Request<'a> {
    pub source: &'a str,
    pub kind: BackupType,
    pub pool: Option<&'a str>,
    /// Empty for the whole group.
    pub databases: &'a [String],
    /// Whether a log-only backup that would be refused becomes a full.
    pub or_full: bool,
}

pub fn backup(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<BackupReport> {
    let source = workspace.config.source(request.source)?;
    let pool = workspace.config.choose_pool(request.pool)?;
    let all_databases = workspace.engine(source).databases();
    let kind = request.kind;
    let databases = databases_to_take(source, request, &all_databases)?;
    let _span = debug_span!("backup", source = %source.name, %kind, pool = %pool.name).entered();
    let _lock = workspace.source_lock(&source.name).lock(&format!("a backup of type {kind}"), monitor)?;
    let record_failure = |set: Option<SetId>, error: &Error| {
        workspace.event(EventKind::BackupFailed, Some(&source.name), set, format!("{kind} backup failed: {error}"));
    };
    let mut snapshot =
        check_and_snapshot(workspace, source, pool, monitor).inspect_err(|error| record_failure(None, error))?;
    let view = snapshot.as_ref().map(Snapshot::view).cloned().unwrap_or_default();
    let engine = Engine::open(source, &workspace.config, &view, workspace);
    let pools = &workspace.pools("a backup", monitor);
    let mut job = BackupJob { databases, ..BackupJob::new(workspace, source, pool, pools, &engine, kind, monitor) };
    let mut outcome = run(&mut job);
    if let Err(error) = &outcome
        && error.kind == Kind::Diverged
    {
        job.set = None;
        job.warn(format!("{error}; the backup was begun again, with a scan of every page"));
        outcome = run(&mut job);
    }
    let mut became_full = None;
    if let Err(refusal) = &outcome
        && request.or_full
        && refusal.kind == Kind::NeedsFull
    {
        debug!("the backup was refused, so a full is taken instead");
        let message = format!("a full is taken instead: {refusal}");
        became_full = Some(refusal.to_string());
        job.kind = BackupType::Full;
        job.databases = all_databases;
        job.set = None;
        job.event(EventKind::BecameFull, &message);
        job.warnings.push(message);
        outcome = run(&mut job);
    }
    if let Some(snapshot) = &mut snapshot
        && let Err(error) = snapshot.release()
    {
        job.warn(format!("the snapshot is still there, and the next command tries again: {error}"));
    }
    if let Err(error) = &outcome {
        record_failure(job.set, error);
        for warning in &job.warnings {
            monitor.notice(warning);
        }
    }
    outcome.map(|report| BackupReport { warnings: job.warnings, became_full, ..report })
}

/// The databases to take bases of. A log-only backup takes none.
fn databases_to_take(source: &Source, request: &Request, all_databases: &[String]) -> Result<Vec<String>> {
    let kind = request.kind;
    match (kind.takes_databases(), request.databases) {
        (true, []) => Ok(all_databases.to_vec()),
        (true, asked) => choose_databases(&source.name, asked, all_databases),
        (false, []) => Ok(Vec::new()),
        (false, _) => {
            let message = format!("--database does not go with --type {kind}: the whole group shares its logs");
            Err(Error::usage(message).hint("Leave out --database, or take a full or a copy."))
        }
    }
}

/// Checks that the pool and the source are fit for a backup, and then takes a snapshot if the source uses one.
fn check_and_snapshot<'a>(
    workspace: &'a Workspace,
    source: &'a Source,
    pool: &Pool,
    monitor: &dyn Monitor,
) -> Result<Option<Snapshot<'a>>> {
    workspace.release_leftover_snapshot(&source.name, monitor)?;
    availability::check_pool(workspace, pool)?;
    unfinished::check_not_being_restored(workspace, &source.name)?;
    mounts::check_mounted(workspace, source)?;
    Snapshot::take(&workspace.config, source, monitor)
}

fn run(job: &mut BackupJob) -> Result<BackupReport> {
    match job.engine {
        Engine::Databases(engine) => job.run(DatabaseBackup::new(engine.as_ref())),
        Engine::Tree(tree) => job.run(TreeBackup::new(tree)),
    }
}
