//! `lastset.toml`: finding it, reading it and adding to it.

mod bucket;
mod continuous;
mod databases;
pub mod edit;
mod files;
mod job;
mod origin;
mod pool;
mod retention;
mod section;
mod snapshot;
mod source;
mod text;

use std::path::{Path, PathBuf};

use chrono::TimeDelta;
use tracing::debug;

pub use bucket::BucketSettings;
pub use continuous::Continuous;
pub use databases::Database;
pub use files::{Exclusion, FilesSettings, Root};
pub use job::Job;
pub use origin::LineError;
use origin::Origin;
pub use pool::{Address, DiskSettings, Pool, Storage, TapeSettings};
use section::Section;
pub use snapshot::{Method, SnapshotSettings};
pub use source::{EngineSettings, EseSettings, PostgresSettings, Source, SqliteSettings};
pub use text::read as read_text;

use crate::error::{Error, IoContext, Kind, Result, suggest};
use crate::model::Retention;
use crate::sys::durable;

pub const FILE_NAME: &str = "lastset.toml";
pub const NAME_RULE: &str = "Use up to 64 letters, digits, `-`, `_` and `.`, and begin with a letter or a digit.";

/// Names of sources and pools become parts of file names and labels.
pub fn is_name(name: &str) -> bool {
    name.len() <= 64
        && name.starts_with(char::is_alphanumeric)
        && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
}

/// Like [`is_name`], but also accepts `NAME@OWNER`, which is what a scan calls another installation's source.
pub fn is_source_name(name: &str) -> bool {
    name.splitn(2, '@').all(is_name)
}

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub path: PathBuf,
    pub state: PathBuf,
    /// How long to wait for another run on the same source or medium.
    pub lock_timeout: TimeDelta,
    pub sources: Vec<Source>,
    pub pools: Vec<Pool>,
    pub jobs: Vec<Job>,
    /// Files with secret keys.
    pub identities: Vec<PathBuf>,
    /// A medium that has not been read for this long is due to be verified.
    pub verify_age: TimeDelta,
    /// What this installation is called on shared media, if the config says.
    pub owner: Option<String>,
}

impl Config {
    /// The file that `named` (from the flag or the environment) or the usual places give.
    pub fn locate(named: Option<&Path>) -> Result<PathBuf> {
        if let Some(path) = named {
            return Ok(if path.is_dir() { path.join(FILE_NAME) } else { path.to_owned() });
        }
        let places = usual_places();
        if let Some(path) = places.iter().find(|path| path.exists()) {
            return Ok(path.clone());
        }
        let tried: Vec<String> = places.iter().map(|path| path.display().to_string()).collect();
        Err(Error::usage(format!("no config found at {}", tried.join(", ")))
            .hint("Make one with `lastset init --sqlite app.db --disk /mnt/backups`, or name it with --config."))
    }

    pub fn load(path: &Path) -> Result<Self> {
        debug!(path = %path.display(), "reading the config");
        let text = text::read(path).map_err(|error| error.kind(Kind::Usage))?;
        Self::parse(path, &text)
    }

    pub fn parse(path: &Path, text: &str) -> Result<Self> {
        let path = std::path::absolute(path).or_cannot("find", path)?;
        let origin = Origin { path: &path, text };
        let document = toml_edit::Document::parse(text).map_err(|cause| origin.syntax_error(&cause))?;
        let root = Section::root(&origin, document.as_table());
        root.allow_only(&[&["state", "lock_timeout", "identity", "verify_age", "owner", "sources", "pools", "jobs"]])?;
        let mut pools = Vec::new();
        for (name, section) in root.children("pools")? {
            pools.push(Pool::read(name, &section)?);
        }
        let mut sources = Vec::new();
        for (name, section) in root.children("sources")? {
            sources.push(Source::read(name, &section, &pools)?);
        }
        let mut jobs = Vec::new();
        for (name, section) in root.children("jobs")? {
            jobs.push(Job::read(name, &section, &sources, &pools)?);
        }
        Ok(Self {
            state: root.path("state")?.unwrap_or_else(|| path.with_file_name("state")),
            lock_timeout: root.duration("lock_timeout")?.unwrap_or(TimeDelta::minutes(1)),
            identities: root.paths("identity")?.unwrap_or_default(),
            verify_age: root.duration("verify_age")?.unwrap_or(TimeDelta::days(90)),
            owner: root.scalar("owner", parse_name)?,
            sources,
            pools,
            jobs,
            path: path.clone(),
        })
    }

