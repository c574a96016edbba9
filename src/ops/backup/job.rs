//! The steps that every backup takes, whether it is of databases or of a tree.

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use tracing::{debug, debug_span};

use super::report::{BackupReport, HeldLogs};
use crate::config::{Pool, Source};
use crate::engine::Engine;
use crate::engine::files::TreeStatistics;
use crate::error::{Error, Result};
use crate::media::{OpenSet, Packer, Pools};
use crate::model::{
    BackupType, Content, EventKind, FilePath, Generation, Manifest, Medium, Monitor, Point, Range, SetId, SetSummary,
    now, words,
};
use crate::ops::keys;
use crate::ops::pool_chain::{self, Effort, Shortfall};
use crate::ops::risk::{self, Risk};
use crate::ops::state::availability;
use crate::ops::state::baseline::Measure;
use crate::ops::state::mounts;
use crate::ops::state::shrinkage;
use crate::ops::state::source_state::{LiveLog, SourceState};
use crate::ops::writer::allocator::{self, PoolAllocator, recover_interrupted_sets};
use crate::ops::writer::items::describe_items;
use crate::ops::writer::replicator::Replicator;
use crate::ops::{Workspace, roll};
use crate::planner;

/// What differs between a backup of databases and one of a tree. The methods are called in this order.
pub trait Subject {
    /// Refuses a backup that is already known to be wrong, before a medium is taken.
    fn check(&mut self, job: &mut BackupJob, source_state: &mut SourceState) -> Result<()>;

    /// Writes the items of the set. `has_adopted` says that loading the medium has revealed sets which
    /// `source_state` does not have.
    fn stream(
        &mut self,
        job: &mut BackupJob,
        packer: &mut Packer,
        source_state: &SourceState,
        has_adopted: bool,
    ) -> Result<Streamed>;

    /// Decides which logs will be truncated, so that the manifest can say so.
    fn judge_truncation(&mut self, job: &mut BackupJob, manifest: &Manifest) -> Result<Option<Range>>;

    /// The set counts by now, so trouble here is only a warning. `before` is the latest point from before this backup.
    fn conclude(self, job: &mut BackupJob, manifest: &Manifest, before: Option<Point>) -> Conclusion;
}

/// What has gone into a set.
pub struct Streamed {
    /// The generation that the set ends at.
    pub point: Generation,
    /// The content of each item, in order.
    pub contents: Vec<Content>,
}

/// The parts of the report that only the subject knows.
#[derive(Default)]
pub struct Conclusion {
    pub held: Option<HeldLogs>,
    pub unread: Vec<String>,
    pub files: Option<TreeStatistics>,
}

pub struct BackupJob<'a> {
    pub workspace: &'a Workspace,
    pub source: &'a Source,
    pub pool: &'a Pool,
    pub pools: &'a Pools<'a>,
    pub engine: &'a Engine<'a>,
    pub monitor: &'a dyn Monitor,
    pub kind: BackupType,
    /// The databases to take bases of.
    pub databases: Vec<String>,
    pub set: Option<SetId>,
    /// Live logs that failed their check and could not be set aside.
    pub unusable: Vec<PathBuf>,
    pub copied: Vec<SetId>,
    pub warnings: Vec<String>,
}

impl<'a> BackupJob<'a> {
    pub fn new(
        workspace: &'a Workspace,
        source: &'a Source,
        pool: &'a Pool,
        pools: &'a Pools<'a>,
        engine: &'a Engine<'a>,
        kind: BackupType,
        monitor: &'a dyn Monitor,
    ) -> Self {
        Self {
            workspace,
            source,
            pool,
            pools,
            engine,
            monitor,
            kind,
            databases: Vec::new(),
            set: None,
            unusable: Vec::new(),
            copied: Vec::new(),
            warnings: Vec::new(),
        }
    }

    pub fn event(&self, kind: EventKind, message: impl Into<String>) {
        self.workspace.event(kind, Some(&self.source.name), self.set, message);
    }

