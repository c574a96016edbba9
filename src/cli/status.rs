use super::setup::jobs;
use super::{Context, Exit, Outcome, plan, risk};
use crate::error::Result;
use crate::model::{Timestamp, now, words};
use crate::ops::status::{self, JobState, JobStatus, SourceStatus, Status};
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
    let found = context
        .workspace_to_read()
        .and_then(|workspace| status::status(&workspace, &args.sources, now(), context.progress));
    // Nagios gives these numbers meanings of its own.
    let [ok, warning, critical, unknown] = [Exit::Done, Exit::Failed, Exit::Usage, Exit::InPart];
    match found {
        Err(error) if args.check => {
            Ok(Outcome::new(&serde_json::json!({}), Text::of(format!("LASTSET UNKNOWN - {error}")))
                .error(Some(error))
                .exit(unknown))
        }
        Ok(status) if args.check => {
            Ok(Outcome::new(&status, nagios(&status)).exit([ok, warning, critical][status.health as usize]))
        }
        found => found
            .map(|status| Outcome::new(&status, if args.prometheus { prometheus(&status) } else { describe(&status) })),
    }
}

fn describe(status: &Status) -> Text {
    let mut text = Text::default();
    status.sources.iter().for_each(|source| describe_source(&mut text, source, status.time));
    if !status.jobs.is_empty() {
        text.blank();
        text.spans([
            Tone::Strong.on("Jobs"),
            Tone::Faint.on(if status.scheduler_running {
                "  the scheduler is running"
            } else {
                "  no daemon is running"
            }),
        ]);
        jobs::table(&mut text, 2, &status.jobs);
    }
    for tape in &status.next_tapes {
        let when = tape
            .job
            .as_ref()
            .zip(tape.time)
            .map(|(job, time)| format!(", for job {job} at {}", words::time(time)))
            .unwrap_or_default();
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
            problem.hint.iter().for_each(|hint| text.line(Tone::Faint.on(format!("{:11}{hint}", ""))));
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
    let facts: [(&str, Span); 6] = [
        ("Last backup", last.unwrap_or("never".into()).into()),
        ("Restores to", or_dash(plan::moment(source.exposure.reaches)).into()),
        ("At stake", format!("{at_stake}, if this machine were lost now").into()),
        ("Survives", risk::tolerance(&source.exposure)),
        (
            "Live logs",
            format!(
                "{} in {}",
                words::size(source.live_log_bytes),
                words::count(source.live_logs, "generation", "generations")
            )
            .into(),
        ),
        ("Last drill", drill.unwrap_or("never".into()).into()),
    ];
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

/// One line with its figures behind a bar, and then a line for each problem.
fn nagios(status: &Status) -> Text {
    let plain = |message: &str| message.replace('|', "/");
    let headline = match &status.problems[..] {
        [] => format!("{} backed up", words::count(status.sources.len(), "source", "sources")),
        [only] => plain(&only.message),
        [first, rest @ ..] => format!("{} (and {} more)", plain(&first.message), rest.len()),
    };
    let figures = status.sources.iter().map(|own| {
        let (name, stake) =
            (&own.source, own.seconds_at_stake.map_or("U".to_owned(), |seconds| format!("{seconds:.0}s")));
        format!(
            " '{name}_at_stake'={stake} '{name}_live_logs'={}B '{name}_risks'={}",
            own.live_log_bytes,
            own.exposure.risks.len()
        )
    });
    let mut text = Text::of(format!(
        "LASTSET {} - {headline} |{}",
        status.health.word().to_uppercase(),
        String::from_iter(figures)
    ));
    status
        .problems
        .iter()
        .for_each(|problem| text.line(format!("{}: {}", problem.level.word().to_uppercase(), plain(&problem.message))));
    text
}

/// Names of sources and jobs hold nothing that a label would have to escape.
fn prometheus(status: &Status) -> Text {
    type Gauge<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);
    fn stamp(time: Option<Timestamp>) -> Option<f64> {
        Some(time.map_or(0, |time| time.timestamp()) as f64)
    }
    let of_sources: [Gauge<SourceStatus>; 10] = [
        ("source_health", "0 ok, 1 warning, 2 critical.", |own| Some(f64::from(own.health as u8))),
        ("last_success_timestamp_seconds", "When the last backup that ended began; 0 for never.", |own| {
            stamp(own.last_success.map(|last| last.time))
        }),
        ("at_stake_seconds", "The changes of so long would be lost with this machine.", |own| own.seconds_at_stake),
        ("restorable", "Whether the latest point can be restored.", |own| Some(own.exposure.is_whole.into())),
        ("risks", "Media that the latest restore cannot do without.", |own| Some(own.exposure.risks.len() as f64)),
        ("survivable_media", "How many media may die, at least.", |own| {
            own.exposure.survives.map(|count| count as f64)
        }),
        ("damaged_media", "Damaged media with sets of the source.", |own| Some(own.exposure.damaged.len() as f64)),
        ("live_log_bytes", "The size of the live logs.", |own| Some(own.live_log_bytes as f64)),
        ("last_drill_timestamp_seconds", "When the last drill began; 0 for never.", |own| {
            stamp(own.last_drill.as_ref().map(|drill| drill.time))
        }),
        ("last_drill_passed", "Whether it passed.", |own| own.last_drill.as_ref().map(|drill| drill.passed.into())),
    ];
    let of_jobs: [Gauge<JobStatus>; 4] = [
        ("job_overdue", "Whether it is overdue or stuck.", |own| {
            Some(matches!(own.state, JobState::Overdue | JobState::Stuck).into())
        }),
        ("job_failures", "How often it has failed since it last fell due.", |own| Some(own.job_record.failures.into())),
        ("job_last_success_timestamp_seconds", "When it last did its work; 0 for never.", |own| {
            stamp(own.job_record.last_success)
        }),
        ("job_next_timestamp_seconds", "When it falls due.", |own| own.next.and(stamp(own.next))),
    ];
    let mut text = Text::default();
    let mut gauge = |name: &str, help: &str, samples: Vec<(String, Option<f64>)>| {
        text.line(format!("# HELP lastset_{name} {help}"));
        text.line(format!("# TYPE lastset_{name} gauge"));
        samples
            .iter()
            .filter_map(|(labels, value)| Some((labels, (*value)?)))
            .for_each(|(labels, value)| text.line(format!("lastset_{name}{labels} {value}")));
    };
    gauge("health", "0 ok, 1 warning, 2 critical.", vec![(String::new(), Some(f64::from(status.health as u8)))]);
    gauge("status_timestamp_seconds", "When this was written.", vec![(String::new(), stamp(Some(status.time)))]);
    for (name, help, value) in of_sources {
        gauge(
            name,
            help,
            status.sources.iter().map(|own| (format!("{{source=\"{}\"}}", own.source), value(own))).collect(),
        );
    }
    for (name, help, value) in of_jobs {
        // Prometheus keeps the label `job` for itself.
        let labels = |own: &JobStatus| {
            format!(
                "{{name=\"{}\",source=\"{}\"}}",
                own.job_record.job,
                own.job_record.source.as_deref().unwrap_or_default()
            )
        };
        gauge(name, help, status.jobs.iter().map(|own| (labels(own), value(own))).collect());
    }
    text
}
