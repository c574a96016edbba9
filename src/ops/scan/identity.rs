//! Tells what a scan finds from what the catalog has under the same name.

use super::Scanner;
use crate::error::Result;
use crate::media::{self, Identity, MediumFile};
use crate::model::{Label, Location, Mark, Medium, MediumState, words};

impl Scanner<'_> {
    /// Puts a medium in the catalog. One that is there already moves to its new place.
    pub(super) fn admit(&self, mut found: Medium) -> Result<Medium> {
        let catalog = &self.workspace.catalog;
        if let Some(known) = catalog.medium_of(&found.label)? {
            let label = Label { name: known.label.name, ..found.label };
            return catalog.put_medium(Medium {
                label,
                location: found.location,
                barcode: found.barcode.or(known.barcode),
                ..known
            });
        }
        // Two catalogs may have given the same name, and an erased cartridge keeps its own.
        if catalog.medium(&found.label.name)?.is_some() {
            found.label.name = format!("{}~{:.8}", found.label.name, found.label.uuid.to_string());
        }
        catalog.put_medium(found)
    }

    /// Disks that are mounted in each other's places look like that too.
    pub(super) fn warn_of_move(&mut self, found: &Medium) -> Result<()> {
        let Some(known) = self.workspace.catalog.medium_of(&found.label)? else { return Ok(()) };
        if let (Location::Outside(copy), Location::InPool(_)) = (&known.location, &found.location) {
            let name = &known.label.name;
            self.report.warnings.push(format!(
                "{name} is now the file in pool `{}`, and no longer {copy}. To check that it is sound: lastset verify {}",
                found.label.pool,
                words::shell(name)
            ));
        }
        let config = &self.workspace.config;
        let (Ok(from), Ok(to)) = (config.pool(&known.label.pool), config.pool(&found.label.pool)) else {
            return Ok(());
        };
        if from.name != to.name {
            self.report.warnings.push(format!(
                "{} has moved from pool `{}` to `{}`, whose retention now applies. To see what that means: lastset expire --dry-run",
                known.label.name, from.name, to.name
            ));
        }
        Ok(())
    }

    /// The file that the catalog has for this medium, if that is another one and no worse. `own_pool` is the pool that
    /// the medium was written to.
    pub(super) fn original_of(&self, found: &Medium, own_pool: &str, length: Option<u64>) -> Result<Option<String>> {
        let file_of = |medium: &Medium| MediumFile::of(&self.workspace.config, medium).ok().flatten();
        let Some(known) = self.workspace.catalog.medium_of(&found.label)? else { return Ok(None) };
        let Some(file) =
            file_of(&known).filter(|file| Some(file.title()) != file_of(found).as_ref().map(MediumFile::title))
        else {
            return Ok(None);
        };
        let Ok(mut device) = file.open() else { return Ok(None) };
        let is_same =
            matches!(media::identify(&mut *device), Ok(Identity::Ours { label, .. }) if label.uuid == known.label.uuid);
        let is_in_a_pool = |medium: &Medium| matches!(medium.location, Location::InPool(_));
        let is_at_home = |medium: &Medium| medium.label.pool == own_pool;
        let merit = (device.length(), known.state() == MediumState::Good, is_in_a_pool(&known), is_at_home(&known));
        Ok((is_same && merit >= (length, true, is_in_a_pool(found), is_at_home(found))).then(|| file.title()))
    }

    /// A cartridge that is named after its barcode is gone once a later label has been seen under that barcode.
    pub(super) fn write_off_overwritten(&mut self) -> Result<()> {
        let media = self.workspace.catalog.media()?;
        let is_unplaced =
            |old: &&Medium| old.state() == MediumState::Good && old.is_cartridge() && old.barcode.is_none();
        for old in media.iter().filter(is_unplaced) {
            let name = &old.label.name;
            let is_later = |new: &Medium| {
                new.barcode.as_deref() == name.split('~').next() && new.label.created > old.label.created
            };
            if media.iter().any(is_later) {
                self.workspace.catalog.mark_medium(old.id, Mark::Lost)?;
                self.report.unseen.retain(|unseen| unseen != name);
                self.report.skipped.push(format!("{name} has been written over, so it is marked lost"));
            }
        }
        Ok(())
    }
}
