//! Turns a target as it was typed into a point of the history.

use super::aim::{Aim, at_end};
use super::landmarks::LandmarkSearch;
use super::time::{TimeSearch, wal_ends};
use super::{Query, complete_set};
use crate::error::{Error, Result};
use crate::model::{Lsn, Point, Stream, Target};
use crate::ops::Workspace;
use crate::ops::state::source_state::SourceState;

/// None if the source has no point that early.
pub fn resolve(workspace: &Workspace, source: &str, source_state: &SourceState, query: &Query) -> Result<Option<Aim>> {
    let history = &source_state.history;
    // The streams to look in, newest first. A branch that the source was never seen on is a stray, and has to be named.
    let streams: Vec<&Stream> = match (query.timeline, history.streams.last()) {
        (None, _) => {
            history.streams.iter().rev().filter(|stream| stream.is_trusted || stream.forks.is_empty()).collect()
        }
        (Some(branch), newest) => {
            let is_it = |stream: &&Stream| {
                stream.name.branch == branch
                    && Some(&stream.name.signature) == newest.map(|newest| &newest.name.signature)
            };
            let named = history.streams.iter().find(is_it).ok_or_else(|| {
                Error::usage(format!("source `{source}` has no timeline {branch}"))
                    .hint("`lastset sets` shows the timeline of each set.")
            })?;
            [named].into_iter().chain(history.ancestors(named).rev().map(|(ancestor, _)| ancestor)).collect()
        }
    };
    let is_timeline_named = query.timeline.is_some();
    let landmarks = LandmarkSearch { workspace, source_state, source, streams: &streams, is_timeline_named };
    let aim = match query.target {
        Target::Latest => {
            // The latest of a database that has left the group is when it left.
            let last_together = streams.iter().find_map(|stream| {
                let last_of = |name: &String| {
                    stream.members.iter().filter(|member| member.database == *name).map(|member| member.span.last).max()
                };
                Some(at_end(stream, query.databases.iter().map(last_of).min()??))
            });
            if let Some(highest) = history.latest() {
                workspace.check_is_latest(source, highest)?;
            }
            last_together.or(streams.first().map(|stream| at_end(stream, stream.known.last)))
        }
        Target::Set(set) => {
            let (_, point) = complete_set(workspace, source, set)?;
            workspace.check_not_overruled(set)?;
            Some(Aim { point, ..Aim::default() })
        }
        Target::Generation(number) => Some(holding(source, &streams, number)?),
        Target::Lsn(lsn) => Some(at_position(workspace, source, source_state, &streams, lsn)?),
        Target::Time(time) => {
            TimeSearch { workspace, source_state, streams: &streams, time, is_timeline_named }.aim()?
        }
        Target::Name(name) => Some(landmarks.restore_point(&name)?),
        Target::Transaction(xid) => Some(landmarks.transaction(xid)?),
    };
    let aim = match (aim, streams.first().filter(|_| is_timeline_named)) {
        (Some(aim), Some(named)) => Some(on_to_fork(workspace, source_state, named, query.target, aim)?),
        (aim, _) => aim,
    };
    // On a named timeline, a time in the abandoned future of its parent means the fork.
    let fork_of = |aim: &Aim| {
        streams.first().filter(|_| query.timeline.is_some() && !matches!(query.target, Target::Set(_))).and_then(
            |named| {
                let (_, next) = history
                    .ancestors(named)
                    .find(|(ancestor, next)| ancestor.id == aim.point.stream && aim.point.number >= *next)?;
                Some(Aim {
                    point: history.own_point(Point { stream: named.id, number: next }),
                    is_within: true,
                    ..Aim::default()
                })
            },
        )
    };
    Ok(aim.map(|aim| fork_of(&aim).unwrap_or(aim)))
}

/// A timeline that ended in a failover has its last records only at the start of its child's first segment. This takes
/// an aim at the end of such a timeline on to there.
fn on_to_fork(
    workspace: &Workspace,
    source_state: &SourceState,
    named: &Stream,
    target: Target,
    aim: Aim,
) -> Result<Aim> {
    let is_at_end =
        aim.point == at_end(named, named.known.last).point && (target == Target::Latest || aim.cutoff.is_some());
    let last = source_state.generation(workspace, aim.point)?.filter(|_| is_at_end);
    let Some(extent) = last.and_then(|last| last.extent) else { return Ok(aim) };
    let fork_of = |child: &Stream| child.forks.iter().find(|fork| fork.branch == named.name.branch).copied();
    let children =
        source_state.history.streams.iter().filter(|own| own.is_trusted && own.name.signature == named.name.signature);
    let forks = children.filter_map(|child| Some((child, fork_of(child)?)));
    let Some((child, fork)) = forks.filter(|(_, fork)| fork.at > extent.end).max_by_key(|(_, fork)| fork.at) else {
        return Ok(aim);
    };
    let point = source_state.history.own_point(at_end(child, fork.next).point);
    let takeovers =
        source_state.generation(workspace, point)?.map(|first| first.wal_notes().takeovers).unwrap_or_default();
    let last_heard = takeovers.first().and_then(|takeover| takeover.last_heard);
    let at_fork = Aim { point, is_within: true, stop: Some(Target::Lsn(Lsn(fork.at.0 - 1))), ..Aim::default() };
    Ok(match (target, aim.cutoff) {
        (Target::Time(time), _) if Some(time) <= last_heard => Aim { stop: None, ..at_fork },
        (_, Some(cutoff)) => Aim { cutoff: Some(wal_ends(named, cutoff.time.max(last_heard))), ..at_fork },
        (_, None) => at_fork,
    })
}

fn holding(source: &str, streams: &[&Stream], number: u64) -> Result<Aim> {
    streams.iter().find(|stream| stream.known.contains(number)).map(|stream| at_end(stream, number)).ok_or_else(|| {
        let hint = streams
            .first()
            .map_or("It has none yet.".to_owned(), |newest| format!("Its newest is {}.", newest.known.last));
        Error::usage(format!("source `{source}` has no generation {number}")).hint(hint)
    })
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
    let size = extent.end.0 - extent.start.0;
    let aim =
        holding(source, streams, lsn.0.saturating_sub(1) / size).map_err(|error| error.within(format!("lsn:{lsn}")))?;
    Ok(Aim { is_within: !lsn.0.is_multiple_of(size), ..aim })
}
