//! Walks the objects of one item. Damage is repaired from parity where possible, and otherwise skipped, so that it
//! costs only what it has hit.
//!
//! That cost is counted in *pieces*: the files of a tree, and the objects of anything else.

use std::ops::ControlFlow;
use std::sync::Arc;

use tracing::debug;

use super::cursor::Cursor;
use super::loader::SetOnMedia;
use crate::error::{Error, Kind, Result};
use crate::media::mtf::{Block, Entry, Id};
use crate::media::vendor_streams::{Chunk, LARGEST_PART, ObjectNote, PART_SIZE, Role};
use crate::model::{Monitor, Place, Range};

/// What to read: a whole item, or one file extent of a tree.
#[derive(Clone, Copy, Debug)]
pub struct Portion {
    pub role: Role,
    pub place: Place,
    pub pieces: Range,
}

impl Portion {
    pub fn new(position: u32, place: Place, pieces: Range) -> Self {
        Self { role: Role::Item(position), place, pieces }
    }

    /// Covers all objects at `place`, where each object is one piece.
    pub fn whole(role: Role, place: Place) -> Self {
        Self { role, place, pieces: Range::new(0, place.objects.saturating_sub(1)) }
    }

    pub fn of_database(position: u32, place: Place) -> Self {
        Self::whole(Role::Item(position), place)
    }
}

#[derive(Debug, Default)]
#[must_use]
pub struct Damage {
    /// The pieces that could not be read.
    pub pieces: Vec<Range>,
    /// The first thing that was wrong, which may have cost no piece.
    pub cause: Option<Error>,
    /// The volumes on which damage was found.
    pub volumes: Vec<u16>,
}

impl Damage {
    /// Returns an error only if pieces are missing.
    pub fn loss(&self) -> Option<Error> {
        if self.pieces.is_empty() {
            return None;
        }
        Some(self.cause.clone().unwrap_or_else(|| Error::damaged("it stops before the data does")))
    }

