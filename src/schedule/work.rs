//! Carries out one turn: its hooks, and between them the command that an operator would type.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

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
    turn: &'a JobRun,
    monitor: &'a dyn Monitor,
    started: Instant,
}

pub fn carry_out(setup: &Setup, turn: &JobRun, monitor: &dyn Monitor) -> RunEnd {
    let (work, job) = (Work { setup, turn, monitor, started: Instant::now() }, &turn.job);
    let failure = |error: Error| match error.kind {
        Kind::Cancelled => RunEnd::new(JobOutcome::Interrupted, ""),
        _ => RunEnd::new(JobOutcome::Failed, error.to_string()),
    };
    let hook = |name: &str, command: &Option<String>, facts: Facts, limit: Duration, monitor: &dyn Monitor| {
        command.iter().try_for_each(|command| {
            Hook { name, command, folder: setup.config.folder(), facts: &facts, limit }.succeed(monitor)
        })
    };
    let mut ending = hook("the `before` hook", &job.before, work.facts(None), work.time_left(), monitor)
        .and_then(|()| work.command())
        .unwrap_or_else(failure);
    if matches!(ending.outcome, JobOutcome::Done | JobOutcome::Partial)
        && let Err(error) = hook(
            "the `after` hook",
            &job.after,
            work.facts(Some(&ending)),
            work.time_left().max(FAILURE_HOOK_LIMIT),
            monitor,
        )
    {
        // The work itself is done, and is not worth doing again.
        ending = RunEnd { may_retry: false, result: ending.result, ..failure(error) };
    }
    // Damage that a verify has found needs a person as much as a failure does. And `before` may have to be undone.
    let is_alarming = matches!(ending.outcome, JobOutcome::Failed | JobOutcome::Interrupted)
        || ending.outcome == JobOutcome::Partial && job.kind.backup().is_none();
    if is_alarming
        && let Err(error) =
            hook("the `on_failure` hook", &job.on_failure, work.facts(Some(&ending)), FAILURE_HOOK_LIMIT, &Silent)
    {
        ending.message = format!("{}; and {error}", ending.message);
    }
    ending
}

/// An upgrade replaces the file, and the kernel then still has the old one.
fn program() -> PathBuf {
    std::env::current_exe().ok().filter(|path| path.exists()).unwrap_or_else(|| "/proc/self/exe".into())
}

impl Work<'_> {
    fn time_left(&self) -> Duration {
        self.turn.job.time_limit.to_std().unwrap_or_default().saturating_sub(self.started.elapsed())
    }

    fn facts(&self, ending: Option<&RunEnd>) -> Facts {
        let JobRun { job, job_record, is_by_hand } = self.turn;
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
            facts.push(("WILL_RETRY", rules::will_retry(self.turn, ending).to_string()));
            facts.extend(result["set"].as_i64().map(|set| ("SET", set.to_string())));
            facts.extend(result["bytes_stored"].as_u64().map(|bytes| ("BYTES_STORED", bytes.to_string())));
        }
        facts
    }

    fn arguments(&self) -> Vec<String> {
        let JobRun { job, job_record, .. } = self.turn;
        let mut words = match job.kind.backup() {
            Some(kind) => vec!["backup".to_owned(), format!("--type={kind}"), "--or-full".to_owned()],
            None => vec![job.kind.to_string()],
        };
        let named = job.sources.iter().filter(|_| !job.is_for_all);
        match job.kind {
            JobKind::Verify => words.extend(named.map(|name| format!("--source={name}"))),
            JobKind::Expire => words.extend(named.cloned()),
            _ => words.extend(job_record.source.clone()),
        }
        words.extend(job.pool.iter().map(|name| format!("--pool={name}")));
        words.extend(job.databases.iter().map(|name| format!("--database={name}")));
        words
    }

    fn command(&self) -> Result<RunEnd> {
        let config = &self.setup.config;
        // The file itself may have been edited into something that the daemon has refused.
        let copy = config.state.join("jobs").join(format!("{}.toml", self.turn.job_record.title()));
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
        if !self.may_ask() {
            command.stdin(Stdio::null()).process_group(0);
        }
        let outcome = command.spawn().or_cannot("run", &program()).and_then(|child| self.watch(child));
        // The next run writes over it, and the work is done either way.
        let _ = durable::remove(&copy);
        outcome
    }

    /// Whether the command shares a terminal, to ask for cartridges on.
    fn may_ask(&self) -> bool {
        self.turn.is_by_hand && self.monitor.is_attended() && std::io::IsTerminal::is_terminal(&std::io::stderr())
    }

    fn watch(&self, mut child: Child) -> Result<RunEnd> {
        let (pipe, mut told) = (child.stdout.take(), None::<Instant>);
        let reading = std::thread::spawn(move || {
            let mut text = Vec::new();
            pipe.map(|mut pipe| pipe.read_to_end(&mut text)).map(|_| text).unwrap_or_default()
        });
        let status = loop {
            if let Some(status) = child.try_wait().or_cannot("wait for", &program())? {
                break status;
            }
            let signal = match told {
                None if self.monitor.is_cancelled() || self.time_left().is_zero() => Some(Signal::TERM),
                Some(since) if since.elapsed() > GRACE => Some(Signal::KILL),
                _ => None,
            };
            if let Some(signal) = signal {
                // It may have ended just now.
                let _ = kill_process(Pid::from_child(&child), signal);
                told = Some(Instant::now());
            }
            std::thread::sleep(Duration::from_millis(20));
        };
        if status.code().is_none() {
            Workspace::open(self.setup.config.clone())
                .iter()
                .for_each(|workspace| workspace.release_leftover_snapshots(self.monitor));
        }
        let result: Value = serde_json::from_slice(&reading.join().unwrap_or_default()).unwrap_or_default();
        let (outcome, message) = match status.code() {
            Some(0) => (JobOutcome::Done, summary(&result)),
            Some(3) => (JobOutcome::Partial, shortcoming(self.turn.job.kind).to_owned()),
            _ if self.monitor.is_cancelled() => (JobOutcome::Interrupted, String::new()),
            _ if told.is_some() => (
                JobOutcome::Failed,
                format!("it was ended at its time limit of {}", words::duration(self.turn.job.time_limit)),
            ),
            _ => (
                JobOutcome::Failed,
                result["error"]["message"].as_str().map_or_else(|| format!("it ended with {status}"), str::to_owned),
            ),
        };
        Ok(RunEnd { outcome, message, may_retry: status.code() != Some(2), result })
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
