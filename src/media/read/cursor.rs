//! The loaded medium and the position on it. The cursor seeks within a set, follows an object from one medium to the
//! next, and gets past damage.

use tracing::{debug, debug_span};

use super::loader::{MediaLoader, SetOnMedia};
use crate::error::{Error, Result};
use crate::media::crypto::keys::Keyring;
use crate::media::device::Device;
use crate::media::identify::Identity;
use crate::media::mtf::{Block, Data, DeviceRef, Entry, FLB, Id, Input, LARGEST_OFFSET, Reader};
use crate::media::vendor_streams::{self, DATA_CRC, ObjectNote};
use crate::model::{Medium, MediumId, Place};

pub struct Cursor<'a> {
    loader: &'a dyn MediaLoader,
    loaded: Option<(MediumId, Reader<'a>)>,
    /// The medium that was last asked for, which is the one at fault after an error.
    current: Option<Medium>,
    /// The sequence number of the volume that the cursor was last sent to.
    volume: u16,
}

impl<'a> Cursor<'a> {
    pub fn new(loader: &'a dyn MediaLoader) -> Self {
        Self { loader, loaded: None, current: None, volume: 0 }
    }

    /// Starts with a medium that is loaded already.
    pub fn on(loader: &'a dyn MediaLoader, medium: &Medium, device: &'a mut dyn Device) -> Result<Self> {
        let reader = Reader::new(Input::new(DeviceRef::Borrowed(device))?);
        Ok(Self { loader, loaded: Some((medium.id, reader)), current: Some(medium.clone()), volume: 0 })
    }

    pub fn current_medium(&self) -> Option<&Medium> {
        self.current.as_ref()
    }

    pub fn keys(&self) -> &'a Keyring {
        self.loader.keys()
    }

    pub fn volume(&self) -> u16 {
        self.volume
    }

    pub fn reader(&mut self) -> Result<&mut Reader<'a>> {
        match &mut self.loaded {
            Some((_, reader)) => Ok(reader),
            None => Err(Error::failed("no medium is loaded")),
        }
    }

    /// Moves to an address on a volume, or with no address to its start. Returns that offset on the medium.
    pub fn go_to(&mut self, set: &SetOnMedia, sequence: u16, address: Option<u64>) -> Result<u64> {
        let Some((volume, medium)) = set.volumes.iter().find(|(volume, _)| volume.sequence == sequence) else {
            return Err(Error::damaged(format!("volume {sequence} of the set is not in the catalog")));
        };
        self.volume = sequence;
        if self.loaded.as_ref().is_none_or(|(id, _)| *id != medium.id) {
            self.load(medium)?;
        }
        let logical_blocks = address.map_or(0, |address| address.saturating_sub(volume.start_address));
        let start = volume.start_block.saturating_mul(medium.label.block_size.into());
        let offset = start.saturating_add(logical_blocks.saturating_mul(FLB)).min(LARGEST_OFFSET);
        let reader = self.reader()?;
        reader.expect_set(start, volume.start_address);
        reader.seek(offset)?;
        Ok(offset)
    }

    fn load(&mut self, medium: &Medium) -> Result<()> {
        let _span = debug_span!("load_medium", medium = %medium.label.name).entered();
        // The medium that is loaded is closed first, since the next one may need its drive.
        self.loaded = None;
        self.current = Some(medium.clone());
        let device = self.loader.load(medium)?;
        let mut reader = Reader::new(Input::new(DeviceRef::Owned(device))?);
        match reader.identify()? {
            Identity::Ours { label, .. } if label.uuid == medium.label.uuid => {}
            other @ (Identity::Ours { .. } | Identity::Foreign(Some(_))) => {
                self.loader.note_mix_up(medium);
                return Err(Error::unavailable(format!("what is in its place {other}")));
            }
            // A destroyed label costs nothing, since every object names its set.
            Identity::Blank | Identity::Foreign(None) | Identity::Unreadable => {}
        }
        self.loaded = Some((medium.id, reader));
        self.report_repairs();
        Ok(())
    }

    /// Calls [`Reader::repair`], and tells the loader what has been repaired.
    pub fn repair(&mut self, from: u64, to: u64) -> Result<bool> {
        let outcome = self.reader()?.repair(from, to);
        self.report_repairs();
        outcome
    }

    fn report_repairs(&mut self) {
        let Some((_, reader)) = &mut self.loaded else { return };
        let bytes = reader.take_repaired();
        if bytes > 0
            && let Some(medium) = &self.current
        {
            debug!(medium = %medium.label.name, bytes, "parity repaired damage");
            self.loader.note_repair(medium, bytes);
        }
    }

    /// Gets past damage. If parity repairs anything after the block at `last_good`, the cursor goes back to that block
    /// and the result is true. Otherwise the cursor moves on to the next sound block.
    pub fn recover(&mut self, last_good: Option<u64>) -> Result<bool> {
        let reader = self.reader()?;
        reader.resync()?;
        let next_good = reader.offset();
        match last_good {
            Some(last_good) => self.repair(last_good.min(next_good), next_good),
            None => Ok(false),
        }
    }

    /// Moves to the data of the object that `block` begins. Returns the object's note and its stored size.
    pub fn open_object(&mut self, block: &Block) -> Result<(ObjectNote, u64)> {
        let reader = self.reader()?;
        let note: ObjectNote = vendor_streams::read_note(reader, block)?;
        match reader.next_stream()? {
            Some(stream) if stream.id == Id::STAN => Ok((note, stream.length)),
            _ => Err(Error::damaged(format!("`{}` has no data", note.file.name))),
        }
    }

    /// Appends `count` bytes of the current object to `buffer`, or fewer if the object ends.
    pub fn read(&mut self, set: &SetOnMedia, place: Place, count: usize, buffer: &mut Vec<u8>) -> Result<()> {
        let end = buffer.len() + count;
        while buffer.len() < end {
            match self.reader()?.data(end - buffer.len())? {
                Data::Bytes(bytes) => buffer.extend_from_slice(bytes),
                Data::Done => break,
                Data::Cut => self.continue_object(set, place)?,
            }
        }
        Ok(())
    }

    /// Reads the CRC that follows the object's data.
    pub fn stored_crc(&mut self) -> Result<Vec<u8>> {
        self.reader()?.small_stream(DATA_CRC, 4)
    }

    /// Moves to the rest of an object that the end of a medium has cut.
    fn continue_object(&mut self, set: &SetOnMedia, place: Place) -> Result<()> {
        let remaining = self.reader()?.remaining();
        self.next_volume(set, place)?;
        let is_continued = self.next_file(set, place)?.is_continuation()
            && self.reader()?.next_stream()?.is_some_and(|rest| rest.is_continuation() && rest.length == remaining);
        if !is_continued {
            return Err(Error::damaged("it does not go on where the medium before it stops"));
        }
        Ok(())
    }

    fn next_file(&mut self, set: &SetOnMedia, place: Place) -> Result<Block> {
        loop {
            match self.reader()?.next_block()? {
                Entry::Block(block) if block.id == Id::FILE => return Ok(block),
                Entry::Block(_) => {}
                Entry::Filemark => self.next_volume(set, place)?,
                Entry::End => return Err(Error::damaged("it ends before the data does")),
            }
        }
    }

    fn next_volume(&mut self, set: &SetOnMedia, place: Place) -> Result<()> {
        if self.volume >= place.last_volume {
            return Err(Error::damaged("the set stops before the data does"));
        }
        self.go_to(set, self.volume + 1, None)?;
        Ok(())
    }
}
