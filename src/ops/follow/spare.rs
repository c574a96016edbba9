//! Drops the followed sets that a pool can do without, as [`PoolView::spare`] finds them.
//!
//! They are first expired, at a moment when no other command relies on any followed set. Commands that begin later do
//! not see them, so the gate can then take its time.

use tracing::debug;

use crate::config::{Pool, Source};
use crate::error::Result;
use crate::model::{History, Holder, Monitor, SetId, now};
use crate::ops::gate::{Gate, Purpose, Refusal};
use crate::ops::state::{availability, followed_logs};
use crate::ops::{Workspace, hold};
use crate::planner::following::{PoolView, Spare};

/// Returns false if that has to wait, because another command relies on the sets just now.
pub fn drop_spare_sets(workspace: &Workspace, source: &Source, pool: &Pool, monitor: &dyn Monitor) -> Result<bool> {
    let catalog = &workspace.catalog;
    let expired = catalog.expired_followed_sets(&source.name)?;
    let history = history_with(workspace, source, &expired)?;
    let foldings = followed_logs::foldings(workspace, source, &history)?;
    let mut spare = Vec::new();
    for candidate in PoolView::new(&history, &foldings, &pool.name).spare(source.log_copies) {
        if expired.contains(&candidate.set) || may_expire(workspace, &history, candidate.set)? {
            spare.push(candidate);
        }
    }
    if spare.is_empty() {
        return Ok(true);
    }
    let expiring: Vec<SetId> = spare.iter().map(|spare| spare.set).filter(|set| !expired.contains(set)).collect();
    let Some(exclusion) = workspace.follow_locks(&source.name).try_exclude_readers()? else { return Ok(false) };
    catalog.expire_sets(&expiring, now())?;
    drop(exclusion);

    let outcome = delete(workspace, &spare, monitor);
    // Whatever the gate has kept counts again.
    catalog.revive_sets(&expiring)?;
    outcome?;
    Ok(true)
}

/// The history with the followed sets that have `expired`, which a killed follower may have left. They are made to look
/// damaged, so that no other set goes on their strength.
fn history_with(workspace: &Workspace, source: &Source, expired: &[SetId]) -> Result<History> {
    let mut history = workspace.catalog.history(&source.name)?;
    if !expired.is_empty() {
        let mut whole = workspace.catalog.history_with_expired(&source.name)?;
        for holder in whole.holders_mut() {
            holder.damaged = true;
        }
        let has_expired = |holder: &Holder| holder.set.is_some_and(|set| expired.contains(&set));
        history.runs.extend(whole.runs.into_iter().filter(|run| has_expired(&run.holder)));
        history.pieces.extend(whole.pieces.into_iter().filter(|piece| has_expired(&piece.holder)));
        history.media.extend(whole.media);
    }
    availability::look_for_media(workspace, &mut history);
    Ok(history)
}

/// A set that is held, or whose file is not there, would not pass the gate. Pieces with commits that were undone are
/// left to the retention, since their closed segment lacks those.
fn may_expire(workspace: &Workspace, history: &History, set: SetId) -> Result<bool> {
    for held in history.pieces.iter().filter(|held| held.holder.set == Some(set)) {
        if workspace.catalog.generation(held.point)?.is_some_and(|closed| closed.wal_notes().undone.is_some()) {
            return Ok(false);
        }
    }
    for (_, medium) in workspace.catalog.volumes(set)? {
        let is_absent = history.media.get(&medium.id).is_none_or(|seen| seen.is_absent() || seen.is_offsite());
        if is_absent || hold::check_not_held(workspace, &medium.label).is_err() {
            return Ok(false);
        }
    }
    Ok(true)
}

fn delete(workspace: &Workspace, spare: &[Spare], monitor: &dyn Monitor) -> Result<()> {
    let pools = &workspace.pools("following", monitor);
    let mut gate = Gate::new(workspace, pools, Purpose::Spare, monitor);
    // One medium that cannot go must not keep the others.
    let mut trouble = None;
    for Spare { set, witnesses } in spare {
        monitor.check()?;
        gate.rely_on(witnesses);
        for (_, medium) in workspace.catalog.volumes(*set)? {
            match gate.delete(&medium) {
                Ok(_) => {}
                Err(Refusal::NotYet(reason)) => debug!(set, reason, "a spare set stays"),
                Err(Refusal::Trouble(error)) => {
                    availability::check_pool(workspace, workspace.config.pool(&medium.label.pool)?)?;
                    trouble
                        .get_or_insert(error.within(format!("{} is no longer needed, and stays", medium.label.name)));
                }
            }
        }
    }
    trouble.map_or(Ok(()), Err)
}
