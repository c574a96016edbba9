//! `lastset restore` and `lastset recover`.

mod report;

use std::path::{Path, PathBuf};

use super::plan::QueryArgs;
use super::{Context, Outcome};
use crate::engine::{RecoveryEnd, Relocation};
use crate::error::{Error, Result};
use crate::model::SetId;
use crate::ops::Workspace;
use crate::ops::restore::{self, Mode, Options};
use crate::sys::durable;
use crate::text::{Text, Tone};
use report::describe;

/// Restore a source, finding a way round dead media
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lastset restore mail --into /tmp/mail-copy               a second copy, beside the running one
  lastset restore mail --overwrite                         in place, rolled forward through the live logs
  lastset restore mail --to \"today 09:30\" --into /tmp/t    to a point in time
  lastset restore mail --database priv --overwrite         one database, while its neighbours run
  lastset restore mail --table messages --into /tmp/t      one table, as it was
  lastset restore home --path /home/ann/notes.txt          one file that was deleted

By hand, one set at a time:
  lastset restore mail --set 1 --into /tmp/mail-copy
  lastset restore mail --set 3 --last-backup-set")]
pub struct RestoreArgs {
    source: String,

    #[command(flatten)]
    options: OptionArgs,

    /// Stage this one set, by hand
    #[arg(long, value_name = "N")]
    set: Option<SetId>,

    /// With --set: no more sets follow, so recover now
    #[arg(long, requires = "set")]
    last_backup_set: bool,

    /// Where bases and logs wait [default: staging/SOURCE in the state folder]
    #[arg(long, value_name = "DIR")]
    staging: Option<PathBuf>,

    /// Give up an unfinished restore in place, so that backups can go on; the source stays as it is
    #[arg(long, conflicts_with_all = ["set", "staging", "into", "overwrite", "to"])]
    abandon: bool,
}

/// Finish a staged restore from its restore.env
#[derive(clap::Args)]
#[command(after_help = "\
Options given when the restore began still hold.

Examples:
  lastset recover state/staging/mail
  lastset recover state/staging/mail --accept-data-loss")]
pub struct RecoverArgs {
    /// The staging folder, or the folder given to --into
    dir: PathBuf,

    #[command(flatten)]
    options: OptionArgs,
}

#[derive(clap::Args)]
struct OptionArgs {
    #[command(flatten)]
    query: QueryArgs,

    /// Restore into this folder, and leave the running source alone
    #[arg(long, value_name = "DIR")]
    into: Option<PathBuf>,

    /// Replace what is at the destination; it is kept aside
    #[arg(long)]
    overwrite: bool,

    /// Go ahead even if only an earlier point than the target can be reached
    #[arg(long)]
    accept_data_loss: bool,

    /// PostgreSQL: start the restored cluster, wait for its recovery, and report what it reached
    #[arg(long)]
    mount: bool,

    /// PostgreSQL: stop at the target, read-only, for a look before promoting
    #[arg(long)]
    pause: bool,

    /// PostgreSQL: build a replica that streams from the source
    #[arg(long, conflicts_with_all = ["pause", "to", "timeline", "accept_data_loss"])]
    standby: bool,

    /// PostgreSQL: restore the tablespace that was at OLD to NEW (repeatable)
    #[arg(long, value_name = "OLD=NEW")]
    tablespace_map: Vec<String>,

    /// SQLite, with --into: only this table and its indexes (repeatable)
    #[arg(long = "table", value_name = "NAME")]
    tables: Vec<String>,
}

