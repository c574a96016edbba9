//! Lets a roll or a backup run beside the follower, which goes on closing generations all the while.
//!
//! A base has to be exactly some generation. So the backup begins its read transactions while it holds the follower
//! still, and notes at which position of each WAL they are. The follower then reads up to just those positions, and
//! closes a generation there. The transactions keep the frames that it needs for that in the WAL.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::engine::sqlite::Sqlite;
use crate::engine::sqlite::wal::Position;
use crate::error::{IoContext, Result};
use crate::model::Monitor;
use crate::sys::durable;

/// After this long the backup closes a generation by itself.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub struct Request {
    id: Uuid,
    /// The databases that the backup has open. One that is not in WAL mode has no position: it cannot change while a
    /// read transaction is open.
    pub positions: BTreeMap<String, Option<Position>>,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    id: Uuid,
    /// None if the follower cannot tell, because it is behind.
    generation: Option<u64>,
}

fn path_of(engine: &Sqlite, name: &str) -> PathBuf {
    engine.locks.folder().join(name)
}

/// These files mean nothing after a crash, so they are not synced. One that is half written does not parse.
fn write(engine: &Sqlite, name: &str, message: &impl Serialize) -> Result<()> {
    let path = path_of(engine, name);
    let text = serde_json::to_vec(message).or_cannot("describe", &path)?;
    durable::create(&path)?.write_all(&text).or_cannot("write", &path)
}

fn read<T: DeserializeOwned>(engine: &Sqlite, name: &str) -> Option<T> {
    serde_json::from_slice(&std::fs::read(path_of(engine, name)).ok()?).ok()
}

impl Request {
    /// The backup holds the head lock, and has done so since before its transactions began.
    pub fn send(engine: &Sqlite, positions: BTreeMap<String, Option<Position>>) -> Result<Self> {
        let request = Self { id: Uuid::new_v4(), positions };
        write(engine, "request", &request)?;
        Ok(request)
    }

    /// The number of the generation that the transactions show, if the follower has one.
    pub fn wait(&self, engine: &Sqlite, monitor: &dyn Monitor) -> Result<Option<u64>> {
        let started = Instant::now();
        while started.elapsed() < LONGEST_WAIT && engine.locks.is_attached() {
            monitor.check()?;
            if let Some(answer) = read::<Answer>(engine, "answer").filter(|answer| answer.id == self.id) {
                return Ok(answer.generation);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(None)
    }

    /// The follower, or a roll that does without it, holds the head lock.
    pub fn take(engine: &Sqlite) -> Result<Option<Self>> {
        let request = read(engine, "request");
        if request.is_some() {
            durable::remove(&path_of(engine, "request"))?;
        }
        Ok(request)
    }

    pub fn answer(&self, engine: &Sqlite, generation: Option<u64>) -> Result<()> {
        write(engine, "answer", &Answer { id: self.id, generation })
    }
}

/// While this file exists, rolls do not rely on the follower.
pub fn divergence_mark(engine: &Sqlite) -> PathBuf {
    path_of(engine, "diverged")
}
