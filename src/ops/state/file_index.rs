//! Locates the files of a tree on the media, by joining the listings with the file extents and volumes in the catalog.

use std::collections::{BTreeMap, BTreeSet};

use tracing::trace_span;

use crate::catalog::{Stored, StoredItem};
use crate::engine::files::{ContentSearch, Listings, Needs, Wanted};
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
    /// The digest of its listing.
    pub digest: Digest,
}

/// What to take from one file extent.
pub struct Pick {
    pub item: StoredItem,
    pub place: Place,
    pub media: Vec<MediumId>,
    /// Sorted by location.
    pub wanted: Vec<Wanted>,
}

impl Pick {
    pub fn bytes(&self, needs: &Needs) -> u64 {
        total(self.wanted.iter().map(|wanted| wanted.length(needs)))
    }

    /// The files of the item that have to be read, in order.
    pub fn ordinals(&self) -> Vec<u64> {
        let mut ordinals: Vec<u64> = self.wanted.iter().map(|wanted| wanted.location.ordinal).collect();
        ordinals.dedup();
        ordinals
    }
}

/// Which files of an item to pick from.
#[derive(Clone, Copy, PartialEq)]
pub enum Condition {
    Sound,
    /// A damaged bundle may still give some of its files.
    Damaged,
}

/// The file extents of one item, with their media and the damaged files.
pub struct ExtentMap {
    /// The list of media is empty if the catalog lacks a volume of the extent.
    extents: Vec<(FileExtent, Vec<MediumId>)>,
    damaged_ranges: Vec<Range>,
}

impl ExtentMap {
    fn index_of(&self, ordinal: u64) -> Option<usize> {
        self.extents.partition_point(|(extent, _)| extent.first_file <= ordinal).checked_sub(1)
    }

    /// The media that a file of the item lies on, if it is in this condition.
    pub fn media_of(&self, ordinal: u64, condition: Condition) -> Option<&[MediumId]> {
        let (_, media) = &self.extents[self.index_of(ordinal)?];
        let is_damaged = Range::any_contains(&self.damaged_ranges, ordinal);
        (is_damaged == (condition == Condition::Damaged) && !media.is_empty()).then_some(media)
    }
}

/// The sets that hold anything of a source, oldest first.
pub fn sets_of(history: &History) -> Vec<SetId> {
    let sets: BTreeSet<SetId> = history.holders().filter_map(|holder| holder.set).collect();
    sets.into_iter().collect()
}

/// What one step of a plan that ends at `end` takes from its set.
pub fn items_of(workspace: &Workspace, history: &History, end: Option<Point>, step: &Step) -> Result<Vec<StoredItem>> {
    let mut items = workspace.catalog.items(step.set)?;
    items.retain(|item| match &item.what {
        Stored::Base(base) => step.bases.iter().any(|chosen| chosen.database == base.database),
        Stored::Log(log) => history.is_any_on_way(end, &step.logs, log.stream, item.points(*log)),
        Stored::Piece(segment, _) => history.is_on_way(end, &step.logs, *segment),
    });
    Ok(items)
}

pub fn tree_items(workspace: &Workspace, set: SetId) -> Result<Vec<TreeItem>> {
    let mut trees = Vec::new();
    for item in workspace.catalog.items(set)? {
        let (generation, digest) = match &item.what {
            Stored::Base(base) => (base.ready, base.digest),
            Stored::Log(point) => match workspace.catalog.generation(*point)? {
                Some(log) => (log.number, log.digest),
                None => continue,
            },
            Stored::Piece(..) => continue,
        };
        trees.push(TreeItem { item, generation, digest });
    }
    Ok(trees)
}

/// Whether the files of a set are packed into bundles.
pub fn is_bundled(workspace: &Workspace, set: SetId) -> Result<bool> {
    let Some((_, Some(point))) = workspace.catalog.set(set)? else { return Ok(false) };
    Ok(workspace.catalog.generation(point)?.is_some_and(|generation| generation.is_bundled()))
}

pub fn map_of(workspace: &Workspace, item: &StoredItem) -> Result<ExtentMap> {
    let volumes = workspace.catalog.volumes(item.set)?;
    let medium_of =
        |sequence: u16| volumes.iter().find(|(volume, _)| volume.sequence == sequence).map(|(_, medium)| medium.id);
    let with_media = |extent: FileExtent| {
        let sequences = extent.place.first_volume..=extent.place.last_volume;
        let media: Option<Vec<MediumId>> = sequences.map(medium_of).collect();
        (extent, media.unwrap_or_default())
    };
    Ok(ExtentMap {
        extents: workspace.catalog.file_extents(item)?.into_iter().map(with_media).collect(),
        damaged_ranges: workspace.catalog.damaged_ranges(item)?,
    })
}

/// Chooses from an item what `search` still lacks, grouped by extent. `can_load` is asked about the media that are
/// needed to read a file.
pub fn picks(
    workspace: &Workspace,
    listings: &Listings,
    tree: &TreeItem,
    search: &mut ContentSearch,
    condition: Condition,
    can_load: impl Fn(&[MediumId]) -> bool,
) -> Result<Vec<Pick>> {
    let map = map_of(workspace, &tree.item)?;
    let can_read = |ordinal: u64| map.media_of(ordinal, condition).is_some_and(&can_load);
    let mut by_extent = BTreeMap::<usize, Vec<Wanted>>::new();
    let mut found = Vec::new();
    let (_, entries) = listings.open(tree.digest)?;
    for entry in entries {
        if search.lacking == 0 {
            break;
        }
        let Some(content) = entry?.content else { continue };
        search.offer(&content, can_read, &mut found);
        for wanted in found.drain(..) {
            by_extent.entry(map.index_of(wanted.location.ordinal).unwrap_or(0)).or_default().push(wanted);
        }
    }
    let pick = |(index, mut wanted): (usize, Vec<Wanted>)| {
        wanted.sort_by_key(|wanted| wanted.location);
        wanted.shrink_to_fit();
        let (extent, media) = map.extents[index].clone();
        Pick { item: tree.item.clone(), place: extent.place, media, wanted }
    };
    Ok(by_extent.into_iter().map(pick).collect())
}

/// The extent that holds the listing of an item, which is its last one.
pub fn listing_extent(workspace: &Workspace, item: &StoredItem) -> Result<FileExtent> {
    workspace.catalog.file_extents(item)?.pop().ok_or_else(|| Error::damaged("it has no listing"))
}

/// Copies the listing of an item from its medium into the state folder.
pub fn fetch_listing(
    workspace: &Workspace,
    reader: &mut SetReader,
    set: &SetOnMedia,
    listings: &Listings,
    tree: &TreeItem,
    monitor: &dyn Monitor,
) -> Result<()> {
    let _span = trace_span!("fetch_listing", set = tree.item.set, generation = tree.generation).entered();
    let FileExtent { first_file, place } = listing_extent(workspace, &tree.item)?;
    let mut writer = SingleFileSink(listings.create(Some(tree.digest))?);
    let damage =
        reader.read_files(set, tree.item.position, &[(place, vec![first_file])], &mut writer, None, monitor)?;
    writer.0.finish().map_err(|error| match damage.cause {
        Some(damage) => damage.within("its listing"),
        None => error,
    })
}

/// Receives the one file that was asked for. The inner sink checks by the digest whether all of it has arrived.
struct SingleFileSink<S>(S);

impl<S: Sink> FileSink for SingleFileSink<S> {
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
