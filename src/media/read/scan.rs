//! Finds the sets on one of our media from their two ends, without reading what lies between.

use tracing::debug_span;
use uuid::Uuid;

use super::cursor::Cursor;
use super::loader::SetOnMedia;
use crate::error::{Error, Kind, Result};
use crate::media::identify::unless_damaged;
use crate::media::mtf::offsets::eset;
use crate::media::mtf::{Block, Entry, FLB, Id, Reader};
use crate::media::vendor_streams::{self, EndNote, VolumeNote};
use crate::media::write::allocator::AppendPoint;
use crate::model::{Monitor, Place, SetHead, Volume, VolumeEnd};

/// How far before damage a repair may begin. On tape, all the data of a set may lie between the last block that was
/// read and the damage.
const LONGEST_LOOK_BACK: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq)]
pub enum SetEnd {
    /// With no `end`, the medium is full. `size` is what the set takes on all its media, if it says so.
    Closed { manifest: Place, end: Option<VolumeEnd>, size: Option<u64> },
    /// The set continues on the next medium.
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

pub struct SetFinder<'r, 'a> {
    cursor: &'r mut Cursor<'a>,
    found: Found,
    /// The offset of the last block that was read.
    last_good: u64,
}

impl<'r, 'a> SetFinder<'r, 'a> {
    pub fn new(cursor: &'r mut Cursor<'a>) -> Self {
        Self { cursor, found: Found::default(), last_good: 0 }
    }

