//! `lastset drill`: a test restore into a scratch folder.

use std::path::PathBuf;

use super::plan::{self, QueryArgs};
use super::{Context, Outcome};
use crate::error::Result;
use crate::model::words;
use crate::ops::drill::{self, DrillReport, KeyUse};
use crate::text::{Span, Text, Tone, or_dash};

/// Restore into a scratch folder, have the engine check the result, and clear up
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lastset drill mail
  lastset drill shop --no-live-logs --scratch /srv/scratch   from the media alone
  lastset drill mail --pool offsite                          from that pool alone
  lastset drill mail --identity copy-of.key                  prove that this key opens the encrypted sets")]
pub struct Args {
    source: String,
    #[command(flatten)]
    query: QueryArgs,
    /// Where to restore to [default: the source's drill_dir, $TMPDIR, /var/tmp]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    // A job, and the terminal UI, pass on whatever keys they were started with.
    let key = if context.identities.is_empty() || context.is_indirect {
        KeyUse::IfNeeded
    } else if context.has_identity_flag {
        KeyUse::ToBeProved
    } else {
        KeyUse::Offered
    };
    let mut config = context.config()?;
    if key == KeyUse::ToBeProved {
        config.identities = context.identities.clone();
    }
    let request =
        drill::Request { source: &args.source, query: &args.query.query()?, scratch: args.scratch.as_deref(), key };
    let report = drill::drill(&context.workspace_of(config)?, &request, context.progress)?;
    Ok(Outcome::new(&report, describe(&report)).warnings(&report.warnings).whole(report.passed).error(report.failure))
}

fn describe(report: &DrillReport) -> Text {
    let verdict = match (&report.failure, report.passed) {
        (Some(_), _) => Tone::Bad.on("FAILED"),
        (None, true) => Tone::Good.on("PASSED"),
        (None, false) => Tone::Warning.on("INCOMPLETE"),
    };
    let mut text = Text::default();
    text.spans([verdict, format!("  drill of {}", report.source).into()]);
    text.blank();
    let took =
        format!("{} to restore, {} in all", words::seconds(report.restore_seconds), words::seconds(report.seconds));
    let mut facts: Vec<(&str, Span)> = vec![
        ("Reaches", or_dash(plan::moment(report.reaches)).into()),
        ("Media", or_dash(Some(words::few(&report.media))).into()),
        ("Took", took.into()),
    ];
    facts.extend(report.checks.iter().map(|check| ("Checked", check.as_str().into())));
    facts.extend(report.not_checked.iter().map(|check| ("Not checked", check.as_str().into())));
    facts.extend(report.incidents.iter().map(|incident| ("Met", incident.as_str().into())));
    text.facts(facts);
    text.findings(Tone::Bad, "Not restored as they were", &report.left_out);
    text
}
