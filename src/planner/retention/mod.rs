//! Which sets may expire.
//!
//! [`rules`] names the sets that a policy keeps, and the points that it promises. [`guard`] then adds every set
//! without which one of those points would be lost, now or after a failure that it survives today.
//!
//! Bad news must only ever make more stay. So the rules keep a damaged or missing set and merely do not count it, and
//! the guard runs twice: as if every medium were sound and present, and as things are.

mod clock;
mod guard;
mod required_points;
mod rules;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use chrono::NaiveDate;

pub use clock::{Reading, Timeline};
pub use guard::FailureScenario;
pub use required_points::{Broken, RequiredPoints};

use super::{Request, plan, plan_reach, risk};
use crate::model::{
    Availability, Custody, History, Medium, MediumHealth, Period, Point, Retention, SetId, StreamId, Timestamp,
};
use guard::Guard;
use rules::{Restorable, Rules};

/// A set that may expire.
#[derive(Clone)]
pub struct Candidate {
    pub set: SetId,
    /// The set's place in the order of backups. None for a copy of live logs, which is no backup of its own.
    pub order: Option<SetId>,
    /// A copy has the time of its original, as it has the order of its original.
    pub started: Timestamp,
    pub day: NaiveDate,
    pub point: Option<Point>,
    /// The index of the policy that the set is under.
    pub policy: Option<usize>,
    /// Whether the set's pool is not in the config. The pool may be any of those in the config, under a former name.
    pub is_stray: bool,
    pub is_sound: bool,
    pub is_held: bool,
}

/// A pool that is meant to restore alone, and the set that it has to reach.
pub struct PoolChain {
    pub pool: String,
    pub set: SetId,
    pub point: Point,
}

pub struct Policy<'a> {
    pub rules: &'a Retention,
    /// None for the policy of the source.
    pub pool: Option<&'a str>,
}

/// Why a set stays.
#[derive(Clone, Debug, PartialEq)]
pub enum Reason {
    NoPolicy,
    Held,
    Window,
    Fulls,
    TooFewFulls,
    Period(Period, String),
    /// A rule would keep the set if the clock has jumped where it seems to have.
    Clock,
    Latest,
    Needed(Point, FailureScenario),
    /// The given set of a tree needs files from this set.
    SuppliesFiles(SetId),
    /// This set has sound copies of parts that are damaged in the given set.
    Completes(SetId),
    /// Sets that the catalog does not know may build on this set.
    Unseen,
    /// Generation numbers were given out twice, so this set may be the latest.
    Clash,
    /// Generation numbers were given out twice, so the given set may build on this set.
    Tangled(SetId),
}

/// The sets that stay, each with the first reason that was found for it.
pub type Kept = BTreeMap<SetId, Reason>;

/// All that is needed to decide which sets of one source stay.
pub struct Question<'a> {
    /// The history, with the live logs.
    pub history: &'a History,
    pub latest: Request<'a>,
    pub sets: &'a [Candidate],
    pub policies: &'a [Policy<'a>],
    /// Points that are kept as if they were on hold.
    pub pinned: &'a [Point],
    pub pool_chains: &'a [PoolChain],
    pub now: Timestamp,
    pub timeline: &'a Timeline,
    /// The promised points must survive the loss of this many media together, if they would today.
    pub deaths: usize,
    /// The last generation of a stream that is known to have begun by a time.
    pub generation_at: &'a dyn Fn(StreamId, Timestamp) -> Option<u64>,
}

/// What one policy has promised.
struct Promised<'a> {
    points: RequiredPoints,
    /// The sets that are under the policy.
    scope: BTreeSet<SetId>,
    pool: Option<&'a str>,
}

/// The sets that must stay. All others may expire.
pub fn retain(question: &Question) -> Kept {
    let mut kept = Kept::new();
    for set in question.sets {
        if set.is_held {
            kept.insert(set.set, Reason::Held);
        } else if set.policy.is_none() {
            kept.insert(set.set, Reason::NoPolicy);
        }
    }
    let at_best = without_bad_news(question.history);
    let promised = apply_rules(question, at_best.as_ref(), &mut kept);
    if let Some(at_best) = &at_best {
        let mut guard = Guard::new(at_best, question.deaths, &mut kept).with_real_state(question.history);
        keep_what_is_needed(&mut guard, at_best, question, &promised);
    }
    let mut guard = Guard::new(question.history, question.deaths, &mut kept);
    keep_what_is_needed(&mut guard, question.history, question, &promised);
    kept
}

