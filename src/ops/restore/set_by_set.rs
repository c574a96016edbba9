//! A restore one set at a time, as with ntbackup: recovery runs only after the last backup set.

use std::collections::BTreeSet;

use super::context::RestoreContext;
use super::restorer::{ChosenSet, Restorer};
use super::staging::facts::StagedFacts;
use crate::catalog::Stored;
use crate::error::{Code, Error, Result};
use crate::model::{Availability, History, Point, SetId, Stream, StreamName, Target, words};
use crate::ops::keys;
use crate::ops::plan::{PlanContext, PlanReport, complete_set};
use crate::ops::restore_record::env::Env;
use crate::planner::{self, Status};

/// Stages all that one set holds for this restore.
pub fn stage_set(context: &mut RestoreContext, restorer: &mut dyn Restorer, set: SetId) -> Result<()> {
    let workspace = context.workspace;
    let name = &context.plan_context.source.name;
    let (_, point) = complete_set(workspace, name, set)?;
    if workspace.catalog.summary(set)?.recoverable {
        return Err(Error::failed(format!("set {set} has expired"))
            .hint(format!("To bring it back: lastset expire --undo {name}")));
    }
    keys::check_key(workspace, set)?;
    let set_stream = context.stream_name(point)?;
    let stream = follow_stream(&mut context.staging.env, &set_stream);
    let wanted = &context.plan_context.query.databases;
    let mut items = workspace.catalog.items(set)?;
    items.retain(|item| match &item.what {
        Stored::Base(base) => {
            base.stream.signature == stream.signature && (wanted.is_empty() || wanted.contains(&base.database))
        }
        Stored::Log(log) => context.stream_name(*log).is_ok_and(|name| name.signature == stream.signature),
        // Only a planned restore puts an open segment together.
        Stored::Piece(..) => false,
    });
    if items.is_empty() && set_stream.signature != stream.signature {
        let message = format!("set {set} has the log signature {set_stream}, and the sets staged so far have {stream}");
        let hint = format!("Choose another set, or start again by deleting {}.", context.staging.folder.display());
        return Err(Error::failed(message).code(Code::WrongSignature).hint(hint));
    }
    let load_order = workspace.catalog.volumes(set)?.iter().map(|(_, medium)| medium.id).collect();
    let trouble = restorer.stage_set(context, ChosenSet { set, items, load_order })?;
    context.catalog_damage()?;
    match trouble {
        Some(trouble) => Err(trouble.error.hint(format!(
            "What could be read is staged. `lastset restore {name}` without --set finds a way round the rest."
        ))),
        None => Ok(()),
    }
}

/// Notes and returns the log stream of the restore. The first set decides it, and a set from a later branch of the same
/// cluster carries the restore on to that branch.
fn follow_stream(env: &mut Env, set_stream: &StreamName) -> StreamName {
    let stream = match env.by_hand.take() {
        Some(staged) if staged.signature != set_stream.signature || staged.branch > set_stream.branch => staged,
        _ => set_stream.clone(),
    };
    env.by_hand = Some(stream.clone());
    stream
}

/// Sets the target to the newest log that is staged or live, for the databases whose bases are staged.
pub fn choose_target(plan_context: &mut PlanContext, env: &Env) {
    let source_state = &plan_context.source_state;
    let Some(stream) = env.by_hand.as_ref().and_then(|name| source_state.history.stream_named(name)) else {
        return;
    };
    if plan_context.query.target == Target::Latest {
        let latest = plan_context.target;
        let newest = newest_at_hand(plan_context, env, stream);
        // A live log that cannot be read may be the newest of all.
        plan_context.target = newest.filter(|_| source_state.rejected.is_empty()).or(latest);
        plan_context.is_within &= plan_context.target == latest;
    }
    if plan_context.query.databases.is_empty() {
        let staged: BTreeSet<&String> = env.bases.iter().map(|base| &base.database).collect();
        let number = plan_context.target.map_or(0, |point| point.number).min(stream.known.last);
        let members = stream.members_at(number).map(|member| member.database.clone());
        plan_context.query.databases = members.filter(|name| staged.contains(name)).collect();
    }
}

