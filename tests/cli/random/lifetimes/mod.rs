//! Runs seeded histories of years of operation, with an operator's mishaps, and checks them against a naive model.
//!
//! If a promised point could be restored before a step, given all media back, it must still restore with the right
//! contents after that step. No OK, SAFE or PASSED may be false. `LASTSET_SEEDS=500..900` runs other histories.

mod deaths;
mod follow;
mod life;
mod model;
mod promises;
mod world;

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;

use chrono::TimeDelta;

use crate::support::site::{Site, program, seeds};
use life::{Life, Tally};
use world::{Pool, Rules, Source, World};

const NIGHTS: usize = 12;

fn random_rules(random: &mut fastrand::Rng, cadence: TimeDelta, has_grace: bool) -> Rules {
    let mut rules = Rules::default();
    for _ in 0..random.u8(1..3) {
        match random.u8(..4) {
            0 => rules.window = Some(cadence * random.i32(1..4) + cadence / 2),
            1 => rules.fulls = Some(random.usize(1..4)),
            _ => {
                let period = random.choice(["daily", "weekly", "monthly", "yearly"]).unwrap();
                let count = random.usize(1..4);
                rules.periods.push((period, count));
            }
        }
    }
    rules.periods.dedup_by_key(|(key, _)| *key);
    // The draw comes first, so that a build without `grace` uses up the same random numbers.
    if random.u8(..4) == 0 && has_grace {
        rules.grace = Some(cadence + cadence / 2);
    }
    rules
}

/// Returns the config lines for a random choice of pool options.
fn random_pool_options(random: &mut fastrand::Rng) -> String {
    let mut options = Vec::new();
    for option in ["parity = '10%'", "append = true\nvolume_size = '128K'", "verify = true", "offsite = true"] {
        if random.u8(..4) == 0 {
            options.push(option);
        }
    }
    if options.is_empty() && random.bool() {
        options.push("volume_size = '32K'");
    }
    options.join("\n")
}

/// Sets up a machine with the random config of this seed.
fn begin(seed: u64, is_recent_build: bool) -> Life {
    let mut random = fastrand::Rng::with_seed(seed);
    let cadence = TimeDelta::days(random.choice([1, 1, 3, 7, 30, 120, 200]).unwrap());
    let mut pools = Vec::new();
    for name in &["disk", "usb"][..random.usize(1..3)] {
        let options = random_pool_options(&mut random);
        let rules = if random.u8(..4) == 0 { Some(random_rules(&mut random, cadence, is_recent_build)) } else { None };
        pools.push(Pool { name, is_renamed: false, options, rules });
    }
    let sources: [&[Source]; 3] = [&[Source::Database], &[Source::Tree], &[Source::Database, Source::Tree]];
    // The site is in memory, where a sync costs nothing.
    let site = Site::within("/dev/shm");
    let mut world = World {
        site,
        sources: sources[random.choice([0, 0, 0, 1, 1, 1, 2]).unwrap()].to_vec(),
        log_copies: random.usize(1..3),
        fold_after: None,
        rules: Some(random_rules(&mut random, cadence, is_recent_build)),
        pools,
        time: chrono::DateTime::from_timestamp(1_800_000_000, 0).unwrap() + TimeDelta::days(random.i64(0..365)),
        clock_error: TimeDelta::zero(),
    };
    if is_recent_build && seed.is_multiple_of(9) && world.sources.contains(&Source::Database) {
        world.fold_after = random.choice([1, 24, 60].map(TimeDelta::hours));
    }
    for folder in ["data", "home"] {
        fs::create_dir(world.site.path(folder)).unwrap();
    }
    fs::write(world.site.path("home/keep"), "never changed").unwrap();
    world.write_config();
    assert_eq!(world.run("init").0, Some(0));
    Life {
        world,
        model: Default::default(),
        random,
        cadence,
        is_recent_build,
        diary: Vec::new(),
        tally: Tally::new(),
        memory: Default::default(),
    }
}

/// Runs the history of every second seed, from `first` on.
fn run_histories(first: usize) {
    let help = Command::new(program()).args(["--help"]).output().unwrap().stdout;
    let is_recent_build = String::from_utf8(help).unwrap().contains("follow");
    let mut tally = Tally::new();
    let mut failed = Vec::new();
    let seeds = seeds(0..200);
    for seed in seeds.clone().skip(first).step_by(2) {
        let mut life = begin(seed, is_recent_build);
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            for _ in 0..NIGHTS {
                life.night();
            }
        }));
        if outcome.is_err() {
            let config = fs::read_to_string(life.world.site.path("lastset.toml")).unwrap();
            eprintln!("seed {seed} has failed, with\n{config}{}\n", life.diary.join("\n"));
            failed.push(seed);
            if std::env::var_os("LASTSET_KEEP").is_some() {
                // Dropping it would delete the folder of the site.
                std::mem::forget(life);
                continue;
            }
        }
        life.tally.insert("promised points restored again", life.model.rechecked);
        for (what, count) in &life.tally {
            *tally.entry(what).or_default() += count;
        }
    }
    eprintln!("{tally:?}");
    assert_eq!(failed, [0; 0]);
    // With this many seeds, every kind of event that is counted must have happened.
    if seeds.count() >= 200 {
        assert_eq!(tally.len(), 18);
        assert!(tally.values().all(|count| *count > 0));
    }
}

#[test]
#[ignore = "slow"]
fn even_histories() {
    run_histories(0);
}

#[test]
#[ignore = "slow"]
fn odd_histories() {
    run_histories(1);
}
