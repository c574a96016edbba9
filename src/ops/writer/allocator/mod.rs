//! Gives a set its media, and catalogs each before a byte is written to it.

mod append;
mod cartridges;
mod files;
mod interrupted;

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tracing::debug;

pub use interrupted::{adopt_finished, recover_followed_sets, recover_interrupted_sets};

use crate::catalog::Claim;
use crate::config::{Pool, Source};
use crate::error::{Code, Error, Kind, Result};
use crate::lock::Lock;
use crate::media::{Backend, LoadedMedium, MediaAllocator, Pools, SetReader, Style};
use crate::model::{
    BackupType, EventKind, Manifest, Medium, MediumId, MediumState, Monitor, SetHead, Volume, VolumeEnd, now, words,
};
use crate::ops::gate;
use crate::ops::state::availability;
use crate::ops::verify::read_back;
use crate::ops::{Workspace, host_name, verify};

/// Allocates the media of one set from one pool.
pub struct PoolAllocator<'a> {
    pub workspace: &'a Workspace,
    pub pools: &'a Pools<'a>,
    pub pool: &'a Pool,
    pub head: &'a SetHead,
    /// Media that hold logs which are waiting for another copy.
    pub avoid: BTreeSet<MediumId>,
    /// The media of this set so far.
    pub used: Vec<Medium>,
    /// The locks on files that can be appended to, held for as long as the allocator lives.
    pub locks: Vec<Lock>,
    /// Media that must not get this set, because the set is a copy that has to survive their loss.
    pub banned: BTreeSet<MediumId>,
    /// Whether a medium has turned out to hold sets that the catalog did not know.
    pub has_adopted: Arc<AtomicBool>,
}

/// The head for a new set. A source keeps the owner of its first set, also when a scan found that set.
pub fn new_head(workspace: &Workspace, source: &Source, kind: BackupType, pool: &Pool) -> Result<SetHead> {
    Ok(SetHead {
        id: 0,
        uuid: uuid::Uuid::new_v4(),
        source: source.name.clone(),
        engine: source.kind(),
        kind,
        started: now(),
        host: host_name(),
        owner: workspace.catalog.owner_of(&source.name)?.flatten().unwrap_or_else(|| workspace.owner()),
        recipients: pool.recipients.clone(),
        replica: None,
        followed: false,
    })
}

pub fn style<'a>(workspace: &'a Workspace, pool: &'a Pool) -> Style<'a> {
    let buffer = pool.buffer_size().map(|size| (size, workspace.config.spool_folder(pool)));
    Style { compression: pool.compression, parity: pool.parity, buffer }
}

/// Whether the medium has an expired set that is still in its grace period, and so can be brought back.
fn is_in_grace(workspace: &Workspace, medium: &Medium) -> Result<bool> {
    Ok(workspace.catalog.residents(medium.id)?.iter().any(|resident| match resident.claim {
        Claim::Expired { since } => gate::grace_until(workspace, &resident.source, medium, since).is_some(),
        _ => false,
    }))
}

/// The media of a pool that can take a set: the most recently written first, then empty ones, and last those whose
/// sets have all expired. Each comes with whether it holds any set.
pub fn writable_media(workspace: &Workspace, pool: &Pool, may_append: bool) -> Result<Vec<(Medium, bool)>> {
    let media = workspace.catalog.media()?;
    let spent = workspace.catalog.spent_media()?;
    let mut candidates = Vec::new();
    for medium in media {
        let is_spent = spent.contains(&medium.id);
        let has_room = !medium.is_full || is_spent;
        if medium.label.pool != pool.name || medium.state() != MediumState::Good || !has_room {
            continue;
        }
        if is_spent && is_in_grace(workspace, &medium)? {
            continue;
        }
        let newest_set = workspace.catalog.sets_on(medium.id)?.into_iter().max();
        if may_append || newest_set.is_none() {
            candidates.push((medium, newest_set));
        }
    }
    candidates.sort_by_key(|(medium, newest_set)| (Reverse(*newest_set), spent.contains(&medium.id)));
    Ok(candidates.into_iter().map(|(medium, newest_set)| (medium, newest_set.is_some())).collect())
}

impl MediaAllocator for PoolAllocator<'_> {
    fn mount(&mut self, previous: Option<&Volume>, monitor: &dyn Monitor) -> Result<LoadedMedium> {
        let (medium, loaded) = match Backend::of(&self.workspace.config, self.pool) {
            Backend::Files(store) => self.mount_file(&*store, previous, monitor)?,
            Backend::Tape(pool) => self.mount_cartridge(pool, previous, monitor)?,
        };
        self.workspace.catalog.forget_unfinished(medium.id, self.head.id)?;
        let sequence = self.used.len() as u16 + 1;
        debug!(set = self.head.id, volume = sequence, medium = %medium.label.name, "chose a medium");
        let volume = Volume { sequence, label: medium.label.clone(), start_block: 0, start_address: 0 };
        self.record(&volume, None)?;
        self.used.push(medium);
        Ok(loaded)
    }

    fn record(&mut self, volume: &Volume, end: Option<VolumeEnd>) -> Result<()> {
        self.workspace.catalog.put_volume(self.head.id, volume, end)
    }

    fn record_size(&mut self, bytes: u64) -> Result<()> {
        self.workspace.catalog.set_size(self.head.id, bytes)
    }
}

