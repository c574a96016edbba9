//! Writes the stream to disk, on a thread that does nothing else. A server that has lastset as a synchronous standby
//! lets each commit wait for this.
//!
//! A position is reported only once it has been synced, so an acknowledged commit outlives a power cut here.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::partial::{self, Writer};
use crate::engine::postgres::server::replication::{Message, Replication};
use crate::engine::postgres::wal::timeline::Timeline;
use crate::error::{Error, Result};
use crate::model::{Lsn, Timestamp, now};

/// How often an idle server is asked for a sign of life.
const PING_TIME: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub struct Received {
    /// The WAL up to here is synced.
    pub synced: Lsn,
    /// That is all that the server had flushed at this time. None until the stream has caught up.
    pub complete_at: Option<Timestamp>,
}

/// Why the stream has ended, if not with an error.
pub enum Ending {
    Stopped,
    WalRemoved,
    /// The server has sent other WAL than this file has.
    OtherHistory(PathBuf),
}

struct Shared {
    received: Mutex<Received>,
    is_stopped: AtomicBool,
}

pub struct Receiver {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Result<Ending>>>,
}

struct Stream {
    connection: Replication,
    timeline: Timeline,
    folder: PathBuf,
    file: Option<Writer>,
    written: Lsn,
    /// How far the server is known to have flushed its WAL.
    server_end: Lsn,
    shared: Arc<Shared>,
}

impl Receiver {
    /// `connection` brings the WAL from `start` on, which is the start of a segment.
    pub fn spawn(connection: Replication, timeline: Timeline, folder: PathBuf, start: Lsn, server_end: Lsn) -> Self {
        let received = Mutex::new(Received { synced: start, complete_at: None });
        let shared = Arc::new(Shared { received, is_stopped: AtomicBool::new(false) });
        let mut stream =
            Stream { connection, timeline, folder, file: None, written: start, server_end, shared: shared.clone() };
        Self { shared, thread: Some(std::thread::spawn(move || stream.run())) }
    }

    pub fn received(&self) -> Received {
        *self.shared.received.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_over(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// How a stream that is over has ended.
    pub fn ending(&mut self) -> Result<Ending> {
        let Some(thread) = self.thread.take() else { return Ok(Ending::Stopped) };
        thread.join().unwrap_or_else(|_| Err(Error::failed("the thread that receives the WAL has crashed")))
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Relaxed);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

impl Stream {
    fn run(&mut self) -> Result<Ending> {
        let mut synced = self.written;
        let mut has_begun = false;
        let mut last_ping = Instant::now();
        while !self.shared.is_stopped.load(Ordering::Relaxed) {
            let message = self.connection.receive()?;
            let heard_at = message.is_some().then(now);
            let mut must_report = !has_begun && heard_at.is_some();
            match message {
                Some(Message::Wal { start, server_end, bytes }) => {
                    self.server_end = self.server_end.max(server_end);
                    if let Some(ending) = self.write(start, &bytes)? {
                        return Ok(ending);
                    }
                }
                Some(Message::Keepalive { wants_reply }) => must_report |= wants_reply,
                Some(Message::WalRemoved) => return Ok(Ending::WalRemoved),
                None => {}
            }
            has_begun |= heard_at.is_some();
            let is_complete = self.written >= self.server_end;
            let is_ping_due = last_ping.elapsed() >= PING_TIME;
            // One sync serves all that is on its way already.
            let is_more_coming = self.connection.has_message() || !is_complete && heard_at.is_some();
            if is_more_coming && !must_report && !is_ping_due {
                continue;
            }
            if synced < self.written {
                self.file.as_ref().map_or(Ok(()), Writer::sync)?;
                synced = self.written;
                must_report = true;
            }
            self.publish(heard_at.filter(|_| is_complete));
            if must_report || is_ping_due {
                self.connection.report(synced, is_ping_due)?;
            }
            if is_ping_due {
                last_ping = Instant::now();
            }
        }
        Ok(Ending::Stopped)
    }

    /// All that has been written is synced.
    fn publish(&self, complete_at: Option<Timestamp>) {
        let mut received = self.shared.received.lock().unwrap_or_else(PoisonError::into_inner);
        *received = Received { synced: self.written, complete_at: complete_at.or(received.complete_at) };
    }

    fn write(&mut self, start: Lsn, mut bytes: &[u8]) -> Result<Option<Ending>> {
        if start != self.written {
            return Err(Error::failed(format!("PostgreSQL has sent WAL from {start}, and not from {}", self.written)));
        }
        let size = self.timeline.segment_size;
        while !bytes.is_empty() {
            let file = match &mut self.file {
                Some(file) => file,
                none => {
                    let path = partial::path_of(&self.folder, &self.timeline.stream(), self.written.0 / size, size);
                    none.insert(Writer::open(path)?)
                }
            };
            let room = size - self.written.0 % size;
            let (part, rest) = bytes.split_at(bytes.len().min(room as usize));
            if !file.append(part)? {
                return Ok(Some(Ending::OtherHistory(file.path.clone())));
            }
            self.written.0 += part.len() as u64;
            bytes = rest;
            if part.len() as u64 == room {
                file.sync()?;
                self.file = None;
            }
        }
        Ok(None)
    }
}
