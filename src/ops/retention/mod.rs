//! Puts a source's sets before its retention.
//!
//! Expired sets that are still on their media are judged along with the others, every time. Whatever has changed since
//! they expired, be it the config or the health of another medium, then speaks for them too.

mod explain;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

pub use explain::Fate;

use super::Workspace;
use super::plan::dependencies::SetDependencies;
use super::state::source_state::SourceState;
use crate::config::Source;
use crate::error::{Error, Result};
use crate::model::{EventKind, History, Location, Medium, Monitor, SetId, SetState, SetSummary, now, words};
use crate::planner::retention::{self, Candidate, Kept, Policy, Question, Reading, Reason, RequiredPoints, Timeline};
use crate::planner::{self, Request};

/// All that a retention goes by, as it has just been read.
pub struct Inventory<'a> {
    workspace: &'a Workspace,
    source: &'a Source,
    /// Its live logs have been read through.
    pub source_state: SourceState,
    /// With the live logs.
    pub history: History,
    sets: Vec<SetSummary>,
    /// By label.
    media: BTreeMap<String, Medium>,
    policies: Vec<Policy<'a>>,
    /// One for each of `sets`.
    candidates: Vec<Candidate>,
    /// Of every backup that was finished, also those that are gone.
    readings: Vec<Reading>,
    clock_trusted: Option<Reading>,
    unseen_pool: Option<Error>,
    warnings: Vec<String>,
}

/// What a retention has made of the sets of one source.
#[derive(Default)]
pub struct Judgement {
    /// Of the sets that count.
    pub fates: Vec<Fate>,
    /// Expired sets that a rule or a promised point needs, each with the words for why.
    pub needed: BTreeMap<SetId, String>,
    /// Those of them whose media are within reach.
    pub to_revive: Vec<SetId>,
    /// How many sets stay only because the clock may be wrong.
    pub kept_for_the_clock: usize,
    /// Whether any set would go if the operator vouched for the clock.
    pub is_eased_by_trust: bool,
    /// Why sets stay that could otherwise go, if that is because the catalog does not know enough.
    pub obstacle: Option<Error>,
    pub warnings: Vec<String>,
}

/// Judges the sets of a source, and makes the expired ones that are needed count again. Those are still among `needed`
/// and `to_revive`, and have their fates too.
pub fn review(workspace: &Workspace, source: &Source, monitor: &dyn Monitor) -> Result<Judgement> {
    let mut revived = BTreeMap::new();
    loop {
        let mut judgement = Inventory::with_expired(workspace, source, monitor)?.judge(monitor)?;
        let sets = workspace.catalog.revive_sets(&judgement.to_revive)?;
        // A set that is back may need others for its files, so they are judged once more.
        if sets.is_empty() {
            judgement.to_revive = revived.keys().copied().collect();
            judgement.needed.append(&mut revived);
            return Ok(judgement);
        }
        let message = format!("needed again, and no longer expired: {}", words::sets(&sets));
        workspace.event(EventKind::SetsRevived, Some(&source.name), None, message);
        revived.extend(sets.iter().filter_map(|set| judgement.needed.remove_entry(set)));
    }
}

impl<'a> Inventory<'a> {
    /// Of the sets that count.
    pub fn take(workspace: &'a Workspace, source: &'a Source, monitor: &dyn Monitor) -> Result<Self> {
        let source_state = SourceState::take(workspace, source, &workspace.engine(source))?;
        Self::new(workspace, source, source_state, false, monitor)
    }

    /// The same, for when a medium is to be erased on the strength of the others.
    pub fn before_erasure(workspace: &'a Workspace, source: &'a Source, monitor: &dyn Monitor) -> Result<Self> {
        let mut source_state = SourceState::take(workspace, source, &workspace.engine(source))?;
        workspace.read_labels(&mut source_state.history);
        Self::new(workspace, source, source_state, false, monitor)
    }

    pub fn with_expired(workspace: &'a Workspace, source: &'a Source, monitor: &dyn Monitor) -> Result<Self> {
        let mut source_state = SourceState::take_with_expired(workspace, source, &workspace.engine(source))?;
        let pools = &workspace.config.pools;
        let may_expire = source.retention.is_some() || pools.iter().any(|pool| pool.retention.is_some());
        let warnings = if may_expire { workspace.read_labels(&mut source_state.history) } else { Vec::new() };
        Ok(Self { warnings, ..Self::new(workspace, source, source_state, true, monitor)? })
    }

