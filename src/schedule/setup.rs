//! The config that a scheduler works from, which a reload replaces as a whole.

use std::path::{Path, PathBuf};

use super::Scheduler;
use crate::config::{self, Config};
use crate::error::{Kind, Result};
use crate::model::Monitor;
use crate::ops::Workspace;

/// A config as it was when it was read.
pub struct Setup {
    pub(super) config: Config,
    pub(super) text: String,
    /// Key files from the command line.
    pub(super) identities: Vec<PathBuf>,
    /// How often `-v` was on the command line. Jobs are given the same.
    pub(super) verbosity: u8,
}

impl Setup {
    pub fn load(path: &Path, identities: &[PathBuf], verbosity: u8) -> Result<Self> {
        Self::load_copy(path, path, identities, verbosity)
    }

    /// The config at `path`, with the text that the file `copy` has.
    pub fn load_copy(path: &Path, copy: &Path, identities: &[PathBuf], verbosity: u8) -> Result<Self> {
        let text = config::read_text(copy).map_err(|error| error.kind(Kind::Usage))?;
        Ok(Self { config: Config::parse(path, &text)?, text, identities: identities.to_vec(), verbosity })
    }

    pub(super) fn scheduler<'a>(&self, monitor: &'a dyn Monitor) -> Result<Scheduler<'a>> {
        let workspace = Workspace::open(self.config.clone())?;
        workspace.release_leftover_snapshots(monitor);
        Ok(Scheduler::new(workspace, monitor))
    }
}
