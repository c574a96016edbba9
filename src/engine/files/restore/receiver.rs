//! Takes the wanted contents and chunks out of the files of an item, as those are read from a medium.

use super::content_store::{Arrival, ContentStore};
use super::needs::{Needs, Wanted};
use crate::error::Result;

/// Up to this size, bytes are checked before they are written. Only a content that is not cut can be larger.
const LARGEST_IN_MEMORY: u64 = 4 << 20;

/// What becomes of the chunks that arrive.
#[derive(Clone, Copy, PartialEq)]
pub enum ChunkHandling {
    /// They are written into the files that they belong to.
    Assemble,
    /// Each is kept by itself, since it is not known yet which versions of its file will be restored.
    KeepLoose,
}

pub struct Receiver<'a> {
    store: &'a ContentStore,
    needs: &'a Needs,
    chunk_handling: ChunkHandling,
    /// What is still to come of the open file of the item, sorted by offset.
    pending: &'a [Wanted],
    /// The offset of the next byte in that file.
    position: u64,
    /// The start of the first pending bytes, if they come in several writes.
    buffer: Vec<u8>,
    /// The same, if they are too many for that.
    arrival: Option<Arrival>,
}

impl<'a> Receiver<'a> {
    pub fn new(store: &'a ContentStore, needs: &'a Needs, chunk_handling: ChunkHandling) -> Self {
        Self { store, needs, chunk_handling, pending: &[], position: 0, buffer: Vec::new(), arrival: None }
    }

    /// Begins a file of the item, from which these are wanted.
    pub fn begin(&mut self, wanted: &'a [Wanted]) {
        self.pending = wanted;
        self.position = 0;
        self.buffer.clear();
        self.arrival = None;
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let from = self.position;
        self.position += bytes.len() as u64;
        while let Some(first) = self.pending.first()
            && first.location.offset <= self.position
        {
            let start = first.location.offset;
            let length = first.length(self.needs);
            let end = start.saturating_add(length);
            let within = |offset: u64| (offset.clamp(from, self.position) - from) as usize;
            let here = &bytes[within(start)..within(end)];
            let is_complete = end <= self.position;
            // A chunk may belong in several places.
            let count = self.pending.iter().take_while(|wanted| wanted.location == first.location).count();
            let (same_bytes, rest) = self.pending.split_at(count);
            if length > LARGEST_IN_MEMORY {
                self.stream(first, here, is_complete)?;
            } else if is_complete && self.buffer.is_empty() {
                self.keep(same_bytes, here)?;
            } else {
                self.buffer.extend_from_slice(here);
                if is_complete {
                    let whole = std::mem::take(&mut self.buffer);
                    self.keep(same_bytes, &whole)?;
                }
            }
            if !is_complete {
                break;
            }
            self.pending = rest;
        }
        Ok(())
    }

    fn keep(&mut self, same_bytes: &[Wanted], bytes: &[u8]) -> Result<()> {
        for wanted in same_bytes {
            let need = self.needs.get(wanted.content);
            match (wanted.chunk(self.needs), self.chunk_handling) {
                (None, _) => self.store.put_whole(self.needs, need, bytes)?,
                (Some(chunk), ChunkHandling::Assemble) => self.store.put_chunk(self.needs, need, chunk, bytes)?,
                (Some(chunk), ChunkHandling::KeepLoose) => self.store.put_loose_chunk(chunk, bytes)?,
            }
        }
        Ok(())
    }

    fn stream(&mut self, wanted: &Wanted, bytes: &[u8], is_complete: bool) -> Result<()> {
        let need = self.needs.get(wanted.content);
        if wanted.chunk.is_some() || self.store.has(need.digest) {
            return Ok(());
        }
        let mut arrival = match self.arrival.take() {
            Some(arrival) => arrival,
            None => self.store.begin(self.needs, need)?,
        };
        arrival.write(bytes)?;
        if is_complete {
            return self.store.end(arrival);
        }
        self.arrival = Some(arrival);
        Ok(())
    }
}
