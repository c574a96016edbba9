//! `lastset acknowledge`: ends the warnings about a source's missing mounts, shrinkage and leftover snapshot, once
//! the operator says that they were meant or have been dealt with.

use serde::Serialize;

use super::Workspace;
use super::state::mounts;
use super::state::shrinkage;
use crate::error::Result;
use crate::model::{EventKind, Monitor};
use crate::snapshot;

#[derive(Serialize)]
pub struct Acknowledged {
    pub source: String,
    /// A line for each thing that is no longer warned of.
    pub acknowledged: Vec<String>,
}

pub fn acknowledge(workspace: &Workspace, name: &str, monitor: &dyn Monitor) -> Result<Acknowledged> {
    let source = workspace.config.source(name)?;
    let _lock = workspace.source_lock(name).lock("an acknowledgement", monitor)?;
    let mut acknowledged = mounts::forget_unmounted(workspace, source)?;
    acknowledged.extend(shrinkage::accept_shrinkage(workspace, source)?);
    if snapshot::overdue(&workspace.config, name)?.is_some() {
        snapshot::forget(&workspace.config, name)?;
        acknowledged.push(format!("`{name}` has been thawed and its snapshot removed by hand"));
    }
    for line in &acknowledged {
        workspace.event(EventKind::Acknowledged, Some(name), None, line);
    }
    Ok(Acknowledged { source: name.to_owned(), acknowledged })
}
