//! A `.bkf` object as a device. Reads are ranged, and grow for as long as they follow one another.

use std::collections::VecDeque;
use std::path::PathBuf;

use object_store::ObjectStoreExt;
use object_store::path::Path as Key;
use tokio::task::JoinHandle;

use super::client::Client;
use super::upload::Upload;
use crate::error::{Error, Result};
use crate::media::device::{Device, DiskFile, Record, Room};

const FIRST_READ: u64 = 256 << 10;
const LARGEST_READ: u64 = 8 << 20;
/// A reader goes back and forth between the two ends of a medium and its place in it.
const CACHED: usize = 3;
const BLOCK: u64 = DiskFile::BLOCK_SIZE as u64;

type Fetch = JoinHandle<Result<Vec<u8>>>;

pub struct Object {
    client: Client,
    key: Key,
    journal: PathBuf,
    offset: u64,
    length: u64,
    capacity: Option<u64>,
    /// With their offsets, the newest last.
    cache: VecDeque<(u64, Vec<u8>)>,
    ahead: Option<(u64, Fetch)>,
    upload: Option<Upload>,
}

impl Object {
    pub(super) fn new(client: Client, key: Key, journal: PathBuf, length: u64, capacity: Option<u64>) -> Self {
        Self { client, key, journal, offset: 0, length, capacity, cache: VecDeque::new(), ahead: None, upload: None }
    }

    fn fetch(&self, start: u64, size: u64) -> Fetch {
        let (client, key, end) = (self.client.clone(), self.key.clone(), (start + size).min(self.length));
        self.client.runtime.spawn(async move {
            let key = &key;
            let bytes =
                client.attempt("read an object", |store| async move { store.get_range(key, start..end).await }).await?;
            bytes
                .filter(|bytes| bytes.len() as u64 == end - start)
                .map(Vec::from)
                .ok_or_else(|| client.missing(&format!("byte {start} of {key}")))
        })
    }

    /// Some of what follows `at`, which lies within the object.
    fn bytes_at(&mut self, at: u64) -> Result<&[u8]> {
        let holds = |(start, bytes): &(u64, Vec<u8>)| (*start..*start + bytes.len() as u64).contains(&at);
        if !self.cache.iter().any(holds) {
            let before = self.cache.back().filter(|(start, bytes)| start + bytes.len() as u64 == at);
            let size = before.map_or(FIRST_READ, |(_, bytes)| (2 * bytes.len() as u64).min(LARGEST_READ));
            let task = self
                .ahead
                .take()
                .filter(|(start, _)| *start == at)
                .map_or_else(|| self.fetch(at, size), |(_, task)| task);
            self.ahead =
                (size == LARGEST_READ && at + size < self.length).then(|| (at + size, self.fetch(at + size, size)));
            let bytes = self
                .client
                .runtime
                .block_on(task)
                .map_err(|cause| Error::failed(format!("a download has stopped: {cause}")))??;
            self.cache.drain(..(self.cache.len() + 1).saturating_sub(CACHED));
            self.cache.push_back((at, bytes));
        }
        let rest = self
            .cache
            .iter()
            .find(|cached| holds(cached))
            .map_or(&[][..], |(start, bytes)| &bytes[(at - start) as usize..]);
        Ok(&rest[..rest.len().min(FIRST_READ as usize)])
    }

    /// An object cannot be changed, so what lies before the place of writing goes up again.
    fn begin_upload(&mut self) -> Result<Upload> {
        let (mut upload, mut at, end) =
            (Upload::new(self.client.clone(), self.key.clone(), self.journal.clone()), 0, self.offset.min(self.length));
        while at < end {
            let bytes = self.bytes_at(at)?;
            let count = (bytes.len() as u64).min(end - at);
            upload.write(&bytes[..count as usize])?;
            at += count;
        }
        Ok(upload)
    }
}

impl Device for Object {
    fn block_size(&self) -> usize {
        BLOCK as usize
    }

    fn length(&self) -> Option<u64> {
        Some(self.length)
    }

    fn position(&self) -> u64 {
        self.offset / BLOCK
    }

    fn seek(&mut self, block: u64) -> Result<()> {
        self.offset = block.saturating_mul(BLOCK);
        Ok(())
    }

    fn seek_end(&mut self) -> Result<u64> {
        self.offset = self.length.next_multiple_of(BLOCK);
        Ok(self.position())
    }

    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<Record> {
        if self.offset >= self.length {
            return Ok(Record::EndOfData);
        }
        let before = buffer.len();
        buffer.extend_from_slice(self.bytes_at(self.offset)?);
        self.offset += (buffer.len() - before) as u64;
        Ok(Record::Data)
    }

    fn write(&mut self, blocks: &[u8]) -> Result<()> {
        let upload = self.upload.take().map_or_else(|| self.begin_upload(), Ok)?;
        self.upload.insert(upload).write(blocks)?;
        self.offset += blocks.len() as u64;
        self.length = self.offset;
        Ok(())
    }

    fn room(&self) -> Room {
        self.capacity.map_or(Room::Plenty, |capacity| Room::Exactly(capacity.saturating_sub(self.offset)))
    }

    fn finish(self: Box<Self>) -> Result<()> {
        self.upload.map_or(Ok(()), Upload::finish)
    }
}
