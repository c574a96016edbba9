//! Brings bases and logs from media into staging, checks the logs, and records the damage met on the way.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::{Path, PathBuf};

use tracing::{debug_span, trace_span};

use crate::catalog::{Stored, StoredItem};
use crate::engine::{DatabaseEngine, LogFile};
use crate::error::{Code, Error, IoContext, Kind, Result};
use crate::media::{Damage, Portion, SetOnMedia, SetReader, Spool};
use crate::model::{Base, Generation, MediumId, Piece, Point, Range, SetId, Span, total};
use crate::ops::restore::context::RestoreContext;
use crate::ops::restore::staging::receiver::{Landing, Receiver};
use crate::ops::restore::trouble::{ItemId, Obstacle, Trouble};
use crate::ops::restore_record::env::{StagedBase, StagedLogs, StagedSpan};
use crate::ops::state::damage;
use crate::ops::state::source_state::LiveLog;
use crate::planner::{Plan, Step};
use crate::sys::durable;

pub struct Fetcher<'a> {
    engine: &'a dyn DatabaseEngine,
    /// The bases that this run has itself read from media.
    pub fresh_bases: Vec<ItemId>,
    /// The logs that this run has read from media, which were checked as they arrived.
    fresh_logs: BTreeMap<Point, LogFile>,
    /// The same for the logs of following, by their paths in staging.
    fresh_spans: BTreeMap<PathBuf, LogFile>,
    /// Where this run has put the piece of each set.
    fresh_pieces: BTreeMap<SetId, PathBuf>,
}

pub enum CheckedLogs {
    /// Every log that the plan replays, in order.
    Sound(Vec<LogFile>),
    /// A staged log has failed its check, and has been dropped.
    Trouble(Trouble),
}

/// An item to read, with the medium that it begins on and the block at which its set starts there.
struct QueuedItem {
    item: StoredItem,
    medium: Option<MediumId>,
    start_block: Option<u64>,
}

impl<'a> Fetcher<'a> {
    pub fn new(engine: &'a dyn DatabaseEngine) -> Self {
        Self {
            engine,
            fresh_bases: Vec::new(),
            fresh_logs: BTreeMap::new(),
            fresh_spans: BTreeMap::new(),
            fresh_pieces: BTreeMap::new(),
        }
    }

    /// Reads the items, each medium once and forwards. Returns the first trouble met, if any.
    ///
    /// After damage it finishes the medium that is loaded, since whatever is sound on it needs no second load.
    pub fn fetch(
        &mut self,
        context: &mut RestoreContext,
        items: Vec<StoredItem>,
        load_order: &[MediumId],
    ) -> Result<Option<Trouble>> {
        let mut sets: BTreeMap<SetId, SetOnMedia> = BTreeMap::new();
        let mut queue = Vec::new();
        for item in items {
            if let Entry::Vacant(entry) = sets.entry(item.set) {
                entry.insert(context.set_on_media(item.set)?);
            }
            let first = sets[&item.set].volumes.iter().find(|(volume, _)| volume.sequence == item.place.first_volume);
            let medium = first.map(|(_, medium)| medium.id);
            let start_block = first.map(|(volume, _)| volume.start_block);
            queue.push(QueuedItem { item, medium, start_block });
        }
        queue.sort_by_cached_key(|queued| {
            let load_index = load_order.iter().position(|id| Some(*id) == queued.medium);
            (load_index, queued.start_block, queued.item.position)
        });

        context.staging.save()?;
        let mut reader = SetReader::new(context.pools);
        let mut first_trouble = None;
        for batch in queue.chunk_by(|a, b| a.medium == b.medium && a.item.set == b.item.set) {
            let medium = batch[0].medium;
            let set = batch[0].item.set;
            if first_trouble.is_some() && reader.current_medium().map(|loaded| loaded.id) != medium {
                break;
            }
            let label = context.history().labels(medium.as_slice()).concat();
            let _span = debug_span!("read set", set, medium = %label, items = batch.len()).entered();
            let bytes = total(batch.iter().map(|queued| queued.item.size));
            context.monitor.task(&format!("Reading set {set} from {label}"), Some(bytes));
            for QueuedItem { item, .. } in batch {
                let Err(error) = self.fetch_item(context, &mut reader, &sets[&set], item) else { continue };
                let is_whole_medium = error.kind != Kind::Damaged;
                match context.record_read_error(&reader, item, error) {
                    Ok(trouble) => first_trouble = first_trouble.or(Some(trouble)),
                    Err(error) => {
                        // What has arrived so far serves the next run, but the first error is the one to report.
                        let _ = context.staging.save();
                        return Err(error);
                    }
                }
                if is_whole_medium {
                    context.staging.save()?;
                    return Ok(first_trouble);
                }
            }
            context.staging.save()?;
        }
        Ok(first_trouble)
    }

