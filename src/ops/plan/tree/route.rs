//! Finds each file of a planned tree on a medium. A file that is damaged in the plan's sets may be sound in another.

use std::collections::BTreeSet;

use super::Finder;
use crate::catalog::Stored;
use crate::engine::files::{ContentSearch, Entry, Needs, Selection, Tree};
use crate::error::{Code, Error, Result};
use crate::model::{Digest, FileFindings, History, Monitor, Point, SetId, total};
use crate::ops::plan::PlanContext;
use crate::ops::state::clashes::RESTORE_APART;
use crate::ops::state::file_index::{self, Condition, Pick, TreeItem};
use crate::planner::{Plan, Step};

/// Where a restore of a tree finds each of its files.
pub struct Route {
    pub selection: Selection,
    pub needs: Needs,
    pub picks: Vec<Pick>,
    /// The files that cannot be had as they were at the target.
    pub lost: FileFindings,
    /// Those of them for which an earlier version is restored.
    pub stale: FileFindings,
    /// The files of the point reached whose contents are neither staged nor among the picks, sorted by path.
    pub lost_entries: Vec<Entry>,
    /// How many contents are in no pick. This includes the contents that a backup has reported as unreadable.
    pub unfound: usize,
    /// How many of those are not staged either.
    lacking: usize,
}

impl Route {
    /// Whether files are wanted, and none of them can be had.
    pub(super) fn is_empty_handed(&self) -> bool {
        self.lacking > 0 && self.lacking == self.needs.contents.len()
    }

    /// Takes out of a plan the sets and the media that give no file, unless they are staged already.
    pub(super) fn drop_idle_steps(&self, plan: &mut Plan) {
        for step in &mut plan.steps {
            let picks = || self.picks.iter().filter(|pick| pick.item.set == step.set);
            step.media.retain(|id| picks().any(|pick| pick.media.contains(id)));
        }
        plan.steps.retain(|step| !step.media.is_empty() || step.bytes == 0);
        plan.media.retain(|id| plan.steps.iter().any(|step| step.media.contains(id)));
    }

    /// Lists the files of `wanted` that this route does not give as they are there.
    fn name_lost_files(&mut self, wanted: &Selection) -> Result<()> {
        let digest_of = |entry: &Entry| entry.content.as_ref().map(|content| content.digest);
        for pair in wanted.beside(&self.selection)? {
            let (Some(wanted), given) = pair? else { continue };
            let is_lost = |entry: &Entry| {
                !entry.is_stand_in && self.lost_entries.binary_search_by(|lost| lost.path.cmp(&entry.path)).is_ok()
            };
            let given = given.filter(|given| given.content.is_some() && !is_lost(given));
            if wanted.content.is_none()
                || wanted.is_unread()
                || given.as_ref().and_then(digest_of) == digest_of(&wanted)
            {
                continue;
            }
            // A rename or a new owner is no change to the content, which is what has been lost.
            let changed = wanted.origins().into_iter().max().unwrap_or(wanted.changed);
            let Some(given) = given else {
                self.lost.add(&wanted.path, format!("missing: it changed in generation {changed}"));
                continue;
            };
            let reason = format!("stale: it changed in generation {changed}, and is restored as of {}", given.changed);
            self.lost.add(&wanted.path, &reason);
            self.stale.add(&wanted.path, reason);
        }
        Ok(())
    }

    pub fn files_from(&self, set: SetId) -> u64 {
        let wanted = || self.picks.iter().filter(|pick| pick.item.set == set).flat_map(|pick| &pick.wanted);
        let in_chunks: BTreeSet<_> =
            wanted().filter(|wanted| wanted.chunk.is_some()).map(|wanted| wanted.content).collect();
        (wanted().filter(|wanted| wanted.chunk.is_none()).count() + in_chunks.len()) as u64
    }
}

