//! Jobs on a schedule.
//!
//! `rules` decides, as pure functions of the records and the time. [`Scheduler`] keeps the records, and is told the
//! time. `supervise` gives it the real clock, and `work` runs each job as a process of its own, so that it can be ended.

mod rules;
mod setup;
mod supervise;
#[cfg(test)]
mod tests;
mod work;

use serde::Serialize;
pub use setup::Setup;
pub use supervise::{daemon, run_due, run_now};

use crate::config::Job;
use crate::error::{Error, Result};
use crate::lock::Lock;
use crate::model::{EventKind, JobOutcome, JobRecord, Monitor, Timestamp, words};
use crate::ops::Workspace;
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
    /// False where only a person can help.
    #[serde(skip)]
    may_retry: bool,
    /// The JSON of its command.
    pub result: serde_json::Value,
}

#[derive(Serialize)]
pub struct Ran {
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
    /// Not yet handed to whoever asked.
    ended: Vec<Ran>,
}

impl<'a> Scheduler<'a> {
    fn new(workspace: Workspace, monitor: &'a dyn Monitor) -> Self {
        Self { workspace, monitor, lock: None, running: Vec::new(), ended: Vec::new() }
    }

    fn tell(&self, kind: EventKind, source: Option<&str>, message: String) {
        self.monitor.news(&message);
        self.workspace.event(kind, source, None, message);
    }

    fn follow_catalog(&mut self) -> Result<()> {
        if self.workspace.follow_catalog()? {
            self.tell(EventKind::DaemonNews, None, "the catalog has been replaced, and the new one is used".to_owned());
        }
        // With the whole state folder put back, the lock is on a file that nobody else sees.
        if self.lock.as_ref().is_some_and(|lock| !lock.is_current())
            && self.workspace.config.state.join("locks").exists()
        {
            let lock = self.workspace.scheduler_lock().try_lock("the daemon")?;
            self.lock = Some(lock.ok_or_else(|| Error::failed("another scheduler has taken over the state folder"))?);
        }
        Ok(())
    }

    /// Adds to `running` the turns that the caller has to carry out now.
    fn tick(&mut self, now: Timestamp) -> Result<()> {
        self.follow_catalog()?;
        self.workspace.enrol_jobs(now)?;
        let (job_records, busy) = (
            self.workspace.job_records(now)?,
            Vec::from_iter(self.running.iter().map(|(turn, _)| (&turn.job, &turn.job_record))),
        );
        let turn = |(index, decision): (usize, Decision)| {
            (
                JobRun {
                    job: job_records[index].0.clone(),
                    job_record: job_records[index].1.clone(),
                    is_by_hand: false,
                },
                decision,
            )
        };
        let decided: Vec<(JobRun, Decision)> =
            rules::decide(&self.workspace.config, &job_records, &busy, now).into_iter().map(turn).collect();

        for (turn, decision) in decided {
            // Somebody is running it by hand.
            let Some(lock) = self.workspace.job_lock(&turn.job_record).try_lock("its schedule")? else { continue };
            match decision {
                Decision::Start => drop(self.begin(turn, lock, now)?),
                Decision::Skip(full) => {
                    let turn = JobRun { job_record: JobRecord { started: Some(now), ..turn.job_record }, ..turn };
                    self.record(
                        &turn,
                        RunEnd::new(JobOutcome::Skipped, format!("the full of job {full} fell due with it")),
                        now,
                    )?;
                }
            }
        }
        Ok(())
    }

    fn begin(&mut self, mut turn: JobRun, lock: Lock, now: Timestamp) -> Result<JobRun> {
        rules::begin(&mut turn, now);
        self.workspace.put_job_record(&turn.job_record)?;
        self.tell(
            EventKind::JobStarted,
            turn.job_record.source.as_deref(),
            format!("job {} started", turn.job_record.title()),
        );
        self.running.push((turn.clone(), lock));
        Ok(turn)
    }

    fn end(&mut self, turn: &JobRun, ending: RunEnd, now: Timestamp) -> Result<()> {
        let followed = self.follow_catalog();
        let recorded = self.record(turn, ending, now).and(followed);
        self.running.retain(|(other, _)| other.job_record.title() != turn.job_record.title());
        recorded
    }

    fn record(&mut self, turn: &JobRun, ending: RunEnd, now: Timestamp) -> Result<()> {
        let job_record = rules::end(turn, &ending, now);
        let kind = match ending.outcome {
            JobOutcome::Failed => EventKind::JobFailed,
            JobOutcome::Skipped | JobOutcome::Interrupted => EventKind::JobSkipped,
            JobOutcome::Done | JobOutcome::Partial => EventKind::JobDone,
        };
        let again = job_record
            .retry_at
            .filter(|_| kind == EventKind::JobFailed)
            .map(|time| format!("; next try at {}", words::time(time)));
        let detail = if ending.message.is_empty() { String::new() } else { format!(": {}", ending.message) };
        self.tell(
            kind,
            job_record.source.as_deref(),
            format!("job {} {}{detail}{}", job_record.title(), ending.outcome, again.unwrap_or_default()),
        );
        self.ended.push(Ran { job: job_record.job.clone(), source: job_record.source.clone(), ending });
        self.workspace.put_job_record(&job_record)
    }
}