    fn fetch_item(
        &mut self,
        context: &mut RestoreContext,
        reader: &mut SetReader,
        set: &SetOnMedia,
        item: &StoredItem,
    ) -> Result<()> {
        let _span = trace_span!("read item", position = item.position).entered();
        match &item.what {
            Stored::Base(base) => self.fetch_base(context, reader, set, item, base),
            // Pieces are small, so no later run relies on them.
            Stored::Piece(..) => {
                let path = context.staging.span_path(item.set, item.position);
                read_item(context, reader, set, item, Landing::File(&path))?;
                self.fresh_pieces.insert(item.set, path);
                Ok(())
            }
            Stored::Log(point) => match &item.span {
                Some(span) => self.fetch_span(context, reader, set, item, *point, span),
                None => self.fetch_log(context, reader, set, item, *point),
            },
        }
    }

    fn fetch_base(
        &mut self,
        context: &mut RestoreContext,
        reader: &mut SetReader,
        set: &SetOnMedia,
        item: &StoredItem,
        base: &Base,
    ) -> Result<()> {
        context.staging.drop_base(item)?;
        let folder = context.staging.base_folder(item.set, item.position);
        if let Err(error) = read_item(context, reader, set, item, Landing::Folder(&folder)) {
            let _ = durable::remove(&folder);
            return Err(error);
        }
        self.fresh_bases.push(ItemId::of(item));
        durable::sync_file_system(&folder)?;
        context.staging.env.bases.push(StagedBase {
            set: item.set,
            position: item.position,
            media: media_labels(set, item),
            database: base.database.clone(),
            generation: base.ready,
            digest: base.digest,
            replayed_to: None,
        });
        context.staging.save()
    }

    fn fetch_log(
        &mut self,
        context: &mut RestoreContext,
        reader: &mut SetReader,
        set: &SetOnMedia,
        item: &StoredItem,
        point: Point,
    ) -> Result<()> {
        let stream = context.stream_name(point)?;
        let path = context.staging.log_path(&stream, point.number);
        read_item(context, reader, set, item, Landing::File(&path))?;
        let log = self.check_log(context, &path, point, None).map_err(blame_medium)?;
        self.fresh_logs.insert(point, log);
        let range = Range::single(point.number);
        context.staging.env.add_log(StagedLogs { set: item.set, media: media_labels(set, item), stream, range });
        Ok(())
    }

    /// Fetches a log of following, which ends at `point`.
    fn fetch_span(
        &mut self,
        context: &mut RestoreContext,
        reader: &mut SetReader,
        set: &SetOnMedia,
        item: &StoredItem,
        point: Point,
        span: &Span,
    ) -> Result<()> {
        let path = context.staging.span_path(item.set, item.position);
        read_item(context, reader, set, item, Landing::File(&path))?;
        let log = self.check_log(context, &path, point, Some(span)).map_err(blame_medium)?;
        self.fresh_spans.insert(path, log);
        let staged = StagedSpan {
            set: item.set,
            position: item.position,
            media: media_labels(set, item),
            stream: context.stream_name(point)?,
            last: point.number,
            span: span.clone(),
        };
        context.staging.env.spans.push(staged);
        Ok(())
    }

