//! The way to the media: files are cut into parts, compressed and summed on all cores, and written in order.

use std::collections::BTreeMap;
use std::path::Path;

use super::drain::{Buffered, Piece, write, write_through};
use super::mtf::LONGEST_FOLDER;
use super::packed::Packed;
use super::private::{self, AnchorRecord, ObjectNote, PART_SIZE, Role};
use super::reservoir::Reservoir;
use super::set_writer::{Object, SetWriter, Supply};
use crate::error::{Error, Result};
use crate::model::{Anchor, Compression, FileInfo, Generation, Manifest, Monitor, SetHead, Sink, Volume};
use crate::pipeline::{self, Feed};

const ZSTD_LEVEL: i32 = 3;

type Job = (Piece, Vec<u8>);

/// How a pool wants its sets written.
#[derive(Clone, Copy)]
pub struct Style<'a> {
    pub compression: Compression,
    /// For a drive: the size of its buffer in memory, and the folder to overflow to.
    pub buffer: Option<(u64, &'a Path)>,
}

/// A set that is being written. It counts for nothing until [`OpenSet::close`].
pub struct OpenSet<'a> {
    writer: SetWriter<'a>,
    head: &'a SetHead,
    style: Style<'a>,
    monitor: &'a dyn Monitor,
}

impl<'a> OpenSet<'a> {
    /// Returns once the first medium is loaded.
    pub fn begin(
        supply: &'a mut dyn Supply,
        head: &'a SetHead,
        style: Style<'a>,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        Ok(Self { writer: SetWriter::begin(supply, head, monitor)?, head, style, monitor })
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
        let json = private::to_json(manifest)?;
        let ((), mut placed) = self.run(|packer| packer.record(Role::Manifest, "", "manifest.json", &json))?;
        self.writer.finish(placed.remove(&Role::Manifest).unwrap_or_default().place)
    }

    fn run<T>(&mut self, fill: impl FnOnce(&mut Packer) -> Result<T>) -> Result<(T, BTreeMap<Role, Packed>)> {
        let (head, Style { compression, buffer }) = (self.head, self.style);
        let reservoir = buffer.map(|(size, spool)| Reservoir::new(size, spool));
        let reservoir = reservoir.as_ref();
        let produce = |feed: Feed<Job, Result<Job>>| {
            let (role, folder) = (Role::Manifest, String::new());
            let mut packer = Packer {
                feed,
                reservoir,
                head,
                compression,
                items: 0,
                role,
                folder,
                index: 0,
                ordinal: 0,
                generation: None,
                file: None,
            };
            fill(&mut packer).inspect_err(|_| reservoir.into_iter().for_each(Reservoir::abandon))
        };
        let watcher = Buffered { monitor: self.monitor, reservoir };
        pipeline::run(produce, encode, |pieces| match reservoir {
            None => write(&mut self.writer, pieces, &watcher),
            Some(reservoir) => write_through(reservoir, &mut self.writer, pieces, &watcher),
        })
    }
}

