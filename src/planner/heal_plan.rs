//! The least to copy so that the latest point survives the loss of any one medium.
//!
//! For each medium that the point cannot do without, the planner gets a history in which all that lies elsewhere is
//! free. The plan then has steps only for what has to be copied. Damaged media can still be copied from, and are never
//! relied on.

use std::collections::{BTreeMap, BTreeSet};

use super::pricing::{Price, priced};
use super::{Request, Step, lineage, plan, plan_reach, risk};
use crate::model::{HeldBase, HeldRun, History, Holder, Medium, MediumId, Point, Range, SetId};

#[derive(Default)]
pub struct HealPlan {
    /// The point that is made safe.
    pub point: Option<Point>,
    pub steps: Vec<Step>,
    /// The media that the copies must not go to.
    pub at_risk: BTreeSet<MediumId>,
}

/// Plans one round of copying. Data that is only on damaged media takes two rounds, because its first sound copy is
/// then a single point of failure.
pub fn heal_plan(whole: &History, request: &Request) -> HealPlan {
    let goal = plan_reach(whole, request);
    let Some(point) = goal.point else { return HealPlan::default() };
    let request = Request {
        target: point,
        needs_open_log: request.needs_open_log && goal.is_whole && point == request.target,
        ..*request
    };
    let mut history = lineage::project(whole, point.stream).into_owned();
    let damaged_media = history.media_where(Medium::is_damaged);
    let sound = risk::without_damaged_files(&history).into_owned();
    let avoided = &damaged_media | request.without;
    let on_sound = Request { without: &avoided, ..request };
    // Each entry is a medium whose loss has to be survived. None asks only for a first sound copy.
    let losses: Vec<Option<MediumId>> = if plan_reach(&sound, &on_sound) == plan_reach(&history, &request) {
        risk::losses(&sound, &on_sound).iter().map(|loss| Some(loss.medium)).collect()
    } else {
        vec![None]
    };
    let mut steps: BTreeMap<SetId, Step> = BTreeMap::new();
    for lost in &losses {
        let price = |holder: &Holder| {
            if !request.can_read(&history, holder) {
                Price::Unavailable
            } else if holder.media.iter().any(|id| damaged_media.contains(id)) || holder.has_damaged_files {
                // The surcharge favours a sound copy, which is more likely to be read without an error.
                Price::Bytes(holder.bytes.saturating_add(holder.bytes / 8 + 1))
            } else if lost.is_some_and(|id| holder.media.contains(&id)) {
                Price::Bytes(holder.bytes)
            } else {
                Price::Free
            }
        };
        for step in plan(&priced(&history, price), &Request { without: &BTreeSet::new(), ..request }).steps {
            count_as_copied(&mut history, &step);
            let merged = steps.entry(step.set).or_insert_with(|| Step { set: step.set, ..Step::default() });
            merged.logs = Range::merge(merged.logs.drain(..).chain(step.logs));
            merged.bases.extend(step.bases);
            merged.bytes = merged.bytes.saturating_add(step.bytes);
        }
    }
    HealPlan {
        point: Some(point),
        steps: steps.into_values().collect(),
        at_risk: losses.into_iter().flatten().chain(damaged_media).collect(),
    }
}

/// The least to copy so that the holders which pass `is_there` reach `target` by themselves. Empty if no copy would get
/// them there.
pub fn complete(history: &History, target: Point, is_there: impl Fn(&Holder) -> bool) -> Vec<Step> {
    let no_media = BTreeSet::new();
    let request = Request::new(target, &[], &no_media);
    let price = |holder: &Holder| Price::of(holder, request.can_read(history, holder), &is_there);
    let plan = plan(&priced(history, price), &request);
    if plan.reached == Some(target) { plan.steps } else { Vec::new() }
}

/// Adds what a step copies to the history, as copies that need no medium, so that later plans do not copy it again.
pub(super) fn count_as_copied(history: &mut History, step: &Step) {
    let free = |holder: &Holder| Holder { origin: holder.order(), ..Holder::default() };
    history.bases.extend(step.bases.iter().map(|base| HeldBase { holder: free(&base.holder), ..base.clone() }));
    let mut copied = Vec::new();
    for run in history.runs.iter().filter(|run| run.holder.set == Some(step.set)) {
        for range in step.logs.iter().filter_map(|range| range.intersect(run.generations())) {
            let after = if run.is_cumulative { run.after } else { range.first - 1 };
            copied.push(HeldRun { after, last: range.last, holder: free(&run.holder), ..*run });
        }
    }
    history.runs.extend(copied);
}
