//! With a set's manifest gone, works out its items from what each object says of itself.

use std::collections::BTreeMap;

use super::set_reader::{SetOnMedia, SetReader};
use crate::error::{Kind, Result};
use crate::media::identify::unless_damaged;
use crate::media::item_extent::Packed;
use crate::media::mtf::{Block, Data, Entry, Id, Reader};
use crate::media::vendor_streams;
use crate::media::vendor_streams::{AnchorRecord, ObjectNote, Role, VolumeNote};
use crate::model::{Content, Generation, Monitor, Place, Salvaged};

/// The objects of one role that have been seen whole and in order.
#[derive(Default)]
struct Progress {
    packed: Packed,
    ends_a_file: bool,
    generation: Option<Generation>,
}

#[derive(Default)]
struct Walk {
    tallies: BTreeMap<Role, Progress>,
    /// An object that was cut by the end of a volume: what it says, its stored size, and where it began.
    cut: Option<(ObjectNote, u64, Place)>,
    has_parity: bool,
}

#[derive(Default)]
pub struct Salvage {
    pub items: Vec<Salvaged>,
    /// Parity cannot cover the descriptor that follows it, so a set that has parity counts with only its manifest.
    pub manifest: Option<Place>,
}

impl SetReader<'_> {
    /// Goes through the volumes that can be had. Whether the data is sound shows only when it is restored.
    pub fn salvage(&mut self, set: &SetOnMedia, monitor: &dyn Monitor) -> Result<Salvage> {
        let (mut walk, mut anchors, mut last) = (Walk::default(), BTreeMap::new(), 0);
        for sequence in set.volumes.iter().map(|(volume, _)| volume.sequence) {
            let start = match self.go_to(set, sequence, None) {
                Err(error) if matches!(error.kind, Kind::Unavailable | Kind::Gone | Kind::Damaged) => continue,
                outcome => outcome?,
            };
            walk.cut.take_if(|_| sequence - 1 != last);
            last = sequence;
            walk.volume(self, set, start, monitor)?;
            // While their volume is still loaded.
            for (role, progress) in walk
                .tallies
                .iter()
                .filter(|(_, progress)| progress.ends_a_file && progress.packed.place.last_volume == sequence)
            {
                if let Role::Anchor(position) = role {
                    let record =
                        unless_damaged(self.read_record::<AnchorRecord>(set, *role, progress.packed.place, monitor))?;
                    anchors.extend(record.map(|record| (*position, record)));
                }
            }
        }
        let manifest = walk.tallies.get(&Role::Manifest).filter(|progress| progress.ends_a_file && walk.has_parity);
        let manifest = manifest.map(|progress| progress.packed.place);
        let whole = walk.tallies.into_iter().filter(|(_, progress)| progress.ends_a_file);
        let salvaged = whole.filter_map(|(role, Progress { packed, generation, .. })| {
            let Role::Item(position) = role else { return None };
            let anchor = anchors
                .remove(&position)
                .filter(|record| record.objects == packed.place.objects)
                .map(|record| record.anchor);
            let content =
                generation.map(Content::Log).or_else(|| Some(Content::Base(anchor.as_ref()?.base.clone())))?;
            Some(Salvaged { position, item: packed.into_item(content, set.layout), anchor })
        });
        Ok(Salvage { items: salvaged.collect(), manifest })
    }
}

impl Walk {
    fn volume(&mut self, source: &mut SetReader, set: &SetOnMedia, start: u64, monitor: &dyn Monitor) -> Result<()> {
        let (sequence, mut last_good) = (source.volume(), start);
        loop {
            monitor.check()?;
            let reader = source.reader()?;
            let before = reader.offset();
            let step = reader.next_block().and_then(|entry| {
                let Entry::Block(block) = entry else { return Ok(false) };
                last_good = block.offset;
                match block.id {
                    Id::FILE => self.object(reader, &block, set, sequence)?,
                    Id::SSET => self.has_parity |= vendor_streams::read_note::<VolumeNote>(reader, &block)?.has_parity,
                    _ => {}
                }
                Ok(block.id.is_within_set())
            });
            monitor.advance(reader.offset().saturating_sub(before));
            match unless_damaged(step)? {
                Some(true) => {}
                Some(false) => return Ok(()),
                None => {
                    source.recover(Some(last_good))?;
                }
            }
        }
    }

    fn object(&mut self, reader: &mut Reader, block: &Block, set: &SetOnMedia, sequence: u16) -> Result<()> {
        let earlier = self.cut.take().filter(|_| block.is_continuation());
        let note =
            if block.is_continuation() { None } else { Some(vendor_streams::read_note::<ObjectNote>(reader, block)?) };
        let Some(data) = reader.next_stream()?.filter(|stream| stream.id == Id::STAN) else { return Ok(()) };
        let place = Place { first_volume: sequence, address: block.address(), ..Place::default() };
        let Some((note, stored, place)) = earlier.or(note.map(|note| (note, data.length, place))) else {
            return Ok(());
        };
        if matches!(reader.skip_data()?, Data::Cut) {
            self.cut = Some((note, stored, place));
            return Ok(());
        }
        let progress = self.tallies.entry(note.role).or_default();
        if note.set != set.uuid || note.index != progress.packed.place.objects {
            // After a repair, the object before it comes again.
            progress.ends_a_file &= note.set != set.uuid || note.index < progress.packed.place.objects;
            return Ok(());
        }
        progress.packed.begin_object(&note, place.first_volume, place.address);
        progress.packed.extend(stored, sequence);
        progress.generation = progress.generation.take().or(note.generation);
        progress.ends_a_file = note.offset.checked_add(note.length) == Some(note.file.size);
        Ok(())
    }
}
