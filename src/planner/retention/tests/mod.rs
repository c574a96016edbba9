//! Histories to try a retention on. Sets are numbered from 1, and each lies on a medium with its own number.

mod guard;
mod rules;

use chrono::TimeDelta;

use super::*;
use crate::model::{HeldBase, HeldRun, Holder, Label, Location, Membership, Range, Stream, StreamName};

/// A pool that is not in the config.
const FORMER_POOL: &str = "former";

struct Backup {
    set: SetId,
    order: SetId,
    started: Timestamp,
    point: Point,
}

#[derive(Default)]
struct Site {
    history: History,
    backups: Vec<Backup>,
    /// How many generations each backup takes, up to its own.
    log_copies: u64,
    /// As in [`Policy`]. The first that fits a set applies to it.
    policies: Vec<(Option<&'static str>, Retention)>,
    holds: Vec<SetId>,
    pinned: Vec<Point>,
    pool_chains: Vec<PoolChain>,
    deaths: usize,
    now: Timestamp,
    is_clock_trusted: bool,
}

/// Day 0 is 1 January 2026.
fn day(number: i64) -> Timestamp {
    "2026-01-01T02:00:00Z".parse::<Timestamp>().unwrap() + TimeDelta::days(number)
}

fn point(number: u64) -> Point {
    Point { stream: 1, number }
}

fn fulls(count: usize) -> Retention {
    Retention { fulls: Some(count), ..Retention::default() }
}

fn window(hours: i64) -> Retention {
    Retention { window: Some(TimeDelta::hours(hours)), ..Retention::default() }
}

fn periods(period: Period, count: usize) -> Retention {
    Retention { periods: vec![(period, count)], ..Retention::default() }
}

fn daily(count: usize) -> Retention {
    periods(Period::Daily, count)
}

impl Site {
    fn new(log_copies: u64) -> Self {
        let mut site = Self { log_copies, ..Self::default() };
        site.begin_stream(&["priv"]);
        site
    }

    /// A letter of `kinds` is a full, a copy or an incremental.
    fn nightly(kinds: &str, log_copies: u64) -> Self {
        let mut site = Self::new(log_copies);
        for (number, kind) in (0..).zip(kinds.chars()) {
            site.back_up(kind, number, "disk");
        }
        site
    }

    fn fulls_on(days: &[i64]) -> Self {
        let mut site = Self::new(1);
        for number in days {
            site.back_up('F', *number, "disk");
        }
        site
    }

    /// One backup a night, of this kind and to this pool.
    fn in_pools(backups: &[(char, &str)], log_copies: u64) -> Self {
        let mut site = Self::new(log_copies);
        for (number, (kind, pool)) in (0..).zip(backups) {
            site.back_up(*kind, number, pool);
        }
        site
    }

    /// Gives the source this retention, and the pools none.
    fn under(&mut self, rules: Retention) -> &mut Self {
        self.policies = vec![(None, rules)];
        self
    }

    fn begin_stream(&mut self, databases: &[&str]) {
        let id = self.history.streams.len() as StreamId + 1;
        let known = Range { first: 1, last: 0 };
        self.history.streams.push(Stream {
            id,
            name: StreamName { signature: id.to_string(), branch: 1 },
            known,
            logged: true,
            members: databases.iter().map(|name| Membership { database: name.to_string(), span: known }).collect(),
            forks: Vec::new(),
            is_trusted: true,
            breaks: Vec::new(),
        });
    }

    fn add_medium(&mut self, pool: &str) -> SetId {
        let id = self.backups.len() as SetId + 1;
        let medium = Medium::new(Label::new(id.to_string(), pool, 1024), Location::Cartridge, None);
        self.history.media.insert(id, Medium { id, ..medium });
        id
    }

