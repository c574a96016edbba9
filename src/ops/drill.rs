//! `lastset drill`: a real restore into a scratch folder, judged by the engine and by the operator's own check.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Workspace;
use super::plan::{Moment, Query};
use super::restore::{self, Mode, Options, RestoreReport};
use crate::config::Source;
use crate::durable;
use crate::engine::{Form, postgres};
use crate::error::{Error, IoContext, Kind, Result};
use crate::hook::Hook;
use crate::lock::Resource;
use crate::model::{Drill, EngineKind, EventKind, Monitor, Target, now, words};

const PREFIX: &str = "lastset-drill-";

#[derive(Default, Serialize)]
pub struct DrillReport {
    pub source: String,
    pub passed: bool,
    pub reaches: Moment,
    pub media: Vec<String>,
    /// What the copy has passed.
    pub checks: Vec<String>,
    pub restore_seconds: f64,
    pub seconds: f64,
    pub incidents: Vec<String>,
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub failure: Option<Error>,
}

pub fn drill(
    workspace: &Workspace,
    name: &str,
    query: &Query,
    folder: Option<&Path>,
    monitor: &dyn Monitor,
) -> Result<DrillReport> {
    let (source, config) = (&workspace.source(name)?, &workspace.config);
    let _lock = Resource::new(config, "drill", name).lock("a drill", monitor)?;
    // It names the scratch folder, so that the next drill can clear up after one that is killed.
    let journal = config.state.join("drills").join(name);
    clear(&journal)?;
    let usual = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
    let parent = durable::resolve(folder.or(source.drill_dir.as_deref()).unwrap_or(&usual));
    let scratch = parent.join(format!("{PREFIX}{:.12}", uuid::Uuid::new_v4().simple().to_string()));
    durable::create_folder(durable::parent(&journal))?;
    durable::write(&journal, scratch.as_os_str().as_bytes())?;

    let (time, started, mut report) =
        (now(), Instant::now(), DrillReport { source: name.to_owned(), ..DrillReport::default() });
    let outcome = rehearse(workspace, source, query, &scratch, &mut report, monitor);
    report.seconds = started.elapsed().as_secs_f64();
    report
        .warnings
        .extend(clear(&journal).err().map(|error| format!("the scratch folder stays until the next drill: {error}")));
    report.failure = match outcome {
        // These say nothing about the backups.
        Err(error) if matches!(error.kind, Kind::Usage | Kind::Cancelled | Kind::NeedsKey) => return Err(error),
        outcome => outcome.err(),
    };
    report.passed = report.failure.is_none();
    let problem = report.failure.as_ref().map(Error::to_string);
    let (kind, message) = match &problem {
        None => (EventKind::DrillPassed, format!("drill passed in {}", words::seconds(report.seconds))),
        Some(problem) => (EventKind::DrillFailed, format!("drill failed: {problem}")),
    };
    workspace.event(kind, Some(name), None, message);
    workspace.catalog.put_drill(name, &Drill { time, seconds: report.seconds, passed: report.passed, problem })?;
    Ok(report)
}

fn rehearse(
    workspace: &Workspace,
    source: &Source,
    query: &Query,
    scratch: &Path,
    report: &mut DrillReport,
    monitor: &dyn Monitor,
) -> Result<()> {
    std::fs::create_dir(scratch)
        .or_cannot("create the folder", scratch)
        .map_err(|error| error.kind(Kind::Usage).hint("Name another place with --scratch DIR or drill_dir."))?;
    // A server runs as its own user, who has to get through to a data directory that is private anyway.
    let mode = if source.kind() == EngineKind::Postgres { 0o711 } else { 0o700 };
    std::fs::set_permissions(scratch, std::fs::Permissions::from_mode(mode))
        .or_cannot("set the permissions of", scratch)?;
    let (copy, started) = (scratch.join("data"), Instant::now());
    let mut query = query.clone();
    // The media alone cannot have what has been rolled since.
    if query.no_live_logs && query.target == Target::Latest && query.timeline.is_none() {
        query.target = workspace
            .catalog
            .last_backup(&source.name, None, None)?
            .map_or(Target::Latest, |last| Target::Set(last.set));
    }
    let options = Options { query, into: Some(copy.clone()), is_drill: true, ..Options::default() };
    let RestoreReport { plan, restored, files, replay, incidents, refusal, .. } =
        restore::restore(workspace, &source.name, &options, Mode::Planned, Some(&scratch.join("staging")), monitor)?;
    (report.reaches, report.media, report.incidents, report.warnings) =
        (plan.reaches, plan.media, incidents, plan.warnings);
    report.restore_seconds = started.elapsed().as_secs_f64();
    refusal
        .map_or(Ok(()), |error| Err(error.hint(format!("`lastset plan {}` shows what is missing.", source.name))))?;

    let generation = plan.reaches.generation.unwrap_or(0).to_string();
    let mut facts =
        vec![("SOURCE", source.name.clone()), ("DIR", copy.to_string_lossy().into_owned()), ("GENERATION", generation)];
    if let Form::Databases(recoverer) = workspace.engine(source).form() {
        for (base, own) in restored.iter().filter_map(|own| Some((own.base.as_ref()?, own))) {
            let trial =
                recoverer.try_out(base, Path::new(&own.path), &own.recovery.clone().unwrap_or_default(), monitor);
            let trial = trial.map_err(|error| match error.code {
                Some(_) => error.hint("The backup is as the source was, so check the source itself, and drill an earlier point with --to."),
                None => error,
            })?;
            report.checks.extend(trial.checks);
            facts.extend(trial.facts);
        }
    }
    if let Some(files) = files {
        report.checks.push(format!(
            "{}, each file against its digest",
            words::count(files.restored as usize, "entry", "entries")
        ));
        report
            .warnings
            .extend(files.skipped.files.iter().take(5).map(|file| format!("{}: {}", file.path, file.reason)));
    }
    report.warnings.extend(
        replay
            .filter(|replay| replay.owed)
            .map(|_| "the logs were checked and not replayed: there is no recover_command".to_owned()),
    );
    if let Some(command) = &source.check_command {
        monitor.task("Running check_command", None);
        Hook { name: "check_command", command, folder: workspace.config.folder(), facts: &facts, limit: Duration::MAX }
            .succeed(monitor)?;
        report.checks.push("check_command".to_owned());
    }
    Ok(())
}

fn clear(journal: &Path) -> Result<()> {
    let named = std::fs::read(journal).ok().map(|bytes| PathBuf::from(std::ffi::OsStr::from_bytes(&bytes)));
    if let Some(scratch) =
        named.filter(|path| path.file_name().is_some_and(|name| name.as_bytes().starts_with(PREFIX.as_bytes())))
    {
        postgres::stop(&scratch.join("data"));
        durable::remove(&scratch).or_else(|_| {
            open_up(&scratch);
            durable::remove(&scratch)
        })?;
    }
    durable::remove(journal)
}

/// A restored folder may have a mode that keeps even its owner from emptying it.
fn open_up(folder: &Path) {
    if folder.symlink_metadata().is_ok_and(|node| node.is_dir()) {
        let _ = std::fs::set_permissions(folder, std::fs::Permissions::from_mode(0o700));
        durable::list(folder).unwrap_or_default().iter().for_each(|entry| open_up(entry));
    }
}
