//! Adopts the sets that a source has written to its disk pools since the state folder was copied.
//!
//! Without them a restore would take an old point for the latest, a backup would use generation numbers twice, and an
//! expiry could delete a base that they need. Sets from before the catalog's own history are left to `media scan`,
//! since a catalog that was begun afresh has no holds to protect them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tracing::debug_span;

use super::Scanner;
use crate::catalog::SetStatus;
use crate::config::Pool;
use crate::error::Result;
use crate::lock::Resource;
use crate::media::{self, Backend, FileStore, FoundVolume, Identity, ListedFile, Pools, SetEnd, SetOnMedia, SetReader};
use crate::model::{EventKind, History, Label, Location, Manifest, Medium, Monitor, Timestamp, Volume, words};
use crate::ops::Workspace;

/// More sets than this are counted, and not named.
const MOST_NAMED: usize = 20;

/// The files that a pool has.
struct Listing<'a> {
    pool: &'a Pool,
    store: Arc<dyn FileStore>,
    files: Vec<ListedFile>,
}

/// The source whose sets are looked for.
struct WantedSource<'a> {
    source: &'a str,
    owner: String,
    /// When the source's history begins, if it has one.
    since: Option<Timestamp>,
    /// The source's streams, as far as the catalog knows them.
    history: History,
    /// The files that have to be looked at although the catalog has their names.
    unsettled: BTreeSet<String>,
}

/// Adopts the sets of `source` that the local pools have and the catalog lacks. The caller holds the source's lock.
pub fn catch_up(workspace: &Workspace, pools: &Pools, source: &str, monitor: &dyn Monitor) -> Result<()> {
    let mut listings = Vec::new();
    for (pool, store) in media::local_stores(&workspace.config) {
        if let Ok(files) = store.list() {
            listings.push(Listing { pool, store, files });
        }
    }
    adopt_listed(workspace, pools, source, &listings, monitor)?;
    Ok(())
}

/// Like [`catch_up`], for a follower before it ships to a pool, which may be remote. It needs no lock, since a file
/// that a backup is writing is in the catalog before it has its name. Returns whether it has adopted anything.
pub fn catch_up_with_pool(
    workspace: &Workspace,
    pools: &Pools,
    source: &str,
    pool: &Pool,
    monitor: &dyn Monitor,
) -> Result<bool> {
    let Backend::Files(store) = Backend::of(&workspace.config, pool) else { return Ok(false) };
    let files = store.list()?;
    adopt_listed(workspace, pools, source, &[Listing { pool, store, files }], monitor)
}

fn adopt_listed(
    workspace: &Workspace,
    pools: &Pools,
    source: &str,
    listings: &[Listing],
    monitor: &dyn Monitor,
) -> Result<bool> {
    let _span = debug_span!("catch_up", source).entered();
    let since = workspace.catalog.earliest_time(source)?;
    let owner = workspace.catalog.owner_of(source)?.flatten().unwrap_or_else(|| workspace.owner());
    let unsettled = workspace.catalog.unsettled_files(source)?;
    let history = workspace.catalog.streams(source)?;
    let wanted = WantedSource { source, owner, since, history, unsettled };
    let mut scanner = Scanner::new(workspace, pools, monitor);
    for listing in listings {
        scanner.catch_up_with(listing, &wanted)?;
    }
    scanner.close_pending_sets(false)?;
    scanner.fetch_other_listings()?;
    if !scanner.report.added.is_empty() {
        let added = match &scanner.report.added[..] {
            few if few.len() <= MOST_NAMED => words::sets(few),
            many => words::count(many.len(), "set", "sets"),
        };
        let message = format!("the pools were ahead of the catalog, which has adopted {added}");
        workspace.event(EventKind::SetAdopted, Some(source), None, &message);
        monitor.notice(&message);
    }
    Ok(!scanner.report.added.is_empty())
}

