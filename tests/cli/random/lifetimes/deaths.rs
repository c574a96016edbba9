//! Random backups, deaths, heals and expiries, against a model that knows only which numbers lie on which file.

use std::collections::BTreeMap;
use std::fs;

use serde_json::Value;

use crate::support::site::{Contents, Site};

#[derive(Debug)]
struct Held {
    file: String,
    /// The generation of its bases, and whose they are.
    bases: (u64, Vec<Value>),
    logs: Vec<u64>,
    is_full: bool,
}

struct Model {
    site: Site,
    /// Those that are alive.
    sets: BTreeMap<u64, Held>,
    points: BTreeMap<u64, u64>,
    /// By generation.
    states: Vec<Contents>,
}

impl Model {
    fn latest(&self) -> u64 {
        self.states.len() as u64 - 1
    }

    fn reaches(&self, target: u64, without: Option<u64>) -> bool {
        let (live, sets) = (self.site.live_logs(), || {
            self.sets.iter().filter(|(set, _)| Some(**set) != without).map(|(_, held)| held)
        });
        let has_log = |number: u64| live.contains(&number) || sets().any(|held| held.logs.contains(&number));
        self.site.databases.iter().all(|name| {
            sets().any(|Held { bases: (at, names), .. }| {
                names.contains(&name.as_str().into()) && *at <= target && (at + 1..=target).all(has_log)
            })
        })
    }

    fn reach(&self, target: u64, without: Option<u64>) -> Option<u64> {
        (1..=target).rfind(|number| self.reaches(*number, without))
    }

    fn add(&mut self, set: &Value) {
        let point = set["copy_of"].as_u64().map_or(self.latest(), |original| self.points[&original]);
        let file = format!("media/{}.bkf", set["media"][0].as_str().unwrap());
        // From the medium itself, since a copy's logs need not be a range.
        let listed = self.site.ok(&format!("ls {file}"));
        let paths = listed["sets"][0]["files"].as_array().unwrap().iter().map(|file| file["path"].as_str().unwrap());
        let logs = paths.filter_map(|path| path.rsplit('/').next()?.strip_suffix(".log")?.parse().ok()).collect();
        let (number, bases) = (set["set"].as_u64().unwrap(), (point, set["databases"].as_array().unwrap().clone()));
        self.points.insert(number, point);
        self.sets.insert(number, Held { file, bases, logs, is_full: set["type"] == "full" && set["replica"] != true });
    }

    fn kill(&mut self, set: u64, how: u8) {
        let file = self.sets.remove(&set).unwrap().file;
        match how {
            0 => fs::remove_file(self.site.path(&file)).unwrap(),
            1 => drop(self.site.ok(&format!("media mark {file} bad"))),
            _ => {
                crate::support::site::edit(&self.site.path(&file), |bytes| bytes[2048..].fill(0x55));
                self.site.exits(3, &format!("verify {file}"));
            }
        }
    }

    fn heal(&mut self) {
        let (before, (code, report)) = (self.reach(self.latest(), None), self.site.run("heal"));
        assert_eq!(code, if before == Some(self.latest()) { 0 } else { 3 }, "{report:#}");
        report["written"].as_array().unwrap().iter().for_each(|set| self.add(set));
        self.sets.keys().for_each(|set| {
            assert_eq!(self.reach(self.latest(), Some(*set)), before, "without {set} of {:?}", self.sets)
        });
    }

    fn expire(&mut self) {
        let oldest = self.sets.values().rev().filter(|held| held.is_full).nth(1).map_or(1, |held| held.bases.0);
        let promised: Vec<u64> = (oldest..=self.latest()).filter(|number| self.reaches(*number, None)).collect();
        let is_safe = |model: &Self| model.sets.keys().all(|set| model.reaches(model.latest(), Some(*set)));
        let (was_safe, report) = (is_safe(self), self.site.run("expire").1);
        self.sets.retain(|_, held| self.site.path(&held.file).exists());
        assert!(promised.iter().all(|number| self.reaches(*number, None)) && is_safe(self) >= was_safe, "{report:#}");
    }

    fn restore(&self, target: u64) {
        let flags = format!("--to gen:{target} --accept-data-loss");
        match self.reach(target, None) {
            None => drop(self.site.exits(1, &format!("restore mail --into never {flags}"))),
            Some(number) => assert_eq!(
                self.site.restored(if number == target { 0 } else { 3 }, &flags),
                self.states[number as usize]
            ),
        }
        let _ = fs::remove_dir_all(self.site.path("state/staging"));
    }
}

#[test]
#[ignore = "needs faketime, and is slow"]
fn no_promised_point_is_lost_and_after_heal_any_medium_may_die() {
    let (mut expired, mut healed) = (0, 0);
    for seed in super::seeds(0..8) {
        eprintln!("seed {seed}");
        let site = Site::new(&format!("log_copies = {}\nretention = {{ fulls = 2 }}", 1 + seed % 2), "");
        let (mut random, states) = (fastrand::Rng::with_seed(seed), vec![Contents::new()]);
        let mut model = Model { site, sets: BTreeMap::new(), points: BTreeMap::new(), states };
        for turn in 0..45 {
            match if turn == 0 { 0 } else { random.u8(..13) } {
                0..5 => {
                    model.states.push(model.site.write());
                    let kind =
                        random.choice(["full", "full", "copy", "incremental", "incremental", "differential"]).unwrap();
                    let set = model.site.ok(&format!("backup mail --or-full --type {kind}"));
                    model.add(&set);
                }
                5 => model.states.push(model.site.step("roll mail")),
                6 | 7 => random
                    .choice(Vec::from_iter(model.sets.keys().copied()))
                    .into_iter()
                    .for_each(|set| model.kill(set, random.u8(..3))),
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
    assert!(expired > 10 && healed > 10, "{expired} {healed}");
}
