//! A `[sources.NAME]` section: what is backed up, and the settings of its engine.

use std::path::PathBuf;

use chrono::TimeDelta;

use super::continuous::Continuous;
use super::databases::{self, Database};
use super::files::FilesSettings;
use super::pool::Pool;
use super::retention;
use super::section::Section;
use super::snapshot::SnapshotSettings;
use crate::error::Result;
use crate::model::{Capabilities, EngineKind, Retention};

const COMMON_KEYS: &[&str] = &[
    "engine",
    "log_copies",
    "log_warn_size",
    "log_warn_age",
    "retention",
    "check_command",
    "drill_dir",
    "max_age",
    "allow_shrink",
];
const ESE_KEYS: &[&str] = &[
    "databases",
    "log_dir",
    "log_prefix",
    "live_log_dir",
    "checkpoint_dir",
    "streaming_dir",
    "recover_command",
    "snapshot",
];
const SQLITE_KEYS: &[&str] = &["databases", "circular_logging", "zero_deleted_pages", "busy_timeout", "continuous"];

const POSTGRES_KEYS: &[&str] =
    &["url", "standby_url", "data_dir", "slot", "bin_dir", "tablespaces", "query_timeout", "continuous"];

#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub name: String,
    pub engine: EngineSettings,
    pub log_copies: usize,
    pub log_warn_size: Option<u64>,
    pub log_warn_age: TimeDelta,
    pub snapshot: Option<SnapshotSettings>,
    pub continuous: Option<Continuous>,
    pub retention: Option<Retention>,
    /// The command that checks what a drill has restored.
    pub check_command: Option<String>,
    pub drill_dir: Option<PathBuf>,
    /// How old the last backup may be. None leaves that to the source's jobs.
    pub max_age: Option<TimeDelta>,
    /// Whether it is no cause for alarm when most of the source's data goes at once.
    pub allow_shrink: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum EngineSettings {
    Sqlite(SqliteSettings),
    Postgres(PostgresSettings),
    Ese(EseSettings),
    Files(FilesSettings),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct EseSettings {
    pub databases: Vec<Database>,
    pub log_dir: PathBuf,
    pub log_prefix: String,
    /// The folder that the engine writes its logs to. Nothing is truncated anywhere else.
    pub live_log_dir: Option<PathBuf>,
    pub checkpoint_dir: Option<PathBuf>,
    /// Where the streaming files are, if not beside their databases.
    pub streaming_dir: Option<PathBuf>,
    pub recover_command: Option<String>,
}

impl EseSettings {
    fn read(section: &Section) -> Result<Self> {
        Ok(Self {
            databases: databases::read(section)?,
            log_dir: section.required("log_dir", Section::path)?,
            log_prefix: log_prefix(section)?,
            live_log_dir: section.path("live_log_dir")?,
            checkpoint_dir: section.path("checkpoint_dir")?,
            streaming_dir: section.path("streaming_dir")?,
            recover_command: section.text("recover_command")?,
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PostgresSettings {
    pub url: String,
    /// Where a full reads the tables from, to spare the primary.
    pub standby_url: Option<String>,
    /// None for a remote server.
    pub data_dir: Option<PathBuf>,
    /// None when `archive_command` brings the WAL.
    pub slot: Option<String>,
    pub bin_dir: Option<PathBuf>,
    /// Locations that a restore in place may put tablespaces back to.
    pub tablespaces: Vec<PathBuf>,
    /// How long the server may take to answer.
    pub query_timeout: TimeDelta,
}

impl PostgresSettings {
    pub const USUAL_TIMEOUT: TimeDelta = TimeDelta::minutes(1);

    fn read(source: &str, section: &Section) -> Result<Self> {
        Ok(Self {
            url: section.required("url", Section::text)?,
            standby_url: section.text("standby_url")?,
            data_dir: section.path("data_dir")?,
            slot: slot(source, section)?,
            bin_dir: section.path("bin_dir")?,
            tablespaces: section.paths("tablespaces")?.unwrap_or_default(),
            query_timeout: section.duration("query_timeout")?.unwrap_or(Self::USUAL_TIMEOUT),
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SqliteSettings {
    pub databases: Vec<Database>,
    pub circular_logging: bool,
    pub zero_deleted_pages: bool,
    pub busy_timeout: TimeDelta,
}

impl SqliteSettings {
    fn read(section: &Section) -> Result<Self> {
        Ok(Self {
            databases: databases::read(section)?,
            circular_logging: section.flag("circular_logging")?.unwrap_or(false),
            zero_deleted_pages: section.flag("zero_deleted_pages")?.unwrap_or(false),
            busy_timeout: section.duration("busy_timeout")?.unwrap_or(TimeDelta::minutes(1)),
        })
    }
}

fn keys_of(kind: EngineKind) -> &'static [&'static str] {
    match kind {
        EngineKind::Sqlite => SQLITE_KEYS,
        EngineKind::Postgres => POSTGRES_KEYS,
        EngineKind::Ese => ESE_KEYS,
        EngineKind::Files => FilesSettings::KEYS,
    }
}

impl Source {
    pub(super) fn read(name: &str, section: &Section, pools: &[Pool]) -> Result<Self> {
        // The keys of all engines pass at first, so that a misspelt `engine` is reported as unknown, not as missing.
        let every_key: Vec<&[&str]> = EngineKind::VARIANTS.iter().map(|kind| keys_of(*kind)).collect();
        section.allow_only(&[&[COMMON_KEYS], &every_key[..]].concat())?;
        let kind = section.required("engine", Section::keyword)?;
        section.allow_only(&[COMMON_KEYS, keys_of(kind)])?;
        let engine = match kind {
            EngineKind::Files => EngineSettings::Files(FilesSettings::read(section)?),
            EngineKind::Ese => EngineSettings::Ese(EseSettings::read(section)?),
            EngineKind::Postgres => EngineSettings::Postgres(PostgresSettings::read(name, section)?),
            EngineKind::Sqlite => EngineSettings::Sqlite(SqliteSettings::read(section)?),
        };
        Ok(Self {
            name: name.to_owned(),
            engine,
            log_copies: section.number("log_copies", 1..=16)?.unwrap_or(1),
            log_warn_size: section.size("log_warn_size", 0)?,
            // Weekly fulls with two log copies keep a log for two weeks, which is no cause for alarm.
            log_warn_age: section.duration("log_warn_age")?.unwrap_or(TimeDelta::days(16)),
            snapshot: match section.child("snapshot")? {
                Some(snapshot) => Some(SnapshotSettings::read(&snapshot)?),
                None => None,
            },
            continuous: Continuous::read(section, pools)?,
            retention: retention::read(section)?,
            check_command: section.text("check_command")?,
            drill_dir: section.path("drill_dir")?,
            max_age: section.duration("max_age")?,
            allow_shrink: section.flag("allow_shrink")?.unwrap_or(false),
        })
    }

    /// Stands in for a source that only the catalog knows, which can be restored into a folder and nothing more.
    pub fn unconfigured(name: &str, kind: EngineKind) -> Self {
        let engine = match kind {
            EngineKind::Sqlite => EngineSettings::Sqlite(SqliteSettings::default()),
            EngineKind::Postgres => EngineSettings::Postgres(PostgresSettings::default()),
            EngineKind::Ese => EngineSettings::Ese(EseSettings::default()),
            EngineKind::Files => EngineSettings::Files(FilesSettings::default()),
        };
        Self {
            name: name.to_owned(),
            engine,
            log_copies: 1,
            log_warn_size: None,
            log_warn_age: TimeDelta::MAX,
            snapshot: None,
            continuous: None,
            retention: None,
            check_command: None,
            drill_dir: None,
            max_age: None,
            allow_shrink: false,
        }
    }

    pub fn capabilities(&self) -> Capabilities {
        self.kind().capabilities()
    }

    pub fn kind(&self) -> EngineKind {
        match self.engine {
            EngineSettings::Sqlite(_) => EngineKind::Sqlite,
            EngineSettings::Postgres(_) => EngineKind::Postgres,
            EngineSettings::Ese(_) => EngineKind::Ese,
            EngineSettings::Files(_) => EngineKind::Files,
        }
    }

    /// Whether it is no cause for alarm if the source has no file.
    pub fn may_be_empty(&self) -> bool {
        match &self.engine {
            EngineSettings::Files(settings) => settings.allow_empty,
            EngineSettings::Sqlite(_) | EngineSettings::Postgres(_) | EngineSettings::Ese(_) => false,
        }
    }

    /// The pools that followed logs are shipped to.
    pub fn continuous_pools(&self) -> &[String] {
        self.continuous.as_ref().map_or(&[], |continuous| &continuous.pools)
    }

    /// For the commands that exist only for PostgreSQL.
    pub fn postgres(&self) -> Option<&PostgresSettings> {
        match &self.engine {
            EngineSettings::Postgres(settings) => Some(settings),
            EngineSettings::Sqlite(_) | EngineSettings::Ese(_) | EngineSettings::Files(_) => None,
        }
    }

    /// What a snapshot has to hold.
    pub fn paths(&self) -> Vec<PathBuf> {
        let files = |databases: &[Database]| databases.iter().map(|database| database.path.clone()).collect();
        match &self.engine {
            EngineSettings::Sqlite(settings) => files(&settings.databases),
            EngineSettings::Postgres(settings) => settings.data_dir.iter().cloned().collect(),
            EngineSettings::Ese(settings) => {
                let mut paths: Vec<PathBuf> = files(&settings.databases);
                if !paths.is_empty() {
                    paths.push(settings.log_dir.clone());
                    paths.extend(settings.streaming_dir.clone());
                }
                paths
            }
            EngineSettings::Files(settings) => {
                settings.roots.iter().map(|root| root.path.as_path().to_owned()).collect()
            }
        }
    }
}

fn is_slot_character(c: char) -> bool {
    c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_'
}

fn default_slot(source: &str) -> String {
    let plain: String = source.chars().map(|c| if is_slot_character(c) { c } else { '_' }).take(46).collect();
    if plain == source {
        return format!("lastset_{plain}");
    }
    // Sources whose names differ only in what a slot's name cannot hold must not share a slot.
    format!("lastset_{plain}_{:.8}", blake3::hash(source.as_bytes()).to_hex().as_str())
}

/// The name of the replication slot. None if the config turns the slot off.
fn slot(source: &str, section: &Section) -> Result<Option<String>> {
    match section.text("slot")?.as_deref() {
        None | Some("true") => Ok(Some(default_slot(source))),
        Some("false") => Ok(None),
        Some(name) if name.len() <= 63 && name.chars().all(is_slot_character) => Ok(Some(name.to_owned())),
        Some(name) => {
            Err(section.error("slot", &format!("slot: `{name}` is not up to 63 lower-case letters, digits and `_`")))
        }
    }
}

fn log_prefix(section: &Section) -> Result<String> {
    let prefix = section.required("log_prefix", Section::text)?.trim().to_owned();
    if prefix.len() == 3 && prefix.chars().all(|c| c.is_ascii_alphanumeric()) {
        return Ok(prefix);
    }
    Err(section.error("log_prefix", &format!("log_prefix: `{prefix}` is not three letters or digits, such as E00")))
}
