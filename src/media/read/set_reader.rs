//! Finds objects on a set's volumes, checks them, and follows them from one medium to the next.

use uuid::Uuid;

use crate::error::{Error, Result};
use crate::media::crypto::keys::Keyring;
use crate::media::device::Device;
use crate::media::identify::{Identity, unless_damaged};
use crate::media::mtf::{Block, Data, Entry, FLB, Held, Id, Input, Reader};
use crate::media::vendor_streams;
use crate::media::vendor_streams::{DATA_CRC, EndNote, ObjectNote};
use crate::model::{Layout, Medium, MediumId, Place, SetHead, Volume};

/// Where media are fetched from.
pub trait MediaLoader: Send + Sync {
    /// Fails with `Kind::Unavailable` if the medium cannot be had.
    fn load(&self, medium: &Medium) -> Result<Box<dyn Device>>;

    fn keys(&self) -> &Keyring {
        const NONE: &Keyring = &Keyring::EMPTY;
        NONE
    }

    /// Parity has restored so many bytes of it.
    fn note_repair(&self, _medium: &Medium, _bytes: u64) {}

    /// Another medium has been found in its place.
    fn note_mix_up(&self, _medium: &Medium) {}
}

/// A set and the media that it lies on.
pub struct SetOnMedia {
    pub uuid: Uuid,
    pub layout: Layout,
    pub is_encrypted: bool,
    pub volumes: Vec<(Volume, Medium)>,
}

impl SetOnMedia {
    pub fn new(head: &SetHead, volumes: Vec<(Volume, Medium)>) -> Self {
        Self { uuid: head.uuid, layout: head.layout(), is_encrypted: !head.recipients.is_empty(), volumes }
    }
}

/// Keeps one medium loaded between items, and between sets.
pub struct SetReader<'a> {
    loader: &'a dyn MediaLoader,
    loaded: Option<(MediumId, Reader<'a>)>,
    /// The medium that was last asked for, which is the one at fault after an error.
    current: Option<Medium>,
    volume: u16,
}

impl<'a> SetReader<'a> {
    pub fn new(loader: &'a dyn MediaLoader) -> Self {
        Self { loader, loaded: None, current: None, volume: 0 }
    }

