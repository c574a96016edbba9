//! Heals one source, in rounds.
//!
//! Each round plans from the catalog and makes the copies. A copy that meets damage records it and ends the round, so
//! that the next plan can use another copy. A set is given up if it is out of reach, or fails twice in a row at the
//! same site.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use tracing::{debug, debug_span};

use super::{HealReport, Planned};
use crate::catalog::{Stored, StoredItem};
use crate::config::Pool;
use crate::error::{Kind, Result};
use crate::model::{History, Holder, Medium, MediumId, Point, Range, SetId, total, words};
use crate::ops::plan::dependencies::SetDependencies;
use crate::ops::pool_chain::{self, Effort};
use crate::ops::retention::Inventory;
use crate::ops::state::availability;
use crate::ops::state::damage::{self, FailureSite, ReadFailure};
use crate::ops::state::file_index;
use crate::ops::state::source_state::{LiveLog, SourceState};
use crate::ops::writer::replicator::{Copied, Replicator};
use crate::planner::older::{self, Concern};
use crate::planner::{self, Request, Step};

/// Each round makes one more sound copy, or learns of damage.
const MAX_ROUNDS: usize = 12;

pub struct Healer<'a> {
    replicator: Replicator<'a>,
    /// The pool that the operator has named for the copies.
    pool: Option<&'a Pool>,
    concern: Concern,
    report: &'a mut HealReport,
    failed_sets: BTreeMap<SetId, Retry>,
}

/// Whether a set that could not be read is tried again.
#[derive(PartialEq)]
enum Retry {
    /// The last attempt met damage at this site.
    AfterDamage(FailureSite),
    GivenUp,
}

/// What to copy of one set, and where to.
struct CopyRequest<'a> {
    set: SetId,
    items: Vec<StoredItem>,
    pool: &'a Pool,
    /// The copy must not go to these media.
    at_risk: &'a BTreeSet<MediumId>,
    /// False if only older points need the copy. A new full does not help those.
    is_for_latest: bool,
}

impl<'a> Healer<'a> {
    pub fn new(
        replicator: Replicator<'a>,
        pool: Option<&'a Pool>,
        concern: Concern,
        report: &'a mut HealReport,
    ) -> Self {
        Self { replicator, pool, concern, report, failed_sets: BTreeMap::new() }
    }

    pub fn run(&mut self) -> Result<()> {
        let _pin = self.replicator.workspace.follow_locks(&self.replicator.source.name).pin();
        self.complete_pools()?;
        for round in 0..MAX_ROUNDS {
            let _span = debug_span!("heal", source = %self.replicator.source.name, round).entered();
            // The latest point goes first, because its copies may serve the older points as well.
            let has_changed = self.heal_latest_point()? || self.heal_older_points()?;
            if !has_changed {
                break;
            }
        }
        if !self.report.dry_run {
            self.report_incomplete_pools()?;
        }
        Ok(())
    }

    /// Completes the chain of each pool that has to restore alone.
    fn complete_pools(&mut self) -> Result<()> {
        let Replicator { workspace, source, .. } = self.replicator;
        for shortfall in pool_chain::pool_shortfalls(workspace, source)? {
            if self.report.dry_run {
                for step in shortfall.steps(Effort::Anything) {
                    self.plan_step(&step, workspace.config.pool(&shortfall.chain.pool)?);
                }
                continue;
            }
            for copy in self.replicator.complete_pool(&shortfall, Effort::Anything)? {
                match copy {
                    Ok(set) => self.report.written.push(set),
                    Err(error) => self.report.warnings.push(error.message),
                }
            }
        }
        Ok(())
    }

    /// This comes last, since a copy that was made for another reason may have completed a pool.
    fn report_incomplete_pools(&mut self) -> Result<()> {
        let Replicator { workspace, source, .. } = self.replicator;
        for shortfall in pool_chain::pool_shortfalls(workspace, source)? {
            let take_full = workspace.backup_command_to(&source.name, &shortfall.chain.pool);
            let finding = shortfall.describe(&source.name);
            self.report.problems.push(format!("{finding}, which heal cannot mend; take a full: {take_full}"));
        }
        Ok(())
    }

