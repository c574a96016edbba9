//! The jobs of the config with their records, and changes to those jobs.

use std::path::{Path, PathBuf};

use chrono::TimeDelta;
use tracing::debug;

use super::Workspace;
use crate::config::edit::Editor;
use crate::config::{self, Config, Job, LineError};
use crate::error::{Error, Result};
use crate::lock::Resource;
use crate::model::{JobRecord, Timestamp};
use crate::sys::durable;

/// One record for each job, or for each of its sources if it runs once for each.
///
/// A job that has no record yet counts as due from when the config was written. So it is reported as overdue even
/// if nothing ever runs it.
pub fn job_records(workspace: &Workspace, now: Timestamp) -> Result<Vec<(&Job, JobRecord)>> {
    let recorded = workspace.catalog.job_records()?;
    let just_now = now - TimeDelta::minutes(1);
    let written = workspace.config.path.metadata().and_then(|file| file.modified()).map_or(just_now, Timestamp::from);
    let mut records = Vec::new();
    for job in &workspace.config.jobs {
        for source in job.parts() {
            let known = recorded.iter().find(|record| record.job == job.name && record.source.as_deref() == source);
            let record = known.cloned().unwrap_or_else(|| JobRecord {
                job: job.name.clone(),
                source: source.map(str::to_owned),
                served: written.min(just_now),
                ..JobRecord::default()
            });
            records.push((job, record));
        }
    }
    Ok(records)
}

/// Puts new jobs on record, so that a later edit of the config cannot make them look newer.
pub fn enrol_jobs(workspace: &Workspace, now: Timestamp) -> Result<()> {
    let recorded = workspace.catalog.job_records()?;
    for (_, job_record) in job_records(workspace, now)? {
        // If the clock was once far ahead, nothing would fall due until it got there again.
        let served = if job_record.served - now > TimeDelta::hours(3) { now } else { job_record.served };
        if served != job_record.served || !recorded.contains(&job_record) {
            put_job_record(workspace, &JobRecord { served, ..job_record })?;
        }
    }
    Ok(())
}

pub fn put_job_record(workspace: &Workspace, job_record: &JobRecord) -> Result<()> {
    workspace.catalog.put_job_record(job_record)
}

/// The lock that is held for as long as the job runs.
pub fn job_lock<'a>(workspace: &'a Workspace, job_record: &JobRecord) -> Resource<'a> {
    Resource::new(&workspace.config, "job", &job_record.title())
}

pub fn scheduler_lock(workspace: &Workspace) -> Resource<'_> {
    Resource::new(&workspace.config, "scheduler", "lastset")
}

/// How long after a `schedule run-due` something is still taken to be running the jobs.
const RUN_DUE_LASTS: TimeDelta = TimeDelta::minutes(70);

fn run_due_record(config: &Config) -> PathBuf {
    config.state.join("last-run-due")
}

/// A scheduler that cron starts is not there to be seen between its runs, so each run records its time.
pub fn note_run_due(config: &Config, now: Timestamp) -> Result<()> {
    durable::write(&run_due_record(config), now.to_rfc3339().as_bytes())
}

pub fn has_run_due_lately(config: &Config, now: Timestamp) -> bool {
    let Ok(text) = std::fs::read_to_string(run_due_record(config)) else { return false };
    text.parse::<Timestamp>().is_ok_and(|time| (now - time).abs() <= RUN_DUE_LASTS)
}

/// While this file is there, a daemon has yet to read the config again.
pub fn reload_request(config: &Config) -> PathBuf {
    config.state.join("reload")
}

/// Sets keys of a job, or with no keys removes the job. Nothing is written unless the result is a sound config.
pub fn edit_job(path: &Path, name: &str, keys: Option<&[(&str, Vec<String>)]>) -> Result<Config> {
    let mut editor = Editor::open(path)?;
    match keys {
        Some(_) if !config::is_name(name) => {
            return Err(Error::usage(format!("`{name}` cannot be the name of a job")).hint(config::NAME_RULE));
        }
        Some(keys) => editor.set_job(name, keys)?,
        None => editor.remove_job(&editor.config()?.job(name)?.name)?,
    }
    let config = editor.config().map_err(rejected_edit)?;
    editor.pin_pools(&config)?;
    editor.save()?;
    if config.state.is_dir() {
        durable::create(&reload_request(&config))?;
        debug!("asked any daemon to read the config again");
    }
    Ok(config)
}

/// Rewords an error in the edited config. The line that it names was never written, so neither its number nor the
/// advice to correct it is of any use.
fn rejected_edit(mut error: Error) -> Error {
    if let Some(line_error) = LineError::of(&error).cloned() {
        error.message = line_error.problem;
        if !line_error.has_specific_hint {
            error.hint = None;
        }
    }
    if error.hint.is_none() {
        error = error.hint("`lastset schedule set --help` has its flags.");
    }
    error.within("the config is left as it was")
}
