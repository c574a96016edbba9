//! The one gate through which a medium is destroyed: by `expire`, `media erase`, `media label`, `drive test`, the
//! recycling of a cartridge, the clean-up after a crash, or a follower that drops its small sets.
//!
//! A medium passes only if all of this holds, and any error on the way is a reason to keep it:
//!
//! 1. It lies in a pool of the config.
//! 2. Its label has just been read, and is the one that the catalog knows ([`contents`]).
//! 3. It holds nothing beyond what the catalog knows, since the catalog may be an old copy ([`contents`]).
//! 4. No hold covers it, and no set on it is being written or is needed ([`claims`], and [`data_loss`] for an erasure).
//!    A followed set goes on the strength of other sets, whose labels have just been read ([`witnesses`]).
//!
//! The medium's lock, or for a cartridge the drive's, keeps backups from appending meanwhile. A set could still be
//! brought back by `expire --undo` or a scan, so the last step before the destruction is one transaction that checks
//! which sets count and condemns the medium. After that no set on it can be brought back.
//!
//! The trace gives only the kind of an error. Its text, which the caller reports, may have the url of a bucket in it.

mod claims;
mod contents;
mod data_loss;
mod witnesses;

use std::collections::{BTreeMap, BTreeSet};

use tracing::span::EnteredSpan;
use tracing::{debug, debug_span};

pub use claims::grace_until;
pub use contents::is_waste;

use super::Workspace;
use super::state::availability;
use crate::catalog::{BadNews, Disposal, MediumDisposal};
use crate::error::{Error, Result};
use crate::lock::{Lock, Resource};
use crate::media::{Identity, MediumFile, Pools, Tape};
use crate::model::{Custody, Location, Medium, MediumId, Monitor, SetId, words};

/// Why a medium is to be destroyed. The purpose decides which checks the operator has waived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The sets on the medium have expired.
    Expiry { waits_for_grace: bool },
    /// The operator wants the cartridge for something else. `overwrite` gives up what the catalog does not know.
    Reuse { overwrite: bool },
    /// The operator gives up the sets on the medium. The caller holds the locks of their sources.
    Erasure { accept_data_loss: bool },
    /// The medium has nothing but this set, which is known never to have been finished.
    CleanUp(SetId),
    /// The medium has a followed set that has just been expired, since other sets do all that it does.
    Spare,
}

/// Why a medium stays.
#[derive(Debug)]
pub enum Refusal {
    /// Nothing is wrong, and the medium can go later. The words complete "it stays, since ...".
    NotYet(String),
    /// A check has failed, or could not be made.
    Trouble(Error),
}

/// What has become of a medium that has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Deleted,
    /// The medium has only been taken out of the catalog. It is gone already, or is not ours to delete.
    Forgotten,
    /// The sets have been given up, and the file is deleted when it is reachable again.
    Postponed,
    /// Nothing has been given up yet. The medium comes to the gate again when its file is reachable.
    Requested,
}

type GateResult<T> = Result<T, Refusal>;

pub struct Gate<'a> {
    workspace: &'a Workspace,
    pools: &'a Pools<'a>,
    monitor: &'a dyn Monitor,
    purpose: Purpose,
    /// In a dry run nothing is changed, and these sets are taken to have expired just now.
    dry_run: Option<BTreeSet<SetId>>,
    /// The sets that count, and that the operator has agreed to give up.
    agreed: Vec<SetId>,
    /// The last judgement of each source that has been judged, by the source's name.
    judged: BTreeMap<String, NeededSets>,
    /// The sets that take the place of a spare one.
    witnesses: Vec<SetId>,
    /// The media of witnesses whose labels have been read.
    seen_media: BTreeSet<MediumId>,
}

/// The expired sets that a source needs. The judgement is valid until the catalog has more bad news.
struct NeededSets {
    bad_news: BadNews,
    reasons: BTreeMap<SetId, String>,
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
    format!("lastset media erase {}", words::shell(label))
}

/// The refusal of a medium with sets that the catalog does not know.
fn holds_more(medium: &Medium) -> Error {
    Error::failed(format!("{} holds more than the catalog knows", medium.label.name)).hint(format!(
        "`lastset media scan` adds that. To give it up unseen: {} --accept-data-loss",
        erase_command(&medium.label.name)
    ))
}

fn how_to_give_up(medium: &Medium) -> String {
    format!("To give it up all the same: {} --accept-data-loss", erase_command(&medium.label.name))
}

fn trace_refusal(refusal: &Refusal) {
    match refusal {
        Refusal::NotYet(reason) => debug!(reason, "the medium stays for now"),
        Refusal::Trouble(error) => debug!(kind = ?error.kind, "the medium stays, since a check or a step has failed"),
    }
}

impl<'a> Gate<'a> {
    pub fn new(workspace: &'a Workspace, pools: &'a Pools<'a>, purpose: Purpose, monitor: &'a dyn Monitor) -> Self {
        Self {
            workspace,
            pools,
            monitor,
            purpose,
            dry_run: None,
            agreed: Vec::new(),
            judged: BTreeMap::new(),
            witnesses: Vec::new(),
            seen_media: BTreeSet::new(),
        }
    }

