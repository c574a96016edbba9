//! The rules of one policy: which sets they name, and which points they promise.
//!
//! A rule goes from the newest set back until it has counted enough sound ones. It keeps all that it passes on the
//! way, since a set that is damaged or out of reach may still be the best copy of its point.
//!
//! "Newest" has two meanings when a clock has been wrong. So each rule is applied by the dates of the sets, and again
//! by the order in which they were taken. A set stays if either pass keeps it.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use chrono::TimeDelta;

use super::{Candidate, Kept, Question, Reading, Reason, RequiredPoints};
use crate::model::{Period, Point, Range, SetId, Timestamp};

/// The points that sound media lead to.
pub struct Restorable {
    pub now: RequiredPoints,
    /// If every medium were sound and present.
    pub at_best: RequiredPoints,
}

#[derive(Clone, Copy, PartialEq)]
enum Sequence {
    ByDate,
    AsTaken,
}

pub struct Rules<'a> {
    question: &'a Question<'a>,
    policy: usize,
    sequence: Sequence,
    restorable: &'a Restorable,
    kept: &'a mut Kept,
    required_points: RequiredPoints,
}

impl<'a> Rules<'a> {
    /// Adds to `kept` the sets that the policy with this index names, and returns its promises.
    pub fn apply(
        question: &'a Question,
        policy: usize,
        restorable: &'a Restorable,
        kept: &'a mut Kept,
    ) -> RequiredPoints {
        let mut rules = Self {
            question,
            policy,
            sequence: Sequence::ByDate,
            restorable,
            kept,
            required_points: RequiredPoints::default(),
        };
        let mut sets = rules.eligible_sets();
        sets.sort_by_key(|set| Reverse(set.started));
        rules.apply_each(&sets);

        rules.sequence = Sequence::AsTaken;
        sets.retain(|set| set.order.is_some());
        sets.sort_by_key(|set| Reverse(set.order));
        rules.apply_each(&sets);
        rules.required_points
    }

    fn apply_each(&mut self, newest_first: &[&Candidate]) {
        let retention = self.question.policies[self.policy].rules;
        if let Some(window) = retention.window {
            self.keep_window(window);
        }
        if let Some(count) = retention.fulls {
            self.keep_fulls(newest_first, count);
        }
        for (period, count) in &retention.periods {
            self.keep_periods(newest_first, *period, *count);
        }
    }

    fn is_for_a_pool(&self) -> bool {
        self.question.policies[self.policy].pool.is_some()
    }

