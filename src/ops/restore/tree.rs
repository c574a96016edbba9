//! The restore of a tree: listings, then the contents that they call for, and only then the destination.

use std::path::PathBuf;

use tracing::debug_span;

use super::context::RestoreContext;
use super::report::{Displaced, RestoreReport, Restored};
use super::restorer::{Attempt, ChosenSet, Restorer};
use super::trouble::{ItemId, Obstacle, Trouble};
use crate::engine::files::{self, Arrival, ContentStore, Destination, Installed, Selection, TREE, Tree};
use crate::error::{Code, Error, Kind, Result};
use crate::media::{FileSink, SetReader};
use crate::model::{EventKind, FilePath, MediumId, Point, Range, total, words};
use crate::ops::restore_record::env::StagedTree;
use crate::ops::state::file_index::{self, Pick, TreeItem, Wanted};
use crate::planner::Plan;
use crate::sys::durable;

pub struct TreeRestore<'a> {
    pub tree: &'a Tree,
}

impl Restorer for TreeRestore<'_> {
    /// Stages all that the set has of the chosen paths.
    fn stage_set(&mut self, context: &mut RestoreContext, chosen: ChosenSet) -> Result<Option<Trouble>> {
        let ChosenSet { set, load_order, .. } = chosen;
        let items = file_index::tree_items(context.workspace, set)?;
        if let Some(trouble) = self.fetch_listings(context, &items)? {
            return Ok(Some(trouble));
        }
        let paths = &context.plan_context.query.paths;
        let is_chosen = |path: &FilePath| paths.is_empty() || paths.iter().any(|chosen| path.is_within(chosen));
        let mut picks = Vec::new();
        for item in &items {
            picks.extend(file_index::picks(context.workspace, &self.tree.listings, item, |entry, _, _| {
                is_chosen(&entry.path)
            })?);
        }
        let trouble = fetch_contents(context, picks, &load_order, &[])?;
        if trouble.as_ref().is_none_or(|trouble| trouble.error.kind == Kind::Damaged) {
            let media = context.history().labels(&load_order);
            let generation = items.iter().map(|item| item.generation).max().unwrap_or(0);
            context.staging.env.trees.push(StagedTree { set, media, generation });
        }
        context.staging.save()?;
        Ok(trouble)
    }

    fn attempt(
        &mut self,
        context: &mut RestoreContext,
        plan: &Plan,
        reached: Point,
        report: &mut RestoreReport,
    ) -> Result<Attempt> {
        let Some(route) = context.plan_context.route.take() else {
            let items = context.plan_context.tree_items_of(plan)?;
            return Ok(self.fetch_listings(context, &items)?.map_or(Attempt::ListingsFetched, Attempt::Trouble));
        };
        let into = context.staging.env.options.into.clone();
        let destination = Destination { files: self.tree, into: into.as_deref() };
        let places = check_tops(context, destination, &route.selection)?;
        let sizes = match &places[..] {
            [place] => vec![(place.clone(), route.needs.bytes)],
            // With several tops there is no telling yet how much goes to which disk.
            _ => Vec::new(),
        };
        if let Some(trouble) = fetch_contents(context, route.picks, &plan.media, &sizes)? {
            return Ok(Attempt::Trouble(trouble));
        }

        let _span = debug_span!("install", entries = route.needs.entries).entered();
        context.begin_swap(plan, TREE)?;
        let content_store = context.plan_context.content_store.as_ref().ok_or_else(no_content_store)?;
        // An old file is not kept where an equal one takes its place, so the new one has to be on disk first.
        if context.staging.env.options.overwrite {
            durable::sync_file_system(content_store.folder())?;
        }
        let state = "Some files are in place, and what they displaced is kept as *.displaced-*.";
        let installed = files::install(destination, &route.selection, route.needs, content_store, context.monitor)
            .map_err(|error| context.staging.with_recover_hint(error, state))?;
        describe(report, &places, installed);
        context.finish(report, reached);
        Ok(Attempt::Done)
    }
}

