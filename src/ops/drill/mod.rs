//! `lastset drill`: a real restore into a scratch folder, judged by the engine and by the operator's own check.

mod checks;
mod query;
mod report;
mod request;
mod scratch;

use std::path::Path;
use std::time::{Duration, Instant};

use tracing::{debug, debug_span};

pub use report::DrillReport;
pub use request::{KeyUse, Request};

use super::plan::Query;
use super::restore::{self, Mode, Options, RestoreReport};
use super::state::not_backed_up;
use super::{Engine, Workspace};
use crate::config::Source;
use crate::error::{Error, Kind, Result};
use crate::hook::Hook;
use crate::lock::Resource;
use crate::model::{Drill, EventKind, Monitor, Target, Timestamp, now, words};
use checks::{judge_databases, judge_listings, judge_tree, note_key};
use report::entries;

pub fn drill(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<DrillReport> {
    let name = request.source;
    let source = &workspace.source(name)?;
    let config = &workspace.config;
    let _lock = Resource::new(config, "drill", name).lock("a drill", monitor)?;
    let _span = debug_span!("drill", source = name).entered();
    let journal = config.state.join("drills").join(name);
    scratch::clear(&journal)?;
    let folder = scratch::reserve(&journal, request.scratch.or(source.drill_dir.as_deref()))?;

    let time = now();
    let started = Instant::now();
    let mut report = DrillReport { source: name.to_owned(), ..DrillReport::default() };
    let outcome = restore_and_check(workspace, source, request, &folder, &mut report, monitor);
    report.seconds = started.elapsed().as_secs_f64();
    if let Err(error) = scratch::clear(&journal) {
        report.warnings.push(format!("the scratch folder stays until the next drill: {error}"));
    }
    let has_usual_key = request.key == KeyUse::IfNeeded && !workspace.keys.is_empty();
    report.failure = match outcome {
        // A restore would have nothing but this key either.
        Err(error) if error.kind == Kind::NeedsKey && has_usual_key => Some(error),
        // These errors say nothing about the backups.
        Err(error) if matches!(error.kind, Kind::Usage | Kind::Cancelled | Kind::NeedsKey) => return Err(error),
        outcome => outcome.err(),
    };
    report.passed = report.failure.is_none() && report.left_out.count == 0;
    debug!(passed = report.passed, "recording the drill");
    record(workspace, request, time, &report)?;
    // A key that was not proved says nothing against the backups, so that failure is not recorded.
    report.passed &= request.key != KeyUse::ToBeProved || report.has_used_key;
    Ok(report)
}

fn record(workspace: &Workspace, request: &Request, time: Timestamp, report: &DrillReport) -> Result<()> {
    let query = request.query;
    let whole = Query { pool: query.pool.clone(), no_live_logs: query.no_live_logs, ..Query::default() };
    // The proof of a key reads other sets than a plain drill does. The key itself may be anywhere next time.
    let key_flag = if request.key == KeyUse::ToBeProved { " --identity FILE" } else { "" };
    let drill = Drill {
        time,
        seconds: report.seconds,
        passed: report.passed,
        problem: report.failure.as_ref().map(Error::to_string),
        flags: query.flags() + key_flag,
        pool: query.pool.clone(),
        scope: whole.flags() + key_flag,
        files_left_out: report.left_out.count,
        not_checked: report.not_checked.clone(),
    };
    let (kind, message) = match (&drill.problem, drill.files_left_out) {
        (Some(problem), _) => (EventKind::DrillFailed, format!("drill failed: {problem}")),
        (None, 0) => (EventKind::DrillPassed, format!("drill passed in {}", words::seconds(report.seconds))),
        (None, count) => (EventKind::DrillIncomplete, format!("drill left out {}", entries(count))),
    };
    workspace.event(kind, Some(request.source), None, message);
    // A failed drill stays on record until a drill of its whole scope passes, or its pool is gone.
    let mut replaced = workspace.catalog.drills(request.source)?;
    replaced.retain(|earlier| {
        earlier.passed || is_of_a_former_pool(workspace, earlier) || drill.passed && drill.flags == earlier.scope
    });
    workspace.catalog.put_drill(request.source, &drill, &replaced)
}

/// A drill of a pool that has left the config cannot be run again.
pub(super) fn is_of_a_former_pool(workspace: &Workspace, drill: &Drill) -> bool {
    drill.pool.as_ref().is_some_and(|pool| workspace.config.pool(pool).is_err())
}

fn restore_and_check(
    workspace: &Workspace,
    source: &Source,
    request: &Request,
    folder: &Path,
    report: &mut DrillReport,
    monitor: &dyn Monitor,
) -> Result<()> {
    scratch::create(folder, source)?;
    let copy = folder.join(scratch::DATA);
    let started = Instant::now();
    // A follower must not drop the set that the drill has chosen.
    let pin = workspace.follow_locks(&source.name).pin();
    let query = query::narrow(workspace, &source.name, request.query, request.key == KeyUse::ToBeProved)?;
    let plan_query = Query { without: request.query.without.clone(), ..query.clone() };
    let plan_command = format!("lastset plan {}{}", source.name, plan_query.flags());
    let options = Options { query, into: Some(copy.clone()), is_drill: true, ..Options::default() };
    let RestoreReport { plan, restored, files, replay, incidents, refusal, .. } =
        restore::restore(workspace, &source.name, &options, Mode::Planned, Some(&folder.join("staging")), monitor)?;
    drop(pin);
    report.reaches = plan.reaches;
    report.media = plan.media;
    report.incidents = incidents;
    report.warnings = plan.warnings;
    report.restore_seconds = started.elapsed().as_secs_f64();
    if let Some(error) = refusal {
        return Err(error.hint(format!("`{plan_command}` shows what is missing.")));
    }
    note_key(workspace, request.key, &plan.steps, report)?;
    for part in not_backed_up::not_backed_up(workspace, source)? {
        report.not_checked.push(format!("{part}, which is in the config and in no backup"));
    }
    let latest = workspace.catalog.streams(&source.name)?.latest().map(|point| point.number);
    if let Some(reached) = plan.reaches.generation
        && request.query.target == Target::Latest
        && Some(reached) < latest
    {
        report.not_checked.push(format!("the generations after {reached}, which these media do not have"));
    }

    let generation = plan.reaches.generation.unwrap_or(0).to_string();
    let mut facts =
        vec![("SOURCE", source.name.clone()), ("DIR", copy.to_string_lossy().into_owned()), ("GENERATION", generation)];
    match workspace.engine(source) {
        Engine::Databases(engine) => facts.extend(judge_databases(engine.as_ref(), &restored, report, monitor)?),
        Engine::Tree(_) => {
            if request.query.no_live_logs || request.query.pool.is_some() {
                judge_listings(workspace, request, &plan.steps, report)?;
            }
            let fetched = plan.steps.iter().filter_map(|step| step.files).sum();
            judge_tree(workspace, source, request, files.unwrap_or_default(), fetched, report)?;
        }
    }
    if replay.is_some_and(|replay| replay.owed) {
        report.warnings.push("the logs were checked and not replayed: there is no recover_command".to_owned());
        report.not_checked.push("the replay of the logs".to_owned());
    }
    if let Some(command) = &source.check_command {
        monitor.task("Running check_command", None);
        let hook = Hook {
            name: "check_command",
            command,
            folder: workspace.config.folder(),
            facts: &facts,
            limit: Duration::MAX,
        };
        hook.succeed(monitor)?;
        report.checks.push("check_command".to_owned());
    }
    Ok(())
}
