//! Whether media and pools are where they should be, as far as can be told without loading anything.

use std::collections::{BTreeMap, BTreeSet};

use crate::config::{Pool, is_source_name};
use crate::engine::files;
use crate::error::{Error, Result};
use crate::media;
use crate::media::{Backend, Identity, MediumFile, Sighting};
use crate::model::{Availability, History, Location, Medium, SetId, words};
use crate::ops::Workspace;
use crate::sys::durable;

impl Workspace {
    /// Fills in whether a file or object can be reached just now. One that is off site is not expected to be.
    pub fn look_for(&self, medium: &mut Medium) {
        medium.is_remote = self.config.pools.iter().any(|pool| pool.name == medium.label.pool && pool.offsite);
        if medium.is_readable() && !medium.is_offsite() {
            medium.availability =
                self.availability_of(medium).unwrap_or_else(|error| Availability::Absent(error.message));
        }
    }

    fn availability_of(&self, medium: &Medium) -> Result<Availability> {
        let Some(file) = MediumFile::of(&self.config, medium)? else { return Ok(Availability::Unknown) };
        let found = match self.sizes.look_for(&file)? {
            Sighting::Unknown => return Ok(Availability::Unknown),
            Sighting::Missing => None,
            Sighting::Size(size) => Some(size),
        };
        let expected = medium.known_end.saturating_mul(medium.label.block_size.into());
        let cut_short = |size: u64| format!("{} is cut short, to {size} bytes", file.title());
        if medium.is_suspect
            && let Ok(other @ (Identity::Ours { .. } | Identity::Foreign(Some(_)))) = file.identify()
            && !matches!(&other, Identity::Ours { label, .. } if label.uuid == medium.label.uuid)
        {
            return Ok(Availability::Absent(format!("{} {other}", file.title())));
        }
        Ok(match found {
            None => Availability::Absent(format!("{} is missing", file.title())),
            Some(0) => Availability::Absent(cut_short(0)),
            Some(size) if size < expected => Availability::CutShort(cut_short(size)),
            Some(_) => Availability::Present,
        })
    }

    pub fn look_for_media(&self, history: &mut History) {
        let used: BTreeSet<_> = history.holders().flat_map(|holder| holder.media.iter().copied()).collect();
        history.media.retain(|id, _| used.contains(id));
        history.media.values_mut().for_each(|medium| self.look_for(medium));
        for holder in history.holders_mut().filter(|holder| holder.has_damaged_listing) {
            holder.damaged |= !holder.set.is_some_and(|set| self.has_listings(set).unwrap_or(false));
        }
    }

    /// Whether the state folder has sound copies of the listings of a set.
    fn has_listings(&self, set: SetId) -> Result<bool> {
        let source = self.head_of(set)?.source;
        // The name goes into a path.
        if !is_source_name(&source) {
            return Ok(false);
        }
        let listings = files::Listings::new(&self.config.state, &source);
        Ok(self.tree_items(set)?.iter().all(|tree| listings.is_sound(tree.digest)))
    }

    /// Before anything is given up on the strength of these media: reads the label of each file that seems sound.
    /// Returns the words for those that turn out to be something else, which then count as absent.
    pub fn read_labels(&self, history: &mut History) -> Vec<String> {
        let mut findings = Vec::new();
        for medium in history.media.values_mut().filter(|medium| medium.is_sound()) {
            let Ok(Some(file)) = MediumFile::of(&self.config, medium) else { continue };
            if !file.is_local() || medium.availability != Availability::Present {
                continue;
            }
            let finding = match file.identify() {
                Ok(Identity::Ours { label, .. }) if label.uuid == medium.label.uuid => continue,
                Ok(other) => format!("{} {other}", file.title()),
                Err(error) => error.message,
            };
            let name = words::shell(&medium.label.name);
            findings.push(format!("{finding}, so its sets are not counted. To look into it: lastset verify {name}"));
            medium.availability = Availability::Absent(finding);
        }
        findings
    }

    /// Whether any medium at all is damaged, given up or out of reach.
    pub fn has_unsound_media(&self) -> Result<bool> {
        let mut media = self.catalog.media()?;
        media.iter_mut().for_each(|medium| self.look_for(medium));
        Ok(!media.iter().all(Medium::is_sound))
    }

    /// A catalog that was lost or put back from a copy is behind its pools.
    pub fn scan_advice(&self) -> Result<Option<String>> {
        let mut count = 0;
        for (_, store) in media::local_stores(&self.config) {
            let Ok(files) = store.list() else { continue };
            // Two pools may share a folder.
            let mut known = BTreeMap::new();
            for (pool, _) in self.config.folder_pools().filter(|(_, folder)| Some(*folder) == store.local_folder()) {
                known.extend(self.catalog.files_in(&pool.name)?);
            }
            let names = files.iter().filter_map(|file| file.name.to_str());
            for label in names.filter(|name| !known.contains_key(*name)).filter_map(|name| name.strip_suffix(".bkf")) {
                // The operator has put a copy in its place, and a scan would undo that.
                let is_replaced = self.catalog.medium(label)?.as_ref().is_some_and(is_there_outside);
                count += usize::from(!is_replaced);
            }
        }
        Ok((count > 0).then(|| {
            format!(
                "The catalog does not know {} in the pools: lastset media scan",
                words::count(count, "file", "files")
            )
        }))
    }

    /// Names a pool that a rebuilt catalog knows nothing of, and whose sets may build on those that it does know. A
    /// backup to it proves nothing, since that may have gone under the mount point of a disk that is away.
    pub fn unseen_pool(&self) -> Result<Option<Error>> {
        let names = self.catalog.pools_to_scan()?;
        let is_unseen = |pool: &&Pool| names.contains(&pool.name);
        Ok(self.config.pools.iter().find(is_unseen).map(|Pool { name, .. }| {
            Error::failed(format!("the catalog was filled by a scan that has seen no medium of pool `{name}`")).hint(format!(
                "Make sure that it is within reach, and then: lastset media scan --pool {name}. If it has no backups: lastset expire --forget-missing"
            ))
        }))
    }

    /// Before a set is written. A pool's folder that is a mount point is still there when its disk is not.
    pub fn check_pool(&self, pool: &Pool) -> Result<()> {
        Backend::of(&self.config, pool).check()?;
        let Some(folder) = pool.folder().filter(|folder| !durable::is_mount_point(folder)) else { return Ok(()) };
        if !self.catalog.was_mount_point(&folder.to_string_lossy())? {
            return Ok(());
        }
        Err(Error::unavailable(format!(
            "no disk is mounted on {}, the folder of pool `{}`, as one was before",
            folder.display(),
            pool.name
        ))
        .hint("Mount it. If the pool has moved off that disk for good, run `lastset init`."))
    }

    pub fn note_mount_point(&self, pool: &Pool) -> Result<()> {
        pool.folder().map_or(Ok(()), |folder| {
            self.catalog.set_mount_point(&folder.to_string_lossy(), durable::is_mount_point(folder))
        })
    }
}

/// Whether it is a file outside any pool that is still there.
fn is_there_outside(medium: &Medium) -> bool {
    matches!(&medium.location, Location::Outside(path) if std::path::Path::new(path).exists())
}
