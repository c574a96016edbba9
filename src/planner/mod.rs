//! With the media that still work, how far can a restore go, and from which?
//!
//! Pure functions of a [`History`]. They think in generations, never in backup types. [`reach`] finds
//! the latest point that can be reached, [`search`] the cheapest way there, and this file explains the result.

mod heal_plan;
mod lineage;
pub mod older;
mod pricing;
mod reach;
pub mod retention;
pub mod risk;
mod search;
#[cfg(test)]
mod tests;
mod truncation;

use std::collections::{BTreeMap, BTreeSet};

pub use heal_plan::{complete, heal_plan};
pub use lineage::project;
pub use truncation::{TruncationLimit, holding_waiting_logs, truncation};

use crate::model::{HeldBase, HeldRun, History, Holder, MediumId, Point, Range, SetId, Stream, StreamId, keywords};
use reach::Reach;

#[derive(Clone, Debug)]
pub struct Request<'a> {
    pub target: Point,
    /// Whether the target lies inside its generation, so that a base which is consistent only at its end is too late.
    pub is_within: bool,
    /// Bases of later sets that hold more than the target's generation are too late.
    pub last_set: Option<SetId>,
    /// Whether what a base holds beyond that generation is part of the target, and is nowhere else.
    pub needs_open_log: bool,
    /// Empty for all that belonged to the source at the point reached.
    pub databases: &'a [String],
    /// Media to do without, whatever the catalog says of them.
    pub without: &'a BTreeSet<MediumId>,
}

keywords! {
    Status {
        Complete = "complete",
        Partial = "partial",
        Impossible = "impossible",
    }
}

/// What to take from one set.
#[derive(Clone, Debug, Default)]
pub struct Step {
    pub set: SetId,
    pub media: Vec<MediumId>,
    pub bases: Vec<HeldBase>,
    pub logs: Vec<Range>,
    pub bytes: u64,
}

impl Step {
    /// Whether it is read only for single files of a tree, which the other steps lack.
    pub fn is_dependency(&self) -> bool {
        self.bases.is_empty() && self.logs.is_empty()
    }
}

/// Generations that existed and are now on no good medium.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    pub stream: StreamId,
    pub range: Range,
    /// The media that held any of them.
    pub media: Vec<MediumId>,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub target: Point,
    pub reached: Option<Point>,
    /// In the order of loading.
    pub media: Vec<MediumId>,
    /// The final one is the last backup set.
    pub steps: Vec<Step>,
    pub live_logs: Vec<Range>,
    pub shortfall: Shortfall,
}

/// Why a plan stops before its target.
#[derive(Clone, Debug, Default)]
pub struct Shortfall {
    pub gaps: Vec<Gap>,
    /// Logs that survive beyond the point reached and are of no use.
    pub stranded: Vec<Range>,
    /// Bases newer than the point reached that cannot be read.
    pub lost_bases: Vec<HeldBase>,
    /// Databases that have no usable base for the target.
    pub without_base: Vec<String>,
    /// Databases that get further when restored alone, and how far.
    pub further_alone: Vec<(String, u64)>,
    /// Files of a tree that no medium has a sound copy of. Only its listings can tell, so the caller fills it in.
    pub lost_files: u64,
    /// Whether replay has to stop short inside the last log. The caller fills this in too.
    pub is_cut_off: bool,
}

impl Plan {
    pub fn status(&self) -> Status {
        let shortfall = &self.shortfall;
        let is_whole = shortfall.lost_bases.is_empty() && shortfall.lost_files == 0 && !shortfall.is_cut_off;
        match self.reached {
            Some(point) if point == self.target && is_whole => Status::Complete,
            Some(_) => Status::Partial,
            None => Status::Impossible,
        }
    }
}

/// The part of a history that one request may use in one stream.
struct Stock<'a> {
    history: &'a History,
    stream: &'a Stream,
    bases: Vec<&'a HeldBase>,
    runs: Vec<&'a HeldRun>,
}

impl<'a> Stock<'a> {
    fn new(history: &'a History, stream: &'a Stream, request: &Request) -> Self {
        Self::of(history, stream, request, |holder| request.can_read(history, holder))
    }

    fn of(history: &'a History, stream: &'a Stream, request: &Request, is_usable: impl Fn(&Holder) -> bool) -> Self {
        let serves = |id: StreamId, holder: &Holder| id == stream.id && is_usable(holder);
        Self {
            history,
            stream,
            bases: history
                .bases
                .iter()
                .filter(|base| serves(base.stream, &base.holder) && !request.is_too_late(base))
                .collect(),
            runs: history.runs.iter().filter(|run| serves(run.stream, &run.holder)).collect(),
        }
    }
}

