//! Walks the objects of one item. Damage is repaired from parity where it can be, and otherwise passed, so that it
//! costs only what it has hit.
//!
//! That cost is counted in *pieces*: the files of a tree, and the objects of anything else.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::set_reader::{SetOnMedia, SetReader};
use crate::error::{Error, Kind, Result};
use crate::media::mtf::{Entry, Id};
use crate::media::vendor_streams::{Chunk, LARGEST_PART, ObjectNote, PART_SIZE, Role};
use crate::model::{Monitor, Place, Range};

/// An item, or a stretch of a tree's.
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

    /// All of something whose pieces are its objects.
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
    /// Those that could not be had.
    pub pieces: Vec<Range>,
    /// The first thing that was wrong, which may have cost no piece.
    pub cause: Option<Error>,
    /// The volumes that anything was wrong on.
    pub volumes: Vec<u16>,
}

impl Damage {
    /// None unless pieces are missing.
    pub fn loss(&self) -> Option<Error> {
        let cause = || self.cause.clone().unwrap_or_else(|| Error::damaged("it stops before the data does"));
        (!self.pieces.is_empty()).then(cause)
    }

    pub fn into_result(self) -> Result<()> {
        self.loss().map_or(Ok(()), Err)
    }
}

/// Whether an object is of a size that it can have, and that we are willing to hold.
fn check_size(note: &ObjectNote, stored: u64) -> Result<()> {
    let is_sized = if note.is_plain() { stored == note.length } else { stored.max(note.length) <= LARGEST_PART };
    if is_sized && note.offset.checked_add(note.length).is_some_and(|end| end <= note.file.size) {
        return Ok(());
    }
    Err(Error::damaged(format!("the part of `{}` from byte {} has the wrong size", note.file.name, note.offset)))
}

