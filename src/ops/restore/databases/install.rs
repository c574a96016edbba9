//! Puts the replayed databases in place.
//!
//! Every database is brought to its destination's disk before any is swapped in, so that a full disk or a database in
//! use cannot leave the group half restored.

use std::path::PathBuf;

use tracing::debug_span;

use super::delivery::Delivery;
use crate::engine::{Checked, DatabaseEngine, Delivered, Handover, LogFile};
use crate::error::Result;
use crate::model::{Monitor, Target, now, words};
use crate::ops::restore::context::RestoreContext;
use crate::ops::restore::report::{Displaced, RestoreReport, Restored};
use crate::planner::{Plan, Status};

/// The databases on their destinations' disks, before any has been swapped in.
struct Prepared<'a> {
    handover: Option<Box<dyn Handover + 'a>>,
    delivered: Vec<Box<dyn Delivered>>,
}

/// Returns the handover that is still to be run, where replay is another program's work.
pub fn install<'a>(
    engine: &'a dyn DatabaseEngine,
    context: &mut RestoreContext,
    plan: &Plan,
    logs: &[LogFile],
    deliveries: &[Delivery],
    report: &mut RestoreReport,
) -> Result<Option<Box<dyn Handover + 'a>>> {
    let _span = debug_span!("install", databases = deliveries.len()).entered();
    let Prepared { mut handover, delivered } = match prepare(engine, context, plan, logs, deliveries) {
        Ok(prepared) => prepared,
        Err(error) if error.code.is_some() => return Err(error),
        Err(error) => return Err(context.staging.with_recover_hint(error, "Nothing has been replaced.")),
    };
    context.monitor.check()?;
    let databases: Vec<String> = deliveries.iter().map(|delivery| delivery.base.database.clone()).collect();
    if plan.status() != Status::Complete && context.staging.env.options.into.is_none() {
        context.workspace.catalog.write_off(context.source_name(), &databases)?;
    }

    context.begin_swap(plan, &words::list(&databases))?;
    let time = now();
    let half_swapped = |error| {
        let state = "Some databases may be in place, with the old ones beside them as *.displaced-*.";
        context.staging.with_recover_hint(error, state)
    };
    let mut displaced = Vec::new();
    for database in delivered {
        displaced.push(database.swap(time).map_err(half_swapped)?);
    }
    report.replay = match &mut handover {
        Some(handover) => Some(handover.lay_out(time).map_err(half_swapped)?),
        None => None,
    };
    for (delivery, displaced) in deliveries.iter().zip(displaced) {
        report.restored.push(describe(engine, delivery, displaced, context.monitor));
    }
    Ok(handover)
}

fn prepare<'a>(
    engine: &'a dyn DatabaseEngine,
    context: &RestoreContext,
    plan: &Plan,
    logs: &[LogFile],
    deliveries: &[Delivery],
) -> Result<Prepared<'a>> {
    let group: Vec<Checked> = deliveries
        .iter()
        .map(|Delivery { base, staged, destination, .. }| Checked { base, staged: staged.clone(), destination })
        .collect();
    let query = &context.plan_context.query;
    let into = context.staging.env.options.into.as_deref();
    let rolls_forward =
        query.target == Target::Latest && !query.no_live_logs && plan.reached == context.history().latest();
    let handover = match engine.external_replay() {
        Some(replay) => Some(replay.hand_over(&group, logs, into, rolls_forward)?),
        None => None,
    };
    let mut delivered = Vec::new();
    for Checked { base, staged, destination } in &group {
        context.monitor.task(&format!("Putting {} in place", base.database), None);
        delivered.push(engine.deliver(base, staged, destination)?);
    }
    Ok(Prepared { handover, delivered })
}

fn describe(
    engine: &dyn DatabaseEngine,
    delivery: &Delivery,
    displaced: Option<PathBuf>,
    monitor: &dyn Monitor,
) -> Restored {
    let Delivery { base, destination, expected_recovery, .. } = delivery;
    Restored {
        database: base.database.clone(),
        path: destination.to_string_lossy().into_owned(),
        displaced: displaced.map(|path| Displaced {
            differs: engine.differs(base, &path, monitor),
            path: path.to_string_lossy().into_owned(),
        }),
        recovery: expected_recovery.position.is_some().then(|| expected_recovery.clone()),
        mounted: None,
        base: Some(base.clone()),
    }
}
