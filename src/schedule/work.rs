//! Carries out one run: its hooks, and between them the command that an operator would type.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use serde_json::Value;
use tracing::{debug, debug_span};

use super::child::{ChildCommand, ChildEnd, Terminal};
use super::{JobRun, RunEnd, Setup, rules};
use crate::error::{Error, Kind, Result};
use crate::hook::Hook;
use crate::model::{JobKind, JobOutcome, Monitor, Silent, words};
use crate::ops::Workspace;

const FAILURE_HOOK_LIMIT: Duration = Duration::from_secs(600);

type Facts = Vec<(&'static str, String)>;

struct Work<'a> {
    setup: &'a Setup,
    run: &'a JobRun,
    monitor: &'a dyn Monitor,
    started: Instant,
}

pub fn carry_out(setup: &Setup, run: &JobRun, monitor: &dyn Monitor) -> RunEnd {
    let _span = debug_span!("job", name = %run.job_record.title()).entered();
    debug!(by_hand = run.is_by_hand, "the job started");
    let work = Work { setup, run, monitor, started: Instant::now() };
    let job = &run.job;
    let mut ending = work.before_hook_and_command().unwrap_or_else(ending_of_error);
    if matches!(ending.outcome, JobOutcome::Done | JobOutcome::Partial)
        && let Some(command) = &job.after
    {
        let limit = work.time_left().max(FAILURE_HOOK_LIMIT);
        if let Err(error) = work.hook("the `after` hook", command, Some(&ending), limit, monitor) {
            // The work itself is done, and is not worth doing again.
            ending = RunEnd { may_retry: false, result: ending.result, ..ending_of_error(error) };
        }
    }
    // Damage that a verify has found needs a person as much as a failure does. After an interrupt, what the `before`
    // hook did may have to be undone.
    let is_alarming = matches!(ending.outcome, JobOutcome::Failed | JobOutcome::Interrupted)
        || (ending.outcome == JobOutcome::Partial && job.kind.backup().is_none());
    if is_alarming
        && let Some(command) = &job.on_failure
        && let Err(error) = work.hook("the `on_failure` hook", command, Some(&ending), FAILURE_HOOK_LIMIT, &Silent)
    {
        ending.message = format!("{}; and {error}", ending.message);
    }
    debug!(outcome = %ending.outcome, "the job ended");
    ending
}

fn ending_of_error(error: Error) -> RunEnd {
    match error.kind {
        Kind::Cancelled => RunEnd::new(JobOutcome::Interrupted, ""),
        _ => RunEnd::new(JobOutcome::Failed, error.to_string()),
    }
}

