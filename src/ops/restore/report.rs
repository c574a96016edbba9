//! The report of a restore, which is also its JSON.

use std::path::PathBuf;

use serde::Serialize;

use crate::engine::files::Installed;
use crate::engine::{ExpectedRecovery, Replay, StartedServer};
use crate::error::{Error, Result};
use crate::model::{Base, now};
use crate::ops::Workspace;
use crate::ops::plan::PlanReport;
use crate::sys::durable;

#[derive(Serialize)]
pub struct RestoreReport {
    #[serde(flatten)]
    pub plan: PlanReport,
    pub restored: Vec<Restored>,
    pub data_loss: bool,
    /// The replay of the logs, where that is another program's work.
    pub replay: Option<Replay>,
    /// What was installed of a tree.
    pub files: Option<Installed>,
    /// Flags of an earlier call that still held.
    pub kept_flags: Vec<String>,
    /// Trouble met on the way.
    pub incidents: Vec<String>,
    /// The staging folder, while there is something in it.
    pub staging: Option<String>,
    /// The folders on other file systems in which files of a tree wait, while there are any.
    pub incoming: Vec<String>,
    /// The text report, once [`keep_report`] has written it.
    pub report: Option<String>,
    /// Why nothing was restored, when the plan falls short; or why what was restored did not start.
    #[serde(skip)]
    pub refusal: Option<Error>,
}

impl RestoreReport {
    pub fn is_in_part(&self) -> bool {
        self.data_loss
            || self.replay.as_ref().is_some_and(|replay| replay.owed)
            || self.files.as_ref().is_some_and(|files| files.skipped.count > 0)
    }
}

/// Data that a restore moved out of its way.
#[derive(Clone, Debug, Serialize)]
pub struct Displaced {
    pub path: String,
    /// Whether it differs from the last generation, and so may hold commits that are in no log.
    /// None if that cannot be told.
    pub differs: Option<bool>,
}

#[derive(Serialize)]
pub struct Restored {
    pub database: String,
    pub path: String,
    pub displaced: Option<Displaced>,
    /// What its server will replay, where that is the server's work.
    pub recovery: Option<ExpectedRecovery>,
    pub mounted: Option<StartedServer>,
    #[serde(skip)]
    pub base: Option<Base>,
}

/// Keeps the text report of a finished restore in the state folder.
pub fn keep_report(workspace: &Workspace, source: &str, text: &str) -> Result<PathBuf> {
    let file_name = format!("restore-{source}-{}.txt", now().format("%Y%m%dT%H%M%S%.3fZ"));
    let path = workspace.config.state.join("reports").join(file_name);
    durable::create_folder(durable::parent(&path))?;
    durable::write(&path, text.as_bytes())?;
    Ok(path)
}
