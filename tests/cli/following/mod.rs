//! Continuous protection: `lastset follow`, and the other commands beside it.

mod beside;
mod pools;
mod postgresql;
mod sqlite;

use serde_json::Value;

use crate::support::site::Site;

const TO_DISK: &str = "pool = 'disk', every = '5ms'";

fn has_warning(report: &Value, words: &str) -> bool {
    report["warnings"].as_array().unwrap().iter().any(|warning| warning.as_str().unwrap().contains(words))
}

fn has_problem(status: &Value, level: &str, words: &str) -> bool {
    let is_it = |problem: &Value| problem["level"] == level && problem["message"].as_str().unwrap().contains(words);
    status["problems"].as_array().unwrap().iter().any(is_it)
}

fn followed_files(site: &Site, folder: &str) -> Vec<String> {
    site.files(folder).into_iter().filter(|name| name.contains("-follow")).collect()
}

fn local_batches(site: &Site) -> Vec<String> {
    site.files("state/followed/mail").into_iter().filter(|name| name.ends_with(".log")).collect()
}

/// Commits to `priv` until the follower has closed `count` more generations.
fn close_generations(site: &Site, count: u64) {
    let application = site.application("priv");
    let newest = || local_batches(site).iter().map(|name| name[11..21].parse::<u64>().unwrap()).max().unwrap_or(0);
    let wanted = site.logged() + count;
    crate::support::site::wait_until(|| {
        application.execute("INSERT OR REPLACE INTO t VALUES (1, randomblob(50))", []).unwrap();
        newest() >= wanted
    });
}
