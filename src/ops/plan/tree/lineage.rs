//! Finds the listings that make up the tree at a point, whatever has become of their media.
//!
//! A listing has the changes since its parent, and repeats some earlier ones. So where the parent's listing is lost,
//! an older one may do in its place.

use std::collections::BTreeMap;

use crate::engine::files::Tree;
use crate::error::Result;
use crate::model::{Digest, Point, Range};
use crate::ops::plan::PlanContext;
use crate::ops::state::file_index::{self, sets_of};

pub struct Lineage {
    /// Oldest first.
    pub chain: Vec<Digest>,
    /// The generations whose changes are in none of the listings. The tree is exact only if there are none.
    pub unlisted: Vec<Range>,
}

impl PlanContext<'_> {
    /// The listings that lead to a point, if the state folder has enough of them to know the tree exactly.
    pub fn lineage(&self, files: &Tree, point: Point) -> Result<Option<Vec<Digest>>> {
        let lineage = self.best_lineage(files, point)?.filter(|lineage| lineage.unlisted.is_empty());
        Ok(lineage.map(|lineage| lineage.chain))
    }

    /// None if the listing of the point itself is missing, or if there is no telling which others it fits.
    pub(super) fn best_lineage(&self, files: &Tree, point: Point) -> Result<Option<Lineage>> {
        let catalog = &self.workspace.catalog;
        let listings = &files.listings;
        let Some(generation) = catalog.generation(point)? else { return Ok(None) };
        if let Some(chain) = listings.lineage(generation.digest) {
            return Ok(Some(Lineage { chain, unlisted: Vec::new() }));
        }
        if !listings.is_sound(generation.digest) || catalog.has_clash(point.stream)? {
            return Ok(None);
        }
        let by_number = self.listings_by_number()?;
        let mut lineage = Lineage { chain: Vec::new(), unlisted: Vec::new() };
        // The listings so far have every change after this generation.
        let mut known_after = point.number;
        let mut next = Some(generation.digest);
        while let Some(digest) = next {
            let header = listings.header(digest)?;
            lineage.chain.push(digest);
            if header.number < known_after {
                lineage.unlisted.push(Range::new(header.number + 1, known_after));
            }
            let Some(parent) = header.parent else {
                known_after = 0;
                break;
            };
            let recorded = catalog.generation(Point { number: header.number, ..point })?;
            let parent_number = recorded.and_then(|generation| generation.parent).map(|parent| parent.number);
            let lists_since = header.lists_since.or(parent_number).unwrap_or(header.number.saturating_sub(1));
            known_after = known_after.min(lists_since);
            let older = by_number.range(..header.number).rev().map(|(_, digest)| *digest);
            let is_usable = |digest: &Digest| !lineage.chain.contains(digest) && listings.is_sound(*digest);
            next = std::iter::once(parent).chain(older).find(is_usable);
        }
        if known_after > 0 {
            lineage.unlisted.push(Range::new(1, known_after));
        }
        lineage.chain.reverse();
        lineage.unlisted.reverse();
        Ok(Some(lineage))
    }

    /// The digest of the listing of each generation that a set is known to hold.
    pub(super) fn listings_by_number(&self) -> Result<BTreeMap<u64, Digest>> {
        let mut by_number = BTreeMap::new();
        for set in sets_of(&self.source_state.history) {
            by_number
                .extend(file_index::tree_items(self.workspace, set)?.iter().map(|tree| (tree.generation, tree.digest)));
        }
        Ok(by_number)
    }
}
