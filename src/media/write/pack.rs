//! The way to the media: files are cut into parts, encoded on all cores, and written in order.

use std::collections::BTreeMap;
use std::path::Path;

use super::encode::{EncodeTask, Recipe, encode, stored_folder, stored_name};
use super::set_writer::{MediaAllocator, Object, SetWriter};
use super::tape_buffer::TapeBuffer;
use super::writer_stage::{Buffered, Piece, write, write_through};
use crate::error::{Error, Result};
use crate::media::crypto::keys::Recipients;
use crate::media::crypto::redaction::redact;
use crate::media::item_extent::Packed;
use crate::media::vendor_streams;
use crate::media::vendor_streams::{AnchorRecord, Chunk, ObjectNote, PART_SIZE, Role};
use crate::model::{
    Anchor, Compression, FileInfo, Generation, LISTING_NAME, Layout, Manifest, Monitor, SetHead, Sink, Volume,
};
use crate::sys::pipeline;
use crate::sys::pipeline::Feed;

/// How a pool wants its sets written.
#[derive(Clone, Copy)]
pub struct Style<'a> {
    pub compression: Compression,
    /// In thousandths.
    pub parity: Option<u16>,
    /// For a drive: the size of its buffer in memory, and the folder to overflow to.
    pub buffer: Option<(u64, &'a Path)>,
}

/// A set that is being written. It counts for nothing until [`OpenSet::close`].
pub struct OpenSet<'a> {
    writer: SetWriter<'a>,
    head: &'a SetHead,
    recipients: Recipients,
    style: Style<'a>,
    monitor: &'a dyn Monitor,
}

impl<'a> OpenSet<'a> {
    /// Returns once the first medium is loaded.
    pub fn begin(
        allocator: &'a mut dyn MediaAllocator,
        head: &'a SetHead,
        style: Style<'a>,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        let recipients = Recipients::of(head)?;
        Ok(Self { writer: SetWriter::begin(allocator, head, style.parity, monitor)?, head, recipients, style, monitor })
    }

    pub fn volumes(&self) -> Vec<Volume> {
        self.writer.volumes()
    }

    /// Runs `fill`, and returns where each of the items that it began has gone.
    pub fn pack<T>(&mut self, fill: impl FnOnce(&mut Packer) -> Result<T>) -> Result<(T, Vec<Packed>)> {
        let (value, mut placed) = self.run(fill)?;
        Ok((value, (0..).map_while(|position| placed.remove(&Role::Item(position))).collect()))
    }

    pub fn close(mut self, manifest: &Manifest) -> Result<()> {
        let json = vendor_streams::to_json(&redact(manifest, self.head.engine, &self.recipients)?)?;
        let ((), mut placed) = self.run(|packer| packer.record(Role::Manifest, "", "manifest.json", &json))?;
        self.writer.finish(placed.remove(&Role::Manifest).unwrap_or_default().place)
    }

    fn run<T>(&mut self, fill: impl FnOnce(&mut Packer) -> Result<T>) -> Result<(T, BTreeMap<Role, Packed>)> {
        let (head, recipients, style) = (self.head, &self.recipients, self.style);
        let tape_buffer = style.buffer.map(|(size, spool)| TapeBuffer::new(size, spool));
        let tape_buffer = tape_buffer.as_ref();
        // With parity no part may be cut by the end of a medium.
        let fitting = self.writer.capacity().filter(|_| style.parity.is_some()).map(|capacity| capacity / 8);
        let part_size = fitting.map_or(PART_SIZE, |size| size.min(PART_SIZE as u64) as usize);
        let produce = |feed: Feed<EncodeTask, Result<(Piece, Vec<u8>)>>| {
            let (items, folder, index, ordinal, generation, file) = Default::default();
            let role = Role::Manifest;
            let mut packer = Packer {
                feed,
                tape_buffer,
                head,
                recipients,
                style,
                part_size,
                copied_part_size: 1,
                items,
                role,
                folder,
                index,
                ordinal,
                generation,
                file,
            };
            fill(&mut packer).inspect_err(|_| tape_buffer.into_iter().for_each(TapeBuffer::abandon))
        };
        let watcher = Buffered { monitor: self.monitor, tape_buffer };
        pipeline::run(
            produce,
            |compressor, job| encode(compressor, recipients, job),
            |pieces| match tape_buffer {
                None => write(&mut self.writer, pieces, &watcher),
                Some(tape_buffer) => write_through(tape_buffer, &mut self.writer, pieces, &watcher),
            },
        )
    }
}

