//! The `snapshot` table of a source: how a snapshot is taken and released.

use std::path::PathBuf;

use chrono::TimeDelta;

use super::section::Section;
use crate::error::Result;
use crate::model::keywords;

const COMMON_KEYS: &[&str] = &["kind", "volume", "path", "freeze", "thaw", "freeze_limit"];
const COMMAND_KEYS: &[&str] = &["create", "release"];

keywords! {
    SnapshotKind {
        Btrfs = "btrfs",
        Command = "command",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SnapshotSettings {
    pub method: Method,
    /// The folder that the snapshot is of.
    pub volume: Option<PathBuf>,
    /// Where the snapshot appears.
    pub path: Option<PathBuf>,
    pub freeze: Option<String>,
    pub thaw: Option<String>,
    pub freeze_limit: TimeDelta,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Method {
    Btrfs,
    Commands { create: String, release: String },
}

impl SnapshotSettings {
    pub(super) fn read(section: &Section) -> Result<Self> {
        section.allow_only(&[COMMON_KEYS, COMMAND_KEYS])?;
        let kind = match section.text("create")? {
            Some(_) => section.keyword("kind")?.unwrap_or(SnapshotKind::Command),
            None => section.required("kind", Section::keyword)?,
        };
        let method = match kind {
            SnapshotKind::Btrfs => {
                section.allow_only(&[COMMON_KEYS])?;
                Method::Btrfs
            }
            SnapshotKind::Command => {
                require_both_or_neither(section, "volume", "path")?;
                let create = section.required("create", Section::text)?;
                let release = section.required("release", Section::text)?;
                Method::Commands { create, release }
            }
        };
        let freeze = section.text("freeze")?;
        Ok(Self {
            method,
            volume: section.path("volume")?,
            path: section.path("path")?,
            thaw: if freeze.is_some() {
                Some(section.required("thaw", Section::text)?)
            } else {
                section.text("thaw")?
            },
            freeze,
            freeze_limit: section.duration("freeze_limit")?.unwrap_or(TimeDelta::seconds(20)),
        })
    }
}

fn require_both_or_neither(section: &Section, first: &str, second: &str) -> Result<()> {
    let has_first = section.text(first)?.is_some();
    let has_second = section.text(second)?.is_some();
    if has_first || has_second {
        section.required(first, Section::text)?;
        section.required(second, Section::text)?;
    }
    Ok(())
}
