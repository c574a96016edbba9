//! Runs random backups, media failures, heals and expiries, and checks them against a model that knows only which
//! generations are on which file.

use std::collections::BTreeMap;
use std::fs;

use serde_json::Value;

use crate::support::site::{Contents, Site, edit};

/// What the model knows of a set.
#[derive(Debug)]
struct Set {
    file: String,
    base_generation: u64,
    /// The databases that have a base in the set.
    databases: Vec<Value>,
    logs: Vec<u64>,
    is_full: bool,
}

struct Model {
    site: Site,
    /// The sets whose media are still good, by number.
    sets: BTreeMap<u64, Set>,
    /// The generation of every set that was ever written, by its number.
    points: BTreeMap<u64, u64>,
    /// The contents of the source at each generation.
    states: Vec<Contents>,
}

impl Model {
    fn latest(&self) -> u64 {
        self.states.len() as u64 - 1
    }

    /// Whether `target` can be restored, even if the set `without` is lost.
    fn reaches(&self, target: u64, without: Option<u64>) -> bool {
        let live = self.site.live_logs();
        let sets: Vec<&Set> =
            self.sets.iter().filter(|(number, _)| Some(**number) != without).map(|(_, set)| set).collect();
        let has_log = |number: u64| live.contains(&number) || sets.iter().any(|set| set.logs.contains(&number));
        self.site.databases.iter().all(|name| {
            sets.iter().any(|set| {
                set.databases.contains(&name.as_str().into())
                    && set.base_generation <= target
                    && (set.base_generation + 1..=target).all(has_log)
            })
        })
    }

    /// Returns the latest generation up to `target` that can be restored.
    fn latest_reachable(&self, target: u64, without: Option<u64>) -> Option<u64> {
        (1..=target).rfind(|number| self.reaches(*number, without))
    }

    /// Whether the latest generation survives the loss of any one set.
    fn is_safe(&self) -> bool {
        self.sets.keys().all(|set| self.reaches(self.latest(), Some(*set)))
    }

    fn add(&mut self, set: &Value) {
        let point = match set["copy_of"].as_u64() {
            Some(original) => self.points[&original],
            None => self.latest(),
        };
        let file = format!("media/{}.bkf", set["media"][0].as_str().unwrap());
        // The logs are listed from the medium itself, since a copy's logs need not be a range.
        let listed = self.site.ok(&format!("ls {file}"));
        let paths = listed["sets"][0]["files"].as_array().unwrap().iter().map(|file| file["path"].as_str().unwrap());
        let logs = paths.filter_map(|path| path.rsplit('/').next()?.strip_suffix(".log")?.parse().ok()).collect();
        let number = set["set"].as_u64().unwrap();
        let databases = set["databases"].as_array().unwrap().clone();
        let is_full = set["type"] == "full" && set["replica"] != true;
        self.points.insert(number, point);
        self.sets.insert(number, Set { file, base_generation: point, databases, logs, is_full });
    }

    /// Deletes the medium of a random set, marks it as bad, or overwrites it.
    fn kill_random_medium(&mut self, random: &mut fastrand::Rng) {
        let numbers: Vec<u64> = self.sets.keys().copied().collect();
        let Some(number) = random.choice(numbers) else { return };
        let file = self.sets.remove(&number).unwrap().file;
        match random.u8(..3) {
            0 => fs::remove_file(self.site.path(&file)).unwrap(),
            1 => {
                self.site.ok(&format!("media mark {file} bad"));
            }
            _ => {
                edit(&self.site.path(&file), |bytes| bytes[2048..].fill(0x55));
                self.site.exits(3, &format!("verify {file}"));
            }
        }
    }

    fn heal(&mut self) {
        let before = self.latest_reachable(self.latest(), None);
        let (code, report) = self.site.run("heal");
        assert_eq!(code, if before == Some(self.latest()) { 0 } else { 3 }, "{report:#}");
        for set in report["written"].as_array().unwrap() {
            self.add(set);
        }
        for set in self.sets.keys() {
            assert_eq!(self.latest_reachable(self.latest(), Some(*set)), before, "without {set} of {:?}", self.sets);
        }
    }

    fn expire(&mut self) {
        // The retention keeps two fulls, so it promises every point from the last full but one.
        let last_full_but_one = self.sets.values().rev().filter(|set| set.is_full).nth(1);
        let oldest = last_full_but_one.map_or(1, |set| set.base_generation);
        let promised: Vec<u64> = (oldest..=self.latest()).filter(|number| self.reaches(*number, None)).collect();
        let was_safe = self.is_safe();
        let (_, report) = self.site.run("expire");
        self.sets.retain(|_, set| self.site.path(&set.file).exists());
        assert!(promised.iter().all(|number| self.reaches(*number, None)), "{report:#}");
        if was_safe {
            assert!(self.is_safe(), "{report:#}");
        }
    }

    fn restore(&self, target: u64) {
        let flags = format!("--to gen:{target} --accept-data-loss");
        match self.latest_reachable(target, None) {
            None => {
                self.site.exits(1, &format!("restore mail --into never {flags}"));
            }
            Some(reached) => {
                let code = if reached == target { 0 } else { 3 };
                assert_eq!(self.site.restored(code, &flags), self.states[reached as usize]);
            }
        }
        let _ = fs::remove_dir_all(self.site.path("state/staging"));
    }
}

#[test]
#[ignore = "slow"]
fn no_promised_point_is_lost_and_after_heal_any_medium_may_die() {
    let mut expired = 0;
    let mut healed = 0;
    for seed in super::seeds(0..8) {
        eprintln!("seed {seed}");
        let site = Site::new(&format!("log_copies = {}\nretention = {{ fulls = 2 }}", 1 + seed % 2), "");
        let mut random = fastrand::Rng::with_seed(seed);
        let mut model = Model { site, sets: BTreeMap::new(), points: BTreeMap::new(), states: vec![Contents::new()] };
        for turn in 0..45 {
            // Every history begins with a backup.
            let action = if turn == 0 { 0 } else { random.u8(..13) };
            match action {
                0..5 => {
                    model.states.push(model.site.write());
                    let kind =
                        random.choice(["full", "full", "copy", "incremental", "incremental", "differential"]).unwrap();
                    let set = model.site.ok(&format!("backup mail --or-full --type {kind}"));
                    model.add(&set);
                }
                5 => model.states.push(model.site.step("roll mail")),
                6 | 7 => model.kill_random_medium(&mut random),
                8 | 9 => model.heal(),
                10 => model.expire(),
                _ => model.restore(random.u64(1..=model.latest())),
            }
        }
        model.restore(model.latest());
        let sets = model.site.ok("sets");
        expired += sets.as_array().unwrap().iter().filter(|set| set["state"] == "expired").count();
        healed += sets.as_array().unwrap().iter().filter(|set| set["replica"] == true).count();
    }
    assert!(expired > 10, "only {expired} sets have expired");
    assert!(healed > 10, "heal has written only {healed} sets");
}
