//! `--mount`: starts a restored cluster, waits for its recovery, and reads from its own files how far that went.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tracing::{debug, debug_span};

use super::configure::append;
use super::server_log::{self, ServerLog};
use super::service::Starter;
use crate::engine::postgres::cluster::control::Control;
use crate::engine::postgres::cluster::files::Files;
use crate::engine::postgres::cluster::layout::{LOG, RECOVERY_CONFIG, RECOVERY_FOLDER};
use crate::engine::postgres::cluster::lock_file::{LockFile, postmaster};
use crate::engine::postgres::wal::scanner::SMALLEST_SEGMENT;
use crate::engine::postgres::wal::timeline::Timeline;
use crate::engine::{ExpectedRecovery, RecoveryEnd, StartedServer};
use crate::error::{Error, IoContext, Result};
use crate::model::{Lsn, Monitor};
use crate::sys::durable;

// The texts that are looked for in the server's log.
const PAUSED: &str = "pausing at the end of recovery";
const STREAMING: &str = "started streaming WAL";
const STREAM_FAILURES: [&str; 4] = [
    "could not connect to the primary",
    "could not start WAL streaming",
    "could not receive data from WAL stream",
    "forked off current database system timeline",
];
/// The server says this once it has given up on a stream for a while, whatever the reason was.
const WAITING: &str = "waiting for WAL to become available";
/// A stream begins before the primary finds that it no longer has the WAL, so it has to last a while.
const STEADY_STREAM: Duration = Duration::from_secs(1);

/// Finds the `pg_ctl` of a major version: in `bin_dir`, in the usual folders of packages, or on the PATH.
pub fn pg_ctl(bin_dir: Option<&Path>, version: u32) -> Result<PathBuf> {
    let mut folders = Vec::from_iter(bin_dir.map(Path::to_owned));
    folders.push(format!("/usr/lib/postgresql/{version}/bin").into());
    folders.push(format!("/usr/pgsql-{version}/bin").into());
    folders.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()));
    for folder in folders {
        let program = folder.join("pg_ctl");
        if has_version(&program, version) {
            return Ok(program);
        }
    }
    Err(Error::failed(format!("there is no pg_ctl of PostgreSQL {version} to start the cluster with"))
        .hint("Install that version, or name its folder as bin_dir."))
}

fn has_version(program: &Path, version: u32) -> bool {
    let Ok(output) = Command::new(program).arg("--version").output() else { return false };
    debug!(program = %program.display(), "ran a program to learn its version");
    String::from_utf8_lossy(&output.stdout).contains(&format!(") {version}"))
}

pub fn mount(
    pg_ctl: &Path,
    root: &Path,
    expected_recovery: &ExpectedRecovery,
    monitor: &dyn Monitor,
) -> Result<StartedServer> {
    let _span = debug_span!("mount", path = %root.display()).entered();
    monitor.task("Waiting for the server to recover", None);
    if expected_recovery.ending != RecoveryEnd::Promote {
        append(&root.join(RECOVERY_CONFIG), &server_log::readable())?;
    }
    let mut server = Starting::spawn(pg_ctl, root, expected_recovery, monitor)?;
    let log = server.log.path.to_string_lossy().into_owned();
    let as_planned = StartedServer {
        timeline: expected_recovery.timeline,
        replayed_to: expected_recovery.position.unwrap_or_default(),
        log,
    };
    let mounted = match expected_recovery.ending {
        RecoveryEnd::Promote => server.wait_for_promotion(as_planned)?,
        RecoveryEnd::Pause => {
            server.wait_for_pause()?;
            as_planned
        }
        RecoveryEnd::Standby => {
            server.wait_for_stream()?;
            as_planned
        }
    };
    server.starter.wait().or_cannot("wait for", pg_ctl)?;
    Ok(mounted)
}

/// A server that has been started, and may still be recovering.
struct Starting<'a> {
    root: &'a Path,
    /// The process of the start command, which is not the server itself.
    starter: Child,
    log: ServerLog,
    monitor: &'a dyn Monitor,
}

