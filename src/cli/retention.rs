use super::{Context, Outcome};
use crate::error::Result;
use crate::model::{SetId, words};
use crate::ops::expire::{self, Fate};
use crate::ops::hold::{self, Hold};
use crate::text::{Text, Tone, or_dash};

/// Give up the sets that no retention keeps: delete their files, and free their cartridges
#[derive(clap::Args)]
#[command(after_help = "\
Nothing expires unless its source or its pool has a retention in the config.

Examples:
  lastset expire --dry-run    why each set stays or goes
  lastset expire mail")]
pub struct ExpireArgs {
    sources: Vec<String>,
    /// Change nothing, and say why each set stays or goes
    #[arg(long, short = 'n')]
    dry_run: bool,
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
    let (report, mut text) =
        (expire::expire(&context.workspace()?, &args.sources, args.dry_run, context.progress)?, Text::default());
    let row = |fate: &Fate| {
        let verdict = if fate.expires { Tone::Warning.on("goes") } else { Tone::Plain.on("stays") };
        vec![
            fate.set.to_string().into(),
            fate.source.as_str().into(),
            fate.kind.word().into(),
            words::time(fate.started).into(),
            verdict,
            fate.reason.as_str().into(),
        ]
    };
    let shown: Vec<&Fate> = report.sets.iter().filter(|fate| args.dry_run || fate.expires).collect();
    if !shown.is_empty() {
        text.table(0, &["SET>", "SOURCE", "TYPE", "STARTED", "", "WHY"], shown.into_iter().map(row));
        text.blank();
    }
    let (verb, deleted) = if args.dry_run { ("would expire", "Would delete") } else { ("expired", "Deleted") };
    text.line(format!("{} of {} {verb}.", report.expired.len(), words::count(report.sets.len(), "set", "sets")));
    let lists = [(deleted, &report.deleted), ("Free for reuse", &report.recyclable)];
    text.facts(
        lists
            .into_iter()
            .filter(|(_, labels)| !labels.is_empty())
            .map(|(name, labels)| (name, labels.join(", ").into())),
    );
    Ok(Outcome::new(&report, text).warnings(&report.problems).whole(report.problems.is_empty()))
}

pub fn hold(args: &HoldArgs, context: &Context) -> Result<Outcome> {
    let workspace = context.workspace()?;
    if let Some(set) = args.set {
        let report = hold::hold(&workspace, set, args.reason.as_deref(), args.release, context.progress)?;
        return Ok(Outcome::new(
            &report,
            Text::of(format!(
                "Set {set} of {} is {} hold.",
                report.source,
                if report.on_hold { "on" } else { "not on" }
            )),
        ));
    }
    let (holds, mut text) = (workspace.holds()?, Text::default());
    let row = |hold: &Hold| {
        vec![
            hold.set.to_string().into(),
            hold.source.as_str().into(),
            words::time(hold.since).into(),
            or_dash(hold.reason.as_ref()).into(),
        ]
    };
    match holds.is_empty() {
        true => text.line("No set is on hold."),
        false => text.table(0, &["SET>", "SOURCE", "SINCE", "REASON"], holds.iter().map(row)),
    }
    Ok(Outcome::new(&holds, text))
}
