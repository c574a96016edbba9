//! The content of a regular file, as a listing records it.
//!
//! A content is known by its digest, wherever it is stored. That of a large file is cut into *chunks*, each with a
//! digest of its own, so that the versions of the file can share them.

use serde::{Deserialize, Serialize};

use crate::model::{Digest, total};

/// The offset and length of each part of a sparse file that is not a hole.
pub type Extents = Vec<(u64, u64)>;

/// Where stored bytes begin in the item of their listing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    /// Which file of the item has them. That is a bundle, or the file itself.
    pub ordinal: u64,
    pub offset: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    pub digest: Digest,
    /// With `offset`, its [`Location`]. None if it is to be found by its chunks, in another entry or in an earlier set.
    pub ordinal: Option<u64>,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub offset: u64,
    /// Only the bytes of these extents are stored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extents: Option<Extents>,
    /// The generation since which the tree has had this content without a break, under any name. None if that is the
    /// one in which its entry changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<u64>,
    /// Each has a line of its own in the listing. Empty if the content is not cut.
    #[serde(skip)]
    pub chunks: Vec<FileChunk>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl Content {
    pub fn new(digest: Digest, extents: Option<Extents>) -> Self {
        Self { digest, ordinal: None, offset: 0, extents, since: None, chunks: Vec::new() }
    }

    pub fn location(&self) -> Option<Location> {
        Some(Location { ordinal: self.ordinal?, offset: self.offset })
    }

    pub fn locate(&mut self, location: Location) {
        self.ordinal = Some(location.ordinal);
        self.offset = location.offset;
    }

    /// For a listing whose item does not hold the content.
    pub fn forget_locations(&mut self) {
        self.ordinal = None;
        self.offset = 0;
        for chunk in &mut self.chunks {
            chunk.location = None;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "ChunkLine", into = "ChunkLine")]
pub struct FileChunk {
    pub digest: Digest,
    pub length: u32,
    /// The generation since which the tree has had this chunk without a break, in any file.
    pub since: u64,
    pub location: Option<Location>,
}

impl FileChunk {
    /// It is keyed, so that a chunk never passes for a whole file with the same bytes.
    pub fn digest_of(bytes: &[u8]) -> Digest {
        blake3::Hasher::new_derive_key("lastset chunk").update(bytes).finalize().into()
    }
}

/// The digest, length, generation, ordinal and offset of a chunk.
#[derive(Serialize, Deserialize)]
struct ChunkLine(Digest, u32, u64, Option<u64>, u64);

impl From<ChunkLine> for FileChunk {
    fn from(ChunkLine(digest, length, since, ordinal, offset): ChunkLine) -> Self {
        Self { digest, length, since, location: ordinal.map(|ordinal| Location { ordinal, offset }) }
    }
}

impl From<FileChunk> for ChunkLine {
    fn from(FileChunk { digest, length, since, location }: FileChunk) -> Self {
        let offset = location.unwrap_or_default().offset;
        Self(digest, length, since, location.map(|location| location.ordinal), offset)
    }
}

/// Half of a digest, for the tables that have an entry for each file of a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShortDigest([u8; 16]);

impl From<Digest> for ShortDigest {
    fn from(digest: Digest) -> Self {
        Self(digest.0.first_chunk().copied().unwrap_or_default())
    }
}

/// Where the stored bytes of a file belong.
#[derive(Clone, Debug)]
pub struct Shape {
    pub size: u64,
    /// None for a file without holes.
    pub sparse: Option<Extents>,
}

impl Shape {
    pub fn new(size: u64, sparse: Option<Extents>) -> Self {
        Self { size, sparse }
    }

    pub fn extents(&self) -> Extents {
        self.sparse.clone().unwrap_or_else(|| vec![(0, self.size)])
    }

    pub fn stored_size(&self) -> u64 {
        self.sparse.as_ref().map_or(self.size, |extents| total(extents.iter().map(|(_, length)| *length)))
    }

    /// The places in the file of `length` stored bytes, from the stored byte `at` on.
    pub fn extents_of(&self, mut at: u64, mut length: u64) -> Extents {
        let Some(extents) = &self.sparse else { return vec![(at, length)] };
        let mut places = Vec::new();
        for &(start, size) in extents {
            if length == 0 {
                break;
            }
            let taken = size.saturating_sub(at).min(length);
            if taken > 0 {
                places.push((start.saturating_add(at), taken));
            }
            at = at.saturating_sub(size);
            length -= taken;
        }
        places
    }

    /// The shape of a file that has ended after this many stored bytes.
    pub fn cut_to(&self, stored: u64) -> Self {
        let extents = self.extents_of(0, stored);
        let size = extents.last().map_or(0, |(start, length)| start + length);
        Self { size, sparse: self.sparse.as_ref().map(|_| extents) }
    }

    /// A hasher for the stored bytes. A plain file's digest is that of `b3sum`; a sparse file's covers its holes too.
    pub fn hasher(&self) -> blake3::Hasher {
        let Some(extents) = &self.sparse else { return blake3::Hasher::new() };
        let mut hasher = blake3::Hasher::new_derive_key("lastset sparse file");
        hasher.update(&self.size.to_le_bytes()).update(&(extents.len() as u64).to_le_bytes());
        for (offset, length) in extents {
            hasher.update(&offset.to_le_bytes()).update(&length.to_le_bytes());
        }
        hasher
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_bytes_are_placed_around_the_holes() {
        let shape = Shape::new(100, Some(vec![(10, 5), (30, 10), (90, 2)]));
        assert_eq!(shape.extents_of(3, 13), [(13, 2), (30, 10), (90, 1)]);
        assert_eq!(shape.extents_of(5, 10), [(30, 10)]);
        let shorter = shape.cut_to(7);
        assert_eq!(shorter.size, 32);
        assert_eq!(shorter.stored_size(), 7);
    }
}
