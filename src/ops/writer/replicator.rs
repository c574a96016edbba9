//! Writes a new set from existing sets or live logs, for `heal` and `media copy`. A copy keeps the type and the time of
//! its original.

use std::collections::BTreeSet;

use tracing::{debug, debug_span};

use super::allocator::{self, PoolAllocator};
use super::items::describe_items;
use super::log_stream::{OpenLog, stream_log};
use crate::catalog::{Stored, StoredItem};
use crate::config::{Address, Pool, Source};
use crate::error::{Error, Kind, Result};
use crate::media::{self, Damage, OpenSet, Packer, Pools, SetOnMedia, SetReader, Spool};
use crate::model::{
    Anchor, BackupType, Base, Content, EventKind, Generation, Layout, Manifest, Medium, MediumId, Monitor, Point,
    Replica, SetHead, SetId, SetSummary, now, total, words,
};
use crate::ops::Workspace;
use crate::ops::plan::complete_set;
use crate::ops::pool_chain::{Effort, Shortfall};
use crate::ops::state::availability;
use crate::ops::state::damage::{self, FailureSite, ReadFailure, RepairSource};
use crate::ops::state::file_index;
use crate::ops::state::source_state::LiveLog;

/// Copies the sets of one source. The caller holds the source's lock.
pub struct Replicator<'a> {
    pub workspace: &'a Workspace,
    pub pools: &'a Pools<'a>,
    pub source: &'a Source,
    pub monitor: &'a dyn Monitor,
}

/// How the copy of a set has ended. Any other failure, such as that of the medium being written, is an error.
pub enum Copied {
    Written(Box<SetSummary>),
    /// The original or a repair source is damaged or out of reach. Lost pieces have been recorded, so a retry may take
    /// them from another copy.
    Unreadable(ReadFailure),
}

/// An item that is ready to be copied, with the pieces that were read in advance.
struct PreparedItem {
    item: StoredItem,
    content: Content,
    spool: Spool,
}

