//! `lastset backup --dry-run`: what a backup of a tree would take and leave out. It takes no lock and no snapshot.

use serde::Serialize;

use super::Request;
use super::job::BackupJob;
use super::tree_start::TreeStart;
use crate::engine::files::Preview;
use crate::error::{Error, Kind, Result};
use crate::model::{BackupType, Monitor};
use crate::ops::Workspace;
use crate::ops::state::mounts;

#[derive(Serialize)]
pub struct DryRun {
    pub source: String,
    #[serde(rename = "type")]
    pub kind: BackupType,
    pub dry_run: bool,
    /// Why the backup would be a full, if something else was asked for.
    pub became_full: Option<String>,
    #[serde(flatten)]
    pub preview: Preview,
}

pub fn dry_run(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<DryRun> {
    let source = workspace.config.source(request.source)?;
    let pool = workspace.config.choose_pool(request.pool)?;
    let engine = workspace.engine(source);
    let name = &source.name;
    let Some(tree) = engine.tree() else {
        return Err(Error::usage(format!("--dry-run is for file trees, and `{name}` is a {} source", source.kind()))
            .hint(format!("A backup takes all of it. `lastset status {name}` shows how it stands.")));
    };
    mounts::check_mounted(workspace, source)?;
    let pools = workspace.pools("a dry run", monitor);
    let preview_of = |kind: BackupType| {
        let job = BackupJob::new(workspace, source, pool, &pools, &engine, kind, monitor);
        TreeStart { job: &job, tree }.with_request(|request| tree.preview(request, monitor))
    };
    let report =
        |kind, became_full, preview| DryRun { source: name.clone(), kind, dry_run: true, became_full, preview };
    match preview_of(request.kind) {
        Err(refusal) if request.or_full && refusal.kind == Kind::NeedsFull => {
            Ok(report(BackupType::Full, Some(refusal.to_string()), preview_of(BackupType::Full)?))
        }
        outcome => Ok(report(request.kind, None, outcome?)),
    }
}