    /// Starts with a medium that is loaded already.
    pub fn on(loader: &'a dyn MediaLoader, medium: &Medium, device: &'a mut dyn Device) -> Result<Self> {
        let reader = Reader::new(Input::new(Held::Borrowed(device))?);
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

    /// As [`Reader::mend`].
    pub fn mend(&mut self, from: u64, to: u64) -> Result<bool> {
        let is_mended = self.reader()?.mend(from, to);
        self.report_repairs();
        is_mended
    }

    fn report_repairs(&mut self) {
        let repaired = self.loaded.as_mut().map(|(_, reader)| reader.take_repaired()).filter(|bytes| *bytes > 0);
        self.current.iter().zip(repaired).for_each(|(medium, bytes)| self.loader.note_repair(medium, bytes));
    }

    /// After damage: goes back to the block at `from` if parity has repaired anything since, and says so. Otherwise it
    /// goes on to the next sound block.
    pub fn recover(&mut self, from: Option<u64>) -> Result<bool> {
        let reader = self.reader()?;
        reader.resync()?;
        let to = reader.offset();
        from.map_or(Ok(false), |from| self.mend(from.min(to), to))
    }

    /// The place of the manifest, if the set was closed.
    pub fn find_manifest(&mut self, set: &SetOnMedia) -> Result<Option<Place>> {
        let mut last_good = self.go_to(set, set.volumes.last().map_or(0, |(volume, _)| volume.sequence), None)?;
        while !self.reader()?.skip_file()? {
            match unless_damaged(self.reader()?.next_block())? {
                Some(Entry::Block(block)) => last_good = block.offset,
                Some(_) => break,
                None => {
                    self.recover(Some(last_good))?;
                }
            }
        }
        let reader = self.reader()?;
        match reader.next_block()? {
            Entry::Block(block) if block.id == Id::ESET => {
                let note: EndNote = vendor_streams::read_note(reader, &block)?;
                Ok((note.start.set.uuid == set.uuid).then_some(note.manifest))
            }
            _ => Ok(None),
        }
    }

    /// Moves to its data, and returns its stored size too.
    pub fn open_object(&mut self, block: &Block) -> Result<(ObjectNote, u64)> {
        let reader = self.reader()?;
        let note: ObjectNote = vendor_streams::read_note(reader, block)?;
        let data = reader.next_stream()?.filter(|stream| stream.id == Id::STAN);
        let size = data.ok_or_else(|| Error::damaged(format!("`{}` has no data", note.file.name)))?.length;
        Ok((note, size))
    }

    /// Appends up to `most` bytes of the current object to `into`; fewer only at its end.
    pub fn read(&mut self, set: &SetOnMedia, place: Place, most: usize, into: &mut Vec<u8>) -> Result<()> {
        let end = into.len() + most;
        while into.len() < end {
            match self.reader()?.data(end - into.len())? {
                Data::Bytes(bytes) => into.extend_from_slice(bytes),
                Data::Done => break,
                Data::Cut => self.continue_object(set, place)?,
            }
        }
        Ok(())
    }

    /// The CRC that follows the object's data.
    pub fn stored_crc(&mut self) -> Result<Vec<u8>> {
        self.reader()?.small_stream(DATA_CRC, 4)
    }

    fn continue_object(&mut self, set: &SetOnMedia, place: Place) -> Result<()> {
        let remaining = self.reader()?.remaining();
        self.next_volume(set, place)?;
        let is_continued = self.next_file(set, place)?.is_continuation()
            && self.reader()?.next_stream()?.is_some_and(|rest| rest.is_continuation() && rest.length == remaining);
        if is_continued { Ok(()) } else { Err(Error::damaged("it does not go on where the medium before it stops")) }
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
        self.go_to(set, self.volume + 1, None).map(drop)
    }

    /// To an address on a volume, or to its start. Returns that offset.
    pub fn go_to(&mut self, set: &SetOnMedia, sequence: u16, address: Option<u64>) -> Result<u64> {
        let (volume, medium) = (set.volumes.iter().find(|(volume, _)| volume.sequence == sequence))
            .ok_or_else(|| Error::damaged(format!("volume {sequence} of the set is not in the catalog")))?;
        self.volume = sequence;
        if self.loaded.as_ref().is_none_or(|(id, _)| *id != medium.id) {
            self.load(medium)?;
        }
        let within = address.map_or(0, |address| address.saturating_sub(volume.start_address)).saturating_mul(FLB);
        let start = volume.start_block.saturating_mul(medium.label.block_size.into());
        let reader = self.reader()?;
        reader.expect_set(start, volume.start_address);
        let offset = start.saturating_add(within).min(1 << 62);
        reader.seek(offset).map(|()| offset)
    }

    fn load(&mut self, medium: &Medium) -> Result<()> {
        (self.loaded, self.current) = (None, Some(medium.clone()));
        let mut reader = Reader::new(Input::new(Held::Owned(self.loader.load(medium)?))?);
        match reader.identify()? {
            Identity::Ours { label, .. } if label.uuid == medium.label.uuid => {}
            other @ (Identity::Ours { .. } | Identity::Foreign(Some(_))) => {
                self.loader.note_mix_up(medium);
                return Err(Error::unavailable(format!("what is in its place {other}")));
            }
            // A destroyed label costs nothing, since every object names its set.
            _ => {}
        }
        self.loaded = Some((medium.id, reader));
        self.report_repairs();
        Ok(())
    }

    pub fn reader(&mut self) -> Result<&mut Reader<'a>> {
        self.loaded.as_mut().map(|(_, reader)| reader).ok_or_else(|| Error::failed("no medium is loaded"))
    }
}
