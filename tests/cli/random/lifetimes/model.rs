//! What each source held at each point, and the check that follows every step.
//!
//! Whether a point can be restored is found out by restoring it. That is done again only when something that the last
//! restore used has changed or gone.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::Value;

use super::promises;
use super::promises::Backup;
use super::world::{Content, Media, Source, Stamp, World};

/// A backup or a roll that was begun, however it ended.
pub struct Attempt {
    pub source: Source,
    pub time: DateTime<Utc>,
    pub clock: DateTime<Utc>,
    pub content: Content,
    pub generation: Option<u64>,
}

/// What a restore has used.
#[derive(Debug)]
struct Route {
    sets: Vec<u64>,
    files: Vec<(String, Option<Stamp>)>,
}

pub struct Point {
    /// Index of its attempt.
    attempt: usize,
    /// None if it could not be restored, or if nobody cares any more.
    route: Option<Route>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Blame {
    /// A command has run, and must have lost nothing.
    Lastset,
    /// Something has happened that may cost points.
    Fate,
}

#[derive(Default)]
pub struct Model {
    pub attempts: Vec<Attempt>,
    points: BTreeMap<(Source, u64), Point>,
    /// The attempts whose sets are on hold.
    pub holds: BTreeSet<usize>,
    /// What `lastset sets` said after the last step.
    pub sets: Vec<Value>,
    /// The pool of every medium that there has ever been.
    pools: BTreeMap<String, &'static str>,
    /// How many promised points have been restored again because something under them had gone.
    pub rechecked: usize,
}

pub fn counts(set: &Value) -> bool {
    set["state"] == "complete" || set["state"] == "damaged"
}

impl Model {
    /// The attempt that a set, or its original, was written by.
    pub fn attempt_of(&self, set: &Value) -> Option<usize> {
        let started: DateTime<Utc> = set["started"].as_str()?.parse().ok()?;
        let is_it = |attempt: &Attempt| {
            set["source"] == attempt.source.name() && (started - attempt.clock).abs() < TimeDelta::minutes(2)
        };
        self.attempts.iter().position(is_it)
    }

    pub fn add_point(&mut self, attempt: usize, generation: u64) {
        let source = self.attempts[attempt].source;
        self.attempts[attempt].generation = Some(generation);
        self.points.insert((source, generation), Point { attempt, route: None });
    }

    /// After the state folder has been lost, these numbers are given out again.
    pub fn forget_beyond(&mut self, source: Source, last: u64) {
        self.points.retain(|(own, generation), _| *own != source || *generation <= last);
        for attempt in
            self.attempts.iter_mut().filter(|attempt| attempt.source == source && attempt.generation > Some(last))
        {
            attempt.generation = None;
        }
    }

    /// A restore that says that all is well has to have given what the source held then.
    pub fn check_content(&self, source: Source, report: &Value, content: &Content) {
        let generation = report["reaches"]["generation"].as_u64().unwrap();
        let is_right = match self.points.get(&(source, generation)) {
            Some(point) => self.attempts[point.attempt].content == *content,
            None => self.attempts.iter().any(|attempt| attempt.generation.is_none() && attempt.content == *content),
        };
        assert!(is_right, "generation {generation} has come back with other contents: {report:#}");
    }

    /// Restores a point with all media back, and remembers how.
    pub fn try_point(&mut self, world: &World, source: Source, generation: u64) -> Result<(), Value> {
        let (report, content) = world.try_restore(source, &format!(" --to gen:{generation}"));
        let route = content.map(|content| {
            self.check_content(source, &report, &content);
            route_of(world, &report)
        });
        let is_restored = route.is_some();
        self.points.get_mut(&(source, generation)).unwrap().route = route;
        if is_restored { Ok(()) } else { Err(report) }
    }

    pub fn after_step(&mut self, world: &World, blame: Blame) {
        let before = std::mem::take(&mut self.sets);
        self.sets = world.run("sets").1.as_array().unwrap().clone();
        self.pools.extend(world.media().into_iter().map(|(label, (pool, _))| (label, pool)));
        let stamps = world.stamps();
        let is_intact = |route: &Route| {
            let states = |sets: &[Value], number: &u64| {
                sets.iter().find(|set| set["set"] == *number).map(|set| (set["state"].clone(), set["media"].clone()))
            };
            route.files.iter().all(|(name, stamp)| stamps.get(name) == stamp.as_ref())
                && route.sets.iter().all(|number| states(&before, number) == states(&self.sets, number))
        };
        let is_shaken =
            |point: &Point| point.route.as_ref().is_some_and(|route| blame == Blame::Fate || !is_intact(route));
        let shaken: Vec<(Source, u64)> =
            self.points.iter().filter(|(_, point)| is_shaken(point)).map(|(key, _)| *key).collect();
        let new_sets = self.new_sets();
        if shaken.is_empty() && new_sets.is_empty() {
            return;
        }
        world.prepare_trial(Media::AllBack);
        for (attempt, number) in new_sets {
            self.learn_point(world, attempt, number);
        }
        let candidates: Vec<Value> = before
            .into_iter()
            .chain(self.sets.clone())
            .filter(|set| counts(set) || set["recoverable"] == true)
            .collect();
        for (source, generation) in shaken {
            if !self.promised(world, source, &candidates).contains(&generation) {
                self.points.get_mut(&(source, generation)).unwrap().route = None;
                continue;
            }
            let outcome = self.try_point(world, source, generation);
            if blame == Blame::Lastset {
                self.rechecked += 1;
                outcome.unwrap_or_else(|report| {
                    panic!("the promised generation {generation} of {source:?} is lost: {report:#}")
                });
            }
        }
    }

