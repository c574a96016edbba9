//! Brings items from media into staging, and records the damage met on the way.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Run;
use super::env::{StagedBase, StagedLogs};
use super::staging::{Landing, Receiver};
use crate::catalog::{Stored, StoredItem};
use crate::engine::{DatabaseEngine, LogFile};
use crate::error::{Code, Error, Kind, Result};
use crate::media::{Damage, Portion, SetOnMedia, SetReader, Spool};
use crate::model::{Availability, EventKind, Mark, Point, SetId, StreamName, total, words};
use crate::ops::plan::{PlanContext, complete_set};
use crate::planner::Plan;
use crate::sys::durable;

impl Run<'_> {
    pub(super) fn stream_name(&self, point: Point) -> Result<StreamName> {
        let stream = self.plan_context.source_state.history.stream(point.stream);
        stream.map(|stream| stream.name.clone()).ok_or_else(|| Error::failed("the catalog has lost a log stream"))
    }

    /// Everything that the plan takes from sets, staged already or not.
    pub(super) fn items_of(&self, plan: &Plan) -> Result<Vec<StoredItem>> {
        let of_step = |step| self.workspace.items_of(&self.plan_context.source_state.history, plan.reached, step);
        plan.steps.iter().map(of_step).collect::<Result<Vec<_>>>().map(|items| items.concat())
    }

    fn staged_base(&self, item: &StoredItem) -> Option<&StagedBase> {
        self.staging.env.bases.iter().find(|base| (base.set, base.position) == (item.set, item.position))
    }

    /// A base that is partly replayed counts only if that has not gone beyond `reach`.
    pub(super) fn is_staged(&self, item: &StoredItem, reach: u64) -> bool {
        match &item.what {
            Stored::Base(_) => self.staged_base(item).is_some_and(|base| base.replayed_to <= Some(reach)),
            Stored::Log(log) => {
                self.stream_name(*log).is_ok_and(|stream| self.staging.env.has_log(&stream, log.number))
            }
        }
    }

    /// Needs are added up per file system, since staging and destination often share one.
    pub(super) fn check_space(&self, to_stage: u64, to_install: &[(PathBuf, u64)]) -> Result<()> {
        let device =
            |path: &Path| std::fs::metadata(durable::existing_ancestor(path)).map_or(0, |metadata| metadata.dev());
        let staging = &self.staging.folder;
        let mut needs = BTreeMap::from([(device(staging), (staging, to_stage))]);
        for (path, size) in to_install.iter().filter(|(path, _)| device(path) != device(staging)) {
            needs.entry(device(path)).and_modify(|(_, sum)| *sum = total([*sum, *size])).or_insert((path, *size));
        }
        for (path, needed) in needs.into_values() {
            if let Some(free) = durable::free_space(path).filter(|free| *free < needed) {
                let (needed, free) = (words::size(needed), words::size(free));
                let other = if path == staging {
                    "stage elsewhere with --staging DIR"
                } else {
                    "restore elsewhere with --into DIR"
                };
                return Err(Error::failed(format!("{} needs {needed}, and its disk has {free} free", path.display()))
                    .hint(format!("Free some space there, or {other}. Nothing has been changed.")));
            }
        }
        Ok(())
    }

    /// Reads the items, each medium once and forwards. Returns the first trouble met, if any.
    ///
    /// After damage it finishes the medium that is loaded, since whatever is sound on it needs no second load.
    pub(super) fn fetch(
        &mut self,
        engine: &dyn DatabaseEngine,
        items: Vec<StoredItem>,
        load_order: &[crate::model::MediumId],
    ) -> Result<Option<Error>> {
        let mut sets: BTreeMap<SetId, SetOnMedia> = BTreeMap::new();
        let mut queue = Vec::new();
        for item in items {
            if let Entry::Vacant(entry) = sets.entry(item.set) {
                let (head, _) = complete_set(self.workspace, &self.plan_context.source.name, item.set)?;
                entry.insert(self.workspace.on_media(&head)?);
            }
            let first = sets[&item.set].volumes.iter().find(|(volume, _)| volume.sequence == item.place.first_volume);
            let (medium, start) = first.map(|(volume, medium)| (medium.id, volume.start_block)).unzip();
            queue.push(((load_order.iter().position(|id| Some(*id) == medium), start, item.position), medium, item));
        }
        queue.sort_by_key(|(order, ..)| *order);

        self.staging.save()?;
        let mut reader = SetReader::new(self.store);
        let mut trouble = None;
        for batch in queue.chunk_by(|a, b| (a.1, a.2.set) == (b.1, b.2.set)) {
            let (_, medium, first) = &batch[0];
            if trouble.is_some() && reader.current_medium().map(|loaded| loaded.id) != *medium {
                break;
            }
            let label = self.plan_context.source_state.history.labels(medium.as_slice()).concat();
            self.monitor.task(
                &format!("Reading set {} from {label}", first.set),
                Some(total(batch.iter().map(|(.., item)| item.size))),
            );
            for (_, _, item) in batch {
                let Err(error) = self.fetch_item(engine, &mut reader, &sets[&item.set], item) else { continue };
                let is_whole_medium = error.kind != Kind::Damaged;
                let error = self.record_trouble(&reader, item, error).inspect_err(|_| drop(self.staging.save()))?;
                trouble.get_or_insert(error);
                if is_whole_medium {
                    return self.staging.save().map(|()| trouble);
                }
            }
            self.staging.save()?;
        }
        Ok(trouble)
    }

    fn fetch_item(
        &mut self,
        engine: &dyn DatabaseEngine,
        reader: &mut SetReader,
        set: &SetOnMedia,
        item: &StoredItem,
    ) -> Result<()> {
        let on = set
            .volumes
            .iter()
            .filter(|(volume, _)| (item.place.first_volume..=item.place.last_volume).contains(&volume.sequence));
        let media = on.map(|(_, medium)| medium.label.name.clone()).collect();
        match &item.what {
            Stored::Base(base) => {
                self.drop_base(item)?;
                let folder = self.staging.base_folder(item.set, item.position);
                self.read_item(reader, set, item, Landing::Folder(&folder))
                    .inspect_err(|_| drop(durable::remove(&folder)))?;
                let (database, generation, digest) = (base.database.clone(), base.ready, base.digest);
                let staged = StagedBase {
                    set: item.set,
                    position: item.position,
                    media,
                    database,
                    generation,
                    digest,
                    replayed_to: None,
                };
                self.fresh_bases.push((item.set, item.position));
                durable::sync_file_system(&folder)?;
                self.staging.env.bases.push(staged);
                self.staging.save()
            }
            Stored::Log(point) => {
                let stream = self.stream_name(*point)?;
                let path = self.staging.log_path(&stream, point.number);
                self.read_item(reader, set, item, Landing::File(&path))?;
                let log = self
                    .check_log(engine, &path, *point)
                    .map_err(|error| if error.code.is_some() { error.kind(Kind::Damaged) } else { error })?;
                self.checked_logs.insert((point.stream, point.number), log);
                let range = crate::model::Range::single(point.number);
                self.staging.env.add_log(StagedLogs { set: item.set, media, stream, range });
                Ok(())
            }
        }
    }

    /// Pieces that are known to be damaged come from other copies.
    fn read_item(
        &mut self,
        reader: &mut SetReader,
        set: &SetOnMedia,
        item: &StoredItem,
        landing: Landing,
    ) -> Result<()> {
        let mut spool = Spool::default();
        if item.is_damaged {
            let (history, without) = (&self.plan_context.source_state.history, &self.plan_context.without);
            let can_load =
                |id| !without.contains(&id) && history.media.get(&id).is_some_and(|medium| medium.is_readable());
            let (repair_sources, _) = self.workspace.repair_sources(item, &can_load)?;
            spool = Spool::create(&self.staging.folder)?;
            self.workspace
                .collect_from(&repair_sources, reader, &mut spool, self.monitor)
                .inspect_err(|_| self.damaged.push((item.clone(), Damage::default())))?;
        }
        let damage = reader.read_item(
            set,
            Portion::of_database(item.position, item.place),
            &spool,
            &mut Receiver::new(landing),
            self.monitor,
        )?;
        let Some(loss) = damage.loss() else { return Ok(()) };
        self.damaged.push((item.clone(), damage));
        Err(loss)
    }

    pub(super) fn drop_base(&mut self, item: &StoredItem) -> Result<()> {
        if self.staged_base(item).is_some() {
            self.staging.env.bases.retain(|base| (base.set, base.position) != (item.set, item.position));
            self.staging.save()?;
        }
        durable::remove(&self.staging.base_folder(item.set, item.position))
    }

    /// Reads a staged log through, and makes sure that it is the generation the catalog knows at that point.
    pub(super) fn check_log(&self, engine: &dyn DatabaseEngine, path: &Path, point: Point) -> Result<LogFile> {
        let (name, number) = (path.display(), point.number);
        if !path.exists() {
            return Err(
                Error::failed(format!("generation {number} is missing: {name} is gone")).code(Code::BrokenSequence)
            );
        }
        let generation = self.workspace.catalog.generation(point)?.ok_or_else(|| {
            Error::failed(format!("{name} is out of sequence: the catalog has no generation {number}"))
                .code(Code::BrokenSequence)
        })?;
        engine.check_log(path, &generation)?;
        Ok(LogFile { generation, path: path.to_owned(), size: path.metadata().map_or(0, |file| file.len()) })
    }

    /// Notes trouble with a medium so that the next plan goes round it. Any other error ends the restore.
    pub(super) fn record_trouble(&mut self, reader: &SetReader, item: &StoredItem, error: Error) -> Result<Error> {
        let Some(medium) = reader.current_medium().filter(|_| error.is_of_medium()) else {
            return Err(error);
        };
        let label = &medium.label.name;
        if error.kind == Kind::Damaged {
            return Ok(self.record_damage(item, error.within(format!("medium {label}"))));
        }
        if error.kind == Kind::Gone {
            self.workspace.catalog.mark_medium(medium.id, Mark::Lost)?;
        }
        if let Some(known) = self.plan_context.source_state.history.media.get_mut(&medium.id) {
            known.availability = Availability::Absent(error.message.clone());
        }
        let error = error.within(format!("medium {label} cannot be loaded"));
        self.incident(EventKind::MediumUnavailable, item.set, error.message.clone());
        Ok(error)
    }

    pub(super) fn record_damage(&mut self, item: &StoredItem, error: Error) -> Error {
        let error = error
            .within(format!("{} is damaged", crate::ops::state::damage::title(item)))
            .code(Code::ReadVerifyFailure);
        if self.damaged.last().is_none_or(|(last, _)| (last.set, last.position) != (item.set, item.position)) {
            self.damaged.push((item.clone(), Damage { pieces: vec![StoredItem::ALL_PIECES], ..Damage::default() }));
        }
        self.incident(EventKind::MediumDamaged, item.set, error.message.clone());
        error
    }

    /// Catalogs the damage met so far, and takes it into the facts for the next plan.
    pub(super) fn learn(&mut self) -> Result<()> {
        if self.damaged.is_empty() {
            return Ok(());
        }
        let PlanContext { source, source_state, .. } = &mut self.plan_context;
        self.damaged
            .drain(..)
            .try_for_each(|(item, damage)| self.workspace.add_damage(&item, source.kind().layout(), &damage))?;
        let before = std::mem::take(&mut source_state.history.media);
        source_state.load(self.workspace, source, None)?;
        source_state.history.media.extend(before.into_iter().filter(|(_, medium)| medium.is_absent()));
        Ok(())
    }

    pub(super) fn incident(&mut self, kind: EventKind, set: SetId, message: String) {
        self.workspace.event(kind, Some(&self.plan_context.source.name), Some(set), &message);
        self.incidents.push(message);
    }
}
