//! Applies the retention rules to the sets of a source.
//!
//! Expired sets that are still on their media are judged along with the others, every time. So they are kept again if
//! a change since they expired, in the config or in the health of another medium, has made them necessary.

mod explain;
mod keep;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use chrono::Local;
use tracing::{debug, debug_span, trace};

pub use explain::SetDecision;

use super::Workspace;
use super::hold;
use super::pool_chain;
use super::restore_record::unfinished;
use super::state::availability;
use super::state::followed_logs;
use super::state::shrinkage;
use super::state::source_state::SourceState;
use crate::config::Source;
use crate::error::{Error, Result};
use crate::model::{EventKind, HeldRun, History, Location, Medium, Monitor, SetId, SetState, SetSummary, now, words};
use crate::planner::following::Foldings;
use crate::planner::retention::{self, Candidate, Policy, Question, Reading, Reason, RequiredPoints, Timeline};

/// Everything that the retention of one source depends on, as it has just been read.
pub struct Inventory<'a> {
    workspace: &'a Workspace,
    source: &'a Source,
    /// The live logs in this state have been read through.
    pub source_state: SourceState,
    /// The history, including the live logs.
    pub history: History,
    sets: Vec<SetSummary>,
    /// Every medium of the catalog, by label.
    media: BTreeMap<String, Medium>,
    policies: Vec<Policy<'a>>,
    /// One candidate for each of `sets`, in the same order.
    candidates: Vec<Candidate>,
    /// The clock's reading at every backup that was finished, including backups that are gone.
    readings: Vec<Reading>,
    /// The reading at which the operator last vouched for the clock.
    clock_trusted: Option<Reading>,
    unseen_pool: Option<Error>,
    warnings: Vec<String>,
}

/// What a retention has made of the sets of one source.
#[derive(Default)]
pub struct Judgement {
    /// The fates of the sets that count.
    pub fates: Vec<SetDecision>,
    /// Expired sets that a rule or a required point needs, each with the reason.
    pub needed: BTreeMap<SetId, String>,
    /// The sets in `needed` whose media are reachable.
    pub to_revive: Vec<SetId>,
    /// How many sets stay only because the clock may be wrong.
    pub kept_for_the_clock: usize,
    /// Whether any set would go if the operator vouched for the clock.
    pub is_eased_by_trust: bool,
    /// Why sets stay that could otherwise go, if that is because the catalog does not know enough.
    pub obstacle: Option<Error>,
    pub warnings: Vec<String>,
}

/// Judges the sets of a source, and makes the expired ones that are needed count again. The revived sets are still
/// listed in `needed` and `to_revive`, and have their fates too.
pub fn review(workspace: &Workspace, source: &Source, monitor: &dyn Monitor) -> Result<Judgement> {
    let mut revived = BTreeMap::new();
    loop {
        let mut judgement = Inventory::with_expired(workspace, source, monitor)?.judge(monitor)?;
        let sets = workspace.catalog.revive_sets(&judgement.to_revive)?;
        if sets.is_empty() {
            judgement.to_revive = revived.keys().copied().collect();
            judgement.needed.append(&mut revived);
            return Ok(judgement);
        }
        // A revived set may need other sets for its files, so all are judged once more.
        debug!(source = %source.name, ?sets, "revived expired sets that are needed again");
        let message = format!("needed again, and no longer expired: {}", words::sets(&sets));
        workspace.event(EventKind::SetsRevived, Some(&source.name), None, message);
        for set in sets {
            if let Some(reason) = judgement.needed.remove(&set) {
                revived.insert(set, reason);
            }
        }
    }
}

/// The policies of the pools, and then that of the source. A set is under the first policy that fits it.
fn policies<'a>(workspace: &'a Workspace, source: &'a Source) -> Vec<Policy<'a>> {
    let mut policies = Vec::new();
    for pool in &workspace.config.pools {
        if let Some(rules) = &pool.retention {
            policies.push(Policy { rules, pool: Some(&pool.name) });
        }
    }
    if let Some(rules) = &source.retention {
        policies.push(Policy { rules, pool: None });
    }
    policies
}

impl<'a> Inventory<'a> {
    /// The inventory of the sets that count.
    pub fn take(workspace: &'a Workspace, source: &'a Source, monitor: &dyn Monitor) -> Result<Self> {
        let source_state = SourceState::take(workspace, source, &workspace.engine(source))?;
        Self::new(workspace, source, source_state, false, monitor)
    }

