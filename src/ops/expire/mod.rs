//! `lastset expire`: applies the retention rules, and deletes the media that they no longer keep.
//!
//! First the sets that no retention keeps are marked as expired, which can be undone. Then each medium that has only
//! such sets is taken to the gate. A medium that does not pass stays in the catalog, and the next run tries it again.

mod erasures;
mod full_disk;
mod spent_media;
mod undo;

use serde::Serialize;
use tracing::{debug, debug_span};

pub use full_disk::{expire_on_full_disk, is_state_disk_full};
pub use undo::undo;

use super::retention::{self, Inventory, Judgement, SetDecision};
use super::state::file_index;
use super::writer::allocator;
use super::{Workspace, scan};
use crate::catalog::{Claim, Resident};
use crate::config::Source;
use crate::error::{Error, Result};
use crate::lock::{self, Lock, Resource};
use crate::media::{MediumFile, Pools};
use crate::model::{EventKind, Medium, Monitor, SetId, now, words};

#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    /// Sources that the config does not have may be another machine's, and are left alone unless they are named.
    pub sources: &'a [String],
    pub dry_run: bool,
    pub skips_grace: bool,
    /// Whether the operator vouches for the clock, and so for every long pause between backups so far.
    pub trusts_clock: bool,
    /// Whether expired media whose files are missing are taken to be gone for good, and unscanned pools to be empty.
    pub forgets_missing: bool,
}

#[derive(Default, Serialize)]
pub struct ExpireReport {
    pub dry_run: bool,
    pub policies: Vec<PolicyReport>,
    pub sets: Vec<SetDecision>,
    /// The sets that expire in this run.
    pub expired: Vec<SetId>,
    /// The sets that had expired, and count again.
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
    /// Either `source` or `pool` is set.
    pub source: Option<String>,
    pub pool: Option<String>,
    pub keeps: String,
}

#[derive(Serialize)]
pub struct Waiting {
    pub label: String,
    pub reason: String,
}

/// One run of `expire`, with its report so far.
struct Expiry<'a> {
    workspace: &'a Workspace,
    pools: &'a Pools<'a>,
    request: Request<'a>,
    monitor: &'a dyn Monitor,
    report: ExpireReport,
}

pub fn expire(workspace: &Workspace, request: Request, monitor: &dyn Monitor) -> Result<ExpireReport> {
    expire_where(workspace, request, &|_| true, monitor)
}

/// Like [`expire`], but only media that pass `may_go` are taken to the gate.
fn expire_where(
    workspace: &Workspace,
    request: Request,
    may_go: &dyn Fn(&Medium) -> bool,
    monitor: &dyn Monitor,
) -> Result<ExpireReport> {
    workspace.config.check_retentions()?;
    // No follower may drop a set on the strength of one that is about to expire, or the other way round.
    let _pins = workspace.pin_followed_sets();
    let sources = workspace.sources(request.sources)?;
    let pools = &workspace.pools("an expiry", monitor);
    let report =
        ExpireReport { dry_run: request.dry_run, policies: policies(workspace, &sources), ..Default::default() };
    if request.forgets_missing && !request.dry_run {
        for pool in &workspace.catalog.pools_to_scan()? {
            debug!(%pool, "taking the unscanned pool to be empty");
            workspace.catalog.set_scanned(pool)?;
        }
    }
    let mut expiry = Expiry { workspace, pools, request, monitor, report };

    // Erasures go first, so that no set expires on the strength of another that is about to be erased.
    let deletion_lock = expiry.lock_deletions()?;
    expiry.finish_erasures(&sources, may_go)?;
    drop(deletion_lock);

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

    let deletion_lock = expiry.lock_deletions()?;
    let mut spent = expiry.spent_media(&sources)?;
    expiry.note_shared_media(&spent);
    spent.retain(may_go);
    expiry.destroy_media(spent)?;
    drop(deletion_lock);

    if !request.dry_run {
        expiry.prune_state_folder(&sources);
    }
    Ok(expiry.report)
}

fn policies(workspace: &Workspace, sources: &[Source]) -> Vec<PolicyReport> {
    let mut policies = Vec::new();
    for source in sources {
        if let Some(rules) = &source.retention {
            policies.push(PolicyReport { source: Some(source.name.clone()), pool: None, keeps: rules.to_string() });
        }
    }
    for pool in &workspace.config.pools {
        if let Some(rules) = &pool.retention {
            policies.push(PolicyReport { source: None, pool: Some(pool.name.clone()), keeps: rules.to_string() });
        }
    }
    policies
}

