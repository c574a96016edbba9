//! The state of each job, and the problems that `status` reports for it.

use chrono::TimeDelta;
use serde::Serialize;

use super::{Health, Status};
use crate::config::Job;
use crate::model::{JobKind, JobOutcome, JobRecord, Timestamp, keywords, words};
use crate::ops::Workspace;
use crate::ops::jobs;

keywords! {
    JobState {
        Waiting = "waiting",
        Due = "due",
        Running = "running",
        Retrying = "retrying",
        Failed = "failed",
        Overdue = "overdue",
        Stuck = "stuck",
        Manual = "manual",
    }
}

#[derive(Clone, Serialize)]
pub struct JobStatus {
    #[serde(flatten)]
    pub job_record: JobRecord,
    #[serde(rename = "type")]
    pub kind: JobKind,
    pub pool: Option<String>,
    pub schedule: Option<String>,
    pub state: JobState,
    /// When the job runs next. The time is in the past while the job is due.
    pub next: Option<Timestamp>,
}

impl JobStatus {
    pub fn of(workspace: &Workspace, job: &Job, job_record: JobRecord, now: Timestamp) -> Self {
        let is_running = jobs::job_lock(workspace, &job_record).is_locked();
        let next = next_run(job, &job_record, is_running);
        let is_older = |time: Option<Timestamp>, span: TimeDelta| time.is_some_and(|time| now - time > span);
        let state = if is_running {
            if is_older(job_record.started, job.time_limit) { JobState::Stuck } else { JobState::Running }
        } else if is_older(next, job.overdue_after) {
            JobState::Overdue
        } else if job_record.outcome == Some(JobOutcome::Failed) {
            if job_record.retry_at.is_some() { JobState::Retrying } else { JobState::Failed }
        } else if is_older(next, TimeDelta::zero()) {
            JobState::Due
        } else if next.is_none() {
            JobState::Manual
        } else {
            JobState::Waiting
        };
        Self {
            job_record,
            kind: job.kind,
            pool: job.pool.clone(),
            schedule: job.schedule.as_ref().map(|schedule| schedule.text.clone()),
            state,
            next,
        }
    }
}

/// The earlier of the next scheduled time and a pending retry. A run that is under way serves the times up to its
/// start, and any retry.
fn next_run(job: &Job, record: &JobRecord, is_running: bool) -> Option<Timestamp> {
    let served = match record.started {
        Some(started) if is_running => started.max(record.served),
        _ => record.served,
    };
    let scheduled = job.schedule.as_ref().and_then(|schedule| schedule.next_after(served));
    let retry = if is_running { None } else { record.retry_at };
    scheduled.into_iter().chain(retry).min()
}

/// Adds a job to the status, with its problem if it has one.
pub fn add(status: &mut Status, workspace: &Workspace, job: &Job, job_record: JobRecord) {
    let job_status = JobStatus::of(workspace, job, job_record, status.time);
    flag_problem(status, job, &job_status);
    status.jobs.push(job_status);
}

fn flag_problem(status: &mut Status, job: &Job, job_status: &JobStatus) {
    let record = &job_status.job_record;
    let title = record.title();
    let source = record.source.as_deref();
    let now = status.time;
    let since = |time: Option<Timestamp>| words::duration(now - time.unwrap_or_default());
    let by_hand = format!("lastset run {}", job.name);
    match job_status.state {
        JobState::Stuck => {
            let message = format!("job {title} has been running for {}, beyond its time limit", since(record.started));
            status.flag(Health::Critical, source, message, "Stop its process.".to_owned());
        }
        JobState::Overdue => {
            let cause = if status.scheduler_running {
                "It may be waiting for a drive or a source"
            } else {
                "No daemon is running: start `lastset daemon`"
            };
            let message = format!("job {title} is overdue by {}", since(job_status.next));
            status.flag(Health::Critical, source, message, format!("{cause}. By hand: {by_hand}"));
        }
        JobState::Failed => {
            let message = format!("job {title} has failed: {}", record.message);
            status.flag(Health::Critical, source, message, format!("Put that right, and then: {by_hand}"));
        }
        JobState::Retrying => {
            let message = format!("job {title} has failed, and will be tried again: {}", record.message);
            status.flag(Health::Warning, source, message, by_hand);
        }
        _ if record.outcome == Some(JobOutcome::Partial) => {
            let message = format!("job {title}: {}", record.message);
            status.flag(Health::Warning, source, message, "lastset events --problems".to_owned());
        }
        _ => {}
    }
}
