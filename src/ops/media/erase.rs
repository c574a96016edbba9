//! `lastset media erase`: gives up the sets on a medium, and destroys it through the gate.
//!
//! The sources of those sets are locked first, so that what the operator confirms still holds when the medium goes.

use std::collections::BTreeSet;

use serde::Serialize;
use tracing::debug;

use super::cartridges::{Confirm, relabel};
use crate::error::Result;
use crate::media::{self, Pools};
use crate::model::{Custody, EventKind, Location, Medium, MediumId, Monitor, SetId, SetState, words};
use crate::ops::Workspace;
use crate::ops::gate::{Gate, Outcome, Purpose, Refusal};
use crate::ops::writer::allocator;
use crate::planner::retention::restorable_at_best;

#[derive(Serialize)]
pub struct Erased {
    pub label: String,
    pub sets: Vec<SetId>,
    /// Sets on other media that cannot be restored without this medium.
    pub stranded: Vec<SetId>,
    /// Whether the medium itself was destroyed.
    pub deleted: bool,
    /// Whether `expire` is to delete its file when that is within reach again.
    pub postponed: bool,
    /// What has become of the medium, if it was not destroyed.
    pub note: Option<String>,
}

pub fn erase(
    workspace: &Workspace,
    label: &str,
    accept_data_loss: bool,
    confirm: Confirm,
    monitor: &dyn Monitor,
) -> Result<Erased> {
    let _pins = workspace.pin_followed_sets();
    let medium = workspace.medium(label)?;
    let name = medium.label.name.clone();
    let residents = workspace.catalog.residents(medium.id)?;
    let sources: BTreeSet<&String> = residents.iter().map(|resident| &resident.source).collect();
    // No backup may write to this medium now, or truncate logs in reliance on a copy that is about to go.
    let mut locks = Vec::new();
    for source in &sources {
        locks.push(workspace.source_lock(source).lock("erasing a medium", monitor)?);
    }
    let pools = &workspace.pools("erasing a medium", monitor);
    for source in &sources {
        allocator::adopt_finished(workspace, pools, source, monitor)?;
    }
    let mut gate = Gate::new(workspace, pools, Purpose::Erasure { accept_data_loss }, monitor);
    let refuse = |refusal: Refusal| refusal.into_error(&medium);
    let sets = gate.check_claims(&medium).map_err(refuse)?;
    let mut stranded = Vec::new();
    for source in &sources {
        stranded.extend(stranded_without(workspace, source, medium.id)?.into_iter().filter(|set| !sets.contains(set)));
    }
    let warning = stranded_warning(&stranded).map(|warning| format!(" Note that {warning}.")).unwrap_or_default();
    confirm(&format!("Erase {name}, with {} on it?{warning}", words::count(sets.len(), "set", "sets")))?;
    gate.agree_to(&sets);

    let outcome = match (&medium.location, medium.custody) {
        // There is nothing to load, and the catalog is all that remembers it.
        (Location::Cartridge, Custody::Lost) => gate.forget(&medium).map_err(refuse)?,
        (Location::Cartridge, _) => erase_cartridge(workspace, pools, &mut gate, &medium)?,
        (Location::InPool(_) | Location::Outside(_), _) => gate.delete(&medium).map_err(refuse)?,
    };
    debug!(medium = %name, ?outcome, "the erasure has passed the gate");
    let note = why_not_destroyed(&medium, outcome);
    workspace.event(EventKind::MediumErased, None, None, note.clone().unwrap_or(format!("medium {name} erased")));
    let postponed = matches!(outcome, Outcome::Postponed | Outcome::Requested);
    Ok(Erased { label: name, sets, stranded, deleted: note.is_none(), postponed, note })
}

/// Tells the operator what has become of the medium. None if it was destroyed.
fn why_not_destroyed(medium: &Medium, outcome: Outcome) -> Option<String> {
    let name = &medium.label.name;
    let shell_name = words::shell(name);
    let note = match (outcome, &medium.location) {
        (Outcome::Deleted, _) => return None,
        (Outcome::Requested, _) => format!(
            "{name} is out of reach. `lastset expire` erases it when it is back, unless it is needed by then. If it is \
             gone for good: lastset media mark {shell_name} lost && lastset media erase {shell_name}"
        ),
        (Outcome::Postponed, _) => format!(
            "The sets on {name} are given up. Its file is out of reach, and `lastset expire` deletes it when it is \
             back."
        ),
        (Outcome::Forgotten, Location::Outside(path)) => {
            format!("The sets on {name} are given up. {path} lies outside any pool, and is left there.")
        }
        (Outcome::Forgotten, _) => {
            format!("The sets on {name} are given up. It is lost, so there was nothing to delete.")
        }
    };
    Some(note)
}

/// The sets of a source whose points cannot be restored without this medium.
fn stranded_without(workspace: &Workspace, source: &str, medium: MediumId) -> Result<Vec<SetId>> {
    let mut history = workspace.catalog.history(source)?;
    let before = restorable_at_best(&history);
    history.bases.retain(|base| !base.holder.media.contains(&medium));
    history.runs.retain(|run| !run.holder.media.contains(&medium));
    let after = restorable_at_best(&history);
    let mut sets = workspace.catalog.summaries(Some(source), None)?;
    sets.retain(|set| matches!(set.state, SetState::Complete | SetState::Damaged));
    sets.retain(|set| set.point.is_some_and(|point| before.contains(point) && !after.contains(point)));
    Ok(sets.iter().map(|set| set.set).collect())
}

pub fn stranded_warning(stranded: &[SetId]) -> Option<String> {
    (!stranded.is_empty()).then(|| format!("{} cannot be restored without it", words::sets(stranded)))
}

fn erase_cartridge(workspace: &Workspace, pools: &Pools, gate: &mut Gate, medium: &Medium) -> Result<Outcome> {
    let pool = media::tape_pool_of(&workspace.config, medium)?;
    let mut tape = pools.mount(medium, true)?;
    let identity = media::identify(&mut tape)?;
    gate.release(medium, &mut tape, &identity).map_err(|refusal| refusal.into_error(medium))?;
    relabel(workspace, pool, tape, medium.label.name.clone(), medium.barcode.clone())?;
    Ok(Outcome::Deleted)
}
