//! `lastset heal`: copies the least that lets the latest restore survive the death of any one medium, and older promised
//! points do without damaged media.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::Workspace;
use super::plan::dependencies::SetDependencies;
use super::retention::Inventory;
use super::risk::{self, Risk};
use super::state::source_state::{LiveLog, SourceState};
use super::writer::allocator;
use super::writer::pool_chain::Effort;
use super::writer::replicator::Replicator;
use crate::catalog::{Stored, StoredItem};
use crate::config::Pool;
use crate::error::{Kind, Result};
use crate::model::{History, Holder, Medium, MediumId, Monitor, Range, SetId, SetSummary, total, words};
use crate::planner::older::{self, Concern, Remedy};
use crate::planner::{self, Request};

/// Each round makes one more sound copy, or learns of damage.
const MOST_ROUNDS: usize = 12;

#[derive(Default, Serialize)]
pub struct HealReport {
    pub dry_run: bool,
    /// What a dry run would copy first.
    pub planned: Vec<Planned>,
    pub written: Vec<SetSummary>,
    pub bytes_stored: u64,
    /// Those that are left.
    pub risks: Vec<Risk>,
    /// What is beyond healing.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Planned {
    pub source: String,
    /// None for live logs.
    pub set: Option<SetId>,
    pub databases: Vec<String>,
    pub logs: Vec<Range>,
    pub bytes: u64,
    pub pool: String,
}

pub struct HealRequest<'a> {
    pub sources: &'a [String],
    pub pool: Option<&'a str>,
    pub concern: Concern,
    pub dry_run: bool,
}

pub fn heal(workspace: &Workspace, request: &HealRequest, monitor: &dyn Monitor) -> Result<HealReport> {
    let HealRequest { sources, concern, dry_run, .. } = *request;
    let pool = request.pool.map(|name| workspace.config.pool(name)).transpose()?;
    let mut report = HealReport { dry_run, ..HealReport::default() };
    for source in &workspace.sources(sources)? {
        // The source before any drive, as everywhere.
        let _lock = workspace.source_lock(&source.name).lock("a heal", monitor)?;
        let store = &workspace.store("a heal", monitor);
        if !dry_run {
            allocator::tidy(workspace, store, &source.name, monitor)?;
        }
        let mut healer = Healer {
            copier: Replicator { workspace, store, source, monitor },
            pool,
            concern,
            report: &mut report,
            failures: BTreeMap::new(),
        };
        let outcome = healer.run();
        report.warnings.extend(workspace.record_findings(store).into_iter().map(|(_, message)| message));
        outcome?;
        let mut exposure = risk::assess(workspace, source, false, monitor)?;
        risk::add_older_points(workspace, source, &mut exposure, concern, monitor)?;
        if let Some(finding) = exposure.shortfall() {
            report
                .problems
                .push(format!("{finding}, which no copy can mend: {}", workspace.backup_command(&source.name)));
            report.warnings.extend(workspace.undo_advice(&source.name)?);
        }
        report
            .warnings
            .extend(exposure.latest.generation.is_none().then(|| format!("`{}` has no backup yet", source.name)));
        report.risks.extend(exposure.all_risks().cloned());
    }
    report.bytes_stored = report.written.iter().map(|set| set.bytes_stored).sum();
    Ok(report)
}

struct Healer<'a> {
    copier: Replicator<'a>,
    pool: Option<&'a Pool>,
    concern: Concern,
    report: &'a mut HealReport,
    /// The last trouble with each set, and whether it is given up.
    failures: BTreeMap<SetId, (String, bool)>,
}

/// What to copy of one set, and where to.
struct CopyOrder<'a> {
    set: SetId,
    items: Vec<StoredItem>,
    pool: &'a Pool,
    /// The copy must not go to these.
    at_risk: &'a BTreeSet<MediumId>,
    /// Otherwise only older points need it, and a new full is no help.
    is_for_latest: bool,
}

impl<'a> Healer<'a> {
    fn run(&mut self) -> Result<()> {
        self.complete_pools()?;
        for _ in 0..MOST_ROUNDS {
            // The latest point goes first, and its copies may serve the older ones as well.
            if !self.round()? && !self.round_for_older_points()? {
                break;
            }
        }
        if !self.report.dry_run {
            self.report_short_pools()?;
        }
        Ok(())
    }

