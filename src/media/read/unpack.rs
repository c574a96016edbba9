//! Turns objects back into files. Parts are read forwards and checked, then decrypted and decompressed on all cores,
//! and handed on in order.

use std::io::Read;

use serde::de::DeserializeOwned;
use tracing::trace_span;

use super::cursor::Cursor;
use super::loader::SetOnMedia;
use super::objects::{Damage, ObjectWalker, Portion};
use super::spool::Spool;
use crate::error::{Error, Kind, Result};
use crate::media::crypto::keys::Keyring;
use crate::media::vendor_streams::{self, Chunk, LARGEST_PART, ObjectNote, Role};
use crate::media::write::pack::Packer;
use crate::model::{Compression, FileInfo, Monitor, Place, Range, Sink};
use crate::sys::pipeline::{self, Feed};

/// The largest manifest or anchor that is read into memory.
const LARGEST_RECORD: u64 = 1 << 30;

/// Takes the files that were asked for. A damaged file is never ended, and may not even be begun. Of a damaged bundle
/// it gets as much as decodes, which may be wrong. A file that parity has repaired is begun again.
pub trait FileSink: Send {
    fn begin(&mut self, ordinal: u64) -> Result<()>;
    fn write(&mut self, bytes: &[u8]) -> Result<()>;
    fn end(&mut self) -> Result<()>;
}

/// Takes the ordinal and the bytes of a file that is a single object. It is called on many threads, in any order.
pub type WholeFileSink<'a> = &'a (dyn Fn(u64, &[u8]) -> Result<()> + Sync);

type Decompressor = zstd::bulk::Decompressor<'static>;

type DecodedChunks<'a> = &'a mut dyn Iterator<Item = Result<Chunk>>;

pub struct Unpacker<'r, 'a> {
    walker: ObjectWalker<'r, 'a>,
    keys: &'a Keyring,
}

impl<'r, 'a> Unpacker<'r, 'a> {
    pub fn new(cursor: &'r mut Cursor<'a>, set: &'r SetOnMedia, monitor: &'r dyn Monitor) -> Self {
        let keys = cursor.keys();
        Self { walker: ObjectWalker::new(cursor, set, monitor), keys }
    }

    pub fn read_item(&mut self, portion: Portion, spool: &Spool, sink: &mut dyn Sink) -> Result<Damage> {
        let _span = trace_span!("read_item", set = %self.walker.set.uuid, role = ?portion.role).entered();
        let keys = self.keys;
        let monitor = self.walker.monitor;
        let (damage, is_complete) = pipeline::run(
            |feed| spool.read_in_order(&mut self.walker, portion, |chunk| feed.push(chunk.weight(), chunk)),
            |decompressor, chunk| decode(decompressor, keys, chunk),
            |chunks| deliver_item(chunks, keys, sink, monitor),
        )?;
        if !is_complete && damage.pieces.is_empty() {
            return Err(Error::damaged("the last part of a file is missing"));
        }
        Ok(damage)
    }

    pub fn copy_item(&mut self, portion: Portion, spool: &Spool, packer: &mut Packer) -> Result<Damage> {
        if !self.walker.set.is_encrypted {
            return self.read_item(portion, spool, packer);
        }
        let monitor = self.walker.monitor;
        spool.read_in_order(&mut self.walker, portion, |chunk| {
            monitor.advance(chunk.note.length);
            packer.copy_encrypted(chunk)
        })
    }

    pub fn read_files(
        &mut self,
        position: u32,
        wanted: &[(Place, Vec<u64>)],
        sink: &mut dyn FileSink,
        whole_file_sink: Option<WholeFileSink>,
    ) -> Result<Damage> {
        let keys = self.keys;
        let monitor = self.walker.monitor;
        self.walker.salvages = true;
        // Writing the files takes longer than decoding them, so the workers do that too where they can.
        let work = |decompressor: &mut Decompressor, chunk| {
            let chunk = decode(decompressor, keys, chunk)?;
            let Some(take) = whole_file_sink.filter(|_| chunk.begins_file() && chunk.ends_file()) else {
                return Ok(Some(chunk));
            };
            take(chunk.note.ordinal, &chunk.bytes)?;
            monitor.advance(chunk.bytes.len() as u64);
            Ok(None)
        };
        let (read_damage, decode_damage) = pipeline::run(
            |feed| self.feed_files(position, wanted, feed),
            work,
            |chunks| deliver_files(&mut chunks.filter_map(Result::transpose), sink, monitor),
        )?;
        Ok(Damage { cause: read_damage.cause.or(decode_damage), ..read_damage })
    }

    /// Feeds the chunks of the wanted files to the decoders. Returns those that are damaged.
    fn feed_files(
        &mut self,
        position: u32,
        wanted: &[(Place, Vec<u64>)],
        feed: Feed<Chunk, Result<Option<Chunk>>>,
    ) -> Result<Damage> {
        let mut all_damage = Damage::default();
        for (place, ordinals) in wanted {
            let Some(pieces) = Range::hull(ordinals.iter().copied().map(Range::single)) else { continue };
            let portion = Portion::new(position, *place, pieces);
            let is_wanted = |piece| ordinals.binary_search(&piece).is_ok();
            let push = |_, chunk: Chunk, _| feed.push(chunk.weight(), chunk);
            let damage = self.walker.read_pieces(portion, false, is_wanted, push)?;
            let damaged = ordinals.iter().filter(|ordinal| Range::any_contains(&damage.pieces, **ordinal));
            all_damage.pieces.extend(damaged.copied().map(Range::single));
            all_damage.cause = all_damage.cause.or(damage.cause);
        }
        Ok(all_damage)
    }