    /// The sets that count and whose point is not known yet, each with its attempt.
    fn new_sets(&self) -> Vec<(usize, u64)> {
        let with_attempt = |set: &Value| Some((self.attempt_of(set)?, set["set"].as_u64()?));
        // A set that was salvaged may stop short of its point.
        let is_closed_backup = |set: &&Value| counts(set) && set["replica"] != true && !set["finished"].is_null();
        let sets = self.sets.iter().filter(is_closed_backup).filter_map(with_attempt);
        sets.filter(|(attempt, _)| self.attempts[*attempt].generation.is_none()).collect()
    }

    fn learn_point(&mut self, world: &World, attempt: usize, set: u64) {
        let source = self.attempts[attempt].source;
        let (report, content) = world.try_restore(source, &format!(" --to set:{set}"));
        let Some(generation) = report["target"]["generation"].as_u64() else { return };
        // A first backup that failed at its very end has a log stream of its own, whose number the next one used too.
        if self.points.get(&(source, generation)).is_some_and(|point| point.attempt > attempt && generation == 1) {
            assert!(content.is_none_or(|content| content == self.attempts[attempt].content), "{report:#}");
            return;
        }
        self.add_point(attempt, generation);
        if let Some(content) = content {
            self.check_content(source, &report, &content);
            self.points.get_mut(&(source, generation)).unwrap().route = Some(route_of(world, &report));
        }
    }

    pub fn is_restorable(&self, attempt: usize) -> bool {
        let Attempt { source, generation, .. } = &self.attempts[attempt];
        generation
            .and_then(|generation| self.points.get(&(*source, generation)))
            .is_some_and(|point| point.route.is_some())
    }

    fn promised(&self, world: &World, source: Source, sets: &[Value]) -> BTreeSet<u64> {
        let own = self.points.iter().filter(|((own, _), _)| *own == source);
        let mut points: Vec<(u64, DateTime<Utc>)> =
            own.map(|((_, generation), point)| (*generation, self.attempts[point.attempt].time)).collect();
        // An attempt that failed may have closed a generation all the same, which then is the one that stood after it.
        for attempt in self.attempts.iter().filter(|attempt| attempt.source == source && attempt.generation.is_none()) {
            let next =
                points.iter().find(|(_, time)| *time > attempt.time).map_or(u64::MAX, |(generation, _)| *generation);
            points.push((next, attempt.time));
            points.sort_by_key(|(_, time)| *time);
        }
        let backups = |pool: Option<&str>| {
            let is_in_pool = |set: &&Value| {
                pool.is_none() || set["media"][0].as_str().and_then(|label| self.pools.get(label)).copied() == pool
            };
            let mut backups: Vec<Backup> = sets
                .iter()
                .filter(|set| set["source"] == source.name())
                .filter(is_in_pool)
                .filter_map(|set| self.backup(set))
                .collect();
            backups.sort_by_key(|backup| backup.time);
            backups
        };
        let mut promised: BTreeSet<u64> = points.last().map(|(generation, _)| *generation).into_iter().collect();
        let held = self.holds.iter().map(|attempt| &self.attempts[*attempt]).filter(|attempt| attempt.source == source);
        promised.extend(held.filter_map(|attempt| attempt.generation));
        let of_pools = world.pools.iter().map(|pool| (Some(pool.name), &pool.rules));
        for (pool, rules) in of_pools.chain([(None, &world.rules)]) {
            promised
                .extend(rules.iter().flat_map(|rules| promises::promised(rules, &points, &backups(pool), world.time)));
        }
        promised
    }

    fn backup(&self, set: &Value) -> Option<Backup> {
        let attempt = &self.attempts[self.attempt_of(set)?];
        let has_base = set["databases"].as_array().is_some_and(|names| !names.is_empty());
        Some(Backup {
            generation: attempt.generation?,
            time: attempt.time,
            is_misdated: attempt.clock != attempt.time,
            is_full: has_base && set["type"] == "full",
            has_base,
        })
    }
}

fn route_of(world: &World, report: &Value) -> Route {
    let stamps = world.stamps();
    let media = report["media"].as_array().unwrap().iter().map(|label| label.as_str().unwrap().to_owned());
    let live = report["live_logs"]["first"].as_u64().zip(report["live_logs"]["last"].as_u64());
    let logs = live.into_iter().flat_map(|(first, last)| first..=last).map(|number| format!("log {number}"));
    Route {
        sets: report["steps"].as_array().unwrap().iter().map(|step| step["set"].as_u64().unwrap()).collect(),
        files: media.chain(logs).map(|name| (name.clone(), stamps.get(&name).copied())).collect(),
    }
}
