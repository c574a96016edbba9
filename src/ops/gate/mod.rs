//! The one gate through which a medium is destroyed: by `expire`, `media erase`, `media label`, `drive test`, the
//! recycling of a cartridge, or the clean-up after a crash.
//!
//! A medium passes only if all of this holds, and any error on the way is a reason to keep it:
//!
//! 1. It lies in a pool of the config.
//! 2. Its label has just been read, and is the one that the catalog knows ([`contents`]).
//! 3. It holds nothing beyond what the catalog knows, which may be an old copy ([`contents`]).
//! 4. No hold covers it, and no set on it is being written or is needed ([`claims`]).
//!
//! The medium's lock, or for a cartridge the drive's, keeps backups from appending meanwhile. A set could still be
//! brought back by `expire --undo` or a scan, so the last step before the destruction is one transaction that checks
//! which sets count and condemns the medium. After that no set on it can be brought back.

mod claims;
mod contents;

use std::collections::{BTreeMap, BTreeSet};

pub use contents::is_waste;

use super::Workspace;
use crate::catalog::{BadNews, Disposal, Sentence};
use crate::error::{Error, Result};
use crate::lock::{Lock, Resource};
use crate::media::{Identity, MediumFile, Pools, Tape};
use crate::model::{Custody, Location, Medium, Monitor, SetId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Its sets have expired.
    Expiry { waits_for_grace: bool },
    /// The operator wants the cartridge for something else. `overwrite` gives up what the catalog does not know.
    Reuse { overwrite: bool },
    /// The operator gives up its sets. The caller holds the locks of their sources.
    Erasure { accept_data_loss: bool },
    /// It has nothing but this set, which is known never to have been finished.
    CleanUp(SetId),
}

/// Why a medium stays.
#[derive(Debug)]
pub enum Refusal {
    /// Nothing is wrong, and its time will come. The words complete "it stays, since ...".
    NotYet(String),
    Trouble(Error),
}

/// What has become of a medium that has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Deleted,
    /// Only the catalog has let go of it. It is gone already, or is not ours to delete.
    Forgotten,
    /// Its sets have been given up, and its file is deleted when that is within reach again.
    Postponed,
    /// Nothing has been given up yet. It comes here again when its file is within reach.
    Requested,
}

type GateResult<T> = Result<T, Refusal>;

pub struct Gate<'a> {
    workspace: &'a Workspace,
    store: &'a Pools<'a>,
    monitor: &'a dyn Monitor,
    purpose: Purpose,
    /// In a dry run nothing is changed, and these sets are taken to have expired just now.
    dry_run: Option<BTreeSet<SetId>>,
    /// The sets that count, and that the operator has agreed to give up.
    agreed: Vec<SetId>,
    /// For each source that has been judged, the expired sets that it needs. They hold until there is more bad news.
    needed: BTreeMap<String, (BadNews, BTreeMap<SetId, String>)>,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Trouble(error)
    }
}

impl Refusal {
    pub fn into_error(self, medium: &Medium) -> Error {
        let name = &medium.label.name;
        match self {
            Self::Trouble(error) => error,
            Self::NotYet(reason) => Error::failed(format!("{name} stays, since {reason}")).hint(how_to_give_up(medium)),
        }
    }
}

pub fn erase_command(label: &str) -> String {
    format!("lastset media erase {}", crate::model::words::shell(label))
}

fn how_to_give_up(medium: &Medium) -> String {
    format!("To give it up all the same: {} --accept-data-loss", erase_command(&medium.label.name))
}

impl<'a> Gate<'a> {
    pub fn new(workspace: &'a Workspace, store: &'a Pools<'a>, purpose: Purpose, monitor: &'a dyn Monitor) -> Self {
        Self { workspace, store, monitor, purpose, dry_run: None, agreed: Vec::new(), needed: BTreeMap::new() }
    }

    /// Only says what would happen, if the sets in `expiring` had expired.
    pub fn dry_run(self, expiring: BTreeSet<SetId>) -> Self {
        Self { dry_run: Some(expiring), ..self }
    }

    /// A medium passes only if the sets that count on it are exactly these. Another source may have appended one while
    /// the operator was being asked.
    pub fn agree_to(&mut self, sets: &[SetId]) {
        self.agreed = sets.to_vec();
    }

    /// Deletes a file or an object.
    pub fn delete(&mut self, medium: &Medium) -> GateResult<Outcome> {
        let _lock = self.lock(medium)?;
        if let Location::Outside(path) = &medium.location {
            return match self.purpose {
                Purpose::Erasure { .. } => self.forget(medium),
                _ => Err(Refusal::NotYet(format!("{path} lies outside any pool"))),
            };
        }
        let file = match self.find(medium) {
            Ok(Some(file)) => file,
            Ok(None) => return self.deal_with_absence(medium, None),
            Err(outage) => return self.deal_with_absence(medium, Some(outage)),
        };
        if self.dry_run.is_none() {
            // If a run was killed as it was about to delete this, the sets can be brought back again.
            self.record(self.workspace.catalog.cancel_deletion(medium.id))?;
        }
        self.check_claims(medium)?;
        self.check_file(medium, &file)?;
        if self.dry_run.is_some() {
            return Ok(Outcome::Deleted);
        }
        // The catalog must never promise what is gone, so sets that still count are given up first.
        self.condemn(medium, if self.agreed.is_empty() { Sentence::Delete } else { Sentence::Erase })?;
        #[allow(clippy::disallowed_methods, reason = "this is the gate")]
        if let Err(error) = file.delete() {
            self.record(self.workspace.catalog.cancel_deletion(medium.id))?;
            return Err(error.into());
        }
        // Should this fail, the next run finds the mark and no file, and finishes the job.
        let _ = self.workspace.catalog.forget_medium(medium.id);
        Ok(Outcome::Deleted)
    }

