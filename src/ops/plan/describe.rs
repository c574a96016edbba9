//! Turns the planner's plan into a report: its steps and media, and what it falls short by.

use std::collections::BTreeSet;

use super::PlanContext;
use super::report::{Estimate, Fault, GapReport, GivenUp, LostBase, Moment, PlanReport, StepReport, Unusable};
use crate::error::Result;
use crate::model::{History, MediumId, MediumState, Point, Range, Target, total};
use crate::planner::{Gap, Plan, Status};

impl PlanContext<'_> {
    pub fn report(&self, history: &History, plan: Option<&Plan>) -> Result<PlanReport> {
        let mut report = PlanReport {
            source: self.source.name.clone(),
            status: plan.map_or(Status::Impossible, Plan::status),
            to: self.query.target,
            target: self.moment(self.target)?,
            reaches: self.moment(plan.and_then(|plan| plan.reached))?,
            databases: Vec::new(),
            media: Vec::new(),
            offsite: Vec::new(),
            steps: Vec::new(),
            live_logs: None,
            gaps: Vec::new(),
            given_up: None,
            cutoff: self.cutoff.clone(),
            seconds_lost: None,
            stranded: Vec::new(),
            lost_bases: Vec::new(),
            without_base: Vec::new(),
            entries: self.route.as_ref().map(|route| route.needs.entries),
            lost_files: self.route.as_ref().map(|route| route.lost.clone()).unwrap_or_default(),
            stale_files: self.route.as_ref().map(|route| route.stale.clone()).unwrap_or_default(),
            unlisted: self.bridge.as_ref().map(|bridge| bridge.unlisted.clone()).unwrap_or_default(),
            unusable: Vec::new(),
            needs_key: Vec::new(),
            bytes: 0,
            estimate: None,
            warnings: Vec::new(),
            advice: Vec::new(),
        };
        for (_, error) in &self.source_state.rejected {
            report.warnings.push(format!("a live log cannot be used: {error}"));
        }
        if let Some(cutoff) = &self.cutoff {
            report.reaches.time = cutoff.time;
            if let Target::Time(asked) = self.query.target {
                report.target.time = Some(asked);
            }
        }
        if let Some(plan) = plan {
            self.describe_route(&mut report, history, plan)?;
            self.describe_shortfall(&mut report, history, plan)?;
        }
        self.add_warnings(&mut report, history, plan)?;
        report.advice = self.advise(&report, plan)?;
        Ok(report)
    }

    fn describe_route(&self, report: &mut PlanReport, history: &History, plan: &Plan) -> Result<()> {
        for (index, step) in plan.steps.iter().enumerate() {
            let head = self.workspace.catalog.set(step.set)?.map(|(head, _)| head);
            report.steps.push(StepReport {
                set: step.set,
                kind: head.as_ref().map(|head| head.kind),
                followed: head.is_some_and(|head| head.followed),
                media: history.labels(&step.media),
                databases: step.bases.iter().map(|base| base.database.clone()).collect(),
                generations: Range::hull(step.logs.iter().copied()),
                logs: step.logs.clone(),
                files: self.route.as_ref().map(|route| route.files_from(step.set)),
                bytes: step.bytes,
                last_backup_set: index + 1 == plan.steps.len(),
            });
        }
        report.databases = report.steps.iter().flat_map(|step| step.databases.clone()).collect();
        report.databases.sort();
        report.media = history.labels(&plan.media);
        let is_offsite = |id: &&MediumId| history.media.get(id).is_some_and(|medium| medium.is_offsite());
        report.offsite = history.labels(&plan.media.iter().filter(is_offsite).copied().collect::<Vec<_>>());
        if let Some(reached) = plan.reached {
            self.warn_of_unread(report, reached)?;
        }
        report.live_logs = Range::hull(plan.live_logs.iter().copied());
        let keys = self.locked(plan.steps.iter().map(|step| step.set))?.into_iter().flat_map(|head| head.recipients);
        report.needs_key = Vec::from_iter(keys.collect::<BTreeSet<_>>());
        let live = self.source_state.logs_on_disk().filter(|log| log.is_on_way(history, plan.reached, &plan.live_logs));
        report.bytes = total(plan.steps.iter().map(|step| step.bytes).chain(live.map(|log| log.file.size)));
        report.estimate = self.estimate(main_pool(history, plan), report.bytes)?;
        Ok(())
    }

    fn estimate(&self, pool: &str, bytes: u64) -> Result<Option<Estimate>> {
        let catalog = &self.workspace.catalog;
        let name = &self.source.name;
        let at_pace = |pace: f64, measured_on| Estimate { seconds: pace * bytes as f64, measured_on };
        let estimate = match catalog.restore_pace(name, pool)? {
            Some(pace) => Some(at_pace(pace, "restores")),
            None => catalog.backup_pace(name)?.map(|pace| at_pace(pace, "backups")),
        };
        Ok(estimate.filter(|_| bytes > 0))
    }

    fn describe_shortfall(&self, report: &mut PlanReport, history: &History, plan: &Plan) -> Result<()> {
        let shortfall = &plan.shortfall;
        for gap in &shortfall.gaps {
            report.gaps.push(self.describe_gap(history, gap)?);
        }
        report.given_up = self.given_up(plan)?;
        report.seconds_lost =
            report.target.time.zip(report.reaches.time).map(|(to, from)| (to - from).as_seconds_f64());
        report.stranded = shortfall.stranded.clone();
        // The cutoff says better why the bases do not serve.
        if report.cutoff.is_none() {
            report.without_base = shortfall.without_base.clone();
        }

        let mut at_fault: BTreeSet<MediumId> = shortfall.gaps.iter().flat_map(|gap| gap.media.clone()).collect();
        for base in &shortfall.lost_bases {
            let media: Vec<MediumId> =
                base.holder.media.iter().filter(|id| self.fault(history, **id).is_some()).copied().collect();
            at_fault.extend(&media);
            report.lost_bases.push(LostBase {
                database: base.database.clone(),
                generation: base.ready,
                media: history.labels(&media),
            });
        }
        for id in at_fault {
            if let Some(medium) = history.media.get(&id)
                && let Some(fault) = self.fault(history, id)
            {
                report.unusable.push(Unusable { label: medium.label.name.clone(), reason: fault.to_string(), fault });
            }
        }
        Ok(())
    }

    fn describe_gap(&self, history: &History, gap: &Gap) -> Result<GapReport> {
        let Gap { stream, range, .. } = *gap;
        let from = self.moment(Some(Point { stream, number: range.first.saturating_sub(1) }))?.time;
        let until = self.moment(Some(Point { stream, number: range.last }))?.time;
        let expired = gap.media.is_empty() && !self.workspace.catalog.given_up_in(stream, range)?.is_empty();
        Ok(GapReport { range, media: history.labels(&gap.media), from, until, expired })
    }

    fn given_up(&self, plan: &Plan) -> Result<Option<GivenUp>> {
        if plan.reached == Some(plan.target) {
            return Ok(None);
        }
        let reached = plan.reached.filter(|point| point.stream == plan.target.stream);
        let beyond = Range::new(reached.map_or(0, |point| point.number + 1), plan.target.number);
        let sets = self.workspace.catalog.given_up_in(plan.target.stream, beyond)?;
        // Where a medium is at fault, older sets that have expired are beside the point.
        let shortfall = &plan.shortfall;
        let has_bad_media = !shortfall.lost_bases.is_empty() || shortfall.gaps.iter().any(|gap| !gap.media.is_empty());
        if sets.is_empty() || has_bad_media && !sets.iter().any(|entry| entry.is_recoverable) {
            return Ok(None);
        }
        let mut given_up = GivenUp::default();
        for entry in sets {
            if entry.is_erased {
                given_up.erased.push(entry.set);
            } else {
                given_up.expired.push(entry.set);
            }
            if entry.is_recoverable {
                given_up.recoverable.push(entry.set);
            }
        }
        Ok(Some(given_up))
    }

    fn fault(&self, history: &History, id: MediumId) -> Option<Fault> {
        let medium = history.media.get(&id)?;
        if let Some(note) = medium.note() {
            return Some(Fault::Unreachable(note));
        }
        match medium.state() {
            state @ (MediumState::Bad | MediumState::Lost) => Some(Fault::Marked(state)),
            _ if self.query.pool.as_ref().is_some_and(|pool| !medium.is_in(pool)) => Some(Fault::InAnotherPool),
            _ if self.without.contains(&id) => Some(Fault::LeftOut),
            MediumState::Damaged => Some(Fault::FoundDamaged),
            MediumState::Good | MediumState::Offsite => None,
        }
    }

    fn moment(&self, point: Option<Point>) -> Result<Moment> {
        let Some(point) = point else { return Ok(Moment::default()) };
        let generation = self.source_state.generation(self.workspace, point)?;
        let time = match self.query.target {
            Target::Time(time) if self.is_within && self.target == Some(point) => Some(time),
            Target::Name(_) if self.target == Some(point) => self.aim.time,
            _ => generation.as_ref().map(|generation| generation.closed),
        };
        let timeline =
            generation.filter(|generation| generation.extent.is_some()).map(|generation| generation.stream.branch);
        Ok(Moment { generation: Some(point.number), time, timeline })
    }
}

/// The pool that a plan reads most from.
pub fn main_pool<'a>(history: &'a History, plan: &Plan) -> &'a str {
    let medium =
        plan.steps.iter().max_by_key(|step| step.bytes).and_then(|step| history.media.get(step.media.first()?));
    medium.map_or("", |medium| &medium.label.pool)
}
