//! Turns the route that the search has chosen into the steps of a plan.

use std::collections::{BTreeMap, BTreeSet};

use super::search::{self, Route};
use super::{Plan, Step};
use crate::model::{Holder, MediumId, Range, SetId};

/// Groups the chosen bases and logs by set, in an order that loads each medium once.
pub(super) fn arrange(plan: &mut Plan, route: Route) {
    let mut steps: BTreeMap<SetId, Step> = BTreeMap::new();
    let mut holders: Vec<&Holder> = Vec::new();
    for base in route.bases {
        if let Some(step) = add_to_step(&mut steps, &base.holder, base.holder.bytes) {
            step.bases.push(base.clone());
            holders.push(&base.holder);
        }
    }
    for (run, range) in route.logs {
        match add_to_step(&mut steps, &run.holder, search::share(run, range)) {
            Some(step) => {
                step.logs.push(range);
                holders.push(&run.holder);
            }
            None => plan.live_logs.push(range),
        }
    }
    plan.live_logs = Range::merge(plan.live_logs.drain(..));
    plan.media = load_order(holders);
    let positions: BTreeMap<MediumId, usize> = plan.media.iter().copied().zip(0..).collect();
    plan.steps = steps.into_values().collect();
    for step in &mut plan.steps {
        step.bases.sort_by(|a, b| a.database.cmp(&b.database));
        step.logs = Range::merge(step.logs.drain(..));
        step.media.sort_by_key(|id| positions.get(id));
        step.media.dedup();
    }
    plan.steps.sort_by_key(|step| (step.media.first().and_then(|id| positions.get(id)), step.set));
}

/// Adds a holder's media, and `bytes`, to the step of its set and returns that step. None if the holder is in no set.
fn add_to_step<'a>(steps: &'a mut BTreeMap<SetId, Step>, holder: &Holder, bytes: u64) -> Option<&'a mut Step> {
    let set = holder.set?;
    let step = steps.entry(set).or_insert_with(|| Step { set, ..Step::default() });
    step.media.extend(&holder.media);
    step.bytes = step.bytes.saturating_add(bytes);
    Some(step)
}

/// The media of the oldest set come first. But if a needed item continues on another medium, that one follows at once.
fn load_order(mut holders: Vec<&Holder>) -> Vec<MediumId> {
    holders.sort_by_key(|holder| (holder.set, holder.volume));
    let links = || holders.iter().flat_map(|holder| holder.media.windows(2));
    let next: BTreeMap<MediumId, MediumId> = links().map(|pair| (pair[0], pair[1])).collect();
    let continuations: BTreeSet<MediumId> = links().map(|pair| pair[1]).collect();
    let all = || holders.iter().flat_map(|holder| &holder.media);
    let mut order = Vec::new();
    let mut seen = BTreeSet::new();
    // The second pass over all media picks up those that no chain from a first medium leads to.
    for start in all().filter(|id| !continuations.contains(id)).chain(all()) {
        for id in std::iter::successors(Some(*start), |id| next.get(id).copied()) {
            if !seen.insert(id) {
                break;
            }
            order.push(id);
        }
    }
    order
}
