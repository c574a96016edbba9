//! How `status` asks a follower how it is doing.
//!
//! It asks through a socket. A file would have to be rewritten all the time to show that the follower is alive, and an
//! idle follower writes nothing.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use serde::{Deserialize, Serialize};

use crate::error::{Error, IoContext, Result};
use crate::lock::FollowLocks;
use crate::model::{NamedPoint, Timestamp};
use crate::sys::{durable, ownership};

const SOCKET: &str = "status.socket";
const PATIENCE: Duration = Duration::from_secs(3);
const LARGEST_REPORT: u64 = 1 << 20;

/// How far the logs go.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// The last closed generation.
    pub point: NamedPoint,
    /// How many bytes there are of the open log after it.
    pub open: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Trouble {
    pub message: String,
    pub hint: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct PoolReport {
    pub name: String,
    pub tip: Option<Position>,
    /// Every commit up to this time is in the generations up to `tip`.
    pub safe_until: Option<Timestamp>,
    pub trouble: Option<Trouble>,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub head: Option<Position>,
    /// Every commit up to this time is in the generations up to `head`.
    pub covered_until: Option<Timestamp>,
    pub is_paused: bool,
    /// Why no generations are being closed.
    pub trouble: Option<Trouble>,
    /// Why the followed logs are not being merged and folded.
    pub upkeep_trouble: Option<Trouble>,
    pub pools: Vec<PoolReport>,
}

impl Position {
    pub fn is_at_least(&self, other: &Self) -> bool {
        let is_as_far = (self.point.generation, self.open) >= (other.point.generation, other.open);
        self.point.stream == other.point.stream && is_as_far
    }
}

impl Trouble {
    pub(super) fn of(error: &Error) -> Self {
        Self { message: error.to_string(), hint: error.hint.clone() }
    }
}

/// Calls `open` with a path to the socket. The address of a socket is short, and a state folder's path may not be.
fn with_address<T>(folder: &Path, open: impl FnOnce(&Path) -> std::io::Result<T>) -> std::io::Result<T> {
    let folder = File::open(folder)?;
    open(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))
}

/// None if no follower answers in time.
pub fn ask(locks: &FollowLocks) -> Option<Report> {
    let stream = with_address(locks.folder(), |address| UnixStream::connect(address)).ok()?;
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    let mut text = Vec::new();
    stream.take(LARGEST_REPORT).read_to_end(&mut text).ok()?;
    serde_json::from_slice(&text).ok()
}

pub(super) struct Responder {
    listener: UnixListener,
    path: PathBuf,
}

impl Responder {
    /// The caller is the source's one follower.
    pub fn open(locks: &FollowLocks) -> Result<Self> {
        let path = locks.folder().join(SOCKET);
        durable::remove(&path)?;
        let listener =
            with_address(locks.folder(), |address| UnixListener::bind(address)).or_cannot("create", &path)?;
        listener.set_nonblocking(true).or_cannot("create", &path)?;
        ownership::hand_over(&path);
        Ok(Self { listener, path })
    }

    /// Waits up to `limit` for a question, and answers it.
    pub fn answer(&self, limit: Duration, report: impl Fn() -> Report) {
        // A signal ends the wait early, which does no harm.
        let _ = poll(&mut [PollFd::new(&self.listener, PollFlags::IN)], limit.try_into().ok().as_ref());
        while let Ok((stream, _)) = self.listener.accept() {
            // Whoever has asked may have gone again.
            if stream.set_write_timeout(Some(PATIENCE)).is_ok() {
                let _ = serde_json::to_writer(std::io::BufWriter::new(stream), &report());
            }
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}
