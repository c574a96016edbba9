//! `lastset media copy`, and the table of copied sets, which `heal` shows too.

use crate::cli::{Context, Outcome};
use crate::error::Result;
use crate::model::{Range, SetId, SetSummary, words};
use crate::ops::Workspace;
use crate::ops::media::copy;
use crate::text::{Span, Text};

/// Clone sets into a pool, checking them on the way
#[derive(clap::Args)]
#[command(after_help = "\
What the pool has already is skipped, so it can be run again and again. Encrypted sets stay so, and need no key.

Examples:
  lastset media copy --from disk --pool lto      disk to tape
  lastset media copy A00003L6 --pool lto         an old cartridge to another
  lastset media copy --set 12 --pool cloud")]
pub struct Args {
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

pub fn run(args: &Args, workspace: &Workspace, context: &Context) -> Result<Outcome> {
    let request = copy::Request {
        labels: &args.labels,
        sets: &args.sets,
        from: args.from.as_deref(),
        source: args.source.as_deref(),
        pool: args.pool.as_deref(),
    };
    let report = copy::copy(workspace, &request, context.progress)?;
    let mut text = Text::default();
    written_table(&mut text, &report.written);
    text.line(format!(
        "Copied {}; {} there already.",
        words::count(report.written.len(), "set", "sets"),
        words::count(report.skipped.len(), "was", "were")
    ));
    Ok(Outcome::new(&report, text)
        .warnings(&[&report.warnings[..], &report.problems].concat())
        .whole(report.problems.is_empty()))
}

/// Describes the bases and logs that a copy holds.
pub fn contents(databases: &[String], logs: &[Range]) -> Span {
    let mut parts = Vec::new();
    if !databases.is_empty() {
        parts.push(format!("base of {}", databases.join(", ")));
    }
    if !logs.is_empty() {
        parts.push(words::generations(logs));
    }
    parts.join("; ").into()
}

pub fn written_table(text: &mut Text, sets: &[SetSummary]) {
    let row = |set: &SetSummary| {
        let from = set.copy_of.map_or("live logs".to_owned(), |set| format!("set {set}"));
        let what = contents(&set.databases, set.generations.as_slice());
        let size = words::size(set.bytes_stored);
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
