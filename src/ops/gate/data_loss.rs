//! Checks that a source would lose nothing if the operator erased a medium whose sets still count.
//!
//! The other media are judged in several states: as they are now, with the absent ones back, with all but one of those
//! back, and with the lost and bad ones back too. A loss in any of these states keeps the medium.

use std::collections::BTreeSet;
use std::iter;

use tracing::{debug, debug_span};

use super::{Gate, how_to_give_up};
use crate::catalog::Tangle;
use crate::error::{Error, Result};
use crate::model::{Availability, Custody, History, Holder, Medium, MediumHealth, MediumId, words};
use crate::ops::plan::dependencies;
use crate::ops::pool_chain;
use crate::ops::retention::Inventory;
use crate::ops::state::availability;
use crate::planner::retention::{FailureScenario, RequiredPoints, without_bad_news};
use crate::planner::{self, Request};

impl Gate<'_> {
    /// Refuses a medium without which the latest restore of a source, or a required point, would be worse off.
    pub(super) fn check_not_needed(&self, medium: &Medium, source_name: &str) -> Result<()> {
        let _span = debug_span!("data_loss", source = source_name).entered();
        if let Some(doubt) = availability::unseen_pool(self.workspace)? {
            debug!("a pool has not been scanned, and may have sets that build on the medium");
            return Err(doubt);
        }
        self.check_not_tangled(medium, source_name)?;
        let source = self.workspace.source(source_name)?;
        let mut inventory = Inventory::before_erasure(self.workspace, &source, self.monitor)?;
        let required_points = inventory.required_points()?;
        let is_written_off = self.is_written_off(medium);
        if !is_written_off && let Some(in_history) = inventory.history.media.get_mut(&medium.id) {
            // The medium may have been marked lost, and have turned up.
            in_history.custody = Custody::OnSite;
        }
        if self.workspace.catalog.sets_on(medium.id)?.into_iter().any(|set| inventory.has_open_segment(set))
            && !is_written_off
        {
            return Err(still_needed(medium, source_name, "may lose commits of the segment that is still open"));
        }
        let as_seen = &inventory.history;
        if let Some(loss) = loss_without(as_seen, &required_points, medium.id) {
            return Err(still_needed(medium, source_name, &loss));
        }
        if let Some(loss) = self.loss_once_media_are_back(as_seen, &required_points, medium.id)? {
            return Err(still_needed(medium, source_name, &loss));
        }
        // Only the operator's word on this very medium lets it go. What is said of other media may yet prove wrong.
        if !is_written_off
            && let Some(at_best) = without_bad_news(as_seen)
            && let Some(loss) = loss_without(&at_best, &required_points, medium.id)
        {
            let loss = format!("{loss} if the media that are lost or marked bad turned up");
            return Err(still_needed(medium, source_name, &loss));
        }
        let pool = &medium.label.pool;
        if source.continuous_pools().contains(pool) && !is_written_off && pool_needs(as_seen, pool, medium.id) {
            let loss = format!("could not be restored as far from pool `{pool}` alone, to which it is followed");
            return Err(still_needed(medium, source_name, &loss));
        }
        if let Some(latest) = as_seen.latest()
            && dependencies::supplies_files_to(self.workspace, medium.id, source_name, latest, as_seen)?
        {
            return Err(still_needed(medium, source_name, "would lack files that no other medium has"));
        }
        debug!(is_written_off, "the source can do without the medium");
        Ok(())
    }

    /// A medium that is away may be needed all the same, also if another absent medium never comes back. So this judges
    /// first with every medium back, and then with each absent one in turn staying away.
    fn loss_once_media_are_back(
        &self,
        as_seen: &History,
        required_points: &RequiredPoints,
        medium: MediumId,
    ) -> Result<Option<String>> {
        let mut absent = as_seen
            .media_where(|other| matches!(other.availability, Availability::Absent(_) | Availability::CutShort(_)));
        absent.remove(&medium);
        for stays_away in iter::once(None).chain(absent.into_iter().map(Some)) {
            self.monitor.check()?;
            let mut history = as_seen.clone();
            for other in history.media.values_mut().filter(|other| Some(other.id) != stays_away) {
                other.availability = Availability::Unknown;
            }
            if let Some(loss) = loss_without(&history, required_points, medium) {
                debug!(?stays_away, "there would be a loss once the absent media are back");
                return Ok(Some(loss));
            }
        }
        Ok(None)
    }

    /// Whether the medium is marked bad or lost. A file that is there is not lost, whatever the mark says.
    fn is_written_off(&self, medium: &Medium) -> bool {
        let is_there = || matches!(self.find(medium), Ok(Some(_)));
        medium.health == MediumHealth::Bad || (medium.custody == Custody::Lost && !is_there())
    }

    /// Refuses a medium with a set that either of two histories with the same generation numbers may build on.
    fn check_not_tangled(&self, medium: &Medium, source: &str) -> Result<()> {
        let sets = self.workspace.catalog.sets_on(medium.id)?;
        let tangles = self.workspace.catalog.tangles(source)?;
        let is_at_stake =
            |tangle: &Tangle| !tangle.disputed.is_empty() && sets.iter().any(|set| tangle.sets.contains(set));
        if !tangles.iter().any(is_at_stake) {
            return Ok(());
        }
        debug!("generation numbers were given out twice, so other sets may build on the medium");
        let name = &medium.label.name;
        let finding = format!(
            "generation numbers of `{source}` were given out twice, so there is no telling which sets build on {name}"
        );
        Err(Error::failed(finding).hint(how_to_give_up(medium)))
    }
}

