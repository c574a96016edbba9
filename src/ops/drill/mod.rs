//! `lastset drill`: a real restore into a scratch folder, judged by the engine and by the operator's own check.

mod aim;

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::plan::{Moment, Query, StepReport};
use super::restore::{self, Mode, Options, RestoreReport, Restored};
use super::{Engine, Workspace};
use crate::config::{Pool, Source};
use crate::engine::files::Installed;
use crate::engine::{DatabaseEngine, postgres};
use crate::error::{Error, IoContext, Kind, Result};
use crate::hook::Hook;
use crate::lock::Resource;
use crate::model::{Drill, EventKind, FileFindings, Monitor, Target, Timestamp, now, words};
use crate::sys::durable;

const PREFIX: &str = "lastset-drill-";

pub struct Request<'a> {
    pub source: &'a str,
    pub query: &'a Query,
    pub scratch: Option<&'a Path>,
    pub key: KeyUse,
}

/// What the drill is to make of the secret keys that the workspace has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyUse {
    /// They are there in case they are needed.
    IfNeeded,
    /// The operator has given one, and is told if it was not needed.
    Offered,
    /// The operator wants to see that it opens the backups.
    ToBeProved,
}

#[derive(Default, Serialize)]
pub struct DrillReport {
    pub source: String,
    pub passed: bool,
    pub reaches: Moment,
    pub media: Vec<String>,
    /// What the copy has passed.
    pub checks: Vec<String>,
    /// What was not checked, or only in part.
    pub not_checked: Vec<String>,
    /// Files of a tree that could not be restored as they were.
    pub left_out: FileFindings,
    pub restore_seconds: f64,
    pub seconds: f64,
    pub incidents: Vec<String>,
    pub warnings: Vec<String>,
    #[serde(skip)]
    has_used_key: bool,
    #[serde(skip)]
    pub failure: Option<Error>,
}

