//! `lastset follow`: keeps a source's logs, and its pools, within a second of its commits.
//!
//! Each job has a thread of its own, so that none can hold up another:
//!
//! - [`tail`] closes the generations.
//! - [`live_logs`] merges and folds them in the state folder.
//! - [`shipper`] takes what is new to one pool at once.
//! - [`pool_upkeep`] gives that pool its bases and the merged and folded logs, and has [`spare`] drop the small sets.
//!
//! They share only the [`board`]. Each gets over its own trouble by trying again, and [`report`] tells `status` of it.

mod board;
mod live_logs;
mod pool_upkeep;
pub mod report;
mod shipper;
mod spare;
mod tail;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::ScopedJoinHandle;
use std::time::{Duration, Instant};

use chrono::TimeDelta;
use serde::Serialize;

use super::Workspace;
use crate::config::{Config, Continuous, Source};
use crate::engine::{Engine, FollowedEngine};
use crate::error::{Error, Result};
use crate::lock::Latch;
use crate::model::{EventKind, Monitor, words};
use crate::sys::durable;
use board::{Board, Task};
use report::Responder;

/// A follower tries again by itself, and has to be able to say what is wrong meanwhile.
const RETRY_TIME: TimeDelta = TimeDelta::seconds(2);
/// How long the last generation gets to reach the pools when the follower is stopped.
const LAST_SHIPMENT: Duration = Duration::from_secs(5);
/// Trouble that is over sooner than this is not worth an event.
const BRIEF_TROUBLE: Duration = Duration::from_secs(2);

/// Runs lastset with these arguments as a process of its own. Within one process, closing a database's file would drop
/// the locks that another thread has on it.
pub type RunCommand<'a> = &'a (dyn Fn(&[&str], &dyn Monitor) -> Result<()> + Sync);

/// Where following had come to when it was stopped.
#[derive(Serialize)]
pub struct Followed {
    pub source: String,
    pub generation: Option<u64>,
    /// The pools that do not have that generation.
    pub pools_behind: Vec<String>,
}

/// What the threads of one source have in common.
struct Following<'a> {
    config: &'a Config,
    source: &'a Source,
    settings: &'a Continuous,
    run_command: RunCommand<'a>,
    board: Board,
    monitor: &'a dyn Monitor,
}

/// Follows the named sources, or all that have `continuous`, until it is interrupted.
pub fn follow(
    config: &Config,
    names: &[String],
    run_command: RunCommand,
    monitor: &dyn Monitor,
) -> Result<Vec<Followed>> {
    let pools = config.pools.iter().map(|pool| pool.with_retry_time(RETRY_TIME)).collect();
    let config = &Config { pools, ..config.clone() };
    let workspace = Workspace::open(config.clone())?;
    let mut claimed = Vec::new();
    for (source, settings) in choose_sources(&workspace, config, names)? {
        let latch = become_follower(&workspace, source, monitor)?;
        let board = Board::new(&settings.pools);
        claimed.push((Following { config, source, settings, run_command, board, monitor }, latch));
    }
    drop(workspace);

    // If one source cannot go on, all stop, so that whatever has started this process notices.
    let has_failed = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for (following, latch) in &claimed {
            threads.push(scope.spawn(move || {
                following.run(latch, has_failed).inspect_err(|_| has_failed.store(true, Ordering::Relaxed))
            }));
        }
        threads.into_iter().map(|thread| thread.join().unwrap_or_else(|_| Err(crashed()))).collect()
    })
}

fn crashed() -> Error {
    Error::failed("a thread of the follower has crashed").hint("Start it again, and please report this.")
}

