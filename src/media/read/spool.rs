//! Pieces of an item that have been read ahead into a scratch file: from another copy, to stand in for damaged ones,
//! or all of them, because their drive is needed to write them again.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::objects::{Damage, Portion};
use super::set_reader::{SetOnMedia, SetReader};
use crate::error::{Error, IoContext, Result};
use crate::media::vendor_streams::Chunk;
use crate::model::{Monitor, Range};
use crate::sys::durable;

/// A chunk with its bytes taken out, and where those are.
type Kept = (Chunk, u64, usize);

struct Scratch {
    file: File,
    folder: PathBuf,
    end: AtomicU64,
}

#[derive(Default)]
pub struct Spool {
    scratch: Option<Arc<Scratch>>,
    pieces: BTreeMap<u64, Vec<Kept>>,
}

impl Spool {
    pub fn create(folder: &Path) -> Result<Self> {
        durable::create_folder(folder)?;
        let file = tempfile::tempfile_in(folder).or_cannot("create a scratch file in", folder)?;
        Ok(Self {
            scratch: Some(Arc::new(Scratch { file, folder: folder.to_owned(), end: 0.into() })),
            ..Self::default()
        })
    }

    /// An empty one for another item, in the same file.
    pub fn sibling(&self) -> Self {
        Self { scratch: self.scratch.clone(), ..Self::default() }
    }

    /// What of `pieces` it does not have.
    pub fn lacks(&self, pieces: &[Range]) -> Vec<Range> {
        let held = Range::merge(self.pieces.keys().copied().map(Range::single));
        pieces.iter().flat_map(|range| range.without(&held)).collect()
    }

    fn keep(&self, mut chunk: Chunk) -> Result<Kept> {
        let bytes = std::mem::take(&mut chunk.bytes);
        let Scratch { file, folder, end } =
            self.scratch.as_deref().ok_or_else(|| Error::failed("there is no scratch file"))?;
        let at = end.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        file.write_all_at(&bytes, at).or_cannot("write a scratch file in", folder).map(|()| (chunk, at, bytes.len()))
    }

    /// Gives out the pieces from `next` on for as long as it has them, and returns the first that it has not.
    fn give(&self, mut next: u64, take: &mut impl FnMut(Chunk) -> Result<()>) -> Result<u64> {
        while let Some((chunks, Scratch { file, folder, .. })) = self.pieces.get(&next).zip(self.scratch.as_deref()) {
            for (chunk, at, length) in chunks {
                let mut bytes = vec![0; *length];
                file.read_exact_at(&mut bytes, *at).or_cannot("read a scratch file in", folder)?;
                take(Chunk { note: chunk.note.clone(), bytes, ..*chunk })?;
            }
            next += 1;
        }
        Ok(next)
    }
}

impl SetReader<'_> {
    /// Reads the `wanted` pieces, which are merged, into `spool`. Returns those of them that are damaged here.
    pub fn collect(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        wanted: &[Range],
        spool: &mut Spool,
        monitor: &dyn Monitor,
    ) -> Result<Damage> {
        let Some(pieces) = Range::hull(wanted.iter().copied()).and_then(|hull| hull.intersect(portion.pieces)) else {
            return Ok(Damage::default());
        };
        let mut open: (u64, Vec<Kept>) = Default::default();
        let take = |piece: u64, chunk: Chunk, is_end: bool| {
            if open.0 != piece {
                open = (piece, Vec::new());
            }
            monitor.advance(chunk.bytes.len() as u64);
            open.1.push(spool.keep(chunk)?);
            spool.pieces.extend(is_end.then(|| (piece, std::mem::take(&mut open.1))));
            Ok(())
        };
        let is_wanted = |piece: u64| Range::any_contains(wanted, piece);
        let met = self.read_pieces(set, Portion { pieces, ..portion }, false, monitor, is_wanted, take)?;
        Ok(Damage {
            pieces: spool.lacks(&Vec::from_iter(wanted.iter().filter_map(|range| range.intersect(pieces)))),
            ..met
        })
    }

    /// All chunks in order, from `spool` where that has them. After a piece that is missing, `take` gets no more, and
    /// the rest is read only to learn what else is.
    pub fn read_in_order(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        spool: &Spool,
        monitor: &dyn Monitor,
        mut take: impl FnMut(Chunk) -> Result<()>,
    ) -> Result<Damage> {
        let mut next = spool.give(portion.pieces.first, &mut take)?;
        let Some(pieces) = Range::hull(spool.lacks(&[portion.pieces])) else { return Ok(Damage::default()) };
        let in_turn = |piece: u64, chunk: Chunk, is_end: bool| {
            if piece == next {
                take(chunk)?;
                next = if is_end { spool.give(piece + 1, &mut take)? } else { piece };
            }
            Ok(())
        };
        let is_wanted = |piece: u64| !spool.pieces.contains_key(&piece);
        let damage = self.read_pieces(set, Portion { pieces, ..portion }, false, monitor, is_wanted, in_turn)?;
        Ok(Damage { pieces: spool.lacks(&damage.pieces), ..damage })
    }
}
