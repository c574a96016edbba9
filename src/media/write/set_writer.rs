//! Lays a set out on media: its descriptors, its objects, and MTF's rules for running on to the next medium.
//!
//! Other readers cannot join an object that is split, so a volume ends between objects whenever the next one
//! would fit on an empty medium.

use tracing::debug;

use super::allocator::{LoadedMedium, MediaAllocator};
use crate::error::{Error, Result};
use crate::media::device::{Device, Room};
use crate::media::mtf::parity::Policy;
use crate::media::mtf::{self, Draft, FLB, Id, Output, StreamHeader};
use crate::media::vendor_streams::{self, DATA_CRC, EndNote, ObjectNote, Role, VolumeNote};
use crate::model::{Compression, FileInfo, Label, Monitor, Place, SetHead, Volume, VolumeEnd};

/// An object's CRC stream and its padding, at their worst.
const OBJECT_TAIL: u64 = 2 * FLB;
/// The descriptors and the padding around parity, with some to spare.
const PARITY_HEAD: u64 = 8 * FLB;
/// The label, its filemark, and the four descriptors that a volume repeats, with some to spare.
const VOLUME_HEAD: u64 = 8 * FLB;

/// Is told when the writer starts and stops waiting for a medium.
pub trait Watcher: Monitor {
    fn set_waiting(&self, _is_waiting: bool) {}
}

/// Writes a label and its filemark at the start of a medium.
pub fn write_label(device: Box<dyn Device>, label: &Label) -> Result<Output> {
    let mut output = Output::new(device, Vec::new());
    write_label_to(&mut output, label)?;
    Ok(output)
}

