//! The restore of a tree: listings, then the contents that they call for, and only then the destination.

use std::path::PathBuf;

use super::env::StagedTree;
use super::{Attempt, Displaced, RestoreReport, Restored, Run};
use crate::engine::files::{self, Arrival, ContentStore, Destination, Selection, TREE, Tree};
use crate::error::{Code, Error, Kind, Result};
use crate::media::{FileSink, SetReader};
use crate::model::{EventKind, FilePath, MediumId, Point, Range, SetId, total, words};
use crate::ops::plan::complete_set;
use crate::ops::state::file_index::{Pick, TreeItem, Wanted};
use crate::planner::Plan;
use crate::sys::durable;

struct Landing<'a> {
    content_store: &'a mut ContentStore,
    /// In order.
    wanted: Vec<&'a Wanted>,
    open: Option<Arrival>,
}

impl FileSink for Landing<'_> {
    fn begin(&mut self, ordinal: u64) -> Result<()> {
        self.open = None;
        let found =
            self.wanted.binary_search_by_key(&ordinal, |file| file.ordinal).ok().map(|index| self.wanted[index]);
        let found = found.filter(|file| !self.content_store.has(file.digest));
        self.open = found.map(|file| self.content_store.begin(file.digest, &file.shape)).transpose()?;
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.open.iter_mut().try_for_each(|arrival| arrival.write(bytes))
    }

    fn end(&mut self) -> Result<()> {
        self.open.take().map_or(Ok(()), |arrival| self.content_store.end(arrival))
    }
}

