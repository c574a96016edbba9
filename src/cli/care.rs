//! `verify`, `heal`, `media copy` and `drill`: finding trouble before a restore does, and putting it right.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::plan::{self, QueryArgs};
use super::{Context, Outcome, risk};
use crate::error::Result;
use crate::model::{SetId, SetSummary, parse_duration, words};
use crate::ops::drill::KeyUse;
use crate::ops::heal::{self, Planned};
use crate::ops::media::copy;
use crate::ops::verify::{self, Finding, Verified};
use crate::ops::{Workspace, drill};
use crate::text::{Span, Text, Tone, or_dash, set_numbers};

/// Read media back, and record any damage
#[derive(clap::Args)]
#[command(after_help = "\
Exits 3 if a medium is damaged, had to be repaired, or could not be checked. No key is needed.

Examples:
  lastset verify
  lastset verify A00012L8
  lastset verify --pool lto --older-than \"30 days\"")]
pub struct VerifyArgs {
    /// [default: all that are on site and not marked bad or lost]
    labels: Vec<String>,
    /// Only media with sets of this source (repeatable)
    #[arg(long = "source", short, value_name = "NAME")]
    sources: Vec<String>,
    /// Only media of this pool
    #[arg(long, short)]
    pool: Option<String>,
    /// Only media that have not been verified for so long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    older_than: Option<chrono::TimeDelta>,
}

/// Copy the least that lets the latest restore survive the death of any one medium
#[derive(clap::Args)]
#[command(after_help = "\
It also replaces each damaged medium that an older promised point or a hold needs. Exits 3 if a risk is left.

Examples:
  lastset heal
  lastset heal mail --pool usb
  lastset heal --all
  lastset heal --dry-run")]
pub struct HealArgs {
    sources: Vec<String>,
    /// The pool to copy to [default: the one that the data is in]
    #[arg(long, short)]
    pool: Option<String>,
    /// Let the older promised points survive the death of any one medium too
    #[arg(long)]
    all: bool,
    /// Only say what would be copied
    #[arg(long, short = 'n')]
    dry_run: bool,
}

/// Clone sets into a pool, checking them on the way
#[derive(clap::Args)]
#[command(after_help = "\
What the pool has already is skipped, so it can be run again and again. Encrypted sets stay so, and need no key.

Examples:
  lastset media copy --from disk --pool lto      disk to tape
  lastset media copy A00003L6 --pool lto         an old cartridge to another
  lastset media copy --set 12 --pool cloud")]
pub struct CopyArgs {
    /// Every set on these media
    labels: Vec<String>,
    /// This set (repeatable)
    #[arg(long = "set", value_name = "N")]
    sets: Vec<SetId>,
    /// Every set in this pool
    #[arg(long, value_name = "POOL")]
    from: Option<String>,
    /// Only sets of this source, or alone, all of them
    #[arg(long, short)]
    source: Option<String>,
    /// The pool to copy to
    #[arg(long, short, alias = "to")]
    pool: Option<String>,
}

/// Restore into a scratch folder, have the engine check the result, and clear up
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lastset drill mail
  lastset drill shop --no-live-logs --scratch /srv/scratch   from the media alone
  lastset drill mail --pool offsite                          from that pool alone
  lastset drill mail --identity copy-of.key                  prove that this key opens the encrypted sets")]
pub struct DrillArgs {
    source: String,
    #[command(flatten)]
    query: QueryArgs,
    /// Where to restore to [default: the source's drill_dir, $TMPDIR, /var/tmp]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
}

pub fn verify(args: &VerifyArgs, context: &Context) -> Result<Outcome> {
    let request = verify::Request {
        labels: &args.labels,
        sources: &args.sources,
        pool: args.pool.as_deref(),
        older_than: args.older_than,
    };
    let (report, mut text) = (verify::verify(&context.workspace()?, &request, context.progress)?, Text::default());
    let row = |medium: &Verified| {
        let tone = [Tone::Good, Tone::Warning, Tone::Warning, Tone::Bad][medium.result as usize];
        vec![
            medium.label.as_str().into(),
            tone.on(medium.result),
            set_numbers(&medium.sets),
            words::size(medium.bytes).into(),
        ]
    };
    match report.media.is_empty() {
        true => text.line("There is nothing to verify."),
        false => text.table(0, &["LABEL", "RESULT", "SETS", "READ>"], report.media.iter().map(row)),
    }
    for medium in report.media.iter().filter(|medium| !medium.problems.is_empty()) {
        text.blank();
        text.line(Tone::Strong.on(&medium.label));
        medium.problems.iter().for_each(|problem| text.line(format!("  - {problem}")));
    }
    let results: BTreeSet<Finding> = report.media.iter().map(|medium| medium.result).collect();
    let mut advice = Vec::new();
    if results.last() >= Some(&Finding::Repaired) {
        advice.push("The sound parts of damaged media still serve. See what is at stake: lastset risk".to_owned());
        advice.push("Copy what the promised points need to other media: lastset heal".to_owned());
        advice.push("Or each base and log that is whole on one: lastset media copy LABEL --pool POOL".to_owned());
    }
    advice.extend(
        results
            .contains(&Finding::Unchecked)
            .then(|| "If a medium is gone for good: lastset media mark LABEL lost".to_owned()),
    );
    text.advice(&advice);
    Ok(Outcome::new(&report, text).whole(results.iter().all(|result| *result == Finding::Good)))
}

