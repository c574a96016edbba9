//! One folder of the content store. Its files are reached through a descriptor, so it does not matter what somebody
//! else does to the path that leads there.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, CWD, Mode, OFlags};
use rustix::process::geteuid;

use crate::engine::files::inode;
use crate::error::{IoContext, Result};
use crate::model::Digest;

pub struct StoreFolder {
    pub path: PathBuf,
    /// None while there is no such folder.
    handle: Option<OwnedFd>,
}

impl StoreFolder {
    pub fn open(path: PathBuf) -> Self {
        Self { handle: inode::open(CWD, path.as_os_str(), OFlags::DIRECTORY).ok(), path }
    }

    pub fn exists(&self) -> bool {
        self.handle.is_some()
    }

    /// Whether nobody else can have put files into it.
    pub fn is_private(&self) -> bool {
        let stat = self.handle().and_then(|handle| inode::stat(handle, ""));
        stat.is_ok_and(|stat| stat.stx_uid == geteuid().as_raw() && stat.stx_mode & 0o022 == 0)
    }

    fn handle(&self) -> io::Result<&OwnedFd> {
        self.handle.as_ref().ok_or(io::ErrorKind::NotFound.into())
    }

    /// The digests that its files are named by.
    pub fn list(&self) -> Result<Vec<Digest>> {
        let Some(handle) = &self.handle else { return Ok(Vec::new()) };
        let names = inode::names_in(handle).or_cannot("list", &self.path)?;
        Ok(names.into_iter().filter_map(|name| Digest::try_from(name.into_string().ok()?).ok()).collect())
    }

    pub fn open_file(&self, digest: Digest) -> io::Result<File> {
        self.open_with(digest, OFlags::empty())
    }

    pub fn create_file(&self, digest: Digest) -> Result<File> {
        self.open_with(digest, OFlags::CREATE | OFlags::TRUNC).or_cannot("create a file in", &self.path)
    }

    fn open_with(&self, digest: Digest, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(self.handle()?, digest.to_string(), flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// Renames a file to a name that is free.
    pub fn move_out(&self, digest: Digest, to: &OwnedFd, name: &OsStr) -> io::Result<()> {
        inode::rename_to_free_name(self.handle()?, digest.to_string().as_ref(), to, name)
    }

    pub fn remove_file(&self, digest: Digest) {
        if let Some(handle) = &self.handle {
            // Whatever stays goes with the folder.
            let _ = fs::unlinkat(handle, digest.to_string(), AtFlags::empty());
        }
    }
}
