//! Turns a target as it was typed into a point of the history.

use super::aim::{Aim, at_end};
use super::complete_set;
use super::landmarks::LandmarkSearch;
use super::query::Query;
use super::time::{TimeSearch, wal_ends};
use crate::error::{Error, Result};
use crate::model::{Fork, History, Lsn, Point, Stream, Target};
use crate::ops::Workspace;
use crate::ops::state::clashes;
use crate::ops::state::source_state::SourceState;

/// None if the source has no point that early.
pub fn resolve(workspace: &Workspace, source: &str, source_state: &SourceState, query: &Query) -> Result<Option<Aim>> {
    let history = &source_state.history;
    let streams = streams_to_search(source, history, query.timeline)?;
    let is_timeline_named = query.timeline.is_some();
    let landmarks = LandmarkSearch { workspace, source_state, source, streams: &streams, is_timeline_named };
    let aim = match query.target {
        Target::Latest => {
            if let Some(highest) = history.latest() {
                clashes::check_is_latest(workspace, source, highest)?;
            }
            latest(&streams, &query.databases)
        }
        Target::Set(set) => {
            let (_, point) = complete_set(workspace, source, set)?;
            clashes::check_not_overruled(workspace, set)?;
            Some(Aim { point, ..Aim::default() })
        }
        Target::Generation(number) => Some(at_generation(source, &streams, number)?),
        Target::Lsn(lsn) => Some(at_position(workspace, source, source_state, &streams, lsn)?),
        Target::Time(time) => {
            TimeSearch { workspace, source_state, streams: &streams, time, is_timeline_named }.aim()?
        }
        Target::Name(name) => Some(landmarks.restore_point(&name)?),
        Target::Transaction(xid) => Some(landmarks.transaction(xid)?),
    };
    let Some(aim) = aim else { return Ok(None) };
    let Some(named) = streams.first().filter(|_| is_timeline_named) else { return Ok(Some(aim)) };
    let aim = on_to_fork(workspace, source_state, named, query.target, aim)?;
    if matches!(query.target, Target::Set(_)) {
        return Ok(Some(aim));
    }
    Ok(Some(back_to_fork(history, named, aim)))
}

/// The streams to look in, newest first. A branch that the source was never seen on counts only if it is named.
fn streams_to_search<'a>(source: &str, history: &'a History, timeline: Option<u32>) -> Result<Vec<&'a Stream>> {
    let Some(branch) = timeline else {
        return Ok(history
            .streams
            .iter()
            .rev()
            .filter(|stream| stream.is_trusted || stream.forks.is_empty())
            .collect());
    };
    let newest_signature = history.streams.last().map(|newest| &newest.name.signature);
    let is_named = |stream: &&Stream| stream.name.branch == branch && Some(&stream.name.signature) == newest_signature;
    let Some(named) = history.streams.iter().find(is_named) else {
        return Err(Error::usage(format!("source `{source}` has no timeline {branch}"))
            .hint("`lastset sets` shows the timeline of each set."));
    };
    let ancestors = history.ancestors(named).rev().map(|(ancestor, _)| ancestor);
    Ok([named].into_iter().chain(ancestors).collect())
}

/// The latest point of the chosen databases. For a database that has left the group, that is the point when it left.
fn latest(streams: &[&Stream], databases: &[String]) -> Option<Aim> {
    for stream in streams {
        if let Some(number) = last_together(stream, databases) {
            return Some(at_end(stream, number));
        }
    }
    streams.first().map(|stream| at_end(stream, stream.known.last))
}

/// The generation at which the first of `databases` leaves the stream. None if one was never in it, or none is chosen.
fn last_together(stream: &Stream, databases: &[String]) -> Option<u64> {
    let last_of = |name: &String| {
        stream.members.iter().filter(|member| member.database == *name).map(|member| member.span.last).max()
    };
    // None sorts first, so a database that was never a member makes the minimum None.
    databases.iter().map(last_of).min().flatten()
}

/// On a named timeline, a target in the abandoned future of an ancestor means the fork from that ancestor.
fn back_to_fork(history: &History, named: &Stream, aim: Aim) -> Aim {
    for (ancestor, next) in history.ancestors(named) {
        if ancestor.id == aim.point.stream && aim.point.number >= next {
            let point = history.own_point(Point { stream: named.id, number: next });
            return Aim { point, is_within: true, ..Aim::default() };
        }
    }
    aim
}

