//! `lastset hold`. Each hold is a file in the state folder, named by its set's UUID, so that it outlives the catalog.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tracing::debug;
use uuid::Uuid;

use super::Workspace;
use super::plan::dependencies;
use super::state::availability;
use crate::error::{Error, IoContext, Result};
use crate::model::{
    EventKind, History, Label, Medium, MediumId, Monitor, Point, SetId, SetState, SetSummary, Timestamp, now, words,
};
use crate::planner::retention::RequiredPoints;
use crate::planner::{self, Request, older};
use crate::sys::durable;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Hold {
    pub set: SetId,
    pub uuid: Uuid,
    pub source: String,
    pub since: Timestamp,
    pub reason: Option<String>,
    /// The media of the set. They are protected even while the catalog does not know them.
    pub media: Vec<Uuid>,
}

#[derive(Serialize)]
pub struct HoldReport {
    pub set: SetId,
    pub source: String,
    pub on_hold: bool,
}

/// Puts a set on hold, or with `release` ends its hold.
pub fn hold(
    workspace: &Workspace,
    set: SetId,
    reason: Option<&str>,
    release: bool,
    monitor: &dyn Monitor,
) -> Result<HoldReport> {
    let mut to_release = holds(workspace)?;
    to_release.retain(|hold| release && hold.set == set);
    let (uuid, source) = match &to_release[..] {
        [] => workspace.head_of(set).map(|head| (head.uuid, head.source))?,
        [hold] => (hold.uuid, hold.source.clone()),
        several => return Err(ambiguous_number(workspace, set, several)),
    };
    // No expiry may be under way.
    let _lock = workspace.source_lock(&source).lock("a hold", monitor)?;
    let path = hold_path(workspace, uuid);
    let message = if release {
        durable::remove(&path)?;
        debug!(set, path = %path.display(), "removed the hold");
        "hold released".to_owned()
    } else {
        check_can_be_held(workspace, set)?;
        let media = workspace.catalog.volumes(set)?.iter().map(|(_, medium)| medium.label.uuid).collect();
        let hold = Hold { set, uuid, source: source.clone(), since: now(), reason: reason.map(str::to_owned), media };
        durable::create_folder(&hold_folder(workspace))?;
        durable::write(&path, &serde_json::to_vec_pretty(&hold).or_cannot("describe", &path)?)?;
        debug!(set, path = %path.display(), "wrote the hold");
        format!("put on hold: {}", reason.unwrap_or("no reason given"))
    };
    workspace.event(EventKind::HoldChanged, Some(&source), Some(set), message);
    Ok(HoldReport { set, source, on_hold: !release })
}

/// Several holds can have one set number, since a catalog that was lost or put back gives numbers out again.
fn ambiguous_number(workspace: &Workspace, set: SetId, holds: &[Hold]) -> Error {
    let describe =
        |hold: &Hold| format!("{} (since {})", hold_path(workspace, hold.uuid).display(), words::time(hold.since));
    let files: Vec<String> = holds.iter().map(describe).collect();
    Error::failed(format!("{} holds are on different sets with the number {set}", holds.len()))
        .hint(format!("Delete the file of the one that is over: {}", files.join(" or ")))
}

fn check_can_be_held(workspace: &Workspace, set: SetId) -> Result<()> {
    let SetSummary { state, recoverable, .. } = workspace.catalog.summary(set)?;
    if matches!(state, SetState::Complete | SetState::Damaged) {
        return Ok(());
    }
    let way_back = if recoverable { "lastset expire --undo" } else { "lastset media scan" };
    Err(Error::failed(format!("set {set} is {state}, so there is nothing to hold"))
        .hint(format!("If it is still whole on its media, `{way_back}` brings it back.")))
}

fn read_hold(path: &Path) -> Option<Hold> {
    let bytes = std::fs::read(path).ok()?;
    serde_json::from_slice(&bytes).ok()
}

fn hold_folder(workspace: &Workspace) -> PathBuf {
    workspace.config.state.join("holds")
}

fn hold_path(workspace: &Workspace, set_uuid: Uuid) -> PathBuf {
    hold_folder(workspace).join(set_uuid.to_string())
}

/// Every hold, sorted by set. A file that cannot be read still holds its set.
pub fn holds(workspace: &Workspace) -> Result<Vec<Hold>> {
    let mut holds = Vec::new();
    for path in durable::list(&hold_folder(workspace))? {
        let Some(uuid) = path.file_name().and_then(|name| name.to_str()?.parse().ok()) else { continue };
        let mut hold = Hold { uuid, ..read_hold(&path).unwrap_or_default() };
        // A rebuilt catalog may have given the set another number.
        if let Some((set, _)) = workspace.catalog.set_status(uuid)? {
            let head = workspace.head_of(set)?;
            hold.set = head.id;
            hold.source = head.source;
        }
        holds.push(hold);
    }
    holds.sort_by_key(|hold| hold.set);
    Ok(holds)
}

/// The holds of a source, each with its point if the catalog has that. A hold that cannot be read may belong to any
/// source.
fn held_points(workspace: &Workspace, source: &str) -> Result<Vec<(Hold, Option<Point>)>> {
    let mut points = Vec::new();
    for hold in holds(workspace)?.into_iter().filter(|hold| hold.source == source || hold.source.is_empty()) {
        let known = workspace.catalog.set(hold.set)?.filter(|(head, _)| head.uuid == hold.uuid);
        points.push((hold, known.and_then(|(_, point)| point)));
    }
    Ok(points)
}