    /// Closes a generation. Later bases are smaller and later logs larger, so that no two ways cost the same.
    fn back_up(&mut self, kind: char, on_day: i64, pool: &str) {
        let set = self.add_medium(pool);
        let holder = |bytes: u64| Holder { set: Some(set), media: vec![set], bytes, ..Holder::default() };
        let stream = self.history.streams.last_mut().unwrap();
        stream.known.last += 1;
        let number = stream.known.last;
        for member in &mut stream.members {
            member.span = stream.known;
            if kind != 'I' {
                self.history.bases.push(HeldBase {
                    stream: stream.id,
                    database: member.database.clone(),
                    start: number,
                    ready: number,
                    from_full: kind == 'F',
                    open_log_digest: None,
                    holder: holder(2000 - 100 * number),
                });
            }
        }
        let after = number.saturating_sub(self.log_copies);
        let holder = holder((number - after) * (10 + number));
        self.history.runs.push(HeldRun {
            stream: stream.id,
            after,
            last: number,
            is_cumulative: false,
            is_folded: false,
            holder,
        });
        self.backups.push(Backup { set, order: set, started: day(on_day), point: Point { stream: stream.id, number } });
        self.now = day(on_day) + TimeDelta::hours(1);
    }

    fn copy_set(&mut self, original: SetId, pool: &str) {
        let set = self.add_medium(pool);
        let copied =
            |holder: &Holder| Holder { set: Some(set), media: vec![set], origin: holder.set, ..holder.clone() };
        for base in self.history.bases.clone().into_iter().filter(|base| base.holder.set == Some(original)) {
            self.history.bases.push(HeldBase { holder: copied(&base.holder), ..base });
        }
        for run in self.history.runs.clone().into_iter().filter(|run| run.holder.set == Some(original)) {
            self.history.runs.push(HeldRun { holder: copied(&run.holder), ..run });
        }
        self.backups.push(Backup { set, ..self.backups[original as usize - 1] });
    }

    fn add_live_logs(&mut self, first: u64) {
        let latest = self.history.latest().unwrap();
        self.history.runs.push(HeldRun::on_disk(latest.stream, Range::new(first, latest.number), None, 0));
    }

    fn medium(&mut self, set: SetId) -> &mut Medium {
        self.history.media.get_mut(&set).unwrap()
    }

    fn unplug(&mut self, set: SetId) {
        self.medium(set).availability = Availability::Absent("away".to_owned());
    }

    fn candidate(&self, backup: &Backup) -> Candidate {
        let medium = &self.history.media[&backup.set];
        let is_stray = medium.label.pool == FORMER_POOL;
        let policy = self.policies.iter().position(|(pool, _)| pool.is_none_or(|pool| pool == medium.label.pool));
        Candidate {
            set: backup.set,
            order: Some(backup.order),
            started: backup.started,
            day: backup.started.date_naive(),
            point: Some(backup.point),
            policy: policy.filter(|_| !is_stray),
            is_stray,
            is_sound: medium.is_sound() && !is_stray,
            is_held: self.holds.contains(&backup.set),
        }
    }

    fn ask<T>(&self, answer: impl FnOnce(&Question) -> T) -> T {
        let sets: Vec<Candidate> = self.backups.iter().map(|backup| self.candidate(backup)).collect();
        let policies: Vec<Policy> = self.policies.iter().map(|(pool, rules)| Policy { rules, pool: *pool }).collect();
        let readings: Vec<Reading> =
            self.backups.iter().map(|backup| Reading { order: backup.order, time: backup.started }).collect();
        let trusted = self.is_clock_trusted.then_some(Reading { order: sets.len() as SetId, time: self.now });
        let generation_at = |stream: StreamId, time: Timestamp| {
            let earlier = self.backups.iter().filter(|backup| backup.point.stream == stream && backup.started <= time);
            earlier.max_by_key(|backup| backup.started).map(|backup| backup.point.number)
        };
        answer(&Question {
            history: &self.history,
            latest: Request::new(self.history.latest().unwrap(), &[], &BTreeSet::new()),
            sets: &sets,
            policies: &policies,
            pinned: &self.pinned,
            pool_chains: &self.pool_chains,
            now: self.now,
            timeline: &Timeline::new(&readings, trusted, self.now),
            deaths: self.deaths,
            generation_at: &generation_at,
        })
    }

    fn kept(&self) -> Vec<SetId> {
        self.ask(retain).into_keys().collect()
    }

    fn reason(&self, set: SetId) -> Reason {
        self.ask(retain).remove(&set).unwrap()
    }

    /// The sets whose points are promised.
    fn promised(&self) -> Vec<SetId> {
        let required_points = self.ask(promised);
        self.backups.iter().filter(|backup| required_points.contains(backup.point)).map(|backup| backup.set).collect()
    }
}
