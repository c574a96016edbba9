//! `lastset restore` and `lastset recover`.
//!
//! Plan, stage, check, replay, install. Trouble before the last step is recorded and the plan is made again,
//! with all that is already staged counted as free. Until the last step the destination is not touched.

mod abandon;
mod env;
mod fetch;
mod in_place;
mod locate;
mod options;
mod recovery;
mod resume;
mod set_by_set;
mod staged_facts;
mod staging;
mod start;
mod tree;
mod unfinished;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde::Serialize;

pub use abandon::abandon;
pub use env::Env;
pub use locate::{find_staging, find_staging_for};
pub use options::{Mode, Options};
pub use recovery::{Displaced, Restored};

use super::plan::{PlanContext, PlanReport, main_pool};
use super::writer::allocator::adopt_finished;
use super::{Engine, Workspace};
use crate::catalog::StoredItem;
use crate::engine::files::{ContentStore, Installed};
use crate::engine::{DatabaseEngine, LogFile, Replay};
use crate::error::{Code, Error, Kind, Result};
use crate::lock::Resource;
use crate::media::{Damage, Pools};
use crate::model::{EventKind, History, Monitor, Point, SetId, StreamId, Target, now, total, words};
use crate::planner::{Plan, Status};
use crate::sys::durable;
use staging::Staging;

#[derive(Serialize)]
pub struct RestoreReport {
    #[serde(flatten)]
    pub plan: PlanReport,
    pub restored: Vec<Restored>,
    pub data_loss: bool,
    /// Where replay is another program's work.
    pub replay: Option<Replay>,
    /// For a tree.
    pub files: Option<Installed>,
    /// Flags of an earlier call that still held.
    pub kept_flags: Vec<String>,
    /// Trouble met on the way.
    pub incidents: Vec<String>,
    /// The staging folder, while there is something in it.
    pub staging: Option<String>,
    /// The text report, once [`keep_report`] has written it.
    pub report: Option<String>,
    /// Why nothing was restored, when the plan falls short; or why what was restored did not start.
    #[serde(skip)]
    pub refusal: Option<Error>,
}

impl RestoreReport {
    pub fn is_in_part(&self) -> bool {
        self.data_loss
            || self.replay.as_ref().is_some_and(|replay| replay.owed)
            || self.files.as_ref().is_some_and(|files| files.skipped.count > 0)
    }
}

/// How one plan has fared.
enum Attempt {
    Done,
    /// More is known now, so it is worth planning again.
    Wiser,
    Trouble(Error),
}

struct Run<'a> {
    workspace: &'a Workspace,
    store: &'a Pools<'a>,
    monitor: &'a dyn Monitor,
    plan_context: PlanContext<'a>,
    staging: Staging,
    incidents: Vec<String>,
    /// Found damaged, and not yet in the catalog as such.
    damaged: Vec<(StoredItem, Damage)>,
    /// What this run has itself read from media.
    fresh_bases: Vec<(SetId, u32)>,
    checked_logs: BTreeMap<(StreamId, u64), LogFile>,
}

