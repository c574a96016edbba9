//! Checks the sets that take the place of a followed set. The follower has chosen them from the catalog, which may be
//! out of date by now.

use tracing::debug;

use super::{Gate, GateResult, Refusal};
use crate::error::Result;
use crate::media::{Identity, MediumFile};
use crate::model::{Medium, SetId, SetState};
use crate::ops::state::availability;

impl Gate<'_> {
    pub(super) fn check_witnesses(&mut self, set: SetId) -> GateResult<()> {
        if self.witnesses.is_empty() || !self.workspace.head_of(set)?.followed {
            return Err(Refusal::NotYet(format!("no other set takes the place of set {set}")));
        }
        for witness in self.witnesses.clone() {
            if !self.is_sound(witness)? {
                return Err(Refusal::NotYet(format!("set {witness}, which was to take its place, is not sound")));
            }
        }
        debug!(set, witnesses = ?self.witnesses, "other sets take the place of the set");
        Ok(())
    }

    fn is_sound(&mut self, set: SetId) -> Result<bool> {
        let catalog = &self.workspace.catalog;
        if catalog.summaries(None, Some(set))?.pop().is_none_or(|set| set.state != SetState::Complete) {
            return Ok(false);
        }
        for (_, mut medium) in catalog.volumes(set)? {
            availability::look_for(self.workspace, &mut medium);
            if !medium.is_sound() || !self.has_its_label(&medium)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A cartridge, or a medium off site, is taken on the catalog's word, as it is when logs are truncated.
    fn has_its_label(&mut self, medium: &Medium) -> Result<bool> {
        if self.seen_media.contains(&medium.id) || medium.is_offsite() {
            return Ok(true);
        }
        let Some(file) = MediumFile::of(&self.workspace.config, medium)? else { return Ok(true) };
        let is_same = matches!(file.identify()?, Identity::Ours { label, .. } if label.uuid == medium.label.uuid);
        if is_same {
            self.seen_media.insert(medium.id);
        }
        Ok(is_same)
    }
}
