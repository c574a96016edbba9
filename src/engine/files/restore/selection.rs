//! The part of a tree that a restore is asked for, and the contents that it takes.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::engine::files::entry::{Entry, FileKind};
use crate::engine::files::listing::Listings;
use crate::engine::files::merge::Sorted;
use crate::error::Result;
use crate::model::{Digest, FilePath, Monitor};

#[derive(Clone)]
pub struct Selection {
    listings: Listings,
    /// The listings that make up the tree, oldest first.
    chain: Vec<Digest>,
    /// The outermost paths that are restored with all that is in them, in order.
    pub tops: Vec<FilePath>,
}

#[derive(Clone, Copy)]
pub struct Need {
    /// How many distinct files have this content.
    pub uses: u32,
    /// The earliest generation that may hold it.
    pub changed: u64,
    /// The backup could not read the file and has reported that. An earlier copy is better than nothing.
    pub is_optional: bool,
}

#[derive(Default)]
pub struct Needs {
    pub contents: HashMap<Digest, Need>,
    /// The generations that those contents came with.
    pub generations: BTreeSet<u64>,
    pub entries: u64,
    pub bytes: u64,
    /// The tops that the tree does not have.
    pub absent: Vec<FilePath>,
}

impl Selection {
    /// With no `paths`, the whole tree is selected.
    pub fn new(listings: &Listings, chain: Vec<Digest>, paths: &[FilePath]) -> Result<Self> {
        let roots = match chain.last() {
            Some(newest) => listings.header(*newest)?.roots,
            None => Vec::new(),
        };
        let holds_a_root = |path: &FilePath| roots.iter().any(|root| root.is_within(path));
        let is_in_tree = |path: &FilePath| roots.iter().any(|root| path.is_within(root));
        let whole_roots = roots.iter().filter(|root| paths.is_empty() || paths.iter().any(|path| root.is_within(path)));
        // A path above the roots stands for those roots, and is no top itself.
        let other_paths = paths.iter().filter(|path| is_in_tree(path) || !holds_a_root(path));
        let mut tops: Vec<FilePath> = whole_roots.chain(other_paths).cloned().collect();
        tops.sort();
        tops.dedup_by(|next, kept| next.is_within(kept));
        Ok(Self { listings: listings.clone(), chain, tops })
    }

    pub fn top_of(&self, path: &FilePath) -> Option<&FilePath> {
        self.tops[..self.tops.partition_point(|top| top <= path)].last().filter(|top| path.is_within(top))
    }

    /// What is chosen, and the folders on the way to it.
    pub fn entries(&self) -> Result<Sorted<'_, Entry>> {
        let is_on_way =
            |entry: &Entry| entry.kind == FileKind::Folder && self.tops.iter().any(|top| top.is_within(&entry.path));
        let is_beyond =
            |entry: &Entry| self.tops.last().is_none_or(|last| entry.path > *last && !entry.path.is_within(last));
        let is_wanted = move |entry: &Entry| {
            entry.kind != FileKind::Deleted && (self.top_of(&entry.path).is_some() || is_on_way(entry))
        };
        let entries = self.listings.fold(&self.chain)?.take_while(move |entry| !entry.as_ref().is_ok_and(is_beyond));
        Ok(Box::new(entries.filter(move |entry| match entry {
            Ok(entry) => is_wanted(entry),
            Err(_) => true,
        })))
    }

    pub fn needs(&self, monitor: &dyn Monitor) -> Result<Needs> {
        let mut needs = Needs { absent: self.tops.clone(), ..Needs::default() };
        let mut hard_links = HashSet::new();
        for entry in self.entries()? {
            monitor.check()?;
            let entry = entry?;
            if self.top_of(&entry.path).is_none() {
                continue;
            }
            needs.entries += 1;
            needs.absent.retain(|top| !entry.path.is_within(top));
            let Some(content) = entry.content.as_ref().filter(|_| entry.kind == FileKind::File) else { continue };
            let changed = entry.changed;
            let is_optional = entry.is_unread();
            let need = needs.contents.entry(content.digest).or_insert(Need { uses: 0, changed, is_optional });
            need.changed = need.changed.min(changed);
            need.is_optional &= is_optional;
            if !is_optional {
                needs.generations.insert(changed);
            }
            let is_first_name = entry.identity().is_none_or(|identity| hard_links.insert(identity));
            if is_first_name {
                need.uses = need.uses.saturating_add(1);
                needs.bytes = needs.bytes.saturating_add(entry.stored_size());
            }
        }
        Ok(needs)
    }
}