fn write_label_to(output: &mut Output, label: &Label) -> Result<()> {
    debug!(medium = %label.name, "writing the label");
    let tape = mtf::tape(label, output.has_soft_filemarks()).encode(0, 0);
    vendor_streams::write_block_with_note(output, &tape, &vendor_streams::encode_note(label)?)?;
    output.filemark()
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
    finished_volumes: Vec<Volume>,
    /// How many bytes the set has written to those.
    finished_bytes: u64,
    /// Where the set began to write to this medium.
    start_offset: u64,
    /// The block of the last ESET on this medium.
    end_mark: Option<u64>,
    /// The size of this medium when it was empty, if it has a size limit.
    capacity: Option<u64>,
    /// Whether a new medium would have no more room than this one.
    is_fresh: bool,
    set_number: u16,
    control_id: u32,
    /// The folder of the last DIRB block, with its directory id.
    folder: Option<(String, u32)>,
    file_id: u32,
    /// The FILE block of the object being written, and how much of its data is still to come.
    open_object: Option<(Draft, u64)>,
    parity: Option<Policy>,
    /// How many groups have been closed with their parity.
    parity_groups: u64,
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
            finished_volumes: Vec::new(),
            finished_bytes: 0,
            start_offset: 0,
            end_mark: None,
            capacity: None,
            is_fresh: true,
            set_number: mounted.after.as_ref().map_or(1, |earlier| earlier.set_number.wrapping_add(1)),
            control_id: 0,
            folder: None,
            file_id: 0,
            open_object: None,
            parity,
            parity_groups: 0,
        };
        writer.start_volume(mounted, 1, 0)?;
        Ok(writer)
    }

    pub fn volume(&self) -> u16 {
        self.volume.sequence
    }

    /// The size of the first medium when it was empty, if it has a size limit.
    pub fn capacity(&self) -> Option<u64> {
        self.capacity
    }

    pub fn volumes(&self) -> Vec<Volume> {
        self.finished_volumes.iter().chain([&self.volume]).cloned().collect()
    }

    /// Writes an object's descriptors, and returns the address of its FILE block. `size` bytes must follow.
    pub fn begin_object(&mut self, object: &Object, size: u64, watcher: &dyn Watcher) -> Result<u64> {
        let note = vendor_streams::encode_object_note(&object.note)?;
        let header_size = 4 * FLB + note.len() as u64;
        let group_length = self.output()?.group_length();
        if self.parity.is_some_and(|policy| policy.is_full(group_length)) {
            self.close_parity_group()?;
        }
        // The parity has to fit behind the object.
        let group_length = self.output()?.group_length() + header_size + size + OBJECT_TAIL;
        let parity_size = self.parity.map_or(0, |policy| policy.geometry(group_length).size() + PARITY_HEAD);
        if self.should_break_before(object.note.role, header_size, size + parity_size)? {
            self.next_volume(watcher)?;
        }
        // Parity cannot follow half an object, so with parity all of the object has to fit here.
        let must_fit = if self.parity.is_some() { size } else { 0 };
        if self.usable_room()?.is_some_and(|usable| usable < header_size + 2 * FLB + OBJECT_TAIL + must_fit) {
            return Err(Error::failed(format!("{} does not fit on one medium", object.name)).hint("Raise volume_size."));
        }
        self.is_fresh = false;
        self.write_descriptors(object, &note, size)
    }

    /// Writes the parity for all that has been written since the last group was closed.
    fn close_parity_group(&mut self) -> Result<()> {
        let length = self.output()?.group_length();
        let Some(policy) = &mut self.parity else { return Ok(()) };
        let geometry = policy.geometry(length);
        policy.keep_up_with(geometry);
        let folder = format!("set-{}/parity", self.head.id);
        let name = format!("{:06}", self.parity_groups + 1);
        let size = geometry.size() + FLB;
        let note = ObjectNote {
            set: self.head.uuid,
            role: Role::Parity,
            index: self.parity_groups,
            ordinal: self.parity_groups,
            folder: folder.clone(),
            file: FileInfo { name: name.clone(), size, modified: self.head.started },
            offset: 0,
            length: size,
            encoding: Compression::None,
            generation: None,
            sealed: None,
            bundle: None,
        };
        self.parity_groups += 1;
        let json = vendor_streams::encode_note(&note)?;
        self.write_descriptors(&Object { folder, name, note }, &json, size)?;
        let crc = self.output()?.parity(geometry)?;
        self.open_object = None;
        self.output()?.stream(DATA_CRC, &crc.to_le_bytes())
    }

    fn write_descriptors(&mut self, object: &Object, note: &[u8], size: u64) -> Result<u64> {
        if self.folder.as_ref().is_none_or(|(folder, _)| *folder != object.folder) {
            let id = self.folder.as_ref().map_or(1, |(_, id)| id + 1);
            self.folder = Some((object.folder.clone(), id));
            self.write_block(mtf::directory(&object.folder, id, self.head.started), None)?;
        }
        self.file_id = self.file_id.wrapping_add(1);
        let directory = self.folder.as_ref().map_or(0, |(_, id)| *id);
        let file = mtf::file(&object.name, size, object.note.file.modified, directory, self.file_id);
        let address = self.write_block(file.clone(), Some(note))?;
        self.output()?.stream_header(StreamHeader::new(Id::STAN, size))?;
        self.open_object = Some((file, size));
        Ok(address)
    }

    pub fn write(&mut self, mut bytes: &[u8], watcher: &dyn Watcher) -> Result<()> {
        while !bytes.is_empty() {
            let remaining = self.open_object.as_ref().map_or(0, |(_, remaining)| *remaining);
            if bytes.len() as u64 > remaining {
                return Err(Error::failed("a file gave more bytes than it announced"));
            }
            let count = match self.cut_point(remaining)? {
                Some(cut) => cut.min(bytes.len() as u64) as usize,
                None => bytes.len(),
            };
            if count == 0 {
                self.output()?.cut();
                self.next_volume(watcher)?;
                continue;
            }
            self.output()?.data(&bytes[..count])?;
            bytes = &bytes[count..];
            if let Some((_, remaining)) = &mut self.open_object {
                *remaining -= count as u64;
            }
        }
        Ok(())
    }

    pub fn end_object(&mut self, crc: u32) -> Result<()> {
        match self.open_object.take() {
            Some((_, 0)) => self.output()?.stream(DATA_CRC, &crc.to_le_bytes()),
            _ => Err(Error::failed("a file gave fewer bytes than it announced")),
        }
    }

    /// Closes the set. When this returns, it is safely on its media.
    pub fn finish(mut self, manifest: Place) -> Result<()> {
        self.close_parity_group()?;
        let end = mtf::end_of_set(self.head, self.set_number).encode(0, self.control_id);
        let start = self.volume_note();
        self.output()?.filemark()?;
        let size = Some(self.bytes_written()?);
        let output = self.output()?;
        let mark = output.offset() / output.block_size();
        let is_full = !output.room().less(3 * FLB).suits_a_set();
        let note = vendor_streams::encode_note(&EndNote { start, manifest, is_full, size })?;
        vendor_streams::write_block_with_note(output, &end, &note)?;
        let next = self.close_medium()?;
        debug!(set = self.head.id, volumes = self.volume.sequence, is_full, "closed the set");
        self.allocator.record_size(self.finished_bytes)?;
        self.allocator.record(&self.volume, (!is_full).then_some(VolumeEnd { mark, next }))
    }

    fn bytes_written(&mut self) -> Result<u64> {
        Ok(self.finished_bytes + self.output()?.offset() - self.start_offset)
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

    fn write_block(&mut self, draft: Draft, note: Option<&[u8]>) -> Result<u64> {
        let address = self.next_address()?;
        let block = draft.encode(address, self.control_id);
        self.control_id = self.control_id.wrapping_add(1);
        match note {
            Some(note) => vendor_streams::write_block_with_note(self.output()?, &block, note)?,
            None => self.output()?.block(&block)?,
        }
        Ok(address)
    }

    /// The room that is left once the closing `filemark, EOTM or ESET, filemark` is provided for.
    fn usable_room(&mut self) -> Result<Option<u64>> {
        let key_bytes: u64 = self.head.recipients.iter().map(|key| key.len() as u64).sum();
        let output = self.output()?;
        Ok(match output.room() {
            Room::Plenty => None,
            Room::Exactly(bytes) | Room::Warned(bytes) => {
                Some(bytes.saturating_sub(3 * output.block_size() + FLB + key_bytes))
            }
        })
    }

    /// Whether to end the volume before an object.
    fn should_break_before(&mut self, role: Role, header_size: u64, size: u64) -> Result<bool> {
        let total = header_size + size + OBJECT_TAIL;
        let Some(usable) = self.usable_room()? else { return Ok(false) };
        if self.is_fresh {
            return Ok(false);
        }
        let fits_here = total + 2 * FLB <= usable;
        if matches!(self.output()?.room(), Room::Warned(_)) {
            // Only an anchor or a manifest, which completes the data already written, may go beyond the warning.
            return Ok(matches!(role, Role::Item(_)) || !fits_here);
        }
        let fits_empty_medium = self.capacity.is_some_and(|capacity| total + VOLUME_HEAD + 4 * FLB <= capacity);
        let can_be_cut = self.parity.is_none() && usable >= header_size + 2 * FLB + OBJECT_TAIL;
        Ok(!fits_here && (fits_empty_medium || !can_be_cut))
    }

    /// After how many more bytes the open object has to be cut, if it does. At least one is left for the next medium.
    fn cut_point(&mut self, remaining: u64) -> Result<Option<u64>> {
        let Some(usable) = self.usable_room()? else { return Ok(None) };
        if usable >= remaining + OBJECT_TAIL || self.parity.is_some() {
            return Ok(None);
        }
        let output = self.output()?;
        let offset = output.offset();
        // A cut has to fall on a block boundary.
        let block = output.block_size();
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
        self.finished_bytes = self.bytes_written()?;
        if let Some(output) = self.output.take() {
            output.finish()?;
        }
        Ok(end)
    }

    fn next_volume(&mut self, watcher: &dyn Watcher) -> Result<()> {
        self.close_parity_group()?;
        // Addresses go on from the split, so those of the repeated descriptors count back from it.
        let repeated = 2 + u64::from(self.folder.is_some()) + u64::from(self.open_object.is_some());
        let start_address = self.next_address()?.saturating_sub(repeated);
        let sequence = self.volume.sequence.checked_add(1).ok_or_else(|| {
            Error::failed(format!("a set cannot span more than {} media", u16::MAX)).hint("Raise volume_size.")
        })?;
        let end = mtf::end_of_medium(self.end_mark).encode(0, 0);
        let output = self.output()?;
        output.filemark()?;
        output.block(&end)?;
        self.close_medium()?;

        debug!(medium = %self.volume.label.name, "the medium is full");
        watcher.set_waiting(true);
        let mounted = self.allocator.mount(Some(&self.volume), watcher)?;
        watcher.set_waiting(false);
        self.finished_volumes.push(self.volume.clone());
        self.start_volume(mounted, sequence, start_address)?;
        if let Some((folder, id)) = &self.folder {
            self.write_block(mtf::directory(folder, *id, self.head.started).continuation(), None)?;
        }
        if let Some((file, remaining)) = self.open_object.clone() {
            self.write_block(file.continuation(), None)?;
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
        let is_empty = after.is_none();
        self.end_mark = after.as_ref().map(|earlier| earlier.end_mark);
        self.is_fresh = is_empty && self.open_object.is_none();
        let mut output = Output::new(device, after.map(|earlier| earlier.filemarks).unwrap_or_default());
        self.start_offset = output.offset();
        if self.parity.is_some() {
            output.begin_group();
        }
        if is_empty {
            write_label_to(&mut output, &label)?;
        }
        let start_block = output.offset() / output.block_size();
        debug!(set = self.head.id, medium = %label.name, sequence, start_block, "starting a volume");
        self.output = Some(output);
        self.volume = Volume { sequence, label, start_block, start_address };
        self.allocator.record(&self.volume, None)?;

        let mark_if_continued = |draft: Draft| if sequence > 1 { draft.continuation() } else { draft };
        let note = vendor_streams::encode_note(&self.volume_note())?;
        self.write_block(mark_if_continued(mtf::start_of_set(self.head, self.set_number, start_block)), Some(&note))?;
        self.write_block(mark_if_continued(mtf::volume(self.head)), None)?;
        Ok(())
    }
}
