//! Whether the sets on a medium can be done without.

use std::collections::BTreeSet;

use super::contents::holds_more;
use super::{Gate, GateResult, Purpose, Refusal, erase_command, how_to_give_up};
use crate::catalog::{Claim, Resident, Tangle};
use crate::error::{Error, Result};
use crate::model::{
    Availability, Custody, History, Holder, Medium, MediumHealth, MediumId, SetId, Timestamp, now, words,
};
use crate::ops::Workspace;
use crate::ops::retention::{self, Inventory};
use crate::planner::retention::{FailureScenario, RequiredPoints, without_bad_news};
use crate::planner::{self, Request};

impl Workspace {
    /// Until when a set that expired at `since` stays on a medium. None if that time is over.
    pub(in crate::ops) fn grace_until(&self, source: &str, medium: &Medium, since: Timestamp) -> Option<Timestamp> {
        let grace = self.config.retention_of(source, &medium.label.pool)?.grace?;
        since.checked_add_signed(grace).filter(|end| *end > now())
    }
}

impl Gate<'_> {
    /// Returns the sets on the medium that still count, which only an erasure gives up.
    pub fn check_claims(&mut self, medium: &Medium) -> GateResult<Vec<SetId>> {
        let mut residents = self.workspace.catalog.residents(medium.id)?;
        for resident in &mut residents {
            if self.dry_run.as_ref().is_some_and(|expiring| expiring.contains(&resident.set)) {
                resident.claim = Claim::Expired { since: now() };
            }
        }
        self.workspace.check_not_held(&medium.label)?;
        for resident in &residents {
            self.check_claim(medium, resident)?;
        }
        let counting = || residents.iter().filter(|resident| resident.claim == Claim::Counts);
        if self.purpose == (Purpose::Erasure { accept_data_loss: false }) {
            for source in counting().map(|resident| &resident.source).collect::<BTreeSet<_>>() {
                self.check_not_needed(medium, source)?;
            }
        }
        Ok(counting().map(|resident| resident.set).collect())
    }

    fn check_claim(&mut self, medium: &Medium, resident: &Resident) -> GateResult<()> {
        let Resident { set, source, claim } = resident;
        let name = &medium.label.name;
        match (*claim, self.purpose) {
            (_, Purpose::CleanUp(own)) if own == *set && *claim != Claim::Counts => Ok(()),
            (_, Purpose::CleanUp(_)) => Err(Refusal::NotYet(format!("set {set} lies on it too"))),
            (Claim::Running, _) => Err(Error::failed(format!("{name} has part of set {set}, whose run has not ended"))
                .hint(format!(
                    "Wait for it. If it was killed, the next backup clears it up: {}",
                    self.workspace.backup_command(source)
                ))
                .into()),
            (Claim::Unknown, _) if !self.gives_up_the_unknown() => Err(holds_more(medium).into()),
            // What an unfinished set has left is judged by reading it.
            (Claim::None | Claim::Unfinished | Claim::Unknown, _) => Ok(()),
            // The sets that count are judged together, afterwards.
            (Claim::Counts, Purpose::Erasure { .. }) | (_, Purpose::Erasure { accept_data_loss: true }) => Ok(()),
            (Claim::Remnant, Purpose::Erasure { .. }) => Ok(()),
            (Claim::Remnant, _) => Err(Refusal::NotYet(format!(
                "it is part of set {set}, whose erased volume may turn up. If it does, run `lastset media scan`; if not, erase this too"
            ))),
            (Claim::Counts, _) => Err(Error::failed(format!("{name} holds sets that have not expired"))
                .hint(format!("To give them up: {}", erase_command(&medium.label.name)))
                .into()),
            (Claim::Unjudged, _) => Err(Refusal::NotYet(format!(
                "lastset 0.1.0 expired set {set} on it, which has to be read and judged again (`lastset media scan`)"
            ))),
            (Claim::Expired { since }, _) => self.check_expired(medium, resident, since),
        }
    }

    fn check_expired(&mut self, medium: &Medium, resident: &Resident, since: Timestamp) -> GateResult<()> {
        let Resident { set, source, .. } = resident;
        let waits = matches!(self.purpose, Purpose::Expiry { waits_for_grace: true } | Purpose::Reuse { .. });
        if let Some(end) = self.workspace.grace_until(source, medium, since).filter(|_| waits) {
            return Err(Refusal::NotYet(format!("its grace lasts until {}", words::time(end))));
        }
        // In a dry run the caller has just judged these.
        if self.dry_run.as_ref().is_some_and(|expiring| expiring.contains(set)) {
            return Ok(());
        }
        match self.why_needed(source, *set)? {
            Some(reason) => Err(Refusal::NotYet(format!("set {set} is needed again: {reason}"))),
            None => Ok(()),
        }
    }

    /// Judges the source's sets as things are now.
    fn why_needed(&mut self, source: &str, set: SetId) -> Result<Option<String>> {
        let bad_news = self.workspace.catalog.bad_news()?;
        if self.needed.get(source).is_none_or(|(known, _)| *known != bad_news) {
            let settings = self.workspace.source(source)?;
            let needed = match self.dry_run {
                Some(_) => {
                    Inventory::with_expired(self.workspace, &settings, self.monitor)?.judge(self.monitor)?.needed
                }
                None => retention::review(self.workspace, &settings, self.monitor)?.needed,
            };
            self.needed.insert(source.to_owned(), (bad_news, needed));
        }
        Ok(self.needed.get(source).and_then(|(_, needed)| needed.get(&set).cloned()))
    }

    /// A file that is there is not lost, whatever has been said.
    fn is_written_off(&self, medium: &Medium) -> bool {
        let is_there = || matches!(self.find(medium), Ok(Some(_)));
        medium.health == MediumHealth::Bad || medium.custody == Custody::Lost && !is_there()
    }

    /// Refuses a medium with a set that one of two histories may build on.
    fn check_not_tangled(&self, medium: &Medium, source: &str) -> Result<()> {
        let own = self.workspace.catalog.sets_on(medium.id)?;
        let tangles = self.workspace.catalog.tangles(source)?;
        let is_at_stake =
            |tangle: &Tangle| !tangle.disputed.is_empty() && own.iter().any(|set| tangle.sets.contains(set));
        if !tangles.iter().any(is_at_stake) {
            return Ok(());
        }
        let name = &medium.label.name;
        Err(Error::failed(format!(
            "generation numbers of `{source}` were given out twice, so there is no telling which sets build on {name}"
        ))
        .hint(how_to_give_up(medium)))
    }

    /// Refuses a medium without which the latest restore, or a promised point, would be worse off.
    fn check_not_needed(&self, medium: &Medium, name: &str) -> Result<()> {
        if let Some(doubt) = self.workspace.unseen_pool()? {
            return Err(doubt);
        }
        self.check_not_tangled(medium, name)?;
        let source = self.workspace.source(name)?;
        let mut inventory = Inventory::before_erasure(self.workspace, &source, self.monitor)?;
        let required_points = inventory.required_points()?;
        let is_written_off = self.is_written_off(medium);
        if let Some(own) = inventory.history.media.get_mut(&medium.id).filter(|_| !is_written_off) {
            // It may have been marked lost, and have turned up.
            own.custody = Custody::OnSite;
        }
        let as_seen = &inventory.history;
        if let Some(loss) = loss_without(as_seen, &required_points, medium.id) {
            return Err(needed(medium, name, &loss));
        }
        // A medium that is away may be needed all the same, also if another one never comes back.
        let mut away = as_seen
            .media_where(|other| matches!(other.availability, Availability::Absent(_) | Availability::CutShort(_)));
        away.remove(&medium.id);
        for gone in std::iter::once(None).chain(away.into_iter().map(Some)) {
            self.monitor.check()?;
            let mut history = as_seen.clone();
            for other in history.media.values_mut().filter(|other| Some(other.id) != gone) {
                other.availability = Availability::Unknown;
            }
            if let Some(loss) = loss_without(&history, &required_points, medium.id) {
                return Err(needed(medium, name, &loss));
            }
        }
        // Only the operator's word on this very medium lets it go. What is said of others may yet prove wrong.
        if !is_written_off
            && let Some(at_best) = without_bad_news(as_seen)
            && let Some(loss) = loss_without(&at_best, &required_points, medium.id)
        {
            return Err(needed(medium, name, &format!("{loss} if the media that are lost or marked bad turned up")));
        }
        if let Some(latest) = as_seen.latest()
            && self.workspace.supplies_files_to(medium.id, name, latest, as_seen)?
        {
            return Err(needed(medium, name, "would lack files that no other medium has"));
        }
        Ok(())
    }
}

