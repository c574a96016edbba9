//! `lastset status`, as text for people. Its submodules have the forms for monitoring systems.

mod nagios;
mod prometheus;

use super::setup::jobs;
use super::{Context, Outcome, plan, risk};
use crate::error::Result;
use crate::model::{Timestamp, now, words};
use crate::ops::status::{self, FollowerState, Following, SourceStatus, Status};
use crate::text::{Span, Text, Tone, Toned, or_dash};

/// Show whether the backups are happening, and whether they would do
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lastset status
  lastset status --check         a Nagios plug-in: exits 0 OK, 1 WARNING, 2 CRITICAL, 3 UNKNOWN
  lastset status --prometheus    for node_exporter's textfile collector")]
pub struct Args {
    sources: Vec<String>,
    /// Answer as a Nagios plug-in
    #[arg(long)]
    check: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with = "check")]
    prometheus: bool,
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let status = context
        .workspace_to_read()
        .and_then(|workspace| status::status(&workspace, &args.sources, now(), context.progress));
    if args.check {
        return Ok(nagios::outcome(status));
    }
    let status = status?;
    let text = if args.prometheus { prometheus::metrics(&status) } else { describe(&status) };
    Ok(Outcome::new(&status, text))
}

fn describe(status: &Status) -> Text {
    let mut text = Text::default();
    for source in &status.sources {
        describe_source(&mut text, source, status.time);
    }
    if !status.jobs.is_empty() {
        text.blank();
        let scheduler = if status.scheduler_running { "  the scheduler is running" } else { "  no daemon is running" };
        text.spans([Tone::Strong.on("Jobs"), Tone::Faint.on(scheduler)]);
        jobs::table(&mut text, 2, &status.jobs);
    }
    for tape in &status.next_tapes {
        let when = match (&tape.job, tape.time) {
            (Some(job), Some(time)) => format!(", for job {job} at {}", words::time(time)),
            _ => String::new(),
        };
        text.blank();
        text.spans([
            format!("Next tape of pool {}: ", tape.pool).into(),
            Tone::Strong.on(tape.label.as_deref().unwrap_or("a blank one")),
            when.into(),
        ]);
    }
    if !status.problems.is_empty() {
        text.blank();
        text.line(Tone::Strong.on("Needs a person"));
        for problem in &status.problems {
            text.spans([
                problem.level.tone().on(format!("  {:9}", problem.level.word())),
                problem.message.as_str().into(),
            ]);
            if let Some(hint) = &problem.hint {
                text.line(Tone::Faint.on(format!("{:11}{hint}", "")));
            }
        }
    }
    text
}

fn describe_source(text: &mut Text, source: &SourceStatus, now: Timestamp) {
    let ago = |time: Timestamp| format!("{} ({} ago)", words::time(time), words::duration(now - time));
    let last = source.last_success.map(|last| format!("{}, {}, set {}", ago(last.time), last.kind, last.set));
    let drill = source.last_drill.as_ref().map(|drill| {
        let verdict = match (&drill.problem, drill.passed) {
            (Some(_), _) => "failed",
            (None, true) => "passed",
            (None, false) => "incomplete",
        };
        let mut line = format!("{}, {verdict} in {}", ago(drill.time), words::seconds(drill.seconds));
        if !drill.flags.is_empty() {
            line += &format!(", with{}", drill.flags);
        }
        if !drill.not_checked.is_empty() {
            line += &format!("; not checked: {}", drill.not_checked.join("; "));
        }
        line
    });
    let at_stake = source
        .seconds_at_stake
        .map_or("everything".to_owned(), |seconds| format!("the last {}", words::seconds(seconds)));
    // A followed log has many generations.
    let generations = match source.following {
        Some(_) => words::count(source.live_logs, "file", "files"),
        None => words::count(source.live_logs, "generation", "generations"),
    };
    let mut facts: Vec<(&str, Span)> = vec![
        ("Last backup", last.unwrap_or("never".into()).into()),
        ("Restores to", or_dash(plan::moment(source.exposure.reaches)).into()),
        ("At stake", format!("{at_stake}, if this machine were lost now").into()),
        ("Survives", risk::tolerance(&source.exposure)),
        ("Live logs", format!("{} in {generations}", words::size(source.live_log_bytes)).into()),
        ("Last drill", drill.unwrap_or("never".into()).into()),
    ];
    if let Some(following) = &source.following {
        facts.insert(3, ("Following", describe_following(following)));
    }
    text.blank();
    text.spans([
        source.health.tone().on(source.health.word().to_uppercase()),
        format!("  {}", source.source).into(),
        Tone::Faint.on(format!("  {}", source.engine)),
    ]);
    text.facts(facts);
    let rows = source.databases.iter().map(|database| {
        let times = [database.previous_full, database.previous_incremental]
            .map(|last| or_dash(last.map(|last| words::time(last.time))).into());
        [database.name.as_str().into()].into_iter().chain(times).collect()
    });
    text.blank();
    text.table(2, &["DATABASE", "PREVIOUS FULL", "PREVIOUS INCREMENTAL"], rows);
}

fn describe_following(following: &Following) -> Span {
    let (tone, state) = match following.state {
        FollowerState::Following => (Tone::Good, "running"),
        FollowerState::CatchingUp => (Tone::Warning, "catching up"),
        FollowerState::Paused => (Tone::Warning, "paused for a restore"),
        FollowerState::Failing => (Tone::Bad, "failing"),
        FollowerState::NotAnswering => (Tone::Bad, "not answering"),
        FollowerState::Stopped => (Tone::Bad, "not running"),
    };
    let mut parts = vec![state.to_owned()];
    for lag in &following.pools {
        parts.push(match lag.seconds_behind {
            Some(seconds) => format!("pool {} is {} behind", lag.pool, words::seconds(seconds)),
            None => format!("pool {} restores nothing", lag.pool),
        });
    }
    if following.pools.is_empty() {
        parts.push("into the live logs only".to_owned());
    }
    tone.on(parts.join("; "))
}
