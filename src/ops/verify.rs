//! `lastset verify`: reads media back, and records what is wrong with them piece by piece. It needs no key.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;
use serde::Serialize;

use super::Workspace;
use super::state::damage;
use crate::catalog::{Stored, StoredItem};
use crate::error::{Kind, Result};
use crate::media::{Damage, MediumFile, Pools, Portion, SetOnMedia, SetReader};
use crate::model::{
    Content, EventKind, Layout, Manifest, Medium, MediumId, Monitor, Range, SetHead, SetId, keywords, near_future, now,
    total, words,
};

#[derive(Default)]
pub struct Request<'a> {
    /// None for all that are on site and not given up.
    pub labels: &'a [String],
    pub sources: &'a [String],
    pub pool: Option<&'a str>,
    /// Leaves out what has been verified within this time.
    pub older_than: Option<TimeDelta>,
}

keywords! {
    /// The worst last.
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
}

#[derive(Serialize)]
pub struct VerifyReport {
    pub media: Vec<Verified>,
}

struct Verifier<'a> {
    workspace: &'a Workspace,
    store: &'a Pools<'a>,
    monitor: &'a dyn Monitor,
    reader: SetReader<'a>,
    found: BTreeMap<MediumId, Verified>,
    /// An item that spans media is read with the first of them.
    done: BTreeSet<(SetId, u32, u64)>,
}

