//! The one trait for every kind of pool that keeps each medium as a file with a name.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use crate::error::Result;
use crate::media::device::Device;

/// The names that are passed in may have come from a medium, so no store takes one for a path.
pub trait FileStore: Send + Sync {
    fn properties(&self) -> StoreProperties;

    /// Set if the files are in a folder of this machine. Such a store answers quickly, so it is asked often. Its disk
    /// may not be mounted, so a file that is not there may still exist.
    fn local_folder(&self) -> Option<&Path>;

    fn is_local(&self) -> bool {
        self.local_folder().is_some()
    }

    /// The same store with no retries, for work that can just as well be done after an outage.
    fn without_retries(&self) -> Arc<dyn FileStore>;

    /// Fails if the store cannot be reached.
    fn check(&self) -> Result<()>;

    /// Like [`Self::check`], but without using the network. A remote store shows its trouble when it is used, and a
    /// check would only double the wait.
    fn check_locally(&self) -> Result<()> {
        if self.is_local() { self.check() } else { Ok(()) }
    }

    /// The path or the url of a file, for people.
    fn title_of(&self, name: &str) -> String;

    /// Lists the `.bkf` files, in the order of their names.
    fn list(&self) -> Result<Vec<ListedFile>>;

    /// Returns `None` if there is no such file.
    fn size_of(&self, name: &str) -> Result<Option<u64>>;

    /// Whether anything has that name, even a draft or a dangling link.
    fn is_taken(&self, name: &str) -> Result<bool>;

    fn open(&self, name: &str) -> Result<Box<dyn Device>>;

    /// The file must not appear under this name before its device is finished.
    fn create(&self, name: &str) -> Result<Box<dyn Device>>;

    fn open_to_append(&self, name: &str) -> Result<Box<dyn Device>>;

    /// The name that a file has until it is finished. None if it has no name until then.
    fn draft_name(&self, name: &str) -> Option<String>;

    /// Frees the parts of an unfinished file that has no name. This touches no medium.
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
    /// None if finding the size would take a separate request.
    pub size: Option<u64>,
}

/// The file name for a medium. The label is not trusted, since it may have been read from another medium.
pub fn file_name(label: &str) -> String {
    format!("{}.bkf", label.replace(['/', '\0'], "_"))
}
