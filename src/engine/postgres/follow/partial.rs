//! The files of the segments that are being streamed. Each is only as long as what has come, and has holes for zeros.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::engine::postgres::file_names;
use crate::engine::postgres::wal::scanner::{Header, LARGEST_SEGMENT};
use crate::error::{IoContext, Result};
use crate::model::{Lsn, StreamName};
use crate::sys::durable;

const SUFFIX: &str = ".partial";

pub fn path_of(folder: &Path, stream: &StreamName, number: u64, segment_size: u64) -> PathBuf {
    // The signature may have come from a medium.
    let system: String = stream.signature.chars().filter(char::is_ascii_digit).collect();
    folder.join(format!("{system}-{}{SUFFIX}", file_names::file_name(stream.branch, number, segment_size)))
}

/// A file that has at least the header of its segment.
pub struct Listed {
    pub path: PathBuf,
    pub stream: StreamName,
    pub header: Header,
    /// Where the WAL in it ends.
    pub end: Lsn,
}

/// The files in a folder, in the order of their timelines and numbers.
pub fn list(folder: &Path) -> Result<Vec<Listed>> {
    let mut files = Vec::new();
    for path in durable::list(folder)? {
        let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(SUFFIX)?.split_once('-'));
        let Some((signature, segment)) = name else { continue };
        let Some(branch) = file_names::timeline_of(segment) else { continue };
        let stream = StreamName { signature: signature.to_owned(), branch };
        if let Some(header) = read(&path, 64).ok().and_then(|start| Header::read(&start)) {
            let end = Lsn(header.start.saturating_add(path.metadata().map_or(0, |metadata| metadata.len())));
            files.push(Listed { path, stream, header, end });
        }
    }
    Ok(files)
}

/// Reads at most `length` bytes from the start of a file.
pub fn read(path: &Path, length: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = File::open(path).or_cannot("read", path)?;
    file.take(length.min(LARGEST_SEGMENT)).read_to_end(&mut bytes).or_cannot("read", path)?;
    Ok(bytes)
}

pub struct Writer {
    pub path: PathBuf,
    file: File,
    /// How much an earlier stream has left in the file.
    old_length: u64,
    length: u64,
}

impl Writer {
    pub fn open(path: PathBuf) -> Result<Self> {
        let file = durable::open_or_create(&path).or_cannot("create", &path)?;
        durable::sync_parent(&path)?;
        let old_length = file.metadata().or_cannot("read", &path)?.len();
        Ok(Self { path, file, old_length, length: 0 })
    }

    /// Adds the next bytes of the segment. Returns false, and writes nothing, if an earlier stream has brought others.
    pub fn append(&mut self, bytes: &[u8]) -> Result<bool> {
        let offset = self.length;
        let mut old = vec![0; self.old_length.saturating_sub(offset).min(bytes.len() as u64) as usize];
        if !old.is_empty() {
            File::open(&self.path)
                .and_then(|file| file.read_exact_at(&mut old, offset))
                .or_cannot("read", &self.path)?;
        }
        // A power cut can leave zeros in place of what had not been synced.
        if old.iter().zip(bytes).any(|(old, new)| old != new && *old != 0) {
            return Ok(false);
        }
        self.length += bytes.len() as u64;
        // A segment that was closed early comes with zeros up to its end.
        let outcome = if bytes.iter().all(|byte| *byte == 0) {
            self.file.set_len(self.length.max(self.old_length))
        } else if old != bytes {
            self.file.write_all_at(bytes, offset)
        } else {
            Ok(())
        };
        outcome.or_cannot("write", &self.path)?;
        Ok(true)
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync_data().or_cannot("sync", &self.path)
    }
}
