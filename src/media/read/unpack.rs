//! The way back: parts are read forwards, checked, decrypted and decompressed on all cores, and handed on in order.

use serde::de::DeserializeOwned;

use super::objects::{Damage, Portion};
use super::set_reader::{SetOnMedia, SetReader};
use super::spool::Spool;
use crate::error::{Error, Kind, Result};
use crate::media::crypto::keys::Keyring;
use crate::media::vendor_streams;
use crate::media::vendor_streams::{Chunk, ObjectNote, Role};
use crate::media::write::pack::Packer;
use crate::model::{Compression, FileInfo, Manifest, Monitor, Place, Range, Sink};
use crate::sys::pipeline;
use crate::sys::pipeline::Feed;

const LARGEST_RECORD: u64 = 1 << 30;

/// Takes the files that were asked for. One that is damaged is never ended, and may not even be begun.
pub trait FileSink: Send {
    fn begin(&mut self, ordinal: u64) -> Result<()>;
    fn write(&mut self, bytes: &[u8]) -> Result<()>;
    fn end(&mut self) -> Result<()>;
}

type Decompressor = zstd::bulk::Decompressor<'static>;

impl SetReader<'_> {
    /// Streams one item into `sink`. What the sink has got counts only if no piece is missing.
    pub fn read_item(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        spool: &Spool,
        sink: &mut dyn Sink,
        monitor: &dyn Monitor,
    ) -> Result<Damage> {
        let keys = self.keys();
        let produce = |feed: Feed<Chunk, Result<Chunk>>| {
            self.read_in_order(set, portion, spool, monitor, |chunk| feed.push(chunk.bytes.len(), chunk))
        };
        let consume = |chunks: &mut dyn Iterator<Item = Result<Chunk>>| {
            // Where the open file goes on. Pieces of two copies might have been cut differently.
            let mut offset = 0;
            for chunk in chunks {
                let chunk = chunk?;
                let ObjectNote { file, sealed, .. } = &*chunk.note;
                if chunk.is_first && chunk.note.offset != offset {
                    return Err(Error::damaged(format!("the part of `{}` from byte {offset} is missing", file.name)));
                }
                if chunk.begins_file() {
                    let name = sealed.as_ref().and_then(|sealed| sealed.name.as_deref());
                    sink.begin(&FileInfo {
                        name: name.map_or_else(|| Ok(file.name.clone()), |name| keys.decrypt_text(name))?,
                        ..*file
                    })?;
                }
                sink.write(&chunk.bytes)?;
                monitor.advance(chunk.bytes.len() as u64);
                offset = if chunk.ends_file() { sink.end().map(|()| 0)? } else { offset + chunk.bytes.len() as u64 };
            }
            Ok(offset == 0)
        };
        match pipeline::run(produce, |state, chunk| decode(state, keys, chunk), consume)? {
            (damage, false) if damage.pieces.is_empty() => Err(Error::damaged("the last part of a file is missing")),
            (damage, _) => Ok(damage),
        }
    }

    /// Into another set. What is encrypted goes as it is, with no key; the rest is encoded as that set's pool wants.
    pub fn copy_item(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        spool: &Spool,
        packer: &mut Packer,
        monitor: &dyn Monitor,
    ) -> Result<Damage> {
        if !set.is_encrypted {
            return self.read_item(set, portion, spool, packer, monitor);
        }
        self.read_in_order(set, portion, spool, monitor, |chunk| {
            monitor.advance(chunk.note.length);
            packer.copy_encrypted(chunk)
        })
    }

    /// `wanted` has, in order, each stretch of a tree and the ordinals to take from it. Returns the first damage met.
    pub fn read_files(
        &mut self,
        set: &SetOnMedia,
        position: u32,
        wanted: &[(Place, Vec<u64>)],
        sink: &mut dyn FileSink,
        monitor: &dyn Monitor,
    ) -> Result<Option<Error>> {
        let keys = self.keys();
        let produce = |feed: Feed<Chunk, Result<Chunk>>| {
            let mut damage = None;
            for (place, ordinals) in wanted {
                let Some(pieces) = Range::hull(ordinals.iter().copied().map(Range::single)) else { continue };
                let (portion, is_wanted) =
                    (Portion::new(position, *place, pieces), |piece| ordinals.binary_search(&piece).is_ok());
                let met = self.read_pieces(set, portion, false, monitor, is_wanted, |_, chunk, _| {
                    feed.push(chunk.bytes.len(), chunk)
                })?;
                damage = damage.or(met.cause);
            }
            Ok(damage)
        };
        let consume = |chunks: &mut dyn Iterator<Item = Result<Chunk>>| {
            let (mut damage, mut is_sound) = (None, false);
            for chunk in chunks {
                match chunk {
                    Err(error) if error.kind == Kind::Damaged => (is_sound, damage) = (false, Some(error)),
                    Err(error) => return Err(error),
                    Ok(chunk) => {
                        if chunk.begins_file() {
                            is_sound = sink.begin(chunk.note.ordinal).map(|()| true)?;
                        }
                        monitor.advance(chunk.bytes.len() as u64);
                        if is_sound {
                            sink.write(&chunk.bytes)
                                .and_then(|()| if chunk.ends_file() { sink.end() } else { Ok(()) })?;
                        }
                    }
                }
            }
            Ok(damage)
        };
        pipeline::run(produce, |state, chunk| decode(state, keys, chunk), consume)
            .map(|(read, decoded)| read.or(decoded))
    }

    /// None if the set was never closed.
    pub fn read_manifest(&mut self, set: &SetOnMedia, monitor: &dyn Monitor) -> Result<Option<Manifest>> {
        let Some(place) = self.find_manifest(set)? else { return Ok(None) };
        self.read_record(set, Role::Manifest, place, monitor).map(Some)
    }

    /// Reads a manifest or an anchor.
    pub fn read_record<T: DeserializeOwned>(
        &mut self,
        set: &SetOnMedia,
        role: Role,
        place: Place,
        monitor: &dyn Monitor,
    ) -> Result<T> {
        let mut json = InMemory::default();
        self.read_item(set, Portion::whole(role, place), &Spool::default(), &mut json, monitor)?.into_result()?;
        vendor_streams::decode(&json.0)
    }
}

fn decode(decompressor: &mut Decompressor, keys: &Keyring, chunk: Chunk) -> Result<Chunk> {
    Ok(Chunk { bytes: plain_bytes(decompressor, keys, &chunk.note, chunk.bytes)?, ..chunk })
}

/// Undoes what was done to the stored bytes of an object.
pub fn plain_bytes(
    decompressor: &mut Decompressor,
    keys: &Keyring,
    note: &ObjectNote,
    stored: Vec<u8>,
) -> Result<Vec<u8>> {
    let bytes = if note.sealed.is_some() { keys.open(&stored)? } else { stored };
    let plain = match note.encoding {
        Compression::Zstd => decompressor.decompress(&bytes, note.length as usize).ok(),
        Compression::None => Some(bytes),
    };
    plain
        .filter(|plain| note.is_plain() || plain.len() as u64 == note.length)
        .ok_or_else(|| Error::damaged("a part does not decode to its size"))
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
