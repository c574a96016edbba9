//! Takes the random steps of one history: the commands that the operator runs, and the mishaps of the machine.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use chrono::TimeDelta;
use serde_json::Value;

use super::model::{Attempt, Blame, Model, counts};
use super::world::{Media, Pool, Source, World, copy_folder};
use crate::support::site::edit;

/// How often each thing has happened, so that a test can tell that it has tried something.
pub type Tally = BTreeMap<&'static str, usize>;

pub struct Life {
    pub world: World,
    pub model: Model,
    pub random: fastrand::Rng,
    /// The time between two nights with backups.
    pub cadence: TimeDelta,
    /// This is false for a build from before `grace`, `expire --undo`, `heal --all` and `follow`.
    pub is_recent_build: bool,
    /// The steps so far, which are printed if the history fails.
    pub diary: Vec<String>,
    pub tally: Tally,
    pub memory: Memory,
}

/// What later steps have to know of earlier ones.
#[derive(Default)]
pub struct Memory {
    /// For how many more nights the clock stays wrong.
    wrong_nights: u8,
    /// For each source, the attempt of the last backup that was reported as done, unless the catalog may have lost it.
    last_backup: BTreeMap<Source, usize>,
    /// The holds in the copy of the state folder, if there is one.
    saved_holds: Option<BTreeSet<usize>>,
    /// Whether that copy is from before the first backup of some source.
    is_saved_early: bool,
    /// Whether an old state folder is in use that has not been scanned.
    pub is_behind: bool,
    has_rot: bool,
}

impl Life {
    pub fn count(&mut self, what: &'static str, times: usize) {
        *self.tally.entry(what).or_default() += times;
    }

    pub fn note(&mut self, line: String) {
        self.diary.push(format!("{} {line}", self.world.clock().format("%F %R")));
    }

    fn pick<T: Clone>(&mut self, all: &[T]) -> Option<T> {
        self.random.choice(all).cloned()
    }

    fn any_source(&mut self) -> Source {
        *self.random.choice(&self.world.sources).unwrap()
    }

    fn any_pool(&mut self) -> usize {
        self.random.usize(..self.world.pools.len())
    }

    fn run(&mut self, arguments: &str) -> (Option<i32>, Value) {
        let (code, report) = self.world.run(arguments);
        self.note(format!("{arguments}: {code:?} {}", report["error"]["message"].as_str().unwrap_or_default()));
        (code, report)
    }

    /// Runs a command. Now and then it is killed, or the disk is full from some write on.
    fn run_with_faults(&mut self, arguments: &str) -> (Option<i32>, Value) {
        let (fault, call) = match self.random.u8(..12) {
            0 => ("FAULT_CRASH", self.random.u32(1..30)),
            1 => ("FAULT_FULL", self.random.u32(1..200)),
            _ => return self.run(arguments),
        };
        let mut command = self.world.command(arguments);
        command.env(fault, call.to_string());
        let (code, report) = World::finish(command);
        let has_struck = fs::remove_file(self.world.site.path("struck")).is_ok();
        self.count(fault, has_struck.into());
        self.note(format!("{fault}={call} {arguments}: {code:?}"));
        (code, report)
    }

    pub fn check(&mut self, blame: Blame) {
        self.model.after_step(&self.world, blame);
        self.world.time += TimeDelta::minutes(5);
    }

    /// Takes one night's backups, and the random steps until the next night.
    pub fn night(&mut self) {
        self.world.time = (self.world.time + self.cadence).date_naive().and_hms_opt(2, 0, 0).unwrap().and_utc();
        self.memory.wrong_nights = self.memory.wrong_nights.saturating_sub(1);
        if self.memory.wrong_nights == 0 {
            self.world.clock_error = TimeDelta::zero();
        }
        for source in self.world.sources.clone() {
            self.back_up(source);
        }
        if self.world.fold_after.is_some() {
            for _ in 0..self.random.u8(..3) {
                self.follow();
            }
        }
        for _ in 0..self.random.u8(..3) {
            self.random_step();
        }
        if self.random.u8(..5) < 3 {
            self.expire();
        }
    }

