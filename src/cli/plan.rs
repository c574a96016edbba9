//! `lastset plan`, and the text of a plan, which `restore` shows too.

use super::{Context, Exit, Outcome};
use crate::error::Result;
use crate::model::{FilePath, Target, words};
use crate::ops::plan::{self, GapReport, Moment, PlanReport, Query, StepReport};
use crate::planner::Status;
use crate::text::{Span, Text, Tone, or_dash};

/// Show how far a restore can go, and which media it needs in which order
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lastset plan mail
  lastset plan mail --to \"yesterday 18:00\"
  lastset plan mail --without mail-0002-full   what if that medium were dead?
  lastset plan mail --no-live-logs             what if this machine's disk were gone?

Exits 0 if the target can be reached, 3 if only an earlier point can, and 1 if none can.")]
pub struct Args {
    source: String,

    #[command(flatten)]
    query: QueryArgs,
}

#[derive(clap::Args)]
pub struct QueryArgs {
    /// latest (the default), gen:N, set:N, lsn:X/Y, name:POINT, xid:N, or a time such as "2026-03-04 14:30" or "2 hours ago"
    #[arg(long, value_name = "TARGET")]
    to: Option<String>,

    /// Only this database (repeatable)
    #[arg(long = "database", short, value_name = "NAME")]
    databases: Vec<String>,

    /// Only this file or folder of a tree (repeatable)
    #[arg(long = "path", value_name = "PATH")]
    paths: Vec<std::path::PathBuf>,
    /// Do without this medium (repeatable)
    #[arg(long, value_name = "LABEL")]
    without: Vec<String>,

    /// Read only from this pool
    #[arg(long, short)]
    pool: Option<String>,

    /// Do without the logs that are still on disk
    #[arg(long)]
    no_live_logs: bool,

    /// PostgreSQL and ESE: follow this timeline [default: the one that the source was on at the target]
    #[arg(long, value_name = "N")]
    timeline: Option<u32>,
}

impl QueryArgs {
    pub fn names_target(&self) -> bool {
        self.to.is_some()
    }

    pub fn query(&self) -> Result<Query> {
        let (databases, without) = (self.databases.clone(), self.without.clone());
        Ok(Query {
            target: self.to.as_deref().map_or(Ok(Target::Latest), Target::parse)?,
            databases,
            paths: self.paths.iter().map(|path| FilePath::of(path)).collect(),
            without,
            pool: self.pool.clone(),
            no_live_logs: self.no_live_logs,
            no_uncollected_logs: false,
            timeline: self.timeline,
        })
    }
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let query = args.query.query()?;
    let report = plan::plan(&context.workspace_to_read()?, &args.source, &query, context.progress)?;
    let mut text = Text::default();
    let (tone, verdict, exit) = match report.status {
        Status::Complete => (Tone::Good, "can be restored to", Exit::Done),
        Status::Partial => (Tone::Warning, "can be restored only part of the way to", Exit::InPart),
        Status::Impossible => (Tone::Bad, "cannot be restored to", Exit::Failed),
    };
    text.spans([
        tone.on(report.status.word().to_uppercase()),
        format!("  {} {verdict} {}", report.source, asked(report.to)).into(),
    ]);
    describe(&mut text, &report, "Load");
    text.advice(&report.advice);
    Ok(Outcome::new(&report, text).warnings(&report.warnings).exit(exit))
}

pub fn asked(target: Target) -> String {
    match target {
        Target::Latest => "its latest point".to_owned(),
        Target::Generation(number) => format!("generation {number}"),
        Target::Set(set) => format!("the point of set {set}"),
        Target::Lsn(lsn) => format!("LSN {lsn}"),
        Target::Name(name) => format!("the restore point `{name}`"),
        Target::Transaction(xid) => format!("the end of transaction {xid}"),
        Target::Time(time) => words::time_with_zone(time),
    }
}

pub fn moment(moment: Moment) -> Option<String> {
    let time = moment.time.map_or("time unknown".to_owned(), words::closing_time);
    let timeline = moment.timeline.map(|timeline| format!(" of timeline {timeline}")).unwrap_or_default();
    Some(format!("generation {}{timeline}, {time}", moment.generation?))
}

/// `verb` is what is to be done with the media, or has been.
pub fn describe(text: &mut Text, plan: &PlanReport, verb: &str) {
    let mut facts: Vec<(&str, Span)> = Vec::new();
    if plan.status != Status::Complete {
        facts.extend(moment(plan.target).map(|target| ("Target", target.into())));
    }
    facts.extend(moment(plan.reaches).map(|reached| ("Reaches", Tone::Strong.on(reached))));
    if let Some(seconds) = plan
        .seconds_lost
        .filter(|_| plan.status == Status::Partial && plan.reaches.generation != plan.target.generation)
    {
        facts.push(("Lost", Tone::Bad.on(format!("{} of changes", words::seconds(seconds)))));
    }
    if let Some(estimate) = plan.estimate.as_ref().filter(|_| verb == "Load") {
        let time = if estimate.seconds < 1.0 {
            "under a second".to_owned()
        } else {
            format!("about {}", words::seconds(estimate.seconds))
        };
        facts.push(("Takes", format!("{time}, going by earlier {}", estimate.measured_on).into()));
    }
    facts.extend(plan.needs_key.iter().map(|key| ("Needs", Tone::Warning.on(format!("the secret key of {key}")))));
    if !facts.is_empty() {
        text.blank();
        text.facts(facts);
    }
    if !plan.steps.is_empty() {
        route(text, plan, verb);
    }
    shortfall(text, plan);
}