pub fn drill(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<DrillReport> {
    let name = request.source;
    let source = &workspace.source(name)?;
    let config = &workspace.config;
    let _lock = Resource::new(config, "drill", name).lock("a drill", monitor)?;
    // It names the scratch folder, so that the next drill can clear up after one that is killed.
    let journal = config.state.join("drills").join(name);
    clear(&journal)?;
    let usual = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
    let parent = durable::resolve(request.scratch.or(source.drill_dir.as_deref()).unwrap_or(&usual));
    let scratch = parent.join(format!("{PREFIX}{:.12}", uuid::Uuid::new_v4().simple().to_string()));
    durable::create_folder(durable::parent(&journal))?;
    durable::write(&journal, scratch.as_os_str().as_bytes())?;

    let (time, started, mut report) =
        (now(), Instant::now(), DrillReport { source: name.to_owned(), ..DrillReport::default() });
    let outcome = rehearse(workspace, source, request, &scratch, &mut report, monitor);
    report.seconds = started.elapsed().as_secs_f64();
    report
        .warnings
        .extend(clear(&journal).err().map(|error| format!("the scratch folder stays until the next drill: {error}")));
    let has_usual_key = request.key == KeyUse::IfNeeded && !workspace.keys.is_empty();
    report.failure = match outcome {
        // A restore would have nothing but this key either.
        Err(error) if error.kind == Kind::NeedsKey && has_usual_key => Some(error),
        // These say nothing about the backups.
        Err(error) if matches!(error.kind, Kind::Usage | Kind::Cancelled | Kind::NeedsKey) => return Err(error),
        outcome => outcome.err(),
    };
    report.passed = report.failure.is_none() && report.left_out.count == 0;
    record(workspace, request, time, &report)?;
    // The backups are none the worse for it, so it is not on record.
    report.passed &= request.key != KeyUse::ToBeProved || report.has_used_key;
    Ok(report)
}

fn record(workspace: &Workspace, request: &Request, time: Timestamp, report: &DrillReport) -> Result<()> {
    let query = request.query;
    let whole = Query { pool: query.pool.clone(), no_live_logs: query.no_live_logs, ..Query::default() };
    // The proof of a key reads other sets than a plain drill does. The key itself may be anywhere next time.
    let key_flag = if request.key == KeyUse::ToBeProved { " --identity FILE" } else { "" };
    let drill = Drill {
        time,
        seconds: report.seconds,
        passed: report.passed,
        problem: report.failure.as_ref().map(Error::to_string),
        flags: query.flags() + key_flag,
        pool: query.pool.clone(),
        scope: whole.flags() + key_flag,
        files_left_out: report.left_out.count,
        not_checked: report.not_checked.clone(),
    };
    let (kind, message) = match (&drill.problem, drill.files_left_out) {
        (Some(problem), _) => (EventKind::DrillFailed, format!("drill failed: {problem}")),
        (None, 0) => (EventKind::DrillPassed, format!("drill passed in {}", words::seconds(report.seconds))),
        (None, count) => (EventKind::DrillIncomplete, format!("drill left out {}", entries(count))),
    };
    workspace.event(kind, Some(request.source), None, message);
    let mut replaced = workspace.catalog.drills(request.source)?;
    replaced.retain(|earlier| {
        earlier.passed || workspace.is_of_a_former_pool(earlier) || drill.passed && drill.flags == earlier.scope
    });
    workspace.catalog.put_drill(request.source, &drill, &replaced)
}

impl Workspace {
    /// Such a drill cannot be run again.
    pub(super) fn is_of_a_former_pool(&self, drill: &Drill) -> bool {
        drill.pool.as_ref().is_some_and(|pool| self.config.pool(pool).is_err())
    }
}

fn entries(count: u64) -> String {
    words::count(count as usize, "file or folder", "files or folders")
}

/// Has the engine try each restored database. Returns what `check_command` is told about them.
fn judge_databases(
    engine: &dyn DatabaseEngine,
    restored: &[Restored],
    report: &mut DrillReport,
    monitor: &dyn Monitor,
) -> Result<Vec<(&'static str, String)>> {
    let mut facts = Vec::new();
    for database in restored {
        let Some(base) = &database.base else { continue };
        let expected_recovery = database.recovery.clone().unwrap_or_default();
        let drill_checks = match engine.try_out(base, Path::new(&database.path), &expected_recovery, monitor) {
            Err(error) if error.code.is_some() => {
                return Err(error.hint(
                    "The backup is as the source was, so check the source itself, and drill an earlier point with --to.",
                ));
            }
            outcome => outcome?,
        };
        report.checks.extend(drill_checks.checks);
        report.not_checked.extend(drill_checks.not_checked);
        facts.extend(drill_checks.facts);
    }
    Ok(facts)
}

/// `fetched` is how many files came from the media.
fn judge_tree(
    workspace: &Workspace,
    source: &Source,
    request: &Request,
    files: Installed,
    fetched: u64,
    report: &mut DrillReport,
) -> Result<()> {
    let name = &source.name;
    report
        .checks
        .push(format!("{}, each file against its digest", words::count(files.restored as usize, "entry", "entries")));
    report.left_out = files.skipped;
    let count = report.left_out.count;
    if count > 0 && count >= fetched {
        let finding =
            format!("most of `{name}` is in no backup: {} could not be restored as they were", entries(count));
        return Err(Error::failed(finding)
            .hint(format!("Let the backup read them, and then: {}", workspace.backup_command(name))));
    }
    if fetched == 0 && request.query.paths.is_empty() && !source.may_be_empty() {
        return Err(Error::failed(format!("the backup of `{name}` holds no file, so there was nothing to check"))
            .hint("Check `paths` and `exclude`. If that is right, set allow_empty = true on the source."));
    }
    Ok(())
}

/// A restore takes listings from the state folder, which a drill of the media alone cannot count on.
fn judge_listings(
    workspace: &Workspace,
    request: &Request,
    steps: &[StepReport],
    report: &mut DrillReport,
) -> Result<()> {
    let damaged = workspace.catalog.with_damaged_listings()?;
    if let Some(StepReport { set, .. }) = steps.iter().find(|step| damaged.contains(&step.set)) {
        let finding =
            format!("the listing of set {set} is damaged on its medium, and is sound only in the state folder");
        let take_full = match &request.query.pool {
            Some(pool) => workspace.backup_command_to(request.source, pool),
            None => workspace.backup_command(request.source),
        };
        return Err(Error::failed(finding).hint(format!("Take a full: {take_full}")));
    }
    report.not_checked.push("the listings on the media, which `lastset verify` reads".to_owned());
    Ok(())
}

fn rehearse(
    workspace: &Workspace,
    source: &Source,
    request: &Request,
    scratch: &Path,
    report: &mut DrillReport,
    monitor: &dyn Monitor,
) -> Result<()> {
    std::fs::create_dir(scratch)
        .or_cannot("create the folder", scratch)
        .map_err(|error| error.kind(Kind::Usage).hint("Name another place with --scratch DIR or drill_dir."))?;
    // A server runs as its own user, who has to get through to a data directory that is private anyway.
    let mode = if source.capabilities().recovers_in_server { 0o711 } else { 0o700 };
    std::fs::set_permissions(scratch, std::fs::Permissions::from_mode(mode))
        .or_cannot("set the permissions of", scratch)?;
    let (copy, started) = (scratch.join("data"), Instant::now());
    let query = aim::aim(workspace, &source.name, request.query, request.key == KeyUse::ToBeProved)?;
    let plan_command = format!(
        "lastset plan {}{}",
        source.name,
        Query { without: request.query.without.clone(), ..query.clone() }.flags()
    );
    let options = Options { query, into: Some(copy.clone()), is_drill: true, ..Options::default() };
    let RestoreReport { plan, restored, files, replay, incidents, refusal, .. } =
        restore::restore(workspace, &source.name, &options, Mode::Planned, Some(&scratch.join("staging")), monitor)?;
    (report.reaches, report.media, report.incidents, report.warnings) =
        (plan.reaches, plan.media, incidents, plan.warnings);
    report.restore_seconds = started.elapsed().as_secs_f64();
    if let Some(error) = refusal {
        return Err(error.hint(format!("`{plan_command}` shows what is missing.")));
    }
    note_key(workspace, request.key, &plan.steps, report)?;
    for part in workspace.not_backed_up(source)? {
        report.not_checked.push(format!("{part}, which is in the config and in no backup"));
    }
    let latest = workspace.catalog.streams(&source.name)?.latest().map(|point| point.number);
    if let Some(reached) =
        plan.reaches.generation.filter(|reached| request.query.target == Target::Latest && Some(*reached) < latest)
    {
        report.not_checked.push(format!("the generations after {reached}, which these media do not have"));
    }

    let generation = plan.reaches.generation.unwrap_or(0).to_string();
    let mut facts =
        vec![("SOURCE", source.name.clone()), ("DIR", copy.to_string_lossy().into_owned()), ("GENERATION", generation)];
    match workspace.engine(source) {
        Engine::Databases(engine) => facts.extend(judge_databases(engine.as_ref(), &restored, report, monitor)?),
        Engine::Tree(_) => {
            if request.query.no_live_logs || request.query.pool.is_some() {
                judge_listings(workspace, request, &plan.steps, report)?;
            }
            let fetched = plan.steps.iter().filter_map(|step| step.files).sum();
            judge_tree(workspace, source, request, files.unwrap_or_default(), fetched, report)?;
        }
    }
    if replay.is_some_and(|replay| replay.owed) {
        report.warnings.push("the logs were checked and not replayed: there is no recover_command".to_owned());
        report.not_checked.push("the replay of the logs".to_owned());
    }
    if let Some(command) = &source.check_command {
        monitor.task("Running check_command", None);
        Hook { name: "check_command", command, folder: workspace.config.folder(), facts: &facts, limit: Duration::MAX }
            .succeed(monitor)?;
        report.checks.push("check_command".to_owned());
    }
    Ok(())
}

/// Says whether a key that the operator has given was put to any use.
fn note_key(workspace: &Workspace, key: KeyUse, steps: &[StepReport], report: &mut DrillReport) -> Result<()> {
    let mut encrypted = Vec::new();
    for step in steps {
        if !workspace.head_of(step.set)?.recipients.is_empty() {
            encrypted.push(step.set);
        }
    }
    if let Some(newest) = encrypted.iter().max() {
        report.has_used_key = true;
        report.checks.push(format!("the key opens {}", words::sets(&encrypted)));
        let recipients = workspace.head_of(*newest)?.recipients;
        let is_current = |pool: &Pool| recipients.iter().all(|recipient| pool.recipients.contains(recipient));
        if key == KeyUse::ToBeProved && !workspace.config.pools.iter().any(is_current) {
            report.warnings.push(format!(
                "no pool has the recipients of set {newest} any more, so the key may not open the next backup"
            ));
        }
    } else if key != KeyUse::IfNeeded {
        report.not_checked.push("the key: no set that was read is encrypted".to_owned());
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