    pub fn warn(&mut self, warning: String) {
        self.event(EventKind::BackupWarning, &warning);
        self.warnings.push(warning);
    }

    pub fn source_state(&self) -> Result<SourceState> {
        let mut source_state = SourceState::take(self.workspace, self.source, self.engine)?;
        source_state.live.retain(|log| !self.unusable.contains(&log.file.path));
        // A backup may take hours, and copies no followed log.
        source_state.unpin();
        // Changes must not build on a set that would be lost with this machine.
        source_state.history.forget_listing_copies();
        Ok(source_state)
    }

    pub fn run(&mut self, mut subject: impl Subject) -> Result<BackupReport> {
        let Self { workspace, source, monitor, .. } = *self;
        recover_interrupted_sets(workspace, self.pools, &source.name, monitor)?;
        let mut source_state = self.source_state()?;
        subject.check(self, &mut source_state)?;

        if source_state.history.media.is_empty() {
            self.warnings.extend(availability::scan_advice(workspace)?);
        }
        if let Some(Error { message, hint, .. }) = keys::check_still_encrypted(workspace, self.pool)? {
            self.warn(format!("{message}. {}", hint.unwrap_or_default()));
        }
        let mut head = allocator::new_head(workspace, source, self.kind, self.pool)?;
        workspace.catalog.begin_set(&mut head)?;
        self.set = Some(head.id);
        debug!(set = head.id, "began the set");
        let avoid = planner::holding_waiting_logs(
            &source_state.history,
            source_state.live.iter().map(LiveLog::run),
            source.log_copies,
        );
        let mut allocator = PoolAllocator { avoid, ..PoolAllocator::new(workspace, self.pools, self.pool, &head) };
        let manifest = self
            .write_set(&mut subject, &mut allocator, &source_state)
            .inspect_err(|error| allocator.give_up(error))?;
        allocator.commit(&manifest, monitor)?;
        debug!(set = head.id, "committed the set");
        if let Some(medium) = allocator.used.iter().find(|medium| allocator.avoid.contains(&medium.id)) {
            self.warn(format!(
                "{} already held the waiting logs, and log_copies = {} needs other media in turn; \
                 logs pile up until then",
                medium.label.name, source.log_copies
            ));
        }
        let media = std::mem::take(&mut allocator.used);
        drop(allocator);
        let conclusion = subject.conclude(self, &manifest, source_state.history.latest());
        Ok(self.report(&manifest, &media, conclusion))
    }

    fn write_set(
        &mut self,
        subject: &mut impl Subject,
        allocator: &mut PoolAllocator,
        source_state: &SourceState,
    ) -> Result<Manifest> {
        let _span = debug_span!("write set").entered();
        let started =
            if self.kind.takes_databases() { EventKind::FullBackupStarted } else { EventKind::LogBackupStarted };
        self.event(started, format!("{} backup started, to pool {}", self.kind, self.pool.name));
        let head = allocator.head;
        let has_adopted = allocator.has_adopted.clone();
        // The first medium is loaded before the engine is prepared, so nothing is held while that takes its time.
        let mut set = OpenSet::begin(allocator, head, allocator::style(self.workspace, self.pool), self.monitor)?;
        let has_adopted = has_adopted.load(Ordering::Relaxed);
        let (Streamed { point, contents }, packed) =
            set.pack(|packer| subject.stream(self, packer, source_state, has_adopted))?;
        let items = describe_items(self.workspace, head, contents, packed)?;
        let mut manifest = Manifest {
            format: Manifest::format_for(&point, &items),
            set: head.clone(),
            finished: now(),
            succeeds: self.workspace.catalog.succeeded_by(&self.source.name, &point.stream)?,
            point,
            items,
            volumes: set.volumes(),
            truncates: None,
        };
        manifest.truncates = subject.judge_truncation(self, &manifest)?;
        self.monitor.check()?;
        self.monitor.task("Closing the set", None);
        set.close(&manifest)?;
        Ok(manifest)
    }

