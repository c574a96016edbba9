//! What lastset asks of a database engine, in the order of ESE's streaming backup API: prepare and hold the
//! checkpoint, stream each database, roll the log, (stream the logs, close the set,) truncate, end.

use std::path::{Path, PathBuf};

use super::follow::FollowedEngine;
use super::logs::{LiveLogs, LogFile};
use super::recovery::Recoverer;
use super::server::ServerEngine;
use crate::error::{Error, Result};
use crate::model::{Anchor, Base, Generation, Monitor, Point, Sink, Stream};

pub trait DatabaseEngine: Recoverer {
    /// The names of the databases in the group today.
    fn databases(&self) -> Vec<String>;

    /// The files and folders of the running source.
    fn production_paths(&self) -> Vec<PathBuf>;

    /// All that only this engine can copy safely, which a tree therefore leaves out.
    fn own_files(&self) -> Vec<OwnFiles> {
        self.production_paths().into_iter().map(OwnFiles::At).collect()
    }

    /// Whether closed logs are kept, which they are not under circular logging.
    fn keeps_logs(&self) -> bool;

    /// Whether a prepared backup can block the application's writers. If so, it must not wait for a tape.
    fn holds_up_writers(&self) -> bool;

    /// None if lastset works on the source's files alone.
    fn server(&self) -> Option<&dyn ServerEngine>;

    /// None if the source cannot be followed.
    fn followed(&self) -> Option<&dyn FollowedEngine>;

    fn live_logs(&self) -> Result<LiveLogs>;

    /// Reads all of a log, and makes sure that it is sound (-1018), of this stream (-610) and this generation (-611).
    fn check_log(&self, path: &Path, expected: &Generation) -> Result<()>;

    /// Takes a damaged log out of the live logs without destroying it, and returns its new path.
    fn set_aside(&self, path: &Path) -> Result<PathBuf>;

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

    /// The reason why no log of this source is ever truncated, if there is one.
    fn truncation_ban(&self) -> Option<TruncationBan>;

    fn truncate(&self, log: &LogFile) -> Result<()>;
}

/// A backup under way. Dropping it, for whatever reason, releases the engine.
pub trait Backup {
    /// Streams one database, checking it on the way.
    fn stream_database(&mut self, name: &str, sink: &mut dyn Sink) -> Result<Anchor>;

    fn roll(self: Box<Self>) -> Result<Rolled>;
}

/// The outcome of closing the current generation.
#[derive(Debug)]
pub struct Rolled {
    /// The newest generation: the one just closed, or the one before if nothing had changed.
    pub point: Generation,
    pub closed: bool,
    /// A base for each streamed database, in the same order. Only the roll can tell which logs they require.
    pub bases: Vec<Base>,
    /// Databases of the group that could not be read.
    pub unread: Vec<(String, Error)>,
    /// Why an earlier log stream could not be continued.
    pub new_signature: Option<String>,
    /// The bytes in use of each database, where a roll reads them all.
    pub sizes: Vec<(String, u64)>,
    pub warnings: Vec<String>,
}

/// Why logs are not truncated.
pub struct TruncationBan {
    /// The reason as one word, for programs to read.
    pub rule: &'static str,
    pub reason: String,
}

/// What is on record of the logs so far, for an engine whose own files do not say which branch they are on.
pub trait LogHistory {
    /// The log streams of a source, oldest first.
    fn streams(&self, source: &str) -> Result<Vec<Stream>>;
    fn generation(&self, point: Point) -> Result<Option<Generation>>;
    /// The descriptions of the pieces that were shipped of a log while it was open, by their ends.
    fn pieces(&self, source: &str, log: &Generation) -> Result<Vec<Generation>>;
}

/// Files of a running database.
pub enum OwnFiles {
    /// A file, or a folder with all that is in it.
    At(PathBuf),
    /// An SQLite database, with the files that it keeps beside itself.
    WithSidecars(PathBuf),
    /// The files of a folder whose names begin like this, in either case.
    Prefixed { folder: PathBuf, prefix: String },
}