fn route(text: &mut Text, plan: &PlanReport, verb: &str) {
    text.blank();
    text.line(Tone::Strong.on(match plan.media.len() {
        1 => format!("{verb} 1 medium:"),
        count => format!("{verb} {count} media, in this order:"),
    }));
    let mut rows = Vec::new();
    let mut numbered = 0;
    for step in &plan.steps {
        for (index, label) in step.media.iter().enumerate() {
            let turn = plan.media.iter().position(|other| other == label).map_or(0, |turn| turn + 1);
            let is_new = turn > numbered;
            numbered = numbered.max(turn);
            let place = if plan.offsite.contains(label) { " (off site)" } else { "" };
            let mut row = vec![
                if is_new { turn.to_string() } else { String::new() }.into(),
                Tone::Strong.on(format!("{label}{place}")),
            ];
            row.extend(if index == 0 {
                step_cells(step)
            } else {
                vec![step.set.to_string().into(), "".into(), "(continued)".into()]
            });
            rows.push(row);
        }
    }
    rows.extend(
        plan.live_logs.map(|range| {
            vec!["".into(), "live logs".into(), "".into(), "".into(), words::generations(&[range]).into()]
        }),
    );
    text.table(2, &["#>", "MEDIUM", "SET>", "TYPE", "GIVES", "SIZE>", ""], rows);
}

fn step_cells(step: &StepReport) -> Vec<Span> {
    let mut gives = Vec::new();
    gives.extend(step.files.map(|count| words::count(count as usize, "file", "files")));
    if !step.databases.is_empty() && step.files.is_none() {
        gives.push(format!(
            "{} of {}",
            if step.databases.len() > 1 { "bases" } else { "base" },
            step.databases.join(", ")
        ));
    }
    if !step.logs.is_empty() {
        gives.push(words::generations(&step.logs));
    }
    vec![
        step.set.to_string().into(),
        or_dash(step.kind).into(),
        gives.join("; ").into(),
        if step.bytes == 0 { "staged".to_owned() } else { words::size(step.bytes) }.into(),
        Tone::Good.on(if step.last_backup_set { "last backup set" } else { "" }),
    ]
}

fn shortfall(text: &mut Text, plan: &PlanReport) {
    let with_reasons = |labels: &[String]| {
        let reason = |label: &String| match plan.unusable.iter().find(|medium| medium.label == *label) {
            Some(medium) => format!("{label} ({})", medium.reason),
            None => label.clone(),
        };
        let older = labels.len().saturating_sub(4);
        let named = labels[older..].iter().map(reason);
        words::list(&named.chain((older > 0).then(|| format!("{older} older"))).collect::<Vec<_>>())
    };
    if let Some(given_up) = &plan.given_up {
        text.blank();
        text.line(Tone::Warning.on(format!("Given up: {}.", given_up.describe())));
    }
    let is_accident = |gap: &&GapReport| !gap.expired || plan.given_up.is_none();
    for GapReport { range, media, from, until, expired } in plan.gaps.iter().filter(is_accident) {
        text.blank();
        text.line(Tone::Bad.on(format!("Gap: {} missing", words::generations(&[*range]))));
        let held = match (media.is_empty(), expired) {
            (true, true) => "sets that have expired or were erased".to_owned(),
            (true, false) => "no medium that the catalog knows".to_owned(),
            (false, _) => with_reasons(media),
        };
        let changes = from.zip(*until).map(|(from, until)| {
            format!(
                "{} to {} ({})",
                words::closing_time(from),
                words::closing_time(until),
                words::duration(until - from)
            )
        });
        text.facts([("Held by", held.into())].into_iter().chain(changes.map(|changes| ("Covers", changes.into()))));
    }
    if let Some(cutoff) = &plan.cutoff {
        text.blank();
        text.line(Tone::Bad.on(format!("Stops short: {}.", cutoff.reason)));
    }
    text.findings(Tone::Bad, "On no good medium", &plan.lost_files);
    let mut lines = Vec::new();
    if !plan.stranded.is_empty() && plan.status == Status::Partial {
        lines.push(format!("Still there, but of no use beyond that point: {}.", words::generations(&plan.stranded)));
    }
    for bases in plan.lost_bases.chunk_by(|a, b| (a.generation, &a.media) == (b.generation, &b.media)).rev().take(3) {
        let names = words::list(&bases.iter().map(|base| &base.database).collect::<Vec<_>>());
        lines.push(format!(
            "The image of {names} at generation {} is on {}.",
            bases[0].generation,
            with_reasons(&bases[0].media)
        ));
    }
    if !plan.without_base.is_empty() {
        lines.push(format!("There is no usable base of {} for the target.", words::list(&plan.without_base)));
    }
    if !lines.is_empty() {
        text.blank();
        lines.into_iter().for_each(|line| text.line(line));
    }
}
