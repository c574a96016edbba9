//! What to do next, with commands that can be pasted.

use super::PlanContext;
use super::query::Query;
use super::report::{Fault, PlanReport, Unusable};
use crate::error::Result;
use crate::model::{Target, words};
use crate::ops::state::availability;
use crate::planner::{Plan, Status};

impl PlanContext<'_> {
    pub(super) fn advise(&self, report: &PlanReport, plan: Option<&Plan>) -> Result<Vec<String>> {
        let name = &self.source.name;
        let take_full =
            format!("If the source is still sound, take a full now: {}", self.workspace.backup_command(name));
        let Some(plan) = plan else { return self.advise_without_target(&take_full) };
        let key_flag = if report.needs_key.is_empty() { "" } else { " --identity FILE" };
        let command = self.query.restore_command(name) + key_flag;
        let mut advice = Vec::new();
        if !report.offsite.is_empty() {
            advice.push(format!("Fetch {} from off site.", words::list(&report.offsite)));
        }
        if report.status == Status::Complete {
            advice.push(format!("Restore a second copy: {command} --into DIR"));
            advice.push(format!("Or restore in place: {command} --overwrite"));
            return Ok(advice);
        }
        advice.extend(availability::scan_advice(self.workspace)?);
        // The newest is the likeliest to be found, and years of dead media would bury the rest.
        advice.extend(report.unusable.iter().rev().take(3).filter_map(|medium| self.advise_on_medium(medium)));
        if self.query.pool.is_some() && report.unusable.iter().any(|medium| medium.fault == Fault::InAnotherPool) {
            advice.push("Leave out --pool to use the other pools as well.".to_owned());
        }
        if self.query.no_live_logs && report.gaps.iter().any(|gap| gap.media.is_empty()) {
            advice.push("Leave out --no-live-logs to roll forward through the logs that are still on disk.".to_owned());
        }
        for (database, number) in plan.shortfall.further_alone.iter().take(3) {
            let alone = Query { databases: vec![database.clone()], ..self.query.clone() }.restore_command(name);
            advice.push(format!("`{database}` alone reaches generation {number}: {alone} --into DIR"));
        }
        advice.extend(self.workspace.undo_advice(name)?);
        // A new full brings no old point back, so it is advised only if nothing else explains the shortfall.
        let latest = self.source_state.history.latest();
        if self.aim.cutoff.is_some() && report.cutoff.is_some() {
            if self.target.map(|point| point.stream) == latest.map(|point| point.stream) {
                let roll = format!("lastset roll {name}");
                advice.push(format!("If `{name}` is running, collect its newest WAL and try again: {roll}"));
                advice.push("To restore all that there is, leave out --to.".to_owned());
            }
        } else if report.given_up.is_some() && self.target != latest {
            advice.push(format!("To see which points are kept: lastset sets {name}"));
        } else {
            advice.push(take_full);
        }
        if let Some(number) = report.reaches.generation {
            let less =
                if plan.reached == self.target { "what is left".to_owned() } else { format!("generation {number}") };
            advice.push(format!("To settle for {less}: {command} --accept-data-loss --into DIR"));
        }
        if let Some(number) = self.bridge.as_ref().and_then(|bridge| bridge.last_whole) {
            let earlier = Query { target: Target::Generation(number), ..self.query.clone() }.restore_command(name);
            advice
                .push(format!("Or for the tree just as it was at generation {number}: {earlier}{key_flag} --into DIR"));
        }
        Ok(advice)
    }

    /// The advice for a source that has no point as early as the target, or none at all.
    fn advise_without_target(&self, take_full: &str) -> Result<Vec<String>> {
        let name = &self.source.name;
        let mut advice = Vec::from_iter(availability::scan_advice(self.workspace)?);
        advice.push(match self.workspace.catalog.earliest_time(name)? {
            Some(time) => {
                format!("Choose a later time: the history of `{name}` begins at {}.", words::closing_time(time))
            }
            None => format!(
                "The catalog has no backup of `{name}`. If there are any, `lastset media scan` finds them. {take_full}"
            ),
        });
        Ok(advice)
    }

    fn advise_on_medium(&self, medium: &Unusable) -> Option<String> {
        let label = &medium.label;
        match medium.fault {
            Fault::Marked(_) | Fault::FoundDamaged => Some(format!(
                "If {label} or a copy of it can be read after all: lastset media mark {} good",
                words::shell(label)
            )),
            Fault::InAnotherPool | Fault::LeftOut => None,
            Fault::Unreachable(_) if self.query.without.contains(label) => None,
            Fault::Unreachable(_) => {
                Some(format!("If {label} or a copy of it can be brought within reach, do that and plan again."))
            }
        }
    }
}