    /// Like [`Self::take`], but reads the labels too, since a medium is to be erased on the strength of the others.
    pub fn before_erasure(workspace: &'a Workspace, source: &'a Source, monitor: &dyn Monitor) -> Result<Self> {
        let mut source_state = SourceState::take(workspace, source, &workspace.engine(source))?;
        availability::read_labels(workspace, &mut source_state.history);
        Self::new(workspace, source, source_state, false, monitor)
    }

    /// The inventory of the sets that count, and of the expired sets that are still on their media.
    pub fn with_expired(workspace: &'a Workspace, source: &'a Source, monitor: &dyn Monitor) -> Result<Self> {
        let mut source_state = SourceState::take_with_expired(workspace, source, &workspace.engine(source))?;
        let pools = &workspace.config.pools;
        let may_expire = source.retention.is_some() || pools.iter().any(|pool| pool.retention.is_some());
        let warnings =
            if may_expire { availability::read_labels(workspace, &mut source_state.history) } else { Vec::new() };
        Ok(Self { warnings, ..Self::new(workspace, source, source_state, true, monitor)? })
    }

    fn new(
        workspace: &'a Workspace,
        source: &'a Source,
        mut source_state: SourceState,
        includes_expired: bool,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        source_state.verify(&workspace.engine(source), |_| true, monitor)?;
        let history = source_state.with_live_logs();
        let mut sets = workspace.catalog.summaries(Some(&source.name), None)?;
        let reading = |set: &SetSummary| Some(Reading { order: set.order()?, time: set.started });
        let readings = sets.iter().filter(|set| set.point.is_some()).filter_map(reading).collect();
        let clock_trusted = workspace.catalog.clock_trusted(&source.name)?.map(|(order, time)| Reading { order, time });
        sets.retain(|set| {
            matches!(set.state, SetState::Complete | SetState::Damaged) || (includes_expired && set.recoverable)
        });
        let mut media = BTreeMap::new();
        for cataloged in workspace.catalog.media()? {
            let seen = history.media.get(&cataloged.id).cloned().unwrap_or(cataloged);
            media.insert(seen.label.name.clone(), seen);
        }
        let policies = policies(workspace, source);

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
            unseen_pool: availability::unseen_pool(workspace)?,
            warnings: Vec::new(),
        };
        let held: BTreeSet<_> = hold::holds(workspace)?.into_iter().map(|hold| hold.uuid).collect();
        let foldings = followed_logs::foldings(workspace, source, &inventory.history)?;
        for set in &inventory.sets {
            let mut candidate = inventory.candidate(set, held.contains(&set.uuid));
            if inventory.is_young_followed_set(set, &foldings) || inventory.has_open_segment(set.set) {
                candidate.policy = None;
            }
            inventory.candidates.push(candidate);
        }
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

    /// Whether a set is still the follower's to merge and drop, and so under no retention.
    fn is_young_followed_set(&self, set: &SetSummary, foldings: &Foldings) -> bool {
        let Some(point) = set.point.filter(|_| set.followed && set.state != SetState::Expired) else { return false };
        let is_in_use = self.media_of(set).all(|medium| self.source.continuous_pools().contains(&medium.label.pool));
        let is_current = self.history.latest().is_some_and(|latest| latest.stream == point.stream);
        let has_aged = if is_current {
            foldings.get(&point.stream).is_none_or(|folding| point.number <= folding.aged_through)
        } else {
            // The end of a stream that the source has left is never folded, so only its date can tell.
            self.source.continuous.as_ref().is_none_or(|continuous| now() - set.started >= continuous.fold_after)
        };
        is_in_use && !has_aged
    }

    /// Whether a set has a piece of the segment after the last that media have. No rule knows of the commits in it.
    pub fn has_open_segment(&self, set: SetId) -> bool {
        let Some(latest) = self.history.latest() else { return false };
        let mut pieces = self.history.pieces.iter().filter(|held| held.holder.set == Some(set));
        pieces.any(|held| {
            let is_closed = |run: &HeldRun| {
                run.stream == latest.stream && run.holder.set.is_some() && run.last >= held.point.number
            };
            held.point.stream == latest.stream && !self.history.runs.iter().any(is_closed)
        })
    }

    fn has_absent_medium(&self, set: &SetSummary) -> bool {
        self.media_of(set).any(Medium::is_absent)
    }