impl Expiry<'_> {
    /// Keeps two runs from deleting at once, when each would report the files that the other is deleting. A dry run
    /// takes no lock.
    fn lock_deletions(&self) -> Result<Option<Lock>> {
        if self.request.dry_run {
            return Ok(None);
        }
        let deletions = Resource::new(&self.workspace.config, "expiry", "media");
        Ok(Some(deletions.lock("deleting expired media", self.monitor)?))
    }

    /// Reports what [`Self::expire_sets`] would do.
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
        let Self { workspace, pools, monitor, .. } = *self;
        let _span = debug_span!("expire_sets", source = %source.name).entered();
        let _lock = workspace.source_lock(&source.name).lock("an expiry", monitor)?;
        allocator::recover_interrupted_sets(workspace, pools, &source.name, monitor)?;
        reread_unjudged(workspace, pools, source, monitor)?;
        if self.request.trusts_clock {
            workspace.catalog.trust_clock(&source.name)?;
        }
        // A clock that is behind must not shorten the grace, and a clock that was ahead must not lengthen it.
        let last_backup = workspace.catalog.last_taken(&source.name)?.map(|set| set.started);
        let time = last_backup.unwrap_or_default().max(now());
        workspace.catalog.restart_grace(&source.name, time)?;
        let judgement = retention::review(workspace, source, monitor)?;
        let expiring: Vec<SetId> = judgement.fates.iter().filter(|fate| fate.expires).map(|fate| fate.set).collect();
        if !expiring.is_empty() {
            monitor.check()?;
            workspace.catalog.expire_sets(&expiring, time)?;
            debug!(sets = ?expiring, "marked sets as expired");
            let message = format!("expired: {}", words::sets(&expiring));
            workspace.event(EventKind::SetsExpired, Some(&source.name), None, message);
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
                "{keeps_more}, since the times of its backups have a leap or an unusually long pause. \
                 If it really is {}: lastset expire {name} --trust-clock",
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

    /// Removes old lock files, events and listings. A failure here is only a warning.
    fn prune_state_folder(&mut self, sources: &[Source]) {
        if let Err(error) = prune_locks_and_events(self.workspace) {
            self.report.warnings.push(format!("old lock files and events stay for now: {error}"));
        }
        for source in sources {
            if let Err(error) = prune_listings(self.workspace, source) {
                self.report.warnings.push(format!("old listings of `{}` stay for now: {error}", source.name));
            }
        }
    }
}

/// Whether an expiry of these sources deals with a medium that has these sets. Every expiry deals with an empty medium.
fn is_in_scope(sources: &[Source], residents: &[Resident]) -> bool {
    let is_chosen = |resident: &Resident| sources.iter().any(|source| source.name == resident.source);
    residents.is_empty() || residents.iter().any(is_chosen)
}

fn with_hint(error: &Error) -> String {
    match &error.hint {
        Some(hint) => format!("{error}. {hint}"),
        None => error.to_string(),
    }
}

/// Rereads the sets that lastset 0.1.0 expired, so that they can be judged. Cartridges are not loaded for this.
fn reread_unjudged(workspace: &Workspace, pools: &Pools, source: &Source, monitor: &dyn Monitor) -> Result<()> {
    for id in workspace.catalog.unjudged_media(&source.name)? {
        // A set that spans media has been read whole with its first medium.
        let is_unjudged = workspace.catalog.residents(id)?.iter().any(|resident| resident.claim == Claim::Unjudged);
        let Some(medium) = workspace.catalog.medium_by_id(id)? else { continue };
        if !is_unjudged {
            continue;
        }
        let Ok(Some(file)) = MediumFile::of(&workspace.config, &medium) else { continue };
        debug!(medium = %medium.label.name, "rereading sets that lastset 0.1.0 expired");
        let read = match file.open() {
            Ok(mut device) => scan::reread(workspace, pools, &medium, &mut *device, now(), monitor),
            Err(error) => Err(error),
        };
        match read {
            // The gate keeps a medium that could not be read.
            Err(error) if error.is_medium_fault() => {}
            read => read?,
        }
    }
    Ok(())
}

fn unjudged_warning(workspace: &Workspace, source: &Source) -> Result<Option<String>> {
    let count = workspace.catalog.unjudged_media(&source.name)?.len();
    if count == 0 {
        return Ok(None);
    }
    Ok(Some(format!(
        "lastset 0.1.0 has expired sets of `{}` on {}, and may have been wrong. \
         To have them judged again: lastset media scan",
        source.name,
        words::count(count, "medium", "media")
    )))
}

fn prune_locks_and_events(workspace: &Workspace) -> Result<()> {
    lock::sweep(&workspace.config)?;
    workspace.catalog.prune_events()
}

/// Deletes the listings of a tree that no set on any medium is made from.
fn prune_listings(workspace: &Workspace, source: &Source) -> Result<()> {
    let engine = workspace.engine(source);
    let Some(files) = engine.tree() else { return Ok(()) };
    // If a backup has begun meanwhile, the listings are left to the next expiry.
    let Some(_lock) = workspace.source_lock(&source.name).try_lock("an expiry")? else { return Ok(()) };
    let history = workspace.catalog.history_with_expired(&source.name)?;
    let mut wanted = Vec::new();
    for set in file_index::sets_of(&history) {
        wanted.extend(file_index::tree_items(workspace, set)?.iter().map(|tree| tree.digest));
    }
    if let Some(latest) = history.latest()
        && let Some(newest) = workspace.catalog.newest_generation(latest.stream)?
    {
        wanted.push(newest.digest);
    }
    files.listings.keep_only(wanted)
}
