//! `lastset expire`.
//!
//! First the sets that no retention keeps are marked as expired, which can be undone. Then each medium that has only
//! such sets is taken to the gate. One that does not pass stays on record, and the next run takes it there again.

mod erasures;
mod full_disk;

use std::collections::BTreeSet;

use serde::Serialize;

pub use full_disk::{expire_on_full_disk, is_state_disk_full};

use super::gate::{Gate, Outcome, Purpose, Refusal};
use super::retention::{self, Fate, Inventory, Judgement};
use super::state::file_index;
use super::writer::allocator;
use super::{Engine, Workspace, scan};
use crate::catalog::{Claim, Resident};
use crate::config::Source;
use crate::error::{Error, Result};
use crate::lock::{self, Resource};
use crate::media::{MediumFile, Pools};
use crate::model::{EventKind, Medium, MediumId, Monitor, SetId, now, words};

#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    /// Sources that the config does not have may be another machine's, and are left alone unless they are named.
    pub sources: &'a [String],
    pub dry_run: bool,
    pub skips_grace: bool,
    /// Whether the operator vouches for the clock, and so for every long pause between backups so far.
    pub trusts_clock: bool,
    /// Whether expired media whose files are missing are taken to be gone for good, and pools that no scan has seen.
    pub forgets_missing: bool,
}

#[derive(Default, Serialize)]
pub struct ExpireReport {
    pub dry_run: bool,
    pub policies: Vec<PolicyReport>,
    pub sets: Vec<Fate>,
    /// Those that go.
    pub expired: Vec<SetId>,
    /// Those that had expired, and count again.
    pub revived: Vec<SetId>,
    pub deleted: Vec<String>,
    /// Expired media that were gone already, and have now left the catalog.
    pub forgotten: Vec<String>,
    /// Cartridges that will be written anew when they are next needed.
    pub recyclable: Vec<String>,
    /// Expired media whose time has not come.
    pub waiting: Vec<Waiting>,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct PolicyReport {
    /// One of these two is set.
    pub source: Option<String>,
    pub pool: Option<String>,
    pub keeps: String,
}

#[derive(Serialize)]
pub struct Waiting {
    pub label: String,
    pub reason: String,
}

struct Expiry<'a> {
    workspace: &'a Workspace,
    store: &'a Pools<'a>,
    request: Request<'a>,
    monitor: &'a dyn Monitor,
    report: ExpireReport,
}

pub fn expire(workspace: &Workspace, request: Request, monitor: &dyn Monitor) -> Result<ExpireReport> {
    expire_where(workspace, request, &|_| true, monitor)
}

/// Only media that pass `may_go` are taken to the gate.
fn expire_where(
    workspace: &Workspace,
    request: Request,
    may_go: &dyn Fn(&Medium) -> bool,
    monitor: &dyn Monitor,
) -> Result<ExpireReport> {
    workspace.config.check_retentions()?;
    let sources = workspace.sources(request.sources)?;
    let store = &workspace.store("an expiry", monitor);
    let report =
        ExpireReport { dry_run: request.dry_run, policies: policies(workspace, &sources), ..Default::default() };
    if request.forgets_missing && !request.dry_run {
        workspace.catalog.pools_to_scan()?.iter().try_for_each(|pool| workspace.catalog.set_scanned(pool))?;
    }
    let mut expiry = Expiry { workspace, store, request, monitor, report };
    // Two runs at once would each report the files that the other is deleting.
    let deletions = Resource::new(&workspace.config, "expiry", "media");
    let run_job = || (!request.dry_run).then(|| deletions.lock("deleting expired media", monitor)).transpose();
    // These go first, so that no set expires on the strength of one that is about to be erased.
    let turn = run_job()?;
    expiry.finish_erasures(&sources, may_go)?;
    drop(turn);
    for source in &sources {
        if request.dry_run {
            expiry.preview(source)?;
        } else {
            expiry.expire_sets(source)?;
        }
    }
    if request.dry_run {
        expiry.show_erased_sets();
    }
    let turn = run_job()?;
    let mut spent = expiry.spent_media(&sources)?;
    expiry.note_shared_media(&spent);
    spent.retain(may_go);
    expiry.destroy_media(spent)?;
    drop(turn);
    if !request.dry_run {
        if let Err(error) = lock::sweep(&workspace.config).and_then(|()| workspace.catalog.prune_events()) {
            expiry.report.warnings.push(format!("old lock files and events stay for now: {error}"));
        }
        for source in &sources {
            if let Err(error) = drop_listings(workspace, source) {
                expiry.report.warnings.push(format!("old listings of `{}` stay for now: {error}", source.name));
            }
        }
    }
    Ok(expiry.report)
}

