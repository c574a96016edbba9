//! The one trait for every kind of pool that keeps each medium as a file with a name.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use crate::error::Result;
use crate::media::device::Device;

/// The names that are passed in may have come from a medium, so no store takes one for a path.
pub trait FileStore: Send + Sync {
    fn properties(&self) -> StoreProperties;

    /// Set if its files are in a folder of this machine. Such a store is quick to ask, so it is looked at often. Its
    /// disk may not be mounted, so a file that is not there may yet exist.
    fn local_folder(&self) -> Option<&Path>;

    /// The same store for work that can as well be done after an outage.
    fn without_retries(&self) -> Arc<dyn FileStore>;

    /// Fails if the store cannot be reached.
    fn check(&self) -> Result<()>;

    /// The path or the url of a file, for people.
    fn title_of(&self, name: &str) -> String;

    /// Its `.bkf` files, in order of their names.
    fn list(&self) -> Result<Vec<ListedFile>>;

    /// None if there is no such file.
    fn size_of(&self, name: &str) -> Result<Option<u64>>;

    /// Whether anything has that name, be it a draft or a link that leads nowhere.
    fn is_taken(&self, name: &str) -> Result<bool>;

    fn open(&self, name: &str) -> Result<Box<dyn Device>>;

    /// The file must not appear under this name before its device is finished.
    fn create(&self, name: &str) -> Result<Box<dyn Device>>;

    fn open_to_append(&self, name: &str) -> Result<Box<dyn Device>>;

    /// The name that a file has until it is finished. None if it has no name until then.
    fn draft_name(&self, name: &str) -> Option<String>;

    /// Frees what an unfinished file with no name has left. It touches no medium.
    fn abort_upload(&self, name: &str) -> Result<()>;

    fn delete(&self, name: &str) -> Result<()>;
}

#[derive(Clone, Copy)]
pub struct StoreProperties {
    /// Whether other installations write to it too, with no lock in common.
    pub is_shared: bool,
    /// Whether a file never changes once it has its name.
    pub is_immutable: bool,
}

pub struct ListedFile {
    pub name: OsString,
    /// None if that would take a request of its own.
    pub size: Option<u64>,
}

/// The name of the file of a medium. Its label may have come from another medium.
pub fn file_name(label: &str) -> String {
    format!("{}.bkf", label.replace(['/', '\0'], "_"))
}
