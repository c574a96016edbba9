//! Random histories with random dead media, against an oracle that tries every subset of the media.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use serde_json::Value;

use crate::support::site::{Contents, Site};

/// What the test itself has seen go onto a medium.
struct Medium {
    label: String,
    bases: Vec<(String, u64)>,
    logs: BTreeSet<u64>,
}

/// The latest point up to `target`, and the fewest media that reach it.
fn oracle(media: &[&Medium], live: &[u64], databases: &[String], target: u64) -> Option<(u64, usize)> {
    (1..=target).rev().find_map(|point| {
        let works = |subset: &u32| {
            let chosen = || (0..).zip(media).filter(|(index, _)| subset >> index & 1 == 1).map(|(_, medium)| medium);
            let has_log = |number| live.contains(&number) || chosen().any(|medium| medium.logs.contains(&number));
            databases.iter().all(|database| {
                let mut bases = chosen().flat_map(|medium| &medium.bases);
                bases.any(|(name, at)| name == database && *at <= point && (at + 1..=point).all(has_log))
            })
        };
        Some((point, (0..1 << media.len()).filter(works).map(u32::count_ones).min()? as usize))
    })
}

fn live_a_history(site: &Site, random: &mut fastrand::Rng) -> (Vec<Medium>, BTreeMap<u64, Contents>) {
    let (mut media, mut states) = (Vec::new(), BTreeMap::new());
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
        let (media, states) = live_a_history(&site, &mut random);
        let mut alive: Vec<&Medium> = media.iter().collect();
        for _ in 0..4 {
            let target = random.u64(1..=*states.keys().last().unwrap() + 2).min(*states.keys().last().unwrap());
            let (use_live, alone) = (random.u8(..4) > 0, random.u8(..4) == 0);
            let databases = &site.databases[..if alone { 1 } else { 2 }];
            let query = format!(
                "--to gen:{target} {} {}",
                if use_live { "" } else { "--no-live-logs" },
                if alone { "-d priv" } else { "" }
            );
            if alive.is_empty() {
                break;
            }
            let dead = alive.remove(random.usize(..alive.len()));
            let file = site.path(&format!("media/{}.bkf", dead.label));
            let expected = oracle(&alive, &if use_live { site.live_logs() } else { Vec::new() }, databases, target);

            // It dies unannounced, so that the restore has to find out by itself.
            if random.bool() {
                fs::remove_file(file).unwrap()
            } else {
                fs::write(file, [0; 9000]).unwrap()
            }
            let code = expected.map_or(1, |(point, _)| if point == target { 0 } else { 3 });
            let mut state = expected.map(|(point, _)| states[&point].clone()).unwrap_or_default();
            state.retain(|file, _| !alone || file == "priv.db");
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
