//! Takes the files of a set, cuts them into parts, and feeds those to the encoders, from which they reach the media in
//! order.

use std::collections::BTreeMap;
use std::path::Path;

use super::allocator::MediaAllocator;
use super::encode::{EncodeOptions, EncodeTask, Level, encode, stored_folder, stored_name};
use super::set_writer::{Object, SetWriter};
use super::tape_buffer::TapeBuffer;
use super::writer_stage::{Piece, WriterMonitor, write, write_through};
use crate::error::{Error, Result};
use crate::media::crypto::keys::Recipients;
use crate::media::crypto::redaction::redact;
use crate::media::item_extent::Packed;
use crate::media::vendor_streams::{self, AnchorRecord, Chunk, ObjectNote, PART_SIZE, Role};
use crate::model::{
    Anchor, Bundle, Compression, FileInfo, Generation, LISTING_NAME, Layout, Manifest, Monitor, SetHead, Sink, Volume,
};
use crate::sys::pipeline::{self, Feed};

/// How a pool wants its sets written.
#[derive(Clone, Copy)]
pub struct Style<'a> {
    pub compression: Compression,
    /// The amount of parity, in thousandths of the data.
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
        let writer = SetWriter::begin(allocator, head, style.parity, monitor)?;
        Ok(Self { writer, head, recipients, style, monitor })
    }

    pub fn volumes(&self) -> Vec<Volume> {
        self.writer.volumes()
    }

    /// Runs `fill`, and returns where each of the items that it began has gone.
    pub fn pack<T>(&mut self, fill: impl FnOnce(&mut Packer) -> Result<T>) -> Result<(T, Vec<Packed>)> {
        let (value, mut placed) = self.run(fill)?;
        let mut items = Vec::new();
        while let Some(packed) = placed.remove(&Role::Item(items.len() as u32)) {
            items.push(packed);
        }
        Ok((value, items))
    }

    pub fn close(mut self, manifest: &Manifest) -> Result<()> {
        let json = vendor_streams::to_json(&redact(manifest, self.head.engine, &self.recipients)?)?;
        let ((), mut placed) = self.run(|packer| packer.record(Role::Manifest, "", "manifest.json", &json))?;
        self.writer.finish(placed.remove(&Role::Manifest).unwrap_or_default().place)
    }

    /// With parity, no part may be cut by the end of a medium, so parts are made smaller for a small medium.
    fn part_size(&self) -> usize {
        match self.writer.capacity() {
            Some(capacity) if self.style.parity.is_some() => (capacity / 8).min(PART_SIZE as u64) as usize,
            _ => PART_SIZE,
        }
    }

    /// A file needs every medium that its bundle lies on, so bundles are made smaller for a small medium.
    fn bundle_size(&self) -> usize {
        let share = self.writer.capacity().map_or(u64::MAX, |capacity| capacity / 4);
        share.min(self.part_size() as u64) as usize
    }

    /// Runs `fill` with the pipeline behind it. Returns where the objects of each role have gone.
    fn run<T>(&mut self, fill: impl FnOnce(&mut Packer) -> Result<T>) -> Result<(T, BTreeMap<Role, Packed>)> {
        let tape_buffer = self.style.buffer.map(|(size, spool)| TapeBuffer::new(size, spool));
        let tape_buffer = tape_buffer.as_ref();
        let part_size = self.part_size();
        let bundle_size = self.bundle_size();
        let produce = |feed: EncoderFeed| {
            let mut packer = Packer {
                feed,
                tape_buffer,
                head: self.head,
                recipients: &self.recipients,
                style: self.style,
                part_size,
                bundle_size,
                copied_part_size: 1,
                items: 0,
                role: Role::Manifest,
                folder: String::new(),
                index: 0,
                ordinal: 0,
                generation: None,
                file: None,
            };
            let outcome = fill(&mut packer);
            if outcome.is_err()
                && let Some(tape_buffer) = tape_buffer
            {
                tape_buffer.abandon();
            }
            outcome
        };
        let watcher = WriterMonitor { monitor: self.monitor, tape_buffer };
        pipeline::run(
            produce,
            |compressor, task| encode(compressor, &self.recipients, task),
            |pieces| match tape_buffer {
                None => write(&mut self.writer, pieces, &watcher),
                Some(tape_buffer) => write_through(tape_buffer, &mut self.writer, pieces, &watcher),
            },
        )
    }
}

type EncoderFeed = Feed<EncodeTask, Result<(Piece, Vec<u8>)>>;

