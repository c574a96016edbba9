//! Simulates one machine with its sources, disks and clock. Trial restores run on a copy, so as not to disturb it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::Value;

use crate::failures::crashes::LIBRARY;
use crate::support::site::{Site, program, rows};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Database,
    Tree,
}

/// What a source holds, in a form that can be compared.
pub type Content = String;

#[derive(Clone, Debug, Default)]
pub struct Rules {
    pub window: Option<TimeDelta>,
    pub fulls: Option<usize>,
    /// The config key of each period, such as `daily`, and how many of them are kept.
    pub periods: Vec<(&'static str, usize)>,
    pub grace: Option<TimeDelta>,
}

#[derive(Debug)]
pub struct Pool {
    /// The pool's first name, which is also its folder. A second disk that takes turns with that one is in the folder
    /// `NAME.other`, and an unplugged disk is in `NAME.away`.
    pub name: &'static str,
    pub is_renamed: bool,
    pub options: String,
    pub rules: Option<Rules>,
}

pub struct World {
    pub site: Site,
    pub sources: Vec<Source>,
    pub log_copies: usize,
    /// The `fold_after` of the database, if it is followed. That is to the first pool.
    pub fold_after: Option<TimeDelta>,
    pub rules: Option<Rules>,
    pub pools: Vec<Pool>,
    /// The real time.
    pub time: DateTime<Utc>,
    /// How far the machine's clock is from the real time.
    pub clock_error: TimeDelta,
}

/// Which media a trial restore gets.
#[derive(Clone, Copy, PartialEq)]
pub enum Media<'a> {
    /// All media, including those on disks that are unplugged or swapped out.
    AllBack,
    /// The media that are plugged in, and those that are marked as off site, which the operator can fetch.
    AtHand,
    AtHandExcept(&'a str),
    OnlyPool(&'a str),
}

/// A file's length and modification time, which show whether it has changed.
pub type Stamp = (u64, std::time::SystemTime);

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Self::Database => "mail",
            Self::Tree => "home",
        }
    }
}

impl Rules {
    fn config_line(&self) -> String {
        let mut keys: Vec<String> = self.periods.iter().map(|(key, count)| format!("{key} = {count}")).collect();
        if let Some(window) = self.window {
            keys.push(format!("window = '{} hours'", window.num_hours()));
        }
        if let Some(grace) = self.grace {
            keys.push(format!("grace = '{} hours'", grace.num_hours()));
        }
        if let Some(count) = self.fulls {
            keys.push(format!("fulls = {count}"));
        }
        format!("retention = {{ {} }}", keys.join(", "))
    }
}

impl Pool {
    /// The name that the pool has in the config just now.
    pub fn config_name(&self) -> String {
        if self.is_renamed { format!("{}2", self.name) } else { self.name.to_owned() }
    }

    fn disks(&self) -> [String; 3] {
        ["", ".away", ".other"].map(|suffix| format!("{}{suffix}", self.name))
    }
}

impl World {
    fn source_sections(&self) -> String {
        let rules = self.rules.as_ref().map(Rules::config_line).unwrap_or_default();
        let continuous = self.fold_after.map_or(String::new(), |age| {
            let pool = self.pools[0].config_name();
            format!("continuous = {{ pool = '{pool}', fold_after = '{} hours' }}\n", age.num_hours())
        });
        let section = |source: &Source| match source {
            Source::Database => format!(
                "[sources.mail]\nengine = 'sqlite'\ndatabases = ['data/priv.db']\nlog_copies = {}\n{continuous}{rules}\n",
                self.log_copies
            ),
            Source::Tree => format!("[sources.home]\nengine = 'files'\npaths = ['home']\n{rules}\n"),
        };
        self.sources.iter().map(section).collect()
    }

    pub fn write_config(&self) {
        let mut text = self.source_sections();
        for pool in &self.pools {
            let rules = pool.rules.as_ref().map(Rules::config_line).unwrap_or_default();
            text += &format!(
                "[pools.{}]\nkind = 'disk'\npath = '{}'\n{}\n{rules}\n",
                pool.config_name(),
                pool.name,
                pool.options
            );
        }
        fs::write(self.site.path("lastset.toml"), text).unwrap();
    }

