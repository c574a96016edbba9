//! The facts that `status` shows for one source.

use serde::Serialize;

use super::Health;
use super::following::{self, Following};
use crate::config::Source;
use crate::engine::Engine;
use crate::error::Result;
use crate::model::{BackupType, Drill, EngineKind, Monitor, SetId, SetSummary, Timestamp, near_future};
use crate::ops::Workspace;
use crate::ops::drill;
use crate::ops::risk::{self, Exposure};

/// A backup that was finished.
#[derive(Clone, Copy, Serialize)]
pub struct Success {
    pub set: SetId,
    #[serde(rename = "type")]
    pub kind: BackupType,
    pub time: Timestamp,
}

#[derive(Clone, Serialize)]
pub struct DatabaseStatus {
    pub name: String,
    pub previous_full: Option<Success>,
    pub previous_incremental: Option<Success>,
}

#[derive(Clone, Serialize)]
pub struct SourceStatus {
    pub source: String,
    pub engine: EngineKind,
    pub health: Health,
    pub last_success: Option<Success>,
    /// How many seconds of changes would be lost with this machine. None if everything would be lost.
    pub seconds_at_stake: Option<f64>,
    pub databases: Vec<DatabaseStatus>,
    /// The last drill, or a failed one for as long as its failure stands.
    pub last_drill: Option<Drill>,
    pub live_logs: usize,
    pub live_log_bytes: u64,
    pub exposure: Exposure,
    /// None unless the source has `continuous`.
    pub following: Option<Following>,
}

impl Success {
    fn of(set: &SetSummary) -> Self {
        Self { set: set.set, kind: set.kind, time: set.started }
    }
}

impl SourceStatus {
    /// For a source whose state could not be worked out.
    pub fn unknown(source: &Source) -> Self {
        Self {
            source: source.name.clone(),
            engine: source.kind(),
            health: Health::default(),
            last_success: None,
            seconds_at_stake: None,
            databases: Vec::new(),
            last_drill: None,
            live_logs: 0,
            live_log_bytes: 0,
            exposure: Exposure::default(),
            following: None,
        }
    }
}

/// Returns the status of a source, whose health is not judged yet, and the drills that still matter.
pub fn read(
    workspace: &Workspace,
    source: &Source,
    engine: &Engine,
    now: Timestamp,
    monitor: &dyn Monitor,
) -> Result<(SourceStatus, Vec<Drill>)> {
    let name = source.name.as_str();
    let catalog = &workspace.catalog;
    let exposure = risk::assess(workspace, source, false, monitor)?;
    let mut live_logs = engine.live_logs()?.logs;
    live_logs.extend(engine.followed_logs()?.logs);
    let last_backup = catalog.last_backup(name, None, None)?;
    let last_incremental = catalog.last_backup(name, Some(BackupType::Incremental), None)?.as_ref().map(Success::of);
    let safe_until = safe_until(&exposure, last_backup.as_ref());
    let following = match &source.continuous {
        Some(settings) => Some(following::read(workspace, source, settings, now)?),
        None => None,
    };
    let by_backups = safe_until.map(|time| (now - time).as_seconds_f64().max(0.0));
    let by_following = following.iter().flat_map(|following| &following.pools).filter_map(|pool| pool.seconds_behind);
    let seconds_at_stake = by_following.chain(by_backups).min_by(f64::total_cmp);
    let mut drills = catalog.drills(name)?;
    drills.retain(|drill| drill.passed || !drill::is_of_a_former_pool(workspace, drill));
    let mut databases = Vec::new();
    for database in engine.databases() {
        let last_full = catalog.last_backup(name, Some(BackupType::Full), Some(&database))?;
        let previous_full = last_full.as_ref().map(Success::of);
        // An incremental from before the last full is no longer shown.
        let previous_incremental =
            last_incremental.filter(|incremental| previous_full.is_none_or(|full| full.time < incremental.time));
        databases.push(DatabaseStatus { name: database, previous_full, previous_incremental });
    }
    let source_status = SourceStatus {
        source: name.to_owned(),
        engine: source.kind(),
        health: Health::Ok,
        last_success: last_backup.as_ref().map(Success::of),
        seconds_at_stake,
        databases,
        last_drill: drills.first().cloned(),
        live_logs: live_logs.len(),
        live_log_bytes: live_logs.iter().map(|log| log.size).sum(),
        exposure,
        following,
    };
    Ok((source_status, drills))
}

/// The time up to which the changes are on media. A date in the future is not believed.
fn safe_until(exposure: &Exposure, last_backup: Option<&SetSummary>) -> Option<Timestamp> {
    // Where nothing has changed, the last backup is newer than the last generation.
    let confirmed = last_backup
        .filter(|set| set.point.map(|point| point.number) == exposure.from_media.generation)
        .map(|set| set.started);
    let newest = exposure.from_media.time.max(confirmed);
    if newest > Some(near_future()) {
        return last_backup.map(|set| set.started).filter(|time| *time <= near_future());
    }
    newest
}
