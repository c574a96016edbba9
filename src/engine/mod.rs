//! What lastset asks of a database engine, in the order of ESE's streaming backup API: prepare and hold the
//! checkpoint, stream each database, roll the log, (stream the logs, close the set,) truncate, end.

mod displace;
pub mod ese;
pub mod files;
mod in_use;
mod incoming;
pub mod postgres;
pub mod sqlite;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::config::{Config, Database, EngineSettings, Source};
use crate::durable;
use crate::error::{Error, Result};
use crate::model::{Anchor, Base, Generation, Lsn, Monitor, Point, Sink, Stream, StreamName, Target, Timestamp, now};
use crate::snapshot::View;

/// `view` is where its files are read for a backup.
pub fn open<'a>(source: &Source, config: &Config, view: &View, annals: &'a dyn Annals) -> Box<dyn Engine + 'a> {
    let (name, state) = (&source.name, &config.state);
    match &source.engine {
        EngineSettings::Sqlite(settings) => Box::new(sqlite::Sqlite::new(name, settings, state)),
        EngineSettings::Postgres(settings) => Box::new(postgres::Postgres::new(source, settings, state)),
        EngineSettings::Ese(settings) => Box::new(ese::Ese::new(name, settings, config, view, annals)),
        EngineSettings::Files(settings) => Box::new(files::Files::new(name, settings, config, view)),
    }
}

/// What is on record of the logs so far, for an engine whose own files do not say which branch they are on.
pub trait Annals {
    /// Oldest first.
    fn streams(&self, source: &str) -> Result<Vec<Stream>>;
    fn generation(&self, point: Point) -> Result<Option<Generation>>;
}

/// Where a database that is one file goes. `was` is its file name within the group, and its path at the backup.
fn destination_among(
    databases: &[Database],
    source: &str,
    base: &Base,
    (file, was): (&str, &str),
    into: Option<&Path>,
) -> Result<PathBuf> {
    let name = &base.database;
    let own =
        databases.iter().find(|own| own.name == *name).or(databases.iter().find(|own| own.path == Path::new(was)));
    let path = into.map(|folder| folder.join(file)).or(own.map(|own| own.path.clone())).ok_or_else(|| {
        Error::failed(format!("`{name}` (once {was}) is no longer a database of `{source}`"))
            .hint("Restore with --into DIR, choose the others with --database, or put it back in the config.")
    })?;
    Ok(durable::resolve(&path))
}

/// Gives a log a name under which it no longer counts.
fn set_aside(path: &Path) -> Result<PathBuf> {
    let aside = durable::with_suffix(path, &format!(".unusable-{}", now().timestamp_micros()));
    durable::rename(path, &aside).map(|()| aside)
}

/// A closed log in a file, live or staged.
#[derive(Clone, Debug)]
pub struct LogFile {
    pub generation: Generation,
    pub path: PathBuf,
    pub size: u64,
}

#[derive(Debug, Default)]
pub struct LiveLogs {
    /// Oldest first. Only their headers have been read.
    pub logs: Vec<LogFile>,
    pub unreadable: Vec<(PathBuf, Error)>,
    /// The signature that the source is writing under now.
    pub signature: Option<String>,
    /// The signature and number of the log that is still open, if a roll-forward can have it.
    pub open_log: Option<(String, u64)>,
}

#[derive(Debug, Default)]
pub struct Uncollected {
    /// Oldest first, and read through.
    pub logs: Vec<LogFile>,
    /// The open logs of data that earlier restores displaced. Only their descriptions have been read.
    pub tails: Vec<LogFile>,
    pub unreadable: Vec<(PathBuf, Error)>,
    /// Whether `logs` are on a branch that the source has left, as an old primary's are after a failover.
    pub is_superseded: bool,
    /// For a restore to the latest point.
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
    /// When it was found stopped. Another server may have taken over long before.
    pub stopped: Option<Timestamp>,
}

/// The server that takes a source's writes just now.
pub struct Primary {
    pub address: String,
    pub stream: StreamName,
    /// How far it has written.
    pub position: Lsn,
    /// Whether the uncollected logs are its own.
    pub is_local: bool,
    /// Whether the config names other servers too, which backups may turn to.
    pub is_one_of_several: bool,
}

