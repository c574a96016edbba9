//! Finds earlier versions to stand in for the files whose contents are on no good medium.

use std::collections::{BTreeMap, HashSet};

use super::Finder;
use crate::engine::files::{ContentSearch, ContentStore, Entry, FileKind, Needs};
use crate::error::Result;
use crate::model::Digest;
use crate::ops::state::file_index::Condition;

impl Finder<'_> {
    /// For each of the `lost` files, which are sorted, the newest earlier version that can be had. `listings` has the
    /// digests of all listings by their generations.
    pub(super) fn stand_ins(
        &self,
        lost: &[Entry],
        listings: &BTreeMap<u64, Digest>,
        mut content_store: Option<&mut ContentStore>,
    ) -> Result<Vec<Entry>> {
        let mut versions = self.earlier_versions(lost, listings)?;
        let mut needs = Needs::of(versions.iter().cloned().map(Ok), self.monitor)?;
        let mut search = ContentSearch::new(&mut needs);
        self.in_any_set(&mut search, Condition::Sound)?;
        if let Some(content_store) = &mut content_store {
            content_store.adopt(search.needs, self.monitor)?;
            search.credit(content_store);
        }
        versions.retain(|version| version.content.as_ref().is_some_and(|content| !search.lacks(content.digest)));
        versions.sort_by(|a, b| a.path.cmp(&b.path).then(b.changed.cmp(&a.changed)));
        versions.dedup_by(|next, kept| next.path == kept.path);
        Ok(versions)
    }

    fn earlier_versions(&self, lost: &[Entry], listings: &BTreeMap<u64, Digest>) -> Result<Vec<Entry>> {
        let digest_of = |entry: &Entry| entry.content.as_ref().map(|content| content.digest);
        let newest = lost.iter().map(|entry| entry.changed).max().unwrap_or(0);
        let mut versions = Vec::new();
        let mut seen = HashSet::new();
        for (_, &listing) in listings.range(..newest).rev() {
            if !self.files.listings.is_sound(listing) {
                continue;
            }
            let (_, entries) = self.files.listings.open(listing)?;
            for entry in entries {
                self.monitor.check()?;
                let entry = entry?;
                let Ok(index) = lost.binary_search_by(|lost| lost.path.cmp(&entry.path)) else { continue };
                let is_earlier = entry.changed < lost[index].changed && digest_of(&entry) != digest_of(&lost[index]);
                if is_earlier && entry.kind == FileKind::File && seen.insert((index, digest_of(&entry))) {
                    versions.push(Entry { is_stand_in: true, ..entry });
                }
            }
        }
        Ok(versions)
    }
}
