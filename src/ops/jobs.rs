//! The jobs of the config with their records, and changes to those jobs.

use std::path::{Path, PathBuf};

use chrono::TimeDelta;

use super::Workspace;
use crate::config;
use crate::config::edit::Editor;
use crate::config::{Config, Job};
use crate::error::{Error, Result};
use crate::lock::Resource;
use crate::model::{JobRecord, Timestamp};
use crate::sys::durable;

impl Workspace {
    /// A job that has no record yet is owed from when the config was written, so that it is missed even if nothing ever runs it.
    pub fn job_records(&self, now: Timestamp) -> Result<Vec<(&Job, JobRecord)>> {
        let (recorded, just_now) = (self.catalog.job_records()?, now - TimeDelta::minutes(1));
        let written = self.config.path.metadata().and_then(|file| file.modified()).map_or(just_now, Timestamp::from);
        let job_record = |job: &Job, source: Option<&str>| {
            let known = recorded
                .iter()
                .find(|job_record| job_record.job == job.name && job_record.source.as_deref() == source)
                .cloned();
            known.unwrap_or_else(|| JobRecord {
                job: job.name.clone(),
                source: source.map(str::to_owned),
                served: written.min(just_now),
                ..JobRecord::default()
            })
        };
        Ok(self
            .config
            .jobs
            .iter()
            .flat_map(|job| job.parts().into_iter().map(move |source| (job, source)))
            .map(|(job, source)| (job, job_record(job, source)))
            .collect())
    }

    /// Puts new jobs on record, so that a later edit of the config cannot make them look newer.
    pub fn enrol_jobs(&self, now: Timestamp) -> Result<()> {
        let recorded = self.catalog.job_records()?;
        for (_, job_record) in self.job_records(now)? {
            // The clock was once far ahead, and nothing would fall due until it got there again.
            let served = if job_record.served - now > TimeDelta::hours(3) { now } else { job_record.served };
            if served != job_record.served || !recorded.contains(&job_record) {
                self.put_job_record(&JobRecord { served, ..job_record })?;
            }
        }
        Ok(())
    }

    pub fn put_job_record(&self, job_record: &JobRecord) -> Result<()> {
        self.catalog.put_job_record(job_record)
    }

    /// Held for as long as it runs.
    pub fn job_lock(&self, job_record: &JobRecord) -> Resource<'_> {
        Resource::new(&self.config, "job", &job_record.title())
    }

    pub fn scheduler_lock(&self) -> Resource<'_> {
        Resource::new(&self.config, "scheduler", "lastset")
    }
}

/// How long after a `schedule run-due` something is still taken to be running the jobs.
const RUN_DUE_LASTS: TimeDelta = TimeDelta::minutes(70);

fn run_due_record(config: &Config) -> PathBuf {
    config.state.join("last-run-due")
}

/// A scheduler that cron starts is not there to be seen between its runs, so each leaves the time behind.
pub fn note_run_due(config: &Config, now: Timestamp) -> Result<()> {
    durable::write(&run_due_record(config), now.to_rfc3339().as_bytes())
}

pub fn has_run_due_lately(config: &Config, now: Timestamp) -> bool {
    let time = std::fs::read_to_string(run_due_record(config)).ok().and_then(|text| text.parse::<Timestamp>().ok());
    time.is_some_and(|time| (now - time).abs() <= RUN_DUE_LASTS)
}

/// While this file is there, a daemon has yet to read the config again.
pub fn reload_request(config: &Config) -> PathBuf {
    config.state.join("reload")
}

/// With no keys, the job is removed. Nothing is written unless the result is a sound config.
pub fn edit_job(path: &Path, name: &str, keys: Option<&[(&str, Vec<String>)]>) -> Result<Config> {
    let mut editor = Editor::open(path)?;
    match keys {
        Some(_) if !config::is_name(name) => {
            return Err(Error::usage(format!("`{name}` cannot be the name of a job")).hint(config::NAME_RULE));
        }
        Some(keys) => editor.set_job(name, keys)?,
        None => editor.remove_job(&editor.config()?.job(name)?.name)?,
    }
    let config = editor.config().map_err(|mut error| {
        // The line that it names was never written.
        error.message = error
            .message
            .split_once(" line ")
            .and_then(|(_, rest)| rest.split_once(": "))
            .map_or(&*error.message, |(_, rest)| rest)
            .to_owned();
        error.hint.take_if(|hint| hint.contains("docs/configuration.md"));
        error.hint.get_or_insert("`lastset schedule set --help` has its flags.".to_owned());
        error.within("the config is left as it was")
    })?;
    editor.pin_pools(&config)?;
    editor.save()?;
    if config.state.is_dir() {
        durable::create(&reload_request(&config))?;
    }
    Ok(config)
}
