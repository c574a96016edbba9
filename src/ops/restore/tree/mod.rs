//! The restore of a tree: listings, then the contents that they call for, and only then the destination.

mod fetch;

use std::collections::BTreeSet;
use std::path::PathBuf;

use tracing::debug_span;

use super::context::RestoreContext;
use super::report::{Displaced, RestoreReport, Restored};
use super::restorer::{Attempt, ChosenSet, Restorer};
use super::trouble::{ItemId, Obstacle, Trouble};
use crate::engine::files::{
    self, ChunkHandling, ContentSearch, ContentStore, Destination, Entry, Installed, Needs, Selection, Survey, TREE,
    Tree,
};
use crate::error::{Error, Kind, Result};
use crate::media::SetReader;
use crate::model::{Digest, History, Point, Range, words};
use crate::ops::plan::Finder;
use crate::ops::restore_record::env::StagedTree;
use crate::ops::state::file_index::{self, Condition, TreeItem};
use crate::planner::Plan;
use crate::sys::durable;
use fetch::{Fetch, no_content_store};

pub struct TreeRestore<'a> {
    tree: &'a Tree,
    survey: Survey,
    /// Whether the damaged bundles have been read for what they still give.
    has_salvaged: bool,
    /// The bundles in which this run has met damage, and which have therefore given all that they can.
    damage_met: Vec<(ItemId, Range)>,
}

impl Restorer for TreeRestore<'_> {
    /// Stages all that the set has of the chosen paths.
    fn stage_set(&mut self, context: &mut RestoreContext, chosen: ChosenSet) -> Result<Option<Trouble>> {
        let ChosenSet { set, load_order, .. } = chosen;
        let items = file_index::tree_items(context.workspace, set)?;
        if let Some(trouble) = self.fetch_listings(context, &items)? {
            return Ok(Some(trouble));
        }
        let listings = &self.tree.listings;
        let mut needs = self.needs_by_hand(context, &items)?;
        let mut search = ContentSearch::new(&mut needs);
        let mut picks = Vec::new();
        for item in &items {
            picks
                .extend(file_index::picks(context.workspace, listings, item, &mut search, Condition::Sound, |_| true)?);
        }
        let fetch = Fetch { needs: &needs, chunk_handling: ChunkHandling::KeepLoose, load_order: &load_order };
        let trouble = fetch.run(context, picks)?;
        if trouble.as_ref().is_none_or(|trouble| trouble.error.kind == Kind::Damaged) {
            let media = context.history().labels(&load_order);
            let generation = items.iter().map(|item| item.generation).max().unwrap_or(0);
            context.staging.env.trees.push(StagedTree { set, media, generation });
        }
        context.staging.save()?;
        Ok(trouble)
    }

    /// Reads the damaged bundles that have lost files, once.
    fn salvage(&mut self, context: &mut RestoreContext, history: &History) -> Result<bool> {
        let Some(route) = context.plan_context.route.as_ref().filter(|_| !self.has_salvaged) else { return Ok(false) };
        let monitor = context.monitor;
        let mut needs = Needs::of(route.lost_entries.iter().cloned().map(Ok), monitor)?;
        let without = &context.plan_context.without;
        let finder = Finder { workspace: context.workspace, files: self.tree, history, without, monitor };
        let mut picks = finder.in_any_set(&mut ContentSearch::new(&mut needs), Condition::Damaged)?;
        for pick in &mut picks {
            for (_, ordinals) in self.damage_met.iter().filter(|(item, _)| *item == ItemId::of(&pick.item)) {
                pick.wanted.retain(|wanted| !ordinals.contains(wanted.location.ordinal));
            }
        }
        if picks.iter().all(|pick| pick.wanted.is_empty()) {
            return Ok(false);
        }
        self.has_salvaged = true;
        let load_order = Vec::from_iter(history.media.keys().copied());
        // Whatever trouble this meets is on record, and the next plan knows of it.
        Fetch { needs: &needs, chunk_handling: ChunkHandling::KeepLoose, load_order: &load_order }
            .run(context, picks)?;
        context.catalog_damage()?;
        Ok(true)
    }

    fn attempt(
        &mut self,
        context: &mut RestoreContext,
        plan: &Plan,
        reached: Point,
        report: &mut RestoreReport,
    ) -> Result<Attempt> {
        let Some(mut route) = context.plan_context.route.take() else {
            let items = context.plan_context.tree_items_of(plan)?;
            return Ok(self.fetch_listings(context, &items)?.map_or(Attempt::ListingsFetched, Attempt::Trouble));
        };
        let into = context.staging.env.options.into.clone();
        let destination = Destination { files: self.tree, into: into.as_deref() };
        let places = check_tops(context, destination, &route.selection)?;
        let content_store = context.plan_context.content_store.as_mut().ok_or_else(no_content_store)?;
        self.survey.take(destination, &route.selection, &mut route.needs, content_store, context.monitor)?;
        let fetch = Fetch { needs: &route.needs, chunk_handling: ChunkHandling::Assemble, load_order: &plan.media };
        if let Some(trouble) = fetch.run(context, route.picks)? {
            if let Obstacle::DamagedFiles { item, ordinals, .. } = &trouble.obstacle {
                self.damage_met.extend(ordinals.iter().map(|range| (*item, *range)));
            }
            return Ok(Attempt::Trouble(trouble));
        }

        let _span = debug_span!("install", entries = route.needs.entries).entered();
        context.begin_swap(plan, TREE)?;
        let content_store = context.plan_context.content_store.as_ref().ok_or_else(no_content_store)?;
        // An old file is not kept where an equal one takes its place, so the new one has to be on disk first.
        if context.staging.env.options.overwrite {
            for folder in content_store.folders() {
                durable::sync_file_system(folder)?;
            }
        }
        let state = "Some files are in place, and what they displaced is kept as *.displaced-*.";
        let installed =
            files::install(destination, &route.selection, &self.survey, route.needs, content_store, context.monitor)
                .map_err(|error| context.staging.with_recover_hint(error, state))?;
        describe(report, &places, installed);
        report.plan.warnings.extend(other_incoming_folders(content_store));
        context.finish(report, reached);
        Ok(Attempt::Done)
    }
}

