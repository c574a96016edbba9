use chrono::TimeDelta;
use serde::Serialize;

use super::{Health, Status};
use crate::config::Job;
use crate::model::{JobKind, JobOutcome, JobRecord, Timestamp, keywords, words};
use crate::ops::Workspace;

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
    /// In the past while it is due.
    pub next: Option<Timestamp>,
}

impl JobStatus {
    pub fn of(workspace: &Workspace, job: &Job, job_record: JobRecord, now: Timestamp) -> Self {
        let is_running = workspace.job_lock(&job_record).is_locked();
        let after = job_record
            .started
            .filter(|_| is_running)
            .map_or(job_record.served, |started| started.max(job_record.served));
        let next = job
            .schedule
            .as_ref()
            .and_then(|schedule| schedule.next_after(after))
            .into_iter()
            .chain(job_record.retry_at.filter(|_| !is_running))
            .min();
        let is_older = |time: Option<Timestamp>, span: TimeDelta| time.is_some_and(|time| now - time > span);
        let state = match job_record.outcome {
            _ if is_running && is_older(job_record.started, job.time_limit) => JobState::Stuck,
            _ if is_running => JobState::Running,
            _ if is_older(next, job.overdue_after) => JobState::Overdue,
            Some(JobOutcome::Failed) if job_record.retry_at.is_some() => JobState::Retrying,
            Some(JobOutcome::Failed) => JobState::Failed,
            _ if is_older(next, TimeDelta::zero()) => JobState::Due,
            _ if next.is_none() => JobState::Manual,
            _ => JobState::Waiting,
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

pub fn add(status: &mut Status, workspace: &Workspace, job: &Job, job_record: JobRecord) {
    let own = JobStatus::of(workspace, job, job_record, status.time);
    let (title, JobRecord { message, source, started, .. }) = (own.job_record.title(), &own.job_record);
    let (since, by_hand) = (
        |time: Option<Timestamp>| words::duration(status.time - time.unwrap_or_default()),
        format!("lastset run {}", job.name),
    );
    let problem = match own.state {
        JobState::Stuck => Some((
            Health::Critical,
            format!("job {title} has been running for {}, beyond its time limit", since(*started)),
            "Stop its process.".to_owned(),
        )),
        JobState::Overdue => {
            let cause = if status.scheduler_running {
                "It may be waiting for a drive or a source"
            } else {
                "No daemon is running: start `lastset daemon`"
            };
            Some((
                Health::Critical,
                format!("job {title} is overdue by {}", since(own.next)),
                format!("{cause}. By hand: {by_hand}"),
            ))
        }
        JobState::Failed => Some((
            Health::Critical,
            format!("job {title} has failed: {message}"),
            format!("Put that right, and then: {by_hand}"),
        )),
        JobState::Retrying => {
            Some((Health::Warning, format!("job {title} has failed, and will be tried again: {message}"), by_hand))
        }
        _ if own.job_record.outcome == Some(JobOutcome::Partial) => {
            Some((Health::Warning, format!("job {title}: {message}"), "lastset events --problems".to_owned()))
        }
        _ => None,
    };
    if let Some((level, message, hint)) = problem {
        status.flag(level, source.as_deref(), message, hint);
    }
    status.jobs.push(own);
}
