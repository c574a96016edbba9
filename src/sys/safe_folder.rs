//! A folder that names from media are written below. Paths are walked one open folder at a time and links are
//! never followed, so nothing can lead outside it, and no path is too long.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags, mkdirat, openat};
use rustix::io::Errno;

use crate::error::{IoContext, Result};

pub struct SafeFolder {
    root: OwnedFd,
}

impl SafeFolder {
    /// The folder itself may be a link: the operator named it.
    pub fn create(path: &Path) -> Result<Self> {
        std::fs::create_dir_all(path).or_cannot("create the folder", path)?;
        Self::open(path).or_cannot("open", path)
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { root: File::open(path)?.into() })
    }

    pub fn root(&self) -> &OwnedFd {
        &self.root
    }

    /// Opens a folder, making it and those above it as needed.
    pub fn folder(&self, parts: &[impl AsRef<OsStr>]) -> io::Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut folder = self.root.try_clone()?;
        for name in parts.iter().map(AsRef::as_ref) {
            if name == ".." || name.as_encoded_bytes().contains(&b'/') {
                return Err(Errno::INVAL.into());
            }
            match mkdirat(&folder, name, Mode::from_raw_mode(0o777)) {
                Ok(()) | Err(Errno::EXIST) => folder = openat(&folder, name, flags, Mode::empty())?,
                Err(cause) => return Err(cause.into()),
            }
        }
        Ok(folder)
    }
}
