//! What a plan for a tree adds to the planner's chain: where each file comes from, and what can be had beyond a gap.

mod finder;
mod gaps;
mod lineage;
mod paths;
mod route;
mod stand_ins;

pub use finder::Finder;
pub use gaps::Bridge;
pub use route::Route;

use super::PlanContext;
use crate::engine::files::Tree;
use crate::error::Result;
use crate::model::{History, Monitor};
use crate::planner::{Plan, Status};

impl PlanContext<'_> {
    /// Turns the planner's plan for the whole `chain` into the one to carry out, and finds its route.
    pub(super) fn plan_tree(
        &mut self,
        files: &Tree,
        history: &History,
        chain: Plan,
        monitor: &dyn Monitor,
    ) -> Result<Plan> {
        // The route of an earlier answer may be large.
        self.route = None;
        self.bridge = None;
        let for_paths = self.plan_for_paths(files, history, monitor)?;
        let best = for_paths.as_ref().unwrap_or(&chain);
        if self.offers_partial_tree
            && best.status() != Status::Complete
            && let Some(plan) = self.plan_across_gaps(files, history, &chain, best.reached, monitor)?
        {
            return Ok(plan);
        }
        let mut plan = for_paths.unwrap_or(chain);
        if let Some(selection) = self.select_planned(files, &plan)? {
            self.route = Some(self.find_route(files, history, &mut plan, selection, monitor)?);
        }
        Ok(plan)
    }
}
