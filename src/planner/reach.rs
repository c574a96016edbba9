//! Which points of one stream each database can be brought to.

use std::collections::BTreeSet;

use super::{Request, Stock};
use crate::model::{Membership, Range};

pub struct Reach<'a> {
    /// For each wanted membership, the points that can be reached, merged.
    pub members: Vec<(&'a Membership, Vec<Range>)>,
    /// How many databases the request names; all of them have to exist at the point.
    named: usize,
    limit: u64,
}

impl<'a> Reach<'a> {
    pub fn new(stock: &Stock<'a>, request: &Request, limit: u64) -> Self {
        let logs = Logs::new(stock);
        let members = (stock.stream.members.iter())
            .filter(|member| request.wants(&member.database) && member.span.first <= limit)
            .map(|member| {
                let bases = stock.bases.iter().filter(|base| member.owns(stock.stream.id, base));
                let seeds = bases.filter(|base| logs.run_from(base.start) >= base.ready).map(|base| base.ready);
                (member, logs.points_from(seeds.collect(), member.span.last.min(limit)))
            })
            .collect();
        Self { members, named: request.databases.iter().collect::<BTreeSet<_>>().len(), limit }
    }

    /// The latest point that all its databases can be brought to.
    pub fn best(&self) -> Option<u64> {
        // The answer is where some database's reach ends, or just before one joined.
        let mut candidates = BTreeSet::new();
        for (member, points) in &self.members {
            candidates.insert(member.span.first.saturating_sub(1));
            candidates.extend(points.iter().map(|range| range.last));
        }
        candidates.into_iter().rev().find(|point| {
            let present = || self.members.iter().filter(|(member, _)| member.span.contains(*point));
            present().count() >= self.named.max(1) && present().all(|(_, points)| containing(points, *point).is_some())
        })
    }

    fn at_limit(&self) -> impl Iterator<Item = (&str, Option<u64>)> {
        let present = self.members.iter().filter(|(member, _)| member.span.contains(self.limit));
        present.map(|(member, points)| (member.database.as_str(), points.last().map(|range| range.last)))
    }

    pub fn without_base(&self) -> Vec<String> {
        self.at_limit().filter(|(_, furthest)| furthest.is_none()).map(|(name, _)| name.to_owned()).collect()
    }

    pub fn further_alone(&self) -> Vec<(String, u64)> {
        let together = self.best();
        let further = self.at_limit().filter(|(_, furthest)| *furthest > together);
        further.filter_map(|(name, furthest)| Some((name.to_owned(), furthest?))).collect()
    }
}

struct Logs {
    /// Numbers that have a log leading from the number before, merged.
    steps: Vec<Range>,
    /// (from, to), in order.
    leaps: Vec<(u64, u64)>,
}

impl Logs {
    fn new(stock: &Stock) -> Self {
        let mut leaps: Vec<_> = stock.runs.iter().filter(|run| run.leap).map(|run| (run.after, run.last)).collect();
        leaps.sort_unstable();
        let steps = match stock.stream.logged {
            true => Range::merge(stock.runs.iter().filter(|run| !run.leap).map(|run| run.generations())),
            // With no logs, a base stands for its database until the next one starts a new membership.
            false => vec![stock.stream.known],
        };
        Self { steps, leaps }
    }

    /// How far single steps lead from `point`.
    fn run_from(&self, point: u64) -> u64 {
        containing(&self.steps, point.saturating_add(1)).map_or(point, |range| range.last)
    }

    fn points_from(&self, mut seeds: BTreeSet<u64>, limit: u64) -> Vec<Range> {
        let mut points: Vec<Range> = Vec::new();
        let mut leaps = self.leaps.iter().peekable();
        while let Some(seed) = seeds.pop_first().filter(|seed| *seed <= limit) {
            if points.last().is_some_and(|range| range.contains(seed)) {
                continue;
            }
            let range = Range::new(seed, self.run_from(seed).min(limit));
            let begun = std::iter::from_fn(|| leaps.next_if(|(from, _)| *from <= range.last));
            seeds.extend(begun.map(|(_, to)| *to).filter(|to| *to > range.last));
            points.push(range);
        }
        points
    }
}

fn containing(sorted: &[Range], number: u64) -> Option<Range> {
    sorted.get(sorted.partition_point(|range| range.last < number)).copied().filter(|range| range.contains(number))
}