impl Replicator<'_> {
    fn generation(&self, point: Point) -> Result<Generation> {
        let unknown = || {
            Error::failed(format!("the catalog knows too little of generation {}", point.number))
                .hint("Take a full instead.")
        };
        self.workspace.catalog.generation(point)?.ok_or_else(unknown)
    }

    /// Copies `items` of `set` into a new set in `pool`, on other media than the `banned` ones. The items are in the
    /// order of the set, each with the copies that its damaged pieces come from.
    pub fn copy_items(
        &self,
        set: SetId,
        items: Vec<(StoredItem, Vec<RepairSource>)>,
        pool: &Pool,
        banned: &BTreeSet<MediumId>,
    ) -> Result<Copied> {
        let _span = debug_span!("copy", set, pool = %pool.name, items = items.len()).entered();
        let (original, point) = complete_set(self.workspace, &self.source.name, set)?;
        let from = self.workspace.on_media(&original)?;
        let mut head = allocator::new_head(self.workspace, self.source, original.kind, pool)?;
        head.started = original.started;
        // A followed set is no backup, and its number is soon forgotten.
        head.replica = Some(Replica { of: (!original.followed).then(|| original.origin()) });
        // An encrypted set stays encrypted to the same keys, whatever the pool is set to.
        if from.is_encrypted {
            head.recipients = original.recipients;
        }
        let items = match self.prepare(&from, items, pool) {
            Ok(items) => items,
            Err(failure) if failure.error.is_medium_fault() => return Ok(Copied::Unreadable(failure)),
            Err(failure) => return Err(failure.error),
        };
        let contents = items.iter().map(|prepared| prepared.content.clone()).collect();
        let mut read_failure = None;
        let written = self.write(head, self.generation(point)?, contents, pool, banned, |packer| {
            let bytes = total(items.iter().map(|prepared| prepared.item.size));
            self.monitor.task(&format!("Copying set {set} to {}", pool.name), Some(bytes));
            match self.pack_items(&from, &items, packer) {
                Ok(()) => Ok(()),
                Err(failure) if failure.error.is_medium_fault() => {
                    read_failure = Some(failure.clone());
                    // With its own kind, the error would be blamed on the medium that is being written.
                    Err(failure.error.kind(Kind::Failed))
                }
                Err(failure) => Err(failure.error),
            }
        });
        match read_failure {
            Some(failure) => Ok(Copied::Unreadable(failure)),
            None => Ok(Copied::Written(Box::new(written?))),
        }
    }

    /// Spools the pieces that come from repair sources. If the original is read in the drive that has to write the
    /// copy, all of its items are spooled too.
    fn prepare(
        &self,
        from: &SetOnMedia,
        items: Vec<(StoredItem, Vec<RepairSource>)>,
        pool: &Pool,
    ) -> Result<Vec<PreparedItem>, ReadFailure> {
        let shares_drive = from.volumes.iter().any(|(_, medium)| self.is_read_in_drive_of(medium, pool));
        let folder = self.workspace.config.spool_folder(pool);
        let needs_spool = shares_drive || items.iter().any(|(_, repair_sources)| !repair_sources.is_empty());
        debug!(shares_drive, needs_spool, "preparing the copy");
        let scratch = if needs_spool { Spool::create(folder)? } else { Spool::default() };
        let mut reader = SetReader::new(self.pools);
        let bytes = if shares_drive { total(items.iter().map(|(item, _)| item.stored)) } else { 0 };
        self.monitor.task("Reading ahead", Some(bytes));

        let mut prepared = Vec::new();
        for (item, repair_sources) in items {
            let mut spool = scratch.sibling();
            let portion = damage::portion_of(self.workspace, &item, from.layout)?;
            for repair_source in &repair_sources {
                damage::collect_from_one(self.workspace, repair_source, &mut reader, &mut spool, self.monitor)?;
            }
            if shares_drive {
                let lacking = spool.lacks(&[portion.pieces]);
                let outcome = reader.collect(from, portion, &lacking, &mut spool, self.monitor);
                self.check_read(&item, from.layout, outcome)?;
            }
            let content = match &item.what {
                Stored::Base(base) => Content::Base(base.clone()),
                Stored::Piece(_, description) => Content::Log(Generation::clone(description)),
                Stored::Log(point) => Content::Log(Generation { span: item.span.clone(), ..self.generation(*point)? }),
            };
            prepared.push(PreparedItem { item, content, spool });
        }
        Ok(prepared)
    }

    fn is_read_in_drive_of(&self, medium: &Medium, pool: &Pool) -> bool {
        medium.is_cartridge()
            && media::tape_pool_of(&self.workspace.config, medium)
                .is_ok_and(|tape_pool| pool.address().is_same_as(&Address::Drive(&tape_pool.settings.drive)))
    }

    fn pack_items(&self, from: &SetOnMedia, items: &[PreparedItem], packer: &mut Packer) -> Result<(), ReadFailure> {
        let mut reader = SetReader::new(self.pools);
        for PreparedItem { item, content, spool } in items {
            match content {
                Content::Base(_) => packer.begin_base(),
                Content::Log(log) => packer.begin_log(log)?,
            }
            let portion = damage::portion_of(self.workspace, item, from.layout)?;
            let outcome = reader.copy_item(from, portion, spool, packer, self.monitor);
            self.check_read(item, from.layout, outcome)?;
            if let Content::Base(base) = content {
                packer.end_base(&self.anchor_of(base)?)?;
            }
        }
        Ok(())
    }

    /// Rebuilds the record that follows a base, from what the catalog knows of the generation at which it is ready.
    fn anchor_of(&self, base: &Base) -> Result<Anchor> {
        let catalog = &self.workspace.catalog;
        let history = catalog.streams(&self.source.name)?;
        let mut anchor = Anchor { base: base.clone(), closed: None, logged: true, members: Vec::new() };
        if let Some(stream) = history.stream_named(&base.stream)
            && let Some(generation) = catalog.generation(Point { stream: stream.id, number: base.ready })?
        {
            anchor.logged = generation.logged;
            anchor.members = generation.members;
        }
        Ok(anchor)
    }

    /// Fails unless the read of an item has delivered all its pieces. Lost pieces are recorded as damage.
    fn check_read(&self, item: &StoredItem, layout: Layout, outcome: Result<Damage>) -> Result<(), ReadFailure> {
        let damage = match outcome {
            Ok(damage) => damage,
            Err(error) if error.kind == Kind::Damaged => {
                Damage { pieces: vec![StoredItem::ALL_PIECES], cause: Some(error), volumes: Vec::new() }
            }
            Err(error) if error.is_medium_fault() => {
                let error = error.within(format!("set {} cannot be read", item.set));
                return Err(ReadFailure { site: FailureSite::of_item(item), error });
            }
            Err(error) => return Err(error.into()),
        };
        let Some(loss) = damage.loss() else { return Ok(()) };
        let error = loss.within(format!("{} is damaged", damage::title(item)));
        self.workspace.event(EventKind::MediumDamaged, Some(&self.source.name), Some(item.set), &error.message);
        damage::add_damage(self.workspace, item, layout, &damage)?;
        Err(ReadFailure { site: FailureSite::of_damage(item, &damage), error })
    }

    /// Copies into a pool what it lacks. Returns, for each set to be copied, the new set or the error from reading the
    /// original.
    pub fn complete_pool(&self, shortfall: &Shortfall, effort: Effort) -> Result<Vec<Result<SetSummary>>> {
        let Shortfall { chain, history, .. } = shortfall;
        let pool = self.workspace.config.pool(&chain.pool)?;
        let can_load = |id: MediumId| history.media.get(&id).is_some_and(Medium::is_readable);
        let mut written = Vec::new();
        for step in shortfall.steps(effort) {
            let mut items = Vec::new();
            for item in file_index::items_of(self.workspace, history, Some(chain.point), &step)? {
                let (repair_sources, _) = damage::repair_sources(self.workspace, &item, &can_load)?;
                items.push((item, repair_sources));
            }
            match self.copy_items(step.set, items, pool, &BTreeSet::new())? {
                Copied::Written(summary) => written.push(Ok(*summary)),
                Copied::Unreadable(failure) => written.push(Err(failure.error)),
            }
        }
        Ok(written)
    }

    /// Writes live logs into a new set. The set is a differential, because it truncates no log.
    pub fn copy_live_logs(&self, logs: &[&LiveLog], pool: &Pool) -> Result<SetSummary> {
        let mut head = allocator::new_head(self.workspace, self.source, BackupType::Differential, pool)?;
        debug!(pool = %pool.name, count = logs.len(), "copying live logs");
        head.replica = Some(Replica { of: None });
        let Some(newest) = logs.last() else { return Err(Error::failed("there is no log to copy")) };
        let point = Generation { span: None, ..newest.file.generation.clone() };
        let contents = logs.iter().map(|log| Content::Log(log.file.generation.clone())).collect();
        self.write(head, point, contents, pool, &BTreeSet::new(), |packer| {
            self.monitor.task("Copying logs", Some(total(logs.iter().map(|log| log.file.size))));
            for log in logs {
                stream_log(packer, &log.file, self.monitor)?;
            }
            Ok(())
        })
    }

    /// Writes logs into a followed set, which needs no lock on the source. There are too many such sets for each to
    /// have events.
    pub fn ship(&self, mut logs: Vec<OpenLog>, pool: &Pool) -> Result<()> {
        let Self { workspace, pools, source, monitor } = *self;
        // A set that is alone in its file can be dropped by itself.
        let pool = &Pool { append: false, ..pool.clone() };
        let mut head = allocator::new_head(workspace, source, BackupType::Differential, pool)?;
        head.replica = Some(Replica { of: None });
        head.followed = true;
        let Some(newest) = logs.last() else { return Ok(()) };
        let point = self.last_closed(&newest.log.generation)?;
        let _span = debug_span!("ship", pool = %pool.name, logs = logs.len(), last = point.number).entered();
        availability::check_pool(workspace, pool)?;
        workspace.catalog.begin_set(&mut head)?;
        let mut allocator = PoolAllocator::new(workspace, pools, pool, &head);
        let contents = logs.iter().map(|open| Content::Log(open.log.generation.clone())).collect();
        let fill = |packer: &mut Packer| logs.iter_mut().try_for_each(|log| log.stream(packer, monitor));
        let manifest =
            self.write_to_media(&mut allocator, point, contents, fill).inspect_err(|error| allocator.give_up(error))?;
        // The follower looks at failed sets again, and adopts those that were finished.
        allocator.commit(&manifest, monitor).inspect_err(|error| {
            let _ = workspace.catalog.fail_set(head.id, &error.message, false);
        })
    }

    /// The generation that a log ends with, or for a piece the one that it follows.
    fn last_closed(&self, log: &Generation) -> Result<Generation> {
        if log.piece.is_none() {
            return Ok(Generation { span: None, ..log.clone() });
        }
        let history = self.workspace.catalog.streams(&self.source.name)?;
        let stream = history.stream_named(&log.stream).map_or(0, |stream| stream.id);
        self.generation(Point { stream, number: log.follows() })
    }

    /// Writes a set and catalogs it. `fill` packs one item for each of `contents`.
    fn write(
        &self,
        mut head: SetHead,
        point: Generation,
        contents: Vec<Content>,
        pool: &Pool,
        banned: &BTreeSet<MediumId>,
        fill: impl FnOnce(&mut Packer) -> Result<()>,
    ) -> Result<SetSummary> {
        let Self { workspace, pools, monitor, .. } = *self;
        availability::check_pool(workspace, pool)?;
        workspace.catalog.begin_set(&mut head)?;
        let mut allocator =
            PoolAllocator { banned: banned.clone(), ..PoolAllocator::new(workspace, pools, pool, &head) };
        let written = self.write_to_media(&mut allocator, point, contents, fill);
        let event =
            |kind: EventKind, message: String| workspace.event(kind, Some(&head.source), Some(head.id), message);
        let log_failure = |error: &Error| event(EventKind::CopyFailed, format!("copy failed: {error}"));
        let manifest = match written {
            Ok(manifest) => manifest,
            Err(error) => {
                allocator.give_up(&error);
                log_failure(&error);
                return Err(error);
            }
        };
        allocator.commit(&manifest, monitor).inspect_err(log_failure)?;
        let labels = allocator.used.iter().map(|medium| medium.label.name.clone()).collect();
        let summary = workspace.catalog.summary(head.id).unwrap_or_else(|_| SetSummary::of(&manifest, labels));
        let what = summary.copy_of.map_or("live logs".to_owned(), |set| format!("set {set}"));
        event(EventKind::SetCopied, format!("{what} copied to {}", words::list(&summary.media)));
        Ok(summary)
    }

    fn write_to_media(
        &self,
        allocator: &mut PoolAllocator,
        point: Generation,
        contents: Vec<Content>,
        fill: impl FnOnce(&mut Packer) -> Result<()>,
    ) -> Result<Manifest> {
        let PoolAllocator { head, pool, .. } = *allocator;
        let mut set = OpenSet::begin(allocator, head, allocator::style(self.workspace, pool), self.monitor)?;
        let ((), packed) = set.pack(fill)?;
        let items = describe_items(self.workspace, head, contents, packed)?;
        let manifest = Manifest {
            format: Manifest::format_for(&point, &items),
            set: head.clone(),
            finished: now(),
            succeeds: self.workspace.catalog.recorded_successions(&head.source, &point.stream)?,
            point,
            items,
            volumes: set.volumes(),
            truncates: None,
        };
        set.close(&manifest)?;
        Ok(manifest)
    }
}
