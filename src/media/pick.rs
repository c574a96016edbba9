//! Reads chosen pieces of an item, and goes on past damage, so that it costs only what it has hit.

use std::ops::ControlFlow;

use super::mtf::{Entry, Id};
use super::private::{ObjectNote, Role};
use super::set_reader::{SetOnMedia, SetReader};
use super::unpack::{Piece, check_extent, decode};
use crate::error::{Error, Kind, Result};
use crate::model::{Monitor, Place};
use crate::pipeline::{self, Feed};

/// Takes the files that were asked for. One that is damaged is never ended, and may not even be begun.
pub trait FileSink: Send {
    fn begin(&mut self, ordinal: u64) -> Result<()>;
    fn write(&mut self, bytes: &[u8]) -> Result<()>;
    fn end(&mut self) -> Result<()>;
}

impl SetReader<'_> {
    /// `wanted` has, in order, each place and the ordinals to take from it. Returns the first damage met.
    pub fn read_files(
        &mut self,
        set: &SetOnMedia,
        position: u32,
        wanted: &[(Place, Vec<u64>)],
        sink: &mut dyn FileSink,
        monitor: &dyn Monitor,
    ) -> Result<Option<Error>> {
        let produce = |feed: Feed<Piece, Result<Piece>>| {
            let mut damage = None;
            for (place, ordinals) in wanted {
                let Some(last) = ordinals.last() else { continue };
                // The file that has been sound so far, and how much of it is still to come.
                let mut open = None;
                let met = self.walk(set, Role::Item(position), *place, monitor, |reader, note, stored| {
                    let owed = open.take().filter(|(own, _)| *own == note.ordinal).map_or(0, |(_, owed)| owed);
                    if note.ordinal > *last {
                        return Ok(ControlFlow::Break(()));
                    }
                    if ordinals.binary_search(&note.ordinal).is_err() || owed == 0 && note.offset > 0 {
                        return Ok(ControlFlow::Continue(()));
                    }
                    let owed = check_extent(note, stored, owed)?;
                    reader.feed_object(set, *place, note, stored, |piece| {
                        monitor.check().and_then(|()| feed.push(piece))
                    })?;
                    open = Some((note.ordinal, owed));
                    Ok(if (note.ordinal, owed) == (*last, 0) {
                        ControlFlow::Break(())
                    } else {
                        ControlFlow::Continue(())
                    })
                })?;
                damage = damage.or(met);
            }
            Ok(damage)
        };
        let consume = |pieces: &mut dyn Iterator<Item = Result<Piece>>| {
            let (mut damage, mut is_sound) = (None, false);
            for piece in pieces {
                let Ok(piece) = piece.map_err(|error| (is_sound, damage) = (false, Some(error))) else { continue };
                if let Some((ordinal, _)) = piece.begins {
                    is_sound = sink.begin(ordinal).map(|()| true)?;
                }
                monitor.advance(piece.bytes.len() as u64);
                if is_sound {
                    sink.write(&piece.bytes).and_then(|()| if piece.ends { sink.end() } else { Ok(()) })?;
                }
            }
            Ok(damage)
        };
        pipeline::run(produce, decode, consume).map(|(read, decoded)| read.or(decoded))
    }

    /// Stops at the data of each object of `role` whose description is sound, from `place` on, with its stored size.
    /// Returns the first damage met, by the walk or by `visit`.
    pub(super) fn walk(
        &mut self,
        set: &SetOnMedia,
        role: Role,
        place: Place,
        monitor: &dyn Monitor,
        mut visit: impl FnMut(&mut Self, &ObjectNote, u64) -> Result<ControlFlow<()>>,
    ) -> Result<Option<Error>> {
        self.seek(set, place)?;
        let mut damage = None;
        loop {
            monitor.check()?;
            let step = match self.reader()?.next_block() {
                Ok(Entry::Block(block)) if block.id == Id::FILE && !block.is_continuation() => self
                    .open_object(&block)
                    .and_then(|(note, stored)| match (note.set, note.role) == (set.uuid, role) {
                        true => visit(self, &note, stored),
                        false => Ok(ControlFlow::Break(())),
                    }),
                Ok(Entry::Block(_)) => continue,
                Ok(Entry::Filemark | Entry::End) => match self.next_volume(set, place) {
                    Err(error) if error.kind == Kind::Damaged => return Ok(damage.or(Some(error))),
                    outcome => outcome.map(ControlFlow::Continue),
                },
                Err(error) => Err(error),
            };
            match step {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(())) => return Ok(damage),
                Err(error) if error.kind == Kind::Damaged => {
                    damage.get_or_insert(error);
                    self.reader()?.resync()?;
                }
                Err(error) => return Err(error),
            }
        }
    }
}