    /// Where commands from the config run.
    pub fn folder(&self) -> &Path {
        durable::parent(&self.path)
    }

    /// The folders that lastset keeps its state and its media in.
    pub fn own_folders(&self) -> impl Iterator<Item = &Path> {
        std::iter::once(self.state.as_path()).chain(self.pools.iter().filter_map(Pool::folder))
    }

    /// The first pool that is at this address. `preferred` goes before all others.
    pub fn pool_at<'a>(&'a self, address: &Address, preferred: Option<&'a Pool>) -> Option<&'a Pool> {
        preferred.into_iter().chain(&self.pools).find(|pool| pool.address().is_same_as(address))
    }

    /// The pools that are folders of this machine, each with its folder.
    pub fn folder_pools(&self) -> impl Iterator<Item = (&Pool, &Path)> {
        self.pools.iter().filter_map(|pool| Some((pool, pool.folder()?)))
    }

    pub fn tape_pools(&self) -> impl Iterator<Item = (&Pool, &TapeSettings)> {
        self.pools.iter().filter_map(|pool| Some((pool, pool.tape()?)))
    }

    /// Where data waits on its way to a pool.
    pub fn spool_folder<'a>(&'a self, pool: &'a Pool) -> &'a Path {
        pool.tape().and_then(|tape| tape.spool.as_deref()).unwrap_or(&self.state)
    }

    fn named<'a, T>(&self, kind: &str, name: &str, all: &'a [T], name_of: fn(&T) -> &str) -> Result<&'a T> {
        all.iter().find(|item| name_of(item) == name).ok_or_else(|| {
            let hint = suggest(name, &format!("{kind}s"), all.iter().map(name_of));
            Error::usage(format!("there is no {kind} `{name}` in {}", self.path.display())).hint(hint)
        })
    }

    pub fn source(&self, name: &str) -> Result<&Source> {
        self.named("source", name, &self.sources, |source| &source.name)
    }

    pub fn pool(&self, name: &str) -> Result<&Pool> {
        self.named("pool", name, &self.pools, |pool| &pool.name)
    }

    pub fn job(&self, name: &str) -> Result<&Job> {
        self.named("job", name, &self.jobs, |job| &job.name)
    }

    /// Refuses a config with a retention that may not be what was meant.
    pub fn check_retentions(&self) -> Result<()> {
        let of_sources = self.sources.iter().map(|source| &source.retention);
        let of_pools = self.pools.iter().map(|pool| &pool.retention);
        for retention in of_sources.chain(of_pools).flatten() {
            retention.check()?;
        }
        Ok(())
    }

    /// The retention that a set of this source is under in this pool.
    pub fn retention_of(&self, source: &str, pool: &str) -> Option<&Retention> {
        let of_pool = self.pool(pool).ok().and_then(|pool| pool.retention.as_ref());
        of_pool.or_else(|| self.source(source).ok()?.retention.as_ref())
    }

    /// The named pool, or the only one.
    pub fn choose_pool(&self, name: Option<&str>) -> Result<&Pool> {
        match (name, &self.pools[..]) {
            (Some(name), _) => self.pool(name),
            (None, [only]) => Ok(only),
            (None, []) => Err(Error::usage(format!("{} has no pool to write to", self.path.display()))
                .hint("Add one with `lastset init --disk FOLDER`.")),
            (None, pools) => {
                let names: Vec<&str> = pools.iter().map(|pool| pool.name.as_str()).collect();
                Err(Error::usage(format!("there are several pools: {}", names.join(", ")))
                    .hint("Choose one with --pool."))
            }
        }
    }
}

