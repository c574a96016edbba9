//! Takes over from the follower before a roll, so that the page hashes are those of the newest generation.

use std::collections::BTreeMap;

use tracing::debug;

use super::group::Group;
use crate::engine::DatabaseEngine;
use crate::engine::sqlite::Sqlite;
use crate::engine::sqlite::follow::fold::fold;
use crate::engine::sqlite::follow::meeting::{Request, divergence_mark};
use crate::engine::sqlite::hashes::Hashes;
use crate::engine::sqlite::snapshot::Snapshot;
use crate::error::{Kind, Result};
use crate::lock::Latch;
use crate::model::Monitor;

/// Who closes the generation of a roll.
pub enum Handover {
    /// The source has never been followed.
    NoFollower,
    /// The roll does. A follower waits until this is dropped.
    Alone { _head_lock: Latch },
    /// The follower has closed it, at just the instant of the roll's transactions, and goes on.
    Met,
}

/// Folds the followed logs. If the follower has met the roll, this also returns the roll's transactions.
pub fn take_over(engine: &Sqlite, bases: &[String], monitor: &dyn Monitor) -> Result<(Handover, Option<Group>)> {
    if !engine.locks.exist() {
        return Ok((Handover::NoFollower, None));
    }
    let _pin = engine.locks.pin();
    if let Some(group) = meet_follower(engine, bases, monitor)? {
        return Ok((Handover::Met, Some(group)));
    }
    let head_lock = engine.locks.head(engine.busy_timeout(), monitor)?;
    // A request that nobody has answered has positions from before this roll, which the follower must not go back to.
    Request::take(engine)?;
    fold_what_is_sound(engine, u64::MAX, monitor)?;
    Ok((Handover::Alone { _head_lock: head_lock }, None))
}

/// Logs that cannot be folded leave the hashes behind, and the roll then begins a new log stream.
fn fold_what_is_sound(engine: &Sqlite, limit: u64, monitor: &dyn Monitor) -> Result<()> {
    match fold(engine, limit, monitor) {
        Err(error) if error.kind == Kind::Damaged => {
            monitor.notice(&error.message);
            Ok(())
        }
        outcome => outcome,
    }
}

fn meet_follower(engine: &Sqlite, bases: &[String], monitor: &dyn Monitor) -> Result<Option<Group>> {
    // With `zero_deleted_pages` the follower reads no frames, and so cannot stop at a position.
    let can_meet = engine.locks.is_attached() && engine.keeps_logs() && !engine.settings.zero_deleted_pages;
    if !can_meet || divergence_mark(engine).exists() {
        return Ok(None);
    }
    let head_lock = engine.locks.head(engine.busy_timeout(), monitor)?;
    let group = Group::hold(engine, bases, Snapshot::try_begin_at_position, monitor)?;
    let mut positions = BTreeMap::new();
    for (name, snapshot) in &group.snapshots {
        if snapshot.is_in_wal_mode() && snapshot.position.is_none() {
            return Ok(None);
        }
        positions.insert(name.clone(), snapshot.position.filter(|_| snapshot.is_in_wal_mode()));
    }
    let request = Request::send(engine, positions)?;
    drop(head_lock);
    let answer = request.wait(engine, monitor)?;
    debug!(generation = answer, "asked the follower for the generation of the transactions");
    let Some(number) = answer else { return Ok(None) };
    fold_what_is_sound(engine, number, monitor)?;
    let is_there = Hashes::open(&engine.hashes)
        .is_ok_and(|hashes| hashes.log().number == number && hashes.log().has_images_of(&engine.settings.databases));
    Ok(is_there.then_some(group))
}