impl SetReader<'_> {
    /// Gives `take` the chunks of each piece that is wanted, with whether they end it. A damaged piece is never ended.
    /// With `reads_on`, the anchor and the parity that follow are checked too.
    pub fn read_pieces(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        reads_on: bool,
        monitor: &dyn Monitor,
        is_wanted: impl Fn(u64) -> bool,
        mut take: impl FnMut(u64, Chunk, bool) -> Result<()>,
    ) -> Result<Damage> {
        let Portion { role, place, pieces } = portion;
        let is_by_file = set.layout.is_by_file && matches!(role, Role::Item(_));
        // The file that has been sound so far, and where it goes on.
        let (mut open, mut sound) = (None, Vec::<Range>::new());
        let met = self.walk(set, role, place, monitor, |reader, note, stored| {
            let piece = if is_by_file { note.ordinal } else { note.index };
            let follows_on = !is_by_file || note.offset == 0 || open == Some((piece, note.offset));
            if piece > pieces.last {
                return Ok(ControlFlow::Break(()));
            }
            if piece < pieces.first || !is_wanted(piece) || !follows_on {
                return Ok(ControlFlow::Continue(()));
            }
            let (end, size) = (note.offset.saturating_add(note.length), note.file.size);
            let is_end = !is_by_file || end == size;
            reader.read_object(set, place, note, stored, |chunk| {
                let ends_piece = chunk.is_last && is_end;
                monitor.check().and_then(|()| take(piece, chunk, ends_piece))
            })?;
            open = Some((piece, end));
            match sound.last_mut() {
                _ if !is_end => return Ok(ControlFlow::Continue(())),
                Some(run) if run.last + 1 == piece => run.last = piece,
                _ => sound.push(Range::single(piece)),
            }
            Ok(if piece == pieces.last && !reads_on { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(Damage { pieces: pieces.without(&Range::merge(sound)), ..met })
    }

    /// Checks every CRC, and needs no key.
    pub fn check(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        reads_on: bool,
        monitor: &dyn Monitor,
    ) -> Result<Damage> {
        let take = |_, chunk: Chunk, _| {
            monitor.advance(chunk.bytes.len() as u64);
            Ok(())
        };
        self.read_pieces(set, portion, reads_on, monitor, |_| true, take)
    }

    fn read_object(
        &mut self,
        set: &SetOnMedia,
        place: Place,
        note: ObjectNote,
        stored: u64,
        mut take: impl FnMut(Chunk) -> Result<()>,
    ) -> Result<()> {
        check_size(&note, stored)?;
        let (note, mut crc, mut left) = (Arc::new(note), crc32fast::Hasher::new(), stored);
        loop {
            let count = if note.is_plain() { left.min(PART_SIZE as u64) } else { left };
            let mut bytes = Vec::with_capacity(count as usize);
            self.read(set, place, count as usize, &mut bytes)?;
            crc.update(&bytes);
            left -= count;
            let is_other = || note.sealed.as_ref().is_some_and(|sealed| sealed.digest != blake3::hash(&bytes).into());
            if left == 0 && (self.stored_crc()? != crc.clone().finalize().to_le_bytes() || is_other()) {
                return Err(Error::damaged(format!(
                    "the part of `{}` from byte {} fails its CRC",
                    note.file.name, note.offset
                )));
            }
            take(Chunk { note: Arc::clone(&note), bytes, is_first: left + count == stored, is_last: left == 0 })?;
            if left == 0 {
                return Ok(());
            }
        }
    }

    /// Stops at the data of each object of `role` whose description is sound, from `place` on, with its stored size.
    /// An object that `visit` finds damaged comes again if parity has repaired it. Returns the first damage that stays.
    fn walk(
        &mut self,
        set: &SetOnMedia,
        role: Role,
        place: Place,
        monitor: &dyn Monitor,
        mut visit: impl FnMut(&mut Self, ObjectNote, u64) -> Result<ControlFlow<()>>,
    ) -> Result<Damage> {
        // The volume and the offset of the last block that was found.
        let mut last_good = (place.first_volume, self.go_to(set, place.first_volume, Some(place.address))?);
        let (mut damage, mut next_index) = (Damage::default(), 0);
        loop {
            monitor.check()?;
            let step = match self.reader()?.next_block() {
                Ok(Entry::Block(block)) => {
                    last_good = (self.volume(), block.offset);
                    if block.id != Id::FILE || block.is_continuation() {
                        continue;
                    }
                    self.open_object(&block).and_then(|(note, stored)| match note.role {
                        _ if note.set != set.uuid => Ok(ControlFlow::Break(())),
                        own if own == role && note.index < next_index => Ok(ControlFlow::Continue(())),
                        own if own == role => {
                            let index = note.index;
                            visit(self, note, stored).inspect(|_| next_index = index.saturating_add(1))
                        }
                        Role::Parity | Role::Anchor(_) => {
                            let reach = Place { last_volume: place.last_volume.max(self.volume()), ..place };
                            let outcome = self.read_object(set, reach, note, stored, |_| Ok(()));
                            // Its rest is on a volume that this item does not need.
                            if self.reader()?.is_cut() {
                                Ok(ControlFlow::Break(()))
                            } else {
                                outcome.map(ControlFlow::Continue)
                            }
                        }
                        Role::Item(_) | Role::Manifest => Ok(ControlFlow::Break(())),
                    })
                }
                Ok(Entry::Filemark | Entry::End) if self.volume() >= place.last_volume => return Ok(damage),
                Ok(Entry::Filemark | Entry::End) => {
                    let next = self.volume() + 1;
                    last_good = (next, self.go_to(set, next, None)?);
                    continue;
                }
                Err(error) => Err(error),
            };
            match step {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(())) => return Ok(damage),
                Err(error) if error.kind == Kind::Damaged => {
                    let from = Some(last_good.1).filter(|_| last_good.0 == self.volume());
                    if !self.recover(from)? {
                        damage.cause.get_or_insert(error);
                        damage
                            .volumes
                            .extend(Some(self.volume()).filter(|volume| damage.volumes.last() != Some(volume)));
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }
}
