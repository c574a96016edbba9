//! The record of a restore in place that has not ended.
//!
//! Until the restore ends, the source may be half old and half restored, and a backup would make that its latest point.
//! The record is in the state folder, since the staging folder may be anywhere.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::env::{self, Env};
use super::locate::default_staging;
use super::options::Options;
use crate::config::Config;
use crate::error::{Error, IoContext, Result};
use crate::model::{NamedPoint, Point, Timestamp, words};
use crate::ops::Workspace;
use crate::sys::durable;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Unfinished {
    pub staging: PathBuf,
    pub started: Timestamp,
    /// Whether the restore has begun to replace the source.
    pub has_swapped: bool,
    pub options: Options,
    /// The point that the restore set out for, whatever has become the latest since.
    pub pinned: Option<NamedPoint>,
}

pub fn record_path(config: &Config, source: &str) -> PathBuf {
    config.state.join("restores").join(format!("{source}.json"))
}

impl Unfinished {
    pub fn of(folder: &Path, env: &Env) -> Self {
        Self {
            staging: folder.to_owned(),
            started: env.started,
            has_swapped: env.is_swapping,
            options: env.options.clone(),
            pinned: env.pinned.clone(),
        }
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        durable::create_folder(durable::parent(path))?;
        durable::write(path, &serde_json::to_vec_pretty(self).or_cannot("describe", path)?)
    }

    pub fn has_staging(&self) -> bool {
        self.staging.join(env::FILE_NAME).exists()
    }

    pub fn describe(&self, source: &str) -> String {
        let state = if self.has_swapped { ", so its data may be half restored" } else { "" };
        format!("a restore of `{source}` in place, begun {}, has not ended{state}", words::time(self.started))
    }

    pub fn advice(&self, source: &str) -> String {
        let finish = if self.has_staging() {
            format!("lastset recover {}", words::shell(&self.staging))
        } else {
            format!("lastset restore {source}{} --overwrite", self.options.flags_in_place())
        };
        format!("To finish it: {finish}. To give it up: lastset restore {source} --abandon")
    }
}

pub fn unfinished_restore(workspace: &Workspace, source: &str) -> Option<Unfinished> {
    let path = record_path(&workspace.config, source);
    if path.symlink_metadata().is_ok() {
        let record = std::fs::read(&path).ok().and_then(|bytes| serde_json::from_slice::<Unfinished>(&bytes).ok());
        // A record that cannot be read may be of a restore that has begun to replace the source.
        let record = record.unwrap_or(Unfinished { has_swapped: true, ..Unfinished::default() });
        // Deleting the staging folder gives up a restore that has changed nothing yet.
        return (record.has_swapped || record.has_staging()).then_some(record);
    }
    // Version 0.1.0 kept no such record.
    let folder = default_staging(workspace).join(source);
    let env = Env::read(&folder.join(env::FILE_NAME)).ok()?;
    (env.is_swapping && env.options.into.is_none()).then(|| Unfinished::of(&folder, &env))
}

/// Refuses to make a restore point of a source that is being restored.
pub fn check_not_being_restored(workspace: &Workspace, source: &str) -> Result<()> {
    match unfinished_restore(workspace, source) {
        Some(restore) => Err(Error::failed(restore.describe(source)).hint(restore.advice(source))),
        None => Ok(()),
    }
}

/// The point that an unfinished restore needs.
pub fn point_being_restored(workspace: &Workspace, source: &str) -> Result<Option<Point>> {
    let Some(pinned) = unfinished_restore(workspace, source).and_then(|restore| restore.pinned) else {
        return Ok(None);
    };
    Ok(workspace.catalog.streams(source)?.point_named(&pinned))
}
