//! Whether media and pools are where they should be, as far as can be told without loading anything.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::config::{Pool, is_source_name};
use crate::engine::files;
use crate::error::{Error, Result};
use crate::media::{self, Backend, FileLookup, Identity, MediumFile};
use crate::model::{Availability, History, Location, Medium, SetId, words};
use crate::ops::Workspace;
use crate::ops::state::file_index;
use crate::sys::durable;

/// Fills in whether the file or object of a medium can be reached just now. A medium that is off site is not looked
/// for.
pub fn look_for(workspace: &Workspace, medium: &mut Medium) {
    medium.is_remote = workspace.config.pools.iter().any(|pool| pool.name == medium.label.pool && pool.offsite);
    if medium.is_readable() && !medium.is_offsite() {
        medium.availability =
            availability_of(workspace, medium).unwrap_or_else(|error| Availability::Absent(error.message));
    }
}

fn availability_of(workspace: &Workspace, medium: &Medium) -> Result<Availability> {
    let Some(file) = MediumFile::of(&workspace.config, medium)? else { return Ok(Availability::Unknown) };
    let size = match workspace.sizes.look_for(&file)? {
        FileLookup::Unknown => return Ok(Availability::Unknown),
        FileLookup::Missing => None,
        FileLookup::Size(size) => Some(size),
    };
    let expected = medium.known_end.saturating_mul(medium.label.block_size.into());
    let cut_short = |size: u64| format!("{} is cut short, to {size} bytes", file.title());
    if medium.is_suspect
        && let Ok(identity) = file.identify()
        && is_other_medium(&identity, medium)
    {
        return Ok(Availability::Absent(format!("{} {identity}", file.title())));
    }
    Ok(match size {
        None => Availability::Absent(format!("{} is missing", file.title())),
        Some(0) => Availability::Absent(cut_short(0)),
        Some(size) if size < expected => Availability::CutShort(cut_short(size)),
        Some(_) => Availability::Present,
    })
}

/// Fills in the availability of the media that the history uses, and drops the others. A set whose listing is
/// damaged on its medium counts as damaged, unless the state folder has a sound copy of that listing.
pub fn look_for_media(workspace: &Workspace, history: &mut History) {
    let used: BTreeSet<_> = history.holders().flat_map(|holder| holder.media.iter().copied()).collect();
    history.media.retain(|id, _| used.contains(id));
    // A follower may have shipped sets since a bucket was listed.
    if history.holders().any(|holder| holder.is_followed) {
        workspace.sizes.forget_files();
    }
    for medium in history.media.values_mut() {
        look_for(workspace, medium);
    }
    for holder in history.holders_mut().filter(|holder| holder.has_damaged_listing) {
        holder.damaged |= !holder.set.is_some_and(|set| has_listings(workspace, set).unwrap_or(false));
    }
}

/// Whether the state folder has sound copies of the listings of a set.
fn has_listings(workspace: &Workspace, set: SetId) -> Result<bool> {
    let source = workspace.head_of(set)?.source;
    // The name goes into a path.
    if !is_source_name(&source) {
        return Ok(false);
    }
    let listings = files::Listings::new(&workspace.config.state, &source);
    Ok(file_index::tree_items(workspace, set)?.iter().all(|tree| listings.is_sound(tree.digest)))
}

/// Reads the label of each local file that seems sound, before anything is given up in reliance on these media. A
/// file that turns out to be something else then counts as absent. Returns a warning for each such file.
pub fn read_labels(workspace: &Workspace, history: &mut History) -> Vec<String> {
    let mut findings = Vec::new();
    for medium in history.media.values_mut().filter(|medium| medium.is_sound()) {
        let Ok(Some(file)) = MediumFile::of(&workspace.config, medium) else { continue };
        if !file.is_local() || medium.availability != Availability::Present {
            continue;
        }
        let finding = match file.identify() {
            Ok(Identity::Ours { label, .. }) if label.uuid == medium.label.uuid => continue,
            Ok(other) => format!("{} {other}", file.title()),
            Err(error) => error.message,
        };
        let name = words::shell(&medium.label.name);
        findings.push(format!("{finding}, so its sets are not counted. To look into it: lastset verify {name}"));
        medium.availability = Availability::Absent(finding);
    }
    findings
}