    /// Makes the catalog let go of a cartridge, which the caller then writes over. `identity` has just been read.
    pub fn release(&mut self, medium: &Medium, tape: &mut Tape, identity: &Identity) -> GateResult<()> {
        self.check_identity(medium, identity, "the cartridge")?;
        if matches!(identity, Identity::Ours { .. }) {
            self.reread_unjudged(medium, tape)?;
        }
        self.check_claims(medium)?;
        self.check_end(medium, tape)?;
        self.condemn(medium, Sentence::Forget)
    }

    /// Takes a medium out of the catalog, and leaves the medium itself alone.
    pub fn forget(&mut self, medium: &Medium) -> GateResult<Outcome> {
        self.check_claims(medium)?;
        let may_be_regretted = self.purpose == Purpose::Erasure { accept_data_loss: false };
        if self.dry_run.is_none() {
            self.condemn(medium, if may_be_regretted { Sentence::WriteOff } else { Sentence::Forget })?;
        }
        Ok(Outcome::Forgotten)
    }

    fn lock(&self, medium: &Medium) -> GateResult<Option<Lock>> {
        let resource = Resource::new(&self.workspace.config, "medium", &medium.label.name);
        match self.purpose {
            _ if self.dry_run.is_some() => Ok(None),
            // No other run appends to a medium that has no finished set, and the run that failed may hold this lock.
            Purpose::CleanUp(_) => Ok(None),
            Purpose::Erasure { .. } => Ok(Some(resource.lock("erasing it", self.monitor)?)),
            Purpose::Expiry { .. } | Purpose::Reuse { .. } => match resource.try_lock("deleting it")? {
                Some(lock) => Ok(Some(lock)),
                None => Err(Error::failed("it is being written to").into()),
            },
        }
    }

    /// Where the medium is, under its own name or that of its draft. It is an error if its pool cannot be reached.
    fn find(&self, medium: &Medium) -> Result<Option<MediumFile>> {
        let config = &self.workspace.config;
        let Some(mut file) = MediumFile::of(config, medium)? else { return Ok(None) };
        if let Purpose::CleanUp(_) = self.purpose {
            file = file.without_retries();
        }
        if file.size()?.is_some() {
            return Ok(Some(file));
        }
        if let Some(draft) = file.draft()
            && draft.size()?.is_some()
        {
            return Ok(Some(draft));
        }
        self.workspace.check_pool(config.pool(&medium.label.pool)?)?;
        Ok(None)
    }

    /// Not seen is not gone: the disk may be away, or another may have taken its place. `outage` is why the pool cannot
    /// be reached, if it cannot.
    fn deal_with_absence(&mut self, medium: &Medium, outage: Option<Error>) -> GateResult<Outcome> {
        let catalog = &self.workspace.catalog;
        let was_being_deleted = outage.is_none() && catalog.disposal(medium.id)? == Some(Disposal::Deleting);
        if was_being_deleted || medium.custody == Custody::Lost {
            return self.forget(medium);
        }
        match (self.purpose, outage) {
            (Purpose::Erasure { accept_data_loss: true }, _) => {
                self.check_claims(medium)?;
                self.condemn(medium, Sentence::Erase)?;
                Ok(Outcome::Postponed)
            }
            // By the time that it is back, it may be the only copy.
            (Purpose::Erasure { accept_data_loss: false }, _) => {
                catalog.request_erasure(medium.id)?;
                Ok(Outcome::Requested)
            }
            (_, Some(outage)) => Err(outage.into()),
            (_, None) if medium.is_offsite() => Err(Error::failed("it is off site").into()),
            (_, None) => Err(Refusal::NotYet("its file is not in the pool just now".to_owned())),
        }
    }

    fn condemn(&self, medium: &Medium, sentence: Sentence) -> GateResult<()> {
        match self.workspace.catalog.condemn(medium.id, &self.agreed, sentence) {
            Ok(true) => Ok(()),
            Ok(false) => {
                let finding = format!("the sets on {} have just changed, so it was left alone", medium.label.name);
                Err(Error::failed(finding).hint("Run this again.").into())
            }
            Err(error) => self.record(Err(error)),
        }
    }

    /// A backup that has filled the catalog's disk has to delete its files before anything can be recorded.
    fn record(&self, outcome: Result<()>) -> GateResult<()> {
        if let Purpose::CleanUp(_) = self.purpose { Ok(()) } else { Ok(outcome?) }
    }
}
