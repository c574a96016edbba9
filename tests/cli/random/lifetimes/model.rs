//! Remembers what each source held at each point, and checks after every step that no promised point is lost.
//!
//! Whether a point can be restored is found out by restoring it. That is done again only when something that the last
//! restore used has changed or gone.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::Value;

use super::promises;
use super::promises::Backup;
use super::world::{Content, Media, Source, Stamp, World};

/// A backup, a roll or a run of the follower that was begun, however it ended.
pub struct Attempt {
    pub source: Source,
    pub time: DateTime<Utc>,
    pub clock: DateTime<Utc>,
    pub content: Content,
    pub generation: Option<u64>,
    pub is_followed: bool,
}

/// The sets and the files that a restore has used.
#[derive(Debug)]
struct Route {
    sets: Vec<u64>,
    files: Vec<(String, Option<Stamp>)>,
}

pub struct Point {
    /// The index of the attempt that made this point.
    attempt: usize,
    /// How the point was last restored. This is `None` if that failed, or if the point is no longer promised.
    route: Option<Route>,
}

/// What has caused a step, which decides whether the step may lose points.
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
    /// How many promised points have been restored again because something that they needed had changed or gone.
    pub rechecked: usize,
}

/// Whether a set counts as a backup.
pub fn counts(set: &Value) -> bool {
    set["state"] == "complete" || set["state"] == "damaged"
}

impl Model {
    /// The attempt that a set, or its original, was written by.
    pub fn attempt_of(&self, set: &Value) -> Option<usize> {
        let started: DateTime<Utc> = set["started"].as_str()?.parse().ok()?;
        let has_written_set = |attempt: &Attempt| {
            set["source"] == attempt.source.name() && (started - attempt.clock).abs() < TimeDelta::minutes(2)
        };
        self.attempts.iter().position(has_written_set)
    }

    pub fn add_point(&mut self, attempt: usize, generation: u64) {
        let source = self.attempts[attempt].source;
        self.attempts[attempt].generation = Some(generation);
        self.points.insert((source, generation), Point { attempt, route: None });
    }

    /// Forgets the generations after `last`, whose numbers are given out again once the state folder has been lost.
    pub fn forget_beyond(&mut self, source: Source, last: u64) {
        self.points.retain(|(point_source, generation), _| *point_source != source || *generation <= last);
        for attempt in &mut self.attempts {
            if attempt.source == source && attempt.generation > Some(last) {
                attempt.generation = None;
            }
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
        let Some(content) = content else {
            self.set_route(source, generation, None);
            return Err(report);
        };
        self.check_content(source, &report, &content);
        self.set_route(source, generation, Some(route_of(world, &report)));
        Ok(())
    }

    fn set_route(&mut self, source: Source, generation: u64, route: Option<Route>) {
        self.points.get_mut(&(source, generation)).unwrap().route = route;
    }

    /// Learns the points of new sets, and restores again each promised point that the step may have affected.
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
        let is_affected =
            |point: &Point| point.route.as_ref().is_some_and(|route| blame == Blame::Fate || !is_intact(route));
        let affected: Vec<(Source, u64)> =
            self.points.iter().filter(|(_, point)| is_affected(point)).map(|(key, _)| *key).collect();
        let new_sets = self.new_sets();
        if affected.is_empty() && new_sets.is_empty() {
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
        for (source, generation) in affected {
            if !self.promised(world, source, &candidates).contains(&generation) {
                self.set_route(source, generation, None);
                continue;
            }
            let outcome = self.try_point(world, source, generation);
            if blame == Blame::Lastset {
                self.rechecked += 1;
                if let Err(report) = outcome {
                    panic!("the promised generation {generation} of {source:?} is lost: {report:#}");
                }
            }
        }
    }

    /// Returns the attempt and the set number of each set that counts and whose point is not known yet.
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
            self.set_route(source, generation, Some(route_of(world, &report)));
        }
    }

    pub fn is_restorable(&self, attempt: usize) -> bool {
        let Attempt { source, generation, .. } = &self.attempts[attempt];
        generation
            .and_then(|generation| self.points.get(&(*source, generation)))
            .is_some_and(|point| point.route.is_some())
    }

    /// Returns the generations that must stay restorable: the latest, those on hold, and those that a retention keeps.
    fn promised(&self, world: &World, source: Source, sets: &[Value]) -> BTreeSet<u64> {
        let of_source = self.points.iter().filter(|((point_source, _), _)| *point_source == source);
        let mut points: Vec<(u64, DateTime<Utc>)> =
            of_source.map(|((_, generation), point)| (*generation, self.attempts[point.attempt].time)).collect();
        // An attempt that failed may still have closed a generation. The model does not know its number, so the next
        // known generation stands in for it.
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
        let mut promised = BTreeSet::new();
        for pool in &world.pools {
            if let Some(rules) = &pool.rules {
                promised.extend(promises::promised(rules, &points, &backups(Some(pool.name)), world.time));
            }
        }
        if let Some(rules) = &world.rules {
            promised.extend(promises::promised(rules, &points, &backups(None), world.time));
        }
        // A retention's promise does not keep a followed generation from being folded away.
        let has_aged = |attempt: &Attempt| world.fold_after.is_some_and(|age| world.time - attempt.time >= age);
        for attempt in self.attempts.iter().filter(|attempt| attempt.source == source && attempt.is_followed) {
            if let Some(generation) = attempt.generation.filter(|_| has_aged(attempt)) {
                promised.remove(&generation);
            }
        }
        if let Some((latest, _)) = points.last() {
            promised.insert(*latest);
        }
        let held = self.holds.iter().map(|attempt| &self.attempts[*attempt]).filter(|attempt| attempt.source == source);
        promised.extend(held.filter_map(|attempt| attempt.generation));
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
    let mut logs = Vec::new();
    if let Some(first) = report["live_logs"]["first"].as_u64()
        && let Some(last) = report["live_logs"]["last"].as_u64()
    {
        logs.extend((first..=last).map(|number| format!("log {number}")));
    }
    Route {
        sets: report["steps"].as_array().unwrap().iter().map(|step| step["set"].as_u64().unwrap()).collect(),
        files: media.chain(logs).map(|name| (name.clone(), stamps.get(&name).copied())).collect(),
    }
}
