//! One WAL record, and the little that lastset has to understand of it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use chrono::{DateTime, TimeDelta};

use crate::engine::postgres::cluster::page::PageId;
use crate::engine::postgres::fields::{u16_at, u32_at, u64_at};
use crate::model::Timestamp;

/// The size of a record's header.
pub const HEADER: usize = 24;
/// Where the header has the record's CRC, which is its last field.
pub const CRC_OFFSET: usize = 20;
/// The page magic of version 18, around which the layout of some records changed.
pub const MAGIC_18: u16 = 0xD118;
/// Microseconds from 1970 to 2000.
const EPOCH: i64 = 946_684_800_000_000;

// The resource managers, as in PostgreSQL's rmgrlist.h.
const RM_XLOG: u8 = 0;
const RM_TRANSACTION: u8 = 1;
const RM_TABLESPACE: u8 = 5;
const RM_REPLICATION_ORIGIN: u8 = 19;

// The operations of each resource manager.
const XLOG_CHECKPOINT_SHUTDOWN: u8 = 0x00;
const XLOG_CHECKPOINT_ONLINE: u8 = 0x10;
const XLOG_SWITCH: u8 = 0x40;
const XLOG_PARAMETER_CHANGE: u8 = 0x60;
const XLOG_RESTORE_POINT: u8 = 0x70;
const XLOG_END_OF_RECOVERY: u8 = 0x90;
const XACT_COMMIT: u8 = 0x00;
const XACT_PREPARE: u8 = 0x10;
const XACT_ABORT: u8 = 0x20;
const XACT_COMMIT_PREPARED: u8 = 0x30;
const XACT_ABORT_PREPARED: u8 = 0x40;
const TABLESPACE_CREATE: u8 = 0x00;
const ORIGIN_SET: u8 = 0x00;

// The ids of the headers that may follow the record's own.
const ID_TOP_TRANSACTION: u8 = 252;
const ID_ORIGIN: u8 = 253;
const ID_LONG_DATA: u8 = 254;
const ID_SHORT_DATA: u8 = 255;

#[derive(Clone, Default)]
pub struct Record {
    pub lsn: u64,
    pub bytes: Vec<u8>,
    /// The position and length of each piece of the record, since page headers come between the pieces.
    pub pieces: Vec<(u64, usize)>,
    /// The magic number of the record's page, which tells the version.
    pub magic: u16,
}

pub enum RecordKind<'a> {
    /// This includes a PREPARE TRANSACTION and its rollback, which must be as durable as a commit.
    Commit(Timestamp),
    Abort(Timestamp),
    Checkpoint(Timestamp),
    /// The moment at which a new timeline began.
    EndOfRecovery(Timestamp),
    RestorePoint {
        time: Timestamp,
        name: &'a [u8],
    },
    Switch,
    Parameters(Parameters),
    CreateTablespace {
        oid: u32,
        location: &'a Path,
    },
    Other,
}

/// The settings that a server logs at its start if any of them has changed.
#[derive(Clone, Copy)]
pub struct Parameters {
    /// max_connections, max_worker_processes, max_wal_senders, max_prepared_transactions, max_locks_per_transaction.
    pub limits: [u32; 5],
    pub wal_level: WalLevel,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WalLevel {
    Minimal,
    Replica,
    Logical,
}

impl Parameters {
    fn read(data: &[u8]) -> Self {
        let wal_level = match u32_at(data, 20) {
            0 => WalLevel::Minimal,
            1 => WalLevel::Replica,
            _ => WalLevel::Logical,
        };
        Self { limits: std::array::from_fn(|index| u32_at(data, 4 * index)), wal_level }
    }

    pub fn is_minimal(&self) -> bool {
        self.wal_level == WalLevel::Minimal
    }
}

/// A page that a record changes.
pub struct PageChange {
    pub page: PageId,
    /// Whether replay writes all of the page without reading what was there.
    pub is_whole: bool,
}

/// The bytes from `offset` up to the first zero byte.
fn text_at(data: &[u8], offset: usize) -> &[u8] {
    data.get(offset..).unwrap_or_default().split(|byte| *byte == 0).next().unwrap_or_default()
}

impl Record {
    pub fn length(&self) -> usize {
        u32_at(&self.bytes, 0) as usize
    }