    /// Gathers the live and staged logs that the plan replays, and checks those that an earlier run staged.
    pub fn checked_logs(&self, context: &mut RestoreContext, plan: &Plan, reached: Point) -> Result<CheckedLogs> {
        let source_state = &context.plan_context.source_state;
        let is_used = |log: &&LiveLog| log.is_on_way(&source_state.history, Some(reached), &plan.live_logs);
        let mut logs: Vec<LogFile> = source_state.logs_on_disk().filter(is_used).map(|log| log.file.clone()).collect();
        context.monitor.task("Checking staged logs", None);
        logs.extend(self.join_pieces(context)?);
        for step in plan.steps.iter().filter(|step| !self.fresh_pieces.contains_key(&step.set)) {
            if let Some(trouble) = self.add_staged_logs(context, step, reached, &mut logs)? {
                context.staging.save()?;
                return Ok(CheckedLogs::Trouble(trouble));
            }
        }
        logs.sort_by_key(|log| log.generation.number);
        Ok(CheckedLogs::Sound(logs))
    }

    /// Puts the open segment together that the plan takes from pieces, if it takes one.
    fn join_pieces(&self, context: &RestoreContext) -> Result<Option<LogFile>> {
        let pieces = &context.plan_context.pieces;
        let Some(last) = pieces.last() else { return Ok(None) };
        let mut bytes = Vec::new();
        for path in pieces.iter().filter_map(|held| self.fresh_pieces.get(&held.holder.set?)) {
            bytes.extend(std::fs::read(path).or_cannot("read", path)?);
        }
        let generation = Generation { piece: Some(Piece::whole(last.piece.to)), ..last.description.clone() };
        if generation.digest != blake3::hash(&bytes).into() {
            return Err(Error::failed(format!(
                "the pieces of generation {} do not have their digest",
                generation.number
            ))
            .code(Code::ReadVerifyFailure)
            .hint(format!("Run it again, or stop before them with --to gen:{}.", generation.follows())));
        }
        let path = durable::with_suffix(&context.staging.log_path(&generation.stream, generation.number), ".partial");
        durable::write(&path, &bytes)?;
        Ok(Some(LogFile { generation, path, size: last.piece.to }))
    }

