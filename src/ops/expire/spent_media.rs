//! The second half of an expiry: finds the spent media, on which no set counts any more, and takes them to the gate.

use std::collections::BTreeSet;

use tracing::debug;

use super::{Expiry, Waiting, is_in_scope, with_hint};
use crate::config::Source;
use crate::error::Result;
use crate::model::{EventKind, Medium, MediumId, words};
use crate::ops::gate::{Gate, Outcome, Purpose, Refusal};
use crate::ops::state::availability;

impl Expiry<'_> {
    /// The spent media that an expiry of these sources deals with.
    pub(super) fn spent_media(&self, sources: &[Source]) -> Result<Vec<Medium>> {
        let catalog = &self.workspace.catalog;
        let mut spent: BTreeSet<MediumId> = catalog.spent_media()?;
        if self.request.dry_run {
            let expiring = BTreeSet::from_iter(&self.report.expired);
            for (medium, sets) in catalog.sets_by_medium()? {
                if sets.iter().all(|set| expiring.contains(set)) {
                    spent.insert(medium);
                }
            }
        }
        let mut media = Vec::new();
        for medium in catalog.media()?.into_iter().filter(|medium| spent.contains(&medium.id)) {
            let residents = catalog.residents(medium.id)?;
            let has_revived = residents.iter().any(|resident| self.report.revived.contains(&resident.set));
            let is_erased = self.report.deleted.contains(&medium.label.name);
            if !has_revived && !is_erased && is_in_scope(sources, &residents) {
                media.push(medium);
            }
        }
        Ok(media)
    }

    /// Says why sets that have just expired free no room.
    pub(super) fn note_shared_media(&mut self, spent: &[Medium]) {
        let expiring = self.report.sets.iter().filter(|fate| fate.expires);
        let mut labels: BTreeSet<&String> = expiring.flat_map(|fate| &fate.media).collect();
        for label in spent.iter().map(|medium| &medium.label.name).chain(&self.report.deleted) {
            labels.remove(label);
        }
        for label in labels {
            self.report.waiting.push(Waiting { label: label.clone(), reason: "it also has sets that stay".to_owned() });
        }
    }

    pub(super) fn destroy_media(&mut self, spent: Vec<Medium>) -> Result<()> {
        let Self { workspace, pools, monitor, request, .. } = *self;
        let mut gate = Gate::new(workspace, pools, Purpose::Expiry { waits_for_grace: !request.skips_grace }, monitor);
        if request.dry_run {
            gate = gate.dry_run(self.report.expired.iter().copied().collect());
        }
        debug!(count = spent.len(), "taking the spent media to the gate");
        for mut medium in spent {
            monitor.check()?;
            let label = medium.label.name.clone();
            availability::look_for(workspace, &mut medium);
            if medium.is_cartridge() {
                // A cartridge passes the gate when a backup has loaded it.
                self.check_cartridge(&mut gate, &medium);
                continue;
            }
            let outcome =
                if request.forgets_missing && medium.is_absent() { gate.forget(&medium) } else { gate.delete(&medium) };
            match outcome {
                Ok(Outcome::Deleted) => self.report.deleted.push(label),
                Ok(Outcome::Forgotten | Outcome::Postponed | Outcome::Requested) => self.report.forgotten.push(label),
                Err(refusal) => self.add_refusal(label, refusal),
            }
        }
        if !request.dry_run && !self.report.deleted.is_empty() {
            let message = format!("deleted: {}", words::list(&self.report.deleted));
            workspace.event(EventKind::MediaDeleted, None, None, message);
        }
        Ok(())
    }

    /// Reports whether a cartridge can be recycled. A cartridge that is not sound is left out of the report.
    fn check_cartridge(&mut self, gate: &mut Gate, medium: &Medium) {
        let label = medium.label.name.clone();
        // Judging may revive sets that are needed again, so it comes first.
        let judged = gate.check_claims(medium);
        if !medium.is_sound() {
            return;
        }
        match judged {
            Ok(_) => self.report.recyclable.push(label),
            Err(refusal) => self.add_refusal(label, refusal),
        }
    }

    fn add_refusal(&mut self, label: String, refusal: Refusal) {
        match refusal {
            Refusal::NotYet(reason) => self.report.waiting.push(Waiting { label, reason }),
            Refusal::Trouble(error) => {
                let problem = format!("{label} has expired, and is not deleted yet: {}", with_hint(&error));
                self.report.problems.push(problem);
            }
        }
    }
}