/// The points that a policy or a hold promises.
pub fn promised(question: &Question) -> RequiredPoints {
    let mut all = held_points(question);
    for policy in apply_rules(question, without_bad_news(question.history).as_ref(), &mut Kept::new()) {
        all.extend(&policy.points);
    }
    all
}

fn held_points(question: &Question) -> RequiredPoints {
    let held = question.sets.iter().filter(|set| set.is_held).filter_map(|set| set.point);
    RequiredPoints::of(held.chain(question.pinned.iter().copied()))
}

fn apply_rules<'a>(question: &Question<'a>, at_best: Option<&History>, kept: &mut Kept) -> Vec<Promised<'a>> {
    let restorable = Restorable {
        now: guard::restorable(question.history),
        at_best: guard::restorable(at_best.unwrap_or(question.history)),
    };
    let mut promised = Vec::new();
    for (index, policy) in question.policies.iter().enumerate() {
        let points = Rules::apply(question, index, &restorable, kept);
        let scope = question.sets.iter().filter(|set| set.policy == Some(index)).map(|set| set.set).collect();
        promised.push(Promised { points, scope, pool: policy.pool });
    }
    promised
}

/// The points that the known sets would lead to if every medium were sound and present.
pub fn restorable_at_best(history: &History) -> RequiredPoints {
    guard::restorable(without_bad_news(history).as_ref().unwrap_or(history))
}

/// The history with every medium sound and present. None if it is so already.
pub fn without_bad_news(history: &History) -> Option<History> {
    let has_bad_media = history.media.values().any(|medium| !medium.is_sound());
    if !has_bad_media && !history.holders().any(|holder| holder.damaged || holder.has_damaged_files) {
        return None;
    }
    let mut at_best = history.clone();
    for medium in at_best.media.values_mut().filter(|medium| !medium.is_sound()) {
        medium.health = MediumHealth::Sound;
        medium.availability = Availability::Present;
        if medium.custody == Custody::Lost {
            medium.custody = Custody::OnSite;
        }
    }
    for holder in at_best.holders_mut() {
        // A holder whose media are not all on record has an empty list of media, and stays unreadable.
        holder.damaged &= holder.media.is_empty();
        holder.has_damaged_files = false;
        holder.has_damaged_listing = false;
    }
    Some(at_best)
}

fn keep_what_is_needed(guard: &mut Guard, history: &History, question: &Question, promised: &[Promised]) {
    let latest = &question.latest;
    // Whatever the rules say, the latest point that can be restored stays as safe as it is: with all media, with sound
    // media only, without the state folder, and without this site.
    let mut always = held_points(question);
    let damaged_media = history.media_where(Medium::is_damaged);
    always.add_point(plan_reach(history, latest).point);
    let on_sound_media = Request { without: &damaged_media, ..*latest };
    always.add_point(plan_reach(&risk::without_damaged_files(history), &on_sound_media).point);
    always.add_point(plan_reach(&history.on_media_only(), latest).point);
    always.add_point(risk::after_disaster(history, latest).point);
    keep_open_log(guard, history, latest);
    // A set that never expires is of no use without its chain.
    let without_policy =
        RequiredPoints::of(question.sets.iter().filter(|set| set.policy.is_none()).filter_map(|set| set.point));

    // A set that is added brings media whose loss has to be tried too.
    loop {
        let before = guard.count();
        guard.secure(&always, None, None);
        for policy in promised {
            guard.secure(&policy.points, Some(&policy.scope), policy.pool);
        }
        for chain in question.pool_chains {
            guard.secure_pool(chain);
        }
        guard.keep_reachable(&without_policy);
        if guard.count() == before {
            return;
        }
    }
}

/// Keeps the newest base that holds an open log, as an ESE base does. It has changes that no generation has.
fn keep_open_log(guard: &mut Guard, history: &History, latest: &Request) {
    let with_open_log = history.bases.iter().filter(|base| base.open_log_digest.is_some());
    let Some(newest) = with_open_log.filter_map(|base| base.holder.order()).max() else { return };
    let copies = history.bases.iter().filter(|base| base.holder.order() == Some(newest));
    for set in copies.filter_map(|base| base.holder.set) {
        guard.keep(set, Reason::Latest);
    }
    for step in plan(history, latest).steps {
        guard.keep(step.set, Reason::Latest);
    }
}
