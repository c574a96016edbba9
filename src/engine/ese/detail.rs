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
    /// The database first.
    pub parts: Vec<Part>,
    pub open_log: Option<Part>,
    /// Where it was. Only ever compared with the config, never written to.
    pub path: String,
    pub prefix: String,
    pub is_dirty: bool,
    #[serde(flatten)]
    pub owner: Owner,
}

impl Detail {
    pub fn of(base: &Base) -> Result<Self> {
        let is_sane = |detail: &Self| {
            let open = detail
                .open_log
                .iter()
                .map(|part| part.name.strip_prefix(OPEN_FOLDER).and_then(|rest| rest.strip_prefix('/')));
            let mut names = detail.parts.iter().map(|part| Some(part.name.as_str())).chain(open);
            !detail.parts.is_empty()
                && names.all(|name| name.is_some_and(is_file_name))
                && detail.prefix.len() == 3
                && detail.prefix.chars().all(|c| c.is_ascii_alphanumeric())
        };
        Self::deserialize(&base.detail).ok().filter(is_sane).ok_or_else(|| {
            Error::failed(format!("the record of the base of `{}` makes no sense: {}", base.database, base.detail))
                .hint("Restore from another set, with --without LABEL.")
        })
    }
}
