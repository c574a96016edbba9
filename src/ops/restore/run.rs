//! The loop of a restore: make a plan, attempt it, and plan again after trouble.
//!
//! The loop ends when it meets the same obstacle twice, since planning again has then failed to avoid it.

use std::time::Instant;

use tracing::debug;

use super::context::RestoreContext;
use super::refusal::refusal;
use super::report::RestoreReport;
use super::restorer::{Attempt, Restorer};
use super::set_by_set;
use super::staging::facts::{self, StagedFacts};
use super::trouble::Trouble;
use crate::error::Result;
use crate::model::{History, Point, Target};
use crate::ops::keys;
use crate::ops::plan::main_pool;
use crate::ops::restore_record::options::Mode;
use crate::ops::state::availability;
use crate::planner::{Plan, Status};

pub struct Run<'a> {
    pub context: RestoreContext<'a>,
    pub restorer: Box<dyn Restorer + 'a>,
}

impl Run<'_> {
    pub fn run(&mut self, mode: Mode) -> Result<RestoreReport> {
        self.prepare_staging(mode)?;
        let awaits_more_sets = matches!(mode, Mode::Set { last: false, .. });
        self.context.plan_context.is_provisional = awaits_more_sets;
        let mut obstacles = Vec::new();
        let started = Instant::now();
        loop {
            let (history, plan) = self.plan()?;
            if !awaits_more_sets && self.restorer.salvage(&mut self.context, &history)? {
                continue;
            }
            let mut report = self.report(&history, plan.as_ref())?;
            if awaits_more_sets {
                return Ok(report);
            }
            let Some((plan, reached)) = self.accept(plan) else {
                report.refusal = Some(refusal(&self.context, &report.plan, &history));
                self.context.end_unchanged()?;
                return Ok(report);
            };
            for step in &plan.steps {
                keys::check_key(self.context.workspace, step.set)?;
            }
            let attempt = self.restorer.attempt(&mut self.context, &plan, reached, &mut report)?;
            self.context.catalog_damage()?;
            let Trouble { obstacle, error } = match attempt {
                Attempt::Done => {
                    // Only a restore that met no trouble and found nothing staged says how long the next will take.
                    let has_read_all = report.files.as_ref().is_none_or(|files| files.unchanged == 0);
                    if obstacles.is_empty() && has_read_all && plan.steps.iter().all(|step| step.bytes > 0) {
                        let seconds = started.elapsed().as_secs_f64();
                        let pool = main_pool(&history, &plan);
                        let catalog = &self.context.workspace.catalog;
                        let _ = catalog.add_timing(&report.plan.source, pool, report.plan.bytes, seconds);
                    }
                    return Ok(report);
                }
                Attempt::ListingsFetched => continue,
                Attempt::Trouble(trouble) => trouble,
            };
            debug!(?obstacle, "the plan could not be carried out");
            if self.context.is_by_hand() {
                return Err(error.hint("The destination has not been touched. Restore the set that holds it again."));
            }
            if obstacles.contains(&obstacle) {
                return Err(error);
            }
            obstacles.push(obstacle);
            self.context.monitor.notice(&format!("{}; planning again", error.message));
        }
    }

    /// Takes over what earlier runs have staged, and stages the set that `--set` names.
    fn prepare_staging(&mut self, mode: Mode) -> Result<()> {
        let context = &mut self.context;
        // The target is chosen first, while the bases that have been swapped in still count as staged.
        if context.staging.env.is_swapping {
            set_by_set::choose_target(&mut context.plan_context, &context.staging.env);
        }
        facts::forget_unusable(&mut context.staging, &context.plan_context)?;
        if let Mode::Set { set, .. } = mode {
            set_by_set::stage_set(context, self.restorer.as_mut(), set)?;
        }
        if context.is_by_hand() {
            set_by_set::choose_target(&mut context.plan_context, &context.staging.env);
        }
        Ok(())
    }

    fn plan(&mut self) -> Result<(History, Option<Plan>)> {
        let context = &mut self.context;
        let staged = StagedFacts::of(&context.staging.env, context.history());
        let is_by_hand = context.is_by_hand();
        let amend = |history: &mut History| {
            staged.add_to(history);
            if is_by_hand {
                set_by_set::make_media_unavailable(history);
            }
        };
        context.plan_context.answer(amend, context.monitor)
    }

    /// The plan and the point that it reaches, if it reaches its target or the operator accepts data loss.
    fn accept(&self, plan: Option<Plan>) -> Option<(Plan, Point)> {
        let plan = plan?;
        let reached = plan.reached?;
        let is_acceptable = plan.status() == Status::Complete || self.context.staging.env.options.accept_data_loss;
        is_acceptable.then_some((plan, reached))
    }

    /// The report as it stands before the plan is attempted.
    fn report(&self, history: &History, plan: Option<&Plan>) -> Result<RestoreReport> {
        let RestoreContext { workspace, plan_context, staging, troubles, .. } = &self.context;
        let env = &staging.env;
        let mut plan = plan_context.report(history, plan)?;
        facts::credit_media(env, &mut plan);
        // A plan that falls short has this among its advice.
        if plan.status == Status::Complete && plan_context.query.target == Target::Latest {
            plan.warnings.extend(availability::scan_advice(workspace)?);
        }
        if env.by_hand.is_some() {
            set_by_set::amend_report(&self.context, history, &mut plan);
        }
        let has_staged = !env.bases.is_empty()
            || !env.logs.is_empty()
            || !env.spans.is_empty()
            || plan_context.content_store.as_ref().is_some_and(|content_store| !content_store.is_empty());
        Ok(RestoreReport {
            plan,
            restored: Vec::new(),
            data_loss: false,
            replay: None,
            files: None,
            kept_flags: Vec::new(),
            incidents: troubles.incidents.clone(),
            staging: has_staged.then(|| staging.folder.to_string_lossy().into_owned()),
            incoming: staging.incoming_folders().iter().map(|folder| folder.to_string_lossy().into_owned()).collect(),
            report: None,
            refusal: None,
        })
    }
}
