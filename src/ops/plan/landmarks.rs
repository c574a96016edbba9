//! Finds a restore point or the end of a transaction, by what was noted of each WAL segment.

use super::aim::{Aim, at_end};
use crate::error::{Error, Result};
use crate::model::{Point, Range, RestorePoint, Stream, Target, words};
use crate::ops::Workspace;
use crate::ops::state::source_state::SourceState;

/// Transaction numbers wrap around. Numbers within this distance of the far side of the circle show that the WAL before
/// them belongs to an earlier round.
const FAR_SIDE_WIDTH: u64 = 1 << 28;

pub struct LandmarkSearch<'a> {
    pub workspace: &'a Workspace,
    pub source_state: &'a SourceState,
    pub source: &'a str,
    /// The streams to look in, newest first.
    pub streams: &'a [&'a Stream],
    pub is_timeline_named: bool,
}

impl LandmarkSearch<'_> {
    /// Whether a restore to the end of the first stream would replay this generation.
    fn is_on_line(&self, point: Point) -> bool {
        let end = self.streams.first().map(|stream| Point { stream: stream.id, number: stream.known.last });
        end.is_some_and(|end| self.source_state.history.leads_to(point, end))
    }

    fn not_found(&self, what: &str, other_way: &str) -> Error {
        let source = self.source;
        Error::failed(format!("the WAL of `{source}` is not known to have {what}")).hint(format!(
            "If it is recent: lastset roll {source}. {other_way} \
             In WAL that lastset 0.1.0 collected, give a time or lsn:X/Y."
        ))
    }

    /// The newest restore point of that name.
    pub fn restore_point(&self, name: &str) -> Result<Aim> {
        let key = RestorePoint::key_of(name.as_bytes());
        let mut matches: Vec<(RestorePoint, Point)> = Vec::new();
        for stream in self.streams {
            let mut numbers = self.workspace.catalog.generations_with(stream.id, &key)?;
            numbers.extend(self.source_state.uncollected(stream.id).map(|log| log.point.number));
            for number in numbers {
                let point = Point { stream: stream.id, number };
                if self.is_timeline_named && !self.is_on_line(point) {
                    continue;
                }
                let Some(generation) = self.source_state.generation(self.workspace, point)? else { continue };
                let named = generation.wal_notes().points.into_iter().filter(|noted| noted.key == key);
                matches.extend(named.map(|restore_point| (restore_point, point)));
            }
        }
        // A restore point from just before a fork is in the segments of both timelines.
        matches.sort_by_key(|(restore_point, _)| (restore_point.time, restore_point.at));
        matches.dedup_by_key(|(restore_point, _)| restore_point.at);
        let Some((newest, point)) = matches.pop() else {
            return Err(self.not_found(&format!("a restore point `{name}`"), "Check its spelling, capitals included."));
        };
        let warning = matches.last().map(|(earlier, _)| {
            format!(
                "{} have that name, and this is the newest. The one before, of {}, is at lsn:{}",
                words::count(matches.len() + 1, "restore point", "restore points"),
                words::time_with_zone(earlier.time),
                earlier.at
            )
        });
        Ok(Aim {
            point,
            is_within: true,
            stop: Some(Target::Lsn(newest.at)),
            time: Some(newest.time),
            warning,
            ..Aim::default()
        })
    }

    /// The notes name every segment that may have the transaction's end. So the aim is the last of them, with a base
    /// from before the first, and replay stops where it meets that end.
    pub fn transaction(&self, xid: u64) -> Result<Aim> {
        let short_xid = u64::from(xid as u32);
        let (on_line, abandoned): (Vec<Point>, Vec<Point>) =
            self.ending(Range::single(short_xid))?.into_iter().partition(|point| self.is_on_line(*point));
        let mut candidates = Vec::from_iter(on_line.iter().map(|point| point.number));
        let Some((last, stream)) = candidates.last().copied().zip(self.streams.first()) else {
            let other_way = "A transaction that changed nothing leaves no record, \
                             and one on an abandoned timeline takes --timeline N.";
            return Err(self.not_found(&format!("the end of transaction {xid}"), other_way));
        };
        let far_side = u64::from((xid as u32).wrapping_add(1 << 31));
        let earlier_round =
            self.ending(Range::new(far_side.saturating_sub(FAR_SIDE_WIDTH), far_side + FAR_SIDE_WIDTH))?;
        let last_far_side = earlier_round
            .into_iter()
            .rfind(|point| self.is_on_line(*point) && point.number < last)
            .map(|point| point.number);
        candidates.retain(|number| Some(*number) > last_far_side);
        let point = self.source_state.history.own_point(at_end(stream, last).point);
        let warning = self.abandoned_timeline_warning(stream, &abandoned);
        Ok(Aim { point, is_within: true, base_before: candidates.first().copied(), warning, ..Aim::default() })
    }

    /// Warns if an abandoned timeline has the transaction's number too. The first segment of a timeline repeats its
    /// parent's transactions, so that may be the same transaction.
    fn abandoned_timeline_warning(&self, stream: &Stream, abandoned: &[Point]) -> Option<String> {
        let rival = self.source_state.history.stream(abandoned.last()?.stream)?;
        if self.is_timeline_named || rival.name.signature != stream.name.signature {
            return None;
        }
        let timeline = rival.name.branch;
        Some(format!(
            "timeline {timeline} may have used that number for another transaction. \
             For that one, add --timeline {timeline}"
        ))
    }

    /// In order, the generations in which any of these transactions may have ended.
    fn ending(&self, xids: Range) -> Result<Vec<Point>> {
        let mut all = Vec::new();
        for stream in self.streams {
            let mut numbers = self.workspace.catalog.generations_ending(stream.id, xids)?;
            for log in self.source_state.uncollected(stream.id) {
                if log.file.generation.wal_notes().transactions.iter().any(|range| range.intersect(xids).is_some()) {
                    numbers.push(log.point.number);
                }
            }
            all.extend(numbers.into_iter().map(|number| Point { stream: stream.id, number }));
        }
        all.sort_by_key(|point| point.number);
        Ok(all)
    }
}
