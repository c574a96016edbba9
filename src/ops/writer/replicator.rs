//! Writes a set from what is there already, for `heal` and `media copy`. It keeps its original's type and time.

use std::collections::BTreeSet;

use super::allocator::PoolAllocator;
use super::log_stream::stream_log;
use crate::catalog::{Stored, StoredItem};
use crate::config::{Address, Pool, Source};
use crate::error::{Error, Kind, Result};
use crate::media;
use crate::media::{Damage, OpenSet, Packer, Pools, SetOnMedia, SetReader, Spool};
use crate::model::{
    Anchor, BackupType, Content, EventKind, Generation, Layout, Manifest, MediumId, Monitor, Point, Replica, SetHead,
    SetId, SetSummary, now, total, words,
};
use crate::ops::Workspace;
use crate::ops::state::damage::RepairSource;
use crate::ops::state::source_state::LiveLog;

/// The caller holds the source's lock.
pub struct Replicator<'a> {
    pub workspace: &'a Workspace,
    pub store: &'a Pools<'a>,
    pub source: &'a Source,
    pub monitor: &'a dyn Monitor,
}

/// An error of the inner kind is trouble with the original, and has been recorded.
pub type Copied = Result<Result<SetSummary>>;

/// An item on its way.
struct Parcel {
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

    /// `items` are of `set`, in its order, each with the copies that its damaged pieces come from.
    pub fn copy_items(
        &self,
        set: SetId,
        items: Vec<(StoredItem, Vec<RepairSource>)>,
        pool: &Pool,
        banned: &BTreeSet<MediumId>,
    ) -> Copied {
        let (original, point) = crate::ops::plan::complete_set(self.workspace, &self.source.name, set)?;
        let (from, mut head) =
            (self.workspace.on_media(&original)?, self.workspace.new_head(self.source, original.kind, pool)?);
        (head.started, head.replica) = (original.started, Some(Replica { of: Some(original.origin()) }));
        // What is encrypted stays so, to the same keys, whatever the pool does.
        if from.is_encrypted {
            head.recipients = original.recipients;
        }
        let parcels = match self.gather(&from, items, pool) {
            Err(error) if error.is_of_medium() => return Ok(Err(error)),
            outcome => outcome?,
        };
        let (mut trouble, contents) = (None, parcels.iter().map(|parcel| parcel.content.clone()).collect());
        let outcome = self.write(head, self.generation(point)?, contents, pool, banned, |packer| {
            self.monitor.task(
                &format!("Copying set {set} to {}", pool.name),
                Some(total(parcels.iter().map(|parcel| parcel.item.size))),
            );
            let mut reader = SetReader::new(self.store);
            parcels.iter().try_for_each(|parcel| self.copy(&mut reader, &from, parcel, packer)).map_err(|error| {
                // As it is, it would be taken for a fault of the medium that is being written.
                trouble = Some(error.clone()).filter(Error::is_of_medium);
                if error.is_of_medium() { error.kind(Kind::Failed) } else { error }
            })
        });
        trouble.map_or_else(|| outcome.map(Ok), |error| Ok(Err(error)))
    }

    /// Reads ahead what other copies have to give, and everything if the one drive is needed to write it.
    fn gather(
        &self,
        from: &SetOnMedia,
        items: Vec<(StoredItem, Vec<RepairSource>)>,
        pool: &Pool,
    ) -> Result<Vec<Parcel>> {
        let config = &self.workspace.config;
        let in_same_drive = |medium| {
            media::tape_pool_of(config, medium)
                .is_ok_and(|own| pool.address().is_same_as(&Address::Drive(&own.settings.drive)))
        };
        let is_spooled = from.volumes.iter().any(|(_, medium)| medium.is_cartridge() && in_same_drive(medium));
        let folder = config.spool_folder(pool);
        let is_needed = is_spooled || items.iter().any(|(_, repair_sources)| !repair_sources.is_empty());
        let (scratch, mut reader) =
            (if is_needed { Spool::create(folder)? } else { Spool::default() }, SetReader::new(self.store));
        self.monitor
            .task("Reading ahead", Some(total(items.iter().filter(|_| is_spooled).map(|(item, _)| item.stored))));
        let pack = |(item, repair_sources): (StoredItem, Vec<RepairSource>)| {
            let (mut spool, portion) = (scratch.sibling(), self.workspace.portion_of(&item, from.layout)?);
            self.workspace.collect_from(&repair_sources, &mut reader, &mut spool, self.monitor)?;
            if is_spooled {
                let outcome = reader.collect(from, portion, &spool.lacks(&[portion.pieces]), &mut spool, self.monitor);
                self.judge(&item, from.layout, outcome)?;
            }
            let content = match &item.what {
                Stored::Base(base) => Content::Base(base.clone()),
                Stored::Log(point) => Content::Log(self.generation(*point)?),
            };
            Ok(Parcel { item, content, spool })
        };
        items.into_iter().map(pack).collect()
    }

