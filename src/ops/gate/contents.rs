//! Whether a medium is what the catalog takes it for.

use super::{Gate, GateResult, Purpose, erase_command};
use crate::catalog::{Catalog, Claim, Disposal, SetStatus};
use crate::error::{Error, Result};
use crate::media::{self, Device, FoundVolume, Identity, MediumFile, SetEnd, SetReader};
use crate::model::{Medium, MediumHealth, Timestamp};
use crate::ops::scan;

/// A label and its filemark.
const EMPTY: u64 = 2;

/// Whether a volume beyond the last set that counts is of no use to anybody, and so may be destroyed.
pub fn is_waste(catalog: &Catalog, volume: &FoundVolume) -> Result<bool> {
    Ok(match (catalog.standing(volume.set.uuid)?, &volume.ending) {
        (Some((_, SetStatus::GivenUp)), _) => true,
        // One that goes on elsewhere may have been finished there, for all that this catalog knows.
        (Some((_, SetStatus::Unfinished)), SetEnd::Unfinished) => true,
        _ => false,
    })
}

impl Gate<'_> {
    pub(super) fn check_file(&self, medium: &Medium, file: &MediumFile) -> GateResult<()> {
        if let Some(target) = file.link_target() {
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
        if is_labelled { self.check_end(medium, &mut *device) } else { Ok(()) }
    }

    pub(super) fn check_identity(&self, medium: &Medium, found: &Identity, title: &str) -> GateResult<()> {
        let is_overwritten = self.purpose == Purpose::Reuse { overwrite: true };
        let is_erased = matches!(self.purpose, Purpose::Erasure { .. });
        let hint = match found {
            Identity::Ours { label, .. } if label.uuid == medium.label.uuid => return Ok(()),
            _ if is_overwritten => return Ok(()),
            // There is nothing on it to lose.
            Identity::Blank => return Ok(()),
            Identity::Ours { .. } | Identity::Foreign(Some(_)) => "Move that away, and run this again.".to_owned(),
            // Only the operator can tell a ruined medium from something else that has taken its name.
            _ if is_erased && medium.health != MediumHealth::Sound => return Ok(()),
            _ => {
                let name = crate::model::words::shell(&medium.label.name);
                format!(
                    "If it is what is left of {name}: lastset media mark {name} bad && {}",
                    erase_command(&medium.label.name)
                )
            }
        };
        Err(Error::failed(format!("{title} {found}")).hint(hint).into())
    }

    /// Refuses a medium that has more on it than the catalog knows.
    pub(super) fn check_end(&self, medium: &Medium, device: &mut dyn Device) -> GateResult<()> {
        let catalog = &self.workspace.catalog;
        if self.gives_up_the_unknown() || catalog.disposal(medium.id)? == Some(Disposal::Erased) {
            return Ok(());
        }
        let known_end = match catalog.last_set_on(medium.id)?.map(|last| last.end) {
            None => EMPTY,
            Some(Some(end)) => end.next,
            // The last set has left no room for another.
            Some(None) => return Ok(()),
        };
        if device.seek_end()? <= known_end {
            return Ok(());
        }
        let rest = SetReader::on(self.store, medium, device)?.find_sets(known_end, self.monitor)?;
        let mut is_spare = rest.problems.is_empty() || matches!(self.purpose, Purpose::CleanUp(_));
        for volume in &rest.volumes {
            let set = catalog.standing(volume.set.uuid)?.map(|(set, _)| set);
            is_spare &= set.map(Purpose::CleanUp) == Some(self.purpose) || is_waste(catalog, volume)?;
        }
        if is_spare { Ok(()) } else { Err(holds_more(medium).into()) }
    }

    pub(super) fn gives_up_the_unknown(&self) -> bool {
        matches!(self.purpose, Purpose::Erasure { accept_data_loss: true } | Purpose::Reuse { overwrite: true })
    }

    /// Sets that were expired unjudged get their items back from the cartridge, so that they can be judged now.
    pub(super) fn reread_unjudged(&self, medium: &Medium, device: &mut dyn Device) -> Result<()> {
        let residents = self.workspace.catalog.residents(medium.id)?;
        let is_wanted = !matches!(self.purpose, Purpose::Erasure { .. });
        if is_wanted && residents.iter().any(|resident| resident.claim == Claim::Unjudged) {
            // They have been expired for long enough, so they get no new grace.
            scan::reread(self.workspace, self.store, medium, device, Timestamp::default(), self.monitor)?;
        }
        Ok(())
    }
}

pub(super) fn holds_more(medium: &Medium) -> Error {
    Error::failed(format!("{} holds more than the catalog knows", medium.label.name)).hint(format!(
        "`lastset media scan` adds that. To give it up unseen: {} --accept-data-loss",
        erase_command(&medium.label.name)
    ))
}
