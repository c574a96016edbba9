//! Clears up after backups that did not end.

use crate::error::{Kind, Result};
use crate::media::{SetReader, Spot, Store};
use crate::model::{EventKind, Monitor, SetHead};
use crate::ops::Workspace;

/// The caller holds the source's lock, so any set that is still running was killed.
///
/// No cartridge is loaded for this. If such a set is whole on tape, it is adopted when that tape is next written.
pub fn tidy(workspace: &Workspace, store: &Store, source: &str, monitor: &dyn Monitor) -> Result<()> {
    for head in workspace.catalog.running_sets(source)? {
        let set = workspace.on_media(&head)?;
        // With its pool out of reach there is no telling yet.
        let look =
            |(_, medium): &(_, _)| Spot::of(&workspace.config, medium)?.map(|spot| spot.hasty().size()).transpose();
        let Ok(sizes) = set.volumes.iter().map(look).collect::<Result<Vec<_>>>() else { continue };
        let (is_on_disk, is_there) =
            (sizes.iter().all(Option::is_some), sizes.iter().all(|size| size.flatten().is_some()));
        match if is_there { SetReader::new(store).read_manifest(&set, monitor) } else { Ok(None) } {
            // Killed between the medium and the catalog. The media are the truth.
            Ok(Some(mut manifest)) => {
                (manifest.set.id, manifest.truncates) = (head.id, None);
                manifest.set.source = head.source.clone();
                workspace.catalog.complete_set(&manifest)?;
                let message = "a backup was cut off after its set was safely written; the set now counts";
                workspace.event(EventKind::SetAdopted, Some(source), Some(head.id), message);
            }
            Err(error) if error.kind == Kind::Cancelled => return Err(error),
            Err(error) if error.kind == Kind::Unavailable => {}
            _ => {
                abandon(workspace, &head, "the run was killed", is_on_disk)?;
                let (kind, what) = if head.replica.is_some() {
                    (EventKind::CopyFailed, "copy")
                } else {
                    (EventKind::BackupFailed, "backup")
                };
                workspace.event(kind, Some(source), Some(head.id), format!("the {what} was killed"));
            }
        }
    }
    Ok(())
}

/// Deletes the files that hold nothing but this set. They go first, which also makes room for the catalog on a full
/// disk. `is_certain` that the set was never finished, so that what it left on other media may be overwritten.
pub fn abandon(workspace: &Workspace, head: &SetHead, reason: &str, is_certain: bool) -> Result<()> {
    let mut deleted = Vec::new();
    for (_, medium) in workspace.catalog.volumes(head.id)? {
        let is_shared = workspace.catalog.last_set_on(medium.id)?.is_some();
        if let Some(spot) = Spot::of(&workspace.config, &medium)?.filter(|_| !is_shared) {
            spot.hasty().delete()?;
            deleted.push(medium.id);
        }
    }
    deleted.into_iter().try_for_each(|medium| workspace.catalog.forget_medium(medium))?;
    workspace.catalog.fail_set(head.id, reason, is_certain)
}