    fn copy(
        &self,
        reader: &mut SetReader,
        from: &SetOnMedia,
        Parcel { item, content, spool }: &Parcel,
        packer: &mut Packer,
    ) -> Result<()> {
        match content {
            Content::Base(_) => packer.begin_base(),
            Content::Log(log) => packer.begin_log(log)?,
        }
        self.judge(
            item,
            from.layout,
            reader.copy_item(from, self.workspace.portion_of(item, from.layout)?, spool, packer, self.monitor),
        )?;
        let Content::Base(base) = content else { return Ok(()) };
        let stream =
            self.workspace.catalog.streams(&self.source.name)?.stream_named(&base.stream).map(|stream| stream.id);
        let known = stream
            .map_or(Ok(None), |stream| self.workspace.catalog.generation(Point { stream, number: base.ready }))?;
        let (logged, members) = known.map_or((true, Vec::new()), |known| (known.logged, known.members));
        packer.end_base(&Anchor { base: base.clone(), closed: None, logged, members })
    }

    /// Records whatever damage a read has met.
    fn judge(&self, item: &StoredItem, layout: Layout, outcome: Result<Damage>) -> Result<()> {
        let damage = match outcome {
            Err(error) if error.kind == Kind::Damaged => {
                Damage { pieces: vec![StoredItem::ALL_PIECES], cause: Some(error), volumes: Vec::new() }
            }
            outcome => outcome.map_err(|error| {
                if error.is_of_medium() { error.within(format!("set {} cannot be read", item.set)) } else { error }
            })?,
        };
        let Some(loss) = damage.loss() else { return Ok(()) };
        let error = loss.within(format!("{} is damaged", crate::ops::state::damage::title(item)));
        self.workspace.event(EventKind::MediumDamaged, Some(&self.source.name), Some(item.set), &error.message);
        self.workspace.add_damage(item, layout, &damage).and(Err(error))
    }

    /// As a differential, since it lets no log go.
    pub fn copy_live_logs(&self, logs: &[&LiveLog], pool: &Pool) -> Result<SetSummary> {
        let head = SetHead {
            replica: Some(Replica { of: None }),
            ..self.workspace.new_head(self.source, BackupType::Differential, pool)?
        };
        let point = logs
            .last()
            .map(|log| log.file.generation.clone())
            .ok_or_else(|| Error::failed("there is no log to copy"))?;
        let contents = logs.iter().map(|log| Content::Log(log.file.generation.clone())).collect();
        self.write(head, point, contents, pool, &BTreeSet::new(), |packer| {
            self.monitor.task("Copying logs", Some(total(logs.iter().map(|log| log.file.size))));
            logs.iter().try_for_each(|log| stream_log(packer, &log.file, self.monitor))
        })
    }

    fn write(
        &self,
        mut head: SetHead,
        point: Generation,
        contents: Vec<Content>,
        pool: &Pool,
        banned: &BTreeSet<MediumId>,
        fill: impl FnOnce(&mut Packer) -> Result<()>,
    ) -> Result<SetSummary> {
        let Self { workspace, store, monitor, .. } = *self;
        workspace.check_pool(pool)?;
        workspace.catalog.begin_set(&mut head)?;
        let mut allocator =
            PoolAllocator { banned: banned.clone(), ..PoolAllocator::new(workspace, store, pool, &head) };
        let written = OpenSet::begin(&mut allocator, &head, workspace.style(pool), monitor).and_then(|mut set| {
            let items = contents
                .into_iter()
                .zip(set.pack(fill)?.1)
                .map(|(content, packed)| packed.into_item(content, head.layout()))
                .collect();
            let manifest = Manifest {
                format: Manifest::FORMAT,
                set: head.clone(),
                finished: now(),
                succeeds: workspace.catalog.recorded_successions(&head.source, &point.stream)?,
                point,
                items,
                volumes: set.volumes(),
                truncates: None,
            };
            set.close(&manifest).map(|()| manifest)
        });
        let event =
            |kind: EventKind, message: String| workspace.event(kind, Some(&head.source), Some(head.id), message);
        let manifest = written.inspect_err(|error| allocator.give_up(error));
        let manifest = manifest
            .and_then(|manifest| allocator.commit(&manifest, monitor).map(|()| manifest))
            .inspect_err(|error| event(EventKind::CopyFailed, format!("copy failed: {error}")))?;
        let labels = allocator.used.iter().map(|medium| medium.label.name.clone()).collect();
        let summary = workspace.catalog.summary(head.id).unwrap_or_else(|_| SetSummary::of(&manifest, labels));
        let what = summary.copy_of.map_or("live logs".to_owned(), |set| format!("set {set}"));
        event(EventKind::SetCopied, format!("{what} copied to {}", words::list(&summary.media)));
        Ok(summary)
    }
}
