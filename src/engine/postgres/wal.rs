//! Reads WAL segments: their page headers, and each record with its CRC-32C.

use chrono::{DateTime, TimeDelta};

use crate::error::{Code, Error, Result};
use crate::model::{Lsn, Timestamp};

const PAGE: usize = 8192;
const RECORD_HEADER: usize = 24;
const CONTINUES_RECORD: u16 = 1;
const LONG_HEADER: u16 = 2;
/// The server's own limit.
const LARGEST_RECORD: usize = 1020 << 20;
/// The first two bytes of each page name the format, which changes with each major version.
const MAGIC_15: u16 = 0xD110;
const MAGIC_18: u16 = 0xD118;
const MAGIC_19: u16 = 0xD122;
/// Microseconds from 1970 to 2000.
const EPOCH: i64 = 946_684_800_000_000;

fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

pub fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_ne_bytes(bytes_at(bytes, offset))
}

pub fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_ne_bytes(bytes_at(bytes, offset))
}

pub fn file_name(timeline: u32, number: u64, segment_size: u64) -> String {
    let per_file = (1 << 32) / segment_size.clamp(1, 1 << 32);
    format!("{timeline:08X}{:08X}{:08X}", number / per_file, number % per_file)
}

/// The timeline in a segment's name.
pub fn timeline_of(name: &str) -> Option<u32> {
    u32::from_str_radix(name.get(..8).filter(|_| name.len() == 24 && name.bytes().all(|c| c.is_ascii_hexdigit()))?, 16)
        .ok()
}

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
        let is_sound = (MAGIC_15..=MAGIC_19).contains(&u16::from_ne_bytes(bytes_at(bytes, 0)))
            && u16::from_ne_bytes(bytes_at(bytes, 2)) & LONG_HEADER != 0
            && header.segment_size.is_power_of_two()
            && (1 << 20..=1 << 30).contains(&header.segment_size)
            && header.start.is_multiple_of(header.segment_size)
            && (1..1 << 62).contains(&header.start)
            && u32_at(bytes, 36) as usize == PAGE;
        is_sound.then_some(header)
    }

    pub fn number(&self) -> u64 {
        self.start / self.segment_size
    }
}

#[derive(Clone, Default)]
pub struct Record {
    pub lsn: u64,
    pub bytes: Vec<u8>,
    /// Where its bytes lie, since page headers come between them.
    pub pieces: Vec<(u64, usize)>,
    magic: u16,
}

pub enum Meaning<'a> {
    /// Also a PREPARE TRANSACTION and its rollback, which are promised to last just as a commit is.
    Commit(Timestamp),
    /// The moment at which a new timeline began.
    EndOfRecovery(Timestamp),
    Switch,
    /// max_connections, max_worker_processes, max_wal_senders, max_prepared_transactions, max_locks_per_transaction.
    Limits([u32; 5]),
    CreateTablespace {
        path: &'a [u8],
    },
    Other,
}

impl Record {
    fn length(&self) -> usize {
        u32_at(&self.bytes, 0) as usize
    }

    fn crc(&self) -> u32 {
        crc32c::crc32c_append(crc32c::crc32c(&self.bytes[RECORD_HEADER..]), &self.bytes[..20])
    }

    /// Where the main data of a record that touches no page begins.
    fn data_offset(&self) -> usize {
        let mut at = RECORD_HEADER;
        loop {
            match self.bytes.get(at) {
                Some(252) => at += 5,
                Some(253) => at += 3,
                Some(254) => return at + 5,
                Some(255) => return at + 2,
                _ => return self.bytes.len(),
            }
        }
    }

    /// A checkpoint has whole seconds only.
    fn checkpoint_time(&self, data: &[u8]) -> Timestamp {
        let offset = if self.magic > MAGIC_18 { 72 } else { 64 };
        DateTime::from_timestamp(u64_at(data, offset).min(1 << 35) as i64, 0).unwrap_or_default()
    }

