//! `lastset verify`: reads media back, to find damage before a restore does.

use std::collections::BTreeSet;

use super::{Context, Outcome};
use crate::error::Result;
use crate::model::{parse_duration, words};
use crate::ops::verify::{self, Finding, Verified};
use crate::text::{Span, Text, Tone, followed_media, set_numbers, stretches};

/// Read media back, and record any damage
#[derive(clap::Args)]
#[command(after_help = "\
Exits 3 if a medium is damaged, had to be repaired, or could not be checked. No key is needed.

Examples:
  lastset verify
  lastset verify A00012L8
  lastset verify --pool lto --older-than \"30 days\"")]
pub struct Args {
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

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let request = verify::Request {
        labels: &args.labels,
        sources: &args.sources,
        pool: args.pool.as_deref(),
        older_than: args.older_than,
    };
    let report = verify::verify(&context.workspace()?, &request, context.progress)?;
    let mut text = Text::default();
    if report.media.is_empty() {
        text.line("There is nothing to verify.");
    } else {
        let lines =
            stretches(&report.media, |medium| (medium.followed && medium.result == Finding::Good).then_some(()));
        text.table(0, &["LABEL", "RESULT", "SETS", "READ>"], lines.iter().map(|media| stretch_row(media)));
    }
    for medium in report.media.iter().filter(|medium| !medium.problems.is_empty()) {
        text.blank();
        text.line(Tone::Strong.on(&medium.label));
        for problem in &medium.problems {
            text.line(format!("  - {problem}"));
        }
    }
    let results: BTreeSet<Finding> = report.media.iter().map(|medium| medium.result).collect();
    let mut advice = Vec::new();
    if results.last() >= Some(&Finding::Repaired) {
        advice.push("The sound parts of damaged media still serve. See what is at stake: lastset risk".to_owned());
        advice.push("Copy what the promised points need to other media: lastset heal".to_owned());
        advice.push("Or each base and log that is whole on one: lastset media copy LABEL --pool POOL".to_owned());
    }
    if results.contains(&Finding::Unchecked) {
        advice.push("If a medium is gone for good: lastset media mark LABEL lost".to_owned());
    }
    text.advice(&advice);
    Ok(Outcome::new(&report, text).whole(results.iter().all(|result| *result == Finding::Good)))
}

fn row(medium: &Verified) -> Vec<Span> {
    let tone = match medium.result {
        Finding::Good => Tone::Good,
        Finding::Unchecked | Finding::Repaired => Tone::Warning,
        Finding::Damaged => Tone::Bad,
    };
    vec![
        medium.label.as_str().into(),
        tone.on(medium.result),
        set_numbers(&medium.sets),
        words::size(medium.bytes).into(),
    ]
}

fn stretch_row(media: &[&Verified]) -> Vec<Span> {
    let [first, _, ..] = media else { return media.iter().flat_map(|medium| row(medium)).collect() };
    let bytes = media.iter().map(|medium| medium.bytes).sum();
    vec![followed_media(media.len()).into(), Tone::Good.on(first.result), "-".into(), words::size(bytes).into()]
}
