//! `lastset expire` and `lastset hold`: which sets are given up, and which are kept.

use super::{Context, Outcome};
use crate::error::Result;
use crate::model::{SetId, words};
use crate::ops::Workspace;
use crate::ops::expire::{self, ExpireReport};
use crate::ops::hold::{self, Hold};
use crate::ops::retention::SetDecision;
use crate::text::{Span, Text, Tone, or_dash, stretches};

/// Give up the sets that no retention keeps: delete their files, and free their cartridges
#[derive(clap::Args)]
#[command(after_help = "\
Nothing expires unless its source or its pool has a retention in the config.

Examples:
  lastset expire --dry-run    why each set stays or goes
  lastset expire mail
  lastset expire --undo       bring back the expired sets that are still on their media")]
pub struct ExpireArgs {
    sources: Vec<String>,
    /// Change nothing, and say why each set stays or goes
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Make every expired set count again that is still on its media
    #[arg(long, conflicts_with_all = ["dry_run", "no_grace", "forget_missing", "trust_clock"])]
    undo: bool,
    /// Delete expired files without waiting for the end of their grace
    #[arg(long)]
    no_grace: bool,
    /// Stop waiting for expired media whose files are missing, and for pools that a rebuilt catalog has not seen
    #[arg(long)]
    forget_missing: bool,
    /// Vouch for the clock, so that an unusually long pause between backups counts as time that has passed
    #[arg(long)]
    trust_clock: bool,
}

/// Keep a set, and all that restoring it takes, from being expired, erased or written over
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lastset hold 12 --reason \"audit 2026\"
  lastset hold 12 --release
  lastset hold                            list the holds")]
pub struct HoldArgs {
    set: Option<SetId>,
    /// Why, for whoever finds it
    #[arg(long, requires = "set", conflicts_with = "release")]
    reason: Option<String>,
    /// End the hold
    #[arg(long, requires = "set")]
    release: bool,
}

pub fn expire(args: &ExpireArgs, context: &Context) -> Result<Outcome> {
    if args.undo {
        return undo(args, context);
    }
    let request = expire::Request {
        sources: &args.sources,
        dry_run: args.dry_run,
        skips_grace: args.no_grace,
        trusts_clock: args.trust_clock,
        forgets_missing: args.forget_missing,
    };
    let config = context.config()?;
    let report = if args.dry_run {
        expire::expire(&Workspace::open_to_read(config, context.progress)?, request, context.progress)?
    } else if expire::is_state_disk_full(&config) {
        expire::expire_on_full_disk(config, request, context.progress)?
    } else {
        expire::expire(&context.workspace_of(config)?, request, context.progress)?
    };
    let warnings = [&report.warnings[..], &report.problems].concat();
    Ok(Outcome::new(&report, describe(&report)).warnings(&warnings).whole(report.problems.is_empty()))
}

fn undo(args: &ExpireArgs, context: &Context) -> Result<Outcome> {
    let report = expire::undo(&context.workspace()?, &args.sources, context.progress)?;
    let mut text = Text::default();
    if report.revived.is_empty() {
        text.line("No expired set can be brought back, so there is nothing to undo.");
    } else {
        text.line(format!("Brought back {}.", words::sets(&report.revived)));
        text.line(
            "What no retention keeps goes again at the next `lastset expire`. Change the retention, or set a hold.",
        );
    }
    Ok(Outcome::new(&report, text).warnings(&report.warnings))
}

fn describe(report: &ExpireReport) -> Text {
    let mut text = Text::default();
    for policy in &report.policies {
        let owner = match (&policy.source, &policy.pool) {
            (Some(source), _) => format!("Source {source}"),
            (None, pool) => format!("Pool {}", or_dash(pool.as_ref())),
        };
        text.line(format!("{owner} keeps {}.", policy.keeps));
    }
    text.blank();
    let row = |stretch: Vec<&SetDecision>| {
        let fate = stretch[0];
        let sets = match stretch[..] {
            [first, .., last] => format!("{}-{}", first.set, last.set),
            _ => fate.set.to_string(),
        };
        let verdict = if fate.expires { Tone::Warning.on("goes") } else { Tone::Plain.on("stays") };
        vec![
            sets.into(),
            fate.source.as_str().into(),
            if fate.followed { "followed" } else { fate.kind.word() }.into(),
            words::time(fate.started).into(),
            verdict,
            fate.reason.as_str().into(),
        ]
    };
    let shown = report.sets.iter().filter(|fate| report.dry_run || fate.expires);
    let shown = stretches(shown, |fate| fate.followed.then_some((&fate.source, &fate.reason)));
    if !shown.is_empty() {
        text.table(0, &["SET>", "SOURCE", "TYPE", "STARTED", "", "WHY"], shown.into_iter().map(row));
        text.blank();
    }
    let (verb, deleted) = if report.dry_run { ("would expire", "Would delete") } else { ("expired", "Deleted") };
    text.line(format!("{} of {} {verb}.", report.expired.len(), words::count(report.sets.len(), "set", "sets")));
    let mut facts: Vec<(&str, Span)> = Vec::new();
    if !report.revived.is_empty() {
        facts.push(("Needed again", words::sets(&report.revived).into()));
    }
    for (name, labels) in
        [(deleted, &report.deleted), ("Missing, forgotten", &report.forgotten), ("Free for reuse", &report.recyclable)]
    {
        if !labels.is_empty() {
            facts.push((name, labels.join(", ").into()));
        }
    }
    for group in report.waiting.chunk_by(|a, b| a.reason == b.reason) {
        let labels: Vec<String> = group.iter().map(|waiting| waiting.label.clone()).collect();
        let each = if labels.len() > 1 { ", each since" } else { ", since" };
        facts.push(("Waiting", format!("{}{each} {}", words::few(&labels), group[0].reason).into()));
    }
    text.facts(facts);
    text
}

pub fn hold(args: &HoldArgs, context: &Context) -> Result<Outcome> {
    let workspace = context.workspace()?;
    if let Some(set) = args.set {
        let report = hold::hold(&workspace, set, args.reason.as_deref(), args.release, context.progress)?;
        let state = if report.on_hold { "on" } else { "not on" };
        return Ok(Outcome::new(&report, Text::of(format!("Set {set} of {} is {state} hold.", report.source))));
    }
    let holds = hold::holds(&workspace)?;
    let mut text = Text::default();
    let row = |hold: &Hold| {
        vec![
            hold.set.to_string().into(),
            hold.source.as_str().into(),
            words::time(hold.since).into(),
            or_dash(hold.reason.as_ref()).into(),
        ]
    };
    if holds.is_empty() {
        text.line("No set is on hold.");
    } else {
        text.table(0, &["SET>", "SOURCE", "SINCE", "REASON"], holds.iter().map(row));
    }
    Ok(Outcome::new(&holds, text))
}