    fn new(
        workspace: &'a Workspace,
        source: &'a Source,
        mut source_state: SourceState,
        has_expired: bool,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        source_state.verify(&workspace.engine(source), |_| true, monitor)?;
        let history = source_state.with_live_logs();
        let mut sets = workspace.catalog.summaries(Some(&source.name), None)?;
        let reading = |set: &SetSummary| Some(Reading { order: set.order()?, time: set.started });
        let readings = sets.iter().filter(|set| set.point.is_some()).filter_map(reading).collect();
        let clock_trusted = workspace.catalog.clock_trusted(&source.name)?.map(|(order, time)| Reading { order, time });
        sets.retain(|set| {
            matches!(set.state, SetState::Complete | SetState::Damaged) || has_expired && set.recoverable
        });
        let mut media = BTreeMap::new();
        for cataloged in workspace.catalog.media()? {
            let seen = history.media.get(&cataloged.id).cloned().unwrap_or(cataloged);
            media.insert(seen.label.name.clone(), seen);
        }
        let mut policies = Vec::new();
        for pool in &workspace.config.pools {
            policies.extend(pool.retention.iter().map(|rules| Policy { rules, pool: Some(&pool.name) }));
        }
        policies.extend(source.retention.iter().map(|rules| Policy { rules, pool: None }));

        let mut inventory = Self {
            workspace,
            source,
            source_state,
            history,
            sets,
            media,
            policies,
            candidates: Vec::new(),
            readings,
            clock_trusted,
            unseen_pool: workspace.unseen_pool()?,
            warnings: Vec::new(),
        };
        let held: BTreeSet<_> = workspace.holds()?.into_iter().map(|hold| hold.uuid).collect();
        inventory.candidates =
            inventory.sets.iter().map(|set| inventory.candidate(set, held.contains(&set.uuid))).collect();
        Ok(inventory)
    }

    /// For a dry run: judges as if the operator had vouched for the clock just now.
    pub fn trust_clock(&mut self) {
        self.clock_trusted = self.reading_now();
    }

    fn reading_now(&self) -> Option<Reading> {
        self.readings.iter().max().map(|last| Reading { time: now(), ..*last })
    }

    /// For a dry run: judges as if the operator had said that the pools which no scan has seen are empty.
    pub fn forget_unseen_pools(&mut self) {
        self.unseen_pool = None;
    }

    fn media_of(&self, set: &SetSummary) -> impl Iterator<Item = &Medium> {
        set.media.iter().filter_map(|label| self.media.get(label))
    }

    /// A medium of the set that lies in no pool of the config. There is no telling which retention is meant for it.
    fn stray_medium(&self, set: &SetSummary) -> Option<&Medium> {
        self.media_of(set).find(|medium| {
            matches!(medium.location, Location::Outside(_)) || self.workspace.config.pool(&medium.label.pool).is_err()
        })
    }

    fn candidate(&self, set: &SetSummary, is_held: bool) -> Candidate {
        let is_stray = self.stray_medium(set).is_some();
        let pool = self.media_of(set).next().map(|medium| medium.label.pool.as_str());
        let policy = self.policies.iter().position(|policy| policy.pool.is_none() || policy.pool == pool);
        Candidate {
            set: set.set,
            order: set.order(),
            started: set.started,
            day: set.started.with_timezone(&chrono::Local).date_naive(),
            point: set.point,
            policy: policy.filter(|_| !is_stray),
            is_stray,
            is_sound: set.is_intact && !is_stray && self.media_of(set).all(Medium::is_sound),
            is_held,
        }
    }

    /// A source with no generation yet has no question, and gets the default answer.
    fn ask<T: Default>(
        &self,
        history: &History,
        sets: &[Candidate],
        clock_trusted: Option<Reading>,
        answer: impl FnOnce(&Question) -> T,
    ) -> Result<T> {
        let none = BTreeSet::new();
        let Some(latest) = self.source_state.latest(&none) else { return Ok(T::default()) };
        let failure = RefCell::new(None::<Error>);
        let generation_at = |stream, time| match self.workspace.catalog.known_generation_at(stream, time) {
            Ok(number) => number,
            Err(error) => {
                failure.replace(Some(error));
                None
            }
        };
        let mut pinned = self.workspace.points_before_shrinkage(self.source)?;
        pinned.extend(self.workspace.point_being_restored(&self.source.name)?);
        pinned.extend(self.workspace.catalog.rivals_of(latest.target.stream)?.into_iter().map(|(_, point)| point));
        let now = now();
        let answer = answer(&Question {
            history,
            latest,
            sets,
            policies: &self.policies,
            pinned: &pinned,
            pool_chains: &self.workspace.pool_chains(self.source)?,
            now,
            timeline: &Timeline::new(&self.readings, clock_trusted, now),
            deaths: self.source.log_copies.saturating_sub(1),
            generation_at: &generation_at,
        });
        failure.take().map_or(Ok(answer), Err)
    }

    /// The points that a retention or a hold promises.
    pub fn required_points(&self) -> Result<RequiredPoints> {
        self.ask(&self.history, &self.candidates, self.clock_trusted, retention::promised)
    }

    /// Those, and the points of the sets that are under no retention, which are kept for good.
    pub fn points_to_protect(&self) -> Result<RequiredPoints> {
        let mut points = self.required_points()?;
        points.extend(&RequiredPoints::of(
            self.candidates.iter().filter(|set| set.policy.is_none()).filter_map(|set| set.point),
        ));
        Ok(points)
    }