/// The outcome of closing the current generation.
#[derive(Debug)]
pub struct Rolled {
    /// The newest generation: the one just closed, or the one before if nothing had changed.
    pub point: Generation,
    pub closed: bool,
    /// One for each streamed database, in the same order. Only the roll can tell which logs they require.
    pub bases: Vec<Base>,
    /// Databases of the group that could not be read.
    pub unread: Vec<(String, Error)>,
    /// Why an earlier log stream could not be continued.
    pub new_signature: Option<String>,
    /// The bytes in use of each database, where a roll reads them all.
    pub sizes: Vec<(String, u64)>,
    pub warnings: Vec<String>,
}

/// What a base is to be recovered through, and for where.
pub struct Recovery<'a> {
    /// In order, with their signatures and sequence checked.
    pub logs: &'a [LogFile],
    /// A time, a position or a transaction to stop at. Anything else means the end of the last log.
    pub stop: Target,
    /// False if the logs are known to end before the target.
    pub is_complete: bool,
    /// The highest branch that the catalog knows, which a new one has to exceed.
    pub highest_branch: u32,
    pub destination: &'a Path,
    pub is_in_place: bool,
    pub tablespace_map: &'a [Relocation],
    pub ending: Ending,
}

/// What a server does once it has replayed its logs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ending {
    /// It takes writes, on a new timeline.
    #[default]
    Promote,
    /// It waits, read-only.
    Pause,
    /// It streams from the source.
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
pub struct Outlook {
    /// The last record that it replays.
    #[serde(rename = "lsn")]
    pub position: Option<Lsn>,
    pub last_commit: Option<Timestamp>,
    /// The timeline that it replays along.
    pub timeline: u32,
    pub ending: Ending,
    /// For a copy, which has an address of its own.
    pub connect: Option<String>,
    /// The config outside the data directory that it has to be started with.
    pub config_file: Option<PathBuf>,
    pub notes: Vec<String>,
}

/// What a server really reached.
#[derive(Clone, Debug, Serialize)]
pub struct Mounted {
    pub timeline: u32,
    pub replayed_to: Lsn,
    pub log: String,
}

/// A base that has passed its checks, for [`Recoverer::hand_over`].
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

/// What a copy has passed. A server that was started for that runs on until [`postgres::stop`].
#[derive(Default)]
pub struct Trial {
    pub checks: Vec<String>,
    pub not_checked: Vec<String>,
    /// For the operator's own check.
    pub facts: Vec<(&'static str, String)>,
}

impl Trial {
    fn of(checks: impl IntoIterator<Item = String>) -> Self {
        Self { checks: checks.into_iter().collect(), ..Self::default() }
    }
}

/// What a source is made of, which decides how it is put back.
#[derive(Clone, Copy)]
pub enum Form<'a> {
    Databases(&'a dyn Recoverer),
    Tree(&'a files::Files),
}

pub trait Engine {
    fn form(&self) -> Form<'_>;

    /// The names of the databases in the group today.
    fn databases(&self) -> Vec<String>;

    /// False under circular logging.
    fn keeps_logs(&self) -> bool;

    /// Whether the application suffers for as long as a backup is prepared, so that no tape may be waited for.
    fn holds_up_writers(&self) -> bool;

    fn live_logs(&self) -> Result<LiveLogs>;

    /// Logs that the source has written and no roll has closed or collected. They serve a roll-forward, and are
    /// not cataloged, since the last may still grow.
    fn uncollected_logs(&self, _known: Option<&Generation>) -> Result<Uncollected> {
        Ok(Uncollected::default())
    }

    /// None if no server answers soon, as is usual when a restore is wanted.
    fn find_primary(&self) -> Option<Primary> {
        None
    }

    /// What the last roll found wrong with the source's servers, short of failing.
    fn concerns(&self) -> Vec<String> {
        Vec::new()
    }

    /// Saves an uncollected log that a restore is about to displace. Returns whether it is a live log now.
    fn keep_log(&self, _log: &LogFile) -> Result<bool> {
        Ok(false)
    }

    /// The files and folders of the running source.
    fn production_paths(&self) -> Vec<PathBuf>;

    /// Reads all of a log, and makes sure that it is sound (-1018), of this stream (-610) and this generation (-611).
    fn check_log(&self, path: &Path, expected: &Generation) -> Result<()>;

    /// Before a source's first roll or backup: fails if that would take something that another installation relies on.
    fn check_is_unclaimed(&self) -> Result<()> {
        Ok(())
    }

    /// Fixes the instant that is backed up. `bases` are the databases to be streamed, none for a plain roll;
    /// `known` is the newest generation in the catalog. The caller holds the source's lock.
    fn prepare<'a>(
        &'a self,
        bases: &[String],
        known: Option<&Generation>,
        monitor: &'a dyn Monitor,
    ) -> Result<Box<dyn Backup + 'a>>;

    /// Whether the checkpoint has yet to pass this log.
    fn needs(&self, log: &LogFile) -> bool;

    /// Why no log of this source is ever truncated, if so: the rule and its words.
    fn truncation_ban(&self) -> Option<(&'static str, String)> {
        None
    }

    fn truncate(&self, log: &LogFile) -> Result<()>;

    /// Takes a damaged log out of the live ones without destroying it, and says where it went.
    fn set_aside(&self, path: &Path) -> Result<PathBuf> {
        set_aside(path)
    }

    /// Lets go of whatever is held on a server between backups, and says what that was.
    fn release(&self) -> Result<Option<String>> {
        Ok(None)
    }
}

/// The way back for databases: each base is staged, recovered, and swapped in.
pub trait Recoverer {
    /// Where a base goes: to its place in the running source, or into a folder.
    fn destination(&self, base: &Base, into: Option<&Path>) -> Result<PathBuf>;

