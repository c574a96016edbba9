//! Records damage piece by piece, and fills in damaged pieces from other copies.

use crate::catalog::{Stored, StoredItem};
use crate::error::Result;
use crate::media::{Damage, Pools, Portion, SetReader, Spool};
use crate::model::{EventKind, Layout, MediumId, Monitor, Range, words};
use crate::ops::Workspace;

pub fn title(item: &StoredItem) -> String {
    match &item.what {
        Stored::Base(base) => format!("the base of {} in set {}", base.database, item.set),
        Stored::Log(point) => format!("generation {} in set {}", point.number, item.set),
    }
}

impl Workspace {
    /// All of an item.
    pub fn portion_of(&self, item: &StoredItem, layout: Layout) -> Result<Portion> {
        if !layout.has_listing {
            return Ok(Portion::of_database(item.position, item.place));
        }
        Ok(Portion::new(item.position, item.place, Range::new(0, self.listing_extent(item)?.first_file)))
    }

    /// A tree serves on without its damaged files. A database does so only together with another copy.
    pub fn add_damage(&self, item: &StoredItem, layout: Layout, damage: &Damage) -> Result<()> {
        let has_loss = !damage.pieces.is_empty();
        let volumes = if damage.volumes.is_empty() && has_loss { item.place.volumes() } else { damage.volumes.clone() };
        let is_fatal = has_loss && (!layout.is_by_file || damage.pieces == [StoredItem::ALL_PIECES]);
        self.catalog.add_damage(item, &damage.pieces, &volumes, is_fatal)
    }

    /// Flags the media that were mixed up, and those that parity has had to repair. Returns the latter, each with the
    /// words for that; a mix-up has been reported as an error already.
    pub fn record_findings(&self, store: &Pools) -> Vec<(MediumId, String)> {
        for medium in store.take_mix_ups() {
            // A restore goes on with a catalog that cannot be written.
            let _ = self.catalog.suspect_medium(medium);
        }
        let record = |(medium, bytes): (crate::model::Medium, u64)| {
            let message = format!(
                "parity has repaired {} of {}, which is now marked damaged and should be replaced",
                words::size(bytes),
                medium.label.name
            );
            // The data is right either way.
            let _ = self.catalog.blame_medium(medium.id);
            self.event(EventKind::MediumRepaired, None, None, &message);
            (medium.id, message)
        };
        store.take_repairs().into_iter().map(record).collect()
    }

    /// The other copies that can be loaded, each with the damaged pieces of `item` that it has sound; and those that none has.
    pub fn repair_sources(
        &self,
        item: &StoredItem,
        can_load: &dyn Fn(MediumId) -> bool,
    ) -> Result<(Vec<RepairSource>, Vec<Range>)> {
        let (mut lacking, mut repair_sources) = (self.catalog.damaged_ranges(item)?, Vec::new());
        for duplicate in if lacking.is_empty() { Vec::new() } else { self.catalog.duplicates(item)? } {
            let volumes = self.catalog.volumes(duplicate.set)?;
            let is_at_hand = |sequence: &u16| {
                volumes.iter().any(|(volume, medium)| volume.sequence == *sequence && can_load(medium.id))
            };
            let damaged_ranges = self.catalog.damaged_ranges(&duplicate)?;
            let pieces: Vec<Range> = lacking.iter().flat_map(|range| range.without(&damaged_ranges)).collect();
            if !pieces.is_empty() && duplicate.place.volumes().iter().all(is_at_hand) {
                lacking = lacking.iter().flat_map(|range| range.without(&pieces)).collect();
                repair_sources.push(RepairSource { item: duplicate, pieces });
            }
        }
        Ok((repair_sources, lacking))
    }

    /// Damage to a donor is recorded, and is the error.
    pub fn collect_from(
        &self,
        repair_sources: &[RepairSource],
        reader: &mut SetReader,
        spool: &mut Spool,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        for RepairSource { item, pieces } in repair_sources {
            let head = self.head_of(item.set)?;
            let damage = reader.collect(
                &self.on_media(&head)?,
                self.portion_of(item, head.layout())?,
                pieces,
                spool,
                monitor,
            )?;
            if let Some(loss) = damage.loss() {
                self.add_damage(item, head.layout(), &damage)?;
                return Err(loss.within(format!("its other copy, in set {}, is damaged there too", item.set)));
            }
        }
        Ok(())
    }
}

pub struct RepairSource {
    item: StoredItem,
    pieces: Vec<Range>,
}