    pub fn meaning(&self) -> Meaning<'_> {
        let data = || self.bytes.get(self.data_offset()..).unwrap_or_default();
        let time = |at: usize| {
            DateTime::from_timestamp_micros((u64_at(data(), at) as i64).clamp(0, 1 << 55) + EPOCH).unwrap_or_default()
        };
        match (self.bytes[17], self.bytes[16] & 0xF0) {
            (0, 0x40) => Meaning::Switch,
            (0, 0x60) => Meaning::Limits(std::array::from_fn(|index| u32_at(data(), 4 * index))),
            // A shutdown checkpoint that changes the timeline. Its time is rounded up.
            (0, 0x00) if u32_at(data(), 8) != u32_at(data(), 12) => {
                Meaning::EndOfRecovery(self.checkpoint_time(data()) + TimeDelta::seconds(1))
            }
            (0, 0x90) => Meaning::EndOfRecovery(time(0)),
            (1, kind) if matches!(kind & 0x70, 0x00 | 0x30 | 0x40) => Meaning::Commit(time(0)),
            (1, kind) if kind & 0x70 == 0x10 => Meaning::Commit(time(16)),
            (5, 0x00) => Meaning::CreateTablespace {
                path: data().get(4..).unwrap_or_default().split(|byte| *byte == 0).next().unwrap_or_default(),
            },
            _ => Meaning::Other,
        }
    }

    /// Turns a CREATE TABLESPACE into one with no location, which the server makes inside its data directory.
    pub fn clear_tablespace_path(&mut self) {
        let at = self.data_offset() + 4;
        self.bytes.iter_mut().skip(at).for_each(|byte| *byte = 0);
        let crc = self.crc();
        self.bytes[20..24].copy_from_slice(&crc.to_ne_bytes());
    }
}

/// Keeps the record that runs on from one segment into the next.
#[derive(Default)]
pub struct Scanner {
    pending: Record,
    /// Where the last segment ended.
    end: u64,
    /// The last page that was looked at.
    page: u64,
}

impl Scanner {
    /// After a failed scan: whether the server had written on beyond that place, so that it is not the log's end.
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
        let start = header
            .ok_or_else(|| Error::damaged("its header or its size is wrong").code(Code::ReadVerifyFailure))?
            .start;
        if std::mem::replace(&mut self.end, start + segment.len() as u64) != start {
            self.pending.bytes.clear();
        }
        let record = &mut self.pending;
        record.magic = u16::from_ne_bytes(bytes_at(segment, 0));
        // The end of a record whose start was not seen cannot be checked, and is passed.
        let mut is_at_start = record.bytes.is_empty();
        for (address, page) in (start..).step_by(PAGE).zip(segment.chunks(PAGE)) {
            let flags = u16::from_ne_bytes(bytes_at(page, 2));
            self.page = address;
            if page[..2] != segment[..2] || u64_at(page, 8) != address {
                record.bytes.clear();
                return Err(damaged(address, "a wrong page header"));
            }
            let mut at = if address == start { 40 } else { 24 };
            let owed = u32_at(page, 16) as usize;
            if flags & CONTINUES_RECORD == 0 {
                // After a crash the server abandons a record that it had written only the start of.
                record.bytes.clear();
            } else if is_at_start {
                at = (at + owed).min(PAGE).next_multiple_of(8);
            } else if record.bytes.is_empty() || record.bytes.len() + owed != record.length() {
                record.bytes.clear();
                return Err(damaged(address, "a record that does not go on as it should"));
            }
            is_at_start &= at == PAGE;
            while at < PAGE {
                let lsn = address + at as u64;
                let length = if record.bytes.is_empty() { u32_at(page, at) as usize } else { record.length() };
                if !(RECORD_HEADER..=LARGEST_RECORD).contains(&length) {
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
                    let is_sound = record.crc() == u32_at(&record.bytes, 20);
                    let is_switch = matches!(record.meaning(), Meaning::Switch);
                    if is_sound {
                        visit(record);
                    }
                    record.bytes.clear();
                    match (is_sound, is_switch) {
                        (false, _) => return Err(damaged(record.lsn, "a record that fails its CRC")),
                        (true, true) => return Ok(()),
                        (true, false) => {}
                    }
                }
            }
        }
        Ok(())
    }
}
