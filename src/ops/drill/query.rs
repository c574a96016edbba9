//! Which point a drill restores, and from which media, so that it proves what it was asked to.

use std::collections::BTreeSet;

use chrono::TimeDelta;

use crate::error::Result;
use crate::model::{Point, SetState, SetSummary, Target};
use crate::ops::Workspace;
use crate::ops::keys;
use crate::ops::plan::Query;

/// Narrows the query to what the chosen media can restore. With `proves_key`, the plain copies of encrypted sets are
/// left out, and it is an error if the key opens nothing.
pub fn narrow(workspace: &Workspace, source: &str, asked: &Query, proves_key: bool) -> Result<Query> {
    let mut query = asked.clone();
    if !(query.no_live_logs || query.pool.is_some() || proves_key) {
        return Ok(query);
    }
    let mut sets = workspace.catalog.summaries(Some(source), None)?;
    sets.retain(|set| matches!(set.state, SetState::Complete | SetState::Damaged) && set.point.is_some());
    if let Some(pool) = &query.pool {
        // The live logs have all that was followed, and would leave the pool's own copies unread.
        query.no_live_logs |= workspace.source(source)?.continuous_pools().contains(pool);
        let media = workspace.catalog.media()?;
        let labels: BTreeSet<&String> =
            media.iter().filter(|medium| medium.is_in(pool)).map(|medium| &medium.label.name).collect();
        sets.retain(|set| set.media.iter().all(|label| labels.contains(label)));
    }
    let is_for_key = proves_key && sets.iter().any(|set| set.encrypted);
    if is_for_key {
        query.without.extend(plain_media(&sets));
        sets.retain(|set| set.encrypted);
    }
    // These media cannot have what has been rolled, or backed up elsewhere, since their newest set.
    let is_narrowed = query.no_live_logs || query.pool.is_some() || is_for_key;
    if is_narrowed
        && query.target == Target::Latest
        && query.timeline.is_none()
        && let Some(newest) = newest(workspace, source, &sets)?
    {
        query.target = last_commit_in_pieces(workspace, source, &sets, newest)?.unwrap_or(Target::Set(newest.set));
        if is_for_key {
            keys::check_key(workspace, newest.set)?;
        }
    }
    Ok(query)
}

/// The newest set, judged by the point that it holds, since its date may be wrong.
fn newest<'a>(workspace: &Workspace, source: &str, sets: &'a [SetSummary]) -> Result<Option<&'a SetSummary>> {
    let streams = workspace.catalog.streams(source)?.streams;
    let rank = |set: &&SetSummary| {
        let point = set.point?;
        let order = set.order().or(set.followed.then_some(0))?;
        Some((streams.iter().position(|stream| stream.id == point.stream), point.number, order, !set.replica))
    };
    Ok(sets.iter().max_by_key(rank))
}

/// The target that takes the pieces in `sets` of the open segment after `newest`, if those have a commit.
fn last_commit_in_pieces(
    workspace: &Workspace,
    source: &str,
    sets: &[SetSummary],
    newest: &SetSummary,
) -> Result<Option<Target>> {
    if !sets.iter().any(|set| set.followed) {
        return Ok(None);
    }
    let segment = newest.point.map(|point| Point { number: point.number + 1, ..point });
    let mut pieces = workspace.catalog.history(source)?.pieces;
    pieces.retain(|held| Some(held.point) == segment && sets.iter().any(|set| Some(set.set) == held.holder.set));
    let last_commit = pieces.iter().filter_map(|held| held.description.last_commit()).max();
    // Replay stops at a time only when it meets a later commit.
    Ok(last_commit.map(|time| Target::Time(time - TimeDelta::microseconds(1))))
}

/// The media that have no encrypted set. If the bases are only there, they cannot be done without, and none is named.
fn plain_media(sets: &[SetSummary]) -> Vec<String> {
    let encrypted = || sets.iter().filter(|set| set.encrypted);
    if encrypted().all(|set| set.databases.is_empty()) {
        return Vec::new();
    }
    let wanted: BTreeSet<&String> = encrypted().flat_map(|set| &set.media).collect();
    let all: BTreeSet<&String> = sets.iter().flat_map(|set| &set.media).collect();
    all.difference(&wanted).map(|label| (*label).clone()).collect()
}