    fn random_step(&mut self) {
        match self.random.u8(..24) {
            0 | 1 => self.roll(),
            2 => {
                let source = self.any_source();
                self.back_up(source);
            }
            3 | 4 => self.heal(),
            5 => self.copy(),
            6 => self.hold(),
            7 | 8 => self.erase(),
            9 => self.undo_or_scan(),
            10..=12 => self.check_claims(),
            13 | 14 => self.unplug(),
            15 => self.rotate(),
            16 => self.rename_pool(),
            17 | 18 => self.rot(),
            19 => self.lose_medium(),
            20 | 21 => self.set_clock_wrong(),
            22 => self.lose_state(),
            _ => self.save_or_put_back_state(),
        }
    }

    pub fn begin_attempt(&mut self, source: Source) -> usize {
        let content = self.world.change(source, &mut self.random);
        self.model.attempts.push(Attempt {
            source,
            time: self.world.time,
            clock: self.world.clock(),
            content,
            generation: None,
            is_followed: false,
        });
        self.model.attempts.len() - 1
    }

    fn back_up(&mut self, source: Source) {
        let attempt = self.begin_attempt(source);
        let kind = self
            .pick(&["full", "full", "full", "incremental", "incremental", "incremental", "differential", "copy"])
            .unwrap();
        let pool = self.any_pool();
        let command =
            format!("backup {} --or-full --type {kind} --pool {}", source.name(), self.world.pools[pool].config_name());
        let (code, report) = self.run_with_faults(&command);
        self.check(Blame::Lastset);
        if code != Some(0) {
            return;
        }
        assert!(self.model.is_restorable(attempt), "a backup that was reported as complete does not restore");
        self.memory.last_backup.insert(source, attempt);
        self.count("backups", 1);
        if report["databases"] == serde_json::json!([]) && report["warnings"] == serde_json::json!([]) {
            self.check_pool_alone(source, pool, attempt);
        }
    }

    /// A pool that has a base restores alone, unless the backup has warned.
    fn check_pool_alone(&mut self, source: Source, pool: usize, attempt: usize) {
        let name = self.world.pools[pool].name;
        let listed = self.world.run(&format!("media list --pool {}", self.world.pools[pool].config_name())).1;
        let is_here = |label: &Value| listed.as_array().unwrap().iter().any(|medium| medium["label"] == *label);
        let is_base = |set: &Value| {
            set["state"] == "complete" && set["source"] == source.name() && set["databases"][0].is_string()
        };
        if self.world.pools.len() < 2 || !self.model.sets.iter().any(|set| is_base(set) && is_here(&set["media"][0])) {
            return;
        }
        self.world.prepare_trial(Media::OnlyPool(name));
        let generation = self.model.attempts[attempt].generation.unwrap();
        let (report, content) = self.world.try_restore(source, &format!(" --no-live-logs --to gen:{generation}"));
        assert_eq!(
            content.as_ref(),
            Some(&self.model.attempts[attempt].content),
            "pool {name} does not restore alone: {report:#}"
        );
        self.count("pools alone", 1);
    }

    fn roll(&mut self) {
        if !self.world.sources.contains(&Source::Database) || self.memory.is_behind {
            return;
        }
        let attempt = self.begin_attempt(Source::Database);
        if let (Some(0), report) = self.run_with_faults("roll mail") {
            let generation = report["generation"].as_u64().unwrap();
            self.model.add_point(attempt, generation);
            self.world.prepare_trial(Media::AllBack);
            // The point may be out of reach, since earlier media may be lost. Wrong contents still fail the test.
            let _ = self.model.try_point(&self.world, Source::Database, generation);
        }
        self.check(Blame::Lastset);
    }

