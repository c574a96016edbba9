//! A pool in S3: one `.bkf` object for each volume, with the same bytes as on disk.

mod client;
mod credentials;
mod object;
#[cfg(test)]
mod tests;
mod upload;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use object_store::path::Path as Key;
use object_store::{ObjectStore, ObjectStoreExt};

use crate::config::BucketSettings;
use crate::error::{Error, Result};
use client::Client;
pub use object::Object;

#[derive(Clone, Copy)]
pub struct Bucket<'a> {
    pub name: &'a str,
    pub settings: &'a BucketSettings,
    pub(super) state: &'a Path,
    /// Whether it gives up at the first failure.
    pub(super) is_hasty: bool,
}

impl Bucket<'_> {
    pub fn hasty(self) -> Self {
        Self { is_hasty: true, ..self }
    }

    fn client(&self) -> Result<Client> {
        Client::connect(self.settings).map(|client| if self.is_hasty { client.hasty() } else { client })
    }

    /// A name may have come from a medium, so it is never taken for a path.
    fn key(&self, name: &str) -> Result<Key> {
        let name = name.replace('/', "_");
        Key::parse(format!("{}/{name}", self.settings.prefix))
            .map_err(|cause| Error::unavailable(format!("`{name}` cannot be an object: {cause}")))
    }

    fn journal(&self, name: &str) -> PathBuf {
        self.state.join("uploads").join(&blake3::hash(self.url_of(name).as_bytes()).to_hex()[..32])
    }

    pub fn url_of(&self, name: &str) -> String {
        format!("{}/{name}", self.settings.url())
    }

    /// Whether there are credentials, and a server that takes them.
    pub fn check(&self) -> Result<()> {
        self.list_below("lastset-check").map(drop)
    }

    /// The sizes of its media, by name.
    pub fn list(&self) -> Result<BTreeMap<String, u64>> {
        self.list_below("")
    }

    fn list_below(&self, folder: &str) -> Result<BTreeMap<String, u64>> {
        let (client, prefix) = (self.client()?, &self.key(folder)?);
        let listed =
            client.call("list the objects", |store| async move { store.list_with_delimiter(Some(prefix)).await })?;
        let objects = listed.ok_or_else(|| client.missing("the bucket"))?.objects;
        Ok(objects
            .iter()
            .filter_map(|object| {
                Some((object.location.filename().filter(|name| name.ends_with(".bkf"))?.to_owned(), object.size))
            })
            .collect())
    }

    /// None if there is no such object.
    pub fn size_of(&self, name: &str) -> Result<Option<u64>> {
        let key = &self.key(name)?;
        Ok(self
            .client()?
            .call("look at an object", |store| async move { store.head(key).await })?
            .map(|object| object.size))
    }

    pub fn open(&self, name: &str) -> Result<Object> {
        let client = self.client()?;
        let length = self.size_of(name)?.ok_or_else(|| client.missing(name))?;
        Ok(Object::new(client, self.key(name)?, self.journal(name), length, None))
    }

    /// How large an object may get.
    pub fn capacity(&self) -> u64 {
        self.settings.volume_size.unwrap_or(u64::MAX).min(upload::LARGEST_OBJECT)
    }

    pub fn create(&self, name: &str, capacity: Option<u64>) -> Result<Object> {
        Ok(Object::new(self.client()?, self.key(name)?, self.journal(name), 0, capacity))
    }

    /// Also whatever an upload to that name has left.
    pub fn abort_upload(&self, name: &str) -> Result<()> {
        upload::abort(&self.client()?, &self.key(name)?, &self.journal(name))
    }

    pub fn delete(&self, name: &str) -> Result<()> {
        let (client, key) = (self.client()?, &self.key(name)?);
        upload::abort(&client, key, &self.journal(name))?;
        client.call("delete an object", |store| async move { store.delete(key).await }).map(drop)
    }
}
