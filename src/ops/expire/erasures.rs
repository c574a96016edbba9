//! Finishes the erasures that the operator asked for while the files of the media were away.

use std::collections::BTreeSet;

use tracing::debug;

use super::{Expiry, Waiting, is_in_scope, with_hint};
use crate::catalog::Disposal;
use crate::config::Source;
use crate::error::{Error, Result};
use crate::media::MediumFile;
use crate::model::Medium;
use crate::ops::Workspace;
use crate::ops::gate::{Gate, Outcome, Purpose, erase_command};
use crate::ops::media::erase;

impl Expiry<'_> {
    /// Erases the requested media that have sets of these sources, are back and pass `may_go`. An erasure that fails is
    /// not tried again.
    pub(super) fn finish_erasures(&mut self, sources: &[Source], may_go: &dyn Fn(&Medium) -> bool) -> Result<()> {
        let catalog = &self.workspace.catalog;
        for id in catalog.requested_erasures()? {
            let Some(medium) = catalog.medium_by_id(id)?.filter(may_go) else { continue };
            // The operator has asked for the erasure, so if no source is named, the medium may belong to any source.
            if !self.request.sources.is_empty() && !is_in_scope(sources, &catalog.residents(id)?) {
                continue;
            }
            let label = medium.label.name.clone();
            if !is_back(self.workspace, &medium) {
                let reason = "it is to be erased when its file is back".to_owned();
                self.report.waiting.push(Waiting { label, reason });
                continue;
            }
            debug!(medium = %label, "the file of a medium that is to be erased is back");
            match self.erase(&medium) {
                Ok(true) => self.report.deleted.push(label),
                Ok(false) => {}
                Err(error) => {
                    self.monitor.check()?;
                    if !self.request.dry_run {
                        catalog.cancel_erasure(id)?;
                    }
                    self.report.problems.push(format!(
                        "{label} was to be erased, and stays until you run `{}` again: {}",
                        erase_command(&medium.label.name),
                        with_hint(&error)
                    ));
                }
            }
        }
        Ok(())
    }

    /// Returns whether the medium's file is deleted, or would be.
    fn erase(&mut self, medium: &Medium) -> Result<bool> {
        let Self { workspace, pools, monitor, .. } = *self;
        if self.request.dry_run {
            let gate = Gate::new(workspace, pools, Purpose::Erasure { accept_data_loss: false }, monitor);
            let outcome = gate.dry_run(BTreeSet::new()).delete(medium).map_err(|refusal| refusal.into_error(medium))?;
            return Ok(outcome == Outcome::Deleted);
        }
        // An erasure begins by adopting what the catalog lacks, and a file with such sets loses its mark.
        let confirm = |_: &str| match workspace.catalog.disposal(medium.id)? {
            Some(Disposal::Requested) => Ok(()),
            _ => Err(Error::failed("it holds more than the catalog knew when that was asked for")),
        };
        let erased = erase::erase(workspace, &medium.label.name, false, &confirm, monitor)?;
        if let Some(warning) = erase::stranded_warning(&erased.stranded) {
            self.report.warnings.push(format!("{} is erased, and {warning}", erased.label));
        }
        Ok(erased.deleted)
    }

    /// Corrects the report of a dry run, which has judged the sets as if the media that are to be erased stayed.
    pub(super) fn show_erased_sets(&mut self) {
        let is_erased = |label: &String| self.report.deleted.contains(label);
        for fate in self.report.sets.iter_mut().filter(|fate| fate.media.iter().any(is_erased)) {
            fate.expires = true;
            fate.reason = "a medium of it is to be erased, as was asked for while that was away".to_owned();
        }
    }
}

fn is_back(workspace: &Workspace, medium: &Medium) -> bool {
    let Ok(Some(file)) = MediumFile::of(&workspace.config, medium) else { return false };
    matches!(file.without_retries().size(), Ok(Some(_)))
}
