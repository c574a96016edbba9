//! Looks for many files with few requests: a store that is not on this machine is listed once.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::sync::{Mutex, PoisonError};

use super::medium_file::MediumFile;
use crate::error::Result;

/// What a look for a file has shown.
pub enum Sighting {
    /// Its store does not answer.
    Unknown,
    Missing,
    Size(u64),
}

enum StoreListing {
    Outage,
    /// With the sizes that came along.
    Files(BTreeMap<OsString, Option<u64>>),
}

#[derive(Default)]
pub struct SizeCache {
    by_pool: Mutex<BTreeMap<String, StoreListing>>,
}

impl SizeCache {
    pub fn look_for(&self, file: &MediumFile) -> Result<Sighting> {
        if !file.is_local() {
            let mut by_pool = self.by_pool.lock().unwrap_or_else(PoisonError::into_inner);
            let files = match by_pool.entry(file.pool.clone()).or_insert_with(|| list(file)) {
                StoreListing::Outage => return Ok(Sighting::Unknown),
                StoreListing::Files(files) => files,
            };
            match files.get(OsStr::new(&file.name)) {
                None => return Ok(Sighting::Missing),
                Some(Some(size)) => return Ok(Sighting::Size(*size)),
                Some(None) => {}
            }
        }
        Ok(file.size()?.map_or(Sighting::Missing, Sighting::Size))
    }

    /// After a pool has been written to.
    pub fn forget(&self, pool: &str) {
        self.by_pool.lock().unwrap_or_else(PoisonError::into_inner).remove(pool);
    }
}

fn list(neighbour: &MediumFile) -> StoreListing {
    match neighbour.store.without_retries().list() {
        Ok(files) => StoreListing::Files(files.into_iter().map(|file| (file.name, file.size)).collect()),
        Err(_) => StoreListing::Outage,
    }
}
