//! Lays a set out on media: its descriptors, its objects, and MTF's rules for running on to the next medium.
//!
//! Other readers cannot join an object that is split, so a volume ends between objects whenever the next one
//! would fit on an empty medium.

use crate::error::{Error, Result};
use crate::media::device::{Device, Room};
use crate::media::mtf::parity::Policy;
use crate::media::mtf::{Draft, FLB, Id, Output, StreamHeader};
use crate::media::vendor_streams::{DATA_CRC, EndNote, ObjectNote, Role, VolumeNote};
use crate::media::{mtf, vendor_streams};
use crate::model::{Compression, FileInfo, Label, Monitor, Place, SetHead, Volume, VolumeEnd};

/// An object's CRC stream and its padding, at their worst.
const OBJECT_TAIL: u64 = 2 * FLB;
/// The descriptors and the padding around parity, with some to spare.
const PARITY_HEAD: u64 = 8 * FLB;
/// The label, its filemark, and the four descriptors that a volume repeats, with some to spare.
const VOLUME_HEAD: u64 = 8 * FLB;

/// A medium that has been checked, and is positioned for writing.
pub struct LoadedMedium {
    pub device: Box<dyn Device>,
    pub label: Label,
    /// None at the start of the medium, where the label is written first.
    pub after: Option<Earlier>,
}

/// What a set that is appended has to know of those before it.
pub struct Earlier {
    pub set_number: u16,
    /// The block of the last ESET.
    pub end_mark: u64,
    pub filemarks: Vec<u32>,
}

/// Where a set's media come from.
pub trait MediaAllocator: Send {
    /// The next medium. After `previous` it has to be an empty one, and continues that one's family.
    fn mount(&mut self, previous: Option<&Volume>, monitor: &dyn Monitor) -> Result<LoadedMedium>;

    /// The set begins or goes on at this place, or has ended there with room for another.
    fn record(&mut self, volume: &Volume, end: Option<VolumeEnd>) -> Result<()>;
}

/// Hears when the writer starts and stops waiting for a medium.
pub trait Watcher: Monitor {
    fn set_waiting(&self, _is_waiting: bool) {}
}

/// Writes a label and its filemark at the start of a medium.
pub fn write_label(device: Box<dyn Device>, label: &Label) -> Result<Output> {
    labelled(Output::new(device, Vec::new()), label)
}

fn labelled(mut output: Output, label: &Label) -> Result<Output> {
    let tape = mtf::tape(label, output.has_soft_filemarks()).seal(0, 0);
    vendor_streams::write_noted(&mut output, &tape, &vendor_streams::encode_note(label)?)?;
    output.filemark().map(|()| output)
}

pub struct Object {
    pub folder: String,
    pub name: String,
    pub note: ObjectNote,
}

pub struct SetWriter<'a> {
    allocator: &'a mut dyn MediaAllocator,
    head: &'a SetHead,
    /// None only between two media.
    output: Option<Output>,
    volume: Volume,
    /// The volumes before this one.
    done: Vec<Volume>,
    /// The block of the last ESET on this medium.
    end_mark: Option<u64>,
    /// The size of this medium when it was empty, if it has a set one.
    capacity: Option<u64>,
    /// Whether a new medium would have no more room than this one.
    is_fresh: bool,
    set_number: u16,
    control_id: u32,
    folder: Option<(String, u32)>,
    file_id: u32,
    /// The FILE block of the object being written, and how much of its data is still to come.
    open: Option<(Draft, u64)>,
    parity: Option<Policy>,
    /// How many groups have had their parity.
    groups: u64,
}

