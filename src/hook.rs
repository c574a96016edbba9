//! Runs a command from the config. Facts reach it through the environment, never as words of the command.

use std::io::PipeWriter;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};
use tracing::{debug, debug_span};

use crate::error::{Error, IoContext, Result};
use crate::model::{Monitor, words};

pub struct Hook<'a> {
    /// The config key, for messages.
    pub name: &'a str,
    pub command: &'a str,
    /// The working directory, which is the config's folder.
    pub folder: &'a Path,
    /// Each name and value becomes the environment variable `LASTSET_NAME`.
    pub facts: &'a [(&'a str, String)],
    pub limit: Duration,
}

impl Hook<'_> {
    /// Any exit code but 0 is an error.
    pub fn succeed(&self, monitor: &dyn Monitor) -> Result<()> {
        self.succeed_announced(None, monitor)
    }

    /// Like `succeed`, but the command first writes the id of its process group to `listener`, as a line.
    pub fn succeed_announced(&self, listener: Option<PipeWriter>, monitor: &dyn Monitor) -> Result<()> {
        let status = self.run_announced(listener, monitor)?;
        if !status.success() {
            return Err(Error::failed(format!("{} failed ({status})", self.name)).hint("Try that command by hand."));
        }
        Ok(())
    }

    pub fn run(&self, monitor: &dyn Monitor) -> Result<ExitStatus> {
        self.run_announced(None, monitor)
    }

    pub fn variables(&self) -> impl Iterator<Item = (String, String)> {
        self.facts.iter().map(|(name, value)| (format!("LASTSET_{name}"), value.replace('\0', "")))
    }

    /// Whatever the command prints goes to stderr, since stdout may be JSON.
    fn run_announced(&self, listener: Option<PipeWriter>, monitor: &dyn Monitor) -> Result<ExitStatus> {
        // The text of the command may hold a secret, so only its name is traced.
        let _span = debug_span!("hook", name = self.name).entered();
        let mut command = Command::new("/bin/sh");
        match listener {
            Some(pipe) => command.args(["-c", r#"echo $$ >&0 && exec /bin/sh -c "$0" </dev/null"#]).stdin(pipe),
            None => command.arg("-c").stdin(Stdio::null()),
        };
        command.arg(self.command).current_dir(self.folder).process_group(0).envs(self.variables());
        let mut child = command.stdout(std::io::stderr()).spawn().or_cannot("run", Path::new(self.name))?;
        let started = Instant::now();
        loop {
            if let Some(status) = child.try_wait().or_cannot("wait for", Path::new(self.name))? {
                debug!(%status, "the hook ended");
                return Ok(status);
            }
            if monitor.is_cancelled() || started.elapsed() > self.limit {
                debug!("killing the hook");
                // These fail if the command has ended just now.
                let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
                let _ = child.wait();
                monitor.check()?;
                let limit = words::duration(chrono::TimeDelta::from_std(self.limit).unwrap_or_default());
                return Err(Error::failed(format!("{} did not end within {limit}", self.name))
                    .hint("Try that command by hand."));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
