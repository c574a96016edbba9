//! `lastset run`, `lastset daemon` and `lastset schedule`: the jobs of the config.

use serde_json::json;

use crate::cli::{Context, Outcome};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::model::{JobKind, JobOutcome, now, parse_local_time, words};
use crate::ops::jobs;
use crate::ops::status::JobStatus;
use crate::schedule::{self, FinishedRun, Setup};
use crate::text::{Span, Text, Tone, Toned, or_dash};

const WITH_ZONE: &str = "%a %F %R %:z";

/// Run a job of the config now, with its hooks
#[derive(clap::Args)]
#[command(after_help = "Example:\n  lastset run nightly")]
pub struct RunArgs {
    job: String,
}

/// Run the jobs of the config as they fall due, and follow the sources that have `continuous`
#[derive(clap::Args)]
#[command(after_help = "SIGHUP reloads the config, and SIGTERM stops it cleanly.\n\nExample:\n  lastset daemon")]
pub struct DaemonArgs {}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the jobs, with their last and next runs
    #[command(after_help = "Example:\n  lastset schedule list")]
    List,
    /// Show when a job falls due
    #[command(after_help = "\
Examples:
  lastset schedule next nightly
  lastset schedule next nightly --from 2027-03-27 --count 3")]
    Next {
        job: String,
        /// Only times after this one [default: now]
        #[arg(long, value_name = "TIME")]
        from: Option<String>,
        #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(..=100_000))]
        count: u32,
    },
    /// Run the jobs that are due, and end; for cron or a timer, every minute
    #[command(after_help = "Example:\n  lastset schedule run-due")]
    RunDue,
    /// Add a job or change one; the config keeps its comments
    #[command(after_help = "\
An empty value removes that key.

Examples:
  lastset schedule set nightly --source mail --type full --schedule \"30 2 * * *\"
  lastset schedule set nightly --timezone Europe/Berlin")]
    Set {
        job: String,
        /// Repeatable [default for a new job: all]
        #[arg(long = "source", short, value_name = "NAME")]
        sources: Vec<String>,
        /// A backup type, or roll, verify, heal, drill or expire
        #[arg(long = "type", short = 't', value_name = "TYPE")]
        kind: Option<JobKind>,
        #[arg(long, short)]
        pool: Option<String>,
        /// Minute, hour, day, month and weekday, as for cron
        #[arg(long, value_name = "CRON")]
        schedule: Option<String>,
        #[arg(long, value_name = "ZONE")]
        timezone: Option<String>,
    },
    /// Take a job out of the config
    #[command(after_help = "Example:\n  lastset schedule remove nightly")]
    Remove { job: String },
}

fn setup(context: &Context) -> Result<Setup> {
    Setup::load(&context.config()?.path, &context.identities, context.verbosity)
}

pub fn run_now(args: &RunArgs, context: &Context) -> Result<Outcome> {
    Ok(conclude(&schedule::run_now(&setup(context)?, &args.job, context.progress)?))
}

pub fn daemon(context: &Context) -> Result<Outcome> {
    schedule::daemon(setup(context)?, context.progress)?;
    Ok(Outcome::new(&json!({}), Text::default()))
}

/// If no job ran, nothing is printed, so that cron sends no mail.
fn conclude(runs: &[FinishedRun]) -> Outcome {
    let row = |run: &FinishedRun| {
        let tone = match run.ending.outcome {
            JobOutcome::Done | JobOutcome::Skipped => Tone::Good,
            JobOutcome::Partial | JobOutcome::Interrupted => Tone::Warning,
            JobOutcome::Failed => Tone::Bad,
        };
        vec![
            tone.on(run.ending.outcome),
            run.job.as_str().into(),
            or_dash(run.source.as_ref()).into(),
            run.ending.message.as_str().into(),
        ]
    };
    let mut text = Text::default();
    text.table(0, &[], runs.iter().map(row));
    let failed = runs.iter().find(|run| matches!(run.ending.outcome, JobOutcome::Failed | JobOutcome::Interrupted));
    let error = failed.map(|FinishedRun { job, ending, .. }| {
        let hint = ending.result["error"]["hint"].as_str().unwrap_or("`lastset events --problems` has more.");
        Error::failed(format!("job {job} {}: {}", ending.outcome, ending.message)).hint(hint)
    });
    Outcome::new(&json!({ "runs": runs }), text)
        .whole(runs.iter().all(|run| run.ending.outcome != JobOutcome::Partial))
        .error(error)
}

