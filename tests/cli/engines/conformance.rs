//! The conformance suite. It runs the same commands on every engine, and expects the same results.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::commands::verify_heal_copy::SECOND_POOL;
use crate::support::cluster::Cluster;
use crate::support::site::{Site, edit, rows};
use crate::support::storage_group::{Group, replayed};
use crate::support::tree::{Home, noise, picture};

/// A source of one engine, which a test can change and compare with a restored copy.
pub trait Subject {
    fn site(&self) -> &Site;
    fn source(&self) -> &'static str;
    /// Changes the source, and returns what it then holds.
    fn change(&mut self) -> String;
    /// Returns what the restored copy in the folder `out` holds.
    fn copy(&self) -> String;

    /// The exit code of a restore that has reached its target.
    fn done(&self) -> i32 {
        0
    }

    /// Restores into `out` from the media alone, and returns what the copy holds. `is_short` says that the restore is
    /// expected to fall short of its target.
    #[track_caller]
    fn restored(&self, is_short: bool, arguments: &str) -> String {
        let _ = fs::remove_dir_all(self.site().path("out"));
        let command = format!("restore {} --into out --no-live-logs {arguments}", self.source());
        let code = if is_short { 3 } else { self.done() };
        assert_eq!(self.site().exits(code, &command)["data_loss"], is_short);
        self.copy()
    }
}

impl Subject for Site {
    fn site(&self) -> &Site {
        self
    }

    fn source(&self) -> &'static str {
        "mail"
    }

    fn change(&mut self) -> String {
        self.write().values().flatten().cloned().collect()
    }

    fn copy(&self) -> String {
        ["priv", "pub"].iter().flat_map(|name| rows(&self.path(&format!("out/{name}.db")))).collect()
    }
}

impl Subject for Cluster {
    fn site(&self) -> &Site {
        &self.site
    }

    fn source(&self) -> &'static str {
        "shop"
    }

    fn change(&mut self) -> String {
        self.sql("INSERT INTO t (v) VALUES (md5(random()::text))");
        self.values("pg")
    }

    fn copy(&self) -> String {
        self.start("out");
        let values = self.values("out");
        self.stop("out", "immediate");
        values
    }
}

impl Subject for (Site, Group) {
    fn site(&self) -> &Site {
        &self.0
    }

    fn source(&self) -> &'static str {
        "sg1"
    }

    fn change(&mut self) -> String {
        let (site, group) = self;
        group.step(site).to_string()
    }

    fn copy(&self) -> String {
        let out = self.site().path("out");
        replayed(&out, &out).to_string()
    }

    /// The restore leaves the replay of the logs to the real engine, so it does not exit with 0.
    fn done(&self) -> i32 {
        3
    }
}

impl Subject for Home {
    fn site(&self) -> &Site {
        &self.site
    }

    fn source(&self) -> &'static str {
        "home"
    }

    fn change(&mut self) -> String {
        let number = self.site.files("home").len();
        self.put(&format!("file-{number}"), noise(number as u64, 9000));
        format!("{:?}", self.picture())
    }

    fn copy(&self) -> String {
        format!("{:?}", picture(&self.out("")))
    }
}

pub fn storage_group() -> (Site, Group) {
    let site = Site::empty();
    let group = Group::create(&site, "live_log_dir = 'mdb'");
    (site, group)
}

