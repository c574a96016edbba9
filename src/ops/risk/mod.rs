//! `lastset risk`: what the death of a medium, or of this site, would cost the latest restore.

mod assessor;
mod exposure;

use std::collections::BTreeSet;

use tracing::{debug, debug_span};

use assessor::Assessor;
pub use exposure::{Exposure, OlderPoints, Risk};

use super::Workspace;
use super::retention::Inventory;
use super::state::availability;
use super::state::clashes;
use super::state::source_state::SourceState;
use crate::config::Source;
use crate::error::Result;
use crate::model::{MediumId, Monitor, Range, now};
use crate::planner::older::{self, Concern, Dependence};
use crate::planner::{self, risk};

/// The exposure of the named sources, or with no names of every source that the config or the catalog has.
pub fn risk(workspace: &Workspace, names: &[String], concern: Concern, monitor: &dyn Monitor) -> Result<Vec<Exposure>> {
    let mut sources = workspace.sources(names)?;
    for (name, _) in workspace.catalog.sources()? {
        if names.is_empty()
            && workspace.config.source(&name).is_err()
            && let Ok(unconfigured) = workspace.source(&name)
        {
            sources.push(unconfigured);
        }
    }
    let mut all = Vec::new();
    for source in &sources {
        let mut exposure = assess(workspace, source, true, monitor)?;
        add_older_points(workspace, source, &mut exposure, concern, monitor)?;
        all.push(exposure);
    }
    Ok(all)
}

/// Adds the risks to the required points before the latest.
pub(super) fn add_older_points(
    workspace: &Workspace,
    source: &Source,
    exposure: &mut Exposure,
    concern: Concern,
    monitor: &dyn Monitor,
) -> Result<()> {
    let mut older_points = OlderPoints::default();
    // The search needs the whole history, which is slow to load, and mostly there is nothing to find.
    if concern == Concern::AnyDeath || availability::has_unsound_media(workspace)? {
        let inventory = Inventory::take(workspace, source, monitor)?;
        let history = &inventory.history;
        let required_points = inventory.points_to_protect()?;
        older_points.out_of_reach = older::out_of_reach(history, &required_points);
        for Dependence { medium, points } in older::dependences(history, &required_points, concern) {
            let Some(medium) = history.media.get(&medium) else { continue };
            let Some(loses) = Range::hull(points.iter().copied()) else { continue };
            if exposure.risks.iter().all(|risk| risk.medium != medium.label.name) {
                older_points.risks.push(Risk {
                    source: source.name.clone(),
                    medium: medium.label.name.clone(),
                    loses,
                    reaches: exposure.reaches,
                    seconds_lost: Some(0.0),
                    files: None,
                    older_points: points,
                    damaged: medium.is_damaged(),
                    followed: medium.is_followed,
                });
            }
        }
    }
    if !older_points.risks.is_empty() {
        let all = if older_points.risks.iter().all(|risk| risk.damaged) { "" } else { " --all" };
        exposure.advice.insert(0, format!("Copy what the older points need: lastset heal {}{all}", source.name));
    }
    exposure.older = Some(older_points);
    Ok(())
}

/// The exposure of the latest restore. Without `reads_logs`, the live logs are taken to be what their headers say.
pub(super) fn assess(
    workspace: &Workspace,
    source: &Source,
    reads_logs: bool,
    monitor: &dyn Monitor,
) -> Result<Exposure> {
    let _span = debug_span!("assess", source = %source.name, reads_logs).entered();
    let engine = workspace.engine(source);
    let mut source_state = SourceState::take_recent(workspace, source, &engine)?;
    source_state.verify(&engine, |_| reads_logs, monitor)?;
    let mut exposure = Assessor { workspace, source, source_state: &source_state }.exposure(engine.keeps_logs())?;
    if source_state.history.is_excerpt && older_sets_may_help(workspace, &exposure) {
        debug!("the recent sets do not settle it, so the whole history is loaded");
        source_state.load(workspace, source, None)?;
        exposure = Assessor { workspace, source, source_state: &source_state }.exposure(engine.keeps_logs())?;
    }
    exposure.doubt = clashes::open_clash(workspace, &source.name)?.map(|doubt| doubt.message);
    exposure.is_whole &= exposure.doubt.is_none();
    let overdue = now().checked_sub_signed(workspace.config.verify_age).unwrap_or_default();
    let (damaged, unverified) = workspace.catalog.neglected_media(&source.name, overdue)?;
    exposure.damaged = damaged;
    exposure.unverified = unverified;
    Ok(exposure)
}

/// Older sets can only help in a scenario in which the recent sets restore nothing.
fn older_sets_may_help(workspace: &Workspace, exposure: &Exposure) -> bool {
    if exposure.from_media.generation.is_none() || exposure.risks.iter().any(|risk| risk.reaches.generation.is_none()) {
        return true;
    }
    exposure.after_disaster.generation.is_none() && may_have_offsite_media(workspace)
}

fn may_have_offsite_media(workspace: &Workspace) -> bool {
    workspace.config.pools.iter().any(|pool| pool.offsite) || workspace.catalog.has_offsite_media().unwrap_or(true)
}

/// The risks that come from the media of a newly written set.
pub(super) fn of_media(
    workspace: &Workspace,
    source: &Source,
    source_state: &SourceState,
    media: &[MediumId],
) -> Result<Vec<Risk>> {
    let history = source_state.with_live_logs();
    let none = BTreeSet::new();
    let Some(request) = source_state.latest(&none) else { return Ok(Vec::new()) };
    let history = risk::dependable(&history, &request);
    let assessor = Assessor { workspace, source, source_state };
    let best = planner::plan_reach(&history, &request);
    risk::losses_among(&history, &request, media).iter().map(|loss| assessor.describe(&history, best, loss)).collect()
}
