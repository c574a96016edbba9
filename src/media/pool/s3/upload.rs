//! An object on its way up. It appears whole or not at all.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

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
    /// Holds the upload's id, so that a later run can clear up after a crash.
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
        client.call("drop an unfinished upload", |store| async move { store.abort_multipart(key, id).await })?;
    }
    durable::remove(journal)
}

impl Upload {
    pub fn new(client: Client, key: Key, journal: PathBuf) -> Self {
        let (id, buffer, size, in_flight, parts) = Default::default();
        Self { client, key, journal, id, buffer, size, in_flight, parts }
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

    fn id(&mut self) -> Result<String> {
        if self.id.is_none() {
            let key = &self.key;
            let id = self.client.call("begin an upload", |store| async move { store.create_multipart(key).await })?;
            let id = self.id.insert(id.ok_or_else(|| self.client.missing("the bucket"))?);
            durable::create_folder(durable::parent(&self.journal))?;
            durable::write(&self.journal, id.as_bytes())?;
        }
        Ok(self.id.clone().unwrap_or_default())
    }

    fn send_part(&mut self) -> Result<()> {
        let (id, key, client) = (self.id()?, self.key.clone(), self.client.clone());
        self.wait_until(MOST_IN_FLIGHT - 1)?;
        let (index, payload) = (
            self.parts.len() + self.in_flight.len(),
            PutPayload::from(std::mem::replace(&mut self.buffer, Vec::with_capacity(PART))),
        );
        self.in_flight.push_back(self.client.runtime.spawn(async move {
            let (key, id, payload) = (&key, &id, &payload);
            client
                .attempt("upload a part", |store| async move { store.put_part(key, id, index, payload.clone()).await })
                .await
        }));
        Ok(())
    }

    fn wait_until(&mut self, in_flight: usize) -> Result<()> {
        while let Some(task) = (self.in_flight.len() > in_flight).then(|| self.in_flight.pop_front()).flatten() {
            let part = self
                .client
                .runtime
                .block_on(task)
                .map_err(|cause| Error::failed(format!("an upload has stopped: {cause}")))??;
            self.parts.push(part.ok_or_else(|| self.client.missing("the upload"))?);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        if self.id.is_some() {
            self.send_part()?;
            self.wait_until(0)?;
        }
        let payload = &PutPayload::from(std::mem::take(&mut self.buffer));
        let (key, parts) = (&self.key, &self.parts);
        match &self.id {
            Some(id) => self.client.call("finish an upload", |store| async move {
                store.complete_multipart(key, id, parts.clone()).await
            })?,
            None => {
                self.client.call("upload an object", |store| async move { store.put(key, payload.clone()).await })?
            }
        };
        // After an answer that was lost, the next try is told that there is no such upload. Only the object can tell.
        if self
            .client
            .call("look at an object", |store| async move { store.head(key).await })?
            .is_none_or(|object| object.size != self.size)
        {
            return Err(self.client.missing("what has just been uploaded"));
        }
        self.id = None;
        durable::remove(&self.journal)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.in_flight.iter().for_each(JoinHandle::abort);
        // If the server cannot be reached, the journal stays for the next run.
        let _ = self.id.as_ref().map(|_| abort(&self.client.clone().without_retries(), &self.key, &self.journal));
    }
}
