//! The warnings of a plan: the ways in which even a complete restore may not be what the operator expects.

use super::PlanContext;
use super::report::{Moment, PlanReport};
use crate::error::Result;
use crate::model::{History, Point, Range, SetState, Target, words};
use crate::ops::state::clashes;
use crate::ops::state::not_backed_up;
use crate::planner::{Plan, Status};

impl PlanContext<'_> {
    pub(super) fn add_warnings(&self, report: &mut PlanReport, history: &History, plan: Option<&Plan>) -> Result<()> {
        let target = report.target;
        let warnings = &mut report.warnings;
        warnings.extend(self.late_time_warning(target, history.latest()));
        if self.query.target == Target::Latest && self.query.databases.is_empty() && self.query.paths.is_empty() {
            for part in not_backed_up::not_backed_up(self.workspace, self.source)? {
                warnings.push(format!("{part} is in the config and in no backup, so a restore leaves it out"));
            }
        }
        if self.query.target == Target::Latest && self.query.timeline.is_none() {
            warnings.extend(self.source_state.uncollected_warning.clone());
        }
        warnings.extend(self.aim.warning.clone());
        warnings.extend(self.manifest_warning()?);
        warnings.extend(self.rival_warnings()?);
        warnings.extend(clashes::open_clash(self.workspace, &self.source.name)?.map(|clash| clash.message));
        warnings.extend(self.passed_over(target)?);
        warnings.extend(self.other_history_warning(plan)?);
        if let Some(bridge) = self.bridge.as_ref().filter(|_| report.status == Status::Complete) {
            let gaps = words::generations(&bridge.gaps);
            warnings.push(format!("no good medium has {gaps}, but every file that is wanted is in another set"));
        }
        warnings.extend(self.fold_warning(plan)?);
        warnings.extend(self.unchecked_warning(plan)?);
        Ok(())
    }

    /// Warns of the databases and files that the backup of the point reached could not read.
    pub(super) fn warn_of_unread(&self, report: &mut PlanReport, reached: Point) -> Result<()> {
        let Some(generation) = self.workspace.catalog.generation(reached)? else { return Ok(()) };
        for name in generation.unread.iter().filter(|name| report.databases.contains(name)) {
            report.warnings.push(format!("`{name}` was not read for this generation, so it is as of an earlier one"));
        }
        if let Some(coverage) = generation.coverage()
            && coverage.unread > 0
        {
            let count = words::count(coverage.unread as usize, "file or folder", "files or folders");
            report.warnings.push(format!(
                "the backup could not read {count}, which a restore leaves out or takes from an earlier one"
            ));
        }
        Ok(())
    }

    /// Warns if the point reached has had no structure check, as followed generations have not.
    fn unchecked_warning(&self, plan: Option<&Plan>) -> Result<Option<String>> {
        let catalog = &self.workspace.catalog;
        let Some(reached) = plan.and_then(|plan| plan.reached) else { return Ok(None) };
        if !catalog.generation(reached)?.is_some_and(|generation| generation.is_followed()) {
            return Ok(None);
        }
        let Some(checked) = catalog.last_checked(reached)?.filter(|checked| *checked < reached.number) else {
            return Ok(None);
        };
        let unchecked = words::generations(&[Range::new(checked + 1, reached.number)]);
        Ok(Some(format!(
            "the structure of the databases has not been checked at {unchecked}, so a restore checks it. \
             The last point that was checked is gen:{checked}"
        )))
    }

    /// Explains why the target is not reached exactly, if that is because it lies inside a fold.
    fn fold_warning(&self, plan: Option<&Plan>) -> Result<Option<String>> {
        let catalog = &self.workspace.catalog;
        let Some(Plan { target, reached, .. }) = plan else { return Ok(None) };
        let next = Point { number: target.number.saturating_add(1), ..*target };
        let is_time = matches!(self.query.target, Target::Time(_));
        // The generations inside a fold are forgotten in the end, and a time then means the one before the fold.
        let missed = if *reached != Some(*target) {
            *target
        } else if is_time && catalog.generation(next)?.is_none() {
            next
        } else {
            return Ok(None);
        };
        let Some(fold) = catalog.fold_around(missed)?.filter(|fold| missed.number < fold.last) else { return Ok(None) };
        let Some(end) = catalog.generation(Point { number: fold.last, ..missed })? else { return Ok(None) };
        Ok(Some(format!(
            "the target lies among {}, which have been folded into one restore point. The nearest points are gen:{} \
             before it, and gen:{} of {} after it",
            words::generations(&[fold]),
            fold.first - 1,
            fold.last,
            words::time_with_zone(end.closed),
        )))
    }

    /// Warns if the time that was asked for lies after the latest point.
    fn late_time_warning(&self, target: Moment, latest: Option<Point>) -> Option<String> {
        let Target::Time(asked) = self.query.target else { return None };
        let end = target.time?;
        let capabilities = self.source.capabilities();
        // For WAL, the status has said whether the time is covered.
        if asked <= end || self.target != latest || capabilities.stops_inside_logs {
            return None;
        }
        let name = &self.source.name;
        let end = words::time_with_zone(end);
        Some(if capabilities.has_live_logs {
            format!(
                "the logs end at {end}, so anything committed after that is left out. If `{name}` is still running, \
                 first: lastset roll {name}"
            )
        } else {
            format!("the last backup of `{name}` is of {end}, so any change after that is left out")
        })
    }

    /// Only its manifest tells the point of a set, so without that the target itself is in doubt.
    fn manifest_warning(&self) -> Result<Option<String>> {
        let catalog = &self.workspace.catalog;
        let name = &self.source.name;
        let doubtful = match self.query.target {
            Target::Latest => {
                catalog.sets_without_manifest(name, catalog.last_taken(name)?.map_or(0, |last| last.set))?.pop()
            }
            Target::Set(set) => catalog.sets_without_manifest(name, set)?.contains(&set).then_some(set),
            Target::Generation(_) | Target::Lsn(_) | Target::Time(_) | Target::Name(_) | Target::Transaction(_) => None,
        };
        let Some(set) = doubtful else { return Ok(None) };
        Ok(Some(format!(
            "set {set} was found without its manifest, and may have had a later point than this. \
             If it continues on another medium, scan that"
        )))
    }

    /// Names the sets of other log streams that may be newer than the latest point.
    fn rival_warnings(&self) -> Result<Vec<String>> {
        let wants_latest = self.query.target == Target::Latest && self.query.timeline.is_none();
        let Some(latest) = self.target.filter(|_| wants_latest) else { return Ok(Vec::new()) };
        let name = &self.source.name;
        let mut warnings = Vec::new();
        for (set, _) in self.workspace.catalog.rivals_of(latest.stream)? {
            warnings.push(format!(
                "set {set} is of another log stream, and only its date says that it is older. \
                 If a clock was wrong, it is the latest: lastset plan {name} --to set:{set}"
            ));
        }
        Ok(warnings)
    }

    /// A set that only builds on an overruled one looks like a set beyond a gap.
    fn other_history_warning(&self, plan: Option<&Plan>) -> Result<Option<String>> {
        let Target::Set(set) = self.query.target else { return Ok(None) };
        let is_short = plan.is_none_or(|plan| plan.status() != Status::Complete);
        let tangles = self.workspace.catalog.tangles(&self.source.name)?;
        if !is_short || !tangles.iter().any(|tangle| tangle.disputed.contains(&set)) {
            return Ok(None);
        }
        let advice = clashes::RESTORE_APART;
        Ok(Some(format!("set {set} may build on generations whose numbers have gone to other backups. {advice}")))
    }

    /// Names the sets that the target would mean if the catalog could use them.
    fn passed_over(&self, target: Moment) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        for (set, number) in self.workspace.catalog.overruled_sets()? {
            let summary = self.workspace.catalog.summary(set)?;
            let is_meant = match self.query.target {
                Target::Time(asked) => target.time < Some(summary.started) && summary.started <= asked,
                Target::Generation(_) => summary.point == self.target,
                Target::Latest | Target::Set(_) | Target::Lsn(_) | Target::Name(_) | Target::Transaction(_) => false,
            };
            if is_meant && summary.source == self.source.name && summary.state != SetState::Expired {
                let error = clashes::overruled(set, number);
                warnings.push(format!("{error}, so it is passed over. {}", error.hint.as_deref().unwrap_or_default()));
            }
        }
        Ok(warnings)
    }
}
