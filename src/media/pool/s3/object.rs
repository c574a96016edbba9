//! A `.bkf` object as a device. It is read in ranges, which grow for as long as the reading is sequential.

use std::collections::VecDeque;
use std::path::PathBuf;

use object_store::ObjectStoreExt;
use object_store::aws::AmazonS3;
use object_store::path::Path as Key;
use tokio::task::JoinHandle;
use tracing::debug_span;

use super::client::Client;
use super::upload::Upload;
use crate::error::{Error, Result};
use crate::media::device::{Device, DiskFile, Record, Room};

const FIRST_READ: u64 = 256 << 10;
const LARGEST_READ: u64 = 8 << 20;
/// A reader goes back and forth between the two ends of a medium and its place in it.
const CACHED_RANGES: usize = 3;
const BLOCK: u64 = DiskFile::BLOCK_SIZE as u64;

type Download = JoinHandle<Result<Vec<u8>>>;

struct CachedRange {
    start: u64,
    bytes: Vec<u8>,
}

impl CachedRange {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn contains(&self, offset: u64) -> bool {
        (self.start..self.end()).contains(&offset)
    }
}

pub struct Object {
    client: Client,
    key: Key,
    journal: PathBuf,
    offset: u64,
    length: u64,
    capacity: Option<u64>,
    /// The ranges that were downloaded last, with the newest at the back.
    cache: VecDeque<CachedRange>,
    /// The download of the next range, with the offset at which that range starts.
    prefetch: Option<(u64, Download)>,
    upload: Option<Upload>,
}

impl Object {
    pub(super) fn new(client: Client, key: Key, journal: PathBuf, length: u64, capacity: Option<u64>) -> Self {
        Self { client, key, journal, offset: 0, length, capacity, cache: VecDeque::new(), prefetch: None, upload: None }
    }

    fn start_download(&self, start: u64, size: u64) -> Download {
        let client = self.client.clone();
        let key = self.key.clone();
        let end = (start + size).min(self.length);
        self.client.runtime.spawn(async move {
            let key = &key;
            let get = |store: AmazonS3| async move { store.get_range(key, start..end).await };
            match client.call_async("read an object", key, get).await? {
                Some(bytes) if bytes.len() as u64 == end - start => Ok(Vec::from(bytes)),
                _ => Err(client.missing(&format!("byte {start} of {key}"))),
            }
        })
    }

    /// Downloads a range that begins at `start`. If it follows the last range, it is twice as large, up to a limit.
    fn download_to_cache(&mut self, start: u64) -> Result<()> {
        let size = match self.cache.back() {
            Some(last) if last.end() == start => (2 * last.bytes.len() as u64).min(LARGEST_READ),
            _ => FIRST_READ,
        };
        let download = match self.prefetch.take() {
            Some((prefetch_start, download)) if prefetch_start == start => download,
            _ => self.start_download(start, size),
        };
        if size == LARGEST_READ && start + size < self.length {
            self.prefetch = Some((start + size, self.start_download(start + size, size)));
        }
        let joined = self.client.runtime.block_on(download);
        let bytes = joined.map_err(|cause| Error::failed(format!("a download has stopped: {cause}")))??;
        while self.cache.len() >= CACHED_RANGES {
            self.cache.pop_front();
        }
        self.cache.push_back(CachedRange { start, bytes });
        Ok(())
    }

    /// Returns some of the bytes from `offset` on. The offset must lie within the object.
    fn bytes_at(&mut self, offset: u64) -> Result<&[u8]> {
        if !self.cache.iter().any(|range| range.contains(offset)) {
            self.download_to_cache(offset)?;
        }
        let Some(range) = self.cache.iter().find(|range| range.contains(offset)) else { return Ok(&[]) };
        let rest = &range.bytes[(offset - range.start) as usize..];
        Ok(&rest[..rest.len().min(FIRST_READ as usize)])
    }

    /// An object cannot be changed, so all that lies before the write position is uploaded again.
    fn begin_upload(&mut self) -> Result<Upload> {
        let mut upload = Upload::new(self.client.clone(), self.key.clone(), self.journal.clone());
        let end = self.offset.min(self.length);
        let mut at = 0;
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
        let upload = match self.upload.take() {
            Some(upload) => upload,
            None => self.begin_upload()?,
        };
        self.upload.insert(upload).write(blocks)?;
        self.offset += blocks.len() as u64;
        self.length = self.offset;
        Ok(())
    }

    fn room(&self) -> Room {
        self.capacity.map_or(Room::Plenty, |capacity| Room::Exactly(capacity.saturating_sub(self.offset)))
    }

    fn finish(self: Box<Self>) -> Result<()> {
        let Some(upload) = self.upload else { return Ok(()) };
        let _span = debug_span!("finish_medium", object = %self.key, bytes = self.length).entered();
        upload.finish()
    }
}
