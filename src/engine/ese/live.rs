//! The closed logs in the engine's folders, as generations.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use chrono::SubsecRound;
use tracing::trace_span;

use super::Ese;
use super::branches::{Branches, Facts, GroupDatabase};
use super::database::Header;
use super::log::Log;
use crate::engine::{LiveLogs, LogFile};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Timestamp, now};
use crate::sys::durable;

struct ClosedLog {
    path: PathBuf,
    size: u64,
    modified: Timestamp,
    facts: Facts,
}

/// The facts of each log, by its file's name, inode, size and times.
type Cache = BTreeMap<String, Facts>;

impl ClosedLog {
    /// Reads the log only if `old_cache` lacks its facts, and adds them to `new_cache`.
    fn read(path: &Path, old_cache: &Cache, new_cache: &mut Cache) -> Result<Self> {
        let file = path.metadata().or_cannot("read", path)?;
        let name = path.file_name().unwrap_or_default().display();
        let times = [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()];
        let key = format!("{name} {} {} {times:?}", file.ino(), file.len());
        let facts = match old_cache.get(&key) {
            Some(facts) => facts.clone(),
            None => read_facts(path)?,
        };
        new_cache.insert(key, facts.clone());
        let modified = file.modified().map_or_else(|_| now(), Into::into);
        Ok(Self { path: path.to_owned(), size: file.len(), modified, facts })
    }

    /// A log is closed when the next one is created. Its file's time comes second, since that may only say when it was
    /// copied. `next` is the closed log that comes after it.
    fn closing_time(&self, next: Option<&Self>, open: Option<&Log>) -> Timestamp {
        let next_number = self.facts.number + 1;
        let next_created = match (next, open) {
            (Some(next), _) if next.facts.number == next_number => next.facts.created,
            (None, Some(open)) if u64::from(open.generation) == next_number => open.created.instant(),
            _ => None,
        };
        next_created.unwrap_or(self.modified).trunc_subsecs(6)
    }
}

fn read_facts(path: &Path) -> Result<Facts> {
    let _span = trace_span!("read_log", path = %path.display()).entered();
    let (log, bytes) = Log::read_sound(path)?;
    Ok(Facts {
        signature: log.signature.word(),
        number: log.generation.into(),
        digest: blake3::hash(&bytes).into(),
        link: log.link(),
        previous: log.previous_link(),
        created: log.created.instant(),
    })
}

/// The signature that the engine is writing under. If there is no open log to say so, the best evidence is a signature
/// that a database and a closed log share, then that of the newest closed log, and then that of a database.
fn current_signature(open: Option<&Log>, closed: &[ClosedLog], headers: &[Option<Header>]) -> Option<String> {
    if let Some(open) = open {
        return Some(open.signature.word());
    }
    let of_databases = || headers.iter().flatten().map(|header| header.log_signature.word());
    let shared = of_databases().find(|signature| closed.iter().any(|log| log.facts.signature == *signature));
    shared.or_else(|| closed.last().map(|log| log.facts.signature.clone())).or_else(|| of_databases().next())
}

impl Ese<'_> {
    fn load_cache(&self) -> Cache {
        let Ok(json) = fs::read(&self.cache) else { return Cache::new() };
        serde_json::from_slice(&json).unwrap_or_default()
    }

    fn save_cache(&self, cache: &Cache) -> Result<()> {
        let json = serde_json::to_vec(cache).or_cannot("write", &self.cache)?;
        durable::create_folder(durable::parent(&self.cache))?;
        durable::write(&self.cache, &json)
    }

    /// The closed logs in order. If several folders have a log of the same name, the first sound one counts.
    fn read_closed(&self, unreadable: &mut Vec<(PathBuf, Error)>) -> Result<Vec<ClosedLog>> {
        let old_cache = self.load_cache();
        let mut new_cache = Cache::new();
        let mut by_name = BTreeMap::new();
        for folder in self.log_folders() {
            for path in self.closed_logs_in(&folder)? {
                let name = path.file_name().unwrap_or_default().to_ascii_lowercase();
                if by_name.contains_key(&name) {
                    continue;
                }
                match ClosedLog::read(&path, &old_cache, &mut new_cache) {
                    Ok(log) => {
                        by_name.insert(name, log);
                    }
                    // The engine or a backup may be deleting while we only look.
                    Err(_) if !path.exists() => {}
                    Err(error) => unreadable.push((path, error)),
                }
            }
        }
        if !new_cache.keys().eq(old_cache.keys()) {
            // The cache only saves time, so a failure does no harm.
            let _ = self.save_cache(&new_cache);
        }
        let mut logs: Vec<ClosedLog> = by_name.into_values().collect();
        logs.sort_by_key(|log| log.facts.number);
        Ok(logs)
    }

    /// The open log that goes with the databases, which is the one in the snapshot if there is a snapshot.
    pub(super) fn open_log_of_databases(&self) -> Option<PathBuf> {
        self.open_log_in(self.log_folders().first()?)
    }

    /// The live logs, and the branches that they have been put on.
    pub(super) fn source_state(&self) -> Result<(LiveLogs, Branches<'_>)> {
        let mut live = LiveLogs::default();
        let closed = self.read_closed(&mut live.unreadable)?;
        let open = self.open_log_of_databases().and_then(|path| Log::read_header(&path).ok());
        let headers: Vec<_> = self.settings.databases.iter().map(|database| self.header(database).ok()).collect();
        live.signature = current_signature(open.as_ref(), &closed, &headers);

        let mut databases = Vec::new();
        for (database, header) in self.settings.databases.iter().zip(&headers) {
            let signature = header.as_ref().map(|header| header.signature.word());
            databases.push(GroupDatabase { name: database.name.clone(), signature });
        }
        let databases_at = open.as_ref().map_or(u64::MAX, |open| u64::from(open.generation).saturating_sub(1));
        let mut branches = Branches::new(self.log_history, &self.source, databases, databases_at)?;
        for (index, log) in closed.iter().enumerate() {
            let ClosedLog { path, size, facts, .. } = log;
            let name = path.display();
            if live.signature.as_ref() != Some(&facts.signature) && !branches.knows(&facts.signature) {
                let message = format!("{name} has the signature {}, which is not this source's", facts.signature);
                live.unreadable.push((path.clone(), Error::failed(message).code(Code::WrongSignature)));
                continue;
            }
            let time = log.closing_time(closed.get(index + 1), open.as_ref());
            let file = path.file_name().unwrap_or_default().to_string_lossy();
            match branches.closed_log(facts, &file, time)? {
                Some(generation) => live.logs.push(LogFile { generation, path: path.clone(), size: *size }),
                None => {
                    let error = Error::failed(format!("{name} has turned up after a backup did without it"));
                    live.unreadable.push((path.clone(), error));
                }
            }
        }
        // The logs of the current stream come last, whatever their numbers.
        live.logs.sort_by_key(|log| live.signature.as_ref() == Some(&log.generation.stream.signature));
        let newest = self.live_open_log().and_then(|path| Log::read_sound(&path).ok());
        live.open_log = newest.map(|(log, _)| (log.signature.word(), log.generation.into()));
        Ok((live, branches))
    }
}
