//! Finds each file of a planned tree on a medium. A file that is damaged in the plan's sets may be sound in another.

use std::collections::BTreeSet;

use super::PlanContext;
use super::finder::Finder;
use crate::catalog::Stored;
use crate::engine::files::{ContentSearch, Entry, Needs, Selection, Tree};
use crate::error::{Code, Error, Result};
use crate::model::{Digest, FileFindings, History, Monitor, Point, SetId, total};
use crate::ops::state::clashes::RESTORE_APART;
use crate::ops::state::file_index::{self, Condition, Pick, TreeItem};
use crate::planner::{Plan, Step};

/// Where a restore of a tree finds each of its files.
pub struct Route {
    pub selection: Selection,
    pub needs: Needs,
    pub picks: Vec<Pick>,
    /// Files that are neither staged nor among the picks.
    pub lost: FileFindings,
    pub lost_entries: Vec<Entry>,
    /// How many contents are in no pick. This includes the contents that a backup has reported as unreadable.
    pub unfound: usize,
}

impl Route {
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

    /// Adds to `plan` the sets that it has to turn to, and how many files it cannot have at all.
    pub(super) fn find_route(
        &mut self,
        files: &Tree,
        history: &History,
        plan: &mut Plan,
        monitor: &dyn Monitor,
    ) -> Result<Option<Route>> {
        let items = self.tree_items_of(plan)?;
        let Some(reached) = plan.reached else { return Ok(None) };
        if !items.iter().all(|tree| files.listings.is_sound(tree.digest)) {
            return Ok(None);
        }
        monitor.task("Reading listings", None);
        let chain = self.listings_for(files, &items, reached)?;
        let selection = Selection::new(&files.listings, chain, &self.query.paths)?;
        let (mut needs, absent) = selection.needs(monitor)?;
        self.check_present(&absent, reached)?;

        let finder = Finder { workspace: self.workspace, files, history, without: &self.without, monitor };
        let mut search = ContentSearch::new(&mut needs);
        let mut picks = finder.in_plan(plan, &items, &mut search)?;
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
        add_dependencies(plan, &picks, &needs);

        let mut lost = FileFindings::default();
        for entry in &lost_entries {
            lost.add(&entry.path, format!("as of generation {}", entry.changed));
        }
        plan.shortfall.lost_files = lost.count;
        Ok(Some(Route { selection, needs, picks, lost, lost_entries, unfound }))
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