    /// Makes the gate only say what would happen if the sets in `expiring` had expired.
    pub fn dry_run(self, expiring: BTreeSet<SetId>) -> Self {
        Self { dry_run: Some(expiring), ..self }
    }

    /// A medium passes only if the sets that count on it are exactly these. Another source may have appended one while
    /// the operator was being asked.
    pub fn agree_to(&mut self, sets: &[SetId]) {
        self.agreed = sets.to_vec();
    }

    /// Names the sets that make the next medium spare.
    pub fn rely_on(&mut self, witnesses: &[SetId]) {
        self.witnesses = witnesses.to_vec();
    }

    /// Deletes a medium that is a file or an object.
    pub fn delete(&mut self, medium: &Medium) -> GateResult<Outcome> {
        let _span = self.enter_span(medium);
        self.check_and_delete(medium).inspect_err(trace_refusal)
    }

    /// Takes a cartridge out of the catalog, so that the caller may write over it. `identity` has just been read.
    pub fn release(&mut self, medium: &Medium, tape: &mut Tape, identity: &Identity) -> GateResult<()> {
        let _span = self.enter_span(medium);
        self.check_and_release(medium, tape, identity).inspect_err(trace_refusal)
    }

    /// Takes a medium out of the catalog, and leaves the medium itself alone.
    pub fn forget(&mut self, medium: &Medium) -> GateResult<Outcome> {
        let _span = self.enter_span(medium);
        self.check_and_forget(medium).inspect_err(trace_refusal)
    }

    /// Judges only the sets on the medium, and destroys nothing. Returns the sets that still count, which only an
    /// erasure gives up.
    pub fn check_claims(&mut self, medium: &Medium) -> GateResult<Vec<SetId>> {
        let _span = self.enter_span(medium);
        self.check_sets(medium).inspect_err(trace_refusal)
    }

    fn enter_span(&self, medium: &Medium) -> EnteredSpan {
        let dry_run = self.dry_run.is_some();
        debug_span!("gate", medium = %medium.label.name, purpose = ?self.purpose, dry_run).entered()
    }

    fn check_and_delete(&mut self, medium: &Medium) -> GateResult<Outcome> {
        let _lock = self.lock(medium)?;
        if let Location::Outside(path) = &medium.location {
            return match self.purpose {
                Purpose::Erasure { .. } => self.check_and_forget(medium),
                _ => Err(Refusal::NotYet(format!("{path} lies outside any pool"))),
            };
        }
        let file = match self.find(medium) {
            Ok(Some(file)) => file,
            Ok(None) => return self.deal_with_absence(medium, None),
            Err(outage) => return self.deal_with_absence(medium, Some(outage)),
        };
        if self.dry_run.is_none() && self.workspace.catalog.disposal(medium.id)? == Some(Disposal::Deleting) {
            // If a run was killed as it was about to delete this medium, its sets can be brought back again.
            self.require_recorded(self.workspace.catalog.cancel_deletion(medium.id))?;
        }
        self.check_sets(medium)?;
        self.check_file(medium, &file)?;
        debug!("the medium has passed every check");
        if self.dry_run.is_some() {
            return Ok(Outcome::Deleted);
        }
        // The catalog must never promise what is gone, so sets that still count are given up first.
        let sentence = if self.agreed.is_empty() { MediumDisposal::Delete } else { MediumDisposal::Erase };
        self.condemn(medium, sentence)?;
        #[allow(clippy::disallowed_methods, reason = "this is the gate")]
        if let Err(error) = file.delete() {
            debug!("the file could not be deleted, so the deletion is cancelled");
            self.require_recorded(self.workspace.catalog.cancel_deletion(medium.id))?;
            return Err(error.into());
        }
        debug!("deleted the medium");
        // Should this fail, the next run finds the mark and no file, and finishes the job.
        let _ = self.workspace.catalog.forget_medium(medium.id);
        Ok(Outcome::Deleted)
    }

    fn check_and_release(&mut self, medium: &Medium, tape: &mut Tape, identity: &Identity) -> GateResult<()> {
        self.check_identity(medium, identity, "the cartridge")?;
        if matches!(identity, Identity::Ours { .. }) {
            self.reread_unjudged(medium, tape)?;
        }
        self.check_sets(medium)?;
        self.check_end(medium, tape)?;
        debug!("the cartridge has passed every check");
        self.condemn(medium, MediumDisposal::Forget)
    }

    fn check_and_forget(&mut self, medium: &Medium) -> GateResult<Outcome> {
        self.check_sets(medium)?;
        if self.dry_run.is_none() {
            // An erasure that accepts no loss only writes the medium off, since it may yet turn up.
            let is_write_off = self.purpose == Purpose::Erasure { accept_data_loss: false };
            let sentence = if is_write_off { MediumDisposal::WriteOff } else { MediumDisposal::Forget };
            self.condemn(medium, sentence)?;
        }
        Ok(Outcome::Forgotten)
    }

    /// Whether the operator has agreed to lose sets that the catalog does not know.
    fn gives_up_unknown_sets(&self) -> bool {
        matches!(self.purpose, Purpose::Erasure { accept_data_loss: true } | Purpose::Reuse { overwrite: true })
    }

