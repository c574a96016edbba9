//! The contents that a restore takes, each once. There is one for every file of a tree, so they are kept small.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, HashSet};

use crate::engine::files::content::{FileChunk, Location, Shape};
use crate::engine::files::entry::{Entry, FileKind};
use crate::error::Result;
use crate::model::{Digest, Monitor};

/// The position of a content among the [`Needs`].
pub type NeedIndex = u32;

#[derive(Clone, Copy)]
pub struct Need {
    pub digest: Digest,
    /// The size of the file, with its holes.
    size: u64,
    /// The earliest generation that may hold any of it.
    pub since: u64,
    /// How many distinct files are still to be made with it.
    pub uses: u32,
    /// The folder of the content store that it is best written to.
    pub folder: u8,
}

/// A chunk of a needed content.
#[derive(Clone, Copy)]
pub struct NeededChunk {
    pub digest: Digest,
    /// Where it begins among the stored bytes of the content.
    pub at: u64,
    pub length: u64,
}

/// Stored bytes that are to be read from an item.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub location: Location,
    pub content: NeedIndex,
    /// Which chunk of the content they are. None for all of it.
    pub chunk: Option<u32>,
}

impl Wanted {
    pub fn chunk<'a>(&self, needs: &'a Needs) -> Option<&'a NeededChunk> {
        needs.chunks_of(needs.get(self.content)).get(self.chunk? as usize)
    }

    pub fn length(&self, needs: &Needs) -> u64 {
        match self.chunk(needs) {
            Some(chunk) => chunk.length,
            None => needs.shape_of(needs.get(self.content)).stored_size(),
        }
    }
}

#[derive(Default)]
pub struct Needs {
    /// Sorted by digest.
    pub contents: Vec<Need>,
    sparse: HashMap<Digest, Shape>,
    chunks: HashMap<Digest, Vec<NeededChunk>>,
    /// The generations that the contents came with.
    pub generations: BTreeSet<u64>,
    /// Entries of every kind.
    pub entries: u64,
    pub bytes: u64,
}

impl Needs {
    pub fn of(entries: impl Iterator<Item = Result<Entry>>, monitor: &dyn Monitor) -> Result<Self> {
        let mut needs = Self::default();
        let mut hard_links = HashSet::new();
        for entry in entries {
            monitor.check()?;
            let entry = entry?;
            let is_first_name = entry.identity().is_none_or(|identity| hard_links.insert(identity));
            needs.add(&entry, is_first_name);
        }
        needs.contents.sort_unstable_by_key(|need| need.digest);
        needs.contents.dedup_by(|next, kept| {
            let is_same = next.digest == kept.digest;
            if is_same {
                kept.since = kept.since.min(next.since);
                kept.uses = kept.uses.saturating_add(next.uses);
            }
            is_same
        });
        Ok(needs)
    }

    fn add(&mut self, entry: &Entry, is_first_name: bool) {
        self.entries += 1;
        let Some(content) = entry.content.as_ref().filter(|_| entry.kind == FileKind::File) else { return };
        let digest = content.digest;
        let origins = entry.origins();
        let since = origins.iter().copied().fold(entry.changed, u64::min);
        // What a backup could not read is welcome, but no reason to need a medium.
        if !entry.is_unread() {
            self.generations.extend(origins);
        }
        self.contents.push(Need { digest, size: entry.status.size, since, uses: is_first_name.into(), folder: 0 });
        if content.extents.is_some() {
            self.sparse.entry(digest).or_insert_with(|| entry.shape());
        }
        self.add_chunks(digest, &content.chunks);
        if is_first_name {
            self.bytes = self.bytes.saturating_add(entry.stored_size());
        }
    }

    /// Notes how a content is cut, unless that is known.
    pub(super) fn add_chunks(&mut self, content: Digest, chunks: &[FileChunk]) {
        if chunks.is_empty() || self.chunks.contains_key(&content) {
            return;
        }
        let mut needed = Vec::with_capacity(chunks.len());
        let mut at = 0;
        for chunk in chunks {
            needed.push(NeededChunk { digest: chunk.digest, at, length: chunk.length.into() });
            at += u64::from(chunk.length);
        }
        self.chunks.insert(content, needed);
    }

    pub fn index_of(&self, digest: Digest) -> Option<NeedIndex> {
        self.contents.binary_search_by_key(&digest, |need| need.digest).ok().map(|index| index as NeedIndex)
    }

    pub fn get(&self, index: NeedIndex) -> &Need {
        &self.contents[index as usize]
    }

    pub fn find_mut(&mut self, digest: Digest) -> Option<&mut Need> {
        let index = self.index_of(digest)?;
        self.contents.get_mut(index as usize)
    }

    pub fn shape_of(&self, need: &Need) -> Cow<'_, Shape> {
        self.sparse.get(&need.digest).map_or_else(|| Cow::Owned(Shape::new(need.size, None)), Cow::Borrowed)
    }

    /// Empty for a content that is not cut.
    pub fn chunks_of(&self, need: &Need) -> &[NeededChunk] {
        self.chunks.get(&need.digest).map_or(&[], Vec::as_slice)
    }
}
