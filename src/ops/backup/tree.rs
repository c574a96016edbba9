//! The backup of a tree, whose one generation goes straight to the medium.

use super::Job;
use super::chain::plan_for;
use crate::engine::Rolled;
use crate::engine::files::{Files, Order, TREE};
use crate::error::Result;
use crate::media::Packer;
use crate::model::{Anchor, BackupType, Base, EventKind, Point, words};

impl Job<'_> {
    /// Works out what is to be taken from the catalog as it is now, and refuses changes that could not be restored.
    pub(super) fn with_order<T>(&self, work: impl FnOnce(&Order) -> Result<T>) -> Result<T> {
        let (survey, is_whole) = (self.survey()?, self.kind.takes_databases());
        let (history, latest) = (&survey.history, survey.history.latest());
        let bases = || history.bases.iter().filter(|base| Some(base.stream) == latest.map(|latest| latest.stream));
        // With no full yet, a copy will do.
        let full =
            bases().filter(|base| base.from_full).map(|base| base.ready).max().or(bases().map(|base| base.ready).min());
        let incremental = history.last_incremental.map(|(_, point)| point).filter(|point| {
            self.kind == BackupType::Incremental && Some(point.stream) == latest.map(|latest| latest.stream)
        });
        let since = latest
            .zip(full.max(incremental.map(|point| point.number)))
            .map(|(latest, number)| Point { number, ..latest });
        if !is_whole {
            self.check_has_base(&survey)?;
            // The changes lead on from any point since then.
            let reached = latest.and_then(|latest| plan_for(history, latest, &[]).reached);
            let is_since =
                |point: &Point| since.is_some_and(|since| point.stream == since.stream && point.number >= since.number);
            self.check_chain(&survey, reached.filter(is_since).or(since))?;
        }
        let since = since.map_or(Ok(None), |point| self.workspace.catalog.generation(point))?;
        let known = survey.newest(self.workspace)?;
        work(&Order {
            is_whole,
            known: known.as_ref(),
            last: latest.map_or(0, |latest| latest.number),
            since: since.as_ref(),
            unmounted: &self.workspace.unmounted(self.source)?.below,
        })
    }

    /// Loading the medium may have brought later sets to light, so the order is made anew.
    pub(super) fn stream_tree(&mut self, files: &Files, packer: &mut Packer) -> Result<Rolled> {
        self.event(EventKind::FileBegun, "files begun");
        packer.begin_tree();
        let listed = self.with_order(|order| files.stream_files(order, packer, self.monitor))?;
        let point = listed.generation.clone();
        let base = self.kind.takes_databases().then(|| Base {
            database: TREE.to_owned(),
            stream: point.stream.clone(),
            start: point.number,
            ready: point.number,
            digest: point.digest,
            detail: serde_json::json!({}),
        });
        if base.is_none() {
            packer.describe_log(&point)?;
        }
        files.stream_listing(&listed, packer)?;
        if let Some(base) = base.clone() {
            packer.end_base(&Anchor {
                base,
                closed: Some(point.closed),
                logged: true,
                members: point.members.clone(),
            })?;
        }
        self.event(
            EventKind::FileEnded,
            format!("files ended: {} taken, {} deleted", listed.tally.taken, listed.tally.deleted),
        );
        for (list, finding) in
            [(&listed.tally.skipped, "skipped or unsure"), (&listed.tally.altered, "altered unnoticed")]
        {
            if let Some(first) = list.files.first() {
                let count = words::count(list.count as usize, "file", "files");
                self.event(
                    EventKind::BackupWarning,
                    format!("{count} {finding}; the first is {}: {}", first.path, first.reason),
                );
            }
        }
        self.tally = Some(listed.tally);
        Ok(Rolled {
            point,
            closed: true,
            bases: Vec::from_iter(base),
            unread: Vec::new(),
            sizes: Vec::new(),
            new_signature: None,
            warnings: Vec::new(),
        })
    }
}
