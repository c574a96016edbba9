//! Reads one file of a tree.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::fs::{OFlags, SeekFrom, seek};
use rustix::io::Errno;

use super::attributes::Node;
use super::entry::{Entry, FileKind, Shape, Status};
use super::walk::{self, Found};
use crate::error::Result;
use crate::model::{Digest, FileInfo, Monitor, RawText, Sink, now};

const MOST_EXTENTS: usize = 100_000;
const SPARSE_SUFFIX: &str = ".sparse-data";

/// What became of a file's content.
pub struct Taken {
    pub digest: Digest,
    pub shape: Shape,
    /// The stored bytes are then filled up with zeros, and of no use.
    pub failure: Option<io::Error>,
    pub has_changed: bool,
}

/// Fills in all but the content, and returns the open file if there is any.
pub fn open(found: &Found, entry: &mut Entry) -> io::Result<Option<File>> {
    let file =
        (found.kind == FileKind::File).then(|| walk::open(&found.folder, &found.name, OFlags::empty())).transpose()?;
    if let Some(file) = &file {
        entry.status = Status { hard_link: found.status.hard_link, ..settled_status(file.as_fd())? };
    }
    if found.kind == FileKind::Link {
        entry.target = Some(RawText(rustix::fs::readlinkat(&found.folder, &found.name, Vec::new())?.into_bytes()));
    }
    let handle = file.as_ref().or(found.handle.as_deref());
    let node = handle.map_or(Node::Named(found.folder.as_fd(), &found.name), |handle| Node::Open(handle.as_fd()));
    entry.attributes = node.attributes()?;
    Ok(file.map(File::from))
}

/// Clocks for file times tick coarsely, and a write in the same tick as the last would never show. So a file that
/// has only just changed is not read until that tick is over.
fn settled_status(file: BorrowedFd) -> io::Result<Status> {
    let seen = walk::look(file, "")?;
    if walk::kind_of(&seen) != Some(FileKind::File) {
        return Err(io::Error::other("it was replaced while it was being opened"));
    }
    let status = walk::status_of(&seen);
    let tick = Duration::from_millis(if status.ctime.1 == 0 { 2000 } else { 20 });
    let age = chrono::DateTime::from_timestamp(status.ctime.0, status.ctime.1)
        .and_then(|ctime| (now() - ctime).to_std().ok());
    if let Some(rest) = age.and_then(|age| tick.checked_sub(age)) {
        std::thread::sleep(rest);
    }
    Ok(status)
}

/// None if it has no holes, or its file system cannot tell.
pub fn extents(file: &File, size: u64) -> Option<Vec<(u64, u64)>> {
    let (mut extents, mut at, mut least_hole) = (Vec::<(u64, u64)>::new(), 0, 1);
    while at < size {
        let start = match seek(file, SeekFrom::Data(at)) {
            Ok(start) if start < size => start,
            Ok(_) | Err(Errno::NXIO) => break,
            Err(_) => return None,
        };
        at = seek(file, SeekFrom::Hole(start)).ok().filter(|end| *end > start)?.min(size);
        extents.push((start, at - start));
        // The smallest holes are given up, to keep the listing's line short.
        while extents.len() > MOST_EXTENTS {
            least_hole *= 2;
            extents.dedup_by(|next, kept| {
                let joins = next.0 - (kept.0 + kept.1) < least_hole;
                kept.1 = if joins { next.0 + next.1 - kept.0 } else { kept.1 };
                joins
            });
        }
    }
    Some(extents).filter(|extents| extents[..] != [(0, size)])
}

/// Its name on the medium. Whatever could clash with a name of ours, or pass for a separator, has a stand-in.
fn stored_name(entry: &Entry, is_sparse: bool) -> String {
    let mut name = "files".to_owned();
    let count = entry.path.parts().count();
    for (index, part) in entry.path.parts().enumerate() {
        let mut part = RawText::encode(part.as_encoded_bytes()).replace('\\', &RawText::stand_in(b'\\').to_string());
        let is_like_a_part =
            index + 1 < count && part.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.').ends_with(".zst");
        part = part.replace(".lastset-part.", &format!(".lastset-part{}", RawText::stand_in(b'.')));
        if is_like_a_part || part.ends_with(SPARSE_SUFFIX) {
            let last = part.pop().unwrap_or_default();
            part.push(RawText::stand_in(last as u8));
        }
        name = name + "/" + &part;
    }
    name + if is_sparse { SPARSE_SUFFIX } else { "" }
}

/// Gives `sink` as many bytes as it has announced, whatever happens to the file meanwhile.
pub fn stream(
    file: &File,
    entry: &Entry,
    may_have_holes: bool,
    buffer: &mut [u8],
    sink: &mut dyn Sink,
    monitor: &dyn Monitor,
) -> Result<Taken> {
    let size = entry.status.size;
    let shape = Shape::new(size, may_have_holes.then(|| extents(file, size)).flatten());
    let (name, mut hasher) = (stored_name(entry, shape.sparse.is_some()), shape.hasher());
    sink.begin(&FileInfo { name, size: shape.stored_size(), modified: entry.modified() })?;
    let (mut failure, mut is_short) = (None, false);
    for (start, length) in shape.extents() {
        for offset in (start..start + length).step_by(buffer.len()) {
            monitor.check()?;
            let count = (start + length - offset).min(buffer.len() as u64) as usize;
            let piece = &mut buffer[..count];
            let read = if failure.is_none() {
                fill(file, piece, offset).map_err(|cause| failure = Some(cause))
            } else {
                Ok(0)
            };
            is_short |= read != Ok(count);
            piece[read.unwrap_or(0)..].fill(0);
            hasher.update(piece);
            sink.write(piece)?;
            monitor.advance(count as u64);
        }
    }
    sink.end()?;
    let is_same = |seen| walk::status_of(&seen) == Status { hard_link: None, ..entry.status };
    let has_changed = is_short || !walk::look(file, "").is_ok_and(is_same);
    Ok(Taken { digest: hasher.finalize().into(), shape, failure, has_changed })
}

/// Returns less than `buffer` takes only at the end of the file.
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
