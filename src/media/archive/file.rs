//! Puts a file together from its streams: segments, sparse extents, pieces on several media, or our own parts.

use super::bundle::ReadBundle;
use super::{Archive, File, FileDamage, Found, LARGEST_FILE, LONGEST_NAME, OtherBlock, SafePath, StreamInfo, Visitor};
use crate::error::{Error, Kind, Result};
use crate::media::mtf::offsets::{file, header};
use crate::media::mtf::{Block, Data, Id, Reader, StreamHeader};
use crate::media::read::unpack::{plain_bytes, salvaged_bytes};
use crate::media::vendor_streams::{self, DATA_CRC, LARGEST_PART, NOTE, ObjectNote, Role};

/// The data of a file that Windows has encrypted.
const WINDOWS_ENCRYPTED: Id = Id(*b"NTED");
/// The streams that SQL Server writes as padding.
const FILLERS: [Id; 2] = [Id(*b"APAD"), Id(*b"OTCP")];
const MOST_STREAMS_LISTED: usize = 4096;

pub struct OpenFile {
    file: File,
    /// The offset in the file of the next byte.
    offset: u64,
    /// Whether more data has to come: a stream was cut, or its last segment has not come.
    is_incomplete: bool,
    /// The id of the stream that is being dumped.
    dump: Option<Id>,
    checksums: Option<Checksums>,
    /// Set while the file is read from objects that lastset wrote.
    part: Option<Part>,
    /// Set if the file is a bundle, whose bytes are then collected here.
    bundle: Option<ReadBundle>,
}

/// The object of lastset's that is being read.
struct Part {
    note: ObjectNote,
    /// The stored bytes so far, if they are to be decoded.
    encoded: Vec<u8>,
    crc: crc32fast::Hasher,
}

impl Part {
    fn is_encoded(&self) -> bool {
        !self.note.is_plain() || self.note.bundle.is_some()
    }
}

/// MTF's checksum: the XOR of all 32-bit words.
#[derive(Clone, Copy, Default)]
struct Sum {
    value: [u8; 4],
    count: usize,
}

impl Sum {
    fn add(&mut self, bytes: &[u8]) {
        for byte in bytes {
            self.value[self.count % 4] ^= byte;
            self.count += 1;
        }
    }
}

/// The format does not say whether a CSUM stream covers the last segment or all segments, so both sums are kept.
#[derive(Clone, Copy)]
struct Checksums {
    last_segment: Sum,
    all_segments: Sum,
}

impl Checksums {
    fn add(&mut self, bytes: &[u8]) {
        self.last_segment.add(bytes);
        self.all_segments.add(bytes);
    }

    fn accept(&self, stored: &[u8]) -> bool {
        self.last_segment.value == stored || self.all_segments.value == stored
    }
}

impl OpenFile {
    fn new(file: File) -> Self {
        Self { file, offset: 0, is_incomplete: false, dump: None, checksums: None, part: None, bundle: None }
    }

    /// The first damage is the one reported.
    pub fn flag(&mut self, damage: FileDamage) {
        if !matches!(self.file.flaw, Some(FileDamage::Damaged(_))) {
            self.file.flaw = Some(damage);
        }
    }

    fn mark_damaged(&mut self, cause: &str) {
        self.flag(FileDamage::Damaged(cause.to_owned()));
    }

    /// Starts the checksum of a new segment, or stops keeping checksums.
    fn begin_segment(&mut self, is_summed: bool) {
        let all_segments = self.checksums.map_or(Sum::default(), |checksums| checksums.all_segments);
        self.checksums = is_summed.then_some(Checksums { last_segment: Sum::default(), all_segments });
    }

    /// Passes stored bytes on to the visitor, or keeps them if they have to be decoded first.
    fn take_bytes(&mut self, bytes: &[u8], visitor: &mut dyn Visitor) -> Result<()> {
        if let Some(checksums) = &mut self.checksums {
            checksums.add(bytes);
        }
        if let Some(part) = &mut self.part {
            part.crc.update(bytes);
            if part.is_encoded() {
                part.encoded.extend_from_slice(bytes);
                return Ok(());
            }
        }
        visitor.write_at(self.offset, bytes)
    }