    /// Reads a manifest or an anchor.
    pub fn read_record<T: DeserializeOwned>(&mut self, role: Role, place: Place) -> Result<T> {
        let mut json = InMemory::default();
        self.read_item(Portion::whole(role, place), &Spool::default(), &mut json)?.into_result()?;
        vendor_streams::decode(&json.0)
    }
}

/// Writes the files of an item to `sink`. Returns false if the chunks stop in the middle of a file.
fn deliver_item(chunks: DecodedChunks, keys: &Keyring, sink: &mut dyn Sink, monitor: &dyn Monitor) -> Result<bool> {
    // Where the open file continues. It is checked because pieces of two copies might have been cut differently.
    let mut offset = 0;
    for chunk in chunks {
        let chunk = chunk?;
        let file = &chunk.note.file;
        if chunk.is_first && chunk.note.offset != offset {
            return Err(Error::damaged(format!("the part of `{}` from byte {offset} is missing", file.name)));
        }
        if chunk.begins_file() {
            let file = FileInfo { name: chunk.note.real_name(keys)?, ..*file };
            match chunk.note.bundle {
                Some(bundle) => sink.begin_bundle(&file, bundle)?,
                None => sink.begin(&file)?,
            }
        }
        sink.write(&chunk.bytes)?;
        monitor.advance(chunk.bytes.len() as u64);
        if chunk.ends_file() {
            sink.end()?;
            offset = 0;
        } else {
            offset += chunk.bytes.len() as u64;
        }
    }
    Ok(offset == 0)
}

/// Writes single files to `sink`, and leaves out the rest of a file once a part of it fails to decode. Returns the
/// last such failure.
fn deliver_files(chunks: DecodedChunks, sink: &mut dyn FileSink, monitor: &dyn Monitor) -> Result<Option<Error>> {
    let mut damage = None;
    let mut is_file_sound = false;
    for chunk in chunks {
        let chunk = match chunk {
            Ok(chunk) => chunk,
            Err(error) if error.kind == Kind::Damaged => {
                is_file_sound = false;
                damage = Some(error);
                continue;
            }
            Err(error) => return Err(error),
        };
        if chunk.begins_file() {
            sink.begin(chunk.note.ordinal)?;
            is_file_sound = true;
        }
        monitor.advance(chunk.bytes.len() as u64);
        if is_file_sound {
            sink.write(&chunk.bytes)?;
            is_file_sound = !chunk.is_salvaged;
            if is_file_sound && chunk.ends_file() {
                sink.end()?;
            }
        }
    }
    Ok(damage)
}

fn decode(decompressor: &mut Decompressor, keys: &Keyring, chunk: Chunk) -> Result<Chunk> {
    let bytes = if chunk.is_salvaged {
        salvaged_bytes(keys, &chunk.note, chunk.bytes)
    } else {
        plain_bytes(decompressor, keys, &chunk.note, chunk.bytes)?
    };
    Ok(Chunk { bytes, ..chunk })
}

/// Decodes the stored bytes of a damaged object as far as that goes. Nothing vouches for the result.
pub fn salvaged_bytes(keys: &Keyring, note: &ObjectNote, mut bytes: Vec<u8>) -> Vec<u8> {
    if note.sealed.is_some() {
        let encrypted = std::mem::take(&mut bytes);
        let _ = keys.decrypt_into(&encrypted, &mut bytes);
    }
    if note.encoding == Compression::None {
        return bytes;
    }
    let mut plain = Vec::new();
    let Ok(decoder) = zstd::Decoder::with_buffer(&bytes[..]) else { return plain };
    let mut decoder = decoder.take(note.length.min(LARGEST_PART));
    // A read that fails loses what it has decoded so far, so each asks for little.
    let mut buffer = [0; 4096];
    while let Ok(count @ 1..) = decoder.read(&mut buffer) {
        plain.extend_from_slice(&buffer[..count]);
    }
    plain
}

/// Decrypts and decompresses the stored bytes of an object.
pub fn plain_bytes(
    decompressor: &mut Decompressor,
    keys: &Keyring,
    note: &ObjectNote,
    stored: Vec<u8>,
) -> Result<Vec<u8>> {
    let bytes = if note.sealed.is_some() { keys.decrypt(&stored)? } else { stored };
    let plain = match note.encoding {
        Compression::Zstd => decompressor.decompress(&bytes, note.length as usize).ok(),
        Compression::None => Some(bytes),
    };
    plain
        .filter(|plain| note.is_plain() || plain.len() as u64 == note.length)
        .ok_or_else(|| Error::damaged("a part does not decode to its size"))
}

/// Collects the JSON of a record.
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
