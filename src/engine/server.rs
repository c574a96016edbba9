//! What lastset asks of an engine whose source is a running server: the logs that it has not given up yet, what is
//! held on it between backups, and how a restored one is started.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::logs::LogFile;
use super::recovery::ExpectedRecovery;
use crate::error::{Error, Result};
use crate::model::{Base, Generation, Lsn, Monitor, StreamName, Timestamp};

pub trait ServerEngine {
    /// Before a source's first roll or backup: fails if that would take something that another installation relies on.
    fn check_is_unclaimed(&self) -> Result<()>;

    /// What the last roll found wrong with the source's servers, short of failing.
    fn concerns(&self) -> Vec<String>;

    /// Lets go of whatever is held on a server between backups, and says what that was.
    fn release(&self) -> Result<Option<String>>;

    /// Asks each server of the source. It waits only briefly, since they are often down when a restore is wanted.
    fn ask_servers(&self) -> ServerAnswers;

    /// Whether the config names several servers, any of which may take over.
    fn can_fail_over(&self) -> bool;

    /// While rolls fail to reach some of the source's servers: the last time when they reached all of them.
    fn hosts_missed_since(&self) -> Option<Timestamp>;

    /// Logs that the source has written since `known`, and that no roll has collected. They serve a roll-forward, and
    /// are not cataloged, since the last may still grow.
    fn uncollected_logs(&self, known: &Generation) -> Result<Uncollected>;

    /// Saves an uncollected log that a restore is about to displace. Returns whether it is a live log now.
    fn keep_log(&self, log: &LogFile) -> Result<bool>;

    /// Fails before the restore begins if the base could not become a standby of the source.
    fn check_followable(&self, base: &Base) -> Result<()>;

    /// Fails before the restore begins if [`ServerEngine::mount`] could not work.
    fn check_mountable(&self, base: &Base) -> Result<()>;

    /// Starts the restored source, and waits for its recovery.
    fn mount(
        &self,
        base: &Base,
        destination: &Path,
        expected_recovery: &ExpectedRecovery,
        monitor: &dyn Monitor,
    ) -> Result<StartedServer>;

    /// The command that starts the restored source. None if this machine has no program for that.
    fn start_command(&self, base: &Base, destination: &Path, expected_recovery: &ExpectedRecovery) -> Option<String>;

    /// The command that makes a source take writes, after it was started with `--pause`.
    fn promote_command(&self, base: &Base, destination: &Path) -> Option<String>;
}

#[derive(Debug, Default)]
pub struct Uncollected {
    /// The logs, oldest first. Each has been read in full.
    pub logs: Vec<LogFile>,
    /// The open logs of data that earlier restores displaced. Only their descriptions have been read.
    pub tails: Vec<LogFile>,
    /// What a follower has of logs that it has not seen closed, oldest first. Each has been read in full.
    pub streamed: Vec<LogFile>,
    /// Those of `streamed` whose records stop at damage.
    pub damaged_streamed: Vec<LogFile>,
    pub unreadable: Vec<(PathBuf, Error)>,
    /// Whether `logs` are on a branch that the source has left, as an old primary's are after a failover.
    pub is_superseded: bool,
    /// A warning that applies if the restore is to the latest point.
    pub warning: Option<String>,
    pub end: Option<LogEnd>,
}

/// The source's own log has been read to its end, and has no commit beyond one generation.
#[derive(Clone, Debug)]
pub struct LogEnd {
    pub stream: StreamName,
    pub number: u64,
    /// The source is known to have been running on this stream until then.
    pub alive: Option<Timestamp>,
    /// When a server was found running there. That may be one that has hung, or that another has replaced.
    pub running: Option<Timestamp>,
    /// When the server was found stopped. Another server may have taken over long before.
    pub stopped: Option<Timestamp>,
}

#[derive(Default)]
pub struct ServerAnswers {
    pub primary: Option<Primary>,
    /// The error of each server that gave no answer.
    pub silent: Vec<Error>,
}

/// The server that takes a source's writes just now.
pub struct Primary {
    pub address: String,
    pub stream: StreamName,
    /// How far the server has written its log.
    pub position: Lsn,
    /// Whether the uncollected logs were written by this server.
    pub is_local: bool,
}

/// The point that a restored server really reached when it was started.
#[derive(Clone, Debug, Serialize)]
pub struct StartedServer {
    pub timeline: u32,
    pub replayed_to: Lsn,
    pub log: String,
}
