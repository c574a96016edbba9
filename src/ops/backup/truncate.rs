//! Truncation is decided before the set closes, so that the manifest can say so, and done after the commit.

use serde::Serialize;

use super::Job;
use crate::error::Result;
use crate::model::{EventKind, Manifest, Range, words};
use crate::ops::survey::LiveLog;
use crate::planner::{self, Hold};

#[derive(Serialize)]
pub struct Held {
    pub generations: Range,
    pub rule: &'static str,
    pub reason: String,
}

pub struct Verdict {
    going: Vec<LiveLog>,
    held: Option<Held>,
}

fn span(logs: &[LiveLog]) -> Option<Range> {
    Range::hull(logs.iter().map(|log| Range::single(log.point.number)))
}

impl Verdict {
    pub fn range(&self) -> Option<Range> {
        span(&self.going)
    }
}

impl Job<'_> {
    pub(super) fn judge_truncation(
        &self,
        manifest: &Manifest,
        mut logs: Vec<LiveLog>,
        unread: &[String],
    ) -> Result<Verdict> {
        let (count, hold) = if !self.kind.truncates() {
            (0, Some(("type", format!("a {} never truncates", self.kind))))
        } else if let Some(ban) = self.engine.truncation_ban() {
            (0, Some(ban))
        } else if !unread.is_empty() {
            (0, Some(("unread", format!("{} could not be read", words::list(unread)))))
        } else {
            let mut history = self.workspace.catalog.history_with(manifest)?;
            let own = self.workspace.catalog.volumes(manifest.set.id)?;
            self.workspace.look_for_media(&mut history);
            // This set's last file still has its draft name.
            history.media.extend(own.into_iter().map(|(_, medium)| (medium.id, medium)));
            let live: Vec<_> = logs.iter().map(|log| (log.point, self.engine.needs(&log.file))).collect();
            let (count, hold) = planner::truncation(&history, &live, self.source.log_copies);
            (count, hold.map(|hold| self.explain(hold)))
        };
        let staying = logs.split_off(count);
        let held = span(&staying).zip(hold).map(|(generations, (rule, reason))| Held { generations, rule, reason });
        Ok(Verdict { going: logs, held })
    }

    fn explain(&self, hold: Hold) -> (&'static str, String) {
        match hold {
            Hold::NoMark { database } => ("mark", format!("`{database}` has had no full backup yet")),
            Hold::Mark { database, mark } => ("mark", format!("`{database}` was last backed up at generation {mark}")),
            Hold::Copies { have } => {
                let (have, wanted) = (words::count(have, "good medium", "good media"), self.source.log_copies);
                ("log_copies", format!("on {have} so far, and log_copies = {wanted}"))
            }
            Hold::Checkpoint => ("checkpoint", "the engine still needs them".to_owned()),
        }
    }

    /// The set is complete by now, so a log that will not go is only a warning.
    pub(super) fn truncate(&mut self, verdict: Verdict, manifest: &Manifest) -> Option<Held> {
        let failure = verdict
            .going
            .iter()
            .enumerate()
            .find_map(|(index, log)| Some((index, self.engine.truncate(&log.file).err()?)));
        let gone = span(&verdict.going[..failure.as_ref().map_or(verdict.going.len(), |(index, _)| *index)]);
        if let Some((_, error)) = failure {
            self.warn(format!("truncation stopped: {error}"));
            // The range is only for display.
            let _ = self.workspace.catalog.set_truncated(manifest.set.id, gone);
        }
        if let Some(range) = gone {
            self.event(EventKind::LogsTruncated, format!("logs truncated: {}", words::generations(&[range])));
        }
        if let Some(Held { generations, reason, .. }) = verdict.held.as_ref().filter(|_| self.kind.truncates()) {
            self.event(EventKind::LogsHeld, format!("{} kept: {reason}", words::generations(&[*generations])));
        }
        verdict.held
    }
}
