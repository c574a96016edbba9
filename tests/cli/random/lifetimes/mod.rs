//! Seeded histories of years of operation, with an operator's mishaps, against a naive model.
//!
//! After every step, each promised point that could be restored before it, given all media back, still restores with the
//! right contents. And no OK, SAFE or PASSED is false. `LASTSET_SEEDS=500..900` runs other histories.

mod deaths;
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

fn rules(random: &mut fastrand::Rng, cadence: TimeDelta, has_grace: bool) -> Rules {
    let mut rules = Rules::default();
    for _ in 0..random.u8(1..3) {
        match random.u8(..4) {
            0 => rules.window = Some(cadence * random.i32(1..4) + cadence / 2),
            1 => rules.fulls = Some(random.usize(1..4)),
            _ => rules
                .periods
                .push((random.choice(["daily", "weekly", "monthly", "yearly"]).unwrap(), random.usize(1..4))),
        }
    }
    rules.periods.dedup_by_key(|(key, _)| *key);
    rules.grace = (random.u8(..4) == 0 && has_grace).then_some(cadence + cadence / 2);
    rules
}

fn begin(seed: u64, is_recent: bool) -> Life {
    let mut random = fastrand::Rng::with_seed(seed);
    let cadence = TimeDelta::days(random.choice([1, 1, 3, 7, 30, 120, 200]).unwrap());
    let mut pools = Vec::new();
    for name in &["disk", "usb"][..random.usize(1..3)] {
        let options = ["parity = '10%'", "append = true\nvolume_size = '128K'", "verify = true", "offsite = true"];
        let options: Vec<&str> = options.into_iter().filter(|_| random.u8(..4) == 0).collect();
        let options =
            if options.is_empty() && random.bool() { "volume_size = '32K'".to_owned() } else { options.join("\n") };
        let rules = (random.u8(..4) == 0).then(|| rules(&mut random, cadence, is_recent));
        pools.push(Pool { name, is_renamed: false, options, rules });
    }
    let sources: [&[Source]; 3] = [&[Source::Database], &[Source::Tree], &[Source::Database, Source::Tree]];
    // In memory, where a sync costs nothing.
    let site = Site::within("/dev/shm");
    let world = World {
        site,
        sources: sources[random.choice([0, 0, 0, 1, 1, 1, 2]).unwrap()].to_vec(),
        log_copies: random.usize(1..3),
        rules: Some(rules(&mut random, cadence, is_recent)),
        pools,
        time: chrono::DateTime::from_timestamp(1_800_000_000, 0).unwrap() + TimeDelta::days(random.i64(0..365)),
        clock_error: TimeDelta::zero(),
    };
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
        is_recent,
        diary: Vec::new(),
        tally: Tally::new(),
        memory: Default::default(),
    }
}

/// Lives through every second seed, from `first` on.
fn live(first: usize) {
    let help = Command::new(program()).args(["expire", "--help"]).output().unwrap().stdout;
    let is_recent = String::from_utf8(help).unwrap().contains("--undo");
    let mut tally = Tally::new();
    let mut failed = Vec::new();
    let seeds = seeds(0..200);
    for seed in seeds.clone().skip(first).step_by(2) {
        let mut life = begin(seed, is_recent);
        if catch_unwind(AssertUnwindSafe(|| (0..NIGHTS).for_each(|_| life.night()))).is_err() {
            let config = fs::read_to_string(life.world.site.path("lastset.toml")).unwrap();
            eprintln!("seed {seed} has failed, with\n{config}{}\n", life.diary.join("\n"));
            failed.push(seed);
            if std::env::var_os("LASTSET_KEEP").is_some() {
                std::mem::forget(life);
                continue;
            }
        }
        life.tally.insert("promised points restored again", life.model.rechecked);
        life.tally.iter().for_each(|(what, count)| *tally.entry(what).or_default() += count);
    }
    eprintln!("{tally:?}");
    assert_eq!(failed, [0; 0]);
    assert!(seeds.count() < 200 || tally.len() == 17 && tally.values().all(|count| *count > 0));
}

#[test]
#[ignore = "needs faketime, and is slow"]
fn even_histories() {
    live(0);
}

#[test]
#[ignore = "needs faketime, and is slow"]
fn odd_histories() {
    live(1);
}
