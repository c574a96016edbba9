//! `lastset restore --abandon`.

use serde::Serialize;
use tracing::debug;

use super::staging::Staging;
use crate::error::Result;
use crate::model::{EventKind, Monitor};
use crate::ops::Workspace;
use crate::ops::restore_record::env::Env;
use crate::ops::restore_record::unfinished::{self, record_path};
use crate::sys::durable;

#[derive(Serialize)]
pub struct Abandoned {
    pub source: String,
    pub abandoned: bool,
    /// Whether the source may be half restored.
    pub was_changed: bool,
}

/// Gives up the unfinished restore in place of a source, and leaves the source as it is.
pub fn abandon(workspace: &Workspace, name: &str, monitor: &dyn Monitor) -> Result<Abandoned> {
    workspace.source(name)?;
    let _lock = workspace.source_lock(name).lock("abandoning a restore", monitor)?;
    let Some(restore) = unfinished::unfinished_restore(workspace, name) else {
        return Ok(Abandoned { source: name.to_owned(), abandoned: false, was_changed: false });
    };
    if restore.has_staging() {
        Staging::open(restore.staging.clone(), Env::new(name, &workspace.config.path))?.clear()?;
    }
    let record = record_path(&workspace.config, name);
    if record.symlink_metadata().is_ok() {
        debug!(path = %record.display(), "deleting the record of the unfinished restore");
        durable::remove(&record)?;
        durable::sync_parent(&record)?;
    }
    workspace.event(EventKind::RestoreAbandoned, Some(name), None, format!("abandoned: {}", restore.describe(name)));
    Ok(Abandoned { source: name.to_owned(), abandoned: true, was_changed: restore.has_swapped })
}
