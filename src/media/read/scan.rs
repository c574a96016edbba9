//! Finds the sets on one of our media from their two ends, without reading what lies between.

use super::set_reader::{SetOnMedia, SetReader};
use crate::error::{Error, Result};
use crate::media::identify::unless_damaged;
use crate::media::mtf::{Block, Entry, FLB, Id, Reader};
use crate::media::vendor_streams;
use crate::media::vendor_streams::{EndNote, Role, VolumeNote};
use crate::media::write::set_writer::Earlier;
use crate::model::{Manifest, Monitor, Place, SetHead, Volume, VolumeEnd};

#[derive(Clone, Debug, PartialEq)]
pub enum SetEnd {
    /// With no `end`, the medium is full.
    Closed { manifest: Place, end: Option<VolumeEnd> },
    /// On the next medium.
    Continued,
    /// The data stops, or its end cannot be read.
    Unfinished,
}

#[derive(Debug)]
pub struct FoundVolume {
    pub set: SetHead,
    pub volume: Volume,
    pub ending: SetEnd,
}

#[derive(Debug, Default)]
pub struct Found {
    pub volumes: Vec<FoundVolume>,
    /// What could not be read or is not ours. If there is any, the list of volumes may be short.
    pub problems: Vec<String>,
}

impl SetReader<'_> {
    /// The sets on the loaded medium from `block` on.
    pub fn find_sets(&mut self, block: u64, monitor: &dyn Monitor) -> Result<Found> {
        let reader = self.reader()?;
        reader.seek(block.saturating_mul(reader.block_size()))?;
        let (mut found, mut last_good) = (Found::default(), reader.offset());
        loop {
            monitor.check()?;
            let reader = self.reader()?;
            let step = reader.next_block().and_then(|entry| match entry {
                Entry::Block(block) => {
                    last_good = block.offset;
                    found.take_block(reader, &block).map(|()| true)
                }
                Entry::Filemark => Ok(true),
                Entry::End => Ok(false),
            });
            match step {
                Ok(true) => {}
                Ok(false) => return Ok(found),
                Err(error) if error.kind == crate::error::Kind::Damaged => {
                    // A file that simply stops is what a killed backup leaves, and no more than that.
                    let (is_at_end, offset) = (reader.is_at_end()?, reader.offset());
                    if is_at_end {
                        return Ok(found);
                    }
                    // On tape the data of a set has been passed since the last block.
                    let from = if offset - last_good.min(offset) < 16 << 20 { last_good } else { offset / FLB * FLB };
                    if self.mend(from, offset)? {
                        continue;
                    }
                    found.problems.push(error.message);
                    if !self.reader()?.skip_file()? {
                        self.reader()?.resync()?;
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub fn read_manifest_at(&mut self, set: &SetOnMedia, place: Place, monitor: &dyn Monitor) -> Result<Manifest> {
        self.read_record(set, Role::Manifest, place, monitor)
    }

    /// What an appended set has to know, if the set that ends at `end` is the one expected.
    pub fn check_end(&mut self, set: uuid::Uuid, end: VolumeEnd) -> Result<Option<Earlier>> {
        let reader = self.reader()?;
        reader.seek(end.mark.saturating_mul(reader.block_size()))?;
        let Some(Entry::Block(block)) = unless_damaged(reader.next_block())? else { return Ok(None) };
        let note = unless_damaged(vendor_streams::read_note::<EndNote>(reader, &block))?;
        let is_closed = note.is_some_and(|note| note.start.set.uuid == set)
            && matches!(unless_damaged(reader.next_block())?, Some(Entry::Filemark));
        let filemarks = reader.soft_filemarks_to(end.next - 1)?;
        Ok(is_closed.then(|| Earlier { set_number: block.u16(78), end_mark: end.mark, filemarks }))
    }
}

/// A file's last soft filemark lists the earlier ones, which saves a read for each object. It stays where it is
/// unless that leads to the end of this very set.
fn leap_to_end(reader: &mut Reader, start: &Block, set: uuid::Uuid) -> Result<()> {
    let Some(end) = reader.next_file_start() else { return Ok(()) };
    reader.seek(end)?;
    if let Some(Entry::Block(block)) = unless_damaged(reader.next_block())?
        && block.id == Id::ESET
        && unless_damaged(vendor_streams::read_note::<EndNote>(reader, &block))?
            .is_some_and(|note| note.start.set.uuid == set)
    {
        return reader.seek(end);
    }
    reader.seek(start.offset)?;
    reader.next_block().map(drop)
}

impl Found {
    fn take_block(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        match block.id {
            Id::SSET => {
                let VolumeNote { set, volume, .. } = vendor_streams::read_note(reader, block)?;
                if volume.start_block != block.offset / reader.block_size() {
                    return Err(Error::damaged(format!(
                        "the set at byte {} was written at another place",
                        block.offset
                    )));
                }
                self.volumes.pop_if(|last| last.set.uuid == set.uuid);
                let uuid = set.uuid;
                self.volumes.push(FoundVolume { set, volume, ending: SetEnd::Unfinished });
                if reader.skip_file()? { Ok(()) } else { leap_to_end(reader, block, uuid) }
            }
            Id::ESET => {
                let EndNote { start: VolumeNote { set, volume, .. }, manifest, is_full } =
                    vendor_streams::read_note(reader, block)?;
                let is_marked = matches!(unless_damaged(reader.next_block())?, Some(Entry::Filemark));
                let (mark, next) = (block.offset / reader.block_size(), reader.offset() / reader.block_size());
                let ending =
                    SetEnd::Closed { manifest, end: (is_marked && !is_full).then_some(VolumeEnd { mark, next }) };
                self.volumes.pop_if(|last| last.set.uuid == set.uuid);
                self.volumes.push(FoundVolume { set, volume, ending });
                Ok(())
            }
            Id::EOTM => {
                let open = self.volumes.last_mut().filter(|last| last.ending == SetEnd::Unfinished);
                open.into_iter().for_each(|last| last.ending = SetEnd::Continued);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}

/// Everything that `media scan` and a restore do with a medium, on any bytes.
#[cfg(any(test, fuzzing))]
pub fn scan_anything(bytes: &[u8]) {
    use crate::media::device::Device;
    use crate::media::device::memory::Memory;
    use crate::model::{Location, Medium, Silent};

    struct Only<'a>(&'a [u8]);

    impl super::set_reader::MediaLoader for Only<'_> {
        fn load(&self, _medium: &Medium) -> Result<Box<dyn Device>> {
            Ok(Memory::holding(self.0))
        }
    }

    let (loader, mut device) = (Only(bytes), Memory::holding(bytes));
    let Ok(crate::media::Identity::Ours { label, .. }) = crate::media::identify(&mut *device) else { return };
    let medium = Medium::new(label, Location::Cartridge, None);
    let Ok(mut reader) = SetReader::on(&loader, &medium, &mut *device) else { return };
    for found in reader.find_sets(0, &Silent).unwrap_or_default().volumes {
        let set = SetOnMedia::new(&found.set, vec![(found.volume, medium.clone())]);
        let _ = reader.read_manifest(&set, &Silent);
        for salvaged in reader.salvage(&set, &Silent).unwrap_or_default().items {
            let _ = reader.read_record::<serde_json::Value>(
                &set,
                Role::Item(salvaged.position),
                salvaged.item.place,
                &Silent,
            );
        }
    }
}
