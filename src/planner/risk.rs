//! What the death of media would do to a restore: the same plan again, without them.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::{PlanReach, Request, plan, standing};
use crate::model::{History, MediumId};

/// Nobody needs to know of more.
const MOST_DEATHS: usize = 4;
/// For the search for those, in holders looked at.
const BUDGET: usize = 2_000_000;

pub struct Loss {
    pub medium: MediumId,
    /// How far a restore would get without it.
    pub left: PlanReach,
}

/// How many media may die, whichever they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tolerance {
    pub deaths: usize,
    /// Otherwise it may be more.
    pub is_exact: bool,
}

/// A tree with damaged files is no stand-in for a sound one, unless there is nothing better.
pub fn dependable<'a>(history: &'a History, request: &Request) -> Cow<'a, History> {
    match without_damaged_files(history) {
        Cow::Owned(strict) if standing(&strict, request) == standing(history, request) => Cow::Owned(strict),
        _ => Cow::Borrowed(history),
    }
}

/// The history in which a tree that has damaged files is of no use at all. Mostly that is the same history.
pub fn without_damaged_files(history: &History) -> Cow<'_, History> {
    if !history.holders().any(|holder| holder.has_damaged_files) {
        return Cow::Borrowed(history);
    }
    let mut strict = history.clone();
    strict.holders_mut().for_each(|holder| holder.damaged |= holder.has_damaged_files);
    Cow::Owned(strict)
}

fn and(request: &Request, dead: impl IntoIterator<Item = MediumId>) -> BTreeSet<MediumId> {
    request.without.iter().copied().chain(dead).collect()
}

/// Those of `suspects` whose loss alone would cut the restore short.
pub fn losses_among(history: &History, request: &Request, suspects: &[MediumId]) -> Vec<Loss> {
    let now = standing(history, request);
    let loss = |medium: &MediumId| Loss {
        medium: *medium,
        left: standing(history, &Request { without: &and(request, [*medium]), ..*request }),
    };
    suspects.iter().map(loss).filter(|loss| loss.left != now).collect()
}

/// Only a medium of the plan can be one.
pub fn losses(history: &History, request: &Request) -> Vec<Loss> {
    losses_among(history, request, &plan(history, request).media)
}

/// Whatever cuts a restore short has to hit the plan that is left at each step, so only those media are tried.
pub fn tolerance(history: &History, request: &Request) -> Tolerance {
    let (now, mut plans_left) = (standing(history, request), BUDGET / (history.holders().count() + 200));
    let mut survived = BTreeSet::from([request.without.clone()]);
    for deaths in 0..MOST_DEATHS {
        let mut next = BTreeSet::new();
        for dead in &survived {
            for medium in plan(history, &Request { without: dead, ..*request }).media {
                let more: BTreeSet<MediumId> = dead.iter().copied().chain([medium]).collect();
                if next.contains(&more) {
                    continue;
                }
                // In an excerpt, an older base might have saved it.
                if standing(history, &Request { without: &more, ..*request }) != now {
                    return Tolerance { deaths, is_exact: !history.is_excerpt || deaths == 0 };
                }
                plans_left = plans_left.saturating_sub(1);
                if plans_left == 0 && deaths > 0 {
                    return Tolerance { deaths, is_exact: false };
                }
                next.insert(more);
            }
        }
        survived = next;
    }
    Tolerance { deaths: MOST_DEATHS, is_exact: false }
}

/// With this site gone: its media, and the live logs.
pub fn after_disaster(history: &History, request: &Request) -> PlanReach {
    let here = and(request, history.media_where(|medium| !medium.is_away()));
    standing(&history.on_media_only(), &Request { without: &here, ..*request })
}