pub fn restore(
    workspace: &Workspace,
    name: &str,
    options: &Options,
    mode: Mode,
    staging: Option<&Path>,
    monitor: &dyn Monitor,
) -> Result<RestoreReport> {
    let source = &workspace.source(name)?;
    let engine = workspace.engine(source);
    let _lock = workspace.source_lock(name).lock("a restore", monitor)?;
    let store = &workspace.store("a restore", monitor);
    adopt_finished(workspace, store, name, monitor)?;

    let folder =
        durable::resolve(&staging.map_or_else(|| locate::default_staging(workspace).join(name), Path::to_owned));
    if folder.starts_with(durable::resolve(&workspace.config.state.join("logs"))) {
        return Err(Error::usage(format!("{} is among the live logs", folder.display()))
            .hint("Choose another folder for --staging."));
    }
    let lock =
        || Resource::new(&workspace.config, "staging folder", &folder.to_string_lossy()).lock("a restore", monitor);
    // A drill's folder is new each time.
    let _folder_lock = (!options.is_drill).then(lock).transpose()?;
    let mut staging = Staging::open(folder, Env::new(name, &workspace.config.path))?;
    let kept_flags = resume::take_up(&mut staging.env, options, mode);
    in_place::join_unfinished(workspace, &mut staging, mode)?;
    staging.env.options.check_for(source.kind())?;
    let mut plan_context = PlanContext::new(workspace, source, &engine, &staging.env.options.query, false)?;
    if let Some(query) = in_place::pin_target(&mut staging.env, &plan_context, mode)? {
        plan_context = PlanContext::new(workspace, source, &engine, &query, false)?;
    }
    if source.capabilities().restores_paths {
        plan_context.content_store = Some(ContentStore::open(staging.folder.join(staging::FILES))?);
    }
    let (incidents, damaged, fresh_bases, checked_logs) = Default::default();
    let mut run =
        Run { workspace, store, monitor, plan_context, staging, incidents, damaged, fresh_bases, checked_logs };

    let announce = |kind: EventKind, message: String| {
        (!options.is_drill).then(|| workspace.event(kind, Some(name), None, message))
    };
    announce(EventKind::RestoreStarted, format!("restore to {} started", run.plan_context.query.target));
    let mut outcome = run.run(mode).map(|report| RestoreReport { kept_flags, ..report });
    for (_, repair) in workspace.record_findings(store) {
        match &mut outcome {
            Ok(report) => report.incidents.push(repair),
            Err(_) => monitor.notice(&repair),
        }
    }
    if let Some(error) = outcome.as_ref().map_or_else(Some, |report| report.refusal.as_ref()) {
        announce(EventKind::RestoreFailed, format!("restore failed: {error}"));
    }
    outcome
}

