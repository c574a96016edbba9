//! Puts the entries that are due into a set.
//!
//! With bundles, a content that this set or its chain has is not stored again, and a set of changes stores only the new
//! chunks of a large file. Any other file is stored in one piece, so that other programs can read it.

use std::collections::HashSet;
use std::path::Path;

use tracing::trace_span;

use super::bundles::{Bundler, unfit_header};
use super::earlier::{EarlierTree, SMALLEST_SHARED};
use super::reading::{Cut, Ending, Reading};
use super::single_files::SingleFiles;
use super::stored::StoredContents;
use super::tar_headers::Member;
use crate::engine::files::content::{Content, FileChunk, Location, ShortDigest};
use crate::engine::files::entry::Entry;
use crate::error::Result;
use crate::model::{Digest, Monitor};

pub enum Output<'a> {
    SingleFiles(SingleFiles<'a>),
    Bundles(Bundler<'a>),
}

impl Output<'_> {
    fn begin_file(&mut self, entry: &Entry, reading: &Reading) -> Result<()> {
        let shape = &reading.shape;
        match self {
            Self::SingleFiles(files) => files.begin_file(entry, shape),
            Self::Bundles(bundler) => {
                let member = Member::file(entry, shape).map_err(unfit_header)?;
                bundler.begin_member(member, shape.stored_size(), !reading.cuts.is_empty())
            }
        }
    }

    fn write(&mut self, bytes: &[u8]) -> Result<Location> {
        match self {
            Self::SingleFiles(files) => files.write(bytes),
            Self::Bundles(bundler) => bundler.write(bytes),
        }
    }

    fn end_file(&mut self) -> Result<()> {
        match self {
            Self::SingleFiles(files) => files.end_file(),
            Self::Bundles(bundler) => bundler.end_member(),
        }
    }

    /// Single files have no such members.
    fn add_member(&mut self, member: Member, data: &[u8]) -> Result<Option<Location>> {
        match self {
            Self::SingleFiles(_) => Ok(None),
            Self::Bundles(bundler) => bundler.add(member, data).map(Some),
        }
    }
}

pub struct Taker<'a> {
    output: Output<'a>,
    earlier: EarlierTree,
    stored: StoredContents,
    /// The generation that is being made.
    number: u64,
    /// The generation that the changes count from. None for a whole tree.
    since: Option<u64>,
    monitor: &'a dyn Monitor,
}

impl<'a> Taker<'a> {
    pub fn new(
        output: Output<'a>,
        earlier: EarlierTree,
        number: u64,
        since: Option<u64>,
        scratch_folder: &Path,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        Ok(Self { output, earlier, stored: StoredContents::new(scratch_folder)?, number, since, monitor })
    }

    /// Whether equal files are stored only once.
    pub fn shares_contents(&self) -> bool {
        matches!(self.output, Output::Bundles(_))
    }

    /// For anything but a regular file.
    pub fn take_entry(&mut self, entry: &Entry) -> Result<()> {
        self.output.add_member(Member::of(entry).map_err(unfit_header)?, &[])?;
        Ok(())
    }

    /// For a further name of a file that has been taken.
    pub fn take_hard_link(&mut self, entry: &Entry, digest: Digest) -> Result<()> {
        let member = match self.stored.path_of(digest)? {
            Some(first) => Member::same_as(entry, &first),
            None => Member::incomplete(entry),
        };
        self.output.add_member(member, &[])?;
        Ok(())
    }

    /// Reads a file to its end. `old` is what was last at its path. The content is of no use if the reading has failed.
    pub fn take_file(&mut self, entry: &Entry, reading: &mut Reading, old: Option<&Entry>) -> Result<Content> {
        let _span = trace_span!("read_file", path = %entry.path, size = entry.status.size).entered();
        reading.begin();
        if self.shares_contents() {
            if self.may_be_held(reading) {
                // Reading it twice costs less than storing it again.
                while reading.ending.is_none() {
                    self.monitor.check()?;
                    reading.advance();
                }
            }
            if let Some(content) = self.refer(entry, reading)? {
                self.monitor.advance(reading.shape.stored_size());
                return Ok(content);
            }
        }
        if !has_failed(reading) {
            reading.rewind();
        }
        if has_failed(reading) {
            return Ok(self.content_of(reading));
        }
        if self.shares_contents() && self.is_new_version(reading, old) {
            self.store_new_chunks(entry, reading)
        } else {
            self.store_whole(entry, reading)
        }
    }

    pub fn finish(self) -> Result<()> {
        match self.output {
            Output::SingleFiles(_) => Ok(()),
            Output::Bundles(mut bundler) => bundler.finish(),
        }
    }

    /// Whether every chain that leads to this set holds this chunk or uncut content.
    fn is_in_chain(&self, digest: Digest) -> bool {
        self.earlier.since(digest).zip(self.since).is_some_and(|(held_since, since)| held_since <= since)
    }

    fn is_held(&self, chunk: Digest) -> bool {
        self.is_in_chain(chunk) || self.stored.chunks.contains(&chunk.into())
    }

    /// Whether a large file may be one that only the digest of all of it would show to be held already.
    fn may_be_held(&self, reading: &Reading) -> bool {
        let begins_like_another =
            reading.cuts.first().is_some_and(|cut| self.stored.chunks.contains(&cut.digest.into()));
        begins_like_another || self.since.is_some() && self.earlier.has_uncut_content_of(reading.shape.stored_size())
    }

