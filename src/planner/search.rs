//! The cheapest way to a point that is known to be reachable.
//!
//! It walks back from the point, stopping only where a run or a base begins or ends. At each stop it keeps the
//! cheapest way for every pair of (databases still without a base, loaded media that hold something further
//! back). Ways that agree on both have the same future, so this is exact. Choosing the fewest media is set cover,
//! though, so the number of pairs is capped; past the cap the plan is still correct, and may load more than it must.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Available, Request, newest_with_open_log};
use crate::model::{HeldBase, HeldRun, Holder, MediumId, Range};

const MOST_WAYS_PER_STOP: usize = 256;

#[derive(Default)]
pub struct Route<'a> {
    pub bases: Vec<&'a HeldBase>,
    pub logs: Vec<(&'a HeldRun, Range)>,
}

/// Costs are compared field by field, so the order of the fields is the order of preference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    offsite: u32,
    remote: u32,
    media: u32,
    bytes: u64,
}

/// All that the rest of a way depends on.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    /// Indexes of the databases that have no base yet.
    pending: Vec<usize>,
    loaded: BTreeSet<MediumId>,
}

#[derive(Clone, Copy)]
struct Way {
    cost: Cost,
    /// An index into `Search::moves`.
    last_move: Option<usize>,
}

#[derive(Clone, Copy)]
enum Move<'a> {
    Base(&'a HeldBase),
    Logs(&'a HeldRun, Range),
}

type Ways = BTreeMap<State, Way>;

struct Search<'a, 'b> {
    available: &'b Available<'a>,
    /// Each move, with the index of the move before it.
    moves: Vec<(Move<'a>, Option<usize>)>,
    /// The earliest point at which each medium has anything to give.
    useful_down_to: HashMap<MediumId, u64>,
    /// A cumulative log can be applied at any point that it passes, but only these can be cheaper than its start.
    entry_points: BTreeSet<u64>,
    /// The ways that have come to each stop which is still to be visited.
    stops: BTreeMap<u64, Ways>,
}

/// The part of a run's bytes that `range` stands for.
pub fn share(run: &HeldRun, range: Range) -> u64 {
    let count = |range: Range| u128::from(range.last - range.first) + 1;
    (u128::from(run.holder.bytes) * count(range) / count(run.generations())) as u64
}

/// The bases by the point at which their replay starts, each with the index of its database.
type BasesByStart<'a> = BTreeMap<u64, Vec<(usize, &'a HeldBase)>>;

/// The bases that can be the start of a way to one point.
struct Bases<'a> {
    by_start: BasesByStart<'a>,
    /// For each wanted database, the earliest start of any of its bases.
    earliest_starts: Vec<u64>,
}

impl<'a> Bases<'a> {
    fn new(available: &Available<'a>, request: &Request, point: u64) -> Self {
        let stream = available.stream;
        let members: Vec<_> = stream.members_at(point).filter(|member| request.wants(&member.database)).collect();
        let mut by_start = BasesByStart::new();
        let mut earliest_starts = vec![u64::MAX; members.len()];
        // If a base holds the open log at the point, any other base of that database would restore less.
        let newest = newest_with_open_log(available.bases.iter().copied(), point);
        let is_behind = |base: &HeldBase| {
            let newest = newest.get(base.database.as_str());
            newest.is_some_and(|newest| newest.ready != base.ready || newest.open_log_digest != base.open_log_digest)
        };
        for base in available.bases.iter().copied().filter(|base| base.ready <= point && !is_behind(base)) {
            if let Some(index) = members.iter().position(|member| member.owns(stream.id, base)) {
                by_start.entry(base.start).or_default().push((index, base));
                earliest_starts[index] = earliest_starts[index].min(base.start);
            }
        }
        Self { by_start, earliest_starts }
    }
}

/// The earliest point at which each medium has anything to give.
fn earliest_uses(bases: &BasesByStart, runs: &[&HeldRun]) -> HashMap<MediumId, u64> {
    let mut earliest = HashMap::new();
    let base_holders = bases.values().flatten().map(|(_, base)| (base.start, &base.holder));
    for (from, holder) in base_holders.chain(runs.iter().map(|run| (run.after, &run.holder))) {
        for id in &holder.media {
            let lowest = earliest.entry(*id).or_insert(from);
            *lowest = from.min(*lowest);
        }
    }
    earliest
}

pub fn cheapest<'a>(available: &Available<'a>, request: &Request, point: u64) -> Route<'a> {
    let Bases { by_start: bases, earliest_starts } = Bases::new(available, request, point);
    // The runs that the walk has not come to yet, sorted so that the next one is at the end.
    let mut waiting: Vec<&HeldRun> = available.runs.iter().filter(|run| run.after < point).copied().collect();
    waiting.sort_by_key(|run| run.last);
    // The runs that hold the log of the current stop.
    let mut active: Vec<&HeldRun> = Vec::new();

    let cumulative_ends = waiting.iter().filter(|run| run.is_cumulative).map(|run| run.last);
    let mut search = Search {
        available,
        moves: Vec::new(),
        useful_down_to: earliest_uses(&bases, &waiting),
        entry_points: bases.keys().copied().chain(cumulative_ends).collect(),
        stops: BTreeMap::new(),
    };
    let start = State { pending: (0..earliest_starts.len()).collect(), loaded: BTreeSet::new() };
    search.stops.insert(point, Ways::from([(start, Way { cost: Cost::default(), last_move: None })]));

    let mut best: Option<Way> = None;
    while let Some((at, mut ways)) = search.stops.pop_last() {
        for (index, base) in bases.get(&at).into_iter().flatten() {
            search.offer_base(&mut ways, *index, base);
        }
        let finished = ways.iter().filter(|(state, _)| state.pending.is_empty()).map(|(_, way)| *way);
        best = best.into_iter().chain(finished).min_by_key(|way| way.cost);
        // A way goes on only if it can still find all its bases, and can still beat the best finished way.
        ways.retain(|state, way| {
            !state.pending.is_empty()
                && state.pending.iter().all(|index| earliest_starts[*index] < at)
                && best.is_none_or(|best| way.cost < best.cost)
        });
        trim(&mut ways);

        while let Some(run) = waiting.pop_if(|run| run.last >= at) {
            active.push(run);
        }
        active.retain(|run| run.after < at);
        // The next stop is the nearest point at which the choices change.
        let next_run_start = active.iter().map(|run| run.after).max();
        let next_run_end = waiting.last().map(|run| run.last);
        let next_base = bases.range(..at).next_back().map(|(start, _)| *start);
        let next_stop = search.stops.last_key_value().map(|(stop, _)| *stop);
        if let Some(next) = next_run_start.max(next_run_end).max(next_base).max(next_stop) {
            search.walk_back(ways, &active, at, next);
        }
    }
    search.route(best)
}

