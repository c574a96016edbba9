//! Brings the listings of trees back into the state folder, so that files can be found and changes detected.

use std::mem;

use super::Scanner;
use crate::config::is_source_name;
use crate::engine::files::Listings;
use crate::error::{Kind, Result};
use crate::media::{Damage, FoundVolume, Pools, SetReader};
use crate::model::{Medium, Monitor, Point, Range, SetHead, Volume};
use crate::ops::Workspace;
use crate::ops::state::damage;
use crate::ops::state::file_index;

/// Fetches the listings that a backup needs, which may be missing after an interrupted adoption. This loads no tape,
/// and skips media that cannot be read.
pub fn fetch_listings_from_disks(
    workspace: &Workspace,
    pools: &Pools,
    source: &str,
    monitor: &dyn Monitor,
) -> Result<()> {
    let catalog = &workspace.catalog;
    let is_on_disk = |(_, medium): &(Volume, Medium)| {
        medium.is_readable() && workspace.config.folder_pools().any(|(pool, _)| pool.name == medium.label.pool)
    };
    let mut scanner = Scanner::new(workspace, pools, monitor);
    // A listing is made from those of its parents, whose sets a restore may well do without.
    let mut next = catalog.streams(source)?.latest();
    while let Some(point) = next {
        for set in catalog.sets_at(point)? {
            if catalog.volumes(set)?.iter().all(is_on_disk) {
                scanner.trees.insert(set, workspace.head_of(set)?);
            }
        }
        let parent = catalog.generation(point)?.and_then(|generation| generation.parent);
        next = parent.map(|parent| Point { number: parent.number, ..point }).filter(|parent| *parent < point);
    }
    scanner.fetch_other_listings()
}

impl Scanner<'_> {
    /// Fetches the listings that lie wholly on the loaded medium, and remembers the sets that may have others.
    pub(super) fn fetch_listings_here(&mut self, reader: &mut SetReader, volumes: &[FoundVolume]) -> Result<()> {
        for FoundVolume { set, volume, .. } in volumes.iter().filter(|volume| volume.set.layout().has_listing) {
            if self.fetch_listings(reader, set, Some(volume.sequence))? {
                self.trees.insert(set.id, set.clone());
            }
        }
        Ok(())
    }

    /// Fetches the listings that are still missing, from whichever media they are on.
    pub(super) fn fetch_other_listings(&mut self) -> Result<()> {
        let mut reader = SetReader::new(self.pools);
        for set in mem::take(&mut self.trees).values() {
            self.fetch_listings(&mut reader, set, None)?;
        }
        Ok(())
    }

    /// Fetches the missing listings of a set, or only those on the volume `only_from`. Returns whether there may be
    /// more to fetch from other volumes.
    fn fetch_listings(&mut self, reader: &mut SetReader, head: &SetHead, only_from: Option<u16>) -> Result<bool> {
        // The name goes into a path.
        if !is_source_name(&head.source) || !self.workspace.keys.can_decrypt(head) {
            return Ok(false);
        }
        // For an overruled set, the catalog has the digest of another set's listing.
        if self.workspace.catalog.overruled_at(head.id)?.is_some() {
            return Ok(false);
        }
        let workspace = self.workspace;
        let listings = Listings::new(&workspace.config.state, &head.source);
        let items = file_index::tree_items(workspace, head.id)?;
        let mut may_have_more = items.is_empty();
        for tree in items.iter().filter(|tree| !listings.is_sound(tree.digest)) {
            let extent = file_index::listing_extent(workspace, &tree.item).ok();
            let place = extent.map(|extent| extent.place).unwrap_or_default();
            if only_from.is_some_and(|volume| place.first_volume != volume || place.last_volume != volume) {
                may_have_more = true;
                continue;
            }
            let outcome =
                file_index::fetch_listing(workspace, reader, &workspace.on_media(head)?, &listings, tree, self.monitor);
            if let Some(extent) = extent
                && outcome.as_ref().is_err_and(|error| error.kind == Kind::Damaged)
            {
                let damage =
                    Damage { pieces: vec![Range::single(extent.first_file)], cause: None, volumes: place.volumes() };
                damage::add_damage(workspace, &tree.item, head.layout(), &damage)?;
            }
            self.tolerate(&format!("set {}", head.id), outcome)?;
        }
        Ok(may_have_more)
    }
}
