//! Volume snapshots: freeze, create, thaw, and after the backup release.
//!
//! What is owed is written down before the freeze, since nothing can be written during one, and so that the next run
//! can make up for a crash. The thaw cannot wait for that, and has a [`watchdog`].

mod btrfs;
mod watchdog;

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::config::{Config, Method, SnapshotSettings, Source};
use crate::error::{Error, IoContext, Kind, Result};
use crate::hook::Hook;
use crate::model::{Monitor, Silent, words};
use crate::sys::durable;
use watchdog::Watchdog;

/// What the name of a snapshot begins with, unless the config gives one.
pub const NAME_PREFIX: &str = ".lastset-snapshot-";
/// For commands that run while nothing is frozen.
const PATIENCE: Duration = Duration::from_secs(600);
/// For those that have failed before, since every lastset command tries them again.
const SHORT_PATIENCE: Duration = Duration::from_secs(10);

/// Where the files of a source are to be read. By default that is where they are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct View(Option<(PathBuf, PathBuf)>);

impl View {
    pub fn is_snapshot(&self) -> bool {
        self.0.is_some()
    }

    /// Whether the snapshot can be seen not to be in its place. A mount point stays, and is empty.
    fn is_gone(&self) -> bool {
        self.0.as_ref().is_some_and(|(_, path)| durable::list(path).is_ok_and(|entries| entries.is_empty()))
    }