/// Whether any medium at all is damaged, given up or out of reach.
pub fn has_unsound_media(workspace: &Workspace) -> Result<bool> {
    let mut media = workspace.catalog.media()?;
    for medium in &mut media {
        look_for(workspace, medium);
    }
    Ok(!media.iter().all(Medium::is_sound))
}

/// Advises a scan if the local pools have files that the catalog does not know. That happens when the catalog was
/// lost or put back from a copy.
pub fn scan_advice(workspace: &Workspace) -> Result<Option<String>> {
    let mut count = 0;
    for (_, store) in media::local_stores(&workspace.config) {
        let Ok(files) = store.list() else { continue };
        // Two pools may share a folder.
        let mut known = BTreeMap::new();
        for (pool, _) in workspace.config.folder_pools().filter(|(_, folder)| Some(*folder) == store.local_folder()) {
            known.extend(workspace.catalog.files_in(&pool.name)?);
        }
        let names = files.iter().filter_map(|file| file.name.to_str());
        for label in names.filter(|name| !known.contains_key(*name)).filter_map(|name| name.strip_suffix(".bkf")) {
            // The operator has put a copy in its place, and a scan would undo that.
            let is_replaced = workspace.catalog.medium(label)?.as_ref().is_some_and(exists_outside_pools);
            // A follower may have dropped the file since it was listed.
            if !is_replaced && !matches!(store.size_of(&media::file_name(label)), Ok(None)) {
                count += 1;
            }
        }
    }
    if count == 0 {
        return Ok(None);
    }
    let files = words::count(count, "file", "files");
    Ok(Some(format!("The catalog does not know {files} in the pools: lastset media scan")))
}

/// Names a pool that a rebuilt catalog has not scanned. Its sets may build on sets that the catalog does know. A
/// backup to that pool does not settle it: the backup may have gone under the mount point of an absent disk.
pub fn unseen_pool(workspace: &Workspace) -> Result<Option<Error>> {
    let names = workspace.catalog.pools_to_scan()?;
    let Some(pool) = workspace.config.pools.iter().find(|pool| names.contains(&pool.name)) else { return Ok(None) };
    let name = &pool.name;
    let message = format!("the catalog was filled by a scan that has seen no medium of pool `{name}`");
    let hint = format!(
        "Make sure that it is within reach, and then: lastset media scan --pool {name}. If it has no backups: \
         lastset expire --forget-missing"
    );
    Ok(Some(Error::failed(message).hint(hint)))
}

/// Checks a pool before a set is written to it. If its folder was a mount point, it still has to be one: the folder
/// exists even when the disk is not mounted.
pub fn check_pool(workspace: &Workspace, pool: &Pool) -> Result<()> {
    Backend::of(&workspace.config, pool).check()?;
    let Some(folder) = pool.folder().filter(|folder| !durable::is_mount_point(folder)) else { return Ok(()) };
    if !workspace.catalog.was_mount_point(&folder.to_string_lossy())? {
        return Ok(());
    }
    Err(Error::unavailable(format!(
        "no disk is mounted on {}, the folder of pool `{}`, as one was before",
        folder.display(),
        pool.name
    ))
    .hint("Mount it. If the pool has moved off that disk for good, run `lastset init`."))
}

pub fn note_mount_point(workspace: &Workspace, pool: &Pool) -> Result<()> {
    let Some(folder) = pool.folder() else { return Ok(()) };
    workspace.catalog.set_mount_point(&folder.to_string_lossy(), durable::is_mount_point(folder))
}

/// Whether a file can be told to hold another medium than `medium`.
fn is_other_medium(identity: &Identity, medium: &Medium) -> bool {
    match identity {
        Identity::Ours { label, .. } => label.uuid != medium.label.uuid,
        Identity::Foreign(Some(_)) => true,
        _ => false,
    }
}

/// Whether the medium is a file outside any pool, and that file exists.
fn exists_outside_pools(medium: &Medium) -> bool {
    matches!(&medium.location, Location::Outside(path) if Path::new(path).exists())
}
