//! Adds up where the objects of one item lie, as they are written or as they are found again.

use super::vendor_streams::ObjectNote;
use crate::model::{Content, FileExtent, Item, Layout, Place};

/// A single file is reached by reading at most about this much before it.
const STRETCH_SIZE: u64 = 8 << 20;
/// What an object takes on a medium beside its data, roughly.
const OVERHEAD: u64 = 1024;

#[derive(Clone, Debug, Default)]
pub struct Packed {
    pub place: Place,
    pub size: u64,
    pub stored: u64,
    /// Each with its size. The last is the file that is being added.
    stretches: Vec<(FileExtent, u64)>,
}

impl Packed {
    pub(super) fn begin_object(&mut self, note: &ObjectNote, volume: u16, address: u64) {
        let here = Place { first_volume: volume, last_volume: volume, address, objects: 0 };
        if self.place.objects == 0 {
            self.place = here;
        }
        if note.offset == 0 {
            self.join_last_file();
            self.stretches.push((FileExtent { first_file: note.ordinal, place: here }, OVERHEAD));
        }
        self.place.objects += 1;
        self.size = self.size.saturating_add(note.length);
        self.stretches.last_mut().into_iter().for_each(|(file, _)| file.place.objects += 1);
    }

    /// So many more bytes of the current object, up to this volume.
    pub(super) fn extend(&mut self, stored: u64, volume: u16) {
        (self.stored, self.place.last_volume) = (self.stored.saturating_add(stored), volume);
        if let Some((file, size)) = self.stretches.last_mut() {
            (*size, file.place.last_volume) = (size.saturating_add(stored), volume);
        }
    }

    /// Files share a stretch only on one volume, so that none needs a medium on account of its neighbours.
    fn join_last_file(&mut self) {
        if let [.., (before, size), (file, more)] = &mut self.stretches[..]
            && before.place.first_volume == file.place.last_volume
            && size.saturating_add(*more) <= STRETCH_SIZE
        {
            before.place.objects += file.place.objects;
            *size += *more;
            self.stretches.pop();
        }
    }

    pub fn into_item(self, content: Content, layout: Layout) -> Item {
        let stretches = self.stretches.into_iter().map(|(stretch, _)| stretch).filter(|_| layout.has_listing);
        Item { content, size: self.size, stored: self.stored, place: self.place, stretches: stretches.collect() }
    }
}
