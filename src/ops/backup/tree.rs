//! The backup of a tree, whose one generation goes straight to the medium.

use super::job::{BackupJob, Conclusion, Streamed, Subject};
use super::tree_start::TreeStart;
use crate::engine::files::{TREE, Tree, TreeRequest, TreeStatistics};
use crate::error::{Kind, Result};
use crate::media::Packer;
use crate::model::{Anchor, Base, Content, EventKind, Manifest, Point, Range, words};
use crate::ops::scan;
use crate::ops::state::baseline::Measure;
use crate::ops::state::source_state::SourceState;

pub struct TreeBackup<'a> {
    tree: &'a Tree,
    statistics: TreeStatistics,
}

impl<'a> TreeBackup<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree, statistics: TreeStatistics::default() }
    }
}

impl Subject for TreeBackup<'_> {
    fn check(&mut self, job: &mut BackupJob, _source_state: &mut SourceState) -> Result<()> {
        let check = || TreeStart { job, tree: self.tree }.with_request(|request| self.tree.check(request));
        match check() {
            // A missing listing can be behind any refusal, since it also decides which chain the changes count from.
            Err(error) if error.kind == Kind::NeedsFull => {
                scan::fetch_listings_from_disks(job.workspace, job.pools, &job.source.name, job.monitor)?;
                check()
            }
            outcome => outcome,
        }
    }

    /// The start is always worked out anew, since loading the medium may have revealed later sets.
    fn stream(
        &mut self,
        job: &mut BackupJob,
        packer: &mut Packer,
        _source_state: &SourceState,
        _has_adopted: bool,
    ) -> Result<Streamed> {
        job.event(EventKind::FileBegun, "files begun");
        packer.begin_tree();
        let start = TreeStart { job, tree: self.tree };
        let bundle_size = job.pool.bundles.then_some(packer.bundle_size);
        let listed = start.with_request(|request| {
            self.tree.stream_files(&TreeRequest { bundle_size, ..*request }, packer, job.monitor)
        })?;
        let point = listed.generation.clone();
        let content = if job.kind.takes_databases() {
            let base = Base {
                database: TREE.to_owned(),
                stream: point.stream.clone(),
                start: point.number,
                ready: point.number,
                digest: point.digest,
                detail: serde_json::json!({}),
            };
            self.tree.stream_listing(&listed, packer)?;
            let members = point.members.clone();
            packer.end_base(&Anchor { base: base.clone(), closed: Some(point.closed), logged: true, members })?;
            Content::Base(base)
        } else {
            packer.describe_log(&point)?;
            self.tree.stream_listing(&listed, packer)?;
            Content::Log(point.clone())
        };
        self.statistics = listed.statistics;
        record_events(job, &self.statistics);
        for warning in std::mem::take(&mut self.statistics.warnings) {
            job.warn(warning);
        }
        let without_attributes = &self.statistics.without_attributes;
        if let Some(first) = without_attributes.files.first() {
            let count = words::count(without_attributes.count as usize, "file or folder", "files or folders");
            job.warn(format!(
                "the extended attributes of {count} could not be read, such as of {}: {}",
                first.path, first.reason
            ));
        }
        Ok(Streamed { point, contents: vec![content] })
    }

    fn judge_truncation(&mut self, _job: &mut BackupJob, _manifest: &Manifest) -> Result<Option<Range>> {
        Ok(None)
    }

    fn conclude(self, job: &mut BackupJob, _manifest: &Manifest, before: Option<Point>) -> Conclusion {
        job.note_sizes(
            &[(Measure::FileCount, self.statistics.files), (Measure::FileBytes, self.statistics.bytes)],
            before,
        );
        Conclusion { files: Some(self.statistics), ..Conclusion::default() }
    }
}

fn record_events(job: &BackupJob, statistics: &TreeStatistics) {
    job.event(EventKind::FileEnded, format!("files ended: {} taken, {} deleted", statistics.taken, statistics.deleted));
    for (list, finding) in [(&statistics.skipped, "skipped or unsure"), (&statistics.altered, "altered unnoticed")] {
        if let Some(first) = list.files.first() {
            let count = words::count(list.count as usize, "file", "files");
            let message = format!("{count} {finding}; the first is {}: {}", first.path, first.reason);
            job.event(EventKind::BackupWarning, message);
        }
    }
}