    pub fn judge(&self, monitor: &dyn Monitor) -> Result<Judgement> {
        self.policies.iter().try_for_each(|policy| policy.rules.check())?;
        monitor.task(&format!("Working out what {} has to keep", self.source.name), None);
        let mut kept = self.keep(self.clock_trusted, monitor)?;
        let kept_for_the_clock = kept.values().filter(|reason| **reason == Reason::Clock).count();
        let is_eased_by_trust = kept_for_the_clock > 0 && self.is_eased_by_trust(&kept, monitor)?;
        let obstacle = self.keep_all_if_in_doubt(&mut kept)?;
        let mut judgement = Judgement {
            kept_for_the_clock,
            is_eased_by_trust,
            obstacle,
            warnings: self.warnings.clone(),
            ..Judgement::default()
        };
        for (set, candidate) in self.sets.iter().zip(&self.candidates) {
            let fate = self.fate(set, candidate, kept.get(&set.set));
            if set.state != SetState::Expired {
                judgement.fates.push(fate);
            } else if !fate.expires {
                judgement.needed.insert(set.set, fate.reason);
                // One that is out of reach is of no use now, and is judged again when it is back.
                if !self.media_of(set).any(Medium::is_absent) {
                    judgement.to_revive.push(set.set);
                }
            }
        }
        Ok(judgement)
    }

    /// The sets that the rules name, and all that those need.
    fn keep(&self, clock_trusted: Option<Reading>, monitor: &dyn Monitor) -> Result<Kept> {
        let mut kept = self.ask(&self.history, &self.candidates, clock_trusted, retention::retain)?;
        self.keep_stand_ins(&mut kept, clock_trusted)?;
        self.keep_dependencies(&mut kept, monitor)?;
        self.keep_repair_sources(&mut kept)?;
        self.keep_tangles(&mut kept)?;
        Ok(kept)
    }

    /// Trust ends the doubt about a pause. It does not put dates in order.
    fn is_eased_by_trust(&self, kept: &Kept, monitor: &dyn Monitor) -> Result<bool> {
        let still_kept = self.keep(self.reading_now(), monitor)?;
        Ok(kept.keys().any(|set| !still_kept.contains_key(set)))
    }

    /// Where numbers were given out twice, a set that stays may build on any set before it.
    fn keep_tangles(&self, kept: &mut Kept) -> Result<()> {
        for tangle in self.workspace.catalog.tangles(&self.source.name)? {
            let Some(keeper) = tangle.disputed.iter().find(|set| kept.contains_key(set)) else { continue };
            for set in &tangle.sets {
                kept.entry(*set).or_insert(Reason::Tangled(*keeper));
            }
        }
        Ok(())
    }

    /// An expired set that is out of reach is not brought back, so no restore can count on it. The sets that it would
    /// have made spare stay.
    fn keep_stand_ins(&self, kept: &mut Kept, clock_trusted: Option<Reading>) -> Result<()> {
        let is_stranded =
            |set: &&SetSummary| set.state == SetState::Expired && self.media_of(set).any(Medium::is_absent);
        let stranded: BTreeSet<SetId> = self.sets.iter().filter(is_stranded).map(|set| set.set).collect();
        if !stranded.iter().any(|set| kept.contains_key(set)) {
            return Ok(());
        }
        let mut others = self.candidates.clone();
        others.retain(|candidate| !stranded.contains(&candidate.set));
        for (set, reason) in
            self.ask(&self.history.without_sets(&stranded), &others, clock_trusted, retention::retain)?
        {
            kept.entry(set).or_insert(reason);
        }
        Ok(())
    }

    /// The planner cannot tell what a set needs that it has never heard of, or which of two histories is the latest.
    /// Returns the cause, if it has kept any more.
    fn keep_all_if_in_doubt(&self, kept: &mut Kept) -> Result<Option<Error>> {
        if self.sets.iter().all(|set| kept.contains_key(&set.set)) {
            return Ok(None);
        }
        let name = &self.source.name;
        let (doubt, reason) = if let Some(doubt) = self.workspace.untraced_hold(name)?.or(self.unseen_pool.clone()) {
            (doubt, Reason::Unseen)
        } else if let Some(doubt) = self.workspace.open_clash(name)? {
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
            let is_reached = planner::standing(&counting, &Request::new(point, &[], &none)).point == Some(point);
            let is_traceable = is_reached || !has_absent_media;
            let traced = if is_traceable { dependencies.sets_for(point)? } else { None };
            for lender in traced.unwrap_or_else(|| self.sets.iter().map(|set| set.set).collect()) {
                kept.entry(lender).or_insert(Reason::Lends(dependent.set));
            }
        }
        Ok(())
    }

    /// Two copies that are damaged in different parts make a whole one, so neither may go without the other.
    fn keep_repair_sources(&self, kept: &mut Kept) -> Result<()> {
        let catalog = &self.workspace.catalog;
        let damaged = self.sets.iter().filter(|set| !set.is_intact && kept.contains_key(&set.set));
        for set in damaged.map(|set| set.set).collect::<Vec<_>>() {
            for item in catalog.items(set)?.iter().filter(|item| item.is_damaged) {
                for duplicate in catalog.duplicates(item)?.iter().filter(|duplicate| duplicate.is_damaged) {
                    kept.entry(duplicate.set).or_insert(Reason::Completes(set));
                }
            }
        }
        Ok(())
    }
}