    /// Whether a restore to `destination` would displace anything. It is an error if that is in use.
    fn is_occupied(&self, base: &Base, destination: &Path) -> Result<bool>;

    /// Hard recovery of one staged base, or all that a server needs to do it. After a crash it can be run again.
    fn replay(&self, base: &Base, staged: &Path, recovery: &Recovery, monitor: &dyn Monitor) -> Result<Outlook>;

    /// Does all that can be done to install a recovered base without touching what is at its destination.
    fn deliver(&self, base: &Base, staged: &Path, destination: &Path) -> Result<Box<dyn Delivered>>;

    /// Where replay is another program's: checks the logs for the whole group, and brings them to where it needs them.
    /// With `rolls_forward` the open log goes with them.
    fn hand_over(
        &self,
        _group: &[Checked],
        _logs: &[LogFile],
        _into: Option<&Path>,
        _rolls_forward: bool,
    ) -> Result<Option<Box<dyn Handover + '_>>> {
        Ok(None)
    }

    /// Whether displaced data differs from the last generation. None if that cannot be told.
    fn differs(&self, base: &Base, displaced: &Path, monitor: &dyn Monitor) -> Option<bool>;

    /// The tables of a recovered base.
    fn tables(&self, _base: &Base, _staged: &Path) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Leaves only these of its tables.
    fn keep_tables(&self, _base: &Base, _staged: &Path, _tables: &[String]) -> Result<()> {
        Ok(())
    }

    /// For a drill: has the engine judge a restored copy that is nobody else's.
    fn try_out(&self, base: &Base, copy: &Path, outlook: &Outlook, monitor: &dyn Monitor) -> Result<Trial>;

    /// What starts the restored source on this machine. None if this machine has no program for that.
    fn start_command(&self, _base: &Base, _destination: &Path, _outlook: &Outlook) -> Option<String> {
        None
    }

    /// What has a source that was started with [`Ending::Pause`] take writes.
    fn promote_command(&self, _base: &Base, _destination: &Path) -> Option<String> {
        None
    }

    /// Fails before the restore begins if the base could not become a standby of the source.
    fn check_followable(&self, _base: &Base) -> Result<()> {
        Ok(())
    }

    /// Fails before the restore begins if [`Recoverer::mount`] could not work.
    fn check_mountable(&self, _base: &Base) -> Result<()> {
        Ok(())
    }

    /// Starts the restored source and waits for its recovery. None where there is nothing to start.
    fn mount(
        &self,
        _base: &Base,
        _destination: &Path,
        _outlook: &Outlook,
        _monitor: &dyn Monitor,
    ) -> Result<Option<Mounted>> {
        Ok(None)
    }
}

/// A base that is ready to take its place. Dropping it leaves the destination as it was.
pub trait Delivered {
    /// Only renames. Returns where whatever was there has gone.
    fn swap(self: Box<Self>, time: Timestamp) -> Result<Option<PathBuf>>;
}

/// Logs that are ready to be laid out. Dropping it leaves the destination as it was.
pub trait Handover {
    /// Only renames.
    fn lay_out(&mut self, time: Timestamp) -> Result<Replay>;

    /// Has the logs replayed, if the config says how.
    fn run(&self, replay: &mut Replay, monitor: &dyn Monitor) -> Result<()>;
}

/// A backup under way. Dropping it, for whatever reason, releases the engine.
pub trait Backup {
    /// Streams one database, checking it on the way.
    fn stream_database(&mut self, name: &str, sink: &mut dyn Sink) -> Result<Anchor>;

    fn roll(self: Box<Self>) -> Result<Rolled>;
}