/// Whether a pool alone would restore less far without the medium.
fn pool_needs(history: &History, pool: &str, medium: MediumId) -> bool {
    let Some(target) = history.latest() else { return false };
    let history = history.on_media_only();
    let reach = |without: &BTreeSet<MediumId>| planner::plan_reach(&history, &Request::new(target, &[], without)).point;
    let mut left_out = pool_chain::outside(&history, pool);
    let with = reach(&left_out);
    left_out.insert(medium);
    reach(&left_out) != with
}

/// The refusal of a medium whose erasure would cause `loss`.
fn still_needed(medium: &Medium, source: &str, loss: &str) -> Error {
    debug!(loss, "the source cannot do without the medium");
    let name = words::shell(&medium.label.name);
    Error::failed(format!("without {}, `{source}` {loss}", medium.label.name)).hint(format!(
        "First copy it, while it is within reach, with `lastset media copy {name} --pool POOL`. {}",
        how_to_give_up(medium)
    ))
}

/// Completes "without the medium, the source ...". None if nothing would be lost.
fn loss_without(history: &History, required_points: &RequiredPoints, medium: MediumId) -> Option<String> {
    let target = history.latest()?;
    // The log that ESE has open cannot be checked, so it is no reason to give up a base that holds a copy of it.
    let reach = |without: &BTreeSet<MediumId>| {
        planner::plan_reach(history, &Request { needs_open_log: true, ..Request::new(target, &[], without) })
    };
    let with = reach(&BTreeSet::new());
    let without = reach(&BTreeSet::from([medium]));
    if with != without {
        return Some(match without.point {
            None => "could not be restored at all".to_owned(),
            point if point == with.point => "would lose the changes in its open log".to_owned(),
            Some(point) => format!("could be restored only to generation {}", point.number),
        });
    }
    let mut required_points = required_points.clone();
    required_points.add_point(with.point);
    for (scenario, loss) in [
        (FailureScenario::AsItIs, "could not be restored to"),
        (FailureScenario::None, "would have only damaged media for"),
    ] {
        let serves_now = |holder: &Holder| scenario.spares(history, holder);
        let serves_afterwards = |holder: &Holder| serves_now(holder) && !holder.media.contains(&medium);
        if let Some(broken) = required_points.broken(history, serves_now, serves_afterwards).first() {
            return Some(format!("{loss} {}, which is promised", words::generations(&[broken.points])));
        }
    }
    None
}