    fn lock(&self, medium: &Medium) -> GateResult<Option<Lock>> {
        if self.dry_run.is_some() {
            return Ok(None);
        }
        let resource = Resource::new(&self.workspace.config, "medium", &medium.label.name);
        match self.purpose {
            // No other run appends to a medium that has no finished set, and the run that failed may hold this lock.
            Purpose::CleanUp(_) => Ok(None),
            Purpose::Erasure { .. } => Ok(Some(resource.lock("erasing it", self.monitor)?)),
            Purpose::Expiry { .. } | Purpose::Reuse { .. } | Purpose::Spare => {
                match resource.try_lock("deleting it")? {
                    Some(lock) => Ok(Some(lock)),
                    None => Err(Error::failed("it is being written to").into()),
                }
            }
        }
    }

    /// Finds the medium's file, under its own name or that of its draft. It is an error if the pool cannot be reached.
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
        availability::check_pool(self.workspace, config.pool(&medium.label.pool)?)?;
        Ok(None)
    }

    /// Decides on a medium whose file was not found. That does not prove it gone: the disk may be away, or another disk
    /// may have taken its place. `outage` is why the pool cannot be reached, if it cannot.
    fn deal_with_absence(&mut self, medium: &Medium, outage: Option<Error>) -> GateResult<Outcome> {
        let catalog = &self.workspace.catalog;
        let was_being_deleted = outage.is_none() && catalog.disposal(medium.id)? == Some(Disposal::Deleting);
        debug!(
            pool_reachable = outage.is_none(),
            was_being_deleted,
            custody = ?medium.custody,
            "the medium's file was not found"
        );
        if was_being_deleted || medium.custody == Custody::Lost {
            return self.check_and_forget(medium);
        }
        match (self.purpose, outage) {
            (Purpose::Erasure { accept_data_loss: true }, _) => {
                self.check_sets(medium)?;
                if self.dry_run.is_none() {
                    self.condemn(medium, MediumDisposal::Erase)?;
                }
                Ok(Outcome::Postponed)
            }
            // By the time that the medium is back, it may be the only copy.
            (Purpose::Erasure { accept_data_loss: false }, _) => {
                if self.dry_run.is_none() {
                    catalog.request_erasure(medium.id)?;
                    debug!("recorded the request; the erasure is judged when the file is back");
                }
                Ok(Outcome::Requested)
            }
            (_, Some(outage)) => Err(outage.into()),
            (_, None) if medium.is_offsite() => Err(Error::failed("it is off site").into()),
            (_, None) => Err(Refusal::NotYet("its file is not in the pool just now".to_owned())),
        }
    }

    /// Records the sentence, in the same transaction that checks that only the agreed sets count on the medium.
    fn condemn(&self, medium: &Medium, sentence: MediumDisposal) -> GateResult<()> {
        match self.workspace.catalog.condemn(medium.id, &self.agreed, sentence) {
            Ok(true) => {
                debug!(?sentence, sets_given_up = ?self.agreed, "condemned the medium in the catalog");
                Ok(())
            }
            Ok(false) => {
                debug!(agreed = ?self.agreed, "the sets that count are no longer the agreed ones");
                let finding = format!("the sets on {} have just changed, so it was left alone", medium.label.name);
                Err(Error::failed(finding).hint("Run this again.").into())
            }
            Err(error) => self.require_recorded(Err(error)),
        }
    }

    /// Passes on a failure to write the catalog, except in a clean-up: a backup that has filled the catalog's disk has
    /// to delete its files before anything can be recorded.
    fn require_recorded(&self, written: Result<()>) -> GateResult<()> {
        match written {
            Ok(()) => Ok(()),
            Err(error) if matches!(self.purpose, Purpose::CleanUp(_)) => {
                debug!(kind = ?error.kind, "the catalog could not be written; the clean-up goes on without it");
                Ok(())
            }
            Err(error) => Err(error.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::model::{Label, Silent};

    /// A disk can be pulled between a caller's look at it and the gate's.
    #[test]
    fn a_dry_run_records_nothing_about_a_medium_that_is_away() {
        let folder = tempfile::tempdir().unwrap();
        let text = "state = 'state'\n[pools.disk]\nkind = 'disk'\npath = 'away'\n";
        let workspace = Workspace::open(Config::parse(&folder.path().join("lastset.toml"), text).unwrap()).unwrap();
        let medium = Medium::new(Label::new("a".into(), "disk", 1024), Location::InPool("a.bkf".into()), None);
        let medium = workspace.catalog.put_medium(medium).unwrap();
        let pools = workspace.pools("a test", &Silent);
        for (accept_data_loss, outcome) in [(false, Outcome::Requested), (true, Outcome::Postponed)] {
            let gate = Gate::new(&workspace, &pools, Purpose::Erasure { accept_data_loss }, &Silent);
            assert_eq!(gate.dry_run(BTreeSet::new()).delete(&medium).unwrap(), outcome);
            assert_eq!(workspace.catalog.disposal(medium.id).unwrap(), None);
        }
    }
}
