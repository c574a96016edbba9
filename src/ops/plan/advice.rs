//! What to do next, with commands that can be pasted.

use super::{PlanContext, PlanReport, Query};

use crate::error::Result;
use crate::model::{Target, words};
use crate::planner::{Plan, Status};

impl Query {
    fn command(&self, source: &str) -> String {
        format!("lastset restore {source}{}", self.flags())
    }

    /// As they would be typed, each with a space before it.
    pub fn flags(&self) -> String {
        let mut command = String::new();
        if self.target != Target::Latest {
            command += &format!(" --to {}", words::shell(self.target.to_string()));
        }
        command.extend(self.pool.iter().map(|pool| format!(" --pool {}", words::shell(pool))));
        command.extend(self.timeline.map(|timeline| format!(" --timeline {timeline}")));
        for (flag, values) in [("--database", &self.databases), ("--without", &self.without)] {
            command.extend(values.iter().map(|value| format!(" {flag} {}", words::shell(value))));
        }
        command.extend(self.paths.iter().map(|path| format!(" --path {}", words::shell(path.as_path()))));
        command + if self.no_live_logs { " --no-live-logs" } else { "" }
    }
}

impl PlanContext<'_> {
    pub(super) fn advise(&self, report: &PlanReport, plan: Option<&Plan>) -> Result<Vec<String>> {
        let name = &self.source.name;
        let take_full =
            format!("If the source is still sound, take a full now: {}", self.workspace.backup_command(name));
        let Some(plan) = plan else {
            return Ok(self.workspace.scan_advice()?.into_iter().chain([match self.workspace.catalog.earliest_time(name)? {
                Some(time) => {
                    format!("Choose a later time: the history of `{name}` begins at {}.", words::closing_time(time))
                }
                None => format!("The catalog has no backup of `{name}`. If there are any, `lastset media scan` finds them. {take_full}"),
            }]).collect());
        };
        let command = self.query.command(name) + if report.needs_key.is_empty() { "" } else { " --identity FILE" };
        let mut advice = Vec::new();
        if !report.offsite.is_empty() {
            advice.push(format!("Fetch {} from off site.", words::list(&report.offsite)));
        }
        if report.status == Status::Complete {
            advice.push(format!("Restore a second copy: {command} --into DIR"));
            advice.push(format!("Or restore in place: {command} --overwrite"));
            return Ok(advice);
        }
        advice.extend(self.workspace.scan_advice()?);
        // The newest is the likeliest to be found, and years of dead media would bury the rest.
        for medium in report.unusable.iter().rev().take(3) {
            let label = &medium.label;
            if medium.reason.starts_with("marked") || medium.reason == "found damaged" {
                advice.push(format!(
                    "If {label} or a copy of it can be read after all: lastset media mark {} good",
                    words::shell(label)
                ));
            } else if !self.query.without.contains(label) && medium.reason != "in another pool" {
                advice.push(format!("If {label} or a copy of it can be brought within reach, do that and plan again."));
            }
        }
        if self.query.pool.is_some() && report.unusable.iter().any(|medium| medium.reason == "in another pool") {
            advice.push("Leave out --pool to use the other pools as well.".to_owned());
        }
        if self.query.no_live_logs && report.gaps.iter().any(|gap| gap.media.is_empty()) {
            advice.push("Leave out --no-live-logs to roll forward through the logs that are still on disk.".to_owned());
        }
        for (database, number) in plan.shortfall.further_alone.iter().take(3) {
            let alone = Query { databases: vec![database.clone()], ..self.query.clone() }.command(name);
            advice.push(format!("`{database}` alone reaches generation {number}: {alone} --into DIR"));
        }
        advice.extend(self.workspace.undo_advice(name)?);
        // A new full brings no old point back.
        if self.aim.cutoff.is_some() && report.cutoff.is_some() {
            if self.target.map(|point| point.stream) == self.source_state.history.latest().map(|point| point.stream) {
                advice
                    .push(format!("If `{name}` is running, collect its newest WAL and try again: lastset roll {name}"));
                advice.push("To restore all that there is, leave out --to.".to_owned());
            }
        } else if report.given_up.is_some() && self.target != self.source_state.history.latest() {
            advice.push(format!("To see which points are kept: lastset sets {name}"));
        } else {
            advice.push(take_full);
        }
        if let Some(number) = report.reaches.generation {
            let less =
                if plan.reached == self.target { "what is left".to_owned() } else { format!("generation {number}") };
            advice.push(format!("To settle for {less}: {command} --accept-data-loss --into DIR"));
        }
        Ok(advice)
    }
}
