//! Tells the planner what is staged, so that no plan redoes finished work.

use super::Run;
use crate::catalog::Stored;
use crate::error::Result;
use crate::model::{HeldBase, HeldRun, History, Holder, Range};
use crate::ops::plan::PlanReport;

pub struct StagedFacts {
    bases: Vec<HeldBase>,
    runs: Vec<HeldRun>,
}

impl StagedFacts {
    pub fn add_to(&self, history: &mut History) {
        history.bases.extend(self.bases.iter().cloned());
        history.runs.extend(self.runs.iter().cloned());
    }
}

impl Run<'_> {
    /// Forgets what is staged and may not be used: it is from a medium to do without, or is not what the
    /// catalog has under that number.
    pub(super) fn vet_staged(&mut self) -> Result<()> {
        let excluded =
            self.plan_context.source_state.history.labels(&Vec::from_iter(self.plan_context.without.iter().copied()));
        let is_allowed = |media: &[String]| !media.iter().any(|label| excluded.contains(label));
        let history = &self.plan_context.source_state.history;
        self.staging.env.logs.retain(|run| {
            let known = history.stream_named(&run.stream).and_then(|stream| stream.known.intersect(run.range));
            is_allowed(&run.media) && known == Some(run.range) && run.range.first > 0
        });
        for staged in std::mem::take(&mut self.staging.env.bases) {
            let is_cataloged = self.workspace.catalog.items(staged.set)?.iter().any(|item| {
                item.position == staged.position
                    && matches!(&item.what, Stored::Base(base) if base.digest == staged.digest)
            });
            // One that has been swapped in has left its folder empty.
            let is_there = !crate::sys::durable::list(&self.staging.folder_of(&staged))?.is_empty();
            if is_cataloged && is_there && is_allowed(&staged.media) {
                self.staging.env.bases.push(staged);
            }
        }
        self.staging.sweep()
    }

    pub(super) fn staged_facts(&self) -> StagedFacts {
        let (history, env) = (&self.plan_context.source_state.history, &self.staging.env);
        let bases = env.bases.iter().filter_map(|staged| {
            let base = history
                .bases
                .iter()
                .find(|base| base.holder.set == Some(staged.set) && base.database == staged.database)?;
            let ready = base.ready.max(staged.replayed_to.unwrap_or(0));
            Some(HeldBase { ready, holder: Holder { set: Some(staged.set), ..Holder::default() }, ..base.clone() })
        });
        let runs = env.logs.iter().filter_map(|run| {
            Some(HeldRun::on_disk(history.stream_named(&run.stream)?.id, run.range, Some(run.set), 0))
        });
        let staged = |holder: &Holder| {
            env.trees
                .iter()
                .any(|tree| Some(tree.set) == holder.set)
                .then(|| Holder { set: holder.set, ..Holder::default() })
        };
        let trees =
            history.bases.iter().filter_map(|base| Some(HeldBase { holder: staged(&base.holder)?, ..base.clone() }));
        let changes =
            history.runs.iter().filter_map(|run| Some(HeldRun { holder: staged(&run.holder)?, ..run.clone() }));
        StagedFacts { bases: bases.chain(trees).collect(), runs: runs.chain(changes).collect() }
    }

    /// To the planner staged things need no medium; the report says where they came from.
    pub(super) fn credit_media(&self, report: &mut PlanReport) {
        let env = &self.staging.env;
        let mut all = Vec::new();
        for step in &mut report.steps {
            let bases = env.bases.iter().filter(|base| base.set == step.set && step.databases.contains(&base.database));
            let is_used = |range: Range| step.logs.iter().any(|used| used.intersect(range).is_some());
            let logs = env.logs.iter().filter(|run| run.set == step.set && is_used(run.range));
            let trees = env.trees.iter().filter(|tree| tree.set == step.set).map(|tree| &tree.media);
            let staged: Vec<String> = bases
                .map(|base| &base.media)
                .chain(logs.map(|run| &run.media))
                .chain(trees)
                .flatten()
                .cloned()
                .collect();
            step.media = distinct(staged.into_iter().chain(step.media.drain(..)));
            all.extend(step.media.iter().cloned());
        }
        let still_to_load = std::mem::take(&mut report.media);
        all.retain(|label| !still_to_load.contains(label));
        report.media = distinct(all.into_iter().chain(still_to_load));
    }
}

fn distinct(labels: impl Iterator<Item = String>) -> Vec<String> {
    let mut seen = std::collections::BTreeSet::new();
    labels.filter(|label| seen.insert(label.clone())).collect()
}
