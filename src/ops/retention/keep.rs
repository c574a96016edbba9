//! Works out which sets stay: the planner's choice, and the sets that are needed for reasons that it cannot see.
//!
//! Each step only adds sets, and a set keeps the first reason that was found for it.

use std::collections::BTreeSet;

use super::Inventory;
use crate::error::{Error, Result};
use crate::model::{Medium, Monitor, SetId, SetState, SetSummary};
use crate::ops::hold;
use crate::ops::plan::dependencies::SetDependencies;
use crate::ops::state::clashes;
use crate::planner::retention::{self, Kept, Reading, Reason};
use crate::planner::{self, Request};

impl Inventory<'_> {
    /// The sets that the rules name, and every set that those sets need.
    pub(super) fn keep(&self, clock_trusted: Option<Reading>, monitor: &dyn Monitor) -> Result<Kept> {
        let mut kept = self.ask(&self.history, &self.candidates, clock_trusted, retention::retain)?;
        self.keep_stand_ins(&mut kept, clock_trusted)?;
        self.keep_dependencies(&mut kept, monitor)?;
        self.keep_repair_sources(&mut kept)?;
        self.keep_tangles(&mut kept)?;
        Ok(kept)
    }

    /// Whether fewer sets would stay if the operator vouched for the clock. That ends the doubt about a long pause, but
    /// it does not put dates in order.
    pub(super) fn is_eased_by_trust(&self, kept: &Kept, monitor: &dyn Monitor) -> Result<bool> {
        let still_kept = self.keep(self.reading_now(), monitor)?;
        Ok(kept.keys().any(|set| !still_kept.contains_key(set)))
    }

    /// Where generation numbers were given out twice, a set that stays may build on any set before it.
    fn keep_tangles(&self, kept: &mut Kept) -> Result<()> {
        for tangle in self.workspace.catalog.tangles(&self.source.name)? {
            let Some(keeper) = tangle.disputed.iter().find(|set| kept.contains_key(set)) else { continue };
            for set in &tangle.sets {
                kept.entry(*set).or_insert(Reason::Tangled(*keeper));
            }
        }
        Ok(())
    }

    /// An expired set that is unreachable is not revived, so no restore can count on it. The sets that it would have
    /// made unnecessary stay.
    fn keep_stand_ins(&self, kept: &mut Kept, clock_trusted: Option<Reading>) -> Result<()> {
        let is_stranded = |set: &&SetSummary| set.state == SetState::Expired && self.has_absent_medium(set);
        let stranded: BTreeSet<SetId> = self.sets.iter().filter(is_stranded).map(|set| set.set).collect();
        if !stranded.iter().any(|set| kept.contains_key(set)) {
            return Ok(());
        }
        let mut others = self.candidates.clone();
        others.retain(|candidate| !stranded.contains(&candidate.set));
        let history = self.history.without_sets(&stranded);
        for (set, reason) in self.ask(&history, &others, clock_trusted, retention::retain)? {
            kept.entry(set).or_insert(reason);
        }
        Ok(())
    }

    /// The planner cannot tell what a set needs that it has never heard of, or which of two histories is the latest.
    /// In such a doubt every set stays. Returns the doubt, if it keeps a set that would otherwise go.
    pub(super) fn keep_all_if_in_doubt(&self, kept: &mut Kept) -> Result<Option<Error>> {
        if self.sets.iter().all(|set| kept.contains_key(&set.set)) {
            return Ok(None);
        }
        let name = &self.source.name;
        let (doubt, reason) =
            if let Some(doubt) = hold::untraced_hold(self.workspace, name)?.or(self.unseen_pool.clone()) {
                (doubt, Reason::Unseen)
            } else if let Some(doubt) = clashes::open_clash(self.workspace, name)? {
                (doubt, Reason::Clash)
            } else {
                return Ok(None);
            };
        for set in &self.sets {
            kept.entry(set.set).or_insert_with(|| reason.clone());
        }
        Ok(Some(doubt))
    }

    /// A set of a tree may have files only in other sets, which the planner cannot see.
    fn keep_dependencies(&self, kept: &mut Kept, monitor: &dyn Monitor) -> Result<()> {
        let expired = self.sets.iter().filter(|set| set.state == SetState::Expired).map(|set| set.set).collect();
        let counting = self.history.without_sets(&expired);
        let Some(dependencies) = SetDependencies::of(self.workspace, &self.source.name, &counting)? else {
            return Ok(());
        };
        let is_dependent =
            |set: &&SetSummary| kept.contains_key(&set.set) && dependencies.dependent_sets.contains(&set.set);
        let dependent_sets: Vec<&SetSummary> = self.sets.iter().filter(is_dependent).collect();
        let has_absent_media = self.history.media.values().any(Medium::is_absent);
        let none = BTreeSet::new();
        for dependent in dependent_sets {
            monitor.check()?;
            let Some(point) = dependent.point else { continue };
            let is_reached = planner::plan_reach(&counting, &Request::new(point, &[], &none)).point == Some(point);
            let is_traceable = is_reached || !has_absent_media;
            let traced = if is_traceable { dependencies.sets_for(point)? } else { None };
            // If there is no telling which sets have its files, any set may.
            let needed = traced.unwrap_or_else(|| self.sets.iter().map(|set| set.set).collect());
            for set in needed {
                kept.entry(set).or_insert(Reason::SuppliesFiles(dependent.set));
            }
        }
        Ok(())
    }

    /// Two copies that are damaged in different parts make a whole one, so neither may go without the other.
    fn keep_repair_sources(&self, kept: &mut Kept) -> Result<()> {
        let catalog = &self.workspace.catalog;
        let damaged = self.sets.iter().filter(|set| !set.is_intact && kept.contains_key(&set.set));
        let damaged: Vec<SetId> = damaged.map(|set| set.set).collect();
        for set in damaged {
            for item in catalog.items(set)?.iter().filter(|item| item.is_damaged) {
                for duplicate in catalog.duplicates(item)?.iter().filter(|duplicate| duplicate.is_damaged) {
                    kept.entry(duplicate.set).or_insert(Reason::Completes(set));
                }
            }
        }
        Ok(())
    }
}