impl<'a> SetWriter<'a> {
    /// `parity` is in thousandths.
    pub fn begin(
        allocator: &'a mut dyn MediaAllocator,
        head: &'a SetHead,
        parity: Option<u16>,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let mounted = allocator.mount(None, monitor)?;
        let parity = parity.map(|per_mille| Policy::new(per_mille, mounted.device.block_size() as u64));
        let mut writer = Self {
            allocator,
            head,
            output: None,
            volume: Volume { sequence: 1, label: mounted.label.clone(), start_block: 0, start_address: 0 },
            done: Vec::new(),
            end_mark: None,
            capacity: None,
            is_fresh: true,
            set_number: mounted.after.as_ref().map_or(1, |earlier| earlier.set_number.wrapping_add(1)),
            control_id: 0,
            folder: None,
            file_id: 0,
            open: None,
            parity,
            groups: 0,
        };
        writer.start_volume(mounted, 1, 0)?;
        Ok(writer)
    }

    pub fn volume(&self) -> u16 {
        self.volume.sequence
    }

    /// The size of the first medium when it was empty, if it has a set one.
    pub fn capacity(&self) -> Option<u64> {
        self.capacity
    }

    pub fn volumes(&self) -> Vec<Volume> {
        self.done.iter().chain([&self.volume]).cloned().collect()
    }

    /// Writes an object's descriptors, and returns the address of its FILE block. `size` bytes must follow.
    pub fn begin_object(&mut self, object: &Object, size: u64, watcher: &dyn Watcher) -> Result<u64> {
        let note = vendor_streams::encode_note(&object.note)?;
        let head = 4 * FLB + note.len() as u64;
        let length = self.output()?.group_length();
        if self.parity.is_some_and(|policy| policy.is_full(length)) {
            self.close_group()?;
        }
        // The parity has to fit behind it.
        let length = self.output()?.group_length() + head + size + OBJECT_TAIL;
        let size_with_parity = size + self.parity.map_or(0, |policy| policy.geometry(length).size() + PARITY_HEAD);
        if self.should_break_before(object.note.role, head, size_with_parity)? {
            self.next_volume(watcher)?;
        }
        // Parity cannot follow half an object, so none is cut then.
        let least = if self.parity.is_some() { size } else { 0 };
        if self.usable()?.is_some_and(|usable| usable < head + 2 * FLB + OBJECT_TAIL + least) {
            return Err(Error::failed(format!("{} does not fit on one medium", object.name)).hint("Raise volume_size."));
        }
        self.is_fresh = false;
        self.describe(object, &note, size)
    }

    /// Follows all that has been written since the last time with its parity.
    fn close_group(&mut self) -> Result<()> {
        let length = self.output()?.group_length();
        let Some(policy) = &mut self.parity else { return Ok(()) };
        let geometry = policy.geometry(length);
        policy.keep_up_with(geometry);
        let (folder, name, size) =
            (format!("set-{}/parity", self.head.id), format!("{:06}", self.groups + 1), geometry.size() + FLB);
        let note = ObjectNote {
            set: self.head.uuid,
            role: Role::Parity,
            index: self.groups,
            ordinal: self.groups,
            folder: folder.clone(),
            file: FileInfo { name: name.clone(), size, modified: self.head.started },
            offset: 0,
            length: size,
            encoding: Compression::None,
            generation: None,
            sealed: None,
        };
        self.groups += 1;
        let json = vendor_streams::encode_note(&note)?;
        self.describe(&Object { folder, name, note }, &json, size)?;
        let crc = self.output()?.parity(geometry)?;
        self.open = None;
        self.output()?.stream(DATA_CRC, &crc.to_le_bytes())
    }

    fn describe(&mut self, object: &Object, note: &[u8], size: u64) -> Result<u64> {
        if self.folder.as_ref().is_none_or(|(folder, _)| *folder != object.folder) {
            let id = self.folder.as_ref().map_or(1, |(_, id)| id + 1);
            self.folder = Some((object.folder.clone(), id));
            self.block(mtf::directory(&object.folder, id, self.head.started), None)?;
        }
        self.file_id = self.file_id.wrapping_add(1);
        let directory = self.folder.as_ref().map_or(0, |(_, id)| *id);
        let file = mtf::file(&object.name, size, object.note.file.modified, directory, self.file_id);
        let address = self.block(file.clone(), Some(note))?;
        self.output()?.stream_header(StreamHeader::new(Id::STAN, size))?;
        self.open = Some((file, size));
        Ok(address)
    }

