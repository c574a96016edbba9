//! Cheap signs that a database's files have not been written to.

use std::fs::{File, Metadata};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use crate::engine::sqlite::wal::{Position, companion};

/// What a file's inode says. Every write changes it, unless it comes within one tick of the file system's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub inode: (u64, u64),
    size: u64,
    changed: (i64, i64),
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Self {
        let changed = (metadata.ctime(), metadata.ctime_nsec());
        Self { inode: (metadata.dev(), metadata.ino()), size: metadata.len(), changed }
    }

    /// For a WAL. SQLite sets its owner on each opening as root, so this goes by the time of the last write.
    pub fn of_contents(metadata: &Metadata) -> Self {
        Self { changed: (metadata.mtime(), metadata.mtime_nsec()), ..Self::of(metadata) }
    }

    pub fn at(path: &Path) -> Option<Self> {
        Some(Self::of(&path.metadata().ok()?))
    }

    /// Once a stamp has stood for this long, any write changes it.
    pub fn settling_time(&self) -> Duration {
        let (_, nanoseconds) = self.changed;
        if nanoseconds == 0 { Duration::from_millis(2100) } else { Duration::from_millis(20) }
    }
}

/// For a database whose frames are not read. Each commit changes it.
///
/// Taking it opens and closes the files, which drops this process's locks on them. So no snapshot may be open.
#[derive(Debug, PartialEq, Eq)]
pub struct Fingerprint {
    database: Option<Stamp>,
    /// It has a counter of the commits in the rollback-journal modes.
    header: [u8; 28],
    wal: Option<Stamp>,
    position: Option<Position>,
}

impl Fingerprint {
    pub fn take(path: &Path) -> Self {
        let mut header = [0; 28];
        if path.is_file()
            && let Ok(file) = File::open(path)
        {
            // A header that cannot be read stays zero, and the scan says what is wrong.
            let _ = file.read_exact_at(&mut header, 0);
        }
        // Any reader creates an empty WAL, which is as good as none.
        let wal = companion(path, "-wal").metadata().ok().filter(|wal| wal.len() > 0);
        let index = File::open(companion(path, "-shm")).ok();
        Self {
            database: Stamp::at(path),
            header,
            wal: wal.as_ref().map(Stamp::of_contents),
            position: index.and_then(|index| Position::read(&index)).filter(|position| position.frames > 0),
        }
    }

    pub fn is_in_wal_mode(&self) -> bool {
        self.header[18] == 2
    }
}
