//! `lastset backup`.
//!
//! The order of durability is: generation synced, medium synced, catalog committed, logs truncated. Killed
//! between any two, nothing is lost, and the next run tidies up.

mod chain;
mod tree;
mod truncate;

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use serde::Serialize;

pub use truncate::Held;

use super::pool_chain::Effort;
use super::replica::Replicator;
use super::risk::{self, Risk};
use super::supply::{PoolSupply, tidy};
use super::survey::Survey;
use super::watch::Measure;
use super::{Workspace, choose_databases, roll};
use crate::config::{Pool, Source};
use crate::engine::files::Tally;
use crate::engine::{self, Engine, Form, LogFile, Rolled};
use crate::error::{Error, IoContext, Kind, Result};
use crate::media::{OpenSet, Packer, Store};
use crate::model::{
    BackupType, Content, EventKind, FileInfo, Manifest, Medium, Monitor, Point, Range, SetId, SetSummary, Sink, now,
    words,
};

use crate::planner;
use crate::snapshot::Snapshot;

pub struct Request<'a> {
    pub source: &'a str,
    pub kind: BackupType,
    pub pool: Option<&'a str>,
    /// Empty for the whole group.
    pub databases: &'a [String],
    /// Whether a log-only backup that would be refused becomes a full.
    pub or_full: bool,
}

#[derive(Serialize)]
pub struct BackupReport {
    #[serde(flatten)]
    pub set: SetSummary,
    /// The logs that stay on disk, and the rule that keeps them.
    pub held: Option<Held>,
    /// Databases of the group that could not be read.
    pub unread: Vec<String>,
    /// For a tree.
    pub files: Option<Tally>,
    /// Its own media, where the latest restore cannot do without them.
    pub risks: Vec<Risk>,
    /// The sets that were written after it, with logs that only other pools had.
    pub copied: Vec<SetId>,
    /// Why it is a full, if something else was asked for.
    pub became_full: Option<String>,
    pub warnings: Vec<String>,
}

struct Job<'a> {
    workspace: &'a Workspace,
    source: &'a Source,
    pool: &'a Pool,
    store: &'a Store<'a>,
    engine: &'a dyn Engine,
    monitor: &'a dyn Monitor,
    kind: BackupType,
    /// The databases to take bases of.
    databases: Vec<String>,
    set: Option<SetId>,
    /// Live logs that failed their check and could not be set aside.
    unusable: Vec<PathBuf>,
    tally: Option<Tally>,
    copied: Vec<SetId>,
    warnings: Vec<String>,
}

pub fn backup(workspace: &Workspace, request: &Request, monitor: &dyn Monitor) -> Result<BackupReport> {
    let source = workspace.config.source(request.source)?;
    let pool = workspace.config.choose_pool(request.pool)?;
    let all = workspace.engine(source).databases();
    let kind = request.kind;
    let databases = match (kind.takes_databases(), request.databases) {
        (true, []) => all.clone(),
        (true, asked) => choose_databases(&source.name, asked, &all)?,
        (false, []) => Vec::new(),
        (false, _) => {
            return Err(Error::usage(format!(
                "--database does not go with --type {kind}: the whole group shares its logs"
            ))
            .hint("Leave out --database, or take a full or a copy."));
        }
    };
    let _lock = workspace.source_lock(&source.name).lock(&format!("a backup of type {kind}"), monitor)?;
    let failed = |set: Option<SetId>, error: &Error| {
        workspace.event(EventKind::BackupFailed, Some(&source.name), set, format!("{kind} backup failed: {error}"));
    };
    let begin = || {
        workspace.tidy_snapshot(&source.name, monitor)?;
        workspace.check_pool(pool)?;
        workspace.check_not_being_restored(&source.name)?;
        workspace.check_mounted(source)?;
        Snapshot::take(&workspace.config, source, monitor)
    };
    let mut snapshot = begin().inspect_err(|error| failed(None, error))?;
    let view = snapshot.as_ref().map(Snapshot::view).cloned().unwrap_or_default();
    let engine = engine::open(source, &workspace.config, &view, workspace);
    let store = &workspace.store("a backup", monitor);
    let mut job = Job {
        workspace,
        source,
        pool,
        store,
        engine: &*engine,
        monitor,
        kind,
        databases,
        set: None,
        unusable: Vec::new(),
        tally: None,
        copied: Vec::new(),
        warnings: Vec::new(),
    };
    let (mut outcome, mut became_full) = (job.run(), None);
    if let Some(refusal) = outcome.as_ref().err().filter(|error| request.or_full && error.kind == Kind::NeedsFull) {
        let message = format!("a full is taken instead: {refusal}");
        (job.kind, job.databases, job.set, became_full) = (BackupType::Full, all, None, Some(refusal.to_string()));
        job.event(EventKind::BecameFull, &message);
        job.warnings.push(message);
        outcome = job.run();
    }
    if let Some(Err(error)) = snapshot.as_mut().map(Snapshot::release) {
        job.warn(format!("the snapshot is still there, and the next command tries again: {error}"));
    }
    if let Err(error) = &outcome {
        failed(job.set, error);
        job.warnings.iter().for_each(|warning| monitor.notice(warning));
    }
    outcome.map(|report| BackupReport { warnings: job.warnings, became_full, ..report })
}

