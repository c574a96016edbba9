//! Which sets may expire.
//!
//! The rules of a policy name sets and promise points. [`guard`] then adds every set without which one of those points
//! would be lost, now or after a mishap that it survives today.

mod guard;

use std::collections::{BTreeMap, BTreeSet};

use chrono::NaiveDate;
pub use guard::Mishap;

use super::{Request, plan, risk, standing};
use crate::model::{History, MediumState, Period, Point, Range, Retention, SetId, StreamId, Timestamp};
use guard::{Guard, Promises};

pub struct Candidate {
    pub set: SetId,
    /// A copy has that of its original.
    pub started: Timestamp,
    pub day: NaiveDate,
    pub point: Option<Point>,
    /// Which of the policies it is under.
    pub policy: Option<usize>,
    pub is_sound: bool,
    pub is_held: bool,
}

pub struct Policy<'a> {
    pub rules: &'a Retention,
    /// None for that of the source.
    pub pool: Option<&'a str>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reason {
    NoPolicy,
    Held,
    Window,
    Fulls,
    TooFewFulls,
    Period(Period, String),
    Latest,
    Needed(Point, Mishap),
    /// Files to this set of a tree.
    Lends(SetId),
}

pub struct Question<'a> {
    /// With the live logs.
    pub history: &'a History,
    pub latest: Request<'a>,
    pub sets: &'a [Candidate],
    pub policies: &'a [Policy<'a>],
    pub now: Timestamp,
    /// How many media have to be able to die together, if they can today.
    pub deaths: usize,
    /// The generation of a stream that a restore to a time ends with.
    pub generation_at: &'a dyn Fn(StreamId, Timestamp) -> Option<u64>,
}

/// The sets that stay, and why.
pub fn retain(question: &Question) -> BTreeMap<SetId, Reason> {
    let Question { history, latest, sets, policies, .. } = question;
    let mut guard = Guard::new(history, question.deaths);
    let mut always = Promises::default();
    for set in *sets {
        if set.is_held {
            guard.keep(set.set, Reason::Held);
            always.add_point(set.point);
        } else if set.policy.is_none() {
            guard.keep(set.set, Reason::NoPolicy);
        }
    }
    let promised: Vec<Promises> = (0..policies.len()).map(|index| question.apply(index, &mut guard)).collect();

    // Whatever the rules say, the best that can be had stays as safe as it is.
    let weak = history.media_where(|medium| medium.state == MediumState::Damaged);
    let on_sound = standing(&risk::without_flawed(history), &Request { without: &weak, ..*latest });
    for best in [
        standing(history, latest),
        on_sound,
        standing(&history.on_media_only(), latest),
        risk::after_disaster(history, latest),
    ] {
        always.add_point(best.point);
    }
    if let Some(newest) =
        history.bases.iter().filter(|base| base.ahead.is_some()).filter_map(|base| base.holder.order()).max()
    {
        let bases =
            history.bases.iter().filter(|base| base.holder.order() == Some(newest)).filter_map(|base| base.holder.set);
        bases
            .chain(plan(history, latest).steps.iter().map(|step| step.set))
            .for_each(|set| guard.keep(set, Reason::Latest));
    }

    let scope = |index: usize| sets.iter().filter(|set| set.policy == Some(index)).map(|set| set.set).collect();
    let scopes: Vec<BTreeSet<SetId>> = (0..policies.len()).map(scope).collect();
    // A set that is added brings media whose death has to be tried too.
    loop {
        let before = guard.kept.len();
        guard.secure(&always, None, None);
        for ((promises, scope), policy) in promised.iter().zip(&scopes).zip(*policies) {
            guard.secure(promises, Some(scope), policy.pool);
        }
        if guard.kept.len() == before {
            return guard.kept;
        }
    }
}

impl Question<'_> {
    fn apply(&self, index: usize, guard: &mut Guard) -> Promises {
        let (Policy { rules, pool }, mut promises) = (&self.policies[index], Promises::default());
        let own = || self.sets.iter().filter(|set| set.policy == Some(index));
        // A source's rules are about all its backups, wherever those lie.
        let counts = |set: &&Candidate| (pool.is_none() || set.policy == Some(index)) && set.is_sound;
        let mut keepers: Vec<&Candidate> = self.sets.iter().filter(counts).collect();
        let restorable = guard.restorable();
        keepers.retain(|set| set.point.is_some_and(|point| restorable.contains(point)));
        keepers.sort_by_key(|set| std::cmp::Reverse(set.started));

        let mut keep_since = |start: Timestamp, point: Option<Point>, reason: Reason| {
            own().filter(|set| set.started >= start).for_each(|set| guard.keep(set.set, reason.clone()));
            self.promise_since(start, point, &mut promises);
        };
        if let Some(window) = rules.window {
            keep_since(self.now.checked_sub_signed(window).unwrap_or_default(), None, Reason::Window);
        }
        match rules.fulls.map(|count| self.oldest_full(&keepers, count)) {
            Some(Some(full)) => keep_since(full.started, full.point, Reason::Fulls),
            Some(None) if pool.is_some() => own().for_each(|set| guard.keep(set.set, Reason::TooFewFulls)),
            Some(None) => keep_since(Timestamp::default(), None, Reason::TooFewFulls),
            None => {}
        }
        let with_bases: BTreeSet<SetId> = self.history.bases.iter().filter_map(|base| base.holder.set).collect();
        for (period, count) in &rules.periods {
            for sets in keepers.chunk_by(|a, b| a.day == b.day || period.of(a.day) == period.of(b.day)).take(*count) {
                // One with bases needs no chain.
                let chosen = sets.iter().find(|set| with_bases.contains(&set.set)).unwrap_or(&sets[0]);
                let reason = Reason::Period(*period, period.of(chosen.day));
                own().filter(|set| set.started == chosen.started).for_each(|set| guard.keep(set.set, reason.clone()));
                promises.add_point(chosen.point);
            }
        }
        promises
    }

    /// From which on each database has `count` fulls. Copies count only for a database that has no full.
    fn oldest_full<'a>(&self, keepers: &[&'a Candidate], count: usize) -> Option<&'a Candidate> {
        let stream = self.history.streams.last()?;
        let of_database = |name: &String| {
            let nth = |only_fulls: bool| {
                let bases =
                    self.history.bases.iter().filter(|base| base.database == *name && (base.from_full || !only_fulls));
                let sets: BTreeSet<SetId> = bases.filter_map(|base| base.holder.set).collect();
                let mut fulls: Vec<&Candidate> =
                    keepers.iter().copied().filter(|set| sets.contains(&set.set)).collect();
                fulls.dedup_by_key(|set| set.started);
                (!fulls.is_empty()).then(|| fulls.get(count - 1).copied())
            };
            nth(true).or_else(|| nth(false))
        };
        let each: Option<Vec<&Candidate>> =
            stream.members_at(stream.known.last).filter_map(|member| of_database(&member.database)).collect();
        each?.into_iter().min_by_key(|set| set.started)
    }

    /// The point that stood at `start`, which is `first` if that is given, and all after it.
    fn promise_since(&self, start: Timestamp, first: Option<Point>, promises: &mut Promises) {
        let mut has_first = first.is_some();
        for stream in self.history.streams.iter().rev() {
            let from = match (first.filter(|first| first.stream == stream.id), (self.generation_at)(stream.id, start)) {
                (Some(first), _) => first.number,
                (None, Some(number)) => number.saturating_add(std::mem::replace(&mut has_first, true).into()),
                (None, None) => stream.known.first,
            };
            promises.add(stream.id, Range::new(from, u64::MAX).intersect(stream.known));
        }
    }
}
