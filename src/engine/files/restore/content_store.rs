//! The contents of a tree's files on their way to the destination, each under its digest. So it does not matter which
//! set a content came from, and what has arrived needs no other record.
//!
//! The store has a folder in staging, and one on each other file system that files are restored to. A content waits in
//! the folder from which it can be renamed into place. It counts only once all of it has passed its digests.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::needs::{Need, NeededChunk, Needs, Wanted};
use super::store_folder::StoreFolder;
use super::stored_bytes::{self, has_digest, read_chunk};
use crate::engine::files::content::{FileChunk, Shape, ShortDigest};
use crate::error::{IoContext, Result};
use crate::model::{Digest, Monitor};
use crate::sys::durable;

/// The position of the folder in staging among the folders of the store.
pub const IN_STAGING: u8 = 0;

/// A content of which some chunks have arrived.
struct Assembly {
    folder: u8,
    /// Where each of them begins.
    arrived: HashSet<u64>,
}

#[derive(Default)]
struct Arrived {
    /// The contents and the loose chunks that this run has verified, each with its folder.
    sound: HashMap<ShortDigest, u8>,
    assemblies: HashMap<Digest, Assembly>,
}

impl Arrived {
    fn is_assembled(&self, content: Digest, chunk: &NeededChunk) -> bool {
        self.sound.contains_key(&content.into())
            || self.assemblies.get(&content).is_some_and(|assembly| assembly.arrived.contains(&chunk.at))
    }
}

pub struct ContentStore {
    folders: Vec<StoreFolder>,
    /// Several threads write to the store at once.
    arrived: Mutex<Arrived>,
    /// What an earlier run has left, which a crash may have cut short.
    leftovers: HashMap<ShortDigest, u8>,
}

/// A large content that comes in one piece.
pub struct Arrival {
    need: Need,
    shape: Shape,
    file: File,
    folder_path: PathBuf,
    hasher: blake3::Hasher,
    position: u64,
}

impl ContentStore {
    /// Takes up what an earlier run has left in staging, and in the `other_folders` that it has made.
    pub fn open(in_staging: PathBuf, other_folders: &[PathBuf]) -> Result<Self> {
        let others = other_folders.iter().cloned().map(StoreFolder::open).filter(StoreFolder::is_private);
        let folders: Vec<StoreFolder> =
            std::iter::once(StoreFolder::open(in_staging)).chain(others.take(u8::MAX.into())).collect();
        let mut leftovers = HashMap::new();
        for (position, folder) in (0..=u8::MAX).zip(&folders) {
            leftovers.extend(folder.list()?.into_iter().map(|digest| (ShortDigest::from(digest), position)));
        }
        Ok(Self { folders, arrived: Mutex::default(), leftovers })
    }

    /// Adds a folder that is still to be created, and returns its position. If there are too many, staging has to do.
    pub(super) fn plan_folder(&mut self, path: PathBuf) -> u8 {
        let Ok(position) = u8::try_from(self.folders.len()) else { return IN_STAGING };
        self.folders.push(StoreFolder::open(path));
        position
    }

    pub fn create_folders(&mut self) -> Result<()> {
        for (position, folder) in (0..=u8::MAX).zip(&mut self.folders).filter(|(_, folder)| !folder.exists()) {
            let path = &folder.path;
            if position == IN_STAGING {
                durable::create_folder(path)?;
            } else {
                DirBuilder::new().mode(0o700).create(path).or_cannot("create the folder", path)?;
            }
            *folder = StoreFolder::open(path.clone());
        }
        Ok(())
    }