fn choose_sources<'a>(
    workspace: &Workspace,
    config: &'a Config,
    names: &[String],
) -> Result<Vec<(&'a Source, &'a Continuous)>> {
    let how = |name: &str| format!("Add this to [sources.{name}]: continuous = {{ pool = \"POOL\" }}");
    for name in names {
        let source = config.source(name)?;
        if workspace.engine(source).followed().is_none() {
            return Err(Error::usage(format!(
                "source `{name}` cannot be followed, since its engine is {}",
                source.kind()
            ))
            .hint("Schedule frequent incrementals instead."));
        }
        if source.continuous.is_none() {
            return Err(Error::usage(format!("source `{name}` has no `continuous` key")).hint(how(name)));
        }
    }
    let mut chosen = Vec::new();
    let mut owners = BTreeMap::new();
    for source in config.sources.iter().filter(|source| names.is_empty() || names.contains(&source.name)) {
        let Some(settings) = &source.continuous else { continue };
        for path in workspace.engine(source).production_paths() {
            if let Some(other) = owners.insert(durable::resolve(&path), &source.name) {
                let message = format!("`{other}` and `{}` both have {}", source.name, path.display());
                return Err(Error::usage(message).hint("Follow each in a process of its own, as the daemon does."));
            }
        }
        chosen.push((source, settings));
    }
    if chosen.is_empty() {
        let message = format!("no source in {} has a `continuous` key", config.path.display());
        return Err(Error::usage(message).hint(how("NAME")));
    }
    Ok(chosen)
}

fn become_follower(workspace: &Workspace, source: &Source, monitor: &dyn Monitor) -> Result<Latch> {
    let name = &source.name;
    let locks = workspace.follow_locks(name);
    if !locks.exist() {
        let _lock = workspace.source_lock(name).lock("beginning to follow it", monitor)?;
        locks.create()?;
    }
    let latch = locks.become_follower(monitor)?.ok_or_else(|| {
        Error::failed(format!("`{name}` is being followed already")).hint(format!(
            "The daemon follows every source that has `continuous`. To see how it does: lastset status {name}"
        ))
    })?;
    // The upkeep of their pools finds out which of them were finished.
    for head in workspace.catalog.running_sets(name)?.iter().filter(|head| head.followed) {
        workspace.catalog.fail_set(head.id, "the run was killed", false)?;
    }
    Ok(latch)
}

fn followed_engine<'a>(engine: &'a Engine) -> Result<&'a dyn FollowedEngine> {
    engine.followed().ok_or_else(|| Error::failed("this engine cannot be followed"))
}

/// Passes on notices, shows no progress, and is cancelled by a flag of its own.
struct Worker<'a> {
    monitor: &'a dyn Monitor,
    is_stopped: AtomicBool,
}

impl Monitor for Worker<'_> {
    fn notice(&self, message: &str) {
        self.monitor.notice(message);
    }

    fn is_cancelled(&self) -> bool {
        self.is_stopped.load(Ordering::Relaxed)
    }
}

