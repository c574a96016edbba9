//! `lastset media scan`: the media are the truth, and this makes the catalog agree with them.
//!
//! Media may come in any order, over any number of runs. Each gives its sets' two ends and, where a set closes on
//! it, the manifest. Only a set whose manifest is nowhere to be found is read object by object.

mod catch_up;
mod identity;
mod listings;
mod owners;
mod reread;
mod sets;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::Serialize;

pub(super) use catch_up::catch_up;
pub(super) use listings::fetch_listings_from_disks;
pub(super) use reread::reread;

use super::Workspace;
use crate::config::{Address, Pool};
use crate::error::{Error, Result};
use crate::media::{self, Backend, Device, FileStore, Identity, Pools, St, TapePool};
use crate::model::{EventKind, Label, Location, Medium, Monitor, Place, SetHead, SetId, words};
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
    /// What is not ours, such as blank cartridges, and copies of known files.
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
}

/// Which cartridges of a tape pool are read.
#[derive(Clone, Copy, PartialEq)]
enum Cartridges {
    All,
    Loaded,
}

pub(super) struct Scanner<'a> {
    workspace: &'a Workspace,
    store: &'a Pools<'a>,
    monitor: &'a dyn Monitor,
    /// Sets that still lack their manifest, with its place once that is known.
    open: BTreeMap<SetId, (SetHead, Option<Place>)>,
    /// The sets of trees that have been met, whose listings the state folder may lack.
    trees: BTreeMap<SetId, SetHead>,
    /// Whether the operator has asked for this scan. Only then do expired sets count again when they are met.
    is_asked_for: bool,
    /// Whether it has met a set that the catalog did not know.
    has_met_news: bool,
    pub report: ScanReport,
}

