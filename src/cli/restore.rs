use std::path::{Path, PathBuf};

use super::plan::{self, QueryArgs};
use super::{Context, Exit, Outcome};
use crate::text::{Text, Tone};

use crate::engine::files::Installed;
use crate::engine::{RecoveryEnd, Relocation, Replay, StartedServer};
use crate::error::{Error, Result};
use crate::model::{SetId, words};
use crate::ops::Workspace;
use crate::ops::restore::{self, Displaced, Mode, Options, RestoreReport, Restored};
use crate::sys::durable;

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
        let ending = match (pause, standby) {
            (true, _) => RecoveryEnd::Pause,
            (_, true) => RecoveryEnd::Standby,
            _ => RecoveryEnd::Promote,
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

/// As with pg_basebackup, `\=` is an equals sign within a path.
fn relocation(text: &str) -> Result<Relocation> {
    let is_separator = |(at, _): &(usize, &str)| !text[..*at].ends_with('\\');
    let path = |part: &str| PathBuf::from(part.replace("\\=", "="));
    let sides = text.match_indices('=').find(is_separator).map(|(at, _)| (path(&text[..at]), path(&text[at + 1..])));
    match sides {
        Some((old, new)) if old.is_absolute() && new != Path::new("") => {
            Ok(Relocation { old, new: durable::resolve(&new) })
        }
        _ => Err(Error::usage(format!("--tablespace-map `{text}` is not OLD=NEW"))
            .hint("Write it like /mnt/old=/mnt/new. OLD is the whole path that the tablespace had.")),
    }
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
    let line = match report.abandoned {
        true => format!("Gave up the restore of {source}. Backups can go on."),
        false => format!("No restore of {source} in place is unfinished."),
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
    let workspace = match context.config.is_none() && env.config.exists() {
        true => Workspace::open_to_read(context.config_at(&env.config)?, context.progress)?,
        false => context.workspace_to_read()?,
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
    let exit = if report.is_in_part() { Exit::InPart } else { Exit::Done };
    Ok(Outcome::new(&report, text).warnings(&report.plan.warnings).exit(exit).error(report.refusal))
}

fn describe(report: &RestoreReport, mode: Mode) -> Text {
    let (plan, source) = (&report.plan, &report.plan.source);
    let target = plan::asked(plan.to);
    let (title, rest, verb) = match mode {
        _ if report.refusal.is_some() && report.restored.is_empty() => {
            (Tone::Bad.on("NOT RESTORED"), format!("{source} cannot be brought to {target}"), "It would take")
        }
        Mode::Set { set, last: false } => (
            Tone::Good.on("STAGED"),
            format!("set {set} of {source}; recovery waits for the last backup set"),
            "So far from",
        ),
        _ if report.data_loss => {
            (Tone::Warning.on("RESTORED WITH DATA LOSS"), format!("{source} stops short of {target}"), "Read")
        }
        _ if report.replay.as_ref().is_some_and(|replay| replay.owed) => {
            (Tone::Warning.on("REPLAY OWED"), format!("{source} is laid out for {target}"), "Read")
        }
        _ if report.is_in_part() => (Tone::Warning.on("RESTORED IN PART"), format!("{source} to {target}"), "Read"),
        _ => (Tone::Good.on("RESTORED"), format!("{source} to {target}"), "Read"),
    };
    let mut text = Text::default();
    text.spans([title, format!("  {rest}").into()]);
    if !report.kept_flags.is_empty() {
        text.line(Tone::Faint.on(format!("Still in force from earlier: {}", report.kept_flags.join(" "))));
    }
    plan::describe(&mut text, plan, verb);
    if !report.incidents.is_empty() {
        text.blank();
        text.line(Tone::Strong.on("Met on the way"));
        report.incidents.iter().for_each(|incident| text.line(format!("  - {incident}")));
    }
    if !report.restored.is_empty() {
        text.blank();
        text.line(Tone::Strong.on("Restored and verified"));
        match &report.files {
            Some(files) => describe_tree(&mut text, &report.restored, files),
            None => text.table(2, &[], report.restored.iter().flat_map(restored_rows)),
        }
    }
    report.replay.iter().for_each(|replay| describe_replay(&mut text, replay));
    if let Some(folder) = &report.staging {
        text.blank();
        text.line(format!("What has been read so far is kept in {folder}"));
    }
    text.advice(&plan.advice);
    text
}

fn describe_tree(text: &mut Text, tops: &[Restored], files: &Installed) {
    for Restored { path, displaced, .. } in tops {
        text.line(format!("  {path}"));
        displaced.iter().for_each(|aside| {
            text.line(format!("    what differed there, or was not in the backup, is now in {}", aside.path))
        });
    }
    text.line(format!("  {} in all", words::count(files.restored as usize, "file or folder", "files and folders")));
    if files.displaced_in_place > 0 {
        text.line(format!(
            "  On other file systems, {} stayed in their folders as *.displaced-*",
            files.displaced_in_place
        ));
    }
    text.findings(Tone::Bad, "Not as they were", &files.skipped);
    text.findings(Tone::Warning, "Restored without all metadata, which may take root", &files.lost_metadata);
}

fn describe_replay(text: &mut Text, replay: &Replay) {
    text.blank();
    text.line(Tone::Strong.on(match &replay.command {
        Some(_) if replay.owed => "Replay is owed",
        Some(_) => "recover_command has replayed the logs",
        None => "There is nothing to replay",
    }));
    let logs = match &replay.logs[..] {
        [first, .., last] => Some(format!("{first} to {last}")),
        logs => logs.first().cloned(),
    };
    let logs = logs.map(|logs| ("Logs", format!("{logs} in {}", replay.log_dir).into()));
    let expected = replay.original_paths.iter().map(|path| ("They expect", path.as_str().into()));
    let command = replay.command.iter().filter(|_| replay.owed).map(|command| ("Run", Tone::Strong.on(command)));
    text.facts(logs.into_iter().chain(expected).chain(command));
    replay.notes.iter().for_each(|note| text.line(format!("  - {note}")));
}

fn restored_rows(restored: &Restored) -> Vec<Vec<crate::text::Span>> {
    let mut rows = vec![vec![restored.database.as_str().into(), restored.path.as_str().into()]];
    if let Some(expected_recovery) = &restored.recovery {
        let commit = expected_recovery
            .last_commit
            .map(|time| format!("; its last commit is of {}", words::time_with_zone(time)))
            .unwrap_or_default();
        let position = expected_recovery.position.unwrap_or_default();
        let state = match (&restored.mounted, expected_recovery.ending) {
            (Some(StartedServer { timeline, replayed_to, .. }), RecoveryEnd::Promote) => {
                format!("is running on timeline {timeline}, having replayed to {replayed_to}{commit}")
            }
            (Some(_), RecoveryEnd::Pause) => format!("is paused, read-only, after the record at {position}{commit}"),
            (Some(_), RecoveryEnd::Standby) => "is running as a standby, and streams from the source".to_owned(),
            (None, RecoveryEnd::Promote) => {
                format!("will replay through the record at {position} when it starts{commit}")
            }
            (None, RecoveryEnd::Pause) => {
                format!("will replay through the record at {position} when it starts, and pause{commit}")
            }
            (None, RecoveryEnd::Standby) => "will stream from the source as a standby when it starts".to_owned(),
        };
        let lines = [state]
            .into_iter()
            .chain(expected_recovery.connect.iter().map(|how| format!("connect with {how}")))
            .chain(expected_recovery.notes.iter().cloned());
        rows.extend(lines.map(|line| vec!["".into(), line.into()]));
    }
    if let Some(Displaced { path, differs }) = &restored.displaced {
        rows.push(vec!["".into(), format!("what was there is now {path}").into()]);
        rows.push(vec![
            "".into(),
            match differs {
                Some(false) => "it is the same as the last generation, so it holds nothing newer".into(),
                Some(true) => {
                    Tone::Warning.on("it differs from the last generation: it may hold commits that are in no log")
                }
                None => Tone::Warning
                    .on("it could not be compared with the last generation: it may hold commits that are in no log"),
            },
        ]);
    }
    rows
}
