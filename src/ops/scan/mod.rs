//! `lastset media scan`: makes the catalog agree with the media, which are the authority.
//!
//! Media may come in any order, over any number of runs. From each medium, a scan reads the start and the end of every
//! set, and the manifest of every set that closes on it. Only a set whose manifest cannot be found is read object by
//! object.

mod catch_up;
mod identity;
mod listings;
mod owners;
mod pools;
mod reread;
mod sets;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::Serialize;
use tracing::{debug, debug_span};

pub(super) use catch_up::{catch_up, catch_up_with_pool};
pub(super) use listings::fetch_listings_from_disks;
pub(super) use reread::reread;

use super::keys;
use super::state::damage;
use super::{Workspace, catalog_path};
use crate::config::{Config, Pool};
use crate::error::{Error, Result};
use crate::lock::Resource;
use crate::media::{self, Device, Identity, Pools};
use crate::model::{EventKind, Label, Medium, Monitor, Place, SetHead, SetId, now, words};
use crate::sys::durable;

pub struct Request<'a> {
    pub pool: Option<&'a str>,
    /// Files, folders or drives; empty for every pool, or the named one.
    pub paths: &'a [PathBuf],
    pub salvage: bool,
}

#[derive(Default, Serialize)]
pub struct ScanReport {
    pub media: Vec<ScannedMedium>,
    /// Sets that the catalog did not have whole before.
    pub added: Vec<SetId>,
    pub salvaged: Vec<SetId>,
    /// What was passed over: media that are not ours, such as blank cartridges, and copies of known files.
    pub skipped: Vec<String>,
    /// Media that are known only because a manifest names them.
    pub unseen: Vec<String>,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct ScannedMedium {
    pub label: String,
    pub pool: String,
    pub sets: Vec<SetId>,
    /// Whether a follower has shipped it.
    pub followed: bool,
}

/// A set whose manifest has not been read yet.
#[derive(Clone)]
struct PendingSet {
    head: SetHead,
    /// Where the manifest is, once that is known.
    manifest: Option<Place>,
}

pub(super) struct Scanner<'a> {
    workspace: &'a Workspace,
    pools: &'a Pools<'a>,
    monitor: &'a dyn Monitor,
    pending: BTreeMap<SetId, PendingSet>,
    /// The sets of trees that have been met, whose listings the state folder may lack.
    trees: BTreeMap<SetId, SetHead>,
    /// Whether the operator has asked for this scan. Only then do expired sets count again when they are met.
    is_asked_for: bool,
    /// Whether the scan has met a set that the catalog did not know.
    has_met_unknown_set: bool,
    pub report: ScanReport,
}

