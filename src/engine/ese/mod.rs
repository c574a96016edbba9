//! ESE (JET Blue), the engine of Exchange and Active Directory, backed up as files: dismounted, or from a snapshot.
//!
//! Nothing here reads a B-tree or a log record, so nothing here can replay. The logs are the engine's own: they are
//! read where they lie and never renamed.

mod backup;
mod base_files;
mod branches;
pub mod checkpoint;
pub mod database;
mod detail;
mod fields;
pub mod folder;
mod handover;
mod live;
pub mod log;
mod recover;
mod sums;

use std::cell::OnceCell;
use std::fs;
use std::path::{Path, PathBuf};

use tracing::debug;

use super::{
    Backup, DatabaseEngine, FollowedEngine, LiveLogs, LogFile, LogHistory, OwnFiles, ServerEngine, TruncationBan,
};
use crate::config::{Config, Database, EseSettings};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Generation, Monitor};
use crate::snapshot::View;
use crate::sys::durable;
use checkpoint::Checkpoint;
use database::Header;
use log::{Log, Role};

pub struct Ese<'a> {
    source: String,
    settings: EseSettings,
    view: View,
    log_history: &'a dyn LogHistory,
    /// What has been found in the closed logs, so that each is read through only once.
    cache: PathBuf,
    config_folder: PathBuf,
    /// This is read when it is first needed. It holds None if no checkpoint can be read.
    oldest_needed: OnceCell<Option<OldestNeeded>>,
}

/// The first log that the engine may still need.
struct OldestNeeded {
    signature: String,
    number: u64,
}

/// The file in `folder` that has this name in any letter case.
fn find_file(folder: &Path, name: &str) -> Option<PathBuf> {
    let exact = folder.join(name);
    if exact.exists() {
        return Some(exact);
    }
    let has_name = |path: &PathBuf| path.file_name().is_some_and(|actual| actual.eq_ignore_ascii_case(name));
    durable::list(folder).ok()?.into_iter().find(has_name)
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|actual| extensions.iter().any(|extension| actual.eq_ignore_ascii_case(extension)))
}

fn has_prefix(path: &Path, prefix: &str) -> bool {
    path.file_name().and_then(|name| name.to_str()?.get(..3)).is_some_and(|actual| actual.eq_ignore_ascii_case(prefix))
}

impl<'a> Ese<'a> {
    pub fn new(
        source: &str,
        settings: &EseSettings,
        config: &Config,
        view: &View,
        log_history: &'a dyn LogHistory,
    ) -> Self {
        Self {
            source: source.to_owned(),
            settings: settings.clone(),
            view: view.clone(),
            log_history,
            cache: config.state.join("hashes").join(format!("{source}.json")),
            config_folder: config.folder().to_owned(),
            oldest_needed: OnceCell::new(),
        }
    }

    fn database(&self, name: &str) -> Option<&Database> {
        self.settings.databases.iter().find(|database| database.name == name)
    }

    fn header(&self, database: &Database) -> Result<Header> {
        Header::read(&self.view.of(&database.path))
    }

    /// The folders that may hold logs. The first goes with the databases, and the last is the most recent.
    fn log_folders(&self) -> Vec<PathBuf> {
        let EseSettings { log_dir, live_log_dir, databases, .. } = &self.settings;
        let mut folders = vec![self.view.of(log_dir), durable::resolve(log_dir)];
        folders.extend(live_log_dir.as_deref().map(durable::resolve));
        folders.dedup();
        if databases.is_empty() { Vec::new() } else { folders }
    }

    fn open_log_in(&self, folder: &Path) -> Option<PathBuf> {
        ["log", "jtx"].iter().find_map(|end| find_file(folder, &format!("{}.{end}", self.settings.log_prefix)))
    }

    /// The open log as it is now.
    fn live_open_log(&self) -> Option<PathBuf> {
        self.log_folders().iter().rev().find_map(|folder| self.open_log_in(folder))
    }

    fn closed_logs_in(&self, folder: &Path) -> Result<Vec<PathBuf>> {
        let is_closed = |path: &PathBuf| {
            has_prefix(path, &self.settings.log_prefix)
                && has_extension(path, &["log", "jtx"])
                && matches!(Role::of(path), Role::Closed(_))
        };
        Ok(durable::list(folder)?.into_iter().filter(is_closed).collect())
    }

    /// The earliest of what the checkpoint files and the dirty databases say. None if no checkpoint can be read.
    fn read_oldest_needed(&self) -> Option<OldestNeeded> {
        let folders = self.settings.checkpoint_dir.iter().flat_map(|folder| [self.view.of(folder), folder.clone()]);
        let names = ["chk", "jcp"].map(|end| format!("{}.{end}", self.settings.log_prefix));
        let mut checkpoints = Vec::new();
        for folder in folders.chain(self.log_folders()) {
            if let Some(file) = names.iter().find_map(|name| find_file(&folder, name)) {
                checkpoints.push(Checkpoint::read(&file).ok()?);
            }
        }
        let signature = Log::read_header(&self.live_open_log()?).ok()?.signature;
        // A checkpoint of another log stream says nothing of this one, so every log counts as needed.
        let generation_of = |checkpoint: &Checkpoint| {
            if checkpoint.signature == signature { u64::from(checkpoint.generation) } else { 0 }
        };
        let mut number = checkpoints.iter().map(generation_of).min()?;
        for database in &self.settings.databases {
            if let Ok(Header { log_required: Some(required), .. }) = self.header(database) {
                number = number.min(required.first);
            }
        }
        debug!(source = %self.source, number, "found the oldest log that the engine needs");
        Some(OldestNeeded { signature: signature.word(), number })
    }
}

