//! Reads WAL segments: their page headers, and each record with its CRC-32C.

use super::record::{self, Record, RecordKind};
use crate::engine::postgres::fields::{u16_at, u32_at, u64_at};
use crate::error::{Code, Error, Result};
use crate::model::Lsn;

pub const SMALLEST_SEGMENT: u64 = 1 << 20;
pub const LARGEST_SEGMENT: u64 = 1 << 30;
/// The first page of a segment has a longer header than the others.
pub const LONG_HEADER_SIZE: usize = 40;
const SHORT_HEADER_SIZE: usize = 24;
pub const PAGE: usize = 8192;
// The flags in a page header.
const CONTINUES_RECORD: u16 = 1;
const LONG_HEADER: u16 = 2;
/// The server's own limit.
const LARGEST_RECORD: usize = 1020 << 20;
/// The first two bytes of each page name the format, which changes with each major version.
const MAGIC_15: u16 = 0xD110;
const MAGIC_19: u16 = 0xD122;

/// What a segment's first page says of it.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub system: u64,
    pub segment_size: u64,
    pub start: u64,
}

impl Header {
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let header =
            Self { system: u64_at(bytes, 24), segment_size: u32_at(bytes, 32).into(), start: u64_at(bytes, 8) };
        let is_sound = (MAGIC_15..=MAGIC_19).contains(&u16_at(bytes, 0))
            && u16_at(bytes, 2) & LONG_HEADER != 0
            && header.segment_size.is_power_of_two()
            && (SMALLEST_SEGMENT..=LARGEST_SEGMENT).contains(&header.segment_size)
            && header.start.is_multiple_of(header.segment_size)
            && (1..1 << 62).contains(&header.start)
            && u32_at(bytes, 36) as usize == PAGE;
        is_sound.then_some(header)
    }

    pub fn number(&self) -> u64 {
        self.start / self.segment_size
    }
}

/// Scans segments in order, and keeps the record that runs on from one segment into the next.
#[derive(Clone, Default)]
pub struct Scanner {
    pending: Record,
    /// Where the last segment ended.
    end: u64,
    /// The position of the last page that was scanned.
    page: u64,
}

impl Scanner {
    /// Whether the server wrote pages beyond the place where a scan has failed. If so, that place is damage and not
    /// the end of the log.
    pub fn has_more(&self, segment: &[u8]) -> bool {
        let pages = (u64_at(segment, 8)..).step_by(PAGE).zip(segment.chunks(PAGE));
        let mut later = pages.filter(|(address, _)| *address > self.page);
        later.any(|(address, page)| page.get(..2) == segment.get(..2) && u64_at(page, 8) == address)
    }

    /// Visits each record that ends in this segment. Fails at the first thing that is not sound, which in the
    /// segment that the server is still writing is simply the end of the log.
    pub fn scan(&mut self, segment: &[u8], mut visit: impl FnMut(&Record)) -> Result<()> {
        let damaged =
            |at: u64, what: &str| Error::damaged(format!("{what} at {}", Lsn(at))).code(Code::ReadVerifyFailure);
        let header = Header::read(segment).filter(|header| header.segment_size == segment.len() as u64);
        let Some(Header { start, .. }) = header else {
            return Err(Error::damaged("its header or its size is wrong").code(Code::ReadVerifyFailure));
        };
        if self.end != start {
            self.pending.bytes.clear();
        }
        self.end = start + segment.len() as u64;
        let record = &mut self.pending;
        record.magic = u16_at(segment, 0);
        // The end of a record whose start was not seen cannot be checked, and is skipped.
        let mut is_at_start = record.bytes.is_empty();
        for (address, page) in (start..).step_by(PAGE).zip(segment.chunks(PAGE)) {
            let flags = u16_at(page, 2);
            self.page = address;
            if page[..2] != segment[..2] || u64_at(page, 8) != address {
                record.bytes.clear();
                return Err(damaged(address, "a wrong page header"));
            }
            let mut at = if address == start { LONG_HEADER_SIZE } else { SHORT_HEADER_SIZE };
            let remaining = u32_at(page, 16) as usize;
            if flags & CONTINUES_RECORD == 0 {
                // After a crash the server abandons a record that it had written only the start of.
                record.bytes.clear();
            } else if is_at_start {
                at = (at + remaining).min(PAGE).next_multiple_of(8);
            } else if record.bytes.is_empty() || record.bytes.len() + remaining != record.length() {
                record.bytes.clear();
                return Err(damaged(address, "a record that does not go on as it should"));
            }
            is_at_start &= at == PAGE;
            while at < PAGE {
                let lsn = address + at as u64;
                let length = if record.bytes.is_empty() { u32_at(page, at) as usize } else { record.length() };
                if !(record::HEADER..=LARGEST_RECORD).contains(&length) {
                    return Err(damaged(lsn, "a record of impossible length"));
                }
                if record.bytes.is_empty() {
                    record.lsn = lsn;
                    record.pieces.clear();
                }
                let count = (length - record.bytes.len()).min(PAGE - at);
                record.bytes.extend_from_slice(&page[at..at + count]);
                record.pieces.push((lsn, count));
                at = (at + count).next_multiple_of(8);
                if record.bytes.len() == length {
                    if record.crc() != u32_at(&record.bytes, record::CRC_OFFSET) {
                        record.bytes.clear();
                        return Err(damaged(record.lsn, "a record that fails its CRC"));
                    }
                    let is_switch = matches!(record.kind(), RecordKind::Switch);
                    visit(record);
                    record.bytes.clear();
                    if is_switch {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }
}
