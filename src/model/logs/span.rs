//! Logs that lead across several generations, as following writes them.
//!
//! A followed generation has one identity and can lie in several files. It is first in a *batch*, which has each of its
//! generations as a step of its own. Later it is also in a *folded* log, which has each page once, and so leads only to
//! its last generation.

use super::generation::{Generation, Parent, Range, Span, Waypoint};
use crate::model::Timestamp;

/// The generation that a folded log leads to.
#[derive(Clone, Copy, Debug)]
pub struct FoldEnd {
    pub number: u64,
    pub closed: Timestamp,
}

impl Span {
    /// The restore points of a file that has this span and ends with the generation `last`.
    pub fn points(&self, last: u64) -> Range {
        if self.is_folded { Range::single(last) } else { Range::new(self.after.number.saturating_add(1), last) }
    }
}

impl Generation {
    /// The detail of a generation that a follower has closed.
    pub fn followed_detail() -> serde_json::Value {
        serde_json::json!({ "followed": true })
    }

    /// Whether a follower has closed the generation, which it does with no structure check.
    pub fn is_followed(&self) -> bool {
        self.detail["followed"] == true
    }

    /// Whether this describes something other than the one whole log of a generation.
    pub fn is_of_following(&self) -> bool {
        self.span.is_some() || self.piece.is_some()
    }

    /// The number of the generation that the log follows.
    pub fn follows(&self) -> u64 {
        self.span.as_ref().map_or(self.number.saturating_sub(1), |span| span.after.number)
    }

    /// How many generations the log leads across.
    pub fn length(&self) -> u64 {
        self.number.saturating_sub(self.follows())
    }

    /// The restore points that the log leads to.
    pub fn points(&self) -> Range {
        self.span.as_ref().map_or(Range::single(self.number), |span| span.points(self.number))
    }

    pub fn is_folded(&self) -> bool {
        self.span.as_ref().is_some_and(|span| span.is_folded)
    }

    /// The generations that a batch lists before its last, oldest first. Any that do not fit its span are left out.
    pub fn earlier(&self) -> Vec<Self> {
        let Some(span) = self.span.as_ref().filter(|span| !span.earlier.is_empty()) else { return Vec::new() };
        let shared = Self { span: None, ..self.clone() };
        let mut previous = span.after;
        let mut earlier = Vec::new();
        for Waypoint { number, digest, closed, unread } in span.earlier.iter().cloned() {
            if number <= previous.number || number >= self.number {
                continue;
            }
            let parent = Some(previous).filter(|previous| previous.number + 1 == number);
            earlier.push(Self { number, digest, parent, closed, unread, ..shared.clone() });
            previous = Parent { number, digest };
        }
        earlier
    }
}