/// Makes every expired set count again that is still on its media.
pub fn undo(workspace: &Workspace, sources: &[String], monitor: &dyn Monitor) -> Result<ExpireReport> {
    let mut report = ExpireReport::default();
    for source in &workspace.sources(sources)? {
        let name = &source.name;
        let _lock = workspace.source_lock(name).lock("undoing an expiry", monitor)?;
        reread_unjudged(workspace, &workspace.store("undoing an expiry", monitor), source, monitor)?;
        let sets = workspace.catalog.summaries(Some(name), None)?;
        let expired: Vec<SetId> = sets.iter().filter(|set| set.recoverable).map(|set| set.set).collect();
        let mut revived = workspace.catalog.revive_sets(&expired)?;
        revived.extend(erasures::cancel(workspace, name)?);
        if !revived.is_empty() {
            workspace.event(
                EventKind::SetsRevived,
                Some(name),
                None,
                format!("expiry undone: {}", words::sets(&revived)),
            );
        }
        report.warnings.extend(unjudged_warning(workspace, source)?);
        report.warnings.extend(absence_warning(workspace, name, &revived)?);
        report.revived.extend(revived);
    }
    Ok(report)
}

fn absence_warning(workspace: &Workspace, source: &str, revived: &[SetId]) -> Result<Option<String>> {
    let mut history = workspace.catalog.history(source)?;
    workspace.look_for_media(&mut history);
    let absent = history.media_where(Medium::is_absent);
    let out_of_reach = history.holders().filter(|holder| holder.media.iter().any(|id| absent.contains(id)));
    let sets: BTreeSet<SetId> =
        out_of_reach.filter_map(|holder| holder.set).filter(|set| revived.contains(set)).collect();
    Ok((!sets.is_empty()).then(|| {
        format!(
            "{} cannot be restored just now, since files are missing from the pool",
            words::sets(&Vec::from_iter(sets))
        )
    }))
}

fn policies(workspace: &Workspace, sources: &[Source]) -> Vec<PolicyReport> {
    let mut policies = Vec::new();
    for source in sources {
        let keeps = source.retention.iter().map(ToString::to_string);
        policies.extend(keeps.map(|keeps| PolicyReport { source: Some(source.name.clone()), pool: None, keeps }));
    }
    for pool in &workspace.config.pools {
        let keeps = pool.retention.iter().map(ToString::to_string);
        policies.extend(keeps.map(|keeps| PolicyReport { source: None, pool: Some(pool.name.clone()), keeps }));
    }
    policies
}

