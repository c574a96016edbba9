//! `lastset heal`: copies what depends on a single medium, or on a damaged one.

use super::media::copy::{contents, written_table};
use super::{Context, Outcome, risk};
use crate::error::Result;
use crate::model::words;
use crate::ops::heal::{self, Planned};
use crate::text::{Text, Tone, or_dash};

/// Copy the least that lets the latest restore survive the death of any one medium
#[derive(clap::Args)]
#[command(after_help = "\
It also replaces each damaged medium that an older promised point or a hold needs. Exits 3 if a risk is left.

Examples:
  lastset heal
  lastset heal mail --pool usb
  lastset heal --all
  lastset heal --dry-run")]
pub struct Args {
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

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let request = heal::HealRequest {
        sources: &args.sources,
        pool: args.pool.as_deref(),
        concern: risk::concern(args.all),
        dry_run: args.dry_run,
    };
    let report = heal::heal(&context.workspace()?, &request, context.progress)?;
    let mut text = Text::default();
    written_table(&mut text, &report.written);
    if !report.planned.is_empty() {
        let row = |planned: &Planned| {
            vec![
                planned.source.as_str().into(),
                or_dash(planned.set).into(),
                contents(&planned.databases, &planned.logs),
                words::size(planned.bytes).into(),
                planned.pool.as_str().into(),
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
        text.line(if report.problems.is_empty() {
            Tone::Good.on(format!("{done}: no one medium's death would cut {what} short."))
        } else {
            Tone::Warning.on(format!("{done}, and not all is well."))
        });
    } else {
        text.line(Tone::Warning.on("Still at risk:"));
        risk::table(&mut text, &report.risks);
    }
    Ok(Outcome::new(&report, text)
        .warnings(&[&report.warnings[..], &report.problems].concat())
        .whole(report.risks.is_empty() && report.problems.is_empty()))
}
