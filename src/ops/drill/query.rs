//! Which point a drill restores, and from which media, so that it proves what it was asked to.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::model::{SetState, SetSummary, Target};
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
        query.target = Target::Set(newest.set);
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
        Some((streams.iter().position(|stream| stream.id == point.stream), point.number, set.order()?, !set.replica))
    };
    Ok(sets.iter().max_by_key(rank))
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
