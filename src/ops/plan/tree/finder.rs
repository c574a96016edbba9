//! Goes through the sets of a tree for the contents that a restore needs.

use std::collections::BTreeSet;

use crate::engine::files::{ContentSearch, Tree};
use crate::error::Result;
use crate::model::{History, MediumId, Monitor};
use crate::ops::Workspace;
use crate::ops::state::file_index::{self, Condition, Pick, TreeItem, sets_of};
use crate::planner::Plan;

pub struct Finder<'a> {
    pub workspace: &'a Workspace,
    pub files: &'a Tree,
    pub history: &'a History,
    pub without: &'a BTreeSet<MediumId>,
    pub monitor: &'a dyn Monitor,
}

impl Finder<'_> {
    /// Looks in the `items` that a plan takes, on the media that it loads.
    pub fn in_plan(&self, plan: &Plan, items: &[TreeItem], search: &mut ContentSearch) -> Result<Vec<Pick>> {
        let is_planned = |media: &[MediumId]| media.iter().all(|id| plan.media.contains(id));
        let mut picks = Vec::new();
        for tree in items.iter().rev() {
            self.monitor.check()?;
            let listings = &self.files.listings;
            picks.extend(file_index::picks(self.workspace, listings, tree, search, Condition::Sound, is_planned)?);
        }
        Ok(picks)
    }

    /// Looks in every set that can be loaded, the newest first.
    pub fn in_any_set(&self, search: &mut ContentSearch, condition: Condition) -> Result<Vec<Pick>> {
        let mut picks = Vec::new();
        // A set from before the tree had a content is not likely to hold it.
        let Some(earliest) = search.earliest_lacking() else { return Ok(picks) };
        let listings = &self.files.listings;
        let can_load = |media: &[MediumId]| media.iter().all(|id| self.can_load(*id));
        for set in sets_of(self.history).into_iter().rev() {
            if search.lacking == 0 {
                break;
            }
            if !self.workspace.catalog.volumes(set)?.iter().any(|(_, medium)| self.can_load(medium.id)) {
                continue;
            }
            for tree in file_index::tree_items(self.workspace, set)? {
                self.monitor.check()?;
                let has_condition = condition == Condition::Sound || self.has_damaged_bundles(&tree)?;
                if tree.generation >= earliest && has_condition && listings.is_sound(tree.digest) {
                    picks.extend(file_index::picks(self.workspace, listings, &tree, search, condition, can_load)?);
                }
            }
        }
        Ok(picks)
    }

    fn can_load(&self, id: MediumId) -> bool {
        !self.without.contains(&id) && self.history.media.get(&id).is_some_and(|medium| medium.is_readable())
    }

    fn has_damaged_bundles(&self, tree: &TreeItem) -> Result<bool> {
        let is_damaged = !self.workspace.catalog.damaged_ranges(&tree.item)?.is_empty();
        Ok(is_damaged && file_index::is_bundled(self.workspace, tree.item.set)?)
    }
}
