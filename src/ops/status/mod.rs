//! `lastset status`: whether the backups are happening, and whether they would do. It loads no medium, and needs no daemon.

mod jobs;
mod source;

use std::collections::BTreeSet;

pub use jobs::{JobState, JobStatus};
use serde::Serialize;
pub use source::SourceStatus;

use super::Workspace;
use super::state::source_state::SourceState;
use crate::error::Result;
use crate::media::Backend;
use crate::model::{Monitor, Timestamp, keywords};
use crate::planner;

keywords! {
    #[derive(Default, PartialOrd, Ord)]
    Health {
        #[default]
        Ok = "ok",
        Warning = "warning",
        Critical = "critical",
    }
}

#[derive(Clone, Serialize)]
pub struct Problem {
    pub level: Health,
    pub source: Option<String>,
    pub message: String,
    pub hint: Option<String>,
}

#[derive(Clone, Serialize)]
pub struct NextTape {
    pub pool: String,
    /// None for a blank one.
    pub label: Option<String>,
    pub job: Option<String>,
    pub time: Option<Timestamp>,
}

#[derive(Clone, Default, Serialize)]
pub struct Status {
    pub time: Timestamp,
    pub health: Health,
    /// The worst first.
    pub problems: Vec<Problem>,
    pub sources: Vec<SourceStatus>,
    pub jobs: Vec<JobStatus>,
    pub next_tapes: Vec<NextTape>,
    /// Whether a daemon or a `run-due` is at work.
    pub scheduler_running: bool,
}

impl Status {
    fn flag(&mut self, level: Health, source: Option<&str>, message: String, hint: impl Into<Option<String>>) {
        self.problems.push(Problem { level, source: source.map(str::to_owned), message, hint: hint.into() });
    }
}

pub fn status(workspace: &Workspace, names: &[String], now: Timestamp, monitor: &dyn Monitor) -> Result<Status> {
    let mut status =
        Status { time: now, scheduler_running: workspace.scheduler_lock().is_locked(), ..Status::default() };
    for (job, job_record) in workspace.job_records(now)? {
        if names.is_empty()
            || job_record
                .source
                .as_ref()
                .map_or(job.sources.iter().any(|name| names.contains(name)), |name| names.contains(name))
        {
            jobs::add(&mut status, workspace, job, job_record);
        }
    }
    let is_scheduled = status.jobs.iter().any(|job| job.schedule.is_some());
    if is_scheduled && !status.scheduler_running && !super::jobs::has_run_due_lately(&workspace.config, now) {
        let hint = "Start `lastset daemon`, or have cron run `lastset schedule run-due` every minute.".to_owned();
        status.flag(Health::Warning, None, "there are jobs, and nothing is running them".to_owned(), hint);
    }
    let sources = workspace.sources(names)?;
    if sources.is_empty() {
        let message = format!("{} has no source, so nothing is backed up", workspace.config.path.display());
        status.flag(Health::Warning, None, message, "`lastset init --help` shows how to add one.".to_owned());
    }
    for source in &sources {
        // One that cannot be looked at must not hide the others.
        if let Err(error) = source::add(&mut status, workspace, source, monitor) {
            monitor.check()?;
            status.flag(
                Health::Critical,
                Some(&source.name),
                format!("`{}` cannot be judged: {error}", source.name),
                error.hint,
            );
            status.sources.push(SourceStatus::unknown(source));
        }
    }
    for pool in workspace.config.pools.iter().filter(|pool| !Backend::of(&workspace.config, pool).is_remote()) {
        if let Err(error) = workspace.check_pool(pool) {
            status.flag(Health::Warning, None, error.message, error.hint);
        }
    }
    for pool in &workspace.config.pools {
        if let Some(error) = workspace.check_still_encrypted(pool)? {
            status.flag(Health::Warning, None, error.message, error.hint);
        }
    }
    let recipients: Vec<String> = workspace.config.pools.iter().flat_map(|pool| pool.recipients.clone()).collect();
    if !workspace.keys.is_empty() && !recipients.is_empty() && !workspace.keys.has_any_of(&recipients) {
        let message = "the identity is not the key that any pool encrypts to".to_owned();
        let hint = "Name the right key file as `identity` in the config, or take that line out.".to_owned();
        status.flag(Health::Warning, None, message, hint);
    }
    if let Err(error) = workspace.config.check_retentions() {
        status.flag(Health::Warning, None, format!("nothing can expire: {error}"), error.hint);
    }
    if let Some(doubt) = workspace.unseen_pool()? {
        status.flag(Health::Warning, None, doubt.message, doubt.hint);
    }
    if let Some(advice) = workspace.scan_advice()? {
        status.flag(Health::Warning, None, "the catalog is behind its pools".to_owned(), advice);
    }
    status.next_tapes = next_tapes(workspace, &status.jobs)?;
    status.problems.sort_by_key(|problem| std::cmp::Reverse(problem.level));
    status.health = status.problems.first().map_or(Health::Ok, |problem| problem.level);
    for source in &mut status.sources {
        source.health = status
            .problems
            .iter()
            .find(|problem| problem.source.as_ref() == Some(&source.source))
            .map_or(Health::Ok, |problem| problem.level);
    }
    Ok(status)
}

/// The cartridge that the next backup to each tape pool would ask for.
fn next_tapes(workspace: &Workspace, jobs: &[JobStatus]) -> Result<Vec<NextTape>> {
    let mut tapes = Vec::new();
    for (pool, _) in workspace.config.tape_pools() {
        let writes_here = |job: &&JobStatus| {
            job.pool.as_ref() == Some(&pool.name) && job.kind.backup().is_some() && job.next.is_some()
        };
        let next = jobs.iter().filter(writes_here).min_by_key(|job| job.next);
        let source = next.and_then(|job| workspace.config.source(job.job_record.source.as_ref()?).ok());
        let source_state = source.and_then(|source| {
            Some((SourceState::take_recent(workspace, source, &workspace.engine(source)).ok()?, source.log_copies))
        });
        let avoid = source_state.map_or(BTreeSet::new(), |(source_state, copies)| {
            planner::holding_waiting_logs(&source_state.history, source_state.live.iter().map(|log| log.point), copies)
        });
        let label = workspace
            .writable_media(pool, pool.append)?
            .into_iter()
            .find(|(medium, _)| !avoid.contains(&medium.id))
            .map(|(medium, _)| medium.label.name);
        tapes.push(NextTape {
            pool: pool.name.clone(),
            label,
            job: next.map(|job| job.job_record.job.clone()),
            time: next.and_then(|job| job.next),
        });
    }
    Ok(tapes)
}
