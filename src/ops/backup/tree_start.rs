//! Decides which earlier point the changes of a tree count from, and refuses changes that could not be restored.

use tracing::debug;

use super::chain::plan_for;
use super::job::BackupJob;
use crate::engine::files::{Tree, TreeRequest};
use crate::error::{Code, Kind, Result};
use crate::model::{BackupType, Generation, History, Point, SetId, words};
use crate::ops::keys;
use crate::ops::plan::dependencies::{SetDependencies, Traced};
use crate::ops::pool_chain::{self, lies_in, reach_alone};
use crate::ops::state::availability;
use crate::ops::state::clashes;
use crate::ops::state::mounts;
use crate::ops::state::source_state::SourceState;

pub struct TreeStart<'a> {
    pub job: &'a BackupJob<'a>,
    pub tree: &'a Tree,
}

/// The point that changes have to count from if one pool is to restore them alone.
#[derive(Clone, Copy)]
struct PoolStart {
    point: Point,
    /// Whether `point` is the newest point which the pool has.
    is_unbroken: bool,
}

impl TreeStart<'_> {
    /// Works out what is to be taken from the catalog as it is now, and refuses changes that could not be restored.
    pub fn with_request<T>(&self, work: impl FnOnce(&TreeRequest) -> Result<T>) -> Result<T> {
        let source_state = self.job.source_state()?;
        let latest = source_state.history.latest();
        let is_whole = self.job.kind.takes_databases();
        let known = source_state.newest(self.job.workspace)?;
        let unmounted = mounts::unmounted(self.job.workspace, self.job.source)?.below;
        // All that is known of the tree then comes from a scan, which may have missed its last backups.
        let is_only_scanned = latest.is_some()
            && !self.tree.has_head()
            && !self.job.workspace.catalog.has_current_stream(&self.job.source.name)?;
        let begins_stream =
            is_whole && (is_only_scanned || clashes::open_clash(self.job.workspace, &self.job.source.name)?.is_some());
        let since = if is_whole {
            self.oldest_start(&source_state.history).filter(|_| !begins_stream)
        } else if is_only_scanned && let Some(doubt) = availability::unseen_pool(self.job.workspace)? {
            return Err(self.job.refusal(&format!("{doubt}, which may have later backups")));
        } else {
            let start = self.start_of_changes(&source_state)?;
            self.check_no_file_is_lost(&source_state.history, start)?;
            Some(start)
        };
        let since = self.generation_at(since)?;
        debug!(is_whole, begins_stream, since = since.as_ref().map(|since| since.number), "chose what to take");
        let request = TreeRequest {
            is_whole,
            begins_stream,
            known: known.as_ref(),
            last: latest.map_or(0, |latest| latest.number),
            since: since.as_ref(),
            unmounted: &unmounted,
            bundle_size: None,
        };
        match work(&request) {
            // The engine asks for a full only when a listing is missing.
            Err(error) if error.kind == Kind::NeedsFull => Err(error.hint(self.listing_advice()?)),
            outcome => outcome,
        }
    }

    fn listing_advice(&self) -> Result<String> {
        let last = self.job.workspace.catalog.last_taken(&self.job.source.name)?;
        let lacks_key = last.is_some_and(|last| keys::check_key(self.job.workspace, last.set).is_err());
        let key = if lacks_key { " --identity FILE" } else { "" };
        Ok(format!("`lastset media scan{key}` reads listings from their media. Or take a full: {}", self.job.command()))
    }

    fn generation_at(&self, point: Option<Point>) -> Result<Option<Generation>> {
        match point {
            Some(point) => self.job.workspace.catalog.generation(point),
            None => Ok(None),
        }
    }

    /// The point that an incremental or a differential counts from, whichever pool it goes to.
    fn usual_start(&self, history: &History) -> Option<Point> {
        let latest = history.latest()?;
        let bases = || history.bases.iter().filter(|base| base.stream == latest.stream);
        let newest_full = bases().filter(|base| base.from_full).map(|base| base.ready).max();
        // With no full yet, a copy will do.
        let full = newest_full.or(bases().map(|base| base.ready).min());
        let incremental = history.last_incremental.map(|(_, point)| point);
        let incremental =
            incremental.filter(|point| self.job.kind == BackupType::Incremental && point.stream == latest.stream);
        Some(Point { number: full.max(incremental.map(|point| point.number))?, ..latest })
    }

    /// The newest base that a pool has, if it is a pool that gets the fulls.
    fn base_in(&self, history: &History, pool: &str) -> Option<Point> {
        let latest = history.latest()?;
        if pool_chain::gets_fulls_elsewhere(self.job.workspace, &self.job.source.name, pool) {
            return None;
        }
        let bases =
            history.bases.iter().filter(|base| base.stream == latest.stream && lies_in(history, &base.holder, pool));
        bases.map(|base| Point { number: base.ready, ..latest }).max()
    }

    /// For a whole tree: the earliest point that later changes may count from, in any pool. Its listing has to carry
    /// the deletions since then.
    fn oldest_start(&self, history: &History) -> Option<Point> {
        let others = self.job.workspace.config.pools.iter().filter(|pool| pool.name != self.job.pool.name);
        others.filter_map(|pool| self.base_in(history, &pool.name)).chain(self.usual_start(history)).min()
    }

    /// The point that this backup's changes count from. Refuses changes that could not be restored.
    fn start_of_changes(&self, source_state: &SourceState) -> Result<Point> {
        self.job.check_has_base(source_state)?;
        let history = &source_state.history;
        let usual = self.usual_start(history);
        if let Some(in_pool) = self.start_in_pool(history)
            && Some(in_pool.point) < usual
            && self.tree.knows_changes_since(in_pool.point.number, source_state.newest(self.job.workspace)?.as_ref())
        {
            // A pool whose own chain is whole can do without the others.
            if in_pool.is_unbroken {
                self.job.check_chain(source_state, Some(in_pool.point))?;
            } else {
                self.check_usual_chain(source_state, usual)?;
            }
            return Ok(in_pool.point);
        }
        self.check_usual_chain(source_state, usual)?;
        usual.ok_or_else(|| self.job.refusal("there is no base for its changes to count from"))
    }

    /// The changes lead on from any point since `usual`, so a chain to any of those points will do.
    fn check_usual_chain(&self, source_state: &SourceState, usual: Option<Point>) -> Result<()> {
        let history = &source_state.history;
        let reached = history.latest().and_then(|latest| plan_for(history, latest, &[]).reached);
        let is_since_usual =
            |point: &Point| usual.is_some_and(|since| point.stream == since.stream && point.number >= since.number);
        self.job.check_chain(source_state, reached.filter(is_since_usual).or(usual))
    }

    /// Files that have not changed are not taken, so damage to their only copies would pass on to the new point.
    fn check_no_file_is_lost(&self, history: &History, start: Point) -> Result<()> {
        let Some(dependencies) = SetDependencies::of(self.job.workspace, &self.job.source.name, history)? else {
            return Ok(());
        };
        let has_damaged_files =
            |set: SetId| history.holders().any(|holder| holder.set == Some(set) && holder.has_damaged_files);
        let mut lost = 0;
        // The changes lead on from either point, so one that has all its files is enough.
        for point in [Some(start), history.latest()].into_iter().flatten() {
            let Traced { plan, missing } = dependencies.trace(point, None)?;
            if plan.reached.is_none_or(|reached| reached < start) {
                continue;
            }
            // Without damage, files are missing because no backup could read them, and a full would do no better.
            let has_damage = plan.steps.iter().any(|step| !step.is_dependency() && has_damaged_files(step.set));
            match missing {
                Some(count) if count > 0 && has_damage => lost = count,
                _ => return Ok(()),
            }
        }
        if lost == 0 {
            return Ok(());
        }
        let reason =
            format!("the sets that it builds on have {} on no good medium", words::count(lost, "file", "files"));
        Err(self.job.refusal(&reason).code(Code::BrokenSequence))
    }

    fn start_in_pool(&self, history: &History) -> Option<PoolStart> {
        let pool = &self.job.pool.name;
        let base = self.base_in(history, pool)?;
        let runs = history.runs.iter().filter(|run| run.stream == base.stream && lies_in(history, &run.holder, pool));
        let newest = match self.job.kind {
            BackupType::Differential => base,
            _ => Point { number: runs.map(|run| run.last).fold(base.number, u64::max), ..base },
        };
        let point = reach_alone(history, pool, newest).filter(|point| point.stream == base.stream)?;
        Some(PoolStart { point, is_unbroken: point == newest })
    }
}
