//! Rereads the sets that version 1 of the catalog expired. That version dropped their items, without which the sets
//! cannot be judged again.

use super::Scanner;
use crate::catalog::Claim;
use crate::error::Result;
use crate::media::{Device, MediumFile, Pools};
use crate::model::{Medium, Monitor, SetId, Timestamp};
use crate::ops::Workspace;

/// Rereads such sets on one medium. Afterwards they are expired as of `time`, and have their items. A set that
/// continues on another cartridge stays as it was.
pub fn reread(
    workspace: &Workspace,
    pools: &Pools,
    medium: &Medium,
    device: &mut dyn Device,
    time: Timestamp,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut unjudged = unjudged_on(workspace, medium)?;
    let mut scanner = Scanner::new(workspace, pools, monitor);
    let start = Scanner::first_block(device);
    scanner.scan_volumes(device, medium, start)?;
    if !medium.is_cartridge() {
        scanner.pending.retain(|set, _| unjudged.contains(set));
        // A set that spans files has its manifest on the last of them.
        for set in Vec::from_iter(scanner.pending.keys().copied()) {
            let Some((_, last)) = workspace.catalog.volumes(set)?.pop() else { continue };
            if let Some(file) = MediumFile::of(&workspace.config, &last)?
                && last.id != medium.id
            {
                unjudged.extend(unjudged_on(workspace, &last)?);
                scanner.scan_volumes(&mut *file.open()?, &last, 0)?;
            }
        }
        scanner.pending.retain(|set, _| unjudged.contains(set));
        scanner.close_pending_sets(true)?;
        scanner.fetch_other_listings()?;
    }
    workspace.catalog.expire_sets(&unjudged, time)
}

fn unjudged_on(workspace: &Workspace, medium: &Medium) -> Result<Vec<SetId>> {
    let residents = workspace.catalog.residents(medium.id)?;
    Ok(residents.iter().filter(|resident| resident.claim == Claim::Unjudged).map(|resident| resident.set).collect())
}
