//! `lastset verify`: reads media back, and records what is wrong with them piece by piece. It needs no key.

pub(super) mod read_back;

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;
use serde::Serialize;
use tracing::debug_span;

use super::Workspace;
use super::state::damage;
use super::state::file_index;
use crate::catalog::{Stored, StoredItem};
use crate::error::{Error, Kind, Result};
use crate::media::{Damage, MediumFile, Pools, Portion, SetOnMedia, SetReader};
use crate::model::{
    Content, EventKind, Layout, Manifest, Medium, MediumId, Monitor, Range, SetHead, SetId, keywords, near_future, now,
    total, words,
};

#[derive(Default)]
pub struct Request<'a> {
    /// Empty for all media that are on site and not given up.
    pub labels: &'a [String],
    pub sources: &'a [String],
    pub pool: Option<&'a str>,
    /// Leaves out what has been verified within this time.
    pub older_than: Option<TimeDelta>,
}

keywords! {
    /// Ordered from best to worst.
    #[derive(PartialOrd, Ord)]
    Finding {
        Good = "good",
        Unchecked = "unchecked",
        Repaired = "repaired",
        Damaged = "damaged",
    }
}

#[derive(Serialize)]
pub struct Verified {
    pub label: String,
    pub result: Finding,
    pub sets: Vec<SetId>,
    pub bytes: u64,
    pub problems: Vec<String>,
    /// Whether a follower has shipped it.
    pub followed: bool,
}

#[derive(Serialize)]
pub struct VerifyReport {
    pub media: Vec<Verified>,
}

struct Verifier<'a> {
    workspace: &'a Workspace,
    pools: &'a Pools<'a>,
    monitor: &'a dyn Monitor,
    reader: SetReader<'a>,
    results: BTreeMap<MediumId, Verified>,
    /// A portion that spans media is read with the first of them, and not again.
    checked: BTreeSet<PortionId>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PortionId {
    set: SetId,
    position: u32,
    first_piece: u64,
}

