//! What the threads that follow one source tell each other.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::report::{PoolReport, Position, Report, Trouble};
use crate::error::{Error, Kind, Result};
use crate::model::{Generation, Monitor, Timestamp};

/// The job of one thread. A number is the index of a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    Tail,
    LiveLogs,
    Shipping(usize),
    PoolUpkeep(usize),
}

impl Task {
    pub fn title(self, source: &str, pools: &[String]) -> String {
        match self {
            Self::Tail => format!("following `{source}`"),
            Self::LiveLogs => format!("the upkeep of the live logs of `{source}`"),
            Self::Shipping(index) => format!("shipping `{source}` to pool `{}`", pools[index]),
            Self::PoolUpkeep(index) => format!("the upkeep of `{source}` in pool `{}`", pools[index]),
        }
    }
}

#[derive(Default)]
pub struct PoolState {
    pub name: String,
    /// The point that the pool restores to alone. None until its upkeep has looked, or while it has no base.
    pub tip: Option<Position>,
    /// Every commit up to this time is in the pool.
    pub safe_until: Option<Timestamp>,
    /// Whether the catalog has been compared with the pool, which may be ahead of it.
    pub is_compared: bool,
    pub wants_upkeep: bool,
}

#[derive(Default)]
pub struct State {
    /// How far the logs on disk go.
    pub head: Option<Position>,
    /// The open log that they end with.
    pub open: Option<Generation>,
    /// Every commit up to this time is in them.
    pub covered_until: Option<Timestamp>,
    /// Whether the tail has reached the source's latest commit since it last began.
    pub has_caught_up: bool,
    /// How many generations have been closed since the last round of the live logs.
    pub closed: usize,
    pub is_paused: bool,
    /// Set when the catalog has learnt of generations that the tail may not fit.
    pub must_restart: bool,
    /// Set when the source is not where the tail is, which only a roll can sort out.
    pub must_roll: bool,
    pub pools: Vec<PoolState>,
    pub troubles: BTreeMap<Task, Error>,
}

impl PoolState {
    pub fn has(&self, position: Option<&Position>) -> bool {
        self.tip.as_ref().zip(position).is_some_and(|(tip, position)| tip.is_at_least(position))
    }
}

impl State {
    pub fn pools_behind(&self) -> Vec<String> {
        self.pools.iter().filter(|pool| !pool.has(self.head.as_ref())).map(|pool| pool.name.clone()).collect()
    }

    /// Whether anything is on its way to a pool that works.
    pub fn is_shipping(&self) -> bool {
        let is_failing = |index: usize| {
            self.troubles.contains_key(&Task::Shipping(index)) || self.troubles.contains_key(&Task::PoolUpkeep(index))
        };
        let mut pools = self.pools.iter().enumerate();
        self.head.is_some() && pools.any(|(index, pool)| !pool.has(self.head.as_ref()) && !is_failing(index))
    }

    /// A pool that has the newest generation has all that it covers.
    pub fn credit_pools(&mut self) {
        for pool in self.pools.iter_mut().filter(|pool| pool.has(self.head.as_ref())) {
            pool.safe_until = self.covered_until.or(pool.safe_until);
        }
    }

    pub fn ask_for_upkeep(&mut self) {
        for pool in &mut self.pools {
            pool.wants_upkeep = true;
        }
    }
}

pub struct Board {
    state: Mutex<State>,
    changed: Condvar,
}

impl Board {
    pub fn new(pools: &[String]) -> Self {
        let pools = pools.iter().map(|name| PoolState { name: name.clone(), ..PoolState::default() }).collect();
        Self { state: Mutex::new(State { pools, ..State::default() }), changed: Condvar::new() }
    }

    /// For reading, and for changes that no thread waits for.
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    /// Waits until the state is as wanted, the time is over, or the thread is stopped.
    pub fn wait(&self, limit: Duration, monitor: &dyn Monitor, is_wanted: impl Fn(&State) -> bool) {
        let goes_on = |state: &mut State| !is_wanted(state) && !monitor.is_cancelled();
        drop(self.changed.wait_timeout_while(self.lock(), limit, goes_on));
    }

    pub fn sleep(&self, time: Duration, monitor: &dyn Monitor) {
        self.wait(time, monitor, |_| false);
    }

    /// Notes how the last try of a task has ended.
    pub fn note<T>(&self, task: Task, outcome: &Result<T>) {
        let mut state = self.lock();
        match outcome {
            Ok(_) => drop(state.troubles.remove(&task)),
            Err(error) if error.kind == Kind::Cancelled => {}
            Err(error) => {
                state.troubles.insert(task, error.clone());
                self.changed.notify_all();
            }
        }
    }

    pub fn report(&self) -> Report {
        let state = self.lock();
        let trouble = |task: Task| state.troubles.get(&task).map(Trouble::of);
        let mut pools = Vec::new();
        for (index, pool) in state.pools.iter().enumerate() {
            pools.push(PoolReport {
                name: pool.name.clone(),
                tip: pool.tip.clone(),
                safe_until: pool.safe_until,
                trouble: trouble(Task::Shipping(index)).or(trouble(Task::PoolUpkeep(index))),
            });
        }
        Report {
            head: state.head.clone(),
            covered_until: state.covered_until,
            is_paused: state.is_paused,
            trouble: trouble(Task::Tail),
            upkeep_trouble: trouble(Task::LiveLogs),
            pools,
        }
    }
}
