//! How fast one core verifies pages that are in memory.
#![allow(clippy::print_stdout, reason = "the figures are its output")]

#[path = "../src/engine/postgres/page.rs"]
mod page;

use std::hint::black_box;
use std::time::Instant;

fn main() {
    let mut bytes = vec![0; 512 << 20];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    let started = Instant::now();
    black_box((0..).zip(bytes.as_chunks().0).filter(|(block, own)| page::is_sound(own, *block, true)).count());
    println!("PostgreSQL pages: {:.1} GB/s", bytes.len() as f64 / 1e9 / started.elapsed().as_secs_f64());
}
