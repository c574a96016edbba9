//! The rules of one policy: which sets they name, and which points they promise.
//!
//! A rule goes from the newest set back until it has counted enough sound ones. It keeps all that it passes on the
//! way, since a set that is damaged or out of reach may still be the best copy of its point.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use chrono::TimeDelta;

use super::{Candidate, Kept, Promises, Question, Reason};
use crate::model::{Period, Point, Range, SetId, Timestamp};

/// The points that sound media lead to.
pub struct Restorable {
    pub now: Promises,
    /// If every medium were sound and present.
    pub at_best: Promises,
}

pub struct Rules<'a> {
    question: &'a Question<'a>,
    policy: usize,
    restorable: &'a Restorable,
    kept: &'a mut Kept,
    promises: Promises,
}

impl<'a> Rules<'a> {
    /// Adds to `kept` the sets that the policy with this index names, and returns its promises.
    pub fn apply(question: &'a Question, policy: usize, restorable: &'a Restorable, kept: &'a mut Kept) -> Promises {
        let mut rules = Self { question, policy, restorable, kept, promises: Promises::default() };
        let retention = question.policies[policy].rules;
        let mut newest_first = rules.contenders();
        newest_first.sort_by_key(|set| Reverse(set.started));
        if let Some(window) = retention.window {
            rules.keep_window(window);
        }
        if let Some(count) = retention.fulls {
            rules.keep_fulls(&newest_first, count);
        }
        for (period, count) in &retention.periods {
            rules.keep_periods(&newest_first, *period, *count);
        }
        rules.promises
    }

    fn is_for_a_pool(&self) -> bool {
        self.question.policies[self.policy].pool.is_some()
    }

    /// The sets that a rule may choose. A source's rules are about all its backups, wherever those lie.
    fn contenders(&self) -> Vec<&'a Candidate> {
        let is_in_scope = |set: &&Candidate| !self.is_for_a_pool() || set.policy == Some(self.policy);
        let has_a_chain = |set: &&Candidate| set.point.is_some_and(|point| self.restorable.at_best.contains(point));
        self.question.sets.iter().filter(is_in_scope).filter(has_a_chain).collect()
    }

    fn counts(&self, set: &Candidate) -> bool {
        set.is_sound && set.point.is_some_and(|point| self.restorable.now.contains(point))
    }

    /// Only sets that are under this policy are kept by name. Others stay if a promised point needs them.
    fn keep(&mut self, reason: &Reason, is_chosen: impl Fn(&Candidate) -> bool) {
        for set in self.question.sets.iter().filter(|set| set.policy == Some(self.policy) && is_chosen(set)) {
            self.kept.entry(set.set).or_insert_with(|| reason.clone());
        }
    }

    fn keep_window(&mut self, window: TimeDelta) {
        let start = self.question.now.checked_sub_signed(window).unwrap_or_default();
        self.keep(&Reason::Window, |set| set.started >= start);
        self.promise_since(start, None);
    }

    fn keep_fulls(&mut self, newest_first: &[&Candidate], count: usize) {
        let Some(oldest) = self.oldest_full(newest_first, count) else {
            self.keep(&Reason::TooFewFulls, |_| true);
            if !self.is_for_a_pool() {
                self.promise_since(Timestamp::default(), None);
            }
            return;
        };
        let full = newest_first[oldest];
        self.keep(&Reason::Fulls, |set| set.started >= full.started);
        self.promise_since(full.started, full.point);
    }

    /// The index of the set from which on each database has `count` sound fulls. None if one of them has fewer.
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

    /// The indexes of those of `sets` that have a base of the database.
    fn bases_of(&self, database: &str, sets: &[&Candidate], only_fulls: bool) -> Vec<usize> {
        let bases = self.question.history.bases.iter();
        let wanted = bases.filter(|base| base.database == database && (base.from_full || !only_fulls));
        let holders: BTreeSet<SetId> = wanted.filter_map(|base| base.holder.set).collect();
        (0..sets.len()).filter(|index| holders.contains(&sets[*index].set)).collect()
    }

    fn keep_periods(&mut self, newest_first: &[&Candidate], period: Period, count: usize) {
        let bases = self.question.history.bases.iter();
        let with_bases: BTreeSet<SetId> = bases.filter_map(|base| base.holder.set).collect();
        let mut counted = BTreeSet::new();
        for sets in newest_first.chunk_by(|a, b| a.day == b.day || period.of(a.day) == period.of(b.day)) {
            if counted.len() == count {
                return;
            }
            let name = period.of(sets[0].day);
            let mut in_line = sets.to_vec();
            // A set with bases needs no chain, so it is the better one to keep.
            in_line.sort_by_key(|set| !with_bases.contains(&set.set));
            let mut times = BTreeSet::new();
            for set in in_line {
                times.insert(set.started);
                self.promises.add_point(set.point);
                if self.counts(set) {
                    counted.insert(name.clone());
                    break;
                }
            }
            self.keep(&Reason::Period(period, name), |set| times.contains(&set.started));
        }
    }

    /// Promises the point that stood at `start`, which is `first` if that is given, and all after it.
    fn promise_since(&mut self, start: Timestamp, first: Option<Point>) {
        let mut has_first = first.is_some();
        for stream in self.question.history.streams.iter().rev() {
            let own_first = first.filter(|first| first.stream == stream.id);
            let from = match (own_first, (self.question.generation_at)(stream.id, start)) {
                (Some(first), _) => first.number,
                // Of an older stream, only what was written after the start is promised.
                (None, Some(number)) if has_first => number.saturating_add(1),
                (None, Some(number)) => {
                    has_first = true;
                    number
                }
                (None, None) => stream.known.first,
            };
            self.promises.add(stream.id, Range::new(from, u64::MAX).intersect(stream.known));
        }
    }
}
