//! `lastset expire --undo`: brings back expired sets, and cancels the erasures that are waiting for a medium.

use std::collections::BTreeSet;

use tracing::debug;

use super::{ExpireReport, reread_unjudged, unjudged_warning};
use crate::error::Result;
use crate::model::{EventKind, Medium, Monitor, SetId, words};
use crate::ops::Workspace;
use crate::ops::state::availability;

/// Makes every expired set count again that is still on its media.
pub fn undo(workspace: &Workspace, sources: &[String], monitor: &dyn Monitor) -> Result<ExpireReport> {
    let mut report = ExpireReport::default();
    for source in &workspace.sources(sources)? {
        let name = &source.name;
        let _lock = workspace.source_lock(name).lock("undoing an expiry", monitor)?;
        reread_unjudged(workspace, &workspace.pools("undoing an expiry", monitor), source, monitor)?;
        let sets = workspace.catalog.summaries(Some(name), None)?;
        let expired: Vec<SetId> = sets.iter().filter(|set| set.recoverable).map(|set| set.set).collect();
        let mut revived = workspace.catalog.revive_sets(&expired)?;
        revived.extend(cancel_erasures(workspace, name)?);
        if !revived.is_empty() {
            debug!(source = %name, sets = ?revived, "undid the expiry");
            let message = format!("expiry undone: {}", words::sets(&revived));
            workspace.event(EventKind::SetsRevived, Some(name), None, message);
        }
        report.warnings.extend(unjudged_warning(workspace, source)?);
        report.warnings.extend(absence_warning(workspace, name, &revived)?);
        report.revived.extend(revived);
    }
    Ok(report)
}

/// Cancels the erasure of the media that have sets of this source. Returns the sets on those media.
fn cancel_erasures(workspace: &Workspace, source: &str) -> Result<Vec<SetId>> {
    let catalog = &workspace.catalog;
    let mut sets = Vec::new();
    for id in catalog.requested_erasures()? {
        if catalog.residents(id)?.iter().any(|resident| resident.source == source) {
            catalog.cancel_erasure(id)?;
            sets.extend(catalog.sets_on(id)?);
        }
    }
    Ok(sets)
}

/// Warns of revived sets whose files are missing.
fn absence_warning(workspace: &Workspace, source: &str, revived: &[SetId]) -> Result<Option<String>> {
    let mut history = workspace.catalog.history(source)?;
    availability::look_for_media(workspace, &mut history);
    let absent = history.media_where(Medium::is_absent);
    let out_of_reach = history.holders().filter(|holder| holder.media.iter().any(|id| absent.contains(id)));
    let sets: BTreeSet<SetId> =
        out_of_reach.filter_map(|holder| holder.set).filter(|set| revived.contains(set)).collect();
    if sets.is_empty() {
        return Ok(None);
    }
    let sets = words::sets(&Vec::from_iter(sets));
    Ok(Some(format!("{sets} cannot be restored just now, since files are missing from the pool")))
}