    /// The sets that a rule may choose. A source's rules are about all its backups, wherever those lie.
    fn eligible_sets(&self) -> Vec<&'a Candidate> {
        let is_in_scope = |set: &&Candidate| !self.is_for_a_pool() || set.policy == Some(self.policy) || set.is_stray;
        let has_a_chain = |set: &&Candidate| set.point.is_some_and(|point| self.restorable.at_best.contains(point));
        self.question.sets.iter().filter(is_in_scope).filter(has_a_chain).collect()
    }

    /// Whether a set counts towards a rule: it is sound, and sound media lead to its point.
    fn counts(&self, set: &Candidate) -> bool {
        set.is_sound && set.point.is_some_and(|point| self.restorable.now.contains(point))
    }

    /// Whether a set's date is good enough for its period to be counted.
    fn is_dated_right(&self, set: &Candidate) -> bool {
        let is_misdated = set.order.is_some_and(|order| self.question.timeline.is_misdated(order));
        !is_misdated && set.started <= self.question.now
    }

    /// Only sets that are under this policy are kept by name. Others stay if a promised point needs them.
    fn keep(&mut self, reason: &Reason, is_chosen: impl Fn(&Candidate) -> bool) {
        let reason = if self.sequence == Sequence::AsTaken { &Reason::Clock } else { reason };
        for set in self.question.sets.iter().filter(|set| set.policy == Some(self.policy) && is_chosen(set)) {
            self.kept.entry(set.set).or_insert_with(|| reason.clone());
        }
    }

    /// Keeps the sets from `start` on, and promises every point since. `first` is the point at `start`, if it is known.
    fn keep_since(&mut self, reason: &Reason, start: Reading, first: Option<Point>) {
        self.promise_since(start.time, first);
        if self.sequence == Sequence::ByDate {
            return self.keep(reason, |set| set.started >= start.time);
        }
        let is_within = |set: &Candidate| set.order >= Some(start.order);
        self.keep(reason, is_within);
        // The dates of these sets may be anything, so the points go by their numbers. The points of sets in other
        // pools are promised too.
        let points = self.question.sets.iter().filter(|set| is_within(set)).filter_map(|set| set.point);
        let points: Vec<Point> = points.collect();
        for stream in &self.question.history.streams {
            let lowest = points.iter().filter(|point| point.stream == stream.id).map(|point| point.number).min();
            self.required_points
                .add(stream.id, lowest.and_then(|first| Range::new(first, u64::MAX).intersect(stream.known)));
        }
    }

    fn keep_window(&mut self, window: TimeDelta) {
        let start = match self.sequence {
            Sequence::ByDate => {
                Reading { order: 0, time: self.question.now.checked_sub_signed(window).unwrap_or_default() }
            }
            Sequence::AsTaken => self.question.timeline.window_start(window),
        };
        self.keep_since(&Reason::Window, start, None);
    }

    fn keep_fulls(&mut self, newest_first: &[&Candidate], count: usize) {
        let Some(oldest) = self.oldest_full(newest_first, count) else { return self.keep_all(newest_first) };
        let full = newest_first[oldest];
        self.keep_since(
            &Reason::Fulls,
            Reading { order: full.order.unwrap_or(full.set), time: full.started },
            full.point,
        );
    }

    /// Keeps every set, because there are too few fulls. From before its first base, a pool promises only the points of
    /// its own sets.
    fn keep_all(&mut self, newest_first: &[&Candidate]) {
        self.keep(&Reason::TooFewFulls, |_| true);
        if !self.is_for_a_pool() {
            return self.promise_since(Timestamp::default(), None);
        }
        self.required_points.extend(&RequiredPoints::of(newest_first.iter().filter_map(|set| set.point)));
        let with_bases = self.sets_with_bases();
        if let Some(oldest) = newest_first.iter().rfind(|set| with_bases.contains(&set.set)) {
            self.promise_since(oldest.started, oldest.point);
        }
    }

    fn sets_with_bases(&self) -> BTreeSet<SetId> {
        self.question.history.bases.iter().filter_map(|base| base.holder.set).collect()
    }

    /// The index of the set from which on each database has `count` fulls that count. None if a database has fewer.
    fn oldest_full(&self, newest_first: &[&Candidate], count: usize) -> Option<usize> {
        let stream = self.question.history.streams.last()?;
        let mut oldest = None;
        for member in stream.members_at(stream.known.last) {
            let mut fulls = self.bases_of(&member.database, newest_first, true);
            // Copies count only for a database that has no full.
            if fulls.is_empty() {
                fulls = self.bases_of(&member.database, newest_first, false);
            }
            if fulls.is_empty() {
                continue;
            }
            fulls.retain(|index| self.counts(newest_first[*index]));
            fulls.dedup_by_key(|index| newest_first[*index].started);
            oldest = oldest.max(Some(*fulls.get(count - 1)?));
        }
        oldest
    }

    /// The indexes of the `sets` that have a base of the database.
    fn bases_of(&self, database: &str, sets: &[&Candidate], only_fulls: bool) -> Vec<usize> {
        let bases = self.question.history.bases.iter();
        let wanted = bases.filter(|base| base.database == database && (base.from_full || !only_fulls));
        let holders: BTreeSet<SetId> = wanted.filter_map(|base| base.holder.set).collect();
        (0..sets.len()).filter(|index| holders.contains(&sets[*index].set)).collect()
    }

    fn keep_periods(&mut self, newest_first: &[&Candidate], period: Period, count: usize) {
        let with_bases = self.sets_with_bases();
        let is_same_period = |a: &&Candidate, b: &&Candidate| a.day == b.day || period.of(a.day) == period.of(b.day);
        let periods: Vec<&[&Candidate]> = newest_first.chunk_by(is_same_period).collect();
        let jumps =
            if self.sequence == Sequence::AsTaken { self.question.timeline.recent_jumps(period) } else { Vec::new() };
        let mut counted = BTreeSet::new();
        for (index, sets) in periods.iter().enumerate() {
            if counted.len() == count {
                return;
            }
            let name = period.of(sets[0].day);
            let mut ranked = sets.to_vec();
            // A set with bases needs no chain, so it is the better one to keep. A copy of live logs comes last.
            ranked.sort_by_key(|set| (!with_bases.contains(&set.set), set.order.is_none()));
            let counting = ranked.iter().position(|set| self.counts(set));
            let passed = &ranked[..counting.map_or(ranked.len(), |index| index + 1)];
            self.required_points.extend(&RequiredPoints::of(passed.iter().filter_map(|set| set.point)));
            let times: BTreeSet<Timestamp> = passed.iter().map(|set| set.started).collect();
            self.keep(&Reason::Period(period, name.clone()), |set| times.contains(&set.started));

            // A period that the clock has jumped into may really be the one before it, and so may the next.
            let before = periods.get(index + 2).or(periods.last()).and_then(|older| older[0].order);
            let first = sets.last().and_then(|oldest| oldest.order);
            let follows_clock_jump = jumps.iter().any(|jump| before < Some(*jump) && Some(*jump) <= first);
            if counting.is_some_and(|index| self.is_dated_right(ranked[index])) && !follows_clock_jump {
                counted.insert(name);
            }
        }
    }

    /// Promises the point that stood at `start`, which is `first` if that is given, and all after it.
    fn promise_since(&mut self, start: Timestamp, first: Option<Point>) {
        let mut has_first = first.is_some();
        for stream in self.question.history.streams.iter().rev() {
            let first_in_stream = first.filter(|first| first.stream == stream.id);
            let from = match (first_in_stream, (self.question.generation_at)(stream.id, start)) {
                (Some(first), _) => first.number,
                // Of an older stream, only what was written after the start is promised.
                (None, Some(number)) if has_first => number.saturating_add(1),
                (None, Some(number)) => {
                    has_first = true;
                    number
                }
                (None, None) => stream.known.first,
            };
            self.required_points.add(stream.id, Range::new(from, u64::MAX).intersect(stream.known));
        }
    }
}
