//! A drive in memory that answers as the st driver does. Tests can inject faults, and have it lose its buffer.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use rustix::io::Errno;

use super::tape::{Drive, Operation, Status, Tape};
use crate::error::Result;

#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    Block(Vec<u8>),
    Filemark,
    /// A block whose read fails. `moves_on` says whether the tape is behind the block afterwards.
    Bad {
        moves_on: bool,
    },
}

#[derive(Default)]
pub struct State {
    pub tape: Vec<Entry>,
    /// The entries that have been acknowledged, and are not yet on the tape.
    pub buffer: Vec<Entry>,
    /// Blocks before the early warning.
    pub capacity: Option<usize>,
    /// This block fails when it leaves the buffer, long after its write returned.
    pub unwritable: Option<usize>,
    /// The power fails after this many more calls.
    pub calls_left: Option<usize>,
    pub blocks_read: usize,
    position: usize,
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

    pub fn load(&self, block_size: usize) -> Result<Tape> {
        Tape::new(Box::new(Handle(self.clone())), Path::new("fake"), block_size)
    }

    /// Puts another cartridge under an open descriptor, and returns the old one.
    pub fn swap(&self, tape: Vec<Entry>) -> Vec<Entry> {
        let mut state = self.state();
        state.flush(0).unwrap();
        state.position = 0;
        state.is_swapped = true;
        std::mem::replace(&mut state.tape, tape)
    }
}

impl State {
    fn begin_call(&mut self) -> io::Result<()> {
        if self.calls_left == Some(0) {
            self.buffer.clear();
            return Err(Errno::IO.into());
        }
        if let Some(calls) = &mut self.calls_left {
            *calls -= 1;
        }
        if std::mem::take(&mut self.is_swapped) { Err(Errno::IO.into()) } else { Ok(()) }
    }

    fn put(&mut self, entry: Entry) {
        if self.buffer.is_empty() {
            self.tape.truncate(self.position);
        }
        self.buffer.push(entry);
        self.position += 1;
    }

    /// Moves entries from the buffer to the tape until `keep` are left.
    fn flush(&mut self, keep: usize) -> io::Result<()> {
        while self.buffer.len() > keep {
            if self.unwritable == Some(self.tape.len()) {
                self.buffer.clear();
                self.position = self.tape.len();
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
        self.flush(0)
    }
}

struct Handle(Fake);

impl Handle {
    fn call(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.state();
        state.begin_call()?;
        Ok(state)
    }
}

impl Drive for Handle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.call()?;
        let entry = state.tape.get(state.position).cloned().ok_or(Errno::IO)?;
        state.position += usize::from(entry != Entry::Bad { moves_on: false });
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
        let past_warning = state.capacity.map_or(0, |capacity| (state.position + 1).saturating_sub(capacity));
        if std::mem::take(&mut state.refuse_next) || past_warning * block.len() > 16 << 20 {
            return Err(Errno::NOSPC.into());
        }
        state.put(Entry::Block(block.to_vec()));
        state.refuse_next = past_warning > 0;
        state.is_writing = true;
        state.flush(BUFFER)?;
        Ok(block.len())
    }

    fn operate(&mut self, operation: Operation) -> io::Result<()> {
        let mut state = self.call()?;
        state.refuse_next = false;
        state.is_writing &= operation != Operation::Flush;
        state.is_writing |= operation == Operation::Filemark;
        state.end_file()?;
        let end = state.tape.len();
        let wanted = match operation {
            Operation::Filemark | Operation::Flush => state.position,
            Operation::Seek(block) => block as usize,
            Operation::Eject => 0,
            Operation::EndOfData => end,
            Operation::ForwardFile => {
                let filemark = (state.position..end).find(|block| state.tape[*block] == Entry::Filemark);
                filemark.unwrap_or(end) + 1
            }
            Operation::Erase => {
                let position = state.position;
                state.tape.truncate(position);
                position
            }
        };
        state.position = wanted.min(end);
        if wanted > end { Err(Errno::IO.into()) } else { Ok(()) }
    }

    fn tell(&mut self) -> io::Result<u64> {
        Ok(self.call()?.position as u64)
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
        if let Ok(mut state) = self.call() {
            let _ = state.end_file();
        }
    }
}