/// Names a held set that the sets in the catalog do not lead to, as after a scan that has missed a medium. There is
/// then no telling which sets the held set builds on.
pub(super) fn untraced_hold(workspace: &Workspace, source: &str) -> Result<Option<Error>> {
    let held = held_points(workspace, source)?;
    if held.is_empty() {
        return Ok(None);
    }
    let known = planner::retention::restorable_at_best(&workspace.catalog.history_with_expired(source)?);
    let untraced = held.iter().find(|(_, point)| !point.is_some_and(|point| known.contains(point)));
    let Some((Hold { set, .. }, _)) = untraced else { return Ok(None) };
    let release = format!("If that hold is over: lastset hold {set} --release");
    let is_disputed = workspace.catalog.tangles(source)?.iter().any(|tangle| tangle.disputed.contains(set));
    let doubt = if is_disputed {
        Error::failed(format!(
            "set {set} is on hold, and there is no telling what it builds on, \
             since generation numbers were given out twice"
        ))
        .hint(release)
    } else {
        Error::failed(format!("set {set} is on hold, and the catalog lacks it or a set that it builds on"))
            .hint(format!("Bring all media back, and then: lastset media scan. {release}"))
    };
    Ok(Some(doubt))
}

/// The held sets whose media are missing or damaged, so that they cannot be restored just now.
pub(super) fn holds_out_of_reach(workspace: &Workspace, source: &str) -> Result<Vec<SetId>> {
    let held = held_points(workspace, source)?;
    if held.is_empty() {
        return Ok(Vec::new());
    }
    let mut history = workspace.catalog.history(source)?;
    availability::look_for_media(workspace, &mut history);
    let is_out_of_reach =
        |point: &Option<Point>| !older::out_of_reach(&history, &RequiredPoints::of(*point)).is_empty();
    Ok(held.iter().filter(|(_, point)| is_out_of_reach(point)).map(|(hold, _)| hold.set).collect())
}

/// Refuses a medium that holds a held set, or that the restore of one cannot do without.
pub(super) fn check_not_held(workspace: &Workspace, label: &Label) -> Result<()> {
    let medium = workspace.catalog.medium_of(label)?;
    let sets = match &medium {
        Some(medium) => workspace.catalog.sets_on(medium.id)?,
        None => Vec::new(),
    };
    for hold in holds(workspace)? {
        if let Some(relation) = relation_to_hold(workspace, &hold, label, medium.as_ref(), &sets)? {
            let set = hold.set;
            debug!(medium = %label.name, set, relation, "a hold covers the medium");
            return Err(Error::failed(format!("{} {relation} set {set}, which is on hold", label.name))
                .hint(format!("If that hold is over: lastset hold {set} --release")));
        }
    }
    let mut sources = BTreeSet::new();
    for set in sets {
        sources.insert(workspace.head_of(set)?.source);
    }
    for source in &sources {
        if let Some(doubt) = untraced_hold(workspace, source)? {
            debug!(%source, "a held set cannot be traced, and may build on the medium");
            return Err(doubt);
        }
    }
    Ok(())
}

/// Completes "the medium ... the held set". None if the hold does not cover the medium. `medium` and `sets` are
/// what the catalog knows of the medium with this label.
fn relation_to_hold(
    workspace: &Workspace,
    hold: &Hold,
    label: &Label,
    medium: Option<&Medium>,
    sets: &[SetId],
) -> Result<Option<&'static str>> {
    let cataloged = workspace.catalog.set(hold.set)?.filter(|(head, _)| head.uuid == hold.uuid);
    if hold.media.contains(&label.uuid) || (cataloged.is_some() && sets.contains(&hold.set)) {
        return Ok(Some("holds"));
    }
    if !sets.is_empty()
        && let Some(medium) = medium
        && let Some((_, Some(point))) = cataloged
        && is_needed_for(workspace, &hold.source, point, medium.id)?
    {
        return Ok(Some("is needed to restore"));
    }
    Ok(None)
}

/// Whether a restore to `point` cannot do without the medium. Live logs do not count, since they will be truncated.
/// Media that are away, lost or marked bad do count, since they may turn up.
fn is_needed_for(workspace: &Workspace, source: &str, point: Point, medium: MediumId) -> Result<bool> {
    let cataloged = workspace.catalog.history(source)?;
    let mut at_hand = cataloged.clone();
    availability::look_for_media(workspace, &mut at_hand);
    // Whether `point` is reached with the medium and not without it, while the medium `gone` stays away.
    let needs_it = |history: &History, gone: Option<MediumId>| {
        let reaches = |without: &BTreeSet<MediumId>| {
            planner::plan_reach(history, &Request::new(point, &[], without)).point == Some(point)
        };
        let mut without = BTreeSet::from_iter(gone);
        reaches(&without) && without.insert(medium) && !reaches(&without)
    };
    if needs_it(&at_hand, None) || dependencies::supplies_files_to(workspace, medium, source, point, &at_hand)? {
        return Ok(true);
    }
    let Some(at_best) = planner::retention::without_bad_news(&at_hand) else { return Ok(false) };
    // Of the media that would stand in for this one, any that has not been seen may never come back.
    let detour = planner::plan(&at_best, &Request::new(point, &[], &BTreeSet::from([medium]))).media;
    let unsound = at_hand.media_where(|other| !other.is_sound());
    let is_vital_without = |other: &MediumId| unsound.contains(other) && needs_it(&at_best, Some(*other));
    Ok(needs_it(&cataloged, None) || needs_it(&at_best, None) || detour.iter().any(is_vital_without))
}
