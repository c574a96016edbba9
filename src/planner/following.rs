//! What a pool of `continuous` lacks, and which of its followed sets it can do without.
//!
//! The pool has to restore alone: to every followed generation that is still young, and so from the last base before
//! those. A followed set is *spare* once other sets, its *witnesses*, do all that it does. That is so in three cases:
//!
//! 1. Its generations have been merged into larger followed sets, which have been read back.
//! 2. Its generations have aged, and the pool has the folded logs for them.
//! 3. Backups have its changes on `log_copies` media, and the pool has one of those or has a later base.
//!
//! A piece of an open WAL segment is spare once the pool has the closed segment, or a larger piece.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::truncation::copies;
use super::{Request, lineage, plan_reach};
use crate::model::{
    FoldEnd, HeldBase, HeldPiece, HeldRun, History, Holder, Medium, Point, Range, SetId, StreamId, Timestamp,
};

/// So many small sets in a row are worth merging.
pub const SETS_PER_MERGE: usize = 60;
/// A set with a log that is stored larger than this is not worth sending again.
const SMALL_SET: u64 = 1 << 20;
/// After this many aged folds since its last base, a pool gets a new base, so that a restore does not replay for ever.
const MOST_FOLDS_PER_BASE: usize = 500;

/// A longer pause between two folds may be a leap of the clock.
const LONGEST_BELIEVED_PAUSE: TimeDelta = TimeDelta::hours(36);

/// The end of the last fold that is older than `age`. A long pause counts as no time at all, and so does a step back.
pub fn last_aged(folds: &[FoldEnd], now: Timestamp, age: TimeDelta) -> Option<u64> {
    let mut later = now;
    let mut elapsed = TimeDelta::zero();
    for fold in folds.iter().rev() {
        let pause = later - fold.closed;
        if (TimeDelta::zero()..=LONGEST_BELIEVED_PAUSE).contains(&pause) {
            elapsed += pause;
        }
        if elapsed > age {
            return Some(fold.number);
        }
        later = fold.closed;
    }
    None
}

/// What has been folded in one stream.
#[derive(Clone, Debug, Default)]
pub struct Folding {
    /// The generations that each folded log stands for, in order.
    pub folds: Vec<Range>,
    /// Up to here, the followed generations are too old to stay restore points.
    pub aged_through: u64,
}

pub type Foldings = BTreeMap<StreamId, Folding>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spare {
    pub set: SetId,
    pub witnesses: Vec<SetId>,
}

pub struct PoolView<'a> {
    history: &'a History,
    foldings: &'a Foldings,
    pool: &'a str,
    /// For each stream, the point from which on the pool needs every log. Missing if it has no base for the stream.
    floors: BTreeMap<StreamId, u64>,
}

fn length(run: &HeldRun) -> u64 {
    run.last - run.after
}

impl<'a> PoolView<'a> {
    pub fn new(history: &'a History, foldings: &'a Foldings, pool: &'a str) -> Self {
        let mut view = Self { history, foldings, pool, floors: BTreeMap::new() };
        for stream in history.streams.iter().filter(|stream| stream.is_trusted) {
            let floor = view.find_floor(stream.id);
            view.floors.extend(floor.map(|floor| (stream.id, floor)));
        }
        view
    }

    fn all_media(&self, holder: &Holder, test: impl Fn(&Medium) -> bool) -> bool {
        !holder.media.is_empty() && holder.media.iter().all(|id| self.history.media.get(id).is_some_and(&test))
    }

    fn is_here(&self, holder: &Holder) -> bool {
        self.all_media(holder, |medium| medium.is_in(self.pool))
    }

    fn is_sound_here(&self, holder: &Holder) -> bool {
        self.is_here(holder) && !holder.damaged && self.all_media(holder, Medium::is_sound)
    }

    fn was_read_back(&self, holder: &Holder) -> bool {
        self.is_sound_here(holder) && self.all_media(holder, |medium| medium.verified.is_some())
    }

