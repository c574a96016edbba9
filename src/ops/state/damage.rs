//! Records damage piece by piece, and fills in damaged pieces from other copies.

use crate::catalog::{Stored, StoredItem};
use crate::error::Result;
use crate::media::{Damage, Portion, SetReader, Spool, Store};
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
        Ok(Portion::new(item.position, item.place, Range::new(0, self.listing_stretch(item)?.first_file)))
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
    pub fn record_findings(&self, store: &Store) -> Vec<(MediumId, String)> {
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
    pub fn donors(&self, item: &StoredItem, can_load: &dyn Fn(MediumId) -> bool) -> Result<(Vec<Donor>, Vec<Range>)> {
        let (mut lacking, mut donors) = (self.catalog.flaws(item)?, Vec::new());
        for twin in if lacking.is_empty() { Vec::new() } else { self.catalog.twins(item)? } {
            let volumes = self.catalog.volumes(twin.set)?;
            let is_at_hand = |sequence: &u16| {
                volumes.iter().any(|(volume, medium)| volume.sequence == *sequence && can_load(medium.id))
            };
            let flaws = self.catalog.flaws(&twin)?;
            let pieces: Vec<Range> = lacking.iter().flat_map(|range| range.without(&flaws)).collect();
            if !pieces.is_empty() && twin.place.volumes().iter().all(is_at_hand) {
                lacking = lacking.iter().flat_map(|range| range.without(&pieces)).collect();
                donors.push(Donor { item: twin, pieces });
            }
        }
        Ok((donors, lacking))
    }

    /// Damage to a donor is recorded, and is the error.
    pub fn collect_from(
        &self,
        donors: &[Donor],
        reader: &mut SetReader,
        spool: &mut Spool,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        for Donor { item, pieces } in donors {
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

pub struct Donor {
    item: StoredItem,
    pieces: Vec<Range>,
}
