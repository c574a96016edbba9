//! Opens one entry of a tree and reads its metadata. This is done ahead and on several threads, and so is the reading
//! of small files, since a cold disk or a network share answers many requests as fast as one.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rustix::fs::OFlags;

use super::reading::Reading;
use super::walk::Visited;
use crate::engine::files::attributes::Node;
use crate::engine::files::entry::{Entry, FileKind, Status};
use crate::engine::files::inode;
use crate::model::{RawText, Timestamp, now};

/// Larger files are opened only when their turn has come.
pub const LARGEST_READ_AHEAD: u64 = 4 << 20;

pub struct Opened {
    /// It has all but its content.
    pub entry: Entry,
    /// Only a regular file has one.
    pub reading: Option<Reading>,
    pub attribute_problem: Option<io::Error>,
}

/// Opens an entry for the generation `number`, and reads it if it is a small file.
pub fn open(visited: &Visited, number: u64) -> io::Result<Opened> {
    let Visited { folder, name, .. } = visited;
    let mut entry = visited.entry(number);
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
    let attribute_problem = node.read_attributes(&mut entry.attributes).err();
    entry.lacks_attributes = attribute_problem.is_some();
    let mut reading = file.map(|file| Reading::new(File::from(file), entry.status, visited.may_have_holes));
    if let Some(reading) = &mut reading
        && entry.status.size <= LARGEST_READ_AHEAD
    {
        reading.begin();
    }
    Ok(Opened { entry, reading, attribute_problem })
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
