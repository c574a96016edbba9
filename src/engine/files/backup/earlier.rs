//! What the tree held when it was last backed up: its contents, and how much had changed in each generation.
//!
//! A set of changes may be applied to any state from the one that it counts from. So it leaves out only the contents
//! that the tree has had in all of those states. Every chain that the planner can choose then holds them, and the
//! planner needs to know no more than the generation that the changes count from.

use std::collections::{BTreeMap, HashSet};

use super::reading::LARGEST_UNCUT;
use crate::engine::files::content::ShortDigest;
use crate::engine::files::entry::Entry;
use crate::engine::files::merge::Sorted;
use crate::error::Result;
use crate::model::{Digest, Monitor};

/// A smaller content takes less room than the words that would say where else it is.
pub const SMALLEST_SHARED: u64 = 65;

/// How many entries of the last set of changes a listing repeats in any case. Each takes about 60 bytes.
const REPEATED_OF_PARENT: u64 = 20_000;
/// It repeats more of them if that set has this many new bytes for each.
const BYTES_FOR_A_REPEAT: u64 = 6000;
/// How many entries a listing may repeat in all, if it goes back further.
const REPEATED_OF_OLDER: u64 = 1000;

#[derive(Clone, Copy, Default)]
struct Changes {
    entries: u64,
    new_bytes: u64,
}

#[derive(Default)]
pub struct EarlierTree {
    /// Each chunk and each uncut content, with the generation since which the tree has had it. Sorted.
    contents: Vec<(ShortDigest, u64)>,
    /// The stored sizes of the contents that are cut.
    cut_sizes: HashSet<u64>,
    /// The stored sizes of the large contents that are not, because version 0.1.0 has listed them.
    uncut_sizes: HashSet<u64>,
    changes: BTreeMap<u64, Changes>,
}

impl EarlierTree {
    pub fn read(entries: Sorted<Entry>, monitor: &dyn Monitor) -> Result<Self> {
        let mut earlier = Self::default();
        for entry in entries {
            monitor.check()?;
            earlier.add(&entry?);
        }
        earlier.contents.sort_unstable();
        earlier.contents.dedup_by_key(|(digest, _)| *digest);
        Ok(earlier)
    }

    fn add(&mut self, entry: &Entry) {
        let changes = self.changes.entry(entry.changed).or_default();
        changes.entries += 1;
        // A backup that could not read a file does not hold it.
        let Some(content) = entry.content.as_ref().filter(|_| !entry.is_unread()) else { return };
        let size = entry.stored_size();
        let mut add_content = |digest: Digest, since: u64, length: u64| {
            self.contents.push((digest.into(), since));
            if since == entry.changed {
                changes.new_bytes = changes.new_bytes.saturating_add(length);
            }
        };
        for chunk in &content.chunks {
            add_content(chunk.digest, chunk.since, chunk.length.into());
        }
        if !content.chunks.is_empty() {
            self.cut_sizes.insert(size);
        } else if size >= SMALLEST_SHARED {
            add_content(content.digest, content.since.unwrap_or(entry.changed), size);
            if size > LARGEST_UNCUT {
                self.uncut_sizes.insert(size);
            }
        }
    }

    /// The generation since which the tree has had this chunk or uncut content.
    pub fn since(&self, digest: Digest) -> Option<u64> {
        let index = self.contents.binary_search_by_key(&digest.into(), |(digest, _)| *digest).ok()?;
        Some(self.contents[index].1)
    }

    pub fn has_cut_content_of(&self, size: u64) -> bool {
        self.cut_sizes.contains(&size)
    }

    pub fn has_uncut_content_of(&self, size: u64) -> bool {
        self.uncut_sizes.contains(&size)
    }

    /// How far back a listing of the changes since `since` can go at little cost. Should an earlier set be lost with
    /// its listing, the entries that this one repeats tell which files went with it. The deletions before
    /// `deletions_since` are not known any more.
    pub fn lists_since(&self, since: u64, deletions_since: u64) -> u64 {
        let mut repeated = 0;
        for (&generation, changes) in self.changes.range(..=since).rev() {
            repeated += changes.entries;
            let allowed = if generation == since {
                REPEATED_OF_PARENT.max(changes.new_bytes / BYTES_FOR_A_REPEAT)
            } else {
                REPEATED_OF_OLDER
            };
            if repeated > allowed {
                return generation.max(deletions_since);
            }
        }
        deletions_since
    }
}