    fn wants_data(&self, visitor: &dyn Visitor) -> bool {
        // The first bundle of an archive has the names.
        let has_names = self.bundle.as_ref().is_some_and(|read| read.bundle.part <= 1);
        visitor.wants_data() || has_names && visitor.wants_names()
    }

    /// Whether `note` describes a later part of this file.
    fn is_continued_by(&self, note: &ObjectNote) -> bool {
        let Some(Part { note: earlier, .. }) = &self.part else { return false };
        earlier.set == note.set
            && earlier.role == note.role
            && earlier.file == note.file
            && earlier.offset < note.offset
    }
}

impl Archive<'_> {
    pub(super) fn mark_incomplete_file_damaged(&mut self, cause: &str) {
        if let Some(open) = &mut self.file
            && open.is_incomplete
        {
            open.mark_damaged(cause);
        }
    }

    fn set_incomplete(&mut self, is_incomplete: bool) {
        if let Some(open) = &mut self.file {
            open.is_incomplete = is_incomplete;
        }
    }

    pub(super) fn close_file(&mut self) -> Result<()> {
        self.close_object()?;
        self.unbundler.close(self.visitor)
    }

    /// Closes the file of the medium. If that is a bundle, a file in it may go on in the next.
    fn close_object(&mut self) -> Result<()> {
        let Some(mut open) = self.file.take() else { return Ok(()) };
        if open.is_incomplete {
            open.mark_damaged("its end is missing");
        }
        let was_read = open.wants_data(self.visitor);
        let Some(mut read) = open.bundle else { return self.visitor.found(Found::File(open.file)) };
        if let Some(FileDamage::Damaged(cause)) = open.file.flaw {
            read.damage = Some(cause);
            if let Some(part) = open.part.filter(|part| part.note.offset == read.bytes.len() as u64) {
                read.bytes.extend(salvaged_bytes(&self.keys, &part.note, part.encoded));
            }
        } else if !was_read {
            read.skipped = open.file.size;
        }
        self.unbundler.take(&read, self.visitor)
    }

    fn open_file(&mut self, file: File) -> Result<&mut OpenFile> {
        self.close_file()?;
        Ok(self.file.insert(OpenFile::new(file)))
    }

    pub(super) fn file_block(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let mut name = block.text(file::NAME, self.code_page);
        let mut stream = reader.next_stream();
        if matches!(&stream, Ok(Some(first)) if first.id == Id::FNAM) {
            name = block.decode(&reader.whole_stream(LONGEST_NAME)?, self.code_page);
            stream = reader.next_stream();
        }
        let file = File {
            path: self.folder_of(block).with_name(&name),
            size: 0,
            modified: self.time(block),
            flaw: None,
            is_dump: false,
        };
        if matches!(&stream, Ok(Some(first)) if first.id == NOTE) {
            let note: ObjectNote = vendor_streams::check_note(block, &reader.whole_stream(LARGEST_PART)?)?;
            if note.role == Role::Parity {
                // Parity may lie between the parts of a file, so it must not close the open file.
                return Ok(());
            }
            if note.sealed.is_some() && self.keys.is_empty() {
                self.warn_of_missing_key();
                self.open_file(file)?;
            } else {
                self.begin_part(note)?;
            }
            stream = reader.next_stream();
        } else if !block.is_continuation() {
            self.open_file(file)?;
        } else if self.file.is_none() {
            self.open_file(file)?.mark_damaged("its start is on an earlier medium");
        }
        self.read_file_streams(reader, block, stream)
    }

    fn warn_of_missing_key(&mut self) {
        if !self.has_met_encrypted {
            self.has_met_encrypted = true;
            self.monitor.notice(
                "this is encrypted and no key was given, so its parts stay .age files; add --identity FILE to open \
                 them",
            );
        }
    }

    /// Reads the streams of a FILE block from `stream` on. That is passed as a result, because a failure to read it has
    /// to count against the file.
    fn read_file_streams(
        &mut self,
        reader: &mut Reader,
        block: &Block,
        mut stream: Result<Option<StreamHeader>>,
    ) -> Result<()> {
        let mut expects_more = false;
        loop {
            // Until the block ends as it should, any damage is this file's.
            self.set_incomplete(true);
            let Some(header) = stream? else { break };
            if header.is_sparse()
                && header.id == Id::STAN
                && let Some(open) = &mut self.file
            {
                // Only the displayable size in the block shows a hole at the end of the file.
                open.file.size = block.u64(header::DISPLAYABLE_SIZE).min(LARGEST_FILE);
            }
            expects_more = self.file_stream(reader, &header, expects_more)?;
            stream = reader.next_stream();
        }
        if let Some(open) = &mut self.file {
            open.is_incomplete =
                expects_more || open.part.as_ref().is_some_and(|part| open.offset < part.note.file.size);
        }
        Ok(())
    }

    /// Reads one stream of a file. Returns whether more data has to follow, which only a stream of data changes.
    fn file_stream(&mut self, reader: &mut Reader, header: &StreamHeader, expects_more: bool) -> Result<bool> {
        let Some(open) = &mut self.file else { return Ok(expects_more) };
        let wants_data = open.wants_data(self.visitor);
        match header.id {
            Id::STAN => return self.copy_data(reader, header),
            Id::SPAR => {
                if !header.is_continuation() {
                    open.offset = u64::from_le_bytes(reader.leading_bytes()?);
                }
                return self.copy_data(reader, header);
            }
            Id::CSUM => {
                let stored = reader.whole_stream(4)?;
                if open.checksums.is_some_and(|sums| !sums.accept(&stored)) {
                    open.mark_damaged("it fails its checksum");
                }
            }
            Id::CRPT => open.flag(FileDamage::CorruptAtSource),
            DATA_CRC => self.end_part(&reader.whole_stream(4)?, wants_data)?,
            WINDOWS_ENCRYPTED => open.mark_damaged("Windows has encrypted it, and only Windows can restore it"),
            _ => open.checksums = None,
        }
        Ok(expects_more)
    }

    /// Reads the data of the current stream into the open file. Returns whether more data has to follow.
    fn copy_data(&mut self, reader: &mut Reader, header: &StreamHeader) -> Result<bool> {
        let Self { visitor, file: Some(open), monitor, .. } = self else { return Ok(false) };
        let is_opaque = header.has(StreamHeader::COMPRESSED | StreamHeader::ENCRYPTED);
        if is_opaque {
            open.mark_damaged("its program compressed or encrypted it, which lastset cannot undo");
        }
        let wants_data = open.wants_data(*visitor) && !is_opaque;
        let is_encoded = open.part.as_ref().is_some_and(Part::is_encoded);
        if !header.is_continuation() {
            open.begin_segment(wants_data && header.has(StreamHeader::SUMMED));
        }
        let buffered = open.part.as_ref().map_or(0, |part| part.encoded.len() as u64);
        if open.offset.saturating_add(reader.remaining()) > LARGEST_FILE
            || (is_encoded && buffered + reader.remaining() > LARGEST_PART)
        {
            return Err(Error::damaged(format!("the stream at byte {} is larger than any can be", reader.offset())));
        }
        loop {
            monitor.check()?;
            let remaining_before = reader.remaining();
            let data = if wants_data { reader.data(usize::MAX) } else { reader.skip_data() };
            // This is `Some` once the stream has ended. An error is raised only after the offset has been moved on.
            let ending = match data {
                Ok(Data::Bytes(bytes)) => {
                    open.take_bytes(bytes, &mut **visitor)?;
                    Ok(None)
                }
                Ok(Data::Done) => {
                    Ok(Some(header.has(StreamHeader::VARIABLE) && !header.has(StreamHeader::VARIABLE_END)))
                }
                Ok(Data::Cut) => Ok(Some(true)),
                Err(error) => {
                    if error.kind == Kind::Damaged && reader.skip_unreadable()? {
                        open.mark_damaged(&error.message);
                        Ok(None)
                    } else {
                        Err(error)
                    }
                }
            };
            if !is_encoded {
                open.offset += remaining_before - reader.remaining();
                open.file.size = open.file.size.max(open.offset);
            }
            if let Some(expects_more) = ending? {
                return Ok(expects_more);
            }
        }
    }

    fn begin_part(&mut self, note: ObjectNote) -> Result<()> {
        let largest = if note.bundle.is_some() { LARGEST_PART } else { LARGEST_FILE };
        if note.file.size > largest || note.offset.saturating_add(note.length) > note.file.size {
            return Err(Error::damaged(format!("a part of `{}` lies outside it", note.file.name)));
        }
        if !self.file.as_ref().is_some_and(|open| open.is_continued_by(&note)) {
            self.open_stored_file(&note)?;
        }
        if let Some(open) = &mut self.file {
            if open.offset != note.offset {
                open.mark_damaged(&format!("its bytes {} to {} are missing", open.offset, note.offset));
            }
            open.offset = note.offset;
            open.part = Some(Part { note, encoded: Vec::new(), crc: crc32fast::Hasher::new() });
        }
        Ok(())
    }

    fn open_stored_file(&mut self, note: &ObjectNote) -> Result<()> {
        let folder = self.device.join(&note.folder);
        let path = folder.join(&note.real_name(&self.keys)?);
        let modified = Some(note.file.modified.into());
        let file = File { path: path.clone(), size: note.file.size, modified, flaw: None, is_dump: false };
        let Some(bundle) = note.bundle else { return self.open_file(file).map(drop) };
        self.close_object()?;
        let read = ReadBundle { bundle, archive: path, folder, bytes: Vec::new(), skipped: 0, damage: None };
        self.file = Some(OpenFile { bundle: Some(read), ..OpenFile::new(file) });
        Ok(())
    }

    /// Checks the part that has been read, and decodes it if it is compressed or encrypted.
    fn end_part(&mut self, stored_crc: &[u8], has_data: bool) -> Result<()> {
        let Some(open) = &mut self.file else { return Ok(()) };
        let Some(Part { note, encoded, crc }) = &mut open.part else { return Ok(()) };
        let offset = note.offset;
        open.offset = offset + note.length;
        if !has_data {
            return Ok(());
        }
        let is_too_large = !note.is_plain() && note.length > LARGEST_PART;
        if crc.clone().finalize().to_le_bytes() != stored_crc || is_too_large {
            open.mark_damaged(&format!("its part from byte {offset} fails its CRC"));
            return Ok(());
        }
        if note.is_plain() && open.bundle.is_none() {
            return Ok(());
        }
        match plain_bytes(&mut self.decompressor, &self.keys, note, std::mem::take(encoded)) {
            Ok(bytes) => match &mut open.bundle {
                Some(read) if read.bytes.len() as u64 == offset => read.bytes.extend(bytes),
                // What follows a lost part of a bundle cannot be told apart.
                Some(_) => {}
                None => self.visitor.write_at(offset, &bytes)?,
            },
            Err(error) if error.kind == Kind::Damaged => open.mark_damaged(&error.message),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Lists the block, and offers each of its streams as a file.
    pub(super) fn other_block(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let mut listed = OtherBlock { id: block.id.to_string(), offset: block.offset, streams: Vec::new() };
        let outcome = self.dump_streams(reader, block, &mut listed.streams);
        self.visitor.found(Found::Other(listed))?;
        outcome
    }

    /// Opens a file for a stream of `block`. `number` counts the files of the block from 1.
    fn open_dump(&mut self, block: &Block, stream: Id, number: u32) -> Result<()> {
        let set = self.set.as_ref().map_or(0, |set| set.number);
        let suffix = if number > 1 { format!("-{number}") } else { String::new() };
        let path = SafePath::default().join(&format!("set-{set}/{:012}-{}{suffix}.{stream}", block.offset, block.id));
        let open = self.open_file(File { path, size: 0, modified: None, flaw: None, is_dump: true })?;
        open.dump = Some(stream);
        Ok(())
    }

    fn dump_streams(&mut self, reader: &mut Reader, block: &Block, listed: &mut Vec<StreamInfo>) -> Result<()> {
        let mut dumped = 0;
        while let Some(header) = reader.next_stream()? {
            if listed.len() < MOST_STREAMS_LISTED {
                listed.push(StreamInfo { id: header.id.to_string(), length: header.length });
            }
            if header.id == Id::CSUM || FILLERS.contains(&header.id) {
                continue;
            }
            let may_continue = dumped > 0 || block.is_continuation();
            let is_open = self.file.as_ref().is_some_and(|open| open.is_incomplete && open.dump == Some(header.id));
            if !(may_continue && is_open) {
                dumped += 1;
                self.open_dump(block, header.id, dumped)?;
            }
            self.set_incomplete(true);
            let expects_more = self.copy_data(reader, &header)?;
            self.set_incomplete(expects_more);
        }
        Ok(())
    }
}
