//! Truncation is decided before the set closes, so that the manifest can say so, and done after the commit.

use tracing::{debug, trace};

use super::job::BackupJob;
use super::report::HeldLogs;
use crate::engine::{DatabaseEngine, TruncationBan};
use crate::error::Result;
use crate::model::{EventKind, History, Manifest, Range, words};
use crate::ops::state::availability;
use crate::ops::state::followed_logs;
use crate::ops::state::source_state::LiveLog;
use crate::planner::following::PoolView;
use crate::planner::{self, TruncationLimit};

#[derive(Default)]
pub struct Truncation {
    /// The logs to truncate, oldest first.
    to_truncate: Vec<LiveLog>,
    held: Option<HeldLogs>,
}

fn span(logs: &[LiveLog]) -> Option<Range> {
    Range::hull(logs.iter().map(|log| log.run().covered()))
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
        let mut truncatable = 0;
        let mut bar = bar_on_all(job, engine, unread);
        if bar.is_none() {
            let mut history = job.workspace.catalog.history_with(manifest)?;
            let volumes = job.workspace.catalog.volumes(manifest.set.id)?;
            availability::look_for_media(job.workspace, &mut history);
            // This set's last file still has its draft name.
            history.media.extend(volumes.into_iter().map(|(_, medium)| (medium.id, medium)));
            let live: Vec<_> = logs.iter().map(|log| (log.run(), engine.needs(&log.file))).collect();
            let (free, limit) = planner::truncation(&history, &live, job.source.log_copies);
            truncatable = free;
            bar = limit.map(|limit| explain(limit, job.source.log_copies));
            if let Some((index, pool)) = first_unshipped(job, &history, &logs[..free])? {
                truncatable = index;
                let reason = format!("the follower has yet to ship them to pool `{pool}`");
                bar = Some(TruncationBan { rule: "continuous", reason });
            }
        }
        debug!(truncatable, held_by = bar.as_ref().map(|bar| bar.rule), "decided which logs to truncate");
        let staying = logs.split_off(truncatable);
        let held = span(&staying).zip(bar).map(|(generations, bar)| HeldLogs {
            generations,
            rule: bar.rule,
            reason: bar.reason,
        });
        Ok(Self { to_truncate: logs, held })
    }

    pub fn range(&self) -> Option<Range> {
        span(&self.to_truncate)
    }

    /// The set is complete by now, so a log that cannot be truncated is only a warning.
    pub fn carry_out(self, job: &mut BackupJob, engine: &dyn DatabaseEngine, manifest: &Manifest) -> Option<HeldLogs> {
        let mut truncated = self.range();
        for (index, log) in self.to_truncate.iter().enumerate() {
            if let Err(error) = engine.truncate(&log.file) {
                job.warn(format!("truncation stopped: {error}"));
                truncated = span(&self.to_truncate[..index]);
                // The range is only for display.
                let _ = job.workspace.catalog.set_truncated(manifest.set.id, truncated);
                break;
            }
            trace!(generation = log.point.number, "truncated a log");
        }
        if let Some(range) = truncated {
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

/// The index of the first log that a pool of `continuous` lacks, with that pool.
fn first_unshipped<'a>(job: &BackupJob<'a>, history: &History, logs: &[LiveLog]) -> Result<Option<(usize, &'a str)>> {
    let pools = job.source.continuous_pools();
    if pools.is_empty() {
        return Ok(None);
    }
    let foldings = followed_logs::foldings(job.workspace, job.source, history)?;
    for (index, log) in logs.iter().enumerate() {
        let lacks = |pool: &&String| PoolView::new(history, &foldings, pool).lacks_live_log(&log.run());
        if let Some(pool) = pools.iter().find(lacks) {
            return Ok(Some((index, pool)));
        }
    }
    Ok(None)
}

/// Why this backup may truncate no log at all, if that is so.
fn bar_on_all(job: &BackupJob, engine: &dyn DatabaseEngine, unread: &[String]) -> Option<TruncationBan> {
    if !job.kind.truncates() {
        return Some(TruncationBan { rule: "type", reason: format!("a {} never truncates", job.kind) });
    }
    if let Some(ban) = engine.truncation_ban() {
        return Some(ban);
    }
    if !unread.is_empty() {
        return Some(TruncationBan { rule: "unread", reason: format!("{} could not be read", words::list(unread)) });
    }
    None
}

fn explain(limit: TruncationLimit, log_copies: usize) -> TruncationBan {
    match limit {
        TruncationLimit::NoMark { database } => {
            TruncationBan { rule: "mark", reason: format!("`{database}` has had no full backup yet") }
        }
        TruncationLimit::Mark { database, mark } => {
            TruncationBan { rule: "mark", reason: format!("`{database}` was last backed up at generation {mark}") }
        }
        TruncationLimit::Copies { have } => {
            let have = words::count(have, "good medium", "good media");
            TruncationBan { rule: "log_copies", reason: format!("on {have} so far, and log_copies = {log_copies}") }
        }
        TruncationLimit::Checkpoint => {
            TruncationBan { rule: "checkpoint", reason: "the engine still needs them".to_owned() }
        }
    }
}
