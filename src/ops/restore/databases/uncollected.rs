//! Saves the logs that no roll has collected, before a restore in place displaces the data directory that holds them.

use tracing::debug;

use crate::engine::DatabaseEngine;
use crate::error::Result;
use crate::model::Generation;
use crate::ops::plan::PlanContext;
use crate::ops::restore::context::RestoreContext;
use crate::ops::state::source_state::{LiveLog, SourceState};

/// With `--no-live-logs` or `--standby`, the plan has not looked at the logs that a restore in place will displace.
/// Returns a state of the source that has them, or None if the plan's own state will do.
pub fn state_with_unused_logs(context: &RestoreContext) -> Result<Option<SourceState>> {
    let PlanContext { engine, source, query, .. } = &context.plan_context;
    if !(query.no_live_logs || query.no_uncollected_logs) || context.staging.env.options.into.is_some() {
        return Ok(None);
    }
    let mut source_state = SourceState::without_sets(context.workspace, source, engine)?;
    source_state.add_uncollected(context.workspace, engine)?;
    Ok(Some(source_state))
}

/// The new branch needs the logs before its fork, and a second try may want those after it.
pub fn keep(
    engine: &dyn DatabaseEngine,
    context: &RestoreContext,
    with_unused_logs: Option<&SourceState>,
) -> Result<()> {
    let Some(server) = engine.server() else { return Ok(()) };
    if context.staging.env.options.into.is_some() {
        return Ok(());
    }
    let source = context.plan_context.source;
    let source_state = with_unused_logs.unwrap_or(&context.plan_context.source_state);
    let catalog = &context.workspace.catalog;
    if let Some(mut newest) = source_state.newest(context.workspace)?
        && source_state.log_end.is_some()
    {
        cover_if_last(source_state, &mut newest);
        catalog.add_generations(&source.name, source.kind(), &[&newest])?;
    }
    for LiveLog { file, point, .. } in source_state.live.iter().filter(|log| log.is_uncollected) {
        let mut file = file.clone();
        cover_if_last(source_state, &mut file.generation);
        if server.keep_log(&file)? {
            debug!(generation = point.number, "kept an uncollected log");
            catalog.add_generations(&source.name, source.kind(), &[&file.generation])?;
            if source_state.history.latest().is_some_and(|latest| latest.stream == point.stream) {
                catalog.set_current_stream(&source.name, &file.generation.stream)?;
            }
        }
    }
    Ok(())
}

/// The stopped source is about to be replaced, so nothing was committed between the end of its log and now.
fn cover_if_last(source_state: &SourceState, generation: &mut Generation) {
    if let Some(end) = &source_state.log_end
        && end.stream == generation.stream
        && end.number == generation.number
        && let Some(time) = end.stopped
    {
        generation.cover(time);
    }
}
