//! Checks a WAL segment, and describes it as a generation.

use super::record::{Record, RecordKind};
use super::scanner::Scanner;
use super::timeline::{Timeline, identify};
use crate::engine::postgres::CLUSTER;
use crate::engine::postgres::cluster::limits::Limits;
use crate::error::{Error, Result};
use crate::model::{
    Break, BreakCause, Extent, Generation, Lsn, Member, Range, RestorePoint, Takeover, Timestamp, WalNotes,
};

/// The notes stay in the catalog for good, so these two limits bound their size.
const MOST_RANGES: usize = 8;
const MOST_POINTS: usize = 1000;

/// What the modification time of a segment's file proves.
#[derive(Clone, Copy)]
pub struct FileTime {
    /// Nothing in the segment is later.
    pub latest: Timestamp,
    /// The server was still writing the segment then. None if the file may have been written by a standby, which
    /// can be any time behind.
    pub in_use: Option<Timestamp>,
}

pub struct SegmentFile<'a> {
    pub bytes: &'a [u8],
    pub number: u64,
    pub time: FileTime,
    /// The first segment that was ever collected.
    pub since: u64,
}

pub struct Described {
    pub generation: Generation,
    /// Why the segment's records stop early, if they do.
    pub scan_error: Option<Error>,
    /// For a streamed segment: whether it has pages beyond that, so that its records have not simply ended.
    pub has_more: bool,
    pub last_commit: Option<Lsn>,
    /// The position that the segment's first record names as its predecessor.
    pub back_link: Option<Lsn>,
}

impl Described {
    /// Fails if the segment's records stop early.
    pub fn into_complete(self) -> Result<Self> {
        match self.scan_error {
            Some(error) => Err(error),
            None => Ok(self),
        }
    }

    /// Notes a break if the segment does not go on from the one that was collected before it.
    pub fn check_follows(&mut self, before: &Generation) {
        if before.wal_notes().switch.zip(self.back_link).is_some_and(|(switch, link)| switch != link) {
            self.note_put_back();
        }
    }

    pub fn note_limits(&mut self, limits: Limits) {
        self.generation.detail = WalNotes { limits, ..self.generation.wal_notes() }.to_detail();
    }

    /// Notes a break at the start of the segment, because the server was put back from a copy.
    pub fn note_put_back(&mut self) {
        let Some(extent) = self.generation.extent else { return };
        let first_break = Some(Break { at: extent.start, last_heard: None, cause: BreakCause::PutBack });
        self.generation.detail = WalNotes { first_break, ..self.generation.wal_notes() }.to_detail();
    }
}

/// What the records of a segment have shown so far.
struct Summary {
    /// Before this position the records are an ancestor's.
    fork_position: u64,
    latest: Timestamp,
    extent: Extent,
    notes: WalNotes,
    /// The last time in the records of the timeline that is being read.
    last_heard: Option<Timestamp>,
    last_commit: Option<Lsn>,
    back_link: Option<Lsn>,
}

impl Summary {
    fn note(&mut self, record: &Record) {
        self.back_link.get_or_insert(Lsn(record.previous()));
        if let Some(xid) = record.ended_transaction() {
            self.notes.transactions.push(Range::single(xid.into()));
        }
        match record.kind() {
            RecordKind::Commit(time) => {
                self.last_commit = Some(Lsn(record.lsn));
                self.note_commit(record, time);
            }
            RecordKind::EndOfRecovery(time) => {
                // The time may have been rounded up, and must not come after a commit in the next segment.
                let began = time.min(self.latest);
                self.notes.takeovers.push(Takeover { last_heard: self.last_heard.take(), began });
                self.note_commit(record, began);
            }
            RecordKind::Abort(time) | RecordKind::Checkpoint(time) => self.last_heard = self.last_heard.max(Some(time)),
            RecordKind::Parameters(parameters) if parameters.is_minimal() => {
                let first_break =
                    Break { at: Lsn(record.lsn), last_heard: self.last_heard, cause: BreakCause::MinimalWal };
                self.notes.first_break.get_or_insert(first_break);
            }
            RecordKind::RestorePoint { time, name } if self.notes.points.len() < MOST_POINTS => {
                self.last_heard = self.last_heard.max(Some(time));
                self.notes.points.push(RestorePoint { key: RestorePoint::key_of(name), at: Lsn(record.lsn), time });
            }
            RecordKind::Switch => self.notes.switch = Some(Lsn(record.lsn)),
            _ => {}
        }
    }

