//! What runs when.

use std::collections::BTreeSet;
use std::path::Path;

use super::{JobRun, RunEnd};
use crate::config::{Config, Job};
use crate::model::{JobKind, JobOutcome, JobRecord, Timestamp};

pub enum Decision {
    Start,
    /// In favour of this job.
    Skip(String),
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Claim<'a> {
    Source(&'a str),
    Drive(&'a Path),
}

fn next_after(job: &Job, time: Timestamp) -> Option<Timestamp> {
    job.schedule.as_ref()?.next_after(time)
}

/// The first of its times that has come and has not been served. However many there are, one run serves them all.
fn owed_since(job: &Job, job_record: &JobRecord, now: Timestamp) -> Option<Timestamp> {
    next_after(job, job_record.served).filter(|time| *time <= now)
}

fn due_since(job: &Job, job_record: &JobRecord, now: Timestamp) -> Option<Timestamp> {
    owed_since(job, job_record, now).or(job_record.retry_at.filter(|time| *time <= now))
}

/// What else it turns out to need, it waits for at that thing's lock.
fn claims<'a>(config: &'a Config, job: &'a Job, job_record: &'a JobRecord) -> BTreeSet<Claim<'a>> {
    let sources = job
        .sources
        .iter()
        .filter(|name| job.kind != JobKind::Verify && job_record.source.as_ref().is_none_or(|own| own == *name));
    let pools = config
        .pools
        .iter()
        .filter(|pool| job.pool.as_ref().map_or(job.kind == JobKind::Verify, |name| *name == pool.name));
    sources.map(|name| Claim::Source(name)).chain(pools.filter_map(|pool| pool.drive().map(Claim::Drive))).collect()
}

/// By index into `duties`. Those that are due and get no decision are queueing.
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
    let idle = job_records.iter().enumerate().filter(|(_, (_, job_record))| !is_running(job_record));
    let mut due: Vec<_> = idle
        .filter_map(|(index, (job, job_record))| Some((job.kind, due_since(job, job_record, now)?, index)))
        .collect();
    due.sort();
    let mut decided = Vec::new();
    for (kind, since, index) in due {
        let (job, job_record) = &job_records[index];
        let is_log_only = matches!(kind, JobKind::Incremental | JobKind::Differential);
        let fulls = || {
            job_records.iter().filter(|(full, own)| {
                is_log_only
                    && full.kind == JobKind::Full
                    && full.databases.is_empty()
                    && own.source == job_record.source
            })
        };
        let is_last_word = |time: Timestamp| next_after(job, time).is_none_or(|next| next > now);
        let wanted_since = if owed_since(job, job_record, now).is_some() { since } else { job_record.served };
        if let Some((full, _)) =
            fulls().find(|(_, own)| own.last_success.is_some_and(|time| time >= wanted_since && is_last_word(time)))
        {
            decided.push((index, Decision::Skip(full.name.clone())));
            continue;
        }
        // It waits for a full that has fallen due with it, and runs after all if that fails.
        let own = claims(config, job, job_record);
        if own.is_disjoint(&taken) && !fulls().any(|(full, own)| owed_since(full, own, now).is_some_and(is_last_word)) {
            taken.extend(own);
            decided.push((index, Decision::Start));
        }
    }
    decided
}

/// It stays owed until it has ended, so one whose supervisor is killed is run again.
pub fn begin(JobRun { job, job_record, is_by_hand }: &mut JobRun, now: Timestamp) {
    if !*is_by_hand && owed_since(job, job_record, now).is_some() {
        job_record.failures = 0;
    }
    (job_record.started, job_record.outcome, job_record.message) = (Some(now), None, String::new());
}

pub fn will_retry(turn: &JobRun, ending: &RunEnd) -> bool {
    ending.outcome == JobOutcome::Failed
        && ending.may_retry
        && !turn.is_by_hand
        && turn.job_record.failures < turn.job.retries
}

pub fn end(turn: &JobRun, ending: &RunEnd, now: Timestamp) -> JobRecord {
    let mut job_record =
        JobRecord { outcome: Some(ending.outcome), message: ending.message.clone(), ..turn.job_record.clone() };
    let served = job_record.started.unwrap_or(now).max(job_record.served);
    match ending.outcome {
        JobOutcome::Interrupted => {}
        JobOutcome::Failed if turn.is_by_hand => {}
        JobOutcome::Failed => {
            let wait = turn
                .job
                .retry_wait
                .checked_mul(1 << job_record.failures.min(20))
                .and_then(|wait| now.checked_add_signed(wait));
            (job_record.served, job_record.retry_at, job_record.failures) =
                (served, wait.filter(|_| will_retry(turn, ending)), job_record.failures.saturating_add(1));
        }
        JobOutcome::Skipped => (job_record.served, job_record.retry_at, job_record.failures) = (served, None, 0),
        JobOutcome::Done | JobOutcome::Partial => {
            (job_record.served, job_record.retry_at, job_record.failures, job_record.last_success) =
                (served, None, 0, job_record.started)
        }
    }
    job_record
}
