//! Says why a set stays or goes.

use serde::Serialize;

use super::Inventory;
use crate::model::{BackupType, History, Location, SetId, SetSummary, Timestamp, words};
use crate::planner::retention::{Candidate, FailureScenario, Policy, Reason};

/// Whether one set expires, and why.
#[derive(Serialize)]
pub struct SetDecision {
    pub set: SetId,
    pub source: String,
    #[serde(rename = "type")]
    pub kind: BackupType,
    /// Whether a follower has shipped it.
    pub followed: bool,
    pub started: Timestamp,
    pub media: Vec<String>,
    pub expires: bool,
    pub reason: String,
}

impl Inventory<'_> {
    /// `reason` is why the set stays, if it does.
    pub(super) fn fate(&self, set: &SetSummary, candidate: &Candidate, reason: Option<&Reason>) -> SetDecision {
        let policy = candidate.policy.map(|index| &self.policies[index]);
        let explanation = match self.stray_medium(set) {
            Some(medium) if matches!(medium.location, Location::Outside(_)) => "it lies outside any pool".to_owned(),
            Some(medium) => format!("its pool `{}` is not in the config", medium.label.pool),
            None if self.has_open_segment(set.set) => "it has commits of the segment that is still open".to_owned(),
            None if set.followed
                && policy.is_none()
                && !self.policies.is_empty()
                && self.source.continuous.is_some() =>
            {
                "it has followed generations, which stay for fold_after".to_owned()
            }
            None => explain(reason, candidate, policy, &self.history),
        };
        SetDecision {
            set: set.set,
            source: set.source.clone(),
            kind: set.kind,
            followed: set.followed,
            started: set.started,
            media: set.media.clone(),
            expires: reason.is_none(),
            reason: explanation,
        }
    }
}

fn explain(reason: Option<&Reason>, set: &Candidate, policy: Option<&Policy>, history: &History) -> String {
    let owner = match policy.and_then(|policy| policy.pool) {
        Some(pool) => format!("pool `{pool}`"),
        None => "the source".to_owned(),
    };
    let window = policy.and_then(|policy| policy.rules.window);
    let full_count = policy.and_then(|policy| policy.rules.fulls).unwrap_or(0);
    let fulls = words::count(full_count, "sound full", "sound fulls");
    match reason {
        None if !set.is_sound => "it is damaged or missing, and no promised point needs it".to_owned(),
        None => format!("no rule of {owner} keeps it, and no promised point needs it"),
        Some(Reason::NoPolicy) => "neither its pool nor its source has a retention".to_owned(),
        Some(Reason::Held) => "it is on hold".to_owned(),
        Some(Reason::Window) => format!("it is within the window of {}", words::duration(window.unwrap_or_default())),
        Some(Reason::Fulls) => format!("it is not older than the last {fulls}"),
        Some(Reason::TooFewFulls) => format!("{owner} does not have {fulls} yet"),
        Some(Reason::Period(period, name)) => format!("it is the {period} point of {name}"),
        Some(Reason::SuppliesFiles(dependent)) => {
            format!("it may have files that are damaged in set {dependent}, or were unreadable then")
        }
        Some(Reason::Completes(other)) => format!("it has parts that are damaged in set {other}"),
        Some(Reason::Unseen) => "sets that the catalog does not know may build on it".to_owned(),
        Some(Reason::Clash) => "there is no telling which backup is the latest".to_owned(),
        Some(Reason::Tangled(other)) => format!("numbers were given out twice, and set {other} may build on it"),
        Some(Reason::Clock) => "a rule keeps it if the clock is wrong, or has been".to_owned(),
        Some(Reason::Latest) => "the latest restore needs it".to_owned(),
        Some(Reason::Needed(point, scenario)) => {
            format!("generation {} needs it{}", point.number, condition(scenario, history))
        }
    }
}

/// Completes "generation N needs it...".
fn condition(scenario: &FailureScenario, history: &History) -> String {
    match scenario {
        FailureScenario::None => String::new(),
        FailureScenario::AsItIs => ", together with damaged media".to_owned(),
        FailureScenario::Recovered => " if media that are missing or marked bad turn up".to_owned(),
        FailureScenario::LiveLogsLost => " if the live logs are lost".to_owned(),
        FailureScenario::SiteLost => " if this site is lost".to_owned(),
        FailureScenario::OnlyPool(pool) => format!(" to be restored from pool `{pool}` alone"),
        FailureScenario::Deaths(media) => format!(" if {} should die", words::list(&history.labels(media))),
    }
}
