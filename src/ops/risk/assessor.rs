//! Works out the exposure of a source's latest restore, by planning it again without each medium, pool or site.

use std::collections::BTreeSet;

use super::exposure::{Exposure, Risk};
use crate::config::Source;
use crate::error::Result;
use crate::model::{Coverage, History, Medium, Point, Range};
use crate::ops::Workspace;
use crate::ops::plan::Moment;
use crate::ops::plan::dependencies::SetDependencies;
use crate::ops::state::not_backed_up;
use crate::ops::state::source_state::SourceState;
use crate::planner::risk::{self, Loss};
use crate::planner::{self, PlanReach, Request};

pub struct Assessor<'a> {
    pub workspace: &'a Workspace,
    pub source: &'a Source,
    pub source_state: &'a SourceState,
}

impl Assessor<'_> {
    fn moment(&self, point: Option<Point>) -> Result<Moment> {
        let generation = match point {
            Some(point) => self.source_state.generation(self.workspace, point)?,
            None => None,
        };
        Ok(Moment {
            generation: point.map(|point| point.number),
            time: generation.map(|generation| generation.closed),
            timeline: None,
        })
    }

    /// Describes a loss, compared with `best`, which is what a restore reaches with every medium.
    pub fn describe(&self, history: &History, best: PlanReach, loss: &Loss) -> Result<Risk> {
        let last = best.point.map_or(0, |point| point.number);
        let reaches = self.moment(loss.left.point)?;
        let start = best.point.and_then(|point| history.stream(point.stream)).map_or(0, |stream| stream.known.first);
        let first = match reaches.generation {
            Some(reached) if reached <= last => reached.saturating_add(1),
            _ => start,
        };
        let best_time = self.moment(best.point)?.time;
        let seconds_lost = best_time.zip(reaches.time).map(|(to, from)| (to - from).as_seconds_f64());
        let medium = history.labels(&[loss.medium]).concat();
        // Beyond the last closed generation lies the open log, which a base may hold.
        Ok(Risk {
            source: self.source.name.clone(),
            medium,
            loses: Range::new(first, last.max(first)),
            reaches,
            seconds_lost,
            files: None,
            older_points: Vec::new(),
            damaged: history.media.get(&loss.medium).is_some_and(Medium::is_damaged),
            followed: history.media.get(&loss.medium).is_some_and(|medium| medium.is_followed),
        })
    }

    pub fn exposure(&self, keeps_logs: bool) -> Result<Exposure> {
        let all = self.source_state.with_live_logs();
        let none = BTreeSet::new();
        let mut exposure = Exposure { source: self.source.name.clone(), ..Exposure::default() };
        let Some(request) = self.source_state.latest(&none) else { return Ok(exposure) };
        let history = &*risk::dependable(&all, &request);
        let best = planner::plan_reach(history, &request);
        exposure.latest = self.moment(Some(request.target))?;
        exposure.reaches = self.moment(best.point)?;
        exposure.is_whole = best.point == Some(request.target) && best.is_whole;
        if best.point.is_none() {
            return Ok(exposure);
        }
        if let Some(latest) = self.source_state.generation(self.workspace, request.target)? {
            if let Some(Coverage { files, unread }) = latest.coverage() {
                exposure.unread_files = unread;
                exposure.is_mostly_missing = unread >= files && (unread > 0 || !self.source.may_be_empty());
            }
            exposure.is_latest_followed = latest.is_followed();
            exposure.unread_databases = latest.unread;
        }
        exposure.not_backed_up = not_backed_up::not_backed_up(self.workspace, self.source)?;
        exposure.from_media = self.moment(planner::plan_reach(&history.on_media_only(), &request).point)?;
        // The sets that could supply what a damaged tree lacks may be lost with the site.
        let after_disaster = risk::after_disaster(&risk::without_damaged_files(history), &request);
        exposure.after_disaster = self.moment(after_disaster.point)?;
        for loss in &risk::losses(history, &request) {
            exposure.risks.push(self.describe(history, best, loss)?);
        }
        self.add_dependencies(&mut exposure, &all, best.point)?;
        if exposure.risks.is_empty() {
            let tolerance = risk::tolerance(history, &request);
            exposure.survives = Some(tolerance.deaths);
            exposure.survives_exactly = tolerance.is_exact;
        } else {
            exposure.survives = Some(0);
            exposure.survives_exactly = true;
        }
        exposure.depends_on_pool = self.vital_pool(history, &request, best);
        exposure.advice = self.advise(&exposure, keeps_logs);
        Ok(exposure)
    }

    /// The first disk pool without whose on-site media the restore would fall short of `best`.
    fn vital_pool(&self, history: &History, request: &Request, best: PlanReach) -> Option<String> {
        for (pool, _) in self.workspace.config.folder_pools() {
            let without = history.media_where(|medium: &Medium| medium.label.pool == pool.name && !medium.is_offsite());
            if planner::plan_reach(history, &Request { without: &without, ..*request }) != best {
                return Some(pool.name.clone());
            }
        }
        None
    }

    /// Adds the media that a tree needs for files which its latest sets lack or have only in damaged form.
    fn add_dependencies(&self, exposure: &mut Exposure, history: &History, point: Option<Point>) -> Result<()> {
        let Some(dependencies) = SetDependencies::of(self.workspace, &self.source.name, history)? else {
            return Ok(());
        };
        let Some(point) = point else { return Ok(()) };
        let traced = dependencies.trace(point, None)?;
        exposure.lost_files = traced.plan.shortfall.lost_files;
        exposure.is_whole &= exposure.lost_files == 0;
        for (medium, count) in dependencies.vital_media(point, &traced)? {
            let label = history.labels(&[medium]).concat();
            if exposure.risks.iter().all(|risk| risk.medium != label) {
                exposure.risks.push(Risk {
                    source: self.source.name.clone(),
                    medium: label,
                    loses: Range::single(point.number),
                    reaches: exposure.reaches,
                    seconds_lost: Some(0.0),
                    files: Some(count),
                    older_points: Vec::new(),
                    damaged: history.media.get(&medium).is_some_and(Medium::is_damaged),
                    followed: false,
                });
            }
        }
        Ok(())
    }

    fn advise(&self, exposure: &Exposure, keeps_logs: bool) -> Vec<String> {
        let name = &self.source.name;
        let mut advice = Vec::new();
        if !exposure.risks.is_empty() {
            advice.push(format!("Copy just enough to remove that: lastset heal {name}"));
            advice.extend(self.explain_cause(&exposure.risks, keeps_logs));
        }
        if let Some(pool) = &exposure.depends_on_pool {
            advice.push(format!(
                "It depends on pool `{pool}`, whose files are on one disk and share its fate. \
                 To survive that: lastset media copy --source {name} --pool OTHER"
            ));
        }
        advice
    }

    /// Says why the source has these risks, and how to keep them from coming back.
    fn explain_cause(&self, risks: &[Risk], keeps_logs: bool) -> Option<String> {
        let name = &self.source.name;
        if risks.iter().any(|risk| risk.files.is_some()) {
            let finding = "Some files were unreadable or are damaged, and come from other sets";
            let back_up = self.workspace.backup_command(name);
            return Some(format!("{finding}. A full that reads them ends that: {back_up}"));
        }
        if !self.source.capabilities().has_live_logs {
            let cause = "A tree has no live logs, so each backup is the only copy of its changes. \
                         Run heal after each, as a job.";
            return Some(cause.to_owned());
        }
        if !keeps_logs {
            let cause = "Circular logging keeps no logs, so only the newest full has the newest data. \
                         Run heal after each.";
            return Some(cause.to_owned());
        }
        let loses_logs = risks.iter().any(|risk| risk.reaches.generation.is_some());
        if loses_logs && self.source.log_copies == 1 {
            return Some(format!(
                "The cause is log_copies = 1: each backup truncates logs that only its own medium holds, so no older \
                 full can roll past it, however often fulls run. Set log_copies = 2 in [sources.{name}]."
            ));
        }
        None
    }
}