    fn expire(&mut self) {
        let before = self.world.media();
        let (_, report) = self.run_with_faults("expire");
        let after = self.world.media();
        for label in report["deleted"].as_array().into_iter().flatten().map(|label| label.as_str().unwrap()) {
            let is_draft = self.model.sets.iter().any(|set| {
                !counts(set) && set["state"] != "expired" && set["media"].as_array().unwrap().contains(&label.into())
            });
            let file = label.split('~').next().unwrap();
            let has_gone = before.contains_key(file) && !after.contains_key(file);
            assert!(is_draft || has_gone, "{label} is called deleted, and was not");
        }
        self.note(format!("  expired {}, deleted {}", report["expired"], report["deleted"]));
        self.count("deleted", before.len() - after.len());
        self.check(Blame::Lastset);
    }

    fn heal(&mut self) {
        let flag = if self.is_recent_build && self.random.u8(..4) == 0 { " --all" } else { "" };
        let (_, report) = self.run_with_faults(&format!("heal{flag}"));
        let written = report["written"].as_array().map_or(0, Vec::len);
        self.count("healed", written);
        self.check(Blame::Lastset);
    }

    fn any_set(&mut self) -> Option<Value> {
        let sets: Vec<Value> = self.model.sets.iter().filter(|set| counts(set)).cloned().collect();
        self.pick(&sets)
    }

    fn copy(&mut self) {
        let Some(set) = self.any_set() else { return };
        let pool = self.any_pool();
        self.run_with_faults(&format!(
            "media copy --set {} --pool {}",
            set["set"],
            self.world.pools[pool].config_name()
        ));
        self.check(Blame::Lastset);
    }

    fn hold(&mut self) {
        let Some(set) = self.any_set() else { return };
        let Some(attempt) = self.model.attempt_of(&set) else { return };
        if set["on_hold"] == true {
            self.run(&format!("hold {} --release", set["set"]));
            self.model.holds.remove(&attempt);
        } else if self.run(&format!("hold {}", set["set"])).0 == Some(0) {
            self.model.holds.insert(attempt);
        }
        self.check(Blame::Lastset);
    }

    fn erase(&mut self) {
        let Some(set) = self.any_set() else { return };
        let label = self.pick(set["media"].as_array().unwrap()).unwrap();
        let (code, _) = self.run_with_faults(&format!("media erase {} --yes", label.as_str().unwrap()));
        self.count(if code == Some(0) { "erased" } else { "not erased" }, 1);
        self.check(Blame::Lastset);
    }

    fn undo_or_scan(&mut self) {
        let command = if self.is_recent_build && self.random.bool() { "expire --undo" } else { "media scan" };
        self.run_with_faults(command);
        self.check(Blame::Lastset);
    }

    /// No OK, SAFE or PASSED may be false.
    fn check_claims(&mut self) {
        let source = self.any_source();
        let name = source.name();
        let has_passed = self.random.u8(..3) == 0 && self.run(&format!("drill {name}")).0 == Some(0);
        let is_ok = self.run(&format!("status {name} --check")).0 == Some(0);
        let (code, exposure) = self.run(&format!("risk {name} --summary"));
        let is_safe = code == Some(0) && !exposure[0]["latest"]["generation"].is_null() && !self.memory.is_behind;
        let last = self.memory.last_backup.get(&source).map(|attempt| &self.model.attempts[*attempt]);
        let generation = last.and_then(|attempt| attempt.generation);
        if is_ok {
            let newest =
                self.model.attempts.iter().rfind(|attempt| attempt.source == source && attempt.generation.is_some());
            assert!(
                newest.is_some_and(|attempt| self.world.time - attempt.time < TimeDelta::days(9)),
                "status is OK with no recent backup"
            );
        }
        if is_ok || is_safe || has_passed {
            let report = self.restore_latest(source, Media::AtHand, generation);
            if is_ok || is_safe {
                let dead = self.pick(report["media"].as_array().unwrap()).unwrap();
                self.restore_latest(source, Media::AtHandExcept(dead.as_str().unwrap()), generation);
            }
        }
        for (claim, is_made) in [("OK", is_ok), ("SAFE", is_safe), ("PASSED", has_passed)] {
            self.count(claim, is_made.into());
        }
        self.check(Blame::Lastset);
    }

