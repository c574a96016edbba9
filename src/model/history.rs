//! What the planner is told about one source. Logs come in runs, so years of history stay small.

use std::collections::BTreeMap;

use super::{Medium, MediumId, Range, SetId, StreamName};

pub type StreamId = i64;

/// The state of a source once a generation has been replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub stream: StreamId,
    pub number: u64,
}

#[derive(Clone, Debug)]
pub struct Stream {
    pub id: StreamId,
    pub name: StreamName,
    /// The generations known to have existed.
    pub known: Range,
    /// False under circular logging, where the numbers count backups and have no log files.
    pub logged: bool,
    pub members: Vec<Membership>,
}

/// A stretch of a stream whose logs describe one database without a break. A base serves within its own.
#[derive(Clone, Debug)]
pub struct Membership {
    pub database: String,
    pub span: Range,
}

/// Where one copy of something is kept.
#[derive(Clone, Debug, Default)]
pub struct Holder {
    /// None for live logs.
    pub set: Option<SetId>,
    /// All of these are needed, in this order. None are for what is already on disk.
    pub media: Vec<MediumId>,
    /// Which of its set's volumes the first of those is.
    pub volume: u16,
    pub bytes: u64,
    pub damaged: bool,
}

#[derive(Clone, Debug)]
pub struct HeldBase {
    pub stream: StreamId,
    pub database: String,
    /// Replay begins with the generation after this one.
    pub start: u64,
    /// The earliest point at which the base is consistent.
    pub ready: u64,
    /// Whether a full wrote it, rather than a copy.
    pub from_full: bool,
    pub holder: Holder,
}

/// Logs that lead from the point `after` to the point `last`.
#[derive(Clone, Debug)]
pub struct HeldRun {
    pub stream: StreamId,
    pub after: u64,
    pub last: u64,
    /// One log that goes all the way, with no points in between. Otherwise there is one log for each number.
    pub leap: bool,
    pub holder: Holder,
}

impl HeldRun {
    /// Consecutive logs that need no medium.
    pub fn on_disk(stream: StreamId, range: Range, set: Option<SetId>, bytes: u64) -> Self {
        let holder = Holder { set, bytes, ..Holder::default() };
        Self { stream, after: range.first.saturating_sub(1), last: range.last, leap: false, holder }
    }

    pub fn generations(&self) -> Range {
        Range::new(if self.leap { self.last } else { self.after + 1 }, self.last)
    }
}

#[derive(Clone, Debug, Default)]
pub struct History {
    /// Oldest first.
    pub streams: Vec<Stream>,
    pub media: BTreeMap<MediumId, Medium>,
    pub bases: Vec<HeldBase>,
    pub runs: Vec<HeldRun>,
    /// The newest incremental, and its point.
    pub last_incremental: Option<(SetId, Point)>,
}

impl History {
    pub fn stream(&self, id: StreamId) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.id == id)
    }

    pub fn stream_named(&self, name: &StreamName) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.name == *name)
    }

    pub fn latest(&self) -> Option<Point> {
        self.streams.last().map(|stream| Point { stream: stream.id, number: stream.known.last })
    }

    pub fn labels(&self, media: &[MediumId]) -> Vec<String> {
        media.iter().filter_map(|id| self.media.get(id)).map(|medium| medium.label.name.clone()).collect()
    }
}

impl Stream {
    pub fn members_at(&self, number: u64) -> impl Iterator<Item = &Membership> {
        self.members.iter().filter(move |member| member.span.contains(number))
    }
}

impl Membership {
    pub fn owns(&self, stream: StreamId, base: &HeldBase) -> bool {
        base.stream == stream && base.database == self.database && self.span.contains(base.ready)
    }
}