impl OptionArgs {
    fn options(&self) -> Result<Options> {
        let Self { query, into, overwrite, accept_data_loss, mount, pause, standby, tablespace_map, tables } = self;
        let ending = if *pause {
            RecoveryEnd::Pause
        } else if *standby {
            RecoveryEnd::Standby
        } else {
            RecoveryEnd::Promote
        };
        Ok(Options {
            query: query.query()?,
            names_target: query.names_target(),
            into: into.clone(),
            overwrite: *overwrite,
            accept_data_loss: *accept_data_loss,
            mount: *mount,
            ending,
            tables: tables.clone(),
            tablespace_map: tablespace_map.iter().map(|text| relocation(text)).collect::<Result<_>>()?,
            is_drill: false,
        })
    }
}

/// Parses `OLD=NEW`. As with pg_basebackup, `\=` is an equals sign within a path.
fn relocation(text: &str) -> Result<Relocation> {
    let path = |part: &str| PathBuf::from(part.replace("\\=", "="));
    let separator = text.match_indices('=').map(|(at, _)| at).find(|at| !text[..*at].ends_with('\\'));
    if let Some(at) = separator {
        let old = path(&text[..at]);
        let new = path(&text[at + 1..]);
        if old.is_absolute() && new != Path::new("") {
            return Ok(Relocation { old, new: durable::resolve(&new) });
        }
    }
    Err(Error::usage(format!("--tablespace-map `{text}` is not OLD=NEW"))
        .hint("Write it like /mnt/old=/mnt/new. OLD is the whole path that the tablespace had."))
}

pub fn restore(args: &RestoreArgs, context: &Context) -> Result<Outcome> {
    if args.abandon {
        return abandon(&args.source, context);
    }
    let mode = args.set.map_or(Mode::Planned, |set| Mode::Set { set, last: args.last_backup_set });
    let options = args.options.options()?;
    run(&context.workspace_to_read()?, &args.source, &options, mode, args.staging.as_deref(), context)
}

fn abandon(source: &str, context: &Context) -> Result<Outcome> {
    let report = restore::abandon(&context.workspace()?, source, context.progress)?;
    let line = if report.abandoned {
        format!("Gave up the restore of {source}. Backups can go on.")
    } else {
        format!("No restore of {source} in place is unfinished.")
    };
    let mut warnings = Vec::new();
    if report.was_changed {
        warnings.push("the source may be half restored; what was displaced is beside it as *.displaced-*".to_owned());
    }
    Ok(Outcome::new(&report, Text::of(line)).warnings(&warnings))
}

pub fn recover(args: &RecoverArgs, context: &Context) -> Result<Outcome> {
    let options = args.options.options()?;
    let by_destination = || restore::find_staging_for(&context.workspace_to_read().ok()?, &args.dir);
    let (folder, env) = restore::find_staging(&args.dir)?.or_else(by_destination).ok_or_else(|| {
        Error::failed(format!("there is no restore.env in {}", args.dir.display()))
            .hint("Name the staging folder of an unfinished restore: by default staging/SOURCE in the state folder.")
    })?;
    let workspace = if context.config.is_none() && env.config.exists() {
        Workspace::open_to_read(context.config_at(&env.config)?, context.progress)?
    } else {
        context.workspace_to_read()?
    };
    run(&workspace, &env.source, &options, Mode::Recover, Some(&folder), context)
}

fn run(
    workspace: &Workspace,
    source: &str,
    options: &Options,
    mode: Mode,
    staging: Option<&Path>,
    context: &Context,
) -> Result<Outcome> {
    let mut report = restore::restore(workspace, source, options, mode, staging, context.progress)?;
    let mut text = describe(&report, mode);
    if !report.restored.is_empty() {
        match restore::keep_report(workspace, source, &text.render(false)) {
            Ok(path) => {
                text.blank();
                text.line(Tone::Faint.on(format!("This report is kept in {}", path.display())));
                report.report = Some(path.to_string_lossy().into_owned());
            }
            Err(error) => report.plan.warnings.push(format!("the report could not be kept: {error}")),
        }
    }
    let is_whole = !report.is_in_part();
    Ok(Outcome::new(&report, text).warnings(&report.plan.warnings).whole(is_whole).error(report.refusal))
}