    /// Warns if the source has shrunk since the point `before`.
    pub fn note_sizes(&mut self, sizes: &[(Measure, u64)], before: Option<Point>) {
        match shrinkage::note_sizes(self.workspace, self.source, sizes, before) {
            Ok(warnings) => {
                for warning in warnings {
                    self.warn(warning);
                }
            }
            Err(error) => self.warn_of_unknown_size(&error),
        }
    }

    pub fn warn_of_unknown_size(&mut self, cause: &Error) {
        self.warn(format!("the backup is complete, but its size could not be compared with the last: {cause}"));
    }

    /// The set counts by now, so nothing that goes wrong here makes the backup a failure.
    fn report(&mut self, manifest: &Manifest, media: &[Medium], conclusion: Conclusion) -> BackupReport {
        let Conclusion { held, unread, files } = conclusion;
        let entered_mounts = files.as_ref().map_or(&[][..], |statistics| &statistics.shares);
        let risks = match self.assess(media, entered_mounts) {
            Ok(risks) => risks,
            Err(error) => {
                self.warn(format!(
                    "the backup is complete, but what it leaves at risk could not be worked out: {error}"
                ));
                Vec::new()
            }
        };
        let labels: Vec<String> = media.iter().map(|medium| medium.label.name.clone()).collect();
        self.event(EventKind::BackupComplete, format!("{} backup complete, on {}", self.kind, words::list(&labels)));
        let set = self.workspace.catalog.summary(manifest.set.id).unwrap_or_else(|_| SetSummary::of(manifest, labels));
        BackupReport {
            set,
            held,
            unread,
            files,
            risks,
            copied: self.copied.clone(),
            became_full: None,
            warnings: Vec::new(),
        }
    }

    /// Logs that a backup to another pool has truncated are fetched from there.
    fn complete_pool(&mut self) -> Result<()> {
        let Self { workspace, source, pools, monitor, pool, .. } = *self;
        let _pin = workspace.follow_locks(&source.name).pin();
        let Some(shortfall) = self.pool_shortfall()? else { return Ok(()) };
        debug!(pool = %pool.name, "copying logs that only other pools have");
        let replicator = Replicator { workspace, pools, source, monitor };
        match replicator.complete_pool(&shortfall, Effort::LogsAtHand) {
            Ok(copies) => self.copied.extend(copies.into_iter().flatten().map(|set| set.set)),
            Err(error) => self.warn(format!("logs could not be copied from another pool: {error}")),
        }
        if let Some(shortfall) = self.pool_shortfall()? {
            let name = &source.name;
            self.warn(format!("{}. To mend that: {}", shortfall.describe(name), shortfall.advice(name)));
        }
        Ok(())
    }

    /// What this backup's pool lacks to restore the source alone.
    fn pool_shortfall(&self) -> Result<Option<Shortfall>> {
        let shortfalls = pool_chain::pool_shortfalls(self.workspace, self.source)?;
        Ok(shortfalls.into_iter().find(|shortfall| shortfall.chain.pool == self.pool.name))
    }

    /// Warns of what the new set has not put right, and returns the risks that come from its media.
    fn assess(&mut self, media: &[Medium], entered_mounts: &[FilePath]) -> Result<Vec<Risk>> {
        let name = &self.source.name;
        for mount in mounts::unmounted(self.workspace, self.source)?.below {
            self.warn(format!(
                "nothing is mounted on {mount}, so its files stay as they were. \
                 If it is gone for good: lastset acknowledge {name}"
            ));
        }
        mounts::remember_mounts(self.workspace, self.source, entered_mounts)?;
        self.complete_pool()?;
        let after = self.source_state()?;
        self.warn_if_group_is_short(&after);
        if let Some(warning) = roll::log_backlog_warning(self.source, self.engine)? {
            self.warn(warning);
        }
        let ids: Vec<_> = media.iter().map(|medium| medium.id).collect();
        risk::of_media(self.workspace, self.source, &after, &ids)
    }
}
