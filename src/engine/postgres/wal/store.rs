//! The WAL that has been collected. Each segment in the live log folder has its description beside it, which is
//! written last, so a segment counts only once it is safely there.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::{debug, trace, trace_span};

use super::timeline::history_name;
use crate::engine::postgres::file_names;
use crate::engine::{LiveLogs, LogFile};
use crate::error::{Code, Error, IoContext, Result};
use crate::model::{Generation, Timestamp};
use crate::sys::durable::{self, with_suffix};

const FORMAT: u32 = 1;
const OTHER_HISTORY: &str = "other-history";
const UNHEARD: &str = "unheard.json";

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    value: T,
}

/// How far collection has got. It outlives the truncation of the segments themselves.
#[derive(Clone, Serialize, Deserialize)]
pub struct Cursor {
    pub newest: Generation,
    /// The last segment collected on each timeline.
    pub last: BTreeMap<String, u64>,
}

/// The slot that was last in use.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct SlotRecord {
    pub name: String,
    pub system: u64,
    /// False after a release, and after a restore in place, which brings no slot back.
    pub is_held: bool,
}

#[derive(Serialize, Deserialize)]
struct Concerns {
    concerns: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Unheard {
    since: Timestamp,
}

#[derive(Clone)]
pub struct WalStore {
    pub logs: PathBuf,
    pub state: PathBuf,
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let bytes = std::fs::read(path).or_cannot("read", path)?;
    let stored: Versioned<T> = serde_json::from_slice(&bytes).map_err(|cause| {
        Error::damaged(format!("{} is damaged: {cause}", path.display())).code(Code::ReadVerifyFailure).caused_by(cause)
    })?;
    if stored.format > FORMAT {
        return Err(Error::failed(format!("{} is from a newer lastset", path.display())).hint("Upgrade lastset."));
    }
    Ok(stored.value)
}

fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    durable::write(path, &serde_json::to_vec_pretty(&Versioned { format: FORMAT, value }).or_cannot("describe", path)?)
}

impl WalStore {
    /// Locks the store until the returned file is dropped. The source's own lock cannot serve, since `archive-wal`
    /// runs beside a backup.
    fn lock(&self) -> Result<File> {
        durable::create_folder(&self.logs)?;
        durable::create_folder(&self.state)?;
        let _span = trace_span!("lock", path = %self.state.display()).entered();
        let folder = File::open(&self.state).or_cannot("lock", &self.state)?;
        folder.lock().or_cannot("lock", &self.state)?;
        Ok(folder)
    }

    pub fn list(&self) -> Result<LiveLogs> {
        let mut live =
            LiveLogs { signature: self.cursor().map(|cursor| cursor.newest.stream.signature), ..LiveLogs::default() };
        for description in durable::list(&self.logs)? {
            if description.extension().is_none_or(|extension| extension != "json") {
                continue;
            }
            let path = description.with_extension("");
            let Ok(file) = path.metadata() else { continue };
            match read_json(&description) {
                Ok(generation) => live.logs.push(LogFile { generation, path, size: file.len() }),
                // The segment has been removed since the folder was listed.
                Err(_) if !description.exists() => {}
                Err(error) => live.unreadable.push((path, error)),
            }
        }
        let is_current = |log: &LogFile| Some(&log.generation.stream.signature) == live.signature.as_ref();
        live.logs.sort_by_key(|log| (is_current(log), log.generation.stream.branch, log.generation.number));
        Ok(live)
    }

    /// The description of a stored segment. None unless both the segment and its description are there.
    pub fn described(&self, name: &str) -> Option<Generation> {
        let path = self.logs.join(name);
        read_json(&with_suffix(&path, ".json")).ok().filter(|_| path.exists())
    }

    /// Stores a segment and returns its stored description. A repeat of the same segment changes nothing.
    pub fn add(&self, generation: Generation, bytes: &[u8]) -> Result<Generation> {
        self.add_with(generation, bytes.len() as u64, |path| durable::write_sparse(path, bytes))
    }

    /// Like [`Self::add`], for a segment that is in a synced file which will not change.
    pub fn add_file(&self, generation: Generation, file: &Path) -> Result<Generation> {
        let size = file.metadata().or_cannot("read", file)?.len();
        self.add_with(generation, size, |path| {
            durable::remove(path)?;
            match std::fs::hard_link(file, path) {
                Ok(()) => durable::sync_parent(path),
                Err(_) => durable::write_sparse(path, &std::fs::read(file).or_cannot("read", file)?),
            }
        })
    }

