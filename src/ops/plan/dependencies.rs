//! A set of a tree may lack files that another has, because they were unreadable or are damaged. The planner thinks in
//! generations and cannot see that, so whatever judges a medium or a set to be spare asks here too.

use std::collections::BTreeSet;

use super::{PlanContext, Query};
use crate::config::Source;
use crate::error::Result;
use crate::model::{History, MediumId, Point, SetId, Silent, Target};
use crate::ops::Workspace;
use crate::planner;
use crate::planner::{Plan, Request};

pub struct SetDependencies<'a> {
    workspace: &'a Workspace,
    source: Source,
    history: &'a History,
    pub dependent_sets: BTreeSet<SetId>,
}

/// A plan, with the sets that it has to turn to for single files.
pub struct Traced {
    pub plan: Plan,
    /// How many files it cannot have. None if a listing is missing, and there is no telling.
    pub missing: Option<usize>,
}

impl Traced {
    pub fn dependencies(&self) -> impl Iterator<Item = &planner::Step> {
        self.plan.steps.iter().filter(|step| step.is_dependency())
    }
}

impl<'a> SetDependencies<'a> {
    /// None if no set borrows, as none of a database does.
    pub fn of(workspace: &'a Workspace, source: &str, history: &'a History) -> Result<Option<Self>> {
        let dependent_sets = workspace.catalog.dependent_sets(source)?;
        if dependent_sets.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self { workspace, source: workspace.source(source)?, history, dependent_sets }))
    }

    /// Listings are read only if the plan has a set that borrows.
    pub fn trace(&self, point: Point, dead: Option<MediumId>) -> Result<Traced> {
        let plan = planner::plan(self.history, &Request::new(point, &[], &BTreeSet::from_iter(dead)));
        if plan.steps.iter().all(|step| !self.dependent_sets.contains(&step.set)) {
            return Ok(Traced { plan, missing: Some(0) });
        }
        let query = Query {
            target: Target::Generation(point.number),
            without: self.history.labels(dead.as_slice()),
            ..Query::default()
        };
        let engine = self.workspace.engine(&self.source);
        let mut plan_context = PlanContext::new(self.workspace, &self.source, &engine, &query, false)?;
        let routed = plan_context.answer(|_| {}, &Silent)?.1;
        Ok(Traced { plan: routed.unwrap_or(plan), missing: plan_context.route.map(|route| route.unfound) })
    }

    /// The media without which a restore would still reach `point`, but with fewer files; each with how many fewer.
    pub fn vital_media(&self, point: Point, now: &Traced) -> Result<Vec<(MediumId, usize)>> {
        let cost = |medium: &MediumId| {
            let left = self.trace(point, Some(*medium))?;
            let more = left.missing.zip(now.missing).map(|(left, now)| left.saturating_sub(now));
            Ok(more.filter(|more| *more > 0 && left.plan.reached == now.plan.reached).map(|more| (*medium, more)))
        };
        now.plan.media.iter().map(cost).filter_map(Result::transpose).collect()
    }

    /// The sets that give `point` its files, now and if a lender should die. None if there is no telling.
    pub fn sets_for(&self, point: Point) -> Result<Option<BTreeSet<SetId>>> {
        let now = self.trace(point, None)?;
        let mut sets: BTreeSet<SetId> = now.plan.steps.iter().map(|step| step.set).collect();
        for medium in now.dependencies().flat_map(|step| &step.media) {
            sets.extend(self.trace(point, Some(*medium))?.dependencies().map(|step| step.set));
        }
        Ok(now.missing.map(|_| sets))
    }
}

impl Workspace {
    /// Whether a restore to `point` would lack files without this medium, although it gets as far.
    pub fn supplies_files_to(&self, medium: MediumId, source: &str, point: Point, history: &History) -> Result<bool> {
        let Some(dependencies) = SetDependencies::of(self, source, history)? else { return Ok(false) };
        let [now, left] = [dependencies.trace(point, None)?, dependencies.trace(point, Some(medium))?];
        Ok(left.missing.is_none() || left.missing > now.missing.or(Some(0)))
    }
}