impl Expiry<'_> {
    fn preview(&mut self, source: &Source) -> Result<()> {
        let mut inventory = Inventory::with_expired(self.workspace, source, self.monitor)?;
        if self.request.trusts_clock {
            inventory.trust_clock();
        }
        if self.request.forgets_missing {
            inventory.forget_unseen_pools();
        }
        let judgement = inventory.judge(self.monitor)?;
        self.add_judgement(source, judgement)
    }

    fn expire_sets(&mut self, source: &Source) -> Result<()> {
        let Self { workspace, store, monitor, .. } = *self;
        let _lock = workspace.source_lock(&source.name).lock("an expiry", monitor)?;
        allocator::tidy(workspace, store, &source.name, monitor)?;
        reread_unjudged(workspace, store, source, monitor)?;
        if self.request.trusts_clock {
            workspace.catalog.trust_clock(&source.name)?;
        }
        // A clock that is behind must not shorten the grace, and one that was ahead must not stretch it.
        let last_backup = workspace.catalog.last_taken(&source.name)?.map(|set| set.started);
        let time = last_backup.unwrap_or_default().max(now());
        workspace.catalog.restart_grace(&source.name, time)?;
        let judgement = retention::review(workspace, source, monitor)?;
        let going: Vec<SetId> = judgement.fates.iter().filter(|fate| fate.expires).map(|fate| fate.set).collect();
        if !going.is_empty() {
            monitor.check()?;
            workspace.catalog.expire_sets(&going, time)?;
            workspace.event(
                EventKind::SetsExpired,
                Some(&source.name),
                None,
                format!("expired: {}", words::sets(&going)),
            );
        }
        self.add_judgement(source, judgement)
    }

    fn add_judgement(&mut self, source: &Source, judgement: Judgement) -> Result<()> {
        let Judgement { fates, to_revive, kept_for_the_clock, is_eased_by_trust, obstacle, warnings, .. } = judgement;
        if let Some(error) = obstacle {
            self.report.problems.push(format!("nothing of `{}` can expire: {}", source.name, with_hint(&error)));
        }
        self.report.revived.extend(to_revive);
        self.report.warnings.extend(warnings);
        let name = &source.name;
        let keeps_more = format!("`{name}` keeps {} more", words::count(kept_for_the_clock, "set", "sets"));
        if is_eased_by_trust {
            self.report.warnings.push(format!(
                "{keeps_more}, since the times of its backups have a leap or an unusually long pause. If it really is {}: lastset expire {name} --trust-clock",
                words::time(now()),
            ));
        } else if kept_for_the_clock > 0 {
            self.report.warnings.push(format!("{keeps_more}, since the dates of its backups are out of order"));
        }
        self.report.warnings.extend(unjudged_warning(self.workspace, source)?);
        self.report.expired.extend(fates.iter().filter(|fate| fate.expires).map(|fate| fate.set));
        self.report.sets.extend(fates);
        Ok(())
    }

    /// The media that have no set that counts, and are the business of these sources.
    fn spent_media(&self, sources: &[Source]) -> Result<Vec<Medium>> {
        let catalog = &self.workspace.catalog;
        let mut spent: BTreeSet<MediumId> = catalog.spent_media()?;
        if self.request.dry_run {
            let going = BTreeSet::from_iter(&self.report.expired);
            let all_go = |sets: &[SetId]| sets.iter().all(|set| going.contains(set));
            spent.extend(catalog.sets_by_medium()?.into_iter().filter(|(_, sets)| all_go(sets)).map(|(id, _)| id));
        }
        let mut media = Vec::new();
        for medium in catalog.media()?.into_iter().filter(|medium| spent.contains(&medium.id)) {
            let residents = catalog.residents(medium.id)?;
            let has_revived = residents.iter().any(|resident| self.report.revived.contains(&resident.set));
            let is_erased = self.report.deleted.contains(&medium.label.name);
            if !has_revived && !is_erased && is_business_of(sources, &residents) {
                media.push(medium);
            }
        }
        Ok(media)
    }

    /// Says why sets that have just expired free no room.
    fn note_shared_media(&mut self, spent: &[Medium]) {
        let going = self.report.sets.iter().filter(|fate| fate.expires);
        let mut labels: BTreeSet<&String> = going.flat_map(|fate| &fate.media).collect();
        for label in spent.iter().map(|medium| &medium.label.name).chain(&self.report.deleted) {
            labels.remove(label);
        }
        let waiting =
            |label: &String| Waiting { label: label.clone(), reason: "it also has sets that stay".to_owned() };
        self.report.waiting.extend(labels.into_iter().map(waiting));
    }

    fn destroy_media(&mut self, spent: Vec<Medium>) -> Result<()> {
        let Self { workspace, store, monitor, request, .. } = *self;
        let mut gate = Gate::new(workspace, store, Purpose::Expiry { waits_for_grace: !request.skips_grace }, monitor);
        if request.dry_run {
            gate = gate.dry_run(self.report.expired.iter().copied().collect());
        }
        for mut medium in spent {
            monitor.check()?;
            let label = medium.label.name.clone();
            workspace.look_for(&mut medium);
            let outcome = if medium.is_cartridge() {
                // A cartridge passes the gate when a backup has loaded it.
                self.check_cartridge(&mut gate, &medium);
                continue;
            } else if request.forgets_missing && medium.is_absent() {
                gate.forget(&medium)
            } else {
                gate.delete(&medium)
            };
            match outcome {
                Ok(Outcome::Deleted) => self.report.deleted.push(label),
                Ok(Outcome::Forgotten | Outcome::Postponed | Outcome::Requested) => self.report.forgotten.push(label),
                Err(refusal) => self.add_refusal(label, refusal),
            }
        }
        if !request.dry_run && !self.report.deleted.is_empty() {
            workspace.event(
                EventKind::MediaDeleted,
                None,
                None,
                format!("deleted: {}", words::list(&self.report.deleted)),
            );
        }
        Ok(())
    }

    fn check_cartridge(&mut self, gate: &mut Gate, medium: &Medium) {
        let label = medium.label.name.clone();
        match gate.check_claims(medium) {
            _ if !medium.is_sound() => {}
            Ok(_) => self.report.recyclable.push(label),
            Err(refusal) => self.add_refusal(label, refusal),
        }
    }

    fn add_refusal(&mut self, label: String, refusal: Refusal) {
        match refusal {
            Refusal::NotYet(reason) => self.report.waiting.push(Waiting { label, reason }),
            Refusal::Trouble(error) => {
                self.report
                    .problems
                    .push(format!("{label} has expired, and is not deleted yet: {}", with_hint(&error)));
            }
        }
    }
}