impl<'a> TreeRestore<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree, survey: Survey::default(), has_salvaged: false, damage_met: Vec::new() }
    }

    /// What to stage of a set with these `items`. A chosen file may have its content there under an earlier name, so
    /// with `--path` the listings of all sets are asked.
    fn needs_by_hand(&self, context: &RestoreContext, items: &[TreeItem]) -> Result<Needs> {
        let paths = &context.plan_context.query.paths;
        let listings = &self.tree.listings;
        let mut digests: BTreeSet<Digest> = items.iter().map(|item| item.digest).collect();
        if !paths.is_empty() {
            for set in file_index::sets_of(context.history()) {
                digests.extend(file_index::tree_items(context.workspace, set)?.iter().map(|item| item.digest));
            }
        }
        let is_left_out = |entry: &Entry| !paths.is_empty() && !paths.iter().any(|path| entry.path.is_within(path));
        let sound = digests.into_iter().filter(|digest| listings.is_sound(*digest));
        let entries = sound.flat_map(|digest| match listings.open(digest) {
            Ok((_, entries)) => entries,
            Err(error) => Box::new(std::iter::once(Err(error))),
        });
        Needs::of(entries.filter(|entry| !entry.as_ref().is_ok_and(is_left_out)), context.monitor)
    }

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

/// Warns of the incoming folders beside ours. They are not deleted, since another restore may be filling them.
fn other_incoming_folders(content_store: &ContentStore) -> Vec<String> {
    let mut warnings = Vec::new();
    for ours in content_store.folders().skip(1) {
        for path in durable::list(durable::parent(ours)).unwrap_or_default() {
            if path.file_name().is_some_and(files::is_incoming_folder) {
                let folder = words::shell(&path);
                warnings.push(format!("another restore has left files. Unless it is to go on: rm -r {folder}"));
            }
        }
    }
    warnings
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
