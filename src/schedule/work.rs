//! Carries out one run: its hooks, and between them the command that an operator would type.

use std::io::{IsTerminal, Read};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tracing::{debug, debug_span};

use super::{JobRun, RunEnd, Setup, rules};
use crate::error::{Error, IoContext, Kind, Result};
use crate::hook::Hook;
use crate::model::{JobKind, JobOutcome, Monitor, Silent, words};
use crate::ops::Workspace;
use crate::sys::durable;

/// How long a job gets to stop cleanly before it is killed.
const GRACE: Duration = Duration::from_secs(15);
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

/// The path of this program. If an upgrade has replaced the file, the kernel still has the old one under `/proc`.
fn program() -> PathBuf {
    std::env::current_exe().ok().filter(|path| path.exists()).unwrap_or_else(|| "/proc/self/exe".into())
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

    fn run_command(&self) -> Result<RunEnd> {
        let config = &self.setup.config;
        // The job gets a copy of the config, since the file may have been edited into something the daemon has refused.
        let copy = config.state.join("jobs").join(format!("{}.toml", self.run.job_record.title()));
        durable::create_folder(durable::parent(&copy))?;
        durable::write(&copy, self.setup.text.as_bytes())?;
        let mut command = Command::new(program());
        command
            .args(self.arguments())
            .args(["--json", "--config"])
            .arg(&config.path)
            .arg("--job-config")
            .arg(&copy)
            .stdout(Stdio::piped());
        command.args(self.setup.identities.iter().flat_map(|file| [Path::new("--identity"), file]));
        // The child inherits LASTSET_LOG, but it has to be given `-v`.
        command.args(std::iter::repeat_n("-v", self.setup.verbosity.into()));
        if !self.may_ask() {
            command.stdin(Stdio::null()).process_group(0);
        }
        let outcome = match command.spawn() {
            Ok(child) => self.watch(child),
            Err(cause) => Err(Error::io("run", &program(), cause)),
        };
        // The next run overwrites the copy, and the work is done either way.
        let _ = durable::remove(&copy);
        outcome
    }

    /// Whether the command shares our terminal, so that it can ask for cartridges.
    fn may_ask(&self) -> bool {
        self.run.is_by_hand && self.monitor.is_attended() && std::io::stderr().is_terminal()
    }

    /// Waits for the command to end, and stops it at an interrupt or at the job's time limit.
    fn watch(&self, mut child: Child) -> Result<RunEnd> {
        debug!(process = child.id(), "started the job's command");
        let stdout = child.stdout.take();
        let reader = std::thread::spawn(move || {
            let mut output = Vec::new();
            if let Some(mut stdout) = stdout {
                // After a read error, the exit status still gives the outcome.
                let _ = stdout.read_to_end(&mut output);
            }
            output
        });
        let mut signalled_at: Option<Instant> = None;
        let status = loop {
            if let Some(status) = child.try_wait().or_cannot("wait for", &program())? {
                break status;
            }
            let signal = match signalled_at {
                None if self.monitor.is_cancelled() || self.time_left().is_zero() => Some(Signal::TERM),
                Some(since) if since.elapsed() > GRACE => Some(Signal::KILL),
                _ => None,
            };
            if let Some(signal) = signal {
                // This fails if the command has ended just now.
                let _ = kill_process(Pid::from_child(&child), signal);
                signalled_at = Some(Instant::now());
                debug!(?signal, "signalled the job's command");
            }
            std::thread::sleep(Duration::from_millis(20));
        };
        // A command that a signal has killed had no chance to release its snapshot.
        if status.code().is_none()
            && let Ok(workspace) = Workspace::open(self.setup.config.clone())
        {
            workspace.release_leftover_snapshots(self.monitor);
        }
        let result = serde_json::from_slice(&reader.join().unwrap_or_default()).unwrap_or_default();
        Ok(self.ending_of_command(status, signalled_at.is_some(), result))
    }

    /// Exit code 3 means done in part. Exit code 2 means wrong usage or config, which a retry cannot mend.
    fn ending_of_command(&self, status: ExitStatus, was_signalled: bool, result: Value) -> RunEnd {
        let job = &self.run.job;
        let (outcome, message) = match status.code() {
            Some(0) => (JobOutcome::Done, summary(&result)),
            Some(3) => (JobOutcome::Partial, shortcoming(job.kind).to_owned()),
            _ if self.monitor.is_cancelled() => (JobOutcome::Interrupted, String::new()),
            _ if was_signalled => {
                (JobOutcome::Failed, format!("it was ended at its time limit of {}", words::duration(job.time_limit)))
            }
            _ => match result["error"]["message"].as_str() {
                Some(message) => (JobOutcome::Failed, message.to_owned()),
                None => (JobOutcome::Failed, format!("it ended with {status}")),
            },
        };
        RunEnd { outcome, message, may_retry: status.code() != Some(2), result }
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