fn needed(medium: &Medium, source: &str, loss: &str) -> Error {
    let name = words::shell(&medium.label.name);
    Error::failed(format!("without {}, `{source}` {loss}", medium.label.name)).hint(format!(
        "First copy it, while it is within reach, with `lastset media copy {name} --pool POOL`. {}",
        how_to_give_up(medium)
    ))
}

/// Completes "without it, the source ...". None if nothing would be lost.
fn loss_without(history: &History, required_points: &RequiredPoints, medium: MediumId) -> Option<String> {
    let target = history.latest()?;
    // The log that ESE has open cannot be checked, so a base that holds it is not let go on the strength of that.
    let reach = |without: &BTreeSet<MediumId>| {
        planner::standing(history, &Request { needs_open_log: true, ..Request::new(target, &[], without) })
    };
    let with = reach(&BTreeSet::new());
    let without = reach(&BTreeSet::from([medium]));
    match without.point {
        _ if with == without => {}
        None => return Some("could not be restored at all".to_owned()),
        point if point == with.point => return Some("would lose the changes in its open log".to_owned()),
        Some(point) => return Some(format!("could be restored only to generation {}", point.number)),
    }
    let mut required_points = required_points.clone();
    required_points.add_point(with.point);
    for (scenario, loss) in [
        (FailureScenario::AsItIs, "could not be restored to"),
        (FailureScenario::None, "would have only damaged media for"),
    ] {
        let has = |holder: &Holder| scenario.spares(history, holder);
        let is_left = |holder: &Holder| has(holder) && !holder.media.contains(&medium);
        if let Some(broken) = required_points.broken(history, has, is_left).first() {
            return Some(format!("{loss} {}, which is promised", words::generations(&[broken.points])));
        }
    }
    None
}
