//! Puts the sets that a scan meets into the catalog: by their manifests, or else by what can be salvaged.

use std::path::Path;

use tracing::{debug, trace};

use super::{PendingSet, Scanner};
use crate::catalog::SetStatus;
use crate::error::{Error, Result};
use crate::media::{self, Device, FoundVolume, SetEnd, SetReader};
use crate::model::{Label, Location, Manifest, Medium, Place, SetHead, Volume, words};
use crate::ops::Workspace;
use crate::ops::verify::read_back;

impl Scanner<'_> {
    /// The block at which the search for sets begins. On tape, that is after the label and its filemark.
    pub(super) fn first_block(device: &dyn Device) -> u64 {
        if device.length().is_some() { 0 } else { 2 }
    }

    /// Catalogs the sets on a loaded medium from `block` on.
    pub fn scan_volumes(&mut self, device: &mut dyn Device, medium: &Medium, block: u64) -> Result<Vec<FoundVolume>> {
        let mut reader = SetReader::on(self.pools, medium, device)?;
        let found = reader.find_sets(block, self.monitor)?;
        self.report.problems.extend(found.problems.iter().map(|problem| format!("{}: {problem}", medium.label.name)));
        let mut volumes = found.volumes;
        volumes.retain(|found| found.volume.label.uuid == medium.label.uuid);
        for volume in &mut volumes {
            self.catalog_volume(&mut reader, medium, volume)?;
        }
        self.fetch_listings_here(&mut reader, &volumes)?;
        Ok(volumes)
    }

    /// Catalogs one volume, and closes its set if the whole manifest is on this medium. The head in `found` gets the
    /// number and the source name that the set has in this catalog.
    fn catalog_volume(&mut self, reader: &mut SetReader, medium: &Medium, found: &mut FoundVolume) -> Result<()> {
        let catalog = &self.workspace.catalog;
        let FoundVolume { set, volume, ending } = found;
        set.source = self.local_name(set, medium)?;
        self.ask_for_other_pools(set)?;
        let mut status = catalog.admit_set(set)?;
        trace!(set = set.id, volume = volume.sequence, ?status, "found a volume");
        if status == SetStatus::Expired {
            if self.is_asked_for {
                self.report.added.extend(catalog.revive_sets(&[set.id])?);
            }
            status = SetStatus::Complete;
        }
        let manifest = match *ending {
            SetEnd::Closed { manifest, end, size } => {
                catalog.put_volume(set.id, volume, end)?;
                if let Some(size) = size {
                    catalog.set_size(set.id, size)?;
                }
                Some(manifest)
            }
            // The catalog keeps what it knows of the end of a complete set, even if that end is no longer there.
            _ if status == SetStatus::Complete => None,
            SetEnd::Continued | SetEnd::Unfinished => {
                catalog.put_volume(set.id, volume, None)?;
                None
            }
        };
        if status == SetStatus::Complete || (status == SetStatus::GivenUp && manifest.is_none()) {
            return Ok(());
        }
        let pending = self.pending.entry(set.id).or_insert(PendingSet { head: set.clone(), manifest: None });
        pending.manifest = manifest.or(pending.manifest);
        if let Some(place) = manifest.filter(|place| place.first_volume == volume.sequence) {
            let outcome = self.close_set(reader, set, place, medium);
            // If the set is still pending, its manifest cannot be read at this place.
            if let Some(pending) = self.pending.get_mut(&set.id) {
                pending.manifest = None;
            }
            self.tolerate(&format!("the manifest of set {}", set.id), outcome)?;
        }
        Ok(())
    }

    /// A catalog that lacks this set may lack more, in pools that it has not scanned. Those pools are flagged before
    /// the set can count, since an expiry would otherwise judge the set without them.
    fn ask_for_other_pools(&mut self, set: &SetHead) -> Result<()> {
        let catalog = &self.workspace.catalog;
        if self.is_asked_for && !self.has_met_unknown_set && catalog.set_status(set.uuid)?.is_none() {
            self.has_met_unknown_set = true;
            for pool in &self.workspace.config.pools {
                catalog.ask_for_scan(&pool.name)?;
            }
        }
        Ok(())
    }

    /// Reads the manifest at `place`, and completes the set in the catalog. The manifest ends on `last_medium`. Media
    /// of the set that the catalog does not know are assumed to be in the same pool and folder.
    fn close_set(&mut self, reader: &mut SetReader, head: &SetHead, place: Place, last_medium: &Medium) -> Result<()> {
        let catalog = &self.workspace.catalog;
        let on_media = self.workspace.on_media(head)?;
        let manifest = Manifest { set: head.clone(), ..reader.read_manifest_at(&on_media, place, self.monitor)? };
        let mut erased = Vec::new();
        // A catalog that was copied during the backup may have a volume, and not yet its place on the medium.
        let is_placed = |listed: &Volume| {
            on_media.volumes.iter().any(|(known, _)| known.sequence == listed.sequence && known.is_placed())
        };
        for volume in manifest.volumes.iter().filter(|listed| !is_placed(listed)) {
            if catalog.medium_of(&volume.label)?.is_none() {
                let name = media::file_name(&volume.label.name);
                let file = last_medium
                    .location
                    .file()
                    .map(|file| Path::new(file).with_file_name(name).to_string_lossy().into_owned());
                let label = Label { pool: last_medium.label.pool.clone(), ..volume.label.clone() };
                let medium = self.catalog_medium(Medium::new(label, Location::from_file(file), None))?;
                if catalog.was_erased(&volume.label)? {
                    erased.push(medium.id);
                } else {
                    self.report.unseen.push(medium.label.name);
                }
            }
            catalog.put_volume(head.id, volume, None)?;
        }
        self.read_back_if_required(reader, &manifest)?;
        if let Some(number) = catalog.adopt_set(&manifest)? {
            self.report.problems.push(format!(
                "set {} holds another generation {number} than other sets have or build on, so `{}` or the state \
                 folder was once put back from a copy. If the source is sound, take a full",
                head.id, head.source
            ));
        }
        for medium in &erased {
            catalog.forget_medium(*medium)?;
        }
        self.pending.remove(&head.id);
        debug!(set = head.id, "cataloged the set from its manifest");
        if erased.is_empty() {
            self.report.added.push(head.id);
        }
        Ok(())
    }

    /// Reads back a set whose run was interrupted before it could do so, if the pool asks for that.
    fn read_back_if_required(&mut self, reader: &mut SetReader, manifest: &Manifest) -> Result<()> {
        let set = self.workspace.on_media(&manifest.set)?;
        let status = self.workspace.catalog.set_status(set.uuid)?.map(|(_, status)| status);
        if status != Some(SetStatus::Unfinished) || !read_back::is_to_be_read_back(self.workspace, &set) {
            return Ok(());
        }
        // The set's other cartridges cannot be loaded while this one is in the drive.
        if set.volumes.len() > 1 && set.volumes.iter().any(|(_, medium)| medium.is_cartridge()) {
            let problem = format!("set {} has not been read back, which `lastset verify` does", manifest.set.id);
            if !self.is_asked_for {
                return Err(Error::unavailable(format!("{problem} after `lastset media scan`")));
            }
            self.report.problems.push(problem);
            return Ok(());
        }
        self.report.problems.extend(read_back::read_back(self.workspace, self.pools, reader, manifest, self.monitor)?);
        Ok(())
    }

    /// Deals with the sets that are still pending once all media have been seen: those whose manifest spans media, and
    /// those that have none.
    pub(super) fn close_pending_sets(&mut self, salvage: bool) -> Result<()> {
        let mut reader = SetReader::new(self.pools);
        for pending in self.pending.clone().into_values() {
            self.close_pending_set(&mut reader, pending, salvage)?;
        }
        Ok(())
    }

    fn close_pending_set(&mut self, reader: &mut SetReader, pending: PendingSet, salvage: bool) -> Result<()> {
        let PendingSet { head, mut manifest } = pending;
        let on_media = self.workspace.on_media(&head)?;
        let Some((_, last_medium)) = on_media.volumes.last() else { return Ok(()) };
        if is_running(self.workspace, &head) {
            return Ok(());
        }
        // An earlier scan may have seen the end of the manifest, and lacked the medium that this scan has brought.
        if manifest.is_none()
            && let Ok(Some(place)) = reader.find_manifest(&on_media)
            && place.first_volume < place.last_volume
        {
            manifest = Some(place);
        }
        if let Some(place) = manifest
            && self.close_set(reader, &head, place, last_medium).is_ok()
        {
            return Ok(());
        }

        self.monitor.task(&format!("Salvaging set {}", head.id), None);
        let salvaged = if salvage { reader.salvage(&on_media, self.monitor)? } else { Default::default() };
        if let Some(place) = salvaged.manifest
            && self.close_set(reader, &head, place, last_medium).is_ok()
        {
            self.report.problems.push(format!(
                "the descriptor that set {} ends with is damaged, and its manifest was found without it",
                head.id
            ));
            return Ok(());
        }
        if !salvaged.items.is_empty() {
            self.workspace.catalog.salvage_set(&head, &salvaged.items)?;
            debug!(set = head.id, items = salvaged.items.len(), "salvaged a set that has no manifest");
            self.report.salvaged.push(head.id);
        }
        if salvage {
            self.workspace.catalog.confirm_expired(head.id)?;
        }
        let count = words::count(salvaged.items.len(), "base or log", "bases and logs");
        let problem = format!("set {} has no manifest on the media scanned so far; {count} salvaged from it", head.id);
        self.report.problems.push(problem);
        Ok(())
    }
}

/// Whether a backup may be writing the set right now.
fn is_running(workspace: &Workspace, head: &SetHead) -> bool {
    workspace.catalog.running_sets(&head.source).is_ok_and(|sets| sets.contains(head))
        && workspace.has_writer(&head.source, head.followed)
}