impl Scanner<'_> {
    fn catch_up_with(&mut self, listing: &Listing, wanted: &WantedSource) -> Result<()> {
        let Listing { pool, store, files } = listing;
        let store = store.as_ref();
        let mut known = self.workspace.catalog.files_in(&pool.name)?;
        known.retain(|file, _| !wanted.unsettled.contains(file));
        let prefixes = [format!("{}-", wanted.source), format!("{}-", pool.name)];
        for file in files {
            let Some(name) = file.name.to_str() else { continue };
            let is_ours = name.ends_with(".bkf") && prefixes.iter().any(|prefix| name.starts_with(prefix));
            if !is_ours || !has_unknown_bytes(pool, store, name, &known) {
                continue;
            }
            // Another source may be appending to the file.
            let lock = Resource::new(&self.workspace.config, "medium", name.trim_end_matches(".bkf"));
            let Some(_lock) = lock.try_lock("catching up with it")? else { continue };
            let outcome = match self.has_wanted_set(pool, store, name, wanted) {
                Ok(true) => self.scan_stored_file(pool, store, name),
                Ok(false) => Ok(()),
                Err(error) => Err(error),
            };
            self.tolerate(name, outcome)?;
        }
        Ok(())
    }

    /// Whether a file holds a set of the source, or a volume of one, that the catalog should adopt.
    fn has_wanted_set(&self, pool: &Pool, store: &dyn FileStore, name: &str, wanted: &WantedSource) -> Result<bool> {
        let catalog = &self.workspace.catalog;
        let mut device = store.open(name)?;
        let Identity::Ours { label, .. } = media::identify(&mut *device)? else { return Ok(false) };
        if catalog.was_erased(&label)? || catalog.is_condemned(&label)? {
            return Ok(false);
        }
        let medium = Medium::new(Label { pool: pool.name.clone(), ..label }, Location::InPool(name.to_owned()), None);
        let mut reader = SetReader::on(self.pools, &medium, &mut *device)?;
        for found in reader.find_sets(0, self.monitor)?.volumes {
            if found.set.source != wanted.source || found.set.owner != wanted.owner {
                continue;
            }
            let is_new = match catalog.set_status(found.set.uuid)? {
                None if wanted.since.is_some_and(|since| found.set.started >= since) => true,
                // The set may look too old only because the clock was behind.
                None => self.goes_beyond(&wanted.history, &mut reader, &medium, &found),
                Some((_, SetStatus::PartlyKnown)) if matches!(found.ending, SetEnd::Closed { .. }) => true,
                // The set is new if it continues in this file, and the catalog has no record of that.
                Some((set, SetStatus::Unfinished | SetStatus::PartlyKnown)) => {
                    let is_here = |(volume, recorded): &(Volume, Medium)| {
                        volume.is_placed() && recorded.label.uuid == medium.label.uuid
                    };
                    !catalog.volumes(set)?.iter().any(is_here)
                }
                Some(_) => false,
            };
            if is_new {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a set takes a known stream further than the catalog has it, or follows the latest one.
    /// Only a manifest on this medium can tell.
    fn goes_beyond(&self, history: &History, reader: &mut SetReader, medium: &Medium, found: &FoundVolume) -> bool {
        let SetEnd::Closed { manifest: place, .. } = found.ending else { return false };
        let set = SetOnMedia::new(&found.set, vec![(found.volume.clone(), medium.clone())]);
        let Ok(manifest) = reader.read_manifest_at(&set, place, self.monitor) else { return false };
        let Manifest { point, succeeds, .. } = manifest;
        match history.stream_named(&point.stream) {
            Some(stream) => point.number > stream.known.last,
            None => succeeds.iter().any(|end| history.streams.last().is_some_and(|latest| latest.name == end.stream)),
        }
    }
}

/// Whether a file is unknown or has grown. `known` has the size that the catalog expects of each file.
fn has_unknown_bytes(pool: &Pool, store: &dyn FileStore, name: &str, known: &BTreeMap<String, u64>) -> bool {
    match known.get(name) {
        Some(size) => pool.append && store.size_of(name).is_ok_and(|actual| actual > Some(*size)),
        None => true,
    }
}