impl<'a> PoolAllocator<'a> {
    pub fn new(workspace: &'a Workspace, pools: &'a Pools<'a>, pool: &'a Pool, head: &'a SetHead) -> Self {
        Self {
            workspace,
            pools,
            pool,
            head,
            avoid: BTreeSet::new(),
            used: Vec::new(),
            locks: Vec::new(),
            banned: BTreeSet::new(),
            has_adopted: Arc::default(),
        }
    }

    /// Records that the set could not be written, and deletes what there is of it.
    pub fn give_up(&self, error: &Error) {
        let Self { workspace, head, .. } = self;
        debug!(set = head.id, kind = ?error.kind, "giving up the set");
        // Damage that has an error code was found in the source, not on the medium.
        let is_medium_at_fault = error.kind == Kind::Damaged && error.code.is_none();
        if is_medium_at_fault && let Some(medium) = self.used.last() {
            let _ = workspace.catalog.mark_damaged(medium.id);
            workspace.event(
                EventKind::MediumDamaged,
                Some(&head.source),
                Some(head.id),
                format!("medium {}: {error}", medium.label.name),
            );
        }
        // If this fails too, the next run cleans up.
        let _ = interrupted::abandon(workspace, self.pools, head, &error.to_string());
    }

    /// Completes a written set in the catalog. If the catalog fails, the set is still whole on its media, and the next
    /// run adopts it.
    pub fn commit(&self, manifest: &Manifest, monitor: &dyn Monitor) -> Result<()> {
        let Self { workspace, pool, head, .. } = self;
        workspace.sizes.forget(&pool.name);
        let problem = if pool.verify { self.read_back(manifest, monitor)? } else { None };
        workspace.catalog.complete_set(manifest)?;
        debug!(set = head.id, "completed the set in the catalog");
        // The set counts now, and neither of these records is worth failing it for.
        let _ = availability::note_mount_point(workspace, pool);
        if pool.verify && problem.is_none() {
            let _ = self.note_verified();
        }
        let Some(problem) = problem else { return Ok(()) };
        // The set's sound parts may still be of use. Even if recording that fails, the error below is the one to
        // report.
        let _ = workspace.catalog.set_truncated(head.id, None);
        let _ = verify::record_damage(workspace, self.pools, head.id, monitor);
        let media: Vec<&String> = self.used.iter().map(|medium| &medium.label.name).collect();
        Err(Error::failed(format!(
            "set {} was written, and does not read back from {}: {problem}",
            head.id,
            words::list(&media)
        ))
        .code(Code::ReadVerifyFailure)
        .hint("No log was truncated. Run it again, and check the drive or the disk."))
    }

    fn read_back(&self, manifest: &Manifest, monitor: &dyn Monitor) -> Result<Option<String>> {
        let outcome =
            read_back::read_back(self.workspace, self.pools, &mut SetReader::new(self.pools), manifest, monitor);
        outcome.map_err(|error| match error.kind {
            Kind::Cancelled => error,
            _ => Error::failed(format!("set {} was written, and cannot be read back: {error}", self.head.id))
                .hint("No log was truncated. The set counts once a later run has read it back."),
        })
    }

    /// Marks as verified each medium that has only this set, since the read-back has covered all of it.
    fn note_verified(&self) -> Result<()> {
        for medium in &self.used {
            if self.workspace.catalog.sets_on(medium.id)? == [self.head.id] {
                self.workspace.catalog.set_verified(medium.id, now())?;
            }
        }
        Ok(())
    }

    /// The media that can take the next volume, as in [`writable_media`]. A continuation needs an empty one.
    fn writable(&self, is_continuation: bool) -> Result<Vec<(Medium, bool)>> {
        let mut media = writable_media(self.workspace, self.pool, self.pool.append && !is_continuation)?;
        media.retain(|(medium, _)| {
            !self.banned.contains(&medium.id) && self.used.iter().all(|used| used.id != medium.id)
        });
        Ok(media)
    }

    /// The first free name of the form `POOL-0001` after the highest number that the catalog knows.
    fn numbered_name(&self, is_taken: impl Fn(&str) -> Result<bool>) -> Result<String> {
        let known: BTreeSet<String> =
            self.workspace.catalog.media()?.into_iter().map(|medium| medium.label.name.to_lowercase()).collect();
        let number_of =
            |name: &String| name.strip_prefix(&self.pool.name.to_lowercase())?.strip_prefix('-')?.parse::<u32>().ok();
        let mut number = u64::from(known.iter().filter_map(number_of).max().unwrap_or(0));
        loop {
            number += 1;
            let name = format!("{}-{number:04}", self.pool.name);
            if !is_taken(&name)? {
                return Ok(name);
            }
        }
    }
}
