//! `lastset risk`, and the table of risks, which `heal` shows too.

use super::{Context, Outcome, plan};
use crate::error::Result;
use crate::model::words;
use crate::ops;
use crate::ops::Workspace;
use crate::ops::risk::{self, Exposure, Risk};
use crate::planner::older::Concern;
use crate::text::{Span, Text, Tone, followed_media, stretches};

/// Name each medium whose loss alone would cut the latest restore short
#[derive(clap::Args)]
#[command(after_help = "\
It also names each damaged medium that an older promised point or a hold needs. Exits 3 if it names any, or if the
latest restore is cut short already.

Examples:
  lastset risk
  lastset risk --all
  lastset risk mail --json")]
pub struct Args {
    sources: Vec<String>,
    /// With --json: all that the text shows of each source, rather than the list of risks
    #[arg(long)]
    summary: bool,
    /// Also name the sound media that an older promised point cannot do without
    #[arg(long)]
    all: bool,
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let workspace = context.workspace_to_read()?;
    let exposures = risk::risk(&workspace, &args.sources, concern(args.all), context.progress)?;
    let mut text = Text::default();
    for exposure in &exposures {
        describe(&mut text, exposure, &workspace);
    }
    let risks: Vec<&Risk> = exposures.iter().flat_map(Exposure::all_risks).collect();
    let mut warnings = Vec::new();
    // The text shows each shortfall already.
    if context.json {
        warnings.extend(exposures.iter().filter_map(Exposure::shortfall));
    }
    warnings.extend(ops::scan_advice(&workspace)?);
    let is_whole = |exposure: &Exposure| {
        exposure.shortfall().is_none() && !exposure.is_mostly_missing && exposure.not_backed_up.is_empty()
    };
    let outcome = if args.summary { Outcome::new(&exposures, text) } else { Outcome::new(&risks, text) };
    Ok(outcome.warnings(&warnings).whole(risks.is_empty() && exposures.iter().all(is_whole)))
}

pub fn concern(all: bool) -> Concern {
    if all { Concern::AnyDeath } else { Concern::Damage }
}

/// Completes "survives ...".
pub fn tolerance(exposure: &Exposure) -> Span {
    match exposure.survives {
        None => "-".into(),
        Some(0) => Tone::Warning.on("not every dead medium"),
        Some(count) => {
            let more = if exposure.survives_exactly { "" } else { ", and maybe more" };
            format!("any {}{more}", words::count(count, "dead medium", "dead media")).into()
        }
    }
}

pub fn table(text: &mut Text, risks: &[Risk]) {
    const SHOWN: usize = 20;
    let lines = stretches(risks, |risk| (risk.followed && !risk.damaged).then_some(&risk.source));
    text.table(2, &["IF THIS DIES", "YOU LOSE", "AND CAN RESTORE"], lines.iter().take(SHOWN).map(|risks| row(risks)));
    if let Some(more @ 1..) = lines.len().checked_sub(SHOWN) {
        text.line(Tone::Faint.on(format!("  and {more} more, which --json lists")));
    }
}

/// The row of one risk, or of the worst in a stretch of followed sets.
fn row(risks: &[&Risk]) -> Vec<Span> {
    let Some(worst) = risks.iter().min_by_key(|risk| risk.loses.first) else { return Vec::new() };
    let (name, cost) = match risks.len() {
        1 => (format!("{}{}", worst.medium, if worst.damaged { " (damaged)" } else { "" }), worst.cost()),
        count => (format!("any of {}", followed_media(count)), format!("up to {}", worst.cost())),
    };
    vec![Tone::Strong.on(name), Tone::Bad.on(cost), plan::moment(worst.reaches).unwrap_or("nothing".into()).into()]
}

fn describe(text: &mut Text, exposure: &Exposure, workspace: &Workspace) {
    let name = &exposure.source;
    text.blank();
    let risks: Vec<Risk> = exposure.all_risks().cloned().collect();
    let (title, rest) = match (exposure.shortfall(), risks.len()) {
        _ if exposure.latest.generation.is_none() => {
            let advice = format!("  {name} has none yet: {}", workspace.backup_command(name));
            return text.spans([Tone::Bad.on("NO BACKUP"), advice.into()]);
        }
        (Some(finding), _) if exposure.doubt.is_some() => {
            let advice = format!("  {finding}. If the source is sound: {}", workspace.backup_command(name));
            return text.spans([Tone::Bad.on("IN DOUBT"), advice.into()]);
        }
        (Some(finding), _) => (Tone::Bad.on("CUT SHORT"), format!("{finding}; see `lastset plan {name}`")),
        (None, _) if exposure.is_mostly_missing => {
            (Tone::Bad.on("INCOMPLETE"), exposure.omission().unwrap_or_default())
        }
        (None, _) if !exposure.not_backed_up.is_empty() => {
            (Tone::Bad.on("INCOMPLETE"), exposure.addition().unwrap_or_default())
        }
        (None, 0) => (Tone::Good.on("SAFE"), format!("the latest restore of {name} can do without any one medium")),
        (None, count) => (
            Tone::Warning.on("AT RISK"),
            format!("{name} cannot do without {}", words::count(count, "medium", "media")),
        ),
    };
    text.spans([title, format!("  {rest}").into()]);
    if !risks.is_empty() {
        text.blank();
        table(text, &risks);
    }
    if exposure.reaches.generation.is_none() {
        return;
    }
    text.blank();
    text.facts(facts(exposure, workspace));
    text.advice(&exposure.advice);
}

fn facts(exposure: &Exposure, workspace: &Workspace) -> Vec<(&'static str, Span)> {
    let left = |moment, otherwise: &str| match plan::moment(moment) {
        Some(moment) => format!("leaves {moment}").into(),
        None => Tone::Warning.on(otherwise),
    };
    let mut facts = vec![
        ("Survives", tolerance(exposure)),
        ("Losing this machine", left(exposure.from_media, "leaves nothing")),
        ("Losing this site", left(exposure.after_disaster, "leaves nothing: no whole chain is off site")),
    ];
    if let Some(omission) = exposure.omission() {
        facts.push(("Left out", Tone::Warning.on(omission)));
    }
    if let Some(older) = exposure.older.as_ref().filter(|older| !older.out_of_reach.is_empty()) {
        let points = words::generations(&older.out_of_reach);
        facts.push(("Out of reach", Tone::Warning.on(format!("{points}, although promised: lastset media list"))));
    }
    if !exposure.damaged.is_empty() {
        facts.push(("Damaged", Tone::Warning.on(words::few(&exposure.damaged))));
    }
    if !exposure.unverified.is_empty() {
        let media = words::few(&exposure.unverified);
        let age = words::duration(workspace.config.verify_age);
        let advice = format!("{media}, for over {age}: lastset verify --source {}", exposure.source);
        facts.push(("Not verified", Tone::Warning.on(advice)));
    }
    facts
}
