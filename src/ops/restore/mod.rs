//! `lastset restore` and `lastset recover`.
//!
//! Plan, stage, check, replay, install. Trouble before the last step is recorded and the plan is made again,
//! with all that is already staged counted as free. Until the last step the destination is not touched.

mod abandon;
mod context;
mod databases;
mod destination;
mod in_place;
mod refusal;
mod report;
mod restorer;
mod run;
mod set_by_set;
mod staging;
mod tree;
mod trouble;

use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::{debug, debug_span};

pub use abandon::abandon;
pub use report::{Displaced, RestoreReport, Restored, keep_report};

pub use super::restore_record::env::Env;
pub use super::restore_record::locate::{find_staging, find_staging_for};
pub use super::restore_record::options::{Mode, Options};

use super::plan::PlanContext;
use super::restore_record::locate;
use super::state::damage;
use super::writer::allocator::adopt_finished;
use super::{Engine, Workspace};
use crate::engine::files::ContentStore;
use crate::error::{Error, Result};
use crate::lock::Resource;
use crate::model::{EventKind, Monitor};
use crate::sys::durable;
use context::RestoreContext;
use databases::DatabaseRestore;
use restorer::Restorer;
use run::Run;
use staging::{Staging, resume};
use tree::TreeRestore;
use trouble::TroubleLog;

/// How long a follower gets to let go of its source. It may be in the middle of a scan.
const PAUSE_LIMIT: Duration = Duration::from_secs(120);

pub fn restore(
    workspace: &Workspace,
    name: &str,
    options: &Options,
    mode: Mode,
    staging: Option<&Path>,
    monitor: &dyn Monitor,
) -> Result<RestoreReport> {
    let _span = debug_span!("restore", source = name, ?mode).entered();
    let source = &workspace.source(name)?;
    let engine = workspace.engine(source);
    let _lock = workspace.source_lock(name).lock("a restore", monitor)?;
    let pools = &workspace.pools("a restore", monitor);
    adopt_finished(workspace, pools, name, monitor)?;

    let folder = staging_folder(workspace, name, staging)?;
    // A drill's folder is new each time.
    let _folder_lock = if options.is_drill {
        None
    } else {
        Some(Resource::new(&workspace.config, "staging folder", &folder.to_string_lossy()).lock("a restore", monitor)?)
    };
    let mut staging = Staging::open(folder, Env::new(name, &workspace.config.path))?;
    let kept_flags = resume::take_up(&mut staging.env, options, mode);
    in_place::join_unfinished(workspace, &mut staging, mode)?;
    staging.env.options.check_for(source.kind())?;
    // The follower closes its last generation before the plan is made, and does not see the source half replaced.
    let _pause = match staging.env.options.into {
        None => workspace.follow_locks(name).pause(PAUSE_LIMIT, monitor)?,
        Some(_) => None,
    };
    let mut plan_context = PlanContext::new(workspace, source, &engine, &staging.env.options.query, false)?;
    if let Some(query) = in_place::pin_target(&mut staging.env, &plan_context, mode)? {
        debug!(to = %query.target, "keeping to the target of the unfinished restore");
        plan_context = PlanContext::new(workspace, source, &engine, &query, false)?;
    }
    let restorer: Box<dyn Restorer> = match &engine {
        Engine::Databases(engine) => Box::new(DatabaseRestore::new(engine.as_ref())),
        Engine::Tree(tree) => {
            // A drill has to prove the chain.
            plan_context.offers_partial_tree = !options.is_drill;
            plan_context.content_store =
                Some(ContentStore::open(staging.folder.join(staging::FILES), &staging.incoming_folders())?);
            Box::new(TreeRestore::new(tree))
        }
    };

    let announce = |kind: EventKind, message: String| {
        if !options.is_drill {
            workspace.event(kind, Some(name), None, message);
        }
    };
    announce(EventKind::RestoreStarted, format!("restore to {} started", plan_context.query.target));
    let troubles = TroubleLog::new(workspace, source);
    let context = RestoreContext { workspace, pools, monitor, plan_context, staging, troubles };
    let mut run = Run { context, restorer };
    let mut outcome = run.run(mode).map(|report| RestoreReport { kept_flags, ..report });
    for (_, repair) in damage::record_findings(workspace, pools) {
        match &mut outcome {
            Ok(report) => report.incidents.push(repair),
            Err(_) => monitor.notice(&repair),
        }
    }
    if let Err(error) | Ok(RestoreReport { refusal: Some(error), .. }) = &outcome {
        announce(EventKind::RestoreFailed, format!("restore failed: {error}"));
    }
    outcome
}

/// The folder that was asked for with `--staging`, or else the source's default one.
fn staging_folder(workspace: &Workspace, source: &str, asked: Option<&Path>) -> Result<PathBuf> {
    let folder = match asked {
        Some(folder) => durable::resolve(folder),
        None => durable::resolve(&locate::default_staging(workspace).join(source)),
    };
    if folder.starts_with(durable::resolve(&workspace.config.state.join("logs"))) {
        return Err(Error::usage(format!("{} is among the live logs", folder.display()))
            .hint("Choose another folder for --staging."));
    }
    Ok(folder)
}