impl Job<'_> {
    fn event(&self, kind: EventKind, message: impl Into<String>) {
        self.workspace.event(kind, Some(&self.source.name), self.set, message);
    }

    fn warn(&mut self, warning: String) {
        self.event(EventKind::BackupWarning, &warning);
        self.warnings.push(warning);
    }

    fn survey(&self) -> Result<Survey> {
        let mut survey = Survey::take(self.workspace, self.source, self.engine)?;
        survey.live.retain(|log| !self.unusable.contains(&log.file.path));
        // Changes must not build on a set that would be lost with this machine.
        survey.history.forget_listing_copies();
        Ok(survey)
    }

    fn run(&mut self) -> Result<BackupReport> {
        let Self { workspace, source, engine, monitor, .. } = *self;
        tidy(workspace, self.store, &source.name, monitor)?;
        let mut survey = self.survey()?;
        roll::check_first_use(workspace, engine, &survey.history)?;
        survey.verify(engine, |_| true, monitor)?;
        self.warnings.extend(survey.set_aside_rejected(workspace, source, engine));
        self.unusable = survey.rejected.iter().map(|(path, _)| path.clone()).filter(|path| path.exists()).collect();
        let rolled = match engine.form() {
            Form::Tree(files) => self.check_tree(files).map(|()| None)?,
            Form::Databases(_) if self.kind.takes_databases() => None,
            Form::Databases(_) => Some(self.roll_first(&survey)?),
        };

        if survey.history.media.is_empty() {
            self.warnings.extend(workspace.scan_advice()?);
        }
        if let Some(Error { message, hint, .. }) = workspace.check_still_encrypted(self.pool)? {
            self.warn(format!("{message}. {}", hint.unwrap_or_default()));
        }
        let mut head = workspace.new_head(source, self.kind, self.pool)?;
        workspace.catalog.begin_set(&mut head)?;
        self.set = Some(head.id);
        let avoid =
            planner::holding_waiting_logs(&survey.history, survey.live.iter().map(|log| log.point), source.log_copies);
        let mut supply = PoolSupply { avoid, ..PoolSupply::new(workspace, self.store, self.pool, &head) };
        let (manifest, verdict, unread) =
            self.write_set(&mut supply, &survey, rolled).inspect_err(|error| supply.give_up(error))?;
        supply.commit(&manifest, monitor)?;
        if let Some(medium) = supply.used.iter().find(|medium| supply.avoid.contains(&medium.id)) {
            let (name, copies) = (&medium.label.name, source.log_copies);
            self.warn(format!("{name} already held the waiting logs, and log_copies = {copies} needs other media in turn; logs pile up until then"));
        }
        let media = std::mem::take(&mut supply.used);
        drop(supply);
        Ok(self.conclude(&manifest, survey.history.latest(), verdict, &media, unread))
    }

    /// The set counts by now, so nothing that goes wrong here makes the backup a failure.
    fn conclude(
        &mut self,
        manifest: &Manifest,
        before: Option<Point>,
        verdict: truncate::Verdict,
        media: &[Medium],
        unread: Vec<String>,
    ) -> BackupReport {
        let held = self.truncate(verdict, manifest);
        if let Err(error) = self.note_sizes(manifest, before) {
            self.warn(format!("the backup is complete, but its size could not be compared with the last: {error}"));
        }
        let risks = self.assess(media).unwrap_or_else(|error| {
            self.warn(format!("the backup is complete, but what it leaves at risk could not be worked out: {error}"));
            Vec::new()
        });
        let labels: Vec<String> = media.iter().map(|medium| medium.label.name.clone()).collect();
        self.event(EventKind::BackupComplete, format!("{} backup complete, on {}", self.kind, words::list(&labels)));
        let set = self.workspace.catalog.summary(manifest.set.id).unwrap_or_else(|_| SetSummary::of(manifest, labels));
        BackupReport {
            set,
            held,
            unread,
            files: self.tally.take(),
            risks,
            copied: self.copied.clone(),
            became_full: None,
            warnings: Vec::new(),
        }
    }

    /// `before` is the latest point from before this backup.
    fn note_sizes(&mut self, manifest: &Manifest, mut before: Option<Point>) -> Result<()> {
        let mut sizes = Vec::new();
        match (self.source.capabilities().is_measured_by_rolls, &self.tally) {
            (_, Some(tally)) => sizes.extend([(Measure::FileCount, tally.files), (Measure::FileBytes, tally.bytes)]),
            // Each of its rolls has measured it already.
            (true, None) => {}
            (_, None) if !self.kind.takes_databases() => {}
            (_, None) => {
                for item in &manifest.items {
                    if let Content::Base(base) = &item.content {
                        sizes.push((Measure::Database(base.database.clone()), item.size));
                    }
                }
                // Only a base shows the size, so the loss may have been at any time since the last one.
                let bases = self.workspace.catalog.history(&self.source.name)?.bases;
                let last = bases.iter().rfind(|base| base.holder.set != Some(manifest.set.id));
                before = last.map(|base| Point { stream: base.stream, number: base.ready });
            }
        }
        for warning in self.workspace.note_sizes(self.source, &sizes, before)? {
            self.warn(warning);
        }
        Ok(())
    }

    /// Logs that a backup to another pool has truncated are fetched from there.
    fn complete_pool(&mut self) -> Result<()> {
        let Self { workspace, source, store, monitor, pool, .. } = *self;
        let find =
            || Ok::<_, Error>(workspace.pool_shortfalls(source)?.into_iter().find(|own| own.chain.pool == pool.name));
        let Some(shortfall) = find()? else { return Ok(()) };
        match (Replicator { workspace, store, source, monitor }).complete_pool(&shortfall, Effort::LogsAtHand) {
            Ok(copies) => self.copied.extend(copies.into_iter().flatten().map(|set| set.set)),
            Err(error) => self.warn(format!("logs could not be copied from another pool: {error}")),
        }
        if let Some(shortfall) = find()? {
            self.warn(format!(
                "{}. To mend that: {}",
                shortfall.describe(&source.name),
                shortfall.advice(&source.name)
            ));
        }
        Ok(())
    }

    /// Warns of what the new set has not put right, and returns the risks that come from its media.
    fn assess(&mut self, media: &[Medium]) -> Result<Vec<Risk>> {
        let name = &self.source.name;
        for mount in self.workspace.unmounted(self.source)?.below {
            self.warn(format!("nothing is mounted on {mount}, so its files stay as they were. If it is gone for good: lastset acknowledge {name}"));
        }
        self.workspace.remember_mounts(self.source, self.tally.as_ref().map_or(&[], |tally| &tally.shares))?;
        self.complete_pool()?;
        let after = self.survey()?;
        self.warn_if_group_is_short(&after);
        if let Some(warning) = roll::pile_warning(self.source, self.engine)? {
            self.warn(warning);
        }
        risk::of_media(self.workspace, self.source, &after, &Vec::from_iter(media.iter().map(|medium| medium.id)))
    }

    /// A log-only backup rolls before it takes a medium, since it may yet be refused.
    fn roll_first(&mut self, survey: &Survey) -> Result<Rolled> {
        self.check_has_base(survey)?;
        let rolled = self.engine.prepare(&[], survey.newest(self.workspace)?.as_ref(), self.monitor)?.roll()?;
        roll::record(self.workspace, self.source, &survey.history, &rolled, &mut self.warnings)?;
        self.check_chain(survey, None)?;
        Ok(rolled)
    }

    fn write_set(
        &mut self,
        supply: &mut PoolSupply,
        survey: &Survey,
        rolled: Option<Rolled>,
    ) -> Result<(Manifest, truncate::Verdict, Vec<String>)> {
        let started =
            if self.kind.takes_databases() { EventKind::FullBackupStarted } else { EventKind::LogBackupStarted };
        self.event(started, format!("{} backup started, to pool {}", self.kind, self.pool.name));
        let (head, has_adopted) = (supply.head, supply.has_adopted.clone());
        // The first medium is loaded before the engine is prepared, so nothing is held while that takes its time.
        let mut set = OpenSet::begin(supply, head, self.workspace.style(self.pool), self.monitor)?;
        let ((rolled, logs), packed) = set.pack(|packer| {
            let rolled = match (rolled, self.engine.form()) {
                (_, Form::Tree(files)) => return Ok((self.stream_tree(files, packer)?, Vec::new())),
                (Some(rolled), _) if has_adopted.load(Ordering::Relaxed) => {
                    self.check_still_follows(&rolled.point, survey).map(|()| rolled)?
                }
                (Some(rolled), _) => rolled,
                (None, _) => self.stream_databases(packer, survey)?,
            };
            let logs = self.survey()?.live;
            self.monitor.task("Copying logs", Some(logs.iter().map(|log| log.file.size).sum()));
            logs.iter().try_for_each(|log| stream_log(packer, &log.file, self.monitor))?;
            Ok((rolled, logs))
        })?;
        if let Some(range) = Range::hull(logs.iter().map(|log| Range::single(log.point.number))) {
            self.event(EventKind::LogsCopied, format!("logs copied: {}", words::generations(&[range])));
        }

        let Rolled { point, bases, unread, .. } = rolled;
        for (name, error) in &unread {
            self.warn(format!("`{name}` could not be read, so its changes are in no log yet: {error}"));
        }
        let unread: Vec<String> = unread.into_iter().map(|(name, _)| name).collect();
        let changes = Some(&point).filter(|_| self.tally.is_some() && bases.is_empty());
        let generations = logs.iter().map(|log| &log.file.generation).chain(changes).cloned();
        let contents = bases.into_iter().map(Content::Base).chain(generations.map(Content::Log));
        let items = contents.zip(packed).map(|(content, packed)| packed.into_item(content, head.layout())).collect();
        let mut manifest = Manifest {
            format: Manifest::FORMAT,
            set: head.clone(),
            finished: now(),
            succeeds: self.workspace.catalog.succeeded_by(&self.source.name, &point.stream)?,
            point,
            items,
            volumes: set.volumes(),
            truncates: None,
        };
        let verdict = self.judge_truncation(&manifest, logs, &unread)?;
        manifest.truncates = verdict.range();
        self.monitor.check()?;
        self.monitor.task("Closing the set", None);
        set.close(&manifest)?;
        Ok((manifest, verdict, unread))
    }

    fn stream_databases(&mut self, packer: &mut Packer, survey: &Survey) -> Result<Rolled> {
        // Loading the medium may have brought later sets to light.
        let known = self.workspace.catalog.streams(&self.source.name)?;
        let mut backup = self.engine.prepare(&self.databases, survey.newest(self.workspace)?.as_ref(), self.monitor)?;
        packer.set_source_held(self.engine.holds_up_writers());
        for name in &self.databases {
            self.event(EventKind::FileBegun, format!("database {name} begun"));
            packer.begin_base();
            let anchor = backup.stream_database(name, packer)?;
            packer.end_base(&anchor)?;
            self.event(EventKind::FileEnded, format!("database {name} ended"));
        }
        let rolled = backup.roll()?;
        packer.set_source_held(false);
        roll::record(self.workspace, self.source, &known, &rolled, &mut self.warnings)?;
        Ok(rolled)
    }
}

pub(super) fn stream_log(packer: &mut Packer, log: &LogFile, monitor: &dyn Monitor) -> Result<()> {
    let mut file = File::open(&log.path).or_cannot("open", &log.path)?;
    let name = log.path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    packer.begin_log(&log.generation)?;
    packer.begin(&FileInfo { name, size: log.size, modified: log.generation.closed })?;
    let mut buffer = vec![0; log.size.clamp(1, 1 << 20) as usize];
    loop {
        monitor.check()?;
        match file.read(&mut buffer).or_cannot("read", &log.path)? {
            0 => return packer.end(),
            count => {
                packer.write(&buffer[..count])?;
                monitor.advance(count as u64);
            }
        }
    }
}