    pub fn write(&mut self, mut bytes: &[u8], watcher: &dyn Watcher) -> Result<()> {
        while !bytes.is_empty() {
            let remaining = self.open.as_ref().map_or(0, |(_, remaining)| *remaining);
            if bytes.len() as u64 > remaining {
                return Err(Error::failed("a file gave more bytes than it announced"));
            }
            let count = self.cut_point(remaining)?.map_or(bytes.len(), |cut| cut.min(bytes.len() as u64) as usize);
            if count == 0 {
                self.output()?.cut();
                self.next_volume(watcher)?;
                continue;
            }
            self.output()?.data(&bytes[..count])?;
            bytes = &bytes[count..];
            self.open.iter_mut().for_each(|(_, remaining)| *remaining -= count as u64);
        }
        Ok(())
    }

    pub fn end_object(&mut self, crc: u32) -> Result<()> {
        match self.open.take() {
            Some((_, 0)) => self.output()?.stream(DATA_CRC, &crc.to_le_bytes()),
            _ => Err(Error::failed("a file gave fewer bytes than it announced")),
        }
    }

    /// Closes the set. When this returns, it is safely on its media.
    pub fn finish(mut self, manifest: Place) -> Result<()> {
        self.close_group()?;
        let end = mtf::end_of_set(self.head, self.set_number).seal(0, self.control_id);
        let start = self.volume_note();
        let output = self.output()?;
        output.filemark()?;
        let (mark, is_full) = (output.offset() / output.block_size(), !output.room().less(3 * FLB).suits_a_set());
        vendor_streams::write_noted(
            output,
            &end,
            &vendor_streams::encode_note(&EndNote { start, manifest, is_full })?,
        )?;
        let next = self.close_medium()?;
        self.allocator.record(&self.volume, (!is_full).then_some(VolumeEnd { mark, next }))
    }

    fn volume_note(&self) -> VolumeNote {
        VolumeNote { set: self.head.clone(), volume: self.volume.clone(), has_parity: self.parity.is_some() }
    }

    fn output(&mut self) -> Result<&mut Output> {
        self.output.as_mut().ok_or_else(|| Error::failed("no medium is loaded"))
    }

    fn next_address(&mut self) -> Result<u64> {
        let Volume { start_block, start_address, .. } = self.volume;
        let output = self.output()?;
        Ok(start_address + (output.next_block_offset() - start_block * output.block_size()) / FLB)
    }

    fn block(&mut self, draft: Draft, note: Option<&[u8]>) -> Result<u64> {
        let address = self.next_address()?;
        let sealed = draft.seal(address, self.control_id);
        self.control_id = self.control_id.wrapping_add(1);
        match note {
            Some(note) => vendor_streams::write_noted(self.output()?, &sealed, note)?,
            None => self.output()?.block(&sealed)?,
        }
        Ok(address)
    }

    /// The room that is left once the closing `filemark, EOTM or ESET, filemark` is provided for.
    fn usable(&mut self) -> Result<Option<u64>> {
        let keys: u64 = self.head.recipients.iter().map(|key| key.len() as u64).sum();
        let output = self.output()?;
        Ok(match output.room() {
            Room::Plenty => None,
            Room::Exactly(bytes) | Room::Warned(bytes) => {
                Some(bytes.saturating_sub(3 * output.block_size() + FLB + keys))
            }
        })
    }

    fn should_break_before(&mut self, role: Role, head: u64, size: u64) -> Result<bool> {
        let whole = head + size + OBJECT_TAIL;
        let Some(usable) = self.usable()?.filter(|_| !self.is_fresh) else { return Ok(false) };
        let fits_here = whole + 2 * FLB <= usable;
        if matches!(self.output()?.room(), Room::Warned(_)) {
            // Only what rounds off the data already written goes beyond the warning.
            return Ok(matches!(role, Role::Item(_)) || !fits_here);
        }
        let fits_empty_medium = self.capacity.is_some_and(|capacity| whole + VOLUME_HEAD + 4 * FLB <= capacity);
        Ok(!fits_here && (fits_empty_medium || self.parity.is_some() || usable < head + 2 * FLB + OBJECT_TAIL))
    }

