//! Generations of logs, the streams that they belong to, and ranges of their numbers.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::model::{Digest, Lsn, Timestamp};

/// Generation numbers from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Range {
    pub first: u64,
    pub last: u64,
}

impl Range {
    pub fn new(first: u64, last: u64) -> Self {
        Self { first, last }
    }

    pub fn single(number: u64) -> Self {
        Self::new(number, number)
    }

    pub fn contains(self, number: u64) -> bool {
        (self.first..=self.last).contains(&number)
    }

    /// Whether one of the ranges contains `number`. They must be as [`Range::merge`] returns them.
    pub fn any_contains(merged: &[Self], number: u64) -> bool {
        merged.get(merged.partition_point(|range| range.last < number)).is_some_and(|range| range.contains(number))
    }

    pub fn intersect(self, other: Self) -> Option<Self> {
        let common = Self::new(self.first.max(other.first), self.last.min(other.last));
        (common.first <= common.last).then_some(common)
    }

    /// The smallest range that takes in all of `ranges`.
    pub fn hull(ranges: impl IntoIterator<Item = Self>) -> Option<Self> {
        ranges.into_iter().reduce(|a, b| Self::new(a.first.min(b.first), a.last.max(b.last)))
    }

    /// The same numbers as the fewest ranges, in order.
    pub fn merge(ranges: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut ranges: Vec<Self> = ranges.into_iter().collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let touches = next.first <= kept.last.saturating_add(1);
            if touches {
                kept.last = kept.last.max(next.last);
            }
            touches
        });
        ranges
    }

    /// What is left of this range once `merged` is taken out.
    pub fn without(self, merged: &[Self]) -> Vec<Self> {
        let mut left = Vec::new();
        let mut next = self.first;
        for taken in merged.iter().filter_map(|range| range.intersect(self)) {
            if taken.first > next {
                left.push(Self::new(next, taken.first - 1));
            }
            next = taken.last.saturating_add(1);
        }
        if next <= self.last {
            left.push(Self::new(next, self.last));
        }
        left
    }

    pub fn numbers(self) -> RangeInclusive<u64> {
        self.first..=self.last
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last { write!(f, "{}", self.first) } else { write!(f, "{}-{}", self.first, self.last) }
    }
}

/// Tells one log stream from another that uses the same numbers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamName {
    pub signature: String,
    pub branch: u32,
}

impl fmt::Display for StreamName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.branch == 1 { f.write_str(&self.signature) } else { write!(f, "{}.{}", self.signature, self.branch) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parent {
    pub number: u64,
    pub digest: Digest,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// The generation since which the logs describe this database without a break.
    pub since: u64,
}

/// Where a branch leaves one of its ancestors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fork {
    /// The ancestor.
    pub branch: u32,
    pub at: Lsn,
    /// The first generation that is no longer the ancestor's.
    pub next: u64,
}

impl Fork {
    /// Takes out the branches that a line names and never reached.
    ///
    /// A recovery that follows a branch may stop before that branch begins. PostgreSQL then still names it as the
    /// parent, with an end that lies before its start. The real parent is the ancestor in which the recovery stopped.
    pub fn without_unreached(forks: &[Self]) -> Vec<Self> {
        let mut line: Vec<Self> = Vec::new();
        for fork in forks {
            let mut fork = *fork;
            while let Some(earlier) = line.pop_if(|earlier| earlier.next > fork.next) {
                fork.branch = earlier.branch;
            }
            line.push(fork);
        }
        line
    }
}

/// The positions and commit times in a log that a restore can stop inside of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub start: Lsn,
    pub end: Lsn,
    pub first_commit: Option<Timestamp>,
    pub last_commit: Option<Timestamp>,
    /// See [`Generation::covered_until`]. Each roll that finds nothing new moves it on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covered_until: Option<Timestamp>,
}

/// One closed, numbered, immutable log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generation {
    #[serde(flatten)]
    pub stream: StreamName,
    pub number: u64,
    pub digest: Digest,
    pub parent: Option<Parent>,
    pub closed: Timestamp,
    /// False under circular logging: the number marks a backup, and there is no file.
    pub logged: bool,
    pub members: Vec<Member>,
    /// The members that were not read for this generation, and so stand as they last were.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unread: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extent: Option<Extent>,
    /// The ancestors of its branch, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub forks: Vec<Fork>,
    /// Whatever else its engine needs to tell which log follows it.
    #[serde(default, skip_serializing_if = "serde_json::Value::is_null")]
    pub detail: serde_json::Value,
    /// Set where this describes a log file of following.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub span: Option<Span>,
    /// Set where this describes a log that is still open, as far as the end of this piece of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub piece: Option<Piece>,
}

/// How much of a tree one backup could read. It is kept in the detail of the generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coverage {
    /// Regular files that were read, or are known not to have changed.
    pub files: u64,
    /// Files and folders that could not be read. There is no telling how much is in such a folder.
    pub unread: u64,
}

/// How far back a log file reaches. This describes the file, and not the generation that it ends with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// The generation that the file follows.
    pub after: Parent,
    pub is_folded: bool,
    /// The generations of a batch before its last, oldest first. They are listed only on the way into a catalog.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<Waypoint>,
}

/// What a generation inside a batch does not share with the last one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waypoint {
    pub number: u64,
    pub digest: Digest,
    pub closed: Timestamp,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unread: Vec<String>,
}

/// The bytes of an open segment from the offset `from` up to `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub from: u64,
    pub to: u64,
    /// The digest of the bytes before it.
    pub before: Digest,
}

impl Generation {
    /// None unless the generation is of a tree, and was written by a version after 0.1.0.
    pub fn coverage(&self) -> Option<Coverage> {
        Coverage::deserialize(&self.detail["coverage"]).ok()
    }

    /// The earliest target time for which a restore needs this generation.
    pub fn opened(&self) -> Timestamp {
        self.extent.and_then(|extent| extent.first_commit).unwrap_or(self.closed)
    }

    /// Whether it is a tree whose files are packed into bundles.
    pub fn is_bundled(&self) -> bool {
        self.detail["bundled"] == true
    }

    pub fn as_parent(&self) -> Parent {
        Parent { number: self.number, digest: self.digest }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_merge_and_subtract() {
        let merged = Range::merge([Range::new(7, 8), Range::new(1, 2), Range::new(3, 4), Range::single(2)]);
        assert_eq!(merged, [Range::new(1, 4), Range::new(7, 8)]);
        assert_eq!(Range::new(2, 10).without(&merged), [Range::new(5, 6), Range::new(9, 10)]);
        assert_eq!(Range::new(2, 3).without(&merged), []);
    }
}
