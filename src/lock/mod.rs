//! Keeps two runs off one source, medium, drive or changer. The kernel drops a lock with its process, so none is
//! ever stale.
//!
//! The number of media and staging folders has no bound, so their lock files are removed on release. A run that opened
//! such a file just before its removal gets a lock on a file with no name, notices that, and starts again.

mod following;

use std::fs::{File, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tracing::{debug, debug_span};

pub use following::{FollowLocks, Latch};

use crate::config::Config;
use crate::error::{Error, IoContext, Result};
use crate::model::{Monitor, now, words};
use crate::sys::durable;

/// The kinds of resource whose lock files are removed on release.
const TRANSIENT: [&str; 2] = ["medium", "staging folder"];

pub struct Lock {
    /// None on a disk where no file can be made.
    file: Option<File>,
    path: PathBuf,
}

impl Lock {
    /// Whether the locked file is still the one that other runs lock. Replacing the state folder makes this false.
    pub fn is_current(&self) -> bool {
        self.file.as_ref().is_none_or(|file| is_at(file, &self.path))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.file.is_some() && is_transient(&self.path) && self.is_current() {
            // If this fails, the next sweep removes the file.
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    match (file.metadata(), path.metadata()) {
        (Ok(opened), Ok(named)) => (opened.dev(), opened.ino()) == (named.dev(), named.ino()),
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
        // Releasing the lock removes its file.
        let resource = Resource { config, title: String::new(), path };
        drop(resource.try_lock("a sweep")?);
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

    /// Returns None if another run holds the lock. `doing` tells waiting runs what they are waiting for.
    pub fn try_lock(&self, doing: &str) -> Result<Option<Lock>> {
        let file = loop {
            let file = match self.open() {
                Ok(file) => file,
                // On a disk that is full or read-only no backup can run, and a restore still has to.
                Err(_) if durable::is_unwritable(&self.config.state) => {
                    debug!(path = %self.path.display(), "going on without the lock: the state folder is not writable");
                    return Ok(Some(Lock { file: None, path: self.path.clone() }));
                }
                Err(error) => return Err(error),
            };
            match file.try_lock() {
                Ok(()) if !is_transient(&self.path) || is_at(&file, &self.path) => break file,
                // The last holder has removed the file since we opened it.
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(cause)) => return Err(Error::io("lock", &self.path, cause)),
            }
        };
        let holder = format!("{doing} (process {}, since {})\n", std::process::id(), words::time(now()));
        // The note is only for waiting runs to show, and the disk may be full, so errors are ignored.
        if file.set_len(0).is_ok() {
            let _ = file.write_all_at(holder.as_bytes(), 0);
        }
        debug!(path = %self.path.display(), "took the lock");
        Ok(Some(Lock { file: Some(file), path: self.path.clone() }))
    }

    fn open(&self) -> Result<File> {
        durable::create_folder(durable::parent(&self.path))?;
        durable::open_or_create(&self.path).or_cannot("open", &self.path)
    }

    /// Waits for the lock, for at most the config's `lock_timeout`.
    pub fn lock(&self, doing: &str, monitor: &dyn Monitor) -> Result<Lock> {
        let timeout = self.config.lock_timeout;
        let started = Instant::now();
        let mut has_notified = false;
        let mut wait_span = None;
        loop {
            if let Some(lock) = self.try_lock(doing)? {
                return Ok(lock);
            }
            if wait_span.is_none() {
                wait_span = Some(debug_span!("wait for lock", path = %self.path.display()).entered());
                debug!("another run holds the lock");
            }
            monitor.check()?;
            if started.elapsed() >= timeout.to_std().unwrap_or_default() {
                let hint = "Run this again when that has ended, or raise lock_timeout.";
                return Err(Error::failed(self.busy_message()).hint(hint));
            }
            if started.elapsed() > Duration::from_millis(200) && !has_notified {
                has_notified = true;
                monitor.notice(&format!("{}; waiting up to {}", self.busy_message(), words::duration(timeout)));
            }
            std::thread::sleep(Duration::from_millis(25));
        }
    }

    fn busy_message(&self) -> String {
        let holder = std::fs::read_to_string(&self.path).unwrap_or_default();
        format!("{} is busy with {}", self.title, holder.trim())
    }

    pub fn is_locked(&self) -> bool {
        File::open(&self.path).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }
}
