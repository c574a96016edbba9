//! What the commands do. They join the planner, the engines, the catalog and the media, and return plain values.

pub mod acknowledge;
pub mod archive;
pub mod backup;
pub mod chain_view;
pub mod drill;
pub mod expire;
pub mod find;
pub mod follow;
mod gate;
pub mod heal;
pub mod hold;
pub mod init;
pub mod inspect;
pub mod jobs;
pub mod keys;
pub mod list;
pub mod media;
pub mod plan;
mod pool_chain;
pub mod restore;
mod restore_record;
pub mod retention;
pub mod risk;
pub mod roll;
pub mod scan;
mod state;
pub mod status;
pub mod verify;
pub mod wal;
mod writer;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use tracing::debug;

pub use state::availability::scan_advice;

use self::state::availability;
use crate::catalog::Catalog;
use crate::config::{Config, Pool, Source, is_source_name};
use crate::engine::{Engine, LogHistory};
use crate::error::{Error, Result, suggest};
use crate::lock::{FollowLocks, Latch, Resource};
use crate::media::{Keyring, Pools, SetOnMedia, SizeCache};
use crate::model::{Event, EventKind, Generation, Medium, MediumId, Monitor, Point, SetHead, SetId, Stream, now};
use crate::snapshot::{self, View};
use crate::sys::{durable, ownership};

/// A config with its catalog open.
pub struct Workspace {
    pub config: Config,
    catalog: Catalog,
    keys: Keyring,
    sizes: SizeCache,
}

