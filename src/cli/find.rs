//! `lastset find`: searches the file indexes of tree backups.

use super::{Context, Outcome};
use crate::engine::files::FileKind;
use crate::error::Result;
use crate::model::words;
use crate::ops::find::{self, Version};
use crate::text::{Span, Text, Tone, or_dash};

/// List the versions of files in backed-up trees, with their media
#[derive(clap::Args)]
#[command(after_help = "\
A pattern with a slash is matched against the path, and any other against the name. Without a wildcard, it may be
any part of that.

Examples:
  lastset find budget
  lastset find \"*.pdf\" --source home
  lastset find \"/home/ann/**/*.odt\"")]
pub struct Args {
    pattern: String,
    /// Only this source
    #[arg(long, short)]
    source: Option<String>,
    /// Match upper and lower case alike
    #[arg(long, short)]
    ignore_case: bool,
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let workspace = context.workspace_to_read()?;
    let report = find::find(&workspace, &args.pattern, args.ignore_case, args.source.as_deref(), context.progress)?;
    let mut text = Text::default();
    for versions in report.versions.chunk_by(|a, b| (&a.source, &a.path) == (&b.source, &b.path)) {
        text.blank();
        text.spans([Tone::Strong.on(&versions[0].path), Tone::Faint.on(format!("  in {}", versions[0].source))]);
        text.table(2, &["GEN>", "BACKED UP", "MODIFIED", "SIZE>", "MEDIA"], versions.iter().map(row));
    }
    text.blank();
    text.line(match report.versions.iter().rfind(|version| version.kind != FileKind::Deleted) {
        Some(Version { source, path, generation, .. }) => {
            format!(
                "To get one back: lastset restore {source} --path {} --to gen:{generation} --into DIR",
                words::shell(path)
            )
        }
        None => format!("No backup has a file like `{}`.", args.pattern),
    });
    Ok(Outcome::new(&report.versions, text).warnings(&report.warnings))
}

fn row(version: &Version) -> Vec<Span> {
    let label =
        |label: &String| if version.unusable.contains(label) { format!("{label} (unusable)") } else { label.clone() };
    let older = version.media.len().saturating_sub(3);
    let mut media: Vec<String> = version.media[older..].iter().map(label).collect();
    if older > 0 {
        media.push(format!("{older} older"));
    }
    vec![
        version.generation.to_string().into(),
        words::time(version.time).into(),
        or_dash(version.modified.map(words::time)).into(),
        match version.kind {
            FileKind::File => words::size(version.size).into(),
            FileKind::Deleted => Tone::Warning.on(version.kind),
            kind => Tone::Faint.on(kind),
        },
        media.join(", ").into(),
    ]
}