/// Moves an aim at the end of the named timeline on to the fork at which a child took over from it.
///
/// A timeline that ended in a failover never finished its last segment. The records of that segment survive only at the
/// start of the child's first segment, up to the fork. So all of the timeline is restored by replaying into that
/// segment and stopping just before the fork. Any other aim is returned as it is.
fn on_to_fork(
    workspace: &Workspace,
    source_state: &SourceState,
    named: &Stream,
    target: Target,
    aim: Aim,
) -> Result<Aim> {
    // A cutoff means that the timeline's own segments do not reach the target.
    let wants_more = target == Target::Latest || aim.cutoff.is_some();
    let is_at_end = aim.point == Point { stream: named.id, number: named.known.last };
    let last_segment = source_state.generation(workspace, aim.point)?;
    if !(is_at_end && wants_more) {
        return Ok(aim);
    }
    let Some(extent) = last_segment.and_then(|segment| segment.extent) else { return Ok(aim) };
    let Some((child, fork)) = last_fork_after(&source_state.history, named, extent.end) else { return Ok(aim) };

    let point = source_state.history.own_point(Point { stream: child.id, number: fork.next });
    let takeovers =
        source_state.generation(workspace, point)?.map(|first| first.wal_notes().takeovers).unwrap_or_default();
    // This is the last time in the named timeline's records, as the child has them.
    let last_heard = takeovers.first().and_then(|takeover| takeover.last_heard);
    let at_fork = Aim { point, is_within: true, stop: Some(Target::Lsn(Lsn(fork.at.0 - 1))), ..Aim::default() };
    Ok(match (target, aim.cutoff) {
        // Those records cover the time, so replay stops at the time itself.
        (Target::Time(time), _) if Some(time) <= last_heard => Aim { stop: None, ..at_fork },
        // The target is still not covered, but the WAL may now be known to go further.
        (_, Some(cutoff)) => Aim { cutoff: Some(wal_ends(named, cutoff.time.max(last_heard))), ..at_fork },
        (_, None) => at_fork,
    })
}

/// The trusted timeline that left `parent` last, with its fork, if that lies beyond the position `end`.
fn last_fork_after<'a>(history: &'a History, parent: &Stream, end: Lsn) -> Option<(&'a Stream, Fork)> {
    let fork_of = |child: &Stream| child.forks.iter().find(|fork| fork.branch == parent.name.branch).copied();
    let children =
        history.streams.iter().filter(|stream| stream.is_trusted && stream.name.signature == parent.name.signature);
    let forks = children.filter_map(|child| Some((child, fork_of(child)?)));
    forks.filter(|(_, fork)| fork.at > end).max_by_key(|(_, fork)| fork.at)
}

fn at_generation(source: &str, streams: &[&Stream], number: u64) -> Result<Aim> {
    if let Some(stream) = streams.iter().find(|stream| stream.known.contains(number)) {
        return Ok(at_end(stream, number));
    }
    let hint = match streams.first() {
        Some(newest) => format!("Its newest is {}.", newest.known.last),
        None => "It has none yet.".to_owned(),
    };
    Err(Error::usage(format!("source `{source}` has no generation {number}")).hint(hint))
}

fn at_position(
    workspace: &Workspace,
    source: &str,
    source_state: &SourceState,
    streams: &[&Stream],
    lsn: Lsn,
) -> Result<Aim> {
    let extent =
        source_state.newest(workspace)?.and_then(|newest| newest.extent).filter(|extent| extent.end > extent.start);
    let extent = extent
        .ok_or_else(|| Error::usage(format!("source `{source}` has no LSNs")).hint("Give a time, gen:N or set:N."))?;
    let segment_size = extent.end.0 - extent.start.0;
    // A position on the border of two segments is the end of the first.
    let number = lsn.0.saturating_sub(1) / segment_size;
    let aim = at_generation(source, streams, number).map_err(|error| error.within(format!("lsn:{lsn}")))?;
    Ok(Aim { is_within: !lsn.0.is_multiple_of(segment_size), ..aim })
}
