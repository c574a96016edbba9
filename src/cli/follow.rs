//! `lastset follow`.

use super::{Context, Outcome};
use crate::error::Result;
use crate::model::words;
use crate::schedule::{self, Setup};
use crate::text::Text;

/// Keep sources protected to the last second, until interrupted
#[derive(clap::Args)]
#[command(after_help = "\
A source is followed as its `continuous` key says. `lastset daemon` does this for every source that has the key.

Examples:
  lastset follow
  lastset follow shop")]
pub struct Args {
    /// [default: every source that has `continuous`]
    sources: Vec<String>,
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let path = context.config()?.path;
    let copy = context.job_config.as_ref().unwrap_or(&path);
    let setup = Setup::load_copy(&path, copy, &context.identities, context.verbosity)?;
    let followed = schedule::follow(&setup, &args.sources, context.progress)?;
    let mut text = Text::default();
    let mut warnings = Vec::new();
    for end in &followed {
        let source = &end.source;
        let Some(number) = end.generation else {
            warnings.push(format!("following `{source}` never began"));
            continue;
        };
        text.line(format!("Followed {source} up to generation {number}."));
        if !end.pools_behind.is_empty() {
            let pools = words::list(&end.pools_behind);
            warnings.push(format!("generation {number} of `{source}` is not in {pools} yet; the next start ships it"));
        }
    }
    Ok(Outcome::new(&followed, text).warnings(&warnings).whole(warnings.is_empty()))
}