pub fn verify(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<VerifyReport> {
    workspace.catalog.check()?;
    let (media, store) = (choose(workspace, request)?, &workspace.store("a verify", monitor));
    let mut verifier = Verifier::new(workspace, store, monitor);
    for medium in &media {
        verifier.medium(medium, &workspace.catalog.sets_on(medium.id)?)?;
    }
    let order = |id: &MediumId| media.iter().position(|medium| medium.id == *id).unwrap_or(usize::MAX);
    let mut found = Vec::from_iter(verifier.found);
    found.sort_by_key(|(id, _)| order(id));
    let report = VerifyReport { media: found.into_iter().map(|(_, verified)| verified).collect() };
    let good = report.media.iter().filter(|medium| medium.result == Finding::Good).count();
    let message = format!("{} verified, {good} good", words::count(report.media.len(), "medium", "media"));
    workspace.event(EventKind::MediumVerified, None, None, message);
    Ok(report)
}

/// Records piece by piece what is wrong with a set that has not read back.
pub(super) fn record_damage(workspace: &Workspace, store: &Pools, set: SetId, monitor: &dyn Monitor) -> Result<()> {
    let mut verifier = Verifier::new(workspace, store, monitor);
    workspace.catalog.volumes(set)?.iter().try_for_each(|(_, medium)| verifier.medium(medium, &[set]))
}

fn choose(workspace: &Workspace, request: &Request) -> Result<Vec<Medium>> {
    request.pool.map(|name| workspace.config.pool(name)).transpose()?;
    let (named, sets) = (workspace.medium_ids(request.labels)?, workspace.catalog.sets_by_medium()?);
    let mut of_sources = BTreeSet::new();
    for name in request.sources {
        of_sources.extend(workspace.catalog.history(&workspace.source(name)?.name)?.media.into_keys());
    }
    let mut media = workspace.catalog.media()?;
    media.retain(|medium| match named.is_empty() {
        true => medium.is_readable() && !medium.is_offsite() && sets.contains_key(&medium.id),
        false => named.contains(&medium.id),
    });
    media.retain(|medium| {
        request.pool.is_none_or(|pool| medium.label.pool == pool)
            && (request.sources.is_empty() || of_sources.contains(&medium.id))
    });
    media.retain(|medium| {
        request.older_than.zip(medium.verified).is_none_or(|(age, time)| now() - time >= age || time > near_future())
    });
    Ok(media)
}

impl<'a> Verifier<'a> {
    fn new(workspace: &'a Workspace, store: &'a Pools<'a>, monitor: &'a dyn Monitor) -> Self {
        Self { workspace, store, monitor, reader: SetReader::new(store), found: BTreeMap::new(), done: BTreeSet::new() }
    }

    fn entry(&mut self, medium: &Medium) -> &mut Verified {
        let (label, sets, problems) = (medium.label.name.clone(), Vec::new(), Vec::new());
        self.found.entry(medium.id).or_insert(Verified { label, result: Finding::Good, sets, bytes: 0, problems })
    }

    fn note(&mut self, medium: &Medium, finding: Finding, problem: String) {
        let entry = self.entry(medium);
        entry.result = entry.result.max(finding);
        entry.problems.push(problem);
    }

    fn blame(&mut self, medium: &Medium, head: &SetHead, problem: String) -> Result<()> {
        self.workspace.event(
            EventKind::MediumDamaged,
            Some(&head.source),
            Some(head.id),
            format!("medium {}: {problem}", medium.label.name),
        );
        self.note(medium, Finding::Damaged, problem);
        self.workspace.catalog.blame_medium(medium.id)
    }

    fn medium(&mut self, medium: &Medium, sets: &[SetId]) -> Result<()> {
        self.entry(medium).sets.extend(sets);
        MediumFile::of(&self.workspace.config, medium).iter().flatten().for_each(MediumFile::uncache);
        match sets.iter().try_for_each(|set| self.volume(medium, &self.workspace.head_of(*set)?)) {
            Err(error) if error.is_of_medium() => self.note(medium, Finding::Unchecked, error.message),
            outcome => outcome?,
        }
        let all = self.workspace.catalog.sets_on(medium.id)?;
        if self.entry(medium).result != Finding::Unchecked && all == sets {
            self.workspace.catalog.set_verified(medium.id, now())?;
        }
        for (id, message) in self.workspace.record_findings(self.store) {
            let repaired = self.workspace.catalog.media()?.into_iter().find(|other| other.id == id);
            self.note(repaired.as_ref().unwrap_or(medium), Finding::Repaired, message);
        }
        // A fault that comes and goes reads like that too, so only the operator can clear the record.
        if medium.is_damaged() && self.entry(medium).result == Finding::Good {
            let label = words::shell(&medium.label.name);
            let advice = format!(
                "it reads well now, and is still on record as damaged. If you have put back a sound copy: lastset media mark {label} good"
            );
            self.note(medium, Finding::Good, advice);
        }
        Ok(())
    }

    /// What one set has on one medium. It is an error if that cannot be loaded.
    fn volume(&mut self, medium: &Medium, head: &SetHead) -> Result<()> {
        let (set, items) = (self.workspace.on_media(head)?, self.workspace.catalog.items(head.id)?);
        let Some(sequence) = set.volumes.iter().find(|(_, own)| own.id == medium.id).map(|(volume, _)| volume.sequence)
        else {
            return Ok(());
        };
        let here: Vec<&StoredItem> = items
            .iter()
            .filter(|item| (item.place.first_volume..=item.place.last_volume).contains(&sequence))
            .collect();
        let bytes = total(
            here.iter().map(|item| item.stored / (1 + u64::from(item.place.last_volume - item.place.first_volume))),
        );
        self.monitor.task(&format!("Verifying set {} on {}", head.id, medium.label.name), Some(bytes));
        match self.reader.check_start(&set, sequence) {
            Err(error) if error.kind == Kind::Damaged => {
                self.blame(medium, head, format!("set {}: {}", head.id, error.message))?
            }
            outcome => outcome?,
        }
        for item in here {
            for portion in self.portions(item, head.layout())? {
                if portion.place.volumes().contains(&sequence)
                    && self.done.insert((item.set, item.position, portion.pieces.first))
                {
                    self.portion(&set, head, item, portion)?;
                }
            }
        }
        let entry = self.entry(medium);
        entry.bytes = entry.bytes.saturating_add(bytes);
        let is_last = set.volumes.last().is_some_and(|(volume, _)| volume.sequence == sequence)
            && usize::from(sequence) == set.volumes.len();
        if !is_last || !self.workspace.catalog.is_whole(head.id)? {
            return Ok(());
        }
        let problem = match self.reader.check_manifest(&set, self.monitor) {
            Ok((manifest, beside)) => beside.map(|error| error.message).or_else(|| differs(&manifest, head, &items)),
            Err(error) if error.kind == Kind::Damaged => Some(error.message),
            Err(error) => return Err(error),
        };
        problem.map_or(Ok(()), |problem| self.blame(medium, head, format!("set {}: {problem}", head.id)))
    }

    /// A tree is taken a volume at a time, so that it needs no more media than a file does.
    fn portions(&self, item: &StoredItem, layout: Layout) -> Result<Vec<Portion>> {
        let (whole, mut stretches) =
            (self.workspace.portion_of(item, layout)?, self.workspace.catalog.stretches(item)?);
        stretches.dedup_by_key(|stretch| (stretch.place.first_volume, stretch.place.last_volume));
        let ends = stretches.iter().skip(1).map(|next| next.first_file.saturating_sub(1)).chain([whole.pieces.last]);
        let parts = stretches
            .iter()
            .zip(ends)
            .map(|(stretch, last)| Portion::new(item.position, stretch.place, Range::new(stretch.first_file, last)));
        Ok(if stretches.is_empty() { vec![whole] } else { parts.collect() })
    }

    fn portion(&mut self, set: &SetOnMedia, head: &SetHead, item: &StoredItem, portion: Portion) -> Result<()> {
        let media = |sequences: &[u16]| {
            Vec::from_iter(
                set.volumes.iter().filter(|(volume, _)| sequences.contains(&volume.sequence)).map(|(_, medium)| medium),
            )
        };
        let mut damage = match self.reader.check(set, portion, true, self.monitor) {
            Err(error) if error.kind == Kind::Damaged => {
                Damage { pieces: vec![portion.pieces], cause: Some(error), volumes: Vec::new() }
            }
            Err(error) if error.is_of_medium() => {
                let problem =
                    format!("{} also needs a medium that cannot be loaded: {}", damage::title(item), error.message);
                media(&portion.place.volumes())
                    .into_iter()
                    .for_each(|medium| self.note(medium, Finding::Unchecked, problem.clone()));
                return Ok(());
            }
            outcome => outcome?,
        };
        let Some(cause) = damage.loss().or(damage.cause.clone()) else { return Ok(()) };
        if damage.volumes.is_empty() {
            damage.volumes = portion.place.volumes();
        }
        self.workspace.add_damage(item, head.layout(), &damage)?;
        let (what, count) =
            (damage::title(item), total(damage.pieces.iter().map(|range| range.last - range.first + 1)) as usize);
        let problem = match count {
            0 => format!("there is damage beside {what}, which is whole: {cause}"),
            _ if head.layout().is_by_file => {
                format!("{} of {what} damaged: {cause}", words::count(count, "file", "files"))
            }
            _ => format!(
                "{what} is damaged in {count} of its {}: {cause}",
                words::count(item.place.objects as usize, "part", "parts")
            ),
        };
        media(&damage.volumes).into_iter().try_for_each(|medium| self.blame(medium, head, problem.clone()))
    }
}

/// How a manifest differs from the catalog, if it does.
fn differs(manifest: &Manifest, head: &SetHead, items: &[StoredItem]) -> Option<String> {
    let is_same = |item: &&StoredItem| {
        manifest.items.get(item.position as usize).is_some_and(|own| {
            (own.size, own.stored, own.place) == (item.size, item.stored, item.place)
                && match (&own.content, &item.what) {
                    (Content::Base(own), Stored::Base(base)) => {
                        (own.digest, own.start, own.ready) == (base.digest, base.start, base.ready)
                    }
                    (Content::Log(own), Stored::Log(point)) => own.number == point.number,
                    _ => false,
                }
        })
    };
    let odd = items.iter().find(|item| !is_same(item)).map(damage::title);
    let odd = odd.or_else(|| {
        (manifest.set.uuid != head.uuid || manifest.items.len() != items.len()).then(|| "what it holds".to_owned())
    });
    odd.map(|what| {
        format!("its manifest and the catalog disagree on {what}; `lastset media scan --rebuild` goes by the media")
    })
}