fn catalog_path(config: &Config) -> PathBuf {
    config.state.join("catalog.db")
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Whether the state folder has been in use, and has no catalog any more.
pub fn is_catalog_gone(config: &Config) -> bool {
    !catalog_path(config).exists() && config.state.join("locks").exists()
}

/// When lastset runs as root, makes new state and media belong to the user who has written them so far.
pub fn follow_owner(config: &Config) {
    let folders = config.own_folders().flat_map(|folder| [folder.to_owned(), durable::resolve(folder)]);
    ownership::follow(&[catalog_path(config), config.state.join("locks")], folders.collect());
}

impl Workspace {
    pub fn open(config: Config) -> Result<Self> {
        follow_owner(&config);
        durable::create_folder(&config.state)?;
        Ok(Self::new(Catalog::open(&catalog_path(&config))?, config))
    }

    fn new(catalog: Catalog, config: Config) -> Self {
        Self { catalog, keys: Keyring::load_any(&config.identities), sizes: SizeCache::default(), config }
    }

    /// Opens the workspace for listing and restoring, which have to work when the state folder's disk is full or has
    /// gone read-only.
    pub fn open_to_read(config: Config, monitor: &dyn Monitor) -> Result<Self> {
        let error = match Self::open(config.clone()) {
            Ok(workspace) => return Ok(workspace),
            Err(error) => error,
        };
        let Some(catalog) = Catalog::open_copy(&catalog_path(&config)) else { return Err(error) };
        monitor.notice(&format!("{}; using a copy of it, so nothing will be recorded", error.message));
        Ok(Self::new(catalog, config))
    }

    /// Reopens the catalog if it has been rebuilt or put back while this process ran. Returns whether it was reopened.
    pub fn follow_catalog(&mut self) -> Result<bool> {
        // If the state folder is missing, its disk is away, and a new catalog would be in the wrong place.
        if !self.catalog.is_displaced() || !self.config.state.join("locks").exists() {
            return Ok(false);
        }
        debug!("the catalog has been replaced, so it is opened again");
        self.catalog = Catalog::open(&catalog_path(&self.config))?;
        Ok(true)
    }

    /// Records an event if it can. A full disk under the catalog must not stop a restore, nor hide the error that is
    /// being reported.
    pub fn event(&self, kind: EventKind, source: Option<&str>, set: Option<SetId>, message: impl Into<String>) {
        let source = source.map(str::to_owned);
        let event = Event { time: now(), id: kind as u32, level: kind.level(), source, set, message: message.into() };
        let _ = self.catalog.add_event(&event);
    }

    /// The name of this installation on media. Two configs on one machine are two installations.
    pub fn owner(&self) -> String {
        let host: String =
            host_name().chars().filter(|c| c.is_ascii_alphanumeric() || *c == '-' || *c == '.').take(50).collect();
        let path_hash = blake3::hash(durable::resolve(&self.config.path).as_os_str().as_encoded_bytes());
        self.config.owner.clone().unwrap_or_else(|| {
            format!("{host}-{:.6}", path_hash.to_hex().as_str()).trim_start_matches(['-', '.']).to_owned()
        })
    }

    fn pools<'a>(&'a self, doing: &'a str, monitor: &'a dyn Monitor) -> Pools<'a> {
        Pools::new(&self.config, &self.keys, doing, || self.catalog.media().unwrap_or_default(), monitor)
    }

    fn engine(&self, source: &Source) -> Engine<'_> {
        Engine::open(source, &self.config, &View::default(), self)
    }

    /// Thaws the sources and releases the snapshots that killed backups have left, whatever command comes next.
    pub fn release_leftover_snapshots(&self, monitor: &dyn Monitor) {
        for Source { name, .. } in &self.config.sources {
            if !snapshot::is_left_over(&self.config, name) {
                continue;
            }
            if let Ok(Some(_lock)) = self.source_lock(name).try_lock("releasing a snapshot") {
                // The next backup runs into the same trouble, and reports it.
                let _ = self.release_leftover_snapshot(name, monitor);
            }
        }
    }

    /// The caller holds the source's lock.
    fn release_leftover_snapshot(&self, source: &str, monitor: &dyn Monitor) -> Result<()> {
        if let Some(message) = snapshot::release_leftover(&self.config, source)? {
            self.event(EventKind::SnapshotReleased, Some(source), None, &message);
            monitor.notice(&message);
        }
        Ok(())
    }

    /// The command that backs a source up, for hints. `backup` would not choose among several pools, so this names the
    /// pool of the last backup, or another pool if that one's disk is away.
    pub fn backup_command(&self, source: &str) -> String {
        let pools: Vec<&Pool> = self.pool_of_last_backup(source).into_iter().chain(&self.config.pools).collect();
        let is_reachable = |pool: &Pool| pool.folder().is_none() || availability::check_pool(self, pool).is_ok();
        match pools.iter().find(|pool| is_reachable(pool)).or(pools.first()) {
            Some(pool) => self.backup_command_to(source, &pool.name),
            None => format!("lastset backup {source}"),
        }
    }

    fn pool_of_last_backup(&self, source: &str) -> Option<&Pool> {
        let Ok(Some(last)) = self.catalog.last_backup(source, None, None) else { return None };
        let Ok(Some(medium)) = self.catalog.medium(last.media.first()?) else { return None };
        self.config.pool(&medium.label.pool).ok()
    }

    /// The command that backs a source up to this pool, for hints.
    fn backup_command_to(&self, source: &str, pool: &str) -> String {
        match self.config.pools.len() {
            0 | 1 => format!("lastset backup {source}"),
            _ => format!("lastset backup {source} --pool {pool}"),
        }
    }

    /// Advice for a restore that falls short, if expired sets could be brought back.
    fn undo_advice(&self, source: &str) -> Result<Option<String>> {
        if !self.catalog.has_recoverable_sets(source)? {
            return Ok(None);
        }
        Ok(Some(format!(
            "Expired sets are still on their media, and may have what is missing. \
             To bring them back: lastset expire --undo {source}"
        )))
    }

    fn source_lock(&self, name: &str) -> Resource<'_> {
        Resource::new(&self.config, "source", name)
    }

    fn follow_locks(&self, source: &str) -> FollowLocks {
        FollowLocks::new(&self.config.state, source)
    }

    /// Whether a run is going on that could be writing a set of a source. Followed sets are written without its lock.
    fn has_writer(&self, source: &str, is_followed: bool) -> bool {
        if is_followed { self.follow_locks(source).has_follower() } else { self.source_lock(source).is_locked() }
    }

    /// Keeps the followers from dropping any set, for a command that goes through the media of all sources.
    fn pin_followed_sets(&self) -> Vec<Latch> {
        self.config.sources.iter().filter_map(|source| self.follow_locks(&source.name).pin()).collect()
    }

    /// A source to restore: one of the config, or one that only the catalog knows.
    fn source(&self, name: &str) -> Result<Source> {
        let error = match self.config.source(name) {
            Ok(source) => return Ok(source.clone()),
            Err(error) => error,
        };
        match self.catalog.engine_of(name)? {
            Some(kind) if is_source_name(name) => Ok(Source::unconfigured(name, kind)),
            _ => Err(error),
        }
    }

    /// Finds a medium by its label, or else by the name or path of its file.
    fn medium(&self, label: &str) -> Result<Medium> {
        if let Some(medium) = self.catalog.medium(label)? {
            return Ok(medium);
        }
        let file_stem = label.rsplit('/').next().unwrap_or(label).trim_end_matches(".bkf");
        if let Some(medium) = self.catalog.medium(file_stem)? {
            return Ok(medium);
        }
        let media = self.catalog.media()?;
        let hint = suggest(label, "media", media.iter().map(|medium| medium.label.name.as_str()));
        Err(Error::usage(format!("there is no medium labelled `{label}`")).hint(hint))
    }

    fn medium_ids(&self, labels: &[String]) -> Result<BTreeSet<MediumId>> {
        labels.iter().map(|label| Ok(self.medium(label)?.id)).collect()
    }

    /// The media that do not lie in this pool. The pool may be one that only the catalog knows.
    fn media_outside(&self, pool: &str) -> Result<BTreeSet<MediumId>> {
        let media = self.catalog.media()?;
        if !media.iter().any(|medium| medium.is_in(pool)) {
            self.config.pool(pool)?;
        }
        Ok(media.iter().filter(|medium| !medium.is_in(pool)).map(|medium| medium.id).collect())
    }

    /// The named sources, or every source of the config if none is named.
    fn sources(&self, names: &[String]) -> Result<Vec<Source>> {
        if names.is_empty() {
            Ok(self.config.sources.clone())
        } else {
            names.iter().map(|name| self.source(name)).collect()
        }
    }

    fn head_of(&self, set: SetId) -> Result<SetHead> {
        match self.catalog.set(set)? {
            Some((head, _)) => Ok(head),
            None => Err(Error::usage(format!("there is no set {set}")).hint("`lastset sets` lists the sets.")),
        }
    }

    fn on_media(&self, head: &SetHead) -> Result<SetOnMedia> {
        Ok(SetOnMedia::new(head, self.catalog.volumes(head.id)?))
    }
}

impl LogHistory for Workspace {
    fn streams(&self, source: &str) -> Result<Vec<Stream>> {
        self.catalog.streams(source).map(|history| history.streams)
    }

    fn generation(&self, point: Point) -> Result<Option<Generation>> {
        self.catalog.generation(point)
    }

    fn pieces(&self, source: &str, log: &Generation) -> Result<Vec<Generation>> {
        self.catalog.pieces_of(source, log)
    }
}

/// The known names that `asked` stands for, each once. A database may also be named by its file.
fn choose_databases(source: &str, asked: &[String], known: &[String]) -> Result<Vec<String>> {
    let mut chosen = BTreeSet::new();
    for name in asked {
        let stem = Path::new(name).file_stem().and_then(|stem| stem.to_str());
        let by_name = known.iter().find(|known| *known == name);
        let by_file = known.iter().find(|known| Some(known.as_str()) == stem);
        let Some(database) = by_name.or(by_file) else {
            let hint = suggest(name, "databases", known.iter().map(String::as_str));
            return Err(Error::usage(format!("source `{source}` has no database `{name}`")).hint(hint));
        };
        chosen.insert(database.clone());
    }
    Ok(chosen.into_iter().collect())
}