    /// After how many more bytes the open object has to be cut, if it does. At least one is left for the next medium.
    fn cut_point(&mut self, remaining: u64) -> Result<Option<u64>> {
        let Some(usable) =
            self.usable()?.filter(|usable| *usable < remaining + OBJECT_TAIL).filter(|_| self.parity.is_none())
        else {
            return Ok(None);
        };
        let output = self.output()?;
        let (offset, block) = (output.offset(), output.block_size());
        Ok(match output.room() {
            Room::Warned(_) => Some(offset.next_multiple_of(block) - offset).filter(|cut| *cut < remaining),
            _ => ((offset + usable.min(remaining - 1)) / block * block).checked_sub(offset),
        })
    }

    /// Returns the block behind its last filemark.
    fn close_medium(&mut self) -> Result<u64> {
        let output = self.output()?;
        output.filemark()?;
        let end = output.offset() / output.block_size();
        self.output.take().map_or(Ok(()), Output::finish).map(|()| end)
    }

    fn next_volume(&mut self, watcher: &dyn Watcher) -> Result<()> {
        self.close_group()?;
        // Addresses go on from the split, so those of the repeated descriptors count back from it.
        let repeated = 2 + u64::from(self.folder.is_some()) + u64::from(self.open.is_some());
        let start_address = self.next_address()?.saturating_sub(repeated);
        let sequence = self.volume.sequence.checked_add(1).ok_or_else(|| {
            Error::failed(format!("a set cannot span more than {} media", u16::MAX)).hint("Raise volume_size.")
        })?;
        let end = mtf::end_of_medium(self.end_mark).seal(0, 0);
        let output = self.output()?;
        output.filemark()?;
        output.block(&end)?;
        self.close_medium()?;

        watcher.set_waiting(true);
        let mounted = self.allocator.mount(Some(&self.volume), watcher)?;
        watcher.set_waiting(false);
        self.done.push(self.volume.clone());
        self.start_volume(mounted, sequence, start_address)?;
        if let Some((folder, id)) = &self.folder {
            self.block(mtf::directory(folder, *id, self.head.started).continuation(), None)?;
        }
        if let Some((file, remaining)) = self.open.clone() {
            self.block(file.continuation(), None)?;
            let rest =
                StreamHeader { media_attributes: StreamHeader::CONTINUE, ..StreamHeader::new(Id::STAN, remaining) };
            self.output()?.stream_header(rest)?;
        }
        Ok(())
    }

    fn start_volume(&mut self, mounted: LoadedMedium, sequence: u16, start_address: u64) -> Result<()> {
        let LoadedMedium { device, label, after } = mounted;
        self.capacity = match device.room() {
            Room::Exactly(bytes) => Some(bytes + device.position() * device.block_size() as u64),
            _ => None,
        };
        (self.end_mark, self.is_fresh) =
            (after.as_ref().map(|earlier| earlier.end_mark), after.is_none() && self.open.is_none());
        let is_empty = after.is_none();
        let mut output = Output::new(device, after.map(|earlier| earlier.filemarks).unwrap_or_default());
        if self.parity.is_some() {
            output.begin_group();
        }
        let output = if is_empty { labelled(output, &label)? } else { output };
        let start_block = output.offset() / output.block_size();
        (self.output, self.volume) = (Some(output), Volume { sequence, label, start_block, start_address });
        self.allocator.record(&self.volume, None)?;

        let starred = |draft: Draft| if sequence > 1 { draft.continuation() } else { draft };
        let note = vendor_streams::encode_note(&self.volume_note())?;
        self.block(starred(mtf::start_of_set(self.head, self.set_number, start_block)), Some(&note))?;
        self.block(starred(mtf::volume(self.head)), None).map(drop)
    }
}