/// Takes the items of a set, file by file.
pub struct Packer<'a> {
    feed: EncoderFeed,
    tape_buffer: Option<&'a TapeBuffer<'a, Piece>>,
    head: &'a SetHead,
    recipients: &'a Recipients,
    style: Style<'a>,
    part_size: usize,
    /// How large the bundles of a tree should be.
    pub bundle_size: usize,
    /// The part size of the encrypted file that is being copied as it is.
    copied_part_size: u64,
    /// How many items have been begun.
    items: u32,
    role: Role,
    folder: String,
    /// The number of the next object within the role.
    index: u64,
    /// The number of the current file within the role.
    ordinal: u64,
    /// The generation that the next object's note will carry.
    generation: Option<Generation>,
    file: Option<OpenFile>,
}

struct OpenFile {
    info: FileInfo,
    bundle: Option<Bundle>,
    /// Where `buffer` begins in the file.
    offset: u64,
    buffer: Vec<u8>,
}

impl OpenFile {
    /// Takes the buffered bytes, and starts a buffer for the next part.
    fn take_buffer(&mut self, part_size: usize) -> Vec<u8> {
        self.offset += self.buffer.len() as u64;
        let next_size = self.info.size.saturating_sub(self.offset).min(part_size as u64);
        std::mem::replace(&mut self.buffer, Vec::with_capacity(next_size as usize))
    }
}