pub fn table(text: &mut Text, indent: usize, jobs: &[JobStatus]) {
    let row = |job: &JobStatus| -> Vec<Span> {
        let record = &job.job_record;
        let last = record.started.map(|time| format!("{} {}", words::time(time), or_dash(record.outcome)));
        vec![
            record.job.as_str().into(),
            or_dash(record.source.as_ref()).into(),
            job.kind.to_string().into(),
            or_dash(job.schedule.as_ref()).into(),
            job.state.tone().on(job.state),
            or_dash(job.next.map(words::time)).into(),
            or_dash(last).into(),
        ]
    };
    text.table(indent, &["JOB", "SOURCE", "TYPE", "SCHEDULE", "STATE", "NEXT", "LAST"], jobs.iter().map(row));
}

pub fn run(command: &Command, context: &Context) -> Result<Outcome> {
    match command {
        Command::List => list(context),
        Command::Next { job, from, count } => next_times(job, from.as_deref(), *count, context),
        Command::RunDue => Ok(conclude(&schedule::run_due(setup(context)?, context.progress)?.unwrap_or_default())),
        Command::Set { job, sources, kind, pool, schedule, timezone } => {
            let mut keys = vec![
                ("source", sources.clone()),
                ("type", Vec::from_iter(kind.map(|kind| kind.to_string()))),
                ("pool", Vec::from_iter(pool.clone())),
                ("schedule", Vec::from_iter(schedule.clone())),
                ("timezone", Vec::from_iter(timezone.clone())),
            ];
            // A key that was not given stays as it is. A key that was given as empty gets no values, which removes it.
            keys.retain(|(_, values)| !values.is_empty());
            for (_, values) in &mut keys {
                values.retain(|value| !value.is_empty());
            }
            let config = jobs::edit_job(&context.config()?.path, job, Some(&keys))?;
            describe_saved(&config, job)
        }
        Command::Remove { job } => {
            jobs::edit_job(&context.config()?.path, job, None)?;
            Ok(Outcome::new(&json!({ "job": job }), Text::of(format!("Removed job {job}."))))
        }
    }
}

fn list(context: &Context) -> Result<Outcome> {
    let workspace = context.workspace_to_read()?;
    let jobs: Vec<JobStatus> = jobs::job_records(&workspace, now())?
        .into_iter()
        .map(|(job, job_record)| JobStatus::of(&workspace, job, job_record, now()))
        .collect();
    let mut text = Text::default();
    if jobs.is_empty() {
        text.line("No jobs yet. Add one: lastset schedule set nightly --type full --schedule \"30 2 * * *\"");
    } else {
        table(&mut text, 0, &jobs);
    }
    Ok(Outcome::new(&jobs, text))
}

fn next_times(job: &str, from: Option<&str>, count: u32, context: &Context) -> Result<Outcome> {
    let config = context.config()?;
    let from = match from {
        Some(text) => parse_local_time(text)?,
        None => now(),
    };
    let schedule = config.job(job)?.schedule.as_ref().ok_or_else(|| {
        Error::usage(format!("job `{job}` has no schedule")).hint(format!("It runs by hand: lastset run {job}"))
    })?;
    let times: Vec<_> = schedule.times_after(from).take(count as usize).map(|time| schedule.local(time)).collect();
    let mut text = Text::default();
    for time in &times {
        text.line(time.format(WITH_ZONE).to_string());
    }
    Ok(Outcome::new(&times, text))
}

fn describe_saved(config: &Config, job: &str) -> Result<Outcome> {
    let schedule = config.job(job)?.schedule.as_ref();
    let next = schedule.and_then(|schedule| Some(schedule.local(schedule.next_after(now())?)));
    let line = match &next {
        Some(time) => {
            format!("Saved job {job}. With `lastset daemon` running, its next run is on {}.", time.format(WITH_ZONE))
        }
        None => format!("Saved job {job}, which runs only by hand."),
    };
    Ok(Outcome::new(&json!({ "job": job, "next": next }), Text::of(line)))
}
