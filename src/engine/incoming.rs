//! Brings a restored file to the file system of its destination, so that only a rename is left to do.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tracing::debug;

use crate::error::{IoContext, Result};
use crate::sys::durable::{self, Draft, with_suffix};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Owner {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    pub fn of(file: &fs::Metadata) -> Self {
        Self { mode: file.mode(), uid: file.uid(), gid: file.gid() }
    }
}

pub struct Incoming {
    ready: PathBuf,
    /// The copy that had to be made, which is removed again if it is never put in place.
    _copy: Option<Draft>,
}

impl Incoming {
    /// Takes the staged file itself if it can be renamed to `destination`, and otherwise copies it. If a file with
    /// contents is at `destination`, its owner and mode are used instead of `owner`.
    pub fn bring(staged: &Path, destination: &Path, owner: Owner) -> Result<Self> {
        Self::new(staged, destination, owner, durable::can_rename(staged, durable::parent(destination)))
    }

    /// Leaves `original` where it is.
    pub fn copy(original: &Path, destination: &Path, owner: Owner) -> Result<Self> {
        Self::new(original, destination, owner, false)
    }

    fn new(original: &Path, destination: &Path, owner: Owner, is_moved: bool) -> Result<Self> {
        let folder = durable::parent(destination);
        let old = fs::metadata(destination).ok().filter(|old| old.len() > 0);
        let Owner { mode, uid, gid } = old.as_ref().map_or(owner, Owner::of);
        // Only root may give a file away; anybody else keeps it.
        let give_away = |path: &Path| drop(std::os::unix::fs::chown(path, Some(uid), Some(gid)));
        if !folder.exists() {
            durable::create_folder_with_mode(folder, 0o777)?;
            // The engine has to make files of its own there.
            give_away(folder);
        }
        let copy = if is_moved { None } else { Some(copy_beside(original, destination)?) };
        let ready = copy.as_ref().map_or(original, Draft::path).to_owned();
        give_away(&ready);
        // Some file systems have no modes, which is no reason to withhold the data.
        let _ = fs::set_permissions(&ready, fs::Permissions::from_mode(mode & 0o777));
        Ok(Self { ready, _copy: copy })
    }

    pub fn put(&self, destination: &Path) -> Result<()> {
        durable::rename(&self.ready, destination)?;
        debug!(path = %destination.display(), "put the restored file in place");
        Ok(())
    }
}

fn copy_beside(original: &Path, destination: &Path) -> Result<Draft> {
    let (draft, mut copy) = Draft::create(with_suffix(destination, ".lastset-incoming"))?;
    let mut original = File::open(original).or_cannot("open", original)?;
    std::io::copy(&mut original, &mut copy).or_cannot("write", draft.path())?;
    copy.sync_all().or_cannot("write", draft.path())?;
    Ok(draft)
}
