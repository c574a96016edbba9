//! `lastset backup` and `lastset roll`.

use super::{Context, Outcome};
use crate::engine::files::TreeStatistics;
use crate::error::Result;
use crate::model::{BackupType, now, words};
use crate::ops::backup::{self, BackupReport, DryRun, Request};
use crate::ops::roll;
use crate::text::{Span, Text, Tone};

/// Back up a source
#[derive(clap::Args)]
#[command(after_help = "\
Types:
  full           the databases and all closed logs, then truncates logs
  copy           the same, and truncates nothing
  incremental    all closed logs, then truncates them
  differential   all closed logs, and truncates nothing

For a file tree, an incremental takes the changes since the last full or incremental, and a differential those
since the last full.

Examples:
  lastset backup mail
  lastset backup mail --type incremental --pool usb
  lastset backup mail --database priv
  lastset backup home --type incremental --dry-run")]
pub struct BackupArgs {
    source: String,

    /// full, copy, incremental or differential
    #[arg(long = "type", short = 't', value_name = "TYPE", default_value = "full")]
    kind: BackupType,

    /// The pool to write to; not needed when there is only one
    #[arg(long, short)]
    pool: Option<String>,

    /// Take only this database (repeatable; full and copy only)
    #[arg(long = "database", short, value_name = "NAME")]
    databases: Vec<String>,
    /// Take a full if an incremental or differential could not be restored, as jobs do
    #[arg(long)]
    or_full: bool,

    /// For a file tree: show what would be taken and left out, and why
    #[arg(long)]
    dry_run: bool,
}

/// Close the current log generation now, which makes this moment a restore point
#[derive(clap::Args)]
#[command(after_help = "Example:\n  lastset roll mail")]
pub struct RollArgs {
    source: String,
}

pub fn backup(args: &BackupArgs, context: &Context) -> Result<Outcome> {
    let request = Request {
        source: &args.source,
        kind: args.kind,
        pool: args.pool.as_deref(),
        databases: &args.databases,
        or_full: args.or_full,
    };
    if args.dry_run {
        let report = backup::dry_run(&context.workspace_to_read()?, &request, context.progress)?;
        let preview = &report.preview;
        return Ok(Outcome::new(&report, describe_dry_run(&report))
            .warnings(&preview.warnings)
            .whole(preview.skipped.count == 0));
    }
    let report = backup::backup(&context.workspace()?, &request, context.progress)?;
    let is_whole = report.unread.is_empty() && report.files.as_ref().is_none_or(|files| files.skipped.count == 0);
    Ok(Outcome::new(&report, describe(&report)).warnings(&report.warnings).whole(is_whole))
}

fn describe(report: &BackupReport) -> Text {
    let set = &report.set;
    let mut text = Text::of(Tone::Good.on(format!("Set {}: {} backup of {} complete", set.set, set.kind, set.source)));
    let mut facts: Vec<(&str, Span)> = vec![("Media", set.media.join(", ").into())];
    let generations = set.generations.map_or("none".to_owned(), |range| words::generations(&[range]));
    match &report.files {
        Some(TreeStatistics { seen, taken, deleted, .. }) => {
            facts.push(("Files", format!("{taken} of {seen} taken, {deleted} deleted").into()));
        }
        None if set.databases.is_empty() => facts.push(("Logs", generations.into())),
        None => facts.extend([("Databases", set.databases.join(", ").into()), ("Logs", generations.into())]),
    }
    if let Some(range) = set.truncated {
        facts.push(("Truncated", words::generations(&[range]).into()));
    }
    if let Some(held) = &report.held {
        facts.push(("Kept live", format!("{}: {}", words::generations(&[held.generations]), held.reason).into()));
    }
    if !report.copied.is_empty() {
        facts.push(("Added", format!("{}, with logs that only other pools had", words::sets(&report.copied)).into()));
    }
    let took = words::duration(now() - set.started);
    facts.push((
        "Size",
        format!("{} read, {} stored, in {took}", words::size(set.bytes_read), words::size(set.bytes_stored)).into(),
    ));
    if let [first, rest @ ..] = &report.risks[..] {
        let others = if rest.is_empty() { String::new() } else { format!(" or {} more", rest.len()) };
        facts.push((
            "Risk",
            Tone::Warning.on(format!(
                "if {}{others} dies, a restore loses {}: lastset heal {}",
                first.medium,
                first.cost(),
                set.source
            )),
        ));
    }
    text.facts(facts);
    if let Some(files) = &report.files {
        text.findings(Tone::Warning, "Skipped or unsure, and taken again next time", &files.skipped);
        text.findings(Tone::Warning, "Changed behind the file system's back, so check its disk", &files.altered);
        text.findings(Tone::Strong, "Left out", &files.left_out);
    }
    text
}

fn describe_dry_run(report: &DryRun) -> Text {
    let DryRun { source, kind, preview, .. } = report;
    let mut text = Text::of(Tone::Strong.on(format!("Dry run: {kind} backup of {source}. Nothing has been written.")));
    let files = words::count(preview.taken.count as usize, "file", "files");
    let mut facts: Vec<(&str, Span)> = vec![("Would read", format!("{files}, {}", words::size(preview.bytes)).into())];
    facts.extend(report.became_full.iter().map(|reason| ("A full since", reason.as_str().into())));
    text.facts(facts);
    text.all_findings(Tone::Strong, "Taken", &preview.taken);
    text.all_findings(Tone::Strong, "Recorded as deleted", &preview.deleted);
    text.all_findings(Tone::Strong, "Left out", &preview.left_out);
    text.all_findings(Tone::Warning, "Skipped", &preview.skipped);
    text
}

pub fn roll(args: &RollArgs, context: &Context) -> Result<Outcome> {
    let report = roll::roll(&context.workspace()?, &args.source, context.progress)?;
    let source = &report.source;
    let number = report.generation;
    let time = words::closing_time(report.time);
    let line = if report.closed {
        format!("Closed generation {number} of {source} at {time}.")
    } else {
        format!("Nothing in {source} has changed since generation {number}, closed at {time}.")
    };
    Ok(Outcome::new(&report, Text::of(line)).warnings(&report.warnings))
}