    /// Where the record before it begins.
    pub fn previous(&self) -> u64 {
        u64_at(&self.bytes, 8)
    }

    pub fn crc(&self) -> u32 {
        crc32c::crc32c_append(crc32c::crc32c(&self.bytes[HEADER..]), &self.bytes[..CRC_OFFSET])
    }

    fn resource_manager(&self) -> u8 {
        self.bytes[17]
    }

    fn operation(&self) -> u8 {
        self.bytes[16] & 0xF0
    }

    /// The operation of a transaction record, whose highest bit is a flag.
    fn transaction_operation(&self) -> u8 {
        self.bytes[16] & 0x70
    }

    /// Where the main data of a record that touches no page begins.
    fn data_offset(&self) -> usize {
        let mut at = HEADER;
        loop {
            match self.bytes.get(at).copied() {
                Some(ID_TOP_TRANSACTION) => at += 5,
                Some(ID_ORIGIN) => at += 3,
                Some(ID_LONG_DATA) => return at + 5,
                Some(ID_SHORT_DATA) => return at + 2,
                _ => return self.bytes.len(),
            }
        }
    }

    /// The pages that the record changes.
    pub fn page_changes(&self) -> Vec<PageChange> {
        const LAST_BLOCK_ID: u8 = 32;
        const HAS_IMAGE: u8 = 0x10;
        const WILL_INIT: u8 = 0x40;
        const SAME_RELATION: u8 = 0x80;
        const IMAGE_HAS_HOLE: u8 = 0x01;
        const IMAGE_IS_APPLIED: u8 = 0x02;
        const IMAGE_IS_COMPRESSED: u8 = 0x04 | 0x08 | 0x10;

        let bytes = &self.bytes;
        let byte = |offset: usize| bytes.get(offset).copied().unwrap_or(0);
        let mut changes = Vec::new();
        let mut page = PageId::default();
        let mut at = HEADER;
        // The headers of all blocks come first, and end where the data that they announce begins.
        let mut announced = 0;
        while at + announced < bytes.len() && byte(at) <= LAST_BLOCK_ID {
            let flags = byte(at + 1);
            let mut is_whole = flags & WILL_INIT != 0;
            announced += usize::from(u16_at(bytes, at + 2));
            at += 4;
            if flags & HAS_IMAGE != 0 {
                let image = byte(at + 4);
                is_whole |= image & IMAGE_IS_APPLIED != 0;
                announced += usize::from(u16_at(bytes, at));
                at += if image & IMAGE_HAS_HOLE != 0 && image & IMAGE_IS_COMPRESSED != 0 { 7 } else { 5 };
            }
            if flags & SAME_RELATION == 0 {
                page.tablespace = u32_at(bytes, at);
                page.database = u32_at(bytes, at + 4);
                page.relation = u32_at(bytes, at + 8);
                at += 12;
            }
            page.fork = flags & 0x0F;
            page.block = u32_at(bytes, at);
            at += 4;
            changes.push(PageChange { page, is_whole });
        }
        changes
    }

    /// A checkpoint has whole seconds only.
    fn checkpoint_time(&self, data: &[u8]) -> Timestamp {
        let offset = if self.magic > MAGIC_18 { 72 } else { 64 };
        DateTime::from_timestamp(u64_at(data, offset).min(1 << 35) as i64, 0).unwrap_or_default()
    }

