//! Reads the files of a running cluster into a base, and checks their pages on all cores.
//!
//! Replay repairs a relation, whatever has happened to it during the backup. Nothing does that for other files, such
//! as the config, so those are stored at the size that they have when they are read.

use tracing::{debug, trace};

use super::standby;
use crate::engine::postgres::cluster::access::Access;
use crate::engine::postgres::cluster::files::{Files, REREAD_WAITS};
use crate::engine::postgres::cluster::layout::{self, List, ListedFile};
use crate::engine::postgres::cluster::page::{self, PageId};
use crate::error::{Code, Error, Result};
use crate::model::{FileInfo, Lsn, Monitor, Sink, words};
use crate::sys::pipeline::{self, Feed};

const CHUNK: u64 = 4 << 20;
/// The most that is taken of a file which was small when it was listed.
const LARGEST_WHOLE: u64 = 256 << 20;

pub struct Reader<'a> {
    pub primary: &'a Access<'a>,
    pub standby: Option<&'a Access<'a>>,
    /// Where the backup's WAL begins.
    pub start: Lsn,
    pub monitor: &'a dyn Monitor,
}

/// A page that is stored although it fails its check. The base is good only if the backup's WAL replaces it.
pub struct TornPage {
    pub id: PageId,
    pub error: Error,
}

#[derive(Default)]
pub struct Findings {
    pub torn: Vec<TornPage>,
    pub warnings: Vec<String>,
}

struct Chunk {
    /// The file that the chunk is part of, with the size at which it is stored.
    file: FileInfo,
    offset: u64,
    /// None if the file is gone.
    bytes: Option<Vec<u8>>,
    findings: Findings,
}

impl Chunk {
    fn length(&self) -> u64 {
        (self.file.size - self.offset).min(CHUNK)
    }
}