    /// The paths of the folders, in the order of their positions.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        self.folders.iter().map(|folder| folder.path.as_path())
    }

    fn folder(&self, position: u8) -> &StoreFolder {
        &self.folders[usize::from(position)]
    }

    fn arrived(&self) -> MutexGuard<'_, Arrived> {
        self.arrived.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_empty(&self) -> bool {
        let arrived = self.arrived();
        arrived.sound.is_empty() && arrived.assemblies.is_empty() && self.leftovers.is_empty()
    }

    /// The folder that has a verified content or loose chunk.
    fn folder_of(&self, digest: Digest) -> Option<&StoreFolder> {
        self.arrived().sound.get(&digest.into()).map(|position| self.folder(*position))
    }

    pub fn has(&self, digest: Digest) -> bool {
        self.folder_of(digest).is_some()
    }

    pub fn has_chunk(&self, content: Digest, chunk: &NeededChunk) -> bool {
        self.has(chunk.digest) || self.arrived().is_assembled(content, chunk)
    }

    pub fn has_received(&self, needs: &Needs, wanted: &Wanted) -> bool {
        let content = needs.get(wanted.content).digest;
        match wanted.chunk(needs) {
            Some(chunk) => self.has_chunk(content, chunk),
            None => self.has(content),
        }
    }

    /// Takes over what an earlier run has left of the needed contents, as far as it is sound.
    pub fn adopt(&mut self, needs: &Needs, monitor: &dyn Monitor) -> Result<()> {
        for need in &needs.contents {
            if self.leftovers.is_empty() {
                // The table may have been a large one.
                self.leftovers.shrink_to_fit();
                break;
            }
            monitor.check()?;
            self.adopt_content(needs, need)?;
            for chunk in needs.chunks_of(need) {
                if let Some(folder) = self.leftovers.remove(&chunk.digest.into())
                    && read_loose_chunk(self.folder(folder), chunk).is_some()
                {
                    self.arrived().sound.insert(chunk.digest.into(), folder);
                }
            }
        }
        Ok(())
    }

    fn adopt_content(&mut self, needs: &Needs, need: &Need) -> Result<()> {
        let Some(folder) = self.leftovers.remove(&need.digest.into()) else { return Ok(()) };
        let shape = needs.shape_of(need);
        let chunks = needs.chunks_of(need);
        match self.folder(folder).open_file(need.digest) {
            Ok(file) if !chunks.is_empty() => {
                for chunk in chunks.iter().filter(|chunk| read_chunk(&file, &shape, chunk.at, chunk).is_some()) {
                    self.note_chunk(needs, need, folder, chunk, &file)?;
                }
            }
            Ok(file) if has_digest(&file, &shape, need.digest) => self.complete(need.digest, folder, &file, &shape)?,
            _ => self.folder(folder).remove_file(need.digest),
        }
        Ok(())
    }

    /// Copies the loose chunks into the contents that they belong to.
    pub fn assemble(&self, needs: &Needs, monitor: &dyn Monitor) -> Result<()> {
        for need in needs.contents.iter().filter(|need| need.uses > 0) {
            for chunk in needs.chunks_of(need) {
                if let Some(bytes) = self.folder_of(chunk.digest).and_then(|folder| read_loose_chunk(folder, chunk)) {
                    monitor.check()?;
                    self.put_chunk(needs, need, chunk, &bytes)?;
                }
            }
        }
        Ok(())
    }

    /// Like the other methods that take bytes, this ignores them unless they have the digest that their listing gives.
    pub(super) fn put_whole(&self, needs: &Needs, need: &Need, bytes: &[u8]) -> Result<()> {
        let shape = needs.shape_of(need);
        if self.has(need.digest) || need.digest != shape.hasher().update(bytes).finalize().into() {
            return Ok(());
        }
        let folder = self.folder(need.folder);
        let file = folder.create_file(need.digest)?;
        stored_bytes::write(&file, &shape, 0, bytes).or_cannot("write to", &folder.path)?;
        self.complete(need.digest, need.folder, &file, &shape)
    }

    pub(super) fn put_chunk(&self, needs: &Needs, need: &Need, chunk: &NeededChunk, bytes: &[u8]) -> Result<()> {
        if FileChunk::digest_of(bytes) != chunk.digest {
            return Ok(());
        }
        let Some((position, file)) = self.open_assembly(need, chunk)? else { return Ok(()) };
        stored_bytes::write(&file, &needs.shape_of(need), chunk.at, bytes)
            .or_cannot("write to", &self.folder(position).path)?;
        self.note_chunk(needs, need, position, chunk, &file)
    }

    /// The folder and the file that a chunk belongs in. None if it is there already. The lock is held throughout, so
    /// that only one thread creates the file.
    fn open_assembly(&self, need: &Need, chunk: &NeededChunk) -> Result<Option<(u8, File)>> {
        let mut arrived = self.arrived();
        if arrived.is_assembled(need.digest, chunk) {
            return Ok(None);
        }
        if let Some(assembly) = arrived.assemblies.get(&need.digest) {
            let folder = self.folder(assembly.folder);
            return Ok(Some((
                assembly.folder,
                folder.open_file(need.digest).or_cannot("open a file in", &folder.path)?,
            )));
        }
        let file = self.folder(need.folder).create_file(need.digest)?;
        arrived.assemblies.insert(need.digest, Assembly { folder: need.folder, arrived: HashSet::new() });
        Ok(Some((need.folder, file)))
    }

    pub(super) fn put_loose_chunk(&self, chunk: &NeededChunk, bytes: &[u8]) -> Result<()> {
        if self.has(chunk.digest) || FileChunk::digest_of(bytes) != chunk.digest {
            return Ok(());
        }
        let folder = self.folder(IN_STAGING);
        folder.create_file(chunk.digest)?.write_all_at(bytes, 0).or_cannot("write to", &folder.path)?;
        self.arrived().sound.insert(chunk.digest.into(), IN_STAGING);
        Ok(())
    }

    /// Notes that `file` has a chunk, and completes its content if that was the last.
    fn note_chunk(&self, needs: &Needs, need: &Need, folder: u8, chunk: &NeededChunk, file: &File) -> Result<()> {
        let mut arrived = self.arrived();
        let assembly = arrived.assemblies.entry(need.digest).or_insert(Assembly { folder, arrived: HashSet::new() });
        assembly.arrived.insert(chunk.at);
        if assembly.arrived.len() < needs.chunks_of(need).len() {
            return Ok(());
        }
        drop(arrived);
        let shape = needs.shape_of(need);
        // A file that an earlier run has left might be longer.
        file.set_len(shape.size).or_cannot("write to", &self.folder(folder).path)?;
        self.complete(need.digest, folder, file, &shape)
    }

    fn complete(&self, digest: Digest, folder: u8, file: &File, shape: &Shape) -> Result<()> {
        if shape.sparse.is_some() {
            file.set_len(shape.size).or_cannot("write to", &self.folder(folder).path)?;
        }
        let mut arrived = self.arrived();
        arrived.assemblies.remove(&digest);
        arrived.sound.insert(digest.into(), folder);
        Ok(())
    }

    pub(super) fn begin(&self, needs: &Needs, need: &Need) -> Result<Arrival> {
        self.arrived().assemblies.remove(&need.digest);
        let folder = self.folder(need.folder);
        let file = folder.create_file(need.digest)?;
        let shape = needs.shape_of(need).into_owned();
        Ok(Arrival { need: *need, hasher: shape.hasher(), shape, file, folder_path: folder.path.clone(), position: 0 })
    }

    pub(super) fn end(&self, arrival: Arrival) -> Result<()> {
        let Need { digest, folder, .. } = arrival.need;
        if digest == arrival.hasher.finalize().into() {
            return self.complete(digest, folder, &arrival.file, &arrival.shape);
        }
        self.folder(folder).remove_file(digest);
        Ok(())
    }

    pub(super) fn open_content(&self, digest: Digest) -> io::Result<File> {
        self.folder_of(digest).ok_or(io::ErrorKind::NotFound)?.open_file(digest)
    }

    /// Renames a content to a name that is free.
    pub(super) fn move_out(&self, digest: Digest, to: &OwnedFd, name: &OsStr) -> io::Result<()> {
        self.folder_of(digest).ok_or(io::ErrorKind::NotFound)?.move_out(digest, to, name)
    }

    pub(super) fn discard(&self, digest: Digest) {
        if let Some(folder) = self.folder_of(digest) {
            folder.remove_file(digest);
        }
    }
}

fn read_loose_chunk(folder: &StoreFolder, chunk: &NeededChunk) -> Option<Vec<u8>> {
    read_chunk(&folder.open_file(chunk.digest).ok()?, &Shape::new(chunk.length, None), 0, chunk)
}

impl Arrival {
    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.hasher.update(bytes);
        stored_bytes::write(&self.file, &self.shape, self.position, bytes).or_cannot("write to", &self.folder_path)?;
        self.position += bytes.len() as u64;
        Ok(())
    }
}
