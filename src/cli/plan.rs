//! `lastset plan`, and the text of a plan, which `restore` shows too.

use std::path::PathBuf;

use super::{Context, Exit, Outcome};
use crate::error::Result;
use crate::model::{FilePath, Range, Target, words};
use crate::ops::plan::{self, GapReport, Moment, PlanReport, Query, StepReport};
use crate::planner::Status;
use crate::text::{Span, Text, Tone, followed_media, or_dash};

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
    /// latest (the default), gen:N, set:N, lsn:X/Y, name:POINT, xid:N, or a time such as "2026-03-04 14:30" or
    /// "2 hours ago"
    #[arg(long, value_name = "TARGET")]
    to: Option<String>,

    /// Only this database (repeatable)
    #[arg(long = "database", short, value_name = "NAME")]
    databases: Vec<String>,

    /// Only this file or folder of a tree (repeatable)
    #[arg(long = "path", value_name = "PATH")]
    paths: Vec<PathBuf>,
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
        let target = match &self.to {
            Some(text) => Target::parse(text)?,
            None => Target::Latest,
        };
        Ok(Query {
            target,
            databases: self.databases.clone(),
            paths: self.paths.iter().map(|path| FilePath::of(path)).collect(),
            without: self.without.clone(),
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
        format!("  {} {verdict} {}", report.source, target_name(report.to)).into(),
    ]);
    describe(&mut text, &report, MediaUse::Planned);
    text.advice(&report.advice);
    Ok(Outcome::new(&report, text).warnings(&report.warnings).exit(exit))
}

pub fn target_name(target: Target) -> String {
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

/// What becomes of the media that a plan lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MediaUse {
    Planned,
    /// The restore was refused, so they were not used.
    Refused,
    Staged,
    Read,
}

impl MediaUse {
    fn verb(self) -> &'static str {
        match self {
            Self::Planned => "Load",
            Self::Refused => "It would take",
            Self::Staged => "So far from",
            Self::Read => "Read",
        }
    }
}