    /// Returns whether anything has changed.
    fn round_for_older_points(&mut self) -> Result<bool> {
        let Replicator { workspace, source, monitor, .. } = self.copier;
        if self.concern == Concern::Damage && !workspace.has_unsound_media()? {
            return Ok(false);
        }
        let inventory = Inventory::take(workspace, source, monitor)?;
        let history = &inventory.history;
        let none = BTreeSet::new();
        let Some(request) = inventory.source_state.latest(&none) else { return Ok(false) };
        let mut at_risk = history.media_where(Medium::is_damaged);
        let mut wanted: BTreeMap<SetId, BTreeMap<u32, StoredItem>> = BTreeMap::new();
        for Remedy { point, steps, at_risk: medium } in
            older::remedies(history, &inventory.points_to_protect()?, self.concern)
        {
            at_risk.extend(medium);
            for step in steps.iter().filter(|step| !self.is_given_up(step.set)) {
                let items = workspace.items_of(history, Some(point), step)?;
                wanted.entry(step.set).or_default().extend(items.into_iter().map(|item| (item.position, item)));
            }
        }
        let mut has_changed = false;
        for (set, items) in wanted {
            let pool = self.pool_for(history, history.holders().find(|holder| holder.set == Some(set)))?;
            let items: Vec<StoredItem> = items.into_values().collect();
            if self.report.dry_run {
                self.plan_items(set, &items, pool);
                continue;
            }
            has_changed = true;
            let order = CopyOrder { set, items, pool, at_risk: &at_risk, is_for_latest: false };
            if !self.copy(order, history, &request)? {
                break;
            }
        }
        Ok(has_changed)
    }