impl DatabaseEngine for Ese<'_> {
    fn databases(&self) -> Vec<String> {
        self.settings.databases.iter().map(|database| database.name.clone()).collect()
    }

    fn keeps_logs(&self) -> bool {
        let newest_closed = || self.closed_logs_in(self.log_folders().last()?).ok()?.pop();
        let newest = self.live_open_log().or_else(newest_closed).and_then(|path| Log::read_header(&path).ok());
        newest.is_none_or(|log| !log.parameters.circular_logging)
    }

    fn holds_up_writers(&self) -> bool {
        false
    }

    fn server(&self) -> Option<&dyn ServerEngine> {
        None
    }

    fn followed(&self) -> Option<&dyn FollowedEngine> {
        None
    }

    fn live_logs(&self) -> Result<LiveLogs> {
        self.source_state().map(|(logs, _)| logs)
    }

    fn production_paths(&self) -> Vec<PathBuf> {
        let databases = self.settings.databases.iter().map(|database| database.path.clone());
        // A log folder is named by one of its files, since a copy may well be restored into a folder below it.
        let logs =
            self.log_folders().into_iter().map(|folder| folder.join(format!("{}.log", self.settings.log_prefix)));
        databases.chain(logs).collect()
    }

    fn own_files(&self) -> Vec<OwnFiles> {
        let EseSettings { databases, log_prefix, checkpoint_dir, streaming_dir, .. } = &self.settings;
        let mut files = Vec::new();
        for database in databases {
            let streaming = database.path.with_extension("stm");
            let moved = streaming_dir.as_ref().zip(streaming.file_name()).map(|(folder, name)| folder.join(name));
            files.extend([OwnFiles::At(database.path.clone()), OwnFiles::At(moved.unwrap_or(streaming))]);
        }
        for folder in self.log_folders().into_iter().chain(checkpoint_dir.clone()) {
            files.push(OwnFiles::Prefixed { folder, prefix: log_prefix.clone() });
        }
        files
    }

    fn check_log(&self, path: &Path, expected: &Generation) -> Result<()> {
        let (log, bytes) = Log::read_sound(path)?;
        let name = path.display();
        if log.signature.word() != expected.stream.signature {
            let message =
                format!("{name} has the signature {}, not {}", log.signature.word(), expected.stream.signature);
            return Err(Error::failed(message).code(Code::WrongSignature));
        }
        if expected.digest != blake3::hash(&bytes).into() {
            let message = format!(
                "{name} is out of sequence: it is not the generation {} that the catalog knows",
                expected.number
            );
            return Err(Error::failed(message).code(Code::BrokenSequence));
        }
        Ok(())
    }

    fn prepare<'b>(
        &'b self,
        bases: &[String],
        known: Option<&Generation>,
        monitor: &'b dyn Monitor,
    ) -> Result<Box<dyn Backup + 'b>> {
        Ok(Box::new(backup::Session::begin(self, bases, known, monitor)?))
    }

    fn needs(&self, log: &LogFile) -> bool {
        let Generation { stream, number, .. } = &log.generation;
        let oldest = self.oldest_needed.get_or_init(|| self.read_oldest_needed());
        oldest.as_ref().is_none_or(|oldest| oldest.signature == stream.signature && *number >= oldest.number)
    }

    fn truncation_ban(&self) -> Option<TruncationBan> {
        if !self.keeps_logs() {
            let reason = "under circular logging the engine deletes its logs itself".to_owned();
            return Some(TruncationBan { rule: "circular", reason });
        }
        if self.settings.live_log_dir.is_none() {
            let reason = "the config names no live_log_dir, and nothing is deleted anywhere else".to_owned();
            return Some(TruncationBan { rule: "live_log_dir", reason });
        }
        None
    }

    fn truncate(&self, log: &LogFile) -> Result<()> {
        let name = log.path.file_name().unwrap_or_default().to_string_lossy();
        let Some(path) = self.settings.live_log_dir.as_ref().and_then(|folder| find_file(folder, &name)) else {
            return Ok(());
        };
        // The log that was backed up may have been another file of the same name, in a snapshot.
        self.check_log(&path, &log.generation)?;
        debug!(path = %path.display(), "truncating a log");
        fs::remove_file(&path).or_cannot("remove", &path)
    }

    fn set_aside(&self, path: &Path) -> Result<PathBuf> {
        Err(Error::failed(format!("{} is the engine's own, so it stays where it is", path.display())))
    }
}
