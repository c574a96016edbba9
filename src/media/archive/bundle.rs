//! Gives out the files that are packed in the bundles of a tree, as if each were a file of the medium.

use chrono::DateTime;
use tar::{EntryType, Header};

use super::{File, FileDamage, Found, LARGEST_FILE, SafePath, Visitor};
use crate::error::Result;
use crate::model::{Bundle, RawText};

const BLOCK: usize = 512;

/// A bundle that has been read from the medium.
pub struct ReadBundle {
    pub bundle: Bundle,
    /// The archive that it belongs to.
    pub archive: SafePath,
    /// What the names in the archive count from.
    pub folder: SafePath,
    pub bytes: Vec<u8>,
    /// The size of a bundle whose bytes were not wanted.
    pub skipped: u64,
    /// If it is damaged, `bytes` is as much as could be decoded, and may be wrong.
    pub damage: Option<String>,
}

/// A member of an archive, as its headers describe it.
#[derive(Default)]
struct Member {
    name: Vec<u8>,
    target: Vec<u8>,
    kind: u8,
    stored_size: u64,
    modified: i64,
    /// For a sparse file: the offset and length of each extent. The last is empty, and lies at the end of the file.
    extents: Vec<(u64, u64)>,
}

/// A file whose data goes on in later bundles.
struct LongFile {
    file: File,
    member: Member,
    archive: SafePath,
    /// Where the data begins in the archive.
    data_offset: u64,
    /// How many stored bytes lie before the bundle that is expected next.
    position: u64,
}

#[derive(Default)]
pub struct Unbundler {
    long_file: Option<LongFile>,
    /// The archive whose bundles are passed over, since its start is lost.
    headless: Option<SafePath>,
}

impl Unbundler {
    pub fn take(&mut self, read: &ReadBundle, visitor: &mut dyn Visitor) -> Result<()> {
        let continues = self.long_file.as_ref().is_some_and(|long| long.archive == read.archive);
        if continues && read.bundle.part > 1 {
            return self.continue_file(read, visitor);
        }
        self.close(visitor)?;
        if read.bundle.part <= 1 {
            return self.take_members(read, visitor);
        }
        if self.headless.replace(read.archive.clone()).as_ref() == Some(&read.archive) {
            return Ok(());
        }
        visitor.found(Found::Loss(format!("{} has a large file whose name and start are lost", read.archive)))
    }

    /// Reports the file that is open, if one is.
    pub fn close(&mut self, visitor: &mut dyn Visitor) -> Result<()> {
        let Some(mut long) = self.long_file.take() else { return Ok(()) };
        if long.position < long.member.stored_size && long.file.flaw.is_none() {
            long.file.flaw = Some(FileDamage::Damaged("its end is missing".to_owned()));
        }
        visitor.found(Found::File(long.file))
    }

    fn take_members(&mut self, read: &ReadBundle, visitor: &mut dyn Visitor) -> Result<()> {
        let mut rest = &read.bytes[..];
        while let Some(member) = next_member(&mut rest) {
            let data_offset = (read.bytes.len() - rest.len()) as u64;
            let (data, after) = rest.split_at(rest.len().min(member.stored_size as usize));
            rest = after.get(data.len().next_multiple_of(BLOCK) - data.len()..).unwrap_or_default();
            let Some(file) = describe(&member, read, visitor)? else { continue };
            let mut long = LongFile { file, member, archive: read.archive.clone(), data_offset, position: 0 };
            long.write(data, visitor)?;
            let is_whole = long.position == long.member.stored_size;
            self.long_file = Some(long);
            if is_whole {
                self.close(visitor)?;
            }
        }
        match &read.damage {
            Some(cause) if read.bundle.part == 0 || self.long_file.is_none() => {
                self.close(visitor)?;
                let archive = &read.archive;
                visitor.found(Found::Loss(format!("{archive}: {cause}; any further files in that bundle are lost")))
            }
            _ => Ok(()),
        }
    }

    fn continue_file(&mut self, read: &ReadBundle, visitor: &mut dyn Visitor) -> Result<()> {
        let Some(long) = &mut self.long_file else { return Ok(()) };
        let start = read.bundle.offset.saturating_sub(long.data_offset);
        if start != long.position && long.position < long.member.stored_size {
            long.flag(format!("its bytes {} to {start} are missing", long.position));
        }
        if let Some(cause) = &read.damage {
            long.flag(cause.clone());
        }
        if read.bundle.is_padding {
            long.file.flaw.get_or_insert(FileDamage::CutShort);
            long.file.size = long.member.place_of(start).min(long.file.size);
            long.position = long.member.stored_size;
            return Ok(());
        }
        long.position = start.saturating_add(read.skipped);
        let length = long.member.stored_size.saturating_sub(start).min(read.bytes.len() as u64);
        long.write(&read.bytes[..length as usize], visitor)
    }
}

impl LongFile {
    fn flag(&mut self, cause: String) {
        if !matches!(self.file.flaw, Some(FileDamage::Damaged(_))) {
            self.file.flaw = Some(FileDamage::Damaged(cause));
        }
    }

