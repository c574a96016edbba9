//! `lastset heal`: makes the fewest copies that let the latest restore survive the loss of any one medium, and that let
//! the older required points be restored without damaged media.

mod healer;

use serde::Serialize;

use self::healer::Healer;
use super::Workspace;
use super::risk::{self, Risk};
use super::state::damage;
use super::writer::allocator;
use super::writer::replicator::Replicator;
use crate::config::Source;
use crate::error::Result;
use crate::model::{Monitor, Range, SetId, SetSummary};
use crate::planner::older::Concern;

#[derive(Default, Serialize)]
pub struct HealReport {
    pub dry_run: bool,
    /// What a dry run would copy first.
    pub planned: Vec<Planned>,
    pub written: Vec<SetSummary>,
    pub bytes_stored: u64,
    /// The risks that remain afterwards.
    pub risks: Vec<Risk>,
    /// What no copy can repair.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Planned {
    pub source: String,
    /// None for live logs.
    pub set: Option<SetId>,
    pub databases: Vec<String>,
    pub logs: Vec<Range>,
    pub bytes: u64,
    pub pool: String,
}

pub struct HealRequest<'a> {
    pub sources: &'a [String],
    pub pool: Option<&'a str>,
    pub concern: Concern,
    pub dry_run: bool,
}

pub fn heal(workspace: &Workspace, request: &HealRequest, monitor: &dyn Monitor) -> Result<HealReport> {
    let HealRequest { sources, concern, dry_run, .. } = *request;
    let pool = match request.pool {
        Some(name) => Some(workspace.config.pool(name)?),
        None => None,
    };
    let mut report = HealReport { dry_run, ..HealReport::default() };
    for source in &workspace.sources(sources)? {
        // The source is locked before any drive, as in every command, so that two commands cannot deadlock.
        let _lock = workspace.source_lock(&source.name).lock("a heal", monitor)?;
        let pools = &workspace.pools("a heal", monitor);
        if !dry_run {
            allocator::recover_interrupted_sets(workspace, pools, &source.name, monitor)?;
        }
        let replicator = Replicator { workspace, pools, source, monitor };
        let outcome = Healer::new(replicator, pool, concern, &mut report).run();
        report.warnings.extend(damage::record_findings(workspace, pools).into_iter().map(|(_, message)| message));
        outcome?;
        report_remaining_risks(workspace, source, concern, &mut report, monitor)?;
    }
    report.bytes_stored = report.written.iter().map(|set| set.bytes_stored).sum();
    Ok(report)
}

fn report_remaining_risks(
    workspace: &Workspace,
    source: &Source,
    concern: Concern,
    report: &mut HealReport,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut exposure = risk::assess(workspace, source, false, monitor)?;
    risk::add_older_points(workspace, source, &mut exposure, concern, monitor)?;
    if let Some(finding) = exposure.shortfall() {
        let take_full = workspace.backup_command(&source.name);
        report.problems.push(format!("{finding}, which no copy can mend: {take_full}"));
        report.warnings.extend(workspace.undo_advice(&source.name)?);
    }
    if exposure.latest.generation.is_none() {
        report.warnings.push(format!("`{}` has no backup yet", source.name));
    }
    report.risks.extend(exposure.all_risks().cloned());
    Ok(())
}
