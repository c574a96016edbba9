//! Decides which jobs run when, and how each run changes the job's record. These are pure functions of the time.

use std::collections::BTreeSet;
use std::path::Path;

use super::{JobRun, RunEnd};
use crate::config::{Config, Job};
use crate::model::{JobKind, JobOutcome, JobRecord, Timestamp};

pub enum Decision {
    Start,
    /// The run is not needed, because the full backup of the named job covers it.
    Skip(String),
}

/// Something that only one job at a time may use.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Claim<'a> {
    Source(&'a str),
    Drive(&'a Path),
}

fn next_after(job: &Job, time: Timestamp) -> Option<Timestamp> {
    job.schedule.as_ref()?.next_after(time)
}

/// The job's first scheduled time that has come and has had no run. One run serves all such times.
fn unserved_since(job: &Job, job_record: &JobRecord, now: Timestamp) -> Option<Timestamp> {
    next_after(job, job_record.served).filter(|time| *time <= now)
}

fn due_since(job: &Job, job_record: &JobRecord, now: Timestamp) -> Option<Timestamp> {
    unserved_since(job, job_record, now).or(job_record.retry_at.filter(|time| *time <= now))
}

/// The sources and drives that a job is known to need. If it turns out to need more, it waits at their locks.
fn claims<'a>(config: &'a Config, job: &'a Job, job_record: &'a JobRecord) -> BTreeSet<Claim<'a>> {
    let mut claims = BTreeSet::new();
    for name in &job.sources {
        if job.kind != JobKind::Verify && job_record.source.as_ref().is_none_or(|source| source == name) {
            claims.insert(Claim::Source(name));
        }
    }
    for pool in &config.pools {
        let is_used = match &job.pool {
            Some(name) => *name == pool.name,
            None => job.kind == JobKind::Verify,
        };
        if is_used && let Some(drive) = pool.drive() {
            claims.insert(Claim::Drive(drive));
        }
    }
    claims
}

/// Whether `full` takes a full backup of the whole source that the log-only `job` is for.
fn can_replace((full, full_record): (&Job, &JobRecord), job: &Job, job_record: &JobRecord) -> bool {
    matches!(job.kind, JobKind::Incremental | JobKind::Differential)
        && full.kind == JobKind::Full
        && full.databases.is_empty()
        && full_record.source == job_record.source
}

/// Returns decisions by index into `job_records`. A job that is due and gets no decision is waiting in the queue.
pub fn decide(
    config: &Config,
    job_records: &[(&Job, JobRecord)],
    running: &[(&Job, &JobRecord)],
    now: Timestamp,
) -> Vec<(usize, Decision)> {
    let mut taken: BTreeSet<Claim> =
        running.iter().flat_map(|(job, job_record)| claims(config, job, job_record)).collect();
    let is_running = |job_record: &JobRecord| {
        running.iter().any(|(_, other)| (&other.job, &other.source) == (&job_record.job, &job_record.source))
    };
    let mut due = Vec::new();
    for (index, (job, job_record)) in job_records.iter().enumerate() {
        if !is_running(job_record)
            && let Some(since) = due_since(job, job_record, now)
        {
            due.push((job.kind, since, index));
        }
    }
    due.sort();
    let mut decided = Vec::new();
    for (_, since, index) in due {
        let (job, job_record) = &job_records[index];
        let fulls = || job_records.iter().filter(|(full, record)| can_replace((full, record), job, job_record));
        // A full at `time` replaces this run only if the job has not fallen due again since.
        let is_recent = |time: Timestamp| next_after(job, time).is_none_or(|next| next > now);
        let wanted_since = if unserved_since(job, job_record, now).is_some() { since } else { job_record.served };
        let covers_run = |time: Timestamp| time >= wanted_since && is_recent(time);
        if let Some((full, _)) = fulls().find(|(_, record)| record.last_success.is_some_and(covers_run)) {
            decided.push((index, Decision::Skip(full.name.clone())));
            continue;
        }
        // A log-only job waits for a full that has fallen due with it, and runs after all if that full fails.
        let waits_for_full = || fulls().any(|(full, record)| unserved_since(full, record, now).is_some_and(is_recent));
        let needed = claims(config, job, job_record);
        if needed.is_disjoint(&taken) && !waits_for_full() {
            taken.extend(needed);
            decided.push((index, Decision::Start));
        }
    }
    decided
}

/// Records the start of a run. The job stays due until the run ends, so it is run again if its supervisor is killed.
pub fn begin(JobRun { job, job_record, is_by_hand }: &mut JobRun, now: Timestamp) {
    if !*is_by_hand && unserved_since(job, job_record, now).is_some() {
        job_record.failures = 0;
    }
    job_record.started = Some(now);
    job_record.outcome = None;
    job_record.message = String::new();
}

pub fn will_retry(run: &JobRun, ending: &RunEnd) -> bool {
    ending.outcome == JobOutcome::Failed
        && ending.may_retry
        && !run.is_by_hand
        && run.job_record.failures < run.job.retries
}

/// The job's record after the run.
pub fn end(run: &JobRun, ending: &RunEnd, now: Timestamp) -> JobRecord {
    let mut job_record =
        JobRecord { outcome: Some(ending.outcome), message: ending.message.clone(), ..run.job_record.clone() };
    let served = job_record.started.unwrap_or(now).max(job_record.served);
    match ending.outcome {
        JobOutcome::Interrupted => {}
        JobOutcome::Failed if run.is_by_hand => {}
        JobOutcome::Failed => {
            // The wait doubles with each failure.
            let wait = run.job.retry_wait.checked_mul(1 << job_record.failures.min(20));
            let retry_at = wait.and_then(|wait| now.checked_add_signed(wait));
            job_record.served = served;
            job_record.retry_at = retry_at.filter(|_| will_retry(run, ending));
            job_record.failures = job_record.failures.saturating_add(1);
        }
        JobOutcome::Skipped | JobOutcome::Done | JobOutcome::Partial => {
            job_record.served = served;
            job_record.retry_at = None;
            job_record.failures = 0;
            if ending.outcome != JobOutcome::Skipped {
                job_record.last_success = job_record.started;
            }
        }
    }
    job_record
}