    /// Writes stored bytes from `position` on.
    fn write(&mut self, mut bytes: &[u8], visitor: &mut dyn Visitor) -> Result<()> {
        let mut skipped = self.position;
        self.position = self.position.saturating_add(bytes.len() as u64);
        if !visitor.wants_data() {
            return Ok(());
        }
        for &(offset, length) in &self.member.extents {
            let (piece, rest) = bytes.split_at(length.saturating_sub(skipped).min(bytes.len() as u64) as usize);
            if !piece.is_empty() {
                visitor.write_at(offset + skipped, piece)?;
            }
            skipped = skipped.saturating_sub(length);
            bytes = rest;
        }
        Ok(())
    }
}

impl Member {
    fn size(&self) -> u64 {
        self.extents.last().map_or(0, |(offset, length)| offset + length)
    }

    /// Where the stored byte `at` belongs in the file.
    fn place_of(&self, mut at: u64) -> u64 {
        for &(offset, length) in &self.extents {
            if at <= length {
                return offset + at;
            }
            at -= length;
        }
        self.size()
    }
}

/// Reports a member that has no data. For a regular file it returns the description instead.
fn describe(member: &Member, read: &ReadBundle, visitor: &mut dyn Visitor) -> Result<Option<File>> {
    let path = path_of(&read.folder, &member.name);
    let modified = DateTime::from_timestamp(member.modified, 0).map(Into::into);
    let flaw = read.damage.as_ref().map(|cause| FileDamage::Damaged(format!("its bundle is damaged: {cause}")));
    let file = File { path, size: member.size(), modified, flaw, is_dump: false };
    match EntryType::new(member.kind) {
        EntryType::Directory => visitor.found(Found::Folder(file.path, modified))?,
        EntryType::Link => visitor.found(Found::Copy { file, original: path_of(&read.folder, &member.target) })?,
        EntryType::Regular if member.name.starts_with(Bundle::FILES.as_bytes()) => return Ok(Some(file)),
        EntryType::Regular => {
            if let Some((name, size)) = incomplete_file(&member.name) {
                let flaw = Some(FileDamage::InEarlierSets);
                visitor.found(Found::File(File { path: path_of(&read.folder, &name), size, flaw, ..file }))?;
            }
        }
        _ => {}
    }
    Ok(None)
}

/// The name and the size of the file, if this member says that the set does not have it in one piece.
fn incomplete_file(name: &[u8]) -> Option<(Vec<u8>, u64)> {
    let below = name.strip_prefix(Bundle::CHUNKS.as_bytes())?;
    let (path, last) = below.split_at(below.iter().rposition(|byte| *byte == b'/')?);
    let size = std::str::from_utf8(&last[1..]).ok()?.strip_prefix(Bundle::SIZE_PREFIX)?.parse().ok()?;
    Some(([Bundle::FILES.as_bytes(), path].concat(), size))
}

fn path_of(folder: &SafePath, name: &[u8]) -> SafePath {
    let parts = name.split(|byte| *byte == b'/').filter(|part| !part.is_empty());
    folder.with_names(parts.map(RawText::encode))
}

/// Reads the headers at the start of `rest`. None at the end of the archive, and at anything that makes no sense.
fn next_member(rest: &mut &[u8]) -> Option<Member> {
    let mut records = &[][..];
    loop {
        let (block, after) = rest.split_at_checked(BLOCK)?;
        *rest = after;
        let header = Header::from_byte_slice(block);
        let mut summed = header.clone();
        summed.set_cksum();
        if header.cksum().ok()? != summed.cksum().ok()? {
            return None;
        }
        let stored_size = header.entry_size().ok().filter(|size| *size <= LARGEST_FILE)?;
        if header.entry_type() == EntryType::XHeader {
            records = rest.get(..stored_size as usize)?;
            *rest = rest.get(records.len().next_multiple_of(BLOCK)..)?;
            continue;
        }
        let mut member = Member {
            name: header.path_bytes().into_owned(),
            target: header.link_name_bytes().unwrap_or_default().into_owned(),
            kind: header.entry_type().as_byte(),
            stored_size,
            modified: header.mtime().ok()?.try_into().ok()?,
            extents: vec![(0, stored_size)],
        };
        apply_records(&mut member, records)?;
        return Some(member);
    }
}

/// Each pax record is its own length, a space, `key=value` and a line feed.
fn apply_records(member: &mut Member, mut records: &[u8]) -> Option<()> {
    let text = |bytes| std::str::from_utf8(bytes).ok();
    while !records.is_empty() {
        let space = records.iter().position(|byte| *byte == b' ')?;
        let (record, rest) = records.split_at_checked(text(&records[..space])?.parse().ok()?)?;
        records = rest;
        let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
        let equals = pair.iter().position(|byte| *byte == b'=')?;
        let value = &pair[equals + 1..];
        match &pair[..equals] {
            b"path" => member.name = value.to_vec(),
            b"linkpath" => member.target = value.to_vec(),
            b"mtime" => member.modified = text(value)?.parse().ok()?,
            b"GNU.sparse.map" => member.extents = parse_extents(text(value)?)?,
            _ => {}
        }
    }
    Some(())
}

fn parse_extents(map: &str) -> Option<Vec<(u64, u64)>> {
    let parse = |number: &str| number.parse().ok().filter(|number| *number <= LARGEST_FILE);
    let numbers: Vec<u64> = map.split(',').map(parse).collect::<Option<_>>()?;
    Some(numbers.chunks_exact(2).map(|pair| (pair[0], pair[1])).collect())
}
