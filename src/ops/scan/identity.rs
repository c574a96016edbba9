//! Matches a scanned medium with the catalog: it may be new, moved, a copy of a known file, or written over another.

use super::Scanner;
use crate::error::Result;
use crate::media::{self, Identity, MediumFile};
use crate::model::{Label, Location, Mark, Medium, MediumState, words};

/// Ranks two files that hold the same medium. The fields are compared in order, and greater is better.
#[derive(PartialEq, PartialOrd)]
struct Merit {
    length: Option<u64>,
    is_good: bool,
    is_in_a_pool: bool,
    is_in_original_pool: bool,
}

impl Scanner<'_> {
    /// Puts a medium in the catalog. If the catalog has it already, it gets its new location.
    pub(super) fn catalog_medium(&self, mut scanned: Medium) -> Result<Medium> {
        let catalog = &self.workspace.catalog;
        if let Some(known) = catalog.medium_of(&scanned.label)? {
            let label = Label { name: known.label.name, ..scanned.label };
            return catalog.put_medium(Medium {
                label,
                location: scanned.location,
                barcode: scanned.barcode.or(known.barcode),
                ..known
            });
        }
        // Two catalogs may have given the same name, and an erased cartridge keeps its own.
        if catalog.medium(&scanned.label.name)?.is_some() {
            scanned.label.name = format!("{}~{:.8}", scanned.label.name, scanned.label.uuid.to_string());
        }
        catalog.put_medium(scanned)
    }

    /// Warns if a known medium has turned up elsewhere. The cause may be two disks mounted in each other's places.
    pub(super) fn warn_of_move(&mut self, scanned: &Medium) -> Result<()> {
        let Some(known) = self.workspace.catalog.medium_of(&scanned.label)? else { return Ok(()) };
        if let (Location::Outside(copy), Location::InPool(_)) = (&known.location, &scanned.location) {
            let name = &known.label.name;
            self.report.warnings.push(format!(
                "{name} is now the file in pool `{}`, and no longer {copy}. To check that it is sound: \
                 lastset verify {}",
                scanned.label.pool,
                words::shell(name)
            ));
        }
        let config = &self.workspace.config;
        let (Ok(from), Ok(to)) = (config.pool(&known.label.pool), config.pool(&scanned.label.pool)) else {
            return Ok(());
        };
        if from.name != to.name {
            self.report.warnings.push(format!(
                "{} has moved from pool `{}` to `{}`, whose retention now applies. To see what that means: \
                 lastset expire --dry-run",
                known.label.name, from.name, to.name
            ));
        }
        Ok(())
    }

    /// Names the file that the catalog has for a scanned medium, if that is another file and no worse.
    /// `written_to_pool` is the pool that the medium was written to, and `length` is that of the scanned file.
    pub(super) fn original_of(
        &self,
        scanned: &Medium,
        written_to_pool: &str,
        length: Option<u64>,
    ) -> Result<Option<String>> {
        let file_of = |medium: &Medium| MediumFile::of(&self.workspace.config, medium).ok().flatten();
        let Some(known) = self.workspace.catalog.medium_of(&scanned.label)? else { return Ok(None) };
        let Some(file) = file_of(&known) else { return Ok(None) };
        if file_of(scanned).is_some_and(|scanned_file| scanned_file.title() == file.title()) {
            return Ok(None);
        }
        let Ok(mut device) = file.open() else { return Ok(None) };
        let is_same =
            matches!(media::identify(&mut *device), Ok(Identity::Ours { label, .. }) if label.uuid == known.label.uuid);
        let merit = |medium: &Medium, length: Option<u64>, is_good: bool| Merit {
            length,
            is_good,
            is_in_a_pool: matches!(medium.location, Location::InPool(_)),
            is_in_original_pool: medium.label.pool == written_to_pool,
        };
        let known_merit = merit(&known, device.length(), known.state() == MediumState::Good);
        let is_no_worse = known_merit >= merit(scanned, length, true);
        Ok((is_same && is_no_worse).then(|| file.title()))
    }

    /// Marks overwritten cartridges as lost. A cartridge that is named after its barcode has been overwritten once a
    /// later label has been seen under that barcode.
    pub(super) fn write_off_overwritten(&mut self) -> Result<()> {
        let media = self.workspace.catalog.media()?;
        let is_unseen_cartridge =
            |old: &&Medium| old.state() == MediumState::Good && old.is_cartridge() && old.barcode.is_none();
        for old in media.iter().filter(is_unseen_cartridge) {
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
