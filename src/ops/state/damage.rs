//! Records damage piece by piece, and fills in damaged pieces from other copies.

use tracing::debug;

use crate::catalog::{Stored, StoredItem};
use crate::error::{Error, Result};
use crate::media::{Damage, Pools, Portion, SetReader, Spool};
use crate::model::{EventKind, Layout, MediumId, Monitor, Range, SetId, words};
use crate::ops::Workspace;
use crate::ops::state::file_index;

/// Another copy of an item, and the pieces to take from it.
pub struct RepairSource {
    item: StoredItem,
    pieces: Vec<Range>,
}

/// Where a read has failed. A retry that fails at the same site has met the same trouble again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FailureSite {
    /// Pieces of an item are lost. Only the first is named: until another copy supplies it, no retry can succeed.
    Piece { set: SetId, position: u32, first_lost: u64 },
    /// An item cannot be read at all.
    Item { set: SetId, position: u32 },
    /// The error did not come from reading an item.
    Elsewhere,
}

impl FailureSite {
    pub fn of_item(item: &StoredItem) -> Self {
        Self::Item { set: item.set, position: item.position }
    }

    pub fn of_damage(item: &StoredItem, damage: &Damage) -> Self {
        match damage.pieces.iter().map(|range| range.first).min() {
            Some(first_lost) if damage.pieces != [StoredItem::ALL_PIECES] => {
                Self::Piece { set: item.set, position: item.position, first_lost }
            }
            _ => Self::of_item(item),
        }
    }
}

/// An error from reading a set or one of its repair sources, and where it happened.
#[derive(Clone)]
pub struct ReadFailure {
    pub site: FailureSite,
    pub error: Error,
}

impl From<Error> for ReadFailure {
    fn from(error: Error) -> Self {
        Self { site: FailureSite::Elsewhere, error }
    }
}

/// Names an item in a message.
pub fn title(item: &StoredItem) -> String {
    match &item.what {
        Stored::Base(base) => format!("the base of {} in set {}", base.database, item.set),
        Stored::Piece(point, _) => format!("a piece of generation {} in set {}", point.number, item.set),
        Stored::Log(point) if item.span.is_none() => format!("generation {} in set {}", point.number, item.set),
        Stored::Log(point) => format!("the log of {} in set {}", words::generations(&[item.points(*point)]), item.set),
    }
}

/// The portion that covers the whole item.
pub fn portion_of(workspace: &Workspace, item: &StoredItem, layout: Layout) -> Result<Portion> {
    if !layout.has_listing {
        return Ok(Portion::of_database(item.position, item.place));
    }
    Ok(Portion::new(item.position, item.place, Range::new(0, file_index::listing_extent(workspace, item)?.first_file)))
}

/// Records damage to an item. A tree stays usable without its damaged files. A damaged database is usable only
/// together with another copy.
pub fn add_damage(workspace: &Workspace, item: &StoredItem, layout: Layout, damage: &Damage) -> Result<()> {
    let has_loss = !damage.pieces.is_empty();
    let volumes = if damage.volumes.is_empty() && has_loss { item.place.volumes() } else { damage.volumes.clone() };
    let is_fatal = has_loss && (!layout.is_by_file || damage.pieces == [StoredItem::ALL_PIECES]);
    debug!(set = item.set, position = item.position, ?volumes, is_fatal, "recording damage");
    workspace.catalog.add_damage(item, &damage.pieces, &volumes, is_fatal)
}

/// Flags the media that were mixed up, and the media that parity had to repair. Returns the repaired media, each
/// with a warning. A mix-up has been reported as an error already.
pub fn record_findings(workspace: &Workspace, pools: &Pools) -> Vec<(MediumId, String)> {
    for medium in pools.take_mix_ups() {
        // A restore goes on with a catalog that cannot be written.
        let _ = workspace.catalog.suspect_medium(medium);
    }
    let mut warnings = Vec::new();
    for (medium, bytes) in pools.take_repairs() {
        let message = format!(
            "parity has repaired {} of {}, which is now marked damaged and should be replaced",
            words::size(bytes),
            medium.label.name
        );
        // The data is right either way.
        let _ = workspace.catalog.mark_damaged(medium.id);
        workspace.event(EventKind::MediumRepaired, None, None, &message);
        warnings.push((medium.id, message));
    }
    warnings
}

/// Finds other copies that can be loaded and have sound versions of the damaged pieces of `item`. Also returns the
/// pieces that no such copy has.
pub fn repair_sources(
    workspace: &Workspace,
    item: &StoredItem,
    can_load: &dyn Fn(MediumId) -> bool,
) -> Result<(Vec<RepairSource>, Vec<Range>)> {
    let mut lacking = workspace.catalog.damaged_ranges(item)?;
    let mut repair_sources = Vec::new();
    if lacking.is_empty() {
        return Ok((repair_sources, lacking));
    }
    for duplicate in workspace.catalog.duplicates(item)? {
        let volumes = workspace.catalog.volumes(duplicate.set)?;
        let is_loadable =
            |sequence: &u16| volumes.iter().any(|(volume, medium)| volume.sequence == *sequence && can_load(medium.id));
        let damaged_ranges = workspace.catalog.damaged_ranges(&duplicate)?;
        let pieces: Vec<Range> = lacking.iter().flat_map(|range| range.without(&damaged_ranges)).collect();
        if !pieces.is_empty() && duplicate.place.volumes().iter().all(is_loadable) {
            lacking = lacking.iter().flat_map(|range| range.without(&pieces)).collect();
            repair_sources.push(RepairSource { item: duplicate, pieces });
        }
    }
    Ok((repair_sources, lacking))
}

/// Reads the pieces of the repair sources into `spool`. If a source is damaged too, that is recorded and returned
/// as the error.
pub fn collect_from(
    workspace: &Workspace,
    repair_sources: &[RepairSource],
    reader: &mut SetReader,
    spool: &mut Spool,
    monitor: &dyn Monitor,
) -> Result<()> {
    for repair_source in repair_sources {
        collect_from_one(workspace, repair_source, reader, spool, monitor).map_err(|failure| failure.error)?;
    }
    Ok(())
}

/// Like [`collect_from`], for one repair source. A failure says where it happened.
pub fn collect_from_one(
    workspace: &Workspace,
    repair_source: &RepairSource,
    reader: &mut SetReader,
    spool: &mut Spool,
    monitor: &dyn Monitor,
) -> Result<(), ReadFailure> {
    let RepairSource { item, pieces } = repair_source;
    let head = workspace.head_of(item.set)?;
    let set = workspace.on_media(&head)?;
    let portion = portion_of(workspace, item, head.layout())?;
    let damage = reader
        .collect(&set, portion, pieces, spool, monitor)
        .map_err(|error| ReadFailure { site: FailureSite::of_item(item), error })?;
    let Some(loss) = damage.loss() else { return Ok(()) };
    add_damage(workspace, item, head.layout(), &damage)?;
    let error = loss.within(format!("its other copy, in set {}, is damaged there too", item.set));
    Err(ReadFailure { site: FailureSite::of_damage(item, &damage), error })
}
