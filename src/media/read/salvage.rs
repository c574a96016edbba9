//! Works out the items of a set whose manifest is gone, from the note that each object carries.

use std::collections::BTreeMap;

use tracing::debug_span;

use super::cursor::Cursor;
use super::loader::SetOnMedia;
use super::unpack::Unpacker;
use crate::error::Result;
use crate::media::identify::unless_damaged;
use crate::media::item_extent::Packed;
use crate::media::mtf::{Block, Data, Entry, Id, Reader};
use crate::media::vendor_streams::{self, AnchorRecord, ObjectNote, Role, VolumeNote};
use crate::model::{Content, Generation, Monitor, Place, Salvaged};

#[derive(Default)]
pub struct Salvage {
    pub items: Vec<Salvaged>,
    /// Set only for a set that has parity. Parity cannot cover the closing descriptor, so such a set counts as closed
    /// if its manifest is found.
    pub manifest: Option<Place>,
}

/// The objects of one role that have been seen whole and in order.
#[derive(Default)]
struct Progress {
    packed: Packed,
    ends_a_file: bool,
    generation: Option<Generation>,
}

struct FoundObject {
    note: ObjectNote,
    stored_size: u64,
    /// The volume and the address at which the object begins.
    volume: u16,
    address: u64,
}

pub struct Salvager<'r, 'a> {
    cursor: &'r mut Cursor<'a>,
    set: &'r SetOnMedia,
    monitor: &'r dyn Monitor,
    progress: BTreeMap<Role, Progress>,
    /// The anchors that could be read, by the position of their item.
    anchors: BTreeMap<u32, AnchorRecord>,
    /// An object that was cut by the end of a volume.
    cut_object: Option<FoundObject>,
    has_parity: bool,
}

impl<'r, 'a> Salvager<'r, 'a> {
    pub fn new(cursor: &'r mut Cursor<'a>, set: &'r SetOnMedia, monitor: &'r dyn Monitor) -> Self {
        Self {
            cursor,
            set,
            monitor,
            progress: BTreeMap::new(),
            anchors: BTreeMap::new(),
            cut_object: None,
            has_parity: false,
        }
    }

    pub fn run(mut self) -> Result<Salvage> {
        let set = self.set;
        let _span = debug_span!("salvage", set = %set.uuid).entered();
        let mut last_walked = 0;
        for (volume, _) in &set.volumes {
            let sequence = volume.sequence;
            let start = match self.cursor.go_to(set, sequence, None) {
                Ok(start) => start,
                Err(error) if error.is_medium_fault() => continue,
                Err(error) => return Err(error),
            };
            if self.cut_object.is_some() && sequence - 1 != last_walked {
                // The rest of the object was on a volume that is missing.
                self.cut_object = None;
            }
            last_walked = sequence;
            self.walk_volume(start)?;
            self.read_anchors(sequence)?;
        }
        Ok(self.into_salvage())
    }

    fn walk_volume(&mut self, start: u64) -> Result<()> {
        let mut last_good = start;
        loop {
            self.monitor.check()?;
            let before = self.cursor.reader()?.offset();
            let step = self.take_next_block(&mut last_good);
            self.monitor.advance(self.cursor.reader()?.offset().saturating_sub(before));
            match unless_damaged(step)? {
                Some(true) => {}
                Some(false) => return Ok(()),
                None => {
                    self.cursor.recover(Some(last_good))?;
                }
            }
        }
    }

    /// Returns false at the end of the volume.
    fn take_next_block(&mut self, last_good: &mut u64) -> Result<bool> {
        let reader = self.cursor.reader()?;
        let Entry::Block(block) = reader.next_block()? else { return Ok(false) };
        *last_good = block.offset;
        match block.id {
            Id::FILE => self.take_object(&block)?,
            Id::SSET => self.has_parity |= vendor_streams::read_note::<VolumeNote>(reader, &block)?.has_parity,
            _ => {}
        }
        Ok(block.id.is_within_set())
    }

    fn take_object(&mut self, block: &Block) -> Result<()> {
        let volume = self.cursor.volume();
        let reader = self.cursor.reader()?;
        let cut_object = self.cut_object.take();
        let object = if block.is_continuation() {
            next_data_size(reader)?.and(cut_object)
        } else {
            let note = vendor_streams::read_note(reader, block)?;
            next_data_size(reader)?.map(|stored_size| FoundObject {
                note,
                stored_size,
                volume,
                address: block.address(),
            })
        };
        let Some(object) = object else { return Ok(()) };
        if matches!(reader.skip_data()?, Data::Cut) {
            self.cut_object = Some(object);
        } else {
            self.count_object(object, volume);
        }
        Ok(())
    }

    /// Adds a whole object, which ends on `last_volume`, to the progress of its role.
    fn count_object(&mut self, object: FoundObject, last_volume: u16) {
        let FoundObject { note, stored_size, volume, address } = object;
        let progress = self.progress.entry(note.role).or_default();
        let next_index = progress.packed.place.objects;
        // After a repair, the object before the damage is met a second time.
        if note.set != self.set.uuid || note.index < next_index {
            return;
        }
        if note.index > next_index {
            // An object is missing, so the role is not whole.
            progress.ends_a_file = false;
            return;
        }
        progress.packed.begin_object(&note, volume, address);
        progress.packed.extend(stored_size, last_volume);
        progress.generation = progress.generation.take().or(note.generation);
        progress.ends_a_file = note.offset.checked_add(note.length) == Some(note.file.size);
    }

    /// Reads the anchors that end on this volume, while it is still loaded.
    fn read_anchors(&mut self, sequence: u16) -> Result<()> {
        for (role, progress) in &self.progress {
            let Role::Anchor(position) = *role else { continue };
            let place = progress.packed.place;
            if !progress.ends_a_file || place.last_volume != sequence {
                continue;
            }
            let record = Unpacker::new(self.cursor, self.set, self.monitor).read_record(*role, place);
            if let Some(record) = unless_damaged(record)? {
                self.anchors.insert(position, record);
            }
        }
        Ok(())
    }

    fn into_salvage(mut self) -> Salvage {
        let mut salvage = Salvage::default();
        for (role, Progress { packed, ends_a_file, generation }) in self.progress {
            if !ends_a_file {
                continue;
            }
            if role == Role::Manifest && self.has_parity {
                salvage.manifest = Some(packed.place);
            }
            let Role::Item(position) = role else { continue };
            let record = self.anchors.remove(&position).filter(|record| record.objects == packed.place.objects);
            let anchor = record.map(|record| record.anchor);
            let content = match (generation, &anchor) {
                (Some(generation), _) => Content::Log(generation),
                (None, Some(anchor)) => Content::Base(anchor.base.clone()),
                (None, None) => continue,
            };
            salvage.items.push(Salvaged { position, item: packed.into_item(content, self.set.layout), anchor });
        }
        salvage
    }
}

/// Moves to the next stream, and returns its size if it is the data of an object.
fn next_data_size(reader: &mut Reader) -> Result<Option<u64>> {
    Ok(reader.next_stream()?.filter(|stream| stream.id == Id::STAN).map(|stream| stream.length))
}
