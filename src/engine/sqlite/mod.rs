//! The SQLite engine.
//!
//! Applications checkpoint and delete their WAL as they please, so the generations are our own: a roll hashes
//! every page in one read transaction and logs those that changed. That works in any journal mode, and across
//! `VACUUM` and restores in place. A follower, which stays, reads the WAL instead for as long as it can; see [`follow`].

mod check;
mod envelope;
mod follow;
mod freelist;
mod hashes;
mod image;
pub mod inspect;
mod install;
mod log;
mod read_ahead;
mod recover;
mod roll;
mod snapshot;
mod tables;
mod vfs;
mod wal;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tracing::debug;

use super::incoming::Owner;
use super::logs::set_aside;
use super::recovery::destination_among;
use super::{
    Backup, DatabaseEngine, Delivered, DrillChecks, ExpectedRecovery, ExternalReplay, FollowedEngine, LiveLogs,
    LogFile, OwnFiles, Recoverer, Recovery, ServerEngine, TableFilter, TruncationBan,
};
use crate::config::{Database, SqliteSettings};
use crate::error::{Code, Error, Result};
use crate::lock::FollowLocks;
use crate::model::{Base, Generation, Monitor, is_file_name, words};
use crate::sys::durable;
use hashes::Hashes;
use image::{Image, ImageHasher};
use log::Log;
use snapshot::Snapshot;

pub struct Sqlite {
    source: String,
    settings: SqliteSettings,
    log_folder: PathBuf,
    hashes: PathBuf,
    locks: FollowLocks,
}

/// What a base records beside its pages.
#[derive(Serialize, Deserialize)]
struct Detail {
    /// The database's file name, which is distinct within the group.
    file: String,
    /// The database's path at the time of the backup. It is only ever compared with the config, never written to.
    path: String,
    image: Image,
    #[serde(flatten)]
    owner: Owner,
}

impl Detail {
    fn of(base: &Base) -> Result<Self> {
        Self::deserialize(&base.detail).ok().filter(|detail| is_file_name(&detail.file)).ok_or_else(|| {
            Error::failed(format!("the record of the base of `{}` makes no sense: {}", base.database, base.detail))
                .hint("Restore from another set, with --without LABEL.")
        })
    }
}

impl Sqlite {
    pub fn new(source: &str, settings: &SqliteSettings, state: &Path) -> Self {
        Self {
            source: source.to_owned(),
            settings: settings.clone(),
            log_folder: state.join("logs").join(source),
            hashes: state.join("hashes").join(format!("{source}.hashes")),
            locks: FollowLocks::new(state, source),
        }
    }

    fn log_path(&self, number: u64) -> PathBuf {
        self.log_folder.join(format!("{number:010}.log"))
    }

    fn draft_log(&self) -> PathBuf {
        self.log_folder.join("open.new")
    }

    fn draft_hashes(&self) -> PathBuf {
        durable::with_suffix(&self.hashes, ".new")
    }

    fn busy_timeout(&self) -> Duration {
        self.settings.busy_timeout.to_std().unwrap_or_default()
    }

    fn database(&self, name: &str) -> Option<&Database> {
        self.settings.databases.iter().find(|database| database.name == name)
    }

    fn file_name(&self, name: &str) -> String {
        self.database(name).map_or_else(|| name.to_owned(), |database| database.file.clone())
    }
}

/// The wanted logs in a folder, in the order of their names.
fn list_logs(folder: &Path, is_wanted: impl Fn(&Path) -> bool) -> Result<LiveLogs> {
    let mut live = LiveLogs::default();
    for path in durable::list(folder)? {
        if path.extension().is_none_or(|extension| extension != "log") || !is_wanted(&path) {
            continue;
        }
        match Log::open(&path) {
            Ok(log) => live.logs.push(log.file()),
            // A backup may be truncating while we only look.
            Err(_) if !path.exists() => {}
            Err(error) => live.unreadable.push((path, error)),
        }
    }
    Ok(live)
}

impl DatabaseEngine for Sqlite {
    fn databases(&self) -> Vec<String> {
        self.settings.databases.iter().map(|database| database.name.clone()).collect()
    }

    fn keeps_logs(&self) -> bool {
        !self.settings.circular_logging
    }

    fn holds_up_writers(&self) -> bool {
        true
    }

    fn server(&self) -> Option<&dyn ServerEngine> {
        None
    }

    fn followed(&self) -> Option<&dyn FollowedEngine> {
        Some(self)
    }

    fn live_logs(&self) -> Result<LiveLogs> {
        let mut live = list_logs(&self.log_folder, |_| true)?;
        live.logs.sort_by_key(|log| (log.generation.closed, log.generation.number));
        let head = [self.draft_hashes(), self.hashes.clone()].into_iter().find_map(|path| Hashes::open(&path).ok());
        live.signature = head.map(|hashes| hashes.log().signature.clone());
        Ok(live)
    }

    fn production_paths(&self) -> Vec<PathBuf> {
        self.settings.databases.iter().map(|database| database.path.clone()).collect()
    }

