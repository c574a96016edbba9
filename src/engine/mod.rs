//! What lastset asks of a database engine, in the order of ESE's streaming backup API: prepare and hold the
//! checkpoint, stream each database, roll the log, (stream the logs, close the set,) truncate, end.

pub mod sqlite;

use std::path::{Path, PathBuf};

use crate::config::{EngineSettings, Source};
use crate::error::{Error, Result};
use crate::model::{Anchor, Base, Generation, Monitor, Sink, Timestamp};

pub fn open(source: &Source, state: &Path) -> Box<dyn Engine> {
    match &source.engine {
        EngineSettings::Sqlite(settings) => Box::new(sqlite::Sqlite::new(&source.name, settings, state)),
    }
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
}

pub trait Engine {
    /// The names of the databases in the group today.
    fn databases(&self) -> Vec<String>;

    /// False under circular logging.
    fn keeps_logs(&self) -> bool;

    /// Whether the application suffers for as long as a backup is prepared, so that no tape may be waited for.
    fn holds_up_writers(&self) -> bool;

    fn live_logs(&self) -> Result<LiveLogs>;

    /// Reads all of a log and checks it against itself.
    fn check_log(&self, path: &Path) -> Result<LogFile>;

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

    fn truncate(&self, log: &LogFile) -> Result<()>;

    /// Takes a damaged log out of the live ones without destroying it, and says where it went.
    fn set_aside(&self, path: &Path) -> Result<PathBuf>;

    /// Where a base goes: to its place in the running source, or into a folder.
    fn destination(&self, base: &Base, into: Option<&Path>) -> Result<PathBuf>;

    /// Whether a restore to `destination` would displace anything. It is an error if that is in use.
    fn is_occupied(&self, destination: &Path) -> Result<bool>;

    /// Hard recovery of one staged base, through logs whose signature and sequence have been checked.
    /// After a crash it can be run again with the same logs.
    fn replay(&self, base: &Base, staged: &Path, logs: &[LogFile], monitor: &dyn Monitor) -> Result<()>;

    /// Does all that can be done to install a recovered base without touching what is at its destination.
    fn deliver(&self, base: &Base, staged: &Path, destination: &Path) -> Result<Box<dyn Delivered>>;

    /// Whether displaced data differs from the last generation. None if that cannot be told.
    fn differs(&self, base: &Base, displaced: &Path, monitor: &dyn Monitor) -> Option<bool>;
}

/// A base that is ready to take its place. Dropping it leaves the destination as it was.
pub trait Delivered {
    /// Only renames. Returns where whatever was there has gone.
    fn swap(self: Box<Self>, time: Timestamp) -> Result<Option<PathBuf>>;
}

/// A backup under way. Dropping it, for whatever reason, releases the engine.
pub trait Backup {
    /// Streams one database, checking it on the way.
    fn stream_database(&mut self, name: &str, sink: &mut dyn Sink) -> Result<Anchor>;

    fn roll(self: Box<Self>) -> Result<Rolled>;
}
