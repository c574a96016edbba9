//! Checks that nothing has a claim on the sets of a medium: no hold, no running backup, no grace period and no
//! retention rule.

use std::collections::BTreeSet;

use tracing::debug;

use super::{Gate, GateResult, NeededSets, Purpose, Refusal, erase_command, holds_more};
use crate::catalog::{Claim, Resident};
use crate::error::{Error, Result};
use crate::model::{Medium, SetId, Timestamp, now, words};
use crate::ops::Workspace;
use crate::ops::hold;
use crate::ops::retention::{self, Inventory};

/// Until when a set that expired at `since` stays on a medium. None if that time is over.
pub fn grace_until(workspace: &Workspace, source: &str, medium: &Medium, since: Timestamp) -> Option<Timestamp> {
    let grace = workspace.config.retention_of(source, &medium.label.pool)?.grace?;
    since.checked_add_signed(grace).filter(|end| *end > now())
}

impl Gate<'_> {
    /// Returns the sets on the medium that still count, which only an erasure gives up.
    pub(super) fn check_sets(&mut self, medium: &Medium) -> GateResult<Vec<SetId>> {
        let mut residents = self.workspace.catalog.residents(medium.id)?;
        for resident in &mut residents {
            if self.is_expiring_in_dry_run(resident.set) {
                resident.claim = Claim::Expired { since: now() };
            }
        }
        hold::check_not_held(self.workspace, &medium.label)?;
        debug!("no hold covers the medium");
        for resident in &residents {
            debug!(set = resident.set, source = %resident.source, claim = ?resident.claim, "judging a set");
            self.check_claim(medium, resident)?;
        }
        let counting = || residents.iter().filter(|resident| resident.claim == Claim::Counts);
        if self.purpose == (Purpose::Erasure { accept_data_loss: false }) {
            let sources: BTreeSet<&String> = counting().map(|resident| &resident.source).collect();
            for source in sources {
                self.check_not_needed(medium, source)?;
            }
        }
        let counting_sets: Vec<SetId> = counting().map(|resident| resident.set).collect();
        debug!(?counting_sets, "no set stands in the way");
        Ok(counting_sets)
    }

    fn is_expiring_in_dry_run(&self, set: SetId) -> bool {
        self.dry_run.as_ref().is_some_and(|expiring| expiring.contains(&set))
    }

    /// The first arm that matches decides, so the order of the arms is part of the rule.
    fn check_claim(&mut self, medium: &Medium, resident: &Resident) -> GateResult<()> {
        let Resident { set, source, claim } = resident;
        let name = &medium.label.name;
        match (*claim, self.purpose) {
            (_, Purpose::CleanUp(unfinished)) if unfinished == *set && *claim != Claim::Counts => Ok(()),
            (_, Purpose::CleanUp(_)) => Err(Refusal::NotYet(format!("set {set} lies on it too"))),
            (Claim::Running, _) => {
                let finding = format!("{name} has part of set {set}, whose run has not ended");
                let back_up = self.workspace.backup_command(source);
                let hint = format!("Wait for it. If it was killed, the next backup clears it up: {back_up}");
                Err(Error::failed(finding).hint(hint).into())
            }
            (Claim::Unknown, _) if !self.gives_up_unknown_sets() => Err(holds_more(medium).into()),
            // What an unfinished set has left is judged by reading it.
            (Claim::None | Claim::Unfinished | Claim::Unknown, _) => Ok(()),
            // The sets that count are judged together, afterwards.
            (Claim::Counts, Purpose::Erasure { .. }) | (_, Purpose::Erasure { accept_data_loss: true }) => Ok(()),
            (Claim::Remnant, Purpose::Erasure { .. }) => Ok(()),
            (Claim::Remnant, _) => Err(Refusal::NotYet(format!(
                "it is part of set {set}, whose erased volume may turn up. \
                 If it does, run `lastset media scan`; if not, erase this too"
            ))),
            (Claim::Counts, _) => Err(Error::failed(format!("{name} holds sets that have not expired"))
                .hint(format!("To give them up: {}", erase_command(&medium.label.name)))
                .into()),
            (Claim::Unjudged, _) => Err(Refusal::NotYet(format!(
                "lastset 0.1.0 expired set {set} on it, which has to be read and judged again (`lastset media scan`)"
            ))),
            (Claim::Expired { .. }, Purpose::Spare) => self.check_witnesses(*set),
            (Claim::Expired { since }, _) => self.check_expired(medium, resident, since),
        }
    }

    fn check_expired(&mut self, medium: &Medium, resident: &Resident, since: Timestamp) -> GateResult<()> {
        let Resident { set, source, .. } = resident;
        let waits_for_grace = matches!(self.purpose, Purpose::Expiry { waits_for_grace: true } | Purpose::Reuse { .. });
        if waits_for_grace && let Some(end) = grace_until(self.workspace, source, medium, since) {
            return Err(Refusal::NotYet(format!("its grace lasts until {}", words::time(end))));
        }
        // In a dry run the caller has just judged the sets that would expire.
        if self.is_expiring_in_dry_run(*set) {
            return Ok(());
        }
        match self.why_needed(source, *set)? {
            Some(reason) => Err(Refusal::NotYet(format!("set {set} is needed again: {reason}"))),
            None => {
                debug!(set, "judged the expired set again, and nothing needs it");
                Ok(())
            }
        }
    }

    /// Why the source needs this expired set as things are now, if it does. Outside a dry run, judging also revives the
    /// sets that are needed.
    fn why_needed(&mut self, source: &str, set: SetId) -> Result<Option<String>> {
        let bad_news = self.workspace.catalog.bad_news()?;
        if self.judged.get(source).is_none_or(|judged| judged.bad_news != bad_news) {
            let settings = self.workspace.source(source)?;
            let judgement = match self.dry_run {
                Some(_) => Inventory::with_expired(self.workspace, &settings, self.monitor)?.judge(self.monitor)?,
                None => retention::review(self.workspace, &settings, self.monitor)?,
            };
            self.judged.insert(source.to_owned(), NeededSets { bad_news, reasons: judgement.needed });
        }
        Ok(self.judged.get(source).and_then(|judged| judged.reasons.get(&set).cloned()))
    }
}
