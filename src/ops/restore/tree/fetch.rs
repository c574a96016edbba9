//! Reads the contents of a tree's files into the content store. Each medium is read once and forwards, past any damage.

use std::path::PathBuf;

use tracing::debug_span;

use crate::engine::files::{ChunkHandling, ContentStore, Needs, Receiver};
use crate::error::{Code, Error, Result};
use crate::media::{Damage, FileSink, SetReader};
use crate::model::{EventKind, MediumId, Range, total, words};
use crate::ops::restore::context::RestoreContext;
use crate::ops::restore::trouble::{ItemId, Obstacle, Trouble};
use crate::ops::state::file_index::Pick;

pub struct Fetch<'a> {
    pub needs: &'a Needs,
    pub chunk_handling: ChunkHandling,
    pub load_order: &'a [MediumId],
}

impl Fetch<'_> {
    /// Returns the first trouble met.
    pub fn run(&self, context: &mut RestoreContext, picks: Vec<Pick>) -> Result<Option<Trouble>> {
        // The store is taken out so that it and the context can both be changed, and goes back whatever the outcome.
        let mut store = context.plan_context.content_store.take().ok_or_else(no_content_store)?;
        let outcome = self.read_picks(context, picks, &mut store);
        context.plan_context.content_store = Some(store);
        outcome
    }

    /// The picks without what has arrived or is not needed after all, in the order in which they lie on the media.
    fn still_to_read(&self, mut picks: Vec<Pick>, store: &ContentStore) -> Vec<Pick> {
        for pick in &mut picks {
            pick.wanted
                .retain(|wanted| self.needs.get(wanted.content).uses > 0 && !store.has_received(self.needs, wanted));
        }
        picks.retain(|pick| !pick.wanted.is_empty());
        let load_index = |pick: &Pick| self.load_order.iter().position(|id| Some(id) == pick.media.first());
        picks.sort_by_key(|pick| (load_index(pick), pick.item.set, pick.item.position, pick.wanted[0].location));
        picks
    }

    /// How many bytes each folder of the store is going to get.
    fn room_needed(&self, picks: &[Pick], store: &ContentStore) -> Vec<(PathBuf, u64)> {
        let mut room: Vec<(PathBuf, u64)> = store.folders().map(|path| (path.to_owned(), 0)).collect();
        for wanted in picks.iter().flat_map(|pick| &pick.wanted) {
            let need = self.needs.get(wanted.content);
            let copies = if self.chunk_handling == ChunkHandling::Assemble { need.uses } else { 1 };
            let (_, bytes) = &mut room[usize::from(need.folder)];
            *bytes = bytes.saturating_add(wanted.length(self.needs).saturating_mul(copies.into()));
        }
        room
    }

    fn read_picks(
        &self,
        context: &mut RestoreContext,
        picks: Vec<Pick>,
        store: &mut ContentStore,
    ) -> Result<Option<Trouble>> {
        store.adopt(self.needs, context.monitor)?;
        let picks = self.still_to_read(picks, store);
        let room_needed = self.room_needed(&picks, store);
        context.destination_checks().check_space(room_needed[0].1, &room_needed[1..])?;
        // The folders are on record before they exist, so that none is ever left behind.
        context.staging.add_incoming(store.folders().skip(1));
        context.staging.save()?;
        store.create_folders()?;
        let store = &*store;
        if self.chunk_handling == ChunkHandling::Assemble {
            store.assemble(self.needs, context.monitor)?;
        }

        let mut reader = SetReader::new(context.pools);
        let mut first_trouble = None;
        let is_read_together =
            |a: &Pick, b: &Pick| ItemId::of(&a.item) == ItemId::of(&b.item) && a.media.first() == b.media.first();
        for batch in picks.chunk_by(is_read_together) {
            let item = &batch[0].item;
            let label = context.history().labels(&batch[0].media[..1]).concat();
            let _span = debug_span!("read set", set = item.set, medium = %label).entered();
            let set = context.set_on_media(item.set)?;
            let bytes = total(batch.iter().map(|pick| pick.bytes(self.needs)));
            context.monitor.task(&format!("Reading set {} from {label}", item.set), Some(bytes));
            let ordinals: Vec<_> = batch.iter().map(|pick| (pick.place, pick.ordinals())).collect();
            let new_sink = || PickSink { receiver: Receiver::new(store, self.needs, self.chunk_handling), batch };
            let take_whole = |ordinal: u64, bytes: &[u8]| {
                let mut sink = new_sink();
                sink.begin(ordinal)?;
                sink.write(bytes)
            };
            let outcome =
                reader.read_files(&set, item.position, &ordinals, &mut new_sink(), Some(&take_whole), context.monitor);
            let damage = match outcome {
                Ok(damage) => damage,
                Err(error) => return context.record_read_error(&reader, item, error).map(Some),
            };
            let trouble = self.record_damage(context, batch, store, damage, &label)?;
            first_trouble = first_trouble.or(trouble);
        }
        Ok(first_trouble)
    }

    /// Records the files of an item that are damaged, or have not given what was wanted. Only the latter are trouble.
    fn record_damage(
        &self,
        context: &mut RestoreContext,
        batch: &[Pick],
        store: &ContentStore,
        damage: Damage,
        label: &str,
    ) -> Result<Option<Trouble>> {
        let item = &batch[0].item;
        let mut ordinals = Vec::new();
        let mut missing_contents = Vec::new();
        for pick in batch {
            let mut damaged = Vec::new();
            for wanted in &pick.wanted {
                let is_missing = !store.has_received(self.needs, wanted);
                if is_missing {
                    missing_contents.push(wanted.content);
                }
                if is_missing || Range::any_contains(&damage.pieces, wanted.location.ordinal) {
                    damaged.push(Range::single(wanted.location.ordinal));
                }
            }
            if !damaged.is_empty() {
                let damaged = Range::merge(damaged);
                context.workspace.catalog.add_damage(item, &damaged, &pick.place.volumes(), false)?;
                ordinals.extend(damaged);
            }
        }
        if ordinals.is_empty() {
            return Ok(None);
        }
        missing_contents.sort_unstable();
        missing_contents.dedup();
        let finding = match missing_contents.len() {
            0 => format!("a bundle in set {} is damaged, but not in the files that are needed", item.set),
            count => format!("{} in set {} damaged", words::count(count, "file is", "files are"), item.set),
        };
        let cause = damage.cause.map_or("it is not what its listing says".to_owned(), |cause| cause.message);
        let message = format!("{finding}: medium {label}: {cause}");
        context.troubles.add_incident(EventKind::MediumDamaged, item.set, message.clone());
        if missing_contents.is_empty() {
            return Ok(None);
        }
        let medium = batch[0].media.first().copied();
        Ok(Some(Trouble {
            obstacle: Obstacle::DamagedFiles { item: ItemId::of(item), medium, ordinals },
            error: Error::damaged(message).code(Code::ReadVerifyFailure),
        }))
    }
}

/// Tells the receiver what is wanted from each file of an item.
struct PickSink<'a> {
    receiver: Receiver<'a>,
    /// In the order of the item.
    batch: &'a [Pick],
}

impl FileSink for PickSink<'_> {
    fn begin(&mut self, ordinal: u64) -> Result<()> {
        let after = self.batch.partition_point(|pick| pick.wanted[0].location.ordinal <= ordinal);
        let of_pick = self.batch[..after].last().map_or(&[][..], |pick| &pick.wanted);
        let start = of_pick.partition_point(|wanted| wanted.location.ordinal < ordinal);
        let end = of_pick.partition_point(|wanted| wanted.location.ordinal <= ordinal);
        self.receiver.begin(&of_pick[start..end]);
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.receiver.write(bytes)
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }
}

pub fn no_content_store() -> Error {
    Error::failed("the restore has lost its staging folder")
}