    pub fn kind(&self) -> RecordKind<'_> {
        let data = || self.bytes.get(self.data_offset()..).unwrap_or_default();
        let time = |at: usize| {
            DateTime::from_timestamp_micros((u64_at(data(), at) as i64).clamp(0, 1 << 55) + EPOCH).unwrap_or_default()
        };
        match (self.resource_manager(), self.operation()) {
            (RM_XLOG, XLOG_SWITCH) => RecordKind::Switch,
            (RM_XLOG, XLOG_PARAMETER_CHANGE) => RecordKind::Parameters(Parameters::read(data())),
            // A shutdown checkpoint that changes the timeline ends a recovery. Its time is rounded up.
            (RM_XLOG, XLOG_CHECKPOINT_SHUTDOWN) if u32_at(data(), 8) != u32_at(data(), 12) => {
                RecordKind::EndOfRecovery(self.checkpoint_time(data()) + TimeDelta::seconds(1))
            }
            (RM_XLOG, XLOG_CHECKPOINT_SHUTDOWN | XLOG_CHECKPOINT_ONLINE) => {
                RecordKind::Checkpoint(self.checkpoint_time(data()))
            }
            (RM_XLOG, XLOG_RESTORE_POINT) => RecordKind::RestorePoint { time: time(0), name: text_at(data(), 8) },
            (RM_XLOG, XLOG_END_OF_RECOVERY) => RecordKind::EndOfRecovery(time(0)),
            (RM_TRANSACTION, _) => match self.transaction_operation() {
                XACT_COMMIT | XACT_COMMIT_PREPARED | XACT_ABORT_PREPARED => RecordKind::Commit(time(0)),
                XACT_PREPARE => RecordKind::Commit(time(16)),
                XACT_ABORT => RecordKind::Abort(time(0)),
                _ => RecordKind::Other,
            },
            (RM_TABLESPACE, TABLESPACE_CREATE) => RecordKind::CreateTablespace {
                oid: u32_at(data(), 0),
                location: Path::new(OsStr::from_bytes(text_at(data(), 4))),
            },
            _ => RecordKind::Other,
        }
    }

    /// The replication origin whose progress the record sets.
    pub fn origin(&self) -> Option<u16> {
        match (self.resource_manager(), self.operation()) {
            (RM_TRANSACTION, _) if self.bytes.get(HEADER) == Some(&ID_ORIGIN) => Some(u16_at(&self.bytes, HEADER + 1)),
            (RM_REPLICATION_ORIGIN, ORIGIN_SET) => Some(u16_at(&self.bytes, self.data_offset() + 8)),
            _ => None,
        }
    }

    /// The transaction that the record commits or aborts.
    pub fn ended_transaction(&self) -> Option<u32> {
        match (self.resource_manager(), self.transaction_operation()) {
            (RM_TRANSACTION, XACT_COMMIT | XACT_ABORT) => Some(u32_at(&self.bytes, 4)),
            (RM_TRANSACTION, XACT_COMMIT_PREPARED | XACT_ABORT_PREPARED) => Some(self.prepared_transaction()),
            _ => None,
        }
    }

    /// The id of the prepared transaction that the record ends. Another session writes the record, so the id is not in
    /// the header, but after several optional lists.
    fn prepared_transaction(&self) -> u32 {
        const HAS_DATABASE: u32 = 1;
        const HAS_SUBTRANSACTIONS: u32 = 1 << 1;
        const HAS_FILES: u32 = 1 << 2;
        const HAS_INVALIDATIONS: u32 = 1 << 3;
        const HAS_STATISTICS: u32 = 1 << 8;

        let data = self.bytes.get(self.data_offset()..).unwrap_or_default();
        let flags = u32_at(data, 8);
        let mut at = if flags & HAS_DATABASE != 0 { 20 } else { 12 };
        let statistic_size = if self.magic >= MAGIC_18 { 16 } else { 12 };
        for (flag, size) in
            [(HAS_SUBTRANSACTIONS, 4), (HAS_FILES, 12), (HAS_STATISTICS, statistic_size), (HAS_INVALIDATIONS, 16)]
        {
            if flags & flag != 0 {
                at += 4 + u32_at(data, at) as usize * size;
            }
        }
        u32_at(data, at)
    }

    /// Turns a CREATE TABLESPACE into one with no location, which the server makes inside its data directory.
    pub fn clear_tablespace_path(&mut self) {
        let at = self.data_offset() + 4;
        for byte in self.bytes.iter_mut().skip(at) {
            *byte = 0;
        }
        let crc = self.crc();
        self.bytes[CRC_OFFSET..HEADER].copy_from_slice(&crc.to_ne_bytes());
    }
}