pub fn scan(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<ScanReport> {
    let _pins = workspace.pin_followed_sets();
    let pools = workspace.pools("a scan", monitor);
    let mut scanner = Scanner { is_asked_for: true, ..Scanner::new(workspace, &pools, monitor) };
    let named_pool = match request.pool {
        Some(name) => Some(workspace.config.pool(name)?),
        None => None,
    };
    for path in request.paths {
        scanner.scan_path(path, named_pool)?;
    }
    if request.paths.is_empty() {
        scanner.scan_pools(named_pool)?;
    }
    let pools_seen: BTreeSet<&String> = scanner.report.media.iter().map(|medium| &medium.pool).collect();
    for pool in pools_seen {
        workspace.catalog.set_scanned(pool)?;
    }
    if request.paths.is_empty()
        && scanner.report.media.is_empty()
        && let Some(folder) = named_pool.and_then(Pool::folder)
    {
        let warning =
            format!("{} has no media. If its disk is not mounted, scan it before anything expires", folder.display());
        scanner.report.warnings.push(warning);
    }
    scanner.close_pending_sets(request.salvage)?;
    scanner.fetch_other_listings()?;
    scanner.write_off_overwritten()?;
    scanner.resolve_source_names()?;
    scanner.report.warnings.extend(keys::keep_pools_encrypted(workspace)?);
    scanner.report.problems.extend(damage::record_findings(workspace, &pools).into_iter().map(|(_, message)| message));
    let ScanReport { media, unseen, .. } = &mut scanner.report;
    unseen.retain(|name| media.iter().all(|seen| seen.label != *name));
    let ScanReport { media, added, salvaged, .. } = &scanner.report;
    let message = format!(
        "{} scanned: {} sets added, {} salvaged",
        words::count(media.len(), "medium", "media"),
        added.len(),
        salvaged.len()
    );
    workspace.event(EventKind::MediumScanned, None, None, message);
    Ok(scanner.report)
}

/// Moves the catalog out of the way of a new one, with all sources locked. Returns its new path, if it existed.
pub fn set_catalog_aside(config: &Config, monitor: &dyn Monitor) -> Result<Option<PathBuf>> {
    let mut locks = Vec::new();
    for source in &config.sources {
        locks.push(Resource::new(config, "source", &source.name).lock("rebuilding the catalog", monitor)?);
    }
    let path = catalog_path(config);
    let aside = durable::displaced_name(&path, now());
    let exists = path.exists();
    for suffix in ["-wal", "-shm", ""] {
        let file = durable::with_suffix(&path, suffix);
        if file.exists() {
            durable::rename(&file, &durable::with_suffix(&aside, suffix))?;
            debug!(path = %file.display(), "set a catalog file aside");
        }
    }
    Ok(exists.then_some(aside))
}

impl<'a> Scanner<'a> {
    pub fn new(workspace: &'a Workspace, pools: &'a Pools<'a>, monitor: &'a dyn Monitor) -> Self {
        Self {
            workspace,
            pools,
            monitor,
            pending: BTreeMap::new(),
            trees: BTreeMap::new(),
            is_asked_for: false,
            has_met_unknown_set: false,
            report: ScanReport::default(),
        }
    }

    /// Turns trouble with one medium into a line of the report.
    fn tolerate(&mut self, what: &str, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.is_medium_fault() => {
                self.report.problems.push(error.within(what).message);
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Catalogs a loaded medium and its sets. `locate` says where the medium with a given label is kept.
    fn scan_medium(
        &mut self,
        title: &str,
        device: &mut dyn Device,
        locate: impl FnOnce(Label) -> Medium,
    ) -> Result<()> {
        self.monitor.task(&format!("Scanning {title}"), None);
        let label = match media::identify(device)? {
            Identity::Ours { label, is_intact } => {
                if !is_intact {
                    self.report.problems.push(format!("{title}: its label is damaged"));
                }
                label
            }
            Identity::Unreadable => {
                return Err(Error::damaged("its start cannot be read; `lastset extract` may still get files from it"));
            }
            other => {
                self.report.skipped.push(format!("{title} {other}"));
                return Ok(());
            }
        };
        let written_to_pool = label.pool.clone();
        let scanned = locate(label);
        let _span = debug_span!("scan_medium", medium = %scanned.label.name).entered();
        if let Some(original) = self.original_of(&scanned, &written_to_pool, device.length())? {
            self.report.skipped.push(format!("{title} is a copy of {original}, which stays in use"));
            return Ok(());
        }
        self.warn_of_move(&scanned)?;
        let medium = self.catalog_medium(scanned)?;
        let start = Self::first_block(device);
        let volumes = self.scan_volumes(device, &medium, start)?;
        // A file gets its name only once it has a set, whereas a cartridge is labelled beforehand.
        if volumes.is_empty() && !medium.is_cartridge() {
            self.report.problems.push(format!("{title} has a label and no set, so what it held is lost"));
        }
        let catalog = &self.workspace.catalog;
        let mut sets = Vec::new();
        for volume in &volumes {
            if let Some((set, _)) = catalog.set_status(volume.set.uuid)? {
                sets.push(set);
            }
        }
        let end = device.seek_end()?;
        let known_end = catalog.last_set_on(medium.id)?.and_then(|last| last.end);
        if known_end.is_some_and(|known| end < known.next) {
            self.report.problems.push(format!("{title} {}", mark_behind(self.workspace, &medium, end)?));
        }
        let followed = volumes.iter().any(|volume| volume.set.followed);
        self.report.media.push(ScannedMedium { label: medium.label.name, pool: medium.label.pool, sets, followed });
        Ok(())
    }
}

/// Records that a medium holds less than the catalog says. Returns the finding, to follow the name of the medium.
pub(super) fn mark_behind(workspace: &Workspace, medium: &Medium, end: u64) -> Result<String> {
    workspace.catalog.mark_cut(medium.id, end)?;
    let finding =
        format!("is behind the catalog: what it held from block {end} on is gone, so it is now marked damaged");
    workspace.event(EventKind::MediumDamaged, None, None, format!("medium {} {finding}", medium.label.name));
    Ok(finding)
}
