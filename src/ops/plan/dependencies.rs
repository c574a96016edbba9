//! A set of a tree may lack files that another has, because they were unreadable or are damaged. The planner thinks in
//! generations and cannot see that, so whatever judges a medium or a set to be spare asks here too.

use std::collections::BTreeSet;

use super::{PlanContext, Query};
use crate::config::Source;
use crate::error::Result;
use crate::model::{History, MediumId, Point, SetId, Silent, Target};
use crate::ops::Workspace;
use crate::planner::{self, Plan, Request, Step};

pub struct SetDependencies<'a> {
    workspace: &'a Workspace,
    source: Source,
    history: &'a History,
    /// The sets that depend on other sets for some of their files.
    pub dependent_sets: BTreeSet<SetId>,
}

/// A plan, with the sets that it has to turn to for single files.
pub struct Traced {
    pub plan: Plan,
    /// How many files the plan cannot restore. None if that is unknown because a listing is missing.
    pub missing: Option<usize>,
}

impl Traced {
    pub fn dependencies(&self) -> impl Iterator<Item = &Step> {
        self.plan.steps.iter().filter(|step| step.is_dependency())
    }
}

impl<'a> SetDependencies<'a> {
    /// None if no set depends on another, which is always so for databases.
    pub fn of(workspace: &'a Workspace, source: &str, history: &'a History) -> Result<Option<Self>> {
        let dependent_sets = workspace.catalog.dependent_sets(source)?;
        if dependent_sets.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self { workspace, source: workspace.source(source)?, history, dependent_sets }))
    }

    /// Plans a restore to `point` without the medium `dead`. Listings are read only if the plan has a dependent set.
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
        let (_, routed) = plan_context.answer(|_| {}, &Silent)?;
        Ok(Traced { plan: routed.unwrap_or(plan), missing: plan_context.route.map(|route| route.unfound) })
    }

    /// The media without which a restore would still reach `point`, but with fewer files; each with how many fewer.
    pub fn vital_media(&self, point: Point, now: &Traced) -> Result<Vec<(MediumId, usize)>> {
        let mut vital = Vec::new();
        for &medium in &now.plan.media {
            let without = self.trace(point, Some(medium))?;
            let Some((missing_without, missing_now)) = without.missing.zip(now.missing) else { continue };
            let more_missing = missing_without.saturating_sub(missing_now);
            if more_missing > 0 && without.plan.reached == now.plan.reached {
                vital.push((medium, more_missing));
            }
        }
        Ok(vital)
    }

    /// The sets that give `point` its files, now and if the medium of a dependency should die. None if that is
    /// unknown because a listing is missing.
    pub fn sets_for(&self, point: Point) -> Result<Option<BTreeSet<SetId>>> {
        let now = self.trace(point, None)?;
        let mut sets: BTreeSet<SetId> = now.plan.steps.iter().map(|step| step.set).collect();
        for medium in now.dependencies().flat_map(|step| &step.media) {
            sets.extend(self.trace(point, Some(*medium))?.dependencies().map(|step| step.set));
        }
        Ok(now.missing.map(|_| sets))
    }
}

/// Whether a restore to `point` would lack files without this medium, although it gets as far.
pub fn supplies_files_to(
    workspace: &Workspace,
    medium: MediumId,
    source: &str,
    point: Point,
    history: &History,
) -> Result<bool> {
    let Some(dependencies) = SetDependencies::of(workspace, source, history)? else { return Ok(false) };
    let now = dependencies.trace(point, None)?;
    let without = dependencies.trace(point, Some(medium))?;
    Ok(without.missing.is_none_or(|missing| missing > now.missing.unwrap_or(0)))
}
