//! Finds the generation that a time needs, and whether the logs are known to cover that time.
//!
//! Most engines can stop only at the end of a generation, so a time means the last one closed by then. With WAL it
//! means every commit up to then. The absence of later WAL proves nothing: the server may have been idle, or its WAL
//! may be lost. So a time counts as covered only on evidence, which is a later record on an unbroken way from there, or
//! a roll that has found nothing new since.

use super::aim::{Aim, Cutoff, at_end};
use crate::error::Result;
use crate::model::{Generation, Point, Stream, Timestamp, words};
use crate::ops::Workspace;
use crate::ops::state::source_state::SourceState;

pub struct TimeSearch<'a> {
    pub workspace: &'a Workspace,
    pub source_state: &'a SourceState,
    /// The streams to look in, newest first.
    pub streams: &'a [&'a Stream],
    pub time: Timestamp,
    /// Whether `--timeline` was given. What an ancestor wrote beyond a fork is then not asked for.
    pub is_timeline_named: bool,
}

impl TimeSearch<'_> {
    /// None if the source has no point that early.
    pub fn aim(&self) -> Result<Option<Aim>> {
        for stream in self.streams {
            let Some(begun) = self.last_begun(stream)? else { continue };
            if begun.extent.is_some() {
                return self.along_wal(stream, begun).map(Some);
            }
            let number = self.workspace.catalog.generation_at(stream.id, self.time)?.max(Some(begun.number));
            return Ok(number.map(|number| at_end(stream, number)));
        }
        Ok(None)
    }

    /// The last generation of the stream that had begun by the time.
    fn last_begun(&self, stream: &Stream) -> Result<Option<Generation>> {
        let mut uncollected = self.source_state.uncollected(stream.id).map(|log| &log.file.generation);
        if let Some(generation) = uncollected.rfind(|generation| generation.opened() <= self.time) {
            return Ok(Some(generation.clone()));
        }
        let catalog = &self.workspace.catalog;
        let Some(number) = catalog.known_generation_at(stream.id, self.time)? else { return Ok(None) };
        catalog.generation(Point { stream: stream.id, number })
    }

    fn at(&self, stream: &Stream, generation: &Generation) -> Aim {
        let is_within = generation.extent.is_some_and(|extent| extent.last_commit > Some(self.time));
        Aim { is_within, ..at_end(stream, generation.number) }
    }

    /// Goes on from a segment that had begun by the time, until one is known to cover it.
    fn along_wal(&self, stream: &Stream, begun: Generation) -> Result<Aim> {
        let mut aim = self.at(stream, &begun);
        let mut last = begun;
        loop {
            if let Some(undone) = last.wal_notes().undone.filter(|undone| undone.contains(self.time)) {
                let cutoff = Cutoff { time: undone.last_shared, reason: undone.describe(last.number) };
                return Ok(Aim { cutoff: Some(cutoff), ..aim });
            }
            if last.covered_until() >= Some(self.time) {
                return Ok(aim);
            }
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
    }

    /// The aim for a time that the last segment of its timeline does not cover.
    fn beyond_end(&self, stream: &Stream, last: &Generation, aim: Aim) -> Result<Aim> {
        if last.number < stream.known.last {
            return Ok(at_end(stream, stream.known.last));
        }
        let log_end =
            self.source_state.log_end.as_ref().filter(|end| end.stream == stream.name && end.number == last.number);
        let covered = last.covered_until().max(log_end.and_then(|end| end.alive));
        if covered >= Some(self.time) {
            return Ok(aim);
        }
        for child in self.streams.iter().rev().filter(|other| other.name.signature == stream.name.signature) {
            let Some(fork) = child.forks.iter().find(|fork| fork.branch == stream.name.branch) else { continue };
            let forks_later = fork.next > last.number;
            // A descendant that begins in a later segment knows nothing of how this timeline ended.
            let begins_here = child.forks.last().is_some_and(|last_fork| last_fork.next == last.number);
            let forks_here = fork.next == last.number && begins_here;
            if (forks_later || forks_here)
                && let Some(aim) = self.in_child(child, forks_later, covered)?
            {
                return Ok(aim);
            }
        }
        Ok(Aim { cutoff: Some(wal_ends(stream, covered)), ..aim })
    }

    /// Looks for the time in the first segment of `child`, since a timeline that ended in a failover has its last
    /// records only at the start of that segment.
    ///
    /// The parent's own segments cover the time up to `covered`, and `forks_later` says that the fork lies beyond all
    /// of them. Returns None if the child has no more of the parent than those segments have.
    fn in_child(&self, child: &Stream, forks_later: bool, covered: Option<Timestamp>) -> Result<Option<Aim>> {
        let Some(number) = child.forks.last().map(|fork| fork.next) else { return Ok(None) };
        let aim = Aim { is_within: true, ..at_end(child, number) };
        let Some(first_segment) = self.source_state.generation(self.workspace, aim.point)? else {
            // The segment is unknown. After a later fork the time may be in it, which the planner will show as a gap.
            return Ok(forks_later.then_some(aim));
        };
        // The first takeover after the time says how far the records of the timeline before it go.
        let takeovers = first_segment.wal_notes().takeovers;
        let next_takeover = takeovers.iter().find(|takeover| takeover.began > self.time);
        let last_heard = next_takeover.and_then(|takeover| takeover.last_heard);
        // A named timeline is wanted as it is, so commits that only its parent may have had are no loss.
        if self.is_timeline_named {
            return Ok(Some(aim));
        }
        if !forks_later && last_heard <= covered {
            return Ok(None);
        }
        if last_heard >= Some(self.time) {
            return Ok(Some(aim));
        }
        // The time lies between the parent's last known record and the takeover, where commits may have been lost.
        let time = last_heard.max(covered);
        let reason = format!(
            "timeline {} took over without any WAL from {}, so commits that never reached it may be missing",
            child.name.branch,
            after(time)
        );
        Ok(Some(Aim { cutoff: Some(Cutoff { time, reason }), ..aim }))
    }
}

/// The cutoff for a timeline whose WAL is known to cover the time up to `covered`, and no more.
pub fn wal_ends(stream: &Stream, covered: Option<Timestamp>) -> Cutoff {
    let timeline = stream.name.branch;
    let reason =
        format!("no WAL of timeline {timeline} is known from {}, so later commits may be missing", after(covered));
    Cutoff { time: covered, reason }
}

fn after(time: Option<Timestamp>) -> String {
    time.map_or("around that time".to_owned(), |time| format!("after {}", words::time_with_zone(time)))
}
