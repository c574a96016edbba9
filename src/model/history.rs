//! What the planner is told about one source. Logs come in runs, so years of history stay small.

use std::collections::{BTreeMap, BTreeSet};

use super::logs::point::{NamedPoint, Point, StreamId};
use super::{Digest, Fork, Generation, HeldPiece, Medium, MediumId, Range, SetId, Span, StreamName};

/// One signature and branch of a source's logs.
#[derive(Clone, Debug)]
pub struct Stream {
    pub id: StreamId,
    pub name: StreamName,
    /// The generations known to have existed.
    pub known: Range,
    /// False under circular logging, where the numbers count backups and have no log files.
    pub logged: bool,
    pub members: Vec<Membership>,
    /// The ancestors of the stream, oldest first.
    pub forks: Vec<Fork>,
    /// Whether the source itself has been seen writing it.
    pub is_trusted: bool,
    /// The generations that replay cannot get through.
    pub breaks: Vec<u64>,
}

/// A span of generations whose logs describe one database without a break. A base serves only within its membership.
#[derive(Clone, Debug)]
pub struct Membership {
    pub database: String,
    pub span: Range,
}

/// Where one copy of a base or of a run of logs is kept.
#[derive(Clone, Debug, Default)]
pub struct Holder {
    /// None for live logs.
    pub set: Option<SetId>,
    /// All of these media are needed, in this order. The list is empty for what is already on disk.
    pub media: Vec<MediumId>,
    /// The sequence number, within the set, of the volume on the first medium.
    pub volume: u16,
    pub bytes: u64,
    pub damaged: bool,
    /// Some files of a tree are damaged in this copy. The other files can be restored.
    pub has_damaged_files: bool,
    /// A tree whose listing is damaged can be restored only with the state folder's copy of the listing.
    pub has_damaged_listing: bool,
    /// If the set is a copy, the set that the backup first wrote.
    pub origin: Option<SetId>,
    /// Whether a follower has shipped the set.
    pub is_followed: bool,
}

impl Holder {
    /// The holder's place in the order of backups.
    pub fn order(&self) -> Option<SetId> {
        self.origin.or(self.set)
    }
}

/// One copy of a base.
#[derive(Clone, Debug)]
pub struct HeldBase {
    pub stream: StreamId,
    pub database: String,
    /// Replay begins with the generation after this one.
    pub start: u64,
    /// The earliest point at which the base is consistent.
    pub ready: u64,
    /// Whether a backup of type full wrote the base, rather than one of type copy.
    pub from_full: bool,
    /// The digest of the base if it holds the open log: changes from after `ready` that are in no closed log yet.
    pub open_log_digest: Option<Digest>,
    pub holder: Holder,
}

/// Logs that lead from the point `after` to the point `last`.
#[derive(Clone, Debug)]
pub struct HeldRun {
    pub stream: StreamId,
    pub after: u64,
    pub last: u64,
    /// Whether the run is one cumulative log, which leads to `last` from `after` or from any point in between.
    /// Otherwise there is one log for each number.
    pub is_cumulative: bool,
    /// Whether the run is a cumulative log that has taken the place of the generations before `last`.
    pub is_folded: bool,
    pub holder: Holder,
}

impl HeldRun {
    /// Consecutive logs that need no medium.
    pub fn on_disk(stream: StreamId, range: Range, set: Option<SetId>, bytes: u64) -> Self {
        let holder = Holder { set, bytes, ..Holder::default() };
        Self {
            stream,
            after: range.first.saturating_sub(1),
            last: range.last,
            is_cumulative: false,
            is_folded: false,
            holder,
        }
    }

    /// The run of one log, which ends with the generation `last`.
    pub fn of_log(stream: StreamId, last: u64, span: Option<&Span>, holder: Holder) -> Self {
        let after = span.map_or(last.saturating_sub(1), |span| span.after.number);
        let is_folded = span.is_some_and(|span| span.is_folded) && after + 1 < last;
        Self { stream, after, last, is_cumulative: is_folded, is_folded, holder }
    }

    /// The generations whose changes the run has, whether or not they are restore points.
    pub fn covered(&self) -> Range {
        if self.is_folded { Range::new(self.after + 1, self.last) } else { self.generations() }
    }

