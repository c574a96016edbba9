//! Volume snapshots: freeze, create, thaw, and after the backup release.
//!
//! The steps that are still pending are written to a journal before the freeze, since nothing can be written during a
//! freeze, and so that the next run can clean up after a crash. The thaw cannot wait for the next run, so it also has
//! a [`watchdog`].

mod btrfs;
mod watchdog;

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread::Scope;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tracing::subscriber::NoSubscriber;
use tracing::{debug, debug_span};

use crate::config::{Config, Method, SnapshotSettings, Source};
use crate::error::{Error, IoContext, Kind, Result};
use crate::hook::Hook;
use crate::model::{Monitor, Silent, words};
use crate::sys::durable;
use watchdog::Watchdog;

/// What the name of a snapshot begins with, unless the config gives one.
pub const NAME_PREFIX: &str = ".lastset-snapshot-";
/// The time limit for commands that run while nothing is frozen.
const TIME_LIMIT: Duration = Duration::from_secs(600);
/// The time limit for commands that have failed before. It is short, since every lastset command tries them again.
const RETRY_TIME_LIMIT: Duration = Duration::from_secs(10);

/// Where to read the files of a source: a volume and the path of its snapshot, or by default the files themselves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct View(Option<(PathBuf, PathBuf)>);

impl View {
    pub fn is_snapshot(&self) -> bool {
        self.0.is_some()
    }

    /// Whether the snapshot's folder is missing or empty. A mount point stays after a release, and is empty.
    fn is_gone(&self) -> bool {
        self.0.as_ref().is_some_and(|(_, path)| durable::list(path).is_ok_and(|entries| entries.is_empty()))
    }

    /// Where to read the file at `path`. A path outside the volume is read in place.
    pub fn of(&self, path: &Path) -> PathBuf {
        let resolved = durable::resolve(path);
        if let Some((volume, snapshot)) = &self.0
            && let Ok(relative) = resolved.strip_prefix(volume)
        {
            return snapshot.join(relative).components().collect();
        }
        resolved
    }
}

/// The journal's contents: what still has to be done to undo a snapshot.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Pending {
    thaw: Option<String>,
    /// The release command, or None for btrfs.
    release: Option<String>,
    view: View,
    /// Whether the snapshot is known to have been made, and not to have been released.
    is_there: bool,
    /// Whether a later run has tried to thaw and release it, and has failed.
    is_overdue: bool,
}

/// What later runs have so far failed to clean up.
pub struct Overdue {
    pub may_be_frozen: bool,
    pub is_there: bool,
}

/// A snapshot of a source's volume. Dropping it releases the snapshot.
pub struct Snapshot<'a> {
    config: &'a Config,
    source: &'a str,
    pending: Pending,
    is_released: bool,
}

/// The time that the freeze and the creation of the snapshot may take together.
#[derive(Clone, Copy)]
struct Deadline {
    started: Instant,
    limit: Duration,
}

