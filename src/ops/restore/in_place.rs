//! How a restore relates to an earlier one in place that has not ended.

use super::staging::Staging;
use crate::error::{Error, Result};
use crate::model::Target;
use crate::ops::Workspace;
use crate::ops::plan::{PlanContext, Query};
use crate::ops::restore_record::env::Env;
use crate::ops::restore_record::options::Mode;
use crate::ops::restore_record::unfinished::{self, record_path};
use crate::sys::durable;

/// Has a restore in place keep the record, and refuses one that would make lastset forget a half-restored source.
pub fn join_unfinished(workspace: &Workspace, staging: &mut Staging, mode: Mode) -> Result<()> {
    let name = &staging.env.source;
    let options = &staging.env.options;
    let record = record_path(&workspace.config, name);
    let is_in_place = options.into.is_none();
    if let Some(earlier) = unfinished::unfinished_restore(workspace, name) {
        let takes_its_folder = durable::resolve(&earlier.staging) == staging.folder;
        let would_forget_it = if is_in_place {
            !covers(&options.query, &earlier.options.query) && mode != Mode::Recover
        } else {
            takes_its_folder
        };
        if earlier.has_swapped && would_forget_it {
            let otherwise = if is_in_place { "" } else { ". For a copy beside it, add --staging DIR" };
            return Err(Error::failed(earlier.describe(name)).hint(format!("{}{otherwise}", earlier.advice(name))));
        }
        staging.follows_a_swap = earlier.has_swapped && is_in_place;
        if !is_in_place && takes_its_folder {
            durable::remove(&record)?;
        }
    }
    staging.record = is_in_place.then_some(record);
    Ok(())
}

/// Whether `query` restores everything that `earlier` does.
fn covers(query: &Query, earlier: &Query) -> bool {
    let is_whole = query.databases.is_empty() && query.paths.is_empty();
    is_whole || query.databases == earlier.databases && query.paths == earlier.paths
}

/// Notes the point that a restore in place sets out for. If `recover` would now go beyond that point, returns a query
/// that stops there.
pub fn pin_target(env: &mut Env, plan_context: &PlanContext, mode: Mode) -> Result<Option<Query>> {
    let earlier = env.pinned.take();
    if env.options.into.is_some() || env.by_hand.is_some() {
        return Ok(None);
    }
    let Some(point) = plan_context.target else { return Ok(None) };
    let Some(present) = plan_context.source_state.history.name_of(point) else { return Ok(None) };
    env.pinned = Some(present.clone());
    let can_move = matches!(plan_context.query.target, Target::Latest | Target::Time(_)) && !plan_context.is_within;
    if mode != Mode::Recover || env.options.names_target || !can_move {
        return Ok(None);
    }
    match earlier {
        Some(earlier) if earlier.stream != present.stream || earlier.generation < present.generation => {
            env.options.query.target = Target::Generation(earlier.generation);
            if earlier.stream.branch != present.stream.branch {
                env.options.query.timeline = Some(earlier.stream.branch);
            }
            env.pinned = Some(earlier);
        }
        Some(_) => return Ok(None),
        // Version 0.1.0 noted only when a restore began. A generation with an extent does not count as newer, since
        // this restore may have collected it.
        None => {
            let newest = plan_context.source_state.generation(plan_context.workspace, point)?;
            if !newest.is_some_and(|newest| newest.closed > env.started && newest.extent.is_none()) {
                return Ok(None);
            }
            env.options.query.target = Target::Time(env.started);
            env.pinned = None;
        }
    }
    Ok(Some(env.options.query.clone()))
}