impl<'a> Request<'a> {
    /// For the end of a generation.
    pub fn new(target: Point, databases: &'a [String], without: &'a BTreeSet<MediumId>) -> Self {
        Self { target, is_within: false, last_set: None, needs_open_log: false, databases, without }
    }

    fn is_too_late(&self, base: &HeldBase) -> bool {
        let is_later_set = base.ahead.is_some() && self.last_set.is_some_and(|last| base.holder.order() > Some(last));
        (self.is_within || is_later_set) && Point { stream: base.stream, number: base.ready } == self.target
    }

    fn wants(&self, database: &str) -> bool {
        self.databases.is_empty() || self.databases.iter().any(|name| name == database)
    }

    pub fn can_read(&self, history: &History, holder: &Holder) -> bool {
        !holder.damaged && holder.media.iter().all(|id| self.can_load(history, id))
    }

    pub fn can_load(&self, history: &History, id: &MediumId) -> bool {
        !self.without.contains(id) && history.media.get(id).is_some_and(|medium| medium.is_readable())
    }
}

/// Prefers, in order: reaching the target (else the latest point before it), media on site, fewest media,
/// fewest bytes.
pub fn plan(whole: &History, request: &Request) -> Plan {
    answer(whole, request, true)
}

/// How far a plan gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlanReach {
    pub point: Option<Point>,
    /// False if what a base held beyond that point is lost.
    pub is_whole: bool,
}

/// The same as [`plan`] says, without the work of choosing the way.
pub fn standing(history: &History, request: &Request) -> PlanReach {
    let plan = answer(history, request, false);
    PlanReach { point: plan.reached, is_whole: plan.shortfall.lost_bases.is_empty() }
}

fn answer(whole: &History, request: &Request, in_full: bool) -> Plan {
    let history = &*lineage::project(whole, request.target.stream);
    let mut plan = Plan {
        target: request.target,
        reached: None,
        media: Vec::new(),
        steps: Vec::new(),
        live_logs: Vec::new(),
        shortfall: Shortfall::default(),
    };
    // When nothing of the target's stream can be restored, the end of an older one is still better than nothing.
    for stream in history.streams.iter().rev().skip_while(|stream| stream.id != request.target.stream) {
        let is_target = stream.id == request.target.stream;
        let limit = if is_target { request.target.number } else { stream.known.last };
        let stock = Stock::new(history, stream, request);
        let reach = Reach::new(&stock, request, limit);
        let best = reach.best();
        if best != Some(limit) && in_full {
            explain(
                &mut plan.shortfall,
                &stock,
                request,
                Range::new(best.map_or(stream.known.first, |n| n + 1), limit),
            );
            if is_target {
                plan.shortfall.without_base = reach.without_base();
                plan.shortfall.further_alone = reach.further_alone();
            }
        }
        if is_target && best == Some(limit) && request.needs_open_log {
            plan.shortfall.lost_bases = lost_open_log(&stock, request);
        }
        if let Some(number) = best {
            plan.reached = Some(whole.own_point(Point { stream: stream.id, number }))
                .filter(|_| number != limit)
                .or(Some(Point { stream: stream.id, number }));
            if in_full {
                arrange(&mut plan, search::cheapest(&stock, request, number));
            }
            break;
        }
    }
    plan
}

/// For each database, the newest of the bases that hold more than generation `point`.
fn newest_with_open_log<'a>(bases: impl Iterator<Item = &'a HeldBase>, point: u64) -> BTreeMap<&'a str, &'a HeldBase> {
    let mut ahead: Vec<&HeldBase> = bases.filter(|base| base.ready == point && base.ahead.is_some()).collect();
    ahead.sort_by_key(|base| base.holder.order());
    ahead.into_iter().map(|base| (base.database.as_str(), base)).collect()
}

/// The bases that alone held the last changes before the target, and cannot be read.
fn lost_open_log(stock: &Stock, request: &Request) -> Vec<HeldBase> {
    let is_candidate = |base: &&HeldBase| {
        base.stream == stock.stream.id && request.wants(&base.database) && !request.is_too_late(base)
    };
    let newest = newest_with_open_log(stock.history.bases.iter().filter(is_candidate), request.target.number);
    let survives = |base: &HeldBase| stock.bases.iter().any(|own| own.ahead == base.ahead);
    newest.into_values().filter(|base| !survives(base)).cloned().collect()
}

