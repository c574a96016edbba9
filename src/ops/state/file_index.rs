//! Where the files of a tree lie: joins the listings with the catalog's stretches and volumes.

use crate::catalog::{Stored, StoredItem};
use crate::engine::files::{Entry, Listings, Shape};
use crate::error::{Error, Result};
use crate::media::{FileSink, SetOnMedia, SetReader};
use crate::model::{Digest, FileExtent, History, MediumId, Monitor, Place, Point, Range, SetId, Sink, total};
use crate::ops::Workspace;
use crate::planner::Step;

/// A tree or its changes in one set.
#[derive(Clone)]
pub struct TreeItem {
    pub item: StoredItem,
    pub generation: u64,
    /// Of its listing.
    pub digest: Digest,
}

pub struct Wanted {
    pub ordinal: u64,
    pub digest: Digest,
    pub shape: Shape,
}

/// Files to take from one stretch.
pub struct Pick {
    pub item: StoredItem,
    pub place: Place,
    pub media: Vec<MediumId>,
    /// In order.
    pub files: Vec<Wanted>,
}

impl Pick {
    pub fn bytes(&self) -> u64 {
        total(self.files.iter().map(|file| file.shape.stored_size()))
    }
}

/// The catalog's map of one item.
pub struct Map {
    stretches: Vec<(FileExtent, Vec<MediumId>)>,
    damaged_ranges: Vec<Range>,
}

impl Map {
    /// The index of the stretch with a sound copy of this entry's content, and its media.
    pub fn find(&self, entry: &Entry) -> Option<(usize, &[MediumId])> {
        let ordinal = entry.content.as_ref()?.ordinal?;
        let index = self.stretches.partition_point(|(stretch, _)| stretch.first_file <= ordinal).checked_sub(1)?;
        let media = &self.stretches[index].1;
        (!Range::any_contains(&self.damaged_ranges, ordinal) && !media.is_empty()).then_some((index, media))
    }
}

/// The sets that hold anything of a source, oldest first.
pub fn sets_of(history: &History) -> Vec<SetId> {
    Vec::from_iter(history.holders().filter_map(|holder| holder.set).collect::<std::collections::BTreeSet<_>>())
}

impl Workspace {
    /// What one step of a plan that ends at `end` takes from its set.
    pub fn items_of(&self, history: &History, end: Option<Point>, step: &Step) -> Result<Vec<StoredItem>> {
        let mut items = self.catalog.items(step.set)?;
        items.retain(|item| match &item.what {
            Stored::Base(base) => step.bases.iter().any(|chosen| chosen.database == base.database),
            Stored::Log(log) => history.is_on_way(end, &step.logs, *log),
        });
        Ok(items)
    }

    pub fn tree_items(&self, set: SetId) -> Result<Vec<TreeItem>> {
        let describe = |item: StoredItem| {
            let own = match &item.what {
                Stored::Base(base) => Some((base.ready, base.digest)),
                Stored::Log(point) => self.catalog.generation(*point)?.map(|log| (log.number, log.digest)),
            };
            Ok(own.map(|(generation, digest)| TreeItem { item, generation, digest }))
        };
        self.catalog.items(set)?.into_iter().map(describe).filter_map(Result::transpose).collect()
    }

    pub fn map_of(&self, item: &StoredItem) -> Result<Map> {
        let volumes = self.catalog.volumes(item.set)?;
        let medium = |sequence: u16| Some(volumes.iter().find(|(volume, _)| volume.sequence == sequence)?.1.id);
        let locate = |stretch: FileExtent| {
            (
                stretch,
                (stretch.place.first_volume..=stretch.place.last_volume)
                    .map(medium)
                    .collect::<Option<_>>()
                    .unwrap_or_default(),
            )
        };
        Ok(Map {
            stretches: self.catalog.stretches(item)?.into_iter().map(locate).collect(),
            damaged_ranges: self.catalog.damaged_ranges(item)?,
        })
    }

    /// The contents in an item that `wants` asks for, given each sound one and the media that it takes.
    pub fn picks(
        &self,
        listings: &Listings,
        tree: &TreeItem,
        mut wants: impl FnMut(&Entry, Digest, &[MediumId]) -> bool,
    ) -> Result<Vec<Pick>> {
        let map = self.map_of(&tree.item)?;
        let mut files = std::collections::BTreeMap::<usize, Vec<Wanted>>::new();
        for entry in listings.open(tree.digest)?.1 {
            let entry = entry?;
            if let Some(((index, media), content)) = map.find(&entry).zip(entry.content.as_ref())
                && wants(&entry, content.digest, media)
            {
                let (ordinal, shape) =
                    (content.ordinal.unwrap_or(0), Shape::new(entry.status.size, content.extents.clone()));
                files.entry(index).or_default().push(Wanted { ordinal, digest: content.digest, shape });
            }
        }
        let pick = |(index, mut files): (usize, Vec<Wanted>)| {
            files.sort_by_key(|file| file.ordinal);
            let (stretch, media) = map.stretches[index].clone();
            Pick { item: tree.item.clone(), place: stretch.place, media, files }
        };
        Ok(files.into_iter().map(pick).collect())
    }

    pub fn listing_extent(&self, item: &StoredItem) -> Result<FileExtent> {
        self.catalog.stretches(item)?.pop().ok_or_else(|| Error::damaged("it has no listing"))
    }

    /// From its medium into the state folder.
    pub fn fetch_listing(
        &self,
        reader: &mut SetReader,
        set: &SetOnMedia,
        listings: &Listings,
        tree: &TreeItem,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let FileExtent { first_file, place } = self.listing_extent(&tree.item)?;
        let mut writer = Whole(listings.create(Some(tree.digest))?);
        let damage = reader.read_files(set, tree.item.position, &[(place, vec![first_file])], &mut writer, monitor)?;
        writer.0.finish().map_err(|error| damage.map_or(error, |damage| damage.within("its listing")))
    }
}

/// Takes the one file that was asked for, and leaves it to its digest to say whether all has come.
struct Whole<S>(S);

impl<S: Sink> FileSink for Whole<S> {
    fn begin(&mut self, _ordinal: u64) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write(bytes)
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }
}
