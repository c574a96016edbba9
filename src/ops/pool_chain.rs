//! Checks the chain within one pool. A pool that gets both the fulls and the incrementals of a source
//! must restore to its newest set with no other pool: it may be all that is left after a fire.

use std::collections::BTreeSet;

use super::state::availability;
use crate::config::{Job, Source};
use crate::error::Result;
use crate::model::{History, Holder, MediumId, Point, Silent, Target, words};
use crate::ops::Workspace;
use crate::ops::plan::{PlanContext, Query};
use crate::planner::retention::PoolChain;
use crate::planner::{self, Request, risk};

/// A pool that is meant to restore alone, and does not.
pub struct Shortfall {
    pub chain: PoolChain,
    /// The furthest point that the pool restores to alone.
    pub reaches: Option<Point>,
    /// How many files of a tree the pool has no sound copy of.
    pub lost_files: u64,
    pub history: History,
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
    planner::plan_reach(&history.on_media_only(), &Request::new(target, &[], &outside(history, pool))).point
}

/// Whether a set is on media, and all of them are in `pool`.
pub fn lies_in(history: &History, holder: &Holder, pool: &str) -> bool {
    let is_in_pool = |id: &MediumId| history.media.get(id).is_some_and(|medium| medium.is_in(pool));
    !holder.media.is_empty() && holder.media.iter().all(is_in_pool)
}

/// Whether the jobs send the source's fulls only to other pools. If so, a full that was once put here by hand does
/// not mean that this pool has to restore alone.
pub fn gets_fulls_elsewhere(workspace: &Workspace, source: &str, pool: &str) -> bool {
    let takes_full = |job: &&Job| {
        job.kind.backup().is_some_and(|kind| kind.takes_databases()) && job.sources.iter().any(|name| name == source)
    };
    let mut jobs = workspace.config.jobs.iter().filter(takes_full).peekable();
    jobs.peek().is_some() && jobs.all(|job| job.pool.as_deref() != Some(pool))
}

/// The pools that must restore the source alone, each with its newest set. Empty if there is only one pool, since
/// the checks of the whole source cover that.
pub fn pool_chains(workspace: &Workspace, source: &Source) -> Result<Vec<PoolChain>> {
    let mut chains = Vec::new();
    if workspace.config.pools.len() < 2 {
        return Ok(chains);
    }
    for (pool, set) in workspace.catalog.pools_with_chains(&source.name)? {
        let must_restore_alone =
            workspace.config.pool(&pool).is_ok() && !gets_fulls_elsewhere(workspace, &source.name, &pool);
        if must_restore_alone && let Some((_, Some(point))) = workspace.catalog.set(set)? {
            chains.push(PoolChain { pool, set, point });
        }
    }
    for pool in source.continuous_pools() {
        if let Some((set, point)) = workspace.catalog.last_followed_set(&source.name, pool)? {
            chains.push(PoolChain { pool: pool.clone(), set, point });
        }
    }
    Ok(chains)
}

pub fn pool_shortfalls(workspace: &Workspace, source: &Source) -> Result<Vec<Shortfall>> {
    let mut shortfalls = Vec::new();
    for chain in pool_chains(workspace, source)? {
        // A follower mends the chain of its followed sets by itself.
        if workspace.catalog.set(chain.set)?.is_none_or(|(head, _)| head.followed) {
            continue;
        }
        let mut volumes = workspace.catalog.volumes(chain.set)?;
        for (_, medium) in &mut volumes {
            availability::look_for(workspace, medium);
        }
        // A pool whose disk is absent is reported as absent, not as incomplete.
        if !volumes.iter().all(|(_, medium)| medium.is_readable()) {
            continue;
        }
        let mut history = workspace.catalog.history_near(&source.name, Some(chain.point))?;
        availability::look_for_media(workspace, &mut history);
        if history.is_excerpt && reach_alone(&history, &chain.pool, chain.point) != Some(chain.point) {
            history = workspace.catalog.history(&source.name)?;
            availability::look_for_media(workspace, &mut history);
        }
        let reaches = reach_alone(&history, &chain.pool, chain.point);
        if reaches != Some(chain.point) {
            shortfalls.push(Shortfall { chain, reaches, lost_files: 0, history: history.on_media_only() });
            continue;
        }
        let lost_files = files_lost_in_pool(workspace, source, &chain, &history)?;
        if lost_files > 0 {
            // The damaged sets are left out, so that the copies replace them.
            let history = risk::without_damaged_files(&history).into_owned();
            shortfalls.push(Shortfall { chain, reaches, lost_files, history });
        }
    }
    Ok(shortfalls)
}

/// Counts the files that the pool has lost. The planner treats a tree with damaged files like any other base, so
/// only the listings can tell.
fn files_lost_in_pool(workspace: &Workspace, source: &Source, chain: &PoolChain, history: &History) -> Result<u64> {
    if !history.holders().any(|holder| holder.has_damaged_files && lies_in(history, holder, &chain.pool)) {
        return Ok(0);
    }
    let query = Query { target: Target::Set(chain.set), pool: Some(chain.pool.clone()), ..Query::default() };
    let engine = workspace.engine(source);
    let (_, plan) = PlanContext::new(workspace, source, &engine, &query, false)?.answer(|_| {}, &Silent)?;
    Ok(plan.map_or(0, |plan| plan.shortfall.lost_files))
}

/// How much may be done to complete a pool's chain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// After a backup: copy only logs, and only from media that nobody has to load.
    LogsAtHand,
    Anything,
}

impl Shortfall {
    /// The least that has to be copied into the pool. Empty if the originals are not available.
    pub fn steps(&self, effort: Effort) -> Vec<planner::Step> {
        let pool = &self.chain.pool;
        let mut candidates = self.history.clone();
        if effort == Effort::LogsAtHand {
            let needs_loading = candidates.media_where(|medium| medium.is_cartridge() || medium.is_offsite());
            candidates.bases.retain(|base| lies_in(&self.history, &base.holder, pool));
            candidates.runs.retain(|run| {
                lies_in(&self.history, &run.holder, pool)
                    || !run.holder.media.iter().any(|id| needs_loading.contains(id))
            });
        }
        planner::complete(&candidates, self.chain.point, |holder| lies_in(&self.history, holder, pool))
    }
}