    fn add_with(&self, generation: Generation, size: u64, put: impl FnOnce(&Path) -> Result<()>) -> Result<Generation> {
        let _lock = self.lock()?;
        let name = file_names::file_name(generation.stream.branch, generation.number, size);
        let path = self.logs.join(&name);
        match self.described(&name) {
            Some(old) if old.digest == generation.digest => return Ok(old),
            Some(old) if old.stream == generation.stream => return Err(conflict_error(&name)),
            // A cluster that was made anew uses the same names, and the old one's logs are still to be backed up.
            Some(old) => {
                let moved = with_suffix(&path, &format!("-{}", old.stream.signature.replace('/', "_")));
                debug!(from = %path.display(), to = %moved.display(), "moving aside a segment of another cluster");
                durable::rename(&path, &moved)?;
                durable::rename(&with_suffix(&path, ".json"), &with_suffix(&moved, ".json"))?;
            }
            None => {}
        }
        put(&path)?;
        write_json(&with_suffix(&path, ".json"), &generation)?;
        trace!(path = %path.display(), "stored the segment");
        Ok(generation)
    }

    pub fn remove(&self, path: &Path) -> Result<()> {
        trace!(path = %path.display(), "removing the segment");
        durable::remove(path)?;
        durable::remove(&with_suffix(path, ".json"))
    }

    /// None if the cursor is lost, in which case the catalog and the slot say where to go on.
    pub fn cursor(&self) -> Option<Cursor> {
        read_json(&self.state.join("cursor.json")).ok()
    }

    pub fn save_cursor(&self, cursor: &Cursor) -> Result<()> {
        let _lock = self.lock()?;
        write_json(&self.state.join("cursor.json"), cursor)
    }

    /// The last segment that a follower has streamed whole.
    pub fn streamed(&self) -> Option<Generation> {
        read_json(&self.state.join("streamed.json")).ok()
    }

    pub fn save_streamed(&self, generation: &Generation) -> Result<()> {
        write_json(&self.state.join("streamed.json"), generation)
    }

    pub fn slot_record(&self) -> Option<SlotRecord> {
        read_json(&self.state.join("slot.json")).ok()
    }

    pub fn save_slot_record(&self, record: &SlotRecord) -> Result<()> {
        let _lock = self.lock()?;
        write_json(&self.state.join("slot.json"), record)
    }

    /// What the last roll found wrong with the servers.
    pub fn concerns(&self) -> Vec<String> {
        read_json::<Concerns>(&self.state.join("concerns.json")).map(|stored| stored.concerns).unwrap_or_default()
    }

    pub fn save_concerns(&self, concerns: &[String]) -> Result<()> {
        if self.concerns() == concerns {
            return Ok(());
        }
        let _lock = self.lock()?;
        write_json(&self.state.join("concerns.json"), &Concerns { concerns: concerns.to_vec() })
    }

    /// Whether a roll has been refused since the last good one, because the server had other WAL than was collected.
    pub fn has_met_other_history(&self) -> bool {
        self.state.join(OTHER_HISTORY).exists()
    }

    pub fn set_met_other_history(&self, has_met: bool) -> Result<()> {
        let path = self.state.join(OTHER_HISTORY);
        if !has_met {
            return durable::remove(&path);
        }
        let _lock = self.lock()?;
        durable::write(&path, b"")
    }

    /// How far the WAL went at the last roll that reached every host. None if the latest roll reached every host.
    pub fn hosts_missed_since(&self) -> Option<Timestamp> {
        read_json::<Unheard>(&self.state.join(UNHEARD)).ok().map(|unheard| unheard.since)
    }

    pub fn set_hosts_missed_since(&self, since: Option<Timestamp>) -> Result<()> {
        let path = self.state.join(UNHEARD);
        let Some(since) = since else { return durable::remove(&path) };
        let _lock = self.lock()?;
        write_json(&path, &Unheard { since })
    }

    pub fn history_path(&self, system: u64, timeline: u32) -> PathBuf {
        self.state.join(format!("{system}-{}", history_name(timeline)))
    }

    pub fn add_history(&self, system: u64, timeline: u32, text: &[u8]) -> Result<()> {
        let _lock = self.lock()?;
        let path = self.history_path(system, timeline);
        match std::fs::read(&path) {
            Ok(old) if old == text => Ok(()),
            Ok(_) => Err(conflict_error(&history_name(timeline))),
            Err(_) => durable::write(&path, text),
        }
    }
}

/// The error for a WAL file that differs from the stored file of the same name.
pub fn conflict_error(name: &str) -> Error {
    Error::failed(format!("a different {name} has been stored before")).code(Code::BrokenSequence).hint(
        "Two servers are writing the same timeline, probably a copy of this cluster. Turn off archiving on the copy.",
    )
}
