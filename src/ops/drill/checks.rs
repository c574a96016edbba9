//! The checks that a drill makes once its restore has ended.

use std::path::Path;

use tracing::debug_span;

use super::report::{DrillReport, entries};
use super::request::{KeyUse, Request};
use crate::config::{Pool, Source};
use crate::engine::DatabaseEngine;
use crate::engine::files::Installed;
use crate::error::{Error, Result};
use crate::model::{Monitor, words};
use crate::ops::Workspace;
use crate::ops::plan::StepReport;
use crate::ops::restore::Restored;

/// Has the engine try each restored database. Returns what `check_command` is told about them.
pub fn judge_databases(
    engine: &dyn DatabaseEngine,
    restored: &[Restored],
    report: &mut DrillReport,
    monitor: &dyn Monitor,
) -> Result<Vec<(&'static str, String)>> {
    let mut facts = Vec::new();
    for database in restored {
        let Some(base) = &database.base else { continue };
        let _span = debug_span!("try out", database = %base.database).entered();
        let expected_recovery = database.recovery.clone().unwrap_or_default();
        let drill_checks = match engine.check_copy(base, Path::new(&database.path), &expected_recovery, monitor) {
            Err(error) if error.code.is_some() => {
                return Err(error.hint(
                    "The backup is as the source was, so check the source itself, \
                     and drill an earlier point with --to.",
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

/// Fails a tree that is mostly left out, or has nothing to check. `fetched` is how many files came from the media.
pub fn judge_tree(
    workspace: &Workspace,
    source: &Source,
    request: &Request,
    files: Installed,
    fetched: u64,
    report: &mut DrillReport,
) -> Result<()> {
    let name = &source.name;
    let restored = words::count(files.restored as usize, "entry", "entries");
    report.checks.push(format!("{restored}, each file against its digest"));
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
pub fn judge_listings(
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

/// Says whether a key that the operator has given was put to any use.
pub fn note_key(workspace: &Workspace, key: KeyUse, steps: &[StepReport], report: &mut DrillReport) -> Result<()> {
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
