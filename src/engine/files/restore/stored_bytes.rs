//! Reads, writes and copies the stored bytes of a file, which are those that lie in no hole.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use super::needs::NeededChunk;
use crate::engine::files::content::{FileChunk, Shape};
use crate::model::Digest;
use crate::sys::durable;

/// No chunk that lastset cuts is larger.
const LARGEST_CHUNK: u64 = 4 << 20;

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
pub fn write(file: &File, shape: &Shape, at: u64, mut bytes: &[u8]) -> io::Result<()> {
    for (offset, length) in shape.extents_of(at, bytes.len() as u64) {
        let (piece, rest) = bytes.split_at(length as usize);
        durable::write_behind(file, piece, offset)?;
        bytes = rest;
    }
    Ok(())
}

/// Reads a chunk that begins at the stored byte `at` of a file. None unless it has its digest.
pub fn read_chunk(file: &File, shape: &Shape, at: u64, chunk: &NeededChunk) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    for (offset, length) in shape.extents_of(at, chunk.length.min(LARGEST_CHUNK)) {
        let start = bytes.len();
        bytes.resize(start + length as usize, 0);
        file.read_exact_at(&mut bytes[start..], offset).ok()?;
    }
    (FileChunk::digest_of(&bytes) == chunk.digest).then_some(bytes)
}
