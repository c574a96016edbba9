//! The engines, which read a source for a backup and put it back in a restore.
//!
//! A source is either a group of databases with a log stream, or a tree of files. The two have little in common, so a
//! backup, a restore, a plan and a drill each choose between them once. All database engines are behind one trait.

mod database;
mod displace;
pub mod ese;
pub mod files;
mod follow;
mod in_use;
mod incoming;
mod logs;
pub mod postgres;
mod recovery;
mod server;
pub mod sqlite;

use std::path::PathBuf;

pub use database::{Backup, DatabaseEngine, LogHistory, OwnFiles, Rolled, TruncationBan};
pub use follow::{CutPiece, Folded, FollowedEngine, Follower, Progress};
pub use logs::{LiveLogs, LogFile};
pub use recovery::{
    Checked, Delivered, DrillChecks, ExpectedRecovery, ExternalReplay, Handover, Recoverer, Recovery, RecoveryEnd,
    Relocation, Replay, TableFilter,
};
pub use server::{LogEnd, Primary, ServerAnswers, ServerEngine, StartedServer, Uncollected};

use crate::config::{Config, EngineSettings, Source};
use crate::error::Result;
use crate::model::FilePath;
use crate::snapshot::View;

pub enum Engine<'a> {
    Databases(Box<dyn DatabaseEngine + 'a>),
    Tree(Box<files::Tree>),
}

impl<'a> Engine<'a> {
    /// `view` is where the source's files are read for a backup.
    pub fn open(source: &Source, config: &Config, view: &View, log_history: &'a dyn LogHistory) -> Self {
        let name = &source.name;
        let state = &config.state;
        match &source.engine {
            EngineSettings::Sqlite(settings) => Self::Databases(Box::new(sqlite::Sqlite::new(name, settings, state))),
            EngineSettings::Postgres(settings) => {
                Self::Databases(Box::new(postgres::Postgres::new(source, settings, state, log_history)))
            }
            EngineSettings::Ese(settings) => {
                Self::Databases(Box::new(ese::Ese::new(name, settings, config, view, log_history)))
            }
            EngineSettings::Files(settings) => {
                let databases = Self::files_of_databases(config, log_history);
                Self::Tree(Box::new(files::Tree::new(name, settings, config, view, databases)))
            }
        }
    }

    /// The files of all sources that are databases, each with the name of its source.
    fn files_of_databases(config: &Config, log_history: &'a dyn LogHistory) -> Vec<(String, OwnFiles)> {
        let mut files = Vec::new();
        for source in config.sources.iter().filter(|source| !source.capabilities().restores_paths) {
            if let Self::Databases(engine) = Self::open(source, config, &View::default(), log_history) {
                files.extend(engine.own_files().into_iter().map(|own| (source.name.clone(), own)));
            }
        }
        files
    }

    /// The names of the databases in the group today. A tree counts as one.
    pub fn databases(&self) -> Vec<String> {
        match self {
            Self::Databases(engine) => engine.databases(),
            Self::Tree(_) => vec![files::TREE.to_owned()],
        }
    }

    /// The files and folders of the running source.
    pub fn production_paths(&self) -> Vec<PathBuf> {
        match self {
            Self::Databases(engine) => engine.production_paths(),
            Self::Tree(tree) => tree.roots(),
        }
    }

    /// Whether a backup can take just the changes. That is not so under circular logging.
    pub fn keeps_logs(&self) -> bool {
        match self {
            Self::Databases(engine) => engine.keeps_logs(),
            Self::Tree(_) => true,
        }
    }

    pub fn live_logs(&self) -> Result<LiveLogs> {
        match self {
            Self::Databases(engine) => engine.live_logs(),
            Self::Tree(_) => Ok(LiveLogs::default()),
        }
    }

    pub fn followed_logs(&self) -> Result<LiveLogs> {
        match self.followed() {
            Some(engine) => engine.followed_logs_after(0),
            None => Ok(LiveLogs::default()),
        }
    }

    /// Whether live logs are lastset's to truncate.
    pub fn truncates_logs(&self) -> bool {
        match self {
            Self::Databases(engine) => engine.truncation_ban().is_none(),
            Self::Tree(_) => false,
        }
    }

    pub fn server(&self) -> Option<&dyn ServerEngine> {
        match self {
            Self::Databases(engine) => engine.server(),
            Self::Tree(_) => None,
        }
    }

    pub fn followed(&self) -> Option<&dyn FollowedEngine> {
        match self {
            Self::Databases(engine) => engine.followed(),
            Self::Tree(_) => None,
        }
    }

    pub fn tree(&self) -> Option<&files::Tree> {
        match self {
            Self::Databases(_) => None,
            Self::Tree(tree) => Some(tree),
        }
    }

    /// Whether a backup would go into a file system that is mounted at `path`, below the source's own paths.
    pub fn would_enter(&self, path: &FilePath) -> bool {
        match self {
            Self::Databases(_) => false,
            Self::Tree(tree) => tree.would_enter(path),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{EngineKind, Generation, Point, Stream};

    struct NoHistory;

    impl LogHistory for NoHistory {
        fn streams(&self, _source: &str) -> Result<Vec<Stream>> {
            Ok(Vec::new())
        }

        fn generation(&self, _point: Point) -> Result<Option<Generation>> {
            Ok(None)
        }

        fn pieces(&self, _source: &str, _log: &Generation) -> Result<Vec<Generation>> {
            Ok(Vec::new())
        }
    }

    #[test]
    fn each_engine_has_the_parts_that_its_capabilities_promise() {
        let config = Config::parse("/nowhere/lastset.toml".as_ref(), "").unwrap();
        for kind in EngineKind::VARIANTS {
            let capabilities = kind.capabilities();
            let engine = Engine::open(&Source::unconfigured("a", *kind), &config, &View::default(), &NoHistory);
            assert_eq!(engine.server().is_some(), capabilities.recovers_in_server, "{kind}");
            match engine {
                Engine::Databases(engine) => {
                    assert_eq!(engine.table_filter().is_some(), capabilities.restores_tables, "{kind}");
                    assert!(capabilities.has_live_logs && !capabilities.layout.has_listing, "{kind}");
                }
                Engine::Tree(_) => assert!(capabilities.restores_paths && capabilities.layout.has_listing, "{kind}"),
            }
        }
    }
}