    /// Whether the run has all changes that `other` has.
    pub fn covers(&self, other: &Self) -> bool {
        self.stream == other.stream && self.after <= other.after && self.last >= other.last
    }

    pub fn generations(&self) -> Range {
        Range::new(if self.is_cumulative { self.last } else { self.after + 1 }, self.last)
    }
}

#[derive(Clone, Debug, Default)]
pub struct History {
    /// Oldest first.
    pub streams: Vec<Stream>,
    pub media: BTreeMap<MediumId, Medium>,
    pub bases: Vec<HeldBase>,
    pub runs: Vec<HeldRun>,
    /// The pieces of open segments. No plan of generations takes them into account.
    pub pieces: Vec<HeldPiece>,
    /// The newest incremental, and its point.
    pub last_incremental: Option<(SetId, Point)>,
    /// Whether it has only the sets near one point.
    pub is_excerpt: bool,
    /// Whether a generation with a break counts as reached, for a caller that knows where to stop inside it.
    pub enters_breaks: bool,
}

impl History {
    pub fn holders(&self) -> impl Iterator<Item = &Holder> {
        let logs = self.runs.iter().map(|run| &run.holder).chain(self.pieces.iter().map(|piece| &piece.holder));
        self.bases.iter().map(|base| &base.holder).chain(logs)
    }

    pub fn holders_mut(&mut self) -> impl Iterator<Item = &mut Holder> {
        let runs = self.runs.iter_mut().map(|run| &mut run.holder);
        let pieces = self.pieces.iter_mut().map(|piece| &mut piece.holder);
        self.bases.iter_mut().map(|base| &mut base.holder).chain(runs).chain(pieces)
    }

    pub fn media_where(&self, is_chosen: impl Fn(&Medium) -> bool) -> BTreeSet<MediumId> {
        self.media.values().filter(|medium| is_chosen(medium)).map(|medium| medium.id).collect()
    }

    /// The history without what the state folder has: the live logs, and the copies of listings.
    pub fn on_media_only(&self) -> Self {
        let mut rest = self.clone();
        rest.runs.retain(|run| run.holder.set.is_some());
        rest.forget_listing_copies();
        rest
    }

    /// Gives up the trees that serve only with the state folder's copy of their listing.
    pub fn forget_listing_copies(&mut self) {
        for holder in self.holders_mut() {
            holder.damaged |= holder.has_damaged_listing;
        }
    }

    pub fn without_sets(&self, sets: &BTreeSet<SetId>) -> Self {
        let stays = |holder: &Holder| holder.set.is_none_or(|set| !sets.contains(&set));
        let mut rest = self.clone();
        rest.bases.retain(|base| stays(&base.holder));
        rest.runs.retain(|run| stays(&run.holder));
        rest.pieces.retain(|piece| stays(&piece.holder));
        rest
    }

    /// The pieces that lead furthest into an open segment, of those whose holders are usable.
    pub fn piece_chain(&self, segment: Point, is_usable: impl Fn(&Holder) -> bool) -> Vec<&HeldPiece> {
        HeldPiece::longest_chain(self.pieces.iter().filter(|held| held.point == segment && is_usable(&held.holder)))
    }

