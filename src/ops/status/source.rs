use chrono::TimeDelta;
use serde::Serialize;

use super::{Health, JobState, Status};
use crate::config::Source;
use crate::engine::ServerEngine;
use crate::error::Result;
use crate::model::{BackupType, Drill, EngineKind, JobKind, Monitor, SetId, SetSummary, Timestamp, near_future, words};
use crate::ops::gate::erase_command;
use crate::ops::risk::{self, Exposure};
use crate::ops::state::shrinkage;
use crate::ops::{Workspace, roll};
use crate::snapshot;

/// For a source that no job backs up: a weekly habit, and a day to spare.
const USUAL_MAX_AGE: TimeDelta = TimeDelta::days(8);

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
    /// The changes of so long would be lost with this machine. None if all would.
    pub seconds_at_stake: Option<f64>,
    pub databases: Vec<DatabaseStatus>,
    /// While a failure stands, it is that drill.
    pub last_drill: Option<Drill>,
    pub live_logs: usize,
    pub live_log_bytes: u64,
    pub exposure: Exposure,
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
        }
    }
}

pub fn add(status: &mut Status, workspace: &Workspace, source: &Source, monitor: &dyn Monitor) -> Result<()> {
    let (name, catalog, engine) = (source.name.as_str(), &workspace.catalog, workspace.engine(source));
    let (exposure, live) = (risk::assess(workspace, source, false, monitor)?, engine.live_logs()?.logs);
    let success = |set: &SetSummary| Success { set: set.set, kind: set.kind, time: set.started };
    let (last, incremental) =
        (catalog.last_backup(name, None, None)?, catalog.last_backup(name, Some(BackupType::Incremental), None)?);
    let database = |database: String| {
        let previous_full = catalog.last_backup(name, Some(BackupType::Full), Some(&database))?.as_ref().map(success);
        // A full starts the count afresh.
        let previous_incremental =
            incremental.as_ref().map(success).filter(|own| previous_full.is_none_or(|full| full.time < own.time));
        Ok(DatabaseStatus { name: database, previous_full, previous_incremental })
    };
    // Where nothing has changed, the last backup is newer than the last generation.
    let confirmed = last
        .as_ref()
        .filter(|set| set.point.map(|point| point.number) == exposure.from_media.generation)
        .map(|set| set.started);
    let mut safe_until = exposure.from_media.time.max(confirmed);
    if safe_until > Some(near_future()) {
        safe_until = last.as_ref().map(|set| set.started).filter(|time| *time <= near_future());
    }
    let mut drills = catalog.drills(name)?;
    drills.retain(|drill| drill.passed || !workspace.is_of_a_former_pool(drill));
    let own = SourceStatus {
        source: name.to_owned(),
        engine: source.kind(),
        health: Health::Ok,
        last_success: last.as_ref().map(success),
        seconds_at_stake: safe_until.map(|time| (status.time - time).as_seconds_f64().max(0.0)),
        databases: engine.databases().into_iter().map(database).collect::<Result<_>>()?,
        last_drill: drills.first().cloned(),
        live_logs: live.len(),
        live_log_bytes: live.iter().map(|log| log.size).sum(),
        exposure,
    };
    judge(status, workspace, source, &own)?;
    judge_keys(status, workspace, &own)?;
    judge_drills(status, name, &drills);
    if let Some(warning) = roll::log_backlog_warning(source, &engine)? {
        status.flag(Health::Warning, Some(name), format!("`{name}`: {warning}"), None);
    }
    for concern in engine.server().map(ServerEngine::concerns).unwrap_or_default() {
        let hint = format!("Once that is put right: lastset roll {name}");
        status.flag(Health::Warning, Some(name), format!("at the last roll of `{name}`, {concern}"), hint);
    }
    status.sources.push(own);
    Ok(())
}

