//! What a restore asks of a database engine. Each base is staged, recovered, delivered to its disk, and swapped in.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::logs::LogFile;
use crate::config::Database;
use crate::error::{Error, Result};
use crate::model::{Base, Lsn, Monitor, Target, Timestamp};
use crate::sys::durable;

pub trait Recoverer {
    /// Where a base goes: to its place in the running source, or into a folder.
    fn destination(&self, base: &Base, into: Option<&Path>) -> Result<PathBuf>;

    /// Whether a restore to `destination` would displace anything. It is an error if that is in use.
    fn is_occupied(&self, base: &Base, destination: &Path) -> Result<bool>;

    /// Hard recovery of one staged base, or all that a server needs to do it. After a crash it can be run again.
    fn replay(
        &self,
        base: &Base,
        staged: &Path,
        recovery: &Recovery,
        monitor: &dyn Monitor,
    ) -> Result<ExpectedRecovery>;

    /// Does all that can be done to install a recovered base without touching what is at its destination.
    fn deliver(&self, base: &Base, staged: &Path, destination: &Path) -> Result<Box<dyn Delivered>>;

    /// Whether displaced data differs from the last generation. None if that cannot be told.
    fn differs(&self, base: &Base, displaced: &Path, monitor: &dyn Monitor) -> Option<bool>;

    /// For a drill: has the engine check a restored copy that nothing else uses.
    fn check_copy(
        &self,
        base: &Base,
        copy: &Path,
        expected_recovery: &ExpectedRecovery,
        monitor: &dyn Monitor,
    ) -> Result<DrillChecks>;

    /// None if replay is lastset's own work, or that of the restored server.
    fn external_replay(&self) -> Option<&dyn ExternalReplay>;

    /// None if single tables cannot be restored.
    fn table_filter(&self) -> Option<&dyn TableFilter>;
}

/// For an engine whose logs are replayed by another program.
pub trait ExternalReplay {
    /// Checks the logs for the whole group, and brings them to where that program needs them. With `rolls_forward` the
    /// open log goes with them.
    fn hand_over(
        &self,
        group: &[Checked],
        logs: &[LogFile],
        into: Option<&Path>,
        rolls_forward: bool,
    ) -> Result<Box<dyn Handover + '_>>;
}

pub trait TableFilter {
    /// The tables of a recovered base.
    fn tables(&self, base: &Base, staged: &Path) -> Result<Vec<String>>;

    /// Removes all other tables from a recovered base.
    fn keep_tables(&self, base: &Base, staged: &Path, tables: &[String]) -> Result<()>;
}

/// A base that is ready to take its place. Dropping it leaves the destination as it was.
pub trait Delivered {
    /// Puts the base in place, by renames alone. Returns the new path of the data that it displaced.
    fn swap(self: Box<Self>, time: Timestamp) -> Result<Option<PathBuf>>;
}

/// Logs that are ready to be laid out. Dropping it leaves the destination as it was.
pub trait Handover {
    /// Puts the logs in place, by renames alone.
    fn lay_out(&mut self, time: Timestamp) -> Result<Replay>;

    /// Has the logs replayed, if the config says how.
    fn run(&self, replay: &mut Replay, monitor: &dyn Monitor) -> Result<()>;
}

/// What a base is to be recovered through, and for where.
pub struct Recovery<'a> {
    /// The logs to replay, in order. Their signatures and sequence have been checked.
    pub logs: &'a [LogFile],
    /// The generation to reach. A log of following may go beyond it, and such logs may overlap.
    pub last: u64,
    /// A time, a position or a transaction to stop at. Anything else means the end of the last log.
    pub stop: Target,
    /// False if the logs are known to end before the target.
    pub is_complete: bool,
    /// The highest branch that the catalog knows, which a new one has to exceed.
    pub highest_branch: u32,
    pub destination: &'a Path,
    pub is_in_place: bool,
    pub tablespace_map: &'a [Relocation],
    pub ending: RecoveryEnd,
}

/// What a server does once it has replayed its logs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RecoveryEnd {
    /// The server takes writes, on a new timeline.
    #[default]
    Promote,
    /// The server waits, read-only.
    Pause,
    /// The server streams from the source.
    Standby,
}

/// A tablespace's location on the source, and the one that it is restored to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Relocation {
    pub old: PathBuf,
    pub new: PathBuf,
}

/// What a server will do with a restored base when it starts. Empty where recovery is ours, and done.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ExpectedRecovery {
    /// The last record that the server replays.
    #[serde(rename = "lsn")]
    pub position: Option<Lsn>,
    pub last_commit: Option<Timestamp>,
    /// The timeline that the server replays along.
    pub timeline: u32,
    pub ending: RecoveryEnd,
    /// How to connect to a restored copy, which has an address of its own.
    pub connect: Option<String>,
    /// The config outside the data directory that the server has to be started with.
    pub config_file: Option<PathBuf>,
    pub notes: Vec<String>,
}

/// A base that has passed its checks, for [`ExternalReplay::hand_over`].
pub struct Checked<'a> {
    pub base: &'a Base,
    pub staged: PathBuf,
    pub destination: &'a Path,
}

/// Replay that is another program's work.
#[derive(Clone, Debug, Serialize)]
pub struct Replay {
    /// Whether the databases are of no use until `command` has been run.
    pub owed: bool,
    /// None if there is nothing to replay.
    pub command: Option<String>,
    pub log_dir: String,
    pub logs: Vec<String>,
    /// Where the logs expect the databases to be.
    pub original_paths: Vec<String>,
    pub notes: Vec<String>,
}

/// The checks that a restored copy has passed. A server that was started for them runs on until the drill stops it.
#[derive(Default)]
pub struct DrillChecks {
    pub checks: Vec<String>,
    pub not_checked: Vec<String>,
    /// Names and values that are passed to the operator's own check.
    pub facts: Vec<(&'static str, String)>,
}

impl DrillChecks {
    pub(super) fn of(checks: impl IntoIterator<Item = String>) -> Self {
        Self { checks: checks.into_iter().collect(), ..Self::default() }
    }
}

/// Where a database that is one file is restored to. `file` is its file name within the group, and `original_path` is
/// where it was at the time of the backup.
pub(super) fn destination_among(
    databases: &[Database],
    source: &str,
    base: &Base,
    file: &str,
    original_path: &str,
    into: Option<&Path>,
) -> Result<PathBuf> {
    if let Some(folder) = into {
        return Ok(durable::resolve(&folder.join(file)));
    }
    let name = &base.database;
    let by_name = databases.iter().find(|database| database.name == *name);
    let by_path = databases.iter().find(|database| database.path == Path::new(original_path));
    let database = by_name.or(by_path).ok_or_else(|| {
        Error::failed(format!("`{name}` (once {original_path}) is no longer a database of `{source}`"))
            .hint("Restore with --into DIR, choose the others with --database, or put it back in the config.")
    })?;
    Ok(durable::resolve(&database.path))
}
