//! The daemon's followers: a process for each source that has `continuous`, which is started again when it ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::child::{ChildCommand, POLL_TIME, Terminal};
use super::{Scheduler, Setup};
use crate::config::Config;
use crate::error::Error;
use crate::model::EventKind;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

struct Running {
    child: ChildCommand,
    /// The config that it was started with.
    setup: Arc<Setup>,
    since: Instant,
}

#[derive(Default)]
struct Follower {
    running: Option<Running>,
    next_start: Option<Instant>,
    pause: Duration,
    /// The same failure at every start is announced only once.
    last_failure: Option<String>,
}

#[derive(Default)]
pub struct Followers(BTreeMap<String, Follower>);

/// Whether a follower of the source would do the same under both configs. A restart costs a scan of the source.
fn is_same_for(source: &str, old: &Config, new: &Config) -> bool {
    let is_same_source = old.source(source).ok() == new.source(source).ok();
    is_same_source && old.pools == new.pools && old.owner == new.owner && old.identities == new.identities
}

impl Followers {
    /// Starts and stops followers as the config has it. This is called from one thread, which they end with.
    pub fn tick(&mut self, scheduler: &Scheduler, setup: &Arc<Setup>, is_ending: bool) {
        let is_wanted = |name: &str| setup.config.source(name).is_ok_and(|source| source.continuous.is_some());
        for source in setup.config.sources.iter().filter(|source| is_wanted(&source.name)) {
            self.0.entry(source.name.clone()).or_default();
        }
        for (name, follower) in &mut self.0 {
            let mut failure = follower.poll(name, setup, is_ending);
            let is_due = follower.next_start.is_none_or(|time| Instant::now() >= time);
            if follower.running.is_none() && failure.is_none() && is_due && is_wanted(name) && !is_ending {
                match ChildCommand::start(setup, &format!("follow {name}"), &["follow", name], Terminal::Detached) {
                    Ok(child) => {
                        follower.running = Some(Running { child, setup: setup.clone(), since: Instant::now() })
                    }
                    Err(error) => failure = Some(error),
                }
            }
            if let Some(error) = failure {
                follower.note_failure(scheduler, name, &error);
            }
        }
        self.0.retain(|name, follower| follower.running.is_some() || is_wanted(name));
    }

    /// Returns once every follower has shipped its last generation and ended.
    pub fn stop(&mut self, scheduler: &Scheduler, setup: &Arc<Setup>) {
        while self.0.values().any(|follower| follower.running.is_some()) {
            self.tick(scheduler, setup, true);
            std::thread::sleep(POLL_TIME);
        }
    }
}

impl Follower {
    /// Returns the failure if the follower has ended unasked.
    fn poll(&mut self, source: &str, setup: &Setup, is_ending: bool) -> Option<Error> {
        let running = self.running.as_mut()?;
        if running.since.elapsed() > LONGEST_PAUSE {
            self.pause = Duration::ZERO;
            self.last_failure = None;
        }
        let should_stop = is_ending || !is_same_for(source, &running.setup.config, &setup.config);
        let failure = match running.child.poll(should_stop) {
            Ok(None) => return None,
            Ok(Some(_)) if should_stop => None,
            Ok(Some(end)) => Some(end.error()),
            Err(error) => Some(error),
        };
        self.running = None;
        failure
    }

    fn note_failure(&mut self, scheduler: &Scheduler, source: &str, error: &Error) {
        self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.next_start = Some(Instant::now() + self.pause);
        if self.last_failure.replace(error.message.clone()).as_ref() != Some(&error.message) {
            let message = format!("the follower of `{source}` has ended, and is started again: {error}");
            scheduler.announce(EventKind::FollowFailed, Some(source), message);
        }
    }
}
