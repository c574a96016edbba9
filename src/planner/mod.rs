//! With the media that still work, how far can a restore go, and from which?
//!
//! Pure functions of a [`History`]. They think in generations, never in backup types. [`reach`] finds
//! the latest point that can be reached, [`search`] the cheapest way there, [`steps`] puts that way in the order
//! of loading, and [`shortfall`] explains what is missing.

pub mod following;
mod heal_plan;
mod lineage;
pub mod older;
mod pricing;
mod reach;
pub mod retention;
pub mod risk;
mod search;
mod shortfall;
mod steps;
#[cfg(test)]
mod tests;
mod truncation;

use std::collections::{BTreeMap, BTreeSet};

pub use heal_plan::{complete, heal_plan};
pub use lineage::project;
pub use truncation::{TruncationLimit, holding_waiting_logs, truncation};

use crate::model::{HeldBase, HeldRun, History, Holder, MediumId, Point, Range, SetId, Stream, StreamId, keywords};
use reach::Reach;

/// What to restore, and how far.
#[derive(Clone, Debug)]
pub struct Request<'a> {
    pub target: Point,
    /// Whether the target lies inside its generation, so that a base which is consistent only at its end is too late.
    pub is_within: bool,
    /// Bases of later sets that hold more than the target's generation are too late.
    pub last_set: Option<SetId>,
    /// Whether the target includes the open log: the changes beyond its generation, which only a base holds.
    pub needs_open_log: bool,
    /// The databases to restore. Empty means all that belonged to the source at the point reached.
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
    /// Whether the set is read only for single files of a tree, which the other steps lack.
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
    /// The final step is the last backup set.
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
    /// Files of a tree that no medium has a sound copy of. Only the tree's listings can tell, so the caller fills this
    /// in.
    pub lost_files: u64,
    /// Whether a tree may lack files that no listing names. The caller fills this in too.
    pub has_unknown_files: bool,
    /// Whether replay has to stop short inside the last log. The caller fills this in too.
    pub is_cut_off: bool,
}

impl Plan {
    pub fn status(&self) -> Status {
        let shortfall = &self.shortfall;
        let has_all_files = shortfall.lost_files == 0 && !shortfall.has_unknown_files;
        let is_whole = shortfall.lost_bases.is_empty() && has_all_files && !shortfall.is_cut_off;
        match self.reached {
            Some(point) if point == self.target && is_whole => Status::Complete,
            Some(_) => Status::Partial,
            None => Status::Impossible,
        }
    }
}

/// The part of a history that one request may use in one stream.
struct Available<'a> {
    history: &'a History,
    stream: &'a Stream,
    bases: Vec<&'a HeldBase>,
    runs: Vec<&'a HeldRun>,
}

impl<'a> Available<'a> {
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
    /// A request for the end of a generation.
    pub fn new(target: Point, databases: &'a [String], without: &'a BTreeSet<MediumId>) -> Self {
        Self { target, is_within: false, last_set: None, needs_open_log: false, databases, without }
    }

    /// Whether a base at the target's generation holds changes from after the target.
    fn is_too_late(&self, base: &HeldBase) -> bool {
        let is_later_set =
            base.open_log_digest.is_some() && self.last_set.is_some_and(|last| base.holder.order() > Some(last));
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

/// Plans a restore. It prefers, in order: reaching the target (else the latest point before it), media on site, fewest
/// media, fewest bytes.
pub fn plan(whole: &History, request: &Request) -> Plan {
    make_plan(whole, request, Detail::Full)
}

/// How far a plan gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlanReach {
    pub point: Option<Point>,
    /// False if what a base held beyond that point is lost.
    pub is_whole: bool,
}

/// How far [`plan`] would get, without the work of choosing the steps.
pub fn plan_reach(history: &History, request: &Request) -> PlanReach {
    let plan = make_plan(history, request, Detail::ReachOnly);
    PlanReach { point: plan.reached, is_whole: plan.shortfall.lost_bases.is_empty() }
}

/// How much of a plan is worked out.
#[derive(Clone, Copy, PartialEq)]
enum Detail {
    /// Only what [`PlanReach`] needs.
    ReachOnly,
    /// Also the steps, and the reasons for a shortfall.
    Full,
}

fn make_plan(whole: &History, request: &Request, detail: Detail) -> Plan {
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
        let available = Available::new(history, stream, request);
        let reach = Reach::new(&available, request, limit);
        let best = reach.best();
        if best != Some(limit) && detail == Detail::Full {
            let unreached = Range::new(best.map_or(stream.known.first, |number| number + 1), limit);
            shortfall::explain(&mut plan.shortfall, &available, request, unreached);
            if is_target {
                plan.shortfall.without_base = reach.without_base();
                plan.shortfall.further_alone = reach.further_alone();
            }
        }
        if is_target && best == Some(limit) && request.needs_open_log {
            plan.shortfall.lost_bases = shortfall::lost_open_log(&available, request);
        }
        if let Some(number) = best {
            let point = Point { stream: stream.id, number };
            // A plan that stops short may stop before a fork, and is then at a point of an ancestor.
            plan.reached = Some(if number == limit { point } else { whole.own_point(point) });
            if detail == Detail::Full {
                steps::arrange(&mut plan, search::cheapest(&available, request, number));
            }
            break;
        }
    }
    plan
}

/// For each database, the newest of the bases that hold more than generation `point`.
fn newest_with_open_log<'a>(bases: impl Iterator<Item = &'a HeldBase>, point: u64) -> BTreeMap<&'a str, &'a HeldBase> {
    let mut with_open_log: Vec<&HeldBase> =
        bases.filter(|base| base.ready == point && base.open_log_digest.is_some()).collect();
    with_open_log.sort_by_key(|base| base.holder.order());
    with_open_log.into_iter().map(|base| (base.database.as_str(), base)).collect()
}