impl<'a> Search<'a, '_> {
    /// Carries each way from the stop `at` back to the stop `next`, once through each run that leads there. A
    /// cumulative log leads back to stops of its own.
    fn walk_back(&mut self, ways: Ways, active: &[&'a HeldRun], at: u64, next: u64) {
        // A log that is on disk is never read from a medium, though its bytes count: they have to be replayed.
        let on_disk = active
            .iter()
            .filter(|run| !run.is_cumulative && run.holder.media.is_empty())
            .min_by_key(|run| run.holder.set);
        for (state, way) in ways {
            if !self.available.stream.logged {
                keep_cheaper(self.stops.entry(next).or_default(), state, way);
                continue;
            }
            for run in active {
                if run.is_cumulative {
                    if run.last == at {
                        self.take_cumulative_log(&state, way, run);
                    }
                } else if on_disk.is_none_or(|on_disk| std::ptr::eq(*on_disk, *run)) {
                    let (state, way) = self.advance(&state, way, Move::Logs(run, Range::new(next + 1, at)));
                    arrive(&mut self.stops, &self.useful_down_to, next, state, way);
                }
            }
        }
    }

    fn take_cumulative_log(&mut self, state: &State, way: Way, run: &'a HeldRun) {
        let (state, way) = self.advance(state, way, Move::Logs(run, run.generations()));
        for stop in self.entry_points.range(run.after + 1..run.last).copied().chain([run.after]) {
            arrive(&mut self.stops, &self.useful_down_to, stop, state.clone(), way);
        }
    }

    /// Adds, beside each way that lacks a base for the database, the way that takes this one.
    fn offer_base(&mut self, ways: &mut Ways, database: usize, base: &'a HeldBase) {
        let lacking = ways.iter().filter(|(state, _)| state.pending.contains(&database));
        let taken: Vec<_> = lacking.map(|(state, way)| self.advance(state, *way, Move::Base(base))).collect();
        for (mut state, way) in taken {
            state.pending.retain(|index| *index != database);
            keep_cheaper(ways, state, way);
        }
        trim(ways);
    }

    /// The state and the way after one more move.
    fn advance(&mut self, state: &State, way: Way, step: Move<'a>) -> (State, Way) {
        let (holder, bytes): (&Holder, u64) = match step {
            Move::Base(base) => (&base.holder, base.holder.bytes),
            Move::Logs(run, range) => (&run.holder, share(run, range)),
        };
        let mut state = state.clone();
        let mut cost = way.cost;
        cost.bytes = cost.bytes.saturating_add(bytes);
        for id in &holder.media {
            if !state.loaded.insert(*id) {
                continue;
            }
            cost.media += 1;
            if let Some(medium) = self.available.history.media.get(id) {
                cost.offsite += u32::from(medium.is_offsite());
                cost.remote += u32::from(medium.is_remote);
            }
        }
        self.moves.push((step, way.last_move));
        (state, Way { cost, last_move: Some(self.moves.len() - 1) })
    }

    fn route(&self, way: Option<Way>) -> Route<'a> {
        let mut route = Route::default();
        let mut last_move = way.and_then(|way| way.last_move);
        while let Some(index) = last_move {
            let (step, previous) = self.moves[index];
            last_move = previous;
            match step {
                Move::Base(base) => route.bases.push(base),
                Move::Logs(run, range) => route.logs.push((run, range)),
            }
        }
        route
    }
}

/// Records a way at a stop. Media with nothing more to give are dropped from its state, so that more ways agree.
fn arrive(
    stops: &mut BTreeMap<u64, Ways>,
    useful_down_to: &HashMap<MediumId, u64>,
    stop: u64,
    mut state: State,
    way: Way,
) {
    state.loaded.retain(|id| useful_down_to.get(id).is_some_and(|lowest| *lowest <= stop));
    keep_cheaper(stops.entry(stop).or_default(), state, way);
}

fn keep_cheaper(ways: &mut Ways, state: State, way: Way) {
    let kept = ways.entry(state).or_insert(way);
    if way.cost < kept.cost {
        *kept = way;
    }
}

/// Keeps the cheapest ways, and always one that has taken every base offered so far, which cannot fail to finish.
fn trim(ways: &mut Ways) {
    if ways.len() <= MOST_WAYS_PER_STOP {
        return;
    }
    let mut ranked: Vec<(State, Way)> = std::mem::take(ways).into_iter().collect();
    ranked.sort_by_key(|(state, way)| (state.pending.len(), way.cost));
    ranked[MOST_WAYS_PER_STOP / 2..].sort_by_key(|(_, way)| way.cost);
    ways.extend(ranked.into_iter().take(MOST_WAYS_PER_STOP));
}