    fn restore_latest(&mut self, source: Source, media: Media, at_least: Option<u64>) -> Value {
        self.world.prepare_trial(media);
        let (report, content) = self.world.try_restore(source, "");
        let Some(content) = content else { panic!("a claim is false: {report:#}") };
        self.model.check_content(source, &report, &content);
        assert!(report["reaches"]["generation"].as_u64() >= at_least, "an old point is called the latest: {report:#}");
        report
    }

    fn unplug(&mut self) {
        let pool = self.any_pool();
        let name = self.world.pools[pool].name;
        if !self.plug_in(name) {
            self.world.site.rename(name, &format!("{name}.away"));
            self.note(format!("{name} is unplugged"));
            self.expire();
            if self.random.u8(..4) > 0 {
                self.plug_in(name);
            }
        }
    }

    /// Plugs in the disk of a pool, and returns whether it was unplugged.
    fn plug_in(&mut self, name: &str) -> bool {
        let was_away = fs::rename(self.world.site.path(&format!("{name}.away")), self.world.site.path(name)).is_ok();
        if was_away {
            self.note(format!("{name} is back"));
        }
        was_away
    }

    fn rotate(&mut self) {
        let pool = self.any_pool();
        // An old catalog catches up only with the disks that it gets to see.
        if !self.memory.is_behind {
            self.swap_disks(self.world.pools[pool].name);
        }
    }

    fn swap_disks(&mut self, name: &str) {
        self.plug_in(name);
        let site = &self.world.site;
        fs::create_dir_all(site.path(&format!("{name}.other"))).unwrap();
        site.rename(name, "in-hand");
        site.rename(&format!("{name}.other"), name);
        site.rename("in-hand", &format!("{name}.other"));
        self.note(format!("the disks of {name} are swapped"));
    }

    fn rename_pool(&mut self) {
        let pool = self.any_pool();
        self.world.pools[pool].is_renamed = !self.world.pools[pool].is_renamed;
        self.world.write_config();
        self.note(format!("a pool is now called {}", self.world.pools[pool].config_name()));
        self.expire();
        if self.random.bool() {
            self.run("media scan");
            self.check(Blame::Lastset);
        }
    }

    /// Corrupts a random medium. It is verified at once, since the manual asks that damage be found before an expiry.
    fn rot(&mut self) {
        let listed = self.world.run("media list").1;
        let at_hand: Vec<&Value> = listed
            .as_array()
            .unwrap()
            .iter()
            .filter(|medium| medium["state"] == "good" && medium["sets"][0].is_u64())
            .collect();
        let Some(medium) = self.pick(&at_hand) else { return };
        let label = medium["label"].as_str().unwrap();
        let length = self.pick(&[1, 1, 1, 3000, 100_000]).unwrap();
        let share = self.random.f64();
        edit(medium["path"].as_str().unwrap().as_ref(), |bytes| {
            let start = (bytes.len() as f64 * share) as usize;
            for byte in bytes.iter_mut().skip(start).take(length) {
                *byte ^= 0x55;
            }
        });
        self.memory.has_rot = true;
        self.note(format!("{length} bytes of {label} rot at {share:.2}"));
        let result = self.run(&format!("verify {label}")).1["media"][0]["result"].clone();
        self.count(if result == "repaired" { "repaired" } else { "rotten" }, 1);
        if self.random.u8(..4) == 0 {
            self.run(&format!("media mark {label} offsite"));
        }
        self.check(Blame::Fate);
    }

    fn lose_medium(&mut self) {
        let media = Vec::from_iter(self.world.media());
        let Some((label, (_, path))) = self.pick(&media) else { return };
        fs::remove_file(path).unwrap();
        self.note(format!("{label} is lost"));
        // Nobody looks for a medium that is off site, so only the operator can tell.
        if self.world.offsite().contains(&label) {
            self.run(&format!("media mark {label} lost"));
        }
        self.check(Blame::Fate);
    }

