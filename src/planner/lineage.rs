//! A branch and its ancestors as one line of generations.

use std::borrow::Cow;

use super::search::share;
use crate::model::{HeldRun, History, Membership, Range, Stream, StreamId};

/// The history as `branch` sees it. What its ancestors hold from before each fork counts as the branch's own. What they
/// hold from after the fork is left out, and so is every other branch of the same signature.
pub fn project(history: &History, branch: StreamId) -> Cow<'_, History> {
    let Some(target) = history.stream(branch) else { return Cow::Borrowed(history) };
    // A branch that began afresh has no ancestors, so the branches before it stay as streams to fall back on.
    let is_related = |other: &Stream| {
        let is_fallback = target.forks.is_empty() && other.name.branch < target.name.branch;
        other.name.signature == target.name.signature && !is_fallback
    };
    let is_relative = |id: StreamId| id != branch && history.stream(id).is_some_and(is_related);
    let is_plain = target.forks.is_empty() && target.breaks.is_empty();
    if is_plain && !history.streams.iter().any(|stream| is_relative(stream.id)) {
        return Cow::Borrowed(history);
    }
    // Each ancestor, with the last generation that it shares with the branch.
    let shared: Vec<(StreamId, u64)> =
        history.ancestors(target).map(|(ancestor, next)| (ancestor.id, next.saturating_sub(1))).collect();
    let last_shared = |id: StreamId| shared.iter().find(|(ancestor, _)| *ancestor == id).map(|(_, last)| *last);
    let mut line = history.clone();
    line.bases.retain_mut(|base| {
        if last_shared(base.stream).is_some_and(|last| base.ready <= last) {
            base.stream = branch;
        }
        !is_relative(base.stream)
    });
    line.runs.retain_mut(|run| {
        if let Some(last) = last_shared(run.stream) {
            inherit_run(run, branch, last);
        }
        !is_relative(run.stream)
    });
    line.streams.retain(|stream| !is_relative(stream.id));
    for stream in line.streams.iter_mut().filter(|stream| stream.id == branch) {
        for (ancestor, next) in history.ancestors(target) {
            stream.known.first = stream.known.first.min(ancestor.known.first);
            stream.breaks.extend(ancestor.breaks.iter().filter(|number| **number < next));
        }
        stream.breaks.sort_unstable();
        // A branch has the databases of its parent.
        let names = Vec::from_iter(stream.members_at(stream.known.last).map(|member| member.database.clone()));
        stream.members.clear();
        for span in unbroken_spans(stream, history.enters_breaks) {
            stream.members.extend(names.iter().map(|name| Membership { database: name.clone(), span }));
        }
    }
    Cow::Owned(line)
}

/// Gives `branch` the part of an ancestor's run up to `last_shared`, if there is one. A cumulative log cannot be cut.
fn inherit_run(run: &mut HeldRun, branch: StreamId, last_shared: u64) {
    if last_shared <= run.after || (run.is_cumulative && run.last > last_shared) {
        return;
    }
    let last = run.last.min(last_shared);
    run.holder.bytes = share(run, Range::new(run.generations().first, last));
    run.stream = branch;
    run.last = last;
}

/// Cuts a stream at its breaks. A base serves only within its own membership, so a new membership begins at each break.
fn unbroken_spans(stream: &Stream, enters_breaks: bool) -> Vec<Range> {
    let mut spans = Vec::new();
    let mut first = stream.known.first;
    for next in stream.breaks.iter().map(|number| number.saturating_add(enters_breaks.into())) {
        if first < next && next <= stream.known.last {
            spans.push(Range::new(first, next - 1));
            first = next;
        }
    }
    spans.push(Range::new(first, stream.known.last));
    spans
}
