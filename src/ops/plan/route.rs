//! Finds each file of a planned tree on a medium. A file that is damaged in the plan's sets may be sound in another.

use std::collections::HashSet;

use super::PlanContext;
use crate::catalog::Stored;
use crate::engine::files::{Entry, Needs, Selection, Shape, Tree};
use crate::error::{Code, Error, Result};
use crate::model::{Digest, FileFindings, History, MediumId, Monitor, Point, SetId, total};
use crate::ops::state::clashes::RESTORE_APART;
use crate::ops::state::file_index::{self, Pick, TreeItem, sets_of};
use crate::planner::{Plan, Request, Step};

/// Where a restore of a tree finds each of its files.
pub struct Route {
    pub selection: Selection,
    pub needs: Needs,
    pub picks: Vec<Pick>,
    /// Files that are neither staged nor among the picks.
    pub lost: FileFindings,
    /// How many contents are in no pick. This includes the contents that a backup has reported as unreadable.
    pub unfound: usize,
}

impl Route {
    pub fn files_from(&self, set: SetId) -> u64 {
        self.picks.iter().filter(|pick| pick.item.set == set).map(|pick| pick.files.len() as u64).sum()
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

    /// Adds to `plan` the sets that it has to turn to, and how many files it cannot have at all.
    pub(super) fn find_route(
        &mut self,
        files: &Tree,
        history: &History,
        plan: &mut Plan,
        monitor: &dyn Monitor,
    ) -> Result<Option<Route>> {
        let items = self.tree_items_of(plan)?;
        let listings = &files.listings;
        let Some(reached) = plan.reached else { return Ok(None) };
        if !items.iter().all(|tree| listings.is_sound(tree.digest)) {
            return Ok(None);
        }
        monitor.task("Reading listings", None);
        let chain = self.listings_for(files, &items, reached)?;
        let selection = Selection::new(listings, chain, &self.query.paths)?;
        let needs = selection.needs(monitor)?;
        self.check_present(&needs, reached)?;

        let mut unfound: HashSet<Digest> = needs.contents.keys().copied().collect();
        let mut picks = Vec::new();
        for tree in items.iter().rev() {
            let is_planned = |media: &[MediumId]| media.iter().all(|id| plan.media.contains(id));
            picks.extend(file_index::picks(self.workspace, listings, tree, |_, digest, media| {
                is_planned(media) && unfound.remove(&digest)
            })?);
        }
        // A set from before a file was changed cannot have its content.
        let earliest = unfound.iter().map(|digest| needs.contents[digest].changed).min().unwrap_or(u64::MAX);
        let request = Request::new(reached, &[], &self.without);
        let can_load = |media: &[MediumId]| media.iter().all(|id| request.can_load(history, id));
        for set in sets_of(history).into_iter().rev() {
            if unfound.is_empty() {
                break;
            }
            let is_at_hand = self.workspace.catalog.volumes(set)?.iter().any(|(_, medium)| can_load(&[medium.id]));
            let trees = file_index::tree_items(self.workspace, set)?;
            for tree in trees.iter().filter(|tree| is_at_hand && tree.generation >= earliest) {
                monitor.check()?;
                if listings.is_sound(tree.digest) {
                    let takes = |_: &Entry, digest, media: &[MediumId]| can_load(media) && unfound.remove(&digest);
                    let extra_picks = file_index::picks(self.workspace, listings, tree, takes)?;
                    add_dependency(plan, set, &extra_picks);
                    picks.extend(extra_picks);
                }
            }
        }

        let lost = self.lost_files(&selection, &unfound)?;
        plan.shortfall.lost_files = lost.count;
        Ok(Some(Route { selection, needs, picks, lost, unfound: unfound.len() }))
    }

    /// The files whose contents are `unfound` on the media and not staged either. On the way, the content store adopts
    /// the contents that an earlier run has left in it.
    fn lost_files(&mut self, selection: &Selection, unfound: &HashSet<Digest>) -> Result<FileFindings> {
        let mut lost = FileFindings::default();
        let has_leftovers = self.content_store.as_ref().is_some_and(|content_store| content_store.has_leftovers());
        for entry in selection.entries()?.take_while(|_| has_leftovers || !unfound.is_empty()) {
            let entry = entry?;
            let Some(content) = &entry.content else { continue };
            let mut is_staged = false;
            if let Some(content_store) = &mut self.content_store {
                content_store.adopt(content.digest, &Shape::new(entry.status.size, content.extents.clone()))?;
                is_staged = content_store.has(content.digest);
            }
            if unfound.contains(&content.digest) && !is_staged && !entry.is_unread() {
                lost.add(&entry.path, format!("as of generation {}", entry.changed));
            }
        }
        Ok(lost)
    }
}

/// Adds to the plan the set and the media that these picks come from.
fn add_dependency(plan: &mut Plan, set: SetId, picks: &[Pick]) {
    if picks.is_empty() {
        return;
    }
    let index = match plan.steps.iter().position(|step| step.set == set) {
        Some(index) => index,
        None => {
            plan.steps.push(Step { set, bytes: total(picks.iter().map(Pick::bytes)).max(1), ..Step::default() });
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