pub struct Packer<'a> {
    feed: Feed<Job, Result<Job>>,
    reservoir: Option<&'a Reservoir<'a, Piece>>,
    head: &'a SetHead,
    compression: Compression,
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

    /// The files that follow are a tree or its changes, with their listing last.
    pub fn begin_tree(&mut self) {
        self.begin_item("");
    }

    /// Follows a base with what it needs to stand alone.
    pub fn end_base(&mut self, anchor: &Anchor) -> Result<()> {
        let (position, record) = (self.items - 1, AnchorRecord { anchor: anchor.clone(), objects: self.index });
        self.record(Role::Anchor(position), "anchors", &format!("{position}.json"), &private::encode_note(&record)?)
    }

    /// While the source is held, the packer never waits for a cartridge to be changed.
    pub fn set_source_held(&mut self, is_held: bool) {
        self.reservoir.into_iter().for_each(|reservoir| reservoir.set_source_held(is_held));
    }

    /// The file that follows is this generation.
    pub fn begin_log(&mut self, generation: &Generation) {
        self.begin_item(&format!("logs/{}", generation.stream));
        self.describe_log(generation);
    }

    /// The next file tells that its item is this generation.
    pub fn describe_log(&mut self, generation: &Generation) {
        self.generation = Some(generation.clone());
    }

    fn begin_item(&mut self, folder: &str) {
        self.begin_role(Role::Item(self.items), folder);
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

    fn send(&mut self) -> Result<()> {
        let file = self.file.as_mut().ok_or_else(no_file)?;
        let (offset, length) = (file.offset, file.buffer.len() as u64);
        file.offset += length;
        let next = Vec::with_capacity(file.info.size.saturating_sub(file.offset).min(PART_SIZE as u64) as usize);
        let bytes = std::mem::replace(&mut file.buffer, next);
        let is_whole = self.compression == Compression::None;
        let object = (offset == 0 || !is_whole).then(|| {
            let path = format!("{}/{}", self.folder, file.info.name);
            let (folder, name) = path.rsplit_once('/').unwrap_or_default();
            self.index += 1;
            Object {
                folder: stored_folder(folder),
                name: stored_name(name, file.info.size, offset, self.compression),
                note: ObjectNote {
                    set: self.head.uuid,
                    role: self.role,
                    index: self.index - 1,
                    ordinal: self.ordinal,
                    folder: self.folder.clone(),
                    file: file.info.clone(),
                    offset,
                    length: if is_whole { file.info.size } else { length },
                    encoding: self.compression,
                    generation: self.generation.take(),
                },
            }
        });
        let is_last = !is_whole || file.offset == file.info.size;
        self.feed.push((Piece { role: self.role, object, is_last, crc: crc32fast::Hasher::new() }, bytes))
    }
}

fn no_file() -> Error {
    Error::failed("no file is open on the way to the medium")
}

impl Sink for Packer<'_> {
    fn begin(&mut self, file: &FileInfo) -> Result<()> {
        let buffer = Vec::with_capacity(file.size.min(PART_SIZE as u64) as usize);
        self.file = Some(OpenFile { info: file.clone(), offset: 0, buffer });
        Ok(())
    }

    fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.file.as_ref().is_some_and(|file| file.buffer.len() == PART_SIZE) {
                self.send()?;
            }
            let buffer = &mut self.file.as_mut().ok_or_else(no_file)?.buffer;
            let (fits, rest) = bytes.split_at(bytes.len().min(PART_SIZE - buffer.len()));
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

/// Folders that are cut short stay apart by a digest of the whole.
fn stored_folder(folder: &str) -> String {
    if folder.encode_utf16().count() <= LONGEST_FOLDER {
        return folder.to_owned();
    }
    let start: String = folder.chars().take(LONGEST_FOLDER / 2 - 9).collect();
    format!("{start}~{:.16}", blake3::hash(folder.as_bytes()).to_hex().as_str())
}

/// Parts are numbered with as many digits as the last needs, so that a shell's `*` gives them in order.
fn stored_name(name: &str, size: u64, offset: u64, compression: Compression) -> String {
    let (part, parts) = (offset / PART_SIZE as u64 + 1, size.div_ceil(PART_SIZE as u64));
    match compression {
        Compression::None => name.to_owned(),
        Compression::Zstd if parts <= 1 => format!("{name}.zst"),
        Compression::Zstd => format!("{name}.zst.{part:0digits$}", digits = parts.to_string().len().max(6)),
    }
}

fn encode(compressor: &mut Option<zstd::bulk::Compressor<'static>>, (mut piece, mut bytes): Job) -> Result<Job> {
    if piece.object.as_ref().is_some_and(|object| object.note.encoding == Compression::Zstd) {
        let failed = |cause: std::io::Error| Error::failed(format!("zstd failed: {cause}"));
        let compressor = match compressor {
            Some(compressor) => compressor,
            None => compressor.insert(zstd::bulk::Compressor::new(ZSTD_LEVEL).map_err(failed)?),
        };
        // With its own checksum, a part that other tools extract is checked by `zstd -d`.
        compressor.include_checksum(true).map_err(failed)?;
        bytes = compressor.compress(&bytes).map_err(failed)?;
    }
    piece.crc.update(&bytes);
    Ok((piece, bytes))
}