    /// Adds the staged logs of one step to `logs`. A log that fails its check is dropped, and ends this.
    fn add_staged_logs(
        &self,
        context: &mut RestoreContext,
        step: &Step,
        reached: Point,
        logs: &mut Vec<LogFile>,
    ) -> Result<Option<Trouble>> {
        let stream = context.stream_name(reached)?;
        let mut spans = context.staging.env.spans.clone();
        spans.retain(|staged| {
            let is_used = step.logs.iter().any(|range| range.intersect(staged.points()).is_some());
            staged.set == step.set && staged.stream == stream && is_used
        });
        for staged in &spans {
            context.monitor.check()?;
            let point = Point { number: staged.last, ..reached };
            let path = context.staging.span_path(staged.set, staged.position);
            if let Some(log) = self.fresh_spans.get(&path) {
                logs.push(log.clone());
                continue;
            }
            match self.check_log(context, &path, point, Some(&staged.span)) {
                Ok(log) => logs.push(log),
                Err(error) if error.code.is_some() => {
                    context.staging.env.spans.retain(|other| other != staged);
                    return Ok(Some(Trouble { obstacle: Obstacle::BadStagedLog(point), error }));
                }
                Err(error) => return Err(error),
            }
        }

        let spanned = Range::merge(spans.iter().map(StagedSpan::points));
        for number in step.logs.iter().flat_map(|range| range.without(&spanned)).flat_map(Range::numbers) {
            context.monitor.check()?;
            let point = context.history().own_point(Point { number, ..reached });
            let stream = context.stream_name(point)?;
            if let Some(log) = self.fresh_logs.get(&point) {
                logs.push(log.clone());
                continue;
            }
            match self.check_log(context, &context.staging.log_path(&stream, number), point, None) {
                Ok(log) => logs.push(log),
                Err(error) if error.code.is_some() => {
                    context.staging.env.drop_log(&stream, number);
                    return Ok(Some(Trouble { obstacle: Obstacle::BadStagedLog(point), error }));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Reads a staged log through, and makes sure that it is the generation the catalog knows at that point.
    fn check_log(&self, context: &RestoreContext, path: &Path, point: Point, span: Option<&Span>) -> Result<LogFile> {
        let name = path.display();
        let number = point.number;
        if !path.exists() {
            let message = format!("generation {number} is missing: {name} is gone");
            return Err(Error::failed(message).code(Code::BrokenSequence));
        }
        let Some(generation) = context.workspace.catalog.generation(point)? else {
            let message = format!("{name} is out of sequence: the catalog has no generation {number}");
            return Err(Error::failed(message).code(Code::BrokenSequence));
        };
        let generation = Generation { span: span.cloned(), ..generation };
        self.engine.check_log(path, &generation)?;
        Ok(LogFile { generation, path: path.to_owned(), size: path.metadata().map_or(0, |file| file.len()) })
    }
}

/// A base that is partly replayed counts as staged only if the replay has not gone beyond the generation `reach`.
pub fn is_staged(context: &RestoreContext, item: &StoredItem, reach: u64) -> bool {
    let env = &context.staging.env;
    match &item.what {
        Stored::Base(_) => {
            env.bases.iter().find(|base| base.is_of(item)).is_some_and(|base| base.replayed_to <= Some(reach))
        }
        Stored::Piece(..) => false,
        Stored::Log(_) if item.span.is_some() => env.spans.iter().any(|span| span.is_of(item)),
        Stored::Log(log) => context.stream_name(*log).is_ok_and(|stream| env.has_log(&stream, log.number)),
    }
}

/// A log that is wrong as it arrives is wrong on its medium.
fn blame_medium(error: Error) -> Error {
    if error.code.is_some() { error.kind(Kind::Damaged) } else { error }
}

/// The labels of the media that an item lies on.
fn media_labels(set: &SetOnMedia, item: &StoredItem) -> Vec<String> {
    let sequences = item.place.first_volume..=item.place.last_volume;
    let volumes = set.volumes.iter().filter(|(volume, _)| sequences.contains(&volume.sequence));
    volumes.map(|(_, medium)| medium.label.name.clone()).collect()
}

fn read_item(
    context: &mut RestoreContext,
    reader: &mut SetReader,
    set: &SetOnMedia,
    item: &StoredItem,
    landing: Landing,
) -> Result<()> {
    let spool = if item.is_damaged { collect_repairs(context, reader, item)? } else { Spool::default() };
    let portion = Portion::of_database(item.position, item.place);
    let damage = reader.read_item(set, portion, &spool, &mut Receiver::new(landing), context.monitor)?;
    let Some(loss) = damage.loss() else { return Ok(()) };
    context.troubles.note_lost_pieces(item, damage);
    Err(loss)
}

/// Reads the pieces of an item that are known to be damaged from other copies.
fn collect_repairs(context: &mut RestoreContext, reader: &mut SetReader, item: &StoredItem) -> Result<Spool> {
    let media = &context.history().media;
    let without = &context.plan_context.without;
    let can_load = |id| !without.contains(&id) && media.get(&id).is_some_and(|medium| medium.is_readable());
    let (repair_sources, _) = damage::repair_sources(context.workspace, item, &can_load)?;
    let mut spool = Spool::create(&context.staging.folder)?;
    if let Err(error) = damage::collect_from(context.workspace, &repair_sources, reader, &mut spool, context.monitor) {
        context.troubles.note_lost_pieces(item, Damage::default());
        return Err(error);
    }
    Ok(spool)
}