impl PlanContext<'_> {
    /// The items of the tree that the plan takes, oldest first.
    pub fn tree_items_of(&self, plan: &Plan) -> Result<Vec<TreeItem>> {
        let mut items = Vec::new();
        for step in &plan.steps {
            let is_taken = |tree: &TreeItem| match tree.item.what {
                Stored::Base(_) => step.bases.iter().any(|base| base.ready == tree.generation),
                Stored::Log(_) | Stored::Piece(..) => step.logs.iter().any(|range| range.contains(tree.generation)),
            };
            items.extend(file_index::tree_items(self.workspace, step.set)?.into_iter().filter(is_taken));
        }
        items.sort_by_key(|tree| tree.generation);
        Ok(items)
    }

    /// The listings that make up the tree at `reached`, given the items that the plan takes.
    ///
    /// Changes also lead on from a later point than their parent, but only within one history. The listings that they
    /// were really made from cannot be of another, so those are used where the state folder has them.
    fn listings_for(&self, files: &Tree, items: &[TreeItem], reached: Point) -> Result<Vec<Digest>> {
        let planned: Vec<Digest> = items.iter().map(|tree| tree.digest).collect();
        let is_lineage = files.listings.is_lineage(&planned)?;
        if is_lineage && self.query.paths.is_empty() {
            return Ok(planned);
        }
        if let Some(lineage) = self.lineage(files, reached)? {
            return Ok(lineage);
        }
        if is_lineage || !self.workspace.catalog.has_clash(reached.stream)? {
            return Ok(planned);
        }
        let name = &self.source.name;
        let finding = format!(
            "generation {} of `{name}` may not fit the sets before it, since numbers were given out twice",
            reached.number
        );
        Err(Error::failed(finding).code(Code::BrokenSequence).hint(RESTORE_APART))
    }

    pub(super) fn has_listings_of(&self, files: &Tree, plan: &Plan) -> Result<bool> {
        Ok(self.tree_items_of(plan)?.iter().all(|tree| files.listings.is_sound(tree.digest)))
    }

    /// What a plan with a whole chain restores. None while one of its listings is only on its medium.
    pub(super) fn select_planned(&self, files: &Tree, plan: &Plan) -> Result<Option<Selection>> {
        let Some(reached) = plan.reached else { return Ok(None) };
        if !self.has_listings_of(files, plan)? {
            return Ok(None);
        }
        let chain = self.listings_for(files, &self.tree_items_of(plan)?, reached)?;
        Selection::new(&files.listings, chain, &self.query.paths).map(Some)
    }

    /// Adds to `plan` the sets that it has to turn to, and how many files it cannot have as they were at the target.
    pub(super) fn find_route(
        &mut self,
        files: &Tree,
        history: &History,
        plan: &mut Plan,
        selection: Selection,
        monitor: &dyn Monitor,
    ) -> Result<Route> {
        monitor.task("Reading listings", None);
        let mut route = self.locate(files, history, plan, selection.clone(), monitor)?;
        let mut wanted = selection;
        if self.offers_partial_tree && !route.lost_entries.is_empty() {
            let listings = self.listings_by_number()?;
            let finder = Finder { workspace: self.workspace, files, history, without: &self.without, monitor };
            let stand_ins = finder.stand_ins(&route.lost_entries, &listings, self.content_store.as_mut())?;
            if !stand_ins.is_empty() {
                let Route { selection, lost_entries, .. } = route;
                route =
                    Route { lost_entries, ..self.locate(files, history, plan, selection.with(stand_ins), monitor)? };
            }
        }
        let stops_short = self.offers_partial_tree && plan.reached != Some(plan.target);
        if stops_short && let Some(chain) = self.lineage(files, plan.target)? {
            wanted = Selection::new(&files.listings, chain, &self.query.paths)?;
        }
        if stops_short || !route.lost_entries.is_empty() {
            route.name_lost_files(&wanted)?;
        }
        add_dependencies(plan, &route.picks, &route.needs);
        plan.shortfall.lost_files = route.lost.count;
        Ok(route)
    }

    /// Looks for the contents of the selection in the plan's sets, then in all others, and then in staging.
    fn locate(
        &mut self,
        files: &Tree,
        history: &History,
        plan: &Plan,
        selection: Selection,
        monitor: &dyn Monitor,
    ) -> Result<Route> {
        let (mut needs, absent) = selection.needs(monitor)?;
        self.check_present(&absent, plan.reached.unwrap_or(plan.target))?;
        let finder = Finder { workspace: self.workspace, files, history, without: &self.without, monitor };
        let mut search = ContentSearch::new(&mut needs);
        let mut picks = finder.in_plan(plan, &self.tree_items_of(plan)?, &mut search)?;
        picks.extend(finder.in_any_set(&mut search, Condition::Sound)?);
        let unfound = search.lacking;
        if let Some(content_store) = &mut self.content_store {
            content_store.adopt(search.needs, monitor)?;
            search.credit(content_store);
        }
        for pick in &mut picks {
            pick.wanted.retain(|wanted| search.is_of_use(wanted));
        }
        picks.retain(|pick| !pick.wanted.is_empty());
        let lost_entries = lost_entries(&selection, &search)?;
        let lacking = search.lacking;
        Ok(Route {
            selection,
            needs,
            picks,
            lost: Default::default(),
            stale: Default::default(),
            lost_entries,
            unfound,
            lacking,
        })
    }
}

/// The files whose contents the search lacks, but for those that a backup has reported as unreadable.
fn lost_entries(selection: &Selection, search: &ContentSearch) -> Result<Vec<Entry>> {
    let mut lost = Vec::new();
    for entry in selection.chosen()?.take_while(|_| search.lacking > 0) {
        let entry = entry?;
        if entry.content.as_ref().is_some_and(|content| search.lacks(content.digest)) && !entry.is_unread() {
            lost.push(entry);
        }
    }
    Ok(lost)
}

/// Adds to the plan the sets and the media that these picks come from, where it lacks them.
fn add_dependencies(plan: &mut Plan, picks: &[Pick], needs: &Needs) {
    for picks in picks.chunk_by(|a, b| a.item.set == b.item.set) {
        let set = picks[0].item.set;
        let index = match plan.steps.iter().position(|step| step.set == set) {
            Some(index) => index,
            None => {
                let bytes = total(picks.iter().map(|pick| pick.bytes(needs))).max(1);
                plan.steps.push(Step { set, bytes, ..Step::default() });
                plan.steps.len() - 1
            }
        };
        for id in picks.iter().flat_map(|pick| &pick.media) {
            for media in [&mut plan.steps[index].media, &mut plan.media] {
                if !media.contains(id) {
                    media.push(*id);
                }
            }
        }
    }
}