pub fn describe(text: &mut Text, plan: &PlanReport, media_use: MediaUse) {
    let mut facts: Vec<(&str, Span)> = Vec::new();
    if plan.status != Status::Complete
        && let Some(target) = moment(plan.target)
    {
        facts.push(("Target", target.into()));
    }
    if let Some(reached) = moment(plan.reaches) {
        facts.push(("Reaches", Tone::Strong.on(reached)));
    }
    let stops_short = plan.status == Status::Partial && plan.reaches.generation != plan.target.generation;
    if stops_short && let Some(seconds) = plan.seconds_lost {
        facts.push(("Lost", Tone::Bad.on(format!("{} of changes", words::seconds(seconds)))));
    }
    if media_use == MediaUse::Planned
        && let Some(estimate) = &plan.estimate
    {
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
        route(text, plan, media_use.verb());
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
    for steps in plan.steps.chunk_by(|step, next| step.followed && next.followed) {
        let [step] = steps else {
            let first = numbered + 1;
            numbered += steps.iter().map(|step| step.media.len()).sum::<usize>();
            rows.push(stretch_row(steps, Range::new(first as u64, numbered as u64)));
            continue;
        };
        for (index, label) in step.media.iter().enumerate() {
            // A medium gets its number only in the first row that it appears in.
            let position = plan.media.iter().position(|other| other == label).map_or(0, |index| index + 1);
            let number = if position > numbered { position.to_string() } else { String::new() };
            numbered = numbered.max(position);
            let place = if plan.offsite.contains(label) { " (off site)" } else { "" };
            let mut row = vec![number.into(), Tone::Strong.on(format!("{label}{place}"))];
            if index == 0 {
                row.extend(step_cells(step));
            } else {
                row.extend([step.set.to_string().into(), "".into(), "(continued)".into()]);
            }
            rows.push(row);
        }
    }
    if let Some(range) = plan.live_logs {
        rows.push(vec!["".into(), "live logs".into(), "".into(), "".into(), words::generations(&[range]).into()]);
    }
    text.table(2, &["#>", "MEDIUM", "SET>", "TYPE", "GIVES", "SIZE>", ""], rows);
}

/// The row of several followed sets, whose media have these `numbers` in the order of loading.
fn stretch_row(steps: &[StepReport], numbers: Range) -> Vec<Span> {
    let logs = Range::hull(steps.iter().filter_map(|step| step.generations));
    let bytes = steps.iter().map(|step| step.bytes).sum();
    vec![
        numbers.to_string().into(),
        Tone::Strong.on(followed_media(steps.len())),
        "".into(),
        "followed".into(),
        words::generations(logs.as_slice()).into(),
        if bytes == 0 { "staged".to_owned() } else { words::size(bytes) }.into(),
        Tone::Good.on(if steps.iter().any(|step| step.last_backup_set) { "last backup set" } else { "" }),
    ]
}

fn step_cells(step: &StepReport) -> Vec<Span> {
    let mut gives = Vec::new();
    if let Some(count) = step.files {
        gives.push(words::count(count as usize, "file", "files"));
    } else if !step.databases.is_empty() {
        let noun = if step.databases.len() > 1 { "bases" } else { "base" };
        gives.push(format!("{noun} of {}", step.databases.join(", ")));
    }
    if !step.logs.is_empty() {
        gives.push(words::generations(&step.logs));
    }
    vec![
        step.set.to_string().into(),
        if step.followed { "followed".to_owned() } else { or_dash(step.kind) }.into(),
        gives.join("; ").into(),
        if step.bytes == 0 { "staged".to_owned() } else { words::size(step.bytes) }.into(),
        Tone::Good.on(if step.last_backup_set { "last backup set" } else { "" }),
    ]
}

/// Lists the last few of `labels`, each with the reason why it cannot be used, and counts the rest.
fn with_reasons(plan: &PlanReport, labels: &[String]) -> String {
    let with_reason = |label: &String| match plan.unusable.iter().find(|medium| medium.label == *label) {
        Some(medium) => format!("{label} ({})", medium.reason),
        None => label.clone(),
    };
    let older = labels.len().saturating_sub(4);
    let mut items: Vec<String> = labels[older..].iter().map(with_reason).collect();
    if older > 0 {
        items.push(format!("{older} older"));
    }
    words::list(&items)
}

fn describe_gap(text: &mut Text, plan: &PlanReport, gap: &GapReport) {
    text.blank();
    text.line(Tone::Bad.on(format!("Gap: {} missing", words::generations(&[gap.range]))));
    let holders = if !gap.media.is_empty() {
        with_reasons(plan, &gap.media)
    } else if gap.expired {
        "sets that have expired or were erased".to_owned()
    } else {
        "no medium that the catalog knows".to_owned()
    };
    let mut facts = vec![("Held by", holders.into())];
    if let (Some(from), Some(until)) = (gap.from, gap.until) {
        let length = words::duration(until - from);
        let period = format!("{} to {} ({length})", words::closing_time(from), words::closing_time(until));
        facts.push(("Covers", period.into()));
    }
    text.facts(facts);
}

/// Explains why the plan does not reach its target. Adds nothing for a complete plan.
fn shortfall(text: &mut Text, plan: &PlanReport) {
    if let Some(given_up) = &plan.given_up {
        text.blank();
        text.line(Tone::Warning.on(format!("Given up: {}.", given_up.describe())));
    }
    // "Given up" already explains the gaps that expiry has made.
    for gap in plan.gaps.iter().filter(|gap| !gap.expired || plan.given_up.is_none()) {
        describe_gap(text, plan, gap);
    }
    if let Some(cutoff) = &plan.cutoff {
        text.blank();
        text.line(Tone::Bad.on(format!("Stops short: {}.", cutoff.reason)));
    }
    text.findings(Tone::Bad, "On no good medium", &plan.lost_files);
    let mut lines = Vec::new();
    if !plan.unlisted.is_empty() {
        lines.push(format!(
            "No listing is left of {}, so the files that changed only then cannot be named. \
             They are missing or stale, and those that were deleted then come back.",
            words::generations(&plan.unlisted)
        ));
    }
    if !plan.stranded.is_empty() && plan.status == Status::Partial {
        lines.push(format!("Still there, but of no use beyond that point: {}.", words::generations(&plan.stranded)));
    }
    for bases in plan.lost_bases.chunk_by(|a, b| (a.generation, &a.media) == (b.generation, &b.media)).rev().take(3) {
        let names = words::list(&bases.iter().map(|base| &base.database).collect::<Vec<_>>());
        lines.push(format!(
            "The image of {names} at generation {} is on {}.",
            bases[0].generation,
            with_reasons(plan, &bases[0].media)
        ));
    }
    if !plan.without_base.is_empty() {
        lines.push(format!("There is no usable base of {} for the target.", words::list(&plan.without_base)));
    }
    if !lines.is_empty() {
        text.blank();
        for line in lines {
            text.line(line);
        }
    }
}