pub fn scan(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<ScanReport> {
    let store = workspace.store("a scan", monitor);
    let mut scanner = Scanner { is_asked_for: true, ..Scanner::new(workspace, &store, monitor) };
    let named = request.pool.map(|name| workspace.config.pool(name)).transpose()?;
    for path in request.paths {
        scanner.path(path, named)?;
    }
    for pool in workspace
        .config
        .pools
        .iter()
        .filter(|pool| request.paths.is_empty() && named.is_none_or(|named| named == *pool))
    {
        let outcome = scanner.pool(pool, Cartridges::All);
        // An empty folder is an empty pool only on the operator's word, since its disk may not be mounted.
        if outcome.is_ok() && (named.is_some() || pool.folder().is_none()) {
            workspace.catalog.set_scanned(&pool.name)?;
        }
        // One pool out of reach should not keep the others from being read.
        if named.is_none() && workspace.config.pools.len() > 1 {
            scanner.tolerate(&pool.name, outcome)?
        } else {
            outcome?
        }
    }
    for pool in scanner.report.media.iter().map(|medium| &medium.pool).collect::<BTreeSet<_>>() {
        workspace.catalog.set_scanned(pool)?;
    }
    if let Some(folder) =
        named.and_then(Pool::folder).filter(|_| request.paths.is_empty() && scanner.report.media.is_empty())
    {
        let warning =
            format!("{} has no media. If its disk is not mounted, scan it before anything expires", folder.display());
        scanner.report.warnings.push(warning);
    }
    scanner.close_open_sets(request.salvage)?;
    scanner.fetch_other_listings()?;
    scanner.write_off_overwritten()?;
    scanner.settle_names()?;
    scanner.report.warnings.extend(workspace.keep_pools_encrypted()?);
    scanner.report.problems.extend(workspace.record_findings(&store).into_iter().map(|(_, message)| message));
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

/// Moves the catalog out of the way of a new one. Returns where to, if there was one.
pub fn set_catalog_aside(config: &crate::config::Config, monitor: &dyn Monitor) -> Result<Option<PathBuf>> {
    let lock = |source: &crate::config::Source| {
        crate::lock::Resource::new(config, "source", &source.name).lock("rebuilding the catalog", monitor)
    };
    let (_locks, path) = (config.sources.iter().map(lock).collect::<Result<Vec<_>>>()?, super::catalog_path(config));
    let (aside, exists) = (durable::displaced_name(&path, crate::model::now()), path.exists());
    for suffix in ["-wal", "-shm", ""].into_iter().filter(|suffix| durable::with_suffix(&path, suffix).exists()) {
        durable::rename(&durable::with_suffix(&path, suffix), &durable::with_suffix(&aside, suffix))?;
    }
    Ok(exists.then_some(aside))
}

impl<'a> Scanner<'a> {
    pub fn new(workspace: &'a Workspace, store: &'a Pools<'a>, monitor: &'a dyn Monitor) -> Self {
        Self {
            workspace,
            store,
            monitor,
            open: BTreeMap::new(),
            trees: BTreeMap::new(),
            is_asked_for: false,
            has_met_news: false,
            report: ScanReport::default(),
        }
    }

    /// Turns trouble with one medium into a line of the report.
    fn tolerate(&mut self, what: &str, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.is_of_medium() => {
                self.report.problems.push(error.within(what).message);
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn pool(&mut self, pool: &Pool, cartridges: Cartridges) -> Result<()> {
        match Backend::of(&self.workspace.config, pool) {
            Backend::Files(store) => self.store(pool, &*store),
            Backend::Tape(tape) => self.library(tape, cartridges == Cartridges::Loaded),
        }
    }

    fn path(&mut self, path: &Path, named: Option<&'a Pool>) -> Result<()> {
        let config = &self.workspace.config;
        if let Some(url) = path.to_str().filter(|text| text.starts_with("s3://")) {
            return match config.pool_at(&Address::Url(url.trim_end_matches('/').to_owned()), None) {
                Some(pool) => self.pool(pool, Cartridges::All),
                None => Err(Error::usage(format!("no pool is in {url}"))
                    .hint(format!("Add one: lastset init --s3 {}", words::shell(url)))),
            };
        }
        if St::is_tape(path) {
            St::check_node(path)?;
            return match config.pool_at(&Address::Drive(path), named) {
                Some(pool) => self.pool(pool, Cartridges::Loaded),
                None => Err(Error::usage(format!("no pool has the drive {}", path.display()))
                    .hint(format!("Add one: lastset init --tape {}", words::shell(path)))),
            };
        }
        if !path.is_dir() {
            return self.file(path, named);
        }
        for file in durable::list(path)?
            .iter()
            .filter(|file| file.extension().is_some_and(|end| end.eq_ignore_ascii_case("bkf")))
        {
            let outcome = self.file(file, named);
            self.tolerate(&file.display().to_string(), outcome)?;
        }
        Ok(())
    }

    fn file(&mut self, path: &Path, named: Option<&Pool>) -> Result<()> {
        let folder = durable::resolve(durable::parent(path));
        let home = self.workspace.config.pool_at(&Address::Folder(&folder), named);
        let name = path.file_name().unwrap_or_default();
        let file = if home.is_some() { PathBuf::from(name) } else { folder.join(name) };
        let file = file.into_os_string().into_string().map_err(|_| not_utf8())?;
        let mut device = media::open_path(path)?;
        self.medium(&path.display().to_string(), &mut *device, |mut label| {
            label.pool = home.or(named).map_or(label.pool, |pool| pool.name.clone());
            Medium::new(label, Location::from_file(Some(file)), None)
        })
    }

    fn store(&mut self, pool: &Pool, store: &dyn FileStore) -> Result<()> {
        let is_local = store.local_folder().is_some();
        if is_local {
            store.check()?;
        }
        let mut unchanging = BTreeMap::new();
        if store.properties().is_immutable {
            for medium in self.workspace.catalog.media()?.into_iter().filter(|medium| medium.label.pool == pool.name) {
                unchanging.extend(medium.location.file().map(|name| (name.to_owned(), medium.clone())));
            }
        }
        for file in store.list()? {
            let title = store.title_of(&file.name.to_string_lossy());
            let Some(name) = file.name.to_str() else {
                self.tolerate(&title, Err(not_utf8()))?;
                continue;
            };
            if let Some(medium) = unchanging.get(name)
                && self.report_if_known(medium)?
            {
                continue;
            }
            let outcome = self.stored_file(pool, store, name);
            // In an outage, each of the rest would take as long to fail.
            if !is_local && outcome.as_ref().is_err_and(Error::is_of_medium) {
                store.without_retries().check()?;
            }
            self.tolerate(&title, outcome)?;
        }
        Ok(())
    }

    /// For a medium that never changes. Returns whether the catalog has all that reading it would give.
    fn report_if_known(&mut self, medium: &Medium) -> Result<bool> {
        let sets = self.workspace.catalog.sets_on(medium.id)?;
        let [set] = sets[..] else { return Ok(false) };
        // The state folder may lack its listing.
        if !self.workspace.catalog.is_whole(set)? || self.workspace.head_of(set)?.layout().has_listing {
            return Ok(false);
        }
        self.report.media.push(ScannedMedium {
            label: medium.label.name.clone(),
            pool: medium.label.pool.clone(),
            sets,
        });
        Ok(true)
    }

    fn stored_file(&mut self, pool: &Pool, store: &dyn FileStore, name: &str) -> Result<()> {
        let locate =
            |label| Medium::new(Label { pool: pool.name.clone(), ..label }, Location::InPool(name.to_owned()), None);
        self.medium(&store.title_of(name), &mut *store.open(name)?, locate)
    }

    fn library(&mut self, pool: TapePool, only_loaded: bool) -> Result<()> {
        self.store.take_drive(pool)?;
        let mut cartridges = pool.cartridges()?;
        cartridges
            .retain(|cartridge| if only_loaded { pool.is_in_drive(cartridge) } else { pool.may_claim(cartridge) });
        // Pools that share a library need not each go through it.
        let known = self.workspace.catalog.media()?;
        let is_done = |medium: &&Medium| self.report.media.iter().any(|done| done.label == medium.label.name);
        let before = cartridges.len();
        cartridges.retain(|cartridge| !known.iter().filter(is_done).any(|medium| medium.has_barcode_of(cartridge)));
        if before == 0 {
            return Err(Error::unavailable(format!("there is no tape in {}", pool.settings.drive.display()))
                .hint("Load one and run this again."));
        }
        for cartridge in cartridges {
            let config = &self.workspace.config;
            let outcome =
                pool.mount(&cartridge, false, pool.settings.block_size as usize, self.monitor).and_then(|mut tape| {
                    self.medium(&cartridge.title(), &mut tape, |mut label| {
                        if !config.tape_pools().any(|(own, _)| own.name == label.pool) {
                            label.pool = pool.name.to_owned();
                        }
                        Medium::new(label, Location::Cartridge, cartridge.barcode.clone())
                    })
                });
            self.tolerate(&cartridge.title(), outcome)?;
        }
        Ok(())
    }

    /// `locate` says where the medium with this label is kept.
    fn medium(&mut self, title: &str, device: &mut dyn Device, locate: impl FnOnce(Label) -> Medium) -> Result<()> {
        self.monitor.task(&format!("Scanning {title}"), None);
        let (own_pool, found) = match media::identify(device)? {
            Identity::Ours { label, is_intact } => {
                self.report.problems.extend((!is_intact).then(|| format!("{title}: its label is damaged")));
                (label.pool.clone(), locate(label))
            }
            Identity::Unreadable => {
                return Err(Error::damaged("its start cannot be read; `lastset extract` may still get files from it"));
            }
            other => {
                self.report.skipped.push(format!("{title} {other}"));
                return Ok(());
            }
        };
        if let Some(original) = self.original_of(&found, &own_pool, device.length())? {
            self.report.skipped.push(format!("{title} is a copy of {original}, which stays in use"));
            return Ok(());
        }
        self.warn_of_move(&found)?;
        let medium = self.admit(found)?;
        let start = Self::first_block(device);
        let volumes = self.volumes(device, &medium, start)?;
        // A file gets its name only once it has a set, whereas a cartridge is labelled beforehand.
        if volumes.is_empty() && !medium.is_cartridge() {
            self.report.problems.push(format!("{title} has a label and no set, so what it held is lost"));
        }
        let sets = volumes.iter().map(|found| Ok(self.workspace.catalog.standing(found.set.uuid)?.map(|(set, _)| set)));
        let sets = sets.filter_map(Result::transpose).collect::<Result<_>>()?;
        let end = device.seek_end()?;
        if self
            .workspace
            .catalog
            .last_set_on(medium.id)?
            .and_then(|last| last.end)
            .is_some_and(|known| end < known.next)
        {
            self.report.problems.push(format!("{title} {}", self.workspace.mark_behind(&medium, end)?));
        }
        self.report.media.push(ScannedMedium { label: medium.label.name, pool: medium.label.pool, sets });
        Ok(())
    }
}

fn not_utf8() -> Error {
    Error::unavailable("its name is not UTF-8").hint("Rename it.")
}

impl Workspace {
    /// Records that a medium holds less than the catalog says. Returns the words for that.
    pub(super) fn mark_behind(&self, medium: &Medium, end: u64) -> Result<String> {
        self.catalog.mark_cut(medium.id, end)?;
        let finding =
            format!("is behind the catalog: what it held from block {end} on is gone, so it is now marked damaged");
        self.event(EventKind::MediumDamaged, None, None, format!("medium {} {finding}", medium.label.name));
        Ok(finding)
    }
}