    fn sound_runs(&self) -> impl Iterator<Item = &'a HeldRun> {
        self.history.runs.iter().filter(|run| self.is_sound_here(&run.holder))
    }

    fn aged_through(&self, stream: StreamId) -> u64 {
        self.foldings.get(&stream).map_or(0, |folding| folding.aged_through)
    }

    /// The folds that have any generation of a run.
    fn folds_in(&self, run: &HeldRun) -> &'a [Range] {
        let folds = self.foldings.get(&run.stream).map_or(&[][..], |folding| &folding.folds);
        let folds = &folds[folds.partition_point(|fold| fold.last <= run.after)..];
        &folds[..folds.partition_point(|fold| fold.first <= run.last)]
    }

    /// Whether a run is as good as a folded log. A fold of one generation looks like any other log.
    fn is_fold(&self, run: &HeldRun) -> bool {
        run.is_folded || length(run) == 1 && self.folds_in(run) == [run.covered()]
    }

    /// For each database that has a base here: the point that `choose` picks among its bases. Returns the earliest.
    fn earliest_of_bases(&self, stream: StreamId, choose: impl Fn(&[&HeldBase]) -> Option<u64>) -> Option<u64> {
        let line = lineage::project(self.history, stream);
        let stream = line.stream(stream)?;
        let mut points = Vec::new();
        for member in stream.members_at(stream.known.last) {
            let bases = line.bases.iter().filter(|base| member.owns(stream.id, base));
            points.extend(choose(&bases.filter(|base| self.is_here(&base.holder)).collect::<Vec<_>>()));
        }
        points.into_iter().min()
    }

    fn floor(&self, stream: StreamId) -> Option<u64> {
        self.floors.get(&stream).copied()
    }

    fn find_floor(&self, stream: StreamId) -> Option<u64> {
        let is_aged = |base: &&&HeldBase| base.ready <= self.aged_through(stream) && self.is_sound_here(&base.holder);
        self.earliest_of_bases(stream, |bases| {
            let last_aged = bases.iter().filter(is_aged).map(|base| base.start).max();
            last_aged.or(bases.iter().map(|base| base.start).min())
        })
    }

    fn needs(&self, log: &HeldRun) -> bool {
        self.floor(log.stream).is_some_and(|floor| log.last > floor)
    }

    pub fn lacks_live_log(&self, log: &HeldRun) -> bool {
        let is_fold = self.is_fold(log);
        let is_copy = |run: &HeldRun| {
            // A batch with the changes of a fold will go when it has aged.
            let lasts = !is_fold || !run.holder.is_followed || self.is_fold(run);
            lasts && run.covers(log) && run.generations().contains(log.last)
        };
        self.needs(log) && !self.sound_runs().any(is_copy)
    }

    /// Whether a merged batch is worth shipping, so that the smaller sets with its generations can go.
    pub fn lacks_batch(&self, batch: &HeldRun) -> bool {
        let is_copy = |run: &HeldRun| {
            run.holder.is_followed && !run.is_folded && run.covers(batch) && self.was_read_back(&run.holder)
        };
        let is_young = batch.last > self.aged_through(batch.stream);
        length(batch) > 1 && is_young && self.needs(batch) && !self.sound_runs().any(is_copy)
    }

    /// The first row of whole logs that the pool has in a small set each, and that is long enough to merge.
    pub fn logs_to_merge(&self, live_logs: &[HeldRun]) -> Option<(StreamId, Range)> {
        let followed: Vec<&HeldRun> = self.sound_runs().filter(|run| run.holder.is_followed).collect();
        let is_alone = |log: &&HeldRun| {
            let mut copies = followed.iter().filter(|run| run.covers(log)).peekable();
            let is_small = |run: &&HeldRun| length(run) == 1 && run.holder.bytes < SMALL_SET;
            !self.is_fold(log) && copies.peek().is_some() && copies.all(is_small)
        };
        let alone: Vec<&HeldRun> = live_logs.iter().filter(is_alone).collect();
        let mut rows = alone.chunk_by(|log, next| log.stream == next.stream && log.last == next.after);
        let row = rows.find_map(|row| row.first_chunk::<SETS_PER_MERGE>())?;
        Some((row[0].stream, Range::new(row[0].last, row[SETS_PER_MERGE - 1].last)))
    }

    /// The pieces with which the pool goes on beyond `reach`.
    pub fn pieces_after(&self, reach: Point) -> Vec<&'a HeldPiece> {
        let segment = Point { number: reach.number + 1, ..reach };
        self.history.piece_chain(segment, |holder| self.is_sound_here(holder))
    }

    /// The last pieces of a long chain, to be sent again as one. A piece that is larger than all after it is left
    /// alone, so that no byte is sent often.
    pub fn pieces_to_merge(&self, reach: Point) -> Vec<&'a HeldPiece> {
        let mut chain = self.pieces_after(reach);
        let Some(end) = chain.last().map(|last| last.piece.to).filter(|_| chain.len() >= SETS_PER_MERGE) else {
            return Vec::new();
        };
        let first = chain.iter().position(|held| held.piece.size() <= end - held.piece.to);
        chain.split_off(first.unwrap_or(0))
    }

    fn spare_pieces(&self) -> Vec<Spare> {
        let here = || self.history.pieces.iter().filter(|held| held.holder.is_followed && self.is_here(&held.holder));
        let mut spare = Vec::new();
        for segment in here().map(|held| held.point).collect::<BTreeSet<_>>() {
            let log = HeldRun::on_disk(segment.stream, Range::single(segment.number), None, 0);
            let closed = self.sound_runs().find(|run| run.covers(&log)).and_then(|run| run.holder.set);
            let chain = self.history.piece_chain(segment, |holder| self.is_sound_here(holder));
            for held in here().filter(|held| held.point == segment) {
                let contains = |larger: &&&HeldPiece| {
                    let is_other = larger.holder.set != held.holder.set && self.was_read_back(&larger.holder);
                    is_other && larger.piece.from <= held.piece.from && larger.piece.to >= held.piece.to
                };
                let is_link = chain.iter().any(|link| link.holder.set == held.holder.set);
                let larger = chain.iter().find(contains).filter(|_| !is_link).and_then(|larger| larger.holder.set);
                if let Some((set, witness)) = held.holder.set.zip(closed.or(larger)) {
                    spare.push(Spare { set, witnesses: vec![witness] });
                }
            }
        }
        spare
    }

    fn reach_in(&self, history: &History, target: Point) -> Option<Point> {
        let elsewhere = history.media_where(|medium| !medium.is_in(self.pool));
        plan_reach(history, &Request::new(target, &[], &elsewhere)).point
    }

    /// How far the pool restores with no other pool and no live logs.
    pub fn reach(&self) -> Option<Point> {
        self.reach_in(&self.history.on_media_only(), self.history.latest()?)
    }

    /// Whether even all the logs on disk would not take the pool to the latest point.
    pub fn needs_base(&self) -> bool {
        self.history.latest().is_some_and(|latest| self.reach_in(self.history, latest) != Some(latest))
    }

    pub fn has_long_chain(&self) -> bool {
        let Some(latest) = self.history.latest() else { return false };
        let last_base = self.earliest_of_bases(latest.stream, |bases| bases.iter().map(|base| base.ready).max());
        let chain = Range::new(last_base.unwrap_or(0) + 1, self.aged_through(latest.stream));
        let is_link = |run: &&HeldRun| run.is_folded && run.stream == latest.stream && chain.contains(run.last);
        self.sound_runs().filter(is_link).count() > MOST_FOLDS_PER_BASE
    }

    /// The followed sets that can all go together. No witness is among them.
    pub fn spare(&self, log_copies: usize) -> Vec<Spare> {
        let mut spare = Vec::new();
        let mut batches = Vec::new();
        for (set, run) in self.followed_sets() {
            match self.stand_ins(&run, log_copies) {
                Some(witnesses) => spare.push(Spare { set, witnesses }),
                None if self.is_fold(&run) => {}
                None => batches.push((set, run)),
            }
        }
        spare.extend(self.merged(batches));
        let going: BTreeSet<SetId> = spare.iter().map(|spare| spare.set).collect();
        spare.extend(
            self.spare_pieces().into_iter().filter(|piece| piece.witnesses.iter().all(|set| !going.contains(set))),
        );

        // The rules should see to this already, but nothing is deleted on their word alone.
        let rest = self.history.without_sets(&spare.iter().map(|spare| spare.set).collect());
        if PoolView::new(&rest, self.foldings, self.pool).reach() == self.reach() { spare } else { Vec::new() }
    }

    /// Each followed set of the pool as one run.
    fn followed_sets(&self) -> BTreeMap<SetId, HeldRun> {
        let mut sets: BTreeMap<SetId, HeldRun> = BTreeMap::new();
        for run in self.history.runs.iter().filter(|run| run.holder.is_followed && self.is_here(&run.holder)) {
            let Some(set) = run.holder.set else { continue };
            let whole = sets.entry(set).or_insert_with(|| run.clone());
            whole.after = whole.after.min(run.after);
            whole.last = whole.last.max(run.last);
            whole.holder.damaged |= run.holder.damaged;
            whole.holder.media.extend(&run.holder.media);
        }
        sets
    }

    /// The witnesses by the second and the third rule.
    fn stand_ins(&self, run: &HeldRun, log_copies: usize) -> Option<Vec<SetId>> {
        if self.is_fold(run) {
            return self.backups_of(run, log_copies);
        }
        if run.last > self.aged_through(run.stream) {
            return None;
        }
        let folds = self.folds_in(run);
        // Each log that is in no fold may be in other backups than the next.
        let unfolded = run.covered().without(folds).into_iter().flat_map(Range::numbers).map(Range::single);
        let mut witnesses = BTreeSet::new();
        for range in folds.iter().copied().chain(unfolded) {
            let log = HeldRun::on_disk(run.stream, range, None, 0);
            let is_lasting =
                |other: &&HeldRun| other.covers(&log) && (!other.holder.is_followed || self.is_fold(other));
            let in_pool = || Some(Vec::from_iter(self.sound_runs().find(is_lasting)?.holder.set));
            witnesses.extend(self.backups_of(&log, log_copies).or_else(in_pool)?);
        }
        Some(Vec::from_iter(witnesses))
    }

    /// The backups that have a log, if they make the pool's followed copy needless.
    fn backups_of(&self, log: &HeldRun, log_copies: usize) -> Option<Vec<SetId>> {
        let copies = copies(self.history, log);
        if copies.count < log_copies {
            return None;
        }
        let mut witnesses = copies.sets;
        let is_backup = |run: &&HeldRun| !run.holder.is_followed && run.covers(log);
        if let Some(run) = self.sound_runs().find(is_backup) {
            witnesses.extend(run.holder.set);
        } else if log.last <= self.floor(log.stream)? {
            let floor = self.floor(log.stream)?;
            let bases = self.history.bases.iter().filter(|base| base.stream == log.stream && base.start == floor);
            witnesses.extend(bases.filter(|base| self.is_here(&base.holder)).filter_map(|base| base.holder.set));
        } else {
            return None;
        }
        Some(witnesses)
    }

    /// The batches that are spare by the first rule.
    fn merged(&self, mut batches: Vec<(SetId, HeldRun)>) -> Vec<Spare> {
        batches.sort_by_cached_key(|(set, run)| (Reverse(length(run)), !self.was_read_back(&run.holder), *set));
        let mut staying: Vec<(SetId, HeldRun)> = Vec::new();
        let mut spare = Vec::new();
        for (set, run) in batches {
            let overlaps = |(_, other): &&(SetId, HeldRun)| {
                other.stream == run.stream && other.covered().intersect(run.covered()).is_some()
            };
            let larger: Vec<_> = staying.iter().filter(overlaps).collect();
            if run.covered().without(&Range::merge(larger.iter().map(|(_, other)| other.covered()))).is_empty() {
                spare.push(Spare { set, witnesses: larger.iter().map(|(set, _)| *set).collect() });
            } else if self.was_read_back(&run.holder) {
                staying.push((set, run));
            }
        }
        spare
    }
}