    /// Whether a large file is likely to share chunks with the chain. If it has been read to its end, that is certain.
    fn is_new_version(&self, reading: &Reading, old: Option<&Entry>) -> bool {
        let was_cut = old.and_then(|old| old.content.as_ref()).is_some_and(|content| !content.chunks.is_empty());
        let has_hint = was_cut || self.earlier.has_cut_content_of(reading.shape.stored_size());
        let has_held_chunk = reading.cuts.iter().any(|cut| self.is_held(cut.digest));
        self.since.is_some() && (has_held_chunk || has_hint && reading.ending.is_none())
    }

    /// Describes a file that has been read to its end, if this set or its chain holds the same content.
    fn refer(&mut self, entry: &Entry, reading: &Reading) -> Result<Option<Content>> {
        if reading.ending.is_none() || has_failed(reading) || !is_worth_sharing(entry, reading) {
            return Ok(None);
        }
        let mut content = self.content_of(reading);
        if let Some(first) = self.stored.path_of(content.digest)? {
            self.output.add_member(Member::same_as(entry, &first), &[])?;
            return Ok(Some(content));
        }
        if !self.is_in_chain(content.digest) {
            return Ok(None);
        }
        // The chain has it uncut, and so could not give its chunks to a later set.
        content.chunks.clear();
        self.output.add_member(Member::incomplete(entry), &[])?;
        Ok(Some(content))
    }

    fn store_whole(&mut self, entry: &Entry, reading: &mut Reading) -> Result<Content> {
        self.output.begin_file(entry, reading)?;
        let mut locations = Vec::new();
        if reading.cuts.is_empty() {
            locations.push(self.output.write(reading.bytes())?);
            self.monitor.advance(reading.bytes().len() as u64);
        }
        for_each_chunk(reading, self.monitor, |_, bytes| {
            locations.push(self.output.write(bytes)?);
            Ok(())
        })?;
        self.output.end_file()?;

        let mut content = self.content_of(reading);
        if content.chunks.is_empty() || !self.shares_contents() {
            content.locate(locations[0]);
        }
        for (chunk, location) in content.chunks.iter_mut().zip(locations) {
            chunk.location = Some(location);
        }
        if self.shares_contents() && !has_failed(reading) && is_worth_sharing(entry, reading) {
            self.stored.add_file(content.digest, &entry.path)?;
            // A whole tree shares only whole files, which their first chunks are enough to find.
            let shared = if self.since.is_some() { usize::MAX } else { 1 };
            self.stored.chunks.extend(reading.cuts.iter().take(shared).map(|cut| ShortDigest::from(cut.digest)));
        }
        Ok(content)
    }

    fn store_new_chunks(&mut self, entry: &Entry, reading: &mut Reading) -> Result<Content> {
        self.output.add_member(Member::incomplete(entry), &[])?;
        // Other files may rely on these chunks only once it is certain that a listing will say where they are.
        let mut new_chunks = HashSet::<ShortDigest>::new();
        let mut locations = Vec::new();
        let mut at = 0;
        for_each_chunk(reading, self.monitor, |cut, bytes| {
            let mut location = None;
            if !self.is_held(cut.digest) && new_chunks.insert(cut.digest.into()) {
                location = self.output.add_member(Member::chunk(entry, at, cut.length), bytes)?;
            }
            locations.push(location);
            at += cut.length as u64;
            Ok(())
        })?;
        if !has_failed(reading) {
            self.stored.chunks.extend(new_chunks);
        }
        let mut content = self.content_of(reading);
        for (chunk, location) in content.chunks.iter_mut().zip(locations) {
            chunk.location = location;
        }
        Ok(content)
    }

    /// Describes what has been read, with no locations.
    fn content_of(&self, reading: &Reading) -> Content {
        let chunk_of = |cut: &Cut| FileChunk {
            digest: cut.digest,
            length: cut.length as u32,
            since: self.earlier.since(cut.digest).unwrap_or(self.number),
            location: None,
        };
        let digest = reading.digest();
        Content {
            since: self.earlier.since(digest),
            chunks: reading.cuts.iter().map(chunk_of).collect(),
            ..Content::new(digest, reading.shape.sparse.clone())
        }
    }
}

fn has_failed(reading: &Reading) -> bool {
    matches!(reading.ending, Some(Ending::Failed(_)))
}

fn is_worth_sharing(entry: &Entry, reading: &Reading) -> bool {
    reading.shape.stored_size() >= SMALLEST_SHARED || entry.status.hard_link.is_some()
}

/// Calls `take` for the chunks that are at hand, and for the rest of the file.
fn for_each_chunk(
    reading: &mut Reading,
    monitor: &dyn Monitor,
    mut take: impl FnMut(Cut, &[u8]) -> Result<()>,
) -> Result<()> {
    loop {
        for (cut, bytes) in reading.chunks_at_hand() {
            take(cut, bytes)?;
            monitor.advance(bytes.len() as u64);
        }
        if reading.ending.is_some() {
            return Ok(());
        }
        monitor.check()?;
        reading.advance();
    }
}