    pub fn stream(&self, id: StreamId) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.id == id)
    }

    pub fn stream_named(&self, name: &StreamName) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.name == *name)
    }

    pub fn name_of(&self, point: Point) -> Option<NamedPoint> {
        Some(NamedPoint { stream: self.stream(point.stream)?.name.clone(), generation: point.number })
    }

    pub fn point_named(&self, name: &NamedPoint) -> Option<Point> {
        Some(Point { stream: self.stream_named(&name.stream)?.id, number: name.generation })
    }

    /// The known ancestors of a stream, oldest first, each with the first generation that it does not share.
    pub fn ancestors<'a>(&'a self, stream: &'a Stream) -> impl DoubleEndedIterator<Item = (&'a Stream, u64)> {
        stream.forks.iter().filter_map(|fork| {
            Some((self.stream_named(&StreamName { branch: fork.branch, ..stream.name.clone() })?, fork.next))
        })
    }

    /// The same point on the stream that wrote it, which before a fork is an ancestor.
    pub fn own_point(&self, point: Point) -> Point {
        let ancestor =
            self.stream(point.stream).and_then(|stream| self.ancestors(stream).find(|(_, next)| point.number < *next));
        Point { stream: ancestor.map_or(point.stream, |(ancestor, _)| ancestor.id), ..point }
    }

    /// Whether `log` is in one of `ranges`, and on the way to `end`.
    pub fn is_on_way(&self, end: Option<Point>, ranges: &[Range], log: Point) -> bool {
        ranges.iter().any(|range| range.contains(log.number)) && end.is_some_and(|end| self.leads_to(log, end))
    }

    /// Like [`Self::is_on_way`], for a log that has all of `points`, of which one is enough.
    pub fn is_any_on_way(&self, end: Option<Point>, ranges: &[Range], stream: StreamId, points: Range) -> bool {
        let first_used = ranges.iter().find_map(|range| range.intersect(points));
        first_used.is_some_and(|used| self.is_on_way(end, ranges, Point { stream, number: used.first }))
    }

    /// Whether `log` is of the stream of `end`, or of an ancestor from before the fork.
    pub fn leads_to(&self, log: Point, end: Point) -> bool {
        self.own_point(Point { number: log.number, ..end }) == log
    }

    /// Takes in a generation that the catalog does not have. Its stream becomes the newest if `is_current`.
    pub fn extend_to(&mut self, generation: &Generation, is_current: bool) -> StreamId {
        let name = &generation.stream;
        let index = self.streams.iter().position(|stream| stream.name == *name);
        let is_later_branch = |other: &Stream| {
            other.is_trusted && other.name.signature == name.signature && other.name.branch > name.branch
        };
        // A trusted stream keeps its place. Any other stream goes before the later branches of its signature.
        let place = match index {
            Some(index) if self.streams[index].is_trusted => Some(index),
            _ => self.streams.iter().position(is_later_branch),
        };
        let mut stream = match index {
            Some(index) => self.streams.remove(index),
            // No row of the catalog has a negative id.
            None => Stream::beginning_with(generation, -1 - self.streams.len() as StreamId),
        };
        stream.extend_to(generation);
        let id = stream.id;
        match place {
            Some(place) if !is_current => self.streams.insert(place.min(self.streams.len()), stream),
            _ => self.streams.push(stream),
        }
        id
    }

    pub fn latest(&self) -> Option<Point> {
        self.streams.last().map(|stream| Point { stream: stream.id, number: stream.known.last })
    }

    pub fn labels(&self, media: &[MediumId]) -> Vec<String> {
        media.iter().filter_map(|id| self.media.get(id)).map(|medium| medium.label.name.clone()).collect()
    }
}

impl Stream {
    /// A stream of which only one generation is known.
    fn beginning_with(generation: &Generation, id: StreamId) -> Self {
        let first = generation.members.iter().map(|member| member.since).fold(generation.number, u64::min);
        let known = Range::new(first, generation.number);
        let members = generation.members.iter().map(|member| Membership { database: member.name.clone(), span: known });
        Self {
            id,
            name: generation.stream.clone(),
            known,
            logged: generation.logged,
            members: members.collect(),
            forks: generation.forks.clone(),
            is_trusted: true,
            breaks: Vec::new(),
        }
    }

    /// Takes in a generation that the source has written. The databases that are members at the end stay members.
    fn extend_to(&mut self, generation: &Generation) {
        let old_last = self.known.last;
        let new_last = old_last.max(generation.number);
        for member in self.members.iter_mut().filter(|member| member.span.last == old_last) {
            member.span.last = new_last;
        }
        self.known.last = new_last;
        self.is_trusted = true;
        if generation.wal_notes().first_break.is_some() {
            self.breaks.push(generation.number);
        }
    }

    pub fn members_at(&self, number: u64) -> impl Iterator<Item = &Membership> {
        self.members.iter().filter(move |member| member.span.contains(number))
    }
}

impl Membership {
    /// Whether a base belongs to this membership of `stream`.
    pub fn owns(&self, stream: StreamId, base: &HeldBase) -> bool {
        base.stream == stream && base.database == self.database && self.span.contains(base.ready)
    }
}
