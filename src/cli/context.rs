//! What every command gets: the global options, and the ways to open the config and the workspace.

use std::path::{Path, PathBuf};

use tracing::debug;

use super::Cli;
use crate::config::{self, Config};
use crate::error::Result;
use crate::model::Monitor;
use crate::ops::{self, Workspace};

pub struct Context<'a> {
    /// The config that was named, by flag or by environment.
    pub config: Option<PathBuf>,
    pub job_config: Option<PathBuf>,
    pub identities: Vec<PathBuf>,
    /// Whether `identities` come from `--identity` rather than from the environment.
    pub has_identity_flag: bool,
    /// Whether a job or the terminal UI has put the command together.
    pub is_indirect: bool,
    pub json: bool,
    /// How often `-v` was given.
    pub verbosity: u8,
    pub progress: &'a dyn Monitor,
}

impl<'a> Context<'a> {
    pub(super) fn new(cli: &Cli, progress: &'a dyn Monitor) -> Self {
        let variable = |name: &str| std::env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
        let identities = if cli.identities.is_empty() {
            Vec::from_iter(variable("LASTSET_IDENTITY"))
        } else {
            cli.identities.clone()
        };
        Self {
            config: cli.config.clone().or(variable("LASTSET_CONFIG")),
            job_config: cli.job_config.clone(),
            identities,
            has_identity_flag: !cli.identities.is_empty(),
            is_indirect: cli.job_config.is_some(),
            json: cli.json,
            verbosity: cli.verbose,
            progress,
        }
    }

    pub fn config_path(&self) -> Result<PathBuf> {
        Config::locate(self.config.as_deref())
    }

    pub fn config(&self) -> Result<Config> {
        self.config_at(&self.config_path()?)
    }

    pub fn config_at(&self, path: &Path) -> Result<Config> {
        let mut config = match &self.job_config {
            // A job waits for locks for as long as its time limit lets it.
            Some(copy) => Config {
                lock_timeout: chrono::TimeDelta::days(1000),
                ..Config::parse(path, &config::read_text(copy)?)?
            },
            None => Config::load(path)?,
        };
        debug!(path = %path.display(), "read the config");
        ops::keys::check_key_files(&self.identities)?;
        config.identities.extend(self.identities.iter().cloned());
        ops::follow_owner(&config);
        if ops::is_catalog_gone(&config) {
            self.progress
                .notice("the catalog is gone, so an empty one is begun; `lastset media scan` fills it from the media");
        }
        Ok(config)
    }

    pub fn workspace_to_read(&self) -> Result<Workspace> {
        let workspace = Workspace::open_to_read(self.config()?, self.progress)?;
        workspace.release_leftover_snapshots(self.progress);
        Ok(workspace)
    }

    pub fn workspace(&self) -> Result<Workspace> {
        self.workspace_of(self.config()?)
    }

    pub fn workspace_of(&self, config: Config) -> Result<Workspace> {
        let workspace = Workspace::open(config)?;
        workspace.release_leftover_snapshots(self.progress);
        Ok(workspace)
    }

    /// Asks before something is destroyed, unless `--yes` has answered.
    pub fn confirm(&self, yes: bool) -> impl Fn(&str) -> Result<()> {
        move |question| if yes { Ok(()) } else { self.progress.confirm(question) }
    }
}