impl<'a> Starting<'a> {
    fn spawn(
        pg_ctl: &Path,
        root: &'a Path,
        expected_recovery: &ExpectedRecovery,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        // These files may have come along in the backup.
        durable::remove(&root.join(LOG))?;
        durable::remove(&root.join("current_logfiles"))?;
        let starter = Starter::new(root, expected_recovery.config_file.as_deref(), Some(pg_ctl));
        let starter = starter.ok_or_else(|| Error::failed("there is no program to start the cluster with"))?;
        let log = ServerLog::new(root, &starter.log);
        let mut command = starter.command(root);
        // A server with no hot standby takes no connections until its recovery has ended.
        command.env("PGCTLTIMEOUT", "86400");
        command.current_dir("/").process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        debug!(program = ?command.get_program(), log = %starter.log.display(), "starting the server");
        Ok(Self { root, starter: command.spawn().or_cannot("run", pg_ctl)?, log, monitor })
    }

    fn failure(&self, what: &str) -> Error {
        let likely_error = self.log.likely_error();
        let mut hint = format!("See {}.", self.log.path.display());
        if !self.log.path.exists() || likely_error.contains("Permission denied") {
            hint += " Its owner has to be able to reach the folder.";
        }
        Error::failed(format!("the restored cluster is in place, but {what}: {likely_error}")).hint(hint)
    }

    /// Waits until the server takes connections and `is_done` says so.
    fn wait(&mut self, mut is_done: impl FnMut(&Self) -> Result<bool>) -> Result<()> {
        while !(LockFile::read(self.root).is_some_and(|lock| lock.is_ready) && is_done(self)?) {
            self.monitor.check()?;
            let has_returned = self.starter.try_wait().or_cannot("start the server in", self.root)?.is_some();
            if has_returned && postmaster(self.root).is_none() {
                return Err(self.failure("its server has stopped"));
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    /// The server removes the signal file when recovery ends, and the WAL folder just before it opens for writing.
    fn is_promoted(&self) -> bool {
        ["recovery.signal", RECOVERY_FOLDER].iter().all(|name| !self.root.join(name).exists())
            && is_in_production(self.root)
    }

    /// The history of the new timeline says where replay has really ended.
    fn wait_for_promotion(&mut self, as_planned: StartedServer) -> Result<StartedServer> {
        self.wait(|server| Ok(server.is_promoted()))?;
        let files = durable::list(&self.root.join("pg_wal"))?;
        let histories = files.into_iter().filter(|path| path.extension().is_some_and(|end| end == "history"));
        let newest = histories.max().and_then(|path| timeline_start(&path));
        match newest.filter(|(_, end)| *end > as_planned.replayed_to) {
            Some((timeline, replayed_to)) => Ok(StartedServer { timeline, replayed_to, ..as_planned }),
            None => Err(self.failure("its recovery ended before the target")),
        }
    }

    fn wait_for_pause(&mut self) -> Result<()> {
        self.wait(|server| {
            if server.is_promoted() {
                return Err(Error::failed(
                    "the restored cluster has reached its target, but did not pause, and takes writes",
                )
                .hint("A server pauses only once it can take read-only connections. Try a later target."));
            }
            Ok(server.log.last_of(&[PAUSED]).is_some())
        })
    }

    fn stream_failure(&self) -> Error {
        let reason = self.log.last_of(&STREAM_FAILURES).unwrap_or_else(|| self.log.likely_error());
        Error::failed(format!("the standby is running, but does not stream: {reason}")).hint(
            "It keeps trying. The url's role needs REPLICATION, a `replication` line in the primary's pg_hba.conf, \
             and its password in the ~/.pgpass of the standby's owner.",
        )
    }

    fn wait_for_stream(&mut self) -> Result<()> {
        let texts = [&STREAM_FAILURES[..], &[STREAMING, WAITING]].concat();
        let mut first_seen = None;
        let outcome = self.wait(|server| match server.log.last_of(&texts) {
            None => Ok(false),
            Some(line) if line.contains(STREAMING) => {
                Ok(first_seen.get_or_insert_with(Instant::now).elapsed() > STEADY_STREAM)
            }
            Some(_) => Err(server.stream_failure()),
        });
        durable::remove(&self.root.join(RECOVERY_FOLDER))?;
        outcome
    }
}

/// The timeline of a history file, and the position at which that timeline began.
fn timeline_start(history: &Path) -> Option<(u32, Lsn)> {
    let id = u32::from_str_radix(history.file_stem()?.to_str()?, 16).ok()?;
    let text = std::fs::read_to_string(history).ok()?;
    // The position depends neither on the system identifier nor on the segment size.
    let timeline = Timeline::new(0, SMALLEST_SEGMENT, id, &text).ok()?;
    Some((id, timeline.forks.last()?.at))
}

fn is_in_production(root: &Path) -> bool {
    matches!(Control::read(Files::Local(root)), Ok(Some(control)) if control.is_in_production())
}
