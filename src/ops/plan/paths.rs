//! A plan for some paths of a tree.
//!
//! The planner is shown the history as those paths see it: a generation that left them alone needs no medium, and a
//! set needs only the media that their files lie on.

use std::collections::BTreeSet;

use super::PlanContext;
use crate::engine::files::{Needs, Selection, TREE, Tree};
use crate::error::{Error, Result};
use crate::model::{Digest, HeldBase, HeldRun, History, Holder, Monitor, Point, Range, total, words};
use crate::planner::{self, Plan, Request, Shortfall, Status};

impl PlanContext<'_> {
    /// The listings that lead to a point, if the state folder has them all, whatever has become of their media.
    pub fn lineage(&self, files: &Tree, point: Point) -> Result<Option<Vec<Digest>>> {
        Ok(self.workspace.catalog.generation(point)?.and_then(|generation| files.listings.lineage(generation.digest)))
    }

    pub(super) fn check_present(&self, needs: &Needs, point: Point) -> Result<()> {
        let Some(path) = needs.absent.first().filter(|_| !self.query.paths.is_empty()) else { return Ok(()) };
        Err(Error::failed(format!("`{}` has no {path} at generation {}", self.source.name, point.number)).hint(
            format!("`lastset find {}` lists its versions; reach one with --to gen:N.", words::shell(path.name())),
        ))
    }

    /// None if the whole tree is asked for, or if listings are missing.
    pub(super) fn plan_for_paths(
        &self,
        files: &Tree,
        history: &History,
        monitor: &dyn Monitor,
    ) -> Result<Option<Plan>> {
        let Some(target) = self.target.filter(|_| !self.query.paths.is_empty()) else { return Ok(None) };
        let (mut point, mut shortfall) = (target, None::<Shortfall>);
        // At an earlier point the paths have other versions, and so need other media.
        while let Some(chain) = self.lineage(files, point)? {
            let selection = Selection::new(&files.listings, chain, &self.query.paths)?;
            let needs = selection.needs(monitor)?;
            if point == target {
                self.check_present(&needs, point)?;
            } else if !needs.absent.is_empty() {
                break;
            }
            let narrowed = self.narrow(files, history, point, &selection, &needs)?;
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
        let (media, steps, live_logs) = Default::default();
        Ok(shortfall.map(|shortfall| Plan { target, reached: None, media, steps, live_logs, shortfall }))
    }

    fn narrow(
        &self,
        files: &Tree,
        history: &History,
        point: Point,
        selection: &Selection,
        needs: &Needs,
    ) -> Result<History> {
        let narrowed = |holder: &Holder, span: Range| -> Result<Option<Holder>> {
            if span.last > point.number || needs.generations.range(span.numbers()).next().is_none() {
                return Ok(None);
            }
            let items = holder.set.map_or(Ok(Vec::new()), |set| self.workspace.tree_items(set))?;
            let own = items.iter().find(|tree| tree.generation == span.last && !holder.media.is_empty());
            let picks = own.and_then(|tree| {
                let wants = |entry: &crate::engine::files::Entry, digest, _: &[_]| {
                    selection.top_of(&entry.path).is_some() && needs.contents.contains_key(&digest)
                };
                self.workspace.picks(&files.listings, tree, wants).ok()
            });
            let Some(picks) = picks else { return Ok(Some(holder.clone())) };
            let media: BTreeSet<_> = picks.iter().flat_map(|pick| &pick.media).collect();
            let media = holder.media.iter().filter(|id| media.contains(id)).copied().collect();
            Ok(Some(Holder { media, bytes: total(picks.iter().map(|pick| pick.bytes())).max(1), ..holder.clone() }))
        };
        let (mut bases, mut runs) = (Vec::new(), Vec::new());
        for base in history.bases.iter().filter(|base| base.stream == point.stream) {
            bases.extend(
                narrowed(&base.holder, Range::new(0, base.ready))?.map(|holder| HeldBase { holder, ..base.clone() }),
            );
        }
        for run in history.runs.iter().filter(|run| run.stream == point.stream) {
            // A set that holds several generations has them as one run.
            let pieces = if run.leap {
                vec![(run.after, run.last)]
            } else {
                (run.after..run.last).map(|n| (n, n + 1)).collect()
            };
            for (after, last) in pieces {
                runs.extend(narrowed(&run.holder, Range::new(after + 1, last))?.map(|holder| HeldRun {
                    after,
                    last,
                    holder,
                    ..run.clone()
                }));
            }
        }
        let eventful = Range::merge(needs.generations.iter().copied().map(Range::single));
        let quiet = Range::new(1, point.number).without(&eventful);
        if let Some(before) = quiet.first().filter(|range| range.first == 1).map(|range| range.last) {
            let (database, holder) = (TREE.to_owned(), Holder::default());
            bases.push(HeldBase {
                stream: point.stream,
                database,
                start: before,
                ready: before,
                from_full: false,
                ahead: None,
                holder,
            });
        }
        runs.extend(quiet.into_iter().map(|range| HeldRun::on_disk(point.stream, range, None, 0)));
        let streams = Vec::from_iter(history.stream(point.stream).cloned());
        Ok(History { streams, media: history.media.clone(), bases, runs, ..History::default() })
    }
}