    fn set_clock_wrong(&mut self) {
        let days = self.random.i64(600..5000) * if self.random.bool() { 1 } else { -1 };
        // The model knows a set by its time, so no two clocks may ever show the same.
        let leaps = self.tally.get("leaps").copied().unwrap_or(0) as i64;
        self.world.clock_error = TimeDelta::days(days) + TimeDelta::minutes(100 * (leaps + 1));
        self.memory.wrong_nights = self.random.u8(1..4);
        self.note(format!("the clock is {days} days out"));
        self.count("leaps", 1);
        self.expire();
    }

    fn lose_state(&mut self) {
        fs::remove_dir_all(self.world.site.path("state")).unwrap();
        self.note("the state folder is lost".to_owned());
        self.model.holds.clear();
        self.memory.saved_holds = None;
        self.count("states lost", 1);
        self.start_again(true);
    }

    fn save_or_put_back_state(&mut self) {
        let site = &self.world.site;
        let Some(holds) = self.memory.saved_holds.take() else {
            let _ = fs::remove_dir_all(site.path("state.copy"));
            copy_folder(&site.path("state"), &site.path("state.copy"));
            self.memory.saved_holds = Some(self.model.holds.clone());
            let has_set =
                |source: &Source| self.model.sets.iter().any(|set| counts(set) && set["source"] == source.name());
            self.memory.is_saved_early = !self.world.sources.iter().all(has_set);
            self.note("the state folder is copied".to_owned());
            return;
        };
        fs::remove_dir_all(site.path("state")).unwrap();
        site.rename("state.copy", "state");
        self.model.holds = holds;
        // Only a scan finds the disks that take turns, a pool under a new name, a source that the catalog has no
        // backup of, and the media for `verify` to read.
        let has_one_disk = |pool: &Pool| !site.path(&format!("{}.other", pool.name)).exists();
        let is_renamed = self.diary.iter().any(|line| line.contains("is now called"));
        let must_scan = self.memory.has_rot
            || self.memory.is_saved_early
            || is_renamed
            || !self.world.pools.iter().all(has_one_disk);
        self.note("the state folder is put back".to_owned());
        self.count("states put back", 1);
        let should_scan = must_scan || self.random.u8(..3) == 0;
        self.start_again(should_scan);
    }

    /// Does what an operator does after the state folder was lost or put back, and brings the model into line.
    fn start_again(&mut self, should_scan: bool) {
        let names: Vec<&str> = self.world.pools.iter().map(|pool| pool.name).collect();
        for name in &names {
            self.plug_in(name);
        }
        let rotated: Vec<&str> =
            names.into_iter().filter(|name| self.world.site.path(&format!("{name}.other")).exists()).collect();
        // Where disks take turns, both have to be scanned. Two swaps leave them as they were.
        let rounds = if rotated.is_empty() { usize::from(should_scan) } else { 2 };
        for _ in 0..rounds {
            self.run("media scan");
            self.run("verify");
            for name in &rotated {
                self.swap_disks(name);
            }
        }
        // Nothing expires until the operator has vouched for a pool that is empty.
        for pool in &self.world.pools {
            if should_scan && self.world.site.files(pool.name).is_empty() {
                self.world.run(&format!("media scan --pool {}", pool.config_name()));
            }
        }
        self.memory.is_behind = !should_scan;
        self.memory.last_backup.clear();
        self.world.prepare_trial(Media::AllBack);
        let mut latest = BTreeMap::new();
        for source in self.world.sources.clone() {
            let (report, _) = self.world.try_restore(source, "");
            let generation = report["target"]["generation"].as_u64().unwrap_or(0);
            self.model.forget_beyond(source, generation);
            latest.insert(source, generation);
        }
        // This learns anew the points of the sets that the catalog has.
        self.check(Blame::Fate);
        for attempt in &self.model.attempts {
            assert!(attempt.generation <= Some(latest[&attempt.source]), "an old point is called the latest");
        }
    }
}
