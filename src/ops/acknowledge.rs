//! `lastset acknowledge`: the operator says that a sudden change in a source was meant.

use serde::Serialize;

use super::Workspace;
use crate::error::Result;
use crate::model::{EventKind, Monitor};

#[derive(Serialize)]
pub struct Acknowledged {
    pub source: String,
    /// A line for each thing that is no longer warned of.
    pub acknowledged: Vec<String>,
}

pub fn acknowledge(workspace: &Workspace, name: &str, monitor: &dyn Monitor) -> Result<Acknowledged> {
    let source = workspace.config.source(name)?;
    let _lock = workspace.source_lock(name).lock("an acknowledgement", monitor)?;
    let mut acknowledged = workspace.forget_unmounted(source)?;
    acknowledged.extend(workspace.accept_shrinkage(source)?);
    for line in &acknowledged {
        workspace.event(EventKind::Acknowledged, Some(name), None, line);
    }
    Ok(Acknowledged { source: name.to_owned(), acknowledged })
}