pub fn verify(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<VerifyReport> {
    workspace.catalog.check()?;
    let _pins = workspace.pin_followed_sets();
    let media = choose_media(workspace, request)?;
    let pools = &workspace.pools("a verify", monitor);
    let mut verifier = Verifier::new(workspace, pools, monitor);
    for medium in &media {
        verifier.verify_medium(medium, &workspace.catalog.sets_on(medium.id)?)?;
    }
    let position = |id: &MediumId| media.iter().position(|medium| medium.id == *id).unwrap_or(usize::MAX);
    let mut results = Vec::from_iter(verifier.results);
    results.sort_by_key(|(id, _)| position(id));
    let report = VerifyReport { media: results.into_iter().map(|(_, verified)| verified).collect() };
    let good = report.media.iter().filter(|medium| medium.result == Finding::Good).count();
    let message = format!("{} verified, {good} good", words::count(report.media.len(), "medium", "media"));
    workspace.event(EventKind::MediumVerified, None, None, message);
    Ok(report)
}

/// Records piece by piece what is wrong with a set that has not read back.
pub(super) fn record_damage(workspace: &Workspace, pools: &Pools, set: SetId, monitor: &dyn Monitor) -> Result<()> {
    let mut verifier = Verifier::new(workspace, pools, monitor);
    for (_, medium) in &workspace.catalog.volumes(set)? {
        verifier.verify_medium(medium, &[set])?;
    }
    Ok(())
}

fn choose_media(workspace: &Workspace, request: &Request) -> Result<Vec<Medium>> {
    if let Some(name) = request.pool {
        workspace.config.pool(name)?;
    }
    let named = workspace.medium_ids(request.labels)?;
    let sets = workspace.catalog.sets_by_medium()?;
    let mut of_sources = BTreeSet::new();
    for name in request.sources {
        of_sources.extend(workspace.catalog.history(&workspace.source(name)?.name)?.media.into_keys());
    }
    let mut media = workspace.catalog.media()?;
    if named.is_empty() {
        media.retain(|medium| medium.is_readable() && !medium.is_offsite() && sets.contains_key(&medium.id));
    } else {
        media.retain(|medium| named.contains(&medium.id));
    }
    media.retain(|medium| {
        request.pool.is_none_or(|pool| medium.label.pool == pool)
            && (request.sources.is_empty() || of_sources.contains(&medium.id))
    });
    if let Some(age) = request.older_than {
        // A time in the future comes from a wrong clock, and must not put the next verify off.
        media.retain(|medium| medium.verified.is_none_or(|time| now() - time >= age || time > near_future()));
    }
    Ok(media)
}

impl<'a> Verifier<'a> {
    fn new(workspace: &'a Workspace, pools: &'a Pools<'a>, monitor: &'a dyn Monitor) -> Self {
        Self {
            workspace,
            pools,
            monitor,
            reader: SetReader::new(pools),
            results: BTreeMap::new(),
            checked: BTreeSet::new(),
        }
    }

    fn entry(&mut self, medium: &Medium) -> &mut Verified {
        self.results.entry(medium.id).or_insert_with(|| Verified {
            label: medium.label.name.clone(),
            result: Finding::Good,
            sets: Vec::new(),
            bytes: 0,
            problems: Vec::new(),
            followed: medium.is_followed,
        })
    }

    fn note(&mut self, medium: &Medium, finding: Finding, problem: String) {
        let entry = self.entry(medium);
        entry.result = entry.result.max(finding);
        entry.problems.push(problem);
    }

    fn mark_damaged(&mut self, medium: &Medium, head: &SetHead, problem: String) -> Result<()> {
        self.workspace.event(
            EventKind::MediumDamaged,
            Some(&head.source),
            Some(head.id),
            format!("medium {}: {problem}", medium.label.name),
        );
        self.note(medium, Finding::Damaged, problem);
        self.workspace.catalog.mark_damaged(medium.id)
    }

    fn verify_medium(&mut self, medium: &Medium, sets: &[SetId]) -> Result<()> {
        let _span = debug_span!("verify", medium = %medium.label.name, sets = sets.len()).entered();
        self.entry(medium).sets.extend(sets);
        if let Ok(Some(file)) = MediumFile::of(&self.workspace.config, medium) {
            file.uncache();
        }
        match self.verify_sets(medium, sets) {
            Err(error) if error.is_medium_fault() => self.note(medium, Finding::Unchecked, error.message),
            outcome => outcome?,
        }
        let all_sets = self.workspace.catalog.sets_on(medium.id)?;
        if self.entry(medium).result != Finding::Unchecked && all_sets == sets {
            self.workspace.catalog.set_verified(medium.id, now())?;
        }
        for (id, message) in damage::record_findings(self.workspace, self.pools) {
            let repaired = self.workspace.catalog.media()?.into_iter().find(|other| other.id == id);
            self.note(repaired.as_ref().unwrap_or(medium), Finding::Repaired, message);
        }
        // An intermittent fault also reads well at times, so only the operator can clear the record.
        if medium.is_damaged() && self.entry(medium).result == Finding::Good {
            let label = words::shell(&medium.label.name);
            let advice = format!(
                "it reads well now, and is still on record as damaged. If you have put back a sound copy: \
                 lastset media mark {label} good"
            );
            self.note(medium, Finding::Good, advice);
        }
        Ok(())
    }

    fn verify_sets(&mut self, medium: &Medium, sets: &[SetId]) -> Result<()> {
        for set in sets {
            self.verify_volume(medium, &self.workspace.head_of(*set)?)?;
        }
        Ok(())
    }

    /// Verifies what one set has on one medium. It is an error if the medium cannot be loaded.
    fn verify_volume(&mut self, medium: &Medium, head: &SetHead) -> Result<()> {
        let set = self.workspace.on_media(head)?;
        let items = self.workspace.catalog.items(head.id)?;
        let Some((volume, _)) = set.volumes.iter().find(|(_, other)| other.id == medium.id) else { return Ok(()) };
        let sequence = volume.sequence;
        let items_here: Vec<&StoredItem> = items
            .iter()
            .filter(|item| (item.place.first_volume..=item.place.last_volume).contains(&sequence))
            .collect();
        let bytes = total(items_here.iter().copied().map(bytes_per_volume));
        self.monitor.task(&format!("Verifying set {} on {}", head.id, medium.label.name), Some(bytes));
        match self.reader.check_start(&set, sequence) {
            Err(error) if error.kind == Kind::Damaged => {
                self.mark_damaged(medium, head, format!("set {}: {}", head.id, error.message))?
            }
            outcome => outcome?,
        }
        for item in items_here {
            for portion in self.portions(item, head.layout())? {
                let id = PortionId { set: item.set, position: item.position, first_piece: portion.pieces.first };
                if portion.place.volumes().contains(&sequence) && self.checked.insert(id) {
                    self.verify_portion(&set, head, item, portion)?;
                }
            }
        }
        let entry = self.entry(medium);
        entry.bytes = entry.bytes.saturating_add(bytes);

        let is_last = set.volumes.last().is_some_and(|(volume, _)| volume.sequence == sequence)
            && usize::from(sequence) == set.volumes.len();
        if is_last
            && self.workspace.catalog.is_whole(head.id)?
            && let Some(problem) = self.manifest_problem(&set, head, &items)?
        {
            self.mark_damaged(medium, head, format!("set {}: {problem}", head.id))?;
        }
        Ok(())
    }

    /// Reads the manifest of a set. Returns what is wrong if it is damaged, or disagrees with the catalog.
    fn manifest_problem(&mut self, set: &SetOnMedia, head: &SetHead, items: &[StoredItem]) -> Result<Option<String>> {
        match self.reader.check_manifest(set, self.monitor) {
            Ok((_, Some(damage))) => Ok(Some(damage.message)),
            Ok((manifest, None)) => Ok(disagreement(&manifest, head, items)),
            Err(error) if error.kind == Kind::Damaged => Ok(Some(error.message)),
            Err(error) => Err(error),
        }
    }

    /// Splits a tree by volume, so that no portion needs more media than a single file does. A database is one portion.
    fn portions(&self, item: &StoredItem, layout: Layout) -> Result<Vec<Portion>> {
        let whole = damage::portion_of(self.workspace, item, layout)?;
        let mut extents = self.workspace.catalog.file_extents(item)?;
        if extents.is_empty() {
            return Ok(vec![whole]);
        }
        extents.dedup_by_key(|extent| (extent.place.first_volume, extent.place.last_volume));
        let mut portions = Vec::new();
        for (index, extent) in extents.iter().enumerate() {
            let last_file = extents.get(index + 1).map_or(whole.pieces.last, |next| next.first_file.saturating_sub(1));
            portions.push(Portion::new(item.position, extent.place, Range::new(extent.first_file, last_file)));
        }
        Ok(portions)
    }

    fn verify_portion(&mut self, set: &SetOnMedia, head: &SetHead, item: &StoredItem, portion: Portion) -> Result<()> {
        let mut damage = match self.reader.check(set, portion, true, self.monitor) {
            Err(error) if error.kind == Kind::Damaged => {
                Damage { pieces: vec![portion.pieces], cause: Some(error), volumes: Vec::new() }
            }
            Err(error) if error.is_medium_fault() => {
                let problem =
                    format!("{} also needs a medium that cannot be loaded: {}", damage::title(item), error.message);
                for medium in media_of(set, &portion.place.volumes()) {
                    self.note(medium, Finding::Unchecked, problem.clone());
                }
                return Ok(());
            }
            outcome => outcome?,
        };
        let Some(cause) = damage.loss().or(damage.cause.clone()) else { return Ok(()) };
        if damage.volumes.is_empty() {
            damage.volumes = portion.place.volumes();
        }
        damage::add_damage(self.workspace, item, head.layout(), &damage)?;
        let is_bundled = file_index::is_bundled(self.workspace, item.set)?;
        let problem = describe_damage(item, head.layout(), is_bundled, &damage, &cause);
        for medium in media_of(set, &damage.volumes) {
            self.mark_damaged(medium, head, problem.clone())?;
        }
        Ok(())
    }
}

/// An estimate: the catalog does not record how an item is divided among its volumes.
fn bytes_per_volume(item: &StoredItem) -> u64 {
    item.stored / (1 + u64::from(item.place.last_volume - item.place.first_volume))
}

/// The media of the volumes with these sequence numbers.
fn media_of<'a>(set: &'a SetOnMedia, sequences: &[u16]) -> Vec<&'a Medium> {
    set.volumes.iter().filter(|(volume, _)| sequences.contains(&volume.sequence)).map(|(_, medium)| medium).collect()
}

