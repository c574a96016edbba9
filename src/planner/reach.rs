//! Which points of one stream each database can be brought to.

use std::collections::BTreeSet;

use super::{Available, Request};
use crate::model::{Membership, Range};

pub struct Reach<'a> {
    /// For each wanted membership, the points that can be reached, merged.
    pub members: Vec<(&'a Membership, Vec<Range>)>,
    /// How many databases the request names. All of them have to exist at the point.
    named: usize,
    limit: u64,
}

impl<'a> Reach<'a> {
    pub fn new(available: &Available<'a>, request: &Request, limit: u64) -> Self {
        let logs = Logs::new(available);
        let mut members = Vec::new();
        for member in &available.stream.members {
            if !request.wants(&member.database) || member.span.first > limit {
                continue;
            }
            let bases = available.bases.iter().filter(|base| member.owns(available.stream.id, base));
            // A base is usable only with the logs that make it consistent.
            let starts = bases.filter(|base| logs.run_from(base.start) >= base.ready).map(|base| base.ready);
            members.push((member, logs.points_from(starts.collect(), member.span.last.min(limit))));
        }
        Self { members, named: request.databases.iter().collect::<BTreeSet<_>>().len(), limit }
    }

    /// The latest point at which every wanted database of that point can be restored.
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

    /// The databases that exist at the limit, each with the furthest point that it reaches alone.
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

/// The readable logs of one stream.
struct Logs {
    /// The generations that one log leads to from the generation before, merged.
    steps: Vec<Range>,
    /// For each cumulative log, the points that it leads from and to, in order.
    cumulative: Vec<(u64, u64)>,
}

impl Logs {
    fn new(available: &Available) -> Self {
        let mut cumulative: Vec<_> =
            available.runs.iter().filter(|run| run.is_cumulative).map(|run| (run.after, run.last)).collect();
        cumulative.sort_unstable();
        let steps = if available.stream.logged {
            Range::merge(available.runs.iter().filter(|run| !run.is_cumulative).map(|run| run.generations()))
        } else {
            // With no logs, a base stands for its database until the next base starts a new membership.
            vec![available.stream.known]
        };
        Self { steps, cumulative }
    }

    /// How far single steps lead from `point`.
    fn run_from(&self, point: u64) -> u64 {
        containing(&self.steps, point.saturating_add(1)).map_or(point, |range| range.last)
    }

    /// All points up to `limit` that the logs lead to from any of `starts`, in order.
    fn points_from(&self, mut starts: BTreeSet<u64>, limit: u64) -> Vec<Range> {
        let mut points: Vec<Range> = Vec::new();
        let mut cumulative = self.cumulative.iter().peekable();
        while let Some(start) = starts.pop_first().filter(|start| *start <= limit) {
            if points.last().is_some_and(|range| range.contains(start)) {
                continue;
            }
            let range = Range::new(start, self.run_from(start).min(limit));
            // A cumulative log can be applied at any point from its start up to its end.
            while let Some((_, to)) = cumulative.next_if(|(from, _)| *from <= range.last) {
                if *to > range.last {
                    starts.insert(*to);
                }
            }
            points.push(range);
        }
        points
    }
}

fn containing(sorted: &[Range], number: u64) -> Option<Range> {
    sorted.get(sorted.partition_point(|range| range.last < number)).copied().filter(|range| range.contains(number))
}