impl Packer<'_> {
    /// The files that follow are one base.
    pub fn begin_base(&mut self) {
        self.begin_item("databases");
    }

    /// The files that follow are a tree. Whether that is a base or a log, and of which generation, is known only after
    /// it has been read.
    pub fn begin_tree(&mut self) {
        self.begin_item("");
    }

    /// Follows a base with what it needs to stand alone.
    pub fn end_base(&mut self, anchor: &Anchor) -> Result<()> {
        let record = AnchorRecord { anchor: redact(anchor, self.head.engine, self.recipients)?, objects: self.index };
        let position = self.items - 1;
        let json = vendor_streams::encode_note(&record)?;
        self.record(Role::Anchor(position), "anchors", &format!("{position}.json"), &json)
    }

    /// While the source is held, the packer never waits for a cartridge to be changed.
    pub fn set_source_held(&mut self, is_held: bool) {
        if let Some(tape_buffer) = self.tape_buffer {
            tape_buffer.set_source_held(is_held);
        }
    }

    /// The file that follows is this generation.
    pub fn begin_log(&mut self, generation: &Generation) -> Result<()> {
        self.begin_item(&format!("logs/{}", generation.stream));
        self.describe_log(generation)
    }

    /// Marks the item as this generation. The mark is written with the next file, or with the listing of a tree.
    pub fn describe_log(&mut self, generation: &Generation) -> Result<()> {
        let mut mark = redact(generation, self.head.engine, self.recipients)?;
        // A note has to stay small, so only the manifest lists the generations inside a batch.
        if let Some(span) = &mut mark.span {
            span.earlier.clear();
        }
        self.generation = Some(mark);
        Ok(())
    }

    fn begin_item(&mut self, folder: &str) {
        // The files of a listing have their own paths.
        let folder = if self.head.layout().has_listing { "" } else { folder };
        // Encrypted files are named by their ordinals, so each item needs a folder of its own.
        let numbered = format!("item-{}", self.items);
        self.begin_role(Role::Item(self.items), if self.recipients.is_empty() { folder } else { &numbered });
        self.items += 1;
    }

    fn begin_role(&mut self, role: Role, folder: &str) {
        // The set's number keeps names apart on a medium that holds several.
        self.folder = format!("set-{}/{folder}", self.head.id).trim_end_matches('/').to_owned();
        self.role = role;
        self.index = 0;
        self.ordinal = 0;
    }

    fn record(&mut self, role: Role, folder: &str, name: &str, json: &[u8]) -> Result<()> {
        self.begin_role(role, folder);
        self.begin(&FileInfo { name: name.to_owned(), size: json.len() as u64, modified: self.head.started })?;
        self.write(json)?;
        self.end()
    }

    /// Gives `note` its place in this set.
    fn place_object(&mut self, note: ObjectNote, is_encrypted: bool, part_size: u64) -> Object {
        let path = format!("{}/{}", self.folder, note.file.name);
        let (folder, name) = path.rsplit_once('/').unwrap_or_default();
        let name = stored_name(name, &note, is_encrypted, part_size);
        let index = self.index;
        self.index += 1;
        // Until its listing has come, a tree must not pass for whole.
        let may_carry_generation = !self.head.layout().has_listing || note.file.name == LISTING_NAME;
        let generation = if may_carry_generation { self.generation.take() } else { None };
        Object {
            folder: stored_folder(folder),
            name,
            note: ObjectNote {
                set: self.head.uuid,
                role: self.role,
                index,
                folder: self.folder.clone(),
                generation,
                ..note
            },
        }
    }

    fn push(&self, object: Option<Object>, is_last: bool, bytes: Vec<u8>, options: EncodeOptions) -> Result<()> {
        let piece = Piece { role: self.role, object, is_last, crc: crc32fast::Hasher::new() };
        self.feed.push(bytes.len(), EncodeTask { piece, bytes, options })
    }

    /// Adds an encrypted object of another set, as it is.
    pub fn copy_encrypted(&mut self, chunk: Chunk) -> Result<()> {
        let note = ObjectNote::clone(&chunk.note);
        // All parts of a file but the last have one size.
        if note.offset == 0 {
            self.copied_part_size = note.length.max(1);
        }
        let object = self.place_object(note, true, self.copied_part_size);
        self.push(Some(object), true, chunk.bytes, EncodeOptions::default())
    }

    /// Sends what is buffered of the open file to the encoders.
    fn send_part(&mut self) -> Result<()> {
        let file = self.file.as_mut().ok_or_else(no_file)?;
        let mut info = file.info.clone();
        let bundle = file.bundle;
        let offset = file.offset;
        let bytes = file.take_buffer(self.part_size);
        let ends_file = file.offset == info.size;

        let Layout { has_listing, has_small_files, .. } = self.head.layout();
        let compresses = self.style.compression == Compression::Zstd;
        let encrypts = !self.recipients.is_empty() && matches!(self.role, Role::Item(_));
        let level = match bundle {
            Some(_) => Level::Bundle,
            None if has_small_files => Level::SingleFile,
            None => Level::Pages,
        };
        let mut options = EncodeOptions { level: compresses.then_some(level), encrypts, name: None };
        // A listing has to be found by name, and has the names of all the other files.
        let is_listing = has_listing && info.name == LISTING_NAME;
        if encrypts && !is_listing && bundle.is_none() {
            let real_name = std::mem::replace(&mut info.name, format!("{:06}", self.ordinal));
            if offset == 0 && !has_listing {
                options.name = Some(real_name);
            }
        }

        if compresses || encrypts || self.style.parity.is_some() {
            // Each part is an object of its own.
            let note = self.note(info, bundle, offset, bytes.len() as u64);
            let object = self.place_object(note, encrypts, self.part_size as u64);
            return self.push(Some(object), true, bytes, options);
        }
        // The whole file is one object, which its first part begins.
        let mut object = None;
        if offset == 0 {
            let size = info.size;
            let note = self.note(info, bundle, 0, size);
            object = Some(self.place_object(note, false, size.max(1)));
        }
        self.push(object, ends_file, bytes, options)
    }

    /// The note for a range of the open file. [`Self::place_object`] fills in its index, folder and generation.
    fn note(&self, file: FileInfo, bundle: Option<Bundle>, offset: u64, length: u64) -> ObjectNote {
        ObjectNote {
            set: self.head.uuid,
            role: self.role,
            index: 0,
            ordinal: self.ordinal,
            folder: String::new(),
            file,
            offset,
            length,
            encoding: self.style.compression,
            generation: None,
            sealed: None,
            bundle,
        }
    }

    fn open_file(&mut self, file: &FileInfo, bundle: Option<Bundle>) {
        let buffer = Vec::with_capacity(file.size.min(self.part_size as u64) as usize);
        self.file = Some(OpenFile { info: file.clone(), bundle, offset: 0, buffer });
    }
}

fn no_file() -> Error {
    Error::failed("no file is open on the way to the medium")
}

impl Sink for Packer<'_> {
    fn begin(&mut self, file: &FileInfo) -> Result<()> {
        self.open_file(file, None);
        Ok(())
    }

    fn begin_bundle(&mut self, file: &FileInfo, bundle: Bundle) -> Result<()> {
        self.open_file(file, Some(bundle));
        Ok(())
    }

    fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.file.as_ref().is_some_and(|file| file.buffer.len() == self.part_size) {
                self.send_part()?;
            }
            let buffer = &mut self.file.as_mut().ok_or_else(no_file)?.buffer;
            let (fits, rest) = bytes.split_at(bytes.len().min(self.part_size - buffer.len()));
            buffer.extend_from_slice(fits);
            bytes = rest;
        }
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        let OpenFile { info, offset, buffer, .. } = self.file.as_ref().ok_or_else(no_file)?;
        let given = offset + buffer.len() as u64;
        if given != info.size {
            return Err(Error::failed(format!(
                "{} changed from {} to {given} bytes while it was read",
                info.name, info.size
            ))
            .hint("Run the backup again."));
        }
        self.send_part()?;
        self.file = None;
        self.ordinal += 1;
        Ok(())
    }
}
