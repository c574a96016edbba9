//! Puts a file together from its streams: segments, sparse extents, pieces on several media, or our own parts.

use super::{Archive, DamagedRange, File, Found, LONGEST_NAME, OtherBlock, StreamInfo};
use crate::error::{Error, Kind, Result};
use crate::media::mtf::{Block, Data, Id, Reader, StreamHeader};
use crate::media::read::unpack::plain_bytes;
use crate::media::vendor_streams;
use crate::media::vendor_streams::{DATA_CRC, LARGEST_PART, NOTE, ObjectNote, Role};

/// No file system here takes more, so a larger offset is damage.
const LARGEST_FILE: u64 = 1 << 44;
/// SQL Server's fillers.
const FILLERS: [Id; 2] = [Id(*b"APAD"), Id(*b"OTCP")];
const MOST_STREAMS_LISTED: usize = 4096;

pub struct OpenFile {
    file: File,
    /// Where its next byte goes.
    offset: u64,
    /// Whether more is owed: a stream was cut, or its last segment has not come.
    is_incomplete: bool,
    /// The id of the stream that is being dumped.
    dump: Option<Id>,
    /// MTF's checksum, of the last segment and of all. The format does not say which a CSUM covers.
    sums: Option<[Sum; 2]>,
    ours: Option<Part>,
}

/// The object of ours that is being read.
struct Part {
    note: ObjectNote,
    compressed: Vec<u8>,
    crc: crc32fast::Hasher,
}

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

impl OpenFile {
    fn new(file: File) -> Self {
        Self { file, offset: 0, is_incomplete: false, dump: None, sums: None, ours: None }
    }

    /// The first damage is the one reported.
    pub fn flag(&mut self, flaw: DamagedRange) {
        if !matches!(self.file.flaw, Some(DamagedRange::Damaged(_))) {
            self.file.flaw = Some(flaw);
        }
    }

    fn spoil(&mut self, cause: &str) {
        self.flag(DamagedRange::Damaged(cause.to_owned()));
    }
}

