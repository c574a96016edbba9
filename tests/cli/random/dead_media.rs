//! Destroys random media of random histories, and compares plans and restores with an oracle that tries every subset of
//! the remaining media.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use serde_json::Value;

use crate::support::site::{Contents, Site};

/// What the test itself has seen go onto a medium.
struct Medium {
    label: String,
    /// The database and the generation of each base.
    bases: Vec<(String, u64)>,
    logs: BTreeSet<u64>,
}

/// Whether every database has a base on these media, and an unbroken run of logs from that base to `point`.
fn reaches(media: &[&Medium], live: &[u64], databases: &[String], point: u64) -> bool {
    let has_log = |number| live.contains(&number) || media.iter().any(|medium| medium.logs.contains(&number));
    databases.iter().all(|database| {
        let mut bases = media.iter().flat_map(|medium| &medium.bases);
        bases.any(|(name, at)| name == database && *at <= point && (at + 1..=point).all(has_log))
    })
}

/// Returns the latest point up to `target` that can be restored, and the fewest media that reach it.
fn oracle(media: &[&Medium], live: &[u64], databases: &[String], target: u64) -> Option<(u64, usize)> {
    // Each bit of a mask says whether one medium is in the subset.
    let subset = |mask: u32| -> Vec<&Medium> {
        (0..media.len()).filter(|index| (mask >> index) & 1 == 1).map(|index| media[index]).collect()
    };
    for point in (1..=target).rev() {
        let subsets = (0..1 << media.len()).map(subset);
        let sufficient = subsets.filter(|chosen| reaches(chosen, live, databases, point));
        if let Some(fewest) = sufficient.map(|chosen| chosen.len()).min() {
            return Some((point, fewest));
        }
    }
    None
}

/// Makes random changes, backups and rolls. Returns the media, and the contents at each generation.
fn run_history(site: &Site, random: &mut fastrand::Rng) -> (Vec<Medium>, BTreeMap<u64, Contents>) {
    let mut media = Vec::new();
    let mut states = BTreeMap::new();
    let mut point = 0;
    for turn in 0..11 {
        for database in &site.databases {
            match random.u8(..6) {
                0 => site.sql(database, "DELETE FROM t WHERE id % 2; VACUUM"),
                1 => site.sql(database, "UPDATE t SET v = randomblob(90) WHERE id % 5 = 0"),
                2 | 3 => site.insert(database, random.u32(1..30), random.u32(1..6000)),
                _ => {}
            }
        }
        let choices =
            ["", "-t copy", "-d priv", "-d pub", "-t incremental", "-t incremental", "-t differential", "roll", "roll"];
        let choice = if turn == 0 { "" } else { random.choice(choices).unwrap() };
        if choice == "roll" {
            point = site.ok("roll mail")["generation"].as_u64().unwrap();
        } else {
            let set = site.ok(&format!("backup mail {choice}"));
            let number = |end: &str| set["generations"][end].as_u64();
            let logs: BTreeSet<u64> = (number("first").unwrap_or(1)..=number("last").unwrap_or(0)).collect();
            point = point.max(number("last").unwrap_or(0));
            let text = |value: &Value| value.as_str().unwrap().to_owned();
            let bases = set["databases"].as_array().unwrap().iter().map(|name| (text(name), point)).collect();
            media.push(Medium { label: text(&set["media"][0]), bases, logs });
        }
        states.insert(point, site.contents("data"));
    }
    (media, states)
}

#[test]
#[ignore = "slow"]
fn plans_agree_with_brute_force_and_restores_compare_equal() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let site = Site::new(&format!("log_copies = {}", random.u8(1..=2)), "");
        site.sql("pub", "PRAGMA journal_mode = WAL");
        let (media, states) = run_history(&site, &mut random);
        let mut alive: Vec<&Medium> = media.iter().collect();
        let latest = *states.keys().last().unwrap();
        for _ in 0..4 {
            // Drawing beyond the latest point makes it the likeliest target.
            let target = random.u64(1..=latest + 2).min(latest);
            let uses_live_logs = random.u8(..4) > 0;
            let is_priv_only = random.u8(..4) == 0;
            let databases = &site.databases[..if is_priv_only { 1 } else { 2 }];
            let query = format!(
                "--to gen:{target} {} {}",
                if uses_live_logs { "" } else { "--no-live-logs" },
                if is_priv_only { "-d priv" } else { "" }
            );
            if alive.is_empty() {
                break;
            }
            let dead = alive.remove(random.usize(..alive.len()));
            let file = site.path(&format!("media/{}.bkf", dead.label));
            let live_logs = if uses_live_logs { site.live_logs() } else { Vec::new() };
            let expected = oracle(&alive, &live_logs, databases, target);

            // The catalog is not told that the medium is dead, so that the restore has to find out by itself.
            if random.bool() {
                fs::remove_file(file).unwrap()
            } else {
                fs::write(file, [0; 9000]).unwrap()
            }
            let code = match expected {
                Some((point, _)) if point == target => 0,
                Some(_) => 3,
                None => 1,
            };
            let mut state = expected.map(|(point, _)| states[&point].clone()).unwrap_or_default();
            if is_priv_only {
                state.retain(|file, _| file == "priv.db");
            }
            assert_eq!(site.restored(code, &format!("{query} --accept-data-loss")), state, "seed {seed}");
            let _ = fs::remove_dir_all(site.path("state/staging"));

            site.ok(&format!("media mark {} bad", dead.label));
            let plan = site.exits(code, &format!("plan mail {query}"));
            let found =
                plan["reaches"]["generation"].as_u64().map(|point| (point, plan["media"].as_array().unwrap().len()));
            assert_eq!(found, expected, "seed {seed}: {plan:#}");
            outcomes.insert(code);
        }
    }
    assert_eq!(outcomes, BTreeSet::from([0, 1, 3]));
}