impl Run<'_> {
    fn run(&mut self, mode: Mode) -> Result<RestoreReport> {
        // Aimed first, while the bases that have been swapped in still count.
        if self.staging.env.is_swapping {
            self.aim_by_hand();
        }
        self.vet_staged()?;
        if let Mode::Set { set, .. } = mode {
            self.stage_set(set)?;
        }
        if self.is_by_hand() {
            self.aim_by_hand();
        }
        let (mut troubles, started) = (BTreeSet::new(), Instant::now());
        loop {
            let (history, plan) = self.plan()?;
            let mut report = self.report(&history, plan.as_ref())?;
            if matches!(mode, Mode::Set { last: false, .. }) {
                return Ok(report);
            }
            let is_acceptable =
                |plan: &Plan| plan.status() == Status::Complete || self.staging.env.options.accept_data_loss;
            let Some((reached, plan)) = plan.filter(is_acceptable).and_then(|plan| Some((plan.reached?, plan))) else {
                report.refusal = Some(self.refusal(&report.plan, &history));
                self.end_unchanged()?;
                return Ok(report);
            };
            plan.steps.iter().try_for_each(|step| self.workspace.check_key(step.set))?;
            let attempt = match self.plan_context.engine {
                Engine::Databases(engine) => match self.restore_databases(engine.as_ref(), &plan, reached, &mut report)
                {
                    Err(error) if matches!(error.kind, Kind::Refused | Kind::Usage) => {
                        self.end_unchanged()?;
                        return Err(error);
                    }
                    outcome => outcome?,
                },
                Engine::Tree(files) => self.restore_tree(files, &plan, reached, &mut report)?,
            };
            self.learn()?;
            match attempt {
                // Only one that went straight through says how long the next will take.
                Attempt::Done if troubles.is_empty() && plan.steps.iter().all(|step| step.bytes > 0) => {
                    let (name, seconds) = (&report.plan.source, started.elapsed().as_secs_f64());
                    let _ =
                        self.workspace.catalog.add_timing(name, main_pool(&history, &plan), report.plan.bytes, seconds);
                    return Ok(report);
                }
                Attempt::Done => return Ok(report),
                Attempt::Wiser => {}
                Attempt::Trouble(error) if self.is_by_hand() => {
                    return Err(
                        error.hint("The destination has not been touched. Restore the set that holds it again.")
                    );
                }
                // Planning again has not gone round it, so it never will.
                Attempt::Trouble(error) if !troubles.insert(error.message.clone()) => return Err(error),
                Attempt::Trouble(error) => self.monitor.notice(&format!("{}; planning again", error.message)),
            }
        }
    }

    /// The restore has ended with the source as it was, and its advice may well be to take a backup.
    fn end_unchanged(&mut self) -> Result<()> {
        if !self.staging.env.is_swapping && !self.staging.follows_a_swap && !self.is_by_hand() {
            self.staging.drop_record()?;
        }
        Ok(())
    }

    fn restore_databases(
        &mut self,
        engine: &dyn DatabaseEngine,
        plan: &Plan,
        reached: Point,
        report: &mut RestoreReport,
    ) -> Result<Attempt> {
        let mut items = self.items_of(plan)?;
        let mut deliveries = self.deliveries(engine, &items)?;
        self.check_destinations(engine, &deliveries)?;
        report.plan.warnings.extend(self.check_no_other_primary(engine, &deliveries)?);
        items.retain(|item| !self.is_staged(item, reached.number));
        let sizes: Vec<_> =
            deliveries.iter().map(|delivery| (delivery.destination.clone(), delivery.item.size)).collect();
        self.check_space(total(items.iter().map(|item| item.size)), &sizes)?;
        if let Some(trouble) = self.fetch(engine, items, &plan.media)? {
            return Ok(Attempt::Trouble(trouble));
        }
        let logs = match self.logs_for(engine, plan, reached)? {
            Ok(logs) => logs,
            Err(trouble) => return Ok(Attempt::Trouble(trouble)),
        };
        let unused = self.state_with_unused_logs()?;
        report.plan.warnings.extend(unused.as_ref().and_then(|source_state| source_state.uncollected_warning.clone()));
        if let Some(trouble) = self.replay(engine, plan, &logs, unused.as_ref(), &mut deliveries)? {
            return Ok(Attempt::Trouble(trouble));
        }
        self.keep_tables(engine, &mut deliveries)?;
        if let Err(error) = self.keep_uncollected(engine, unused.as_ref()) {
            report.plan.warnings.push(format!("the newest logs are only in the displaced data: {error}"));
        }
        let handover = self.install(engine, plan, &logs, &deliveries, report)?;
        self.finish(report, reached);
        let replayed = handover
            .zip(report.replay.as_mut())
            .map_or(Ok(()), |(handover, replay)| handover.run(replay, self.monitor));
        report.refusal = replayed.and_then(|()| self.mount(engine, report, &deliveries)).err();
        Ok(Attempt::Done)
    }

    /// Once its swap has begun, even a restore by hand may fetch what it lacks, since the sets have been chosen.
    fn is_by_hand(&self) -> bool {
        self.staging.env.by_hand.is_some() && !self.staging.env.is_swapping
    }

    fn plan(&mut self) -> Result<(History, Option<Plan>)> {
        let (staged, is_by_hand) = (self.staged_facts(), self.is_by_hand());
        let amend = |history: &mut History| {
            staged.add_to(history);
            if is_by_hand {
                set_by_set::make_media_unavailable(history);
            }
        };
        self.plan_context.answer(amend, self.monitor)
    }

    fn report(&self, history: &History, plan: Option<&Plan>) -> Result<RestoreReport> {
        let mut plan = self.plan_context.report(history, plan)?;
        self.credit_media(&mut plan);
        // A plan that falls short has this among its advice.
        if plan.status == Status::Complete && self.plan_context.query.target == Target::Latest {
            plan.warnings.extend(self.workspace.scan_advice()?);
        }
        let env = &self.staging.env;
        if env.by_hand.is_some() {
            let recover = format!("lastset recover {}", words::shell(&self.staging.folder));
            plan.advice = self.advise_by_hand().into_iter().collect();
            plan.advice.extend(match (plan.status, plan.reaches.generation) {
                (Status::Complete, _) => Some(format!("Restore the next set, or if this was the last one: {recover}")),
                (_, number) => {
                    number.map(|number| format!("To stop at generation {number}: {recover} --accept-data-loss"))
                }
            });
            if let Some(newest) =
                history.latest().filter(|newest| Some(*newest) != self.plan_context.target && plan.to == Target::Latest)
            {
                plan.warnings.push(format!("the catalog knows later generations, up to {}", newest.number));
                plan.to = plan.target.generation.map_or(plan.to, Target::Generation);
            }
            let mut left_out = self.plan_context.engine.databases();
            left_out.retain(|name| {
                env.options.query.databases.is_empty() && !plan.databases.is_empty() && !plan.databases.contains(name)
            });
            plan.warnings.extend(
                (!left_out.is_empty()).then(|| format!("no base of {} has been staged", words::list(&left_out))),
            );
        }
        Ok(RestoreReport {
            plan,
            restored: Vec::new(),
            data_loss: false,
            replay: None,
            files: None,
            kept_flags: Vec::new(),
            incidents: self.incidents.clone(),
            staging: (!env.bases.is_empty()
                || !env.logs.is_empty()
                || self.plan_context.content_store.as_ref().is_some_and(|content_store| !content_store.is_empty()))
            .then(|| self.staging.folder.to_string_lossy().into_owned()),
            report: None,
            refusal: None,
        })
    }

    fn refusal(&self, plan: &PlanReport, history: &History) -> Error {
        let name = &plan.source;
        let mut error = match (plan.reaches.generation, plan.target.generation) {
            _ if plan.cutoff.is_some() => {
                let reason = plan.cutoff.as_ref().map_or("", |cutoff| &cutoff.reason);
                Error::failed(format!("`{name}` cannot be restored to {}: {reason}; nothing has been changed", plan.to))
                    .hint("Add --accept-data-loss to restore as far as it goes.")
            }
            (Some(reached), Some(target)) if reached == target => {
                let lost = match plan.lost_files.count {
                    0 => format!("the newest changes after generation {target} are"),
                    count => words::count(count as usize, "file is", "files are"),
                };
                Error::failed(format!("in `{name}`, {lost} on no good medium; nothing has been changed"))
                    .hint("Add --accept-data-loss to restore all the rest.")
            }
            (Some(reached), Some(target)) if reached > target => Error::failed(format!(
                "`{name}` can be restored only to generation {reached} of an earlier log stream; nothing has been changed"
            ))
            .hint("Add --accept-data-loss to restore as far as it goes."),
            (Some(reached), Some(target)) => Error::failed(format!(
                "`{name}` can be restored only to generation {reached}, not {target}; nothing has been changed"
            ))
            .hint("Add --accept-data-loss to restore as far as it goes."),
            _ => Error::failed(format!("`{name}` cannot be restored to {}; nothing has been changed", plan.to)),
        };
        if let Some(given_up) = &plan.given_up {
            error.message = format!("{} ({})", error.message, given_up.describe());
        }
        if error.hint.is_none() || self.staging.env.by_hand.is_some() {
            error.hint = plan.advice.first().cloned();
        }
        let target_stream = self
            .plan_context
            .target
            .and_then(|point| history.stream(point.stream))
            .map(|stream| &stream.name.signature);
        let is_other_stream =
            self.staging.env.by_hand.as_ref().is_some_and(|staged| Some(&staged.signature) != target_stream);
        if is_other_stream || self.plan_context.source_state.has_foreign_log() {
            return error.code(Code::WrongSignature);
        }
        if plan.gaps.is_empty() { error } else { error.code(Code::BrokenSequence) }
    }

    fn finish(&self, report: &mut RestoreReport, reached: Point) {
        let (env, name) = (&self.staging.env, &self.plan_context.source.name);
        report.data_loss = report.plan.status != Status::Complete;
        (report.plan.advice, report.staging) = (Vec::new(), None);
        if report.data_loss && env.options.into.is_none() && report.files.is_none() {
            report.plan.advice.push(format!(
                "Take a full now; log-only backups are refused until then: {}",
                self.workspace.backup_command(name)
            ));
        }
        if env.options.into.is_none() {
            let unmounted = self.workspace.unmounted(self.plan_context.source).unwrap_or_default();
            for mount in unmounted.above.iter().chain(&unmounted.below) {
                report.plan.warnings.push(format!(
                    "nothing is mounted on {mount}, as there was before; a mount there will hide what was restored into it"
                ));
            }
        }
        if let Err(error) = self.staging.clear() {
            report.plan.warnings.push(format!("staging could not be cleared: {error}"));
        }
        let paths: Vec<&str> = report.restored.iter().map(|restored| restored.path.as_str()).collect();
        let message = format!("restore complete, to generation {}: {}", reached.number, words::list(&paths));
        if !env.options.is_drill {
            self.workspace.event(EventKind::RestoreComplete, Some(name), None, message);
        }
    }
}

/// Keeps the account of a finished restore in the state folder.
pub fn keep_report(workspace: &Workspace, source: &str, text: &str) -> Result<PathBuf> {
    let path = workspace
        .config
        .state
        .join("reports")
        .join(format!("restore-{source}-{}.txt", now().format("%Y%m%dT%H%M%S%.3fZ")));
    durable::create_folder(durable::parent(&path))?;
    durable::write(&path, text.as_bytes()).map(|()| path)
}
