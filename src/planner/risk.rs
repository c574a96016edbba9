//! What the loss of media would do to a restore: the same plan again, without them.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::{PlanReach, Request, plan, plan_reach};
use crate::model::{History, MediumId};

/// The tolerance is not counted beyond this many lost media.
const MOST_DEATHS: usize = 4;
/// How much work the search for the tolerance may do, in holders looked at.
const BUDGET: usize = 2_000_000;

/// A medium whose loss would cut a restore short.
pub struct Loss {
    pub medium: MediumId,
    /// How far a restore would get without it.
    pub left: PlanReach,
}

/// How many media can be lost, whichever they are, without cutting a restore short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tolerance {
    pub deaths: usize,
    /// If false, the real tolerance may be higher.
    pub is_exact: bool,
}

/// The history to judge risks by. A tree with damaged files is left out, unless the restore gets less far without it.
pub fn dependable<'a>(history: &'a History, request: &Request) -> Cow<'a, History> {
    match without_damaged_files(history) {
        Cow::Owned(strict) if plan_reach(&strict, request) == plan_reach(history, request) => Cow::Owned(strict),
        _ => Cow::Borrowed(history),
    }
}

/// The history in which a tree that has damaged files counts as unreadable. Usually that changes nothing.
pub fn without_damaged_files(history: &History) -> Cow<'_, History> {
    if !history.holders().any(|holder| holder.has_damaged_files) {
        return Cow::Borrowed(history);
    }
    let mut strict = history.clone();
    for holder in strict.holders_mut() {
        holder.damaged |= holder.has_damaged_files;
    }
    Cow::Owned(strict)
}

/// The media that a request does without, and `dead` as well.
fn without_also(request: &Request, dead: impl IntoIterator<Item = MediumId>) -> BTreeSet<MediumId> {
    request.without.iter().copied().chain(dead).collect()
}

/// The media among `suspects` whose loss alone would cut the restore short.
pub fn losses_among(history: &History, request: &Request, suspects: &[MediumId]) -> Vec<Loss> {
    let now = plan_reach(history, request);
    let loss = |medium: &MediumId| Loss {
        medium: *medium,
        left: plan_reach(history, &Request { without: &without_also(request, [*medium]), ..*request }),
    };
    suspects.iter().map(loss).filter(|loss| loss.left != now).collect()
}

/// All media whose loss alone would cut the restore short. Only a medium of the plan can be such a medium.
pub fn losses(history: &History, request: &Request) -> Vec<Loss> {
    losses_among(history, request, &plan(history, request).media)
}

/// A loss can cut a restore short only if it hits the plan that is left, so only the media of that plan are tried.
pub fn tolerance(history: &History, request: &Request) -> Tolerance {
    let now = plan_reach(history, request);
    let mut plans_left = BUDGET / (history.holders().count() + 200);
    // The sets of lost media that the restore is known to survive. Each round makes them larger by one.
    let mut survived = BTreeSet::from([request.without.clone()]);
    for deaths in 0..MOST_DEATHS {
        let mut next = BTreeSet::new();
        for dead in &survived {
            for medium in plan(history, &Request { without: dead, ..*request }).media {
                let more_dead: BTreeSet<MediumId> = dead.iter().copied().chain([medium]).collect();
                if next.contains(&more_dead) {
                    continue;
                }
                if plan_reach(history, &Request { without: &more_dead, ..*request }) != now {
                    // In an excerpt, an older base that was left out might have saved the restore.
                    return Tolerance { deaths, is_exact: !history.is_excerpt || deaths == 0 };
                }
                plans_left = plans_left.saturating_sub(1);
                if plans_left == 0 && deaths > 0 {
                    return Tolerance { deaths, is_exact: false };
                }
                next.insert(more_dead);
            }
        }
        survived = next;
    }
    Tolerance { deaths: MOST_DEATHS, is_exact: false }
}

/// How far a restore gets when this site is gone, with its media and the live logs.
pub fn after_disaster(history: &History, request: &Request) -> PlanReach {
    let on_site = without_also(request, history.media_where(|medium| !medium.is_away()));
    plan_reach(&history.on_media_only(), &Request { without: &on_site, ..*request })
}