pub struct Packer<'a> {
    feed: Feed<EncodeTask, Result<(Piece, Vec<u8>)>>,
    tape_buffer: Option<&'a TapeBuffer<'a, Piece>>,
    head: &'a SetHead,
    recipients: &'a Recipients,
    style: Style<'a>,
    part_size: usize,
    /// That of the file which is being copied as it is.
    copied_part_size: u64,
    items: u32,
    role: Role,
    folder: String,
    index: u64,
    ordinal: u64,
    generation: Option<Generation>,
    file: Option<OpenFile>,
}

struct OpenFile {
    info: FileInfo,
    /// Where `buffer` begins in the file.
    offset: u64,
    buffer: Vec<u8>,
}

impl Packer<'_> {
    /// The files that follow are one base.
    pub fn begin_base(&mut self) {
        self.begin_item("databases");
    }

    /// For a tree, which shows only once it has been read whether it is a base or a log, and of which generation.
    pub fn begin_tree(&mut self) {
        self.begin_item("");
    }

    /// Follows a base with what it needs to stand alone.
    pub fn end_base(&mut self, anchor: &Anchor) -> Result<()> {
        let record = AnchorRecord { anchor: redact(anchor, self.head.engine, self.recipients)?, objects: self.index };
        let position = self.items - 1;
        self.record(
            Role::Anchor(position),
            "anchors",
            &format!("{position}.json"),
            &vendor_streams::encode_note(&record)?,
        )
    }

    /// While the source is held, the packer never waits for a cartridge to be changed.
    pub fn set_source_held(&mut self, is_held: bool) {
        self.tape_buffer.into_iter().for_each(|tape_buffer| tape_buffer.set_source_held(is_held));
    }

    /// The file that follows is this generation.
    pub fn begin_log(&mut self, generation: &Generation) -> Result<()> {
        self.begin_item(&format!("logs/{}", generation.stream));
        self.describe_log(generation)
    }

    /// The next file, or the listing of a tree, tells that its item is this generation.
    pub fn describe_log(&mut self, generation: &Generation) -> Result<()> {
        redact(generation, self.head.engine, self.recipients).map(|redacted| self.generation = Some(redacted))
    }

    fn begin_item(&mut self, folder: &str) {
        // The files of a listing have their own paths.
        let folder = if self.head.layout().has_listing { "" } else { folder };
        // Sealed files are named by their ordinals, which only the item tells apart.
        let numbered = format!("item-{}", self.items);
        self.begin_role(Role::Item(self.items), if self.recipients.is_empty() { folder } else { &numbered });
        self.items += 1;
    }

    fn begin_role(&mut self, role: Role, folder: &str) {
        // The set's number keeps names apart on a medium that holds several.
        self.folder = format!("set-{}/{folder}", self.head.id).trim_end_matches('/').to_owned();
        (self.role, self.index, self.ordinal) = (role, 0, 0);
    }

    fn record(&mut self, role: Role, folder: &str, name: &str, json: &[u8]) -> Result<()> {
        self.begin_role(role, folder);
        self.begin(&FileInfo { name: name.to_owned(), size: json.len() as u64, modified: self.head.started })?;
        self.write(json)?;
        self.end()
    }

    /// Gives `note` its place in this set.
    fn object(&mut self, note: ObjectNote, is_encrypted: bool, part_size: u64) -> Object {
        let path = format!("{}/{}", self.folder, note.file.name);
        let (folder, name) = path.rsplit_once('/').unwrap_or_default();
        let (name, index) = (stored_name(name, &note, is_encrypted, part_size), self.index);
        self.index += 1;
        // Until its listing has come, a tree must not pass for whole.
        let generation = self.generation.take_if(|_| !self.head.layout().has_listing || note.file.name == LISTING_NAME);
        let (set, role) = (self.head.uuid, self.role);
        Object {
            folder: stored_folder(folder),
            name,
            note: ObjectNote { set, role, index, folder: self.folder.clone(), generation, ..note },
        }
    }

    fn push(&self, object: Option<Object>, is_last: bool, bytes: Vec<u8>, recipe: Recipe) -> Result<()> {
        let piece = Piece { role: self.role, object, is_last, crc: crc32fast::Hasher::new() };
        self.feed.push(bytes.len(), EncodeTask { piece, bytes, recipe })
    }

    /// An encrypted object of another set, as it is.
    pub fn copy_encrypted(&mut self, chunk: Chunk) -> Result<()> {
        let note = ObjectNote::clone(&chunk.note);
        // All parts of a file but the last have one size.
        if note.offset == 0 {
            self.copied_part_size = note.length.max(1);
        }
        let object = self.object(note, true, self.copied_part_size);
        self.push(Some(object), true, chunk.bytes, Recipe::default())
    }

    fn send(&mut self) -> Result<()> {
        let file = self.file.as_mut().ok_or_else(no_file)?;
        let (offset, length, mut info) = (file.offset, file.buffer.len() as u64, file.info.clone());
        file.offset += length;
        let next = Vec::with_capacity(info.size.saturating_sub(file.offset).min(self.part_size as u64) as usize);
        let (bytes, is_end) = (std::mem::replace(&mut file.buffer, next), file.offset == info.size);

        let Style { compression: encoding, parity, .. } = self.style;
        let encrypts = !self.recipients.is_empty() && matches!(self.role, Role::Item(_));
        let Layout { has_listing, has_small_files, .. } = self.head.layout();
        let mut recipe = Recipe { compresses: encoding == Compression::Zstd, has_small_files, encrypts, name: None };
        // A listing has to be found by name, and has the names of all the other files.
        let is_listing = has_listing && info.name == LISTING_NAME;
        if encrypts && !is_listing {
            let name = std::mem::replace(&mut info.name, format!("{:06}", self.ordinal));
            recipe.name = Some(name).filter(|_| offset == 0 && !has_listing);
        }
        let is_whole = !recipe.compresses && !encrypts && parity.is_none();
        let object = (offset == 0 || !is_whole).then(|| {
            let (length, part_size) =
                if is_whole { (info.size, info.size.max(1)) } else { (length, self.part_size as u64) };
            let (set, role, ordinal) = (self.head.uuid, self.role, self.ordinal);
            let (index, folder, generation, sealed) = Default::default();
            self.object(
                ObjectNote {
                    set,
                    role,
                    index,
                    ordinal,
                    folder,
                    file: info,
                    offset,
                    length,
                    encoding,
                    generation,
                    sealed,
                },
                encrypts,
                part_size,
            )
        });
        self.push(object, !is_whole || is_end, bytes, recipe)
    }
}

fn no_file() -> Error {
    Error::failed("no file is open on the way to the medium")
}

impl Sink for Packer<'_> {
    fn begin(&mut self, file: &FileInfo) -> Result<()> {
        let buffer = Vec::with_capacity(file.size.min(self.part_size as u64) as usize);
        self.file = Some(OpenFile { info: file.clone(), offset: 0, buffer });
        Ok(())
    }

    fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.file.as_ref().is_some_and(|file| file.buffer.len() == self.part_size) {
                self.send()?;
            }
            let buffer = &mut self.file.as_mut().ok_or_else(no_file)?.buffer;
            let (fits, rest) = bytes.split_at(bytes.len().min(self.part_size - buffer.len()));
            buffer.extend_from_slice(fits);
            bytes = rest;
        }
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        let OpenFile { info, offset, buffer } = self.file.as_ref().ok_or_else(no_file)?;
        let given = offset + buffer.len() as u64;
        if given != info.size {
            return Err(Error::failed(format!(
                "{} changed from {} to {given} bytes while it was read",
                info.name, info.size
            ))
            .hint("Run the backup again."));
        }
        self.send()?;
        (self.file, self.ordinal) = (None, self.ordinal + 1);
        Ok(())
    }
}
