//! A pool that gets both the fulls and the incrementals of a source has to restore alone to its newest set. That is
//! why it gets both, and all that is left after the other pools have burnt.

use std::collections::BTreeSet;

use super::replicator::Replicator;
use crate::config::Source;
use crate::error::Result;
use crate::model::{History, Holder, Medium, MediumId, Point, SetSummary, Silent, Target, words};
use crate::ops::Workspace;
use crate::ops::plan::{PlanContext, Query};
use crate::planner;
use crate::planner::retention::PoolChain;
use crate::planner::{Request, risk};

/// A pool that is meant to restore alone, and does not.
pub struct Shortfall {
    pub chain: PoolChain,
    pub reaches: Option<Point>,
    /// Of a tree, the files that the pool has no sound copy of.
    pub lost_files: u64,
    history: History,
}

impl Shortfall {
    pub fn describe(&self, source: &str) -> String {
        let PoolChain { pool, set, point } = &self.chain;
        if self.lost_files > 0 {
            let files = words::count(self.lost_files as usize, "file", "files");
            return format!("pool `{pool}` alone lacks {files} of `{source}`, since its media are damaged");
        }
        let reach = match self.reaches {
            Some(reached) => format!("restores `{source}` only to generation {}", reached.number),
            None => format!("cannot restore `{source}` at all"),
        };
        format!("pool `{pool}` alone {reach}, although its set {set} is of generation {}", point.number)
    }

    pub fn advice(&self, source: &str) -> String {
        format!("lastset heal {source}")
    }
}

/// The media of a history that do not lie in `pool`.
pub fn outside(history: &History, pool: &str) -> BTreeSet<MediumId> {
    history.media_where(|medium| !medium.is_in(pool))
}

/// How far `pool` gets towards `target` with no other pool and no live logs.
pub fn reach_alone(history: &History, pool: &str, target: Point) -> Option<Point> {
    planner::standing(&history.on_media_only(), &Request::new(target, &[], &outside(history, pool))).point
}

pub fn lies_in(history: &History, holder: &Holder, pool: &str) -> bool {
    let is_in_pool = |id: &MediumId| history.media.get(id).is_some_and(|medium| medium.is_in(pool));
    !holder.media.is_empty() && holder.media.iter().all(is_in_pool)
}

impl Workspace {
    /// Whether the jobs send the source's fulls to other pools only. A full that was once put here by hand then does not
    /// make this a pool that gets them.
    pub fn gets_fulls_elsewhere(&self, source: &str, pool: &str) -> bool {
        let takes_bases = |job: &&crate::config::Job| job.kind.backup().is_some_and(|kind| kind.takes_databases());
        let mut jobs = self
            .config
            .jobs
            .iter()
            .filter(takes_bases)
            .filter(|job| job.sources.iter().any(|name| name == source))
            .peekable();
        jobs.peek().is_some() && jobs.all(|job| job.pool.as_deref() != Some(pool))
    }

    /// With one pool there is nothing to add to what is said of the source as a whole.
    pub fn pool_chains(&self, source: &Source) -> Result<Vec<PoolChain>> {
        let mut chains = Vec::new();
        if self.config.pools.len() < 2 {
            return Ok(chains);
        }
        for (pool, set) in self.catalog.pools_with_chains(&source.name)? {
            let is_meant = self.config.pool(&pool).is_ok() && !self.gets_fulls_elsewhere(&source.name, &pool);
            if is_meant && let Some((_, Some(point))) = self.catalog.set(set)? {
                chains.push(PoolChain { pool, set, point });
            }
        }
        Ok(chains)
    }

    pub fn pool_shortfalls(&self, source: &Source) -> Result<Vec<Shortfall>> {
        let mut shortfalls = Vec::new();
        for chain in self.pool_chains(source)? {
            // A pool whose disk is away is reported as that.
            let mut own: Vec<Medium> = self.catalog.volumes(chain.set)?.into_iter().map(|(_, medium)| medium).collect();
            own.iter_mut().for_each(|medium| self.look_for(medium));
            if !own.iter().all(Medium::is_readable) {
                continue;
            }
            let mut history = self.catalog.history_near(&source.name, Some(chain.point))?;
            self.look_for_media(&mut history);
            if history.is_excerpt && reach_alone(&history, &chain.pool, chain.point) != Some(chain.point) {
                history = self.catalog.history(&source.name)?;
                self.look_for_media(&mut history);
            }
            let reaches = reach_alone(&history, &chain.pool, chain.point);
            if reaches != Some(chain.point) {
                shortfalls.push(Shortfall { chain, reaches, lost_files: 0, history: history.on_media_only() });
                continue;
            }
            let lost_files = self.files_lost_in_pool(source, &chain, &history)?;
            if lost_files > 0 {
                // What is copied in has to stand in for the damaged sets.
                let history = risk::without_damaged_files(&history).into_owned();
                shortfalls.push(Shortfall { chain, reaches, lost_files, history });
            }
        }
        Ok(shortfalls)
    }

    /// The planner takes a tree with damaged files for a base like any other, so only its listings can tell.
    fn files_lost_in_pool(&self, source: &Source, chain: &PoolChain, history: &History) -> Result<u64> {
        if !history.holders().any(|holder| holder.has_damaged_files && lies_in(history, holder, &chain.pool)) {
            return Ok(0);
        }
        let query = Query { target: Target::Set(chain.set), pool: Some(chain.pool.clone()), ..Query::default() };
        let engine = self.engine(source);
        let (_, plan) = PlanContext::new(self, source, &engine, &query, false)?.answer(|_| {}, &Silent)?;
        Ok(plan.map_or(0, |plan| plan.shortfall.lost_files))
    }
}

/// How much may be done to complete a pool's chain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// In passing, after a backup: only logs, and only from media that nobody has to load.
    LogsAtHand,
    Anything,
}

impl Shortfall {
    /// The least to copy into the pool. Empty if that cannot be had.
    pub fn steps(&self, effort: Effort) -> Vec<planner::Step> {
        let pool = &self.chain.pool;
        let mut offer = self.history.clone();
        if effort == Effort::LogsAtHand {
            let far = offer.media_where(|medium| medium.is_cartridge() || medium.is_offsite());
            offer.bases.retain(|base| lies_in(&self.history, &base.holder, pool));
            offer.runs.retain(|run| {
                lies_in(&self.history, &run.holder, pool) || !run.holder.media.iter().any(|id| far.contains(id))
            });
        }
        planner::complete(&offer, self.chain.point, |holder| lies_in(&self.history, holder, pool))
    }
}

impl Replicator<'_> {
    /// Copies into a pool what it lacks. Returns the new sets, or the trouble with an original.
    pub fn complete_pool(&self, shortfall: &Shortfall, effort: Effort) -> Result<Vec<Result<SetSummary>>> {
        let Shortfall { chain, history, .. } = shortfall;
        let pool = self.workspace.config.pool(&chain.pool)?;
        let can_load = |id: MediumId| history.media.get(&id).is_some_and(Medium::is_readable);
        let mut written = Vec::new();
        for step in shortfall.steps(effort) {
            let mut items = Vec::new();
            for item in self.workspace.items_of(history, Some(chain.point), &step)? {
                let (repair_sources, _) = self.workspace.repair_sources(&item, &can_load)?;
                items.push((item, repair_sources));
            }
            written.push(self.copy_items(step.set, items, pool, &BTreeSet::new())?);
        }
        Ok(written)
    }
}