    fn own_files(&self) -> Vec<OwnFiles> {
        self.production_paths().into_iter().map(OwnFiles::WithSidecars).collect()
    }

    fn check_log(&self, path: &Path, expected: &Generation) -> Result<()> {
        let log = Log::open(path)?;
        log.0.verify()?;
        let actual = log.file().generation;
        let name = path.display();
        if actual.stream != expected.stream {
            return Err(Error::failed(format!("{name} has the signature {}, not {}", actual.stream, expected.stream))
                .code(Code::WrongSignature));
        }
        let has_same_span = actual.follows() == expected.follows() && actual.is_folded() == expected.is_folded();
        if actual.digest != expected.digest || !has_same_span {
            let message = format!(
                "{name} is out of sequence: it is not the generation {} that the catalog knows",
                expected.number
            );
            return Err(Error::failed(message).code(Code::BrokenSequence));
        }
        Ok(())
    }

    fn set_aside(&self, path: &Path) -> Result<PathBuf> {
        set_aside(path)
    }

    fn prepare<'a>(
        &'a self,
        bases: &[String],
        known: Option<&Generation>,
        monitor: &'a dyn Monitor,
    ) -> Result<Box<dyn Backup + 'a>> {
        Ok(Box::new(roll::Roll::begin(self, bases, known, monitor)?))
    }

    fn needs(&self, _log: &LogFile) -> bool {
        false
    }

    fn truncation_ban(&self) -> Option<TruncationBan> {
        None
    }

    fn truncate(&self, log: &LogFile) -> Result<()> {
        debug!(path = %log.path.display(), "truncating a log");
        durable::remove(&log.path)
    }
}

impl Recoverer for Sqlite {
    fn destination(&self, base: &Base, into: Option<&Path>) -> Result<PathBuf> {
        let detail = Detail::of(base)?;
        destination_among(&self.settings.databases, &self.source, base, &detail.file, &detail.path, into)
    }

    fn is_occupied(&self, _base: &Base, destination: &Path) -> Result<bool> {
        install::is_occupied(destination)
    }

    fn replay(
        &self,
        base: &Base,
        staged: &Path,
        recovery: &Recovery,
        monitor: &dyn Monitor,
    ) -> Result<ExpectedRecovery> {
        recover::replay(base, staged, recovery, monitor)?;
        Ok(ExpectedRecovery::default())
    }

    fn deliver(&self, base: &Base, staged: &Path, destination: &Path) -> Result<Box<dyn Delivered>> {
        Ok(Box::new(install::deliver(&Detail::of(base)?, staged, destination)?))
    }

    fn external_replay(&self) -> Option<&dyn ExternalReplay> {
        None
    }

    fn table_filter(&self) -> Option<&dyn TableFilter> {
        Some(self)
    }

    fn check_copy(
        &self,
        base: &Base,
        copy: &Path,
        _expected_recovery: &ExpectedRecovery,
        monitor: &dyn Monitor,
    ) -> Result<DrillChecks> {
        monitor.task(&format!("Checking {}", base.database), None);
        let snapshot =
            Snapshot::try_begin(copy)?.ok_or_else(|| Error::failed(format!("{} is locked", copy.display())))?;
        let name = &base.database;
        let pages = snapshot.page_count;
        let Some(unchecked) = check::check_thoroughly(&snapshot, monitor)? else {
            return Ok(DrillChecks::of([format!("{name}: digest, and integrity_check of {pages} pages")]));
        };
        let mut drill_checks =
            DrillChecks::of([format!("{name}: digest, the structure of {pages} pages, and its ordinary indexes")]);
        let indexes = match &unchecked.indexes[..] {
            [] => String::new(),
            names => format!(", and the indexes {}", words::few(names)),
        };
        drill_checks.not_checked.push(format!(
            "{name}: constraints on rows{indexes}, since they may need the application's own collations or functions"
        ));
        Ok(drill_checks)
    }

    fn differs(&self, base: &Base, path: &Path, monitor: &dyn Monitor) -> Option<bool> {
        let database = &base.database;
        let last = follow::newest_footer(self).filter(|_| self.keeps_logs())?.section(database)?.after?;
        let Ok(Some(snapshot)) = Snapshot::try_begin(path) else { return None };
        let free = self.free_pages(&snapshot, monitor).ok()?;
        monitor.task(&format!("Comparing the displaced {database}"), Some(snapshot.size()));
        let mut hasher = ImageHasher::default();
        let visit = |number: u32, page: &mut [u8]| {
            free.blank(number, page);
            hasher.add_page(page);
            Ok(())
        };
        snapshot.pages(monitor, visit).ok()?;
        Some(hasher.finish() != last.digest)
    }
}

impl TableFilter for Sqlite {
    fn tables(&self, base: &Base, staged: &Path) -> Result<Vec<String>> {
        tables::list(&staged.join(Detail::of(base)?.file))
    }

    fn keep_tables(&self, base: &Base, staged: &Path, tables: &[String]) -> Result<()> {
        tables::keep_only(&staged.join(Detail::of(base)?.file), tables)
    }
}
