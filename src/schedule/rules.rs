//! What runs when.

use std::collections::BTreeSet;
use std::path::Path;

use super::{Ending, Turn};
use crate::config::{Config, Job};
use crate::model::{Duty, JobKind, JobOutcome, Timestamp};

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
fn owed_since(job: &Job, duty: &Duty, now: Timestamp) -> Option<Timestamp> {
    next_after(job, duty.served).filter(|time| *time <= now)
}

fn due_since(job: &Job, duty: &Duty, now: Timestamp) -> Option<Timestamp> {
    owed_since(job, duty, now).or(duty.retry_at.filter(|time| *time <= now))
}

/// What else it turns out to need, it waits for at that thing's lock.
fn claims<'a>(config: &'a Config, job: &'a Job, duty: &'a Duty) -> BTreeSet<Claim<'a>> {
    let sources = job
        .sources
        .iter()
        .filter(|name| job.kind != JobKind::Verify && duty.source.as_ref().is_none_or(|own| own == *name));
    let pools = config
        .pools
        .iter()
        .filter(|pool| job.pool.as_ref().map_or(job.kind == JobKind::Verify, |name| *name == pool.name));
    sources.map(|name| Claim::Source(name)).chain(pools.filter_map(|pool| pool.drive().map(Claim::Drive))).collect()
}

/// By index into `duties`. Those that are due and get no decision are queueing.
pub fn decide(
    config: &Config,
    duties: &[(&Job, Duty)],
    running: &[(&Job, &Duty)],
    now: Timestamp,
) -> Vec<(usize, Decision)> {
    let mut taken: BTreeSet<Claim> = running.iter().flat_map(|(job, duty)| claims(config, job, duty)).collect();
    let is_running =
        |duty: &Duty| running.iter().any(|(_, other)| (&other.job, &other.source) == (&duty.job, &duty.source));
    let idle = duties.iter().enumerate().filter(|(_, (_, duty))| !is_running(duty));
    let mut due: Vec<_> =
        idle.filter_map(|(index, (job, duty))| Some((job.kind, due_since(job, duty, now)?, index))).collect();
    due.sort();
    let mut decided = Vec::new();
    for (kind, since, index) in due {
        let (job, duty) = &duties[index];
        let is_log_only = matches!(kind, JobKind::Incremental | JobKind::Differential);
        let fulls = || {
            duties.iter().filter(|(full, own)| {
                is_log_only && full.kind == JobKind::Full && full.databases.is_empty() && own.source == duty.source
            })
        };
        let is_last_word = |time: Timestamp| next_after(job, time).is_none_or(|next| next > now);
        let wanted_since = if owed_since(job, duty, now).is_some() { since } else { duty.served };
        if let Some((full, _)) =
            fulls().find(|(_, own)| own.last_success.is_some_and(|time| time >= wanted_since && is_last_word(time)))
        {
            decided.push((index, Decision::Skip(full.name.clone())));
            continue;
        }
        // It waits for a full that has fallen due with it, and runs after all if that fails.
        let own = claims(config, job, duty);
        if own.is_disjoint(&taken) && !fulls().any(|(full, own)| owed_since(full, own, now).is_some_and(is_last_word)) {
            taken.extend(own);
            decided.push((index, Decision::Start));
        }
    }
    decided
}

/// It stays owed until it has ended, so one whose supervisor is killed is run again.
pub fn begin(Turn { job, duty, is_by_hand }: &mut Turn, now: Timestamp) {
    if !*is_by_hand && owed_since(job, duty, now).is_some() {
        duty.failures = 0;
    }
    (duty.started, duty.outcome, duty.message) = (Some(now), None, String::new());
}

pub fn will_retry(turn: &Turn, ending: &Ending) -> bool {
    ending.outcome == JobOutcome::Failed
        && ending.may_retry
        && !turn.is_by_hand
        && turn.duty.failures < turn.job.retries
}

pub fn end(turn: &Turn, ending: &Ending, now: Timestamp) -> Duty {
    let mut duty = Duty { outcome: Some(ending.outcome), message: ending.message.clone(), ..turn.duty.clone() };
    let served = duty.started.unwrap_or(now).max(duty.served);
    match ending.outcome {
        JobOutcome::Interrupted => {}
        JobOutcome::Failed if turn.is_by_hand => {}
        JobOutcome::Failed => {
            let wait = turn
                .job
                .retry_wait
                .checked_mul(1 << duty.failures.min(20))
                .and_then(|wait| now.checked_add_signed(wait));
            (duty.served, duty.retry_at, duty.failures) =
                (served, wait.filter(|_| will_retry(turn, ending)), duty.failures.saturating_add(1));
        }
        JobOutcome::Skipped => (duty.served, duty.retry_at, duty.failures) = (served, None, 0),
        JobOutcome::Done | JobOutcome::Partial => {
            (duty.served, duty.retry_at, duty.failures, duty.last_success) = (served, None, 0, duty.started)
        }
    }
    duty
}