    /// One round for the latest point. Returns whether anything has changed.
    fn heal_latest_point(&mut self) -> Result<bool> {
        let Replicator { workspace, source, monitor, .. } = self.replicator;
        let engine = workspace.engine(source);
        let mut source_state = SourceState::take(workspace, source, &engine)?;
        source_state.verify(&engine, |_| true, monitor)?;
        let history = source_state.with_live_logs();
        let no_media = BTreeSet::new();
        let Some(request) = source_state.latest(&no_media) else { return Ok(false) };
        let mut has_changed = self.save_live_logs(&source_state)?;

        let mut plan = planner::heal_plan(&self.without_unrepairable_sets(&history, &request)?, &request);
        // Once the chain itself is safe, the other sets that a tree takes files from are next.
        if let Some(dependencies) = SetDependencies::of(workspace, &source.name, &history)?
            && let Some(point) = plan.point
            && plan.steps.is_empty()
        {
            let traced = dependencies.trace(point, None)?;
            plan.at_risk.extend(dependencies.vital_media(point, &traced)?.into_iter().map(|(medium, _)| medium));
            let is_at_risk = |step: &&Step| step.media.iter().any(|id| plan.at_risk.contains(id));
            plan.steps.extend(traced.dependencies().filter(is_at_risk).cloned());
        }

        for step in &plan.steps {
            if self.is_given_up(step.set) {
                continue;
            }
            let pool = self.pool_for_set(&history, step.set)?;
            if self.report.dry_run {
                self.plan_step(step, pool);
                continue;
            }
            has_changed = true;
            // A set that is needed only for some of its files is copied whole.
            let items = if step.is_dependency() {
                workspace.catalog.items(step.set)?
            } else {
                file_index::items_of(workspace, &history, plan.point, step)?
            };
            let copy = CopyRequest { set: step.set, items, pool, at_risk: &plan.at_risk, is_for_latest: true };
            if self.copy(copy, &history, &request)?.is_break() {
                break;
            }
        }
        Ok(has_changed)
    }

    /// One round for the older points. Returns whether anything has changed.
    fn heal_older_points(&mut self) -> Result<bool> {
        let Replicator { workspace, source, monitor, .. } = self.replicator;
        if self.concern == Concern::Damage && !availability::has_unsound_media(workspace)? {
            return Ok(false);
        }
        let inventory = Inventory::take(workspace, source, monitor)?;
        let history = &inventory.history;
        let no_media = BTreeSet::new();
        let Some(request) = inventory.source_state.latest(&no_media) else { return Ok(false) };

        let mut at_risk = history.media_where(Medium::is_damaged);
        // Keyed by position, so that an item which several points need is copied once, and in the order of its set.
        let mut wanted: BTreeMap<SetId, BTreeMap<u32, StoredItem>> = BTreeMap::new();
        for remedy in older::remedies(history, &inventory.points_to_protect()?, self.concern) {
            at_risk.extend(remedy.at_risk);
            for step in remedy.steps.iter().filter(|step| !self.is_given_up(step.set)) {
                let items = file_index::items_of(workspace, history, Some(remedy.point), step)?;
                wanted.entry(step.set).or_default().extend(items.into_iter().map(|item| (item.position, item)));
            }
        }

        let mut has_changed = false;
        for (set, items) in wanted {
            let pool = self.pool_for_set(history, set)?;
            let items: Vec<StoredItem> = items.into_values().collect();
            if self.report.dry_run {
                self.plan_items(set, &items, pool);
                continue;
            }
            has_changed = true;
            let copy = CopyRequest { set, items, pool, at_risk: &at_risk, is_for_latest: false };
            if self.copy(copy, history, &request)?.is_break() {
                break;
            }
        }
        Ok(has_changed)
    }

    /// Leaves out the trees that have damaged files with no other copy, as far as the latest restore can do without
    /// them. Such a tree can still be restored from, but a copy of it would fail.
    fn without_unrepairable_sets(&self, history: &History, request: &Request) -> Result<History> {
        let workspace = self.replicator.workspace;
        let can_load = |id: MediumId| request.can_load(history, &id);
        let damaged_sets: BTreeSet<SetId> =
            history.holders().filter(|holder| holder.has_damaged_files).filter_map(|holder| holder.set).collect();
        let goal = planner::plan_reach(history, request);
        let mut remaining = history.clone();
        for set in damaged_sets {
            let mut is_unrepairable = false;
            for item in workspace.catalog.items(set)? {
                let (_, lacking) = damage::repair_sources(workspace, &item, &can_load)?;
                is_unrepairable |= !lacking.is_empty();
            }
            if !is_unrepairable {
                continue;
            }
            let without_set = remaining.without_sets(&BTreeSet::from([set]));
            if planner::plan_reach(&without_set, request) == goal {
                remaining = without_set;
            }
        }
        Ok(remaining)
    }

