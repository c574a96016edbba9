//! Adds up where the objects of one item lie, as they are written or as they are found again.

use super::vendor_streams::ObjectNote;
use crate::model::{Content, FileExtent, Item, Layout, Place};

/// The most that a file extent of several files holds. To reach one file, at most about this much is read before it.
const EXTENT_SIZE: u64 = 8 << 20;
/// What an object takes on a medium beside its data, roughly.
const OVERHEAD: u64 = 1024;

/// Where the objects of one item lie, and how large they are.
#[derive(Clone, Debug, Default)]
pub struct Packed {
    pub place: Place,
    pub size: u64,
    pub stored: u64,
    /// The file extents, each with its size. The last holds only the file that is being added.
    extents: Vec<(FileExtent, u64)>,
}

impl Packed {
    pub(super) fn begin_object(&mut self, note: &ObjectNote, volume: u16, address: u64) {
        let here = Place { first_volume: volume, last_volume: volume, address, objects: 0 };
        if self.place.objects == 0 {
            self.place = here;
        }
        if note.offset == 0 {
            self.join_last_file();
            self.extents.push((FileExtent { first_file: note.ordinal, place: here }, OVERHEAD));
        }
        self.place.objects += 1;
        self.size = self.size.saturating_add(note.length);
        if let Some((extent, _)) = self.extents.last_mut() {
            extent.place.objects += 1;
        }
    }

    /// Counts `stored` more bytes of the current object, which now reaches to `volume`.
    pub(super) fn extend(&mut self, stored: u64, volume: u16) {
        self.stored = self.stored.saturating_add(stored);
        self.place.last_volume = volume;
        if let Some((extent, size)) = self.extents.last_mut() {
            *size = size.saturating_add(stored);
            extent.place.last_volume = volume;
        }
    }

    /// Merges the last file into the extent before it. Files share an extent only within one volume, so that no file
    /// needs a medium because of its neighbours.
    fn join_last_file(&mut self) {
        if let [.., (before, size), (file, file_size)] = &mut self.extents[..]
            && before.place.first_volume == file.place.last_volume
            && size.saturating_add(*file_size) <= EXTENT_SIZE
        {
            before.place.objects += file.place.objects;
            *size += *file_size;
            self.extents.pop();
        }
    }

    pub fn into_item(self, content: Content, layout: Layout) -> Item {
        let extents =
            if layout.has_listing { self.extents.into_iter().map(|(extent, _)| extent).collect() } else { Vec::new() };
        Item { content, size: self.size, stored: self.stored, place: self.place, stretches: extents }
    }
}
