//! Reads one file of a tree.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::fs::OFlags;
use tracing::trace_span;

use super::walk::Visited;
use crate::engine::files::attributes::Node;
use crate::engine::files::entry::{Entry, FileKind, Shape, Status};
use crate::engine::files::inode;
use crate::error::Result;
use crate::model::{Digest, FileInfo, Monitor, RawText, Sink, Timestamp, now};

const SPARSE_SUFFIX: &str = ".sparse-data";

/// What became of a file's content.
pub struct Streamed {
    pub digest: Digest,
    pub shape: Shape,
    /// Why the file could not be read. The stored bytes are then filled up with zeros, and of no use.
    pub failure: Option<io::Error>,
    pub has_changed: bool,
}

/// Fills in all of `entry` but its content. A regular file is returned open.
pub fn open(visited: &Visited, entry: &mut Entry) -> io::Result<Option<File>> {
    let Visited { folder, name, .. } = visited;
    let mut file = None;
    if visited.kind == FileKind::File {
        let opened = inode::open(folder, name, OFlags::empty())?;
        entry.status = Status { hard_link: visited.status.hard_link, ..settled_status(opened.as_fd())? };
        file = Some(opened);
    }
    if visited.kind == FileKind::Link {
        entry.target = Some(RawText(rustix::fs::readlinkat(folder, name, Vec::new())?.into_bytes()));
    }
    let node = match file.as_ref().or(visited.handle.as_deref()) {
        Some(handle) => Node::Open(handle.as_fd()),
        None => Node::Named(folder.as_fd(), name),
    };
    entry.attributes = node.attributes()?;
    Ok(file.map(File::from))
}

/// Clocks for file times tick coarsely, and a write in the same tick as the last would never show. So a file that
/// has only just changed is not read until that tick is over.
fn settled_status(file: BorrowedFd) -> io::Result<Status> {
    let stat = inode::stat(file, "")?;
    if inode::kind_of(&stat) != Some(FileKind::File) {
        return Err(io::Error::other("it was replaced while it was being opened"));
    }
    let status = inode::status_of(&stat);
    let (seconds, nanoseconds) = status.ctime;
    let tick = Duration::from_millis(if nanoseconds == 0 { 2000 } else { 20 });
    let age = Timestamp::from_timestamp(seconds, nanoseconds).and_then(|ctime| (now() - ctime).to_std().ok());
    if let Some(rest) = age.and_then(|age| tick.checked_sub(age)) {
        std::thread::sleep(rest);
    }
    Ok(status)
}

/// A file's name on the medium. Whatever could clash with a name of ours, or pass for a separator, has a stand-in.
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
) -> Result<Streamed> {
    let size = entry.status.size;
    let _span = trace_span!("read_file", path = %entry.path, size).entered();
    let shape = Shape::new(size, if may_have_holes { inode::extents(file, size) } else { None });
    let name = stored_name(entry, shape.sparse.is_some());
    let mut hasher = shape.hasher();
    sink.begin(&FileInfo { name, size: shape.stored_size(), modified: entry.modified() })?;
    let mut failure = None;
    let mut is_short = false;
    for (start, length) in shape.extents() {
        for offset in (start..start + length).step_by(buffer.len()) {
            monitor.check()?;
            let count = (start + length - offset).min(buffer.len() as u64) as usize;
            let piece = &mut buffer[..count];
            let mut filled = 0;
            if failure.is_none() {
                match fill(file, piece, offset) {
                    Ok(length) => filled = length,
                    Err(cause) => failure = Some(cause),
                }
            }
            is_short |= filled != count;
            piece[filled..].fill(0);
            hasher.update(piece);
            sink.write(piece)?;
            monitor.advance(count as u64);
        }
    }
    sink.end()?;
    let is_same = |stat| inode::status_of(&stat) == Status { hard_link: None, ..entry.status };
    let has_changed = is_short || !inode::stat(file, "").is_ok_and(is_same);
    Ok(Streamed { digest: hasher.finalize().into(), shape, failure, has_changed })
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
