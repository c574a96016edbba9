//! The contents of a tree's files on their way to the destination, each under its digest. So it does not matter which
//! set a content came from, and what has arrived needs no other record.
//!
//! The store has a folder in staging, and one on each other file system that files are restored to. A content waits in
//! the folder from which it can be renamed into place. It counts only once all of it has passed its digests.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, Mode, OFlags};

use super::needs::{Need, NeededChunk, Needs};
use super::search::Wanted;
use crate::engine::files::content::{FileChunk, Shape, ShortDigest};
use crate::engine::files::inode;
use crate::error::{IoContext, Result};
use crate::model::{Digest, Monitor};
use crate::sys::durable;

/// The position of the folder in staging among the folders of the store.
pub const IN_STAGING: u8 = 0;
/// No chunk that lastset cuts is larger.
const LARGEST_CHUNK: u64 = 4 << 20;

struct Folder {
    path: PathBuf,
    /// Files are reached through this, so it does not matter what becomes of the path. None while there is no folder.
    handle: Option<OwnedFd>,
}

impl Folder {
    fn open(path: PathBuf) -> Self {
        Self { handle: inode::open(CWD, path.as_os_str(), OFlags::DIRECTORY).ok(), path }
    }

    fn handle(&self) -> io::Result<&OwnedFd> {
        self.handle.as_ref().ok_or(io::ErrorKind::NotFound.into())
    }