impl Following<'_> {
    fn run(&self, latch: &Latch, has_failed: &AtomicBool) -> Result<Followed> {
        let name = &self.source.name;
        let mut workspace = Workspace::open(self.config.clone())?;
        let locks = workspace.follow_locks(name);
        let responder = Responder::open(&locks)?;
        let destination = match &self.settings.pools[..] {
            [] => "into the live logs only".to_owned(),
            pools => format!("to {} {}", if pools.len() > 1 { "pools" } else { "pool" }, words::list(pools)),
        };
        self.announce(&workspace, EventKind::FollowNews, format!("following `{name}`, {destination}"));

        let tailing = &Worker { monitor: self.monitor, is_stopped: AtomicBool::new(false) };
        let working = &Worker { monitor: self.monitor, is_stopped: AtomicBool::new(false) };
        let outcome = std::thread::scope(|scope| {
            let tail = scope.spawn(|| tail::run(self, tailing));
            let mut workers = vec![scope.spawn(|| live_logs::run(self, working))];
            for index in 0..self.settings.pools.len() {
                workers.push(scope.spawn(move || shipper::run(self, index, working)));
                workers.push(scope.spawn(move || pool_upkeep::run(self, index, working)));
            }
            let mut troubles = BTreeMap::new();
            let outcome = loop {
                responder.answer(Duration::from_millis(200), || self.board.report());
                self.announce_troubles(&mut workspace, &mut troubles);
                if self.monitor.is_cancelled() || has_failed.load(Ordering::Relaxed) {
                    break Ok(());
                }
                if tail.is_finished() || workers.iter().any(ScopedJoinHandle::is_finished) {
                    break Err(crashed());
                }
                if !locks.is_follower(latch) {
                    let message = format!("the folder {} has been removed or replaced", locks.folder().display());
                    break Err(Error::failed(message).hint("Start the follower again."));
                }
            };
            self.stop(tailing);
            let _ = tail.join();
            if outcome.is_ok() {
                self.board.wait(LAST_SHIPMENT, working, |state| !state.is_shipping());
            }
            self.stop(working);
            for worker in workers {
                let _ = worker.join();
            }
            outcome
        });
        outcome?;
        self.announce(&workspace, EventKind::FollowNews, format!("no longer following `{name}`"));
        let state = self.board.lock();
        let generation = state.head.as_ref().map(|head| head.point.generation);
        Ok(Followed { source: name.clone(), generation, pools_behind: state.pools_behind() })
    }

    fn stop(&self, worker: &Worker) {
        self.board.change(|_| worker.is_stopped.store(true, Ordering::Relaxed));
    }

    fn announce(&self, workspace: &Workspace, kind: EventKind, message: String) {
        self.monitor.news(&message);
        workspace.event(kind, Some(&self.source.name), None, message);
    }

    /// Announces the beginning and the end of each lasting trouble. `known` has the troubles that were seen so far.
    fn announce_troubles(&self, workspace: &mut Workspace, known: &mut BTreeMap<Task, Sighting>) {
        let current = self.board.lock().troubles.clone();
        if current.is_empty() && known.is_empty() {
            return;
        }
        // The workers report it if the catalog cannot be opened.
        let _ = workspace.follow_catalog();
        let pools = &self.settings.pools;
        for (task, sighting) in std::mem::take(known) {
            if current.contains_key(&task) {
                known.insert(task, sighting);
            } else if sighting.is_announced {
                let message = format!("{} works again", task.title(&self.source.name, pools));
                self.announce(workspace, EventKind::FollowNews, message);
            }
        }
        for (task, error) in current {
            let sighting = known.entry(task).or_insert(Sighting { since: Instant::now(), is_announced: false });
            if !sighting.is_announced && sighting.since.elapsed() >= BRIEF_TROUBLE {
                sighting.is_announced = true;
                let message = format!("{} fails, and is tried again: {error}", task.title(&self.source.name, pools));
                self.announce(workspace, EventKind::FollowFailed, message);
            }
        }
    }

    /// Opens a workspace for a worker, or keeps the one that it has unless the catalog has been replaced.
    fn refresh<'w>(&self, workspace: &'w mut Option<Workspace>) -> Result<Refreshed<'w>> {
        if workspace.as_ref().is_some_and(|open| open.catalog.is_displaced()) {
            *workspace = None;
        }
        let is_new = workspace.is_none();
        let workspace = match workspace {
            Some(open) => open,
            none => none.insert(Workspace::open(self.config.clone())?),
        };
        Ok(Refreshed { workspace, is_new })
    }

    /// How long the workers sleep at most between two rounds.
    fn round_time(&self) -> Duration {
        (self.settings.fold_interval() / 4).to_std().unwrap_or_default().min(Duration::from_secs(60))
    }
}

struct Sighting {
    since: Instant,
    is_announced: bool,
}

struct Refreshed<'a> {
    workspace: &'a Workspace,
    /// Whether the catalog has just been opened.
    is_new: bool,
}

/// The pauses between the tries of something that keeps failing.
struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, next: first }
    }

    fn pause(&mut self) -> Duration {
        let pause = self.next;
        self.next = (pause * 2).min(self.longest);
        pause
    }

    fn reset(&mut self) {
        self.next = self.first;
    }
}
