//! `lastset acknowledge`: the operator confirms that missing data is meant to be missing.

use super::{Context, Outcome};
use crate::error::Result;
use crate::ops::acknowledge;
use crate::text::Text;

/// Say that it was meant: a share of the source is gone for good, or the source has lost most of its data
#[derive(clap::Args)]
#[command(after_help = "\
Until then lastset warns, and keeps the last backup that has the missing data. Afterwards that can expire.

Example:
  lastset acknowledge home")]
pub struct Args {
    source: String,
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let report = acknowledge::acknowledge(&context.workspace()?, &args.source, context.progress)?;
    let mut text = Text::default();
    for line in &report.acknowledged {
        text.line(format!("{line}."));
    }
    if report.acknowledged.is_empty() {
        text.line(format!("There is nothing to acknowledge for {}.", report.source));
    }
    Ok(Outcome::new(&report, text))
}