impl Deadline {
    fn time_left(self) -> Duration {
        self.limit.saturating_sub(self.started.elapsed())
    }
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

fn read_journal(config: &Config, source: &str) -> Result<Option<Pending>> {
    let path = journal(config, source);
    if !path.exists() {
        return Ok(None);
    }
    Ok(Some(serde_json::from_slice(&std::fs::read(&path).or_cannot("read", &path)?).unwrap_or_default()))
}

pub fn overdue(config: &Config, source: &str) -> Result<Option<Overdue>> {
    let pending = read_journal(config, source)?.filter(|pending| pending.is_overdue);
    Ok(pending.map(|pending| Overdue { may_be_frozen: pending.thaw.is_some(), is_there: pending.is_there }))
}

/// Removes the journal once everything is cleaned up, possibly by hand. The caller holds the source's lock.
pub fn forget(config: &Config, source: &str) -> Result<()> {
    durable::remove(&journal(config, source))?;
    durable::remove(&thawed_mark(config, source))
}

/// Thaws and releases the snapshot that an earlier run left behind. The caller holds the source's lock. Returns a
/// message for the operator, if there is anything new to tell.
///
/// A step that fails stays pending. The exception is the release of a snapshot that may never have been made, since
/// that may fail for ever.
pub fn release_leftover(config: &Config, source: &str) -> Result<Option<String>> {
    let Some(mut pending) = read_journal(config, source)? else { return Ok(None) };
    let _span = debug_span!("clean up leftover snapshot", source).entered();
    if thawed_mark(config, source).exists() {
        pending.thaw = None;
    }
    let was_overdue = pending.is_overdue;
    let mut leftover = Snapshot { config, source, pending, is_released: true };
    let thawed = leftover.thaw();
    let deleted = if was_overdue && !leftover.pending.is_there { Ok(()) } else { leftover.delete() };
    if thawed.is_ok() {
        leftover.pending.thaw = None;
    }
    leftover.pending.is_there &= deleted.is_err() && !leftover.pending.view.is_gone();
    leftover.pending.is_overdue = leftover.pending.thaw.is_some() || leftover.pending.is_there;
    if leftover.pending.is_overdue {
        leftover.write_journal()?;
    } else {
        forget(config, source)?;
    }
    let failures: Vec<String> =
        [thawed, deleted].into_iter().filter_map(|outcome| Some(outcome.err()?.message)).collect();
    if failures.is_empty() {
        return Ok(Some(format!(
            "an earlier backup of `{source}` left its snapshot behind, which is now thawed and released"
        )));
    }
    if was_overdue {
        return Ok(None);
    }
    let failures = failures.join("; ");
    Ok(Some(format!("the snapshot of an earlier backup of `{source}` may still be frozen or there: {failures}")))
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
    /// Returns None if the source is not set up for snapshots. The caller holds the source's lock.
    pub fn take(config: &'a Config, source: &'a Source, monitor: &dyn Monitor) -> Result<Option<Self>> {
        let Some(settings) = &source.snapshot else { return Ok(None) };
        let _span = debug_span!("take snapshot", source = %source.name).entered();
        // If `create` succeeded with the old snapshot still in place, the backup would read the old snapshot.
        if overdue(config, &source.name)?.is_some_and(|overdue| overdue.is_there) {
            let name = &source.name;
            return Err(Error::failed(format!("the snapshot of an earlier backup of `{name}` cannot be released"))
                .hint(format!("Remove it by hand, and then: lastset acknowledge {name}")));
        }
        let release = match &settings.method {
            Method::Commands { release, .. } => Some(release.clone()),
            Method::Btrfs => None,
        };
        let pending =
            Pending { thaw: settings.thaw.clone(), release, view: view_for(source, settings)?, ..Pending::default() };
        let mut snapshot = Self { config, source: &source.name, pending, is_released: true };
        snapshot.write_journal()?;
        snapshot.is_released = false;
        monitor.task("Taking a snapshot", None);
        let span = debug_span!("freeze, create and thaw").entered();
        // The trace may go to a file on the frozen volume, and a write to that would hold up the thaw.
        tracing::subscriber::with_default(NoSubscriber::new(), || snapshot.create(settings, monitor))?;
        drop(span);
        snapshot.write_journal()?;
        Ok(Some(snapshot))
    }

    pub fn view(&self) -> &View {
        &self.pending.view
    }

    /// Freezes, creates the snapshot, and thaws. The thaw is tried whatever else has failed.
    fn create(&mut self, settings: &SnapshotSettings, monitor: &dyn Monitor) -> Result<()> {
        let limit =
            if settings.freeze.is_some() { settings.freeze_limit.to_std().unwrap_or_default() } else { TIME_LIMIT };
        let deadline = Deadline { started: Instant::now(), limit };
        let watchdog = self.start_watchdog(limit)?;
        // The thaw is inside the scope, since the end of the scope waits for the btrfs call.
        let (created, thawed) = std::thread::scope(|scope| {
            let created = match self.freeze_and_create(scope, settings, deadline, watchdog.as_ref(), monitor) {
                Err(error) if error.kind == Kind::Cancelled => Err(error),
                // Even if the snapshot was made, the watchdog may have thawed before that.
                _ if deadline.time_left().is_zero() => Err(self.too_slow(limit)),
                created => created,
            };
            let has_watchdog_thawed = thawed_mark(self.config, self.source).exists();
            let thawed = if has_watchdog_thawed { Ok(()) } else { self.thaw() };
            (created, thawed)
        });
        drop(watchdog);
        if thawed.is_ok() {
            self.pending.thaw = None;
        }
        self.pending.is_there = created.is_ok();
        match (created, thawed) {
            (Err(first), Err(second)) => {
                Err(Error { message: format!("{}, and {}", first.message, second.message), ..second })
            }
            (created, thawed) => created.and(thawed),
        }
    }

    fn freeze_and_create<'scope>(
        &self,
        scope: &'scope Scope<'scope, '_>,
        settings: &SnapshotSettings,
        deadline: Deadline,
        watchdog: Option<&Watchdog>,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        if let Some(freeze) = &settings.freeze {
            self.run_watched("freeze", freeze, deadline.time_left(), watchdog, monitor)?;
        }
        match &settings.method {
            Method::Commands { create, .. } => {
                self.run_watched("create", create, deadline.time_left(), watchdog, monitor)
            }
            // The kernel's call cannot be interrupted. It gets a thread, so that the thaw does not have to wait for it.
            Method::Btrfs => {
                let view = self.pending.view.clone();
                let (sender, receiver) = mpsc::channel();
                scope.spawn(move || match view.0 {
                    Some((volume, path)) => sender.send(btrfs::create(&volume, &path)),
                    None => sender.send(Ok(())),
                });
                receiver.recv_timeout(deadline.time_left()).unwrap_or_else(|_| Err(self.too_slow(deadline.limit)))
            }
        }
    }

