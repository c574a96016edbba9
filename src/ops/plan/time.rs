//! Finds the generation that a time needs, and whether the logs are known to cover that time.
//!
//! Most engines can stop only at the end of a generation, so a time means the last one closed by then. With WAL it means
//! every commit up to then. The absence of later WAL proves nothing: the server may have been idle, or its WAL may be
//! lost. So a time counts as covered only on evidence, which is a later record on an unbroken way from there, or a roll
//! that has found nothing new since.

use super::aim::{Aim, Cutoff, at_end};
use crate::error::Result;
use crate::model::{Generation, Point, Stream, Timestamp, words};
use crate::ops::Workspace;
use crate::ops::state::source_state::SourceState;

pub struct TimeSearch<'a> {
    pub workspace: &'a Workspace,
    pub source_state: &'a SourceState,
    /// Newest first.
    pub streams: &'a [&'a Stream],
    pub time: Timestamp,
    /// What an ancestor wrote beyond a fork is then not asked for.
    pub is_timeline_named: bool,
}

impl TimeSearch<'_> {
    /// None if the source has no point that early.
    pub fn aim(&self) -> Result<Option<Aim>> {
        let catalog = &self.workspace.catalog;
        for stream in self.streams {
            let is_begun = |generation: &Generation| generation.opened() <= self.time;
            let uncollected = self.source_state.uncollected(stream.id);
            let begun = match uncollected.map(|log| &log.file.generation).rfind(|own| is_begun(own)) {
                Some(generation) => generation.clone(),
                None => {
                    let Some(number) = catalog.known_generation_at(stream.id, self.time)? else { continue };
                    let Some(generation) = catalog.generation(Point { stream: stream.id, number })? else { continue };
                    generation
                }
            };
            if begun.extent.is_some() {
                return self.along_wal(stream, begun).map(Some);
            }
            let number = catalog.generation_at(stream.id, self.time)?.max(Some(begun.number));
            return Ok(number.map(|number| at_end(stream, number)));
        }
        Ok(None)
    }

    fn at(&self, stream: &Stream, generation: &Generation) -> Aim {
        let is_within = generation.extent.is_some_and(|extent| extent.last_commit > Some(self.time));
        Aim { is_within, ..at_end(stream, generation.number) }
    }

    /// Goes on from a segment that had begun by the time, until one is known to cover it.
    fn along_wal(&self, stream: &Stream, begun: Generation) -> Result<Aim> {
        let mut aim = self.at(stream, &begun);
        let mut last = begun;
        while last.covered_until() < Some(self.time) {
            let point = Point { stream: stream.id, number: last.number };
            let Some(next) = self.source_state.next_generation(self.workspace, point)? else {
                return self.beyond_end(stream, &last, aim);
            };
            if next.opened() <= self.time {
                aim = self.at(stream, &next);
            } else if next.number > last.number + 1 {
                // The time may be in any of the missing ones, which the planner will show as a gap.
                return Ok(at_end(stream, next.number - 1));
            }
            last = next;
        }
        Ok(aim)
    }

    /// For a time that the last segment of its timeline does not cover.
    fn beyond_end(&self, stream: &Stream, last: &Generation, aim: Aim) -> Result<Aim> {
        if last.number < stream.known.last {
            return Ok(at_end(stream, stream.known.last));
        }
        let own_end =
            self.source_state.log_end.as_ref().filter(|end| end.stream == stream.name && end.number == last.number);
        let covered = last.covered_until().max(own_end.and_then(|end| end.alive));
        if covered >= Some(self.time) {
            return Ok(aim);
        }
        for child in self.streams.iter().rev().filter(|other| other.name.signature == stream.name.signature) {
            let fork = child.forks.iter().find(|fork| fork.branch == stream.name.branch);
            // A descendant that begins in a later segment knows nothing of how this timeline ended.
            let begins_here = child.forks.last().is_some_and(|own| own.next == last.number);
            if let Some(fork) = fork.filter(|fork| fork.next > last.number || fork.next == last.number && begins_here)
                && let Some(aim) = self.in_child(child, fork.next > last.number, covered)?
            {
                return Ok(aim);
            }
        }
        Ok(Aim { cutoff: Some(wal_ends(stream, covered)), ..aim })
    }

    /// A timeline that ended in a failover has its last records only at the start of its child's first segment.
    /// `is_later` says that the fork lies beyond all the parent's segments, which cover the time up to `covered`.
    /// None if the child has no more than those.
    fn in_child(&self, child: &Stream, is_later: bool, covered: Option<Timestamp>) -> Result<Option<Aim>> {
        let Some(number) = child.forks.last().map(|fork| fork.next) else { return Ok(None) };
        let aim = Aim { is_within: true, ..at_end(child, number) };
        let Some(first) = self.source_state.generation(self.workspace, aim.point)? else {
            return Ok(is_later.then_some(aim));
        };
        let takeovers = first.wal_notes().takeovers;
        let last_heard = takeovers.iter().find(|takeover| takeover.began > self.time).and_then(|own| own.last_heard);
        if !is_later && last_heard <= covered && !self.is_timeline_named {
            return Ok(None);
        }
        if last_heard >= Some(self.time) || self.is_timeline_named {
            return Ok(Some(aim));
        }
        let time = last_heard.max(covered);
        let reason = format!(
            "timeline {} took over without any WAL from {}, so commits that never reached it may be missing",
            child.name.branch,
            after(time)
        );
        Ok(Some(Aim { cutoff: Some(Cutoff { time, reason }), ..aim }))
    }
}

/// For a timeline whose WAL is known to cover the time up to `covered`, and no more.
pub fn wal_ends(stream: &Stream, covered: Option<Timestamp>) -> Cutoff {
    let timeline = stream.name.branch;
    let reason =
        format!("no WAL of timeline {timeline} is known from {}, so later commits may be missing", after(covered));
    Cutoff { time: covered, reason }
}

fn after(time: Option<Timestamp>) -> String {
    time.map_or("around that time".to_owned(), |time| format!("after {}", words::time_with_zone(time)))
}
