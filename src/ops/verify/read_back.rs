//! Reads a new set back by its manifest before the catalog counts it, in pools with `verify = true`.

use tracing::debug_span;

use crate::error::{Kind, Result};
use crate::media::{MediumFile, Pools, Portion, SetOnMedia, SetReader};
use crate::model::{Item, Manifest, Monitor, Range, total};
use crate::ops::Workspace;
use crate::ops::state::damage;

/// Whether the pool that a set lies in wants its sets read back.
pub fn is_to_be_read_back(workspace: &Workspace, set: &SetOnMedia) -> bool {
    set.volumes.iter().any(|(_, medium)| workspace.config.pool(&medium.label.pool).is_ok_and(|pool| pool.verify))
}

/// Returns what is wrong with the set, if anything. A medium that is at fault, or that parity had to repair, is
/// then marked damaged, so that the set counts as no copy. It is an error if the set cannot be read at all.
pub fn read_back(
    workspace: &Workspace,
    pools: &Pools,
    reader: &mut SetReader,
    manifest: &Manifest,
    monitor: &dyn Monitor,
) -> Result<Option<String>> {
    let _span = debug_span!("read_back", set = manifest.set.id).entered();
    let set = workspace.on_media(&manifest.set)?;
    for (_, medium) in &set.volumes {
        if let Ok(Some(file)) = MediumFile::of(&workspace.config, medium) {
            file.uncache();
        }
    }
    let bytes = total(manifest.items.iter().map(|item| item.stored));
    monitor.task(&format!("Reading set {} back", manifest.set.id), Some(bytes));
    let mut problem = None;
    for (volume, _) in &set.volumes {
        let Some(fault) = check_volume(reader, &set, manifest, volume.sequence, monitor)? else { continue };
        for (_, medium) in set.volumes.iter().filter(|(volume, _)| fault.volumes.contains(&volume.sequence)) {
            workspace.catalog.mark_damaged(medium.id)?;
        }
        problem.get_or_insert(fault.message);
    }
    let repair = damage::record_findings(workspace, pools).into_iter().next();
    Ok(problem.or(repair.map(|(_, message)| message)))
}

/// Damage that was found, and the sequence numbers of the volumes that it is on.
struct Fault {
    volumes: Vec<u16>,
    message: String,
}

/// Checks the start of a volume, the items that begin on it, and on the last volume the manifest.
fn check_volume(
    reader: &mut SetReader,
    set: &SetOnMedia,
    manifest: &Manifest,
    sequence: u16,
    monitor: &dyn Monitor,
) -> Result<Option<Fault>> {
    match find_fault(reader, set, manifest, sequence, monitor) {
        Err(error) if error.kind == Kind::Damaged => {
            Ok(Some(Fault { volumes: vec![sequence], message: error.message }))
        }
        outcome => outcome,
    }
}

/// Damage to an item is returned as a fault. Damage to the rest of the volume is returned as an error.
fn find_fault(
    reader: &mut SetReader,
    set: &SetOnMedia,
    manifest: &Manifest,
    sequence: u16,
    monitor: &dyn Monitor,
) -> Result<Option<Fault>> {
    reader.check_start(set, sequence)?;
    for (position, item) in (0..).zip(&manifest.items).filter(|(_, item)| item.place.first_volume == sequence) {
        let damage = reader.check(set, portion_of(position, item), true, monitor)?;
        if let Some(cause) = damage.loss().or(damage.cause) {
            let volumes = if damage.volumes.is_empty() { item.place.volumes() } else { damage.volumes };
            return Ok(Some(Fault { volumes, message: cause.message }));
        }
    }
    let is_last_volume = usize::from(sequence) == set.volumes.len();
    if is_last_volume && let (_, Some(cause)) = reader.check_manifest(set, monitor)? {
        return Err(cause);
    }
    Ok(None)
}

fn portion_of(position: u32, item: &Item) -> Portion {
    match item.stretches.last() {
        Some(listing) => Portion::new(position, item.place, Range::new(0, listing.first_file)),
        None => Portion::of_database(position, item.place),
    }
}
