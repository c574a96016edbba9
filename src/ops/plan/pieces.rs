//! Takes an open WAL segment from the pieces that a follower has shipped.
//!
//! The planner thinks in generations, so it is shown such a segment as one more live log. The pieces then become steps.

use super::{Cutoff, PlanContext};
use crate::engine::LogFile;
use crate::model::{HeldPiece, HeldRun, History, Point, Range, Target, words};
use crate::planner::{Plan, Request, Step};

impl PlanContext<'_> {
    fn segments_in_pieces(&self) -> impl Iterator<Item = Point> {
        self.source_state.live.iter().filter(|log| log.is_in_pieces).map(|log| log.point)
    }

    fn readable_chain<'h>(history: &'h History, request: &Request, segment: Point) -> Vec<&'h HeldPiece> {
        history.piece_chain(segment, |holder| request.can_read(history, holder))
    }

    /// Shows the planner a segment whose first piece cannot be read as a log on the media of that piece.
    pub(super) fn hide_unreadable_pieces(&self, history: &mut History, request: &Request) {
        for segment in self.segments_in_pieces() {
            if !Self::readable_chain(history, request, segment).is_empty() {
                continue;
            }
            let first = history.pieces.iter().find(|held| held.point == segment && held.piece.from == 0);
            let mut holder = first.map(|held| held.holder.clone()).unwrap_or_default();
            holder.damaged = true;
            let is_it = |run: &&mut HeldRun| {
                run.stream == segment.stream && run.last == segment.number && run.holder.set.is_none()
            };
            if let Some(run) = history.runs.iter_mut().find(is_it) {
                run.holder = holder;
            }
        }
    }

    /// If the plan ends in such a segment: adds a step for each piece, and returns the pieces.
    pub(super) fn add_piece_steps(&self, history: &History, request: &Request, plan: &mut Plan) -> Vec<HeldPiece> {
        let is_used =
            |segment: &Point| plan.reached == Some(*segment) && Range::any_contains(&plan.live_logs, segment.number);
        let Some(segment) = self.segments_in_pieces().find(is_used) else { return Vec::new() };
        let log = Range::single(segment.number);
        plan.live_logs = plan.live_logs.iter().flat_map(|range| range.without(&[log])).collect();
        let chain = Self::readable_chain(history, request, segment);
        for HeldPiece { holder, .. } in &chain {
            let set = holder.set.unwrap_or_default();
            plan.steps.push(Step {
                set,
                media: holder.media.clone(),
                bases: Vec::new(),
                logs: vec![log],
                bytes: holder.bytes,
            });
            let new_media = Vec::from_iter(holder.media.iter().filter(|id| !plan.media.contains(id)).copied());
            plan.media.extend(new_media);
        }
        chain.into_iter().cloned().collect()
    }

    /// Says why replay has to stop short, if the latest commits are only in a streamed segment that is damaged.
    pub(super) fn damaged_open_segment(&self, history: &History, plan: &Plan) -> Option<Cutoff> {
        let reached = plan.reached.filter(|_| self.stop == Target::Latest)?;
        let stream = &history.stream(reached.stream)?.name;
        let is_last = |log: &&LogFile| log.generation.stream == *stream && log.generation.number >= reached.number;
        let damaged = self.source_state.damaged_streamed.iter().find(is_last)?;
        let segment = Point { number: damaged.generation.number, ..reached };
        let used = self.source_state.live.iter().find(|log| log.point == segment);
        // The server's own file, or the pieces in a pool, may have all that was streamed.
        let has_all = used.is_some_and(|log| match log.file.generation.piece {
            Some(piece) => log.is_in_pieces && piece.to >= damaged.size,
            None => true,
        });
        (!has_all).then(|| Cutoff {
            time: used.and_then(|log| log.file.generation.last_commit()),
            reason: format!("{} is damaged, and had later commits", damaged.path.display()),
        })
    }

    /// Says why replay has to stop short, if a piece that the target needs is missing.
    pub(super) fn missing_piece(&self, history: &History) -> Option<Cutoff> {
        let last = self.pieces.last()?;
        let known = self.source_state.live.iter().find(|log| log.point == last.point)?;
        let time = last.description.covered_until();
        let has_all = known.file.generation.piece.is_none_or(|piece| piece.to <= last.piece.to);
        if has_all || matches!(self.stop, Target::Time(asked) if Some(asked) < time) {
            return None;
        }
        let next = history.pieces.iter().find(|held| held.point == last.point && held.piece.from == last.piece.to);
        let place = match next {
            Some(next) => format!("is on {}, which cannot be used", words::list(&history.labels(&next.holder.media))),
            None => "is on no medium that the catalog knows".to_owned(),
        };
        Some(Cutoff {
            time,
            reason: format!("the next piece of generation {}, which was still open, {place}", last.point.number),
        })
    }
}