fn judge(status: &mut Status, workspace: &Workspace, source: &Source, own: &SourceStatus) -> Result<()> {
    let (name, exposure, now) = (&source.name, &own.exposure, status.time);
    let backups =
        || status.jobs.iter().filter(|job| job.kind.backup().is_some() && job.job_record.source.as_ref() == Some(name));
    let max_age = source.max_age.or(backups().all(|job| job.schedule.is_none()).then_some(USUAL_MAX_AGE));
    let is_told = backups().any(|job| matches!(job.state, JobState::Failed | JobState::Retrying));
    let is_roll_told = status.jobs.iter().any(|job| {
        let is_own = job.kind == JobKind::Roll && job.job_record.source.as_ref() == Some(name);
        is_own && matches!(job.state, JobState::Failed | JobState::Retrying)
    });
    let mut flag = |level: Health, message: String, hint: String| status.flag(level, Some(name), message, hint);
    let back_up = workspace.backup_command(name);
    match own.last_success.map(|last| now - last.time) {
        None => flag(Health::Critical, format!("`{name}` has no backup"), back_up.clone()),
        Some(age) if max_age.is_some_and(|most| age > most) => {
            flag(Health::Critical, format!("`{name}` was last backed up {} ago", words::duration(age)), back_up.clone())
        }
        Some(_) => {}
    }
    if let Some(set) = workspace.catalog.last_taken(name)?.filter(|set| set.started > near_future()) {
        // With no other backup to go by, there is no telling how old the last one is.
        let level =
            if own.last_success.is_some_and(|last| last.set == set.set) { Health::Critical } else { Health::Warning };
        let message = format!("the last backup of `{name}` is dated {}, in the future", words::time(set.started));
        flag(level, message, format!("Check the clock, and then: {back_up}"));
    }
    if let Some(finding) = exposure.shortfall().filter(|_| own.last_success.is_some()) {
        let hint = match exposure.doubt {
            Some(_) => format!("If the source is sound: {back_up}"),
            None => format!("lastset plan {name}"),
        };
        flag(Health::Critical, finding, hint);
    }
    if let Some(addition) = exposure.addition() {
        flag(Health::Critical, addition, back_up.clone());
    }
    if let Some(message) = workspace.catalog.last_failure(name)?.filter(|_| !is_told) {
        flag(Health::Warning, format!("`{name}`: the last {}", message.trim_start_matches("the ")), back_up);
    }
    if let Some(message) = workspace.catalog.last_roll_failure(name)?.filter(|_| !is_roll_told) {
        flag(Health::Warning, format!("`{name}`: the last roll failed: {message}"), format!("lastset roll {name}"));
    }
    if let Some(restore) = workspace.unfinished_restore(name) {
        if workspace.source_lock(name).is_locked() {
            flag(Health::Warning, restore.describe(name), "It may still be running.".to_owned());
        } else {
            flag(
                Health::Critical,
                format!("{}; backups are refused until it has", restore.describe(name)),
                restore.advice(name),
            );
        }
    }
    if let Some(overdue) = snapshot::overdue(&workspace.config, name)? {
        let hint = |deed: &str| format!("{deed} by hand, and then: lastset acknowledge {name}");
        if overdue.may_be_frozen {
            flag(Health::Critical, format!("`{name}` may still be frozen, since its `thaw` fails"), hint("Thaw it"));
        }
        if overdue.is_there {
            let message = format!("a snapshot of `{name}` cannot be released; backups are refused until it is");
            flag(Health::Critical, message, hint("Remove it"));
        }
    }
    for shortfall in workspace.pool_shortfalls(source)? {
        flag(Health::Warning, shortfall.describe(name), shortfall.advice(name));
    }
    if let Some(doubt) = workspace.untraced_hold(name)? {
        flag(Health::Warning, format!("`{name}`: {doubt}"), doubt.hint.unwrap_or_default());
    }
    for set in workspace.holds_out_of_reach(name)? {
        let message = format!("set {set} of `{name}` is on hold, and cannot be restored just now");
        flag(Health::Warning, message, format!("lastset plan {name} --to set:{set}"));
    }
    let unmounted = workspace.unmounted(source)?;
    for mount in unmounted.above.iter().chain(&unmounted.below) {
        let hint = format!("Mount it. If it is gone for good: lastset acknowledge {name}");
        flag(Health::Warning, format!("`{name}` had files on {mount}, where nothing is mounted now"), hint);
    }
    for size in workspace.shrunken(source)? {
        flag(Health::Warning, shrinkage::describe(source, &size).unwrap_or_default(), shrinkage::advice(source, &size));
    }
    if let Some(omission) = exposure.omission() {
        let level = if exposure.is_mostly_missing { Health::Critical } else { Health::Warning };
        flag(level, omission, format!("lastset events {name} --problems"));
    }
    if !exposure.risks.is_empty() {
        let media = words::few(&Vec::from_iter(exposure.risks.iter().map(|risk| risk.medium.clone())));
        flag(Health::Warning, format!("`{name}` cannot do without {media}"), format!("lastset heal {name}"));
    }
    if let Some(first) = exposure.damaged.first() {
        // A medium that is marked bad could be erased although heal has not saved its sets.
        let erase = erase_command(first);
        let hint = format!("lastset heal {name}, and then `{erase}`, which refuses a medium that is still needed");
        flag(Health::Warning, format!("`{name}` has sets on damaged media: {}", words::few(&exposure.damaged)), hint);
    }
    if !exposure.unverified.is_empty() {
        let (age, media) = (words::duration(workspace.config.verify_age), words::few(&exposure.unverified));
        flag(
            Health::Warning,
            format!("`{name}` has media that were not read for over {age}: {media}"),
            format!("lastset verify --source {name}"),
        );
    }
    Ok(())
}

/// After a change of keys, new incrementals still build on a full that only the old key opens.
fn judge_keys(status: &mut Status, workspace: &Workspace, own: &SourceStatus) -> Result<()> {
    let name = &own.source;
    let fulls = own.databases.iter().filter_map(|database| database.previous_full);
    for Success { set, .. } in fulls.chain(own.last_success) {
        if workspace.takes_a_former_key(set)? {
            let message = format!("the identity does not open set {set} of `{name}`, which has an earlier key");
            let back_up = workspace.backup_command(name);
            let hint = format!("Add that key's file to `identity` in the config, or take a full: {back_up}");
            status.flag(Health::Warning, Some(name), message, hint);
            break;
        }
    }
    Ok(())
}

fn judge_drills(status: &mut Status, name: &str, drills: &[Drill]) {
    for drill in drills.iter().filter(|drill| !drill.passed) {
        let again = format!("lastset drill {name}{}", drill.flags);
        let with = if drill.flags.is_empty() { "" } else { " with" };
        let title = format!("the last drill of `{name}`{with}{}", drill.flags);
        match &drill.problem {
            Some(problem) => {
                status.flag(Health::Critical, Some(name), format!("{title} failed: {problem}"), again);
            }
            None => {
                let count = words::count(drill.files_left_out as usize, "file or folder", "files or folders");
                let message = format!("{title} could not restore {count}");
                status.flag(Health::Warning, Some(name), message, again);
            }
        }
    }
}
