use std::path::{Path, PathBuf};

use chrono::TimeDelta;

use super::files::FilesSettings;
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
const SQLITE_KEYS: &[&str] = &["databases", "circular_logging", "zero_deleted_pages", "busy_timeout"];

const POSTGRES_KEYS: &[&str] = &["url", "standby_url", "data_dir", "slot", "bin_dir", "tablespaces", "query_timeout"];

#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub name: String,
    pub engine: EngineSettings,
    pub log_copies: usize,
    pub log_warn_size: Option<u64>,
    pub log_warn_age: TimeDelta,
    pub snapshot: Option<SnapshotSettings>,
    pub retention: Option<Retention>,
    /// Judges what a drill has restored.
    pub check_command: Option<String>,
    pub drill_dir: Option<PathBuf>,
    /// How old the last backup may be. None leaves that to its jobs.
    pub max_age: Option<TimeDelta>,
    /// Whether it is no cause for alarm when most of its data goes at once.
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
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SqliteSettings {
    pub databases: Vec<Database>,
    pub circular_logging: bool,
    pub zero_deleted_pages: bool,
    pub busy_timeout: TimeDelta,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Database {
    pub name: String,
    pub path: PathBuf,
    /// Its own file name, unless a neighbour shares that.
    pub file: String,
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
    pub(super) fn read(name: &str, section: &Section) -> Result<Self> {
        // First against every engine's keys, so that a misspelt `engine` is called that.
        let every_key: Vec<&[&str]> = EngineKind::VARIANTS.iter().map(|kind| keys_of(*kind)).collect();
        section.allow_only(&[&[COMMON_KEYS], &every_key[..]].concat())?;
        let kind = section.required("engine", Section::keyword)?;
        section.allow_only(&[COMMON_KEYS, keys_of(kind)])?;
        let engine = match kind {
            EngineKind::Files => EngineSettings::Files(FilesSettings::read(section)?),
            EngineKind::Ese => EngineSettings::Ese(EseSettings {
                databases: databases(section)?,
                log_dir: section.required("log_dir", Section::path)?,
                log_prefix: log_prefix(section)?,
                live_log_dir: section.path("live_log_dir")?,
                checkpoint_dir: section.path("checkpoint_dir")?,
                streaming_dir: section.path("streaming_dir")?,
                recover_command: section.text("recover_command")?,
            }),
            EngineKind::Postgres => EngineSettings::Postgres(PostgresSettings {
                url: section.required("url", Section::text)?,
                standby_url: section.text("standby_url")?,
                data_dir: section.path("data_dir")?,
                slot: slot(name, section)?,
                bin_dir: section.path("bin_dir")?,
                tablespaces: section.paths("tablespaces")?.unwrap_or_default(),
                query_timeout: section.duration("query_timeout")?.unwrap_or(PostgresSettings::USUAL_TIMEOUT),
            }),
            EngineKind::Sqlite => EngineSettings::Sqlite(SqliteSettings {
                databases: databases(section)?,
                circular_logging: section.flag("circular_logging")?.unwrap_or(false),
                zero_deleted_pages: section.flag("zero_deleted_pages")?.unwrap_or(false),
                busy_timeout: section.duration("busy_timeout")?.unwrap_or(TimeDelta::minutes(1)),
            }),
        };
        Ok(Self {
            name: name.to_owned(),
            engine,
            log_copies: section.number("log_copies", 1..=16)?.unwrap_or(1),
            log_warn_size: section.size("log_warn_size", 0)?,
            // Weekly fulls with two log copies keep a log for two weeks, which is no cause for alarm.
            log_warn_age: section.duration("log_warn_age")?.unwrap_or(TimeDelta::days(16)),
            snapshot: section.child("snapshot")?.as_ref().map(SnapshotSettings::read).transpose()?,
            retention: super::retention::read(section)?,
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

    /// Whether it is no cause for alarm if it has no file.
    pub fn may_be_empty(&self) -> bool {
        matches!(&self.engine, EngineSettings::Files(own) if own.allow_empty)
    }

    /// What a snapshot has to hold.
    pub fn paths(&self) -> Vec<PathBuf> {
        let files = |databases: &[Database]| databases.iter().map(|database| database.path.clone()).collect();
        match &self.engine {
            EngineSettings::Sqlite(own) => files(&own.databases),
            EngineSettings::Postgres(own) => own.data_dir.iter().cloned().collect(),
            EngineSettings::Ese(own) => {
                let folders = [&own.log_dir].into_iter().chain(&own.streaming_dir);
                [files(&own.databases), folders.filter(|_| !own.databases.is_empty()).cloned().collect()].concat()
            }
            EngineSettings::Files(own) => own.roots.iter().map(|root| root.path.as_path().to_owned()).collect(),
        }
    }
}

fn slot(source: &str, section: &Section) -> Result<Option<String>> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    let default = || {
        let plain: String = source.chars().map(|c| if is_allowed(c) { c } else { '_' }).take(46).collect();
        // Names that differ only in what a slot's name cannot hold must not share one.
        if plain == source {
            format!("lastset_{plain}")
        } else {
            format!("lastset_{plain}_{:.8}", blake3::hash(source.as_bytes()).to_hex().as_str())
        }
    };
    match section.text("slot")?.as_deref() {
        None | Some("true") => Ok(Some(default())),
        Some("false") => Ok(None),
        Some(name) if name.len() <= 63 && name.chars().all(is_allowed) => Ok(Some(name.to_owned())),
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

fn databases(section: &Section) -> Result<Vec<Database>> {
    let paths = section.required("databases", Section::paths)?;
    let real: Vec<PathBuf> = paths.iter().map(|path| crate::sys::durable::resolve(path)).collect();
    if let Some(index) = (0..real.len()).find(|index| real[..*index].contains(&real[*index])) {
        return Err(section.error("databases", &format!("{} is listed twice", paths[index].display())));
    }
    let names = distinct_names(&paths)
        .ok_or_else(|| section.error("databases", "each database needs a file name that tells it from the others"))?;
    let database = |(name, path): (String, &PathBuf)| {
        let is_shared = paths.iter().filter(|other| other.file_name() == path.file_name()).count() > 1;
        let file = match (is_shared, path.file_name(), path.extension()) {
            (false, Some(own), _) => own.to_string_lossy().into_owned(),
            (_, _, Some(extension)) => format!("{name}.{}", extension.display()),
            _ => name.clone(),
        };
        Database { name, path: path.clone(), file }
    };
    Ok(names.into_iter().zip(&paths).map(database).collect())
}

/// File stems; where those clash, whole file names; where those do, folder names go in front.
///
/// All that clash are renamed alike, so the order of the list never decides which database has which name.
fn distinct_names(paths: &[PathBuf]) -> Option<Vec<String>> {
    let candidates = |path: &PathBuf| {
        let stem = path.file_stem()?.to_string_lossy().into_owned();
        let mut names = vec![stem.clone(), path.file_name()?.to_string_lossy().into_owned()];
        for tail in [stem, names[1].clone()] {
            let mut name = tail;
            for folder in path.ancestors().skip(1).filter_map(Path::file_name) {
                name = format!("{}-{name}", folder.to_string_lossy());
                names.push(name.clone());
            }
        }
        Some(names)
    };
    let all: Vec<Vec<String>> = paths.iter().map(candidates).collect::<Option<_>>()?;
    let unique = |index: usize, name: &String| {
        (all.iter().enumerate()).all(|(other, names)| other == index || !names.contains(name))
    };
    (0..all.len()).map(|index| all[index].iter().find(|name| unique(index, name)).cloned()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clashing_stems_get_distinct_names() {
        let paths = ["/d/priv.db", "/d/eu/app.db", "/d/us/app.db", "/d/x.db", "/d/x.sqlite"].map(PathBuf::from);
        assert_eq!(distinct_names(&paths).unwrap(), ["priv", "eu-app", "us-app", "x.db", "x.sqlite"]);
    }
}