    pub fn into_result(self) -> Result<()> {
        match self.loss() {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    fn record(&mut self, error: Error, volume: u16) {
        self.cause.get_or_insert(error);
        if self.volumes.last() != Some(&volume) {
            self.volumes.push(volume);
        }
    }
}

/// Checks that an object has a size that is possible, and that we are willing to hold in memory.
fn check_size(note: &ObjectNote, stored: u64) -> Result<()> {
    let is_plausible = if note.is_plain() { stored == note.length } else { stored.max(note.length) <= LARGEST_PART };
    if is_plausible && note.offset.checked_add(note.length).is_some_and(|end| end <= note.file.size) {
        return Ok(());
    }
    Err(Error::damaged(format!("the part of `{}` from byte {} has the wrong size", note.file.name, note.offset)))
}

pub struct ObjectWalker<'r, 'a> {
    cursor: &'r mut Cursor<'a>,
    pub set: &'r SetOnMedia,
    pub monitor: &'r dyn Monitor,
    /// Whether what can be read of a damaged bundle is passed on too.
    pub salvages: bool,
}

impl<'r, 'a> ObjectWalker<'r, 'a> {
    pub fn new(cursor: &'r mut Cursor<'a>, set: &'r SetOnMedia, monitor: &'r dyn Monitor) -> Self {
        Self { cursor, set, monitor, salvages: false }
    }

    /// Calls `take` for each chunk of each wanted piece, with the number of the piece and whether the chunk ends it.
    /// A damaged piece is never ended. With `reads_on`, the anchor and the parity that follow are checked too.
    pub fn read_pieces(
        &mut self,
        portion: Portion,
        reads_on: bool,
        is_wanted: impl Fn(u64) -> bool,
        mut take: impl FnMut(u64, Chunk, bool) -> Result<()>,
    ) -> Result<Damage> {
        let Portion { role, place, pieces } = portion;
        let monitor = self.monitor;
        let is_by_file = self.set.layout.is_by_file && matches!(role, Role::Item(_));
        // The file that has been sound so far, and the offset at which its next object has to begin.
        let mut open_file = None;
        let mut sound_pieces = Vec::<Range>::new();
        let damage = self.walk(role, place, |walker, note, stored| {
            let piece = if is_by_file { note.ordinal } else { note.index };
            let follows_on = !is_by_file || note.offset == 0 || open_file == Some((piece, note.offset));
            if piece > pieces.last {
                return Ok(ControlFlow::Break(()));
            }
            if piece < pieces.first || !is_wanted(piece) || !follows_on {
                return Ok(ControlFlow::Continue(()));
            }
            let end = note.offset.saturating_add(note.length);
            let object_ends_piece = !is_by_file || end == note.file.size;
            walker.read_object(place, note, stored, |chunk| {
                let chunk_ends_piece = chunk.is_last && object_ends_piece;
                monitor.check()?;
                take(piece, chunk, chunk_ends_piece)
            })?;
            open_file = Some((piece, end));
            if !object_ends_piece {
                return Ok(ControlFlow::Continue(()));
            }
            match sound_pieces.last_mut() {
                Some(run) if run.last + 1 == piece => run.last = piece,
                _ => sound_pieces.push(Range::single(piece)),
            }
            if piece == pieces.last && !reads_on {
                return Ok(ControlFlow::Break(()));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(Damage { pieces: pieces.without(&Range::merge(sound_pieces)), ..damage })
    }

    /// Checks every CRC, and needs no key.
    pub fn check(&mut self, portion: Portion, reads_on: bool) -> Result<Damage> {
        let monitor = self.monitor;
        let count_bytes = |_, chunk: Chunk, _| {
            monitor.advance(chunk.bytes.len() as u64);
            Ok(())
        };
        self.read_pieces(portion, reads_on, |_| true, count_bytes)
    }

    /// Reads the `stored` bytes of the current object. The last chunk goes to `take` only after the CRC has passed.
    fn read_object(
        &mut self,
        place: Place,
        note: ObjectNote,
        stored: u64,
        mut take: impl FnMut(Chunk) -> Result<()>,
    ) -> Result<()> {
        check_size(&note, stored)?;
        let note = Arc::new(note);
        let mut crc = crc32fast::Hasher::new();
        let mut remaining = stored;
        loop {
            let is_first = remaining == stored;
            // A compressed or encrypted object can only be decoded whole.
            let count = if note.is_plain() { remaining.min(PART_SIZE as u64) } else { remaining };
            let mut bytes = Vec::with_capacity(count as usize);
            let mut outcome = self.cursor.read(self.set, place, count as usize, &mut bytes);
            crc.update(&bytes);
            remaining -= count;
            let is_last = remaining == 0;
            if is_last && outcome.is_ok() {
                outcome = self.check_data(&note, crc.clone().finalize(), &bytes);
            }
            let is_damaged = outcome.as_ref().is_err_and(|error| error.kind == Kind::Damaged);
            // A repair reads only this object again, which therefore has to be the whole bundle.
            let is_whole_bundle = note.bundle.is_some() && count == stored && note.length == note.file.size;
            let is_salvaged = is_damaged && self.salvages && is_whole_bundle;
            if outcome.is_ok() || is_salvaged {
                take(Chunk { note: Arc::clone(&note), bytes, is_first, is_last, is_salvaged })?;
            }
            if is_last || outcome.is_err() {
                return outcome;
            }
        }
    }

    /// Checks an object whose data has just been read. `bytes` is its last chunk.
    fn check_data(&mut self, note: &ObjectNote, crc: u32, bytes: &[u8]) -> Result<()> {
        if self.cursor.stored_crc()? == crc.to_le_bytes() && !fails_digest(note, bytes) {
            return Ok(());
        }
        Err(Error::damaged(format!("the part of `{}` from byte {} fails its CRC", note.file.name, note.offset)))
    }

    /// Calls `visit` at the data of each object of `role` whose description is sound, from `place` on, with the stored
    /// size of the object. An object that `visit` finds damaged is visited again if parity has repaired it. Returns the
    /// damage that could not be repaired, with no pieces filled in.
    fn walk(
        &mut self,
        role: Role,
        place: Place,
        mut visit: impl FnMut(&mut Self, ObjectNote, u64) -> Result<ControlFlow<()>>,
    ) -> Result<Damage> {
        let mut last_good_volume = place.first_volume;
        let mut last_good_offset = self.cursor.go_to(self.set, place.first_volume, Some(place.address))?;
        let mut damage = Damage::default();
        let mut next_index = 0;
        loop {
            self.monitor.check()?;
            let step = match self.cursor.reader()?.next_block() {
                Ok(Entry::Block(block)) => {
                    last_good_volume = self.cursor.volume();
                    last_good_offset = block.offset;
                    if block.id != Id::FILE || block.is_continuation() {
                        continue;
                    }
                    self.visit_object(&block, role, place, &mut next_index, &mut visit)
                }
                Ok(Entry::Filemark | Entry::End) if self.cursor.volume() >= place.last_volume => return Ok(damage),
                Ok(Entry::Filemark | Entry::End) => {
                    last_good_volume = self.cursor.volume() + 1;
                    last_good_offset = self.cursor.go_to(self.set, last_good_volume, None)?;
                    continue;
                }
                Err(error) => Err(error),
            };
            match step {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(())) => return Ok(damage),
                Err(error) if error.kind == Kind::Damaged => {
                    let last_good = (last_good_volume == self.cursor.volume()).then_some(last_good_offset);
                    let is_repaired = self.cursor.recover(last_good)?;
                    if !is_repaired {
                        debug!(volume = self.cursor.volume(), after = last_good, "skipped damage");
                        damage.record(error, self.cursor.volume());
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// One step of [`Self::walk`], for the object that `block` begins. The objects before `next_index` have been
    /// visited already: after a repair they are met a second time.
    fn visit_object(
        &mut self,
        block: &Block,
        role: Role,
        place: Place,
        next_index: &mut u64,
        visit: &mut impl FnMut(&mut Self, ObjectNote, u64) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let (note, stored) = self.cursor.open_object(block)?;
        if note.set != self.set.uuid {
            return Ok(ControlFlow::Break(()));
        }
        if note.role != role {
            return match note.role {
                Role::Parity | Role::Anchor(_) => self.check_in_passing(place, note, stored),
                Role::Item(_) | Role::Manifest => Ok(ControlFlow::Break(())),
            };
        }
        let index = note.index;
        if index < *next_index {
            return Ok(ControlFlow::Continue(()));
        }
        let flow = visit(self, note, stored)?;
        *next_index = index.saturating_add(1);
        Ok(flow)
    }

    /// Checks parity or an anchor that lies between or behind the objects of the item at `place`.
    fn check_in_passing(&mut self, place: Place, note: ObjectNote, stored: u64) -> Result<ControlFlow<()>> {
        let reach = Place { last_volume: place.last_volume.max(self.cursor.volume()), ..place };
        let outcome = self.read_object(reach, note, stored, |_| Ok(()));
        if self.cursor.reader()?.is_cut() {
            // The rest of the object is on a volume that this item does not need.
            return Ok(ControlFlow::Break(()));
        }
        outcome?;
        Ok(ControlFlow::Continue(()))
    }
}

/// Whether an encrypted object holds another ciphertext than the one that its note names.
fn fails_digest(note: &ObjectNote, bytes: &[u8]) -> bool {
    note.sealed.as_ref().is_some_and(|encryption| encryption.digest != blake3::hash(bytes).into())
}
