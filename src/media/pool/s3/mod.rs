//! A pool in S3: one `.bkf` object for each volume, with the same bytes as on disk.

mod client;
mod credentials;
mod object;
#[cfg(test)]
mod tests;
mod upload;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::path::Path as Key;
use object_store::{ObjectStore, ObjectStoreExt};
use tracing::{debug, debug_span};

use super::{FileStore, ListedFile, StoreProperties};
use crate::config::BucketSettings;
use crate::error::{Error, Result};
use crate::media::device::Device;
use client::Client;
use object::Object;

#[derive(Clone)]
pub struct Bucket {
    settings: BucketSettings,
    /// The folder that has a file for each upload that is under way.
    journals: PathBuf,
    retries: bool,
}

impl Bucket {
    pub fn new(settings: BucketSettings, state: &Path) -> Self {
        Self { settings, journals: state.join("uploads"), retries: true }
    }

    fn client(&self) -> Result<Client> {
        let client = Client::connect(&self.settings)?;
        Ok(if self.retries { client } else { client.without_retries() })
    }

    fn key(&self, name: &str) -> Result<Key> {
        let name = name.replace('/', "_");
        Key::parse(format!("{}/{name}", self.settings.prefix))
            .map_err(|cause| Error::unavailable(format!("`{name}` cannot be an object: {cause}")))
    }

    fn journal(&self, name: &str) -> PathBuf {
        self.journals.join(&blake3::hash(self.title_of(name).as_bytes()).to_hex()[..32])
    }

    /// How large an object may get.
    fn capacity(&self) -> u64 {
        self.settings.volume_size.unwrap_or(u64::MAX).min(upload::LARGEST_OBJECT)
    }

    fn list_below(&self, folder: &str) -> Result<Vec<ListedFile>> {
        let client = self.client()?;
        let prefix = &self.key(folder)?;
        let listed = client
            .call("list the objects", prefix, |store| async move { store.list_with_delimiter(Some(prefix)).await })?;
        let mut files = Vec::new();
        for object in listed.ok_or_else(|| client.missing("the bucket"))?.objects {
            if let Some(name) = object.location.filename().filter(|name| name.ends_with(".bkf")) {
                files.push(ListedFile { name: name.into(), size: Some(object.size) });
            }
        }
        files.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(files)
    }

    fn open_existing(&self, name: &str, capacity: Option<u64>) -> Result<Box<dyn Device>> {
        let _span = debug_span!("open_medium", object = name).entered();
        let client = self.client()?;
        let length = self.size_of(name)?.ok_or_else(|| client.missing(name))?;
        Ok(Box::new(Object::new(client, self.key(name)?, self.journal(name), length, capacity)))
    }
}

impl FileStore for Bucket {
    fn properties(&self) -> StoreProperties {
        StoreProperties { is_shared: true, is_immutable: true }
    }

    fn local_folder(&self) -> Option<&Path> {
        None
    }

    fn without_retries(&self) -> Arc<dyn FileStore> {
        Arc::new(Self { retries: false, ..self.clone() })
    }

    /// Checks that there are credentials, and a server that takes them.
    fn check(&self) -> Result<()> {
        self.list_below("lastset-check")?;
        Ok(())
    }

    fn title_of(&self, name: &str) -> String {
        format!("{}/{name}", self.settings.url())
    }

    fn list(&self) -> Result<Vec<ListedFile>> {
        self.list_below("")
    }

    fn size_of(&self, name: &str) -> Result<Option<u64>> {
        let key = &self.key(name)?;
        let object = self.client()?.call("look at an object", key, |store| async move { store.head(key).await })?;
        Ok(object.map(|object| object.size))
    }

    fn is_taken(&self, name: &str) -> Result<bool> {
        Ok(self.size_of(name)?.is_some())
    }

    fn open(&self, name: &str) -> Result<Box<dyn Device>> {
        self.open_existing(name, None)
    }

    fn create(&self, name: &str) -> Result<Box<dyn Device>> {
        debug!(object = name, "creating a medium");
        Ok(Box::new(Object::new(self.client()?, self.key(name)?, self.journal(name), 0, Some(self.capacity()))))
    }

    /// The whole object is uploaded again, which is why the config allows no `append` here.
    fn open_to_append(&self, name: &str) -> Result<Box<dyn Device>> {
        self.open_existing(name, Some(self.capacity()))
    }

    fn draft_name(&self, _name: &str) -> Option<String> {
        None
    }

    fn abort_upload(&self, name: &str) -> Result<()> {
        upload::abort(&self.client()?, &self.key(name)?, &self.journal(name))
    }

    fn delete(&self, name: &str) -> Result<()> {
        let _span = debug_span!("delete_medium", object = name).entered();
        let client = self.client()?;
        let key = &self.key(name)?;
        upload::abort(&client, key, &self.journal(name))?;
        client.call("delete an object", key, |store| async move { store.delete(key).await })?;
        Ok(())
    }
}
