//! Looks up the sizes of many files with few requests: a store that is not on this machine is listed only once.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::sync::{Mutex, PoisonError};

use super::medium_file::MediumFile;
use crate::error::Result;

/// The result of looking for a file.
pub enum FileLookup {
    /// The store does not answer.
    Unknown,
    Missing,
    Size(u64),
}

enum StoreListing {
    Outage,
    /// The names of the files, each with its size if the listing gave that.
    Files(BTreeMap<OsString, Option<u64>>),
}

#[derive(Default)]
pub struct SizeCache {
    by_pool: Mutex<BTreeMap<String, StoreListing>>,
}

impl SizeCache {
    pub fn look_for(&self, file: &MediumFile) -> Result<FileLookup> {
        if !file.is_local() {
            let mut by_pool = self.by_pool.lock().unwrap_or_else(PoisonError::into_inner);
            let files = match by_pool.entry(file.pool.clone()).or_insert_with(|| list_store_of(file)) {
                StoreListing::Outage => return Ok(FileLookup::Unknown),
                StoreListing::Files(files) => files,
            };
            let Some(listed_size) = files.get(OsStr::new(&file.name)) else { return Ok(FileLookup::Missing) };
            if let Some(size) = listed_size {
                return Ok(FileLookup::Size(*size));
            }
        }
        Ok(file.size()?.map_or(FileLookup::Missing, FileLookup::Size))
    }

    /// Drops every listing. An outage is remembered, since it takes long to find.
    pub fn forget_files(&self) {
        let mut by_pool = self.by_pool.lock().unwrap_or_else(PoisonError::into_inner);
        by_pool.retain(|_, listing| matches!(listing, StoreListing::Outage));
    }

    /// Drops the listing of a pool that has been written to.
    pub fn forget(&self, pool: &str) {
        self.by_pool.lock().unwrap_or_else(PoisonError::into_inner).remove(pool);
    }
}

fn list_store_of(file: &MediumFile) -> StoreListing {
    match file.store.without_retries().list() {
        Ok(files) => StoreListing::Files(files.into_iter().map(|file| (file.name, file.size)).collect()),
        Err(_) => StoreListing::Outage,
    }
}
