//! `lastset init`: writes a config or adds to one, and says what to do next.

use std::path::{Path, PathBuf};

use crate::cli::{Context, Outcome};
use crate::config::{self, Config};
use crate::error::Result;
use crate::model::words;
use crate::ops::init::{self, Request};
use crate::sys::durable;
use crate::text::{Text, Tone, or_dash};

/// Write a config, or add to one, and create the folders it names
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lastset init --sqlite app.db --disk /mnt/backups
  lastset init --name mail --sqlite priv.db pub.db   two databases that share one log stream
  lastset init --name shop --postgres postgres://backup@localhost/postgres
  lastset init --files /home /etc
  lastset init --s3 s3://backups/lastset
  lastset init --tape /dev/nst0 --changer /dev/sg1   a tape library
  lastset init                                       create the folders of a config you wrote")]
pub struct Args {
    /// SQLite databases that make up one source
    #[arg(long, value_name = "FILE", num_args = 1.., group = "source")]
    sqlite: Vec<PathBuf>,

    /// A PostgreSQL server, as a URL or as keywords; its set-up is checked
    #[arg(long, value_name = "URL", group = "source")]
    postgres: Option<String>,

    /// Folders or files that make up one source
    #[arg(long, value_name = "PATH", num_args = 1.., group = "source")]
    files: Vec<PathBuf>,
    /// The source's name [default: that of the first database or folder]
    #[arg(long, requires = "source")]
    name: Option<String>,

    /// A folder for .bkf media [default for a first pool: media, beside the config]
    #[arg(long, value_name = "DIR")]
    disk: Option<PathBuf>,

    /// A tape drive's non-rewinding node
    #[arg(long, value_name = "DRIVE")]
    tape: Option<PathBuf>,

    /// The changer of that drive's library
    #[arg(long, value_name = "DEVICE", requires = "tape")]
    changer: Option<PathBuf>,
    /// A bucket, like s3://BUCKET/FOLDER
    #[arg(long, value_name = "URL")]
    s3: Option<String>,
    /// The address of an S3 server other than Amazon's
    #[arg(long, value_name = "URL", requires = "s3")]
    endpoint: Option<String>,
}

pub fn run(args: &Args, context: &Context) -> Result<Outcome> {
    let here = PathBuf::from(config::FILE_NAME);
    // A new source or pool goes in the config in this folder, unless a config is named. A bare `init` uses whichever
    // config is in force.
    let is_adding = !args.sqlite.is_empty()
        || !args.files.is_empty()
        || args.postgres.is_some()
        || args.disk.is_some()
        || args.tape.is_some()
        || args.s3.is_some();
    let path = match Config::locate(context.config.as_deref()) {
        Ok(path) if context.config.is_some() || !is_adding => path,
        _ => here.clone(),
    };
    let report = init::init(&Request {
        config: &path,
        name: args.name.as_deref(),
        sqlite: &args.sqlite,
        files: &args.files,
        postgres: args.postgres.as_deref(),
        disk: args.disk.as_deref(),
        tape: args.tape.as_deref(),
        changer: args.changer.as_deref(),
        bucket: args.s3.as_deref(),
        endpoint: args.endpoint.as_deref(),
    })?;

    let mut text =
        Text::of(Tone::Good.on(format!("{} {}", if report.config_written { "Wrote" } else { "Kept" }, report.config)));
    let names = |names: &[String]| or_dash(Some(names.join(", "))).into();
    let mut facts = vec![
        ("Sources", names(&report.sources)),
        ("Pools", names(&report.pools)),
        ("State", report.state.as_str().into()),
    ];
    facts.extend(report.folders_created.iter().map(|folder| ("Created", folder.as_str().into())));
    text.facts(facts);
    text.blank();
    let flag = if path.ends_with(&here) && durable::parent(&path) == Path::new(".") {
        String::new()
    } else {
        format!(" --config {}", words::shell(&path))
    };
    let pool = match &report.pools[..] {
        [_, .., last] => format!(" --pool {last}"),
        _ => String::new(),
    };
    text.line(match report.source.as_ref().or(report.sources.first()) {
        Some(name) => format!("Next: lastset backup {name}{pool}{flag}"),
        None => {
            format!("Next: lastset init --sqlite FILE{flag}, or to find existing backups: lastset media scan{flag}")
        }
    });
    Ok(Outcome::new(&report, text).warnings(&report.warnings))
}
