//! What each source looked like when it was last backed up, so that a sudden change can be noticed.
//!
//! The baseline is a file in the state folder, not part of the catalog. It cannot be rebuilt from the media, and a
//! rebuilt catalog must not let `expire` forget a loss.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tracing::debug;

use crate::error::{Error, IoContext, Result};
use crate::model::{FilePath, NamedPoint, Timestamp, words};
use crate::ops::Workspace;
use crate::sys::durable;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Baseline {
    /// The mount points that the source lay on, or had files below.
    pub mounts: BTreeSet<FilePath>,
    pub sizes: Vec<Size>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    /// The size of this database, in bytes.
    Database(String),
    FileCount,
    FileBytes,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Size {
    pub measure: Measure,
    pub size: u64,
    pub shrinkage: Option<Shrinkage>,
}

/// A sudden loss of data. It stays on record until the data is back or the operator acknowledges it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Shrinkage {
    /// The size before the loss.
    pub from: u64,
    pub time: Timestamp,
    /// The last point from before the loss.
    pub point: Option<NamedPoint>,
}

fn baseline_path(workspace: &Workspace, source: &str) -> PathBuf {
    workspace.config.state.join("watch").join(format!("{source}.json"))
}

pub fn baseline(workspace: &Workspace, source: &str) -> Result<Baseline> {
    let path = baseline_path(workspace, source);
    let bytes = match fs::read(&path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(Baseline::default()),
        bytes => bytes.or_cannot("read", &path)?,
    };
    serde_json::from_slice(&bytes).map_err(|cause| {
        let hint = format!("If `{source}` has all its shares and data: rm {}", words::shell(&path));
        Error::failed(format!("{} is damaged: {cause}", path.display())).hint(hint)
    })
}

/// Applies `change` to the baseline, and saves it if it differs. The caller holds the source's lock.
pub fn change_baseline(workspace: &Workspace, source: &str, change: impl FnOnce(&mut Baseline)) -> Result<()> {
    let before = baseline(workspace, source)?;
    let mut baseline = before.clone();
    change(&mut baseline);
    if baseline == before {
        return Ok(());
    }
    let path = baseline_path(workspace, source);
    debug!(path = %path.display(), "saving the baseline");
    durable::create_folder(durable::parent(&path))?;
    durable::write(&path, &serde_json::to_vec_pretty(&baseline).or_cannot("describe", &path)?)
}
