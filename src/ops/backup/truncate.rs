//! Truncation is decided before the set closes, so that the manifest can say so, and done after the commit.

use super::job::BackupJob;
use super::report::HeldLogs;
use crate::engine::{DatabaseEngine, TruncationBar};
use crate::error::Result;
use crate::model::{EventKind, Manifest, Range, words};
use crate::ops::state::source_state::LiveLog;
use crate::planner::{self, TruncationLimit};

#[derive(Default)]
pub struct Truncation {
    going: Vec<LiveLog>,
    held: Option<HeldLogs>,
}

fn span(logs: &[LiveLog]) -> Option<Range> {
    Range::hull(logs.iter().map(|log| Range::single(log.point.number)))
}

impl Truncation {
    /// `logs` are those in the set, oldest first, and `unread` the databases that could not be read.
    pub fn judge(
        job: &BackupJob,
        engine: &dyn DatabaseEngine,
        manifest: &Manifest,
        mut logs: Vec<LiveLog>,
        unread: &[String],
    ) -> Result<Self> {
        let mut count = 0;
        let mut bar = bar_on_all(job, engine, unread);
        if bar.is_none() {
            let mut history = job.workspace.catalog.history_with(manifest)?;
            let own = job.workspace.catalog.volumes(manifest.set.id)?;
            job.workspace.look_for_media(&mut history);
            // This set's last file still has its draft name.
            history.media.extend(own.into_iter().map(|(_, medium)| (medium.id, medium)));
            let live: Vec<_> = logs.iter().map(|log| (log.point, engine.needs(&log.file))).collect();
            let (free, hold) = planner::truncation(&history, &live, job.source.log_copies);
            count = free;
            bar = hold.map(|hold| explain(hold, job.source.log_copies));
        }
        let staying = logs.split_off(count);
        let held = span(&staying).zip(bar).map(|(generations, bar)| HeldLogs {
            generations,
            rule: bar.rule,
            reason: bar.reason,
        });
        Ok(Self { going: logs, held })
    }

    pub fn range(&self) -> Option<Range> {
        span(&self.going)
    }

    /// The set is complete by now, so a log that will not go is only a warning.
    pub fn carry_out(self, job: &mut BackupJob, engine: &dyn DatabaseEngine, manifest: &Manifest) -> Option<HeldLogs> {
        let mut gone = self.range();
        for (index, log) in self.going.iter().enumerate() {
            if let Err(error) = engine.truncate(&log.file) {
                job.warn(format!("truncation stopped: {error}"));
                gone = span(&self.going[..index]);
                // The range is only for display.
                let _ = job.workspace.catalog.set_truncated(manifest.set.id, gone);
                break;
            }
        }
        if let Some(range) = gone {
            job.event(EventKind::LogsTruncated, format!("logs truncated: {}", words::generations(&[range])));
        }
        if let Some(HeldLogs { generations, reason, .. }) = &self.held
            && job.kind.truncates()
        {
            job.event(EventKind::LogsHeld, format!("{} kept: {reason}", words::generations(&[*generations])));
        }
        self.held
    }
}

/// Why this backup may truncate no log at all, if that is so.
fn bar_on_all(job: &BackupJob, engine: &dyn DatabaseEngine, unread: &[String]) -> Option<TruncationBar> {
    if !job.kind.truncates() {
        return Some(TruncationBar { rule: "type", reason: format!("a {} never truncates", job.kind) });
    }
    if let Some(ban) = engine.truncation_ban() {
        return Some(ban);
    }
    if !unread.is_empty() {
        return Some(TruncationBar { rule: "unread", reason: format!("{} could not be read", words::list(unread)) });
    }
    None
}

fn explain(hold: TruncationLimit, log_copies: usize) -> TruncationBar {
    match hold {
        TruncationLimit::NoMark { database } => {
            TruncationBar { rule: "mark", reason: format!("`{database}` has had no full backup yet") }
        }
        TruncationLimit::Mark { database, mark } => {
            TruncationBar { rule: "mark", reason: format!("`{database}` was last backed up at generation {mark}") }
        }
        TruncationLimit::Copies { have } => {
            let have = words::count(have, "good medium", "good media");
            TruncationBar { rule: "log_copies", reason: format!("on {have} so far, and log_copies = {log_copies}") }
        }
        TruncationLimit::Checkpoint => {
            TruncationBar { rule: "checkpoint", reason: "the engine still needs them".to_owned() }
        }
    }
}
