//! Runs lastset itself as a child process, with the config as its supervisor has read it.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tracing::debug;

use super::Setup;
use crate::error::{Error, IoContext, Result};
use crate::model::Monitor;
use crate::sys::durable;

/// How long a child gets to stop cleanly before it is killed.
const GRACE: Duration = Duration::from_secs(15);
pub const POLL_TIME: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
pub enum Terminal {
    /// The child can ask for cartridges, and gets Ctrl-C itself.
    Shared,
    Detached,
}

pub struct ChildCommand {
    child: Child,
    output: Option<JoinHandle<Vec<u8>>>,
    config_copy: PathBuf,
    signalled_at: Option<Instant>,
}

pub struct ChildEnd {
    pub status: ExitStatus,
    pub was_signalled: bool,
    /// The JSON that it has printed.
    pub result: Value,
}

/// The path of this program. If an upgrade has replaced the file, the kernel still has the old one under `/proc`.
fn program() -> PathBuf {
    std::env::current_exe().ok().filter(|path| path.exists()).unwrap_or_else(|| "/proc/self/exe".into())
}

impl ChildCommand {
    /// `title` is distinct among the children that run at one time. The child is stopped when this thread ends.
    pub fn start(setup: &Setup, title: &str, arguments: &[impl AsRef<str>], terminal: Terminal) -> Result<Self> {
        let config = &setup.config;
        // The child gets a copy of the config, since the file may have been edited into something that was refused.
        let config_copy = config.state.join("jobs").join(format!("{title}.toml"));
        durable::create_folder(durable::parent(&config_copy))?;
        durable::write(&config_copy, setup.text.as_bytes())?;
        let mut command = Command::new(program());
        command
            .args(arguments.iter().map(AsRef::as_ref))
            .args(["--json", "--config"])
            .arg(&config.path)
            .arg("--job-config")
            .arg(&config_copy)
            .stdout(Stdio::piped());
        command.args(setup.identities.iter().flat_map(|file| [Path::new("--identity"), file]));
        // The child inherits LASTSET_LOG, but it has to be given `-v`.
        command.args(std::iter::repeat_n("-v", setup.verbosity.into()));
        if terminal == Terminal::Detached {
            command.stdin(Stdio::null()).process_group(0);
        }
        let mut child = command.spawn().map_err(|cause| {
            let _ = durable::remove(&config_copy);
            Error::io("run", &program(), cause)
        })?;
        debug!(process = child.id(), title, "started a command");
        let stdout = child.stdout.take();
        let output = std::thread::spawn(move || {
            let mut output = Vec::new();
            if let Some(mut stdout) = stdout {
                // After a read error, the exit status still gives the outcome.
                let _ = stdout.read_to_end(&mut output);
            }
            output
        });
        Ok(Self { child, output: Some(output), config_copy, signalled_at: None })
    }

    /// Returns how the child has ended, if it has. With `should_stop` it is asked to stop, and in the end killed.
    pub fn poll(&mut self, should_stop: bool) -> Result<Option<ChildEnd>> {
        if let Some(status) = self.child.try_wait().or_cannot("wait for", &program())? {
            // The next run overwrites the copy, and the work is done either way.
            let _ = durable::remove(&self.config_copy);
            let output = self.output.take().and_then(|output| output.join().ok()).unwrap_or_default();
            let result = serde_json::from_slice(&output).unwrap_or_default();
            return Ok(Some(ChildEnd { status, was_signalled: self.signalled_at.is_some(), result }));
        }
        let signal = match self.signalled_at {
            None if should_stop => Signal::TERM,
            Some(since) if since.elapsed() > GRACE => Signal::KILL,
            _ => return Ok(None),
        };
        // This fails if the command has ended just now.
        let _ = kill_process(Pid::from_child(&self.child), signal);
        self.signalled_at = Some(Instant::now());
        debug!(?signal, "signalled a command");
        Ok(None)
    }

    pub fn wait(mut self, should_stop: impl Fn() -> bool) -> Result<ChildEnd> {
        loop {
            if let Some(end) = self.poll(should_stop())? {
                return Ok(end);
            }
            std::thread::sleep(POLL_TIME);
        }
    }
}

impl ChildEnd {
    /// Why the child has failed, in its own words if it had any.
    pub fn error(&self) -> Error {
        let error = &self.result["error"];
        let failure = match error["message"].as_str() {
            Some(message) => Error::failed(message),
            None => Error::failed(format!("it ended with {}", self.status)),
        };
        match error["hint"].as_str() {
            Some(hint) => failure.hint(hint),
            None => failure,
        }
    }
}

/// Runs a command to its end, unless the monitor is cancelled. Done in part counts as done.
pub fn run(setup: &Setup, arguments: &[&str], monitor: &dyn Monitor) -> Result<()> {
    let title = format!("follow {}", arguments.join(" "));
    let end = ChildCommand::start(setup, &title, arguments, Terminal::Detached)?.wait(|| monitor.is_cancelled())?;
    if matches!(end.status.code(), Some(0 | 3)) {
        return Ok(());
    }
    monitor.check()?;
    Err(end.error())
}