    fn is_given_up(&self, set: SetId) -> bool {
        self.failures.get(&set).is_some_and(|(_, is_given_up)| *is_given_up)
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
                Stored::Log(point) => logs.push(Range::single(point.number)),
            }
        }
        self.plan(Some(set), databases, Range::merge(logs), total(items.iter().map(|item| item.stored)), pool);
    }

    /// Gives each pool that is meant to restore alone what it lacks for that.
    fn complete_pools(&mut self) -> Result<()> {
        let Replicator { workspace, source, .. } = self.copier;
        for shortfall in workspace.pool_shortfalls(source)? {
            if self.report.dry_run {
                for step in shortfall.steps(Effort::Anything) {
                    let databases = step.bases.iter().map(|base| base.database.clone()).collect();
                    self.plan(
                        Some(step.set),
                        databases,
                        step.logs,
                        step.bytes,
                        workspace.config.pool(&shortfall.chain.pool)?,
                    );
                }
                continue;
            }
            for copy in self.copier.complete_pool(&shortfall, Effort::Anything)? {
                match copy {
                    Ok(set) => self.report.written.push(set),
                    Err(trouble) => self.report.warnings.push(trouble.message),
                }
            }
        }
        Ok(())
    }

    /// This comes last, since a copy that was made for another reason may have completed a pool.
    fn report_short_pools(&mut self) -> Result<()> {
        let Replicator { workspace, source, .. } = self.copier;
        for shortfall in workspace.pool_shortfalls(source)? {
            let take_full = workspace.backup_command_to(&source.name, &shortfall.chain.pool);
            self.report.problems.push(format!(
                "{}, which heal cannot mend; take a full: {take_full}",
                shortfall.describe(&source.name)
            ));
        }
        Ok(())
    }

    /// Returns whether anything has changed.
    fn round(&mut self) -> Result<bool> {
        let Replicator { workspace, source, monitor, .. } = self.copier;
        let (engine, none) = (workspace.engine(source), BTreeSet::new());
        let mut source_state = SourceState::take(workspace, source, &engine)?;
        source_state.verify(&engine, |_| true, monitor)?;
        let (history, Some(request)) = (source_state.with_live_logs(), source_state.latest(&none)) else {
            return Ok(false);
        };
        let mut has_changed = self.save_live_logs(&source_state)?;
        let mut heal_plan = planner::heal_plan(&self.without_beyond_repair(&history, &request)?, &request);
        if let Some((dependencies, point)) = SetDependencies::of(workspace, &source.name, &history)?
            .zip(heal_plan.point)
            .filter(|_| heal_plan.steps.is_empty())
        {
            let now = dependencies.trace(point, None)?;
            heal_plan.at_risk.extend(dependencies.vital_media(point, &now)?.into_iter().map(|(medium, _)| medium));
            heal_plan.steps.extend(
                now.dependencies().filter(|step| step.media.iter().any(|id| heal_plan.at_risk.contains(id))).cloned(),
            );
        }
        for step in &heal_plan.steps {
            if self.is_given_up(step.set) {
                continue;
            }
            let pool = self.pool_for(&history, history.holders().find(|holder| holder.set == Some(step.set)))?;
            if self.report.dry_run {
                let databases = step.bases.iter().map(|base| base.database.clone()).collect();
                self.plan(Some(step.set), databases, step.logs.clone(), step.bytes, pool);
                continue;
            }
            has_changed = true;
            // A set that only lends files is copied whole.
            let is_whole = step.is_dependency();
            let items = if is_whole {
                workspace.catalog.items(step.set)?
            } else {
                workspace.items_of(&history, heal_plan.point, step)?
            };
            let order = CopyOrder { set: step.set, items, pool, at_risk: &heal_plan.at_risk, is_for_latest: true };
            if !self.copy(order, &history, &request)? {
                break;
            }
        }
        Ok(has_changed)
    }

    /// Leaves out the trees that have damaged files and no other copy, as far as the latest restore can do without them.
    /// They still serve a restore, but a copy of one would fail.
    fn without_beyond_repair(&self, history: &History, request: &Request) -> Result<History> {
        let workspace = self.copier.workspace;
        let can_load = |id: MediumId| request.can_load(history, &id);
        let flawed: BTreeSet<SetId> =
            history.holders().filter(|holder| holder.has_damaged_files).filter_map(|holder| holder.set).collect();
        let goal = planner::standing(history, request);
        let mut offer = history.clone();
        for set in flawed {
            let mut is_beyond_repair = false;
            for item in workspace.catalog.items(set)? {
                let (_, lacking) = workspace.repair_sources(&item, &can_load)?;
                is_beyond_repair |= !lacking.is_empty();
            }
            if !is_beyond_repair {
                continue;
            }
            let rest = offer.without_sets(&BTreeSet::from([set]));
            if planner::standing(&rest, request) == goal {
                offer = rest;
            }
        }
        Ok(offer)
    }

    /// Returns whether the rest of the cure still holds.
    fn copy(&mut self, order: CopyOrder, history: &History, request: &Request) -> Result<bool> {
        let CopyOrder { set, items, pool, at_risk, is_for_latest } = order;
        let workspace = self.copier.workspace;
        let can_load = |id: MediumId| request.can_load(history, &id);
        let items = items.into_iter().map(|item| {
            Ok((workspace.repair_sources(&item, &can_load)?.0, item))
                .map(|(repair_sources, item)| (item, repair_sources))
        });
        let own = workspace.catalog.volumes(set)?.into_iter().map(|(_, medium)| medium.id);
        match self.copier.copy_items(
            set,
            items.collect::<Result<_>>()?,
            pool,
            &own.chain(at_risk.iter().copied()).collect(),
        )? {
            Ok(copy) => self.report.written.push(copy),
            Err(trouble) => {
                let is_repeat = self.failures.get(&set).is_some_and(|(before, _)| *before == trouble.message);
                self.failures.insert(set, (trouble.message.clone(), is_repeat || trouble.kind != Kind::Damaged));
                self.report.warnings.retain(|warning| *warning != trouble.message);
                match (is_repeat, trouble.kind) {
                    (false, Kind::Damaged) => self.report.warnings.push(trouble.message),
                    (true, Kind::Damaged) if !is_for_latest => self.report.problems.push(format!(
                        "{}, and has no other copy; the older points that need it stay at risk until they expire",
                        trouble.message
                    )),
                    (true, Kind::Damaged) => self.report.problems.push(format!(
                        "{}, and has no other copy; take a full: {}",
                        trouble.message,
                        self.copier.workspace.backup_command(&self.copier.source.name)
                    )),
                    _ => self.report.problems.push(trouble.message),
                }
                return Ok(trouble.kind != Kind::Damaged);
            }
        }
        Ok(true)
    }

    /// Live logs whose media have died are safe from no medium's death, but from this disk's no longer.
    fn save_live_logs(&mut self, source_state: &SourceState) -> Result<bool> {
        let history = &source_state.history;
        let is_sound = |holder: &Holder| {
            !holder.damaged
                && holder.media.iter().all(|id| history.media.get(id).is_some_and(|medium| medium.is_sound()))
        };
        let holders = |log: &LiveLog| {
            let point = log.point;
            history
                .runs
                .iter()
                .filter(move |run| run.stream == point.stream && run.generations().contains(point.number))
                .map(|run| &run.holder)
        };
        let logs: Vec<&LiveLog> = source_state
            .live
            .iter()
            .filter(|log| holders(log).next().is_some() && !holders(log).any(is_sound))
            .collect();
        let Some(first) = logs.first() else { return Ok(false) };
        let pool = self.pool_for(history, holders(first).next())?;
        if self.report.dry_run {
            let numbers = Range::merge(logs.iter().map(|log| Range::single(log.point.number)));
            self.plan(None, Vec::new(), numbers, logs.iter().map(|log| log.file.size).sum(), pool);
            return Ok(false);
        }
        self.report.written.push(self.copier.copy_live_logs(&logs, pool)?);
        Ok(true)
    }

    /// Unless one is named, data stays in the pool that it is in, and so as private as it is.
    fn pool_for(&self, history: &History, holder: Option<&Holder>) -> Result<&'a Pool> {
        let config = &self.copier.workspace.config;
        let own = holder.and_then(|holder| history.media.get(holder.media.last()?)).map(|medium| &medium.label.pool);
        self.pool.map_or_else(
            || {
                let name = own.map_or("", String::as_str);
                config.pool(name).map_err(|error| {
                    error.hint(format!(
                        "Name the pool to copy to with --pool: {}.",
                        words::list(&Vec::from_iter(config.pools.iter().map(|pool| &pool.name)))
                    ))
                })
            },
            Ok,
        )
    }

    fn plan(&mut self, set: Option<SetId>, databases: Vec<String>, logs: Vec<Range>, bytes: u64, pool: &Pool) {
        self.report.planned.push(Planned {
            source: self.copier.source.name.clone(),
            set,
            databases,
            logs,
            bytes,
            pool: pool.name.clone(),
        });
    }
}
