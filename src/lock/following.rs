//! The locks between a source's follower and the other commands.
//!
//! A follower never holds the source's lock for long, since a backup may hold that for hours. It takes these locks many
//! times a second, so they have no note of their holder: an idle follower writes nothing.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::error::{Error, IoContext, Result};
use crate::model::{Monitor, Silent};
use crate::sys::durable;

/// Held by the follower for as long as it runs.
const FOLLOWER: &str = "follower.lock";
/// Held by the follower while it has the source's files open.
const ATTACHED: &str = "attached.lock";
/// Held by a restore in place, which the follower makes way for.
const PAUSE: &str = "pause.lock";
/// Held by whoever may close the next generation.
const HEAD: &str = "head.lock";
/// Shared by all who rely on the followed logs and sets that they have seen. Nothing is removed while it is.
const READERS: &str = "readers.lock";

/// A lock that is released when it is dropped.
pub struct Latch {
    file: File,
}

#[derive(Clone)]
pub struct FollowLocks {
    source: String,
    folder: PathBuf,
}

#[derive(Clone, Copy)]
enum Access {
    Shared,
    Exclusive,
}

impl FollowLocks {
    pub fn new(state: &Path, source: &str) -> Self {
        Self { source: source.to_owned(), folder: state.join("followed").join(source) }
    }

    /// The folder of the source's followed logs.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether the source has ever been followed. Until then there are no locks to take.
    pub fn exist(&self) -> bool {
        self.folder.join(READERS).exists()
    }

    /// The caller holds the source's lock, so that no run which has seen no locks is still going on.
    pub fn create(&self) -> Result<()> {
        durable::create_folder(&self.folder)?;
        for name in [FOLLOWER, ATTACHED, PAUSE, HEAD, READERS] {
            let path = self.folder.join(name);
            durable::open_or_create(&path).or_cannot("create", &path)?;
        }
        Ok(())
    }

    fn try_take(&self, name: &str, access: Access) -> Result<Option<Latch>> {
        let path = self.folder.join(name);
        let file = match File::open(&path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound && self.exist() => durable::open_or_create(&path),
            opened => opened,
        };
        let file = file.or_cannot("open", &path)?;
        let outcome = match access {
            Access::Shared => file.try_lock_shared(),
            Access::Exclusive => file.try_lock(),
        };
        match outcome {
            Ok(()) => Ok(Some(Latch { file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", &path, cause)),
        }
    }

    fn wait_for(&self, name: &str, access: Access, limit: Duration, monitor: &dyn Monitor) -> Result<Option<Latch>> {
        let started = Instant::now();
        loop {
            let latch = self.try_take(name, access)?;
            if latch.is_some() || started.elapsed() >= limit {
                return Ok(latch);
            }
            monitor.check()?;
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn is_taken(&self, name: &str) -> bool {
        matches!(self.try_take(name, Access::Shared), Ok(None))
    }

    fn no_answer(&self) -> Error {
        Error::failed(format!("the follower of `{}` is busy, or hangs", self.source))
            .hint("Run this again. If it keeps happening, restart `lastset follow` or the daemon.")
    }

    /// None if another follower runs. It waits a little, since a command may just be looking at the lock.
    pub fn become_follower(&self, monitor: &dyn Monitor) -> Result<Option<Latch>> {
        self.wait_for(FOLLOWER, Access::Exclusive, Duration::from_secs(1), monitor)
    }

    /// False once the state folder has been replaced, since the latch is then on a file that nobody else sees.
    pub fn is_follower(&self, latch: &Latch) -> bool {
        super::is_at(&latch.file, &self.folder.join(FOLLOWER))
    }

    pub fn has_follower(&self) -> bool {
        self.is_taken(FOLLOWER)
    }

    /// None while a restore has the follower pause.
    pub fn try_attach(&self) -> Result<Option<Latch>> {
        // The restore takes its locks in the other order, so one of the two always sees the other.
        let attached = self.try_take(ATTACHED, Access::Exclusive)?;
        Ok(attached.filter(|_| !self.is_paused()))
    }

    pub fn is_attached(&self) -> bool {
        self.is_taken(ATTACHED)
    }

    pub fn is_paused(&self) -> bool {
        self.is_taken(PAUSE)
    }

    /// Has the follower close its last generation and let go of the source, until the result is dropped.
    pub fn pause(&self, limit: Duration, monitor: &dyn Monitor) -> Result<Option<Latch>> {
        if !self.exist() {
            return Ok(None);
        }
        let pause = self.wait_for(PAUSE, Access::Exclusive, limit, monitor)?.ok_or_else(|| self.no_answer())?;
        self.wait_for(ATTACHED, Access::Shared, limit, monitor)?.ok_or_else(|| self.no_answer())?;
        Ok(Some(pause))
    }

    pub fn try_head(&self) -> Result<Option<Latch>> {
        self.try_take(HEAD, Access::Exclusive)
    }

    pub fn head(&self, limit: Duration, monitor: &dyn Monitor) -> Result<Latch> {
        self.wait_for(HEAD, Access::Exclusive, limit, monitor)?.ok_or_else(|| self.no_answer())
    }

    /// Keeps the followed logs and sets from being removed. A reader goes on without that rather than fail, since at
    /// worst it then misses a file whose contents are in another.
    pub fn pin(&self) -> Option<Latch> {
        self.wait_for(READERS, Access::Shared, Duration::from_secs(5), &Silent).ok().flatten()
    }

    /// None while anybody has a pin. Readers wait for the result, so it is held only briefly.
    pub fn try_exclude_readers(&self) -> Result<Option<Latch>> {
        self.try_take(READERS, Access::Exclusive)
    }
}
