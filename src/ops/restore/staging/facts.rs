//! Tells the planner what is staged, so that no plan redoes finished work.

use std::collections::BTreeSet;

use super::Staging;
use crate::catalog::{Stored, StoredItem};
use crate::error::Result;
use crate::model::{HeldBase, HeldRun, History, Holder, Range};
use crate::ops::plan::{PlanContext, PlanReport, StepReport};
use crate::ops::restore_record::env::{Env, StagedBase};
use crate::sys::durable;

/// What is staged, as bases and runs of logs that need no medium.
pub struct StagedFacts {
    bases: Vec<HeldBase>,
    runs: Vec<HeldRun>,
}

impl StagedFacts {
    pub fn of(env: &Env, history: &History) -> Self {
        let mut bases: Vec<HeldBase> = env.bases.iter().filter_map(|staged| held_base(staged, history)).collect();
        let mut runs = Vec::new();
        for run in &env.logs {
            if let Some(stream) = history.stream_named(&run.stream) {
                runs.push(HeldRun::on_disk(stream.id, run.range, Some(run.set), 0));
            }
        }
        for staged in &env.spans {
            if let Some(stream) = history.stream_named(&staged.stream) {
                let holder = Holder { set: Some(staged.set), ..Holder::default() };
                runs.push(HeldRun::of_log(stream.id, staged.last, Some(&staged.span), holder));
            }
        }
        // The sets of a tree are staged whole.
        let is_staged_tree = |holder: &Holder| env.trees.iter().any(|tree| Some(tree.set) == holder.set);
        for base in history.bases.iter().filter(|base| is_staged_tree(&base.holder)) {
            bases.push(HeldBase { holder: without_media(&base.holder), ..base.clone() });
        }
        for run in history.runs.iter().filter(|run| is_staged_tree(&run.holder)) {
            runs.push(HeldRun { holder: without_media(&run.holder), ..run.clone() });
        }
        Self { bases, runs }
    }

    pub fn add_to(&self, history: &mut History) {
        history.bases.extend(self.bases.iter().cloned());
        history.runs.extend(self.runs.iter().cloned());
    }
}

fn held_base(staged: &StagedBase, history: &History) -> Option<HeldBase> {
    let base =
        history.bases.iter().find(|base| base.holder.set == Some(staged.set) && base.database == staged.database)?;
    let ready = base.ready.max(staged.replayed_to.unwrap_or(0));
    Some(HeldBase { ready, holder: without_media(&base.holder), ..base.clone() })
}

fn without_media(holder: &Holder) -> Holder {
    Holder { set: holder.set, ..Holder::default() }
}

/// Forgets what is staged and may not be used: it is from a medium to do without, or is not what the catalog has under
/// that number.
pub fn forget_unusable(staging: &mut Staging, plan_context: &PlanContext) -> Result<()> {
    let history = &plan_context.source_state.history;
    let excluded = history.labels(&Vec::from_iter(plan_context.without.iter().copied()));
    let is_allowed = |media: &[String]| !media.iter().any(|label| excluded.contains(label));
    staging.env.logs.retain(|run| {
        let known = history.stream_named(&run.stream).and_then(|stream| stream.known.intersect(run.range));
        is_allowed(&run.media) && known == Some(run.range) && run.range.first > 0
    });
    for staged in std::mem::take(&mut staging.env.spans) {
        let is_same_log = |item: &StoredItem| {
            staged.is_of(item) && matches!(item.what, Stored::Log(point) if point.number == staged.last)
        };
        if plan_context.workspace.catalog.items(staged.set)?.iter().any(is_same_log) && is_allowed(&staged.media) {
            staging.env.spans.push(staged);
        }
    }
    for staged in std::mem::take(&mut staging.env.bases) {
        let items = plan_context.workspace.catalog.items(staged.set)?;
        let is_cataloged = items.iter().any(|item| is_same_base(item, &staged));
        // A base that has been swapped in has left its folder empty.
        let is_there = !durable::list(&staging.folder_of(&staged))?.is_empty();
        if is_cataloged && is_there && is_allowed(&staged.media) {
            staging.env.bases.push(staged);
        }
    }
    staging.sweep()
}

fn is_same_base(item: &StoredItem, staged: &StagedBase) -> bool {
    item.position == staged.position && matches!(&item.what, Stored::Base(base) if base.digest == staged.digest)
}

/// To the planner, what is staged needs no medium. This adds to the report the media that it came from.
pub fn credit_media(env: &Env, report: &mut PlanReport) {
    let mut all = Vec::new();
    for step in &mut report.steps {
        let staged = staged_media(env, step);
        step.media = distinct(staged.into_iter().chain(step.media.drain(..)));
        all.extend(step.media.iter().cloned());
    }
    let still_to_load = std::mem::take(&mut report.media);
    all.retain(|label| !still_to_load.contains(label));
    report.media = distinct(all.into_iter().chain(still_to_load));
}

/// The labels of the media that the staged parts of a step came from.
fn staged_media(env: &Env, step: &StepReport) -> Vec<String> {
    let is_used = |range: Range| step.logs.iter().any(|used| used.intersect(range).is_some());
    let bases = env.bases.iter().filter(|base| base.set == step.set && step.databases.contains(&base.database));
    let logs = env.logs.iter().filter(|run| run.set == step.set && is_used(run.range));
    let spans = env.spans.iter().filter(|span| span.set == step.set && is_used(span.points()));
    let trees = env.trees.iter().filter(|tree| tree.set == step.set);
    let mut labels = Vec::new();
    labels.extend(bases.flat_map(|base| base.media.clone()));
    labels.extend(logs.flat_map(|run| run.media.clone()));
    labels.extend(spans.flat_map(|span| span.media.clone()));
    labels.extend(trees.flat_map(|tree| tree.media.clone()));
    labels
}

fn distinct(labels: impl Iterator<Item = String>) -> Vec<String> {
    let mut seen = BTreeSet::new();
    labels.filter(|label| seen.insert(label.clone())).collect()
}