impl TreeRestore<'_> {
    /// Reads the listings that the state folder has no sound copy of.
    fn fetch_listings(&self, context: &mut RestoreContext, items: &[TreeItem]) -> Result<Option<Trouble>> {
        let listings = &self.tree.listings;
        let mut reader = SetReader::new(context.pools);
        for tree in items.iter().filter(|tree| !listings.is_sound(tree.digest)) {
            let _span = debug_span!("read listing", set = tree.item.set).entered();
            context.monitor.task(&format!("Reading the listing of set {}", tree.item.set), None);
            let set = context.set_on_media(tree.item.set)?;
            if let Err(error) =
                file_index::fetch_listing(context.workspace, &mut reader, &set, listings, tree, context.monitor)
            {
                return context.record_read_error(&reader, &tree.item, error).map(Some);
            }
        }
        Ok(None)
    }
}

/// Checks the destination of each top of the selection, and returns those paths.
fn check_tops(context: &RestoreContext, destination: Destination, selection: &Selection) -> Result<Vec<PathBuf>> {
    let checks = context.destination_checks();
    let state = durable::resolve(&context.workspace.config.state);
    let staging = &context.staging.folder;
    let is_copy = destination.into.is_some();
    let mut places = Vec::new();
    for top in &selection.tops {
        let place = destination.path_of(top)?;
        if is_copy && place == durable::resolve(top.as_path()) {
            return Err(Error::failed(format!("--into would replace {top} itself"))
                .hint("Choose another folder. To restore in place, leave out --into and add --overwrite."));
        }
        // A restore in place skips the state folder and the media as a backup does, so only staging can be at risk.
        if is_copy || staging.starts_with(&place) && !staging.starts_with(&state) {
            checks.check_replaceable(&place)?;
        }
        checks.check_overwrite(&place, destination.is_occupied(top)?)?;
        places.push(place);
    }
    Ok(places)
}

fn describe(report: &mut RestoreReport, places: &[PathBuf], installed: Installed) {
    for (place, aside) in places.iter().zip(&installed.displaced_paths) {
        report.restored.push(Restored {
            database: TREE.to_owned(),
            path: place.to_string_lossy().into_owned(),
            displaced: aside
                .as_ref()
                .map(|path| Displaced { path: path.to_string_lossy().into_owned(), differs: None }),
            recovery: None,
            mounted: None,
            base: None,
        });
    }
    if let Some(first) = installed.lost_metadata.files.first() {
        let count = words::count(installed.lost_metadata.count as usize, "file", "files");
        let warning = format!("some metadata of {count} is lost, such as the {} of {}", first.reason, first.path);
        report.plan.warnings.push(warning);
    }
    report.files = Some(installed);
}

/// Reads each medium once and forwards, past any damage. Returns the first trouble met.
fn fetch_contents(
    context: &mut RestoreContext,
    picks: Vec<Pick>,
    load_order: &[MediumId],
    to_install: &[(PathBuf, u64)],
) -> Result<Option<Trouble>> {
    // The store is taken out so that it and the context can both be changed, and goes back whatever the outcome.
    let mut content_store = context.plan_context.content_store.take().ok_or_else(no_content_store)?;
    let picks = still_to_read(picks, &content_store, load_order);
    let outcome = read_picks(context, &picks, &mut content_store, to_install);
    context.plan_context.content_store = Some(content_store);
    outcome
}

/// The picks without the files that are staged already, in the order in which they lie on the media.
fn still_to_read(mut picks: Vec<Pick>, content_store: &ContentStore, load_order: &[MediumId]) -> Vec<Pick> {
    for pick in &mut picks {
        pick.files.retain(|file| !content_store.has(file.digest));
    }
    picks.retain(|pick| !pick.files.is_empty());
    let load_index = |pick: &Pick| load_order.iter().position(|id| Some(id) == pick.media.first());
    picks.sort_by_key(|pick| (load_index(pick), pick.item.set, pick.item.position, pick.files[0].ordinal));
    picks
}