/// Says what is missing in `beyond`, the part of a stream that the plan does not reach.
fn explain(shortfall: &mut Shortfall, stock: &Stock, request: &Request, beyond: Range) {
    let (history, stream) = (stock.history, stock.stream);
    let is_lost = |id: StreamId, holder: &Holder| id == stream.id && !request.can_read(history, holder);
    let lost_bases = history.bases.iter().filter(|base| is_lost(base.stream, &base.holder));
    shortfall
        .lost_bases
        .extend(lost_bases.filter(|base| beyond.contains(base.ready) && request.wants(&base.database)).cloned());
    if !stream.logged {
        return;
    }
    let held = Range::merge(stock.runs.iter().filter_map(|run| run.generations().intersect(beyond)));
    let lost: Vec<&HeldRun> = history.runs.iter().filter(|run| is_lost(run.stream, &run.holder)).collect();
    let gaps = beyond.without(&held).into_iter().map(|range| {
        let mut holders: Vec<&Holder> =
            lost.iter().filter(|run| run.generations().intersect(range).is_some()).map(|run| &run.holder).collect();
        // The generation of a tree's full is in no log.
        if holders.is_empty() {
            let bases =
                shortfall.lost_bases.iter().filter(|base| base.stream == stream.id && range.contains(base.ready));
            holders.extend(bases.map(|base| &base.holder));
        }
        let at_fault = holders.into_iter().flat_map(|holder| {
            holder.media.iter().filter(|id| holder.damaged || !request.can_load(history, id)).copied()
        });
        Gap { stream: stream.id, range, media: at_fault.collect::<BTreeSet<_>>().into_iter().collect() }
    });
    let gaps: Vec<Gap> = gaps.collect();
    // Streams are visited newest first, and the gaps are listed oldest first.
    shortfall.gaps.splice(0..0, gaps);
    shortfall.stranded.splice(0..0, held);
}

/// Groups the chosen pieces by set, in an order that loads each medium once.
fn arrange<'a>(plan: &mut Plan, route: search::Route<'a>) {
    let mut steps: BTreeMap<SetId, Step> = BTreeMap::new();
    let mut holders: Vec<&Holder> = Vec::new();
    let mut take = |holder: &'a Holder, bytes: u64, fill: &dyn Fn(&mut Step)| {
        let Holder { set: Some(set), media, .. } = holder else { return false };
        let step = steps.entry(*set).or_insert_with(|| Step { set: *set, ..Step::default() });
        step.media.extend(media);
        step.bytes = step.bytes.saturating_add(bytes);
        fill(step);
        holders.push(holder);
        true
    };
    for base in route.bases {
        take(&base.holder, base.holder.bytes, &|step| step.bases.push(base.clone()));
    }
    for (run, range) in route.logs {
        if !take(&run.holder, search::share(run, range), &|step| step.logs.push(range)) {
            plan.live_logs.push(range);
        }
    }
    plan.live_logs = Range::merge(plan.live_logs.drain(..));
    plan.media = load_order(holders);
    let turns: BTreeMap<MediumId, usize> = plan.media.iter().copied().zip(0..).collect();
    plan.steps = steps.into_values().collect();
    for step in &mut plan.steps {
        step.bases.sort_by(|a, b| a.database.cmp(&b.database));
        step.logs = Range::merge(step.logs.drain(..));
        step.media.sort_by_key(|id| turns.get(id));
        step.media.dedup();
    }
    plan.steps.sort_by_key(|step| (step.media.first().and_then(|id| turns.get(id)), step.set));
}

/// Oldest set first, except that a medium is followed at once by the one that a needed item runs on to.
fn load_order(mut holders: Vec<&Holder>) -> Vec<MediumId> {
    holders.sort_by_key(|holder| (holder.set, holder.volume));
    let links = || holders.iter().flat_map(|holder| holder.media.windows(2));
    let next: BTreeMap<MediumId, MediumId> = links().map(|pair| (pair[0], pair[1])).collect();
    let continuations: BTreeSet<MediumId> = links().map(|pair| pair[1]).collect();
    let all = || holders.iter().flat_map(|holder| &holder.media);
    let (mut order, mut seen) = (Vec::new(), BTreeSet::new());
    for start in all().filter(|id| !continuations.contains(id)).chain(all()) {
        order.extend(std::iter::successors(Some(*start), |id| next.get(id).copied()).take_while(|id| seen.insert(*id)));
    }
    order
}