    pub fn of(&self, path: &Path) -> PathBuf {
        let real = durable::resolve(path);
        self.0
            .as_ref()
            .and_then(|(volume, snapshot)| Some(snapshot.join(real.strip_prefix(volume).ok()?)))
            .map_or(real.clone(), |path| path.components().collect())
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Owed {
    thaw: Option<String>,
    /// None for btrfs.
    release: Option<String>,
    view: View,
    /// Whether the snapshot is known to have been made, and not to have been released.
    is_there: bool,
    /// Whether a later run has tried to make up for it, and has failed.
    is_overdue: bool,
}

/// What could not be made up for so far.
pub struct Overdue {
    pub may_be_frozen: bool,
    pub is_there: bool,
}

/// Dropping it releases it.
pub struct Snapshot<'a> {
    config: &'a Config,
    source: &'a str,
    owed: Owed,
    is_released: bool,
}

fn journal(config: &Config, source: &str) -> PathBuf {
    config.state.join("snapshots").join(format!("{source}.json"))
}

/// The file by which the watchdog says that it has thawed.
fn thawed_mark(config: &Config, source: &str) -> PathBuf {
    journal(config, source).with_extension("thawed")
}

pub fn is_left_over(config: &Config, source: &str) -> bool {
    journal(config, source).exists()
}

fn read_journal(config: &Config, source: &str) -> Result<Option<Owed>> {
    let path = journal(config, source);
    if !path.exists() {
        return Ok(None);
    }
    Ok(Some(serde_json::from_slice(&std::fs::read(&path).or_cannot("read", &path)?).unwrap_or_default()))
}

pub fn overdue(config: &Config, source: &str) -> Result<Option<Overdue>> {
    let owed = read_journal(config, source)?.filter(|owed| owed.is_overdue);
    Ok(owed.map(|owed| Overdue { may_be_frozen: owed.thaw.is_some(), is_there: owed.is_there }))
}

/// For when all is made up for, be it by hand. The caller holds the source's lock.
pub fn forget(config: &Config, source: &str) -> Result<()> {
    durable::remove(&journal(config, source))?;
    durable::remove(&thawed_mark(config, source))
}

/// Thaws and releases for a run that did not. The caller holds the source's lock. Returns what is new to tell.
///
/// What fails stays owed, except the release of a snapshot that may never have been made, which may well fail for good.
pub fn tidy(config: &Config, source: &str) -> Result<Option<String>> {
    let Some(mut owed) = read_journal(config, source)? else { return Ok(None) };
    if thawed_mark(config, source).exists() {
        owed.thaw = None;
    }
    let was_overdue = owed.is_overdue;
    let mut left = Snapshot { config, source, owed, is_released: true };
    let thawed = left.thaw();
    let deleted = if was_overdue && !left.owed.is_there { Ok(()) } else { left.delete() };
    left.owed.thaw.take_if(|_| thawed.is_ok());
    left.owed.is_there &= deleted.is_err() && !left.owed.view.is_gone();
    left.owed.is_overdue = left.owed.thaw.is_some() || left.owed.is_there;
    if left.owed.is_overdue {
        left.write_journal()?;
    } else {
        forget(config, source)?;
    }
    let failures: Vec<String> =
        [thawed, deleted].into_iter().filter_map(|outcome| Some(outcome.err()?.message)).collect();
    Ok(match &failures[..] {
        [] => {
            Some(format!("an earlier backup of `{source}` left its snapshot behind, which is now thawed and released"))
        }
        _ if was_overdue => None,
        _ => Some(format!(
            "the snapshot of an earlier backup of `{source}` may still be frozen or there: {}",
            failures.join("; ")
        )),
    })
}

fn view_for(source: &Source, settings: &SnapshotSettings) -> Result<View> {
    let paths = source.paths();
    let volume = match (&settings.method, settings.volume.as_ref().or(paths.first())) {
        (Method::Btrfs, Some(path)) => btrfs::subvolume_of(path)?,
        _ => match &settings.volume {
            Some(volume) => durable::resolve(volume),
            None => return Ok(View::default()),
        },
    };
    if let Some(outside) = paths.iter().find(|path| !durable::resolve(path).starts_with(&volume)) {
        return Err(Error::usage(format!(
            "{} is not in {}, which the snapshot is of",
            outside.display(),
            volume.display()
        ))
        .hint("Correct `volume`, or give each volume a source of its own."));
    }
    let snapshot = settings.path.clone().unwrap_or_else(|| volume.join(format!("{NAME_PREFIX}{}", source.name)));
    // Whatever has that name would be deleted as ours.
    if settings.method == Method::Btrfs && snapshot.symlink_metadata().is_ok() {
        return Err(Error::failed(format!("{} is in the way of the snapshot", snapshot.display()))
            .hint("If it is an old snapshot, remove it with `btrfs subvolume delete`. Otherwise change `path`."));
    }
    Ok(View(Some((volume, snapshot))))
}

impl<'a> Snapshot<'a> {
    /// None if the source has no snapshots. The caller holds its lock.
    pub fn take(config: &'a Config, source: &'a Source, monitor: &dyn Monitor) -> Result<Option<Self>> {
        let Some(settings) = &source.snapshot else { return Ok(None) };
        // A `create` that does not mind would have the backup read the old one.
        if overdue(config, &source.name)?.is_some_and(|overdue| overdue.is_there) {
            let name = &source.name;
            return Err(Error::failed(format!("the snapshot of an earlier backup of `{name}` cannot be released"))
                .hint(format!("Remove it by hand, and then: lastset acknowledge {name}")));
        }
        let release =
            if let Method::Commands { release, .. } = &settings.method { Some(release.clone()) } else { None };
        let owed = Owed { thaw: settings.thaw.clone(), release, view: view_for(source, settings)?, ..Owed::default() };
        let mut snapshot = Self { config, source: &source.name, owed, is_released: true };
        snapshot.write_journal()?;
        snapshot.is_released = false;
        monitor.task("Taking a snapshot", None);
        snapshot.create(settings, monitor)?;
        snapshot.write_journal().map(|()| Some(snapshot))
    }

    pub fn view(&self) -> &View {
        &self.owed.view
    }

