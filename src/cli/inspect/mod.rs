//! `lastset inspect`: shows and checks one file or folder, with no config.

pub mod ese;

use std::path::PathBuf;

use super::{Context, Outcome};
use crate::error::Result;
use crate::model::words;
use crate::ops::inspect::{self, DatabaseReport, FolderReport, Inspection, LogReport};
use crate::ops::restore::Env;
use crate::text::{Span, Text, Tone, or_dash};

/// Show and check an SQLite or ESE database, a log, a checkpoint, a folder of logs or a restore.env
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lastset inspect app.db
  lastset inspect /mnt/mdbdata/priv1.edb
  lastset inspect state/logs/mail/0000000005.log
  lastset inspect state/logs/mail
  lastset inspect state/staging/mail/restore.env")]
pub struct Args {
    path: PathBuf,
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let inspection = inspect::inspect(&args.path, context.progress)?;
    let mut text = Text::of(Tone::Strong.on(args.path.display()));
    match &inspection {
        Inspection::Database(report) => database(&mut text, report),
        Inspection::Log(report) => log(&mut text, report),
        Inspection::LogFolder(report) => folder(&mut text, report),
        Inspection::EseDatabase(report) => ese::database(&mut text, report),
        Inspection::EseLog(log) => ese::log(&mut text, log),
        Inspection::Checkpoint(checkpoint) => ese::checkpoint(&mut text, checkpoint),
        Inspection::EseFolder(report) => ese::folder(&mut text, report),
        Inspection::RestoreEnv(env) => restore_env(&mut text, env),
    }
    Ok(Outcome::new(&inspection, text).error(inspection.verdict()))
}

fn verdict(problem: Option<&String>) -> Span {
    if problem.is_some() { Tone::Bad.on("FAILED") } else { Tone::Good.on("passed") }
}

fn database(text: &mut Text, report: &DatabaseReport) {
    text.facts([
        ("Kind", "SQLite database".into()),
        ("State", report.state.into()),
        ("Journal", if report.wal_mode { "WAL" } else { "rollback" }.into()),
        ("Page size", report.page_size.to_string().into()),
        ("Pages", format!("{} seen, {} uninitialized", report.pages.seen, report.pages.uninitialized).into()),
        ("quick_check", verdict(report.problem.as_ref())),
    ]);
}

fn log(text: &mut Text, report: &LogReport) {
    let footer = &report.footer;
    let parent = footer.parent.map(|parent| format!("generation {}, digest {:.16}", parent.number, parent.digest));
    text.facts([
        ("Kind", format!("log of source {}", footer.source).into()),
        ("Generation", footer.number.to_string().into()),
        ("Signature", footer.signature.as_str().into()),
        ("Closed", words::time_with_zone(footer.closed).into()),
        ("Parent", or_dash(parent).into()),
        ("Size", words::size(report.size).into()),
        ("Digest", report.digest.to_string().into()),
        ("Check", verdict(report.problem.as_ref())),
    ]);
    text.blank();
    let rows = footer.databases.iter().map(|database| {
        let before = database.before;
        let after = database.after;
        let cells = [
            database.name.clone(),
            database.pages.to_string(),
            or_dash(after.map(|image| image.page_count)),
            or_dash(after.map(|image| image.page_size)),
            or_dash(before.map(|digest| format!("{digest:.16}"))),
            or_dash(after.map(|image| format!("{:.16}", image.digest))),
        ];
        cells.map(Span::from).to_vec()
    });
    text.table(2, &["DATABASE", "CHANGED>", "PAGES>", "PAGE SIZE>", "BEFORE", "AFTER"], rows);
}

fn folder(text: &mut Text, report: &FolderReport) {
    if report.chains.is_empty() {
        text.line("  No sound logs.");
    }
    for chain in &report.chains {
        let gaps = if chain.gaps.is_empty() { "none".into() } else { Tone::Bad.on(words::generations(&chain.gaps)) };
        text.blank();
        text.facts([
            ("Signature", format!("{} (source {})", chain.signature, chain.source).into()),
            ("Logs", format!("{}, {}", words::generations(&chain.generations), words::size(chain.bytes)).into()),
            ("Gaps", gaps),
        ]);
    }
    for problem in &report.problems {
        text.line(Tone::Bad.on(format!("  {problem}")));
    }
}

fn restore_env(text: &mut Text, env: &Env) {
    let stage = match (env.is_swapping, &env.by_hand) {
        (true, _) => "recovered; being put in place",
        (false, Some(_)) => "set by set; waiting for the last backup set",
        (false, None) => "planned; not finished",
    };
    text.facts([
        ("Kind", format!("restore of source {}", env.source).into()),
        ("Started", words::time(env.started).into()),
        ("Target", env.options.query.target.to_string().into()),
        (
            "Destination",
            env.options.into.as_ref().map_or("in place".to_owned(), |path| path.display().to_string()).into(),
        ),
        ("Stage", stage.into()),
    ]);
    text.blank();
    let row =
        |set: String, media: &[String], contents: String| vec![set.into(), media.join(", ").into(), contents.into()];
    let mut rows = Vec::new();
    for base in &env.bases {
        let contents = format!("base of {} at generation {}", base.database, base.generation);
        rows.push(row(base.set.to_string(), &base.media, contents));
    }
    for run in &env.logs {
        rows.push(row(run.set.to_string(), &run.media, words::generations(&[run.range])));
    }
    for span in &env.spans {
        rows.push(row(span.set.to_string(), &span.media, words::generations(&[span.points()])));
    }
    text.table(2, &["SET>", "FROM", "HAS ARRIVED"], rows);
}