    fn note_commit(&mut self, record: &Record, time: Timestamp) {
        self.last_heard = self.last_heard.max(Some(time));
        if record.lsn >= self.fork_position {
            self.extent.first_commit = Some(self.extent.first_commit.map_or(time, |first| first.min(time)));
            self.extent.last_commit = self.extent.last_commit.max(Some(time));
        }
    }
}

impl Timeline {
    /// Checks and describes a segment that belongs to this timeline itself, and not to an ancestor.
    pub fn describe(&self, scanner: &mut Scanner, file: &SegmentFile) -> Result<Described> {
        let SegmentFile { bytes, number, time, since } = *file;
        let name = self.file_name(number);
        identify(&name, bytes, &self.stream(), number)?;
        let start = number * self.segment_size;
        let mut summary = Summary {
            fork_position: self.forks.last().map_or(0, |fork| fork.at.0),
            latest: time.latest,
            extent: Extent {
                start: Lsn(start),
                end: Lsn(start + self.segment_size),
                first_commit: None,
                last_commit: None,
                covered_until: None,
            },
            notes: WalNotes::default(),
            last_heard: None,
            last_commit: None,
            back_link: None,
        };
        let scanned = scanner.scan(bytes, |record| summary.note(record));
        summary.notes.transactions = few_ranges(summary.notes.transactions);
        let since = self.forks.last().map_or(since.min(number), |fork| fork.next);
        let generation = Generation {
            stream: self.stream(),
            number,
            digest: blake3::hash(bytes).into(),
            parent: None,
            closed: summary.extent.last_commit.map_or(time.latest, |last| last.max(time.latest)),
            logged: true,
            members: vec![Member { name: CLUSTER.to_owned(), since }],
            unread: Vec::new(),
            extent: Some(Extent { covered_until: summary.last_heard.max(time.in_use), ..summary.extent }),
            forks: self.forks.clone(),
            detail: summary.notes.to_detail(),
            span: None,
            piece: None,
        };
        let scan_error = scanned.err().map(|error| error.within(format!("WAL segment {name}")));
        Ok(Described {
            generation,
            scan_error,
            has_more: false,
            last_commit: summary.last_commit,
            back_link: summary.back_link,
        })
    }
}

/// Reduces ranges of transaction ids to at most [`MOST_RANGES`]. It closes all holes but the widest, so that a
/// transaction which ran for long still stands apart.
fn few_ranges(ranges: Vec<Range>) -> Vec<Range> {
    let merged = Range::merge(ranges);
    let Some(hull) = Range::hull(merged.iter().copied()) else { return merged };
    let mut holes = hull.without(&merged);
    holes.sort_by_key(|hole| std::cmp::Reverse(hole.last - hole.first));
    holes.truncate(MOST_RANGES - 1);
    hull.without(&Range::merge(holes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_ranges_take_in_every_transaction_and_keep_a_straggler_apart() {
        let xids = Vec::from_iter((5000..6000).step_by(3).chain([7]));
        let ranges = few_ranges(xids.iter().map(|xid| Range::single(*xid)).collect());
        assert_eq!(ranges.len(), MOST_RANGES);
        assert_eq!(ranges[0], Range::single(7));
        assert!(xids.iter().all(|xid| Range::any_contains(&ranges, *xid)));
    }
}
