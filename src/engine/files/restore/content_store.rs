//! The contents of a tree's files in staging, each under its digest. So it does not matter which set a content came
//! from, and what has arrived needs no other record.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use crate::engine::files::entry::Shape;
use crate::error::{IoContext, Result};
use crate::model::Digest;
use crate::sys::durable::{self, Draft};

pub struct ContentStore {
    folder: PathBuf,
    /// The contents that this run has verified.
    sound: HashSet<Digest>,
    /// The contents that an earlier run has left, which a crash may have cut short.
    leftovers: HashSet<Digest>,
}

/// Content on its way in. Dropping it removes it.
pub struct Arrival {
    digest: Digest,
    draft: Draft,
    file: File,
    hasher: blake3::Hasher,
    size: u64,
    /// The offset and length of each extent that is still to be filled. The next one is last.
    extents: Vec<(u64, u64)>,
}

/// Whether the bytes of `file` that `shape` names have this digest.
pub fn has_digest(mut file: &File, shape: &Shape, digest: Digest) -> bool {
    let mut hasher = shape.hasher();
    for (offset, length) in shape.extents() {
        if file.seek(SeekFrom::Start(offset)).is_err() || hasher.update_reader(file.take(length)).is_err() {
            return false;
        }
    }
    file.metadata().is_ok_and(|file| file.len() == shape.size) && digest == hasher.finalize().into()
}

/// Copies only the extents of `shape`, so that holes stay holes.
pub fn copy(mut from: &File, mut to: &File, shape: &Shape) -> io::Result<()> {
    for (offset, length) in shape.extents() {
        from.seek(SeekFrom::Start(offset))?;
        to.seek(SeekFrom::Start(offset))?;
        io::copy(&mut from.take(length), &mut to)?;
    }
    to.set_len(shape.size)
}

impl ContentStore {
    pub fn open(folder: PathBuf) -> Result<Self> {
        let digest = |path: PathBuf| Digest::try_from(path.file_name()?.to_str()?.to_owned()).ok();
        let leftovers = durable::list(&folder)?.into_iter().filter_map(digest).collect();
        Ok(Self { folder, sound: HashSet::new(), leftovers })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn path(&self, digest: Digest) -> PathBuf {
        self.folder.join(digest.to_string())
    }

    pub fn is_empty(&self) -> bool {
        self.sound.is_empty() && self.leftovers.is_empty()
    }

    pub fn has(&self, digest: Digest) -> bool {
        self.sound.contains(&digest)
    }

    pub fn has_leftovers(&self) -> bool {
        !self.leftovers.is_empty()
    }

    /// Takes over this content from an earlier run, if that is there and whole.
    pub fn adopt(&mut self, digest: Digest, shape: &Shape) -> Result<()> {
        if !self.leftovers.remove(&digest) {
            return Ok(());
        }
        let path = self.path(digest);
        let file = durable::private_file().open(&path);
        if file.is_ok_and(|file| has_digest(&file, shape, digest)) {
            self.sound.insert(digest);
            return Ok(());
        }
        durable::remove(&path)
    }

    pub fn begin(&self, digest: Digest, shape: &Shape) -> Result<Arrival> {
        let (draft, file) = Draft::create(self.path(digest))?;
        let extents = shape.extents().into_iter().rev().collect();
        Ok(Arrival { digest, draft, file, hasher: shape.hasher(), size: shape.size, extents })
    }

    /// Keeps the content only if it has the digest that its listing gives.
    pub fn end(&mut self, mut arrival: Arrival) -> Result<()> {
        if arrival.digest == arrival.hasher.finalize().into() {
            if arrival.file.metadata().is_ok_and(|file| file.len() != arrival.size) {
                arrival.file.set_len(arrival.size).or_cannot("write", arrival.draft.path())?;
            }
            arrival.draft.keep();
            self.sound.insert(arrival.digest);
        }
        Ok(())
    }
}

impl Arrival {
    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.hasher.update(bytes);
        while !bytes.is_empty()
            && let Some((offset, length)) = self.extents.pop()
        {
            let (piece, rest) = bytes.split_at(length.min(bytes.len() as u64) as usize);
            durable::write_behind(&self.file, piece, offset).or_cannot("write", self.draft.path())?;
            let written = piece.len() as u64;
            if written < length {
                self.extents.push((offset.saturating_add(written), length - written));
            }
            bytes = rest;
        }
        Ok(())
    }
}
