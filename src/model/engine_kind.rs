//! The engines, and one table of what each can do.
//!
//! Code outside `engine` asks the table and never names an engine. So a new engine does not compile until it has
//! answered every question, and none of the answers is a default that someone forgot to look at.

use super::keywords;

keywords! {
    EngineKind {
        Sqlite = "sqlite" | "sqlite3",
        Postgres = "postgres" | "postgresql",
        Ese = "ese" | "exchange",
        Files = "files",
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Capabilities {
    pub layout: Layout,
    /// Whether logs wait on disk between backups, so that there is something to roll and to truncate.
    pub has_live_logs: bool,
    /// Whether the operator has named the databases. Encrypted media then show aliases in place of the names.
    pub has_redacted_names: bool,
    /// Whether a source is one database for good, so that a later start only shows where collecting began again.
    pub has_one_member: bool,
    /// Whether a base holds the open log too, and so more than its generation.
    pub has_open_log_in_bases: bool,
    /// Whether a source that is put back writes its generations again under the same names. Otherwise lastset names
    /// the stream, and can begin a new one.
    pub reuses_log_names: bool,
    /// Whether replay can stop inside a log: at a time, a restore point or a transaction.
    pub stops_inside_logs: bool,
    /// Whether replay is done by a server, which runs as its own user when the restored data is started.
    pub recovers_in_server: bool,
    pub restores_tables: bool,
    pub restores_paths: bool,
    /// Whether each roll reports the sizes of the databases. Otherwise only a base shows them.
    pub is_measured_by_rolls: bool,
}

/// How the items of a set are laid out, which is all that media and the catalog know of an engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// Whether damage is counted and repaired in files, and the sound files of a damaged item can still be restored.
    /// Otherwise the unit is a part, and an item needs all its parts.
    pub is_by_file: bool,
    /// Whether an item ends with a listing of its files, by which each can be found and read alone.
    pub has_listing: bool,
    /// Whether a base is itself the generation of its point, with no log that leads there.
    pub base_is_generation: bool,
    /// Whether its files are mostly small ones, which are worth a higher level of compression.
    pub has_small_files: bool,
}

impl Layout {
    const DATABASES: Self =
        Self { is_by_file: false, has_listing: false, base_is_generation: false, has_small_files: false };
    const TREE: Self = Self { is_by_file: true, has_listing: true, base_is_generation: true, has_small_files: true };
}

impl EngineKind {
    pub fn capabilities(self) -> Capabilities {
        match self {
            Self::Sqlite => Capabilities {
                layout: Layout::DATABASES,
                has_live_logs: true,
                has_redacted_names: true,
                has_one_member: false,
                has_open_log_in_bases: false,
                reuses_log_names: false,
                stops_inside_logs: false,
                recovers_in_server: false,
                restores_tables: true,
                restores_paths: false,
                is_measured_by_rolls: true,
            },
            Self::Postgres => Capabilities {
                layout: Layout::DATABASES,
                has_live_logs: true,
                has_redacted_names: false,
                has_one_member: true,
                has_open_log_in_bases: false,
                reuses_log_names: true,
                stops_inside_logs: true,
                recovers_in_server: true,
                restores_tables: false,
                restores_paths: false,
                is_measured_by_rolls: false,
            },
            Self::Ese => Capabilities {
                layout: Layout::DATABASES,
                has_live_logs: true,
                has_redacted_names: true,
                has_one_member: false,
                has_open_log_in_bases: true,
                reuses_log_names: false,
                stops_inside_logs: false,
                recovers_in_server: false,
                restores_tables: false,
                restores_paths: false,
                is_measured_by_rolls: false,
            },
            Self::Files => Capabilities {
                layout: Layout::TREE,
                has_live_logs: false,
                has_redacted_names: false,
                has_one_member: false,
                has_open_log_in_bases: false,
                reuses_log_names: false,
                stops_inside_logs: false,
                recovers_in_server: false,
                restores_tables: false,
                restores_paths: true,
                is_measured_by_rolls: false,
            },
        }
    }

    pub fn layout(self) -> Layout {
        self.capabilities().layout
    }
}