fn read_picks(
    context: &mut RestoreContext,
    picks: &[Pick],
    content_store: &mut ContentStore,
    to_install: &[(PathBuf, u64)],
) -> Result<Option<Trouble>> {
    context.destination_checks().check_space(total(picks.iter().map(Pick::bytes)), to_install)?;
    context.staging.save()?;
    durable::create_folder(content_store.folder())?;

    let mut reader = SetReader::new(context.pools);
    let mut first_trouble = None;
    for batch in picks.chunk_by(|a, b| ItemId::of(&a.item) == ItemId::of(&b.item) && a.media.first() == b.media.first())
    {
        let item = &batch[0].item;
        let label = context.history().labels(&batch[0].media[..1]).concat();
        let _span = debug_span!("read set", set = item.set, medium = %label).entered();
        let set = context.set_on_media(item.set)?;
        let bytes = total(batch.iter().map(Pick::bytes));
        context.monitor.task(&format!("Reading set {} from {label}", item.set), Some(bytes));
        let ordinals: Vec<_> =
            batch.iter().map(|pick| (pick.place, pick.files.iter().map(|file| file.ordinal).collect())).collect();
        let wanted = batch.iter().flat_map(|pick| &pick.files).collect();
        let mut sink = ContentSink { content_store, wanted, open: None };
        let cause = match reader.read_files(&set, item.position, &ordinals, &mut sink, context.monitor) {
            Err(error) => return context.record_read_error(&reader, item, error).map(Some),
            Ok(Some(damage)) => damage.message,
            Ok(None) => "it is not what its listing says".to_owned(),
        };
        drop(sink);
        let missing = catalog_missing_files(context, batch, content_store)?;
        if !missing.is_empty() {
            let count = words::count(missing.len(), "file is", "files are");
            let message = format!("{count} in set {} damaged: medium {label}: {cause}", item.set);
            context.troubles.add_incident(EventKind::MediumDamaged, item.set, message.clone());
            let medium = batch[0].media.first().copied();
            first_trouble.get_or_insert(Trouble {
                obstacle: Obstacle::DamagedFiles { item: ItemId::of(item), medium, ordinals: Range::merge(missing) },
                error: Error::damaged(message).code(Code::ReadVerifyFailure),
            });
        }
    }
    Ok(first_trouble)
}

/// Records the files of a batch that have not arrived as damaged. Returns their ordinals, one range for each file.
fn catalog_missing_files(context: &RestoreContext, batch: &[Pick], content_store: &ContentStore) -> Result<Vec<Range>> {
    let mut all_missing = Vec::new();
    for pick in batch {
        let files = pick.files.iter().filter(|file| !content_store.has(file.digest));
        let missing: Vec<Range> = files.map(|file| Range::single(file.ordinal)).collect();
        if !missing.is_empty() {
            all_missing.extend(&missing);
            context.workspace.catalog.add_damage(&pick.item, &Range::merge(missing), &pick.place.volumes(), false)?;
        }
    }
    Ok(all_missing)
}

/// Writes the wanted files of an item into the content store.
struct ContentSink<'a> {
    content_store: &'a mut ContentStore,
    /// The files to keep, sorted by ordinal.
    wanted: Vec<&'a Wanted>,
    open: Option<Arrival>,
}

impl FileSink for ContentSink<'_> {
    fn begin(&mut self, ordinal: u64) -> Result<()> {
        self.open = None;
        let Ok(index) = self.wanted.binary_search_by_key(&ordinal, |file| file.ordinal) else { return Ok(()) };
        let file = self.wanted[index];
        if !self.content_store.has(file.digest) {
            self.open = Some(self.content_store.begin(file.digest, &file.shape)?);
        }
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        match &mut self.open {
            Some(arrival) => arrival.write(bytes),
            None => Ok(()),
        }
    }

    fn end(&mut self) -> Result<()> {
        match self.open.take() {
            Some(arrival) => self.content_store.end(arrival),
            None => Ok(()),
        }
    }
}

fn no_content_store() -> Error {
    Error::failed("the restore has lost its staging folder")
}
