//! A plan for some paths of a tree.
//!
//! The planner is shown the history as those paths see it: a generation that left them alone needs no medium, and a
//! set needs only the media that their files lie on.

use std::collections::BTreeSet;

use crate::engine::files::{ContentSearch, Needs, Selection, TREE, Tree};
use crate::error::{Error, Result};
use crate::model::{FilePath, HeldBase, HeldRun, History, Holder, Monitor, Point, Range, StreamId, total, words};
use crate::ops::Workspace;
use crate::ops::plan::PlanContext;
use crate::ops::state::file_index::{self, Condition};
use crate::planner::{self, Plan, Request, Shortfall, Status};

impl PlanContext<'_> {
    /// Refuses a path that the tree does not have at `point`.
    pub(super) fn check_present(&self, absent: &[FilePath], point: Point) -> Result<()> {
        let Some(path) = absent.first().filter(|_| !self.query.paths.is_empty() && !self.is_provisional) else {
            return Ok(());
        };
        let message = format!("`{}` has no {path} at generation {}", self.source.name, point.number);
        let hint =
            format!("`lastset find {}` lists its versions; reach one with --to gen:N.", words::shell(path.name()));
        Err(Error::failed(message).hint(hint))
    }

    /// None if the whole tree is asked for, or if listings are missing.
    pub(super) fn plan_for_paths(
        &self,
        files: &Tree,
        history: &History,
        monitor: &dyn Monitor,
    ) -> Result<Option<Plan>> {
        let Some(target) = self.target.filter(|_| !self.query.paths.is_empty()) else { return Ok(None) };
        let mut point = target;
        // The shortfall to report is that of the first plan, for the target itself.
        let mut shortfall: Option<Shortfall> = None;
        // At an earlier point the paths have other versions, and so need other media.
        while let Some(chain) = self.lineage(files, point)? {
            let selection = Selection::new(&files.listings, chain, &self.query.paths)?;
            let (mut needs, absent) = selection.needs(monitor)?;
            if point == target {
                self.check_present(&absent, point)?;
            } else if !absent.is_empty() {
                break;
            }
            let mut view = PathView { workspace: self.workspace, files, point, needs: &mut needs };
            let narrowed = view.narrow(history)?;
            let plan = planner::plan(&narrowed, &Request::new(point, &[], &self.without));
            if plan.status() == Status::Complete {
                return Ok(Some(Plan {
                    target,
                    live_logs: Vec::new(),
                    shortfall: shortfall.unwrap_or_default(),
                    ..plan
                }));
            }
            shortfall.get_or_insert(Shortfall { stranded: Vec::new(), without_base: Vec::new(), ..plan.shortfall });
            let before_newest = needs.generations.last().map_or(0, |newest| newest.saturating_sub(1));
            point.number =
                plan.reached.map_or(before_newest, |reached| reached.number).min(point.number.saturating_sub(1));
        }
        let Some(shortfall) = shortfall else { return Ok(None) };
        Ok(Some(Plan { target, reached: None, media: Vec::new(), steps: Vec::new(), live_logs: Vec::new(), shortfall }))
    }
}

/// The chosen paths as they are at one point.
struct PathView<'a> {
    workspace: &'a Workspace,
    files: &'a Tree,
    point: Point,
    needs: &'a mut Needs,
}

impl PathView<'_> {
    /// The history as the chosen paths see it.
    fn narrow(&mut self, history: &History) -> Result<History> {
        let stream = self.point.stream;
        let mut bases = Vec::new();
        for base in history.bases.iter().filter(|base| base.stream == stream) {
            if let Some(holder) = self.narrow_holder(&base.holder, Range::new(0, base.ready))? {
                bases.push(HeldBase { holder, ..base.clone() });
            }
        }
        let mut runs = Vec::new();
        for run in history.runs.iter().filter(|run| run.stream == stream) {
            for (after, last) in logs_of(run) {
                if let Some(holder) = self.narrow_holder(&run.holder, Range::new(after + 1, last))? {
                    runs.push(HeldRun { after, last, holder, ..run.clone() });
                }
            }
        }
        let changed = Range::merge(self.needs.generations.iter().copied().map(Range::single));
        let unchanged = Range::new(1, self.point.number).without(&changed);
        if let Some(range) = unchanged.first()
            && range.first == 1
        {
            bases.push(empty_base(stream, range.last));
        }
        runs.extend(unchanged.into_iter().map(|range| HeldRun::on_disk(stream, range, None, 0)));
        let streams = Vec::from_iter(history.stream(stream).cloned());
        Ok(History { streams, media: history.media.clone(), bases, runs, ..History::default() })
    }

    /// Leaves the holder of the generations `span` only the media that the chosen files lie on. It keeps all its media
    /// if its listing cannot be read. None if the paths need nothing from those generations.
    fn narrow_holder(&mut self, holder: &Holder, span: Range) -> Result<Option<Holder>> {
        if span.last > self.point.number || self.needs.generations.range(span.numbers()).next().is_none() {
            return Ok(None);
        }
        let items = match holder.set {
            Some(set) => file_index::tree_items(self.workspace, set)?,
            None => Vec::new(),
        };
        let Some(item) = items.iter().find(|item| item.generation == span.last && !holder.media.is_empty()) else {
            return Ok(Some(holder.clone()));
        };
        let search = &mut ContentSearch::new(self.needs);
        let Ok(picks) =
            file_index::picks(self.workspace, &self.files.listings, item, search, Condition::Sound, |_| true)
        else {
            return Ok(Some(holder.clone()));
        };
        let used: BTreeSet<_> = picks.iter().flat_map(|pick| &pick.media).collect();
        let media = holder.media.iter().filter(|id| used.contains(id)).copied().collect();
        Ok(Some(Holder {
            media,
            bytes: total(picks.iter().map(|pick| pick.bytes(self.needs))).max(1),
            ..holder.clone()
        }))
    }
}

/// The generations that each log of a run leads from and to. A set that holds several logs has them as one run.
fn logs_of(run: &HeldRun) -> Vec<(u64, u64)> {
    if run.is_cumulative {
        vec![(run.after, run.last)]
    } else {
        (run.after..run.last).map(|after| (after, after + 1)).collect()
    }
}

/// A base that needs no medium, for the generations up to `number`, from which nothing is taken.
pub(super) fn empty_base(stream: StreamId, number: u64) -> HeldBase {
    let database = TREE.to_owned();
    HeldBase {
        stream,
        database,
        start: number,
        ready: number,
        from_full: false,
        open_log_digest: None,
        holder: Holder::default(),
    }
}