    pub fn find_sets(mut self, first_block: u64, monitor: &dyn Monitor) -> Result<Found> {
        let _span = debug_span!("find_sets", first_block).entered();
        let reader = self.cursor.reader()?;
        reader.seek(first_block.saturating_mul(reader.block_size()))?;
        self.last_good = reader.offset();
        loop {
            monitor.check()?;
            match self.take_next_entry() {
                Ok(true) => {}
                Ok(false) => return Ok(self.found),
                Err(error) if error.kind == Kind::Damaged => {
                    // A file that simply stops is what a killed backup leaves, and is not reported as a problem.
                    if self.cursor.reader()?.is_at_end()? {
                        return Ok(self.found);
                    }
                    self.repair_or_skip(error)?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Returns false at the end of the data.
    fn take_next_entry(&mut self) -> Result<bool> {
        let reader = self.cursor.reader()?;
        match reader.next_block()? {
            Entry::Block(block) => {
                self.last_good = block.offset;
                self.found.take_block(reader, &block)?;
                Ok(true)
            }
            Entry::Filemark => Ok(true),
            Entry::End => Ok(false),
        }
    }

    fn repair_or_skip(&mut self, damage: Error) -> Result<()> {
        let offset = self.cursor.reader()?.offset();
        let is_near = offset.saturating_sub(self.last_good) < LONGEST_LOOK_BACK;
        let from = if is_near { self.last_good } else { offset / FLB * FLB };
        if self.cursor.repair(from, offset)? {
            return Ok(());
        }
        self.found.problems.push(damage.message);
        let reader = self.cursor.reader()?;
        if !reader.skip_file()? {
            reader.resync()?;
        }
        Ok(())
    }
}

/// Returns the place of the manifest, or `None` if the set was never closed.
pub fn find_manifest(cursor: &mut Cursor, set: &SetOnMedia) -> Result<Option<Place>> {
    let last_volume = set.volumes.last().map_or(0, |(volume, _)| volume.sequence);
    let mut last_good = cursor.go_to(set, last_volume, None)?;
    // A drive winds to the filemark behind the data. In a file, the blocks have to be walked.
    while !cursor.reader()?.skip_file()? {
        match unless_damaged(cursor.reader()?.next_block())? {
            Some(Entry::Block(block)) => last_good = block.offset,
            Some(Entry::Filemark | Entry::End) => break,
            None => {
                cursor.recover(Some(last_good))?;
            }
        }
    }
    let reader = cursor.reader()?;
    match reader.next_block()? {
        Entry::Block(block) if block.id == Id::ESET => {
            let note: EndNote = vendor_streams::read_note(reader, &block)?;
            Ok((note.start.set.uuid == set.uuid).then_some(note.manifest))
        }
        _ => Ok(None),
    }
}

/// Returns what a set that is appended at `end` has to know, or `None` unless `set` really ends there.
pub fn check_end(reader: &mut Reader, set: Uuid, end: VolumeEnd) -> Result<Option<AppendPoint>> {
    reader.seek(end.mark.saturating_mul(reader.block_size()))?;
    let Some(Entry::Block(block)) = unless_damaged(reader.next_block())? else { return Ok(None) };
    let is_closed = has_end_note_of(reader, &block, set)? && is_filemark_next(reader)?;
    let filemarks = reader.soft_filemarks_to(end.next - 1)?;
    if !is_closed {
        return Ok(None);
    }
    let set_number = block.u16(eset::NUMBER);
    Ok(Some(AppendPoint { set_number, end_mark: end.mark, filemarks }))
}

fn has_end_note_of(reader: &mut Reader, block: &Block, set: Uuid) -> Result<bool> {
    let note = unless_damaged(vendor_streams::read_note::<EndNote>(reader, block))?;
    Ok(note.is_some_and(|note| note.start.set.uuid == set))
}

fn is_filemark_next(reader: &mut Reader) -> Result<bool> {
    Ok(matches!(unless_damaged(reader.next_block())?, Some(Entry::Filemark)))
}

/// Jumps to the end of the set that begins at `start`, which saves a read for each object. That is possible because
/// the last soft filemark of a file lists the earlier ones. The reader stays at `start` unless the next of those
/// filemarks leads to the end of this very set.
fn jump_to_end(reader: &mut Reader, start: &Block, set: Uuid) -> Result<()> {
    let Some(end) = reader.next_file_start() else { return Ok(()) };
    reader.seek(end)?;
    if let Some(Entry::Block(block)) = unless_damaged(reader.next_block())?
        && block.id == Id::ESET
        && has_end_note_of(reader, &block, set)?
    {
        return reader.seek(end);
    }
    reader.seek(start.offset)?;
    reader.next_block()?;
    Ok(())
}

impl Found {
    fn take_block(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        match block.id {
            Id::SSET => self.take_set_start(reader, block)?,
            Id::ESET => self.take_set_end(reader, block)?,
            Id::EOTM => {
                if let Some(last) = self.volumes.last_mut()
                    && last.ending == SetEnd::Unfinished
                {
                    last.ending = SetEnd::Continued;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Records the set, and skips its data if the medium allows.
    fn take_set_start(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let VolumeNote { set, volume, .. } = vendor_streams::read_note(reader, block)?;
        if volume.start_block != block.offset / reader.block_size() {
            return Err(Error::damaged(format!("the set at byte {} was written at another place", block.offset)));
        }
        let uuid = set.uuid;
        self.record(FoundVolume { set, volume, ending: SetEnd::Unfinished });
        if !reader.skip_file()? {
            jump_to_end(reader, block, uuid)?;
        }
        Ok(())
    }

    fn take_set_end(&mut self, reader: &mut Reader, block: &Block) -> Result<()> {
        let EndNote { start, manifest, is_full, size } = vendor_streams::read_note(reader, block)?;
        let has_filemark = is_filemark_next(reader)?;
        let mark = block.offset / reader.block_size();
        let next = reader.offset() / reader.block_size();
        let end = (has_filemark && !is_full).then_some(VolumeEnd { mark, next });
        let size = size.map(|size| size.saturating_add(reader.offset().saturating_sub(block.offset)));
        self.record(FoundVolume {
            set: start.set,
            volume: start.volume,
            ending: SetEnd::Closed { manifest, end, size },
        });
        Ok(())
    }

    /// Adds a volume, or replaces the last volume if that is of the same set.
    fn record(&mut self, volume: FoundVolume) {
        self.volumes.pop_if(|last| last.set.uuid == volume.set.uuid);
        self.volumes.push(volume);
    }
}
