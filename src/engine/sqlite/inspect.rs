//! `lastset inspect` for this engine's files.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use serde::Serialize;

use super::log::{self, Log};
use super::snapshot::Snapshot;
use super::{check, vfs};
use crate::engine::LogFile;
use crate::error::{Code, Error, Result};
use crate::model::{Digest, Monitor, Span};
use crate::sys::durable::with_suffix;

#[derive(Serialize)]
pub struct LogReport {
    #[serde(flatten)]
    pub footer: log::Footer,
    pub digest: Digest,
    /// Set for a log of following.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub span: Option<Span>,
    pub size: u64,
    /// None when the log's contents match its digest.
    pub problem: Option<String>,
}

#[derive(Serialize)]
pub struct DatabaseReport {
    /// `dirty` when a WAL or journal beside the database holds part of its contents.
    pub state: &'static str,
    pub page_size: usize,
    pub wal_mode: bool,
    pub pages: PageCounts,
    pub problem: Option<String>,
}

#[derive(Serialize)]
pub struct PageCounts {
    pub seen: u32,
    pub uninitialized: u32,
    /// SQLite has no page checksums, so this is 1 for "at least one" when `quick_check` fails.
    pub bad: u32,
}

fn starts_with(path: &Path, magic: &[u8]) -> bool {
    if !path.is_file() {
        return false;
    }
    let Ok(mut file) = File::open(path) else { return false };
    let mut head = vec![0; magic.len()];
    file.read_exact(&mut head).is_ok() && head == magic
}

pub fn is_log(path: &Path) -> bool {
    starts_with(path, log::MAGIC)
}

pub fn is_database(path: &Path) -> bool {
    starts_with(path, vfs::MAGIC)
}

pub fn log(path: &Path) -> Result<LogReport> {
    let log = Log::open(path)?;
    let problem = log.0.verify().err().map(|error| error.message);
    let LogFile { generation, size, .. } = log.file();
    Ok(LogReport { digest: generation.digest, span: generation.span, size, footer: log.0.footer.last, problem })
}

pub fn database(path: &Path, monitor: &dyn Monitor) -> Result<DatabaseReport> {
    let has_contents = |suffix: &&str| fs::metadata(with_suffix(path, suffix)).is_ok_and(|file| file.len() > 0);
    let state = if ["-wal", "-journal"].iter().any(has_contents) { "dirty" } else { "clean" };
    let snapshot = Snapshot::try_begin(path)?
        .ok_or_else(|| Error::failed(format!("{} is locked by a writer", path.display())).hint("Try again."))?;
    let problem = match check::check(&snapshot, monitor) {
        Ok(()) => None,
        Err(error) if error.code == Some(Code::ReadVerifyFailure) => Some(error.message),
        Err(error) => return Err(error),
    };
    let mut pages = PageCounts { seen: 0, uninitialized: 0, bad: problem.is_some().into() };
    monitor.task("Reading pages", Some(snapshot.size()));
    snapshot.pages(monitor, |_, page| {
        pages.seen += 1;
        pages.uninitialized += u32::from(page.iter().all(|byte| *byte == 0));
        Ok(())
    })?;
    Ok(DatabaseReport { state, page_size: snapshot.page_size(), wal_mode: snapshot.is_in_wal_mode(), pages, problem })
}