/// Whether a medium with these sets is for an expiry of these sources to deal with. An empty one is for any.
fn is_business_of(sources: &[Source], residents: &[Resident]) -> bool {
    let is_chosen = |resident: &Resident| sources.iter().any(|source| source.name == resident.source);
    residents.is_empty() || residents.iter().any(is_chosen)
}

fn with_hint(error: &Error) -> String {
    match &error.hint {
        Some(hint) => format!("{error}. {hint}"),
        None => error.to_string(),
    }
}

/// Has the sets that lastset 0.1.0 expired read again, where that takes no cartridge.
fn reread_unjudged(workspace: &Workspace, store: &Pools, source: &Source, monitor: &dyn Monitor) -> Result<()> {
    for id in workspace.catalog.unjudged_media(&source.name)? {
        // A set that spans media has been read whole with the first of them.
        let is_due = workspace.catalog.residents(id)?.iter().any(|resident| resident.claim == Claim::Unjudged);
        let Some(medium) = workspace.catalog.medium_by_id(id)?.filter(|_| is_due) else { continue };
        let Ok(Some(file)) = MediumFile::of(&workspace.config, &medium) else { continue };
        let read =
            file.open().and_then(|mut device| scan::reread(workspace, store, &medium, &mut *device, now(), monitor));
        match read {
            // The gate keeps a medium that could not be read.
            Err(error) if error.is_of_medium() => {}
            read => read?,
        }
    }
    Ok(())
}

fn unjudged_warning(workspace: &Workspace, source: &Source) -> Result<Option<String>> {
    let count = workspace.catalog.unjudged_media(&source.name)?.len();
    Ok((count > 0).then(|| {
        format!(
            "lastset 0.1.0 has expired sets of `{}` on {}, and may have been wrong. To have them judged again: lastset media scan",
            source.name,
            words::count(count, "medium", "media")
        )
    }))
}

/// Deletes the listings of a tree that no set on any medium is made from.
fn drop_listings(workspace: &Workspace, source: &Source) -> Result<()> {
    let engine = workspace.engine(source);
    let Engine::Tree(files) = &engine else { return Ok(()) };
    // A backup may have begun since, and the next expiry will do.
    let Some(_lock) = workspace.source_lock(&source.name).try_lock("an expiry")? else { return Ok(()) };
    let history = workspace.catalog.history_with_expired(&source.name)?;
    let mut wanted = Vec::new();
    for set in file_index::sets_of(&history) {
        wanted.extend(workspace.tree_items(set)?.iter().map(|tree| tree.digest));
    }
    if let Some(latest) = history.latest() {
        wanted.extend(workspace.catalog.newest_generation(latest.stream)?.map(|generation| generation.digest));
    }
    files.listings.keep_only(wanted)
}
