//! The closed logs in the engine's folders, as generations.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Ese;
use super::branches::{Branches, Facts};
use super::log::Log;
use crate::engine::{LiveLogs, LogFile};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Timestamp, now};
use crate::sys::durable;

struct Seen {
    path: PathBuf,
    size: u64,
    modified: Timestamp,
    facts: Facts,
}

/// By a file's name, inode, size and times.
type Cache = BTreeMap<String, Facts>;

fn look(path: &Path, cached: &Cache, fresh: &mut Cache) -> Result<Seen> {
    let file = path.metadata().or_cannot("read", path)?;
    let (name, times) = (
        path.file_name().unwrap_or_default().display(),
        [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()],
    );
    let key = format!("{name} {} {} {times:?}", file.ino(), file.len());
    let read = || {
        let (log, bytes) = Log::read_sound(path)?;
        let (signature, number, digest) = (log.signature.word(), log.generation.into(), blake3::hash(&bytes).into());
        Ok(Facts {
            signature,
            number,
            digest,
            link: log.link(),
            previous: log.previous_link(),
            created: log.created.instant(),
        })
    };
    let facts = cached.get(&key).cloned().map_or_else(read, Ok)?;
    fresh.insert(key, facts.clone());
    Ok(Seen {
        path: path.to_owned(),
        size: file.len(),
        modified: file.modified().map_or_else(|_| now(), Into::into),
        facts,
    })
}

impl Ese<'_> {
    /// In order. Of two folders with one name, the first that has a sound log counts.
    fn read_closed(&self, unreadable: &mut Vec<(PathBuf, Error)>) -> Result<Vec<Seen>> {
        let cached: Cache =
            std::fs::read(&self.cache).ok().and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
        let (mut fresh, mut seen) = (Cache::new(), BTreeMap::new());
        for folder in self.log_folders() {
            for path in self.closed_logs_in(&folder)? {
                let name = path.file_name().unwrap_or_default().to_ascii_lowercase();
                match (!seen.contains_key(&name)).then(|| look(&path, &cached, &mut fresh)) {
                    Some(Ok(log)) => drop(seen.insert(name, log)),
                    // The engine or a backup may be deleting while we only look.
                    Some(Err(error)) if path.exists() => unreadable.push((path, error)),
                    _ => {}
                }
            }
        }
        if !fresh.keys().eq(cached.keys())
            && let Ok(json) = serde_json::to_vec(&fresh)
        {
            // It only saves time.
            let _ =
                durable::create_folder(durable::parent(&self.cache)).and_then(|()| durable::write(&self.cache, &json));
        }
        let mut logs: Vec<Seen> = seen.into_values().collect();
        logs.sort_by_key(|log| log.facts.number);
        Ok(logs)
    }

    /// The header of the open log that goes with the databases.
    pub(super) fn open_header(&self) -> Option<(PathBuf, Result<Log>)> {
        let path = self.open_log_in(self.log_folders().first()?)?;
        Some((path.clone(), Log::read_header(&path)))
    }

    pub(super) fn source_state(&self) -> Result<(LiveLogs, Branches<'_>)> {
        let mut live = LiveLogs::default();
        let closed = self.read_closed(&mut live.unreadable)?;
        let open = self.open_header().and_then(|(_, header)| header.ok());
        let headers: Vec<_> = self.settings.databases.iter().map(|database| self.header(database).ok()).collect();
        let of_databases = || headers.iter().flatten().map(|header| header.log_signature.word());
        let of_closed = || closed.iter().rev().map(|log| log.facts.signature.clone());
        // With no open log to say which stream is the engine's, the databases have the next best word.
        live.signature = (open.as_ref().map(|open| open.signature.word()))
            .or_else(|| of_databases().find(|signature| of_closed().any(|own| own == *signature)))
            .or_else(|| of_closed().next().or(of_databases().next()));

        let signatures = headers.iter().map(|header| header.as_ref().map(|header| header.signature.word()));
        let databases = self.settings.databases.iter().map(|database| database.name.clone()).zip(signatures).collect();
        let floor = open.as_ref().map_or(u64::MAX, |open| u64::from(open.generation).saturating_sub(1));
        let mut branches = Branches::new(self.log_history, &self.source, databases, floor)?;
        for (index, Seen { path, size, modified, facts }) in closed.iter().enumerate() {
            let name = path.display();
            if live.signature.as_ref() != Some(&facts.signature) && !branches.knows(&facts.signature) {
                let error =
                    Error::failed(format!("{name} has the signature {}, which is not this source's", facts.signature));
                live.unreadable.push((path.clone(), error.code(Code::WrongSignature)));
                continue;
            }
            // A log is closed when the next one is created. Its file's time may only say when it was copied.
            let next = closed.get(index + 1).map(|next| (next.facts.number, next.facts.created));
            let next = next.or(open.as_ref().map(|open| (open.generation.into(), open.created.instant())));
            let time =
                next.and_then(|(number, created)| created.filter(|_| number == facts.number + 1)).unwrap_or(*modified);
            let file = path.file_name().unwrap_or_default().to_string_lossy();
            match branches.closed_log(facts, &file, chrono::SubsecRound::trunc_subsecs(time, 6))? {
                Some(generation) => live.logs.push(LogFile { generation, path: path.clone(), size: *size }),
                None => live
                    .unreadable
                    .push((path.clone(), Error::failed(format!("{name} has turned up after a backup did without it")))),
            }
        }
        // Those of the present stream last, whatever their numbers.
        live.logs.sort_by_key(|log| live.signature.as_ref() == Some(&log.generation.stream.signature));
        let newest = self.live_open_log().and_then(|path| Log::read_sound(&path).ok());
        live.open_log = newest.map(|(log, _)| (log.signature.word(), log.generation.into()));
        Ok((live, branches))
    }
}