    fn create(&mut self, settings: &SnapshotSettings, monitor: &dyn Monitor) -> Result<()> {
        let limit = settings.freeze.as_ref().map_or(PATIENCE, |_| settings.freeze_limit.to_std().unwrap_or_default());
        let places = self.owed.view.0.clone();
        let started = Instant::now();
        let watchdog = self.start_watchdog(limit)?;
        let left = || limit.saturating_sub(started.elapsed());
        let too_slow = || {
            let limit = words::duration(chrono::TimeDelta::from_std(limit).unwrap_or_default());
            Error::failed(format!("the snapshot of `{}` was not ready within {limit}", self.source))
                .hint("Try its commands by hand, or raise freeze_limit.")
        };
        let run = |name: &str, command: &str| self.run_watched(name, command, left(), watchdog.as_ref(), monitor);
        let (made, thawed) = std::thread::scope(|scope| {
            let frozen = settings.freeze.iter().try_for_each(|freeze| run("freeze", freeze));
            let made = frozen.and_then(|()| match (&settings.method, places) {
                (Method::Commands { create, .. }, _) => run("create", create),
                // The kernel's call cannot be broken off, so the thaw must not have to wait for it.
                (Method::Btrfs, places) => {
                    let (done, outcome) = mpsc::channel();
                    scope.spawn(move || {
                        done.send(places.map_or(Ok(()), |(volume, path)| btrfs::create(&volume, &path)))
                    });
                    outcome.recv_timeout(left()).unwrap_or_else(|_| Err(too_slow()))
                }
            });
            let made = match made {
                Err(error) if error.kind == Kind::Cancelled => Err(error),
                // Even if it was made, the watchdog may have thawed before that.
                _ if left().is_zero() => Err(too_slow()),
                made => made,
            };
            let is_thawed = thawed_mark(self.config, self.source).exists();
            (made, if is_thawed { Ok(()) } else { self.thaw() })
        });
        drop(watchdog);
        self.owed.thaw.take_if(|_| thawed.is_ok());
        self.owed.is_there = made.is_ok();
        match (made, thawed) {
            (Err(first), Err(second)) => {
                Err(Error { message: format!("{}, and {}", first.message, second.message), ..second })
            }
            (made, thawed) => made.and(thawed),
        }
    }

    /// None if there is nothing to thaw.
    fn start_watchdog(&self, limit: Duration) -> Result<Option<Watchdog>> {
        let done = thawed_mark(self.config, self.source);
        durable::remove(&done)?;
        let Some(command) = &self.owed.thaw else { return Ok(None) };
        let thaw = Hook { name: "thaw", command, folder: self.config.folder(), facts: &self.facts(), limit };
        Watchdog::start(&thaw, &done).map(Some)
    }

    fn facts(&self) -> Vec<(&'static str, String)> {
        let mut facts = vec![("SOURCE", self.source.to_owned())];
        if let Some((volume, path)) = &self.owed.view.0 {
            facts.extend([("VOLUME", volume.display().to_string()), ("SNAPSHOT", path.display().to_string())]);
        }
        facts
    }

    fn run(&self, name: &str, command: &str, limit: Duration, monitor: &dyn Monitor) -> Result<()> {
        self.run_watched(name, command, limit, None, monitor)
    }

    fn run_watched(
        &self,
        name: &str,
        command: &str,
        limit: Duration,
        watchdog: Option<&Watchdog>,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let name = &format!("the snapshot's `{name}` command");
        let hook = Hook { name, command, folder: self.config.folder(), facts: &self.facts(), limit };
        let outcome = hook.succeed_announced(watchdog.and_then(Watchdog::pipe), monitor);
        watchdog.iter().for_each(|watchdog| watchdog.command_has_ended());
        outcome
    }

    fn patience(&self) -> Duration {
        if self.owed.is_overdue { SHORT_PATIENCE } else { PATIENCE }
    }

    /// Not even an interrupt stops it.
    fn thaw(&self) -> Result<()> {
        let thawed = self.owed.thaw.iter().try_for_each(|thaw| self.run("thaw", thaw, self.patience(), &Silent));
        thawed.map_err(|error| error.hint(format!("`{}` may still be frozen. Thaw it by hand now.", self.source)))
    }

    fn delete(&self) -> Result<()> {
        match (&self.owed.release, &self.owed.view.0) {
            (Some(release), _) => self.run("release", release, self.patience(), &Silent),
            (None, places) => places.iter().try_for_each(|(_, path)| btrfs::delete(path)),
        }
    }

    fn write_journal(&self) -> Result<()> {
        let path = journal(self.config, self.source);
        durable::create_folder(durable::parent(&path))?;
        durable::write(&path, &serde_json::to_vec(&self.owed).or_cannot("write", &path)?)
    }

    /// Whatever fails stays owed to the next run.
    pub fn release(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.is_released, true) {
            return Ok(());
        }
        let deleted = self.delete();
        self.owed.is_there &= deleted.is_err();
        match deleted {
            Ok(()) if self.owed.thaw.is_none() => durable::remove(&journal(self.config, self.source)),
            outcome => self.write_journal().and(outcome),
        }
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        let _ = self.release();
    }
}
