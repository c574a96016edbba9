//! Pieces of a WAL segment that is still open, as following ships them.
//!
//! Such a segment is no generation: it has no final digest, and its timeline may end before it does. Each piece comes
//! with a description of the segment up to its own end, whose digest is that of all bytes up to there. So pieces link
//! up only if they are of one history.

use std::collections::BTreeMap;

use super::generation::{Generation, Piece};
use super::point::Point;
use crate::model::{Digest, Holder};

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

#[cfg(test)]
mod tests {
    use super::*;

    /// A piece of a history. All histories share the bytes up to 10.
    fn piece(set: i64, history: u8, from: u64, to: u64) -> HeldPiece {
        let digest = |end: u64| Digest::from(blake3::hash(&[if end <= 10 { 0 } else { history }, end as u8]));
        let description = serde_json::json!({
            "signature": "1", "branch": 1, "number": 5, "digest": digest(to), "closed": "2026-01-01T00:00:00Z",
            "logged": true, "members": [],
        });
        HeldPiece {
            point: Point { stream: 1, number: 5 },
            piece: Piece { from, to, before: digest(from) },
            description: serde_json::from_value(description).unwrap(),
            holder: Holder { set: Some(set), ..Holder::default() },
        }
    }

    fn chain(pieces: &[HeldPiece]) -> Vec<i64> {
        HeldPiece::longest_chain(pieces).iter().filter_map(|held| held.holder.set).collect()
    }

    #[test]
    fn a_chain_takes_the_fewest_pieces_and_ends_at_a_hole() {
        let pieces = [piece(1, 0, 0, 10), piece(2, 0, 10, 20), piece(3, 0, 20, 30), piece(4, 0, 40, 50)];
        assert_eq!(chain(&pieces), [1, 2, 3]);
        assert_eq!(chain(&pieces[1..]), [0; 0]);
        assert_eq!(chain(&[&pieces[..], &[piece(5, 0, 10, 30)]].concat()), [1, 5]);
    }

    #[test]
    fn pieces_of_two_histories_do_not_link_up() {
        assert_eq!(chain(&[piece(1, 0, 0, 10), piece(2, 0, 10, 20), piece(3, 1, 20, 30)]), [1, 2]);
    }

    #[test]
    fn a_piece_that_is_empty_or_backwards_is_left_out() {
        assert_eq!(chain(&[piece(1, 0, 0, 10), piece(2, 0, 10, 10), piece(3, 0, 10, 0)]), [1]);
    }
}
