//! Reads the data of one file a window at a time. It works out the digest, and cuts a large file into chunks.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use fastcdc::v2020::{FastCDC, Normalization};

use crate::engine::files::content::{FileChunk, Shape};
use crate::engine::files::entry::Status;
use crate::engine::files::inode;
use crate::model::Digest;

/// Files with more stored bytes than this are cut into chunks.
pub const LARGEST_UNCUT: u64 = 1 << 20;
// These sizes are part of the format: a set of changes relies on every other set having cut a content the same way.
const SMALLEST_CHUNK: usize = 512 << 10;
const USUAL_CHUNK: usize = 1 << 20;
const LARGEST_CHUNK: usize = 2 << 20;
const WINDOW: usize = 8 << 20;

/// A chunk that has been read.
#[derive(Clone, Copy)]
pub struct Cut {
    pub digest: Digest,
    pub length: usize,
}

/// How the reading of a file has ended.
pub enum Ending {
    Whole,
    /// The file has been written to meanwhile.
    Changed,
    Failed(io::Error),
}

pub struct Reading {
    /// A small file is closed as soon as it has been read.
    file: Option<File>,
    /// The status from before the first read.
    status: Status,
    /// It is cut short if the file ends early.
    pub shape: Shape,
    /// None until the first window has been read.
    hasher: Option<blake3::Hasher>,
    /// The bytes that are at hand. They begin with the chunks of `cuts[first_at_hand..]`.
    window: Vec<u8>,
    first_at_hand: usize,
    /// All chunks so far. Empty for a file that is not cut.
    pub cuts: Vec<Cut>,
    /// How many stored bytes have been read.
    position: u64,
    pub ending: Option<Ending>,
}

impl Reading {
    pub fn new(file: File, status: Status, may_have_holes: bool) -> Self {
        let extents = if may_have_holes { inode::extents(&file, status.size) } else { None };
        Self {
            file: Some(file),
            status,
            shape: Shape::new(status.size, extents),
            hasher: None,
            window: Vec::new(),
            first_at_hand: 0,
            cuts: Vec::new(),
            position: 0,
            ending: None,
        }
    }

    /// Reads the first window, unless that has been done.
    pub fn begin(&mut self) {
        if self.hasher.is_none() {
            self.advance();
        }
    }

    /// Reads the first window again, unless that is still at hand.
    pub fn rewind(&mut self) {
        if self.first_at_hand > 0
            && let Some(file) = self.file.take()
        {
            let status = match inode::stat(&file, "") {
                Ok(stat) => Status { size: stat.stx_size, ..self.status },
                Err(_) => self.status,
            };
            let before = self.status;
            *self = Self { status: before, ..Self::new(file, status, self.shape.sparse.is_some()) };
            self.advance();
        }
    }

    /// Lets go of the chunks that are at hand, and reads the next.
    pub fn advance(&mut self) {
        let done: usize = self.cuts[self.first_at_hand..].iter().map(|cut| cut.length).sum();
        self.window.drain(..done);
        self.first_at_hand = self.cuts.len();
        let kept = self.window.len();
        self.fill_window();
        let is_first = self.hasher.is_none();
        // A file that ends in its first window is simply shorter, so the hasher is made for that shape.
        self.hasher.get_or_insert_with(|| self.shape.hasher()).update(&self.window[kept..]);
        if !is_first || self.shape.stored_size() > LARGEST_UNCUT {
            self.cut_window();
        }
        if is_first && self.ending.is_some() {
            self.file = None;
        }
    }

    fn fill_window(&mut self) {
        let Some(file) = &self.file else { return };
        let wanted = (self.shape.stored_size() - self.position).min((WINDOW - self.window.len()) as u64);
        let outcome = read_extents(file, &self.shape.extents_of(self.position, wanted), &mut self.window);
        self.position += outcome.count;
        if let Some(cause) = outcome.failure {
            self.ending = Some(Ending::Failed(cause));
        } else if outcome.count < wanted {
            self.shape = self.shape.cut_to(self.position);
            self.ending = Some(Ending::Changed);
        } else if self.position == self.shape.stored_size() {
            let is_same = |stat| inode::status_of(&stat) == Status { hard_link: None, ..self.status };
            self.ending = Some(if inode::stat(file, "").is_ok_and(is_same) { Ending::Whole } else { Ending::Changed });
        }
    }

    /// A cut is made only where the window has room for the largest chunk, so that windows have no effect on cuts.
    fn cut_window(&mut self) {
        let cutter =
            FastCDC::with_level(&self.window, SMALLEST_CHUNK, USUAL_CHUNK, LARGEST_CHUNK, Normalization::Level2);
        let least = if self.ending.is_some() { 1 } else { LARGEST_CHUNK };
        let mut start = 0;
        while self.window.len() - start >= least {
            let (_, end) = cutter.cut(start, self.window.len() - start);
            self.cuts.push(Cut { digest: FileChunk::digest_of(&self.window[start..end]), length: end - start });
            start = end;
        }
    }

    /// The bytes of a file that is not cut.
    pub fn bytes(&self) -> &[u8] {
        &self.window
    }

    pub fn chunks_at_hand(&self) -> impl Iterator<Item = (Cut, &[u8])> {
        let mut rest = &self.window[..];
        self.cuts[self.first_at_hand..].iter().map(move |cut| {
            let (bytes, after) = rest.split_at(cut.length);
            rest = after;
            (*cut, bytes)
        })
    }

    /// The digest of all that has been read.
    pub fn digest(&self) -> Digest {
        self.hasher.as_ref().map_or_else(|| self.shape.hasher().finalize(), blake3::Hasher::finalize).into()
    }
}

struct ReadOutcome {
    count: u64,
    failure: Option<io::Error>,
}

/// Appends the bytes of `extents` to `buffer`, as far as the file has them.
fn read_extents(file: &File, extents: &[(u64, u64)], buffer: &mut Vec<u8>) -> ReadOutcome {
    let before = buffer.len();
    let mut failure = None;
    for &(offset, length) in extents {
        let start = buffer.len();
        buffer.resize(start + length as usize, 0);
        let count = fill(file, &mut buffer[start..], offset).unwrap_or_else(|cause| {
            failure = Some(cause);
            0
        });
        buffer.truncate(start + count);
        if (count as u64) < length {
            break;
        }
    }
    ReadOutcome { count: (buffer.len() - before) as u64, failure }
}

/// Reads until `buffer` is full or the file ends, and returns the number of bytes read.
fn fill(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut done = 0;
    while done < buffer.len() {
        match file.read_at(&mut buffer[done..], offset + done as u64) {
            Ok(0) => break,
            Ok(count) => done += count,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(done)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn cut_lengths(bytes: &[u8]) -> Vec<usize> {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).unwrap();
        let status = inode::status_of(&inode::stat(&file, "").unwrap());
        let mut reading = Reading::new(file, status, false);
        while reading.ending.is_none() {
            reading.advance();
        }
        assert_eq!(reading.digest(), blake3::hash(bytes).into());
        reading.cuts.iter().map(|cut| cut.length).collect()
    }

    /// If this fails after an update of `fastcdc`, new sets would no longer fit the chains that people have.
    #[test]
    fn cuts_stay_where_they_are_whatever_comes_before_them() {
        let mut bytes = vec![0; 12 << 20];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        let lengths = cut_lengths(&bytes);
        assert_eq!(lengths[..4], [1_276_803, 1_178_578, 1_076_021, 1_293_502]);
        assert_eq!(cut_lengths(&bytes[lengths[0]..]), lengths[1..]);
    }
}