/// Where the config is looked for, in order: the working folder, the user's config folder, and `/etc`.
fn usual_places() -> Vec<PathBuf> {
    let mut places = vec![Path::new(".").join(FILE_NAME)];
    if let Some(folder) = user_config_folder() {
        places.push(folder.join("lastset").join(FILE_NAME));
    }
    places.push(Path::new("/etc/lastset").join(FILE_NAME));
    places
}

fn user_config_folder() -> Option<PathBuf> {
    match std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from) {
        Some(folder) if folder.is_absolute() => Some(folder),
        _ => Some(std::env::home_dir()?.join(".config")),
    }
}

fn parse_name(text: &str) -> Result<String, String> {
    if is_name(text) { Ok(text.to_owned()) } else { Err(format!("`{text}` cannot be a name. {NAME_RULE}")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "[sources.mail]\nengine = \"sqlite\"\ndatabases = [\"data/priv.db\"]\nlog_copies = 2\n\n\
                          [pools.disk]\nkind = \"disk\"\npath = \"media\"\nvolume_size = \"10 GiB\"\n";

    fn parse(text: &str) -> Result<Config> {
        Config::parse(Path::new("/srv/lastset.toml"), text)
    }

    #[test]
    fn paths_count_from_the_file() {
        let config = parse(SAMPLE).unwrap();
        assert_eq!(config.state, Path::new("/srv/state"));
        let EngineSettings::Sqlite(settings) = &config.sources[0].engine else { panic!("the source is not SQLite") };
        assert_eq!(settings.databases[0].path, Path::new("/srv/data/priv.db"));
        let home = parse(&format!("state = \"~/x\"\n{SAMPLE}")).unwrap();
        assert_eq!(home.state, std::env::home_dir().unwrap().join("x"));
    }

    #[test]
    fn other_spellings_load_the_same() {
        for (from, to) in
            [("\"sqlite\"", "\"SQLite\""), ("\"disk\"", "\"DISK\""), ("10 GiB", "10G"), ("= 2", "= \"2\"")]
        {
            assert_eq!(parse(&SAMPLE.replace(from, to)).unwrap(), parse(SAMPLE).unwrap(), "{to}");
        }
    }

    #[test]
    fn mistakes_name_line_and_cause() {
        for (from, to, message, hint) in [
            (
                "log_copies",
                "log_copys",
                "line 4: unknown key `log_copys` in [sources.mail]",
                "Did you mean `log_copies`",
            ),
            ("engine", "Engine", "line 2: unknown key `Engine`", "Did you mean `engine`"),
            ("= 2", "= 0", "line 4: log_copies: `0` is not a whole number from 1 to 16", ""),
            ("10 GiB", "ten", "line 9: volume_size: `ten` is not a size", ""),
            ("\"media\"", "“media”", "line 8:", "typographic quotes"),
            ("kind = \"disk\"\n", "", "line 6: `kind` is missing in [pools.disk]", ""),
            ("sources.mail", "sources.\"../x\"", "line 1: `../x` cannot be a name", "letters"),
            ("log_copies = 2", "continuous = { pool = 'dsik' }", "line 4: pool: there is no pool `dsik`", "`disk`"),
            ("log_copies = 2", "continuous = { every = '0s' }", "line 4: every: `0s` is less than 1 ms", ""),
            ("log_copies = 2", "continuous = {}\ncircular_logging = true", "line 4: continuous: circular", "Take out"),
            ("\"data/priv.db\"", "\"a.db\", \"./a.db\"", "line 3: /srv/a.db is listed twice", ""),
        ] {
            let error = parse(&SAMPLE.replace(from, to)).unwrap_err();
            assert_eq!(error.kind, Kind::Usage);
            assert!(error.message.contains(message), "{}", error.message);
            assert!(error.hint.as_ref().unwrap().contains(hint), "{:?}", error.hint);
        }
    }
}
