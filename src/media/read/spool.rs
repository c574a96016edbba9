//! Holds pieces of an item in a scratch file. They are either pieces from another copy, which stand in for damaged
//! ones, or all the pieces, because the drive that read them is needed to write them again.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::objects::{Damage, ObjectWalker, Portion};
use crate::error::{Error, IoContext, Result};
use crate::media::vendor_streams::Chunk;
use crate::model::Range;
use crate::sys::durable;

/// A chunk whose bytes have been moved to the scratch file.
struct SpooledChunk {
    chunk: Chunk,
    offset: u64,
    length: usize,
}

struct Scratch {
    file: File,
    folder: PathBuf,
    end: AtomicU64,
}

#[derive(Default)]
pub struct Spool {
    scratch: Option<Arc<Scratch>>,
    pieces: BTreeMap<u64, Vec<SpooledChunk>>,
}

impl Spool {
    pub fn create(folder: &Path) -> Result<Self> {
        durable::create_folder(folder)?;
        let file = tempfile::tempfile_in(folder).or_cannot("create a scratch file in", folder)?;
        let scratch = Scratch { file, folder: folder.to_owned(), end: AtomicU64::new(0) };
        Ok(Self { scratch: Some(Arc::new(scratch)), ..Self::default() })
    }

    /// Returns an empty spool for another item, which shares the scratch file.
    pub fn sibling(&self) -> Self {
        Self { scratch: self.scratch.clone(), ..Self::default() }
    }

    /// Returns the ranges of `pieces` that are not in the spool.
    pub fn lacks(&self, pieces: &[Range]) -> Vec<Range> {
        let spooled = Range::merge(self.pieces.keys().copied().map(Range::single));
        pieces.iter().flat_map(|range| range.without(&spooled)).collect()
    }

    /// Reads the `wanted` pieces into the spool. Returns the wanted pieces that are damaged in this copy.
    pub(super) fn collect(&mut self, walker: &mut ObjectWalker, portion: Portion, wanted: &[Range]) -> Result<Damage> {
        let Some(pieces) = Range::hull(wanted.iter().copied()).and_then(|hull| hull.intersect(portion.pieces)) else {
            return Ok(Damage::default());
        };
        let monitor = walker.monitor;
        let mut open_piece = 0;
        let mut open_chunks = Vec::new();
        let take = |piece: u64, chunk: Chunk, ends_piece: bool| {
            if open_piece != piece {
                open_piece = piece;
                open_chunks = Vec::new();
            }
            monitor.advance(chunk.bytes.len() as u64);
            open_chunks.push(self.store(chunk)?);
            if ends_piece {
                self.pieces.insert(piece, std::mem::take(&mut open_chunks));
            }
            Ok(())
        };
        let is_wanted = |piece: u64| Range::any_contains(wanted, piece);
        let damage = walker.read_pieces(Portion { pieces, ..portion }, false, is_wanted, take)?;
        let wanted_here: Vec<Range> = wanted.iter().filter_map(|range| range.intersect(pieces)).collect();
        Ok(Damage { pieces: self.lacks(&wanted_here), ..damage })
    }

    /// Gives `take` all chunks in order: from the spool if it has them, and otherwise from the medium. After a missing
    /// piece `take` gets no more, and the rest is read only to learn which other pieces are missing.
    pub(super) fn read_in_order(
        &self,
        walker: &mut ObjectWalker,
        portion: Portion,
        mut take: impl FnMut(Chunk) -> Result<()>,
    ) -> Result<Damage> {
        let mut next_piece = self.replay(portion.pieces.first, &mut take)?;
        let Some(pieces) = Range::hull(self.lacks(&[portion.pieces])) else { return Ok(Damage::default()) };
        let take_if_next = |piece: u64, chunk: Chunk, ends_piece: bool| {
            if piece == next_piece {
                take(chunk)?;
                if ends_piece {
                    next_piece = self.replay(piece + 1, &mut take)?;
                }
            }
            Ok(())
        };
        let is_wanted = |piece: u64| !self.pieces.contains_key(&piece);
        let damage = walker.read_pieces(Portion { pieces, ..portion }, false, is_wanted, take_if_next)?;
        Ok(Damage { pieces: self.lacks(&damage.pieces), ..damage })
    }

    fn store(&self, mut chunk: Chunk) -> Result<SpooledChunk> {
        let bytes = std::mem::take(&mut chunk.bytes);
        let scratch = self.scratch.as_deref().ok_or_else(|| Error::failed("there is no scratch file"))?;
        let offset = scratch.end.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        scratch.file.write_all_at(&bytes, offset).or_cannot("write a scratch file in", &scratch.folder)?;
        Ok(SpooledChunk { chunk, offset, length: bytes.len() })
    }

    /// Gives `take` the spooled pieces from `piece` on. Returns the first piece that is not in the spool.
    fn replay(&self, mut piece: u64, take: &mut impl FnMut(Chunk) -> Result<()>) -> Result<u64> {
        let Some(scratch) = &self.scratch else { return Ok(piece) };
        while let Some(chunks) = self.pieces.get(&piece) {
            for SpooledChunk { chunk, offset, length } in chunks {
                let mut bytes = vec![0; *length];
                scratch.file.read_exact_at(&mut bytes, *offset).or_cannot("read a scratch file in", &scratch.folder)?;
                take(Chunk { note: chunk.note.clone(), bytes, ..*chunk })?;
            }
            piece += 1;
        }
        Ok(piece)
    }
}
