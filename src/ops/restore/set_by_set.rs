//! A restore one set at a time, as with ntbackup: recovery runs only after the last backup set.

use std::collections::BTreeSet;

use super::Run;
use crate::catalog::Stored;
use crate::error::{Code, Error, Result};
use crate::model::{Availability, History, Point, SetId, Target, total, words};
use crate::ops::Engine;
use crate::ops::plan::complete_set;
use crate::planner;
use crate::planner::Status;

impl Run<'_> {
    /// Stages all that one set holds for this restore.
    pub(super) fn stage_set(&mut self, set: SetId) -> Result<()> {
        let (_, point) = complete_set(self.workspace, &self.plan_context.source.name, set)?;
        if self.workspace.catalog.summary(set)?.recoverable {
            let undo = format!("lastset expire --undo {}", self.plan_context.source.name);
            return Err(Error::failed(format!("set {set} has expired")).hint(format!("To bring it back: {undo}")));
        }
        self.workspace.check_key(set)?;
        let own = self.stream_name(point)?;
        // A set from a later branch of the same cluster carries the restore on to that.
        let staged = self
            .staging
            .env
            .by_hand
            .take()
            .filter(|staged| staged.signature != own.signature || staged.branch > own.branch);
        let stream = self.staging.env.by_hand.insert(staged.unwrap_or(own.clone())).clone();
        let wanted = &self.plan_context.query.databases;
        let mut items = self.workspace.catalog.items(set)?;
        items.retain(|item| match &item.what {
            Stored::Base(base) => {
                base.stream.signature == stream.signature && (wanted.is_empty() || wanted.contains(&base.database))
            }
            Stored::Log(log) => self.stream_name(*log).is_ok_and(|name| name.signature == stream.signature),
        });
        if items.is_empty() && own.signature != stream.signature {
            return Err(Error::failed(format!(
                "set {set} has the log signature {own}, and the sets staged so far have {stream}"
            ))
            .code(Code::WrongSignature)
            .hint(format!("Choose another set, or start again by deleting {}.", self.staging.folder.display())));
        }
        let order: Vec<_> = self.workspace.catalog.volumes(set)?.iter().map(|(_, medium)| medium.id).collect();
        let trouble = match self.plan_context.engine {
            Engine::Tree(files) => self.stage_tree(files, set, &order)?,
            Engine::Databases(engine) => {
                let engine = engine.as_ref();
                let deliveries = self.deliveries(engine, &items)?;
                if self.staging.env.options.into.is_some() {
                    self.check_destinations(engine, &deliveries)?;
                }
                items.retain(|item| !self.is_staged(item, 0));
                self.check_space(total(items.iter().map(|item| item.size)), &[])?;
                self.fetch(engine, items, &order)?
            }
        };
        self.learn()?;
        let name = &self.plan_context.source.name;
        trouble.map_or(Ok(()), |error| {
            Err(error.hint(format!(
                "What could be read is staged. `lastset restore {name}` without --set finds a way round the rest."
            )))
        })
    }

    /// Aims at the newest log that is at hand, for the databases whose bases are.
    pub(super) fn aim_by_hand(&mut self) {
        let (env, source_state) = (&self.staging.env, &self.plan_context.source_state);
        let Some(stream) = env.by_hand.as_ref().and_then(|name| source_state.history.stream_named(name)) else {
            return;
        };
        if self.plan_context.query.target == Target::Latest {
            let own_logs = env
                .logs
                .iter()
                .filter(|run| run.stream == stream.name)
                .map(|run| run.range.last)
                .chain(env.trees.iter().map(|tree| tree.generation));
            let staged = own_logs.max().or(env.bases.iter().map(|base| base.generation).max());
            let newest_base = env.bases.iter().map(|base| base.generation).max().filter(|_| stream.forks.is_empty());
            let staged = staged.max(newest_base).map(|number| Point { stream: stream.id, number });
            let order =
                |point: &Point| (source_state.history.streams.iter().position(|s| s.id == point.stream), point.number);
            // Of one signature's branches, only the one that was asked for and its ancestors count.
            let (history, latest) = (&source_state.history, self.plan_context.target);
            let signature = |point: &Point| history.stream(point.stream).map(|stream| &stream.name.signature);
            let is_on_way = |point: &Point| {
                latest.is_none_or(|end| signature(&end) != signature(point) || history.leads_to(*point, end))
            };
            let staged = staged.filter(|point| self.plan_context.query.timeline.is_none() || is_on_way(point));
            let live = source_state.live.iter().map(|log| log.point).filter(is_on_way);
            let newest = staged.into_iter().chain(live).max_by_key(order);
            // A live log that cannot be read may be the newest of all.
            self.plan_context.target = newest.filter(|_| source_state.rejected.is_empty()).or(latest);
            self.plan_context.is_within &= self.plan_context.target == latest;
        }
        if self.plan_context.query.databases.is_empty() {
            let staged: BTreeSet<&String> = env.bases.iter().map(|base| &base.database).collect();
            let members =
                stream.members_at(self.plan_context.target.map_or(0, |point| point.number).min(stream.known.last));
            self.plan_context.query.databases =
                members.map(|m| m.database.clone()).filter(|name| staged.contains(name)).collect();
        }
    }

    /// Which sets would close the distance to the target.
    pub(super) fn advise_by_hand(&self) -> Option<String> {
        let mut history = self.plan_context.source_state.with_live_logs();
        self.staged_facts().add_to(&mut history);
        let plan = planner::plan(&history, &self.plan_context.request(&BTreeSet::new())?);
        let sets: Vec<String> =
            plan.steps.iter().filter(|step| !step.media.is_empty()).map(|step| step.set.to_string()).collect();
        let (name, first) =
            (&self.plan_context.source.name, sets.first().filter(|_| plan.status() == Status::Complete)?);
        let all = format!("{} {}", if sets.len() > 1 { "sets" } else { "set" }, words::list(&sets));
        Some(format!("Still needed: {all}. Go on with: lastset restore {name} --set {first}"))
    }
}

/// Leaves the planner only what is staged and live, while it can still name the media that hold the rest.
pub fn make_media_unavailable(history: &mut History) {
    for medium in history.media.values_mut().filter(|medium| medium.is_readable()) {
        medium.availability = Availability::Absent("not restored yet".to_owned());
    }
}
