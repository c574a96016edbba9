//! `lastset status`: whether the backups are happening, and whether they could be restored. It loads no medium, and
//! needs no daemon.
//!
//! Problems of one level are reported in the order in which they are checked. Jobs are checked first, since the checks
//! of a source leave out a failure that its job has reported.

mod following;
mod jobs;
mod source;
mod source_checks;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use serde::Serialize;

pub use following::{FollowerState, Following};
pub use jobs::{JobState, JobStatus};
pub use source::SourceStatus;

use super::Workspace;
use super::jobs::{has_run_due_lately, job_records, scheduler_lock};
use super::keys;
use super::state::availability;
use super::state::source_state::{LiveLog, SourceState};
use super::writer::allocator;
use crate::config::Job;
use crate::error::Result;
use crate::media::Backend;
use crate::model::{JobRecord, MediumId, Monitor, Timestamp, keywords};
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
    /// None for a blank cartridge.
    pub label: Option<String>,
    pub job: Option<String>,
    pub time: Option<Timestamp>,
}

#[derive(Clone, Default, Serialize)]
pub struct Status {
    pub time: Timestamp,
    pub health: Health,
    /// The worst problem comes first.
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

    /// Puts the worst problems first, and derives the health of the whole and of each source from them.
    fn rank_problems(&mut self) {
        self.problems.sort_by_key(|problem| Reverse(problem.level));
        self.health = self.problems.first().map_or(Health::Ok, |problem| problem.level);
        for source in &mut self.sources {
            let worst = self.problems.iter().find(|problem| problem.source.as_ref() == Some(&source.source));
            source.health = worst.map_or(Health::Ok, |problem| problem.level);
        }
    }
}

/// The status of the sources in `names`, or of all sources if none is named.
pub fn status(workspace: &Workspace, names: &[String], now: Timestamp, monitor: &dyn Monitor) -> Result<Status> {
    let scheduler_running = scheduler_lock(workspace).is_locked();
    let mut status = Status { time: now, scheduler_running, ..Status::default() };
    check_jobs(&mut status, workspace, names)?;
    check_sources(&mut status, workspace, names, monitor)?;
    check_pools(&mut status, workspace)?;
    check_retention_and_catalog(&mut status, workspace)?;
    status.next_tapes = next_tapes(workspace, &status.jobs)?;
    status.rank_problems();
    Ok(status)
}

fn check_jobs(status: &mut Status, workspace: &Workspace, names: &[String]) -> Result<()> {
    let now = status.time;
    for (job, job_record) in job_records(workspace, now)? {
        if names.is_empty() || runs_for_any(job, &job_record, names) {
            jobs::add(status, workspace, job, job_record);
        }
    }
    let is_scheduled = status.jobs.iter().any(|job| job.schedule.is_some());
    if is_scheduled && !status.scheduler_running && !has_run_due_lately(&workspace.config, now) {
        let hint = "Start `lastset daemon`, or have cron run `lastset schedule run-due` every minute.".to_owned();
        status.flag(Health::Warning, None, "there are jobs, and nothing is running them".to_owned(), hint);
    }
    Ok(())
}

fn runs_for_any(job: &Job, job_record: &JobRecord, sources: &[String]) -> bool {
    match &job_record.source {
        Some(name) => sources.contains(name),
        None => job.sources.iter().any(|name| sources.contains(name)),
    }
}

fn check_sources(status: &mut Status, workspace: &Workspace, names: &[String], monitor: &dyn Monitor) -> Result<()> {
    let sources = workspace.sources(names)?;
    if sources.is_empty() {
        let message = format!("{} has no source, so nothing is backed up", workspace.config.path.display());
        status.flag(Health::Warning, None, message, "`lastset init --help` shows how to add one.".to_owned());
    }
    for source in &sources {
        // A source that cannot be judged must not hide the others.
        if let Err(error) = source_checks::add(status, workspace, source, monitor) {
            monitor.check()?;
            let message = format!("`{}` cannot be judged: {error}", source.name);
            status.flag(Health::Critical, Some(&source.name), message, error.hint);
            status.sources.push(SourceStatus::unknown(source));
        }
    }
    Ok(())
}

/// Checks that the local pools are reachable, and that the encryption of all pools is as it should be.
fn check_pools(status: &mut Status, workspace: &Workspace) -> Result<()> {
    for pool in workspace.config.pools.iter().filter(|pool| !Backend::of(&workspace.config, pool).is_remote()) {
        if let Err(error) = availability::check_pool(workspace, pool) {
            status.flag(Health::Warning, None, error.message, error.hint);
        }
    }
    for pool in &workspace.config.pools {
        if let Some(error) = keys::check_still_encrypted(workspace, pool)? {
            status.flag(Health::Warning, None, error.message, error.hint);
        }
    }
    let recipients: Vec<String> = workspace.config.pools.iter().flat_map(|pool| pool.recipients.clone()).collect();
    if !workspace.keys.is_empty() && !recipients.is_empty() && !workspace.keys.has_any_of(&recipients) {
        let message = "the identity is not the key that any pool encrypts to".to_owned();
        let hint = "Name the right key file as `identity` in the config, or take that line out.".to_owned();
        status.flag(Health::Warning, None, message, hint);
    }
    Ok(())
}

fn check_retention_and_catalog(status: &mut Status, workspace: &Workspace) -> Result<()> {
    if let Err(error) = workspace.config.check_retentions() {
        status.flag(Health::Warning, None, format!("nothing can expire: {error}"), error.hint);
    }
    if let Some(doubt) = availability::unseen_pool(workspace)? {
        status.flag(Health::Warning, None, doubt.message, doubt.hint);
    }
    if let Some(advice) = availability::scan_advice(workspace)? {
        status.flag(Health::Warning, None, "the catalog is behind its pools".to_owned(), advice);
    }
    Ok(())
}

/// The cartridge that the next backup to each tape pool would ask for.
fn next_tapes(workspace: &Workspace, jobs: &[JobStatus]) -> Result<Vec<NextTape>> {
    let mut tapes = Vec::new();
    for (pool, _) in workspace.config.tape_pools() {
        let writes_here = |job: &&JobStatus| {
            job.pool.as_ref() == Some(&pool.name) && job.kind.backup().is_some() && job.next.is_some()
        };
        let next = jobs.iter().filter(writes_here).min_by_key(|job| job.next);
        let avoid = next.and_then(|job| media_to_avoid(workspace, job)).unwrap_or_default();
        let writable = allocator::writable_media(workspace, pool, pool.append)?;
        let chosen = writable.into_iter().find(|(medium, _)| !avoid.contains(&medium.id));
        tapes.push(NextTape {
            pool: pool.name.clone(),
            label: chosen.map(|(medium, _)| medium.label.name),
            job: next.map(|job| job.job_record.job.clone()),
            time: next.and_then(|job| job.next),
        });
    }
    Ok(tapes)
}

/// The media that a job's backup would pass over, since they already hold a log that is waiting for another copy. None
/// if the state of its source cannot be read.
fn media_to_avoid(workspace: &Workspace, job: &JobStatus) -> Option<BTreeSet<MediumId>> {
    let source = workspace.config.source(job.job_record.source.as_ref()?).ok()?;
    let state = SourceState::take_recent(workspace, source, &workspace.engine(source)).ok()?;
    let live_logs = state.live.iter().map(LiveLog::run);
    Some(planner::holding_waiting_logs(&state.history, live_logs, source.log_copies))
}
