//! Jobs on a schedule.
//!
//! `rules` decides, as pure functions of the records and the time. [`Scheduler`] keeps the records, and is told the
//! time. `supervise` gives it the real clock, and `work` runs each job as a child process, so that it can be killed.
//! The daemon also keeps the `followers` running.

mod child;
mod followers;
mod rules;
mod setup;
mod supervise;
#[cfg(test)]
mod tests;
mod work;

use serde::Serialize;
pub use setup::Setup;
pub use supervise::{daemon, follow, run_due, run_now};

use crate::config::Job;
use crate::error::{Error, Result};
use crate::lock::Lock;
use crate::model::{EventKind, JobOutcome, JobRecord, Monitor, Timestamp, words};
use crate::ops::Workspace;
use crate::ops::jobs;
use rules::Decision;

/// One run of a job for one source.
#[derive(Clone)]
struct JobRun {
    job: Job,
    job_record: JobRecord,
    is_by_hand: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct RunEnd {
    pub outcome: JobOutcome,
    pub message: String,
    /// False if a retry cannot help, because a person has to act.
    #[serde(skip)]
    may_retry: bool,
    /// The JSON that the job's command printed.
    pub result: serde_json::Value,
}

#[derive(Serialize)]
pub struct FinishedRun {
    pub job: String,
    pub source: Option<String>,
    #[serde(flatten)]
    pub ending: RunEnd,
}

impl RunEnd {
    fn new(outcome: JobOutcome, message: impl Into<String>) -> Self {
        Self { outcome, message: message.into(), may_retry: true, result: serde_json::Value::Null }
    }
}

struct Scheduler<'a> {
    workspace: Workspace,
    monitor: &'a dyn Monitor,
    /// Held by a daemon, so that no other scheduler runs beside it.
    lock: Option<Lock>,
    running: Vec<(JobRun, Lock)>,
    /// The runs that have ended and have not yet been returned to the caller.
    ended: Vec<FinishedRun>,
}

impl<'a> Scheduler<'a> {
    fn new(workspace: Workspace, monitor: &'a dyn Monitor) -> Self {
        Self { workspace, monitor, lock: None, running: Vec::new(), ended: Vec::new() }
    }

    /// Shows the message, and records it as an event.
    fn announce(&self, kind: EventKind, source: Option<&str>, message: String) {
        self.monitor.news(&message);
        self.workspace.event(kind, source, None, message);
    }

    fn follow_catalog(&mut self) -> Result<()> {
        if self.workspace.follow_catalog()? {
            self.announce(
                EventKind::DaemonNews,
                None,
                "the catalog has been replaced, and the new one is used".to_owned(),
            );
        }
        // If the whole state folder has been replaced, the lock is on a file that no other process sees.
        if self.lock.as_ref().is_some_and(|lock| !lock.is_current())
            && self.workspace.config.state.join("locks").exists()
        {
            let lock = jobs::scheduler_lock(&self.workspace).try_lock("the daemon")?;
            self.lock = Some(lock.ok_or_else(|| Error::failed("another scheduler has taken over the state folder"))?);
        }
        Ok(())
    }

    /// Adds to `running` the runs that the caller has to carry out now.
    fn tick(&mut self, now: Timestamp) -> Result<()> {
        self.follow_catalog()?;
        jobs::enrol_jobs(&self.workspace, now)?;
        for (mut run, decision) in self.decide(now)? {
            // If the lock is taken, somebody is running the job by hand.
            let Some(lock) = jobs::job_lock(&self.workspace, &run.job_record).try_lock("its schedule")? else {
                continue;
            };
            match decision {
                Decision::Start => {
                    self.begin(run, lock, now)?;
                }
                Decision::Skip(full) => {
                    run.job_record.started = Some(now);
                    let ending = RunEnd::new(JobOutcome::Skipped, format!("the full of job {full} fell due with it"));
                    self.record(&run, ending, now)?;
                }
            }
        }
        Ok(())
    }

    /// The runs that are due, each with whether to start or to skip it.
    fn decide(&self, now: Timestamp) -> Result<Vec<(JobRun, Decision)>> {
        let job_records = jobs::job_records(&self.workspace, now)?;
        let running: Vec<_> = self.running.iter().map(|(run, _)| (&run.job, &run.job_record)).collect();
        let mut decided = Vec::new();
        for (index, decision) in rules::decide(&self.workspace.config, &job_records, &running, now) {
            let (job, job_record) = &job_records[index];
            decided
                .push((JobRun { job: Job::clone(job), job_record: job_record.clone(), is_by_hand: false }, decision));
        }
        Ok(decided)
    }

    fn begin(&mut self, mut run: JobRun, lock: Lock, now: Timestamp) -> Result<JobRun> {
        rules::begin(&mut run, now);
        jobs::put_job_record(&self.workspace, &run.job_record)?;
        self.announce(
            EventKind::JobStarted,
            run.job_record.source.as_deref(),
            format!("job {} started", run.job_record.title()),
        );
        self.running.push((run.clone(), lock));
        Ok(run)
    }

    fn end(&mut self, run: &JobRun, ending: RunEnd, now: Timestamp) -> Result<()> {
        let followed = self.follow_catalog();
        let recorded = self.record(run, ending, now).and(followed);
        self.running.retain(|(other, _)| other.job_record.title() != run.job_record.title());
        recorded
    }

    fn record(&mut self, run: &JobRun, ending: RunEnd, now: Timestamp) -> Result<()> {
        let job_record = rules::end(run, &ending, now);
        let kind = match ending.outcome {
            JobOutcome::Failed => EventKind::JobFailed,
            JobOutcome::Skipped | JobOutcome::Interrupted => EventKind::JobSkipped,
            JobOutcome::Done | JobOutcome::Partial => EventKind::JobDone,
        };
        let mut message = format!("job {} {}", job_record.title(), ending.outcome);
        if !ending.message.is_empty() {
            message += &format!(": {}", ending.message);
        }
        if kind == EventKind::JobFailed
            && let Some(time) = job_record.retry_at
        {
            message += &format!("; next try at {}", words::time(time));
        }
        self.announce(kind, job_record.source.as_deref(), message);
        self.ended.push(FinishedRun { job: job_record.job.clone(), source: job_record.source.clone(), ending });
        jobs::put_job_record(&self.workspace, &job_record)
    }
}
