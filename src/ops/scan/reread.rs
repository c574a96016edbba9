//! Reads back sets whose items the catalog has dropped, so that they can be judged again.

use super::Scanner;
use crate::catalog::Claim;
use crate::error::Result;
use crate::media::{Device, Spot, Store};
use crate::model::{Medium, Monitor, SetId, Timestamp};
use crate::ops::Workspace;

/// For the sets that version 1 of the catalog has expired. Afterwards they are expired as of `time`, with their items. One that runs on to another cartridge stays as it was.
pub fn reread(
    workspace: &Workspace,
    store: &Store,
    medium: &Medium,
    device: &mut dyn Device,
    time: Timestamp,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut unjudged = unjudged_on(workspace, medium)?;
    let mut scanner = Scanner::new(workspace, store, monitor);
    let start = Scanner::first_block(device);
    scanner.volumes(device, medium, start)?;
    if !medium.is_cartridge() {
        scanner.open.retain(|set, _| unjudged.contains(set));
        // A set that spans files has its manifest on the last of them.
        for set in Vec::from_iter(scanner.open.keys().copied()) {
            if let Some((last, spot)) = last_file(workspace, set, medium)? {
                unjudged.extend(unjudged_on(workspace, &last)?);
                scanner.volumes(&mut *spot.open()?, &last, 0)?;
            }
        }
        scanner.open.retain(|set, _| unjudged.contains(set));
        scanner.close_open_sets(true)?;
        scanner.fetch_other_listings()?;
    }
    workspace.catalog.expire_sets(&unjudged, time)
}

/// For a file that was erased while it was away. Its sets count again.
pub fn readmit(
    workspace: &Workspace,
    store: &Store,
    medium: &Medium,
    spot: &Spot,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut scanner = Scanner::new(workspace, store, monitor);
    scanner.volumes(&mut *spot.open()?, medium, 0)?;
    // A set that spans files has its manifest on the last of them.
    for set in Vec::from_iter(scanner.open.keys().copied()) {
        if let Some((last, spot)) = last_file(workspace, set, medium)? {
            scanner.volumes(&mut *spot.open()?, &last, 0)?;
        }
    }
    scanner.close_open_sets(true)?;
    scanner.fetch_other_listings()?;
    workspace.catalog.cancel_erasure(medium.id)
}

/// The last volume of a set, unless that is `read_already`.
fn last_file<'a>(workspace: &'a Workspace, set: SetId, read_already: &Medium) -> Result<Option<(Medium, Spot<'a>)>> {
    let Some((_, last)) = workspace.catalog.volumes(set)?.pop().filter(|(_, last)| last.id != read_already.id) else {
        return Ok(None);
    };
    Ok(Spot::of(&workspace.config, &last)?.map(|spot| (last, spot)))
}

fn unjudged_on(workspace: &Workspace, medium: &Medium) -> Result<Vec<SetId>> {
    let residents = workspace.catalog.residents(medium.id)?;
    Ok(residents.iter().filter(|resident| resident.claim == Claim::Unjudged).map(|resident| resident.set).collect())
}
