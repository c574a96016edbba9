//! The layout in which the files of a tree are packed into bundles.
//!
//! A bundle is a tar archive. A file that is too large for one has an archive of its own, which is divided among
//! several bundles between its chunks. So every small file and every chunk lies in just one bundle.

use std::io;

use super::tar_headers::Member;
use crate::engine::files::content::Location;
use crate::error::{Error, Result};
use crate::model::{Bundle, FileInfo, Sink, Timestamp, now};

const BLOCK: u64 = 512;
/// An archive ends with two empty blocks.
const END_MARK: u64 = 2 * BLOCK;
/// The padding of the last member and the end mark, at their worst.
const TAIL: usize = 3 * BLOCK as usize;
const PADDING_PER_BUNDLE: u64 = 4 << 20;

pub struct Bundler<'a> {
    sink: &'a mut dyn Sink,
    bundle_size: usize,
    started: Timestamp,
    /// The bundle that is being filled.
    buffer: Vec<u8>,
    ordinal: u64,
    /// How many bytes of the open member are still to come.
    remaining: u64,
    long_archive: Option<LongArchive>,
}

/// An archive that takes several bundles.
struct LongArchive {
    /// The ordinal of its first bundle, which names it.
    first: u64,
    /// Describes the bundle that is being filled.
    bundle: Bundle,
    has_data: bool,
}

impl<'a> Bundler<'a> {
    pub fn new(sink: &'a mut dyn Sink, bundle_size: usize) -> Self {
        Self { sink, bundle_size, started: now(), buffer: Vec::new(), ordinal: 0, remaining: 0, long_archive: None }
    }

    pub fn add(&mut self, member: Member, data: &[u8]) -> Result<Location> {
        self.begin_member(member, data.len() as u64, false)?;
        let location = self.write(data)?;
        self.end_member()?;
        Ok(location)
    }

    /// With `is_cut`, the `size` bytes come in several writes.
    pub fn begin_member(&mut self, member: Member, size: u64, is_cut: bool) -> Result<()> {
        let blocks = member.into_blocks().map_err(unfit_header)?;
        let length = blocks.len() as u64 + size.next_multiple_of(BLOCK);
        if !self.has_room_for(length) {
            self.finish()?;
        }
        if is_cut && !self.has_room_for(length) {
            let bundle = Bundle { part: 1, offset: 0, archive_size: length + END_MARK, is_padding: false };
            self.long_archive = Some(LongArchive { first: self.ordinal, bundle, has_data: false });
        }
        self.buffer.extend_from_slice(&blocks);
        self.remaining = size;
        Ok(())
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<Location> {
        let is_full = !self.has_room_for(bytes.len() as u64);
        if let Some(archive) = &mut self.long_archive
            && std::mem::replace(&mut archive.has_data, true)
            && is_full
        {
            self.send()?;
        }
        let location = Location { ordinal: self.ordinal, offset: self.buffer.len() as u64 };
        self.buffer.extend_from_slice(bytes);
        self.remaining -= bytes.len() as u64;
        Ok(location)
    }

    /// A file that has ended early is filled up with zeros, as its header demands. Its listing has the true size.
    pub fn end_member(&mut self) -> Result<()> {
        while self.remaining > 0 {
            if self.long_archive.is_some() {
                self.send()?;
            }
            if let Some(archive) = &mut self.long_archive {
                archive.bundle.is_padding = true;
            }
            let count = self.remaining.min(PADDING_PER_BUNDLE - TAIL as u64);
            self.buffer.resize(self.buffer.len() + count as usize, 0);
            self.remaining -= count;
        }
        let sent = self.long_archive.as_ref().map_or(0, |archive| archive.bundle.offset);
        let end = (sent + self.buffer.len() as u64).next_multiple_of(BLOCK);
        self.buffer.resize((end - sent) as usize, 0);
        if self.long_archive.is_some() {
            self.finish()?;
        }
        Ok(())
    }

    /// Ends the open archive.
    pub fn finish(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.buffer.resize(self.buffer.len() + END_MARK as usize, 0);
            self.send()?;
        }
        self.long_archive = None;
        Ok(())
    }

    fn has_room_for(&self, length: u64) -> bool {
        (self.buffer.len() + TAIL) as u64 + length <= self.bundle_size as u64
    }

    fn send(&mut self) -> Result<()> {
        let size = self.buffer.len() as u64;
        let mut archive_number = self.ordinal;
        let mut bundle = Bundle { archive_size: size, ..Bundle::default() };
        if let Some(archive) = &mut self.long_archive {
            archive_number = archive.first;
            bundle = archive.bundle;
            archive.bundle.part += 1;
            archive.bundle.offset += size;
        }
        let file = FileInfo { name: format!("bundles/{archive_number:08}.tar"), size, modified: self.started };
        self.sink.begin_bundle(&file, bundle)?;
        self.sink.write(&self.buffer)?;
        self.sink.end()?;
        self.buffer.clear();
        self.ordinal += 1;
        Ok(())
    }
}

pub fn unfit_header(cause: io::Error) -> Error {
    Error::failed(format!("a file cannot be described for tar: {cause}")).caused_by(cause)
}
