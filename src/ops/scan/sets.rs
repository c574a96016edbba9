//! Puts the sets that a scan meets into the catalog: by their manifests, or else by what can be salvaged.

use std::path::Path;

use super::Scanner;
use crate::catalog::SetStatus;
use crate::error::{Error, Result};
use crate::media::{self, Device, FoundVolume, SetEnd, SetReader};
use crate::model::{Label, Location, Manifest, Medium, Place, SetHead, Volume, words};
use crate::ops::Workspace;

impl Scanner<'_> {
    /// Where to look for sets from. On tape that is behind the label and its filemark.
    pub(super) fn first_block(device: &dyn Device) -> u64 {
        if device.length().is_some() { 0 } else { 2 }
    }

    /// Catalogs the sets on a loaded medium from `block` on.
    pub fn volumes(&mut self, device: &mut dyn Device, medium: &Medium, block: u64) -> Result<Vec<FoundVolume>> {
        let catalog = &self.workspace.catalog;
        let mut reader = SetReader::on(self.store, medium, device)?;
        let mut found = reader.find_sets(block, self.monitor)?;
        self.report.problems.extend(found.problems.iter().map(|problem| format!("{}: {problem}", medium.label.name)));
        found.volumes.retain(|found| found.volume.label.uuid == medium.label.uuid);
        for FoundVolume { set, volume, ending } in &mut found.volumes {
            set.source = self.local_name(set, medium)?;
            self.ask_for_other_pools(set)?;
            let mut standing = catalog.admit_set(set)?;
            if standing == SetStatus::Expired {
                if self.is_asked_for {
                    self.report.added.extend(catalog.revive_sets(&[set.id])?);
                }
                standing = SetStatus::Complete;
            }
            let (manifest, end) =
                if let SetEnd::Closed { manifest, end } = *ending { (Some(manifest), end) } else { (None, None) };
            // What the catalog knows of a set's end stands when that end is no longer there.
            if manifest.is_some() || standing != SetStatus::Complete {
                catalog.put_volume(set.id, volume, end)?;
            }
            if standing == SetStatus::Complete || standing == SetStatus::GivenUp && manifest.is_none() {
                continue;
            }
            let entry = self.open.entry(set.id).or_insert((set.clone(), None));
            entry.1 = manifest.or(entry.1);
            if let Some(place) = manifest.filter(|place| place.first_volume == volume.sequence) {
                let outcome = self.close_set(&mut reader, set, place, medium);
                self.open.entry(set.id).and_modify(|(_, place)| *place = None);
                self.tolerate(&format!("the manifest of set {}", set.id), outcome)?;
            }
        }
        self.fetch_listings_here(&mut reader, &found.volumes)?;
        Ok(found.volumes)
    }

    /// A catalog that lacks this set may lack more, in pools that it knows nothing of. That is noted before the set can
    /// count, since an expiry would then judge it without them.
    fn ask_for_other_pools(&mut self, set: &SetHead) -> Result<()> {
        let catalog = &self.workspace.catalog;
        if self.is_asked_for && !self.has_met_news && catalog.standing(set.uuid)?.is_none() {
            self.has_met_news = true;
            self.workspace.config.pools.iter().try_for_each(|pool| catalog.ask_for_scan(&pool.name))?;
        }
        Ok(())
    }

    /// `beside` is the medium that the manifest ends on; the set's other media are taken to be kept like it.
    fn close_set(&mut self, reader: &mut SetReader, head: &SetHead, place: Place, beside: &Medium) -> Result<()> {
        let catalog = &self.workspace.catalog;
        let on_media = self.workspace.on_media(head)?;
        let manifest = Manifest { set: head.clone(), ..reader.read_manifest_at(&on_media, place, self.monitor)? };
        let mut erased = Vec::new();
        // A catalog that was copied during the backup may have a volume, and not yet its place on the medium.
        let is_placed = |listed: &Volume| {
            on_media.volumes.iter().any(|(known, _)| known.sequence == listed.sequence && known.is_placed())
        };
        for volume in manifest.volumes.iter().filter(|listed| !is_placed(listed)) {
            let name = media::file_name(&volume.label.name);
            let file =
                beside.location.file().map(|file| Path::new(file).with_file_name(name).to_string_lossy().into_owned());
            if catalog.medium_of(&volume.label)?.is_none() {
                let label = Label { pool: beside.label.pool.clone(), ..volume.label.clone() };
                let medium = self.admit(Medium::new(label, Location::from_file(file), None))?;
                if catalog.was_erased(&volume.label)? {
                    erased.push(medium.id);
                } else {
                    self.report.unseen.push(medium.label.name);
                }
            }
            catalog.put_volume(head.id, volume, None)?;
        }
        self.read_back_if_owed(reader, &manifest)?;
        if let Some(number) = catalog.adopt_set(&manifest)? {
            self.report.problems.push(format!(
                "set {} holds another generation {number} than other sets have or build on, so `{}` or the state folder was once \
                 put back from a copy. If the source is sound, take a full",
                head.id, head.source
            ));
        }
        erased.iter().try_for_each(|medium| catalog.forget_medium(*medium))?;
        self.open.remove(&head.id);
        self.report.added.extend(erased.is_empty().then_some(head.id));
        Ok(())
    }

    /// A set whose own run was cut off has not been read back, which its pool may ask for.
    fn read_back_if_owed(&mut self, reader: &mut SetReader, manifest: &Manifest) -> Result<()> {
        let set = self.workspace.on_media(&manifest.set)?;
        let standing = self.workspace.catalog.standing(set.uuid)?.map(|(_, standing)| standing);
        if standing != Some(SetStatus::Unfinished) || !self.workspace.is_to_be_read_back(&set) {
            return Ok(());
        }
        // Its other cartridges cannot be loaded while this one is in the drive.
        if set.volumes.len() > 1 && set.volumes.iter().any(|(_, medium)| medium.is_cartridge()) {
            let problem = format!("set {} has not been read back, which `lastset verify` does", manifest.set.id);
            if !self.is_asked_for {
                return Err(Error::unavailable(format!("{problem} after `lastset media scan`")));
            }
            self.report.problems.push(problem);
            return Ok(());
        }
        self.report.problems.extend(self.workspace.read_back(self.store, reader, manifest, self.monitor)?);
        Ok(())
    }

    /// Manifests that are spread over several media, and sets that have none.
    pub(super) fn close_open_sets(&mut self, salvage: bool) -> Result<()> {
        let mut reader = SetReader::new(self.store);
        for (head, place) in self.open.clone().into_values() {
            let on_media = self.workspace.on_media(&head)?;
            let Some((_, last)) = on_media.volumes.last().filter(|_| !self.workspace.is_running(&head)) else {
                continue;
            };
            // An earlier scan may have seen its end, and lacked the medium that this one has brought.
            let place = place.or_else(|| {
                reader.find_manifest(&on_media).ok().flatten().filter(|place| place.first_volume < place.last_volume)
            });
            if place.is_some_and(|place| self.close_set(&mut reader, &head, place, last).is_ok()) {
                continue;
            }
            self.monitor.task(&format!("Salvaging set {}", head.id), None);
            let found = if salvage { reader.salvage(&on_media, self.monitor)? } else { Default::default() };
            if found.manifest.is_some_and(|place| self.close_set(&mut reader, &head, place, last).is_ok()) {
                self.report.problems.push(format!(
                    "the descriptor that set {} ends with is damaged, and its manifest was found without it",
                    head.id
                ));
                continue;
            }
            let items = found.items;
            if !items.is_empty() {
                self.workspace.catalog.salvage_set(&head, &items)?;
                self.report.salvaged.push(head.id);
            }
            if salvage {
                self.workspace.catalog.confirm_expired(head.id)?;
            }
            let (number, count) = (head.id, words::count(items.len(), "base or log", "bases and logs"));
            self.report
                .problems
                .push(format!("set {number} has no manifest on the media scanned so far; {count} salvaged from it"));
        }
        Ok(())
    }
}

impl Workspace {
    fn is_running(&self, head: &SetHead) -> bool {
        self.catalog.running_sets(&head.source).is_ok_and(|sets| sets.contains(head))
            && self.source_lock(&head.source).is_locked()
    }
}
