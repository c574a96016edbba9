//! What a restore is asked to do.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::engine::{RecoveryEnd, Relocation};
use crate::error::{Error, Result};
use crate::model::{Capabilities, EngineKind, SetId, words};
use crate::ops::plan::Query;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    #[serde(flatten)]
    pub query: Query,
    /// Whether the target was typed, rather than left to its default.
    #[serde(skip)]
    pub names_target: bool,
    pub into: Option<PathBuf>,
    pub overwrite: bool,
    pub accept_data_loss: bool,
    pub mount: bool,
    pub ending: RecoveryEnd,
    /// The tables to restore from an SQLite source. All others are left out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tables: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tablespace_map: Vec<Relocation>,
    /// Whether this is the restore of a drill, whose result nobody keeps.
    #[serde(skip)]
    pub is_drill: bool,
}

impl Options {
    pub fn ending_flag(&self) -> Option<&'static str> {
        match self.ending {
            RecoveryEnd::Promote => None,
            RecoveryEnd::Pause => Some("--pause"),
            RecoveryEnd::Standby => Some("--standby"),
        }
    }

    pub fn tablespace_flags(&self) -> Vec<String> {
        let escaped = |path: &Path| path.to_string_lossy().replace('=', "\\=");
        let flag = |Relocation { old, new }: &Relocation| {
            format!("--tablespace-map {}", words::shell(format!("{}={}", escaped(old), escaped(new))))
        };
        self.tablespace_map.iter().map(flag).collect()
    }

    /// The flags that would repeat a restore in place, other than `--overwrite`. Each has a space before it.
    pub fn flags_in_place(&self) -> String {
        let mut flags = self.tablespace_flags();
        flags.extend(self.ending_flag().map(str::to_owned));
        if self.accept_data_loss {
            flags.push("--accept-data-loss".to_owned());
        }
        if self.mount {
            flags.push("--mount".to_owned());
        }
        let restore_flags: String = flags.iter().map(|flag| format!(" {flag}")).collect();
        self.query.flags() + &restore_flags
    }

    /// Refuses the options that are for another engine.
    pub fn check_for(&self, engine: EngineKind) -> Result<()> {
        let Capabilities { restores_tables, recovers_in_server, .. } = engine.capabilities();
        if !self.tables.is_empty() && (!restores_tables || self.into.is_none()) {
            let hint = if restores_tables {
                "Give --into DIR."
            } else {
                "Leave out --table. For single files of a tree there is --path."
            };
            return Err(Error::usage("--table takes tables of an SQLite source into a new file").hint(hint));
        }
        let postgres_flag = self.ending_flag().or((!self.tablespace_map.is_empty()).then_some("--tablespace-map"));
        if let Some(flag) = postgres_flag
            && !recovers_in_server
        {
            return Err(
                Error::usage(format!("{flag} is for PostgreSQL, and this is a {engine} source")).hint("Leave it out.")
            );
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The planner chooses the sets.
    Planned,
    /// Stage one set, and recover only if it is the last.
    Set { set: SetId, last: bool },
    /// Finish what `restore.env` describes.
    Recover,
}