impl Work<'_> {
    fn before_hook_and_command(&self) -> Result<RunEnd> {
        if let Some(command) = &self.run.job.before {
            self.hook("the `before` hook", command, None, self.time_left(), self.monitor)?;
        }
        self.run_command()
    }

    fn hook(
        &self,
        name: &str,
        command: &str,
        ending: Option<&RunEnd>,
        limit: Duration,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        Hook { name, command, folder: self.setup.config.folder(), facts: &self.facts(ending), limit }.succeed(monitor)
    }

    fn time_left(&self) -> Duration {
        self.run.job.time_limit.to_std().unwrap_or_default().saturating_sub(self.started.elapsed())
    }

    fn facts(&self, ending: Option<&RunEnd>) -> Facts {
        let JobRun { job, job_record, is_by_hand } = self.run;
        let mut facts = vec![
            ("CONFIG", self.setup.config.path.to_string_lossy().into_owned()),
            ("JOB", job.name.clone()),
            ("TYPE", job.kind.to_string()),
            ("SOURCE", job_record.source.clone().unwrap_or_else(|| job.sources.join(" "))),
            ("POOL", job.pool.clone().unwrap_or_default()),
            ("ATTEMPT", (if *is_by_hand { 1 } else { job_record.failures + 1 }).to_string()),
        ];
        if let Some(ending @ RunEnd { outcome, message, result, .. }) = ending {
            let labels: Vec<&str> = result["media"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|medium| medium.as_str().or(medium["label"].as_str()))
                .take(1000)
                .collect();
            facts.extend([("OUTCOME", outcome.to_string()), ("MESSAGE", message.clone()), ("MEDIA", labels.join(" "))]);
            facts.push(("WILL_RETRY", rules::will_retry(self.run, ending).to_string()));
            if let Some(set) = result["set"].as_i64() {
                facts.push(("SET", set.to_string()));
            }
            if let Some(bytes) = result["bytes_stored"].as_u64() {
                facts.push(("BYTES_STORED", bytes.to_string()));
            }
        }
        facts
    }

    fn arguments(&self) -> Vec<String> {
        let JobRun { job, job_record, .. } = self.run;
        let mut arguments = match job.kind.backup() {
            Some(kind) => vec!["backup".to_owned(), format!("--type={kind}"), "--or-full".to_owned()],
            None => vec![job.kind.to_string()],
        };
        let named: &[String] = if job.is_for_all { &[] } else { &job.sources };
        match job.kind {
            JobKind::Verify => arguments.extend(named.iter().map(|name| format!("--source={name}"))),
            JobKind::Expire => arguments.extend(named.iter().cloned()),
            _ => arguments.extend(job_record.source.clone()),
        }
        arguments.extend(job.pool.iter().map(|name| format!("--pool={name}")));
        arguments.extend(job.databases.iter().map(|name| format!("--database={name}")));
        arguments
    }

    /// Waits for the command to end, and stops it at an interrupt or at the job's time limit.
    fn run_command(&self) -> Result<RunEnd> {
        let may_ask = self.run.is_by_hand && self.monitor.is_attended() && std::io::stderr().is_terminal();
        let terminal = if may_ask { Terminal::Shared } else { Terminal::Detached };
        let child = ChildCommand::start(self.setup, &self.run.job_record.title(), &self.arguments(), terminal)?;
        let end = child.wait(|| self.monitor.is_cancelled() || self.time_left().is_zero())?;
        // A command that a signal has killed had no chance to release its snapshot.
        if end.status.code().is_none()
            && let Ok(workspace) = Workspace::open(self.setup.config.clone())
        {
            workspace.release_leftover_snapshots(self.monitor);
        }
        Ok(self.ending_of_command(end))
    }

    /// Exit code 3 means done in part. Exit code 2 means wrong usage or config, which a retry cannot mend.
    fn ending_of_command(&self, end: ChildEnd) -> RunEnd {
        let job = &self.run.job;
        let (outcome, message) = match end.status.code() {
            Some(0) => (JobOutcome::Done, summary(&end.result)),
            Some(3) => (JobOutcome::Partial, shortcoming(job.kind).to_owned()),
            _ if self.monitor.is_cancelled() => (JobOutcome::Interrupted, String::new()),
            _ if end.was_signalled => {
                (JobOutcome::Failed, format!("it was ended at its time limit of {}", words::duration(job.time_limit)))
            }
            _ => (JobOutcome::Failed, end.error().message),
        };
        RunEnd { outcome, message, may_retry: end.status.code() != Some(2), result: end.result }
    }
}

fn summary(result: &Value) -> String {
    let instead = result["became_full"].as_str().map(|reason| format!(", a full because {reason}")).unwrap_or_default();
    result["set"].as_i64().map(|set| format!("set {set}{instead}")).unwrap_or_default()
}

fn shortcoming(kind: JobKind) -> &'static str {
    match kind {
        JobKind::Verify => "some media are damaged or could not be checked",
        JobKind::Heal => "not every risk could be removed",
        JobKind::Drill => "some files could not be restored as they were",
        JobKind::Expire => "not every expired medium could be deleted",
        _ => "some files or databases could not be read",
    }
}
