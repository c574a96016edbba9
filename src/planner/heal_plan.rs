//! The least to copy so that any one medium may die.
//!
//! For each medium that must not, the planner gets a history in which all that lies elsewhere is free. Its plan then has
//! steps only for what has to be copied. Damaged media can still be copied from, and are never relied on.

use std::collections::{BTreeMap, BTreeSet};

use super::pricing::{Price, priced};
use super::{Request, Step, lineage, plan, risk, standing};
use crate::model::{HeldBase, HeldRun, History, Holder, Medium, MediumId, Point, Range, SetId};

#[derive(Default)]
pub struct HealPlan {
    /// The point that is made safe.
    pub point: Option<Point>,
    pub steps: Vec<Step>,
    /// The copies must not go to these.
    pub at_risk: BTreeSet<MediumId>,
}

/// What is only on damaged media takes two rounds: its first sound copy is then a single point of failure.
pub fn heal_plan(whole: &History, request: &Request) -> HealPlan {
    let goal = standing(whole, request);
    let Some(point) = goal.point else { return HealPlan::default() };
    let request = Request {
        target: point,
        needs_open_log: request.needs_open_log && goal.is_whole && point == request.target,
        ..*request
    };
    let mut history = lineage::project(whole, point.stream).into_owned();
    let weak = history.media_where(Medium::is_damaged);
    let (sound, avoided) = (risk::without_damaged_files(&history).into_owned(), &weak | request.without);
    let on_sound = Request { without: &avoided, ..request };
    let deaths: Vec<Option<MediumId>> = match standing(&sound, &on_sound) == standing(&history, &request) {
        true => risk::losses(&sound, &on_sound).iter().map(|loss| Some(loss.medium)).collect(),
        false => vec![None],
    };
    let mut steps: BTreeMap<SetId, Step> = BTreeMap::new();
    for dead in &deaths {
        let price = |holder: &Holder| match holder.media.iter().any(|id| weak.contains(id)) || holder.has_damaged_files
        {
            _ if !request.can_read(&history, holder) => Price::NotToBeHad,
            // A sound copy is the likelier to be read through.
            true => Price::Bytes(holder.bytes.saturating_add(holder.bytes / 8 + 1)),
            false if dead.is_some_and(|id| holder.media.contains(&id)) => Price::Bytes(holder.bytes),
            false => Price::Free,
        };
        for step in plan(&priced(&history, price), &Request { without: &BTreeSet::new(), ..request }).steps {
            count_as_copied(&mut history, &step);
            let all = steps.entry(step.set).or_insert_with(|| Step { set: step.set, ..Step::default() });
            all.logs = Range::merge(all.logs.drain(..).chain(step.logs));
            all.bases.extend(step.bases);
            all.bytes = all.bytes.saturating_add(step.bytes);
        }
    }
    HealPlan {
        point: Some(point),
        steps: steps.into_values().collect(),
        at_risk: deaths.into_iter().flatten().chain(weak).collect(),
    }
}

/// The least that has to join the holders which pass `is_there`, so that they reach `target` by themselves.
pub fn complete(history: &History, target: Point, is_there: impl Fn(&Holder) -> bool) -> Vec<Step> {
    let none = BTreeSet::new();
    let request = Request::new(target, &[], &none);
    let price = |holder: &Holder| match request.can_read(history, holder) {
        false => Price::NotToBeHad,
        true if is_there(holder) => Price::Free,
        true => Price::Bytes(holder.bytes),
    };
    let plan = plan(&priced(history, price), &request);
    if plan.reached == Some(target) { plan.steps } else { Vec::new() }
}

pub(super) fn count_as_copied(history: &mut History, step: &Step) {
    let free = |holder: &Holder| Holder { origin: holder.order(), ..Holder::default() };
    history.bases.extend(step.bases.iter().map(|base| HeldBase { holder: free(&base.holder), ..base.clone() }));
    let own = history.runs.iter().filter(|run| run.holder.set == Some(step.set));
    let copied = own.flat_map(|run| {
        let taken = step.logs.iter().filter_map(|range| range.intersect(run.generations()));
        taken.map(|range| HeldRun {
            after: if run.leap { run.after } else { range.first - 1 },
            last: range.last,
            holder: free(&run.holder),
            ..*run
        })
    });
    let copied: Vec<HeldRun> = copied.collect();
    history.runs.extend(copied);
}
