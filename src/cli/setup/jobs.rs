use serde_json::json;

use crate::cli::{Context, Outcome};
use crate::error::{Error, Result};
use crate::model::{JobKind, JobOutcome, now, parse_local_time, words};
use crate::ops::jobs;
use crate::ops::status::JobStatus;
use crate::schedule;
use crate::schedule::{Ran, Setup};
use crate::text::{Span, Text, Tone, Toned, or_dash};

const WITH_ZONE: &str = "%a %F %R %:z";

/// Run a job of the config now, with its hooks
#[derive(clap::Args)]
#[command(after_help = "Example:\n  lastset run nightly")]
pub struct RunArgs {
    job: String,
}

/// Run the jobs of the config as they fall due
#[derive(clap::Args)]
#[command(after_help = "SIGHUP reloads the config, and SIGTERM stops it cleanly.\n\nExample:\n  lastset daemon")]
pub struct DaemonArgs {}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the jobs, with their last and next runs
    #[command(after_help = "Example:\n  lastset schedule list")]
    List,
    /// Show when a job falls due
    #[command(
        after_help = "Examples:\n  lastset schedule next nightly\n  lastset schedule next nightly --from 2027-03-27 --count 3"
    )]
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
    context.config().and_then(|config| Setup::load(&config.path, &context.identities))
}

pub fn run_now(args: &RunArgs, context: &Context) -> Result<Outcome> {
    Ok(conclude(&schedule::run_now(&setup(context)?, &args.job, context.progress)?))
}

pub fn daemon(context: &Context) -> Result<Outcome> {
    schedule::daemon(setup(context)?, context.progress).map(|()| Outcome::new(&json!({}), Text::default()))
}

/// With nothing to tell it prints nothing, so that cron sends no mail.
fn conclude(runs: &[Ran]) -> Outcome {
    let row = |ran: &Ran| {
        let tone = match ran.ending.outcome {
            JobOutcome::Done | JobOutcome::Skipped => Tone::Good,
            JobOutcome::Partial | JobOutcome::Interrupted => Tone::Warning,
            JobOutcome::Failed => Tone::Bad,
        };
        vec![
            tone.on(ran.ending.outcome),
            ran.job.as_str().into(),
            or_dash(ran.source.as_ref()).into(),
            ran.ending.message.as_str().into(),
        ]
    };
    let mut text = Text::default();
    text.table(0, &[], runs.iter().map(row));
    let error = runs.iter().find(|ran| matches!(ran.ending.outcome, JobOutcome::Failed | JobOutcome::Interrupted)).map(
        |Ran { job, ending, .. }| {
            let hint = ending.result["error"]["hint"].as_str().unwrap_or("`lastset events --problems` has more.");
            Error::failed(format!("job {job} {}: {}", ending.outcome, ending.message)).hint(hint)
        },
    );
    Outcome::new(&json!({ "runs": runs }), text)
        .whole(runs.iter().all(|ran| ran.ending.outcome != JobOutcome::Partial))
        .error(error)
}

pub fn table(text: &mut Text, indent: usize, jobs: &[JobStatus]) {
    let row = |job: &JobStatus| -> Vec<Span> {
        let last =
            job.job_record.started.map(|time| format!("{} {}", words::time(time), or_dash(job.job_record.outcome)));
        let cells = [
            job.job_record.job.clone(),
            or_dash(job.job_record.source.as_ref()),
            job.kind.to_string(),
            or_dash(job.schedule.as_ref()),
        ];
        cells
            .into_iter()
            .map(Span::from)
            .chain([job.state.tone().on(job.state), or_dash(job.next.map(words::time)).into(), or_dash(last).into()])
            .collect()
    };
    text.table(indent, &["JOB", "SOURCE", "TYPE", "SCHEDULE", "STATE", "NEXT", "LAST"], jobs.iter().map(row));
}

pub fn run(command: &Command, context: &Context) -> Result<Outcome> {
    let mut text = Text::default();
    match command {
        Command::List => {
            let workspace = context.workspace_to_read()?;
            let jobs: Vec<JobStatus> = workspace
                .job_records(now())?
                .into_iter()
                .map(|(job, job_record)| JobStatus::of(&workspace, job, job_record, now()))
                .collect();
            match jobs.is_empty() {
                true => text
                    .line("No jobs yet. Add one: lastset schedule set nightly --type full --schedule \"30 2 * * *\""),
                false => table(&mut text, 0, &jobs),
            }
            Ok(Outcome::new(&jobs, text))
        }
        Command::Next { job, from, count } => {
            let (config, from) = (context.config()?, from.as_deref().map_or(Ok(now()), parse_local_time)?);
            let schedule = config.job(job)?.schedule.as_ref().ok_or_else(|| {
                Error::usage(format!("job `{job}` has no schedule")).hint(format!("It runs by hand: lastset run {job}"))
            })?;
            let times: Vec<_> =
                schedule.times_after(from).take(*count as usize).map(|time| schedule.local(time)).collect();
            times.iter().for_each(|time| text.line(time.format(WITH_ZONE).to_string()));
            Ok(Outcome::new(&times, text))
        }
        Command::RunDue => Ok(conclude(&schedule::run_due(setup(context)?, context.progress)?.unwrap_or_default())),
        Command::Set { job, sources, kind, pool, schedule, timezone } => {
            let given = [
                ("type", &kind.map(|kind| kind.to_string())),
                ("pool", pool),
                ("schedule", schedule),
                ("timezone", timezone),
            ];
            let mut keys = vec![("source", sources.clone())];
            keys.extend(given.map(|(key, value)| (key, Vec::from_iter(value.clone()))));
            keys.retain(|(_, values)| !values.is_empty());
            keys.iter_mut().for_each(|(_, values)| values.retain(|value| !value.is_empty()));
            let config = jobs::edit_job(&context.config()?.path, job, Some(&keys))?;
            let next = config
                .job(job)?
                .schedule
                .as_ref()
                .and_then(|schedule| Some(schedule.local(schedule.next_after(now())?)));
            text.line(next.map_or(format!("Saved job {job}, which runs only by hand."), |time| {
                format!(
                    "Saved job {job}. With `lastset daemon` running, its next run is on {}.",
                    time.format(WITH_ZONE)
                )
            }));
            Ok(Outcome::new(&json!({ "job": job, "next": next }), text))
        }
        Command::Remove { job } => {
            jobs::edit_job(&context.config()?.path, job, None)?;
            Ok(Outcome::new(&json!({ "job": job }), Text::of(format!("Removed job {job}."))))
        }
    }
}
