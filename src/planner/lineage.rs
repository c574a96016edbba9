//! A branch and its ancestors as one line of generations.

use std::borrow::Cow;

use crate::model::{History, Membership, Range, Stream, StreamId};

/// The history as `branch` sees it. What its ancestors hold from before each fork counts as its own; what they hold
/// from after it, and every other branch of the same signature, is gone.
pub fn project(history: &History, branch: StreamId) -> Cow<'_, History> {
    let Some(own) = history.stream(branch) else { return Cow::Borrowed(history) };
    // One that began afresh has no ancestors, so those before it stay as streams to fall back on.
    let is_kin = |other: &Stream| {
        other.name.signature == own.name.signature && !(own.forks.is_empty() && other.name.branch < own.name.branch)
    };
    let is_relative = |id: StreamId| id != branch && history.stream(id).is_some_and(is_kin);
    if own.forks.is_empty() && own.breaks.is_empty() && !history.streams.iter().any(|stream| is_relative(stream.id)) {
        return Cow::Borrowed(history);
    }
    let shared: Vec<(StreamId, u64)> =
        history.ancestors(own).map(|(ancestor, next)| (ancestor.id, next.saturating_sub(1))).collect();
    let last_shared = |id: StreamId| shared.iter().find(|(ancestor, _)| *ancestor == id).map(|(_, last)| *last);
    let mut line = history.clone();
    line.bases.retain_mut(|base| {
        let serves = last_shared(base.stream).is_some_and(|last| base.ready <= last);
        base.stream = if serves { branch } else { base.stream };
        !is_relative(base.stream)
    });
    line.runs.retain_mut(|run| {
        if let Some(last) = last_shared(run.stream).filter(|last| *last > run.after && (!run.leap || run.last <= *last))
        {
            run.holder.bytes = super::search::share(run, Range::new(run.generations().first, run.last.min(last)));
            (run.stream, run.last) = (branch, run.last.min(last));
        }
        !is_relative(run.stream)
    });
    line.streams.retain(|stream| !is_relative(stream.id));
    for stream in line.streams.iter_mut().filter(|stream| stream.id == branch) {
        let first = history.ancestors(own).map(|(ancestor, _)| ancestor.known.first).fold(own.known.first, u64::min);
        stream.known.first = first;
        for (ancestor, next) in history.ancestors(own) {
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

/// A base serves only within its own membership, so a new one begins at each break.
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
