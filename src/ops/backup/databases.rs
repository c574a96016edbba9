//! The backup of a group of databases: their bases if the type takes any, a roll, and then all live logs.

use tracing::debug_span;

use super::job::{BackupJob, Conclusion, Streamed, Subject};
use super::truncate::Truncation;
use crate::engine::{DatabaseEngine, Rolled};
use crate::error::{Error, Result};
use crate::media::Packer;
use crate::model::{Content, EventKind, Manifest, Point, Range, words};
use crate::ops::roll;
use crate::ops::state::baseline::Measure;
use crate::ops::state::followed_logs;
use crate::ops::state::source_state::{LiveLog, SourceState};
use crate::ops::writer::log_stream::stream_log;

pub struct DatabaseBackup<'a> {
    engine: &'a dyn DatabaseEngine,
    /// The roll of a log-only backup, until its logs are streamed.
    early_roll: Option<Rolled>,
    /// The logs that are in the set.
    logs: Vec<LiveLog>,
    /// The databases that the roll could not read.
    unread: Vec<(String, Error)>,
    truncation: Truncation,
}

impl<'a> DatabaseBackup<'a> {
    pub fn new(engine: &'a dyn DatabaseEngine) -> Self {
        Self { engine, early_roll: None, logs: Vec::new(), unread: Vec::new(), truncation: Truncation::default() }
    }

    fn unread_names(&self) -> Vec<String> {
        self.unread.iter().map(|(name, _)| name.clone()).collect()
    }

    /// A log-only backup rolls before it takes a medium, since it may yet be refused.
    fn roll_first(&self, job: &mut BackupJob, source_state: &SourceState) -> Result<Rolled> {
        job.check_has_base(source_state)?;
        let rolled = self.engine.prepare(&[], source_state.newest(job.workspace)?.as_ref(), job.monitor)?.roll()?;
        roll::record(job.workspace, job.source, &source_state.history, &rolled, &mut job.warnings)?;
        job.check_chain(source_state, None)?;
        Ok(rolled)
    }

    fn stream_bases(&self, job: &mut BackupJob, packer: &mut Packer, source_state: &SourceState) -> Result<Rolled> {
        // Loading the medium may have revealed later sets.
        let known = job.workspace.catalog.streams(&job.source.name)?;
        let mut backup =
            self.engine.prepare(&job.databases, source_state.newest(job.workspace)?.as_ref(), job.monitor)?;
        packer.set_source_held(self.engine.holds_up_writers());
        for name in &job.databases {
            let _span = debug_span!("copy database", database = %name).entered();
            job.event(EventKind::FileBegun, format!("database {name} begun"));
            packer.begin_base();
            let anchor = backup.stream_database(name, packer)?;
            packer.end_base(&anchor)?;
            job.event(EventKind::FileEnded, format!("database {name} ended"));
        }
        let rolled = backup.roll()?;
        packer.set_source_held(false);
        roll::record(job.workspace, job.source, &known, &rolled, &mut job.warnings)?;
        Ok(rolled)
    }
}

impl Subject for DatabaseBackup<'_> {
    fn check(&mut self, job: &mut BackupJob, source_state: &mut SourceState) -> Result<()> {
        roll::check_first_use(job.workspace, self.engine, &source_state.history)?;
        source_state.followed.clear();
        source_state.verify(job.engine, |_| true, job.monitor)?;
        job.warnings.extend(source_state.set_aside_rejected(job.workspace, job.source, self.engine));
        job.unusable =
            source_state.rejected.iter().map(|(path, _)| path.clone()).filter(|path| path.exists()).collect();
        if !job.kind.takes_databases() {
            self.early_roll = Some(self.roll_first(job, source_state)?);
        }
        Ok(())
    }

    fn stream(
        &mut self,
        job: &mut BackupJob,
        packer: &mut Packer,
        source_state: &SourceState,
        has_adopted: bool,
    ) -> Result<Streamed> {
        let Rolled { point, bases, unread, .. } = match self.early_roll.take() {
            Some(rolled) => {
                if has_adopted {
                    job.check_still_follows(&rolled.point, source_state)?;
                }
                rolled
            }
            None => self.stream_bases(job, packer, source_state)?,
        };
        self.unread = unread;
        self.logs = job.source_state()?.live;
        job.monitor.task("Copying logs", Some(self.logs.iter().map(|log| log.file.size).sum()));
        let mut contents: Vec<Content> = bases.into_iter().map(Content::Base).collect();
        for log in &self.logs {
            stream_log(packer, &log.file, job.monitor)?;
            contents.push(Content::Log(log.file.generation.clone()));
        }
        Ok(Streamed { point, contents })
    }

    fn judge_truncation(&mut self, job: &mut BackupJob, manifest: &Manifest) -> Result<Option<Range>> {
        if let Some(range) = Range::hull(self.logs.iter().map(|log| log.run().covered())) {
            job.event(EventKind::LogsCopied, format!("logs copied: {}", words::generations(&[range])));
        }
        for (name, error) in &self.unread {
            job.warn(format!("`{name}` could not be read, so its changes are in no log yet: {error}"));
        }
        let logs = std::mem::take(&mut self.logs);
        self.truncation = Truncation::judge(job, self.engine, manifest, logs, &self.unread_names())?;
        Ok(self.truncation.range())
    }

    fn conclude(self, job: &mut BackupJob, manifest: &Manifest, before: Option<Point>) -> Conclusion {
        let unread = self.unread_names();
        let held = self.truncation.carry_out(job, self.engine, manifest);
        if let Err(error) = followed_logs::prune(job.workspace, job.source) {
            job.warn(format!("followed logs that are no longer needed stay for now: {error}"));
        }
        if job.kind.takes_databases() && !job.source.capabilities().is_measured_by_rolls {
            note_sizes_of_bases(job, manifest);
        } else {
            job.note_sizes(&[], before);
        }
        Conclusion { held, unread, files: None }
    }
}

fn note_sizes_of_bases(job: &mut BackupJob, manifest: &Manifest) {
    let mut sizes = Vec::new();
    for item in &manifest.items {
        if let Content::Base(base) = &item.content {
            sizes.push((Measure::Database(base.database.clone()), item.size));
        }
    }
    // Only a base shows the size, so a loss may have been at any time since the last one.
    match job.workspace.catalog.history(&job.source.name) {
        Ok(history) => {
            let last_base = history.bases.iter().rfind(|base| base.holder.set != Some(manifest.set.id));
            job.note_sizes(&sizes, last_base.map(|base| Point { stream: base.stream, number: base.ready }));
        }
        Err(error) => job.warn_of_unknown_size(&error),
    }
}