    fn candidate(&self, set: &SetSummary, is_held: bool) -> Candidate {
        let is_stray = self.stray_medium(set).is_some();
        let pool = self.media_of(set).next().map(|medium| medium.label.pool.as_str());
        let policy = self.policies.iter().position(|policy| policy.pool.is_none() || policy.pool == pool);
        Candidate {
            set: set.set,
            order: set.order(),
            started: set.started,
            day: set.started.with_timezone(&Local).date_naive(),
            point: set.point,
            policy: if is_stray { None } else { policy },
            is_stray,
            is_sound: set.is_intact && !is_stray && self.media_of(set).all(Medium::is_sound),
            is_held,
        }
    }

    /// Puts a question together for the planner's function `answer`. A source with no generation yet gets the default.
    fn ask<T: Default>(
        &self,
        history: &History,
        sets: &[Candidate],
        clock_trusted: Option<Reading>,
        answer: impl FnOnce(&Question) -> T,
    ) -> Result<T> {
        let none = BTreeSet::new();
        let Some(latest) = self.source_state.latest(&none) else { return Ok(T::default()) };
        // The planner cannot return an error, so a failed look-up is kept here and discards the answer.
        let failure = RefCell::new(None::<Error>);
        let generation_at = |stream, time| match self.workspace.catalog.known_generation_at(stream, time) {
            Ok(number) => number,
            Err(error) => {
                failure.replace(Some(error));
                None
            }
        };
        let mut pinned = shrinkage::points_before_shrinkage(self.workspace, self.source)?;
        pinned.extend(unfinished::point_being_restored(self.workspace, &self.source.name)?);
        pinned.extend(self.workspace.catalog.rivals_of(latest.target.stream)?.into_iter().map(|(_, point)| point));
        let now = now();
        let answer = answer(&Question {
            history,
            latest,
            sets,
            policies: &self.policies,
            pinned: &pinned,
            pool_chains: &pool_chain::pool_chains(self.workspace, self.source)?,
            now,
            timeline: &Timeline::new(&self.readings, clock_trusted, now),
            deaths: self.source.log_copies.saturating_sub(1),
            generation_at: &generation_at,
        });
        match failure.take() {
            Some(error) => Err(error),
            None => Ok(answer),
        }
    }

    /// The points that a retention or a hold promises.
    pub fn required_points(&self) -> Result<RequiredPoints> {
        self.ask(&self.history, &self.candidates, self.clock_trusted, retention::promised)
    }

    /// The required points, and the points of the sets that are under no retention, which are kept for good.
    pub fn points_to_protect(&self) -> Result<RequiredPoints> {
        let mut points = self.required_points()?;
        let kept_for_good = self.candidates.iter().filter(|set| set.policy.is_none()).filter_map(|set| set.point);
        points.extend(&RequiredPoints::of(kept_for_good));
        Ok(points)
    }

    /// Decides which sets stay, and changes nothing.
    pub fn judge(&self, monitor: &dyn Monitor) -> Result<Judgement> {
        let _span = debug_span!("retention", source = %self.source.name).entered();
        for policy in &self.policies {
            policy.rules.check()?;
        }
        monitor.task(&format!("Working out what {} has to keep", self.source.name), None);
        let mut kept = self.keep(self.clock_trusted, monitor)?;
        let kept_for_the_clock = kept.values().filter(|reason| **reason == Reason::Clock).count();
        let is_eased_by_trust = kept_for_the_clock > 0 && self.is_eased_by_trust(&kept, monitor)?;
        let obstacle = self.keep_all_if_in_doubt(&mut kept)?;
        debug!(
            sets = self.sets.len(),
            kept = kept.len(),
            kept_for_the_clock,
            keeps_all_in_doubt = obstacle.is_some(),
            "judged the sets"
        );
        let mut judgement = Judgement {
            kept_for_the_clock,
            is_eased_by_trust,
            obstacle,
            warnings: self.warnings.clone(),
            ..Judgement::default()
        };
        for (set, candidate) in self.sets.iter().zip(&self.candidates) {
            let fate = self.fate(set, candidate, kept.get(&set.set));
            trace!(set = set.set, expires = fate.expires, reason = %fate.reason, "judged a set");
            if set.state != SetState::Expired {
                judgement.fates.push(fate);
            } else if !fate.expires {
                judgement.needed.insert(set.set, fate.reason);
                // A set that is unreachable is of no use now, and is judged again when it is back.
                if !self.has_absent_medium(set) {
                    judgement.to_revive.push(set.set);
                }
            }
        }
        Ok(judgement)
    }
}
