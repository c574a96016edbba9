//! Keeps two runs off one source, medium, drive or changer. The kernel drops a lock with its process, so none is
//! ever stale.
//!
//! There is no end of media and staging folders, so their files are removed on release. Whoever has opened such a file
//! before that then gets a lock on a file with no name, notices it, and starts again.

use std::fs::{File, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::error::{Error, IoContext, Result};
use crate::model::{Monitor, now, words};
use crate::sys::durable;

/// The kinds of resource whose lock files do not stay.
const TRANSIENT: [&str; 2] = ["medium", "staging folder"];

pub struct Lock {
    /// None on a disk where no file can be made.
    file: Option<File>,
    path: PathBuf,
}

impl Lock {
    /// Whether its file is still the one that others lock. It is not once the state folder has been replaced.
    pub fn is_current(&self) -> bool {
        self.file.as_ref().is_none_or(|file| is_at(file, &self.path))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.file.is_some() && is_transient(&self.path) && self.is_current() {
            // If it stays, the next sweep takes it.
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    match (file.metadata(), path.metadata()) {
        (Ok(own), Ok(named)) => (own.dev(), own.ino()) == (named.dev(), named.ino()),
        _ => false,
    }
}

fn is_transient(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    TRANSIENT.iter().any(|kind| name.starts_with(kind))
}

/// Removes the files of transient locks that killed runs, or earlier versions, have left.
pub fn sweep(config: &Config) -> Result<()> {
    for path in durable::list(&config.state.join("locks"))?.into_iter().filter(|path| is_transient(path)) {
        drop(Resource { config, title: String::new(), path }.try_lock("a sweep")?);
    }
    Ok(())
}

/// Something that one run at a time may use.
pub struct Resource<'a> {
    config: &'a Config,
    title: String,
    path: PathBuf,
}

impl<'a> Resource<'a> {
    pub fn new(config: &'a Config, kind: &str, name: &str) -> Self {
        let path = config.state.join("locks").join(format!("{kind}-{}.lock", name.replace('/', "_")));
        Self { config, title: format!("{kind} `{name}`"), path }
    }

    /// `doing` tells whoever has to wait what they are waiting for.
    pub fn try_lock(&self, doing: &str) -> Result<Option<Lock>> {
        let file = loop {
            let file = match self.open() {
                Ok(file) => file,
                // On a disk that is full or read-only no backup can run, and a restore still has to.
                Err(_) if durable::is_unwritable(&self.config.state) => {
                    return Ok(Some(Lock { file: None, path: self.path.clone() }));
                }
                Err(error) => return Err(error),
            };
            match file.try_lock() {
                Ok(()) if !is_transient(&self.path) || is_at(&file, &self.path) => break file,
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(cause)) => return Err(Error::io("lock", &self.path, cause)),
            }
        };
        let holder = format!("{doing} (process {}, since {})\n", std::process::id(), words::time(now()));
        // Only a courtesy, and the disk may be full.
        let _ = file.set_len(0).and_then(|()| file.write_all_at(holder.as_bytes(), 0));
        Ok(Some(Lock { file: Some(file), path: self.path.clone() }))
    }

    fn open(&self) -> Result<File> {
        durable::create_folder(durable::parent(&self.path))?;
        durable::open_or_create(&self.path).or_cannot("open", &self.path)
    }

    pub fn lock(&self, doing: &str, monitor: &dyn Monitor) -> Result<Lock> {
        let patience = self.config.lock_timeout;
        let busy = || {
            format!("{} is busy with {}", self.title, std::fs::read_to_string(&self.path).unwrap_or_default().trim())
        };
        let (started, mut told) = (Instant::now(), false);
        loop {
            if let Some(lock) = self.try_lock(doing)? {
                return Ok(lock);
            }
            monitor.check()?;
            if started.elapsed() >= patience.to_std().unwrap_or_default() {
                return Err(Error::failed(busy()).hint("Run this again when that has ended, or raise lock_timeout."));
            }
            if started.elapsed() > Duration::from_millis(200) && !std::mem::replace(&mut told, true) {
                monitor.notice(&format!("{}; waiting up to {}", busy(), words::duration(patience)));
            }
            std::thread::sleep(Duration::from_millis(25));
        }
    }

    pub fn is_locked(&self) -> bool {
        File::open(&self.path).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }
}
