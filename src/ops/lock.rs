//! Keeps two runs off one source. The kernel drops the lock with the process, so none is ever stale.

use std::fs::{File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::Workspace;
use crate::durable;
use crate::error::{Error, IoContext, Result};
use crate::model::{Monitor, now, words};

pub struct Lock {
    _file: File,
}

impl Workspace {
    fn lock_path(&self, what: &str, name: &str) -> PathBuf {
        self.config.state.join("locks").join(format!("{what}-{name}.lock"))
    }

    /// `doing` tells whoever has to wait what they are waiting for.
    pub(super) fn lock(&self, what: &str, name: &str, doing: &str, monitor: &dyn Monitor) -> Result<Lock> {
        let path = self.lock_path(what, name);
        durable::create_folder(durable::parent(&path))?;
        let file = durable::private_file().create(true).truncate(false).open(&path).or_cannot("open", &path)?;
        let busy =
            || format!("{what} `{name}` is busy with {}", std::fs::read_to_string(&path).unwrap_or_default().trim());
        let (started, mut told) = (Instant::now(), false);
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(cause)) => return Err(Error::io("lock", &path, &cause)),
                Err(TryLockError::WouldBlock) => monitor.check()?,
            }
            if started.elapsed() >= self.config.lock_timeout.to_std().unwrap_or_default() {
                return Err(Error::failed(busy()).hint("Run this again when that has ended, or raise lock_timeout."));
            }
            if started.elapsed() > Duration::from_millis(200) && !std::mem::replace(&mut told, true) {
                monitor.notice(&format!("{}; waiting up to {}", busy(), words::duration(self.config.lock_timeout)));
            }
            std::thread::sleep(Duration::from_millis(25));
        }
        let holder = format!("{doing} (process {}, since {})\n", std::process::id(), words::time(now()));
        // Only a courtesy, and the disk may be full.
        let _ = file.set_len(0).and_then(|()| file.write_all_at(holder.as_bytes(), 0));
        Ok(Lock { _file: file })
    }

    pub(super) fn is_locked(&self, what: &str, name: &str) -> bool {
        File::open(self.lock_path(what, name))
            .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }
}
