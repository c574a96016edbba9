//! Keeps two runs off one source, medium, drive or changer. The kernel drops a lock with its process, so none is
//! ever stale.

use std::fs::{File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::durable;
use crate::error::{Error, IoContext, Result};
use crate::model::{Monitor, now, words};

pub struct Lock {
    _file: Option<File>,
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
        let create =
            || durable::private_file().create(true).truncate(false).open(&self.path).or_cannot("open", &self.path);
        let file = match durable::create_folder(durable::parent(&self.path)).and_then(|()| create()) {
            Ok(file) => file,
            // On a disk that is full or read-only no backup can run, and a restore still has to.
            Err(_) if durable::is_unwritable(&self.config.state) => return Ok(Some(Lock { _file: None })),
            Err(error) => return Err(error),
        };
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(cause)) => return Err(Error::io("lock", &self.path, &cause)),
        }
        let holder = format!("{doing} (process {}, since {})\n", std::process::id(), words::time(now()));
        // Only a courtesy, and the disk may be full.
        let _ = file.set_len(0).and_then(|()| file.write_all_at(holder.as_bytes(), 0));
        Ok(Some(Lock { _file: Some(file) }))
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
