//! The buffer in front of a tape drive.
//!
//! A drive that is fed too slowly stops and backs up, over and over, which wears it and the tape. So once the
//! buffer has run dry, nothing comes out until it is nearly full again. And while the drive waits for a cartridge,
//! what does not fit goes to a scratch file, so that a database is never held for as long as that takes.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use tracing::debug;

use crate::error::{Error, IoContext, Result};
use crate::sys::durable;

/// What an entry costs beside its bytes.
const OVERHEAD: u64 = 1024;

enum Bytes {
    InMemory(Vec<u8>),
    Spooled { offset: u64, length: usize },
}

struct State<T> {
    queue: VecDeque<(T, Bytes)>,
    in_memory: u64,
    /// The scratch file, and its length.
    spool: Option<(File, u64)>,
    /// Whether the drive has been fed since the buffer last ran dry.
    is_streaming: bool,
    is_drive_waiting: bool,
    is_source_held: bool,
    /// Nothing more is coming in.
    is_closed: bool,
    /// One side has failed.
    is_abandoned: bool,
}

pub struct TapeBuffer<'a, T> {
    capacity: u64,
    spool_folder: &'a Path,
    state: Mutex<State<T>>,
    changed: Condvar,
}

impl<'a, T> TapeBuffer<'a, T> {
    pub fn new(capacity: u64, spool_folder: &'a Path) -> Self {
        let state = State {
            queue: VecDeque::new(),
            in_memory: 0,
            spool: None,
            is_streaming: false,
            is_drive_waiting: false,
            is_source_held: false,
            is_closed: false,
            is_abandoned: false,
        };
        Self { capacity, spool_folder, state: Mutex::new(state), changed: Condvar::new() }
    }

    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits until `is_ready` holds, or the buffer is abandoned.
    fn lock_when(&self, is_ready: impl Fn(&State<T>) -> bool) -> MutexGuard<'_, State<T>> {
        let state = self.lock();
        self.changed
            .wait_while(state, |state| !state.is_abandoned && !is_ready(state))
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut State<T>)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    pub fn set_drive_waiting(&self, is_waiting: bool) {
        self.change(|state| state.is_drive_waiting = is_waiting);
    }

    pub fn set_source_held(&self, is_held: bool) {
        self.change(|state| state.is_source_held = is_held);
    }

    pub fn close(&self) {
        self.change(|state| state.is_closed = true);
    }

    pub fn abandon(&self) {
        self.change(|state| state.is_abandoned = true);
    }

    pub fn is_abandoned(&self) -> bool {
        self.lock().is_abandoned
    }

    /// Waits for room, unless the bytes may go to the scratch file. Returns false once the other side has failed.
    pub fn push(&self, head: T, mut bytes: Vec<u8>) -> Result<bool> {
        let has_room = |state: &State<T>| state.in_memory < self.capacity;
        let mut state = self.lock_when(|state| has_room(state) || (state.is_drive_waiting && state.is_source_held));
        if state.is_abandoned {
            return Ok(false);
        }
        let bytes = if has_room(&state) {
            bytes.shrink_to_fit();
            state.in_memory += bytes.len() as u64 + OVERHEAD;
            Bytes::InMemory(bytes)
        } else {
            self.spool(&mut state, &bytes).map_err(|error| {
                error
                    .within("while waiting for a cartridge")
                    .hint("Point the pool's `spool` at a disk with room for the databases.")
            })?
        };
        state.queue.push_back((head, bytes));
        self.changed.notify_all();
        Ok(true)
    }

    fn spool(&self, state: &mut State<T>, bytes: &[u8]) -> Result<Bytes> {
        let folder = self.spool_folder;
        let (file, end) = match &mut state.spool {
            Some(spool) => spool,
            none => {
                durable::create_folder(folder)?;
                debug!(folder = %folder.display(), "the tape buffer overflows to a scratch file");
                none.insert((tempfile::tempfile_in(folder).or_cannot("create a scratch file in", folder)?, 0))
            }
        };
        let offset = *end;
        file.write_all_at(bytes, offset).or_cannot("write a scratch file in", folder)?;
        *end += bytes.len() as u64;
        Ok(Bytes::Spooled { offset, length: bytes.len() })
    }

    /// Returns `None` at the end, or once the other side has failed.
    pub fn pop(&self) -> Option<Result<(T, Vec<u8>)>> {
        let mut state =
            self.lock_when(|state| state.is_streaming || state.is_closed || state.in_memory >= self.capacity / 4 * 3);
        let (head, bytes) = state.queue.pop_front()?;
        if state.is_abandoned {
            return None;
        }
        state.is_streaming = !state.queue.is_empty();
        self.changed.notify_all();
        Some(self.take_bytes(&mut state, bytes).map(|bytes| (head, bytes)))
    }

    fn take_bytes(&self, state: &mut State<T>, bytes: Bytes) -> Result<Vec<u8>> {
        match bytes {
            Bytes::InMemory(bytes) => {
                state.in_memory -= bytes.len() as u64 + OVERHEAD;
                Ok(bytes)
            }
            Bytes::Spooled { offset, length } => {
                let Some((file, _)) = &state.spool else { return Err(Error::failed("the scratch file has gone")) };
                let mut bytes = vec![0; length];
                file.read_exact_at(&mut bytes, offset).or_cannot("read a scratch file in", self.spool_folder)?;
                Ok(bytes)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_held_source_runs_on_while_the_drive_waits_and_order_is_kept() {
        let folder = tempfile::tempdir().unwrap();
        let tape_buffer = TapeBuffer::new(8 << 10, folder.path());
        tape_buffer.set_source_held(true);
        tape_buffer.set_drive_waiting(true);
        for n in 0..100 {
            assert!(tape_buffer.push(n, vec![n; 3000]).unwrap());
        }
        assert!(tape_buffer.lock().in_memory < 16 << 10);
        tape_buffer.close();
        assert!(std::iter::from_fn(|| tape_buffer.pop()).map(Result::unwrap).eq((0..100).map(|n| (n, vec![n; 3000]))));
    }

    #[test]
    fn after_running_dry_it_fills_before_it_gives() {
        let tape_buffer = TapeBuffer::new(40 << 10, Path::new("unused"));
        std::thread::scope(|scope| {
            let taker = scope.spawn(|| (tape_buffer.pop().is_some(), tape_buffer.lock().queue.len()));
            for n in 0..3 {
                assert!(tape_buffer.push(n, vec![0; 9 << 10]).unwrap());
            }
            assert_eq!(taker.join().unwrap(), (true, 2));
        });
    }
}