impl Run<'_> {
    pub(super) fn restore_tree(
        &mut self,
        files: &Tree,
        plan: &Plan,
        reached: Point,
        report: &mut RestoreReport,
    ) -> Result<Attempt> {
        let Some(route) = self.plan_context.route.take() else {
            let items = self.plan_context.tree_items_of(plan)?;
            return Ok(self.fetch_listings(files, &items)?.map_or(Attempt::Wiser, Attempt::Trouble));
        };
        let into = self.staging.env.options.into.clone();
        let to = Destination { files, into: into.as_deref() };
        let places = self.check_tops(to, &route.selection)?;
        // With several tops there is no telling yet how much goes to which disk.
        let sizes = Vec::from_iter(
            places.first().filter(|_| places.len() == 1).map(|place| (place.clone(), route.needs.bytes)),
        );
        if let Some(trouble) = self.fetch_contents(route.picks, &plan.media, &sizes)? {
            return Ok(Attempt::Trouble(trouble));
        }
        self.begin_swap(plan, TREE)?;
        let content_store = self.plan_context.content_store.as_ref().ok_or_else(no_content_store)?;
        // Where a new file takes the place of an equal one, that is not kept.
        if self.staging.env.options.overwrite {
            durable::sync_file_system(content_store.folder())?;
        }
        let installed =
            files::install(to, &route.selection, route.needs, content_store, self.monitor).map_err(|error| {
                self.resumable(error, "Some files are in place, and what they displaced is kept as *.displaced-*.")
            })?;
        let describe = |(place, aside): (&PathBuf, &Option<PathBuf>)| Restored {
            database: TREE.to_owned(),
            path: place.to_string_lossy().into_owned(),
            displaced: aside
                .as_ref()
                .map(|path| Displaced { path: path.to_string_lossy().into_owned(), differs: None }),
            recovery: None,
            mounted: None,
            base: None,
        };
        report.restored = places.iter().zip(&installed.asides).map(describe).collect();
        if let Some(first) = installed.lost_metadata.files.first() {
            let count = words::count(installed.lost_metadata.count as usize, "file", "files");
            report
                .plan
                .warnings
                .push(format!("some metadata of {count} is lost, such as the {} of {}", first.reason, first.path));
        }
        report.files = Some(installed);
        self.finish(report, reached);
        Ok(Attempt::Done)
    }

    /// Returns where each top goes.
    fn check_tops(&self, to: Destination, selection: &Selection) -> Result<Vec<PathBuf>> {
        let state = durable::resolve(&self.workspace.config.state);
        let check = |top: &FilePath| {
            let place = to.path_of(top)?;
            if to.into.is_some() && place == durable::resolve(top.as_path()) {
                return Err(Error::failed(format!("--into would replace {top} itself"))
                    .hint("Choose another folder. To restore in place, leave out --into and add --overwrite."));
            }
            // In place, state and media are passed by as in a backup.
            if to.into.is_some() || self.staging.folder.starts_with(&place) && !self.staging.folder.starts_with(&state)
            {
                self.check_spares(&place)?;
            }
            self.check_overwrite(&place, to.is_occupied(top)?).map(|()| place)
        };
        selection.tops.iter().map(check).collect()
    }

    /// Stages all that one set has of the chosen paths.
    pub(super) fn stage_tree(&mut self, files: &Tree, set: SetId, order: &[MediumId]) -> Result<Option<Error>> {
        let items = self.workspace.tree_items(set)?;
        if let Some(trouble) = self.fetch_listings(files, &items)? {
            return Ok(Some(trouble));
        }
        let (paths, mut picks) = (&self.plan_context.query.paths, Vec::new());
        for tree in &items {
            let is_chosen = |path: &FilePath| paths.is_empty() || paths.iter().any(|chosen| path.is_within(chosen));
            picks.extend(self.workspace.picks(&files.listings, tree, |entry, _, _| is_chosen(&entry.path))?);
        }
        let trouble = self.fetch_contents(picks, order, &[])?;
        if trouble.as_ref().is_none_or(|error| error.kind == Kind::Damaged) {
            let (media, generation) = (
                self.plan_context.source_state.history.labels(order),
                items.iter().map(|tree| tree.generation).max().unwrap_or(0),
            );
            self.staging.env.trees.push(StagedTree { set, media, generation });
        }
        self.staging.save().map(|()| trouble)
    }

    fn fetch_listings(&mut self, files: &Tree, items: &[TreeItem]) -> Result<Option<Error>> {
        let mut reader = SetReader::new(self.store);
        for tree in items.iter().filter(|tree| !files.listings.is_sound(tree.digest)) {
            self.monitor.task(&format!("Reading the listing of set {}", tree.item.set), None);
            let set = self
                .workspace
                .on_media(&complete_set(self.workspace, &self.plan_context.source.name, tree.item.set)?.0)?;
            if let Err(error) = self.workspace.fetch_listing(&mut reader, &set, &files.listings, tree, self.monitor) {
                return self.record_trouble(&reader, &tree.item, error).map(Some);
            }
        }
        Ok(None)
    }

    /// Reads each medium once and forwards, past any damage. Returns the first trouble met.
    fn fetch_contents(
        &mut self,
        mut picks: Vec<Pick>,
        load_order: &[MediumId],
        to_install: &[(PathBuf, u64)],
    ) -> Result<Option<Error>> {
        let mut content_store = self.plan_context.content_store.take().ok_or_else(no_content_store)?;
        picks.iter_mut().for_each(|pick| pick.files.retain(|file| !content_store.has(file.digest)));
        picks.retain(|pick| !pick.files.is_empty());
        let turn = |pick: &Pick| load_order.iter().position(|id| Some(id) == pick.media.first());
        picks.sort_by_key(|pick| (turn(pick), pick.item.set, pick.item.position, pick.files[0].ordinal));
        let outcome = self
            .check_space(total(picks.iter().map(Pick::bytes)), to_install)
            .and_then(|()| self.staging.save())
            .and_then(|()| durable::create_folder(content_store.folder()))
            .and_then(|()| self.read_picks(&picks, &mut content_store));
        self.plan_context.content_store = Some(content_store);
        outcome
    }

    fn read_picks(&mut self, picks: &[Pick], content_store: &mut ContentStore) -> Result<Option<Error>> {
        let (mut reader, mut trouble) = (SetReader::new(self.store), None);
        let key = |pick: &Pick| (pick.item.set, pick.item.position, pick.media.first().copied());
        for batch in picks.chunk_by(|a, b| key(a) == key(b)) {
            let (item, label) =
                (&batch[0].item, self.plan_context.source_state.history.labels(&batch[0].media[..1]).concat());
            let set =
                self.workspace.on_media(&complete_set(self.workspace, &self.plan_context.source.name, item.set)?.0)?;
            self.monitor
                .task(&format!("Reading set {} from {label}", item.set), Some(total(batch.iter().map(Pick::bytes))));
            let wanted: Vec<_> =
                batch.iter().map(|pick| (pick.place, pick.files.iter().map(|file| file.ordinal).collect())).collect();
            let mut landing =
                Landing { content_store, wanted: batch.iter().flat_map(|pick| &pick.files).collect(), open: None };
            let damage = match reader.read_files(&set, item.position, &wanted, &mut landing, self.monitor) {
                Err(error) => return self.record_trouble(&reader, item, error).map(Some),
                Ok(damage) => damage.map_or("it is not what its listing says".to_owned(), |damage| damage.message),
            };
            drop(landing);
            let mut count = 0;
            for pick in batch {
                let missing: Vec<Range> = pick
                    .files
                    .iter()
                    .filter(|file| !content_store.has(file.digest))
                    .map(|file| Range::single(file.ordinal))
                    .collect();
                count += missing.len();
                if !missing.is_empty() {
                    self.workspace.catalog.add_damage(item, &Range::merge(missing), &pick.place.volumes(), false)?;
                }
            }
            if count > 0 {
                let message = format!(
                    "{} in set {} damaged: medium {label}: {damage}",
                    words::count(count, "file is", "files are"),
                    item.set
                );
                self.incident(EventKind::MediumDamaged, item.set, message.clone());
                trouble.get_or_insert(Error::damaged(message).code(Code::ReadVerifyFailure));
            }
        }
        Ok(trouble)
    }
}

fn no_content_store() -> Error {
    Error::failed("the restore has lost its staging folder")
}
