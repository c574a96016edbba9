//! The restore of databases: fetch bases and logs, check the logs, replay them, and only then touch the destination.

mod delivery;
mod fetch;
mod install;
mod replay;
mod start;
mod tables;
mod uncollected;

use super::context::RestoreContext;
use super::report::RestoreReport;
use super::restorer::{Attempt, ChosenSet, Restorer};
use super::trouble::Trouble;
use crate::catalog::StoredItem;
use crate::engine::{DatabaseEngine, Handover};
use crate::error::{Kind, Result};
use crate::model::{Monitor, Point, total};
use crate::ops::state::file_index;
use crate::planner::Plan;
use fetch::{CheckedLogs, Fetcher, is_staged};
use replay::Replayer;

pub struct DatabaseRestore<'a> {
    engine: &'a dyn DatabaseEngine,
    fetcher: Fetcher<'a>,
}

impl<'a> DatabaseRestore<'a> {
    pub fn new(engine: &'a dyn DatabaseEngine) -> Self {
        Self { engine, fetcher: Fetcher::new(engine) }
    }

    fn carry_out(
        &mut self,
        context: &mut RestoreContext,
        plan: &Plan,
        reached: Point,
        report: &mut RestoreReport,
    ) -> Result<Attempt> {
        let engine = self.engine;
        let mut items = items_of(context, plan)?;
        let mut deliveries = delivery::deliveries(engine, &context.staging, &items)?;
        delivery::check_destinations(engine, context, &deliveries)?;
        report.plan.warnings.extend(delivery::check_no_other_primary(engine, &context.staging.env, &deliveries)?);
        items.retain(|item| !is_staged(context, item, reached.number));
        let sizes: Vec<_> =
            deliveries.iter().map(|delivery| (delivery.destination.clone(), delivery.item.size)).collect();
        context.destination_checks().check_space(total(items.iter().map(|item| item.size)), &sizes)?;

        if let Some(trouble) = self.fetcher.fetch(context, items, &plan.media)? {
            return Ok(Attempt::Trouble(trouble));
        }
        let logs = match self.fetcher.checked_logs(context, plan, reached)? {
            CheckedLogs::Sound(logs) => logs,
            CheckedLogs::Trouble(trouble) => return Ok(Attempt::Trouble(trouble)),
        };
        let with_unused_logs = uncollected::state_with_unused_logs(context)?;
        if let Some(source_state) = &with_unused_logs {
            report.plan.warnings.extend(source_state.uncollected_warning.clone());
        }
        let replayer = Replayer { engine, fresh_bases: &self.fetcher.fresh_bases, plan, logs: &logs };
        if let Some(trouble) = replayer.replay(context, with_unused_logs.as_ref(), &mut deliveries)? {
            return Ok(Attempt::Trouble(trouble));
        }
        tables::keep_wanted(engine, &mut context.staging, &mut deliveries)?;
        if let Err(error) = uncollected::keep(engine, context, with_unused_logs.as_ref()) {
            report.plan.warnings.push(format!("the newest logs are only in the displaced data: {error}"));
        }

        let handover = install::install(engine, context, plan, &logs, &deliveries, report)?;
        context.finish(report, reached);
        report.refusal = match replay_externally(handover, report, context.monitor) {
            Ok(()) => start::start_or_advise(engine, context, report, &deliveries).err(),
            Err(error) => Some(error),
        };
        Ok(Attempt::Done)
    }
}

impl Restorer for DatabaseRestore<'_> {
    fn stage_set(&mut self, context: &mut RestoreContext, chosen: ChosenSet) -> Result<Option<Trouble>> {
        let ChosenSet { mut items, load_order, .. } = chosen;
        let deliveries = delivery::deliveries(self.engine, &context.staging, &items)?;
        if context.staging.env.options.into.is_some() {
            delivery::check_destinations(self.engine, context, &deliveries)?;
        }
        items.retain(|item| !is_staged(context, item, 0));
        context.destination_checks().check_space(total(items.iter().map(|item| item.size)), &[])?;
        self.fetcher.fetch(context, items, &load_order)
    }

    fn attempt(
        &mut self,
        context: &mut RestoreContext,
        plan: &Plan,
        reached: Point,
        report: &mut RestoreReport,
    ) -> Result<Attempt> {
        let outcome = self.carry_out(context, plan, reached, report);
        if outcome.as_ref().is_err_and(|error| matches!(error.kind, Kind::Refused | Kind::Usage)) {
            context.end_unchanged()?;
        }
        outcome
    }
}

/// Everything that the plan takes from sets, staged already or not.
fn items_of(context: &RestoreContext, plan: &Plan) -> Result<Vec<StoredItem>> {
    let mut items = Vec::new();
    for step in &plan.steps {
        items.extend(file_index::items_of(context.workspace, context.history(), plan.reached, step)?);
    }
    Ok(items)
}

/// Runs the other program, where replay is its work.
fn replay_externally(
    handover: Option<Box<dyn Handover + '_>>,
    report: &mut RestoreReport,
    monitor: &dyn Monitor,
) -> Result<()> {
    match (handover, &mut report.replay) {
        (Some(handover), Some(replay)) => handover.run(replay, monitor),
        _ => Ok(()),
    }
}
