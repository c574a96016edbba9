//! The cheapest way to a point that is known to be reachable.
//!
//! It walks back from the point, stopping only where a run or a base begins or ends. At each stop it keeps the
//! cheapest way for every pair of (databases still without a base, loaded media that hold something further
//! back). Ways that agree on both have the same future, so this is exact. Choosing the fewest media is set cover,
//! though, so the number of pairs is capped; past the cap the plan is still correct, and may load more than it must.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Request, Stock, newest_with_open_log};
use crate::model::{HeldBase, HeldRun, Holder, MediumId, Range};

const MOST_WAYS_PER_STOP: usize = 256;

#[derive(Default)]
pub struct Route<'a> {
    pub bases: Vec<&'a HeldBase>,
    pub logs: Vec<(&'a HeldRun, Range)>,
}

/// Compared field by field, which is the order of preference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    offsite: u32,
    remote: u32,
    media: u32,
    bytes: u64,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    /// Indexes of the databases that have no base yet.
    pending: Vec<usize>,
    loaded: BTreeSet<MediumId>,
}

#[derive(Clone, Copy)]
struct Way {
    cost: Cost,
    /// Its latest move in `Search::moves`.
    trail: Option<usize>,
}

#[derive(Clone, Copy)]
enum Move<'a> {
    Base(&'a HeldBase),
    Logs(&'a HeldRun, Range),
}

type Ways = BTreeMap<State, Way>;

struct Search<'a, 'b> {
    stock: &'b Stock<'a>,
    /// Each move with the one before it.
    moves: Vec<(Move<'a>, Option<usize>)>,
    /// The earliest point at which each medium has anything to give.
    useful_down_to: HashMap<MediumId, u64>,
}

/// The part of a run's bytes that `range` stands for.
pub fn share(run: &HeldRun, range: Range) -> u64 {
    let count = |range: Range| u128::from(range.last - range.first) + 1;
    (u128::from(run.holder.bytes) * count(range) / count(run.generations())) as u64
}

pub fn cheapest<'a>(stock: &Stock<'a>, request: &Request, point: u64) -> Route<'a> {
    let members: Vec<_> = stock.stream.members_at(point).filter(|member| request.wants(&member.database)).collect();
    let mut bases: BTreeMap<u64, Vec<(usize, &HeldBase)>> = BTreeMap::new();
    // The earliest start that is any use to each database.
    let mut floors = vec![u64::MAX; members.len()];
    let newest = newest_with_open_log(stock.bases.iter().copied(), point);
    let is_behind = |base: &HeldBase| {
        newest.get(base.database.as_str()).is_some_and(|own| (own.ready, own.ahead) != (base.ready, base.ahead))
    };
    for base in stock.bases.iter().filter(|base| base.ready <= point && !is_behind(base)) {
        if let Some(index) = members.iter().position(|member| member.owns(stock.stream.id, base)) {
            bases.entry(base.start).or_default().push((index, base));
            floors[index] = floors[index].min(base.start);
        }
    }
    // Sorted so that the next run to come into play is at the end.
    let mut waiting: Vec<&HeldRun> = stock.runs.iter().filter(|run| run.after < point).copied().collect();
    waiting.sort_by_key(|run| run.last);

    // A leap may be taken from any point that it passes, but only these can be cheaper than its start.
    let landings: BTreeSet<u64> =
        bases.keys().copied().chain(waiting.iter().filter(|run| run.leap).map(|run| run.last)).collect();

    let mut search = Search { stock, moves: Vec::new(), useful_down_to: HashMap::new() };
    let base_holders = bases.values().flatten().map(|(_, base)| (base.start, &base.holder));
    for (from, holder) in base_holders.chain(waiting.iter().map(|run| (run.after, &run.holder))) {
        for id in &holder.media {
            search.useful_down_to.entry(*id).and_modify(|lowest| *lowest = from.min(*lowest)).or_insert(from);
        }
    }

    let start = State { pending: (0..members.len()).collect(), loaded: BTreeSet::new() };
    let mut stops = BTreeMap::from([(point, Ways::from([(start, Way { cost: Cost::default(), trail: None })]))]);
    let mut active: Vec<&HeldRun> = Vec::new();
    let mut best: Option<Way> = None;
    while let Some((at, mut ways)) = stops.pop_last() {
        for (index, base) in bases.get(&at).into_iter().flatten() {
            search.offer_base(&mut ways, *index, base);
        }
        let finished = ways.iter().filter(|(state, _)| state.pending.is_empty()).map(|(_, way)| *way);
        best = best.into_iter().chain(finished).min_by_key(|way| way.cost);
        ways.retain(|state, way| {
            !state.pending.is_empty()
                && state.pending.iter().all(|index| floors[*index] < at)
                && best.is_none_or(|best| way.cost < best.cost)
        });
        trim(&mut ways);

        active.extend(std::iter::from_fn(|| waiting.pop_if(|run| run.last >= at)));
        active.retain(|run| run.after < at);
        let ends = active.iter().map(|run| run.after).chain(waiting.last().map(|run| run.last));
        let ends = ends.chain(bases.range(..at).next_back().map(|(start, _)| *start));
        let Some(next) = ends.chain(stops.last_key_value().map(|(stop, _)| *stop)).max() else { continue };
        // A log that is on disk is never read from a medium, though its bytes count: they have to be replayed.
        let usable = || active.iter().filter(|run| !run.leap || run.last == at);
        let on_disk = usable().filter(|run| !run.leap && run.holder.media.is_empty()).min_by_key(|run| run.holder.set);
        for (state, way) in ways {
            if !stock.stream.logged {
                keep_cheaper(stops.entry(next).or_default(), state, way);
                continue;
            }
            for run in usable().filter(|run| run.leap || on_disk.is_none_or(|near| std::ptr::eq(*near, **run))) {
                let (from, range) =
                    if run.leap { (run.after, run.generations()) } else { (next, Range::new(next + 1, at)) };
                let (state, way) = search.advance(&state, way, Move::Logs(run, range));
                for to in landings.range(from + 1..at).copied().filter(|_| run.leap).chain([from]) {
                    let mut state = state.clone();
                    state.loaded.retain(|id| search.useful_down_to.get(id).is_some_and(|lowest| *lowest <= to));
                    keep_cheaper(stops.entry(to).or_default(), state, way);
                }
            }
        }
    }
    search.route(best)
}

impl<'a> Search<'a, '_> {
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

    fn advance(&mut self, state: &State, way: Way, step: Move<'a>) -> (State, Way) {
        let (holder, bytes): (&Holder, u64) = match step {
            Move::Base(base) => (&base.holder, base.holder.bytes),
            Move::Logs(run, range) => (&run.holder, share(run, range)),
        };
        let (mut state, mut cost) = (state.clone(), way.cost);
        cost.bytes = cost.bytes.saturating_add(bytes);
        for id in holder.media.iter().filter(|id| state.loaded.insert(**id)) {
            cost.media += 1;
            if let Some(medium) = self.stock.history.media.get(id) {
                cost.offsite += u32::from(medium.is_offsite());
                cost.remote += u32::from(medium.is_remote);
            }
        }
        self.moves.push((step, way.trail));
        (state, Way { cost, trail: Some(self.moves.len() - 1) })
    }

    fn route(&self, way: Option<Way>) -> Route<'a> {
        let mut route = Route::default();
        for index in std::iter::successors(way.and_then(|way| way.trail), |index| self.moves[*index].1) {
            match self.moves[index].0 {
                Move::Base(base) => route.bases.push(base),
                Move::Logs(run, range) => route.logs.push((run, range)),
            }
        }
        route
    }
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
