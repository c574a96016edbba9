//! What the commands do. These join the planner, the engines, the catalog and the media, and return plain values.

pub mod acknowledge;
pub mod archive;
pub mod backup;
pub mod chain_view;
pub mod drill;
pub mod expire;
pub mod find;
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
pub mod restore;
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

use crate::catalog::Catalog;
use crate::config::{Config, Pool, Source};
use crate::engine::{Engine, LogHistory};
use crate::error::{Error, Result, suggest};
use crate::lock::Resource;
use crate::media::{Keyring, Pools, SetOnMedia, SizeCache};
use crate::model::{Event, EventKind, Generation, Medium, MediumId, Monitor, Point, SetHead, SetId, Stream, now};
use crate::snapshot::{self, View};
use crate::sys::durable;

/// A config with its catalog open.
pub struct Workspace {
    pub config: Config,
    catalog: Catalog,
    keys: Keyring,
    sizes: SizeCache,
}

fn catalog_path(config: &Config) -> std::path::PathBuf {
    config.state.join("catalog.db")
}

/// Whether the state folder has been in use, and has no catalog any more.
pub fn is_catalog_gone(config: &Config) -> bool {
    !catalog_path(config).exists() && config.state.join("locks").exists()
}

/// Has a run as root leave its state and media to the user who has written them so far.
pub fn follow_owner(config: &Config) {
    let folders = config.own_folders().flat_map(|folder| [folder.to_owned(), durable::resolve(folder)]);
    crate::sys::ownership::follow(&[catalog_path(config), config.state.join("locks")], folders.collect());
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

    /// For looking and restoring, which have to work when the state folder's disk is full or has gone read-only.
    pub fn open_to_read(config: Config, monitor: &dyn Monitor) -> Result<Self> {
        Self::open(config.clone()).or_else(|error| {
            let catalog = Catalog::open_copy(&catalog_path(&config)).ok_or(error.clone())?;
            monitor.notice(&format!("{}; using a copy of it, so nothing will be recorded", error.message));
            Ok(Self::new(catalog, config))
        })
    }

    /// For a process that runs on while the catalog is rebuilt or put back. Returns whether it has been.
    pub fn follow_catalog(&mut self) -> Result<bool> {
        // Without its folder the disk is away, and a new catalog would be in the wrong place.
        if !self.catalog.is_displaced() || !self.config.state.join("locks").exists() {
            return Ok(false);
        }
        self.catalog = Catalog::open(&catalog_path(&self.config))?;
        Ok(true)
    }

    /// Best effort: a full disk under the catalog must not stop a restore, nor hide the error being reported.
    pub fn event(&self, kind: EventKind, source: Option<&str>, set: Option<SetId>, message: impl Into<String>) {
        let (source, message) = (source.map(str::to_owned), message.into());
        let _ =
            self.catalog.add_event(&Event { time: now(), id: kind as u32, level: kind.level(), source, set, message });
    }

    fn store<'a>(&'a self, doing: &'a str, monitor: &'a dyn Monitor) -> Pools<'a> {
        Pools::new(&self.config, &self.keys, doing, || self.catalog.media().unwrap_or_default(), monitor)
    }

    fn engine(&self, source: &Source) -> Engine<'_> {
        Engine::open(source, &self.config, &View::default(), self)
    }

    /// Thaws and releases what killed backups have left, whatever command comes next.
    pub fn release_leftover_snapshots(&self, monitor: &dyn Monitor) {
        for Source { name, .. } in
            self.config.sources.iter().filter(|source| snapshot::is_left_over(&self.config, &source.name))
        {
            if let Ok(Some(_lock)) = self.source_lock(name).try_lock("releasing a snapshot") {
                // The next backup runs into the same trouble, and reports it.
                let _ = self.release_leftover_snapshot(name, monitor);
            }
        }
    }

    /// The caller holds the source's lock.
    fn release_leftover_snapshot(&self, source: &str, monitor: &dyn Monitor) -> Result<()> {
        if let Some(message) = snapshot::tidy(&self.config, source)? {
            self.event(EventKind::SnapshotTidied, Some(source), None, &message);
            monitor.notice(&message);
        }
        Ok(())
    }

    /// For advice. `backup` would not choose among several pools, so this names that of the last backup, or another if
    /// its disk is away.
    pub fn backup_command(&self, source: &str) -> String {
        let last_pool = || {
            let last = self.catalog.last_backup(source, None, None).ok()??;
            let medium = self.catalog.medium(last.media.first()?).ok()??;
            self.config.pool(&medium.label.pool).ok()
        };
        let pools: Vec<&Pool> = last_pool().into_iter().chain(&self.config.pools).collect();
        let is_at_hand = |pool: &&&Pool| pool.folder().is_none() || self.check_pool(pool).is_ok();
        match pools.iter().find(is_at_hand).or(pools.first()) {
            Some(pool) => self.backup_command_to(source, &pool.name),
            None => format!("lastset backup {source}"),
        }
    }

    /// The same for a backup to this pool.
    fn backup_command_to(&self, source: &str, pool: &str) -> String {
        match self.config.pools.len() {
            0 | 1 => format!("lastset backup {source}"),
            _ => format!("lastset backup {source} --pool {pool}"),
        }
    }

    /// For a restore that falls short.
    fn undo_advice(&self, source: &str) -> Result<Option<String>> {
        let advice = format!(
            "Expired sets are still on their media, and may have what is missing. To bring them back: lastset expire --undo {source}"
        );
        Ok(self.catalog.has_recoverable_sets(source)?.then_some(advice))
    }

    fn source_lock(&self, name: &str) -> Resource<'_> {
        Resource::new(&self.config, "source", name)
    }

    /// A source to restore: one of the config, or one that only the catalog knows.
    fn source(&self, name: &str) -> Result<Source> {
        self.config.source(name).cloned().or_else(|error| {
            let kind = self.catalog.engine_of(name)?.filter(|_| crate::config::is_source_name(name)).ok_or(error)?;
            Ok(Source::unconfigured(name, kind))
        })
    }

    fn medium(&self, label: &str) -> Result<Medium> {
        let by_file = || self.catalog.medium(label.rsplit('/').next().unwrap_or(label).trim_end_matches(".bkf"));
        match self.catalog.medium(label)?.map_or_else(by_file, |medium| Ok(Some(medium)))? {
            Some(medium) => Ok(medium),
            None => Err(Error::usage(format!("there is no medium labelled `{label}`")).hint(suggest(
                label,
                "media",
                self.catalog.media()?.iter().map(|medium| medium.label.name.as_str()),
            ))),
        }
    }

    fn medium_ids(&self, labels: &[String]) -> Result<BTreeSet<MediumId>> {
        labels.iter().map(|label| Ok(self.medium(label)?.id)).collect()
    }

    /// The media that do not lie in this pool. It may be one that only the catalog knows.
    fn media_outside(&self, pool: &str) -> Result<BTreeSet<MediumId>> {
        let media = self.catalog.media()?;
        if !media.iter().any(|medium| medium.is_in(pool)) {
            self.config.pool(pool)?;
        }
        Ok(media.iter().filter(|medium| !medium.is_in(pool)).map(|medium| medium.id).collect())
    }

    /// Those that are named, or else all of the config.
    fn sources(&self, names: &[String]) -> Result<Vec<Source>> {
        if names.is_empty() {
            Ok(self.config.sources.clone())
        } else {
            names.iter().map(|name| self.source(name)).collect()
        }
    }

    fn head_of(&self, set: SetId) -> Result<SetHead> {
        self.catalog
            .set(set)?
            .map(|(head, _)| head)
            .ok_or_else(|| Error::usage(format!("there is no set {set}")).hint("`lastset sets` lists the sets."))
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
}

/// The known names that `asked` stands for, each once. A database may also be named by its file.
fn choose_databases(source: &str, asked: &[String], known: &[String]) -> Result<Vec<String>> {
    let choose = |name: &String| {
        let stem = std::path::Path::new(name).file_stem().and_then(|stem| stem.to_str());
        let found =
            known.iter().find(|known| *known == name).or(known.iter().find(|known| Some(known.as_str()) == stem));
        found.cloned().ok_or_else(|| {
            Error::usage(format!("source `{source}` has no database `{name}`")).hint(suggest(
                name,
                "databases",
                known.iter().map(String::as_str),
            ))
        })
    };
    Ok(asked.iter().map(choose).collect::<Result<BTreeSet<String>>>()?.into_iter().collect())
}