fn conform(mut subject: impl Subject) {
    let name = subject.source();
    subject.change();
    subject.site().fails(&format!("backup {name} --type incremental"), "refused");
    assert_eq!(subject.site().exits(1, &format!("plan {name}"))["status"], "impossible");

    // Sets count from 1, so the first state is a placeholder.
    let mut states = vec![String::new()];
    let kinds = ["full", "incremental", "differential", "copy", "incremental", "full", "incremental"];
    for (set, kind) in (1..).zip(kinds) {
        states.push(subject.change());
        let report = subject.site().ok(&format!("backup {name} --type {kind}"));
        assert_eq!(report["set"], set);
        assert_eq!(report["type"], kind);
        assert_eq!(report["state"], "complete");
        assert!(report["bytes_stored"].as_u64().unwrap() > 0);
        assert!(report["media"][0].is_string());
        assert!(matches!(kind, "full" | "incremental") || report["truncated"].is_null());
    }
    let site = subject.site();
    let label = |set: usize| site.label(set);
    for set in [1, 3, 5, 7] {
        assert_eq!(subject.restored(false, &format!("--to set:{set}")), states[set], "set {set}");
    }
    site.fails(&format!("restore {name} --into out --no-live-logs"), "exists");

    // A copy is as good a base as a full, and a dead medium at the very end is a gap.
    assert_eq!(
        subject.restored(false, &format!("--to set:5 --without {} --without {}", label(1), label(2))),
        states[5]
    );
    site.ok(&format!("media mark {} bad", label(7)));
    let plan = site.exits(3, &format!("plan {name} --no-live-logs"));
    assert_eq!(plan["status"], "partial");
    assert_eq!(plan["gaps"][0]["media"], json!([label(7)]));
    assert_eq!(site.fails(&format!("restore {name} --into never --no-live-logs"), "nothing has been changed"), -611);
    assert!(!site.path("never").exists());
    assert_eq!(subject.restored(true, "--accept-data-loss"), states[6]);
    site.ok(&format!("media mark {} good", label(7)));

    // A catalog that is rebuilt from the media gives the same plans.
    let plans = || [3, 5, 7].map(|set| site.ok(&format!("plan {name} --no-live-logs --to set:{set}"))["steps"].clone());
    let before: [Value; 3] = plans();
    fs::remove_dir_all(site.path("state")).unwrap();
    site.ok("media scan");
    assert_eq!(plans(), before);

    // The sets can also be restored one at a time.
    fs::remove_dir_all(site.path("out")).unwrap();
    site.ok(&format!("restore {name} --set 6 --into out --no-live-logs"));
    site.exits(subject.done(), &format!("restore {name} --set 7 --last-backup-set"));
    assert_eq!(subject.copy(), states[7]);

    // If the restore finds unknown damage, it records the damage and switches to other sets by itself.
    ruin(&site.medium(4));
    assert_eq!(subject.restored(false, &format!("--to set:5 --without {}", label(3))), states[5]);
    assert!(site.event_numbers().contains(&902));
    assert!(site.event_numbers().contains(&1030));
}

/// Overwrites a medium with zeros, except for its label and its end.
pub fn ruin(medium: &Path) {
    edit(medium, |bytes| {
        let end = bytes.len() - 3072;
        bytes[4096..end].fill(0);
    });
}

#[test]
fn sqlite() {
    conform(Site::new("", ""));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgresql() {
    conform(Cluster::new(""));
}

#[test]
fn ese() {
    conform(storage_group());
}

#[test]
fn files() {
    conform(Home::new("", ""));
}

/// Each backup goes to one pool and then to the other, with changes in between.
fn each_pool_restores_alone(mut subject: impl Subject) {
    let name = subject.source();
    let config = fs::read_to_string(subject.site().path("lastset.toml")).unwrap();
    fs::write(subject.site().path("lastset.toml"), format!("{config}\n{SECOND_POOL}\n")).unwrap();
    subject.site().ok("init");
    let turns = [
        "disk full",
        "usb full",
        "disk incremental",
        "usb incremental",
        "disk full",
        "disk incremental",
        "usb incremental",
        "disk differential",
    ];
    for (turn, words) in turns.iter().enumerate() {
        let (pool, kind) = words.split_once(' ').unwrap();
        let state = subject.change();
        let report = subject.site().ok(&format!("backup {name} --pool {pool} --type {kind}"));
        assert!(!report["warnings"].to_string().contains("alone"), "{words}: {report:#}");
        if turn == 3 || turn >= 6 {
            assert_eq!(subject.restored(false, &format!("--pool {pool} --to set:{}", report["set"])), state, "{words}");
        }
    }
}

#[test]
fn each_pool_restores_sqlite_alone() {
    each_pool_restores_alone(Site::new("", ""));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_pool_restores_postgresql_alone() {
    each_pool_restores_alone(Cluster::new(""));
}

#[test]
fn each_pool_restores_ese_alone() {
    each_pool_restores_alone(storage_group());
}

#[test]
fn each_pool_restores_a_tree_alone() {
    each_pool_restores_alone(Home::new("", ""));
}
