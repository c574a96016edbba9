//! `lastset archive-wal` and `lastset release`: the commands for a PostgreSQL server's WAL.

use std::path::PathBuf;

use super::{Context, Outcome};
use crate::error::Result;
use crate::ops::wal;
use crate::text::Text;

/// Take one WAL file from PostgreSQL's archive_command
#[derive(clap::Args)]
#[command(after_help = "\
An identical repeat is accepted. A different file of the same name, or one from another cluster, is refused.

As archive_command:
  lastset archive-wal shop %p --config /etc/lastset/lastset.toml")]
pub struct ArchiveArgs {
    source: String,
    path: PathBuf,
}

/// Let go of a source's server: drop the slot that keeps its WAL
#[derive(clap::Args)]
#[command(after_help = "\
Do this before you stop backing a source up, or its server's disk will fill.

Example:
  lastset release shop")]
pub struct ReleaseArgs {
    source: String,
}

pub fn archive(args: &ArchiveArgs, context: &Context) -> Result<Outcome> {
    // There is no text, since whatever this command prints goes to the server's log.
    Ok(Outcome::new(&wal::archive(&context.workspace()?, &args.source, &args.path)?, Text::default()))
}

pub fn release(args: &ReleaseArgs, context: &Context) -> Result<Outcome> {
    let report = wal::release(&context.workspace()?, &args.source, context.progress)?;
    let line = match &report.released {
        Some(what) => format!("Dropped {what}. The backups stay; to go on with {}, take a full.", report.source),
        None => format!("{} holds nothing on a server.", report.source),
    };
    Ok(Outcome::new(&report, Text::of(line)))
}
