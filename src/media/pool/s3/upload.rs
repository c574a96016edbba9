//! The upload of an object. The object appears whole or not at all.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use object_store::aws::AmazonS3;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path as Key;
use object_store::{ObjectStoreExt, PutPayload};
use tokio::task::JoinHandle;

use super::client::Client;
use crate::error::{Error, Result};
use crate::sys::durable;

/// S3 takes up to 10,000 parts, each but the last of at least 5 MiB.
const PART: usize = 8 << 20;
pub const LARGEST_OBJECT: u64 = 8192 * PART as u64;
const MOST_IN_FLIGHT: usize = 4;

pub struct Upload {
    client: Client,
    key: Key,
    /// A file that holds the id of the upload, so that a later run can clean up after a crash.
    journal: PathBuf,
    /// None until there is more than one part.
    id: Option<String>,
    buffer: Vec<u8>,
    size: u64,
    in_flight: VecDeque<JoinHandle<Result<Option<PartId>>>>,
    parts: Vec<PartId>,
}

/// Has the server drop the parts of the upload in `journal`, if there is one.
pub fn abort(client: &Client, key: &Key, journal: &Path) -> Result<()> {
    if let Ok(id) = &std::fs::read_to_string(journal) {
        client.call("drop an unfinished upload", key, |store| async move { store.abort_multipart(key, id).await })?;
    }
    durable::remove(journal)
}

impl Upload {
    pub fn new(client: Client, key: Key, journal: PathBuf) -> Self {
        Self {
            client,
            key,
            journal,
            id: None,
            buffer: Vec::new(),
            size: 0,
            in_flight: VecDeque::new(),
            parts: Vec::new(),
        }
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.size += bytes.len() as u64;
        while !bytes.is_empty() {
            if self.buffer.len() == PART {
                self.send_part()?;
            }
            let (fits, rest) = bytes.split_at(bytes.len().min(PART - self.buffer.len()));
            self.buffer.extend_from_slice(fits);
            bytes = rest;
        }
        Ok(())
    }

    /// Returns the id of the multipart upload, which the first call begins.
    fn multipart_id(&mut self) -> Result<String> {
        if let Some(id) = &self.id {
            return Ok(id.clone());
        }
        let key = &self.key;
        let id = self.client.call("begin an upload", key, |store| async move { store.create_multipart(key).await })?;
        let id = id.ok_or_else(|| self.client.missing("the bucket"))?;
        self.id = Some(id.clone());
        durable::create_folder(durable::parent(&self.journal))?;
        durable::write(&self.journal, id.as_bytes())?;
        Ok(id)
    }

    fn send_part(&mut self) -> Result<()> {
        let id = self.multipart_id()?;
        self.wait_for_parts(MOST_IN_FLIGHT - 1)?;
        let key = self.key.clone();
        let client = self.client.clone();
        let index = self.parts.len() + self.in_flight.len();
        let payload = PutPayload::from(std::mem::replace(&mut self.buffer, Vec::with_capacity(PART)));
        let task = self.client.runtime.spawn(async move {
            let key = &key;
            let id = &id;
            let payload = &payload;
            let put = |store: AmazonS3| async move { store.put_part(key, id, index, payload.clone()).await };
            client.call_async("upload a part", key, put).await
        });
        self.in_flight.push_back(task);
        Ok(())
    }

    /// Waits until no more than `most_in_flight` parts are still being sent.
    fn wait_for_parts(&mut self, most_in_flight: usize) -> Result<()> {
        while self.in_flight.len() > most_in_flight
            && let Some(task) = self.in_flight.pop_front()
        {
            let joined = self.client.runtime.block_on(task);
            let part = joined.map_err(|cause| Error::failed(format!("an upload has stopped: {cause}")))??;
            self.parts.push(part.ok_or_else(|| self.client.missing("the upload"))?);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        if self.id.is_some() {
            self.send_part()?;
            self.wait_for_parts(0)?;
        }
        let payload = &PutPayload::from(std::mem::take(&mut self.buffer));
        let key = &self.key;
        let parts = &self.parts;
        match &self.id {
            Some(id) => self.client.call("finish an upload", key, |store| async move {
                store.complete_multipart(key, id, parts.clone()).await
            })?,
            None => self
                .client
                .call("upload an object", key, |store| async move { store.put(key, payload.clone()).await })?,
        };
        // If an answer was lost, the retry is told that there is no such upload. Only the object shows what happened.
        let object = self.client.call("look at an object", key, |store| async move { store.head(key).await })?;
        if object.is_none_or(|object| object.size != self.size) {
            return Err(self.client.missing("what has just been uploaded"));
        }
        self.id = None;
        durable::remove(&self.journal)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        for task in &self.in_flight {
            task.abort();
        }
        if self.id.is_some() {
            // If the server cannot be reached, the journal stays for the next run.
            let _ = abort(&self.client.clone().without_retries(), &self.key, &self.journal);
        }
    }
}