    pub fn clock(&self) -> DateTime<Utc> {
        self.time + self.clock_error
    }

    /// Returns a lastset command that sees the machine's clock, by way of `faults.c`.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(program());
        command.args(arguments.split(' ')).arg("--json").current_dir(self.site.path(""));
        command.env_clear().env("TZ", "UTC").env("TMPDIR", self.site.path("")).env("LD_PRELOAD", &*LIBRARY);
        command.env("FAULT_CLOCK", (self.clock() - Utc::now()).num_seconds().to_string());
        command.env("FAULT_MARK", self.site.path("struck"));
        command
    }

    /// Runs a command, and returns its exit code and its report. A killed command has no exit code.
    pub fn finish(mut command: Command) -> (Option<i32>, Value) {
        let output = command.output().unwrap();
        assert_ne!(output.status.code(), Some(101), "{output:?}");
        (output.status.code(), serde_json::from_slice(&output.stdout).unwrap_or_default())
    }

    pub fn run(&self, arguments: &str) -> (Option<i32>, Value) {
        Self::finish(self.command(arguments))
    }

    /// Makes a random change to a source, and returns what it then holds.
    pub fn change(&self, source: Source, random: &mut fastrand::Rng) -> Content {
        let text = format!("{:x}", random.u128(..)).repeat(random.usize(1..40));
        match source {
            Source::Database => {
                let sql = "INSERT OR REPLACE INTO t VALUES (?, ?)";
                self.site.open("priv").execute(sql, (random.u8(..12), text)).unwrap();
                rows(&self.site.path("data/priv.db")).concat()
            }
            Source::Tree => {
                let _ = fs::remove_file(self.site.path(&format!("home/{}", random.u8(..8))));
                fs::write(self.site.path(&format!("home/{}", random.u8(..5))), &text).unwrap();
                self.change_shared_contents(&text);
                content_of(&self.site.path("home"))
            }
        }
    }

    /// Makes changes whose contents earlier sets have already: renames, copies, and edits of a file that is cut into
    /// chunks. The choices follow from `text`.
    fn change_shared_contents(&self, text: &str) {
        let mut random = fastrand::Rng::with_seed(u64::from_str_radix(&text[..12], 16).unwrap());
        let mut any_of = |names: &[&str]| self.site.path("home").join(random.choice(names).unwrap());
        let from = any_of(&["0", "1", "2", "5", "6", "large"]);
        let to = any_of(&["3", "5", "6", "7", "large"]);
        // A file that is not there is neither renamed nor copied.
        let _ = match random.u8(..4) {
            0 => fs::rename(from, to),
            1 if from != to => fs::copy(from, to).map(drop),
            _ => Ok(()),
        };
        let path = self.site.path("home/large");
        let large = fs::read(&path).ok().filter(|bytes| bytes.len() > 1 << 20);
        // It slows every restore, so only some histories get one.
        if random.u8(..if large.is_some() { 2 } else { 30 }) == 0 {
            // Zeros are cut at the largest size, and take no room on the media.
            let mut bytes = large.unwrap_or_else(|| vec![0; 2_500_000]);
            let offset = random.usize(..bytes.len() - text.len());
            bytes[offset..offset + text.len()].copy_from_slice(text.as_bytes());
            fs::write(path, bytes).unwrap();
        }
    }

    /// Every medium on any disk, by label, with the pool that it belongs to.
    pub fn media(&self) -> BTreeMap<String, (&'static str, PathBuf)> {
        let mut media = BTreeMap::new();
        for pool in &self.pools {
            for disk in pool.disks() {
                for file in self.site.files(&disk) {
                    if let Some(label) = file.strip_suffix(".bkf") {
                        media.entry(label.to_owned()).or_insert((pool.name, self.site.path(&disk).join(&file)));
                    }
                }
            }
        }
        media
    }

    /// The labels of the media that are marked as off site.
    pub fn offsite(&self) -> Vec<String> {
        let listed = self.run("media list").1;
        let marked = listed.as_array().unwrap().iter().filter(|medium| medium["custody"] == "offsite");
        marked.map(|medium| medium["label"].as_str().unwrap().to_owned()).collect()
    }

    /// Returns the stamp of each medium, by its label, and of each live log, as `log NUMBER`.
    pub fn stamps(&self) -> BTreeMap<String, Stamp> {
        let logs = self.site.live_logs().into_iter().map(|number| (format!("log {number}"), self.site.log(number)));
        let folder = self.site.path("state/followed/mail");
        let followed = self.site.files("state/followed/mail").into_iter().filter_map(|name| {
            let last: u64 = name.strip_suffix(".log")?.split_once('-')?.1.parse().ok()?;
            Some((format!("log {last}"), folder.join(name)))
        });
        let files = self.media().into_iter().map(|(label, (_, path))| (label, path)).chain(logs).chain(followed);
        let stamp = |path: PathBuf| path.metadata().map(|file| (file.len(), file.modified().unwrap())).unwrap();
        files.map(|(name, path)| (name, stamp(path))).collect()
    }

    /// Lays out a copy of the state folder with links to these media, for [`World::try_restore`].
    pub fn prepare_trial(&self, media: Media) {
        let trial = self.site.path("trial");
        let _ = fs::remove_dir_all(&trial);
        copy_folder(&self.site.path("state"), &trial.join("state"));
        let mut config = self.source_sections();
        for pool in &self.pools {
            fs::create_dir(trial.join(pool.name)).unwrap();
            let names = if media == Media::AllBack {
                vec![pool.name.to_owned(), format!("{}2", pool.name)]
            } else {
                vec![pool.config_name()]
            };
            for name in names {
                config += &format!("[pools.{name}]\nkind = 'disk'\npath = '{}'\n{}\n", pool.name, pool.options);
            }
        }
        fs::write(trial.join("lastset.toml"), config).unwrap();
        let offsite = if matches!(media, Media::AtHand | Media::AtHandExcept(_)) { self.offsite() } else { Vec::new() };
        for (label, (pool, path)) in self.media() {
            let is_at_hand = path.parent() == Some(&self.site.path(pool)) || offsite.contains(&label);
            let is_given = match media {
                Media::AllBack => true,
                Media::AtHand => is_at_hand,
                Media::AtHandExcept(dead) => is_at_hand && label != dead,
                Media::OnlyPool(only) => pool == only,
            };
            if is_given {
                fs::hard_link(&path, trial.join(pool).join(path.file_name().unwrap())).unwrap();
            }
        }
    }

    /// Restores from the prepared trial. Returns the report, and the content if the exit code was 0.
    pub fn try_restore(&self, source: Source, flags: &str) -> (Value, Option<Content>) {
        let out = self.site.path("trial/out");
        let _ = fs::remove_dir_all(&out);
        let _ = fs::remove_dir_all(self.site.path("trial/state/staging"));
        let (code, report) = self.run(&format!("restore {} --config trial --into trial/out{flags}", source.name()));
        if code != Some(0) {
            return (report, None);
        }
        let content = match source {
            Source::Database => rows(&out.join("priv.db")).concat(),
            Source::Tree => content_of(&out.join(self.site.path("home").strip_prefix("/").unwrap())),
        };
        (report, Some(content))
    }
}

fn content_of(folder: &Path) -> Content {
    let mut files: Vec<PathBuf> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    let describe = |path: &PathBuf| {
        format!("{:?} {:.8} ", path.file_name().unwrap(), blake3::hash(&fs::read(path).unwrap()).to_hex().as_str())
    };
    files.iter().map(describe).collect()
}

pub fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            copy_folder(&entry.path(), &to.join(entry.file_name()));
        } else if entry.file_type().unwrap().is_file() {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}
