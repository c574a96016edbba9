//! A drive in memory that answers as the st driver does, with faults to order and a buffer that can be lost.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use rustix::io::Errno;

use super::tape::{Drive, Operation, Status, Tape};

#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    Block(Vec<u8>),
    Filemark,
    /// A read fails, and moves on only if this says so.
    Bad {
        moves_on: bool,
    },
}

#[derive(Default)]
pub struct State {
    pub tape: Vec<Entry>,
    /// Acknowledged, and not yet on the tape.
    pub buffer: Vec<Entry>,
    /// Blocks before the early warning.
    pub capacity: Option<usize>,
    /// This block fails when it leaves the buffer, long after its write returned.
    pub unwritable: Option<usize>,
    /// The power fails after so many more calls.
    pub calls_left: Option<usize>,
    pub blocks_read: usize,
    at: usize,
    refuse_next: bool,
    is_writing: bool,
    is_swapped: bool,
}

/// Blocks that the drive's buffer holds.
const BUFFER: usize = 8;

#[derive(Clone, Default)]
pub struct Fake(Arc<Mutex<State>>);

impl Fake {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn load(&self, block_size: usize) -> crate::error::Result<Tape> {
        Tape::new(Box::new(Handle(self.clone())), Path::new("fake"), block_size)
    }

    /// Puts another cartridge under an open descriptor, and returns the old one.
    pub fn swap(&self, tape: Vec<Entry>) -> Vec<Entry> {
        let mut state = self.state();
        state.drain(0).unwrap();
        (state.at, state.is_swapped) = (0, true);
        std::mem::replace(&mut state.tape, tape)
    }
}

impl State {
    fn begin_call(&mut self) -> io::Result<()> {
        if self.calls_left == Some(0) {
            self.buffer.clear();
            return Err(Errno::IO.into());
        }
        self.calls_left.iter_mut().for_each(|calls| *calls -= 1);
        if std::mem::take(&mut self.is_swapped) { Err(Errno::IO.into()) } else { Ok(()) }
    }

    fn put(&mut self, entry: Entry) {
        if self.buffer.is_empty() {
            self.tape.truncate(self.at);
        }
        self.buffer.push(entry);
        self.at += 1;
    }

    fn drain(&mut self, keep: usize) -> io::Result<()> {
        while self.buffer.len() > keep {
            if self.unwritable == Some(self.tape.len()) {
                (self.buffer, self.at) = (Vec::new(), self.tape.len());
                return Err(Errno::IO.into());
            }
            self.tape.push(self.buffer.remove(0));
        }
        Ok(())
    }

    /// The driver ends a file that was being written when the tape is moved or closed.
    fn end_file(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.is_writing) {
            self.put(Entry::Filemark);
        }
        self.drain(0)
    }
}

struct Handle(Fake);

impl Handle {
    fn call(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.state();
        state.begin_call().map(|()| state)
    }
}

impl Drive for Handle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.call()?;
        let entry = state.tape.get(state.at).cloned().ok_or(Errno::IO)?;
        state.at += usize::from(entry != Entry::Bad { moves_on: false });
        state.blocks_read += 1;
        match entry {
            Entry::Block(bytes) => {
                buffer.get_mut(..bytes.len()).ok_or(Errno::NOMEM)?.copy_from_slice(&bytes);
                Ok(bytes.len())
            }
            Entry::Filemark => Ok(0),
            Entry::Bad { .. } => Err(Errno::IO.into()),
        }
    }

    fn write(&mut self, block: &[u8]) -> io::Result<usize> {
        let mut state = self.call()?;
        let past_warning = state.capacity.map_or(0, |capacity| (state.at + 1).saturating_sub(capacity));
        if std::mem::take(&mut state.refuse_next) || past_warning * block.len() > 16 << 20 {
            return Err(Errno::NOSPC.into());
        }
        state.put(Entry::Block(block.to_vec()));
        (state.refuse_next, state.is_writing) = (past_warning > 0, true);
        state.drain(BUFFER).map(|()| block.len())
    }

    fn operate(&mut self, operation: Operation) -> io::Result<()> {
        let mut state = self.call()?;
        state.refuse_next = false;
        state.is_writing &= operation != Operation::Flush;
        state.is_writing |= operation == Operation::Filemark;
        state.end_file()?;
        let end = state.tape.len();
        let wanted = match operation {
            Operation::Filemark | Operation::Flush => state.at,
            Operation::Seek(block) => block as usize,
            Operation::Eject => 0,
            Operation::EndOfData => end,
            Operation::ForwardFile => 1 + (state.at..end).find(|at| state.tape[*at] == Entry::Filemark).unwrap_or(end),
            Operation::Erase => {
                let at = state.at;
                state.tape.truncate(at);
                at
            }
        };
        state.at = wanted.min(end);
        if wanted > end { Err(Errno::IO.into()) } else { Ok(()) }
    }

    fn tell(&mut self) -> io::Result<u64> {
        Ok(self.call()?.at as u64)
    }

    fn status(&mut self) -> io::Result<Status> {
        Ok(Status { online: true, ..Status::default() })
    }

    fn close(self: Box<Self>) -> io::Result<()> {
        self.call()?.end_file()
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let _ = self.call().and_then(|mut state| state.end_file());
    }
}
