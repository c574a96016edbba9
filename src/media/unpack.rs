//! The way back: parts are read forwards, checked, decompressed on all cores, and handed on in order.

use serde::de::DeserializeOwned;

use super::private::{self, LARGEST_PART, ObjectNote, PART_SIZE, Role};
use super::set_reader::{SetOnMedia, SetReader};
use crate::error::{Error, Result};
use crate::model::{Compression, FileInfo, Manifest, Monitor, Place, Sink};
use crate::pipeline::{self, Feed};

const LARGEST_RECORD: u64 = 1 << 30;

pub(super) struct Piece {
    /// With the file's ordinal.
    pub begins: Option<(u64, FileInfo)>,
    pub bytes: Vec<u8>,
    /// The plain size, if `bytes` is compressed.
    inflates_to: Option<usize>,
    pub ends: bool,
}

impl SetReader<'_> {
    /// Streams one item into `sink`. What the sink has got counts only if this succeeds.
    pub fn read_item(
        &mut self,
        set: &SetOnMedia,
        position: u32,
        place: Place,
        sink: &mut dyn Sink,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        self.unpack(set, Role::Item(position), place, sink, monitor)
    }

    /// None if the set was never closed.
    pub fn read_manifest(&mut self, set: &SetOnMedia, monitor: &dyn Monitor) -> Result<Option<Manifest>> {
        let Some(place) = self.find_manifest(set)? else { return Ok(None) };
        self.read_record(set, Role::Manifest, place, monitor).map(Some)
    }

    /// Reads a manifest or an anchor.
    pub(super) fn read_record<T: DeserializeOwned>(
        &mut self,
        set: &SetOnMedia,
        role: Role,
        place: Place,
        monitor: &dyn Monitor,
    ) -> Result<T> {
        let mut json = InMemory::default();
        self.unpack(set, role, place, &mut json, monitor)?;
        private::decode(&json.0)
    }

    fn unpack(
        &mut self,
        set: &SetOnMedia,
        role: Role,
        place: Place,
        sink: &mut dyn Sink,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        self.seek(set, place)?;
        let produce = |feed: Feed<Piece, Result<Piece>>| {
            // How much of the current file is still to come.
            let mut owed = 0;
            for index in 0..place.objects {
                let (note, stored) = self.next_object(set, place, role, index)?;
                owed = check_extent(&note, stored, owed)?;
                self.feed_object(set, place, &note, stored, |piece| monitor.check().and_then(|()| feed.push(piece)))?;
            }
            if owed == 0 { Ok(()) } else { Err(Error::damaged("the last part of a file is missing")) }
        };
        let consume = |pieces: &mut dyn Iterator<Item = Result<Piece>>| {
            for piece in pieces {
                let piece = piece?;
                piece.begins.iter().try_for_each(|(_, file)| sink.begin(file))?;
                sink.write(&piece.bytes)?;
                monitor.advance(piece.bytes.len() as u64);
                if piece.ends {
                    sink.end()?;
                }
            }
            Ok(())
        };
        pipeline::run(produce, decode, consume).map(drop)
    }

    pub(super) fn feed_object(
        &mut self,
        set: &SetOnMedia,
        place: Place,
        note: &ObjectNote,
        stored: u64,
        push: impl Fn(Piece) -> Result<()>,
    ) -> Result<()> {
        let inflates_to = (note.encoding == Compression::Zstd).then_some(note.length as usize);
        let mut begins = (note.offset == 0).then(|| (note.ordinal, note.file.clone()));
        let (mut crc, mut left) = (crc32fast::Hasher::new(), stored);
        loop {
            let count = if inflates_to.is_some() { left } else { left.min(PART_SIZE as u64) } as usize;
            let mut bytes = Vec::with_capacity(count);
            self.read(set, place, count, &mut bytes)?;
            crc.update(&bytes);
            left -= count as u64;
            if left == 0 && self.stored_crc()? != crc.clone().finalize().to_le_bytes() {
                let (name, offset) = (&note.file.name, note.offset);
                return Err(Error::damaged(format!("the part of `{name}` from byte {offset} fails its CRC")));
            }
            let ends = left == 0 && note.offset + note.length == note.file.size;
            push(Piece { begins: begins.take(), bytes, inflates_to, ends })?;
            if left == 0 {
                return Ok(());
            }
        }
    }
}

/// Checks that an object goes on where the one before it stopped, and is of a size that we are willing to hold.
/// Returns how much of its file is left after it.
pub(super) fn check_extent(note: &ObjectNote, stored: u64, owed: u64) -> Result<u64> {
    let ObjectNote { file, offset, length, .. } = note;
    let follows_on = if owed == 0 { *offset == 0 } else { file.size.checked_sub(*offset) == Some(owed) };
    let is_sized = match note.encoding {
        Compression::None => stored == *length,
        Compression::Zstd => stored.max(*length) <= LARGEST_PART,
    };
    (file.size.checked_sub(*offset).and_then(|rest| rest.checked_sub(*length)).filter(|_| follows_on && is_sized))
        .ok_or_else(|| {
            Error::damaged(format!("the part of `{}` from byte {offset} has the wrong size or place", file.name))
        })
}

pub(super) fn decode(decompressor: &mut zstd::bulk::Decompressor<'static>, mut piece: Piece) -> Result<Piece> {
    if let Some(size) = piece.inflates_to {
        piece.bytes = inflate(decompressor, &piece.bytes, size)?;
    }
    Ok(piece)
}

pub(super) fn inflate(decompressor: &mut zstd::bulk::Decompressor, bytes: &[u8], size: usize) -> Result<Vec<u8>> {
    let plain = decompressor.decompress(bytes, size).ok().filter(|plain| plain.len() == size);
    plain.ok_or_else(|| Error::damaged("a part does not decompress to its size"))
}

#[derive(Default)]
struct InMemory(Vec<u8>);

impl Sink for InMemory {
    fn begin(&mut self, file: &FileInfo) -> Result<()> {
        if file.size.saturating_add(self.0.len() as u64) <= LARGEST_RECORD {
            return Ok(());
        }
        Err(Error::damaged(format!("`{}` claims to have {} bytes", file.name, file.size)))
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }
}