fn describe_damage(item: &StoredItem, layout: Layout, is_bundled: bool, damage: &Damage, cause: &Error) -> String {
    let what = damage::title(item);
    let count = total(damage.pieces.iter().map(|range| range.last - range.first + 1)) as usize;
    if count == 0 {
        format!("there is damage beside {what}, which is whole: {cause}")
    } else if is_bundled {
        format!("{} of {what} damaged: {cause}", words::count(count, "bundle of files", "bundles of files"))
    } else if layout.is_by_file {
        format!("{} of {what} damaged: {cause}", words::count(count, "file", "files"))
    } else {
        let parts = words::count(item.place.objects as usize, "part", "parts");
        format!("{what} is damaged in {count} of its {parts}: {cause}")
    }
}

/// Describes how a manifest differs from the catalog, if it does.
fn disagreement(manifest: &Manifest, head: &SetHead, items: &[StoredItem]) -> Option<String> {
    let what = if let Some(item) = items.iter().find(|item| !is_in_manifest(manifest, item)) {
        damage::title(item)
    } else if manifest.set.uuid != head.uuid || manifest.items.len() != items.len() {
        "what it holds".to_owned()
    } else {
        return None;
    };
    Some(format!("its manifest and the catalog disagree on {what}; `lastset media scan --rebuild` goes by the media"))
}

/// Whether the manifest describes an item just as the catalog does.
fn is_in_manifest(manifest: &Manifest, item: &StoredItem) -> bool {
    let Some(listed) = manifest.items.get(item.position as usize) else { return false };
    let has_same_content = match (&listed.content, &item.what) {
        (Content::Base(listed), Stored::Base(base)) => {
            listed.digest == base.digest && listed.start == base.start && listed.ready == base.ready
        }
        (Content::Log(listed), Stored::Log(point)) => listed.number == point.number,
        (Content::Log(listed), Stored::Piece(_, description)) => listed.digest == description.digest,
        _ => false,
    };
    has_same_content && listed.size == item.size && listed.stored == item.stored && listed.place == item.place
}
