//! A plan for the latest tree that the good media give, when the chain to it is broken.
//!
//! The files of a tree do not depend on each other, so a lost set costs only the contents that it alone held. The
//! planner is shown a history in which the gaps need no medium. The listings then tell which files that leaves out.

use super::paths::empty_base;
use crate::engine::files::{Selection, Tree};
use crate::error::Result;
use crate::model::{HeldRun, History, Holder, Monitor, Point, Range};
use crate::ops::plan::PlanContext;
use crate::ops::state::file_index;
use crate::planner::{self, Plan, Request, Shortfall};

/// How a plan has got across the gaps of a chain.
pub struct Bridge {
    /// The latest generation whose chain is whole.
    pub last_whole: Option<u64>,
    pub gaps: Vec<Range>,
    /// The generations whose listings are lost too, so that the files which changed only then cannot be named.
    pub unlisted: Vec<Range>,
}

impl PlanContext<'_> {
    /// None unless the media give something of a later point than `reached`. Otherwise this sets the route too.
    pub(super) fn plan_across_gaps(
        &mut self,
        files: &Tree,
        history: &History,
        chain: &Plan,
        reached: Option<Point>,
        monitor: &dyn Monitor,
    ) -> Result<Option<Plan>> {
        let Some(end) = self.latest_with_files(files, history, chain.target)? else { return Ok(None) };
        let is_no_gain = reached.is_some_and(|reached| reached.stream == end.stream && reached.number >= end.number);
        if is_no_gain || self.workspace.catalog.has_clash(end.stream)? {
            return Ok(None);
        }
        let request = Request::new(end, &[], &self.without);
        let bridged = planner::plan(&with_free_gaps(history, &request, chain.reached), &request);
        if bridged.reached != Some(end) {
            return Ok(None);
        }
        let shortfall = Shortfall { stranded: Vec::new(), without_base: Vec::new(), ..chain.shortfall.clone() };
        let mut plan = Plan { target: chain.target, live_logs: Vec::new(), shortfall, ..bridged };
        let gaps = plan.shortfall.gaps.iter().map(|gap| gap.range).collect();
        let mut bridge = Bridge { last_whole: reached.map(|point| point.number), gaps, unlisted: Vec::new() };
        plan.shortfall.has_unknown_files = true;
        // A restore reads the listings that are missing here from their media, and plans again.
        if self.has_listings_of(files, &plan)?
            && let Some(lineage) = self.best_lineage(files, end)?
        {
            let mut selection = Selection::new(&files.listings, lineage.chain, &self.query.paths)?;
            selection.is_exact = lineage.unlisted.is_empty();
            plan.shortfall.has_unknown_files = !selection.is_exact;
            bridge.unlisted = lineage.unlisted;
            let route = self.find_route(files, history, &mut plan, selection, monitor)?;
            if route.is_empty_handed() {
                return Ok(None);
            }
            route.drop_idle_steps(&mut plan);
            if end == plan.target && route.lost.count == 0 && !plan.shortfall.has_unknown_files {
                plan.shortfall = Shortfall::default();
            }
            self.route = Some(route);
        }
        self.bridge = Some(bridge);
        Ok(Some(plan))
    }

    /// The latest point up to the target whose set can be read, or can be read in part and has its listing here.
    fn latest_with_files(&self, files: &Tree, history: &History, target: Point) -> Result<Option<Point>> {
        let request = Request::new(target, &[], &self.without);
        let bases = history.bases.iter().map(|base| (Point { stream: base.stream, number: base.ready }, &base.holder));
        let runs = history.runs.iter().map(|run| (Point { stream: run.stream, number: run.last }, &run.holder));
        let mut held: Vec<(Point, &Holder)> = bases.chain(runs).collect();
        held.retain(|(point, _)| point.stream == target.stream && point.number <= target.number);
        held.sort_by_key(|(point, _)| point.number);
        for (point, holder) in held.into_iter().rev() {
            if request.can_read(history, holder) {
                return Ok(Some(point));
            }
            let has_a_medium = !holder.damaged && holder.media.iter().any(|id| request.can_load(history, id));
            if let Some(set) = holder.set.filter(|_| has_a_medium)
                && file_index::tree_items(self.workspace, set)?.iter().all(|tree| files.listings.is_sound(tree.digest))
            {
                return Ok(Some(point));
            }
        }
        Ok(None)
    }
}

/// The history in which each generation beyond `reached` that no readable set leads across needs no medium.
fn with_free_gaps(history: &History, request: &Request, reached: Option<Point>) -> History {
    let Point { stream, number: end } = request.target;
    let is_usable = |run: &&HeldRun| run.stream == stream && run.last <= end && request.can_read(history, &run.holder);
    let crossed = Range::merge(history.runs.iter().filter(is_usable).map(|run| Range::new(run.after + 1, run.last)));
    let mut bridged = history.clone();
    let start = match reached.filter(|reached| reached.stream == stream) {
        Some(reached) => reached.number,
        None => {
            let start = crossed.first().map_or(end, |range| range.first - 1);
            bridged.bases.push(empty_base(stream, start));
            start
        }
    };
    if start < end {
        let gaps = Range::new(start + 1, end).without(&crossed);
        bridged.runs.extend(gaps.into_iter().map(|gap| HeldRun::on_disk(stream, gap, None, 0)));
    }
    bridged
}
