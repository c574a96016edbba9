//! Everything that the rest of lastset can read from its own media. Each method hands the loaded medium to the type
//! that does the work.

use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::audit::Auditor;
use super::cursor::Cursor;
use super::loader::{MediaLoader, SetOnMedia};
use super::objects::{Damage, ObjectWalker, Portion};
use super::salvage::{Salvage, Salvager};
use super::scan::{self, Found, SetFinder};
use super::spool::Spool;
use super::unpack::{FileSink, Unpacker, WholeFileSink};
use crate::error::{Error, Result};
use crate::media::device::Device;
use crate::media::vendor_streams::Role;
use crate::media::write::allocator::AppendPoint;
use crate::media::write::pack::Packer;
use crate::model::{Manifest, Medium, Monitor, Place, Range, Sink, VolumeEnd};

/// Keeps one medium loaded between items, and between sets.
pub struct SetReader<'a> {
    cursor: Cursor<'a>,
}

impl<'a> SetReader<'a> {
    pub fn new(loader: &'a dyn MediaLoader) -> Self {
        Self { cursor: Cursor::new(loader) }
    }

    /// Starts with a medium that is loaded already.
    pub fn on(loader: &'a dyn MediaLoader, medium: &Medium, device: &'a mut dyn Device) -> Result<Self> {
        Ok(Self { cursor: Cursor::on(loader, medium, device)? })
    }

    /// The medium that was last asked for, which is the one at fault after an error.
    pub fn current_medium(&self) -> Option<&Medium> {
        self.cursor.current_medium()
    }

    /// Finds the sets on the loaded medium, from `block` on.
    pub fn find_sets(&mut self, block: u64, monitor: &dyn Monitor) -> Result<Found> {
        SetFinder::new(&mut self.cursor).find_sets(block, monitor)
    }

    /// Returns what a set that is appended at `end` has to know, or `None` unless `set` really ends there.
    pub fn check_end(&mut self, set: Uuid, end: VolumeEnd) -> Result<Option<AppendPoint>> {
        scan::check_end(self.cursor.reader()?, set, end)
    }

    /// Returns the place of the manifest, or `None` if the set was never closed.
    pub fn find_manifest(&mut self, set: &SetOnMedia) -> Result<Option<Place>> {
        scan::find_manifest(&mut self.cursor, set)
    }

    /// Returns `None` if the set was never closed.
    pub fn read_manifest(&mut self, set: &SetOnMedia, monitor: &dyn Monitor) -> Result<Option<Manifest>> {
        let Some(place) = self.find_manifest(set)? else { return Ok(None) };
        Ok(Some(self.read_manifest_at(set, place, monitor)?))
    }

    pub fn read_manifest_at(&mut self, set: &SetOnMedia, place: Place, monitor: &dyn Monitor) -> Result<Manifest> {
        self.read_record(set, Role::Manifest, place, monitor)
    }

    /// Reads a manifest or an anchor.
    pub fn read_record<T: DeserializeOwned>(
        &mut self,
        set: &SetOnMedia,
        role: Role,
        place: Place,
        monitor: &dyn Monitor,
    ) -> Result<T> {
        Unpacker::new(&mut self.cursor, set, monitor).read_record(role, place)
    }

    /// Streams one item into `sink`. What the sink has received is valid only if no piece is missing.
    pub fn read_item(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        spool: &Spool,
        sink: &mut dyn Sink,
        monitor: &dyn Monitor,
    ) -> Result<Damage> {
        Unpacker::new(&mut self.cursor, set, monitor).read_item(portion, spool, sink)
    }

    /// Copies one item into another set. An encrypted item is copied as it is, and needs no key. Any other item is
    /// encoded as the pool of the new set wants.
    pub fn copy_item(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        spool: &Spool,
        packer: &mut Packer,
        monitor: &dyn Monitor,
    ) -> Result<Damage> {
        Unpacker::new(&mut self.cursor, set, monitor).copy_item(portion, spool, packer)
    }

    /// Reads single files of a tree. `wanted` lists, in order, the place of each file extent and the ordinals of the
    /// files to take from it. Returns those of them that are damaged.
    pub fn read_files(
        &mut self,
        set: &SetOnMedia,
        position: u32,
        wanted: &[(Place, Vec<u64>)],
        sink: &mut dyn FileSink,
        whole_file_sink: Option<WholeFileSink>,
        monitor: &dyn Monitor,
    ) -> Result<Damage> {
        Unpacker::new(&mut self.cursor, set, monitor).read_files(position, wanted, sink, whole_file_sink)
    }

    /// Reads the `wanted` pieces into `spool`. The ranges must be merged. Returns the wanted pieces that are damaged in
    /// this copy.
    pub fn collect(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        wanted: &[Range],
        spool: &mut Spool,
        monitor: &dyn Monitor,
    ) -> Result<Damage> {
        spool.collect(&mut ObjectWalker::new(&mut self.cursor, set, monitor), portion, wanted)
    }

    /// Checks every CRC, which needs no key. With `reads_on`, the anchor and the parity that follow are checked too.
    pub fn check(
        &mut self,
        set: &SetOnMedia,
        portion: Portion,
        reads_on: bool,
        monitor: &dyn Monitor,
    ) -> Result<Damage> {
        ObjectWalker::new(&mut self.cursor, set, monitor).check(portion, reads_on)
    }

    /// Checks the label, and the descriptors that a volume begins with. On a file, parity checks every byte too.
    pub fn check_start(&mut self, set: &SetOnMedia, sequence: u16) -> Result<()> {
        Auditor::new(&mut self.cursor, set).check_start(sequence)
    }

    /// Checks the end of a set. Returns the manifest, and any damage to the parity that follows the manifest.
    pub fn check_manifest(&mut self, set: &SetOnMedia, monitor: &dyn Monitor) -> Result<(Manifest, Option<Error>)> {
        Auditor::new(&mut self.cursor, set).check_manifest(monitor)
    }

    /// Works out the items of a set that has no manifest, from the volumes that can be reached. Whether their data is
    /// sound shows only when it is restored.
    pub fn salvage(&mut self, set: &SetOnMedia, monitor: &dyn Monitor) -> Result<Salvage> {
        Salvager::new(&mut self.cursor, set, monitor).run()
    }
}
