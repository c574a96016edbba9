//! What the catalog knows, for the commands that list sets, events and media, and for `media mark`.

use serde::Serialize;

pub use crate::catalog::EventFilter;

use super::Workspace;
use super::hold;
use super::state::availability;
use crate::error::Result;
use crate::media::{FileLookup, MediumFile};
use crate::model::{
    Availability, Custody, Event, EventKind, Location, Mark, Medium, MediumHealth, MediumState, SetId, SetState,
    SetSummary, Timestamp,
};

#[derive(Clone, Serialize)]
pub struct MediumReport {
    pub label: String,
    pub pool: String,
    pub state: MediumState,
    pub health: MediumHealth,
    pub custody: Custody,
    /// Whether the medium can be reached now. None if there is no telling, as for a cartridge.
    pub reachable: Option<bool>,
    /// False for a file that was scanned from outside any pool.
    pub in_pool: bool,
    /// What is wrong with the medium's file just now.
    pub note: Option<String>,
    pub path: Option<String>,
    pub bytes: Option<u64>,
    pub barcode: Option<String>,
    /// Whether the medium is closed to appends.
    pub full: bool,
    /// Whether a follower has shipped it.
    pub followed: bool,
    pub created: Timestamp,
    pub verified: Option<Timestamp>,
    pub sets: Vec<SetId>,
}

impl MediumReport {
    /// What the media of one stretch of followed sets have in common. None for a medium that gets a line of its own.
    pub fn stretch(&self) -> Option<(String, bool)> {
        (self.followed && self.state == MediumState::Good).then(|| (self.pool.clone(), self.note.is_some()))
    }
}

pub fn sets(workspace: &Workspace, source: Option<&str>) -> Result<Vec<SetSummary>> {
    let mut sets = workspace.catalog.summaries(source, None)?;
    if sets.is_empty()
        && let Some(name) = source
    {
        // A name that nothing knows is an error, not an empty list.
        workspace.config.source(name)?;
    }
    for set in &mut sets {
        if set.state == SetState::Running && !workspace.has_writer(&set.source, set.followed) {
            refresh_unlocked_set(workspace, set)?;
        }
    }
    let held: Vec<_> = hold::holds(workspace)?.into_iter().map(|hold| hold.uuid).collect();
    for set in &mut sets {
        set.on_hold = held.contains(&set.uuid);
    }
    Ok(sets)
}

/// A set that is listed as running while its source is not locked has either completed since the list was read, or its
/// run was killed.
fn refresh_unlocked_set(workspace: &Workspace, set: &mut SetSummary) -> Result<()> {
    if let Some(current) = workspace.catalog.summaries(None, Some(set.set))?.pop() {
        *set = current;
    }
    if set.state == SetState::Running {
        set.state = SetState::Failed;
        set.error = Some("the run was killed".to_owned());
    }
    Ok(())
}

/// The sets on one medium.
pub fn contents(workspace: &Workspace, label: &str) -> Result<Vec<SetSummary>> {
    let medium = workspace.medium(label)?;
    let sets = workspace.catalog.sets_on(medium.id)?;
    sets.into_iter().map(|set| workspace.catalog.summary(set)).collect()
}

pub fn events(workspace: &Workspace, filter: &EventFilter) -> Result<Vec<Event>> {
    let events = workspace.catalog.events(filter)?;
    if events.is_empty()
        && let Some(name) = &filter.source
    {
        workspace.config.source(name)?;
    }
    Ok(events)
}

pub fn media(workspace: &Workspace, pool: Option<&str>) -> Result<Vec<MediumReport>> {
    let mut media = workspace.catalog.media()?;
    if let Some(name) = pool {
        media.retain(|medium| medium.label.pool == name);
        if media.is_empty() {
            workspace.config.pool(name)?;
        }
    }
    let mut sets_by_medium = workspace.catalog.sets_by_medium()?;
    let mut reports = Vec::new();
    for medium in media {
        let sets = sets_by_medium.remove(&medium.id).unwrap_or_default();
        reports.push(describe(workspace, sets, medium));
    }
    Ok(reports)
}

pub fn mark(workspace: &Workspace, label: &str, mark: Mark) -> Result<MediumReport> {
    let before = workspace.medium(label)?;
    let name = &before.label.name;
    workspace.catalog.mark_medium(before.id, mark)?;
    let message = format!("medium {name} marked {mark}; it was {}", before.state());
    workspace.event(EventKind::MediumMarked, None, None, message);
    Ok(describe(workspace, workspace.catalog.sets_on(before.id)?, workspace.medium(name)?))
}

pub(super) fn describe(workspace: &Workspace, sets: Vec<SetId>, mut medium: Medium) -> MediumReport {
    availability::look_for(workspace, &mut medium);
    let file = MediumFile::of(&workspace.config, &medium).ok().flatten();
    let bytes = match file.as_ref().map(|file| workspace.sizes.look_for(file)) {
        Some(Ok(FileLookup::Size(size))) => Some(size),
        _ => None,
    };
    MediumReport {
        bytes,
        path: file.as_ref().map(MediumFile::title),
        verified: medium.verified,
        state: medium.state(),
        health: medium.health,
        custody: medium.custody,
        reachable: (medium.availability != Availability::Unknown).then_some(!medium.is_absent()),
        in_pool: !matches!(medium.location, Location::Outside(_)),
        note: medium.note(),
        label: medium.label.name,
        pool: medium.label.pool,
        created: medium.label.created,
        barcode: medium.barcode,
        full: medium.is_full,
        followed: medium.is_followed,
        sets,
    }
}
