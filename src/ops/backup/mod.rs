//! `lastset backup`.
//!
//! The order of durability is: generation synced, medium synced, catalog committed, logs truncated. Killed
//! between any two, nothing is lost, and the next run tidies up.

mod chain;
mod databases;
mod job;
mod report;
mod tree;
mod tree_start;
mod truncate;

pub use report::BackupReport;

use super::{Workspace, choose_databases};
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
    let all = workspace.engine(source).databases();
    let kind = request.kind;
    let databases = match (kind.takes_databases(), request.databases) {
        (true, []) => all.clone(),
        (true, asked) => choose_databases(&source.name, asked, &all)?,
        (false, []) => Vec::new(),
        (false, _) => {
            return Err(Error::usage(format!(
                "--database does not go with --type {kind}: the whole group shares its logs"
            ))
            .hint("Leave out --database, or take a full or a copy."));
        }
    };
    let _lock = workspace.source_lock(&source.name).lock(&format!("a backup of type {kind}"), monitor)?;
    let failed = |set: Option<SetId>, error: &Error| {
        workspace.event(EventKind::BackupFailed, Some(&source.name), set, format!("{kind} backup failed: {error}"));
    };
    let begin = || {
        workspace.release_leftover_snapshot(&source.name, monitor)?;
        workspace.check_pool(pool)?;
        workspace.check_not_being_restored(&source.name)?;
        workspace.check_mounted(source)?;
        Snapshot::take(&workspace.config, source, monitor)
    };
    let mut snapshot = begin().inspect_err(|error| failed(None, error))?;
    let view = snapshot.as_ref().map(Snapshot::view).cloned().unwrap_or_default();
    let engine = Engine::open(source, &workspace.config, &view, workspace);
    let store = &workspace.store("a backup", monitor);
    let mut job = BackupJob {
        workspace,
        source,
        pool,
        store,
        engine: &engine,
        monitor,
        kind,
        databases,
        set: None,
        unusable: Vec::new(),
        copied: Vec::new(),
        warnings: Vec::new(),
    };
    let (mut outcome, mut became_full) = (run(&mut job), None);
    if let Some(refusal) = outcome.as_ref().err().filter(|error| request.or_full && error.kind == Kind::NeedsFull) {
        let message = format!("a full is taken instead: {refusal}");
        (job.kind, job.databases, job.set, became_full) = (BackupType::Full, all, None, Some(refusal.to_string()));
        job.event(EventKind::BecameFull, &message);
        job.warnings.push(message);
        outcome = run(&mut job);
    }
    if let Some(Err(error)) = snapshot.as_mut().map(Snapshot::release) {
        job.warn(format!("the snapshot is still there, and the next command tries again: {error}"));
    }
    if let Err(error) = &outcome {
        failed(job.set, error);
        job.warnings.iter().for_each(|warning| monitor.notice(warning));
    }
    outcome.map(|report| BackupReport { warnings: job.warnings, became_full, ..report })
}

fn run(job: &mut BackupJob) -> Result<BackupReport> {
    match job.engine {
        Engine::Databases(engine) => job.run(DatabaseBackup::new(engine.as_ref())),
        Engine::Tree(tree) => job.run(TreeBackup::new(tree)),
    }
}