impl Reader<'_> {
    /// Where a file or a folder is read.
    pub fn source_of(&self, path: &str) -> Files<'_> {
        self.standby.filter(|_| standby::has_tables(path)).unwrap_or(self.primary).files()
    }

    pub fn stream(&self, files: &[FileInfo], sink: &mut dyn Sink, list: &mut List) -> Result<Findings> {
        let produce = |feed: Feed<Chunk, Result<Chunk>>| {
            for file in files {
                let file = self.at_present_size(file)?;
                for offset in (0..file.size.max(1)).step_by(CHUNK as usize) {
                    self.monitor.check()?;
                    let chunk = Chunk { file: file.clone(), offset, bytes: None, findings: Findings::default() };
                    feed.push(chunk.length() as usize, chunk)?;
                }
            }
            Ok(())
        };
        let consume = |chunks: &mut dyn Iterator<Item = Result<Chunk>>| self.store(chunks, sink, list);
        let ((), findings) = pipeline::run(produce, |(), chunk| self.read(chunk), consume)?;
        Ok(findings)
    }

    fn first_page(&self, file: &FileInfo) -> Option<PageId> {
        layout::first_page(&file.name, self.primary.server.number("segment_size") as u32)
    }

    /// Updates the size of a large file that is not a relation. A small file needs no update, since it is read in one
    /// piece whatever its size is by then.
    fn at_present_size(&self, file: &FileInfo) -> Result<FileInfo> {
        if file.size <= CHUNK || self.first_page(file).is_some() {
            return Ok(file.clone());
        }
        Ok(FileInfo { size: self.source_of(&file.name).size(&file.name)?.unwrap_or(0), ..file.clone() })
    }

    fn read(&self, mut chunk: Chunk) -> Result<Chunk> {
        for access in self.standby.into_iter().chain([self.primary]) {
            access.server.connection.check_alive()?;
        }
        let name = chunk.file.name.clone();
        let files = self.source_of(&name);
        let first_page = self.first_page(&chunk.file);
        if first_page.is_none() && chunk.file.size <= CHUNK {
            return self.read_whole(chunk);
        }
        let length = chunk.length() as usize;
        let contents = files.read(&name, chunk.offset, length as u64)?;
        if contents.is_none() && chunk.offset == 0 {
            return Ok(chunk);
        }
        let mut bytes = contents.unwrap_or_default();
        match first_page {
            Some(first) => self.check_pages(first, &mut chunk, &mut bytes, length)?,
            None if bytes.len() < length => {
                let warning = format!("{name} shrank while it was read, so it ends in zeros in the backup");
                chunk.findings.warnings.push(warning);
            }
            None => {}
        }
        bytes.resize(length, 0);
        Ok(Chunk { bytes: Some(bytes), ..chunk })
    }

    /// Reads a small file that is not a relation in one piece, at its present size.
    fn read_whole(&self, mut chunk: Chunk) -> Result<Chunk> {
        let name = &chunk.file.name;
        let files = self.source_of(name);
        // One more byte shows whether the file has grown.
        chunk.bytes = files.read(name, 0, chunk.file.size + 1)?;
        if chunk.bytes.as_ref().is_some_and(|bytes| bytes.len() as u64 > chunk.file.size) {
            chunk.bytes = files.read(name, 0, LARGEST_WHOLE)?;
        }
        chunk.file.size = chunk.bytes.as_ref().map_or(0, |bytes| bytes.len() as u64);
        if chunk.file.size == LARGEST_WHOLE {
            let limit = words::size(LARGEST_WHOLE);
            chunk.findings.warnings.push(format!("{name} grew during the backup, which has only its first {limit}"));
        }
        Ok(chunk)
    }

    fn is_sound(&self, page: &[u8; page::SIZE], id: PageId) -> bool {
        page::is_sound(page, id.block, self.primary.server.has_checksums())
    }

    fn check_pages(&self, first: PageId, chunk: &mut Chunk, bytes: &mut Vec<u8>, length: usize) -> Result<()> {
        // A piece of a page is left only by a truncation that is under way, which replay repeats.
        if bytes.len() < length {
            bytes.truncate(bytes.len() / page::SIZE * page::SIZE);
        }
        for (offset, page) in (chunk.offset..).step_by(page::SIZE).zip(bytes.as_chunks_mut().0) {
            let id = PageId { block: first.block.wrapping_add((offset / page::SIZE as u64) as u32), ..first };
            if !self.is_sound(page, id) {
                self.reread_page(&chunk.file.name, offset, id, page, &mut chunk.findings)?;
            }
        }
        Ok(())
    }

    /// Reads a page again that has failed its check, since the server may have been writing it. Leaves in `page` the
    /// bytes that are to be stored.
    fn reread_page(
        &self,
        name: &str,
        offset: u64,
        id: PageId,
        page: &mut [u8; page::SIZE],
        findings: &mut Findings,
    ) -> Result<()> {
        let mut has_changed = false;
        for wait in REREAD_WAITS {
            std::thread::sleep(wait);
            let again = self.source_of(name).read(name, offset, page::SIZE as u64)?.unwrap_or_default();
            // If the page is gone, the relation was truncated or dropped, and replay does the same.
            let again = again.first_chunk().copied().unwrap_or([0; page::SIZE]);
            has_changed |= again != *page;
            *page = again;
            if self.is_sound(page, id) {
                return Ok(());
            }
        }
        let server = &self.primary.server;
        let database = server.database_name(id.database).unwrap_or_else(|| "global".to_owned());
        let mut place = format!("database {database}, file {name}, block {}", id.block);
        if let Some(standby) = self.standby.filter(|_| standby::has_tables(name)) {
            place += &format!(", on the standby at {}", standby.server.address());
        }
        if id.is_in_a_map() {
            page.fill(0);
            findings.warnings.push(format!(
                "a page of a free space or visibility map fails its check: {place}. It holds no rows, and is stored \
                 empty. Check the disk"
            ));
            return Ok(());
        }
        let error = Error::failed(format!("a page fails its check: {place}")).code(Code::ReadVerifyFailure).hint(
            "The set does not count and nothing was truncated. `lastset plan` shows what a restore would bring back.",
        );
        // The page's LSN may itself be damaged, so it decides only whether the WAL is searched for a replacement.
        if has_changed || (self.start..=server.insert_position()?).contains(&Lsn(page::lsn(page))) {
            debug!(file = name, block = id.block, "stored a torn page, which the WAL has to replace");
            findings.torn.push(TornPage { id, error });
            return Ok(());
        }
        Err(error)
    }

    fn store(
        &self,
        chunks: &mut dyn Iterator<Item = Result<Chunk>>,
        sink: &mut dyn Sink,
        list: &mut List,
    ) -> Result<Findings> {
        let mut all = Findings::default();
        // The CRC of the file that is being stored. None between files, and while a vanished file is skipped.
        let mut open_crc: Option<crc32fast::Hasher> = None;
        for chunk in chunks {
            let Chunk { file, offset, bytes, findings } = chunk?;
            all.torn.extend(findings.torn);
            all.warnings.extend(findings.warnings);
            let Some(bytes) = bytes else { continue };
            if offset == 0 {
                sink.begin(&file)?;
                open_crc = Some(crc32fast::Hasher::new());
            }
            if let Some(crc) = &mut open_crc {
                crc.update(&bytes);
                sink.write(&bytes)?;
            }
            let is_last_chunk = offset + bytes.len() as u64 == file.size;
            if is_last_chunk && let Some(crc) = open_crc.take() {
                sink.end()?;
                trace!(file = %file.name, size = file.size, "stored the file");
                list.files.push(ListedFile { name: file.name, size: file.size, crc: crc.finalize() });
            }
            self.monitor.advance(bytes.len() as u64);
        }
        all.warnings.dedup();
        Ok(all)
    }
}