    /// Makes one copy. Breaks if that meets damage, because the rest of the round's plan is then out of date.
    fn copy(&mut self, copy: CopyRequest, history: &History, request: &Request) -> Result<ControlFlow<()>> {
        let workspace = self.replicator.workspace;
        let mut banned = copy.at_risk.clone();
        banned.extend(workspace.catalog.volumes(copy.set)?.into_iter().map(|(_, medium)| medium.id));
        let can_load = |id: MediumId| request.can_load(history, &id);
        let mut items = Vec::new();
        for item in copy.items {
            let (repair_sources, _) = damage::repair_sources(workspace, &item, &can_load)?;
            items.push((item, repair_sources));
        }
        match self.replicator.copy_items(copy.set, items, copy.pool, &banned)? {
            Copied::Written(summary) => self.report.written.push(*summary),
            Copied::Unreadable(failure) => {
                let is_damage = failure.error.kind == Kind::Damaged;
                self.record_failure(copy.set, failure, copy.is_for_latest);
                if is_damage {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// New damage is a warning, and the set is tried again. Any other failure is a problem, and the set is given up.
    fn record_failure(&mut self, set: SetId, failure: ReadFailure, is_for_latest: bool) {
        let ReadFailure { site, error } = failure;
        let message = error.message;
        // The report has each message once.
        self.report.warnings.retain(|warning| *warning != message);
        let is_damage = error.kind == Kind::Damaged;
        let is_repeat = self.failed_sets.get(&set) == Some(&Retry::AfterDamage(site));
        debug!(set, ?site, is_damage, is_repeat, "the original cannot be read");
        if is_damage && !is_repeat {
            self.failed_sets.insert(set, Retry::AfterDamage(site));
            self.report.warnings.push(message);
            return;
        }
        self.failed_sets.insert(set, Retry::GivenUp);
        let problem = if !is_damage {
            message
        } else if is_for_latest {
            let take_full = self.replicator.workspace.backup_command(&self.replicator.source.name);
            format!("{message}, and has no other copy; take a full: {take_full}")
        } else {
            format!("{message}, and has no other copy; the older points that need it stay at risk until they expire")
        };
        self.report.problems.push(problem);
    }

    fn is_given_up(&self, set: SetId) -> bool {
        self.failed_sets.get(&set) == Some(&Retry::GivenUp)
    }

    /// Copies the live logs whose backups are all damaged or lost. The planner sees no risk in those logs, since they
    /// depend on no medium, but they would be lost with the source's disk. Returns whether a set was written.
    fn save_live_logs(&mut self, source_state: &SourceState) -> Result<bool> {
        let history = &source_state.history;
        let logs: Vec<&LiveLog> =
            source_state.live.iter().filter(|log| has_only_unsound_backups(history, log.point)).collect();
        let Some(first) = logs.first() else { return Ok(false) };
        let pool = self.pool_for(history, holders_of_log(history, first.point).next())?;
        if self.report.dry_run {
            let numbers = Range::merge(logs.iter().map(|log| Range::single(log.point.number)));
            let bytes = logs.iter().map(|log| log.file.size).sum();
            self.plan(None, Vec::new(), numbers, bytes, pool);
            return Ok(false);
        }
        self.report.written.push(self.replicator.copy_live_logs(&logs, pool)?);
        Ok(true)
    }

    fn pool_for_set(&self, history: &History, set: SetId) -> Result<&'a Pool> {
        self.pool_for(history, history.holders().find(|holder| holder.set == Some(set)))
    }

    /// Unless the operator names a pool, a copy goes to the pool of its original, so that it is no more exposed.
    fn pool_for(&self, history: &History, original: Option<&Holder>) -> Result<&'a Pool> {
        if let Some(pool) = self.pool {
            return Ok(pool);
        }
        let config = &self.replicator.workspace.config;
        let last_medium = original.and_then(|holder| history.media.get(holder.media.last()?));
        let name = last_medium.map_or("", |medium| medium.label.pool.as_str());
        config.pool(name).map_err(|error| {
            let names: Vec<&String> = config.pools.iter().map(|pool| &pool.name).collect();
            error.hint(format!("Name the pool to copy to with --pool: {}.", words::list(&names)))
        })
    }

    fn plan_step(&mut self, step: &Step, pool: &Pool) {
        let databases = step.bases.iter().map(|base| base.database.clone()).collect();
        self.plan(Some(step.set), databases, step.logs.clone(), step.bytes, pool);
    }

    fn plan_items(&mut self, set: SetId, items: &[StoredItem], pool: &Pool) {
        if self.report.planned.iter().any(|planned| planned.set == Some(set)) {
            return;
        }
        let mut databases = Vec::new();
        let mut logs = Vec::new();
        for item in items {
            match &item.what {
                Stored::Base(base) => databases.push(base.database.clone()),
                Stored::Log(point) | Stored::Piece(point, _) => logs.push(item.points(*point)),
            }
        }
        let bytes = total(items.iter().map(|item| item.stored));
        self.plan(Some(set), databases, Range::merge(logs), bytes, pool);
    }

    /// Reports a copy that a dry run would make.
    fn plan(&mut self, set: Option<SetId>, databases: Vec<String>, logs: Vec<Range>, bytes: u64, pool: &Pool) {
        let source = self.replicator.source.name.clone();
        self.report.planned.push(Planned { source, set, databases, logs, bytes, pool: pool.name.clone() });
    }
}

fn holders_of_log(history: &History, log: Point) -> impl Iterator<Item = &Holder> {
    let runs =
        history.runs.iter().filter(move |run| run.stream == log.stream && run.generations().contains(log.number));
    // A follower sees to its own sets.
    runs.map(|run| &run.holder).filter(|holder| !holder.is_followed)
}

/// Whether a log has been backed up, but no set that holds it is sound.
fn has_only_unsound_backups(history: &History, log: Point) -> bool {
    let is_sound = |holder: &Holder| {
        !holder.damaged && holder.media.iter().all(|id| history.media.get(id).is_some_and(Medium::is_sound))
    };
    let mut holders = holders_of_log(history, log).peekable();
    holders.peek().is_some() && !holders.any(is_sound)
}
