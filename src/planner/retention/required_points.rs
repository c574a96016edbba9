//! Restore points that have been promised, and which of them a loss of media would cost.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{History, Holder, Point, Range, StreamId};
use crate::planner::reach::Reach;
use crate::planner::{Available, Request, lineage};

/// Points of one source. The ranges of each stream are merged.
#[derive(Clone, Debug, Default)]
pub struct RequiredPoints(BTreeMap<StreamId, Vec<Range>>);

/// The points of a stream that one database can be brought to.
pub(super) struct Reachable {
    pub database: String,
    /// The generations during which the database belonged to the source.
    pub span: Range,
    pub points: Vec<Range>,
}

/// Promised points that one database could no longer be brought to.
#[derive(Clone, Debug, PartialEq)]
pub struct Broken {
    pub stream: StreamId,
    pub database: String,
    pub points: Range,
}

/// The points that each database reaches with the usable holders. `line` is the history as `stream` sees it.
pub(super) fn reachable(line: &History, stream: StreamId, is_usable: impl Fn(&Holder) -> bool) -> Vec<Reachable> {
    let Some(stream) = line.stream(stream) else { return Vec::new() };
    let no_media = BTreeSet::new();
    let request = Request::new(Point { stream: stream.id, number: stream.known.last }, &[], &no_media);
    let reach = Reach::new(&Available::of(line, stream, &request, is_usable), &request, stream.known.last);
    let members = reach.members.into_iter();
    members.map(|(member, points)| Reachable { database: member.database.clone(), span: member.span, points }).collect()
}

impl RequiredPoints {
    pub fn of(points: impl IntoIterator<Item = Point>) -> Self {
        let mut required_points = Self::default();
        for point in points {
            required_points.0.entry(point.stream).or_default().push(Range::single(point.number));
        }
        for ranges in required_points.0.values_mut() {
            *ranges = Range::merge(ranges.drain(..));
        }
        required_points
    }

    pub fn add(&mut self, stream: StreamId, more: impl IntoIterator<Item = Range>) {
        let ranges = self.0.entry(stream).or_default();
        *ranges = Range::merge(ranges.drain(..).chain(more));
    }

    pub fn add_point(&mut self, point: Option<Point>) {
        if let Some(point) = point {
            self.add(point.stream, [Range::single(point.number)]);
        }
    }

    pub fn extend(&mut self, other: &Self) {
        for (stream, ranges) in &other.0 {
            self.add(*stream, ranges.iter().copied());
        }
    }

    pub fn contains(&self, point: Point) -> bool {
        self.0.get(&point.stream).is_some_and(|ranges| Range::any_contains(ranges, point.number))
    }

    pub fn streams(&self) -> impl Iterator<Item = StreamId> {
        self.0.keys().copied()
    }

    /// The required points that a failure costs: the holders that pass `is_usable_before` lead to them, and the holders
    /// that pass `is_left` do not.
    pub fn broken(
        &self,
        history: &History,
        is_usable_before: impl Fn(&Holder) -> bool,
        is_left: impl Fn(&Holder) -> bool,
    ) -> Vec<Broken> {
        let on_line = |stream| self.broken_on(&lineage::project(history, stream), stream, &is_usable_before, &is_left);
        self.streams().flat_map(on_line).collect()
    }

    /// Like [`Self::broken`], for one stream. `line` is the history as that stream sees it.
    pub fn broken_on(
        &self,
        line: &History,
        stream: StreamId,
        is_usable_before: impl Fn(&Holder) -> bool,
        is_left: impl Fn(&Holder) -> bool,
    ) -> Vec<Broken> {
        let promised = self.0.get(&stream).map_or(&[][..], Vec::as_slice);
        let lacks = |left: &Reachable| -> Vec<Range> {
            let in_span = promised.iter().filter_map(|range| range.intersect(left.span));
            in_span.flat_map(|range| range.without(&left.points)).collect()
        };
        let lacking: Vec<Vec<Range>> = reachable(line, stream, is_left).iter().map(lacks).collect();
        let mut broken = Vec::new();
        // Usually nothing is lacking, and the second search is not needed.
        if lacking.iter().all(Vec::is_empty) {
            return broken;
        }
        for (before, lacking) in reachable(line, stream, is_usable_before).iter().zip(lacking) {
            for range in lacking {
                let lost = before.points.iter().filter_map(|reached| reached.intersect(range));
                broken.extend(lost.map(|points| Broken { stream, database: before.database.clone(), points }));
            }
        }
        broken
    }
}
