//! What the operator asks of a plan or a restore, and the flags that would ask it again.

use serde::{Deserialize, Serialize};

use crate::config::Source;
use crate::error::{Error, Result};
use crate::model::{FilePath, Target, words};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Query {
    pub target: Target,
    pub databases: Vec<String>,
    /// The paths of a tree to restore. Empty for all of it.
    pub paths: Vec<FilePath>,
    /// Labels of media to do without.
    pub without: Vec<String>,
    /// The only pool to read from.
    pub pool: Option<String>,
    pub no_live_logs: bool,
    /// A standby gets the newest logs from its primary. Those in the data directory may be of an abandoned history.
    #[serde(skip)]
    pub no_uncollected_logs: bool,
    /// The branch to restore along, if not the one that the source was on at the target.
    pub timeline: Option<u32>,
}

impl Query {
    /// Refuses a query that is for another engine.
    pub(super) fn check_for(&self, source: &Source) -> Result<()> {
        let name = &source.name;
        let kind = source.kind();
        let target = self.target;
        if !self.paths.is_empty() && !source.capabilities().restores_paths {
            return Err(Error::usage(format!("--path is for file trees, and `{name}` is a {kind} source"))
                .hint("Choose databases with --database."));
        }
        if matches!(target, Target::Name(_) | Target::Transaction(_)) && !source.capabilities().stops_inside_logs {
            return Err(Error::usage(format!(
                "the target {target} is for PostgreSQL, and `{name}` is a {kind} source"
            ))
            .hint("Give a time, gen:N or set:N."));
        }
        Ok(())
    }

    pub(super) fn restore_command(&self, source: &str) -> String {
        format!("lastset restore {source}{}", self.flags())
    }

    /// The flags as they would be typed, each with a space before it.
    pub fn flags(&self) -> String {
        let mut flags = String::new();
        if self.target != Target::Latest {
            flags += &format!(" --to {}", words::shell(self.target.to_string()));
        }
        if let Some(pool) = &self.pool {
            flags += &format!(" --pool {}", words::shell(pool));
        }
        if let Some(timeline) = self.timeline {
            flags += &format!(" --timeline {timeline}");
        }
        for database in &self.databases {
            flags += &format!(" --database {}", words::shell(database));
        }
        for label in &self.without {
            flags += &format!(" --without {}", words::shell(label));
        }
        for path in &self.paths {
            flags += &format!(" --path {}", words::shell(path.as_path()));
        }
        if self.no_live_logs {
            flags += " --no-live-logs";
        }
        flags
    }
}