fn holds(databases: &[String], logs: &[crate::model::Range]) -> Span {
    let bases = (!databases.is_empty()).then(|| format!("base of {}", databases.join(", ")));
    Vec::from_iter(bases.into_iter().chain((!logs.is_empty()).then(|| words::generations(logs)))).join("; ").into()
}

fn written(text: &mut Text, sets: &[SetSummary]) {
    let row = |set: &SetSummary| {
        let from = set.copy_of.map_or("live logs".to_owned(), |set| format!("set {set}"));
        let (what, size) = (holds(&set.databases, set.generations.as_slice()), words::size(set.bytes_stored));
        vec![
            set.set.to_string().into(),
            set.source.as_str().into(),
            from.into(),
            what,
            size.into(),
            set.media.join(", ").into(),
        ]
    };
    if !sets.is_empty() {
        text.table(0, &["SET>", "SOURCE", "COPIED FROM", "HOLDS", "STORED>", "MEDIA"], sets.iter().map(row));
        text.blank();
    }
}

pub fn heal(args: &HealArgs, context: &Context) -> Result<Outcome> {
    let request = heal::HealRequest {
        sources: &args.sources,
        pool: args.pool.as_deref(),
        concern: risk::concern(args.all),
        dry_run: args.dry_run,
    };
    let report = heal::heal(&context.workspace()?, &request, context.progress)?;
    let mut text = Text::default();
    written(&mut text, &report.written);
    if !report.planned.is_empty() {
        let row = |own: &Planned| {
            vec![
                own.source.as_str().into(),
                or_dash(own.set).into(),
                holds(&own.databases, &own.logs),
                words::size(own.bytes).into(),
                own.pool.as_str().into(),
            ]
        };
        text.table(0, &["SOURCE", "FROM SET>", "WOULD COPY", "SIZE>", "TO POOL"], report.planned.iter().map(row));
    } else if report.risks.is_empty() {
        let done = if report.written.is_empty() {
            "Nothing to heal".to_owned()
        } else {
            format!("Healed with {}", words::size(report.bytes_stored))
        };
        let what = if args.all { "a promised restore" } else { "the latest restore" };
        text.line(match report.problems.is_empty() {
            true => Tone::Good.on(format!("{done}: no one medium's death would cut {what} short.")),
            false => Tone::Warning.on(format!("{done}, and not all is well.")),
        });
    } else {
        text.line(Tone::Warning.on("Still at risk:"));
        risk::table(&mut text, &report.risks);
    }
    Ok(Outcome::new(&report, text)
        .warnings(&[&report.warnings[..], &report.problems].concat())
        .whole(report.risks.is_empty() && report.problems.is_empty()))
}

pub fn copy(args: &CopyArgs, workspace: &Workspace, context: &Context) -> Result<Outcome> {
    let request = copy::Request {
        labels: &args.labels,
        sets: &args.sets,
        from: args.from.as_deref(),
        source: args.source.as_deref(),
        pool: args.pool.as_deref(),
    };
    let (report, mut text) = (copy::copy(workspace, &request, context.progress)?, Text::default());
    written(&mut text, &report.written);
    text.line(format!(
        "Copied {}; {} there already.",
        words::count(report.written.len(), "set", "sets"),
        words::count(report.skipped.len(), "was", "were")
    ));
    Ok(Outcome::new(&report, text)
        .warnings(&[&report.warnings[..], &report.problems].concat())
        .whole(report.problems.is_empty()))
}

pub fn drill(args: &DrillArgs, context: &Context) -> Result<Outcome> {
    // A job, and the terminal UI, pass on whatever keys they were started with.
    let key = match context.identities.is_empty() || context.is_on_behalf {
        true => KeyUse::IfNeeded,
        false if context.has_identity_flag => KeyUse::ToBeProved,
        false => KeyUse::Offered,
    };
    let mut config = context.config()?;
    if key == KeyUse::ToBeProved {
        config.identities = context.identities.clone();
    }
    let request =
        drill::Request { source: &args.source, query: &args.query.query()?, scratch: args.scratch.as_deref(), key };
    let report = drill::drill(&context.workspace_of(config)?, &request, context.progress)?;
    let mut text = Text::default();
    text.spans([
        match (&report.failure, report.passed) {
            (Some(_), _) => Tone::Bad.on("FAILED"),
            (None, true) => Tone::Good.on("PASSED"),
            (None, false) => Tone::Warning.on("INCOMPLETE"),
        },
        format!("  drill of {}", report.source).into(),
    ]);
    text.blank();
    let took =
        format!("{} to restore, {} in all", words::seconds(report.restore_seconds), words::seconds(report.seconds));
    let facts = [
        ("Reaches", or_dash(plan::moment(report.reaches))),
        ("Media", or_dash(Some(words::few(&report.media)))),
        ("Took", took),
    ];
    let lists = report
        .checks
        .iter()
        .map(|check| ("Checked", check.clone()))
        .chain(report.not_checked.iter().map(|what| ("Not checked", what.clone())))
        .chain(report.incidents.iter().map(|met| ("Met", met.clone())));
    text.facts(facts.into_iter().chain(lists).map(|(name, value)| (name, value.into())));
    text.findings(Tone::Bad, "Not restored as they were", &report.left_out);
    Ok(Outcome::new(&report, text).warnings(&report.warnings).whole(report.passed).error(report.failure))
}
