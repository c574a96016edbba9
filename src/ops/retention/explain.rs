//! Says why a set stays or goes.

use serde::Serialize;

use super::Inventory;
use crate::model::{BackupType, History, Location, SetId, SetSummary, Timestamp, words};
use crate::planner::retention::{Candidate, FailureScenario, Policy, Reason};

#[derive(Serialize)]
pub struct Fate {
    pub set: SetId,
    pub source: String,
    #[serde(rename = "type")]
    pub kind: BackupType,
    pub started: Timestamp,
    pub media: Vec<String>,
    pub expires: bool,
    pub reason: String,
}

impl Inventory<'_> {
    /// `reason` is why it stays, if it does.
    pub(super) fn fate(&self, set: &SetSummary, candidate: &Candidate, reason: Option<&Reason>) -> Fate {
        let policy = candidate.policy.map(|index| &self.policies[index]);
        let words = match self.stray_medium(set) {
            Some(medium) if matches!(medium.location, Location::Outside(_)) => "it lies outside any pool".to_owned(),
            Some(medium) => format!("its pool `{}` is not in the config", medium.label.pool),
            None => explain(reason, candidate, policy, &self.history),
        };
        Fate {
            set: set.set,
            source: set.source.clone(),
            kind: set.kind,
            started: set.started,
            media: set.media.clone(),
            expires: reason.is_none(),
            reason: words,
        }
    }
}

fn explain(reason: Option<&Reason>, set: &Candidate, policy: Option<&Policy>, history: &History) -> String {
    let whose = policy.and_then(|policy| policy.pool).map_or("the source".to_owned(), |pool| format!("pool `{pool}`"));
    let (window, fulls) = policy.map_or((None, None), |policy| (policy.rules.window, policy.rules.fulls));
    let fulls = words::count(fulls.unwrap_or(0), "sound full", "sound fulls");
    match reason {
        None if !set.is_sound => "it is damaged or missing, and no promised point needs it".to_owned(),
        None => format!("no rule of {whose} keeps it, and no promised point needs it"),
        Some(Reason::NoPolicy) => "neither its pool nor its source has a retention".to_owned(),
        Some(Reason::Held) => "it is on hold".to_owned(),
        Some(Reason::Window) => format!("it is within the window of {}", words::duration(window.unwrap_or_default())),
        Some(Reason::Fulls) => format!("it is not older than the last {fulls}"),
        Some(Reason::TooFewFulls) => format!("{whose} does not have {fulls} yet"),
        Some(Reason::Period(period, name)) => format!("it is the {period} point of {name}"),
        Some(Reason::Lends(dependent)) => {
            format!("it may have files that are damaged in set {dependent}, or were unreadable then")
        }
        Some(Reason::Completes(other)) => format!("it has parts that are damaged in set {other}"),
        Some(Reason::Unseen) => "sets that the catalog does not know may build on it".to_owned(),
        Some(Reason::Clash) => "there is no telling which backup is the latest".to_owned(),
        Some(Reason::Tangled(other)) => format!("numbers were given out twice, and set {other} may build on it"),
        Some(Reason::Clock) => "a rule keeps it if the clock is wrong, or has been".to_owned(),
        Some(Reason::Latest) => "the latest restore needs it".to_owned(),
        Some(Reason::Needed(point, scenario)) => {
            let when = match scenario {
                FailureScenario::None => String::new(),
                FailureScenario::AsItIs => ", together with damaged media".to_owned(),
                FailureScenario::Recovered => " if media that are missing or marked bad turn up".to_owned(),
                FailureScenario::LiveLogsLost => " if the live logs are lost".to_owned(),
                FailureScenario::SiteLost => " if this site is lost".to_owned(),
                FailureScenario::OnlyPool(pool) => format!(" to be restored from pool `{pool}` alone"),
                FailureScenario::Deaths(media) => format!(" if {} should die", words::list(&history.labels(media))),
            };
            format!("generation {} needs it{when}", point.number)
        }
    }
}
