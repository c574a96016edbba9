//! Clears up after backups that did not end.

use crate::error::{Kind, Result};
use crate::media::{self, SetReader};
use crate::model::{EventKind, Monitor, SetHead};
use crate::ops::Workspace;

/// The caller holds the source's lock, so any set that is still running was killed.
pub fn tidy(workspace: &Workspace, source: &str, monitor: &dyn Monitor) -> Result<()> {
    for head in workspace.catalog.running_sets(source)? {
        let set = workspace.on_media(&head)?;
        // With its pool not mounted there is no telling yet.
        if set
            .volumes
            .iter()
            .any(|(_, medium)| media::home(&workspace.config, medium).and_then(|pool| pool.check()).is_err())
        {
            continue;
        }
        match SetReader::new(&workspace.config).read_manifest(&set, monitor) {
            // Killed between the medium and the catalog. The media are the truth.
            Ok(Some(mut manifest)) => {
                (manifest.set.id, manifest.truncates) = (head.id, None);
                workspace.catalog.complete_set(&manifest)?;
                let message = "a backup was cut off after its set was safely written; the set now counts";
                workspace.event(EventKind::SetAdopted, Some(source), Some(head.id), message);
            }
            Err(error) if error.kind == Kind::Cancelled => return Err(error),
            _ => {
                abandon(workspace, &head, "the run was killed")?;
                workspace.event(
                    EventKind::BackupFailed,
                    Some(source),
                    Some(head.id),
                    "the backup was killed; its files are removed",
                );
            }
        }
    }
    Ok(())
}

/// Deletes what a set has written. The files go first, which also makes room for the catalog on a full disk.
pub fn abandon(workspace: &Workspace, head: &SetHead, reason: &str) -> Result<()> {
    let volumes = workspace.catalog.volumes(head.id)?;
    for (_, medium) in &volumes {
        media::home(&workspace.config, medium)?.delete(medium)?;
    }
    volumes.iter().try_for_each(|(_, medium)| workspace.catalog.forget_medium(medium.id))?;
    workspace.catalog.fail_set(head.id, reason)
}
