//! What differs between a restore of databases and one of a tree.

use super::context::RestoreContext;
use super::report::RestoreReport;
use super::trouble::Trouble;
use crate::catalog::StoredItem;
use crate::error::Result;
use crate::model::{History, MediumId, Point, SetId};
use crate::planner::Plan;

pub trait Restorer {
    /// Stages one set of a restore that goes set by set. Returns the first trouble met, if any.
    fn stage_set(&mut self, context: &mut RestoreContext, chosen: ChosenSet) -> Result<Option<Trouble>>;

    /// Reads what may still be had of data that the last plan counts as lost. Returns whether to plan again.
    fn salvage(&mut self, _context: &mut RestoreContext, _history: &History) -> Result<bool> {
        Ok(false)
    }

    /// Carries out a plan that gets as far as `reached`, and fills in the report if that succeeds.
    fn attempt(
        &mut self,
        context: &mut RestoreContext,
        plan: &Plan,
        reached: Point,
        report: &mut RestoreReport,
    ) -> Result<Attempt>;
}

/// A set that the operator has named with `--set`.
pub struct ChosenSet {
    pub set: SetId,
    /// The items of the set that belong to this restore.
    pub items: Vec<StoredItem>,
    pub load_order: Vec<MediumId>,
}

/// How the attempt to carry out one plan has ended.
pub enum Attempt {
    Done,
    /// Listings have been fetched, which the next plan needs to find the files.
    ListingsFetched,
    Trouble(Trouble),
}
