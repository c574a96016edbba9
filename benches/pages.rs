//! How fast one core verifies pages that are in memory.
#![allow(clippy::print_stdout, reason = "the figures are its output")]

#[path = "../src/engine/ese"]
#[allow(dead_code, unused_imports, reason = "only the checksums are measured")]
mod ese {
    pub mod sums;

    mod fields {
        pub fn u32_at(bytes: &[u8], at: usize) -> u32 {
            u32::from_le_bytes([0, 1, 2, 3].map(|byte| bytes[at + byte]))
        }
    }
}
#[path = "../src/engine/postgres/cluster/page.rs"]
#[allow(dead_code, reason = "only the checksums are measured")]
mod page;

use std::hint::black_box;
use std::time::Instant;

fn main() {
    let mut bytes = vec![0; 512 << 20];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    let measure = |name: &str, check: &dyn Fn(&[u8; page::SIZE], u32) -> bool| {
        let started = Instant::now();
        black_box((0..).zip(bytes.as_chunks().0).filter(|(number, page)| check(page, *number)).count());
        println!("{name} pages: {:.1} GB/s", bytes.len() as f64 / 1e9 / started.elapsed().as_secs_f64());
    };
    measure("PostgreSQL", &|page, number| page::is_sound(page, number, true));
    measure("ESE", &|page, number| black_box(ese::sums::correcting_sum(page, number, true)) == 0);
    measure("SQLite", &|pages, _| pages.chunks(4096).any(|page| black_box(blake3::hash(page)) == [0; 32]));
}