/// The newest point that is staged or among the live logs.
fn newest_at_hand(plan_context: &PlanContext, env: &Env, stream: &Stream) -> Option<Point> {
    let history = &plan_context.source_state.history;
    let signature = |point: &Point| history.stream(point.stream).map(|stream| &stream.name.signature);
    // Of one signature's branches, only the one that was asked for and its ancestors count.
    let is_on_way = |point: &Point| {
        plan_context.target.is_none_or(|end| signature(&end) != signature(point) || history.leads_to(*point, end))
    };
    let staged = newest_staged(env, stream).filter(|point| plan_context.query.timeline.is_none() || is_on_way(point));
    let live = plan_context.source_state.logs_on_disk().filter(|log| !log.is_in_pieces);
    let live = live.map(|log| log.point).filter(is_on_way);
    let rank = |point: &Point| (history.streams.iter().position(|stream| stream.id == point.stream), point.number);
    staged.into_iter().chain(live).max_by_key(rank)
}

fn newest_staged(env: &Env, stream: &Stream) -> Option<Point> {
    let logs = env.logs.iter().filter(|run| run.stream == stream.name).map(|run| run.range.last);
    let spans = env.spans.iter().filter(|span| span.stream == stream.name).map(|span| span.last);
    let newest_log = logs.chain(spans).chain(env.trees.iter().map(|tree| tree.generation)).max();
    let newest_base = env.bases.iter().map(|base| base.generation).max();
    // On a branch, a base may be of an ancestor, so its number counts only while no log is staged.
    let number = if stream.forks.is_empty() { newest_log.max(newest_base) } else { newest_log.or(newest_base) }?;
    Some(Point { stream: stream.id, number })
}

/// Replaces the planner's advice with the next step by hand, and warns of what the chosen sets leave out.
pub fn amend_report(context: &RestoreContext, history: &History, plan: &mut PlanReport) {
    let recover = format!("lastset recover {}", words::shell(&context.staging.folder));
    plan.advice = advise_next_sets(context).into_iter().collect();
    if plan.status == Status::Complete {
        plan.advice.push(format!("Restore the next set, or if this was the last one: {recover}"));
    } else if let Some(number) = plan.reaches.generation {
        plan.advice.push(format!("To stop at generation {number}: {recover} --accept-data-loss"));
    }
    if let Some(newest) = history.latest()
        && Some(newest) != context.plan_context.target
        && plan.to == Target::Latest
    {
        plan.warnings.push(format!("the catalog knows later generations, up to {}", newest.number));
        plan.to = plan.target.generation.map_or(plan.to, Target::Generation);
    }
    let wants_all = context.staging.env.options.query.databases.is_empty();
    let mut left_out = context.plan_context.engine.databases();
    left_out.retain(|name| !plan.databases.contains(name));
    if wants_all && !plan.databases.is_empty() && !left_out.is_empty() {
        plan.warnings.push(format!("no base of {} has been staged", words::list(&left_out)));
    }
}

/// Names the sets that are still needed to reach the target.
fn advise_next_sets(context: &RestoreContext) -> Option<String> {
    let mut history = context.plan_context.source_state.with_live_logs();
    StagedFacts::of(&context.staging.env, context.history()).add_to(&mut history);
    let plan = planner::plan(&history, &context.plan_context.request(&BTreeSet::new())?);
    if plan.status() != Status::Complete {
        return None;
    }
    let sets: Vec<String> =
        plan.steps.iter().filter(|step| !step.media.is_empty()).map(|step| step.set.to_string()).collect();
    let first = sets.first()?;
    let all = format!("{} {}", if sets.len() > 1 { "sets" } else { "set" }, words::list(&sets));
    Some(format!("Still needed: {all}. Go on with: lastset restore {} --set {first}", context.source_name()))
}

/// Leaves the planner only what is staged and live, while it can still name the media that hold the rest.
pub fn make_media_unavailable(history: &mut History) {
    for medium in history.media.values_mut().filter(|medium| medium.is_readable()) {
        medium.availability = Availability::Absent("not restored yet".to_owned());
    }
}