    fn too_slow(&self, limit: Duration) -> Error {
        let limit = words::duration(chrono::TimeDelta::from_std(limit).unwrap_or_default());
        Error::failed(format!("the snapshot of `{}` was not ready within {limit}", self.source))
            .hint("Try its commands by hand, or raise freeze_limit.")
    }

    /// Returns None if there is nothing to thaw.
    fn start_watchdog(&self, limit: Duration) -> Result<Option<Watchdog>> {
        let done = thawed_mark(self.config, self.source);
        durable::remove(&done)?;
        let Some(command) = &self.pending.thaw else { return Ok(None) };
        let thaw = Hook { name: "thaw", command, folder: self.config.folder(), facts: &self.facts(), limit };
        Watchdog::start(&thaw, &done).map(Some)
    }

    fn facts(&self) -> Vec<(&'static str, String)> {
        let mut facts = vec![("SOURCE", self.source.to_owned())];
        if let Some((volume, path)) = &self.pending.view.0 {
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
        if let Some(watchdog) = watchdog {
            watchdog.command_has_ended();
        }
        outcome
    }

    fn time_limit(&self) -> Duration {
        if self.pending.is_overdue { RETRY_TIME_LIMIT } else { TIME_LIMIT }
    }

    /// Not even an interrupt stops the thaw.
    fn thaw(&self) -> Result<()> {
        let Some(thaw) = &self.pending.thaw else { return Ok(()) };
        self.run("thaw", thaw, self.time_limit(), &Silent)
            .map_err(|error| error.hint(format!("`{}` may still be frozen. Thaw it by hand now.", self.source)))
    }

    fn delete(&self) -> Result<()> {
        match (&self.pending.release, &self.pending.view.0) {
            (Some(release), _) => self.run("release", release, self.time_limit(), &Silent),
            (None, Some((_, path))) => btrfs::delete(path),
            (None, None) => Ok(()),
        }
    }

    fn write_journal(&self) -> Result<()> {
        let path = journal(self.config, self.source);
        durable::create_folder(durable::parent(&path))?;
        durable::write(&path, &serde_json::to_vec(&self.pending).or_cannot("write", &path)?)
    }

    /// A step that fails stays in the journal, for the next run.
    pub fn release(&mut self) -> Result<()> {
        if self.is_released {
            return Ok(());
        }
        self.is_released = true;
        debug!(source = self.source, "releasing the snapshot");
        let deleted = self.delete();
        self.pending.is_there &= deleted.is_err();
        if deleted.is_ok() && self.pending.thaw.is_none() {
            return durable::remove(&journal(self.config, self.source));
        }
        self.write_journal()?;
        deleted
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        let _ = self.release();
    }
}
