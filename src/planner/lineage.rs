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
    if own.forks.is_empty() && !history.streams.iter().any(|stream| is_relative(stream.id)) {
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
        // A branch has the databases of its parent.
        let names = stream.members_at(stream.known.last).map(|member| member.database.clone());
        stream.members = names.map(|database| Membership { database, span: stream.known }).collect();
    }
    Cow::Owned(line)
}
