//! What the base of an ESE database records beside its files.

use serde::{Deserialize, Serialize};

use crate::engine::incoming::Owner;
use crate::error::{Error, Result};
use crate::model::{Base, Digest, is_file_name};

/// Where a base keeps its copy of the open log.
pub const OPEN_FOLDER: &str = "open-log";

#[derive(Serialize, Deserialize)]
pub struct Part {
    pub name: String,
    pub digest: Digest,
}

/// What a base records beside its files.
#[derive(Serialize, Deserialize)]
pub struct Detail {
    /// The database's files, beginning with the database itself.
    pub parts: Vec<Part>,
    pub open_log: Option<Part>,
    /// The database's path at the time of the backup. It is only ever compared with the config, never written to.
    pub path: String,
    pub prefix: String,
    pub is_dirty: bool,
    #[serde(flatten)]
    pub owner: Owner,
}

impl Detail {
    pub fn of(base: &Base) -> Result<Self> {
        Self::deserialize(&base.detail).ok().filter(Self::is_plausible).ok_or_else(|| {
            Error::failed(format!("the record of the base of `{}` makes no sense: {}", base.database, base.detail))
                .hint("Restore from another set, with --without LABEL.")
        })
    }

    /// Whether the names are safe to join to a path and to put in a command.
    fn is_plausible(&self) -> bool {
        let is_in_open_folder = |part: &Part| {
            let name = part.name.strip_prefix(OPEN_FOLDER).and_then(|rest| rest.strip_prefix('/'));
            name.is_some_and(is_file_name)
        };
        !self.parts.is_empty()
            && self.parts.iter().all(|part| is_file_name(&part.name))
            && self.open_log.as_ref().is_none_or(is_in_open_folder)
            && self.prefix.len() == 3
            && self.prefix.chars().all(|c| c.is_ascii_alphanumeric())
    }
}
