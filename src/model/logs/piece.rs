//! Pieces of a WAL segment that is still open, as following ships them.
//!
//! Such a segment is no generation: it has no final digest, and its timeline may end before it does. Each piece comes
//! with a description of the segment up to its own end, whose digest is that of all bytes up to there. So pieces link
//! up only if they are of one history.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::generation::Generation;
use super::point::Point;
use crate::model::{Digest, Holder};

/// The bytes of a segment from the offset `from` up to `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub from: u64,
    pub to: u64,
    /// The digest of the bytes before it.
    pub before: Digest,
}

/// One copy of a piece.
#[derive(Clone, Debug)]
pub struct HeldPiece {
    /// The segment that it is of.
    pub point: Point,
    pub piece: Piece,
    pub description: Generation,
    pub holder: Holder,
}

impl Piece {
    /// The piece that has all of a segment up to `to`.
    pub fn whole(to: u64) -> Self {
        Self { from: 0, to, before: blake3::hash(&[]).into() }
    }

    pub fn size(self) -> u64 {
        self.to.saturating_sub(self.from)
    }
}

impl HeldPiece {
    /// The fewest of the pieces of one segment that lead furthest from its start, in order.
    pub fn longest_chain<'a>(pieces: impl IntoIterator<Item = &'a Self>) -> Vec<&'a Self> {
        let mut pieces: Vec<&Self> = pieces.into_iter().filter(|held| held.piece.size() > 0).collect();
        pieces.sort_by_key(|held| (held.piece.from, held.holder.set));
        // For each place that can be reached: how many pieces that takes, and the last of them.
        let mut ways: BTreeMap<(u64, Digest), (usize, &Self)> = BTreeMap::new();
        for held in pieces {
            let Piece { from, to, before } = held.piece;
            let count = match ways.get(&(from, before)) {
                _ if from == 0 => 1,
                Some((count, _)) => count + 1,
                None => continue,
            };
            let way = ways.entry((to, held.description.digest)).or_insert((count, held));
            if count < way.0 {
                *way = (count, held);
            }
        }
        let mut chain = Vec::new();
        let mut way = ways.values().next_back();
        while let Some((_, held)) = way {
            chain.push(*held);
            way = ways.get(&(held.piece.from, held.piece.before));
        }
        chain.reverse();
        chain
    }
}
