//! Checks that a medium is what the catalog takes it for, by reading its label and whatever follows its last known set.

use tracing::debug;

use super::{Gate, GateResult, Purpose, erase_command, holds_more};
use crate::catalog::{Catalog, Claim, Disposal, SetStatus};
use crate::error::{Error, Result};
use crate::media::{self, Device, FoundVolume, Identity, MediumFile, SetEnd, SetReader};
use crate::model::{Medium, MediumHealth, Timestamp, words};
use crate::ops::scan;

/// Where a medium with no set ends: after its label and one filemark.
const END_OF_LABEL: u64 = 2;

/// Whether a volume beyond the last set that counts is of no use to anybody, and so may be destroyed.
pub fn is_waste(catalog: &Catalog, volume: &FoundVolume) -> Result<bool> {
    Ok(match (catalog.set_status(volume.set.uuid)?, &volume.ending) {
        (Some((_, SetStatus::GivenUp)), _) => true,
        // A set that continues on another medium may have been finished there, for all that this catalog knows.
        (Some((_, SetStatus::Unfinished)), SetEnd::Unfinished) => true,
        _ => false,
    })
}

impl Gate<'_> {
    pub(super) fn check_file(&self, medium: &Medium, file: &MediumFile) -> GateResult<()> {
        if let Some(target) = file.link_target() {
            debug!(link_target = %target.display(), "the file is a link, which is never deleted");
            let finding = format!("{} is a link to {}, which is not ours to delete", file.title(), target.display());
            let hint = "Move the file back into the pool, or delete both and run: lastset expire --forget-missing";
            return Err(Error::failed(finding).hint(hint).into());
        }
        let mut device = file.open()?;
        let identity = media::identify(&mut *device)?;
        let is_labelled = matches!(identity, Identity::Ours { .. });
        // A draft is created under a free name, and may have been cut off at any byte.
        if is_labelled || !file.is_draft() {
            self.check_identity(medium, &identity, &file.title())?;
        }
        if is_labelled {
            self.check_end(medium, &mut *device)?;
        }
        Ok(())
    }

    /// Refuses a medium whose label is not the one in the catalog. `title` is what the error calls the medium.
    pub(super) fn check_identity(&self, medium: &Medium, identity: &Identity, title: &str) -> GateResult<()> {
        let may_overwrite = self.purpose == Purpose::Reuse { overwrite: true };
        let is_erasure = matches!(self.purpose, Purpose::Erasure { .. });
        let accept = |reason: &str| {
            debug!(reason, "the label check has passed");
            Ok(())
        };
        let hint = match identity {
            Identity::Ours { label, .. } if label.uuid == medium.label.uuid => {
                return accept("the label is the one in the catalog");
            }
            _ if may_overwrite => return accept("the operator has agreed to overwrite whatever is there"),
            Identity::Blank => return accept("the medium is blank, so there is nothing to lose"),
            Identity::Ours { .. } | Identity::Foreign(Some(_)) => "Move that away, and run this again.".to_owned(),
            // Only the operator can tell a ruined medium from something else that has taken its name.
            _ if is_erasure && medium.health != MediumHealth::Sound => {
                return accept("the operator is erasing a medium that is known not to be sound");
            }
            _ => {
                let name = words::shell(&medium.label.name);
                let erase = erase_command(&medium.label.name);
                format!("If it is what is left of {name}: lastset media mark {name} bad && {erase}")
            }
        };
        debug!("the label is not the one in the catalog");
        Err(Error::failed(format!("{title} {identity}")).hint(hint).into())
    }

    /// Refuses a medium that has more on it than the catalog knows.
    pub(super) fn check_end(&self, medium: &Medium, device: &mut dyn Device) -> GateResult<()> {
        let catalog = &self.workspace.catalog;
        if self.gives_up_unknown_sets() || catalog.disposal(medium.id)? == Some(Disposal::Erased) {
            debug!("not looking for unknown sets, since the operator has given them up");
            return Ok(());
        }
        let known_end = match catalog.last_set_on(medium.id)? {
            None => END_OF_LABEL,
            Some(last_set) => {
                let Some(end) = last_set.end else {
                    debug!("the last known set has left no room for another");
                    return Ok(());
                };
                end.next
            }
        };
        let actual_end = device.seek_end()?;
        debug!(known_end, actual_end, "compared the end of the medium with the catalog");
        if actual_end <= known_end {
            return Ok(());
        }
        let rest = SetReader::on(self.pools, medium, device)?.find_sets(known_end, self.monitor)?;
        let mut is_disposable = rest.problems.is_empty() || matches!(self.purpose, Purpose::CleanUp(_));
        for volume in &rest.volumes {
            let standing = catalog.set_status(volume.set.uuid)?;
            let is_being_cleaned_up = standing.is_some_and(|(set, _)| self.purpose == Purpose::CleanUp(set));
            is_disposable &= is_being_cleaned_up || is_waste(catalog, volume)?;
        }
        debug!(
            volumes = rest.volumes.len(),
            problems = rest.problems.len(),
            is_disposable,
            "read what lies beyond the last known set"
        );
        if is_disposable { Ok(()) } else { Err(holds_more(medium).into()) }
    }

    /// Sets that were expired unjudged get their items back from the cartridge, so that they can be judged now.
    pub(super) fn reread_unjudged(&self, medium: &Medium, device: &mut dyn Device) -> Result<()> {
        let residents = self.workspace.catalog.residents(medium.id)?;
        let is_erasure = matches!(self.purpose, Purpose::Erasure { .. });
        if !is_erasure && residents.iter().any(|resident| resident.claim == Claim::Unjudged) {
            debug!("rereading sets that lastset 0.1.0 expired");
            // These sets have been expired for long enough, so they get no new grace.
            scan::reread(self.workspace, self.pools, medium, device, Timestamp::default(), self.monitor)?;
        }
        Ok(())
    }
}