impl Archive<'_> {
    pub(super) fn spoil_file(&mut self, cause: &str) {
        self.file.iter_mut().filter(|open| open.is_incomplete).for_each(|open| open.spoil(cause));
    }

    pub(super) fn close_file(&mut self) -> Result<()> {
        let Some(mut open) = self.file.take() else { return Ok(()) };
        if open.is_incomplete {
            open.spoil("its end is missing");
        }
        self.visitor.found(Found::File(open.file))
    }

    fn open_file(&mut self, file: File) -> Result<&mut OpenFile> {
        self.close_file()?;
        Ok(self.file.insert(OpenFile::new(file)))
    }

    pub(super) fn file_block(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let mut name = block.text(84, self.code_page);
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
            match vendor_streams::check_note::<ObjectNote>(block, &reader.whole_stream(LARGEST_PART)?)? {
                // It may lie between the parts of a file.
                note if note.role == Role::Parity => return Ok(()),
                note if note.sealed.is_some() && self.keys.is_empty() => {
                    if !std::mem::replace(&mut self.has_met_encrypted, true) {
                        self.monitor.notice("this is encrypted and no key was given, so its parts stay .age files; add --identity FILE to open them");
                    }
                    self.open_file(file)?;
                }
                note => self.begin_part(note)?,
            }
            stream = reader.next_stream();
        } else if !block.is_continuation() {
            self.open_file(file)?;
        } else if self.file.is_none() {
            self.open_file(file)?.spoil("its start is on an earlier medium");
        }
        // Until its block ends as it should, any damage is this file's.
        let mut is_owed = false;
        loop {
            self.file.iter_mut().for_each(|open| open.is_incomplete = true);
            let Some(header) = stream? else { break };
            if header.is_sparse() && header.id == Id::STAN {
                // The size for display is all that tells of a hole at the end.
                self.file.iter_mut().for_each(|open| open.file.size = block.u64(12).min(LARGEST_FILE));
            }
            is_owed = self.file_stream(reader, &header)?.unwrap_or(is_owed);
            stream = reader.next_stream();
        }
        if let Some(open) = &mut self.file {
            open.is_incomplete = is_owed || open.ours.as_ref().is_some_and(|part| open.offset < part.note.file.size);
        }
        Ok(())
    }

    /// For a stream of data, returns whether more of it is owed.
    fn file_stream(&mut self, reader: &mut Reader, header: &StreamHeader) -> Result<Option<bool>> {
        let wants_data = self.visitor.wants_data();
        let Some(open) = &mut self.file else { return Ok(None) };
        match header.id {
            Id::STAN => return self.copy_data(reader, header).map(Some),
            Id::SPAR => {
                if !header.is_continuation() {
                    open.offset = u64::from_le_bytes(reader.leading_bytes()?);
                }
                return self.copy_data(reader, header).map(Some);
            }
            Id::CSUM => {
                let stored = reader.whole_stream(4)?;
                if open.sums.is_some_and(|sums| sums.iter().all(|sum| sum.value[..] != stored)) {
                    open.spoil("it fails its checksum");
                }
            }
            Id::CRPT => open.flag(DamagedRange::CorruptAtSource),
            DATA_CRC => self.end_part(&reader.whole_stream(4)?, wants_data)?,
            Id(id) if id == *b"NTED" => open.spoil("Windows has encrypted it, and only Windows can restore it"),
            _ => open.sums = None,
        }
        Ok(None)
    }

    fn copy_data(&mut self, reader: &mut Reader, header: &StreamHeader) -> Result<bool> {
        let Self { visitor, file: Some(open), monitor, .. } = self else { return Ok(false) };
        let is_framed = header.has(StreamHeader::COMPRESSED | StreamHeader::ENCRYPTED);
        if is_framed {
            open.spoil("its program compressed or encrypted it, which lastset cannot undo");
        }
        let wants_data = visitor.wants_data() && !is_framed;
        let is_packed = open.ours.as_ref().is_some_and(|part| !part.note.is_plain());
        if !header.is_continuation() {
            let so_far = open.sums.map_or(Sum::default(), |[_, all]| all);
            open.sums = (wants_data && header.has(StreamHeader::SUMMED)).then_some([Sum::default(), so_far]);
        }
        let held = open.ours.as_ref().map_or(0, |part| part.compressed.len() as u64);
        if open.offset.saturating_add(reader.remaining()) > LARGEST_FILE
            || is_packed && held + reader.remaining() > LARGEST_PART
        {
            return Err(Error::damaged(format!("the stream at byte {} is larger than any can be", reader.offset())));
        }
        loop {
            monitor.check()?;
            let (before, offset) = (reader.remaining(), open.offset);
            let outcome = match if wants_data { reader.data(usize::MAX) } else { reader.skip_data() } {
                Ok(Data::Bytes(bytes)) => {
                    open.sums.iter_mut().flatten().for_each(|sum| sum.add(bytes));
                    open.ours.iter_mut().for_each(|part| part.crc.update(bytes));
                    match &mut open.ours {
                        Some(part) if is_packed => part.compressed.extend_from_slice(bytes),
                        _ => visitor.write_at(offset, bytes)?,
                    }
                    Ok(None)
                }
                Ok(Data::Done) => {
                    Ok(Some(header.has(StreamHeader::VARIABLE) && !header.has(StreamHeader::VARIABLE_END)))
                }
                Ok(Data::Cut) => Ok(Some(true)),
                Err(error) => Err(error),
            };
            let outcome = match outcome {
                Err(error) if error.kind == Kind::Damaged && reader.bridge()?.is_some() => {
                    open.spoil(&error.message);
                    Ok(None)
                }
                outcome => outcome,
            };
            if !is_packed {
                open.offset += before - reader.remaining();
                open.file.size = open.file.size.max(open.offset);
            }
            if let Some(is_owed) = outcome? {
                return Ok(is_owed);
            }
        }
    }

    fn begin_part(&mut self, note: ObjectNote) -> Result<()> {
        if note.file.size > LARGEST_FILE || note.offset.saturating_add(note.length) > note.file.size {
            return Err(Error::damaged(format!("a part of `{}` lies outside it", note.file.name)));
        }
        let is_same = |open: &OpenFile| {
            let earlier = open.ours.as_ref().map(|part| &part.note);
            earlier.is_some_and(|earlier| {
                (earlier.set, earlier.role, &earlier.file) == (note.set, note.role, &note.file)
                    && earlier.offset < note.offset
            })
        };
        if !self.file.as_ref().is_some_and(is_same) {
            let name =
                note.sealed.as_ref().and_then(|sealed| sealed.name.as_deref()).map(|name| self.keys.decrypt_text(name));
            let path = self.device.join(&note.folder).join(name.transpose()?.as_ref().unwrap_or(&note.file.name));
            self.open_file(File {
                path,
                size: note.file.size,
                modified: Some(note.file.modified.into()),
                flaw: None,
                is_dump: false,
            })?;
        }
        if let Some(open) = &mut self.file {
            if open.offset != note.offset {
                open.spoil(&format!("its bytes {} to {} are missing", open.offset, note.offset));
            }
            open.offset = note.offset;
            open.ours = Some(Part { note, compressed: Vec::new(), crc: crc32fast::Hasher::new() });
        }
        Ok(())
    }

    fn end_part(&mut self, stored_crc: &[u8], has_data: bool) -> Result<()> {
        let Some(open) = &mut self.file else { return Ok(()) };
        let Some(Part { note, compressed, crc }) = &mut open.ours else { return Ok(()) };
        let (offset, length, is_packed) = (note.offset, note.length, !note.is_plain());
        let is_sound = crc.clone().finalize().to_le_bytes() == stored_crc && (!is_packed || length <= LARGEST_PART);
        let plain = (has_data && is_sound && is_packed)
            .then(|| plain_bytes(&mut self.decompressor, &self.keys, note, std::mem::take(compressed)));
        open.offset = offset + length;
        match plain {
            Some(Ok(bytes)) => self.visitor.write_at(offset, &bytes)?,
            Some(Err(error)) if error.kind != Kind::Damaged => return Err(error),
            Some(Err(error)) => open.spoil(&error.message),
            None if has_data && !is_sound => open.spoil(&format!("its part from byte {offset} fails its CRC")),
            None => {}
        }
        Ok(())
    }

    /// Lists the block, and offers each of its streams as a file.
    pub(super) fn other_block(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let mut listed = OtherBlock { id: block.id.to_string(), offset: block.offset, streams: Vec::new() };
        let outcome = self.dump_streams(reader, block, &mut listed.streams);
        self.visitor.found(Found::Other(listed)).and(outcome)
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
            let goes_on = dumped > 0 || block.is_continuation();
            if !self.file.as_ref().is_some_and(|open| goes_on && open.is_incomplete && open.dump == Some(header.id)) {
                dumped += 1;
                let (set, again) = (
                    self.set.as_ref().map_or(0, |set| set.number),
                    if dumped > 1 { format!("-{dumped}") } else { String::new() },
                );
                let path = super::SafePath::default()
                    .join(&format!("set-{set}/{:012}-{}{again}.{}", block.offset, block.id, header.id));
                self.open_file(File { path, size: 0, modified: None, flaw: None, is_dump: true })?.dump =
                    Some(header.id);
            }
            self.file.iter_mut().for_each(|open| open.is_incomplete = true);
            let is_owed = self.copy_data(reader, &header)?;
            self.file.iter_mut().for_each(|open| open.is_incomplete = is_owed);
        }
        Ok(())
    }
}