    fn open_file(&self, digest: Digest, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(self.handle()?, digest.to_string(), flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    fn create_file(&self, digest: Digest) -> Result<File> {
        self.open_file(digest, OFlags::CREATE | OFlags::TRUNC).or_cannot("create a file in", &self.path)
    }

    fn remove_file(&self, digest: Digest) {
        if let Some(handle) = &self.handle {
            // Whatever stays goes with the folder.
            let _ = fs::unlinkat(handle, digest.to_string(), AtFlags::empty());
        }
    }
}

/// A content of which some chunks have arrived.
struct Assembly {
    folder: u8,
    /// Where each of them begins.
    arrived: HashSet<u64>,
}

pub struct ContentStore {
    folders: Vec<Folder>,
    /// The contents and the loose chunks that this run has verified, each with its folder.
    sound: HashMap<ShortDigest, u8>,
    /// What an earlier run has left, which a crash may have cut short.
    leftovers: HashMap<ShortDigest, u8>,
    assemblies: HashMap<Digest, Assembly>,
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

/// Whether the bytes of `file` that `shape` names have this digest.
pub fn has_digest(mut file: &File, shape: &Shape, digest: Digest) -> bool {
    if !file.metadata().is_ok_and(|file| file.len() == shape.size) {
        return false;
    }
    let mut hasher = shape.hasher();
    for (offset, length) in shape.extents() {
        if file.seek(SeekFrom::Start(offset)).is_err() || hasher.update_reader(file.take(length)).is_err() {
            return false;
        }
    }
    digest == hasher.finalize().into()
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

/// Writes stored bytes, from the stored byte `at` on, to their places in a file.
fn write_stored(file: &File, shape: &Shape, at: u64, mut bytes: &[u8]) -> io::Result<()> {
    for (offset, length) in shape.extents_of(at, bytes.len() as u64) {
        let (piece, rest) = bytes.split_at(length as usize);
        durable::write_behind(file, piece, offset)?;
        bytes = rest;
    }
    Ok(())
}

/// Reads a chunk that begins at the stored byte `at` of a file. None unless it has its digest.
fn read_chunk(file: &File, shape: &Shape, at: u64, chunk: &NeededChunk) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    for (offset, length) in shape.extents_of(at, chunk.length.min(LARGEST_CHUNK)) {
        let start = bytes.len();
        bytes.resize(start + length as usize, 0);
        file.read_exact_at(&mut bytes[start..], offset).ok()?;
    }
    (FileChunk::digest_of(&bytes) == chunk.digest).then_some(bytes)
}

impl ContentStore {
    /// Takes up what an earlier run has left in staging, and in the `other_folders` that it has made.
    pub fn open(in_staging: PathBuf, other_folders: &[PathBuf]) -> Result<Self> {
        let mut store =
            Self { folders: Vec::new(), sound: HashMap::new(), leftovers: HashMap::new(), assemblies: HashMap::new() };
        store.add_folder(in_staging)?;
        for path in other_folders {
            store.add_folder(path.clone())?;
        }
        Ok(store)
    }

    /// Returns the position of the folder. If the store has too many, it is that of the one in staging.
    pub fn add_folder(&mut self, path: PathBuf) -> Result<u8> {
        let Ok(position) = u8::try_from(self.folders.len()) else { return Ok(IN_STAGING) };
        let folder = Folder::open(path);
        if let Some(handle) = &folder.handle {
            for name in inode::names_in(handle).or_cannot("list", &folder.path)? {
                let digest = name.into_string().ok().and_then(|name| Digest::try_from(name).ok());
                self.leftovers.extend(digest.map(|digest| (ShortDigest::from(digest), position)));
            }
        }
        self.folders.push(folder);
        Ok(position)
    }

    pub fn create_staging_folder(&mut self) -> Result<()> {
        let folder = &mut self.folders[usize::from(IN_STAGING)];
        durable::create_folder(&folder.path)?;
        *folder = Folder::open(folder.path.clone());
        Ok(())
    }

    /// The paths of the folders that exist or will, with their positions.
    pub fn folders(&self) -> impl Iterator<Item = (u8, &Path)> {
        let folders = (0..=u8::MAX).zip(&self.folders);
        let usable = folders.filter(|(position, folder)| *position == IN_STAGING || folder.handle.is_some());
        usable.map(|(position, folder)| (position, folder.path.as_path()))
    }

    fn folder(&self, position: u8) -> &Folder {
        &self.folders[usize::from(position)]
    }

    pub fn is_empty(&self) -> bool {
        self.sound.is_empty() && self.leftovers.is_empty() && self.assemblies.is_empty()
    }

    pub fn has(&self, digest: Digest) -> bool {
        self.sound.contains_key(&digest.into())
    }

    pub fn has_chunk(&self, content: Digest, chunk: &NeededChunk) -> bool {
        self.is_assembled(content, chunk) || self.has(chunk.digest)
    }

    fn is_assembled(&self, content: Digest, chunk: &NeededChunk) -> bool {
        self.has(content) || self.assemblies.get(&content).is_some_and(|assembly| assembly.arrived.contains(&chunk.at))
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
                break;
            }
            monitor.check()?;
            self.adopt_content(needs, need)?;
            for chunk in needs.chunks_of(need) {
                if let Some(folder) = self.leftovers.remove(&chunk.digest.into())
                    && self.read_loose_chunk(folder, chunk).is_some()
                {
                    self.sound.insert(chunk.digest.into(), folder);
                }
            }
        }
        Ok(())
    }

    fn adopt_content(&mut self, needs: &Needs, need: &Need) -> Result<()> {
        let Some(folder) = self.leftovers.remove(&need.digest.into()) else { return Ok(()) };
        let shape = needs.shape_of(need);
        let chunks = needs.chunks_of(need);
        match self.folder(folder).open_file(need.digest, OFlags::empty()) {
            Ok(file) if !chunks.is_empty() => {
                for chunk in chunks.iter().filter(|chunk| read_chunk(&file, &shape, chunk.at, chunk).is_some()) {
                    self.note_chunk(needs, need, folder, chunk, &file)?;
                }
            }
            Ok(file) if has_digest(&file, &shape, need.digest) => {
                self.sound.insert(need.digest.into(), folder);
            }
            _ => self.folder(folder).remove_file(need.digest),
        }
        Ok(())
    }

    fn read_loose_chunk(&self, folder: u8, chunk: &NeededChunk) -> Option<Vec<u8>> {
        let file = self.folder(folder).open_file(chunk.digest, OFlags::empty()).ok()?;
        read_chunk(&file, &Shape::new(chunk.length, None), 0, chunk)
    }

    /// Copies the loose chunks into the contents that they belong to.
    pub fn assemble(&mut self, needs: &Needs, monitor: &dyn Monitor) -> Result<()> {
        for need in needs.contents.iter().filter(|need| need.uses > 0) {
            for chunk in needs.chunks_of(need) {
                if let Some(&folder) = self.sound.get(&chunk.digest.into())
                    && !self.is_assembled(need.digest, chunk)
                    && let Some(bytes) = self.read_loose_chunk(folder, chunk)
                {
                    monitor.check()?;
                    self.put_chunk(needs, need, chunk, &bytes)?;
                }
            }
        }
        Ok(())
    }

    /// Like the other methods that take bytes, this ignores them unless they have the digest that their listing gives.
    pub(super) fn put_whole(&mut self, needs: &Needs, need: &Need, bytes: &[u8]) -> Result<()> {
        let shape = needs.shape_of(need);
        if self.has(need.digest) || need.digest != shape.hasher().update(bytes).finalize().into() {
            return Ok(());
        }
        let folder = self.folder(need.folder);
        let file = folder.create_file(need.digest)?;
        write_stored(&file, &shape, 0, bytes).or_cannot("write to", &folder.path)?;
        self.complete(need.digest, need.folder, &file, &shape)
    }

    pub(super) fn put_chunk(&mut self, needs: &Needs, need: &Need, chunk: &NeededChunk, bytes: &[u8]) -> Result<()> {
        if self.is_assembled(need.digest, chunk) || FileChunk::digest_of(bytes) != chunk.digest {
            return Ok(());
        }
        let assembly = self.assemblies.get(&need.digest);
        let position = assembly.map_or(need.folder, |assembly| assembly.folder);
        let folder = self.folder(position);
        let file = match assembly {
            Some(_) => folder.open_file(need.digest, OFlags::empty()).or_cannot("open a file in", &folder.path)?,
            None => folder.create_file(need.digest)?,
        };
        write_stored(&file, &needs.shape_of(need), chunk.at, bytes).or_cannot("write to", &folder.path)?;
        self.note_chunk(needs, need, position, chunk, &file)
    }

    pub(super) fn put_loose_chunk(&mut self, chunk: &NeededChunk, bytes: &[u8]) -> Result<()> {
        if self.has(chunk.digest) || FileChunk::digest_of(bytes) != chunk.digest {
            return Ok(());
        }
        let folder = self.folder(IN_STAGING);
        folder.create_file(chunk.digest)?.write_all_at(bytes, 0).or_cannot("write to", &folder.path)?;
        self.sound.insert(chunk.digest.into(), IN_STAGING);
        Ok(())
    }

    /// Notes that `file` has a chunk, and completes its content if that was the last.
    fn note_chunk(&mut self, needs: &Needs, need: &Need, folder: u8, chunk: &NeededChunk, file: &File) -> Result<()> {
        let assembly = self.assemblies.entry(need.digest).or_insert(Assembly { folder, arrived: HashSet::new() });
        assembly.arrived.insert(chunk.at);
        if assembly.arrived.len() < needs.chunks_of(need).len() {
            return Ok(());
        }
        self.complete(need.digest, folder, file, &needs.shape_of(need))
    }

    fn complete(&mut self, digest: Digest, folder: u8, file: &File, shape: &Shape) -> Result<()> {
        if shape.sparse.is_some() {
            file.set_len(shape.size).or_cannot("write to", &self.folder(folder).path)?;
        }
        self.assemblies.remove(&digest);
        self.sound.insert(digest.into(), folder);
        Ok(())
    }

    pub(super) fn begin(&mut self, needs: &Needs, need: &Need) -> Result<Arrival> {
        self.assemblies.remove(&need.digest);
        let folder = self.folder(need.folder);
        let file = folder.create_file(need.digest)?;
        let shape = needs.shape_of(need).into_owned();
        Ok(Arrival { need: *need, hasher: shape.hasher(), shape, file, folder_path: folder.path.clone(), position: 0 })
    }

    pub(super) fn end(&mut self, arrival: Arrival) -> Result<()> {
        let Need { digest, folder, .. } = arrival.need;
        if digest == arrival.hasher.finalize().into() {
            return self.complete(digest, folder, &arrival.file, &arrival.shape);
        }
        self.folder(folder).remove_file(digest);
        Ok(())
    }

    fn folder_of(&self, digest: Digest) -> io::Result<&Folder> {
        Ok(self.folder(*self.sound.get(&digest.into()).ok_or(io::ErrorKind::NotFound)?))
    }

    pub(super) fn open_content(&self, digest: Digest) -> io::Result<File> {
        self.folder_of(digest)?.open_file(digest, OFlags::empty())
    }

    /// Renames a content to a name that is free.
    pub(super) fn move_out(&self, digest: Digest, to: &OwnedFd, name: &OsStr) -> io::Result<()> {
        inode::rename_to_free_name(self.folder_of(digest)?.handle()?, digest.to_string().as_ref(), to, name)
    }

    pub(super) fn discard(&self, digest: Digest) {
        if let Ok(folder) = self.folder_of(digest) {
            folder.remove_file(digest);
        }
    }
}

impl Arrival {
    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.hasher.update(bytes);
        write_stored(&self.file, &self.shape, self.position, bytes).or_cannot("write to", &self.folder_path)?;
        self.position += bytes.len() as u64;
        Ok(())
    }
}
