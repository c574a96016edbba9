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
use crate::config::Pool;
use crate::durable;
use crate::error::{Error, Result};
use crate::media::{self, Bucket, Device, Home, Identity, St, Store, TapePool};
use crate::model::{EventKind, Label, Location, Medium, Monitor, Place, SetHead, SetId, words};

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

pub(super) struct Scanner<'a> {
    workspace: &'a Workspace,
    store: &'a Store<'a>,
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
        let outcome = match Home::of_pool(&workspace.config, pool) {
            Home::Disk(disk) => disk.check().and_then(|()| scanner.path(&disk.settings.path, Some(pool))),
            Home::Tape(tape) => scanner.library(tape, false),
            Home::Bucket(bucket) => scanner.bucket(bucket),
        };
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
    pub fn new(workspace: &'a Workspace, store: &'a Store<'a>, monitor: &'a dyn Monitor) -> Self {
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

    fn path(&mut self, path: &Path, named: Option<&'a Pool>) -> Result<()> {
        let config = &self.workspace.config;
        if let Some(url) = path.to_str().filter(|text| text.starts_with("s3://")) {
            let has_url = |pool: &&Pool| pool.bucket().is_some_and(|bucket| bucket.url() == url.trim_end_matches('/'));
            return match config.pools.iter().find(has_url).map(|pool| Home::of_pool(config, pool)) {
                Some(Home::Bucket(bucket)) => self.bucket(bucket),
                _ => Err(Error::usage(format!("no pool is in {url}"))
                    .hint(format!("Add one: lastset init --s3 {}", words::shell(url)))),
            };
        }
        let real = durable::resolve(path);
        if St::is_tape(path) {
            St::check_node(path)?;
            let has_drive = |pool: &&Pool| pool.tape().is_some_and(|tape| durable::resolve(&tape.drive) == real);
            return match named.into_iter().chain(&config.pools).find(has_drive).map(|pool| Home::of_pool(config, pool))
            {
                Some(Home::Tape(tape)) => self.library(tape, true),
                _ => Err(Error::usage(format!("no pool has the drive {}", path.display()))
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
        let home = named
            .into_iter()
            .chain(&self.workspace.config.pools)
            .find(|pool| pool.folder().map(durable::resolve).as_ref() == Some(&folder));
        let name = path.file_name().unwrap_or_default();
        let file = if home.is_some() { PathBuf::from(name) } else { folder.join(name) };
        let file = file
            .into_os_string()
            .into_string()
            .map_err(|_| Error::unavailable("its name is not UTF-8").hint("Rename it."))?;
        let mut device = media::open_path(path)?;
        self.medium(&path.display().to_string(), &mut *device, |mut label| {
            label.pool = home.or(named).map_or(label.pool, |pool| pool.name.clone());
            Medium::new(label, Location::from_file(Some(file)), None)
        })
    }

    /// An object never changes, so one whose sets are all known whole is not read again.
    fn bucket(&mut self, bucket: Bucket) -> Result<()> {
        let catalog = &self.workspace.catalog;
        let known: BTreeMap<String, Medium> = catalog
            .media()?
            .into_iter()
            .filter(|medium| medium.label.pool == bucket.name)
            .filter_map(|medium| Some((medium.location.file()?.to_owned(), medium)))
            .collect();
        for name in bucket.list()?.into_keys() {
            let sets = known.get(&name).map_or(Ok(Vec::new()), |medium| catalog.sets_on(medium.id))?;
            if let ([set], Some(Medium { label, .. })) = (&sets[..], known.get(&name))
                && catalog.is_whole(*set)?
                && !self.workspace.head_of(*set)?.layout().has_listing
            {
                self.report.media.push(ScannedMedium { label: label.name.clone(), pool: label.pool.clone(), sets });
                continue;
            }
            let (url, locate) = (bucket.url_of(&name), |label| {
                Medium::new(Label { pool: bucket.name.to_owned(), ..label }, Location::InPool(name.clone()), None)
            });
            let outcome = bucket.open(&name).and_then(|mut object| self.medium(&url, &mut object, locate));
            // In an outage, each of the rest would take as long to fail.
            if outcome.as_ref().is_err_and(Error::is_of_medium) {
                bucket.hasty().check()?;
            }
            self.tolerate(&url, outcome)?;
        }
        Ok(())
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
                        if config.pool(&label.pool).map_or(true, |own| own.tape().is_none()) {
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
