//! Looks for the contents that a restore needs in the listings of sets. A content may come whole from one set, or chunk
//! by chunk from several, and under any name.

use std::collections::{BTreeSet, HashMap};

use super::content_store::ContentStore;
use super::needs::{NeedIndex, Needs, Wanted};
use crate::engine::files::content::{Content, Location, ShortDigest};
use crate::model::Digest;

#[derive(Clone, Copy, PartialEq)]
enum Finding {
    Lacking,
    Whole,
    InChunks,
}

/// A place in a needed content where a chunk belongs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ChunkUse {
    digest: ShortDigest,
    content: NeedIndex,
    chunk: u32,
}

pub struct ContentSearch<'a> {
    pub needs: &'a mut Needs,
    /// One for each need.
    findings: Vec<Finding>,
    lacking_chunks: BTreeSet<ChunkUse>,
    /// How many chunks each cut content still lacks.
    lacking_counts: HashMap<NeedIndex, usize>,
    /// How many contents have not been found.
    pub lacking: usize,
}

impl<'a> ContentSearch<'a> {
    pub fn new(needs: &'a mut Needs) -> Self {
        let lacking = needs.contents.len();
        let findings = vec![Finding::Lacking; lacking];
        let mut search =
            Self { needs, findings, lacking_chunks: BTreeSet::new(), lacking_counts: HashMap::new(), lacking };
        for content in 0..lacking as NeedIndex {
            search.look_for_chunks(content);
        }
        search
    }

    fn look_for_chunks(&mut self, content: NeedIndex) {
        let chunks = self.needs.chunks_of(self.needs.get(content));
        if chunks.is_empty() || self.lacking_counts.contains_key(&content) {
            return;
        }
        self.lacking_counts.insert(content, chunks.len());
        for (chunk, needed) in (0..).zip(chunks) {
            self.lacking_chunks.insert(ChunkUse { digest: needed.digest.into(), content, chunk });
        }
    }

    /// Adds to `wanted` what a listed content can give. `can_read` is asked about ordinals of the listing's item.
    pub fn offer(&mut self, offered: &Content, can_read: impl Fn(u64) -> bool, wanted: &mut Vec<Wanted>) {
        let is_readable = |location: &Location| can_read(location.ordinal);
        if let Some(content) = self.needs.index_of(offered.digest).filter(|content| self.is_lacking(*content)) {
            if let Some(location) = offered.location().filter(|_| offered.chunks.is_empty()).filter(is_readable) {
                wanted.push(Wanted { location, content, chunk: None });
                self.mark(content, Finding::Whole);
            }
            // A content that version 0.1.0 has listed uncut may be cut in a later set.
            self.needs.add_chunks(offered.digest, &offered.chunks);
            self.look_for_chunks(content);
        }
        for chunk in &offered.chunks {
            let Some(location) = chunk.location.filter(is_readable) else { continue };
            let first = ChunkUse { digest: chunk.digest.into(), content: 0, chunk: 0 };
            let last = ChunkUse { content: NeedIndex::MAX, chunk: u32::MAX, ..first };
            for place in Vec::from_iter(self.lacking_chunks.range(first..=last).copied()) {
                wanted.push(Wanted { location, content: place.content, chunk: Some(place.chunk) });
                self.mark_chunk(place);
            }
        }
    }

    /// Counts as found what the content store has already.
    pub fn credit(&mut self, store: &ContentStore) {
        for content in 0..self.findings.len() as NeedIndex {
            if self.is_lacking(content) && store.has(self.needs.get(content).digest) {
                self.mark(content, Finding::Whole);
            }
        }
        for place in Vec::from_iter(self.lacking_chunks.iter().copied()) {
            let need = self.needs.get(place.content);
            if store.has_chunk(need.digest, &self.needs.chunks_of(need)[place.chunk as usize]) {
                self.mark_chunk(place);
            }
        }
    }

    fn mark_chunk(&mut self, place: ChunkUse) {
        self.lacking_chunks.remove(&place);
        let count = self.lacking_counts.entry(place.content).or_insert(1);
        *count -= 1;
        if *count == 0 && self.is_lacking(place.content) {
            self.mark(place.content, Finding::InChunks);
        }
    }

    fn mark(&mut self, content: NeedIndex, finding: Finding) {
        self.findings[content as usize] = finding;
        self.lacking -= 1;
    }

    fn is_lacking(&self, content: NeedIndex) -> bool {
        self.findings[content as usize] == Finding::Lacking
    }

    pub fn lacks(&self, digest: Digest) -> bool {
        self.needs.index_of(digest).is_some_and(|content| self.is_lacking(content))
    }

    /// The earliest generation that may hold any of what is lacking.
    pub fn earliest_lacking(&self) -> Option<u64> {
        let needs = self.needs.contents.iter().zip(&self.findings);
        needs.filter(|(_, finding)| **finding == Finding::Lacking).map(|(need, _)| need.since).min()
    }

    /// A chunk is of no use if the rest of its content is lacking, or if that has been found whole.
    pub fn is_of_use(&self, wanted: &Wanted) -> bool {
        wanted.chunk.is_none() || self.findings[wanted.content as usize] == Finding::InChunks
    }
}
